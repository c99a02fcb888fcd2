"""Derive other models' formulas from the terms of the outcome formula.

A model inherits these terms if the user gives it no formula, or writes '.' in its formula, as in
"~ . + z". A model's "role" is its name, such as "propensity". A term is a product of factors, and a
factor is one expression, such as `x` or `C(site)`.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import INTERCEPT, Formula, Term, format_terms, read_formula
from surrofuse.formulas.parse import QUOTED_TEXT_PATTERN
from surrofuse.formulas.scope import ScopedText

_QUOTED_OR_DOT = re.compile(QUOTED_TEXT_PATTERN + r"|(?<![\w.)\]])(?P<dot>\.)(?![\w.])")
"""This matches a dot that stands alone, unlike those of `0.5` and `np.log`. It also matches quoted
text, so that a dot between quotes is skipped."""


def has_dot(text: Any) -> bool:
    """Check whether a value is a formula that has '.' as a term."""
    if not isinstance(text, str) or "~" not in text:
        return False
    return any(match["dot"] for match in _QUOTED_OR_DOT.finditer(text))


def expand_dot(
    role: str, text: str, studies: Studies, inherited: Formula, outcome_text: str, left: str
) -> Formula:
    """Read the formula `text`, with each '.' replaced by what it stands for.

    A dot on the right-hand side stands for the terms of `inherited`, and a dot on the left-hand
    side stands for `left`. `outcome_text` is the outcome formula as the user gave it. It is needed
    because the inherited terms may name the user's variables, which were captured with that text.
    """
    left_side, right_side = text.split("~", 1)
    left_side = left_side.strip()
    if left_side == ".":
        left_side = left

    inherited_sum = f"({format_terms(inherited.terms)})"
    right_side = _QUOTED_OR_DOT.sub(
        lambda match: inherited_sum if match["dot"] else match[0], right_side
    )
    expanded = ScopedText(f"{left_side} ~ {right_side}")
    expanded.scope = ScopedText.capture(outcome_text).scope | ScopedText.capture(text).scope

    formula = read_formula(role, expanded, studies, example="")
    return replace(formula, text=f"{left_side} ~ {format_terms(formula.terms)}".strip())


def inherit_terms(
    formula: Formula, excluded: Collection[str], categorical: Collection[str], role: str, left: str
) -> Formula:
    """Return a formula for another role, with an intercept and without the `excluded` columns.

    A term that uses one of those columns is dropped, with one exception. If only categorical
    factors use them, the rest of the term is kept: `C(t):x` includes the main effect of `x`, so it
    becomes `x` when `t` is removed. `categorical` holds the code of each categorical factor, and
    `left` is the text of the new left-hand side.
    """
    # The keys are sets, because a:b and b:a are the same term.
    kept: dict[frozenset[Factor], Term] = {frozenset(): INTERCEPT}
    for term in formula.terms:
        remaining = tuple(factor for factor in term if set(factor.columns).isdisjoint(excluded))
        removed = [factor for factor in term if factor not in remaining]
        if all(factor.code in categorical for factor in removed):
            kept.setdefault(frozenset(remaining), remaining)
    terms = tuple(kept.values())
    text = f"{left} ~ {format_terms(terms)}".strip()
    return Formula(role, text, left_terms=(), terms=terms)
