"""Subgroups, as a table and a forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.design.labels import as_text
from surrofuse.display.effect_plots import subgroup_plot
from surrofuse.display.numbers import effect_cells, level, p_value
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.effects.subgroups import Levels
from surrofuse.inference.analysis import Analyses, parameters_of
from surrofuse.inference.wald import equality_test, interval_table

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
        self, analyses: Analyses, found: Sequence[Levels], several: bool, alpha: float
    ) -> None:
        tables = {levels.variable: _table(levels, alpha) for levels in found}
        keys = [(text, label) for text, table in tables.items() for label in table.index]
        index = pd.MultiIndex.from_tuples(keys, names=["variable", "level"])
        self._whole, first = pd.concat(tables.values()).set_axis(index), found[0].variable
        pvalues = pd.Series({text: table["pvalue"].iloc[0] for text, table in tables.items()})
        self.table = self._whole.copy() if several else tables[first].drop(columns="pvalue")
        self.pvalue = pvalues.rename("pvalue") if several else float(pvalues[first])
        self._labels = [as_text(label) for _, label in keys]
        problem, overall = analyses[0].problem, interval_table(parameters_of(analyses), alpha)
        self._overall, self._alpha = overall.assign(n_rct=problem.sample.n_rct).loc["ate"], alpha

        rows = [["Overall", *_cells(self._overall), ""]]
        for text, table in tables.items():
            rows.append([text, "", "", "", "", p_value(pvalues[text])])
            rows += [[f"  {as_text(label)}", *_cells(row), ""] for label, row in table.iterrows()]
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
        """Draw a forest plot, with the overall effect. It needs matplotlib."""
        return subgroup_plot(self._whole, self._labels, self._overall, self._alpha, ax)


def _table(levels: Levels, alpha: float) -> pd.DataFrame:
    rows = interval_table(levels.effects, alpha).to_numpy()
    found = dict(zip(levels.effects.labels, rows, strict=True))
    index = pd.Index(list(levels.n_rct), name=levels.variable)
    cells = [found.get(label, np.full(4, np.nan)) for label in levels.n_rct]
    table = pd.DataFrame(cells, index, ["estimate", "se", "ci_lower", "ci_upper"])
    return table.assign(n_rct=list(levels.n_rct.values()), pvalue=equality_test(levels.effects))


def _cells(row: pd.Series) -> list[str]:
    return [f"{int(row['n_rct']):,}", *effect_cells(row)]
