"""Read the text of a formula into a `Formula`, without computing anything on the data.

A formula is a sum of terms, and a term is a product of factors. A factor is one Python expression:
"y ~ x + log(x):C(site)" has the factors `y`, `x`, `log(x)` and `C(site)`. A `Doubt` is a warning
that is stored, and raised later.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, FusionError, InputWarning
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.formulas.parse import (
    ParsedFormula,
    check_column_names_are_quoted,
    has_survival_outcome,
    parse,
    parse_survival_call,
)
from surrofuse.formulas.scope import ScopedText

Term = tuple[Factor, ...]
"""A product of factors."""

INTERCEPT: Term = ()
"""The intercept is the product of no factors."""


@dataclass(frozen=True)
class Formula:
    """The formula of one nuisance model."""

    role: str
    """The model's name, such as "outcome" or "propensity"."""
    text: str
    left_terms: tuple[Term, ...]
    """The terms of the left-hand side, which may be empty."""
    terms: tuple[Term, ...]
    """The terms of the right-hand side."""
    doubts: tuple[Doubt, ...] = ()
    """Warnings that the formula may not say what the user meant."""
    survival: tuple[Factor, ...] = ()
    """The time and the status, if the left-hand side is Surv(time, status)."""
    censored_labels: tuple[Any, ...] = ()
    """The labels given as Surv's censored=. If there are none, a status of 0 means censored."""

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The distinct factors of the right-hand side."""
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> tuple[str, ...]:
        """The distinct data columns that the right-hand side uses."""
        return _distinct_columns(self.factors)

    @property
    def title(self) -> str:
        """The formula's name in a message, such as "outcome formula 'y ~ s + x'"."""
        return _format_title(self.role, self.text)


def read_formula(role: str, text: Any, studies: Studies, example: str) -> Formula:
    """Parse a formula, and decide which of its names are columns and which are user variables.

    `example` is a valid formula for this role. The error shows it if `text` is not a formula.
    """
    if not isinstance(text, str) or "~" not in text:
        given = repr(text) if isinstance(text, str) else f"a {type(text).__name__}"
        raise FusionError(
            f"{role} must be a formula with a '~', such as {example!r}, but it is {given}."
        )
    # The text may be a `ScopedText`, which carries the user's variables. A stripped copy is a plain
    # string without them, so the reader is made first.
    read = _make_factor_reader(text, studies)
    text = str(text).strip()
    try:
        check_column_names_are_quoted(text, studies.column_names)
        return _read_factors(role, text, parse(text), read)
    except FusionError as error:
        raise FusionError(f"The {_format_title(role, text)} cannot be used. {error}") from None


def read_expression(text: str, studies: Studies) -> Factor:
    """Read one factor that is not part of a formula, such as the definition of a subgroup."""
    read = _make_factor_reader(text, studies)
    return read(text)


def format_terms(terms: Sequence[Term]) -> str:
    """Write terms as the right-hand side of a formula."""
    summands = [format_term(term) for term in terms if term != INTERCEPT]
    if INTERCEPT not in terms:
        summands.insert(0, "0")
    if not summands:
        return "1"
    return " + ".join(summands)


def format_term(term: Term) -> str:
    """Write a product of factors as `a:b`."""
    return ":".join(factor.code for factor in term)


def _make_factor_reader(text: str, studies: Studies) -> Callable[[str], Factor]:
    """Return a function that reads a factor's code, with the user's variables that `text` names."""
    scope = ScopedText.capture(text).scope
    data_lengths = {*studies.sizes, sum(studies.sizes)}
    return partial(read_factor, scope=scope, columns=studies.column_names, sizes=data_lengths)


def _read_factors(
    role: str, text: str, parsed: ParsedFormula, read: Callable[[str], Factor]
) -> Formula:
    """Build a `Formula` by reading each distinct factor of a parsed formula once."""
    factors: dict[str, Factor] = {}
    survival: tuple[Factor, ...] = ()
    censored_labels: tuple[Any, ...] = ()
    if has_survival_outcome(text) and len(parsed.left) == 1:
        [[code]] = parsed.left
        call = parse_survival_call(code)
        survival = (read(call.time), read(call.status))
        censored_labels = call.censored_labels
        # Surv is not a function that can be run, so this factor only lists the columns in it.
        columns = _distinct_columns(survival)
        factors[code] = replace(survival[0], code=code, rewritten_code=code, columns=columns)

    codes = {code for term in [*parsed.left, *parsed.right] for code in term}
    for code in sorted(codes - set(factors)):
        factors[code] = read(code)

    doubts = [_idle_subtraction_doubt(role, text, code) for code in parsed.idle_subtractions]
    return Formula(
        role=role,
        text=text,
        left_terms=_look_up_terms(parsed.left, factors),
        terms=_look_up_terms(parsed.right, factors),
        doubts=tuple(doubts),
        survival=survival,
        censored_labels=censored_labels,
    )


def _look_up_terms(side: list[list[str]], factors: Mapping[str, Factor]) -> tuple[Term, ...]:
    """Replace the code of each factor, on one side of a parsed formula, by its `Factor`."""
    terms = []
    for codes in side:
        terms.append(tuple(factors[code] for code in codes))
    return tuple(terms)


def _idle_subtraction_doubt(role: str, text: str, code: str) -> Doubt:
    """Return the warning for a formula such as "~ a - b", in which `- b` removes no term."""
    message = (
        f"The {_format_title(role, text)} subtracts {code!r}, which is not one of its terms, so "
        f"the subtraction has no effect. For an arithmetic difference, write I(a - {code})."
    )
    return Doubt(InputWarning, "idle subtraction", (role, code), message)


def _distinct_columns(factors: Sequence[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in factor.columns))


def _format_title(role: str, text: str) -> str:
    """Name a formula in a message, and shorten its text if that is long."""
    if len(text) >= 200:
        text = text[:160] + " ..."
    return f"{role} formula {text!r}"
