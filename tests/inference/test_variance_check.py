"""The default plug-in variance gives way when the residuals contradict the model's variance."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import make_design, silence, words

OUTCOMES = {
    "overdispersed": lambda rng, s: rng.poisson(np.exp(1 + 0.3 * s) * rng.exponential(size=len(s))),
    "underdispersed": lambda rng, s: np.round(np.exp(2 + 0.2 * s) + rng.normal(0, 0.5, len(s))),
    "unequal variances": lambda rng, s: s + np.exp(0.7 * s) * rng.normal(size=len(s)),
    "poisson": lambda rng, s: rng.poisson(np.exp(1 + 0.3 * s)),
    "heavy tails": lambda rng, s: s + rng.standard_t(5, len(s)),
}
COUNTS = ["overdispersed", "underdispersed", "poisson"]


def model(outcome, estimator=sf.IPW, seed=0):
    rng = np.random.default_rng(seed)

    def study(n, shift):
        frame = pd.DataFrame({"x": rng.normal(shift, size=n), "t": rng.integers(2, size=n)})
        return frame.assign(s=frame["t"] + frame["x"] + 0.3 * rng.normal(size=n))

    trial = study(1000, 0.6)
    obs = study(1000, 0)
    obs["y"] = OUTCOMES[outcome](rng, obs["s"].to_numpy())
    family = "poisson" if outcome in COUNTS else "gaussian"
    design = make_design(trial, obs)
    return estimator(design, outcome="y ~ x + s", propensity="t ~ x", family=family)


@pytest.mark.parametrize("estimator", [sf.IPW, sf.SurrogateIndex])
@pytest.mark.parametrize("outcome", ["overdispersed", "underdispersed", "unequal variances"])
def test_the_default_switches_to_the_sandwich_and_says_so(outcome, estimator):
    contradicted = model(outcome, estimator)
    fit = contradicted.fit()
    assert fit.cov_type == "sandwich"
    np.testing.assert_array_equal(fit.bse, contradicted.fit("sandwich").bse)
    assert "The residuals contradict the variance" in words(fit.summary())


@pytest.mark.parametrize("outcome", ["overdispersed", "unequal variances"])
def test_an_explicit_plugin_keeps_the_papers_formula_and_warns(outcome):
    with pytest.warns(sf.InferenceWarning, match="contradict the variance.*'sandwich'"):
        fit = model(outcome).fit("plugin")
    parts = fit.variance_components
    v_obs = fit.rho * fit.B1 @ np.linalg.solve(fit.outcome_information, fit.B1)
    assert 1000 * fit.bse["ate"] ** 2 == pytest.approx(parts["V1"] - parts["V2"] + v_obs)


@pytest.mark.parametrize("outcome", ["poisson", "heavy tails"])
def test_a_correct_variance_function_keeps_the_plugin(outcome):
    with silence(sf.OverlapWarning):
        assert {model(outcome, seed=seed).fit().cov_type for seed in range(10)} == {"plugin"}


def test_sparse_counts_switch_when_they_are_overdispersed_and_only_then():
    def share_switched(shape):
        switched = []
        for seed in range(20):
            rng = np.random.default_rng(seed)
            rows = pd.DataFrame({"s": rng.normal(size=1400), "t": rng.integers(2, size=1400)})
            frailty = rng.gamma(shape, 1 / shape, size=1400)
            rows["y"] = rng.poisson(0.3 * np.exp(0.4 * rows["s"]) * frailty)
            design = make_design(rows[:1100].drop(columns="y"), rows[1100:])
            with silence():
                fit = sf.IPW(design, outcome="y ~ s", propensity="t ~ 1", family="poisson").fit()
            switched.append(fit.cov_type == "sandwich")
        return np.mean(switched)

    assert share_switched(shape=0.2) >= 0.9
    assert share_switched(shape=1e6) <= 0.05
