"""What must hold whatever the data, for every pair of options and every estimator.

To add an option or an estimator, add a line to the tables of `study.py`.
"""

import functools

import numpy as np
import pytest

import surrofuse as sf
from surrofuse.display.document import Picture
from surrofuse.results.report.sections import SectionWriter
from tests.combinations.study import (
    ESTIMATORS,
    HORIZON,
    IDLE,
    LANDMARK,
    OFF,
    OPTIONS,
    analyse,
    cases,
    draw,
    with_checks,
)
from tests.helpers import silence
from tests.reports import read_back

DATA, LARGE = draw(), draw(3000, 3000)
CASES = with_checks(
    [{"estimator": name, **case} for seed, name in enumerate(ESTIMATORS) for case in cases(seed)]
)


def same(table, expected, with_se=True):
    columns = ["estimate", "se"][: 1 + with_se]
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "checked"), CASES, ids=[" ".join(c.values()).replace(" -", "") for c, _ in CASES]
)
def test_options_together(case, checked, tmp_path, monkeypatch):
    name = case["estimator"]
    settings = {option: values[case[option]] for option, values in OPTIONS.items()}
    run = functools.partial(analyse, name)
    result, base = run(settings, DATA)
    assert np.isfinite(base).all(axis=None) and (base["se"] > 0).all()
    (rct, obs), resampled = DATA, case["cov_type"] == "bootstrap"

    # The rows' order decides which of them a resample draws, or how values are imputed.
    shuffled = [frame.sample(frac=1, random_state=0) for frame in DATA]
    if case["missing"] == "impute":
        assert (abs(run(settings, shuffled)[1] - base)["estimate"] < 3 * base["se"]).all()
    elif resampled:
        same(run(settings, shuffled)[1], base, with_se=False)
    else:  # it decides nothing else, so it joins the other changes
        rct, obs = shuffled

    # Units change nothing, and swapping the arms only the sign.
    rescaled = [f.assign(x=1e4 * f.x + 1e5, w=k * f.w) for f, k in ((rct, 50), (obs, 1e-3))]
    flipped = base.rename({"mean_treated": "mean_control", "mean_control": "mean_treated"})
    flipped.loc[~flipped.index.str.startswith("mean"), "estimate"] *= -1
    same(run(settings, rescaled, swap=True, time_unit=365.25)[1], flipped.loc[base.index])

    for option in checked:
        idle, absent = (run(settings | {option: s}, DATA)[1] for s in (IDLE[case[option]], OFF))
        # A single subgroup has the whole study's effect.
        same(idle, absent.loc[["ate" if key not in absent.index else key for key in idle.index]])

    if "missing" in checked:
        plain = settings | {"cov_type": OPTIONS["cov_type"]["sandwich"], "pooling": OFF}
        if case["missing"] == "impute":  # imputing afresh for subgroups has tests of its own
            plain["subgroups"] = OFF
        fewer, whole = (run(each, LARGE)[1] for each in (plain, plain | {"missing": OFF}))
        # Losing a quarter of the rows moves an estimate by about half a standard error.
        assert (abs(fewer["estimate"] - whole["estimate"]) < 2 * fewer["se"]).all()

    questions = {
        name: getattr(result, name)
        for name in ("summary", "overlap", "risk_ratio", "odds_ratio", "hazard_ratio")
    }
    questions |= {
        name: getattr(result, name)
        for name in ("test_exchangeability", "sensitivity", "trial_only")
    }
    questions["curve"] = lambda: result.curve([0, 0.5, 3])
    questions["compare"] = lambda: sf.compare(result)
    questions["borrow"] = lambda: sf.borrow(result, result, 1)
    refusals = expected_refusals(name, case)
    with silence(sf.FusionWarning):
        for question, call in questions.items():
            if question in refusals:
                with pytest.raises(sf.FusionError, match=refusals[question]):
                    call()
            else:
                assert str(call())

    monkeypatch.setattr(Picture, "of", lambda draw, size, caption: caption)  # drawing is slow
    if resampled or isinstance(result, sf.PooledResults):  # and so are these, asked for above
        for section in ("write_curve", "write_sensitivity"):
            monkeypatch.setattr(SectionWriter, section, lambda self: ())
    _, rows, text, _ = read_back(result.report(tmp_path / "report.html"))
    assert "could not be completed" not in text
    shown = {row[0]: row[1:] for row in rows}
    for label, counts in counted_in_the_frames(case, settings).items():
        assert [int(n) for n in shown.get(label, "00") if n] == counts, label


def counted_in_the_frames(case, settings):
    """The lines of the report's flow, and Table 1's sizes, from pandas alone."""
    given = list(DATA)
    for setting in settings.values():
        given = [setting.frames(frame) for frame in given]
    compared = [frame[frame.t != "other"] for frame in given]
    late = [frame.time > LANDMARK * (case["landmark"] != "-") for frame in compared]
    rct, obs = compared[0], compared[1][late[1]]
    if case["missing"] == "drop":  # with a landmark, a trial row that lacks its surrogate is kept
        rct = rct.dropna(subset=["x"] if case["landmark"] != "-" else ["x", "s"])
        obs = obs.dropna(subset=["x", "s"])
    known = [
        (f.status > 0) | (f.time >= HORIZON)
        if case["outcome"] in ("censored", "competing")
        else f.y.notna()
        for f in (rct, obs)
    ]
    lines = {
        "Given": [len(frame) for frame in given],
        "In another arm": [len(a) - len(b) for a, b in zip(given, compared, strict=True)],
        "Not at risk at the landmark": [0, (~late[1]).sum()],
        "With a missing value": [len(compared[0]) - len(rct), late[1].sum() - len(obs)],
        "Analysed": [len(rct), len(obs)],
        "With the long-term outcome known": [each.sum() for each in known],
        "With s imputed": [(rct.s.isna() & late[0]).sum(), obs.s.isna().sum()]
        if case["missing"] == "impute"
        else [0, 0],
        "Clusters analysed (ward)": [
            f.ward.nunique() * (case["clusters"] != "-") for f in (rct, obs)
        ],
    }
    sizes = [(frame.t == arm).sum() for frame in (rct, obs) for arm in ("drug", "none")]
    return lines | {"n": sizes}


def expected_refusals(name, case):
    """Every question that has no answer under those options, and why."""
    refusals = {"sensitivity": "no shift to try"} if name == "trial" else {}
    if case["outcome"] in ("continuous", "binary"):
        refusals |= dict.fromkeys(["hazard_ratio", "curve"], "needs a censored outcome")
    if case["outcome"] in ("continuous", "censored"):  # the second is a restricted mean
        refusals["odds_ratio"] = r"needs an outcome in \[0, 1\]"
    if case["outcome"] == "continuous":  # whose treated mean is negative
        refusals["risk_ratio"] = "needs both arm means"
    return refusals
