"""The types with which a nuisance model is declared.

A nuisance model is a model that an estimator needs but that is not itself of interest, such as the
propensity score or the outcome regression. Its declaration has three parts:

- `Nuisance` gives the estimating equation: the rows, the response, the weights and the family.
- Its `formula` gives the rules for the formula that the user writes.
- Its `sparse_data` says what to do about rare levels and separation.

The last two have defaults. `surrofuse/nuisances/` has the package's declarations, and the manual's
page on the code's layout shows how to add one.

X stands for the baseline covariates, S for the surrogates, T for the treatment, and η for a model's
linear predictor. A submodel is one nuisance model in one arm, or in both arms if they are pooled.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.families import Family
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.sources import BOTH


class AllowedTerms(Enum):
    """The variables that the right-hand side of a formula may use."""

    NONE = auto()
    """There is no formula, and the model has only an intercept."""
    BASELINE = auto()
    """The formula may use X."""
    SURROGATES = auto()
    """The formula may use X and S."""
    TREATMENT = auto()
    """The formula may use X and S, and also T if the estimator allows for a direct effect."""


class LeftSide(Enum):
    """What the left-hand side of a formula must be."""

    EMPTY = auto()
    """Nothing, as in "~ x1 + x2"."""
    OUTCOME = auto()
    """The long-term outcome."""
    TREATMENT = auto()
    """The treatment column."""
    SOURCE = auto()
    """The indicator of the study that a row comes from."""


@dataclass(frozen=True)
class FormulaPolicy:
    """The rules for one nuisance model's formula."""

    terms: AllowedTerms = AllowedTerms.BASELINE
    left: LeftSide = LeftSide.EMPTY
    example: str = "~ x1 + x2"
    """A valid formula, which error messages show."""
    inherits_terms_from: str | None = None
    """The name of another model. If the user gives no formula, this model takes those terms of the
    other model that it is allowed to use."""
    shares_matrix_with: str | None = None
    """The name of another model. If the user gives no formula, this model uses the other model's
    design matrix unchanged."""
    may_be_known: bool = False
    """Whether the user may give a known probability, or a column of them, in place of a formula."""
    evaluated_on: str = BOTH
    """The studies in which the model is fitted or predicts: `TRIAL`, `OBS` or `BOTH`. Only their
    data frames need to have the formula's columns."""

    @property
    def exists(self) -> bool:
        """Whether the model has a formula."""
        return self.terms is not AllowedTerms.NONE

    @property
    def may_use_surrogates(self) -> bool:
        """Whether the formula may use S, so that the model needs rows in which S was measured."""
        return self.terms in (AllowedTerms.SURROGATES, AllowedTerms.TREATMENT)


NO_FORMULA = FormulaPolicy(AllowedTerms.NONE)


class MustPredict(Enum):
    """The rows that a submodel must be able to predict, besides the rows that it is fitted on."""

    NONE = auto()
    """No other rows."""
    TRIAL = auto()
    """The trial's rows in the submodel's arm."""
    TARGET = auto()
    """Every row of the trial, and every row of the target population."""


def flag_separated_fitting_rows(separation_sign: Array, submodel: Any, weights: Array) -> Array:
    """Flag every separated row that the submodel is fitted on with a positive weight.

    This is the default rule for where separation matters. The arrays have the shape (..., rows).
    `separation_sign` is +1 or −1 where η tends to +∞ or −∞, and 0 elsewhere.
    """
    return (separation_sign != 0) & submodel.flag_rows(submodel.rows) & (weights > 0)


@dataclass(frozen=True)
class SparseDataPolicy:
    """How one nuisance model deals with rare levels and with separation.

    A row's prediction is undetermined if, for example, it has a level that no fitting row has.
    Under separation, some rows' η tends to infinity. The functions below receive that as an array
    `separation_sign` of shape (..., rows), which is +1 or −1 where η tends to +∞ or −∞, and 0
    elsewhere.
    """

    predicts: MustPredict = MustPredict.NONE
    borrows_from_other_arm: bool = False
    """Whether coefficients that one arm's rows do not determine come from the other arm's fit."""
    only_for_variance: bool = False
    """Whether the model's predictions in the trial only reduce the variance. Randomization keeps
    the estimate valid whatever they are, so an undetermined prediction does no harm."""
    has_unbounded_weight: Callable[[Array, Array | int], Array] | None = None
    """For a model from which weights are computed, a function of `separation_sign` and the rows'
    arms that flags the rows with an infinite weight. `nuisances/unbounded_weights.py` uses it."""
    is_odds: bool = False
    """Whether the model's odds are the observational rows' weights, which `weight_cap` limits."""
    separation_matters: Callable[[Array, Any, Array], Array] = flag_separated_fitting_rows
    """A function of `separation_sign`, the submodel and the row weights, which flags the rows in
    which separation matters."""
    remedy: Callable[[Any, str], str] | str = "Use fewer terms, or merge rare levels."
    """The advice in a warning of separation. It may be a function of the submodel and the name of
    the treatment column."""


RowFunction = Callable[[Any], Values]
"""A function that takes some rows and returns a value for each of them.

Its argument gives the rows' data and the earlier models' predictions, such as `rows.treatment` or
`rows.mean("outcome")`. See `nuisances/quantities.py` for all that it offers. The function must work
row by row, with ordinary arithmetic, so that it can be differentiated automatically.
"""


class Arms(Enum):
    """How a nuisance model is fitted across the two arms."""

    POOLED = auto()
    """One model is fitted on the rows of both arms."""
    EACH = auto()
    """One model is fitted on the treated rows, and another on the control rows."""
    BY_FORMULA = auto()
    """This is `EACH`, unless the formula has T or the estimator assumes that there is no direct
    effect of T. In those two cases it is `POOLED`."""
    INTERACTED = auto()
    """One model is fitted on both arms, and every column is also multiplied by T − ½. These
    interactions are not added if the formula has T or there is assumed to be no direct effect."""
    COUNTERFACTUAL = auto()
    """A model is fitted for each arm, but on the rows of both arms. Its inputs are computed as if
    every row were in that arm."""


@dataclass(frozen=True)
class Columns:
    """The design matrix of a penalised model, when it comes from earlier fits and not a formula."""

    matrix: DesignMatrix
    transform: Array
    """The model is fitted on `matrix.values @ transform`. The shape is (columns, coefficients)."""
    ridge: Array
    """The ridge penalty λ on each coefficient, with shape (coefficients,)."""


@dataclass(frozen=True)
class Nuisance:
    """The declaration of a model that an estimator needs.

    By default the model is a generalized linear model (GLM). With a canonical link, its
    coefficients β solve the estimating equation

        Σ_i w_i · weights_i · x_i · (response_i − mean(x_iᵀβ + offset_i)) = 0.

    The sum is over the rows of `fitted_on`. w_i is the row's sampling or bootstrap weight, x_i is
    its row of the design matrix, and mean() is the inverse link of `family`.

    `response`, `weights` and `offset` may use the predictions of any model in `reads`. The order of
    fitting, the bootstrap, cross-fitting, the summary and the sandwich variance all follow from
    this declaration. Most models need only the fields up to `offset`, and perhaps `formula`.

    Examples
    --------
    This model regresses the predicted outcomes on X in each arm of the trial, with inverse
    propensity score weights:

    >>> from surrofuse.models.families import LEAST_SQUARES
    >>> from surrofuse.sources import TRIAL
    >>> projection = Nuisance(
    ...     "projection",
    ...     fitted_on=TRIAL,
    ...     response=lambda rows: rows.outcome,
    ...     family=LEAST_SQUARES,
    ...     arms=Arms.EACH,
    ...     reads=("outcome", "propensity"),
    ...     weights=lambda rows: 1 / rows.propensity,
    ... )
    >>> list(projection.inputs)
    ['response', 'weights']
    """

    name: str
    """The name by which other models, messages and a result's `nuisance` refer to the model."""
    fitted_on: str
    """The rows to fit on: `TRIAL`, `OBS`, `BOTH` or `TRIAL_WITH_OUTCOME` of `surrofuse.sources`."""
    response: RowFunction | None
    """The dependent variable. It may be None if the model has a `solver` that needs none."""
    family: Family | Callable[[Family], Family] | None = None
    """The GLM family. None means the outcome's family. A function receives the outcome's family,
    and returns the family to use."""
    arms: Arms = Arms.POOLED
    """Whether the arms share one fit or have one each."""
    reads: tuple[str, ...] = ()
    """The names of the models whose predictions it may use, which are fitted before it. Using any
    other model raises an error. A name may be listed even if some analyses lack that model."""
    weights: RowFunction | None = None
    """A weight for each row, which is multiplied by the row's sampling or bootstrap weight."""
    offset: RowFunction | None = None
    """A known term of the linear predictor. It is added both in fitting and in predicting."""
    ridge: Callable[[Any], Ridge] | None = None
    """A function of the submodel that returns a ridge penalty. A penalised model is fitted on
    whitened columns, which have mean 0, variance 1 and no correlation."""
    columns: Callable[[Any], Columns | None] | None = None
    """A function of the fitting rows that builds a design matrix in place of the formula's. The
    bootstrap and the sandwich variance treat that matrix as fixed."""
    constants: Callable[[Any], Any] | None = None
    """A function of the fitting rows that is evaluated once, for the point estimate. The submodel
    keeps the value as its `constants`, and every resample uses the same value."""
    fixed: bool = False
    """Whether inference is conditional on this fit. The bootstrap then does not refit it, and the
    sandwich variance ignores its uncertainty."""
    updates: str | None = None
    """The name of a model whose predictions this one replaces, as TMLE's targeting step replaces
    the outcome model's. The estimator, and any model that reads this one, get the new ones."""
    by_subgroup: bool = False
    """Whether a subgroup analysis refits it on the subgroup's rows, or keeps the overall fit."""
    solver: Callable[..., Any] | None = None
    """For a model that is not a GLM, such as a Cox model, the function that fits it and returns a
    `ModelFit`. `fitting/solver_choice.py` calls it with three arguments: the submodel, the values
    of its `inputs`, and an earlier fit to start from (or None)."""
    extra_inputs: Mapping[str, RowFunction] = field(default_factory=dict, hash=False)
    """Any values that the `solver` needs besides the response, weights and offset, by name."""
    formula: FormulaPolicy = field(default_factory=FormulaPolicy)
    """The rules for its formula. By default the formula has no left-hand side, and uses only X."""
    sparse_data: SparseDataPolicy = field(default_factory=SparseDataPolicy)
    """What to do about rare levels and separation."""

    @property
    def listed(self) -> bool:
        """Whether the summary and a result's `nuisance` show the model."""
        return self.formula.exists or self.updates is not None or self.columns is not None

    @property
    def inputs(self) -> dict[str, RowFunction]:
        """All the functions of the rows that the model's estimating equation uses, by name."""
        functions = {
            "response": self.response,
            "weights": self.weights,
            "offset": self.offset,
            **self.extra_inputs,
        }
        return {name: function for name, function in functions.items() if function is not None}


def sort_in_fitting_order(nuisances: Iterable[Nuisance]) -> tuple[Nuisance, ...]:
    """Sort the models so that each comes after those that it reads, and otherwise as given."""
    waiting = {nuisance.name: nuisance for nuisance in nuisances}
    ordered = []
    while waiting:
        ready = [name for name in waiting if waiting.keys().isdisjoint(waiting[name].reads)]
        if not ready:
            raise ValueError(
                f"The nuisance models {list(waiting)} depend on one another in a cycle."
            )
        ordered.append(waiting.pop(ready[0]))
    return tuple(ordered)


def find_dependents(nuisances: Iterable[Nuisance], names: Collection[str]) -> list[Nuisance]:
    """List the models that depend on any of the named models, directly or through others.

    The `nuisances` must be in the order of fitting.
    """
    affected = set(names)
    dependents = []
    for nuisance in nuisances:
        if affected.intersection(nuisance.reads):
            affected.add(nuisance.name)
            dependents.append(nuisance)
    return dependents
