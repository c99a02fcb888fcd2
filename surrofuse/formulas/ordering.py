"""Stop a term from ordering text alphabetically.

Python evaluates `pain >= "moderate"` by the alphabet, so "none" ranks above "moderate". This module
rewrites a term so that each operation that needs an order first checks that its operands have one.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.errors import FusionError

COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
ORDERING_FUNCTIONS = {
    *("lt", "le", "gt", "ge", "between", "clip", "rank", "max", "min"),
    *("less", "less_equal", "greater", "greater_equal", "maximum", "minimum", "fmax", "fmin"),
}
"""The names of the pandas methods and numpy functions that order their operands."""
OPERAND_KEYWORDS = {"other", "left", "right", "lower", "upper"}
"""The keywords of those functions that take operands, and not options such as inclusive="both"."""

YEAR_FIRST_DATES = (
    re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d.*)?)?)?"),
    re.compile(r"\d{4}(/\d\d(/\d\d( \d\d.*)?)?)?"),
)


class UnorderedTextError(FusionError):
    """A term needs an order for text that has none. The caller adds the term and the fix."""

    def __init__(self, labels: list[str]) -> None:
        super().__init__(labels)
        self.labels = labels


def with_order_checks(tree: ast.expr, namespace: dict[str, Any]) -> ast.expr:
    """Rewrite `a < b` and `a.lt(b)` as calls of `call_if_ordered`, which joins the `namespace`."""

    def name_of(function: Callable[..., Any]) -> ast.Name:
        name = f"__{function.__name__}__"
        namespace[name] = function
        return ast.Name(name)

    class OrderChecks(ast.NodeTransformer):
        def visit_Compare(self, node: ast.Compare) -> ast.expr:
            self.generic_visit(node)
            comparison = COMPARISONS.get(type(node.ops[0]))
            # pandas itself rejects a chain such as a < x < b.
            if comparison is None or len(node.ops) > 1:
                return node
            arguments = [name_of(comparison), node.left, *node.comparators]
            return ast.Call(name_of(call_if_ordered), arguments, [])

        def visit_Call(self, node: ast.Call) -> ast.expr:
            self.generic_visit(node)
            if isinstance(node.func, ast.Attribute) and node.func.attr in ORDERING_FUNCTIONS:
                return ast.Call(name_of(call_if_ordered), [node.func, *node.args], node.keywords)
            return node

    return OrderChecks().visit(tree)


def call_if_ordered(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function that orders its operands, unless they are text without a known order."""
    operands = [getattr(function, "__self__", None), *arguments]
    operands += [value for keyword, value in keywords.items() if keyword in OPERAND_KEYWORDS]
    if not any(_has_its_own_order(operand) for operand in operands):
        labels = [label for operand in operands for label in _text_in(operand)]
        labels = list(dict.fromkeys(labels))
        if labels and not _alphabetical_order_is_right(labels):
            raise UnorderedTextError(labels)
    return function(*arguments, **keywords)


def _has_its_own_order(operand: Any) -> bool:
    """Recognise numbers, dates and ordered categories. pandas converts text to match them."""
    dtype = getattr(operand, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(dtype.ordered)
    return getattr(dtype, "kind", "O") in "biufmM"


def _text_in(operand: Any) -> list[str]:
    """List the distinct strings in a column or a scalar."""
    if not isinstance(operand, str | np.ndarray | pd.Series | pd.Categorical):
        return []
    values = pd.unique(np.asarray(operand, dtype=object).ravel())
    return [value for value in values if isinstance(value, str)]


def _alphabetical_order_is_right(labels: Collection[str]) -> bool:
    """Recognise dates such as "2020-06-30", grades from "A" to "E", and stages such as "T1"."""
    for pattern in YEAR_FIRST_DATES:
        if all(pattern.fullmatch(label) for label in labels):
            return True
    if set(labels) <= set("ABCDE"):
        return True
    prefixes = {label[:-1] for label in labels}
    return len(prefixes) == 1 and all(label[-1:].isdigit() for label in labels)
