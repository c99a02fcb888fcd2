"""Tell a term that deals with its own blanks, such as `x.fillna(0)`, from one that does not.

Most terms must not meet a blank, since `x > 0` and `x.isin(...)` would read it as False. One that
fills, flags or passes over the blanks of a column is judged by its own value instead.
"""

import ast
from collections import Counter
from collections.abc import Collection, Iterator

FLAGGING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
FILLING = {"fillna", "combine_first", "nan_to_num", "fmin", "fmax"}


def flagged_columns(tree: ast.AST) -> set[str]:
    """The columns whose blanks a term asks about. Its column nodes have a `column`."""
    return {name for call in _calls(tree, FLAGGING) for name in _columns(call)}


def tolerant_columns(tree: ast.AST) -> frozenset[str]:
    """The columns whose blanks a term deals with, or only chooses between as `np.where` does."""
    uses = Counter(_columns(tree))
    for call in _calls(tree, {"where", "mask"}):
        for choice in (getattr(call.func, "value", None), *call.args[1:]):
            uses[getattr(choice, "column", "")] -= 1
    filled = {name for call in _calls(tree, FILLING) for name in _columns(call)}
    return frozenset(filled | flagged_columns(tree) | {name for name in uses if uses[name] == 0})


def _calls(tree: ast.AST, names: Collection[str]) -> Iterator[ast.Call]:
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if getattr(node.func, "attr", getattr(node.func, "id", None)) in names:
            yield node


def _columns(tree: ast.AST) -> list[str]:
    return [node.column for node in ast.walk(tree) if hasattr(node, "column")]
