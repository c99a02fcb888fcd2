"""Present the effects in subgroups, as a table and a forest plot.

Each grouping variable is a column such as "sex", or an expression such as "age >= 65". Its levels
are the subgroups, and a `SubgroupEffects` object holds their estimated effects.

The printed table, the report's table and the forest plot all show the same list of lines: for each
variable a heading and then its levels, and finally the overall effect.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import check_keywords
from surrofuse.design.spelling import as_text, sort_labels
from surrofuse.design.studies import Studies
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.effect_plots import MIN_FOREST_POINTS, ForestLine, subgroup_plot
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_p_value,
    median_se,
    typeset_comparisons,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.subgroups import SubgroupEffects, count_events
from surrofuse.errors import join_words
from surrofuse.inference.wald import equality_test, interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.views.base import Caveats, ReportAddition, describe_fit
from surrofuse.sources import TRIAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SINGLE_COMPARISON = re.compile(r"([^<>=!&|~]+?)\s*([<>]=?|[=!]=)\s*([^<>=!&|~]+)")
"""This matches the left side, the operator and the right side of a text such as "age >= 65"."""

OPPOSITE_OPERATORS = {">=": "<", ">": "<=", "<=": ">", "<": ">=", "==": "!=", "!=": "=="}


class Subgroups(ReportAddition):
    """Effects by subgroup. It prints, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        A row for each level, with `estimate`, `se`, `ci_lower`, `ci_upper` and `n_rct`. For a list
        of variables it is indexed by variable and level, and has each variable's `pvalue` too.
    pvalue : float or Series
        The P value of the Wald test that the effect is the same in every level. For a list of
        variables, there is one P value for each variable.
    """

    def __init__(
        self,
        fits: FitSet,
        variables: Sequence[SubgroupEffects],
        several: bool,
        alpha: float,
    ) -> None:
        # `several` says whether the user passed a list of variables, even a list of one.
        tables = {subgroups.variable: _effects_table(subgroups, alpha) for subgroups in variables}
        pvalues = pd.Series({name: table["pvalue"].iloc[0] for name, table in tables.items()})
        if several:
            self.table = _stack_tables(tables)
            self.pvalue = pvalues.rename("pvalue")
        else:
            name = variables[0].variable
            self.table = tables[name].drop(columns="pvalue")
            self.pvalue = float(pvalues[name])

        problem = fits.problem
        wording = fits.studies.wording
        self._lines = _forest_lines(fits, variables, tables, alpha)
        self._alpha = alpha
        self._estimands = [Estimand.from_fits(fits)]
        self._events_study = "Trial" if problem.targets_trial else "Obs."
        self._variable_labels = [
            typeset_comparisons(wording.in_sentence(wording.expression_label(subgroups.variable)))
            for subgroups in variables
        ]
        self._caveats = [
            Caveats(f"one or more subgroups by {label}", subgroups.doubts, None, subgroups.notes)
            for label, subgroups in zip(self._variable_labels, variables, strict=True)
        ]
        self._units = "Participants" if problem.sample.cluster is None else "Records"
        self._report_notes = _report_notes(problem, variables)

        # A user who gave no labels or units sees the outcome as the formula has it.
        outcome = problem.endpoint_name
        if wording != Wording():
            outcome = f"the {self._estimands[0].quantity}"
        header = [
            "Subgroup",
            "Trial rows",
            "Effect",
            "SE",
            f"{format_confidence_level(alpha)} interval",
            "P, equal",
        ]
        table = Table(header, self._format_rows("[{}, {}]"), "lrrrrr")
        notes = _printed_notes(problem, variables)
        super().__init__(f"Effect on {outcome}, by subgroup", [table], notes)

    def _format_rows(self, interval_format: str) -> list[list[str]]:
        """Format the lines as the rows of a table, with the overall effect first."""
        *subgroup_lines, overall = self._lines
        typical_se = median_se([line.row["se"] for line in self._lines if line.row is not None])
        rows = []
        for line in (overall, *subgroup_lines):
            if line.row is None:
                # This line is a variable's heading, which has only the test of equal effects.
                rows.append([line.label, "", "", "", "", format_p_value(line.pvalue)])
            else:
                label = line.label if line is overall else f"  {line.label}"
                n_trial_rows = f"{int(line.row['n_rct']):,}"
                effect = format_effect_cells(line.row, typical_se, interval_format)
                rows.append([label, n_trial_rows, *effect, ""])
        return rows

    @check_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the subgroups and the overall effect.

        The numbers of rows and events are printed next to the intervals. This method needs
        matplotlib.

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
        estimand = self._estimands[0]
        axis_label = format_heading(f"difference in {estimand.measure}", estimand.unit)
        return subgroup_plot(self._lines, axis_label, self._events_study, self._alpha, ax)

    def _write_section(self, main: Estimand) -> Iterator[DocumentItem]:
        """Yield a report's paragraph, table and figure, worded as the report's main fit is."""
        estimand = self._estimands[0].worded_as(main)
        yield (
            f"Within subgroups by {join_words(self._variable_labels)} we estimated the difference "
            f"in the {estimand.quantity}, {describe_fit(estimand, main)}. The outcome model was "
            "shared by the subgroups. Interaction was assessed by Wald tests, with no adjustment "
            "for multiplicity."
        )

        title = format_heading(f"difference in the {estimand.quantity}, by subgroup", estimand.unit)
        header = [
            "Subgroup",
            f"{self._units} in the trial",
            "Difference",
            "SE",
            f"{format_confidence_level(self._alpha)} CI",
            "P for interaction",
        ]
        rows = [
            [typeset_comparisons(label), *cells]
            for label, *cells in self._format_rows(INTERVAL_FORMAT)
        ]
        yield Page(title, [Table(header, rows, "wrrrrr")], self._report_notes)

        caption = f"{title}. The dashed line is the overall estimate."
        height_inches = 1.1 + 0.3 * len(self._lines)
        estimates = [line.row["estimate"] for line in self._lines if line.row is not None]
        if np.isfinite(estimates).sum() >= MIN_FOREST_POINTS:
            yield Picture.draw(self.plot, (8.4, height_inches), caption)

    def _list_caveats(self) -> Iterator[Caveats]:
        """Yield the warnings of the whole fit, and then those of each variable's subgroups."""
        yield from super()._list_caveats()
        yield from self._caveats


def _effects_table(subgroups: SubgroupEffects, alpha: float) -> pd.DataFrame:
    """Tabulate the effect in each level of one variable. A level without an estimate gets NaN."""
    estimated_rows = interval_table(subgroups.effects, alpha).to_numpy()
    row_by_level = dict(zip(subgroups.effects.labels, estimated_rows, strict=True))

    # `n_rct` has every level as a key, whether or not the level has an estimate.
    columns = ["estimate", "se", "ci_lower", "ci_upper"]
    rows = [row_by_level.get(value, np.full(len(columns), np.nan)) for value in subgroups.n_rct]
    table = pd.DataFrame(rows, pd.Index(list(subgroups.n_rct), name=subgroups.variable), columns)
    return table.assign(
        n_rct=list(subgroups.n_rct.values()), pvalue=equality_test(subgroups.effects)
    )


def _stack_tables(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the variables' tables into one, which is indexed by variable and level."""
    keys = []
    for variable, table in tables.items():
        keys += [(variable, value) for value in table.index]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "level"])
    return pd.concat(tables.values()).set_axis(index)


def _printed_notes(problem: Problem, variables: Sequence[SubgroupEffects]) -> list[str]:
    """Return the notes under the printed table."""
    notes = [
        (
            "The models are fitted on all rows. P is from the Wald test that the effect is the "
            "same in every level of a variable. It is not adjusted for the number of variables."
        )
    ]
    if _refits_within_levels(problem):
        notes.append(
            "Each level is balanced, targeted and adjusted on its own rows, so the levels' effects "
            "need not average to the overall effect."
        )
    return notes + _variable_notes(variables)


def _report_notes(problem: Problem, variables: Sequence[SubgroupEffects]) -> list[str]:
    """Return the notes under the table in a report."""
    notes = []
    if _refits_within_levels(problem):
        notes.append(
            "Each subgroup was adjusted separately, so the estimates need not average to the "
            "overall estimate."
        )
    if not problem.targets_trial:
        notes.append("The assumptions of the analysis must hold within each subgroup.")
    if any(len(subgroups.effects.labels) < len(subgroups.n_rct) for subgroups in variables):
        notes.append("A dash marks a subgroup with too few participants or too little follow-up.")
    if any(sum(subgroups.n_rct.values()) < problem.sample.n_rct for subgroups in variables):
        notes.append(
            "Participants with a missing value of a variable are in none of its subgroups. We "
            "assumed that such values were missing completely at random."
        )
    return notes


def _refits_within_levels(problem: Problem) -> bool:
    """Say whether a model that the summary lists is fitted again in each subgroup, as in TMLE."""
    return any(nuisance.by_subgroup and nuisance.listed for nuisance in problem.nuisances.values())


def _variable_notes(variables: Sequence[SubgroupEffects]) -> list[str]:
    """List every variable's notes and warnings."""
    notes = []
    for subgroups in variables:
        notes += subgroups.notes
        notes += map(str, subgroups.doubts)
    # Two variables that cut the same column may have the same note, which is shown only once.
    return list(dict.fromkeys(notes))


def _forest_lines(
    fits: FitSet,
    variables: Sequence[SubgroupEffects],
    tables: dict[str, pd.DataFrame],
    alpha: float,
) -> list[ForestLine]:
    """List the lines of every variable, followed by the line of the overall effect."""
    studies = fits.completed_studies(0, only=TRIAL)
    lines: list[ForestLine] = []
    for subgroups in variables:
        lines += _variable_lines(subgroups, tables[subgroups.variable], studies)

    problem = fits.problem
    overall = interval_table(fits.parameters, alpha).assign(n_rct=problem.sample.n_rct).loc["ate"]
    lines.append(ForestLine("Overall", overall, _format_events(count_events(problem))))
    return lines


def _variable_lines(
    subgroups: SubgroupEffects, table: pd.DataFrame, studies: Studies
) -> Iterator[ForestLine]:
    """Yield one variable's heading, and then a line for each of its levels."""
    variable = subgroups.variable
    heading = _label_heading(variable, studies.wording)
    yield ForestLine(heading, None, pvalue=table["pvalue"].iloc[0])

    # This is None if the variable is an expression.
    column = studies.frames[TRIAL].get(variable)
    is_boolean_column = column is not None and column.dtype.kind == "b"
    rows = [row for _, row in table.iterrows()]
    row_by_level = dict(zip(subgroups.n_rct, rows, strict=True))
    for value in _order_levels(list(row_by_level), column):
        label = _label_level(variable, value, is_boolean_column, studies.wording)
        yield ForestLine(label, row_by_level[value], _format_events(subgroups.events.get(value)))


def _order_levels(values: list[Any], column: pd.Series | None) -> list[Any]:
    """Order the levels of a plain text column as Table 1 does. Other levels keep their order."""
    if column is None or isinstance(column.dtype, pd.CategoricalDtype):
        return values
    if all(isinstance(value, str) for value in values):
        return sort_labels(values)
    return values


def _label_heading(variable: str, wording: Wording) -> str:
    """Return a variable's heading. For "age >= 65" it is "age", because the levels show the cut."""
    match = SINGLE_COMPARISON.fullmatch(variable.strip())
    if match is not None and variable not in wording.labels:
        left_side = match.group(1)
        if left_side.isidentifier():
            return _label_variable(left_side, wording)
    return _label_variable(variable, wording)


def _label_variable(variable: str, wording: Wording) -> str:
    """Word a variable with the user's labels. If there are no labels, it stays as it was typed."""
    return wording.expression_label(variable) if wording.labels else variable


def _label_level(variable: str, value: Any, is_boolean_column: bool, wording: Wording) -> str:
    """Return the label of one subgroup, such as "female", "age < 65", "Yes" or "smoker = 1"."""
    variable_label = _label_variable(variable, wording)
    if is_boolean_column or isinstance(value, bool):
        comparison = _comparison_that_holds(variable, bool(value))
        if comparison is None:
            return "Yes" if value else "No"
        if variable_label != variable:
            return wording.expression_label(comparison)
        return comparison

    label = as_text(value)
    if label in ("0", "1") and variable.isidentifier():
        return f"{variable_label} = {label}"
    return label


def _comparison_that_holds(expression: str, is_true: bool) -> str | None:
    """Return the comparison that holds in the rows where `expression` has the value `is_true`.

    For example, "age < 65" holds where "age >= 65" is False. Return None if the expression is not a
    single comparison.
    """
    match = SINGLE_COMPARISON.fullmatch(expression.strip())
    if match is None:
        return None
    left, operator, right = match.groups()
    if any(side.count("(") != side.count(")") for side in (left, right)):
        # The operator is inside parentheses, as in "I(age >= 65)".
        return None
    if not is_true:
        operator = OPPOSITE_OPERATORS[operator]
    return f"{left} {operator.replace('==', '=')} {right}"


def _format_events(counts: tuple[int, int] | None) -> str:
    """Format the numbers of events and of rows as "12/80". None gives an empty text."""
    if counts is None:
        return ""
    n_events, n_rows = counts
    return f"{n_events:,}/{n_rows:,}"
