"""Code the treatment column as 1 for treated and 0 for control, without guessing which is which.

Unless the column already holds 0 and 1, the user names an arm with `treated=` or `control=`. If it
has more than two arms, the user names both of the arms to compare.

A source is one of the two studies, and a part is one source's rows of the column. The observational
study has no part if it did not record the treatment.
"""

from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import Parts, column_kind, stack_parts
from surrofuse.design.missing_codes import find_markers
from surrofuse.design.spelling import as_text, match_spelling
from surrofuse.errors import (
    SOURCE_NAMES,
    FusionError,
    format_count,
    format_values,
    to_python_scalar,
)
from surrofuse.sources import OBS, TRIAL

OTHER_ARM = -1
"""The code of a row whose arm is neither of the two that are compared."""

_MAX_LABELS_SHOWN = 4
"""An error message counts the rows of at most this many labels in each source."""


class _TreatmentColumn:
    """The treatment as the user coded it.

    Attributes
    ----------
    name : str
        The column's name.
    values : dict
        Each source's values, as an array of shape (rows,).
    labels_by_source : dict
        Each source's distinct labels, without missing values.
    labels : list
        The distinct labels of all sources, in the order in which they first occur.
    """

    def __init__(self, name: str, parts: Parts) -> None:
        self.name = name
        self.values = {source: _as_array(part) for source, part in parts.items()}
        self.labels_by_source = {
            source: pd.unique(values[pd.notna(values)]) for source, values in self.values.items()
        }
        all_labels = [label for labels in self.labels_by_source.values() for label in labels]
        self.labels = list(dict.fromkeys(all_labels))

    def error(self, problem: str) -> FusionError:
        """Return an error that counts the rows of each label, and then states the problem."""
        tallies = []
        for source, labels in self.labels_by_source.items():
            for label in labels[:_MAX_LABELS_SHOWN]:
                rows = format_count(
                    (self.values[source] == label).sum(), f"{SOURCE_NAMES[source]} row"
                )
                tallies.append(f"{format_values([label])} in {rows}")
        for source, values in self.values.items():
            n_missing = pd.isna(values).sum()
            if n_missing:
                rows = format_count(n_missing, f"{SOURCE_NAMES[source]} row")
                tallies.append(f"a missing value in {rows}")
        return FusionError(f"Treatment {self.name!r} has {', '.join(tallies)}. {problem}")


def code_treatment(
    name: str, parts: Parts, treated: Any, control: Any
) -> tuple[dict[str, pd.Series], tuple[Any, Any]]:
    """Return each source's coded treatment, and the labels of the treated and control arms.

    The codes are 1, 0 and `OTHER_ARM`, and a missing treatment stays missing. `treated` and
    `control` are the user's arguments, each of which may be None.
    """
    parts = _match_labels_across_sources(name, parts)
    column = _TreatmentColumn(name, parts)
    if len(column.labels) > 2 and name in column.labels:
        raise column.error(
            "A header row is repeated among the data. Drop it, and read the file again."
        )
    _check_no_missing_value_codes(name, parts, treated, control)
    _check_number_of_arms(column, both_named=treated is not None and control is not None)
    treated, control = _choose_arms(column, treated, control)

    coded = {}
    for source, values in column.values.items():
        conditions = [pd.isna(values), values == treated, values == control]
        codes = np.select(conditions, [np.nan, 1, 0], default=OTHER_ARM)
        coded[source] = pd.Series(codes, name=name)
    return coded, (to_python_scalar(treated), to_python_scalar(control))


def _match_labels_across_sources(name: str, parts: Parts) -> Parts:
    """Give each text label one spelling in both sources.

    For example, one file may store "é" as one Unicode character, and the other as "e" followed by
    an accent. The parts are returned unchanged unless all of them are text.
    """
    kinds = {column_kind(part) for part in parts.values()}
    if kinds == {"numbers"}:
        return parts
    # Stacking unifies the spellings. It raises an error if two labels differ only in case or outer
    # spaces, so it is also run as a check on parts of different kinds.
    stacked = stack_parts(name, parts, as_labels=True)
    if kinds != {"text"}:
        return parts
    n_trial = len(parts[TRIAL])
    matched = {TRIAL: stacked[:n_trial], OBS: stacked[n_trial:]}
    return {source: matched[source] for source in parts}


def _as_array(part: pd.Series) -> Array:
    """Return a part's values as an array that can be compared with any label."""
    if part.dtype.kind in "mM":
        # The dates and durations of numpy cannot be compared with numbers, but objects can.
        part = part.astype(object)
    return np.asarray(part)


def _check_no_missing_value_codes(name: str, parts: Parts, treated: Any, control: Any) -> None:
    """Raise an error for a label such as "NA" or ".", unless the user has named it as an arm."""
    named_arms = [as_text(label) for label in (treated, control) if label is not None]
    markers = find_markers(name, parts, intended=named_arms)
    if markers is not None:
        raise FusionError(
            f"{markers.problem} {markers.fix} If it is the label of an arm, name that arm with "
            "treated= or control=, or give it another label."
        )


def _check_number_of_arms(column: _TreatmentColumn, both_named: bool) -> None:
    """Raise an error if there are more than two arms to compare, or the trial has fewer."""
    n_arms = len(column.labels)
    if n_arms > 2 and not both_named:
        raise column.error(
            f"That makes {n_arms:,} arms, but surrofuse compares only two. Name those two with "
            "treated= and control=, and the other arms will be excluded. Code the arms the same "
            "way in both frames."
        )
    if len(column.labels_by_source[TRIAL]) < 2:
        problem = "The trial frame has an empty arm. It needs both treated and control rows."
        if pd.isna(column.values[TRIAL]).any():
            problem += (
                " If the missing values are the other arm, fill in its label. pandas.read_csv "
                "reads labels such as 'None' and 'NA' as missing, unless you pass "
                "keep_default_na=False and na_values=['']."
            )
        raise column.error(problem)


def _choose_arms(column: _TreatmentColumn, treated: Any, control: Any) -> tuple[Any, Any]:
    """Return the labels of the treated and the control arm, from the user's arguments."""
    if treated is None and control is None:
        if set(column.labels) != {0, 1}:
            choices = " or ".join(f"treated={format_values([label])}" for label in column.labels)
            raise column.error(f"Say which label is the treated arm: {choices}.")
        treated = 1

    if treated is not None:
        treated = _find_label(column, "treated", treated)
    if control is not None:
        control = _find_label(column, "control", control)
    if treated == control:
        raise column.error(
            f"treated= and control= are both {format_values([treated])}. Name two different arms."
        )

    # An arm can be left unnamed only if there are exactly two labels.
    if treated is None:
        treated = next(label for label in column.labels if label != control)
    if control is None:
        control = next(label for label in column.labels if label != treated)
    if not {treated, control} <= set(column.labels_by_source[TRIAL]):
        raise column.error(
            "The trial frame has an empty arm. Name two arms that occur in that frame."
        )
    return treated, control


def _find_label(column: _TreatmentColumn, keyword: str, label: Any) -> Any:
    """Return the label that the user gave for `keyword`, as the column spells it."""
    if isinstance(label, str | bytes):
        label = match_spelling(as_text(label), column.labels)
    # Unlike numpy, pandas counts a date or a duration as a scalar. pd.NA cannot be compared.
    is_one_value = pd.api.types.is_scalar(label) and pd.notna(label)
    if not is_one_value or label not in column.labels:
        no_label = "neither label" if len(column.labels) == 2 else "none of them"
        raise column.error(
            f"{keyword}={label!r} is {no_label}. Pass one of {format_values(column.labels)}."
        )
    return label
