"""Table 1, as a journal prints it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.baseline import describable, describe
from surrofuse.design.columns import kind
from surrofuse.design.labels import spelling_in
from surrofuse.design.studies import Studies
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.errors import FusionError, listing


class BaselineTable(Report):
    """The two studies' characteristics, by arm. It prints, and has `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        Indexed by variable, level and statistic: `mean` and `sd`; or `median`, `q1` and `q3`; or
        `count` and `percent`; and `missing`. It has a column for each study and arm, and `smd`, the
        standardised difference between the studies.
    """

    def __init__(self, studies: Studies, names: Sequence[str], kept: Array | None = None) -> None:
        self.table = describe(studies, names, kept)
        groups = [name.partition(", ") for name in self.table.columns[:-1]]
        sizes = self.table.iloc[0, :-1]
        header = [
            "",
            *(
                f"{study.replace('Observational', 'Obs.')}{comma}{arm}"
                for study, comma, arm in groups
            ),
            "SMD",
        ]
        rows = [["n", *(f"{size:,.0f}" for size in sizes), ""]]
        for name, part in self.table[1:].groupby("variable", sort=False):
            rows += _rows(str(name), part.droplevel("variable"))
        notes = [
            "Mean (SD); median [quartiles] for a skewed column; or count (% of those with a "
            "value). SMD is the standardised mean difference, trial less observational study, "
            "over both arms."
        ]
        if studies.weights is not None:
            notes.append(
                f"Counts are of rows. Every other figure is weighted by {studies.weights!r}."
            )
        if later := [name for name in names if name in studies.surrogates]:
            notes.append(f"Measured after treatment began: {listing(later, len(later))}.")
        super().__init__(
            "Characteristics of the two studies",
            [Table(header, rows, "l" + "r" * len(header[1:]))],
            notes,
        )


def chosen_columns(studies: Studies, columns: Any) -> list[str]:
    """The argument of `baseline_table`, checked."""
    if columns is None:
        return describable(studies, studies.frames["rct"])
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    given = list(columns) if several else [columns]
    if not all(isinstance(name, str) for name in given):
        raise FusionError("columns= takes the names of columns, such as ['age', 'sex'].")
    names = list(dict.fromkeys(spelling_in(name, studies.names) for name in given))
    for name in names:
        for source in studies.sources_with(name) or ["rct"]:
            if kind(studies.column(name, source)) == "dates":
                raise FusionError(
                    f"Column {name!r} holds dates. Turn it into a number, such as the year."
                )
    return names


def _rows(name: str, part: pd.DataFrame) -> Iterator[list[str]]:
    found = dict(zip(part.index, part.to_numpy(), strict=True))

    def row(
        label: str, template: str, keys: Sequence[tuple[str, str]], show: Callable
    ) -> list[str]:
        *cells, differences = zip(*(found[key] for key in keys), strict=True)
        smd = next(
            (
                f"{value:.2f}".replace("-0.00", "0.00")
                for value in differences
                if np.isfinite(value)
            ),
            "",
        )
        return [
            label,
            *("-" if np.isnan(c[0]) else template.format(*map(show, c)) for c in cells),
            smd,
        ]

    if ("", "mean") in found:
        keys, template = [("", "mean"), ("", "sd")], "{} ({})"
        yield row(name, template, keys, _to_match(found["", "sd"][:-1]))
    elif ("", "median") in found:
        keys, template = [("", "median"), ("", "q1"), ("", "q3")], "{} [{}, {}]"
        yield row(name, template, keys, _to_match((found["", "q3"] - found["", "q1"])[:-1]))
    elif ("", "count") not in found:
        yield [name, *[""] * part.shape[1]]
    for label in (label for label, statistic in found if statistic == "count"):
        keys = [(label, "count"), (label, "percent")]
        yield row(f"  {label}" if label else name, "{:,.0f} ({:.1f}%)", keys, float)
    if ("", "missing") in found:
        yield row("  missing", "{:,.0f}", [("", "missing")], float)


def _to_match(spreads: Array) -> Callable[[float], str]:
    """A format that gives a typical spread three digits."""
    spreads = spreads[spreads > 0]
    decimals = max(2 - int(np.floor(np.log10(np.median(spreads)))), 0) if spreads.size else 1
    return lambda value: "-" if np.isnan(value) else f"{value:.{decimals}f}"
