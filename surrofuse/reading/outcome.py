"""Read an uncensored outcome as numbers, and check or choose the GLM family that is fitted to it.

The outcome is a `Factor`: the expression on the left of the outcome formula, such as `y` or
`I(y > 12)`. A `DataTable` holds the columns that the expression needs, on the rows to be read.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.errors import Doubt, FusionError, OutcomeWarning, format_count, format_values
from surrofuse.formulas.evaluate import (
    Categories,
    DataTable,
    check_no_markers_in_outcome,
    evaluate_factor,
)
from surrofuse.formulas.factor import Factor
from surrofuse.models.families import Family
from surrofuse.models.registry import outcome_family

MAX_STRAY_CODES = 3
MAX_STRAY_SHARE = 0.3
"""An outcome looks binary if, besides its two values, it has at most 3 other whole numbers, and
these are in under 30% of the rows."""

SCREENED_ROWS = 1000
"""The first rows are enough to rule out a continuous outcome, which saves sorting all of them."""


class FamilyChoice(NamedTuple):
    """The family that was chosen for an outcome, because the user named none."""

    family: Family
    note: str
    """The sentence of the summary that explains the choice."""
    doubts: tuple[Doubt, ...] = ()
    """The warnings to issue, if the choice may be wrong."""


def read_outcome(factor: Factor, table: DataTable) -> Array:
    """Return the outcome as floats of shape (rows of the table,), with True as 1."""
    values = evaluate_factor(factor, table, "outcome formula")
    check_no_markers_in_outcome(factor, table)
    if isinstance(values, Categories):
        numbers = values.as_numbers()
        if numbers is None:
            levels = values.values.categories
            raise FusionError(
                f"Outcome {factor.code!r} is text ({format_values(levels)}) in "
                f"{_describe_all_rows(table)}. Replace any label for 'unknown' with a missing "
                f"value. Then say which label is the event: write I({factor.code} == label) ~ ...."
            )
        values = numbers
    if values.size != len(values):
        raise FusionError(f"Outcome {factor.code!r} has {values.shape[1]} columns. Give just one.")
    _check_outcome_varies(values, factor.code, table)
    return values.ravel()


def _check_outcome_varies(values: Array, name: str, table: DataTable) -> None:
    """Raise an error if the outcome is constant, or too small or too large to compute with."""
    if (values == 1).all():
        raise FusionError(
            f"Outcome {name!r} is 1 in {_describe_all_rows(table)}, so no effect can be computed. "
            "The outcome must vary. If it is a flag whose missing values mean 'no', fill them in "
            "before the analysis. Otherwise check how the endpoint is defined."
        )
    has_usable_range = 1e-100 < np.ptp(values) < 1e100
    if not has_usable_range or np.abs(values).max() > 1e100:
        raise FusionError(
            f"Outcome {name!r} runs from {values.min():g} to {values.max():g} in "
            f"{_describe_all_rows(table)}, so no effect can be computed. The outcome must vary, on "
            "a scale between 1e-100 and 1e100. Check how the endpoint is defined."
        )


def _describe_all_rows(table: DataTable) -> str:
    """Count a table's rows in words, as in '20 trial rows and 300 observational rows'."""
    return table.describe_rows(np.ones(table.n_rows, dtype=bool))


def check_family(family: Family, obs_values: Array, name: str) -> None:
    """Raise an error if the user's family cannot have one of the observational outcomes."""
    impossible = family.impossible(obs_values)
    if impossible.any():
        raise FusionError(
            f"Outcome {name!r} has {format_values(np.unique(obs_values[impossible]), most=3)} in "
            f"{format_count(impossible.sum(), 'observational row')}, but the {family.name} family "
            f"needs {family.support}. Recode the outcome, for example as I({name} == 2) if it is "
            "coded 1/2, or choose another family."
        )


def choose_family(obs_values: Array, trial_values: Array, name: str) -> FamilyChoice:
    """Choose the binomial family for a 0/1 outcome, and the Gaussian family for any other.

    `trial_values` has the trial's outcomes if the estimate depends on them, and is empty otherwise.
    """
    if len(np.unique(trial_values)) == 2 and np.isin(obs_values, (0, 1)).all():
        # With two values in each frame, the outcome is binary. If the trial codes it differently,
        # that must raise an error later, and must not make the family Gaussian.
        trial_values = np.empty(0)
    values = np.concatenate([trial_values, obs_values])
    low = values.min()
    high = values.max()
    has_two_values = ((values == low) | (values == high)).all()
    if has_two_values and low == 0 and high == 1:
        note = "The outcome is 0/1, so the family is binomial."
        return FamilyChoice(outcome_family("binomial"), note)

    doubts = []
    if has_two_values:
        text = (
            f"Outcome {name!r} has only the values {low:g} and {high:g}, and is fitted as "
            f"Gaussian. If it is binary, write I({name} == {high:g}). Otherwise pass "
            "family='gaussian'."
        )
        doubts.append(Doubt(OutcomeWarning, "two values", name, text))
    else:
        is_stray = _flag_stray_codes(values)
        if is_stray.any():
            row_noun = "row" if trial_values.size else "observational row"
            text = (
                f"Outcome {name!r} is binary except for "
                f"{format_values(np.unique(values[is_stray]))} in "
                f"{format_count(is_stray.sum(), row_noun)}, and is fitted as Gaussian. If that is "
                "a code for 'unknown', replace it with a missing value. Otherwise pass "
                "family='gaussian'."
            )
            doubts.append(Doubt(OutcomeWarning, "stray codes", name, text))
    note = "The outcome is not 0/1, so the family is gaussian."
    return FamilyChoice(outcome_family("gaussian"), note, tuple(doubts))


def _flag_stray_codes(values: Array) -> Array:
    """Flag the few odd values, such as 9 or -1, of an outcome that is otherwise 0/1 or 1/2.

    No row is flagged if the outcome does not look like that.
    """
    no_rows = np.zeros(len(values), dtype=bool)
    if len(pd.unique(values[:SCREENED_ROWS])) > 2 + MAX_STRAY_CODES:
        return no_rows
    for low in (0, 1):
        is_stray = (values != low) & (values != low + 1)
        codes = np.unique(values[is_stray])
        are_few = 0 < len(codes) <= MAX_STRAY_CODES and is_stray.mean() < MAX_STRAY_SHARE
        are_whole_numbers = (codes % 1 == 0).all()
        # Values such as 0, 1, 2 or 1, 2, 3 are a count or a score, and not codes for "unknown".
        looks_like_count = low + 2 in codes or (low == 1 and 0 in codes)
        if are_few and are_whole_numbers and not looks_like_count:
            return is_stray
    return no_rows
