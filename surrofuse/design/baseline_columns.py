"""Choose the columns that Table 1 describes, and give the reason for leaving out each other one.

By default the table describes the columns that both studies have. It leaves out identifiers, dates
and free text, which it recognises by their names and their values.

A source is one of the two studies. A part is one source's rows of a column.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.design.columns import (
    Parts,
    check_no_numbers_as_text,
    column_kind,
    is_free_text,
    stack_parts,
)
from surrofuse.design.spelling import DATE_LIKE, as_text, match_spelling
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, FusionError, format_values
from surrofuse.sources import TRIAL

MAX_DISCRETE_VALUES = 5
"""A column with at most this many distinct values gets counts, even if it holds numbers."""

MAX_CATEGORY_LEVELS = 20
"""A column with more levels than this may be an identifier, rather than a categorical variable."""

MAX_ROWS_PER_PATIENT = 5
"""Many levels are taken for identifiers if they average fewer rows than this."""

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|mrn|ssn)($|[\W_])|subjid|^(pid|patid|pidnum|rownames|unnamed: 0)$)"
    r"|[a-z]I[dD]$"
)
"""Matches column names such as "patient_id", "USUBJID" and "patientId"."""

_RECORD_NUMBER = re.compile(r"[A-Za-z\d]*[-_ #]?\d{5,}[A-Za-z]?")
"""Matches labels with five or more digits in a row, such as "MRN-004217"."""


def read_column_names(studies: Studies, keyword: str, columns: Any) -> list[str]:
    """Check an argument of `baseline_table` that names columns, and return the distinct names."""
    if columns is None:
        given = []
    elif isinstance(columns, Iterable) and not isinstance(columns, str):
        given = list(columns)
    else:
        given = [columns]
    if not all(isinstance(name, str) for name in given):
        raise FusionError(f"{keyword}= takes the names of columns, such as ['age', 'sex'].")

    names = list(dict.fromkeys(match_spelling(name, studies.column_names) for name in given))
    for name in names:
        # If neither frame has the column, asking the trial for it raises the usual error.
        sources = studies.sources_with(name) or [TRIAL]
        if any(column_kind(studies.column(name, source)) == "dates" for source in sources):
            raise FusionError(
                f"Column {name!r} holds dates. Turn it into a number, such as the year."
            )
    return names


def choose_columns(
    studies: Studies, columns: Any, categorical: Collection[str], nonnormal: Collection[str]
) -> tuple[list[str], dict[Any, str]]:
    """Return the names of the columns to describe, and the reason for skipping each other column.

    Reasons are given only if `columns` is None, which asks for the default choice. The columns in
    `categorical` and `nonnormal` are always described.
    """
    in_both = [name for name in categorical if name in nonnormal]
    if in_both:
        raise FusionError(
            f"{format_values(in_both)} is in both categorical= and nonnormal=. Choose one."
        )

    requested = [*categorical, *nonnormal]
    if columns is None:
        names, skipped = _default_columns(studies, requested)
    else:
        names = read_column_names(studies, "columns", columns)
        names += [name for name in requested if name not in names]
        skipped = {}

    for name in names:
        if name not in categorical:
            _check_text_column(studies, name, needs_median=name in nonnormal)
    return names, skipped


def stacked_column(studies: Studies, name: str) -> pd.Series:
    """Return a column for the rows of both studies. It is missing in a study that lacks it."""
    parts = {}
    for source, frame in studies.frames.items():
        if name in frame:
            parts[source] = studies.column(name, source)
        else:
            parts[source] = pd.Series(np.full(len(frame), np.nan))
    return stack_parts(name, parts, as_labels=True)


def _default_columns(
    studies: Studies, requested: Collection[str]
) -> tuple[list[str], dict[Any, str]]:
    """Sort the frames' columns into those to describe and those to skip, each with its reason."""
    all_names = dict.fromkeys(name for frame in studies.frames.values() for name in frame)
    names = []
    skipped = {}
    for name in all_names:
        if name in requested:
            names.append(name)
            continue
        if name in (studies.treatment, studies.study_indicator):
            # These two define the table's groups, so their absence needs no explanation.
            continue
        reason = _reason_to_skip(studies, name)
        if reason is None:
            names.append(name)
        else:
            skipped[name] = reason
    return names, skipped


def _reason_to_skip(studies: Studies, name: Any) -> str | None:
    """Return the reason why the default table leaves a column out, or None if it does not."""
    if name == studies.cluster:
        return "the clusters"
    if name == studies.weights:
        return "the weights"
    try:
        sources = studies.sources_with(name)
        parts = {source: studies.column(name, source).dropna() for source in sources}
        column = stacked_column(studies, name).dropna()
    except FusionError:
        return "values that cannot be read, or levels that differ only in case or spaces"

    sources_with_values = [source for source, part in parts.items() if len(part)]
    if not sources_with_values:
        return "all values missing"
    if len(sources_with_values) == 1:
        return f"only in the {SOURCE_NAMES[sources_with_values[0]]} frame"
    if any(_holds_dates(part) for part in parts.values()):
        return "dates or durations"
    if column_kind(column) == "text":
        if _holds_numbers_as_text(column):
            return "numbers stored as text"
        if is_free_text(column) or _labels_are_identifiers(str(name), parts):
            return "free text or identifiers"
    elif any(_numbers_are_identifiers(str(name), part) for part in parts.values()):
        return "identifiers"
    return None


def _check_text_column(studies: Studies, name: str, needs_median: bool) -> None:
    """Raise an error for a text column that needs a median, or that seems to hold measurements."""
    column = stacked_column(studies, name)
    if column_kind(column) == "numbers":
        return
    if needs_median or _holds_numbers_as_text(column):
        # Where it applies, this error is more helpful, because it names the cells at fault.
        for source in studies.sources_with(name):
            part = studies.column(name, source)
            if column_kind(part) == "text":
                check_no_numbers_as_text(name, part, source, "name the column in categorical=")
        raise FusionError(
            f"Column {name!r} holds text, so it has no median or mean. Convert it with "
            "pandas.to_numeric, or name it in categorical=."
        )


def _holds_dates(part: pd.Series) -> bool:
    """Say whether a part without missing values holds dates, even if they are stored as text."""
    if column_kind(part) != "text":
        return column_kind(part) == "dates"
    labels = pd.Series(part.unique()).map(as_text).astype(object)
    return bool(labels.str.fullmatch(DATE_LIKE).all())


def _holds_numbers_as_text(column: pd.Series) -> bool:
    """Say whether a text column has many distinct values, most of which can be read as numbers."""
    labels = pd.Series(column.dropna().unique(), dtype=object).str.replace(",", ".")
    if len(labels) <= MAX_CATEGORY_LEVELS:
        return False
    return pd.to_numeric(labels, errors="coerce").notna().mean() > 0.5


def _labels_are_identifiers(name: str, parts: Parts) -> bool:
    """Say whether the labels of a text column name patients, who may each have several rows."""
    trial_labels, obs_labels = (set(map(as_text, part.unique())) for part in parts.values())
    labels = trial_labels | obs_labels
    if len(labels) <= MAX_DISCRETE_VALUES:
        return False
    if _IDENTIFIER_NAME.search(name) or all(_RECORD_NUMBER.fullmatch(label) for label in labels):
        return True
    if any(_has_many_small_levels(part) for part in parts.values()):
        return True
    # The two studies share categories such as countries, but they seldom share patients.
    n_shared = len(trial_labels & obs_labels)
    few_are_shared = 2 * n_shared < min(len(trial_labels), len(obs_labels))
    return len(labels) > MAX_CATEGORY_LEVELS and few_are_shared


def _numbers_are_identifiers(name: str, part: pd.Series) -> bool:
    """Say whether the numbers of a part name its rows or its patients, and measure nothing."""
    values = part.astype(float)
    n_distinct = part.nunique()
    if n_distinct <= MAX_DISCRETE_VALUES:
        return False
    has_identifier_name = bool(_IDENTIFIER_NAME.search(name))
    declared_categorical = part.dtype.kind != "f"
    if declared_categorical:
        return has_identifier_name or _has_many_small_levels(part)
    if (values % 1).any():
        return False
    if has_identifier_name:
        return True
    if n_distinct < len(part) or len(part) < MAX_CATEGORY_LEVELS:
        return False
    # Distinct integers are row numbers if they are sorted, or if they fill over half their range.
    return bool(part.is_monotonic_increasing or np.ptp(part.to_numpy()) < 2 * len(part))


def _has_many_small_levels(part: pd.Series) -> bool:
    """Say whether a part has many levels with only a few rows each, as patients' labels do."""
    n_levels = part.nunique()
    return n_levels > MAX_CATEGORY_LEVELS and n_levels > len(part) / MAX_ROWS_PER_PATIENT
