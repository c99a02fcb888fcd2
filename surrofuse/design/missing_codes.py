"""Recognise two ways in which clinical files blur the line between a value and a missing value.

A marker, such as "." or "NULL", looks like a value but means that the value is missing. A flag that
is "Y" or empty looks incomplete, but its empty cells mean "no". Neither is converted
automatically, because "NA" can also be a region, and an empty cell can also be unknown.

A source is one of the two studies, and a part is one source's rows of a column. The parts have been
through `columns.standardise`.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from surrofuse.design.columns import STORED_AS_BYTES, Parts, column_kind, missing_or_infinite
from surrofuse.errors import (
    SOURCE_NAMES,
    Doubt,
    InputWarning,
    format_count,
    format_values,
    join_words,
    to_python_scalar,
)

MARKER = re.compile(
    r"""
    [-.?–—]+                                # placeholders, such as SAS's dot
    | \.[a-z_]                              # the special missing values of SAS and Stata
    | na | n/a | n\.a\.? | <na> | nan | nat # R and pandas
    | null | \(null\) | \\n                 # databases
    | \#n/a | \#(null|value|div/0|ref|num)! # spreadsheets
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""The text that common software writes for a missing value."""
UNKNOWN = {"unknown", "unk", "not known", "nk", "nd", "n/d", "not done", "not recorded"}
"""In an outcome, these words usually mean that it is missing. Some trials count such rows as
failures on purpose, so the words get a warning and not an error."""
REGION_COLUMN = re.compile(r"region|country|continent", re.IGNORECASE)
REGIONS = {"eu", "eur", "europe", "emea", "asia", "apac", "latam", "row"}
"""In a column with such a name, or with any of these labels, "NA" means North America."""
YES = {"y", "yes", "true", "x", "checked", "1"}
"""The values with which a flag is usually set."""
NO = {"n", "no", "false", "0"}
"""A column whose only observed value is one of these records a rare condition. It is not a flag."""


@dataclass(frozen=True)
class MissingValueMarkers:
    """The missing-value markers in one text column."""

    column: str
    labels: tuple[str, ...]
    n_rows: Mapping[str, int]
    """The number of rows that have a marker, in each source in which the column holds text."""
    stored_as_bytes: bool = False
    """Whether a frame holds the column as bytes, as pandas does after reading a SAS file."""

    @property
    def problem(self) -> str:
        """The sentence of a message that says where the markers are."""
        return (
            f"Column {self.column!r} has {format_values(self.labels)} in "
            f"{_rows_in_words(self.n_rows)}, which looks like a code for a missing value."
        )

    @property
    def fix(self) -> str:
        """The sentence of a message that says how to make the markers missing."""
        labels: list[str | bytes] = list(self.labels)
        if self.stored_as_bytes:
            labels += [label.encode() for label in self.labels]
        return (
            "If the value is missing, mark it as missing, for example with "
            f"frame[{self.column!r}].replace({labels!r}, np.nan)."
        )

    def warning(self) -> Doubt:
        """Return the warning that the markers were analysed as ordinary values."""
        text = (
            f"{self.problem} It was analysed as an ordinary value. {self.fix} If it is a real "
            "category, give it a name such as 'not applicable'."
        )
        return Doubt(InputWarning, "missing-value marker", self.column, text)


def find_markers(
    name: str, parts: Parts, intended: Collection[Any] = (), in_outcome: bool = False
) -> MissingValueMarkers | None:
    """Find the markers in a standardised column, apart from any `intended` labels.

    Return None if there is no marker. The word "missing" is a marker only if `in_outcome` is true,
    because in a covariate it is a deliberate category.
    """
    text_parts, labels = _text_parts_and_labels(parts)
    candidates = [label for label in labels if MARKER.fullmatch(label.strip())]
    if in_outcome:
        candidates += [label for label in labels if label.strip().casefold() == "missing"]
    markers = tuple(
        label
        for label in candidates
        if label not in intended and not _is_real_category(label, name, labels)
    )
    return _describe_markers(name, markers, text_parts)


def find_unknown_labels(
    name: str, parts: Parts, intended: Collection[Any]
) -> MissingValueMarkers | None:
    """Find words such as "unknown" in a standardised column, apart from any `intended` labels."""
    text_parts, labels = _text_parts_and_labels(parts)
    words = tuple(
        label for label in labels if label.strip().casefold() in UNKNOWN and label not in intended
    )
    return _describe_markers(name, words, text_parts)


def _text_parts_and_labels(parts: Parts) -> tuple[Parts, list[str]]:
    """Return the parts that hold text, and their distinct labels in order of appearance."""
    text_parts = {source: part for source, part in parts.items() if column_kind(part) == "text"}
    all_labels = [label for part in text_parts.values() for label in part.dropna().unique()]
    return text_parts, list(dict.fromkeys(all_labels))


def _describe_markers(
    name: str, markers: tuple[str, ...], text_parts: Parts
) -> MissingValueMarkers | None:
    """Count the rows that have the markers, or return None if there are no markers."""
    if not markers:
        return None
    n_rows = {source: int(part.isin(markers).sum()) for source, part in text_parts.items()}
    stored_as_bytes = any(STORED_AS_BYTES in part.attrs for part in text_parts.values())
    return MissingValueMarkers(name, markers, n_rows, stored_as_bytes)


def _is_real_category(label: str, name: str, labels: Collection[str]) -> bool:
    """Recognise "NA" for North America, and "-" for a negative test result."""
    folded = {other.strip().casefold() for other in labels}
    if label.strip() == "NA":
        return bool(REGION_COLUMN.search(str(name)) or folded & REGIONS)
    if set(label.strip()) <= set("-–—"):
        return any(other.startswith("+") for other in folded)
    return False


@dataclass(frozen=True)
class YesOrMissingFlag:
    """A column that has a single value or is missing, such as "Y" or empty."""

    column: str
    value: Any
    """The value as the user's frame spells it."""
    n_missing: Mapping[str, int]
    """The number of missing values, in each source in which the column looks like a flag."""

    @property
    def advice(self) -> str:
        """The sentences of a message that describe the flag and say how to recode it."""
        frames = join_words([f"the {SOURCE_NAMES[source]} frame" for source in self.n_missing])
        return (
            f"Column {self.column!r} has only the value {self.value!r} in {frames}, and is missing "
            f"in {_rows_in_words(self.n_missing)}. If a missing value there means 'no', recode the "
            f"column in both frames with frame[{self.column!r}].isin([{self.value!r}]). The "
            "result is True or False, so a formula then needs only the column's name."
        )

    def warning(self, consequence: str) -> Doubt:
        """Return the warning. `consequence` is a sentence on the flag's effect on the analysis."""
        return Doubt(InputWarning, "yes or missing", self.column, f"{self.advice} {consequence}")


def find_flag(
    name: str, parts: Parts, frames: Mapping[str, pd.DataFrame]
) -> YesOrMissingFlag | None:
    """Describe a column that looks like a flag in any source, or return None if it does not.

    If the other source has further values, the single value may be an entry criterion, as in a
    trial of women. The column then counts as a flag only if that value is a usual word for "yes".
    """
    distinct = {
        source: list(part[~missing_or_infinite(part)].unique()) for source, part in parts.items()
    }
    has_one_value_overall = len(set().union(*distinct.values())) == 1
    n_missing = {}
    original_value = None
    for source, part in parts.items():
        if len(distinct[source]) != 1 or not part.isna().any():
            continue
        word = str(to_python_scalar(distinct[source][0])).strip().casefold()
        if word in YES or (has_one_value_overall and word not in NO):
            n_missing[source] = int(part.isna().sum())
            # A standardised column is indexed by its rows' positions in the frame.
            original_value = to_python_scalar(frames[source][name].iloc[part.first_valid_index()])
    if not n_missing:
        return None
    return YesOrMissingFlag(name, original_value, n_missing)


def _rows_in_words(n_rows: Mapping[str, int]) -> str:
    """Count rows by source, as in '2 trial rows and 1 observational row'."""
    return join_words(
        [format_count(n, f"{SOURCE_NAMES[source]} row") for source, n in n_rows.items() if n]
    )
