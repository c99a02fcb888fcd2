"""Standardise the columns of the user's frames, and stack them across the two studies.

A standardised column has its rows' positions as its index, and is stored in one of four ways: as
float64 numbers, as text (with the object dtype), as dates, or as a pandas categorical that the user
declared. Bools and every integer type become float64. This prevents patsy from coding a bool as two
columns, and prevents overflow in small types such as int8.

A source is one of the two studies, and a part is one source's rows of a column.
"""

import datetime
import keyword
import re
from collections import defaultdict
from collections.abc import Container, Mapping
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api import types

from surrofuse.arrays import Array
from surrofuse.design.spelling import are_bands, as_text, canonical
from surrofuse.errors import SOURCE_NAMES, FusionError, format_count, format_values

Parts = Mapping[str, pd.Series]
"""The standardised parts of one column, keyed by source."""

STORED_AS_BYTES = "stored as bytes"
"""A standardised column has this key in its `attrs` if its text was decoded from bytes. Advice on
how to edit the user's frame must then spell the values as bytes."""

_NUMBERS = (Real, Decimal, np.bool_)
_DATES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)
_LABELS = (str, bytes, pd.Interval, UUID, Enum)

_SAS_ZERO = 16.0**-65
"""The value that pandas reads for a zero in a SAS transport file."""

_EXACT_INTEGER_LIMIT = 2**53
"""From this size on, float64 cannot tell neighbouring integers apart."""

_NUMBER_LIKE = (
    r"\s*[<>≤≥~=]*\s*[-+−(]?\s*[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)
"""Matches a number as people type it, such as "12", "<0.5", "$1,200" or "45%"."""

_DECIMAL_COMMA = r"\s*[-+]?[\d.]*,\d+([eE][-+]?\d+)?\s*"
"""Matches a number with a decimal comma, such as "1,5" or "1.200,5"."""


def standardise(series: pd.Series, frame_name: str) -> pd.Series:
    """Return any pandas column as a standardised column. Empty text becomes a missing value.

    `frame_name` names the column's frame in an error message, as "trial" does.
    """
    dtype = series.dtype
    values: Any
    if isinstance(dtype, pd.CategoricalDtype):
        values = _standardise_categories(series, frame_name)
    elif dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind == "f" and (values == _SAS_ZERO).any():
            values = np.where(values == _SAS_ZERO, 0.0, values)
    elif dtype.kind in "mM":
        # Dates and durations stay as they are.
        values = series.array
    else:
        return _standardise_objects(series, frame_name)
    return pd.Series(values, name=series.name, copy=False)


def _standardise_categories(series: pd.Series, frame_name: str) -> pd.Categorical:
    """Standardise the levels of a categorical column, and merge any that become equal."""
    old_levels = pd.Series(series.dtype.categories, name=series.name)
    new_codes, new_levels = pd.factorize(standardise(old_levels, frame_name))
    # A missing value has the code -1, which selects the appended entry and so stays -1.
    row_codes = np.append(new_codes, -1)[series.array.codes]
    return pd.Categorical.from_codes(row_codes, new_levels, ordered=series.dtype.ordered)


def _standardise_objects(series: pd.Series, frame_name: str) -> pd.Series:
    """Convert Python objects to numbers if all are numbers, to dates if all are dates, or to text.

    Each distinct value is converted only once.
    """
    cells = series.to_numpy(dtype=object)
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:
        # Lists, dicts and the like cannot be hashed. The check below raises an error for them.
        distinct = cells
    supported_types = (*_LABELS, *_NUMBERS, *_DATES)
    for value in distinct:
        if not isinstance(value, supported_types):
            n_rows = sum(isinstance(cell, type(value)) for cell in cells)
            raise FusionError(
                f"Column {series.name!r} holds {type(value).__name__} objects in "
                f"{format_count(n_rows, 'row')} of the {frame_name} frame. Convert it to real "
                "numbers or to text."
            )

    values = [
        None if isinstance(value, str | bytes) and not value.strip() else value
        for value in distinct
    ]
    observed = [value for value in values if value is not None]
    # A missing cell has the code -1, which selects this last entry.
    values.append(None)
    if all(isinstance(value, _NUMBERS) for value in observed):
        converted = np.array(values, dtype=float)
    elif all(isinstance(value, _DATES) for value in observed):
        converted = np.array(values, dtype=object)
    else:
        texts = [None if value is None else as_text(value) for value in values]
        converted = np.array(texts, dtype=object)
    standardised = pd.Series(converted[codes], name=series.name, dtype=converted.dtype)
    if any(isinstance(value, bytes) for value in observed):
        standardised.attrs[STORED_AS_BYTES] = True
    return standardised


def standardise_identifiers(series: pd.Series, frame_name: str) -> pd.Series:
    """Standardise a column of identifiers. Integers too long for a float are kept as text."""
    standardised = standardise(series, frame_name)
    if column_kind(standardised) == "numbers":
        magnitudes = np.abs(np.asarray(standardised, dtype=float))
        if (magnitudes >= _EXACT_INTEGER_LIMIT).any():
            return standardise(_to_text(series), frame_name)
    return standardised


def _to_text(series: pd.Series) -> pd.Series:
    """Convert every value that is not missing to text."""
    return series.astype(object).map(as_text, na_action="ignore")


def column_kind(series: pd.Series) -> str:
    """Say whether a standardised column holds 'numbers', 'text' or 'dates'.

    A categorical column has the kind of its levels.
    """
    values = series.cat.categories if is_categorical(series) else series
    if types.is_numeric_dtype(values.dtype):
        return "numbers"
    if types.infer_dtype(values) in ("string", "empty"):
        return "text"
    return "dates"


def is_categorical(series: pd.Series) -> bool:
    """Say whether the user declared the column categorical."""
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_free_text(series: pd.Series) -> bool:
    """Say whether a standardised text column looks like remarks, rather than categories.

    It does if the values that occur only once make up most of its rows. It also does if there are
    at least three such values, and they make up most of its distinct values.
    """
    counts = _rows_per_value(series)
    n_single = (counts == 1).sum()
    most_rows_are_single = 2 * n_single > counts.sum()
    most_values_are_single = n_single >= 3 and 2 * n_single > len(counts)
    return bool(most_rows_are_single or most_values_are_single)


def _rows_per_value(series: pd.Series) -> pd.Series:
    """Count the rows of each value, without the unused levels of a categorical column."""
    counts = series.value_counts()
    return counts.loc[counts > 0]


def personal_phrases(series: pd.Series) -> list[str]:
    """List the values of three or more words that only one row has.

    Such a value may be a rare category, but it may also be a remark that identifies a patient.
    """
    if is_categorical(series) or column_kind(series) != "text":
        return []
    counts = series.value_counts()
    return [text for text in counts.index[counts == 1] if len(text.split()) > 2]


def labels_among_numeric_levels(series: pd.Series) -> list[str]:
    """Return the text levels of a categorical column that also has numeric levels, or else [].

    Stata and SPSS files give such a column when only some of its values have labels. The column
    must not have been standardised, because that turns all of its levels into text.
    """
    if not is_categorical(series):
        return []
    levels = list(series.cat.categories)
    if not any(isinstance(level, _NUMBERS) for level in levels):
        return []
    return [level for level in levels if isinstance(level, str)]


def missing_or_infinite(series: pd.Series) -> Array:
    """Return a mask, of shape (rows,), of a standardised column's missing and infinite values."""
    if series.dtype.kind == "f":
        return ~np.isfinite(series.to_numpy())
    return series.isna().to_numpy()


def stack_parts(
    name: str, parts: Parts, *, as_labels: bool, case_matters: bool = False
) -> pd.Series:
    """Check that the parts of a column are coded alike, and concatenate them.

    If `as_labels` is true, the values are meant as labels, and parts of different kinds are all
    converted to text. Otherwise different kinds raise an error, and so do numbers stored as text.
    Text levels that differ only in outer spaces always raise an error. Levels that differ only in
    case do so unless `case_matters` is true.
    """
    if all(part.dtype.kind == "f" for part in parts.values()):
        return pd.Series(np.concatenate([part.array for part in parts.values()]), name=name)

    # A part whose values are all missing can be joined to a part of any kind.
    kinds = {source: column_kind(part) for source, part in parts.items() if part.notna().any()}
    if not as_labels:
        _check_kinds(name, parts, kinds)
    elif len(set(kinds.values())) > 1:
        parts = {source: _to_text(part) for source, part in parts.items()}
    if "text" in kinds.values():
        parts = _unify_encodings(parts)
        _check_no_near_duplicates(name, parts, case_matters)
    return join(list(parts.values())).rename(name)


def _check_kinds(name: str, parts: Parts, kinds: Mapping[str, str]) -> None:
    """Raise an error if a part holds numbers stored as text, or if the parts' kinds differ."""
    for source, part_kind in kinds.items():
        if part_kind == "text":
            advice = f"write C({name_in_formula(name)}) on the right-hand side of a formula"
            check_no_numbers_as_text(name, parts[source], source, advice)
    if len(set(kinds.values())) > 1:
        contents = [
            f"{kinds[source]} in the {SOURCE_NAMES[source]} frame "
            f"({format_count(len(part), 'row')}, such as {format_values(part.dropna()[:2])})"
            for source, part in parts.items()
        ]
        raise FusionError(
            f"Column {name!r} holds {' but '.join(contents)}. Code it the same way in both frames."
        )


def join(parts: list[pd.Series]) -> pd.Series:
    """Concatenate standardised columns, without checks. The result is categorical if any is."""
    if any(is_categorical(part) for part in parts):
        return _join_as_categorical(parts)
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts, ignore_index=True)


def _join_as_categorical(parts: list[pd.Series]) -> pd.Series:
    """Concatenate columns of which at least one is categorical, and keep the order of its levels.

    The order comes from the part that declares the most levels in use, or from the first such part
    if there is a tie. Any other levels follow in the order in which they occur. The result is an
    ordered categorical only if all the categorical parts are, their orders agree, and one of them
    has every level.
    """
    declared = [part for part in parts if is_categorical(part)]
    all_ordered = all(part.cat.ordered for part in declared)
    declared_levels = [list(part.cat.categories) for part in declared]
    values = np.concatenate([part.to_numpy(dtype=object) for part in parts])

    # This dict serves as a set that keeps its order.
    kept_levels = dict.fromkeys(pd.unique(values[pd.notna(values)]))
    if all_ordered and all(levels == declared_levels[0] for levels in declared_levels):
        # An ordered scale keeps its unused levels, because a term may compare with one of them.
        kept_levels.update(dict.fromkeys(declared_levels[0]))

    orders = [_restrict(levels, kept_levels) for levels in declared_levels]
    joint_order = list(dict.fromkeys([*max(orders, key=len), *kept_levels]))
    one_part_has_all_levels = joint_order in orders
    orders_agree = all(order == _restrict(joint_order, order) for order in orders)
    ordered = all_ordered and one_part_has_all_levels and orders_agree
    return pd.Series(pd.Categorical(values, categories=joint_order, ordered=ordered))


def _restrict(levels: list[Any], allowed: Container[Any]) -> list[Any]:
    return [level for level in levels if level in allowed]


def check_no_numbers_as_text(name: str, part: pd.Series, source: str, if_labels: str) -> None:
    """Raise an error if a text part seems to hold measurements that were stored as text.

    `if_labels` ends the message. It tells the user what to do if the values really are labels.
    """
    if not any(re.fullmatch(_NUMBER_LIKE, text) for text in part.dropna().unique()):
        return

    # From here on, every array has one entry for each distinct value.
    counts = _rows_per_value(part)
    values = pd.Series(counts.index.to_numpy(dtype=object), dtype=object)
    number_like = values.str.fullmatch(_NUMBER_LIKE).to_numpy(dtype=bool)
    if is_categorical(part) and not values[number_like].str.contains(r"\d[.,]\d").any():
        # Whole numbers that were declared to be categories are codes.
        return
    if are_bands(values):
        # Ranges such as "<65" and "65+" are categories.
        return
    if 2 * number_like.sum() < len(values) and 2 * counts[number_like].sum() < counts.sum():
        # Numbers are a minority both of the distinct values and of the rows.
        return
    if values[number_like].str.fullmatch(r"\d+\.\d+\.\d{4}").all():
        # Dates such as 31.12.2020 have their own error message.
        return

    unreadable = pd.to_numeric(values, errors="coerce").isna().to_numpy()
    if values[unreadable].str.fullmatch(_DECIMAL_COMMA).any():
        fix = "If the file has decimal commas, read it again with decimal=','."
    elif unreadable.any():
        fix = "Correct those cells, or read the file again with na_values= to mark them as missing."
    else:
        fix = "Convert it with pandas.to_numeric."
    at_fault = unreadable if unreadable.any() else number_like
    raise FusionError(
        f"Column {name!r} holds numbers stored as text in the {SOURCE_NAMES[source]} frame: "
        f"{format_values(values[at_fault], most=3)} in "
        f"{format_count(counts[at_fault].sum(), 'row')}. {fix} If the values are "
        f"labels, {if_labels}."
    )


def _unify_encodings(parts: Parts) -> Parts:
    """Give one spelling, the first that occurs, to labels that are the same to a reader.

    For example, "é" can be stored as one Unicode character, or as "e" followed by an accent.
    """
    first_encodings: dict[str, str] = {}
    replacements = {}
    for part in parts.values():
        for label in part.dropna().unique():
            replacements[label] = first_encodings.setdefault(canonical(label), label)
    if len(first_encodings) == len(replacements):
        return parts
    return {
        source: standardise(part.map(lambda label: replacements.get(label, label)), source)
        for source, part in parts.items()
    }


def _check_no_near_duplicates(name: str, parts: Parts, case_matters: bool) -> None:
    """Raise an error if two levels differ only in outer spaces or, unless it matters, in case."""
    # This holds phrases such as "3 trial rows", for each level.
    occurrences: dict[str, list[str]] = defaultdict(list)
    for source, part in parts.items():
        for level, n_rows in part.value_counts().items():
            if n_rows:
                occurrences[level].append(format_count(n_rows, f"{SOURCE_NAMES[source]} row"))

    similar_levels = defaultdict(list)
    for level in occurrences:
        simplified = level.strip()
        if not case_matters:
            simplified = simplified.casefold()
        similar_levels[simplified].append(level)

    duplicates = [levels for levels in similar_levels.values() if len(levels) > 1]
    if duplicates:
        details = "; ".join(
            f"{level!r} in {' and '.join(occurrences[level])}" for level in duplicates[0]
        )
        raise FusionError(
            f"Column {name!r} has levels that differ only in case or outer spaces: {details}. "
            "Give them one spelling, for example with .str.strip().str.lower() in both frames."
        )


def name_in_formula(name: str) -> str:
    """Return a column's name as a formula must write it: in Q(...) unless it is a Python name."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"
