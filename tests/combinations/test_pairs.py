"""What must hold whatever the data, for every pair of options and every estimator.

To add an option or an estimator, add a line to the tables of `study.py`.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest

import surrofuse as sf
from surrofuse.display.document import Picture
from surrofuse.results.report.sections import SectionWriter
from tests.combinations import thresholds
from tests.combinations.study import (
    COMBINATIONS,
    HORIZON,
    IDLE,
    LANDMARK,
    OFF,
    OPTIONS,
    analyse,
    covering_imputation,
    draw,
    settings_of,
    with_checks,
)
from tests.helpers import silence
from tests.reports import read_back

pytestmark = pytest.mark.slow

DATA = draw()
LARGE = draw(3000, 3000)
SHUFFLED = [frame.sample(frac=1, random_state=0) for frame in DATA]


class Case(NamedTuple):
    """One combination of options."""

    values: dict
    """The estimator's name, and the name of each option's value."""
    checked: list
    """The options that this case also checks by themselves."""
    lowered: bool = False
    """Whether the size thresholds are lowered, so that the code for large data runs."""

    @property
    def name(self):
        words = [value for value in self.values.values() if value != "-"]
        return " ".join([*words, "lowered"] if self.lowered else words)

    @property
    def settings(self):
        return settings_of(self.values)

    @property
    def is_imputed(self):
        return self.values["missing"] == "impute"

    @property
    def is_resampled(self):
        return self.values["cov_type"] == "bootstrap"

    @property
    def is_random(self):
        return self.is_imputed or self.is_resampled

    def run(self, data=DATA, changes=None, **keywords):
        """Return the result and its table of estimates, with any changes to the settings."""
        return analyse(self.values["estimator"], self.settings | (changes or {}), data, **keywords)


CASES = [Case(values, checked) for values, checked in with_checks(COMBINATIONS)]
CASES += [Case(values, [], lowered=True) for values in covering_imputation(COMBINATIONS)]
BY_NAME = {case.name: case for case in CASES}


@pytest.fixture(scope="module", params=BY_NAME)
def name(request):
    """Name a case. The scope makes pytest run all the tests of one case in a row."""
    return request.param


@pytest.fixture
def case(name, monkeypatch):
    if BY_NAME[name].lowered:
        thresholds.lower(monkeypatch, thresholds.EXACT | thresholds.INEXACT)
    return BY_NAME[name]


@functools.lru_cache(maxsize=1)
def fitted(name):
    """Return a case's result and its table of estimates, which the tests of that case share."""
    return BY_NAME[name].run()


@functools.cache
def estimates(name):
    """Return a case's table of estimates, which is small enough to keep for every case."""
    return fitted(name)[1]


def assert_same(table, expected, columns=("estimate", "se")):
    columns = list(columns)
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-5, atol=1e-8)


def test_estimates_are_finite_and_standard_errors_positive(case):
    table = estimates(case.name)
    assert np.isfinite(table).all(axis=None)
    assert (table["se"] > 0).all()


@pytest.mark.parametrize("name", [case.name for case in CASES if case.is_random])
def test_row_order_changes_only_the_random_draws(case):
    table = estimates(case.name)
    _, shuffled = case.run(SHUFFLED)
    if case.is_imputed:
        assert (abs(shuffled - table)["estimate"] < 3 * table["se"]).all()
    else:
        assert_same(shuffled, table, columns=["estimate"])


def test_units_change_nothing_and_swapping_the_arms_changes_the_sign(case):
    table = estimates(case.name)
    # Without random draws the order of the rows changes nothing either, so one fit checks it too.
    frames = DATA if case.is_random else SHUFFLED
    rescaled = [
        frame.assign(x=1e4 * frame.x + 1e5, w=factor * frame.w)
        for frame, factor in zip(frames, (50, 1e-3), strict=True)
    ]
    _, swapped = case.run(rescaled, swap=True, time_unit=365.25)
    expected = table.rename({"mean_treated": "mean_control", "mean_control": "mean_treated"})
    expected.loc[~expected.index.str.startswith("mean"), "estimate"] *= -1
    assert_same(swapped, expected.loc[table.index])


def test_each_question_is_answered_or_raises_the_expected_error(case):
    result, _ = fitted(case.name)
    questions = {
        "summary": result.summary,
        "overlap": result.overlap,
        "risk_ratio": result.risk_ratio,
        "odds_ratio": result.odds_ratio,
        "hazard_ratio": result.hazard_ratio,
        "test_exchangeability": result.test_exchangeability,
        "sensitivity": result.sensitivity,
        "trial_only": result.trial_only,
        "curve": lambda: result.curve([0, 0.5, 3]),
        "compare": lambda: sf.compare(result),
        "borrow": lambda: sf.borrow(result, result, 1),
    }
    refusals = expected_refusals(case.values["estimator"], case.values)
    with silence(sf.FusionWarning):
        for question, call in questions.items():
            if question in refusals:
                with pytest.raises(sf.FusionError, match=refusals[question]):
                    call()
            else:
                assert str(call())


def test_the_report_is_complete_and_counts_the_rows_correctly(case, tmp_path, monkeypatch):
    result, _ = fitted(case.name)
    # Drawing is slow. So are two sections of these fits, whose questions another test asks.
    monkeypatch.setattr(Picture, "draw", lambda draw, size, caption: caption)
    if case.is_resampled or isinstance(result, sf.PooledResults):
        for section in ("write_curve", "write_sensitivity"):
            monkeypatch.setattr(SectionWriter, section, lambda self: ())
    _, rows, text, _ = read_back(result.report(tmp_path / "report.html"))
    assert "could not be completed" not in text
    shown = {row[0]: row[1:] for row in rows}
    flow_header = next(row[1:] for row in rows if "Trial, total" in row)
    totals = [flow_header.index(f"{study}, total") for study in ("Trial", "Obs.")]
    for label, counts in counted_in_the_frames(case.values, case.settings).items():
        cells = shown.get(label, ["0"] * len(flow_header))
        cells = cells[:-1] if label == "n" else [cells[column] for column in totals]
        assert [int(n) for n in cells] == counts, label


@pytest.mark.parametrize(
    ("name", "option"), [(case.name, option) for case in CASES for option in case.checked]
)
def test_an_option_with_nothing_to_do_changes_nothing(case, option):
    _, idle = case.run(changes={option: IDLE[case.values[option]]})
    _, absent = case.run(changes={option: OFF})
    # A single subgroup has the whole study's effect.
    assert_same(idle, absent.loc[[key if key in absent.index else "ate" for key in idle.index]])


@pytest.mark.parametrize("name", [case.name for case in CASES if "missing" in case.checked])
def test_missing_values_move_the_estimates_little(case):
    changes = {"cov_type": OPTIONS["cov_type"]["sandwich"], "pooling": OFF}
    if case.is_imputed:  # Imputing afresh for subgroups has tests of its own.
        changes["subgroups"] = OFF
    _, incomplete = case.run(LARGE, changes)
    _, complete = case.run(LARGE, changes | {"missing": OFF})
    # Losing a quarter of the rows moves an estimate by about half a standard error.
    assert (abs(incomplete["estimate"] - complete["estimate"]) < 2 * incomplete["se"]).all()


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
        "Available": [len(frame) for frame in given],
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
