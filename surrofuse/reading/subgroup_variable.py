"""Read the variable of a subgroup analysis, on the rows that a fit has kept."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import spelled
from surrofuse.design.missing_codes import find_flag
from surrofuse.design.spelling import spelling_in
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, Doubt, FusionError, count, plain
from surrofuse.formulas.evaluate import Categories, Table, evaluate, markers_in
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import read_expression
from surrofuse.formulas.freeze_aggregates import with_summaries_of
from surrofuse.problem.problem import Problem
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS, SOURCES, TRIAL

MOST_VALUES = 10
"""A number with more distinct values than this is taken for continuous."""


def read_grouping(
    text: str, studies: Studies, problem: Problem, sources: Sequence[str]
) -> tuple[pd.Categorical, tuple[str, ...]]:
    """Each row's level, or a blank, and the columns behind it. Those `sources` must have them."""
    factor = _grouping_factor(text, studies)
    banned = dict.fromkeys(problem.outcome_columns, "the outcome")
    banned |= dict.fromkeys(studies.surrogates, "a surrogate")
    banned |= {studies.treatment: "the treatment", studies.source: "the source indicator"}
    for column in (column for column in factor.columns if column in banned):
        raise FusionError(
            f"Subgroups cannot be formed by {column!r}, which is {banned[column]}. Only within "
            "groups that are fixed before treatment is the comparison randomized."
        )

    try:  # the checks use the observational rows' levels even where the sums do not
        return _levels(text, factor, studies, problem, SOURCES), factor.columns
    except FusionError:
        if OBS in sources:
            raise
    return _levels(text, factor, studies, problem, sources), factor.columns


def grouping_doubts(text: str, studies: Studies, problem: Problem) -> Iterator[Doubt]:
    """Warn if the trial's rows have missing-value markers, or a flag, in a subgroup's columns."""
    factor = _grouping_factor(text, studies)
    kept = problem.sample.kept
    assert kept is not None
    in_fit = kept[: studies.sizes[0]]
    parts = {name: {TRIAL: studies.column(name, TRIAL)[in_fit]} for name in factor.columns}
    n_rct = problem.sample.n_rct
    for markers in markers_in(factor, Table(parts, n_rct, n_rct)):
        yield markers.warning()
    for name in factor.columns:
        flag = find_flag(name, parts[name], studies.frames)
        if flag is not None and name not in factor.tolerant:
            yield flag.warning("The rows with a missing value are in no subgroup.")


def _grouping_factor(text: str, studies: Studies) -> Factor:
    """Read the name of a column, which needs no Q(...), or an expression."""
    name = spelling_in(text, studies.frames[TRIAL].columns)
    return read_expression(f"Q({name!r})" if studies.sources_with(name) else text, studies)


def _levels(
    text: str, factor: Factor, studies: Studies, problem: Problem, sources: Sequence[str]
) -> pd.Categorical:
    rows, kept = SelectedRows(studies), problem.sample.kept
    assert kept is not None
    rows.kept = {TRIAL: kept[: studies.sizes[0]], OBS: kept[studies.sizes[0] :]}
    advice = "Add it to the frames; a result read from a pickle keeps only some columns."
    rows.read_terms([factor], sources, advice)
    for source, blank in rows.blank_in(factor, sources).items():
        rows.kept[source] = rows.kept[source] & ~blank
        if not rows.size(source):
            raise FusionError(f"{text!r} is blank in every {SOURCE_NAMES[source]} row. Fill it in.")
    table, trial = (rows.table(factor.columns, each) for each in (sources, [TRIAL]))
    values = _as_in_the_trial(factor, table, trial)
    if not isinstance(values, Categories):
        distinct = np.unique(values)
        if values.ndim > 1 or len(distinct) > MOST_VALUES:
            code = spelled(factor.columns[0]) if factor.bare else factor.code
            cut = f"{code} >= {_cut_point(values[: trial.n_rows])}"
            raise FusionError(
                f"{text!r} is continuous, with {count(len(distinct), 'value')}. Cut it, as "
                f"in subgroups({cut!r}), or add a column made with "
                f"pandas.cut. If each value is a level, write C({code})."
            )
        values = Categories(pd.Categorical(values).rename_categories([*map(plain, distinct)]))
    codes = np.full(len(kept), -1)
    codes[rows.positions[: table.n_rows]] = values.values.codes
    return pd.Categorical.from_codes(codes[kept], values.values.categories)


def _cut_point(values: Array) -> str:
    """Suggest a short number near the median, with some values below it and some at or above it."""
    middle = np.median(values)
    if middle == values.min() < values.max():
        middle = values[values > middle].min()
    spread = np.ptp(values)
    for digits in range(3, 17):
        cut = float(f"{middle:.{digits}g}")
        if values.min() < cut <= values.max() and abs(cut - middle) < 0.01 * spread:
            break
    return str(plain(cut))


def _as_in_the_trial(factor: Factor, table: Table, trial: Table) -> Array | Categories:
    """A variable such as x > x.median() is cut where the trial's rows alone would cut it."""
    factor = with_summaries_of(factor, trial)
    values, own = (evaluate(factor, each, "subgroups") for each in (table, trial))
    both, alone = (getattr(each, "values", each) for each in (values, own))
    if np.array_equal(np.asarray(both)[: trial.n_rows], np.asarray(alone)):
        return values
    # A rank or a quantile's bin: each other row takes that of the trial row nearest to it.
    if len(factor.columns) > 1 or (numbers := table.numbers(factor.columns[0])) is None:
        raise FusionError(
            f"{factor.code!r} depends on the other rows, so the two frames would be cut unlike the "
            "trial. Add it to both frames as a column."
        )
    order = np.argsort(numbers[: trial.n_rows], kind="stable")
    nearest = order[np.searchsorted((numbers[order][1:] + numbers[order][:-1]) / 2, numbers)]
    nearest[: trial.n_rows] = np.arange(trial.n_rows)
    return Categories(own.values[nearest]) if isinstance(own, Categories) else own[nearest]
