"""TMLE on the trial's own outcomes, where the registry is wrong and the rows are selected."""

import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import surrofuse as sf
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import ROOT, assert_same, frames, make_design, make_model, silence

STUDY = runpy.run_path(str(ROOT / "vignettes" / "studies" / "own_outcomes_study.py"))
Design, Interim, scored = STUDY["Design"], STUDY["Interim"], STUDY["scored"]


def own(rct, obs, design=None, **options):
    return make_model("trial", make_design(rct, obs, **design or {}), **options).fit()


@pytest.mark.slow
def test_following_by_the_surrogate_leaves_little_bias_and_is_quiet():
    found = scored(Design("continuous", 10, 50, "by S", "wrong in one arm"), [0], 50)
    assert abs(found["bias/sd"]) < 0.6
    assert found["covers"] >= 86
    assert found["warns"] <= 10
    assert found["rmse/alone"] < 0.4


@pytest.mark.slow
def test_rows_that_are_selected_and_too_few_warn_and_random_ones_do_not():
    model = Design("continuous", 20, 50, "by S", "sound").model(np.random.default_rng(0))
    with pytest.warns(
        sf.OverlapWarning, match="differ significantly.*most strongly in 's'.*20 terms"
    ):
        model.fit()
    assert scored(Design("continuous", 20, 20, "at random", "sound"), [0], 30)["warns"] <= 10


@pytest.mark.slow
def test_whole_sites_that_were_followed_differ_only_by_chance():
    rng, names, warned = np.random.default_rng(0), [f"v{j}" for j in range(12)], 0
    for seed in range(10):
        rct, obs = frames(n_rct=320, follow=80, seed=seed)
        rct["site"], obs["site"] = rct.index // 4, 1000 + obs.index
        for frame in (rct, obs):
            frame[names] = rng.normal(size=(2000, 12))[frame["site"]]
        design = make_design(rct, obs, cluster="site")
        with silence():
            fit = make_model("trial", design, x=" + ".join(names), propensity=0.5).fit()
        warned += "differ significantly" in " ".join(str(fit.summary()).split())
    assert warned <= 1


@pytest.mark.slow
def test_the_score_beats_kaplan_meier_at_an_interim_analysis():
    ratios = {}
    for registry in ("sound", "shuffled"):
        fit = Interim(3000, "none", registry).model(np.random.default_rng(0)).fit()
        ratios[registry] = fit.bse["ate"] / fit.trial_only()["se"]
    assert ratios["sound"] + 0.03 < ratios["shuffled"] < 1.02


@pytest.mark.parametrize("wrong", ["18 * y", "y + 2 * x1", "-y", "0 * y + flag"])
def test_a_wrong_registry_is_as_good_as_the_trials_own_regression(wrong):
    rct, obs = frames(n_rct=600, follow=600)
    fit = own(rct, obs.assign(y=obs.eval(wrong)), propensity=0.5)
    plain = smf.ols("y ~ t * (center(x1) + center(x2))", rct).fit(cov_type="HC2")
    assert abs(fit.params["ate"] - plain.params["t"]) < 0.25 * plain.bse["t"]
    assert fit.bse["ate"] < 1.1 * plain.bse["t"] < fit.trial_only()["se"]


def test_without_a_surrogate_the_registry_gives_a_prognostic_score():
    rct, obs = frames(n_rct=600, follow=600)
    controls, options = obs.query("t == 0"), {"outcome": "y ~ x1 + x2", "propensity": 0.5}
    fit = own(rct.drop(columns="s"), controls, {"surrogates": []}, **options)
    plain = smf.ols("y ~ t + x1 + x2", rct).fit(cov_type="HC2")
    assert fit.params["ate"] == pytest.approx(plain.params["t"], abs=0.1 * plain.bse["t"])
    assert fit.bse["ate"] == pytest.approx(plain.bse["t"], rel=0.03)
    assert "surrogate" not in str(fit.summary())
    assert str(fit.overlap())
    with pytest.raises(sf.FusionError, match=r"has no surrogate.*surrogates=\[\]"):
        own(rct, controls, **options)


def test_the_family_is_read_from_both_frames():
    rct, obs = frames("count", follow=160)
    obs["y"] = obs["y"].clip(upper=1)
    assert_same(own(rct, obs), own(rct, obs, family="gaussian"))
    assert own(rct.assign(y=rct["y"].clip(upper=1)), obs).family == "binomial (logit)"


def test_the_recalibration_can_be_inspected():
    rct, obs = frames(follow=90)
    models = own(rct, obs).nuisance["targeting"]
    treated, control = models["treated"], models["control"]
    assert treated.params["Intercept"] == control.params["Intercept[treated]"]
    residuals = pd.Series(treated.model.var_weights * treated.resid_response)
    by_arm = pd.DataFrame({"u": treated.model.var_weights, "r": residuals}).groupby(rct["t"]).sum()
    np.testing.assert_allclose(by_arm["r"], 0, atol=1e-8)
    np.testing.assert_allclose(by_arm["u"], rct.groupby("t")["y"].count())


def test_no_unit_of_the_registrys_outcome_costs_precision():
    rct, obs = frames(follow=50)
    same, *others = (own(rct, obs.assign(y=unit * obs.y)) for unit in (1, 1e3, 1e6))
    assert_same(*others, rtol=1e-5)
    assert (abs(others[0].params - same.params) < 0.2 * same.bse).all()
    np.testing.assert_allclose(others[0].bse, same.bse, rtol=0.05)


def test_a_registry_that_ends_before_the_horizon_still_gives_its_score():
    short = OBS.assign(time=OBS.time.clip(upper=3), status=OBS.status * (OBS.time < 3))
    whole, cut = (censored(RCT, rows, target_on="trial").fit() for rows in (OBS, short))
    assert abs(cut.params["ate"] - whole.params["ate"]) < 0.25 * whole.bse["ate"]
    with pytest.raises(sf.FusionError, match="ends before the horizon"):
        cut.test_exchangeability()


def test_the_curve_counts_everyone_at_risk_before_a_landmark():
    table = censored(RCT, OBS, target_on="trial", landmark=1).fit().curve([0.5, 2]).table
    expected = [(RCT.time[RCT.t == 1] >= time).sum() for time in table.index]
    assert table["at_risk_treated"].tolist() == expected
