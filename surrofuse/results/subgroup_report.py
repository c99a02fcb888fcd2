"""Subgroups, as a table and a forest plot."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.design.labels import as_text
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.effect_plots import ForestLine, subgroup_plot
from surrofuse.display.numbers import effect_cells, level, p_value
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.effects.subgroups import Levels, events_in
from surrofuse.fitting.sample import OBS
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.wald import equality_test, interval_table
from surrofuse.results.notes import measure_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Subgroups(Report):
    """Effects by subgroup. It prints, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        A row for each level, with `estimate`, `se`, `ci_lower`, `ci_upper` and `n_rct`. For a list
        of variables it is indexed by variable and level, and has each variable's `pvalue` too.
    pvalue : float or Series
        That of the Wald test that the effects are equal; for a list, one for each variable.
    """

    def __init__(
        self, fits: Sequence[Fitted], found: Sequence[Levels], several: bool, alpha: float
    ) -> None:
        tables = {levels.variable: _table(levels, alpha) for levels in found}
        keys = [(text, label) for text, table in tables.items() for label in table.index]
        index = pd.MultiIndex.from_tuples(keys, names=["variable", "level"])
        whole, first = pd.concat(tables.values()).set_axis(index), found[0].variable
        pvalues = pd.Series({text: table["pvalue"].iloc[0] for text, table in tables.items()})
        self.table = whole if several else tables[first].drop(columns="pvalue")
        self.pvalue = pvalues.rename("pvalue") if several else float(pvalues[first])
        analyses = [fit.analysis for fit in fits]
        problem, overall = analyses[0].problem, interval_table(parameters_of(analyses), alpha)
        self._lines = [
            line
            for levels in found
            for line in _lines(levels, tables[levels.variable], fits[0].studies)
        ]
        overall = overall.assign(n_rct=problem.sample.n_rct).loc["ate"]
        self._lines.append(ForestLine("Overall", overall, _fraction(events_in(problem))))
        self._alpha, self._whose = alpha, "Obs." if problem.informant == OBS else "Trial"
        self._effect = f"Difference in {measure_name(problem)}"

        rows = [["Overall", *_cells(overall), ""]]
        for line in self._lines[:-1]:
            is_heading = line.row is None
            rows.append(
                [line.label, "", "", "", "", p_value(line.pvalue)]
                if is_heading
                else [f"  {line.label}", *_cells(line.row), ""]
            )
        header = ["Subgroup", "Trial rows", "Effect", "SE", f"{level(alpha)} interval", "P, equal"]
        notes = [
            "The models are fitted on all rows. P is the Wald test that a variable's effects are "
            "equal, and is not adjusted for the number of variables.",
            *(note for levels in found for note in (*levels.notes, *map(str, levels.doubts))),
        ]
        if any(nuisance.by_subgroup and nuisance.listed for nuisance in problem.nuisances.values()):
            notes.insert(
                1,
                "Each level is balanced, targeted and adjusted on its own rows, so the levels "
                "need not average to the overall effect.",
            )
        title = f"Effect on {problem.endpoint_name}, by subgroup"
        super().__init__(title, [Table(header, rows, "lrrrrr")], notes)

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, with rows, events and the overall effect. It needs matplotlib."""
        return subgroup_plot(self._lines, self._effect, self._whose, self._alpha, ax)


def _table(levels: Levels, alpha: float) -> pd.DataFrame:
    rows = interval_table(levels.effects, alpha).to_numpy()
    found = dict(zip(levels.effects.labels, rows, strict=True))
    index = pd.Index(list(levels.n_rct), name=levels.variable)
    cells = [found.get(label, np.full(4, np.nan)) for label in levels.n_rct]
    table = pd.DataFrame(cells, index, ["estimate", "se", "ci_lower", "ci_upper"])
    return table.assign(n_rct=list(levels.n_rct.values()), pvalue=equality_test(levels.effects))


def _cells(row: pd.Series) -> list[str]:
    return [f"{int(row['n_rct']):,}", *effect_cells(row)]


def _lines(levels: Levels, table: pd.DataFrame, studies: Studies) -> Iterator[ForestLine]:
    text = levels.variable
    yield ForestLine(text, None, pvalue=table["pvalue"].iloc[0])
    is_truth = text in studies.frames["rct"] and studies.frames["rct"][text].dtype.kind == "b"
    for label, (_, row) in zip(levels.n_rct, table.iterrows(), strict=True):
        name = _truth(text, bool(label)) if is_truth or isinstance(label, bool) else as_text(label)
        name = f"{text} = {name}" if name in ("0", "1") and text.isidentifier() else name
        yield ForestLine(name, row, _fraction(levels.events.get(label)))


def _truth(text: str, holds: bool) -> str:
    """'age < 65' for the rows in which 'age >= 65' is False."""
    opposite = {">=": "<", ">": "<=", "<=": ">", "<": ">=", "==": "!=", "!=": "=="}
    if match := re.fullmatch(r"([^<>=!&|~]+?)\s*([<>]=?|[=!]=)\s*([^<>=!&|~]+)", text.strip()):
        left, sign, right = match.groups()
        if all(side.count("(") == side.count(")") for side in (left, right)):
            return f"{left} {(sign if holds else opposite[sign]).replace('==', '=')} {right}"
    return "Yes" if holds else "No"


def _fraction(events: tuple[int, int] | None) -> str:
    return "" if events is None else "{:,}/{:,}".format(*events)
