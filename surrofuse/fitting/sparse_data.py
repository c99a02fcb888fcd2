"""The part of a declaration that says what to do about rare levels and separation."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from surrofuse.arrays import Array


class Predicts(Enum):
    """The rows that a fit must be able to predict, besides its own."""

    NONE = auto()
    TRIAL = auto()
    """The trial's rows of its arm."""
    TARGET = auto()
    """Every trial row, and every row of the target population."""


def any_fitted_row(limit: Array, block: Any, weights: Array) -> Array:
    """Separation matters in any row that the model is fitted on."""
    return (limit != 0) & block.flags(block.rows) & (weights > 0)


@dataclass(frozen=True)
class SparseData:
    """One nuisance's policy. Its functions take the `Block` in question."""

    predicts: Predicts = Predicts.NONE
    borrows: bool = False
    """Whether what one arm's rows do not determine is taken from the other arm's fit."""
    only_for_variance: bool = False
    """Whether randomization protects its predictions of the trial, so that any will do."""
    unbounded: Callable[[Array, Array | int], Array] | None = None
    """For a model behind the weights: flag the rows whose weight is unbounded, given the sign of
    the infinity to which their η runs, and their arm. See `outside.outside_trial`."""
    is_odds: bool = False
    """Whether the model's odds are the observational rows' weights, which `weight_cap` limits."""
    separates: Callable[[Array, Any, Array], Array] = any_fitted_row
    """Flag the rows in which separation matters, given that sign and the row weights."""
    remedy: Callable[[Any, str], str] | str = "Use fewer terms, or merge rare levels."
    """The advice under separation, or a function of the block and the treatment's name."""
