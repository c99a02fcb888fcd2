"""Labels, arms, outcomes and units are worded as a journal prints them."""

import pytest

from surrofuse.design.outcome_names import name_event, name_outcome
from surrofuse.design.prose import in_sentence, name_arm
from surrofuse.design.wording import Wording
from surrofuse.display.as_latex import render_latex
from surrofuse.display.tables import Page
from tests.helpers import frames, make_design

WORDING = Wording({"y": "Weight at 1 year", "y0": "Weight at baseline", "cd4": "CD4 count"})


@pytest.mark.parametrize("label", ["Age (years)", "Follow-up time", "White cell count", "Sex"])
def test_an_ordinary_label_loses_its_capital_in_a_sentence(label):
    assert in_sentence(label) == label.lower()


@pytest.mark.parametrize(
    "label",
    [
        "BMI",
        "HbA1c",
        "eGFR",
        "Hb (g/dL)",
        "C-reactive protein",
        "Karnofsky score",
        "Child-Pugh class",
        "Crohn's disease",
        "Mini Mental State Examination",
        "White",
    ],
)
def test_acronyms_and_names_keep_their_capitals(label):
    assert in_sentence(label) == label


def test_a_capital_among_lower_case_labels_marks_a_name():
    assert in_sentence("Bristol stool scale", ["age", "Bristol stool scale"]).startswith("Bristol")


@pytest.mark.parametrize(
    ("name", "other", "expected"),
    [
        ("placebo", "drug", "the placebo arm"),
        ("Placebo", "Aspirin", "the placebo arm"),
        ("Keytruda", "placebo", "the Keytruda arm"),
        ("Lev+5FU", "Observation", "the Lev+5FU arm"),
        ("2", "1", "arm 2"),
        ("B", "A", "arm B"),
        ("Arm B", "Arm A", "arm B"),
        ("Control group", "Exercise group", "the control group"),
    ],
)
def test_arms_are_named(name, other, expected):
    assert name_arm(name, other) == expected


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("y", "weight at 1 year"),
        ("np.log(cd4)", "log-transformed CD4 count"),
        ("I(y - y0)", "value of weight at 1 year minus weight at baseline"),
        ("log(y / y0)", "log-transformed (weight at 1 year divided by weight at baseline)"),
        ("I(cd4 < 200)", "CD4 count was below 200"),
        ("I(1 * (Q('cd4') >= -1))", "CD4 count was at least -1"),
        ("grade.isin(['a', 'b'])", "grade was a or b"),
        ("I((cd4 < 200) | (grade == 'a'))", "CD4 count was below 200 or grade was a"),
        ("I(100 * (y - y0) / y0)", "outcome derived from weight at 1 year and weight at baseline"),
        ("np.where(cd4 > 1, cd4, 0)", "outcome derived from CD4 count"),
    ],
)
def test_an_outcome_is_named_without_code(code, expected):
    assert name_outcome(code, WORDING, columns={"y", "y0", "cd4", "grade"}) == expected


@pytest.mark.parametrize(
    ("code", "cause", "expected"),
    [
        ("Surv(time, status > 0)", None, "the event"),
        ("Surv(time, event=died)", None, "death"),
        ("Surv(time, state == 'Relapse')", None, "the event (relapse)"),
        ("Surv(time, status)", "Relapse", "relapse"),
        ("Surv(time, status)", 2, "an event of type 2"),
    ],
)
def test_an_event_is_named_without_code(code, cause, expected):
    assert name_event(code, cause, WORDING) == expected


@pytest.mark.parametrize("unit", ["DAYS", "Days", "day", " DAY "])
def test_a_time_unit_may_have_any_case_or_number(unit):
    wording = Wording.from_arguments(None, unit, columns=[])
    assert wording.format_time(1) == "1 day"
    assert wording.format_time(730, in_years=True) == "730 days (2 years)"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("×10⁹/L", r"$\times$10\textsuperscript{9}/L"),
        ("10⁻¹²", r"10\textsuperscript{$-$12}"),
        ("FEV₁", r"FEV\textsubscript{1}"),
        ("Stage Ⅳ ≠ 37 ℃", r"Stage IV $\neq$ 37 °C"),
        ("e\N{COMBINING ACUTE ACCENT}", "é"),
    ],
)
def test_latex_spells_out_what_pdflatex_cannot_set(text, latex):
    assert rf"\textbf{{{latex}}}" in render_latex(Page(text, []))


def test_table_one_gives_the_mean_of_an_amount_that_is_mostly_zero():
    rct, obs = (f.assign(spent=(f.index % 7 == 0) * 30 * 2**f.x1) for f in frames())
    design = make_design(rct, obs)
    table = design.baseline_table(["spent"]).table
    expected = rct.spent[rct.t == 1].mean()
    assert table.loc[("spent", "", "mean"), "Trial, treated"] == pytest.approx(expected)
    on_request = design.baseline_table(["spent"], nonnormal=["spent"]).table
    assert on_request.loc[("spent", "", "q3"), "Trial, treated"] == 0
