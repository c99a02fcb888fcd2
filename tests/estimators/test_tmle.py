"""The targeted estimator: its equations, its invariances and its robustness."""

import numpy as np
import pytest
from scipy.special import expit

import surrofuse as sf
from surrofuse.models import firth
from surrofuse.simulation import Scenario, Specification, run_study
from tests.derivatives import assert_is_the_derivative
from tests.families import FAMILIES, curved
from tests.helpers import (
    WEIGHTING,
    assert_same,
    frames,
    make_design,
    make_model,
    mild_design,
    silence,
)

EVERY_FAMILY = [family[:2] for family in FAMILIES] + [("binary", "firth")]


def tmle(design, **options):
    return make_model("tmle", design, **options)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["gaussian", "binary", "count"])
@pytest.mark.parametrize(
    "x",
    [
        "I(1e6 + 1e3 * x1) + I(1e-9 * x2) + site",
        "C(site, Treatment('c')) + x2 + x1",
        "0 + C(site, Sum) + x1 + x2",
        "x1 + x2 + I(x1 - x2) + site + I(site == 'a')",
    ],
)
def test_units_reference_levels_repeats_and_row_order_change_nothing(x, outcome):
    rct, obs = frames(outcome)
    options = {"family": "poisson"} if outcome == "count" else {}
    shuffled = make_design(*(frame.sample(frac=1, random_state=0) for frame in (rct, obs)))
    expected = tmle(make_design(rct, obs), x="x1 + x2 + site", **options).fit()
    assert_same(tmle(shuffled, x=x, **options).fit(), expected, rtol=1e-6)


def test_the_outcomes_unit_and_origin_carry_through():
    plain, moved = (tmle(mild_design(), y=y).fit() for y in ("y", "I(1e6 * y + 5)"))
    np.testing.assert_allclose(moved.params, 1e6 * plain.params + [0, 5, 5])
    np.testing.assert_allclose(moved.bse, 1e6 * plain.bse)


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family"), EVERY_FAMILY)
def test_the_sandwich_is_the_derivative_by_row_weights(outcome, family):
    assert_is_the_derivative(tmle(mild_design(outcome, n_rct=80, n_obs=160), family=family))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"propensity": 0.4}, {"outcome": "y ~ x1 + s * t"}, {"selection": "g ~ site + s"}]
)
def test_the_derivative_under_each_option(options):
    assert_is_the_derivative(tmle(mild_design("binary"), **options))


def test_holding_firths_leverages_fixed_hardly_moves_a_standard_error(monkeypatch):
    model = tmle(mild_design("binary", n_obs=4000))
    exact = model.fit().bse
    monkeypatch.setattr(firth, "MAX_EXACT_COST", 0)
    np.testing.assert_allclose(model.fit().bse, exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family"), EVERY_FAMILY)
def test_it_meets_the_doubly_robust_estimate_in_a_large_sample(outcome, family):
    design = mild_design(outcome, n_rct=3000, n_obs=6000)
    fit, robust = (make_model(kind, design, family=family).fit() for kind in ("tmle", "dr"))
    assert (abs(fit.params - robust.params) < 0.2 * robust.bse).all()
    np.testing.assert_allclose(fit.bse, robust.bse, rtol=0.05)
    np.testing.assert_allclose(
        fit.variance_components["V_obs"], robust.variance_components["V_obs"], rtol=0.1
    )


def test_the_exported_fits_solve_their_equations():
    design = mild_design("binary")
    fit = tmle(design, propensity=0.5).fit()
    treated = design.data.query("t == 1")
    trial, obs = treated.query("g == 1"), treated.query("g == 0")
    u = fit.nuisance["selection"]["treated"].weights
    epsilon = fit.nuisance["targeting"]["treated"].params.iloc[0]
    eta = fit.nuisance["outcome"]["pooled"].predict(obs, which="linear")
    assert u @ (obs["y"] - expit(eta + epsilon)) == pytest.approx(0.1 / len(obs) * epsilon)
    spread = np.sqrt((trial["s"].var() + obs["s"].var()) / 2)
    left = (trial["s"].mean() - u @ obs["s"]) / spread
    assert fit.overlap().balance.loc[("treated", "s"), "after"] == pytest.approx(left)
    adjustment = fit.nuisance["adjustment"]["treated"].predict(design.data[:160])
    assert fit.params["mean_treated"] == pytest.approx(adjustment.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "selection", "consistent"),
    [("y ~ s", "g ~ x1 + s", True), ("y ~ x1 + s", "g ~ s", True), ("y ~ s", "g ~ s", False)],
)
def test_double_robustness(outcome, selection, consistent):
    options = {"outcome": outcome, "selection": selection, "propensity": "t ~ x1"}
    scenario, estimators = (
        Scenario("curved", curved, tau=3),
        {"a": Specification(sf.TMLE, **options)},
    )
    row = run_study(scenario, estimators, n_rct=4000, n_obs=6000, n_rep=100, seed=0).iloc[0]
    if consistent:
        assert abs(row["bias"]) < 3.5 * row["bias_mcse"]
        assert row["coverage"] > 0.88
    else:
        assert abs(row["bias"]) > 10 * row["bias_mcse"]


@pytest.mark.slow
@pytest.mark.parametrize(("number", "n_rct"), [(1, 50), (8, 100), (16, 200)])
def test_its_intervals_cover_and_are_no_wider_than_need_be(number, n_rct):
    estimators = {
        "tmle": Specification(sf.TMLE, **WEIGHTING),
        "ipw": Specification(sf.IPW, **WEIGHTING),
    }
    ours, ipw = run_study(number, estimators, n_rct=n_rct, n_rep=1000, seed=0).to_dict("records")
    assert ours["failed"] == ours["separated"] == 0
    assert ours["rmse"] < 1.1 * ipw["rmse"]
    assert 0.92 < ours["coverage"] < 0.975
    assert 0.85 < ours["mean_se"] / ours["sd"] < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_more_columns_than_rows(outcome):
    rng, names = np.random.default_rng(0), [f"z{j}" for j in range(60)]
    data = frames(outcome, n_rct=50, n_obs=90)
    data = [f.assign(**{name: rng.normal(size=len(f)) for name in names}) for f in data]
    with silence(sf.FusionWarning):
        model = tmle(make_design(*data), x=" + ".join(names))
        fit, resampled = model.fit(), model.fit(n_boot=20, seed=0)
    assert abs(fit.params["ate"]) < 2
    assert 0 < fit.bse["ate"] < 3
    assert not resampled.replicates["failed"].any()


def test_separation_and_an_arm_without_events_are_no_trouble():
    rct, obs = frames("binary")
    with pytest.warns(sf.OutcomeWarning, match="treated arm .* has no events"):
        fit = tmle(make_design(rct, obs.assign(y=obs["y"] * (1 - obs["t"])))).fit()
    assert 0 < fit.params["mean_treated"] < 3 / (obs["t"] == 1).sum()
    fit = tmle(make_design(rct, obs.assign(y=obs["s"] > 0)), propensity=0.5, adjustment="~ 1").fit()
    assert fit.params["mean_control"] == pytest.approx(
        (rct.query("t == 0")["s"] > 0).mean(), abs=0.06
    )


def test_a_risk_is_kept_within_its_range():
    rct, obs = frames("binary")
    obs["y"] = 1 * (obs["x1"] > -1)
    rct["x1"] += np.where(rct["t"] == 1, 0, 6)
    with pytest.warns(sf.FusionWarning) as caught:
        fit = tmle(make_design(rct, obs), propensity=0.5).fit()
    assert fit.params["mean_treated"] == 1
    text = " ".join(str(warning.message) for warning in caught)
    assert "so the mean is set to 1" in text
    assert "large standardised differences: 'x1'" in text


@pytest.mark.parametrize("options", [{"population": "obs"}, {"learners": {"outcome": "ridge"}}])
def test_what_it_lacks_is_refused_with_the_estimator_that_has_it(options):
    with pytest.raises(sf.FusionError, match="use DoublyRobust"):
        tmle(mild_design(), **options)


def test_its_checks_agree_with_the_doubly_robust_ones():
    design = mild_design(follow=120, n_rct=400, n_obs=1500)
    fit, robust = (make_model(kind, design).fit() for kind in ("tmle", "dr"))
    gaps = (result.test_exchangeability().table[["estimate", "se"]] for result in (fit, robust))
    np.testing.assert_allclose(*gaps, atol=0.02)
    without = tmle(design, outcome="y ~ x2 + s", adjustment="~ x1 + x2").fit().params["ate"]
    assert fit.omit_covariates().loc["x1", "estimate"] == pytest.approx(without)
    assert fit.sensitivity(1, 0.25).loc[0, "estimate"] == pytest.approx(fit.params["ate"] + 0.75)
    assert fit.forecast_se(800, 900) == pytest.approx(robust.forecast_se(800, 900), rel=0.05)
    assert make_model("tmle", design).fit(n_boot=300, seed=0).bse["ate"] == pytest.approx(
        fit.bse["ate"], rel=0.12
    )
