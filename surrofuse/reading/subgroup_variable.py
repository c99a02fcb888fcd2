"""Read the variable of a subgroup analysis, on the rows that a fit has kept.

The user gives the variable as text: the name of a column, or an expression such as "age >= 65".
A "source" is one of the two studies. Wherever both are read, the trial's rows come first.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import name_in_formula
from surrofuse.design.missing_codes import find_flag
from surrofuse.design.spelling import match_spelling
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, Doubt, FusionError, format_count, to_python_scalar
from surrofuse.formulas.evaluate import Categories, DataTable, evaluate_factor, find_factor_markers
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import read_expression
from surrofuse.formulas.freeze_aggregates import freeze_aggregates
from surrofuse.problem.problem import Problem
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS, SOURCES, TRIAL

MAX_DISCRETE_VALUES = 10
"""A numeric variable with more distinct values than this is treated as continuous."""


def read_subgroup_variable(
    text: str, studies: Studies, problem: Problem, sources: Sequence[str]
) -> tuple[pd.Categorical, tuple[str, ...]]:
    """Return the subgroup of each row of the fit, and the columns that define the subgroups.

    The subgroup is missing for a row that has no value of the variable. The frames of `sources`
    must have the variable, and the observational frame is read in any case if that is possible.
    """
    factor = _parse_variable(text, studies)
    _check_fixed_before_treatment(factor, studies, problem)
    # The diagnostics use the observational rows' subgroups even if the estimator does not.
    try:
        return _read_levels(text, factor, studies, problem, SOURCES), factor.columns
    except FusionError:
        if OBS in sources:
            raise
    return _read_levels(text, factor, studies, problem, sources), factor.columns


def subgroup_variable_doubts(text: str, studies: Studies, problem: Problem) -> Iterator[Doubt]:
    """Warn if the variable's columns seem to code missing values wrongly in the trial.

    A marker is a value such as "NULL" that should be missing. A flag is a column that is "Y" or
    empty, whose missing values should be "no".
    """
    factor = _parse_variable(text, studies)
    in_fit = _kept_rows(studies, problem)[TRIAL]
    columns = {name: {TRIAL: studies.column(name, TRIAL)[in_fit]} for name in factor.columns}
    n_rct = problem.sample.n_rct
    for markers in find_factor_markers(factor, DataTable(columns, n_rct, n_rct)):
        yield markers.warning()
    for name in factor.columns:
        flag = find_flag(name, columns[name], studies.frames)
        # There is no warning if the expression handles the missing values, as x.isna() does.
        if flag is not None and name not in factor.columns_allowing_missing:
            yield flag.warning("The rows with a missing value are in no subgroup.")


def _parse_variable(text: str, studies: Studies) -> Factor:
    """Parse an expression, or the name of a column. Such a name needs no Q(...) around it."""
    name = match_spelling(text, studies.frames[TRIAL].columns)
    if studies.sources_with(name):
        return read_expression(f"Q({name!r})", studies)
    return read_expression(text, studies)


def _check_fixed_before_treatment(factor: Factor, studies: Studies, problem: Problem) -> None:
    """Raise an error if the variable uses a column that is not a baseline covariate."""
    roles = dict.fromkeys(problem.outcome_columns, "the outcome")
    for name in studies.surrogates:
        roles[name] = "a surrogate"
    roles[studies.treatment] = "the treatment"
    roles[studies.study_indicator] = "the source indicator"
    for name in factor.columns:
        if name in roles:
            raise FusionError(
                f"Subgroups cannot be formed by {name!r}, which is {roles[name]}. The comparison "
                "is randomized only within groups that are fixed before treatment."
            )


def _kept_rows(studies: Studies, problem: Problem) -> dict[str, Array]:
    """Return, for each frame, a mask of the rows that the fit has kept."""
    kept = problem.sample.kept
    assert kept is not None
    n_trial_rows, _ = studies.sizes
    return {TRIAL: kept[:n_trial_rows], OBS: kept[n_trial_rows:]}


def _read_levels(
    text: str, factor: Factor, studies: Studies, problem: Problem, sources: Sequence[str]
) -> pd.Categorical:
    """Return the variable's level in each row of the fit. It is missing outside `sources`."""
    rows = SelectedRows(studies)
    rows.kept = _kept_rows(studies, problem)
    fit_positions = rows.positions
    advice = (
        "Add the column to the frames. A result that was loaded from a pickle keeps only some of "
        "the columns."
    )
    rows.read_terms([factor], sources, advice)
    for source, missing in rows.flag_missing_term(factor, sources).items():
        rows.kept[source] = rows.kept[source] & ~missing
        if rows.count_kept(source) == 0:
            raise FusionError(
                f"{text!r} is missing in every {SOURCE_NAMES[source]} row. Fill in its values."
            )

    table = rows.table(factor.columns, sources)
    trial_table = rows.table(factor.columns, [TRIAL])
    values = _evaluate_with_trial_cut_points(factor, table, trial_table)
    if isinstance(values, Categories):
        levels = values.values
    else:
        levels = _numbers_as_levels(text, factor, values, trial_table.n_rows)

    # `codes` covers every row of both frames, and pandas reads a code of -1 as missing. The table
    # has the first of the kept rows: those of the trial, or those of both frames.
    codes = np.full(sum(studies.sizes), -1)
    codes[rows.positions[: table.n_rows]] = levels.codes
    return pd.Categorical.from_codes(codes[fit_positions], levels.categories)


def _numbers_as_levels(text: str, factor: Factor, values: Array, n_rct: int) -> pd.Categorical:
    """Make each distinct number a level, or raise an error if the variable is continuous."""
    distinct = np.unique(values)
    if values.ndim > 1 or len(distinct) > MAX_DISCRETE_VALUES:
        code = name_in_formula(factor.columns[0]) if factor.is_plain_column else factor.code
        example = f"{code} >= {_suggest_cut_point(values[:n_rct])}"
        raise FusionError(
            f"{text!r} is continuous, with {format_count(len(distinct), 'value')}. Divide it into "
            f"groups, as in subgroups({example!r}), or add a column made with pandas.cut. If each "
            f"value is a level, write C({code})."
        )
    return pd.Categorical(values).rename_categories([to_python_scalar(value) for value in distinct])


def _suggest_cut_point(values: Array) -> str:
    """Suggest a short number near the median, with some values below it and some at or above it."""
    lowest = values.min()
    highest = values.max()
    middle = np.median(values)
    if middle == lowest and lowest < highest:
        # No value is below the median, so the next larger value is the target.
        middle = values[values > middle].min()
    for digits in range(3, 17):
        cut = float(f"{middle:.{digits}g}")
        splits_values = lowest < cut <= highest
        if splits_values and abs(cut - middle) < 0.01 * (highest - lowest):
            break
    return str(to_python_scalar(cut))


def _evaluate_with_trial_cut_points(
    factor: Factor, table: DataTable, trial_table: DataTable
) -> Array | Categories:
    """Evaluate the variable on `table`, with any cut points taken from the trial's rows alone.

    For example, x > x.median() uses the trial's median in both frames. `trial_table` has the rows
    of the trial, which are also the first rows of `table`.
    """
    factor = freeze_aggregates(factor, trial_table)
    values = evaluate_factor(factor, table, "subgroups")
    trial_values = evaluate_factor(factor, trial_table, "subgroups")
    n_rct = trial_table.n_rows
    if np.array_equal(_as_array(values)[:n_rct], _as_array(trial_values)):
        return values

    # The variable still depends on the other rows, as a rank or a quantile's bin does. Each
    # observational row then takes the value of the trial row that is nearest to it.
    numbers = None
    if len(factor.columns) == 1:
        numbers = table.finite_numbers(factor.columns[0])
    if numbers is None:
        raise FusionError(
            f"{factor.code!r} depends on the other rows, so the subgroups of the two frames "
            "together would differ from those of the trial alone. Add the variable to both frames "
            "as a column."
        )
    nearest = _nearest_trial_rows(numbers, n_rct)
    if isinstance(trial_values, Categories):
        return Categories(trial_values.values[nearest])
    return trial_values[nearest]


def _as_array(values: Array | Categories) -> Array:
    """Return each row's number or label in a plain array."""
    if isinstance(values, Categories):
        return np.asarray(values.values)
    return values


def _nearest_trial_rows(numbers: Array, n_rct: int) -> Index:
    """Return, for each row, the position of the trial row whose number is nearest to its own.

    `numbers` and the result have shape (n,), and the first `n_rct` rows are the trial's.
    """
    order = np.argsort(numbers[:n_rct], kind="stable")
    sorted_trial = numbers[order]
    midpoints = (sorted_trial[1:] + sorted_trial[:-1]) / 2
    nearest = order[np.searchsorted(midpoints, numbers)]
    # A trial row is matched with itself, even if another trial row has the same number.
    nearest[:n_rct] = np.arange(n_rct)
    return nearest
