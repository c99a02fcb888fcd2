"""Which columns Table 1 describes, and why it leaves each of the others out."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.design.columns import Parts, is_free_text, kind, refuse_numbers_as_text, stack
from surrofuse.design.spelling import DATE_LIKE, as_text, spelling_in
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, FusionError, listing
from surrofuse.sources import TRIAL

FEW_VALUES, MOST_LEVELS = 5, 20
"""A number with so few values gets counts. Past so many levels, text may be an identifier."""
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|mrn|ssn)($|[\W_])|subjid|^(pid|patid|pidnum|rownames|unnamed: 0)$)"
    r"|[a-z]I[dD]$"
)
_RECORD_NUMBER = re.compile(r"[A-Za-z\d]*[-_ #]?\d{5,}[A-Za-z]?")


def named_columns(studies: Studies, keyword: str, columns: Any) -> list[str]:
    """An argument of `baseline_table` that names columns, checked."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    given = [] if columns is None else list(columns) if several else [columns]
    if not all(isinstance(name, str) for name in given):
        raise FusionError(f"{keyword}= takes the names of columns, such as ['age', 'sex'].")
    names = list(dict.fromkeys(spelling_in(name, studies.names) for name in given))
    for name in names:
        for source in studies.sources_with(name) or [TRIAL]:
            if kind(studies.column(name, source)) == "dates":
                raise FusionError(
                    f"Column {name!r} holds dates. Turn it into a number, such as the year."
                )
    return names


def chosen_columns(
    studies: Studies, columns: Any, categorical: Collection[str], nonnormal: Collection[str]
) -> tuple[list[str], dict[Any, str]]:
    """The columns to describe, and by default the reason for leaving out each of the others."""
    if both := [name for name in categorical if name in nonnormal]:
        raise FusionError(f"{listing(both)} is in both categorical= and nonnormal=. Choose one.")
    if columns is None:
        every = dict.fromkeys(name for frame in studies.frames.values() for name in frame)
        asked = {*categorical, *nonnormal}
        reasons = {name: "" if name in asked else reason_to_skip(studies, name) for name in every}
        names = [name for name, reason in reasons.items() if reason == ""]
        skipped = {name: reason for name, reason in reasons.items() if reason}
    else:
        names, skipped = named_columns(studies, "columns", columns), {}
        names += [name for name in (*categorical, *nonnormal) if name not in names]
    for name in (name for name in names if name not in categorical):
        column = stacked_column(studies, name)
        if kind(column) != "numbers" and (name in nonnormal or _numbers_as_text(column)):
            for source in studies.sources_with(name):
                part = studies.column(name, source)
                if kind(part) == "text":
                    refuse_numbers_as_text(name, part, source, "name the column in categorical=")
            raise FusionError(
                f"Column {name!r} holds text, so it has no median or mean. Convert it with "
                "pandas.to_numeric, or name it in categorical=."
            )
    return names, skipped


def reason_to_skip(studies: Studies, name: Any) -> str | None:
    """Why the default table leaves a column out: empty if it does not, and None for the arms."""
    if name in (studies.treatment, studies.source):
        return None
    if name in (studies.cluster, studies.weights):
        return "the clusters" if name == studies.cluster else "the weights"
    try:
        parts = {s: studies.column(name, s).dropna() for s in studies.sources_with(name)}
        column = stacked_column(studies, name).dropna()
    except FusionError:
        return "values that cannot be read, or levels that differ only in case or spaces"
    if len(having := [source for source, part in parts.items() if len(part)]) < 2:
        return f"only in the {SOURCE_NAMES[having[0]]} frame" if having else "blank"
    if any(map(_holds_dates, parts.values())):
        return "dates or durations"
    if kind(column) == "text":
        if _numbers_as_text(column):
            return "numbers stored as text"
        if is_free_text(column) or _labels_are_identifiers(str(name), parts):
            return "free text or identifiers"
        return ""
    return "identifiers" if any(_counts_rows(str(name), part) for part in parts.values()) else ""


def stacked_column(studies: Studies, name: str) -> pd.Series:
    """A column over both frames. A frame that lacks it has it blank."""
    parts = {
        source: studies.column(name, source)
        if name in frame
        else pd.Series(np.full(len(frame), np.nan))
        for source, frame in studies.frames.items()
    }
    return stack(name, parts, as_labels=True)


def _holds_dates(part: pd.Series) -> bool:
    if kind(part) != "text":
        return kind(part) == "dates"
    return bool(pd.Series(part.unique()).map(as_text).astype(object).str.fullmatch(DATE_LIKE).all())


def _numbers_as_text(column: pd.Series) -> bool:
    values = pd.Series(column.dropna().unique(), dtype=object).str.replace(",", ".")
    return len(values) > MOST_LEVELS and pd.to_numeric(values, errors="coerce").notna().mean() > 0.5


def _labels_are_identifiers(name: str, parts: Parts) -> bool:
    """Check whether the labels of a text column name patients, who may each have several rows."""
    trial, obs = ({as_text(label) for label in part.unique()} for part in parts.values())
    labels = trial | obs
    if len(labels) <= FEW_VALUES:
        return False
    if _ID_NAME.search(name) or all(_RECORD_NUMBER.fullmatch(label) for label in labels):
        return True
    if any(MOST_LEVELS < part.nunique() > len(part) / 5 for part in parts.values()):
        return True
    # The two studies share categories such as countries, but they seldom share patients.
    shared_by_few = 2 * len(trial & obs) < min(len(trial), len(obs))
    return len(labels) > MOST_LEVELS and shared_by_few


def _counts_rows(name: str, part: pd.Series) -> bool:
    """Whether whole numbers name the rows, and measure nothing."""
    values, distinct = part.astype(float), part.nunique()
    if distinct <= FEW_VALUES or ((values % 1).any() and part.dtype.kind == "f"):
        return False
    if part.dtype.kind != "f":  # declared categories
        return bool(MOST_LEVELS < distinct > len(part) / 5 or _ID_NAME.search(name))
    counted = distinct == len(part) >= MOST_LEVELS and (
        part.is_monotonic_increasing or np.ptp(part.to_numpy()) < 2 * len(part)
    )
    return bool(counted or _ID_NAME.search(name))
