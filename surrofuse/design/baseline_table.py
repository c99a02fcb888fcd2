"""Lay out Table 1 as a journal prints it, with cells such as "38.4 (6.9)" and notes below.

The numbers come from `baseline.py`. Each line of them has a value for each group, which is one arm
of one study, and then the standardised mean difference (SMD) between the two studies.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.baseline import (
    HIDDEN_PHRASE,
    MIN_GROUP_SIZE,
    BaselineRequest,
    baseline_statistics,
)
from surrofuse.design.prose import label_arm
from surrofuse.design.studies import Studies
from surrofuse.display.numbers import format_to_spread
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import format_values, join_words

_CELL_DESCRIPTIONS = {
    "mean": "mean (SD)",
    "median": "median [quartiles]",
    "percent": "count (% of those with a value)",
}

_ROUND_HALF_UP = 1e-9
"""Adding this makes a tie such as 43.75 round up, as it does by hand, despite rounding error."""


class BaselineTable(Report):
    """The characteristics of the two studies, by arm.

    Print the table, or export it with `as_html` or `as_latex`.

    Attributes
    ----------
    table : DataFrame
        The numbers, indexed by variable, level and statistic. A variable has the statistics `mean`
        and `sd`; or `median`, `q1` and `q3`; or a `count` and a `percent` for each level. It also
        has `missing` if any value is missing. There is a column for each study and arm, and a
        column `smd` for the standardised mean difference between the studies. The variables have
        their names in the data, even if the design has `labels`.
    """

    def __init__(
        self, studies: Studies, request: BaselineRequest, skipped: Mapping[Any, str]
    ) -> None:
        self.table = baseline_statistics(studies, request)
        headings = [_abbreviate_study(group) for group in self.table.columns[:-1]]

        # The first line holds the sizes of the groups, and the other lines describe variables.
        group_sizes = self.table.iloc[0, :-1]
        rows = [["n", *(f"{size:,.0f}" for size in group_sizes), ""]]
        for name, statistics in self.table[1:].groupby("variable", sort=False):
            rows += _variable_rows(
                studies.wording.column_label(name), statistics.droplevel("variable")
            )

        alignment = "l" + "r" * (len(headings) + 1)
        table = Table(["", *headings, "SMD"], rows, alignment)
        notes = [*_notes_on_cells(self.table, request), *_notes_on_data(studies, request, skipped)]
        super().__init__("Characteristics of the two studies", [table], notes)


def _abbreviate_study(heading: str) -> str:
    """Shorten 'Observational, treated' to 'Obs., treated'. An arm coded as 2 becomes 'arm 2'."""
    study, comma, arm = heading.partition(", ")
    return study.replace("Observational", "Obs.") + comma + label_arm(arm)


def _variable_rows(label: str, statistics: pd.DataFrame) -> Iterator[list[str]]:
    """Yield the printed rows of one variable, from its numbers indexed by level and statistic."""
    lines = dict(zip(statistics.index, statistics.to_numpy(), strict=True))

    if ("", "mean") in lines:
        means = lines["", "mean"]
        sds = lines["", "sd"]
        yield _format_row(label, "{} ({})", [means, sds], _choose_rounding(sds, means))
    elif ("", "median") in lines:
        medians = lines["", "median"]
        q1 = lines["", "q1"]
        q3 = lines["", "q3"]
        rounding = _choose_rounding(q3 - q1, medians, skewed=True)
        yield _format_row(label, "{} [{}, {}]", [medians, q1, q3], rounding)
    elif ("", "count") not in lines:
        # The variable's label is a heading, and its levels follow on indented rows.
        yield [label] + [""] * statistics.shape[1]

    levels = [level for level, statistic in lines if statistic == "count"]
    for level in levels:
        # A 0/1 variable has a single level without a name, which takes the variable's label.
        row_label = f"  {level}" if level else label
        counts_and_percentages = [lines[level, "count"], lines[level, "percent"] + _ROUND_HALF_UP]
        yield _format_row(row_label, "{:,.0f} ({:.1f}%)", counts_and_percentages)

    if ("", "missing") in lines:
        yield _format_row("  missing", "{:,.0f}", [lines["", "missing"]])


def _format_row(
    label: str, template: str, lines: Sequence[Array], convert: Callable[[float], Any] = float
) -> list[str]:
    """Combine lines of numbers, each of shape (groups + 1,), into one printed row.

    A group's cell is the `template`, filled with the group's value from each line after `convert`
    has been applied to the value. The SMD is taken from the first line that has one.
    """
    *values_by_group, smds = zip(*lines, strict=True)
    row = [label]
    for values in values_by_group:
        if np.isnan(values[0]):
            row.append("-")
        else:
            row.append(template.format(*map(convert, values)))
    smd_text = next((f"{smd:.2f}" for smd in smds if not np.isnan(smd)), "")
    row.append(smd_text.replace("-0.00", "0.00"))
    return row


def _choose_rounding(
    spreads: Array, centres: Array, skewed: bool = False
) -> Callable[[float], str]:
    """Return a function that rounds a variable's statistics to suit the groups' typical spread.

    Both arrays have the shape (groups + 1,), and their last entry, the SMD, is ignored. If no group
    has any spread, the typical centre sets the digits instead. The centre of a skewed variable also
    does so if it is the smaller, because such a median may be far smaller than the spread.
    """
    spread = _median_of_positive(spreads[:-1])
    centre = _median_of_positive(np.abs(centres[:-1]))
    if skewed or spread == np.inf:
        return partial(format_to_spread, spread=min(spread, centre))
    return partial(format_to_spread, spread=spread)


def _median_of_positive(values: Array) -> float:
    """Return the median of the positive values, or infinity if there is none."""
    positive = values[values > 0]
    return np.median(positive) if positive.size else np.inf


def _notes_on_cells(table: pd.DataFrame, request: BaselineRequest) -> Iterator[str]:
    """Yield the notes that explain the statistics and the symbols in the table."""
    statistics = set(table.index.get_level_values("statistic"))
    descriptions = [text for key, text in _CELL_DESCRIPTIONS.items() if key in statistics]
    legend = (
        "SMD is the standardized mean difference, trial minus observational study (Obs.), with "
        "the arms combined."
    )
    if descriptions:
        legend = f"Values are {join_words(descriptions, 'or')}. {legend}"
    yield legend

    if table.iloc[:, :-1].isna().any(axis=None):
        yield (
            f"A dash marks a group with fewer than {MIN_GROUP_SIZE} values, whose statistics "
            "could reveal an individual's data."
        )
    if request.unreviewed and HIDDEN_PHRASE in table.index.get_level_values("level"):
        yield (
            f"{HIDDEN_PHRASE} stands for values of several words that occur only once, because "
            "they could identify a person. Name the column in columns= to show them."
        )
    if np.isinf(table["smd"]).any():
        yield "An SMD of inf means that the two studies do not overlap at all in that line."


def _notes_on_data(
    studies: Studies, request: BaselineRequest, skipped: Mapping[Any, str]
) -> Iterator[str]:
    """Yield the notes on the weights, on the surrogates, and on the columns that were skipped."""
    if studies.weights is not None:
        weights_label = studies.wording.label_in_sentence(studies.weights)
        yield f"Counts are unweighted. Every other figure is weighted by {weights_label}."

    surrogates = [
        studies.wording.label_in_sentence(name)
        for name in request.names
        if name in studies.surrogates
    ]
    if surrogates:
        yield f"Measured after treatment began: {join_words(surrogates)}."

    names_by_reason = defaultdict(list)
    for name, reason in skipped.items():
        names_by_reason[reason].append(name)
    if names_by_reason:
        clauses = [
            f"{format_values(names, len(names))} ({reason})"
            for reason, names in names_by_reason.items()
        ]
        yield f"Not shown: {'; '.join(clauses)}."
