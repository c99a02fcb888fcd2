"""Subgroups, as a table and a forest plot."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.design.spelling import as_text, low_to_high
from surrofuse.design.studies import Studies
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.document import Item, Picture
from surrofuse.display.effect_plots import ForestLine, subgroup_plot
from surrofuse.display.numbers import TO, effect_cells, heading, level, p_value, typical
from surrofuse.display.tables import Page, Table
from surrofuse.effects.subgroups import Levels, events_in
from surrofuse.errors import in_words
from surrofuse.inference.wald import equality_test, interval_table
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.views.base import Addition, with_estimator
from surrofuse.sources import TRIAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Subgroups(Addition):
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
        self,
        fits: FitSet,
        found: Sequence[Levels],
        several: bool,
        alpha: float,
    ) -> None:
        tables = {levels.variable: _table(levels, alpha) for levels in found}
        keys = [(text, label) for text, table in tables.items() for label in table.index]
        index = pd.MultiIndex.from_tuples(keys, names=["variable", "level"])
        whole, first = pd.concat(tables.values()).set_axis(index), found[0].variable
        pvalues = pd.Series({text: table["pvalue"].iloc[0] for text, table in tables.items()})
        self.table = whole if several else tables[first].drop(columns="pvalue")
        self.pvalue = pvalues.rename("pvalue") if several else float(pvalues[first])
        problem, overall = fits.problem, interval_table(fits.parameters, alpha)
        completed = fits.completed_studies(0, only=TRIAL)
        self._lines = [
            line for levels in found for line in _lines(levels, tables[levels.variable], completed)
        ]
        overall = overall.assign(n_rct=problem.sample.n_rct).loc["ate"]
        self._lines.append(ForestLine("Overall", overall, _fraction(events_in(problem))))
        self._alpha, self._whose = alpha, "Obs." if not problem.targets_trial else "Trial"
        self._about, wording = [Estimand.of(fits)], fits.studies.wording
        self._variables = [wording.expression(levels.variable) for levels in found]
        self._units = "Participants" if problem.sample.cluster is None else "Records"
        self._notes = _distinct_notes(found, anonymous=True)
        header = ["Subgroup", "Trial rows", "Effect", "SE", f"{level(alpha)} interval", "P, equal"]
        notes = [
            "The models are fitted on all rows. P is the Wald test that a variable's effects are "
            "equal, and is not adjusted for the number of variables.",
            *_distinct_notes(found, anonymous=False),
        ]
        self._own_rows = any(
            nuisance.by_subgroup and nuisance.listed for nuisance in problem.nuisances.values()
        )
        if self._own_rows:
            notes.insert(
                1,
                "Each level is balanced, targeted and adjusted on its own rows, so the levels "
                "need not average to the overall effect.",
            )
        what = problem.endpoint_name if wording == Wording() else f"the {self._about[0].quantity}"
        table = Table(header, self._rows("[{}, {}]"), "lrrrrr")
        super().__init__(f"Effect on {what}, by subgroup", [table], notes)

    def _rows(self, form: str) -> list[list[str]]:
        *levels, overall = self._lines
        se = typical([line.row["se"] for line in self._lines if line.row is not None])
        return [
            [line.label, "", "", "", "", p_value(line.pvalue)]
            if line.row is None
            else [
                line.label if line is overall else f"  {line.label}",
                f"{int(line.row['n_rct']):,}",
                *effect_cells(line.row, se, form),
                "",
            ]
            for line in (overall, *levels)
        ]

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, with rows, events and the overall effect. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        about = self._about[0]
        effect = heading(f"difference in {about.measure}", about.unit)
        return subgroup_plot(self._lines, effect, self._whose, self._alpha, ax)

    def _section(self, main: Estimand) -> Iterator[Item]:
        about = self._about[0].worded_as(main)
        yield (
            f"Within subgroups by {in_words(self._variables)} we estimated the difference in the "
            f"{about.quantity}, {with_estimator(about, main)}. The outcome model was shared by the "
            "subgroups. Interaction was assessed by Wald tests, with no adjustment for "
            "multiplicity."
        )
        header = ["Subgroup", f"{self._units} in the trial", "Difference", "SE"]
        header += [f"{level(self._alpha)} CI", "P for interaction"]
        own = "Each subgroup is adjusted on its own, so they need not average to the whole."
        title = heading(f"difference in the {about.quantity}, by subgroup", about.unit)
        yield Page(
            title, [Table(header, self._rows(TO), "wrrrrr")], [own] * self._own_rows + self._notes
        )
        caption = f"{title}. The dashed line is the overall estimate."
        yield Picture.of(self.plot, (8.4, 1.1 + 0.3 * len(self._lines)), caption)


def _distinct_notes(found: Sequence[Levels], anonymous: bool) -> list[str]:
    """List every variable's notes and warnings. Two cuts of one column may share a note."""
    notes = []
    for levels in found:
        notes += levels.notes
        for doubt in levels.doubts:
            notes.append(str(doubt.anonymous() if anonymous else doubt))
    return list(dict.fromkeys(notes))


def _table(levels: Levels, alpha: float) -> pd.DataFrame:
    rows = interval_table(levels.effects, alpha).to_numpy()
    found = dict(zip(levels.effects.labels, rows, strict=True))
    index = pd.Index(list(levels.n_rct), name=levels.variable)
    cells = [found.get(label, np.full(4, np.nan)) for label in levels.n_rct]
    table = pd.DataFrame(cells, index, ["estimate", "se", "ci_lower", "ci_upper"])
    return table.assign(n_rct=list(levels.n_rct.values()), pvalue=equality_test(levels.effects))


def _lines(levels: Levels, table: pd.DataFrame, studies: Studies) -> Iterator[ForestLine]:
    text = levels.variable
    shown = studies.wording.expression(text) if studies.wording.labels else text
    yield ForestLine(shown, None, pvalue=table["pvalue"].iloc[0])
    is_truth = text in studies.frames[TRIAL] and studies.frames[TRIAL][text].dtype.kind == "b"
    rows = dict(zip(levels.n_rct, (row for _, row in table.iterrows()), strict=True))
    column = studies.frames[TRIAL].get(text)
    declared = column is None or isinstance(column.dtype, pd.CategoricalDtype)
    is_text = not declared and all(isinstance(label, str) for label in rows)
    for label in low_to_high(list(rows)) if is_text else rows:  # as in Table 1
        name, row = as_text(label), rows[label]
        if is_truth or isinstance(label, bool):
            name = _truth(text, bool(label))
            name = studies.wording.expression(name) if shown != text and " " in name else name
        name = f"{shown} = {name}" if name in ("0", "1") and text.isidentifier() else name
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
