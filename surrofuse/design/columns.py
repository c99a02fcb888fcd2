"""Reduce any pandas column to one of four kinds, and stack it across the two frames.

The kinds are float64 numbers, text (object), declared categories and dates. Bools and every
integer type become float64, which rules out patsy's two-column bools and int8 overflow.
"""

import datetime
import keyword
import re
from collections import defaultdict
from collections.abc import Mapping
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
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing

Parts = Mapping[str, pd.Series]
"""One column as each source has it, keyed by 'rct' and 'obs'."""

_NUMBERS = (Real, Decimal, np.bool_)
_DATES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)
_SAS_ZERO = 16.0**-65
"""What pandas reads for a zero in a SAS transport file."""
_NUMBER_LIKE = (
    r"\s*[<>≤≥~=]*\s*[-+−(]?\s*[$€£]?\s*(\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)


def standardise(series: pd.Series, where: str) -> pd.Series:
    """Give a column one of the four kinds and a positional index. Blank text is missing."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = standardise(pd.Series(dtype.categories, name=series.name), where)
        codes, levels = pd.factorize(levels)
        values: Any = pd.Categorical.from_codes(
            np.append(codes, -1)[series.array.codes], levels, ordered=dtype.ordered
        )
    elif dtype.kind in "biuf":
        values = series.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind == "f" and (values == _SAS_ZERO).any():
            values = np.where(values == _SAS_ZERO, 0.0, values)
    elif dtype.kind in "mM":
        values = series.array
    else:
        return _from_objects(series, where)
    return pd.Series(values, name=series.name, copy=False)


def _from_objects(series: pd.Series, where: str) -> pd.Series:
    cells = series.to_numpy(dtype=object)
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # lists, dicts and the like cannot be hashed
        distinct = cells
    usable = (str, bytes, *_NUMBERS, *_DATES, pd.Interval, UUID, Enum)
    for odd in (value for value in distinct if not isinstance(value, usable)):
        rows = sum(isinstance(cell, type(odd)) for cell in cells)
        raise FusionError(
            f"Column {series.name!r} holds {type(odd).__name__} objects in {count(rows, 'row')} "
            f"of the {where} frame. Convert it to real numbers or to text."
        )
    values = [None if isinstance(v, str | bytes) and not v.strip() else v for v in distinct]
    present = [value for value in values if value is not None]
    if all(isinstance(value, _NUMBERS) for value in present):
        table = np.array([*values, None], dtype=float)
    elif all(isinstance(value, _DATES) for value in present):
        table = np.array([*values, None], dtype=object)
    else:
        table = np.array([*(v if v is None else as_text(v) for v in values), None], dtype=object)
    return pd.Series(table[codes], name=series.name, dtype=table.dtype)


def identifiers(series: pd.Series, where: str) -> pd.Series:
    """Standardise a column of labels, keeping apart integers that are too long for a float."""
    standard = standardise(series, where)
    if kind(standard) == "numbers" and (np.abs(np.asarray(standard, dtype=float)) >= 2**53).any():
        return standardise(series.astype(object).map(as_text, na_action="ignore"), where)
    return standard


def kind(series: pd.Series) -> str:
    """Say whether a standardised column's values are 'numbers', 'text' or 'dates'."""
    values = series.cat.categories if is_category(series) else series
    if types.is_numeric_dtype(values.dtype):
        return "numbers"
    return "text" if types.infer_dtype(values) in ("string", "empty") else "dates"


def is_category(series: pd.Series) -> bool:
    """Whether the user declared the column categorical."""
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_free_text(series: pd.Series) -> bool:
    """Check whether most rows, or most values, of a standardised text column are unique."""
    tally = series.value_counts().loc[lambda counts: counts > 0]
    n_unique = (tally == 1).sum()
    return bool(2 * n_unique > tally.sum() or 2 * n_unique > max(len(tally), 5))


def personal_phrases(series: pd.Series) -> list[str]:
    """List the values of three or more words that only one row has.

    Such a value may be a rare category, but it may also be a remark that identifies a patient.
    """
    if is_category(series) or kind(series) != "text":
        return []
    tally = series.value_counts()
    return [text for text in tally.index[tally == 1] if len(text.split()) > 2]


def partly_labelled(series: pd.Series) -> list[str]:
    """The labels of a raw column whose other categories are numbers, as Stata and SPSS give it."""
    levels = list(series.cat.categories) if is_category(series) else []
    labels = [level for level in levels if isinstance(level, str)]
    return labels if any(isinstance(level, _NUMBERS) for level in levels) else []


def unusable(series: pd.Series) -> Array:
    """Flag the missing and infinite values of a standardised column."""
    if series.dtype.kind == "f":
        return ~np.isfinite(series.to_numpy())
    return series.isna().to_numpy()


def stack(name: str, parts: Parts, *, as_labels: bool, case_matters: bool = False) -> pd.Series:
    """Join a column across sources. `as_labels` says that its values are meant as labels."""
    if all(part.dtype.kind == "f" for part in parts.values()):
        return pd.Series(np.concatenate([part.array for part in parts.values()]), name=name)
    kinds = {source: kind(part) for source, part in parts.items() if part.notna().any()}
    if not as_labels:
        for source in (source for source in kinds if kinds[source] == "text"):
            if_labels = f"write C({spelled(name)}) on the right-hand side of a formula"
            refuse_numbers_as_text(name, parts[source], source, if_labels)
    if len(set(kinds.values())) > 1:
        if not as_labels:
            held = [
                f"{kinds[source]} in the {SOURCE_NAMES[source]} frame "
                f"({count(len(part), 'row')}, such as {listing(part.dropna()[:2])})"
                for source, part in parts.items()
            ]
            raise FusionError(f"Column {name!r} holds {' but '.join(held)}. Code it alike in both.")
        parts = {s: p.astype(object).map(as_text, na_action="ignore") for s, p in parts.items()}
    if "text" in kinds.values():
        parts = _one_spelling(parts)
        _refuse_near_duplicates(name, parts, case_matters)
    return join(list(parts.values())).rename(name)


def join(parts: list[pd.Series]) -> pd.Series:
    """Concatenate standardised columns. Declared levels keep their order, the trial's first."""
    declared = [part for part in parts if is_category(part)]
    if not declared:
        if len({part.dtype for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]
        return pd.concat(parts, ignore_index=True)
    values = np.concatenate([part.to_numpy(dtype=object) for part in parts])
    seen = dict.fromkeys(pd.unique(values[pd.notna(values)]))
    scales = [list(part.cat.categories) for part in declared if part.cat.ordered]
    if len(scales) == len(declared) and all(scale == scales[0] for scale in scales):
        # An ordered scale keeps its unused levels, because a term may compare with one of them.
        seen |= dict.fromkeys(scales[0])
    orders = [[level for level in part.cat.categories if level in seen] for part in declared]
    levels = list(dict.fromkeys([*max(orders, key=len), *seen]))
    ordered = all(part.cat.ordered for part in declared) and levels in orders
    agree = all(order == [level for level in levels if level in order] for order in orders)
    return pd.Series(pd.Categorical(values, categories=levels, ordered=ordered and agree))


def refuse_numbers_as_text(name: str, part: pd.Series, source: str, if_labels: str) -> None:
    """Raise an error if a text column holds numbers. `if_labels` says how to keep it as text."""
    if not any(re.fullmatch(_NUMBER_LIKE, text) for text in part.dropna().unique()):
        return
    counts = part.value_counts().loc[lambda tally: tally > 0]
    values = pd.Series(counts.index.to_numpy(dtype=object), dtype=object)
    numeric = values.str.fullmatch(_NUMBER_LIKE).to_numpy(dtype=bool)
    if is_category(part) and not values[numeric].str.contains(r"\d[.,]\d").any():
        return  # whole numbers that were declared to be categories are codes
    if are_bands(values):
        return
    if 2 * numeric.sum() < len(values) and 2 * counts[numeric].sum() < counts.sum():
        return
    if values[numeric].str.fullmatch(r"\d+\.\d+\.\d{4}").all():
        return  # dates such as 31.12.2020 have their own message
    unread = pd.to_numeric(values, errors="coerce").isna().to_numpy()
    if values[unread].str.fullmatch(r"\s*[-+]?[\d.]*,\d+([eE][-+]?\d+)?\s*").any():
        fix = "If the file has decimal commas, read it again with decimal=','."
    elif unread.any():
        fix = "Correct those cells, or read the file again with na_values= to mark them missing."
    else:
        fix = "Convert it with pandas.to_numeric."
    culprits = unread if unread.any() else numeric
    raise FusionError(
        f"Column {name!r} holds numbers stored as text in the {SOURCE_NAMES[source]} frame: "
        f"{listing(values[culprits], most=3)} in {count(counts[culprits].sum(), 'row')}. "
        f"{fix} If the values are labels, {if_labels}."
    )


def _one_spelling(parts: Parts) -> Parts:
    """Where one label has several encodings, use the first that occurs."""
    first: dict[str, str] = {}
    labels = [label for part in parts.values() for label in part.dropna().unique()]
    spelling = {label: first.setdefault(canonical(label), label) for label in labels}
    if len(first) == len(spelling):
        return parts
    return {
        source: standardise(part.map(lambda x: spelling.get(x, x)), source)
        for source, part in parts.items()
    }


def _refuse_near_duplicates(name: str, parts: Parts, case_matters: bool) -> None:
    spellings: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for source, part in parts.items():
        for level, rows in part.value_counts().items():
            if rows:
                found = count(rows, f"{SOURCE_NAMES[source]} row")
                spellings[level.strip() if case_matters else level.strip().casefold()][
                    level
                ].append(found)
    for group in (group for group in spellings.values() if len(group) > 1):
        found = "; ".join(f"{level!r} in {' and '.join(rows)}" for level, rows in group.items())
        raise FusionError(
            f"Column {name!r} has levels that differ only in case or outer spaces: {found}. "
            "Give them one spelling, for example with .str.strip().str.lower() in both frames."
        )


def spelled(name: str) -> str:
    """A column's name as a formula must spell it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"
