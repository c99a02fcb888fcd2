"""What it takes to declare a nuisance. No other file asks which nuisance it has."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.models.families import Family
from surrofuse.models.ridge import Ridge

if TYPE_CHECKING:
    from surrofuse.nuisances.block import Block, Fit
    from surrofuse.nuisances.predictions import Rows

TRIAL, OBS, BOTH = "rct", "obs", "both"

RowFunction = Callable[["Rows"], Values]


class Arms(Enum):
    """How a nuisance is fitted across the arms."""

    POOLED = auto()
    """Once."""
    EACH = auto()
    """In each arm."""
    RULE = auto()
    """In each arm, unless its formula names the treatment or the estimator has no arm rule."""
    CROSSED = auto()
    """Once, with each column also times T − ½, unless its formula names the treatment."""
    COUNTERFACTUAL = auto()
    """For each arm on the rows of both, as if they were all in that arm."""


class Terms(Enum):
    """What a formula's right-hand side may name."""

    BASELINE = auto()
    """X."""
    SURROGATES = auto()
    """X and S."""
    TREATMENT = auto()
    """X, S and, under the arm rule, T."""


class Left(Enum):
    """What a formula's left-hand side must be."""

    EMPTY = auto()
    OUTCOME = auto()
    TREATMENT = auto()
    SOURCE = auto()


class Predicts(Enum):
    """The rows that a fit must be able to predict, besides its own."""

    NONE = auto()
    TRIAL = auto()
    """The trial's rows of its arm."""
    TARGET = auto()
    """Every trial row, and every row of the target population."""


def any_fitted_row(limit: Array, block: Block, weights: Array) -> Array:
    """Separation matters in any row that the model is fitted on."""
    return (limit != 0) & block.flags(block.rows) & (weights > 0)


@dataclass(frozen=True)
class Nuisance:
    """A model that an estimator needs. Its fit is the root of an estimating equation.

    `response`, `weights` and `offset` are functions of the fitting rows, and may use the
    predictions of any nuisance in `reads`. The order of fitting, the bootstrap, cross-fitting,
    the summary and the sandwich's chain rule all follow from that.
    """

    name: str
    fitted_on: str
    response: RowFunction | None
    family: Family | Callable[[Family], Family] | None = None
    """None stands for the outcome's, and a function is given that."""
    arms: Arms = Arms.POOLED
    reads: tuple[str, ...] = ()
    weights: RowFunction | None = None
    """A factor of the row weights."""
    offset: RowFunction | None = None
    """It is part of the linear predictor wherever the nuisance predicts."""
    ridge: Callable[[Block], Ridge] | None = None
    """With one, the model is fitted on whitened columns, and can predict any row."""
    updates: str | None = None
    """A nuisance whose predictions this one's replace, for whatever may read this one."""

    has_formula: bool = True
    """Without one, it has an intercept alone."""
    left: Left = Left.EMPTY
    terms: Terms = Terms.BASELINE
    example: str = "~ x1 + x2"
    inherits: str | None = None
    """If its formula is omitted, it takes the terms that it may use from this nuisance's."""
    shares: str | None = None
    """If its formula is omitted, it has this nuisance's columns as they are."""
    may_be_known: bool = False
    """Whether a probability, or a column of them, may be given in the formula's place."""
    reaches: str = BOTH
    """The rows at which it is ever evaluated. Only their frames need its columns."""

    predicts: Predicts = Predicts.NONE
    borrows: bool = False
    """Whether what one arm's rows do not determine is taken from the other arm's fit."""
    only_for_variance: bool = False
    """Whether randomization protects its predictions of the trial, so that any will do."""
    unbounded: Callable[[Array, Array | int], Array] | None = None
    """For a model behind the weights: flag the rows whose weight is unbounded, given the sign of
    the infinity to which their η runs, and their arm. See `Rows.outside_trial`."""
    is_odds: bool = False
    """Whether its odds are the observational rows' weights, which `weight_cap` limits."""
    separates: Callable[[Array, Block, Array], Array] = any_fitted_row
    """Flag the rows in which separation matters, given that sign and the row weights."""
    remedy: Callable[[Block, str], str] | str = "Use fewer terms, or merge rare levels."
    """The advice under separation, or a function of the fit and the treatment's name."""

    by_subgroup: bool = False
    """Whether a subgroup analysis fits it again, on the subgroup's rows."""
    listed: bool = True
    """Whether the summary and `nuisance` show it."""

    solver: Callable[..., Fit] | None = None
    """For a model that is no GLM, what fits it. See `fitting.fit_block` for its arguments."""
    extra_inputs: Mapping[str, RowFunction] = field(default_factory=dict, hash=False)

    @property
    def inputs(self) -> dict[str, RowFunction]:
        """Everything that its equation takes from the rows."""
        given = {"response": self.response, "weights": self.weights, "offset": self.offset}
        return {name: f for name, f in {**given, **self.extra_inputs}.items() if f is not None}


def in_order(nuisances: Iterable[Nuisance]) -> tuple[Nuisance, ...]:
    """The order of fitting: as given, except that each comes after those that it reads."""
    waiting, ordered = {nuisance.name: nuisance for nuisance in nuisances}, []
    while waiting:
        ready = [name for name, n in waiting.items() if waiting.keys().isdisjoint(n.reads)]
        if not ready:
            raise ValueError(f"The nuisances {list(waiting)} read one another in a circle.")
        ordered.append(waiting.pop(ready[0]))
    return tuple(ordered)


def downstream(nuisances: Iterable[Nuisance], names: Collection[str]) -> list[Nuisance]:
    """Those of the ordered nuisances that read any of `names`, directly or not."""
    changed, found = set(names), []
    for nuisance in nuisances:
        if not changed.isdisjoint(nuisance.reads):
            changed.add(nuisance.name)
            found.append(nuisance)
    return found
