"""`run_draws` has the results of ordinary fits, and `run_study` summarises them."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from surrofuse.simulation import (
    Scenario,
    Specification,
    censored_scenario,
    paper_case,
    run_draws,
    run_study,
)
from surrofuse.simulation.study import draw_stream
from tests.helpers import ROBUST, WEIGHTING, generate, mild_design, silence, specify


def survey(rng, n_rct, n_obs):
    """Studies with sampling weights, some of them zero, clusters and a few missing values."""
    studies = [pd.DataFrame(study) for study in generate(rng, n_rct, n_obs, follow=n_rct // 2)]
    for study in studies:
        study["w"] = rng.choice([0, 1, 3], len(study), p=[0.1, 0.5, 0.4])
        study["ward"] = rng.integers(30, size=len(study))
        study["x3"] = study["x2"].mask(rng.random(len(study)) < 0.05)
    return studies


PLAIN = Scenario("plain", survey, tau=0.7)
WEIGHTED = Scenario("weighted", survey, tau=0.7, weights="w")
CLUSTERED = Scenario("clustered", survey, tau=0.7, cluster="ward")


@pytest.mark.parametrize(
    ("scenario", "kind", "options"),
    [
        *[(paper_case(1), kind, {}) for kind in ("ipw", "dr", "index", "efficient", "tmle")],
        (paper_case(7), "ipw", {"propensity": 0.5}),
        (paper_case(5), "dr", {"propensity": 0.5, "normalize": True, "population": "obs"}),
        (paper_case(1), "ipw", {"x": "bs(x1, df=3)", "n_boot": 20}),
        (censored_scenario(), "tmle", {"x": "1", "y": "Surv(time, status)", "horizon": 3}),
        (WEIGHTED, "ipw", {}),
        (WEIGHTED, "dr", {"x": "x3", "missing": "drop"}),
        (CLUSTERED, "dr", {}),
        (PLAIN, "trial", {}),
        (PLAIN, "ipw", {"x": "x3", "missing": "impute", "n_imputations": 2}),
    ],
    ids=lambda value: str(getattr(value, "name", value)),
)
def test_each_row_is_the_fit_of_its_draw(scenario, kind, options):
    estimator, options = specify(kind, **options)
    specification = Specification(estimator, **options)
    draws = run_draws(scenario, {"a": specification}, n_rct=80, n_rep=2, alpha=0.1, seed=0)
    for number in range(2):
        rng = draw_stream(0, (scenario, 80, 500), number)
        with silence(sf.FusionWarning):
            fit = specification.fit(scenario.design(80, 500, rng), seed=rng)
        expected = [fit.params["ate"], fit.bse["ate"], *fit.conf_int(0.1).loc["ate"]]
        expected += list(fit.variance_components[["V1", "V2", "V_obs"]])
        found = draws.loc[number, "estimate":"V_obs"].astype(float)
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_run_study_summarises_the_same_draws():
    estimators = {
        "ipw": Specification(sf.IPW, **WEIGHTING),
        "dr": Specification(sf.DoublyRobust, **ROBUST),
    }
    options = {"n_rct": [50, 80], "n_rep": 20, "alpha": 0.3}
    draws = run_draws([7, PLAIN], estimators, seed=4, **options)
    table = run_study([7, PLAIN], estimators, seed=draws.attrs["seed"], **options)
    labels = ["scenario", "n_rct", "n_obs", "estimator"]
    draws["error"] = draws["estimate"] - draws["tau"]
    draws["covered"] = draws["tau"].between(draws["ci_lower"], draws["ci_upper"])
    expected = draws.groupby(labels, sort=False, as_index=False).agg(
        bias=("error", "mean"),
        sd=("estimate", "std"),
        coverage=("covered", "mean"),
        n_rep=("draw", "nunique"),
        separated=("separated", "sum"),
    )
    pd.testing.assert_frame_equal(table[expected.columns], expected)


def test_a_failed_draw_keeps_its_row_and_gives_the_cause():
    def sometimes_constant(rng, n_rct, n_obs):
        rct, obs = generate(rng, n_rct, n_obs)
        return rct, obs | {"y": obs["y"] * (rng.random() < 0.6)}

    scenario = Scenario("constant", sometimes_constant, tau=0.7)
    with pytest.warns(sf.InferenceWarning, match="must vary") as caught:
        draws = run_draws(scenario, {"a": Specification(sf.IPW, **WEIGHTING)}, n_rep=30, seed=0)
    assert caught[0].filename == __file__
    failed = draws["failure"].notna()
    assert draws["draw"].tolist() == list(range(30))
    assert draws.loc[failed, "failure"].str.contains("must vary").all()
    assert draws.loc[:, "estimate":"V_obs"].isna().eq(failed, axis=0).all(axis=None)


def test_a_specification_fits_as_its_estimator_does():
    design = mild_design("binary")
    options = {"family": "probit", **ROBUST}
    fit = Specification(sf.DoublyRobust, n_boot=200, **options).fit(design, seed=1)
    expected = sf.DoublyRobust(design, **options).fit(n_boot=200, seed=1)
    assert str(fit.summary()) == str(expected.summary())


def test_a_specifications_warnings_point_to_the_caller():
    with pytest.warns(sf.FusionWarning) as caught:
        Specification(sf.IPW, **WEIGHTING).fit(paper_case(11).design(seed=1))
    assert sf.SeparationWarning in {warning.category for warning in caught}
    assert {warning.filename for warning in caught} == {__file__}
