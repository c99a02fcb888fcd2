"""Formulas that take their terms from the outcome's: by default, or through '.'."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.formulas.formula import Formula, read_formula, written
from surrofuse.formulas.parse import QUOTED
from surrofuse.formulas.scope import ScopedText

_DOT = re.compile(QUOTED + r"|(?<![\w.)\]])(\.)(?![\w.])")


def has_dot(text: Any) -> bool:
    """Whether a formula has '.' as a term."""
    return isinstance(text, str) and "~" in text and any(_DOT.findall(text))


def expand_dot(
    role: str, text: str, studies: Studies, terms: Formula, source: str, left: str
) -> Formula:
    """Read a formula with `terms` for '.', and write it out. They came from `source`."""
    before, right = text.split("~", 1)
    inherited = f"({written(terms.terms)})"
    left = left if before.strip() == "." else before.strip()
    expanded = ScopedText(f"{left} ~ {_DOT.sub(lambda m: inherited if m[1] else m[0], right)}")
    expanded.scope = ScopedText.capture(source).scope | ScopedText.capture(text).scope
    formula = read_formula(role, expanded, studies, example="")
    return replace(formula, text=f"{left} ~ {written(formula.terms)}".strip())


def without(
    formula: Formula, columns: Collection[str], categorical: Collection[str], role: str, left: str
) -> Formula:
    """A formula for another role: an intercept, and the terms that avoid those columns.

    A term's `categorical` factors nest the rest of it, so that rest stays if only they go.
    """
    kept: dict[frozenset, tuple] = {frozenset(): ()}
    for term in formula.terms:
        rest = tuple(factor for factor in term if set(factor.columns).isdisjoint(columns))
        if all(factor in rest or factor.code in categorical for factor in term):
            kept.setdefault(frozenset(rest), rest)
    terms = tuple(kept.values())
    return Formula(role, f"{left} ~ {written(terms)}".strip(), (), terms)
