"""What it takes to declare a nuisance."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import Family
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.sources import BOTH


class Terms(Enum):
    """What a formula's right-hand side may name."""

    NONE = auto()
    """There is no formula, and the model has an intercept alone."""
    BASELINE = auto()
    """The covariates X."""
    SURROGATES = auto()
    """The covariates X and the surrogates S."""
    TREATMENT = auto()
    """X, S and, if there may be a direct effect, T."""


class Left(Enum):
    """What a formula's left-hand side must be."""

    EMPTY = auto()
    OUTCOME = auto()
    TREATMENT = auto()
    SOURCE = auto()


@dataclass(frozen=True)
class FormulaPolicy:
    """The rules for one nuisance's formula."""

    terms: Terms = Terms.BASELINE
    left: Left = Left.EMPTY
    example: str = "~ x1 + x2"
    inherits: str | None = None
    """If it is omitted, it takes the terms that it may use from this nuisance's."""
    shares: str | None = None
    """If it is omitted, it has this nuisance's columns as they are."""
    may_be_known: bool = False
    """Whether a probability, or a column of them, may be given in its place."""
    reaches: str = BOTH
    """The rows at which it is ever evaluated. Only their frames need its columns."""

    @property
    def exists(self) -> bool:
        """Whether there is a formula at all."""
        return self.terms is not Terms.NONE

    @property
    def has_surrogates(self) -> bool:
        """Whether the formula may name surrogates, and so needs rows that reach any landmark."""
        return self.terms in (Terms.SURROGATES, Terms.TREATMENT)


NO_FORMULA = FormulaPolicy(Terms.NONE)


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


RowFunction = Callable[[Any], Values]
"""A value for each of some `Rows`."""


class Arms(Enum):
    """How a nuisance is fitted across the arms."""

    POOLED = auto()
    """Once, over both arms."""
    EACH = auto()
    """In each arm."""
    BY_FORMULA = auto()
    """Separately by arm, unless its formula names the treatment or there is no direct effect."""
    INTERACTED = auto()
    """Once, with each column also times T − ½, unless its formula names the treatment."""
    COUNTERFACTUAL = auto()
    """For each arm on the rows of both, as if they were all in that arm."""


@dataclass(frozen=True)
class Columns:
    """A penalised model's columns, where earlier fits make them and no formula does."""

    matrix: Matrix
    transform: Array
    """`matrix.values @ transform` are the coordinates to fit on."""
    ridge: Array
    """The λ of each coordinate."""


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
    """A part of the linear predictor, wherever the nuisance predicts."""
    ridge: Callable[[Any], Ridge] | None = None
    """A function of the `Block`. With one, the model is fitted on whitened columns."""
    columns: Callable[[Any], Columns | None] | None = None
    """A function of the fitting rows. Resamples and the sandwich hold its columns fixed."""
    constants: Callable[[Any], Any] | None = None
    """A function of the fitting rows, whose value in the point fit the `Block` keeps."""
    fixed: bool = False
    """Whether inference is conditional on the fit, so that no resample or sandwich varies it."""
    updates: str | None = None
    """A nuisance whose predictions this one's replace, for whatever may read this one."""

    by_subgroup: bool = False
    """Whether a subgroup analysis fits it again, on the subgroup's rows."""
    solver: Callable[..., Any] | None = None
    """For a model that is no GLM, what fits it. See `loop.fit_block` for its arguments."""
    extra_inputs: Mapping[str, RowFunction] = field(default_factory=dict, hash=False)
    formula: FormulaPolicy = field(default_factory=FormulaPolicy)
    sparse_data: SparseData = field(default_factory=SparseData)

    @property
    def listed(self) -> bool:
        """Whether the summary and a result's `nuisance` show it."""
        return self.formula.exists or self.updates is not None or self.columns is not None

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
    """The nuisances that read any of `names`, directly or not. They must come in order."""
    changed, found = set(names), []
    for nuisance in nuisances:
        if not changed.isdisjoint(nuisance.reads):
            changed.add(nuisance.name)
            found.append(nuisance)
    return found
