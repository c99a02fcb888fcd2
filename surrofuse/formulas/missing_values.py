"""Find the columns whose missing values a factor handles itself, as `x.fillna(0)` does.

Most factors must not receive a missing value, since `x > 0` and `x.isin(...)` would read it as
False. But if a factor fills, flags or skips the missing values of a column, then the factor's
result is checked for missing values, and the column is not.

These functions take a factor's syntax tree after `rewriting.py` has marked it: each node that reads
a data column has the column's name in its `column` attribute.
"""

import ast
from collections import Counter
from collections.abc import Collection, Iterator

FLAGGING_FUNCTIONS = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
FILLING_FUNCTIONS = {"fillna", "combine_first", "nan_to_num", "fmin", "fmax"}
CHOOSING_FUNCTIONS = {"where", "mask"}


def flagged_columns(tree: ast.AST) -> set[str]:
    """Return the columns that a factor tests for missing values, as in `x.isna()`."""
    return _columns_inside_calls(tree, FLAGGING_FUNCTIONS)


def tolerant_columns(tree: ast.AST) -> frozenset[str]:
    """Return the columns in which a factor can accept missing values."""
    filled = _columns_inside_calls(tree, FILLING_FUNCTIONS)
    return frozenset(filled | flagged_columns(tree) | _columns_used_only_as_choices(tree))


def _columns_used_only_as_choices(tree: ast.AST) -> set[str]:
    """Return the columns that appear only as `a` or `b` in `np.where(c, a, b)` or `a.mask(c, b)`.

    A missing value in such a column does no harm in a row where the other choice is taken.
    """
    # Start from all the uses of each column, and subtract its uses as a choice.
    other_uses = Counter(_column_uses(tree))
    for call in _find_calls(tree, CHOOSING_FUNCTIONS):
        before_dot = getattr(call.func, "value", None)
        for choice in (before_dot, *call.args[1:]):
            # A choice that is not a plain column is counted under an empty placeholder name.
            other_uses[getattr(choice, "column", "")] -= 1
    return {name for name, n_uses in other_uses.items() if n_uses == 0}


def _columns_inside_calls(tree: ast.AST, function_names: Collection[str]) -> set[str]:
    """Return the columns that appear anywhere in a call of one of the named functions."""
    return {name for call in _find_calls(tree, function_names) for name in _column_uses(call)}


def _find_calls(tree: ast.AST, function_names: Collection[str]) -> Iterator[ast.Call]:
    """Yield each call `f(...)` or `a.f(...)` in which `f` is one of the names."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Call):
            continue
        is_named_function = isinstance(node.func, ast.Name) and node.func.id in function_names
        is_named_method = isinstance(node.func, ast.Attribute) and node.func.attr in function_names
        if is_named_function or is_named_method:
            yield node


def _column_uses(tree: ast.AST) -> list[str]:
    """List the columns that a tree reads, with one entry for each time that a column is read."""
    return [node.column for node in ast.walk(tree) if hasattr(node, "column")]
