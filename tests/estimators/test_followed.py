"""TMLE on the trial's own outcomes, and on a registry that never saw the treatment."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import surrofuse as sf
from surrofuse.simulation import Specification, run_study
from tests.combinations.study import OBS, RCT, censored
from tests.derivatives import assert_is_the_derivative, refit
from tests.families import FAMILIES
from tests.helpers import (
    ROOT,
    arm_means,
    assert_same,
    frames,
    kaplan_meier,
    make_design,
    make_model,
    silence,
    words,
)

CASE = pd.read_csv(ROOT / "tests" / "reference" / "followed_case.csv")
RESULTS = pd.read_csv(ROOT / "tests" / "reference" / "followed_results.csv")
INTERIM = pd.read_csv(ROOT / "tests" / "reference" / "interim_case.csv")
INTERIM_RESULTS = pd.read_csv(ROOT / "tests" / "reference" / "interim_results.csv")
World = runpy.run_path(str(ROOT / "vignettes" / "studies" / "followed_study.py"))["World"]
ON_TRIAL, INDIRECT = {"target_on": "trial"}, {"direct_effect": False}


def tmle(rct, obs, design=None, **options):
    return make_model("tmle", make_design(rct, obs, **design or {}), **options)


@pytest.mark.filterwarnings("ignore::surrofuse.AssumptionWarning")
@pytest.mark.parametrize("row", list(RESULTS.itertuples()), ids=lambda row: str(row.Index))
def test_reference_results(row):
    obs = CASE.query("g == 0" + " and t == 0" * (row.registry == "controls"))
    options = {"y": row.outcome, "target_on": row.target_on, "direct_effect": row.direct_effect}
    fit = tmle(CASE.query("g == 1"), obs, **options).fit()
    np.testing.assert_allclose(fit.params, [row.ate, row.mean_treated, row.mean_control], atol=1e-6)


@pytest.mark.parametrize("row", list(INTERIM_RESULTS.itertuples()), ids=lambda row: row.propensity)
def test_interim_reference_results(row):
    propensity = row.propensity if "~" in row.propensity else float(row.propensity)
    data = (INTERIM.query(f"g == {g}") for g in (1, 0))
    fit = censored(*data, propensity=propensity, **ON_TRIAL).fit()
    np.testing.assert_allclose(fit.params, [row.ate, row.mean_treated, row.mean_control], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surrofuse.AssumptionWarning")
@pytest.mark.parametrize("options", [ON_TRIAL, INDIRECT], ids=str)
@pytest.mark.parametrize(("outcome", "family"), [f[:2] for f in FAMILIES])
def test_the_sandwich_is_the_derivative_by_row_weights(outcome, family, options):
    data = frames(outcome, n_rct=100, n_obs=150, follow=50)
    assert_is_the_derivative(tmle(*data, family=family, **options))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::surrofuse.FusionWarning")
@pytest.mark.parametrize(
    "options",
    [
        ON_TRIAL,
        ON_TRIAL | {"status": "status", "cause": 1, "landmark": 1, "measure": "rmtl"},
        ON_TRIAL | {"censoring": "~ s", "design": {"cluster": "ward", "weights": "w"}},
        INDIRECT | {"landmark": 1},
        {"by": sf.SurrogateIndex, "selection": "g ~ .", "surrogate_score": "t ~ s", "landmark": 1},
    ],
    ids=str,
)
def test_the_censored_sandwich_is_too(options):
    assert_is_the_derivative(censored(RCT[:130], OBS[:150], **options), tolerance=3e-4)


@pytest.mark.parametrize("landmark", [None, 1])
@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_with_no_terms_the_censored_form_is_kaplan_meier(measure, landmark):
    model = censored(
        propensity=0.5,
        adjustment="~ 1",
        censoring="~ 1",
        measure=measure,
        landmark=landmark,
        **ON_TRIAL,
    )
    expected = [kaplan_meier(RCT[RCT.t == t], 4)[measure == "rmst"] for t in (1, 0)]
    # The ridge of step 4 moves a mean by 0.1 / m times the shift in log odds.
    fit, sizes = model.fit(), RCT[RCT.time > (landmark or 0)].t.value_counts()[[1, 0]]
    shifts = fit._analysis.splits[0].submodel_fits["targeting", None].glm.coef[:2]
    moved = 0.1 * np.abs(shifts) / sizes * (4 if measure == "rmst" else 1)
    assert (abs(arm_means(fit) - expected) <= moved + 1e-9).all()
    assert moved.max() < 0.005


def test_with_every_row_followed_it_is_the_trials_own_adjusted_analysis():
    rct, obs = frames(follow=160)
    fit = tmle(rct, obs, propensity=0.5, adjustment="~ 1", **ON_TRIAL).fit()
    plain = smf.ols("y ~ t", rct).fit(cov_type="HC2")
    assert fit.params["ate"] == pytest.approx(plain.params["t"])
    assert fit.bse["ate"] == pytest.approx(plain.bse["t"], rel=0.04)


def test_a_registry_that_is_off_in_one_arm_changes_nothing():
    rct, obs = frames(follow=80)
    assert_same(
        *(tmle(rct, obs.assign(y=obs.y + k * obs.t), **ON_TRIAL).fit() for k in (0, 5)), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [ON_TRIAL, INDIRECT], ids=str)
def test_any_registry_serves_and_no_arm_of_it_is_named(options):
    controls = OBS[OBS.t == 0]
    fits = [
        censored(obs=obs, landmark=1, **options).fit()
        for obs in (controls, controls.assign(t=1), controls.drop(columns="t"))
    ]
    for fit in fits[1:]:
        assert_same(fit, fits[0])
    curve = fits[2].curve([2, 4])
    text = " ".join(
        map(words, (fits[2].summary(), fits[2].overlap(), curve, fits[2].subgroups("sex")))
    )
    assert not re.search(
        r"(treated|control)('s| arm's| arm of the)? (\d+ )?obs|Obs\.,? (treated|control)", text
    )
    assert fits[2].plot_overlap()
    assert curve.plot()
    assert fits[2].plot_balance()


def test_no_direct_effect_ignores_the_registrys_treatment_and_says_so():
    rct, obs = frames()
    fit = tmle(rct, obs, **INDIRECT).fit()
    assert_same(fit, tmle(rct, obs.drop(columns="t"), **INDIRECT).fit())
    assert "assumes no direct effect" in words(fit.summary())
    assert "through a direct effect" in fit.tipping_sentence()
    assert fit.sensitivity(0.4)["estimate"][0] == pytest.approx(fit.params["ate"] + 0.4)


@pytest.mark.parametrize("measure", ["risk", "rmtl"])
def test_the_index_of_an_outcome_that_no_one_leaves_is_the_uncensored_one(measure):
    obs = OBS.query("status > 0 or time > 4").drop(columns="t")
    y = f"I((status == 1) * (time <= 4) * {'1' if measure == 'risk' else '(1 - time / 4)'})"
    data = RCT.drop(columns="time"), obs
    plain = sf.SurrogateIndex(
        make_design(*data), outcome=f"{y} ~ x + s", propensity="t ~ x", family="binomial"
    )
    fit = censored(*data, by=sf.SurrogateIndex, status="status", cause=1, measure=measure).fit()
    np.testing.assert_allclose(
        fit.params, (1 if measure == "risk" else 4) * plain.fit().params, 1e-6
    )


def test_a_resample_is_a_refit():
    rct, obs = frames("binary", follow=90)
    fit = tmle(rct, obs, **ON_TRIAL).fit()
    np.testing.assert_allclose(refit(fit, np.ones((1, fit.nobs)))[0], arm_means(fit), rtol=1e-6)
    resampled = tmle(rct, obs, **ON_TRIAL).fit(n_boot=500, seed=0)
    np.testing.assert_allclose(resampled.bse, fit.bse, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (lambda f: f.drop(columns="y"), "treated arm has it in 0 rows"),
        (lambda f: f.assign(y=f.y.where(f.t == 1)), "control arm has it in 0 rows"),
        (lambda f: f.assign(y=f.y + 1), "binomial family needs"),
        (lambda f: f.assign(y="pending"), "needs the trial's outcomes"),
    ],
)
def test_outcomes_that_cannot_be_targeted(change, pattern):
    rct, obs = frames("binary", follow=80)
    with pytest.raises(sf.FusionError, match=pattern):
        tmle(change(rct), obs, **ON_TRIAL).fit()
    assert_same(tmle(change(rct), obs).fit(), tmle(rct.drop(columns="y"), obs).fit())


def test_other_refusals_offer_a_way():
    rct, obs = frames(follow=80)
    for registry in (obs[obs.t == 0], obs.drop(columns="t")):
        with pytest.raises(sf.FusionError, match="target_on='trial'.*direct_effect=False"):
            tmle(rct, registry).fit()
    fit = tmle(rct, obs, **ON_TRIAL).fit()
    for question in (
        fit.sensitivity,
        fit.tipping_points,
        fit.tipping_sentence,
        fit.omit_covariates,
        fit.plot_sensitivity,
    ):
        with pytest.raises(sf.FusionError, match="no shift to try"):
            question()
    short = RCT.assign(time=RCT.time.clip(upper=2), status=RCT.status * (RCT.time < 2))
    with pytest.raises(sf.FusionError, match="followed to horizon=4.*later landmark"):
        censored(short, **ON_TRIAL).fit()


def test_blank_outcomes_are_not_dropped_and_few_are_warned_of():
    rct, obs = frames(follow=14)
    with (
        silence(sf.OverlapWarning),
        pytest.warns(sf.InferenceWarning, match="rows with an observed outcome"),
    ):
        fit = tmle(rct, obs, missing="drop", **ON_TRIAL).fit()
    assert fit.nobs == 560
    assert 1 <= fit.df_inference <= rct.dropna().t.value_counts().min() - 1


@pytest.mark.slow
def test_dropout_by_the_surrogate_is_mended_by_the_score_or_else_warned_of():
    rct, obs = World("censored", 0.5).generate(np.random.default_rng(0), 6000, 2000)
    rct = rct.dropna()
    end = np.random.default_rng(1).exponential(4 * np.exp(-0.8 * rct.s))
    left = rct.assign(time=np.minimum(rct.time, end), status=rct.status * (rct.time < end))
    useless, options = obs.assign(s=obs.z), {"horizon": 2} | ON_TRIAL
    with silence(sf.OverlapWarning):
        with pytest.warns(
            sf.InputWarning, match="prognostic score .* does not capture, most strongly on 's'"
        ):
            naive = censored(left, useless, **options).fit()
        fits = censored(left, obs, **options), censored(left, useless, censoring="~ s", **options)
        fits = [model.fit() for model in fits]
    whole = np.array([kaplan_meier(rct[rct.t == t], 2)[0] for t in (1, 0)])
    assert all((abs(arm_means(fit) - whole) < 2 * fit.bse.iloc[1:]).all() for fit in fits)
    assert (whole - arm_means(naive) > 2 * naive.bse.iloc[1:]).any()


def test_planning_says_how_much_more_follow_up_would_help():
    rct, obs = frames(n_rct=4000, n_obs=2000, follow=4000)
    few, many = (tmle(rct.assign(y=rct.y[:m]), obs, **ON_TRIAL).fit() for m in (800, 3200))
    assert few.forecast_se() == pytest.approx(few.bse["ate"])
    assert few.forecast_se(n_followed=3200) == pytest.approx(many.bse["ate"], rel=0.07)
    assert few.power(0.1, n_followed=3200) > few.power(0.1)
    with pytest.raises(sf.FusionError, match="exceeds"):
        few.forecast_se(n_followed=5000)
    with pytest.raises(sf.FusionError, match="target_on='trial'"):
        tmle(rct, obs).fit().forecast_se(n_followed=100)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_it_covers_beside_a_registry_that_is_selected_on_the_outcome(kind):
    world = World(kind, selected=True)
    estimators = {
        on: Specification(sf.TMLE, target_on=on, **world.options) for on in ("trial", "obs")
    }
    table = run_study(
        world.scenario(), estimators, n_rct=300, n_obs=600, n_rep=150, seed=0, progress=False
    )
    assert table["coverage"][0] > 0.9
    assert table["coverage"][1] < 0.5
    assert abs(table["bias"][0]) < 3 * table["bias_mcse"][0]
