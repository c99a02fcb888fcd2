"""Name the left-hand side of an outcome formula in words, so that no title shows Python code.

For example, `log(cd4)` becomes "log-transformed CD4 count" if that is the column's label, and
`I(cd4 < 200)` becomes the clause "CD4 count was below 200". An expression that has no such wording
is named by the columns that it uses.
"""

import ast
from collections.abc import Collection
from typing import Any

from surrofuse.design.prose import in_sentence
from surrofuse.design.wording import Wording
from surrofuse.errors import join_words

_WRAPPERS = ("I", "C", "float", "int")
"""Functions that do not change what their argument means."""

_FUNCTION_PHRASES = {
    "log": "log-transformed {}",
    "log2": "log2-transformed {}",
    "log10": "log10-transformed {}",
    "log1p": "log-transformed {} plus 1",
    "sqrt": "square root of {}",
    "abs": "absolute value of {}",
    "center": "centred {}",
    "scale": "standardized {}",
    "standardize": "standardized {}",
}

_OPERATION_PHRASES = {
    ast.Add: "{} plus {}",
    ast.Sub: "{} minus {}",
    ast.Mult: "{} times {}",
    ast.Div: "{} divided by {}",
}

_COMPARISON_PHRASES = {
    ast.Eq: "{} was {}",
    ast.NotEq: "{} was not {}",
    ast.Lt: "{} was below {}",
    ast.LtE: "{} was at most {}",
    ast.Gt: "{} was above {}",
    ast.GtE: "{} was at least {}",
}

_CONJUNCTIONS = {ast.BitAnd: "and", ast.BitOr: "or"}

_UNINFORMATIVE_STATUS_NAMES = ("status", "event", "delta", "cnsr", "cens", "censor", "censored")
_WORDS_FOR_DEATH = ("death", "dead", "died", "deceased")


def name_outcome(code: str, wording: Wording, columns: Collection[Any]) -> str:
    """Return a noun phrase for an uncensored outcome, or the clause of `name_condition`."""
    if code in wording.labels:
        return wording.label_in_sentence(code)
    node = _parse(code)
    condition = _name_condition(node, wording)
    if condition is not None:
        return condition
    value = _name_value(node, wording)
    if value is not None and isinstance(node, ast.BinOp):
        # The name follows the word "mean", which should apply to the whole of "a minus b".
        return f"value of {value}"
    if value is not None:
        return value

    used = dict.fromkeys(_column_name(part) for part in _walk_in_order(node))
    labels = [wording.label_in_sentence(name) for name in used if name in columns]
    if not labels:
        return "outcome"
    return f"outcome derived from {join_words(labels)}"


def name_condition(code: str, wording: Wording) -> str | None:
    """Return a clause such as "pain was above 3", or None unless the outcome is a comparison."""
    return _name_condition(_parse(code), wording)


def name_event(code: str, cause: Any, wording: Wording) -> str:
    """Name the event of a censored outcome, whose `code` is "Surv(time, status)".

    `cause` is the status of the event of interest if there are competing events, and else None.
    """
    if isinstance(cause, str):
        return "death" if cause.casefold() in _WORDS_FOR_DEATH else in_sentence(cause)
    if cause is not None:
        return f"an event of type {cause}"

    description = _describe_status(_find_status(_parse(code)), wording)
    if description is None or description.casefold() in _UNINFORMATIVE_STATUS_NAMES:
        return "the event"
    if description.casefold() in _WORDS_FOR_DEATH:
        return "death"
    return f"the event ({description})"


def _find_status(call: ast.AST | None) -> ast.AST | None:
    """Return the status in a call of Surv, whether it is positional or named."""
    if not isinstance(call, ast.Call):
        return None
    named = [keyword.value for keyword in call.keywords if keyword.arg in ("status", "event")]
    candidates = [*call.args[1:], *named]
    return _unwrap(candidates[0]) if candidates else None


def _describe_status(status: ast.AST | None, wording: Wording) -> str | None:
    """Return a status column's label, or the text that marks an event in `status == "relapse"`."""
    column = _column_name(status)
    if column is not None:
        return wording.label_in_sentence(column)
    if isinstance(status, ast.Compare) and isinstance(status.ops[0], ast.Eq):
        value = status.comparators[0]
        if isinstance(value, ast.Constant) and isinstance(value.value, str):
            return in_sentence(value.value)
    return None


def _parse(code: str) -> ast.AST | None:
    """Parse an expression, without any wrapper such as I(...). Return None if that fails."""
    try:
        return _unwrap(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError:
        return None


def _unwrap(node: ast.AST) -> ast.AST:
    """Remove what only changes a value's type: I(x), float(x), x.astype(int) and 1 * x."""
    if isinstance(node, ast.Call):
        if _function_name(node) in _WRAPPERS and node.args:
            return _unwrap(node.args[0])
        if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
            return _unwrap(node.func.value)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        for factor, other in ((node.left, node.right), (node.right, node.left)):
            if isinstance(factor, ast.Constant) and factor.value == 1:
                return _unwrap(other)
    return node


def _name_condition(node: ast.AST | None, wording: Wording) -> str | None:
    """Word a comparison, a test of membership, or two of those that are joined by & or |."""
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        phrase = _COMPARISON_PHRASES.get(type(node.ops[0]))
        sides = [_name_value(_unwrap(side), wording) for side in (node.left, *node.comparators)]
        return _fill(phrase, sides)

    if isinstance(node, ast.BinOp) and type(node.op) in _CONJUNCTIONS:
        sides = [_name_condition(_unwrap(side), wording) for side in (node.left, node.right)]
        if any(_mixes_conjunctions(node, side) for side in (node.left, node.right)):
            return None
        return _fill(f"{{}} {_CONJUNCTIONS[type(node.op)]} {{}}", sides)

    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        values = node.args[0] if node.func.attr == "isin" and node.args else None
        if isinstance(values, ast.List | ast.Tuple | ast.Set):
            names = [_name_value(part, wording) for part in (node.func.value, *values.elts)]
            return _fill("{} was " + join_words(["{}"] * len(values.elts), "or"), names)
    return None


def _mixes_conjunctions(node: ast.BinOp, side: ast.AST) -> bool:
    """Say whether one side has "or" within "and", or the reverse. Words would be ambiguous."""
    side = _unwrap(side)
    return isinstance(side, ast.BinOp) and type(side.op) is not type(node.op)


def _name_value(node: ast.AST | None, wording: Wording) -> str | None:
    """Word a column, a constant, a common function, or one arithmetic operation."""
    column = _column_name(node)
    if column is not None:
        return wording.label_in_sentence(column)
    if isinstance(node, ast.Constant):
        return str(node.value)
    if isinstance(node, ast.UnaryOp) and isinstance(node.operand, ast.Constant):
        return ast.unparse(node)

    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        argument = _unwrap(node.args[0])
        name = _name_value(argument, wording)
        if name is not None and isinstance(argument, ast.BinOp):
            name = f"({name})"
        return _fill(_FUNCTION_PHRASES.get(_function_name(node)), [name])

    if isinstance(node, ast.BinOp):
        sides = [_unwrap(node.left), _unwrap(node.right)]
        # Words cannot show the order of several operations.
        if not any(isinstance(side, ast.BinOp) for side in sides):
            names = [_name_value(side, wording) for side in sides]
            return _fill(_OPERATION_PHRASES.get(type(node.op)), names)
    return None


def _fill(phrase: str | None, names: list[str | None]) -> str | None:
    """Put names into a phrase, or return None if the phrase or any name is unknown."""
    if phrase is None or None in names:
        return None
    return phrase.format(*names)


def _column_name(node: ast.AST | None) -> str | None:
    """Return the name in `age` or in `Q("age at entry")`, or None for any other expression."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and _function_name(node) == "Q" and node.args:
        argument = node.args[0]
        if isinstance(argument, ast.Constant):
            return str(argument.value)
    return None


def _function_name(call: ast.Call) -> str:
    """Return the last part of the name that is called: "log" for both log(y) and np.log(y)."""
    return ast.unparse(call.func).rpartition(".")[2]


def _walk_in_order(node: ast.AST | None) -> list[ast.expr]:
    """List the parts of an expression from left to right."""
    if node is None:
        return []
    parts = [part for part in ast.walk(node) if isinstance(part, ast.expr)]
    return sorted(parts, key=lambda part: part.col_offset)
