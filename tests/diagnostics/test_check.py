"""The check of a fit against the outcomes that the trial has."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import surrofuse as sf
from surrofuse.diagnostics import diagnosed
from surrofuse.diagnostics.expected_events import _stopping_bound
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import ON_REGISTRY, frames, make_design, make_model, silence, words


@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_a_gap_in_the_effect_warns_and_offers_the_other_answers(kind):
    design = make_design(*frames(follow=120, breach=(1.2, 0)))
    with pytest.warns(sf.AssumptionWarning, match="target_on='trial'.*borrow"):
        fit = make_model(kind, design).fit()
    gap = fit.test_exchangeability().table.loc["difference", "estimate"]
    text = words(fit.summary())
    assert "in 120 rows" in text
    assert float(text.split("predicted, is ")[1].split()[0]) == pytest.approx(gap, abs=0.005)


def test_a_shared_gap_is_a_note_and_so_are_too_few_outcomes():
    def summary(**options):
        return words(make_model("tmle", make_design(*frames(**options))).fit().summary())

    assert "the arm means and their ratios are biased" in summary(follow=120, breach=(1, 1))
    assert "cannot be used as a check" in summary(follow=3)
    quiet = summary(follow=120)
    assert "cannot exclude a bias" in quiet
    assert not {"holds", "passed"} & set(quiet.split())


def test_it_runs_once_and_only_where_the_trial_has_outcomes(monkeypatch):
    calls, gaps = [], diagnosed.estimate_gaps
    monkeypatch.setattr(
        diagnosed, "estimate_gaps", lambda analysis: calls.append(1) or gaps(analysis)
    )
    make_model("tmle", make_design(*frames())).fit().summary()
    assert not calls
    make_model("tmle", make_design(*frames(follow=80))).fit(n_boot=50, seed=0).summary()
    assert len(calls) == 1


def cox(obs, near=None):
    """statsmodels' coefficients, or one Newton step to them from some that are `near`."""
    died = (obs.status == 1) & (obs.time <= 4)
    model = PHReg(obs.time.clip(upper=4), obs[["x", "s"]], died)
    if near is None:
        return model.fit().params
    return near - np.linalg.solve(model.hessian(near), model.score(near))


def log_ratio(rct, obs, start, beta=None):
    """log(O/E) in one arm, from statsmodels' Cox fit and Breslow's sums written out."""
    obs, rct = obs[obs.time > start], rct[rct.time > start]
    died = (obs.status == 1) & (obs.time <= 4)
    beta = cox(obs) if beta is None else beta
    risk, times = np.exp(obs[["x", "s"]] @ beta).to_numpy(), obs.time[died].to_numpy()
    steps = 1 / ((obs.time.to_numpy() >= times[:, None]) @ risk)
    expected = np.exp(rct[["x", "s"]] @ beta) @ ((rct.time.to_numpy()[:, None] >= times) @ steps)
    return np.log(((rct.status == 1) & (rct.time <= 4)).sum() / expected)


@pytest.mark.parametrize("landmark", [None, 1])
def test_censored_gaps_are_observed_over_expected_though_no_row_reaches_the_horizon(landmark):
    rct = RCT.assign(time=RCT.time.clip(upper=3), status=RCT.status * (RCT.time < 3))
    table = (
        censored(rct, status="status", cause=1, landmark=landmark)
        .fit()
        .test_exchangeability()
        .table
    )
    expected = [log_ratio(rct[rct.t == t], OBS[OBS.t == t], landmark or 0) for t in (1, 0)]
    np.testing.assert_allclose(table["estimate"][:3], [*expected, expected[0] - expected[1]], 1e-5)


@pytest.mark.slow
def test_the_censored_gaps_standard_error_includes_the_cox_fit():
    rct, obs = RCT[RCT.t == 1], OBS[OBS.t == 1]
    beta = cox(obs)
    left_out = [
        np.array([log_ratio(rct.drop(k), obs, 0, beta) for k in rct.index]),
        np.array([log_ratio(rct, o, 0, cox(o, beta)) for o in map(obs.drop, obs.index)]),
    ]
    jackknife = np.sqrt(sum(len(values) * values.var() for values in left_out))
    table = censored(status="status", cause=1).fit().test_exchangeability().table
    assert table.loc["treated", "se"] == pytest.approx(jackknife, rel=0.04)


def test_a_registry_whose_treated_rows_live_too_long_is_caught():
    obs = OBS.assign(time=OBS.time * (1 + 2 * OBS.t))
    with pytest.warns(sf.AssumptionWarning, match="log hazard ratio"):
        fit = censored(obs=obs).fit()
    assert "follow-up in 300 rows" in words(fit.summary())


def test_a_hazard_that_is_doubled_in_both_arms_biases_a_risk_difference_and_warns():
    rng = np.random.default_rng(0)

    def study(factor, n=3000):
        t = rng.integers(2, size=n)
        s = 2 * t + rng.normal(size=n)
        time = rng.exponential(np.exp(s) / (0.05 * factor))
        return pd.DataFrame({"t": t, "s": s, "time": time.clip(0, 8), "status": time < 8})

    options = {"outcome": "Surv(time, status) ~ s", "propensity": 0.5, "horizon": 5}
    with pytest.warns(sf.AssumptionWarning, match="both arms' hazards"):
        fit = sf.TMLE(make_design(study(1), study(2)), **options).fit()
    assert fit.params["ate"] < fit.trial_only()["ci_lower"]
    assert "even if their difference is not" not in words(fit.summary())


def with_survivor(x):
    """Return the trial, in which one treated participant has that `x` and outlives the horizon."""
    rct = RCT.copy()
    rct.loc[rct.index[rct.t == 1][0], ["x", "time", "status"]] = [x, 6.0, 0]
    return rct


@pytest.mark.parametrize("x", [30, 1000])
def test_a_survivor_with_an_extreme_value_counts_for_one_expected_event(x):
    rct = with_survivor(x)
    with silence(sf.OverlapWarning):
        gap = censored(rct, status="status", cause=1).fit().test_exchangeability().table.iloc[0]
    others = rct[(rct.t == 1) & (rct.x != x)]
    observed = ((others.status == 1) & (others.time <= 4)).sum()
    expected = observed / np.exp(log_ratio(others, OBS[OBS.t == 1], 0))
    assert gap["estimate"] == pytest.approx(np.log(observed / (expected + 1)), abs=1e-5)
    ordinary = censored(status="status", cause=1).fit().test_exchangeability().table.iloc[0]
    assert gap["se"] == pytest.approx(ordinary["se"], rel=0.05)


def test_an_extreme_survivor_does_not_hide_a_contradiction():
    obs = OBS.assign(time=OBS.time * (1 + 2 * OBS.t))
    with silence(sf.OverlapWarning), pytest.warns(sf.AssumptionWarning, match="log hazard ratio"):
        censored(with_survivor(30), obs).fit()


def test_follow_up_stops_at_a_bound_that_grows_with_the_rows_that_can_reach_it():
    assert _stopping_bound(np.array([0.1, 0.5, 400])) == pytest.approx(np.log(1 / 0.005))
    assert _stopping_bound(np.r_[0.1, np.full(50, 400)]) == pytest.approx(np.log(50 / 0.005))


def test_an_extreme_value_that_blunts_the_check_of_an_uncensored_outcome_is_warned_of():
    rct, obs = frames(follow=120, breach=(1.2, 0))
    rct.loc[0, "x1"] = 1000
    with pytest.warns(sf.OverlapWarning, match="x1"):
        make_model("tmle", make_design(rct, obs)).fit()
