"""A surrogate that is missing for those who left early leads to the advice to use a landmark."""

import re

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from surrofuse.reading.missing.measurement_time import find_measurement_time
from tests.helpers import make_design


def draw_study(seed, n, measured_at=1.0):
    """Treatment raises the hazard until time 1. Only those still followed have the surrogate."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    t = rng.permutation(n) % 2
    s = 0.5 * t + rng.normal(size=n)
    early = rng.exponential(1 / np.where(t == 1, 0.3, 0.05))
    late = 1 + rng.exponential(10 * np.exp(0.3 * s - 0.3 * x))
    event = np.where(early < 1, early, late)
    end = np.minimum(rng.exponential(30, n), 8)
    time = np.minimum(event, end)
    frame = pd.DataFrame({"x": x, "t": t, "time": time, "status": 1 * (event <= end)})
    return frame.assign(s=np.where(time > measured_at, s, np.nan), complete_s=s)


RCT = draw_study(1, 300)
OBS = draw_study(2, 600)


def model(rct=RCT, obs=OBS, estimator=sf.TMLE, **options):
    options = {"outcome": "Surv(time, status) ~ x + s", "horizon": 5, "propensity": 0.5} | options
    return estimator(make_design(rct, obs), **options)


def error_of(*frames, **options):
    with pytest.raises(sf.FusionError) as caught:
        model(*frames, **options)
    return str(caught.value)


def advised_landmark(message):
    return float(re.search(r"Pass landmark=([\d.e+-]+),", message)[1])


def stop_at(frame, end):
    return frame.assign(time=frame.time.clip(upper=end), status=frame.status * (frame.time <= end))


def in_whole_years(frame):
    years = np.ceil(frame.time)
    died_in_the_first = (years == 1) & (frame.status == 1)
    return frame.assign(time=years, s=frame.complete_s.mask(died_in_the_first))


def with_a_few_early_values(frame):
    return frame.assign(s=frame.s.fillna(frame.complete_s.where(frame.index % 12 == 0)))


FRAMES = {
    "both frames": (RCT, OBS),
    "the trial alone": (RCT, OBS.assign(s=OBS.complete_s)),
    "the observational study alone": (RCT.assign(s=RCT.complete_s), OBS),
    "a trial that stops there, and a registry of survivors": (stop_at(RCT, 1), OBS[OBS.time > 1]),
    "a few early values": (with_a_few_early_values(RCT), with_a_few_early_values(OBS)),
    "tied times": (stop_at(in_whole_years(RCT), 1), in_whole_years(OBS)),
}


@pytest.mark.parametrize("name", FRAMES)
def test_the_error_gives_a_landmark_that_works(name):
    message = error_of(*FRAMES[name])
    assert "missing='" not in message
    assert advised_landmark(message) == 1
    fit = model(*FRAMES[name], landmark=1).fit()
    assert fit.params["ate"] > 0  # the harm of the first year is counted


@pytest.mark.parametrize("unit", [1e-3, 12, 365.25])
def test_the_landmark_works_in_any_unit(unit):
    rct, obs = (frame.assign(time=frame.time * unit) for frame in (RCT, OBS))
    landmark = advised_landmark(error_of(rct, obs, horizon=5 * unit))
    assert landmark == pytest.approx(unit, rel=0.05)
    fit = model(rct, obs, horizon=5 * unit, landmark=landmark).fit()
    assert fit.params["ate"] == pytest.approx(model(landmark=1).fit().params["ate"], abs=0.01)


@pytest.mark.parametrize(
    ("missing", "options"), [("drop", {}), ("impute", {"n_imputations": 2, "seed": 1})]
)
def test_dropping_and_imputing_warn_once(missing, options):
    with pytest.warns(sf.FusionWarning) as caught:
        fit = model(missing=missing).fit(**options)
    [warning] = [each for each in caught if "immortal-time bias" in str(each.message)]
    assert warning.category is sf.InputWarning
    assert advised_landmark(str(warning.message)) == 1
    assert "landmark=1" in str(fit.summary())


def test_later_rows_may_lack_the_surrogate_at_random():
    rct, obs = (frame.assign(s=frame.s.mask(frame.index % 10 < 3)) for frame in (RCT, OBS))
    message = error_of(rct, obs)
    assert "also pass missing='impute' or missing='drop'" in message
    assert advised_landmark(message) == pytest.approx(1, abs=0.1)
    model(rct, obs, landmark=advised_landmark(message), missing="drop").fit()


@pytest.mark.parametrize(
    "rct",
    [
        RCT.drop(columns=["time", "status"]),
        RCT.assign(time=RCT.time.where(RCT.index < 100)),
        stop_at(RCT, 0.5),
    ],
)
def test_the_advice_says_what_the_trial_frame_lacks(rct):
    message = error_of(rct, OBS)
    assert advised_landmark(message) == 1
    assert "add to the trial frame the time 'time' and the status 'status'" in message


def test_a_landmark_that_is_too_early():
    message = error_of(landmark=0.5)
    assert "The present landmark, 0.5, is too early" in message
    assert advised_landmark(message) == 1
    with pytest.warns(sf.InputWarning, match="too early"):
        model(landmark=0.5, missing="drop").fit()


def test_the_landmark_follows_the_last_surrogate():
    rct, obs = (frame.assign(s2=(frame.x**2).where(frame.time > 2)) for frame in (RCT, OBS))
    design = make_design(rct, obs, surrogates=["s", "s2"])
    with pytest.raises(sf.FusionError, match=r"Surrogate 's2'.*Pass landmark=2,"):
        sf.TMLE(design, outcome="Surv(time, status) ~ s + s2", horizon=5, propensity=0.5)


def test_a_surrogate_that_is_measured_after_the_horizon():
    message = error_of(horizon=0.8)
    assert "pass a later horizon with landmark=1" in message


def test_keywords_that_exclude_a_landmark_are_named():
    message = error_of(estimator=sf.DoublyRobust, population="obs", adjust_on="trial")
    assert "remove population='obs'" in message
    assert "remove adjust_on='trial'" in message


@pytest.mark.parametrize(("if_event", "if_censored"), [(0.3, 0.3), (0.85, 0.85), (0.8, 0.1)])
def test_values_that_are_missing_at_random_raise_no_alarm(if_event, if_censored):
    rng = np.random.default_rng(0)
    time = OBS.time.to_numpy()
    had_event = OBS.status.to_numpy() == 1
    probability = np.where(had_event, if_event, if_censored)
    found = [
        find_measurement_time(time, had_event, rng.random(len(time)) < probability)
        for _ in range(200)
    ]
    assert sum(each is not None for each in found) <= 2


def test_early_dropout_without_early_events_raises_no_alarm():
    rct, obs = (frame[(frame.time > 1) | (frame.status == 0)] for frame in (RCT, OBS))
    assert "landmark" not in error_of(rct, obs)


def test_the_advised_landmark_is_within_a_trial_whose_times_are_whole_months():
    rct, obs = (draw_study(seed, 1500) for seed in (3, 4))
    rct, obs = (frame.assign(time=np.ceil(12 * frame.time)) for frame in (rct, obs))
    rct = stop_at(rct, 12)
    assert (rct.s.isna() & (rct.time == 12) & (rct.status == 0)).any()
    message = error_of(rct, obs, horizon=60)
    assert advised_landmark(message) == 12
    assert "add to the trial frame" not in message


def test_the_advice_to_drop_says_that_trial_rows_are_used_until_the_landmark():
    rct, obs = (frame.assign(s=frame.s.mask(frame.index % 10 == 0)) for frame in (RCT, OBS))
    message = error_of(rct, obs, landmark=1)
    assert "rows only until the landmark" in message
    assert "The other frame has incomplete rows too." in message
