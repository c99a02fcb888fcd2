"""Compute a factor on the data, and check for values that would mislead a model.

A factor is one Python expression in a formula, such as `x`, `C(site)` or `I(age > 60)`. It is
computed on the stacked rows: those of the trial, followed by those of the observational study.
A value that cannot be used raises an error. A suspicious value gives a `Doubt`, which is a warning
that is stored and raised later.

Throughout this file, `where` names the formula in a message, as in "outcome formula". `subject`
is the start of a message, as in "Term 'log(x)' of the outcome formula". `intended` holds labels
that the user has declared to be real values, such as those in Surv's censored=.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import column_kind, is_categorical, stack_parts, standardise
from surrofuse.design.missing_codes import MissingValueMarkers, find_markers, find_unknown_labels
from surrofuse.design.spelling import DATE_LIKE, looks_like
from surrofuse.errors import (
    Doubt,
    FusionError,
    InputWarning,
    did_you_mean,
    format_count,
    format_values,
    to_python_scalar,
)
from surrofuse.formulas.advice import RANDOM_EFFECTS_ADVICE
from surrofuse.formulas.factor import COLUMNS_VARIABLE, Factor
from surrofuse.formulas.functions import Labels, MissingInComparisonError
from surrofuse.formulas.ordering import UnorderedTextError, ordering_advice

MANY_LEVELS = 20
FEW_ROWS_PER_LEVEL = 5
"""A factor with over 20 levels, and under 5 rows per level, is taken to be an identifier."""


class DatesError(FusionError):
    """A factor holds dates or times."""


class BlankTermError(FusionError):
    """A factor has missing or infinite values. The boolean array `rows` flags them."""

    rows: Array


@dataclass(frozen=True)
class Categories:
    """The value of a categorical factor: each row's level, and any contrast given in `C(...)`."""

    values: pd.Categorical
    contrast: Any = None

    def as_numbers(self) -> Array | None:
        """Return each row's level as a float, or None if any level is not a number."""
        levels = self.values.categories
        if not all(isinstance(level, int | float) for level in levels):
            return None
        return levels.to_numpy(dtype=float)[self.values.codes]


FactorValue = Array | Categories
"""A factor's value is categorical, or an array of floats with the shape (rows,) or (rows, k)."""


@dataclass(frozen=True)
class DataTable:
    """The data columns of one model, after any rows with missing values have been removed."""

    parts: Mapping[str, Mapping[str, pd.Series]]
    """`parts[name][source]` holds one column's values in one study. The trial comes first."""
    n_rct: int
    """The number of trial rows."""
    n_rows: int
    """The number of rows in both studies together."""
    built_matrices: list[Any] = field(default_factory=list, compare=False)
    """The design matrices that have been built on these rows. A new matrix may share columns."""

    def column(self, name: str, as_labels: bool = False) -> pd.Series:
        """Return a stacked column. `as_labels` says that its values are meant as categories."""
        return stack_parts(name, self.parts[name], as_labels=as_labels)

    def finite_numbers(self, name: str) -> Array | None:
        """Return a stacked column as an array, or None unless it holds only finite floats."""
        parts = self.parts[name].values()
        if not all(part.dtype.kind == "f" for part in parts):
            return None
        values = np.concatenate([part.to_numpy() for part in parts])
        if not np.isfinite(values).all():
            return None
        return values

    def describe_rows(self, flags: Array) -> str:
        """Describe the flagged rows, as in '2 trial rows and 1 observational row'.

        `flags` has the shape (rows,), or is one flag for all rows.
        """
        flags = np.broadcast_to(flags, self.n_rows)
        counts = {"trial": flags[: self.n_rct].sum(), "observational": flags[self.n_rct :].sum()}
        return " and ".join(format_count(n, f"{study} row") for study, n in counts.items() if n > 0)


def as_array(value: FactorValue) -> Array:
    """Return a numeric factor's values, or the integer code of each row's level."""
    if isinstance(value, Categories):
        return value.values.codes
    return value


def is_constant(value: FactorValue) -> bool:
    """Check whether a factor has the same value in every row."""
    array = as_array(value)
    return bool((array == array[0]).all())


def evaluate_factor(factor: Factor, table: DataTable, where: str) -> FactorValue:
    """Compute a factor and check its value, which is either categories or finite float64 numbers.

    Booleans, text and anything inside `C(...)` become categories.
    """
    if factor.is_plain_column:
        numbers = table.finite_numbers(factor.columns[0])
        if numbers is not None:
            return numbers

    subject = _name_factor(factor, where)
    value = _compute_or_explain(factor, table, subject)
    c_call = None
    if isinstance(value, Labels):
        # The factor is a call of C(...), which returns its data and its arguments together.
        c_call = value
        value = c_call.data

    if np.ndim(value) not in (1, 2) or len(value) != table.n_rows:
        raise FusionError(
            f"{subject} has shape {np.shape(value)}, but needs one value for each of "
            f"{format_count(table.n_rows, 'row')}. Make it a function of each row's columns."
        )
    if np.ndim(value) == 1:
        return _convert_single_column(value, c_call, factor, table, subject)

    # The factor has several columns, as a spline basis does.
    value = np.asarray(value)
    is_numeric = value.dtype.kind in "biuf"
    if not is_numeric or c_call is not None:
        raise FusionError(
            f"{subject} has several columns that are not numbers. Write a separate term for each "
            "column."
        )
    _check_no_missing_rows(~np.isfinite(value).all(axis=1), table, subject)
    return value.astype(float, copy=False)


def _name_factor(factor: Factor, where: str) -> str:
    return f"Term {factor.code!r} of the {where}"


def _compute_or_explain(factor: Factor, table: DataTable, subject: str) -> Any:
    """Compute a factor, and turn any failure into an error that names the cause and the fix."""
    columns = {name: table.column(name, name in factor.label_columns) for name in factor.columns}
    if factor.is_plain_column:
        return columns[factor.columns[0]]
    _check_compared_types(factor, columns, table.n_rows, subject)
    try:
        with np.errstate(all="ignore"):
            return compute_unchecked(factor, columns)
    except MissingInComparisonError as error:
        raise _missing_rows_error(error.rows, table, subject) from None
    except UnorderedTextError as error:
        raise FusionError(ordering_advice(subject, error.labels, columns)) from None
    except FusionError:
        raise
    except Exception as error:
        cause = getattr(error, "message", error)
        advice = _failure_advice(factor, columns)
        raise FusionError(f"{subject} could not be computed ({cause}). {advice}") from None


def _check_compared_types(
    factor: Factor, columns: Mapping[str, pd.Series], n_rows: int, subject: str
) -> None:
    """Raise an error if a factor tests whether text equals a number, which is never true."""
    for name, constant in factor.equality_tests:
        contents = column_kind(columns[name])
        if contents == "dates":
            continue
        column_is_text = contents == "text"
        if isinstance(constant, str) != column_is_text:
            raise FusionError(
                f"{subject} compares {name!r}, which holds {contents}, with {constant!r}, so they "
                f"differ in all {format_count(n_rows, 'row')}. Compare it with one of "
                f"{format_values(columns[name].unique(), most=3)}. In formulas, the treatment is "
                "coded as 0/1."
            )


def _failure_advice(factor: Factor, columns: Mapping[str, pd.Series]) -> str:
    """Suggest what to check when a factor's code has raised an unexpected exception."""
    if factor.looks_like_random_effect:
        return RANDOM_EFFECTS_ADVICE
    descriptions = []
    for name, column in columns.items():
        contents = "categories" if is_categorical(column) else column_kind(column)
        descriptions.append(f"{name!r} holds {contents}")
    return f"Check its arguments and columns: {', '.join(descriptions)}."


def compute_unchecked(factor: Factor, columns: dict[str, pd.Series]) -> Any:
    """Run a factor's code on the given columns, and return the result without checking it.

    If the code fails, it is tried again with some categorical columns converted to plain ones.
    """
    try:
        return _run_code(factor, columns)
    except Exception:
        converted = _convert_categorical_columns(factor, columns)
        if not converted:
            raise
    return _run_code(factor, columns | converted)


def _convert_categorical_columns(
    factor: Factor, columns: Mapping[str, pd.Series]
) -> dict[str, pd.Series]:
    """Return plain copies of the categorical columns that may have made a factor fail."""
    converted = {}
    for name, column in columns.items():
        if not is_categorical(column):
            continue
        if column_kind(column) == "numbers":
            # SPSS and Stata files make a numeric column categorical as soon as it has value
            # labels, and pandas does no arithmetic on a categorical column.
            converted[name] = column.astype(float)
        elif name in factor.columns_allowing_missing:
            # The missing values of a categorical column cannot be filled with a new level.
            converted[name] = column.astype(object)
    return converted


def _run_code(factor: Factor, columns: Mapping[str, pd.Series]) -> Any:
    """Evaluate a factor's rewritten code, which reads the columns from `COLUMNS_VARIABLE`."""
    restored = {
        name: _undo_float32_rounding(column, factor.non_integer_constants)
        for name, column in columns.items()
    }
    return eval(factor.rewritten_code, {**factor.namespace, COLUMNS_VARIABLE: restored})


def _undo_float32_rounding(column: pd.Series, constants: tuple[float, ...]) -> pd.Series:
    """Replace each value that is the float32 version of a factor's constant by that constant.

    A 7.1 that was stored as a float32 is 7.0999999 as a float64, so it would fail `x >= 7.1`.
    """
    if column.dtype.kind != "f":
        return column
    for constant in constants:
        rounded = float(np.float32(constant))
        if not rounded.is_integer():
            # The code -7.1 is parsed as a minus sign and the constant 7.1, so both signs are tried.
            column = column.mask(column == rounded, constant).mask(column == -rounded, -constant)
    return column


def _convert_single_column(
    value: Any, c_call: Labels | None, factor: Factor, table: DataTable, subject: str
) -> FactorValue:
    """Convert a value with the shape (rows,) to floats or to categories.

    `c_call` holds the arguments of `C(...)`, or is None if the factor is not such a call.
    """
    raw = pd.Series(value, name=factor.code, copy=False)
    series = standardise(raw, "stacked")
    is_numeric = series.dtype.kind == "f"
    is_missing = ~np.isfinite(series) if is_numeric else series.isna()
    _check_no_missing_rows(np.asarray(is_missing), table, subject)

    if raw.dtype.kind == "b":
        # Standardising made the booleans 0/1, but their levels should be False and True.
        series = series.astype(bool)
    elif is_numeric and c_call is None:
        return series.to_numpy()

    values = pd.Categorical(series).remove_unused_categories()
    values = values.rename_categories(
        pd.Index(map(to_python_scalar, values.categories), dtype=object)
    )
    if c_call is None:
        _check_meant_as_categories(factor, series, values, table, subject)
        return Categories(values)
    if c_call.levels is not None:
        values = _set_levels(values, c_call.levels, table, subject)
    return Categories(values, c_call.contrast)


def _set_levels(
    values: pd.Categorical, levels: Any, table: DataTable, subject: str
) -> pd.Categorical:
    """Apply the levels of `C(x, levels=...)`, which must include every value that occurs."""
    levels = pd.Index(list(dict.fromkeys(levels)), dtype=object)
    is_unlisted = ~np.asarray(values.isin(levels))
    if is_unlisted.any():
        raise FusionError(
            f"{subject} has {format_values(values[is_unlisted].unique())} in "
            f"{table.describe_rows(is_unlisted)}, but its levels= argument does not. List every "
            "level in that argument."
        )
    return values.set_categories(levels)


def _check_meant_as_categories(
    factor: Factor, series: pd.Series, values: pd.Categorical, table: DataTable, subject: str
) -> None:
    """Raise an error if a factor without `C(...)` was probably not meant to be categorical.

    Dates and identifiers would become hundreds of dummy columns, so the user must ask for that.
    """
    levels = pd.Series(values.categories, dtype=object)
    n_levels = len(levels)
    size = f"{format_count(n_levels, 'distinct value')} in {table.describe_rows(np.array(True))}"
    if_intended = f"If you want a dummy variable for each value, write C({factor.code})."
    value_kind = column_kind(series)

    is_dates_as_text = value_kind == "text" and levels.str.fullmatch(DATE_LIKE).all()
    if value_kind == "dates" or is_dates_as_text:
        raise DatesError(
            f"{subject} holds dates or times: {size}. Convert it to a number, such as days since "
            f"entry. {if_intended}"
        )
    if n_levels > MANY_LEVELS and n_levels > table.n_rows / FEW_ROWS_PER_LEVEL:
        raise FusionError(
            f"{subject} looks like an identifier: it has {size}. Remove it, or convert it to "
            f"numbers if it is a measurement. {if_intended}"
        )
    # With only two levels, a slope and a dummy column give the same fit.
    if factor.is_plain_column and value_kind == "numbers" and n_levels > 2:
        parts = table.parts[factor.columns[0]].values()
        declared_categorical = [is_categorical(part) for part in parts]
        if any(declared_categorical) and not all(declared_categorical):
            raise FusionError(
                f"{subject} is categorical in one frame and numeric in the other, with {size}. "
                f"Give it one type in both. {if_intended}"
            )


def _check_no_missing_rows(is_missing: Array, table: DataTable, subject: str) -> None:
    if is_missing.any():
        raise _missing_rows_error(is_missing, table, subject)


def _missing_rows_error(is_missing: Array, table: DataTable, subject: str) -> BlankTermError:
    """Return the error for a factor that is missing or infinite in the flagged rows."""
    if is_missing.shape != (table.n_rows,):
        # The missing value was not in a column, as in a comparison with a scalar NaN.
        is_missing = np.ones(table.n_rows, dtype=bool)
    error = BlankTermError(
        f"{subject} gives missing or infinite values in {table.describe_rows(is_missing)}. Change "
        "the term, for example from log(x) to log(x + 1), or remove those rows from the frames."
    )
    error.rows = is_missing
    return error


def factor_doubts(
    factor: Factor, value: FactorValue, table: DataTable, where: str
) -> Iterator[Doubt]:
    """Yield warnings that a factor with this value may not say what the user meant."""
    for markers in find_factor_markers(factor, table):
        yield markers.warning()
    if factor.is_plain_column:
        return

    subject = _name_factor(factor, where)
    level_doubts = list(absent_level_doubts(factor, table, where))
    if level_doubts:
        yield from level_doubts
    elif factor.looks_like_random_effect:
        text = f"{subject} is read as 'or'. {RANDOM_EFFECTS_ADVICE}"
        yield Doubt(InputWarning, "bar", factor.code, text)
    elif not factor.label_columns and is_constant(value):
        all_rows = format_count(table.n_rows, "row")
        text = f"{subject} is constant in all {all_rows}, so it adjusts for nothing."
        yield Doubt(InputWarning, "constant term", factor.code, text)


def find_factor_markers(
    factor: Factor, table: DataTable, intended: Collection[Any] = (), in_outcome: bool = False
) -> Iterator[MissingValueMarkers]:
    """Yield the missing-value markers, which are codes such as "NA", in each column of a factor.

    A value is not a marker if it is in `intended`, or if the factor's code names it.
    """
    named_values = {*intended, *_values_named_in(factor)}
    for name in factor.columns:
        markers = find_markers(name, table.parts[name], named_values, in_outcome)
        if markers is not None:
            yield markers


def _values_named_in(factor: Factor) -> set[Any]:
    """Collect the labels that a factor's code names, and so treats deliberately."""
    compared_constants = [test.constant for test in factor.equality_tests]
    return {*factor.string_literals, *compared_constants}


def unknown_outcome_doubts(
    factor: Factor, table: DataTable, intended: Collection[Any] = ()
) -> Iterator[Doubt]:
    """Warn if an outcome or a status counts a word such as "unknown" as an observed result."""
    named_values = {*intended, *_values_named_in(factor)}
    for name in factor.columns:
        words = find_unknown_labels(name, table.parts[name], named_values)
        if words is not None:
            text = (
                f"{words.problem} {factor.code!r} counts those rows as observed outcomes. "
                f"{words.fix} If they should count, replace the label by the outcome that you "
                "assume for them."
            )
            yield Doubt(InputWarning, "unknown outcome", name, text)


def check_no_markers_in_outcome(
    factor: Factor, table: DataTable, intended: Collection[Any] = ()
) -> None:
    """Raise an error if an outcome or a status would count a missing-value marker as a result."""
    markers = next(find_factor_markers(factor, table, intended, in_outcome=True), None)
    if markers is not None:
        raise FusionError(
            f"{markers.problem} {factor.code!r} would count those rows as observed outcomes. "
            f"{markers.fix} If it is a real outcome, give it a name such as 'not applicable'."
        )


def absent_level_doubts(factor: Factor, table: DataTable, where: str) -> Iterator[Doubt]:
    """Yield a warning for each test such as `site == "A"` that may miss the rows it is meant for.

    Either no row has the value, or some rows have it in a slightly different spelling.
    """
    subject = _name_factor(factor, where)
    for name, constant in factor.equality_tests:
        levels = table.column(name, as_labels=True).dropna().unique()
        if constant not in levels:
            suggestion = did_you_mean(constant, levels[:100]) if isinstance(constant, str) else ""
            text = (
                f"{subject} looks for {constant!r}, but {name!r} does not have that value in any "
                f"row.{suggestion} The column has {format_values(levels)}."
            )
            yield Doubt(InputWarning, "absent level", (name, constant), text)
        elif isinstance(constant, str):
            tested = [test.constant for test in factor.equality_tests if test.column == name]
            other_spellings = [
                level for level in levels if level not in tested and looks_like(level, constant)
            ]
            if other_spellings:
                text = (
                    f"{subject} looks for {constant!r}, so it does not match "
                    f"{format_values(other_spellings)} in column {name!r}. If they mean the same, "
                    "give them one spelling."
                )
                yield Doubt(InputWarning, "other spelling", (name, constant), text)
