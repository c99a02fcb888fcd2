"""Dropout before a landmark, and what the trial's follow-up can and cannot check."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import frames, make_design, make_model, silence, words


def people(rng, n):
    d = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})
    return d.assign(s=rng.normal(size=n) - d.t / 2, late=rng.integers(2, size=n))


def seen(d, event, end, cause=1):
    event, end = np.ceil(20 * event) / 20, np.ceil(20 * end) / 20
    return d.assign(time=np.minimum(event, end), status=(event <= end) * cause)


def staggered(n):
    """The late region has no bearing on the outcome, but most of it is censored early."""
    rng, studies = np.random.default_rng(0), []
    for trial in (True, False):
        d = people(rng, n)
        early = rng.exponential(size=n) / np.where(d.t, 0.15, 0.7)
        later = 1 + rng.exponential(size=n) / (0.08 * np.exp(0.7 * d.s + 0.3 * d.x))
        end = np.where(d.late, rng.uniform(0, 1.4, n), rng.uniform(1.4, 4, n))
        studies.append(
            seen(d, np.where(early < 1, early, later), end if trial else 9 * rng.random(n))
        )
    return studies


@pytest.mark.slow
@pytest.mark.parametrize("by", [sf.TMLE, sf.DoublyRobust, sf.IPW])
def test_subgroups_that_enrolled_at_different_times_agree_with_their_own_fits(by):
    rct, obs = staggered(12_000)
    options = {"by": by, "horizon": 3, "landmark": 1}
    report = censored(rct, obs, **options).fit().subgroups("late")
    alone = [censored(rct[rct.late == k], obs[obs.late == k], **options).fit() for k in (0, 1)]
    for (_, row), fit in zip(report.table.iterrows(), alone, strict=True):
        assert row["estimate"] == pytest.approx(fit.params["ate"], abs=0.6 * row["se"])
        assert row["se"] == pytest.approx(fit.bse["ate"], rel=0.25)
    assert "its own censoring weights" in words(report)


@pytest.mark.slow
@pytest.mark.parametrize("by", [sf.TMLE, sf.DoublyRobust])
def test_their_sandwich_agrees_with_the_bootstrap(by):
    model = censored(*staggered(1200), by=by, horizon=3, landmark=1)
    one, other = (
        model.fit(**how).subgroups("late").table for how in ({}, {"n_boot": 200, "seed": 0})
    )
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.15)


def test_such_a_column_in_the_formula_warns():
    outcome = "Surv(time, status) ~ x + late + s"
    with pytest.warns(sf.InputWarning, match="before the landmark depends.*'late'"):
        censored(*staggered(1000), outcome=outcome, horizon=3, landmark=1).fit()
    assert "its own censoring weights" not in words(censored(landmark=1).fit().subgroups("sex"))


def test_the_check_sees_competing_events():
    rng = np.random.default_rng(0)

    def study(n, harm):
        d = people(rng, n)
        event = rng.exponential(size=n) / (0.15 * np.exp(d.s / 2))
        other = rng.exponential(size=n) / (0.1 * harm**d.t)
        return seen(d, np.minimum(event, other), rng.uniform(1, 9, n), 1 + (other < event))

    with pytest.warns(sf.AssumptionWarning, match="non-proportional.*of the competing events"):
        report = censored(study(2000, 5), study(4000, 1), status="status", cause=1).fit()
    table = report.test_exchangeability().table
    for gap, truth in {"difference": 0, "competing, difference": np.log(5)}.items():
        assert table.loc[gap, "estimate"] == pytest.approx(truth, abs=3 * table.loc[gap, "se"])
    assert report.test_exchangeability().pvalue < 1e-6
    assert table["se"].max() < 0.15


def test_short_follow_up_bounds_no_later_bias():
    short = RCT.assign(time=RCT.time.clip(upper=1.5), status=RCT.status * (RCT.time < 1.5))
    for report in (censored(short).fit().summary(), censored(short).fit().test_exchangeability()):
        assert "Until time 1.5, the trial's outcomes" in words(report)
        assert "no bound on the bias at" in words(report)
    assert "no bound" not in words(censored().fit().summary())


def test_an_arm_without_events_has_no_ratio():
    obs = OBS.assign(status=OBS.status * (1 - OBS.t))
    with silence(sf.FusionWarning):
        fit = censored(RCT.drop(columns="time"), obs).fit()
        with_early_events = censored(RCT, obs, landmark=1).fit()
    for ratio in (fit.hazard_ratio, fit.risk_ratio, fit.odds_ratio):
        with pytest.raises(sf.FusionError, match="treated arm.*has no events"):
            ratio()
    assert "no finite interval" in words(fit.summary())
    assert 0 < with_early_events.hazard_ratio()["ci_lower"] < 1


@pytest.mark.slow
def test_a_dropped_fit_adds_nothing_to_the_imputed_one():
    rct, obs = frames(n_rct=800, n_obs=3000)
    design = make_design(rct.assign(s=rct.s.mask(rct.index % 5 < 2)), obs)
    dropped = make_model("tmle", design, missing="drop").fit()
    imputed = make_model("tmle", design, missing="impute").fit(n_imputations=20, seed=0)
    found = sf.borrow(dropped, imputed, max_bias=0)
    assert found.table["se"].iloc[0] > 0.97 * min(dropped.bse["ate"], imputed.bse["ate"])
    with pytest.raises(sf.FusionError, match="1,000,000 bounds"):
        sf.borrow(dropped, imputed, max_bias=np.linspace(0, 1, 10**6))


@pytest.mark.parametrize("changing", [["month"], ["month", "x2", "s"]])
def test_visits_warn_whichever_terms_change_between_them(changing):
    rct, obs = (f.assign(month=f.index % 3) for f in frames())
    visits = obs.loc[obs.index.repeat(3)].reset_index(drop=True)
    visits[changing] = visits[changing].sample(frac=1, random_state=0).to_numpy()
    with pytest.warns(sf.InputWarning, match="800 rows that repeat.*'month'"):
        make_model("tmle", make_design(rct, visits), x="x1 + x2 + month").fit()
