"""A censored outcome, where it meets blanks, codings, landmarks, curves and subgroups."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.combinations.study import draw
from tests.derivatives import assert_is_the_derivative
from tests.helpers import arm_means, assert_same, kaplan_meier, make_design, silence, words

pytestmark = pytest.mark.slow

RCT, OBS = (f.assign(t=1 * (f.t == "drug"), dead=1 * (f.status > 0)) for f in draw(400, 1000))
LABELS = {0: "alive", 1: "cancer", 2: "other"}
every_estimator = pytest.mark.parametrize("by", [sf.IPW, sf.DoublyRobust, sf.TMLE])


def model(rct=RCT, obs=OBS, y="Surv(time, dead)", x="x + s", by=sf.DoublyRobust, **options):
    options = {"propensity": "t ~ x", "horizon": 5} | options
    return by(make_design(rct, obs), outcome=f"{y} ~ {x}", **options)


def fit(*arguments, **options):
    return model(*arguments, **options).fit()


def both(**columns):
    return RCT.assign(**columns), OBS.assign(**columns)


def test_those_kept_at_the_landmark_stand_in_for_those_dropped():
    rct = RCT.assign(s=RCT.s.mask(RCT.u < 0.5))
    # With no terms, the risk is the trial's by the landmark, and then the registry's.
    flat = [frame.assign(s=0 * frame.s) for frame in (rct, OBS)]
    result = fit(
        *flat, x="s", by=sf.IPW, landmark=2, missing="drop", propensity=0.5, normalize=True
    )
    expected = [
        1
        - (1 - kaplan_meier(RCT[RCT.t == t], 2)[0])
        * (1 - kaplan_meier(OBS[(OBS.t == t) & (OBS.time > 2)], 5)[0])
        for t in (1, 0)
    ]
    np.testing.assert_allclose(arm_means(result), expected, rtol=1e-7)
    assert "used to represent them" in words(result.summary())


@every_estimator
def test_the_sandwich_counts_those_who_stand_in(by):
    rct = RCT[:150].assign(s=RCT.s.mask(RCT.u < 0.3))
    assert_is_the_derivative(model(rct, OBS[:250], by=by, landmark=1, missing="drop"), 3e-4)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    "y",
    [
        "Surv(died.fillna(seen), died.notna())",
        "Surv(np.where(dead, died, seen), dead)",
        "Surv(np.fmin(died, seen), ~np.isnan(died))",
    ],
)
def test_a_time_that_fills_its_own_blanks(y, missing):
    obs = OBS.assign(died=OBS.time.where(OBS.dead == 1), seen=OBS.time.where(OBS.dead == 0))
    assert_same(fit(obs=obs, y=y, missing=missing), fit())


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("z.fillna(0) + z.isna()", "I(x * (u >= 0.2)) + I(u < 0.2)"),
        ("I(z.notna() & (z > 0))", "I((u >= 0.2) & (x > 0))"),
        ("kind.fillna('?')", "C(np.where(u < 0.2, '?', sex))"),
    ],
)
def test_a_term_that_fills_its_own_blanks(term, by_hand):
    data = both(
        z=lambda d: d.x.mask(d.u < 0.2), kind=lambda d: d.sex.mask(d.u < 0.2).astype("category")
    )
    result = fit(*data, x=f"{term} + s")
    assert_same(result, fit(x=f"{by_hand} + s"))
    assert np.isfinite(result.overlap().balance).all(axis=None)


def test_the_blanks_that_a_term_leaves_are_missing():
    data = both(a=lambda d: d.x.mask(d.u < 0.3), b=lambda d: d.x.mask(d.u < 0.1))
    with pytest.raises(sf.FusionError, match=r"'a.fillna\(b\)' in \d+ rows"):
        fit(*data, x="a.fillna(b) + s")
    assert_same(
        fit(*data, x="a.fillna(b) + s", missing="drop"), fit(*(f[f.u >= 0.1] for f in data))
    )
    with pytest.raises(sf.FusionError, match="'a' in"):
        fit(*data, x="np.where(a > 0, 1, 0) + s")


@pytest.mark.parametrize(
    ("data", "options", "pattern"),
    [
        (
            both(time=lambda d: d.time.where(d.dead == 1)),
            {"missing": "drop"},
            "0% of the remaining rows",
        ),
        (
            both(dead=lambda d: d.dead.where(d.dead == 1)),
            {"missing": "drop"},
            "0% of the remaining rows",
        ),
        (both(dead=lambda d: d.dead + 1), {"cause": 2}, "R's coding"),
        (both(dead=lambda d: d.dead + 1), {"y": "Surv(time, dead > 0)"}, "R's coding"),
        (both(CNSR=lambda d: 1 - d.dead), {"y": "Surv(time, CNSR)"}, "CDISC"),
        (
            both(state=lambda d: d.status.map(LABELS)),
            {"y": "Surv(time, state != 'Alive')"},
            "'Alive'",
        ),
        (
            (RCT.assign(dead=RCT.dead + 1), OBS),
            {"y": "Surv(time, dead == 1)", "landmark": 2},
            "coding",
        ),
        ((RCT.assign(time=12 * RCT.time), OBS), {"landmark": 2}, "the same unit"),
        (
            (
                RCT.assign(state=RCT.dead.map({0: "alive", 1: "died"})),
                OBS.assign(state=OBS.dead.map({0: "alive", 1: "dead"})),
            ),
            {"y": "Surv(time, state == 'dead')", "landmark": 2},
            "'died' only in the trial",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_status_that_is_probably_misread(data, options, pattern):
    with pytest.warns(sf.InputWarning) as caught:
        fit(*data, **options)
    assert any(pattern in str(warning.message) for warning in caught)


def test_other_codings_when_they_are_spelled_out():
    data = both(
        r=lambda d: d.dead + 1, CNSR=lambda d: 1 - d.dead, state=lambda d: d.status.map(LABELS)
    )
    for status in ("r == 2", "r, censored=1", "CNSR == 0", "CNSR, censored=1"):
        assert_same(fit(*data, y=f"Surv(time, {status})", landmark=1), fit(landmark=1))
    labelled = fit(*data, y="Surv(time, state, censored='alive')", cause="cancer")
    assert_same(labelled, fit(y="Surv(time, status)", cause=1))
    alone = fit(*data, y="Surv(time, state, censored=['alive', 'other'])")
    assert_same(alone, fit(y="Surv(time, status == 1)"))


@pytest.mark.parametrize(
    "blur",
    [
        lambda k: k * 0.1,
        lambda k: (k / 10).astype("float32"),
        lambda k: 1990 + k.index + k / 10 - (1990 + k.index),
    ],
)
def test_times_that_differ_by_rounding_are_tied(blur):
    exact, blurred = (
        fit(*both(time=lambda d, f=f: f(np.ceil(10 * d.time))), horizon=2.4, landmark=1.2)
        for f in (lambda k: k / 10, blur)
    )
    assert_same(blurred, exact, rtol=1e-6)
    np.testing.assert_allclose(*(each.curve([1.7]).table for each in (blurred, exact)), rtol=1e-6)


@pytest.mark.parametrize(("treated", "rate", "early"), [(0.02, 1.5, 0), (0.5, 0.15, 0.97)])
def test_the_grid_serves_a_small_arm_and_early_exits(treated, rate, early):
    rng, n = np.random.default_rng(0), 100_000
    t = 1 * (rng.random(n) < treated)
    death = rng.exponential(np.where(t, 1 / 0.15, 1 / rate))
    left = np.where(rng.random(n) < early, rng.uniform(0, 0.1, n), rng.exponential(10, n))
    obs = pd.DataFrame({"t": t, "s": 1, "time": np.minimum(death, left), "status": death < left})
    with silence(sf.OverlapWarning):
        result = fit(
            RCT.assign(s=1),
            obs,
            "Surv(time, status)",
            "s",
            sf.IPW,
            propensity=0.5,
            normalize=True,
            measure="rmst",
        )
    exact = [kaplan_meier(obs[t == arm], 5)[1] for arm in (1, 0)]
    assert (abs(arm_means(result) - exact) < 0.1 * result.bse.iloc[1:]).all()


def test_the_plugin_of_a_restricted_mean_is_the_same_with_one_row_lost():
    obs = OBS[(OBS.dead == 1) | (OBS.time > 5)]
    lost = obs.assign(
        time=obs.time.mask(obs.index == obs.time.idxmax(), 4.99),
        dead=obs.dead.mask(obs.index == obs.time.idxmax(), 0),
    )
    before, after = (
        model(obs=rows, by=sf.IPW, measure="rmst").fit("plugin") for rows in (obs, lost)
    )
    np.testing.assert_allclose(before.bse, after.bse, rtol=0.01)
    curves = (model(obs=lost, by=sf.IPW).fit(kind).curve([2, 5]) for kind in ("plugin", "sandwich"))
    assert next(curves).critical_value == pytest.approx(next(curves).critical_value, abs=0.02)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_a_curve_starts_at_zero_and_is_the_trials_own_up_to_the_landmark(measure):
    result = fit(landmark=2, propensity=0.5, measure=measure, by=sf.TMLE)
    table = result.curve([0, 1e-9, 1, 2, 5]).table
    own = [
        [kaplan_meier(RCT[RCT.t == t], time)[measure == "rmst"] for t in (1, 0)]
        for time in table.index[:-1]
    ]
    np.testing.assert_allclose(table.iloc[:, :2], [*own, arm_means(result)], atol=1e-10)
    assert (table["se"].iloc[2:] > 0).all()
    assert 1.8 in fit(horizon=3).curve().table.index


def test_a_horizon_past_the_last_event_is_the_uncensored_analysis():
    obs = OBS.assign(time=4 * OBS.u, dead=1, y=lambda d: 1 - d.time / 5)
    plain = sf.DoublyRobust(
        make_design(RCT.drop(columns="y"), obs),
        outcome="y ~ x + s",
        propensity="t ~ x",
        family="binomial",
    )
    result = fit(RCT.drop(columns="time"), obs, measure="rmtl")
    np.testing.assert_allclose(result.params, 5 * plain.fit().params, rtol=1e-6)


def test_only_the_registry_needs_the_censoring_terms():
    obs = OBS.assign(year=2000 + 10 * OBS.u)
    assert_same(fit(obs=obs, censoring="~ x + year"), fit(censoring="~ x + u"))
    assert "censoring model has no effect" in words(fit(by=sf.IPW).summary())


def test_a_few_competing_events_are_fitted_without_terms():
    rare = OBS.index.isin(OBS.query("dead == 1 and time < 5").index[:3])
    options = {"x": "x + s + u + v + sex", "cause": 1}
    competing, left = (fit(obs=OBS.assign(dead=OBS.dead.mask(rare, k)), **options) for k in (2, 0))
    np.testing.assert_allclose(competing.params, left.params, atol=0.005)
    assert "without its terms" in words(competing.summary())


def test_few_trial_rows_at_the_landmark():
    gone = RCT.index.isin(RCT.query("t == 1 and time > 2").index[5:])
    rct = RCT.assign(time=RCT.time.mask(gone, 2 * RCT.u), dead=RCT.dead.mask(gone, 0))
    with pytest.warns(sf.OverlapWarning) as caught:
        fit(rct, landmark=2)
    assert any("only 5 rows at risk at landmark=2" in str(w.message) for w in caught)


@every_estimator
def test_a_subgroup_that_is_not_followed_to_the_horizon(by):
    cut = (OBS.sex == "F") & (OBS.time > 2)
    result = fit(
        obs=OBS.assign(time=OBS.time.mask(cut, 2), dead=OBS.dead.mask(cut, 0)),
        by=by,
        censoring="~ 1",
    )
    with pytest.warns(sf.OverlapWarning, match="'F' of 'sex' .* not followed"):
        assert result.subgroups("sex").table["estimate"].isna().tolist() == [True, False]


def test_a_doubt_about_one_time_of_a_curve_is_raised():
    first = OBS.query("dead == 1").groupby("t").time.min().sort_values()
    with silence(sf.OverlapWarning), pytest.warns(sf.OutcomeWarning, match="At time .* no events"):
        fit(by=sf.TMLE).curve([first.iloc[0], 5])


def test_the_tipping_sentence_gives_both_ends_and_the_landmark():
    result = fit(RCT[:60], landmark=1)
    sentence, points = result.tipping_sentence(), result.tipping_points()
    assert "includes zero" in sentence
    assert "after the landmark at 1" in sentence
    assert all(f"{np.exp(shift):.3g} times" in sentence for shift in points.to_numpy().ravel())
