"""Compute a factor on the stacked rows, and refuse a value that would mislead a model."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import is_category, kind, spelled, stack, standardise
from surrofuse.design.missing_codes import Markers, find_markers
from surrofuse.design.spelling import DATE_LIKE, looks_like
from surrofuse.errors import Doubt, FusionError, InputWarning, count, did_you_mean, listing, plain
from surrofuse.formulas.factor import COLUMNS, RANDOM_EFFECTS, Factor
from surrofuse.formulas.functions import Labels, MissingInComparisonError
from surrofuse.formulas.ordering import UnorderedTextError

MANY_LEVELS, FEW_ROWS_A_LEVEL = 20, 5
"""Text with more levels than this, and fewer rows a level than this, is taken for an identifier."""


class DatesError(FusionError):
    """A term holds dates or times."""


class BlankTermError(FusionError):
    """A term is missing or infinite in the rows that `rows` flags."""

    rows: Array


@dataclass(frozen=True)
class Categories:
    """The value of a categorical factor."""

    values: pd.Categorical
    contrast: Any = None

    def as_numbers(self) -> Array | None:
        """Each row's level as a number, or None if any level is text."""
        levels = self.values.categories
        if not all(isinstance(level, int | float) for level in levels):
            return None
        return levels.to_numpy(dtype=float)[self.values.codes]


@dataclass(frozen=True)
class Table:
    """Columns as one model sees them: each source's part, with missing rows already gone."""

    parts: Mapping[str, Mapping[str, pd.Series]]
    n_rct: int
    n_rows: int
    built: list[Any] = field(default_factory=list, compare=False)
    """The matrices that have been built on these same rows."""

    def column(self, name: str, as_labels: bool = False) -> pd.Series:
        """The stacked column."""
        return stack(name, self.parts[name], as_labels=as_labels)

    def numbers(self, name: str) -> Array | None:
        """The stacked column, if it is plain finite numbers."""
        if all(part.dtype.kind == "f" for part in self.parts[name].values()):
            values = np.concatenate([part.to_numpy() for part in self.parts[name].values()])
            return values if np.isfinite(values).all() else None
        return None

    def tally(self, flags: Array) -> str:
        """Count flagged rows by source: '2 trial rows and 1 observational row'."""
        flags = np.broadcast_to(flags, self.n_rows)
        counts = {"trial": flags[: self.n_rct].sum(), "observational": flags[self.n_rct :].sum()}
        return " and ".join(count(n, f"{source} row") for source, n in counts.items() if n)


def evaluate(factor: Factor, table: Table, where: str) -> Array | Categories:
    """A factor's value: finite float64 columns, or categories. `where` names its formula."""
    term = f"Term {factor.code!r} of the {where}"
    if factor.bare and (numbers := table.numbers(factor.columns[0])) is not None:
        return numbers
    value = _run(factor, table, term)
    meant = isinstance(value, Labels)
    contrast, levels = (value.contrast, value.levels) if meant else (None, None)
    value = value.data if meant else value
    if np.ndim(value) not in (1, 2) or len(value) != table.n_rows:
        raise FusionError(
            f"{term} has shape {np.shape(value)}, but needs one value for each of "
            f"{count(table.n_rows, 'row')}. Make it a function of each row's columns."
        )
    if np.ndim(value) == 2:
        value = np.asarray(value)
        if value.dtype.kind not in "biuf" or meant:
            raise FusionError(f"{term} has several columns that are not numbers. Split it up.")
        _refuse_not_finite(~np.isfinite(value).all(axis=1), table, term)
        return value.astype(float, copy=False)

    raw = pd.Series(value, name=factor.code, copy=False)
    series = standardise(raw, "stacked")
    numeric = series.dtype.kind == "f"
    _refuse_not_finite(np.asarray(~np.isfinite(series) if numeric else series.isna()), table, term)
    if raw.dtype.kind == "b":
        series = series.astype(bool)
    elif numeric and not meant:
        return series.to_numpy()
    categories = _categorical(series, levels, table, term)
    if not meant:
        _refuse_unmeant_categories(factor, series, categories, table, term)
    return Categories(categories, contrast)


def _run(factor: Factor, table: Table, term: str) -> Any:
    columns = {name: table.column(name, name in factor.labels) for name in factor.columns}
    if factor.bare:
        return columns[factor.columns[0]]
    for name, constant in factor.compared:
        held = kind(columns[name])
        if held != "dates" and isinstance(constant, str) != (held == "text"):
            raise FusionError(
                f"{term} compares {name!r}, which holds {held}, with {constant!r}, so they differ "
                f"in all {count(table.n_rows, 'row')}. Compare it with one of "
                f"{listing(columns[name].unique(), most=3)}. Formulas see the treatment as 0/1."
            )
    try:
        with np.errstate(all="ignore"):
            return compute(factor, columns)
    except MissingInComparisonError as error:
        raise _not_finite(error.rows, table, term) from None
    except UnorderedTextError as error:
        raise FusionError(_ordering_advice(term, error.labels, columns)) from None
    except FusionError:
        raise
    except Exception as error:
        kinds = ", ".join(
            f"{name!r} holds {'categories' if is_category(column) else kind(column)}"
            for name, column in columns.items()
        )
        raise FusionError(
            f"{term} could not be computed ({getattr(error, 'message', error)}). "
            + (RANDOM_EFFECTS if factor.is_bar else f"Check its arguments and columns: {kinds}.")
        ) from None


def _ordering_advice(term: str, labels: list[str], columns: Mapping[str, pd.Series]) -> str:
    """Explain that a term orders text, and say how to give that text an order."""
    text_columns = [name for name, column in columns.items() if kind(column) == "text"]
    name = next(iter(text_columns or columns))
    problem = f"{term} orders the text in {name!r} ({listing(labels)}) by the alphabet"
    if any(re.fullmatch(DATE_LIKE, label) for label in labels):
        return (
            f"{problem}, which is the order of time only for dates written as '2020-06-30'. "
            "Convert the column in both frames with pandas.to_datetime, and give its format=."
        )
    return (
        f"{problem}, which may not be the order that you mean. List the labels, as in "
        f"{spelled(name)}.isin([...]), or declare the same order in both frames with "
        f"pd.Categorical(frame[{name!r}], [lowest, ..., highest], ordered=True)."
    )


def compute(factor: Factor, columns: dict[str, pd.Series]) -> Any:
    """Whatever a factor's code gives on some columns, with no check."""

    def run(columns: dict[str, pd.Series]) -> Any:
        exact = {name: _exact(column, factor.constants) for name, column in columns.items()}
        return eval(factor.source, {**factor.namespace, COLUMNS: exact})

    # SPSS and Stata files make a column of numbers categorical as soon as it has value labels.
    # Nor can a categorical one be filled with a new level.
    types = {
        name: float if kind(column) == "numbers" else object
        for name, column in columns.items()
        if is_category(column) and (kind(column) == "numbers" or name in factor.tolerant)
    }
    try:
        return run(columns)
    except Exception:
        if not types:
            raise
    return run(columns | {name: columns[name].astype(to) for name, to in types.items()})


def _exact(column: pd.Series, constants: tuple[float, ...]) -> pd.Series:
    """Read a float32 7.1, which is 7.0999999 as a float64, as the 7.1 that the term has."""
    for constant in constants if column.dtype.kind == "f" else ():
        narrow = float(np.float32(constant))
        if not narrow.is_integer():
            column = column.mask(column == narrow, constant).mask(column == -narrow, -constant)
    return column


def doubts_about(
    factor: Factor, value: Array | Categories, table: Table, where: str
) -> Iterator[Doubt]:
    """Signs that a term does not say what was meant."""
    for markers in markers_in(factor, table):
        yield markers.warning()
    if factor.bare:
        return
    term = f"Term {factor.code!r} of the {where}"
    if absent := list(absent_levels(factor, table, where)):
        yield from absent
        return
    cells = value.values.codes if isinstance(value, Categories) else value
    if factor.is_bar:
        yield Doubt(InputWarning, "bar", factor.code, f"{term} is read as 'or'. {RANDOM_EFFECTS}")
    elif not factor.labels and (cells == cells[0]).all():
        text = f"{term} is constant in all {count(table.n_rows, 'row')}, so it adjusts for nothing."
        yield Doubt(InputWarning, "constant term", factor.code, text)


def markers_in(
    factor: Factor, table: Table, intended: Collection[Any] = (), in_outcome: bool = False
) -> Iterator[Markers]:
    """Find the missing-value markers in a term's columns, unless the term itself names them."""
    named = {*intended, *factor.quoted, *(label for _, label in factor.compared)}
    for name in factor.columns:
        markers = find_markers(name, table.parts[name], named, in_outcome)
        if markers is not None:
            yield markers


def refuse_markers_in_outcome(factor: Factor, table: Table, intended: Collection[Any] = ()) -> None:
    """Raise an error if an outcome or a status would count a missing-value marker as a result."""
    markers = next(markers_in(factor, table, intended, in_outcome=True), None)
    if markers is not None:
        raise FusionError(
            f"{markers.problem} {factor.code!r} would count those rows as observed outcomes. "
            f"{markers.fix} If it is a real outcome, give it a name such as 'not applicable'."
        )


def absent_levels(factor: Factor, table: Table, where: str) -> Iterator[Doubt]:
    """The values that a term looks for, and that no row has or that some rows spell otherwise."""
    for name, constant in factor.compared:
        held = table.column(name, as_labels=True).dropna().unique()
        if constant not in held:
            yield Doubt(
                InputWarning,
                "absent level",
                (name, constant),
                f"Term {factor.code!r} of the {where} looks for {constant!r}, which {name!r} is in "
                f"no row.{did_you_mean(constant, held[:100]) * isinstance(constant, str)} "
                f"It has {listing(held)}.",
            )
        elif isinstance(constant, str):
            wanted = [label for column, label in factor.compared if column == name]
            missed = [
                label for label in held if label not in wanted and looks_like(label, constant)
            ]
            if missed:
                text = (
                    f"Term {factor.code!r} of the {where} looks for {constant!r}, so it does not "
                    f"match {listing(missed)} in column {name!r}. If they mean the same, give "
                    "them one spelling."
                )
                yield Doubt(InputWarning, "other spelling", (name, constant), text)


def _refuse_not_finite(bad: Array, table: Table, term: str) -> None:
    if bad.any():
        raise _not_finite(bad, table, term)


def _not_finite(bad: Array, table: Table, term: str) -> FusionError:
    bad = bad if bad.shape == (table.n_rows,) else np.ones(table.n_rows, dtype=bool)
    error = BlankTermError(
        f"{term} makes missing or infinite values in {table.tally(bad)}. Change the term, as "
        "log(x + 1) does for log(x), or remove those rows from the frames."
    )
    error.rows = bad
    return error


def _categorical(series: pd.Series, levels: Any, table: Table, term: str) -> pd.Categorical:
    values = pd.Categorical(series).remove_unused_categories()
    values = values.rename_categories(pd.Index(map(plain, values.categories), dtype=object))
    if levels is None:
        return values
    levels = pd.Index(list(dict.fromkeys(levels)), dtype=object)
    outside = ~np.asarray(values.isin(levels))
    if outside.any():
        raise FusionError(
            f"{term} has {listing(values[outside].unique())} in {table.tally(outside)}, but not "
            "in its levels=. List every level."
        )
    return values.set_categories(levels)


def _refuse_unmeant_categories(
    factor: Factor, series: pd.Series, values: pd.Categorical, table: Table, term: str
) -> None:
    """Dates and identifiers become hundreds of dummies, which `C(...)` must ask for."""
    levels = pd.Series(values.categories, dtype=object)
    found = f"{count(len(levels), 'distinct value')} in {table.tally(np.array(True))}"
    say_so = f"If one dummy for each is meant, write C({factor.code})."
    held = kind(series)
    if held == "dates" or (held == "text" and levels.str.fullmatch(DATE_LIKE).all()):
        raise DatesError(
            f"{term} holds dates or times: {found}. Convert it to a number, such as days since "
            f"entry. {say_so}"
        )
    if MANY_LEVELS < len(levels) > table.n_rows / FEW_ROWS_A_LEVEL:
        raise FusionError(
            f"{term} looks like an identifier: it has {found}. Remove it, or convert it to "
            f"numbers if it is a measurement. {say_so}"
        )
    if factor.bare and held == "numbers" and len(levels) > 2:
        declared = {is_category(part) for part in table.parts[factor.columns[0]].values()}
        if len(declared) > 1:
            raise FusionError(
                f"{term} is categorical in one frame and numeric in the other, with {found}. "
                f"Give it one type in both. {say_so}"
            )
