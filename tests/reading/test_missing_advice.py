"""The error for missing values offers missing="impute" exactly where that works."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import generate, make_design


def complete_frames():
    frames = []
    for study in generate(np.random.default_rng(0), 120, 240):
        frame = pd.DataFrame(study)
        frames.append(
            frame.assign(
                site=frame.index % 20,
                w=1 + frame.index % 2,
                p=0.5,
                day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.index % 97, unit="D"),
                time=1.0 + frame.index % 9,
                status=1 * (frame.index % 4 > 0),
            )
        )
    return frames


def blank(name, where="index % 15 == 0"):
    return lambda frame: frame.assign(**{name: frame[name].mask(frame.eval(where))})


def unchanged(frame):
    return frame


CENSORED = {"outcome": "Surv(time, status) ~ x1 + s", "horizon": 6}
CASES = {
    # The change to the trial, that to the observational study, the design's keywords, the
    # estimator's keywords, and whether imputation works.
    "covariate": (blank("x1"), unchanged, {}, {}, True),
    "surrogate and outcome": (blank("s"), blank("y"), {}, {}, True),
    "cluster": (blank("site"), unchanged, {"cluster": "site"}, {}, False),
    "weight": (unchanged, blank("w"), {"weights": "w"}, {}, False),
    "treatment": (blank("t"), unchanged, {}, {}, False),
    "known propensity": (blank("p"), unchanged, {}, {"propensity": "p"}, False),
    "treatment in the other frame": (blank("x1"), blank("t"), {}, {}, False),
    "treatment of rows without an outcome": (
        blank("x1"),
        lambda frame: blank("t")(blank("y")(frame)),
        {},
        {},
        True,
    ),
    "a whole arm": (blank("x1", "t == 1"), unchanged, {}, {}, False),
    "dates": (blank("day"), unchanged, {}, {"outcome": "y ~ I(day.dt.day) + s"}, False),
    "what a term leaves": (
        lambda frame: blank("x1")(blank("x2")(frame)),
        unchanged,
        {},
        {"outcome": "y ~ x1.fillna(x2) + s"},
        False,
    ),
    "trial follow-up": (blank("time"), unchanged, {}, CENSORED | {"landmark": 1.5}, False),
    "surrogate at a landmark": (blank("s"), unchanged, {}, CENSORED | {"landmark": 1.5}, True),
}


@pytest.mark.parametrize("name", CASES)
def test_imputing_is_offered_exactly_where_it_works(name):
    change_rct, change_obs, roles, options, works = CASES[name]
    rct, obs = complete_frames()
    design = make_design(change_rct(rct), change_obs(obs), **roles)
    options = {"outcome": "y ~ x1 + s", "propensity": 0.5} | options
    with pytest.raises(sf.FusionError, match="missing or infinite") as caught:
        sf.IPW(design, **options)
    assert ("missing='impute'" in str(caught.value)) == works
    if works:
        sf.IPW(design, missing="impute", **options)
    else:
        with pytest.raises(sf.FusionError):
            sf.IPW(design, missing="impute", **options)


@pytest.mark.parametrize(("column", "options"), [("y", {}), ("status", CENSORED)])
def test_an_outcome_is_never_said_to_be_imputed(column, options):
    rct, obs = complete_frames()
    design = make_design(rct, blank(column)(obs))
    options = {"outcome": "y ~ x1 + s", "propensity": 0.5} | options
    with pytest.raises(sf.FusionError, match="missing='drop' to exclude 16 rows") as caught:
        sf.IPW(design, **options)
    assert "impute" not in str(caught.value)
    assert sf.IPW(design, missing="drop", **options).fit().nobs == 360 - 16
