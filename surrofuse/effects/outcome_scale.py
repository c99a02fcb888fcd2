"""Read from the outcome's expression what a ratio of its arm means would mean.

The ratio of two mean logarithms changes with the unit of measurement, so it has no meaning. For a
logged outcome the ratio of geometric means, exp(difference), takes its place.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from surrofuse.problem.problem import Problem

LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": 1 / np.log(2), "log10": 1 / np.log(10)}
"""Each logarithm, as a multiple of the natural logarithm."""

KEEP_ZERO_AND_UNIT = {
    *("I", "Q", "float", "int", "astype", "asarray", "to_numpy"),  # conversions
    *("where", "mask", "select", "fillna", "nan_to_num", "replace", "map"),  # recoding
    *("clip", "minimum", "maximum", "fmin", "fmax", "round", "floor", "ceil"),  # limits
    *("abs", "absolute", "sqrt", "cbrt", "square", "power", "reciprocal", "multiply", "divide"),
    *("add", "subtract"),
    *("isin", "isna", "notna", "isnan", "between", "eq", "ne", "lt", "le", "gt", "ge"),  # tests
}
"""The functions that are taken to keep the usual meaning of a ratio of means. Their arguments are
not examined, so adding a constant to the outcome, as in I(y + 5), is not detected."""


class Scale(Enum):
    """The kinds of outcome that a ratio must tell apart."""

    PLAIN = auto()
    """The ratio of means has its usual meaning, as for y or I(y / baseline)."""
    LOG = auto()
    """A logarithm, such as log(y), log2(y / baseline) or I(log(y) - log(baseline))."""
    SHIFTED_LOG = auto()
    """A logarithm taken after adding a constant, such as log1p(y) or log(y + 0.5)."""
    OTHER = auto()
    """A transformation that may depend on the unit or move the zero, such as center(y)."""


@dataclass(frozen=True)
class OutcomeScale:
    """The scale on which the outcome is modelled."""

    kind: Scale
    log_multiple: float = 1.0
    """A logged outcome is this multiple of a natural logarithm."""

    @property
    def is_logged(self) -> bool:
        """Whether the ratio to report is that of geometric means."""
        return self.kind in (Scale.LOG, Scale.SHIFTED_LOG)


def outcome_scale(problem: Problem) -> OutcomeScale:
    """Classify the left-hand side of the outcome formula."""
    if problem.options.endpoint is not None or np.isin(problem.trusted_outcomes, (0, 1)).all():
        return OutcomeScale(Scale.PLAIN)
    expression = ast.parse(problem.outcome_name.strip(), mode="eval").body

    multiples = _log_multiples(expression)
    # A difference such as log(y) - log(y0) is one logarithm, if its multiples have the same size.
    if multiples and np.allclose(np.abs(multiples), max(multiples), rtol=1e-9, atol=0):
        columns = {*problem.outcome_columns, *problem.sample.variables}
        shifted = any(_is_shifted_log(node, columns) for node in ast.walk(expression))
        return OutcomeScale(Scale.SHIFTED_LOG if shifted else Scale.LOG, max(multiples))

    calls = [node for node in ast.walk(expression) if isinstance(node, ast.Call)]
    if all(_function_name(call) in KEEP_ZERO_AND_UNIT for call in calls):
        return OutcomeScale(Scale.PLAIN)
    return OutcomeScale(Scale.OTHER)


def _log_multiples(node: ast.expr) -> list[float] | None:
    """Write an expression as a constant plus multiples of natural logarithms.

    Return the multiples, or None if the expression has another form. For example,
    `100 * (log(y) - log(y0))` gives [100, -100].
    """
    if _constant(node) is not None:
        return []
    if isinstance(node, ast.Call) and len(node.args) == 1:
        name = _function_name(node)
        if name == "I":
            return _log_multiples(node.args[0])
        if name in LOGARITHMS:
            return [LOGARITHMS[name]]
    if isinstance(node, ast.BinOp):
        return _log_multiples_of_operation(node)
    return None


def _log_multiples_of_operation(node: ast.BinOp) -> list[float] | None:
    """Apply `_log_multiples` to a sum, a difference, a product or a quotient."""
    left = _log_multiples(node.left)
    right = _log_multiples(node.right)
    if left is None or right is None:
        return None
    if isinstance(node.op, ast.Add):
        return left + right
    if isinstance(node.op, ast.Sub):
        return left + [-multiple for multiple in right]

    left_constant = _constant(node.left)
    right_constant = _constant(node.right)
    if isinstance(node.op, ast.Mult) and left_constant:
        return [left_constant * multiple for multiple in right]
    if isinstance(node.op, ast.Mult) and right_constant:
        return [multiple * right_constant for multiple in left]
    if isinstance(node.op, ast.Div) and right_constant:
        return [multiple / right_constant for multiple in left]
    return None


def _constant(node: ast.expr) -> float | None:
    """Return the value of a number or of its logarithm, as in `log(2)`, and otherwise None."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    if isinstance(node, ast.Call) and len(node.args) == 1 and _function_name(node) in LOGARITHMS:
        argument = _constant(node.args[0])
        if argument is not None:
            return float(getattr(np, _function_name(node))(argument))
    return None


def _is_shifted_log(node: ast.AST, columns: Collection[str]) -> bool:
    """Tell whether a node takes a logarithm of something to which a constant was added."""
    if not isinstance(node, ast.Call) or _function_name(node) not in LOGARITHMS:
        return False
    if _function_name(node) == "log1p":
        return True
    for part in ast.walk(node):
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add):
            for term in (part.left, part.right):
                is_users_number = isinstance(term, ast.Name) and term.id not in columns
                if is_users_number or _constant(term) is not None:
                    return True
    return False


def _function_name(call: ast.Call) -> str:
    """Return the last part of the name that is called: 'log' for both log(y) and np.log(y)."""
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    if isinstance(call.func, ast.Name):
        return call.func.id
    return ""
