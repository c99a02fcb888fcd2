"""A formula as terms and factors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, FusionError, InputWarning
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.formulas.parse import is_censored, parse, refuse_split_names, survival_arguments
from surrofuse.formulas.scope import ScopedText

Term = tuple[Factor, ...]
"""A product of factors. The intercept is the empty one."""


@dataclass(frozen=True)
class Formula:
    """The formula of one nuisance model."""

    role: str
    text: str
    left: tuple[Term, ...]
    terms: tuple[Term, ...]
    doubts: tuple[Doubt, ...] = ()
    """Signs that it does not say what was meant."""
    survival: tuple[Factor, ...] = ()
    """The time and the status, if the left-hand side is Surv(time, status)."""
    censored: tuple[Any, ...] = ()
    """The labels that Surv's censored= gives. Without any, a status of 0 is censored."""

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The right-hand side's factors, each once."""
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right-hand side uses."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def title(self) -> str:
        """How a message names the formula."""
        return _title(self.role, self.text)


def read_formula(role: str, text: Any, studies: Studies, example: str) -> Formula:
    """Parse a formula, and tell its columns from the caller's functions and scalars."""
    if not isinstance(text, str) or "~" not in text:
        raise FusionError(
            f"{role} must be a formula with a '~', such as {example!r}, but it is "
            f"{repr(text) if isinstance(text, str) else 'a ' + type(text).__name__}."
        )
    read, text = _factor_reader(text, studies), str(text).strip()
    try:
        refuse_split_names(text, studies.names)
        parsed = parse(text)
        sides, idle = (parsed.left, parsed.right), parsed.idle
        codes = {code for side in sides for term in side for code in term}
        factors, survival, censored = {}, tuple[Factor, ...](), tuple[Any, ...]()
        if is_censored(text) and len(parsed.left) == 1:
            [[code]] = parsed.left
            time, status, censored = survival_arguments(code)
            survival = read(time), read(status)
            columns = tuple(dict.fromkeys(name for factor in survival for name in factor.columns))
            factors[code] = replace(survival[0], code=code, source=code, columns=columns)
        factors |= {code: read(code) for code in sorted(codes - set(factors))}
    except FusionError as error:
        raise FusionError(f"The {_title(role, text)} cannot be used. {error}") from None
    left, right = (tuple(tuple(factors[code] for code in term) for term in side) for side in sides)
    doubts = [
        Doubt(
            InputWarning,
            "idle subtraction",
            (role, code),
            f"The {_title(role, text)} subtracts {code!r}, which it does not have, so that does "
            f"nothing. For a difference, write I(a - {code}).",
        )
        for code in idle
    ]
    return Formula(role, text, left, right, tuple(doubts), survival, censored)


def written(terms: Sequence[Term]) -> str:
    """Terms as a formula's right-hand side."""
    products = [":".join(factor.code for factor in term) for term in terms if term]
    return " + ".join(["0"] * (() not in terms) + products) or "1"


def read_expression(text: str, studies: Studies) -> Factor:
    """One factor, outside any formula."""
    return _factor_reader(text, studies)(text)


def _factor_reader(text: str, studies: Studies) -> Callable[[str], Factor]:
    scope, sizes = ScopedText.capture(text).scope, {*studies.sizes, sum(studies.sizes)}
    return partial(read_factor, scope=scope, columns=studies.names, sizes=sizes)


def _title(role: str, text: str) -> str:
    return f"{role} formula {text if len(text) < 200 else text[:160] + ' ...'!r}"
