"""The effect within the levels of a baseline variable."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, known_keywords
from surrofuse.arrays import ARMS, Array
from surrofuse.design.labels import as_text
from surrofuse.design.studies import Studies
from surrofuse.diagnostics import report_plots
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, count, listing
from surrofuse.inference.analysis import Analysis, effect_covariance
from surrofuse.inference.parameters import effect_table
from surrofuse.inference.wald import equality_test
from surrofuse.nuisances.grouping import read_grouping
from surrofuse.tables import Report, Table, level, number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_ROWS = 10


class Subgroups(Report):
    """Effects by subgroup. It prints, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        A row for each level, with `estimate`, `se`, `ci_lower`, `ci_upper` and `n_rct`. For a list
        of variables it is indexed by variable and level, and has each variable's `pvalue` too.
    pvalue : float or Series
        That of the Wald test that the effects are equal; for a list, one for each variable.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> fit.subgroups("x1 > 0").table.index.tolist()
    [False, True]
    """

    def __init__(self, analysis: Analysis, studies: Studies, by: Any, alpha: float) -> None:
        several = isinstance(by, Iterable) and not isinstance(by, str)
        texts = list(by) if several else [by]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise FusionError(
                "subgroups() takes a column's name, an expression such as 'age >= 65', or a list "
                "of them."
            )
        between("alpha", alpha, 0, 1)
        notes: list[str] = []
        tables = {text: _by_level(analysis, studies, text, alpha, notes) for text in texts}
        self._whole = pd.concat(tables.values()).set_axis(
            pd.MultiIndex.from_tuples(
                [(text, label) for text, table in tables.items() for label in table.index],
                names=["variable", "level"],
            )
        )
        pvalues = pd.Series({text: table["pvalue"].iloc[0] for text, table in tables.items()})
        self.table = self._whole.copy() if several else tables[by].drop(columns="pvalue")
        self.pvalue = pvalues.rename("pvalue") if several else float(pvalues[by])
        self._labels = [as_text(label) for table in tables.values() for label in table.index]
        overall = effect_table([analysis.estimate], analysis.df, alpha)
        self._overall = overall.assign(n_rct=analysis.problem.sample.n_rct).iloc[0]
        self._alpha = alpha

        rows = [["Overall", *_cells(self._overall), ""]]
        for text, table in tables.items():
            rows.append([text, "", "", "", "", p_value(pvalues[text])])
            rows += [[f"  {as_text(label)}", *_cells(row), ""] for label, row in table.iterrows()]
        header = ["Subgroup", "Trial rows", "Effect", "SE", f"{level(alpha)} interval", "P, equal"]
        notes.insert(
            0,
            "The models are fitted on all rows. P is the Wald test that a variable's effects are "
            "equal, and is not adjusted for the number of variables.",
        )
        title = f"Effect on {analysis.problem.endpoint_name}, by subgroup"
        super().__init__(title, [Table(header, rows, "lrrrrr")], notes)

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, with the overall effect. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> ax = fit.subgroups(["x1 > 0", "x2 > 0"]).plot()
        """
        return report_plots.subgroups(self._whole, self._labels, self._overall, self._alpha, ax)


def _cells(row: pd.Series) -> list[str]:
    estimate, se, low, high = (
        number(row[key], se=row["se"]) for key in ("estimate", "se", "ci_lower", "ci_upper")
    )
    return [f"{int(row['n_rct']):,}", estimate, se, "-" if low == "-" else f"[{low}, {high}]"]


def _by_level(
    analysis: Analysis, studies: Studies, text: str, alpha: float, notes: list[str]
) -> pd.DataFrame:
    problem, sample = analysis.problem, analysis.problem.sample
    sources = ("rct", "obs") if analysis.equation.efficient else ("rct",)
    groups, columns = read_grouping(text, studies, problem, sources)
    if absent := [name for name in columns if not problem.matrices["outcome"].has(name)]:
        notes.append(
            f"{listing(absent)} is not in the outcome formula, so Assumption 3 must hold within "
            "its levels, and the outcome model must be right in each."
        )
    if unknown := (groups.codes[: sample.n_rct] < 0).sum():
        notes.append(
            f"{text!r} is missing in {count(unknown, 'trial row')}, which are in no level."
        )

    domains = {}
    for code, label in enumerate(groups.categories):
        flags = groups.codes == code
        fewest, where = _thinnest_arm(analysis, flags, sources)
        if fewest < FEW_ROWS:
            verdict = "so it has no estimate" if fewest < 2 else "so its interval is rough"
            notes.append(
                f"Level {as_text(label)!r} of {text!r} has {count(fewest, where)}, {verdict}."
            )
        if fewest >= 2:
            domains[code] = flags
    estimates = analysis.estimates_of([analysis.within(flags) for flags in domains.values()])
    table = effect_table(estimates, analysis.df, alpha).set_axis(list(domains))
    table = table.reindex(range(len(groups.categories)))
    table["n_rct"] = [(groups.codes[: sample.n_rct] == code).sum() for code in table.index]
    effects = table["estimate"].dropna().to_numpy()
    table["pvalue"] = equality_test(effects, effect_covariance(estimates), analysis.df)
    return table.set_axis(pd.Index(groups.categories.tolist(), name=text))


def _thinnest_arm(analysis: Analysis, flags: Array, sources: Sequence[str]) -> tuple[int, str]:
    """The fewest rows that a level has in any arm of those sources, and which arm that is."""
    sample, by_arm, sizes = analysis.problem.sample, analysis.problem.options.arm_rule, []
    for source in sources:
        for arm in ARMS if source == "rct" or by_arm else (None,):
            name = f"{ARM_NAMES[arm]} " * (arm is not None) + f"{SOURCE_NAMES[source]} row"
            sizes.append((int(np.count_nonzero(flags[sample.measured(source, arm)])), name))
    return min(sizes)
