"""The part of a declaration that `reading` needs: what its formula may be."""

from dataclasses import dataclass
from enum import Enum, auto

from surrofuse.problem.sample import BOTH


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
