"""Parse a formula into terms and factors. patsy supplies the term algebra."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.formulas.limits import MAX_COLUMNS, check_size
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

    def without(self, columns: Collection[str], role: str, left: str = "") -> Formula:
        """A formula for another role: an intercept, and the terms that avoid those columns."""
        kept = [
            term
            for term in self.terms
            if term and not any(name in columns for factor in term for name in factor.columns)
        ]
        right = " + ".join(":".join(factor.code for factor in term) for term in kept) or "1"
        return Formula(role, f"{left} ~ {right}".strip(), (), ((), *kept))


def read_formula(role: str, text: Any, studies: Studies, example: str) -> Formula:
    """Parse a formula, and tell its columns from the caller's functions and scalars."""
    if not isinstance(text, str) or "~" not in text:
        raise FusionError(
            f"{role} must be a formula with a '~', such as {example!r}, but it is "
            f"{repr(text) if isinstance(text, str) else 'a ' + type(text).__name__}."
        )
    scope = ScopedText.capture(text).scope
    text = str(text).strip()
    columns = {name for frame in studies.frames.values() for name in frame.columns}
    columns.add(studies.source)
    sizes = {*studies.sizes, sum(studies.sizes)}
    try:
        sides = _term_codes(text)
        codes = {code for side in sides for term in side for code in term}
        factors = {code: read_factor(code, scope, columns, sizes) for code in sorted(codes)}
    except FusionError as error:
        raise FusionError(f"The {_title(role, text)} cannot be used. {error}") from None
    left, right = (tuple(tuple(factors[code] for code in term) for term in side) for side in sides)
    return Formula(role, text, left, right)


def _title(role: str, text: str) -> str:
    return f"{role} formula {text if len(text) < 200 else text[:160] + ' ...'!r}"


@functools.lru_cache(maxsize=256)
def _term_codes(text: str) -> tuple[list[list[str]], ...]:
    """Each side's terms, as lists of the factors' code."""
    check_size("It", text.count("+") // 2)
    depth = sys.getrecursionlimit()
    try:
        sys.setrecursionlimit(depth + 4 * text.count("+"))  # patsy recurses into each sum
        if "`" in text and "Q(" not in text:
            raise FusionError('Backticks are R\'s spelling. Write Q("my column").')
        tree = parse_formula(text)
        _count_terms(tree)
        description = patsy.ModelDesc.from_formula(tree)
    except FusionError:
        raise
    except Exception as error:  # patsy lets the tokenizer's own errors through
        fix = 'Check its brackets and operators, and write a name with spaces as Q("my column").'
        if "^" in text:
            fix = "Write (a + b)**2 for R's (a + b)^2, and I(x**2) for a square."
        raise FusionError(f"It does not parse: {getattr(error, 'message', error)}. {fix}") from None
    finally:
        sys.setrecursionlimit(depth)
    sides = (description.lhs_termlist, description.rhs_termlist)
    return tuple([[factor.code for factor in term.factors] for term in side] for side in sides)


def _count_terms(node: Any) -> int:
    """Bound the number of terms before patsy expands them, which could exhaust memory."""
    if node.type == "PYTHON_EXPR":
        return 1
    counts = [_count_terms(argument) for argument in node.args]
    if node.type == "**":
        if counts[0] == 1:
            base, power = (argument.origin.relevant_code() for argument in node.args)
            raise FusionError(
                f"In a formula, {base}**{power} means {base} crossed with itself, which is just "
                f"{base}. Write I({base}**{power}) for the power."
            )
        power = node.args[1].token.extra if node.args[1].token else ""
        order = min(int(power), counts[0], MAX_COLUMNS) if str(power).isdigit() else 1
        total = sum(math.comb(counts[0], size) for size in range(1, order + 1))
    elif node.type in ("*", ":"):
        total = counts[0] * counts[1] + (sum(counts) if node.type == "*" else 0)
    else:
        total = counts[0] if node.type == "-" else sum(counts)
    check_size("It", total)
    return total
