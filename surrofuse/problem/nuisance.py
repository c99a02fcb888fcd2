"""What it takes to declare a nuisance."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.formula_policy import FormulaPolicy
from surrofuse.fitting.sparse_data import SparseData
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import Family
from surrofuse.models.linalg.ridge import Ridge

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
