"""Comparisons such as `pain >= "moderate"`, which need the labels to have an order."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design

SCALE = ["none", "mild", "moderate", "severe"]


def with_grades(frame):
    """Add a grade from 0 to 3, and the day of entry."""
    grade = np.digitize(frame["x2"], [-0.7, 0, 0.7])
    entry = pd.Timestamp("2019-11-01") + pd.to_timedelta(frame.index % 80 * 3, "D")
    return frame.assign(grade=grade, pain=np.take(SCALE, grade), entry=entry)


RCT, OBS = map(with_grades, frames())


def fit(outcome, change=lambda frame: frame, **options):
    design = make_design(change(RCT), change(OBS))
    return sf.IPW(design, outcome=outcome, propensity=0.5, **options).fit(seed=1)


def declared(scale, ordered=True):
    return lambda frame: frame.assign(pain=pd.Categorical(frame["pain"], scale, ordered=ordered))


ORDERING_TERMS = [
    'I(pain >= "moderate")',
    'I("mild" < pain)',
    'pain.ge("moderate")',
    'pain.gt(other="mild")',
    'pain.between("moderate", "severe", inclusive="both")',
    'np.greater(pain, "mild")',
    'I(pain.fillna("none") > "mild")',
    'C(np.where(pain <= "mild", "low", "high"))',
]


@pytest.mark.parametrize("term", [*ORDERING_TERMS, "pain.rank()", 'np.maximum(pain, "mild")'])
@pytest.mark.parametrize("change", [lambda frame: frame, declared(SCALE, ordered=False)])
def test_text_without_an_order_is_not_compared(term, change):
    with pytest.raises(sf.FusionError, match="orders the text in 'pain'.*ordered=True"):
        fit(f"y ~ {term} + s", change)


@pytest.mark.parametrize("term", ORDERING_TERMS)
def test_ordered_categories_are_compared_by_their_order(term):
    assert_same(fit(f"y ~ {term} + s", declared(SCALE)), fit("y ~ I(grade >= 2) + s"))


def test_a_comparison_may_name_a_level_that_no_one_has():
    scale = ["none", "mild", "bothersome", "moderate", "severe"]
    found = fit('y ~ I(pain >= "bothersome") + s', declared(scale))
    assert_same(found, fit("y ~ I(grade >= 2) + s"))
    assert "bothersome" not in str(found.overlap())


def test_frames_that_declare_different_orders_have_no_order():
    design = make_design(declared(SCALE)(RCT), declared(sorted(SCALE))(OBS))
    with pytest.raises(sf.FusionError, match="the same order in both frames"):
        sf.IPW(design, outcome='y ~ I(pain > "mild") + s', propensity=0.5)


def test_outcomes_and_subgroups_follow_the_same_rules():
    outcome = 'I(pain >= "moderate") ~ x1 + s'
    with pytest.raises(sf.FusionError, match="alphabetically"):
        fit(outcome)
    with pytest.raises(sf.FusionError, match="alphabetically"):
        fit("y ~ x1 + s").subgroups('pain >= "moderate"')

    assert_same(fit(outcome, declared(SCALE)), fit("I(grade >= 2) ~ x1 + s"))
    ordered = fit("y ~ x1 + s", declared(SCALE))
    by_label = ordered.subgroups('pain >= "moderate"').table
    np.testing.assert_allclose(by_label, ordered.subgroups("grade >= 2").table)


def test_an_ordered_comparison_can_be_imputed():
    def with_missing_values(frame):
        frame = declared(SCALE)(frame)
        missing = frame.index % 10 == 0
        return frame.assign(pain=frame["pain"].mask(missing))

    design = make_design(with_missing_values(RCT), with_missing_values(OBS))
    fits = [
        sf.IPW(design, outcome=f"y ~ {term} + s", propensity=0.5, missing="impute").fit(
            n_imputations=2, seed=1
        )
        for term in ('I(pain >= "moderate")', 'pain.isin(["moderate", "severe"])')
    ]
    assert_same(*fits)


@pytest.mark.parametrize("labels", [list("ABCD"), ["T1", "T2", "T3", "T4"]])
def test_labels_whose_alphabetical_order_is_right_need_no_declaration(labels):
    found = fit(
        f"y ~ I(pain >= {labels[2]!r}) + s", lambda f: f.assign(pain=np.take(labels, f["grade"]))
    )
    assert_same(found, fit("y ~ I(grade >= 2) + s"))


def dates_as_text(form):
    return lambda frame: frame.assign(entry=frame["entry"].dt.strftime(form))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m-%dT08:30"])
def test_iso_dates_are_compared_in_the_order_of_time(form):
    found = fit('y ~ I(entry >= "2020-03-01") + s', dates_as_text(form))
    assert_same(found, fit('y ~ I(entry >= "1 March 2020") + s'))


@pytest.mark.parametrize(
    ("form", "day"),
    [("%d/%m/%Y", "01/03/2020"), ("%d%b%Y", "01Mar2020"), ("%Y-%m-%d", "2020-3-1")],
)
def test_other_dates_in_text_are_not_compared(form, day):
    with pytest.raises(sf.FusionError, match="pandas.to_datetime"):
        fit(f"y ~ I(entry >= {day!r}) + s", dates_as_text(form))
