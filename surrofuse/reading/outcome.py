"""Read the outcome, and match it with a family."""

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.errors import Doubt, FusionError, OutcomeWarning, count, listing
from surrofuse.formulas.evaluate import Categories, Table, evaluate, refuse_markers_in_outcome
from surrofuse.formulas.factor import Factor
from surrofuse.models.families import Family
from surrofuse.models.registry import outcome_family


def read_outcome(factor: Factor, table: Table) -> Array:
    """The outcome as one column of numbers, with True as 1."""
    value = evaluate(factor, table, "outcome formula")
    refuse_markers_in_outcome(factor, table)
    if isinstance(value, Categories):
        if (numbers := value.as_numbers()) is None:
            levels = value.values.categories
            raise FusionError(
                f"Outcome {factor.code!r} is text ({listing(levels)}) in "
                f"{table.tally(np.array(True))}. Say which label is the event: write "
                f"I({factor.code} == label) ~ ..., after making any label for 'unknown' missing."
            )
        value = numbers
    if value.size != len(value):
        raise FusionError(f"Outcome {factor.code!r} has {value.shape[1]} columns. Give just one.")
    if (value == 1).all():
        raise FusionError(
            f"Outcome {factor.code!r} runs from 1 to 1 in {table.tally(np.array(True))}, so no "
            "effect can be computed. It must vary. If it is a flag whose missing values mean 'no', "
            "fill them in before the analysis. Otherwise check how the endpoint is defined."
        )
    if not 1e-100 < np.ptp(value) < 1e100 or np.abs(value).max() > 1e100:
        raise FusionError(
            f"Outcome {factor.code!r} runs from {value.min():g} to {value.max():g} in "
            f"{table.tally(np.array(True))}, so no effect can be computed. It must vary, on a "
            "scale between 1e-100 and 1e100. Check how the endpoint is defined."
        )
    return value.ravel()


def choose_family(
    family: Family | None, y: Array, name: str, in_trial: Array
) -> tuple[Family, list[str], tuple[Doubt, ...]]:
    """Check the family that was asked for, or pick one. Also return notes and warnings.

    `in_trial` has the trial's outcomes if the fit rests on them. They then help to choose.
    """
    if family is not None:
        bad = family.impossible(y)
        if bad.any():
            raise FusionError(
                f"Outcome {name!r} has {listing(np.unique(y[bad]), most=3)} in "
                f"{count(bad.sum(), 'observational row')}, but the {family.name} family needs "
                f"{family.support}. Recode it, as I({name} == 2) does for a 1/2 outcome, or "
                "choose another family."
            )
        return family, [], ()
    if len(np.unique(in_trial)) == 2 and np.isin(y, (0, 1)).all():
        in_trial = y[:0]  # two values in each frame are a 0/1 outcome, or a coding to be refused
    y, where = np.r_[in_trial, y], "row" if in_trial.size else "observational row"
    low, high = y.min(), y.max()
    two_valued = ((y == low) | (y == high)).all()
    if two_valued and (low, high) == (0, 1):
        return outcome_family("binomial"), ["The outcome is 0/1, so the family is binomial."], ()
    doubts: tuple[Doubt, ...] = ()
    if two_valued:
        doubts = (
            Doubt(
                OutcomeWarning,
                "two values",
                name,
                f"Outcome {name!r} has only the values {low:g} and {high:g}, and is fitted as "
                f"Gaussian. If it is binary, write I({name} == {high:g}); if not, pass "
                "family='gaussian'.",
            ),
        )
    elif (stray := _stray_codes(y)).any():
        doubts = (
            Doubt(
                OutcomeWarning,
                "stray codes",
                name,
                f"Outcome {name!r} is binary but for {listing(np.unique(y[stray]))} in "
                f"{count(stray.sum(), where)}, and is fitted as Gaussian. If that "
                "is a code for 'unknown', make it missing; if not, pass family='gaussian'.",
            ),
        )
    return (
        outcome_family("gaussian"),
        ["The outcome is not 0/1, so the family is gaussian."],
        doubts,
    )


def _stray_codes(y: Array) -> Array:
    """Flag a few odd values, such as 9 or -1, in what is otherwise 0/1 or 1/2."""
    if len(pd.unique(y[:1000])) <= 5:
        for low in (0, 1):
            stray = (y != low) & (y != low + 1)
            odd = np.unique(y[stray])
            counts_on = low + 2 in odd or (low == 1 and 0 in odd)
            if 0 < len(odd) <= 3 and stray.mean() < 0.3 and not counts_on and not (odd % 1).any():
                return stray
    return np.zeros(len(y), dtype=bool)
