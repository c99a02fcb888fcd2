"""Table 1, as a journal prints it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.baseline import HIDDEN_PHRASE, SMALLEST_GROUP, Request, describe
from surrofuse.design.studies import Studies
from surrofuse.display.numbers import rounded
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import in_words, listing


class BaselineTable(Report):
    """The two studies' characteristics, by arm. It prints, and has `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        Indexed by variable, level and statistic: `mean` and `sd`; or `median`, `q1` and `q3`; or
        `count` and `percent`; and `missing`. It has a column for each study and arm, and `smd`, the
        standardised difference between the studies. Its variables keep the columns' own names.
    """

    def __init__(self, studies: Studies, request: Request, skipped: Mapping[Any, str]) -> None:
        self.table = describe(studies, request)
        groups = [name.partition(", ") for name in self.table.columns[:-1]]
        header = [study.replace("Observational", "Obs.") + "".join(arm) for study, *arm in groups]
        rows = [["n", *(f"{size:,.0f}" for size in self.table.iloc[0, :-1]), ""]]
        for name, part in self.table[1:].groupby("variable", sort=False):
            rows += _rows(studies.wording.of(name), part.droplevel("variable"))
        table = Table(["", *header, "SMD"], rows, "l" + "r" * (len(header) + 1))
        notes = list(_notes(self.table, studies, request, skipped))
        super().__init__("Characteristics of the two studies", [table], notes)


def _notes(
    table: pd.DataFrame, studies: Studies, request: Request, skipped: Mapping[Any, str]
) -> Iterator[str]:
    statistics, label = set(table.index.get_level_values("statistic")), studies.wording.of
    kinds = {
        "mean": "mean (SD)",
        "median": "median [quartiles]",
        "percent": "count (% of those with a value)",
    }
    shown = in_words([text for key, text in kinds.items() if key in statistics], "or")
    yield (
        (f"Values are {shown}. " if shown else "")
        + "SMD is the standardised mean difference, trial less observational study (Obs.), over "
        "both arms."
    )
    if table.iloc[:, :-1].isna().any(axis=None):
        yield (
            f"A dash marks a group with fewer than {SMALLEST_GROUP} values, which could reveal a "
            "person's own."
        )
    if request.unreviewed and HIDDEN_PHRASE in table.index.get_level_values("level"):
        yield (
            f"{HIDDEN_PHRASE} stands for values of several words that occur only once, because "
            "they could identify a person. Name the column in columns= to show them."
        )
    if np.isinf(table["smd"]).any():
        yield "An SMD of inf means that the two studies do not overlap at all in that line."
    if studies.weights is not None:
        yield f"Counts are unweighted. Every other figure is weighted by {label(studies.weights)}."
    if later := [label(name) for name in request.names if name in studies.surrogates]:
        yield f"Measured after treatment began: {in_words(later)}."
    by_reason = defaultdict(list)
    for name, reason in skipped.items():
        by_reason[reason].append(name)
    if by_reason:
        parts = (f"{listing(names, len(names))} ({why})" for why, names in by_reason.items())
        yield f"Left out: {'; '.join(parts)}."


def _rows(name: str, part: pd.DataFrame) -> Iterator[list[str]]:
    found = dict(zip(part.index, part.to_numpy(), strict=True))

    def row(label: str, form: str, keys: Sequence[tuple[str, str]], show: Callable) -> list[str]:
        *cells, differences = zip(*(found[key] for key in keys), strict=True)
        smd = next((f"{value:.2f}" for value in differences if not np.isnan(value)), "")
        shown = ("-" if np.isnan(each[0]) else form.format(*map(show, each)) for each in cells)
        return [label, *shown, smd.replace("-0.00", "0.00")]

    if ("", "mean") in found:
        keys = [("", "mean"), ("", "sd")]
        yield row(name, "{} ({})", keys, _to_match(found["", "sd"], found["", "mean"]))
    elif ("", "median") in found:
        keys, spreads = [("", "median"), ("", "q1"), ("", "q3")], found["", "q3"] - found["", "q1"]
        yield row(name, "{} [{}, {}]", keys, _to_match(spreads, found["", "median"], finer=True))
    elif ("", "count") not in found:
        yield [name, *[""] * part.shape[1]]
    for label in (label for label, statistic in found if statistic == "count"):
        keys = [(label, "count"), (label, "percent")]
        yield row(f"  {label}" if label else name, "{:,.0f} ({:.1f}%)", keys, float)
    if ("", "missing") in found:
        yield row("  missing", "{:,.0f}", [("", "missing")], float)


def _to_match(spreads: Array, centres: Array, finer: bool = False) -> Callable[[float], str]:
    """A format for the groups' typical spread; for their centre if they have none.

    A skewed column's median may be far smaller than its spread, and then keeps `finer` digits.
    """
    spread, centre = (
        np.median(each[each > 0]) if (each > 0).any() else np.inf
        for each in (spreads[:-1], np.abs(centres[:-1]))
    )
    size = min(spread, centre) if finer or spread == np.inf else spread
    return partial(rounded, spread=size)
