"""What the trial says alone, against scipy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.duration.survfunc import CumIncidenceRight
from statsmodels.stats.weightstats import ttest_ind

import surrofuse as sf
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import KINDS, frames, kaplan_meier, make_design, make_model, silence, words


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_welchs_test_whatever_the_estimator(kind):
    rct, obs = frames(follow=90)
    fit = make_model(kind, make_design(rct, obs)).fit()
    arms = (rct.y[rct.t == t].dropna() for t in (1, 0))
    statistic, pvalue, df = ttest_ind(*arms, usevar="unequal")
    found = fit.trial_only(0.1)
    assert list(found.index) == ["estimate", "se", "ci_lower", "ci_upper", "pvalue"]
    assert found["pvalue"] == pytest.approx(pvalue)
    half = stats.t.isf(0.05, df) * found["se"]
    assert found["ci_upper"] == pytest.approx(statistic * found["se"] + half)
    assert f"Trial only, with no model: {found['estimate']:.2f}" in words(fit.summary())


def test_weights_known_probabilities_and_clusters():
    rct, obs = frames(n_rct=400, follow=300)
    rct = rct.assign(w=1 + rct.index % 3, p=0.4 + 0.2 * rct.flag, ward=rct.index // 4)
    obs = obs.assign(ward=-1 - obs.index.to_numpy())
    seen = rct.dropna()
    model = smf.wls("y ~ t", seen, weights=seen.w / abs(1 - seen.t - seen.p))
    for roles, plain, room in (
        ({}, model.fit(cov_type="HC2"), 1e-8),
        ({"cluster": "ward"}, model.fit(cov_type="cluster", cov_kwds={"groups": seen.ward}), 0.01),
    ):
        design = make_design(rct, obs, weights="w", **roles)
        found = make_model("tmle", design, propensity="p").fit().trial_only()
        assert found["estimate"] == pytest.approx(plain.params["t"])
        assert found["se"] == pytest.approx(plain.bse["t"], rel=room)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("landmark", [None, 1])
def test_it_is_kaplan_meier_with_greenwoods_variance_on_every_row(landmark, missing):
    rct = RCT.assign(s=RCT.s.mask(RCT.u < 0.2), x=RCT.x.mask(RCT.u > 0.9))
    draws = {"n_imputations": 2, "seed": 0} if missing == "impute" else {}
    found = censored(rct, landmark=landmark, missing=missing).fit(**draws).trial_only()
    curves = [sm.SurvfuncRight(arm.time, arm.status > 0) for _, arm in RCT.groupby("t")]
    at = [
        (c.surv_prob[c.surv_times <= 4][-1], c.surv_prob_se[c.surv_times <= 4][-1]) for c in curves
    ]
    assert found["estimate"] == pytest.approx(at[0][0] - at[1][0])
    assert found["se"] == pytest.approx(np.hypot(at[0][1], at[1][1]))


def test_restricted_means_and_competing_events():
    lived = [kaplan_meier(RCT[RCT.t == t], 4)[1] for t in (1, 0)]
    assert censored(measure="rmst").fit().trial_only()["estimate"] == pytest.approx(
        -np.diff(lived)[0]
    )
    with silence():  # statsmodels divides by zero at the last event
        curves = [CumIncidenceRight(a.time, a.status) for _, a in RCT.groupby("t")]
    risk, se = np.array(
        [(c.cinc[0][c.times <= 4][-1], c.cinc_se[0][c.times <= 4][-1]) for c in curves]
    ).T
    found = censored(status="status", cause=1).fit().trial_only()
    assert found["estimate"] == pytest.approx(risk[1] - risk[0])
    assert found["se"] == pytest.approx(np.hypot(*se), rel=0.01)


def test_refusals():
    short = RCT.assign(time=RCT.time.clip(upper=2.5), status=RCT.status * (RCT.time < 2.5))
    for fit, pattern in (
        (censored(short, OBS, landmark=1).fit(), "horizon=4: its follow-up ends at 2.5"),
        (censored(RCT.drop(columns="time")).fit(), "treated arm has it in 0 rows"),
        (make_model("dr", make_design(*frames(follow=90)), population="obs").fit(), "population"),
    ):
        with silence(sf.FusionWarning), pytest.raises(sf.FusionError, match=pattern):
            fit.trial_only()
        assert "Trial only" not in words(fit.summary())
