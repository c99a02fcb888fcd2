"""Stop a factor, which is one expression in a formula, from ordering text alphabetically.

Python evaluates `pain >= "moderate"` by the alphabet, so "none" ranks above "moderate". This module
rewrites a factor so that each operation that needs an order first checks that its operands have an
order.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.design.columns import column_kind, name_in_formula
from surrofuse.design.spelling import DATE_LIKE
from surrofuse.errors import FusionError, format_values
from surrofuse.formulas.functions import add_to_namespace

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
"""Dates in either of these formats have the same order in the alphabet as in time."""


class UnorderedTextError(FusionError):
    """A factor tried to order the text `labels`. `ordering_advice` writes the user's message."""

    def __init__(self, labels: list[str]) -> None:
        super().__init__(labels)
        self.labels = labels


def add_order_checks(tree: ast.expr, namespace: dict[str, Any]) -> ast.expr:
    """Rewrite `a < b` and `a.lt(b)` in a factor's syntax tree as calls of `call_if_ordered`.

    The functions that the new tree calls are added to `namespace`.
    """
    return _OrderCheckInserter(namespace).visit(tree)


class _OrderCheckInserter(ast.NodeTransformer):
    """Pass each operation that needs an order through `call_if_ordered`."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self.namespace = namespace

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Rewrite `a < b` as `call_if_ordered(operator.lt, a, b)`."""
        self.generic_visit(node)
        comparison = COMPARISONS.get(type(node.ops[0]))
        # pandas itself rejects a chain such as a < x < b.
        if comparison is None or len(node.ops) > 1:
            return node
        arguments = [self._name_node(comparison), node.left, *node.comparators]
        return ast.Call(self._name_node(call_if_ordered), arguments, [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Rewrite `a.lt(b)` as `call_if_ordered(a.lt, b)`."""
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute) or node.func.attr not in ORDERING_FUNCTIONS:
            return node
        return ast.Call(self._name_node(call_if_ordered), [node.func, *node.args], node.keywords)

    def _name_node(self, function: Callable[..., Any]) -> ast.Name:
        """Add a function to the namespace, and return a node that refers to it."""
        return ast.Name(add_to_namespace(function, self.namespace))


def call_if_ordered(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function that orders its operands, unless they are text without a known order."""
    # In a method call such as a.lt(b), the object a is an operand too.
    operands = [getattr(function, "__self__", None), *arguments]
    operands += [value for keyword, value in keywords.items() if keyword in OPERAND_KEYWORDS]
    if not any(_has_ordered_type(operand) for operand in operands):
        strings = [text for operand in operands for text in _distinct_strings(operand)]
        labels = list(dict.fromkeys(strings))
        if labels and not _is_alphabetical_order_correct(labels):
            raise UnorderedTextError(labels)
    return function(*arguments, **keywords)


def _has_ordered_type(operand: Any) -> bool:
    """Recognise numbers, dates and ordered categories. pandas converts text to match them."""
    dtype = getattr(operand, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(dtype.ordered)
    return getattr(dtype, "kind", "O") in "biufmM"


def _distinct_strings(operand: Any) -> list[str]:
    """List the distinct strings in a column or a scalar."""
    if not isinstance(operand, str | np.ndarray | pd.Series | pd.Categorical):
        return []
    values = pd.unique(np.asarray(operand, dtype=object).ravel())
    return [value for value in values if isinstance(value, str)]


def _is_alphabetical_order_correct(labels: Collection[str]) -> bool:
    """Recognise dates such as "2020-06-30", grades from "A" to "E", and stages such as "T1"."""
    for pattern in YEAR_FIRST_DATES:
        if all(pattern.fullmatch(label) for label in labels):
            return True
    if set(labels) <= set("ABCDE"):
        return True
    prefixes = {label[:-1] for label in labels}
    return len(prefixes) == 1 and all(label[-1:].isdigit() for label in labels)


def ordering_advice(subject: str, labels: list[str], columns: Mapping[str, pd.Series]) -> str:
    """Explain that a factor orders text, and say how to give that text an order.

    `subject` names the factor, and `columns` holds the data columns that it uses.
    """
    text_columns = [name for name, column in columns.items() if column_kind(column) == "text"]
    name = text_columns[0] if text_columns else next(iter(columns))
    problem = f"{subject} orders the text in {name!r} ({format_values(labels)}) alphabetically"
    if any(re.fullmatch(DATE_LIKE, label) for label in labels):
        return (
            f"{problem}, which matches the order in time only for dates written as '2020-06-30'. "
            "Convert the column in both frames with pandas.to_datetime, and give its format=."
        )
    return (
        f"{problem}, which may not be the order that you mean. List the labels, as in "
        f"{name_in_formula(name)}.isin([...]), or declare the same order in both frames with "
        f"pd.Categorical(frame[{name!r}], [lowest, ..., highest], ordered=True)."
    )
