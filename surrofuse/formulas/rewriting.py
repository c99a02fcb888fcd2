"""Rewrite the syntax tree of a factor, which is one Python expression in a formula.

The rewriting does two things:

1. It resolves each name as a data column, a variable of the user's, or a built-in function. patsy
   would look a name up in the data and then in the user's variables, so any array of the right
   length could silently take the place of an absent column. Here such an array is never used.
2. It wraps the operands of each operator in a guard from `functions.py`, because numpy gives a
   misleading answer to `NaN > 0` and to `True + True`.

For example, `log(x) + 1` becomes `__as_number__(log(__columns__['x'])) + __as_number__(1)`.
"""

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from surrofuse.design.spelling import match_spelling
from surrofuse.errors import FusionError
from surrofuse.formulas.advice import undefined_function_advice
from surrofuse.formulas.functions import (
    FUNCTIONS,
    add_to_namespace,
    as_boolean,
    as_number,
    is_usable_variable,
    require_not_missing,
)
from surrofuse.formulas.missing_values import flagged_columns
from surrofuse.formulas.parse import list_items

COLUMNS_VARIABLE = "__columns__"
"""The name of the mapping from which a rewritten factor reads its columns."""

EQUALITY_METHODS = ("isin", "eq", "ne")


class EqualityTest(NamedTuple):
    """A column, and a constant that a factor compares it with by `==`, `!=` or `isin`."""

    column: str
    constant: Any


class FactorRewriter(ast.NodeTransformer):
    """Rewrite one factor's tree, and record what the factor uses.

    Parameters
    ----------
    code : str
        The factor as the user wrote it.
    tree : ast.expr
        The parsed code. `rewrite` modifies it.
    scope : mapping
        The user's variables, by name.
    columns : collection
        The names of the data columns.
    data_lengths : collection of int
        A variable of one of these lengths is taken to be data, and is not used.

    Attributes
    ----------
    used_columns : dict
        The columns that the factor reads, in order. A column maps to True if it is read only
        inside `C(...)`. A name that is not defined anywhere is recorded as a column too.
    used_variables : list of str
        The other names that the factor reads, apart from those of the functions that it calls.
    namespace : dict
        The functions and variables that the rewritten factor needs.
    equality_tests : list of EqualityTest
        The comparisons of a column with a constant.
    rowwise : bool
        Whether it is certain that each row's value depends on that row alone. Attributes,
        indexing and functions other than numpy's elementwise ones might use other rows.
    """

    def __init__(
        self,
        code: str,
        tree: ast.expr,
        scope: Mapping[str, Any],
        columns: Collection[Any],
        data_lengths: Collection[int],
    ) -> None:
        self._code = code
        self._tree = tree
        self._columns = columns
        self._data_lengths = data_lengths
        self._spellings = _non_ascii_spellings(code, columns)
        self._scope = {
            name: value for name, value in scope.items() if is_usable_variable(name, value)
        }
        self._local_names = _find_local_names(tree)
        self._inside_c = False

        self.used_columns: dict[str, bool] = {}
        self.used_variables: list[str] = []
        self.namespace: dict[str, Any] = {}
        self.equality_tests: list[EqualityTest] = []
        self.rowwise = True

    def rewrite(self) -> ast.expr:
        """Return the new tree. A node that reads a column has a `column` attribute, its name."""
        tree = self._visit_as_data(self._tree)
        _unguard_flagged_columns(tree)
        return tree

    def uses_user_variables(self) -> bool:
        """Check whether the rewritten factor needs a function or a value that the user defined."""
        return any(
            name in self._scope and value is not FUNCTIONS.get(name)
            for name, value in self.namespace.items()
        )

    # ast.NodeTransformer calls the method visit_X for each node of type X.

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Resolve a name as a column if there is one, and otherwise as a variable."""
        name = node.id
        if name in self._local_names:
            return node
        holds_data = name in self._scope and self._looks_like_data(self._scope[name])
        if self._is_column(name) or holds_data:
            return self._read_unquoted_column(name)
        if not self._bind(name):
            # The name is undefined. It will be reported as a column that the frames lack.
            return self._read_unquoted_column(name)
        self.used_variables.append(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Resolve `a.b` as a column with a dot in its name, a part of numpy, or an attribute."""
        name = _dotted_name(node)
        if name and self._is_column(name):
            return self._read_unquoted_column(name)
        if name and name.startswith("np."):
            self._bind("np")
            return node
        self.rowwise = False
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Record that indexing, as in `x[0]`, may read other rows."""
        self.rowwise = False
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite `Q("name")` as a column, or resolve another call's function and arguments."""
        name = _dotted_name(node.func)
        if name == "Q":
            return self._read_column(match_spelling(self._quoted_name(node), self._columns))

        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
            self._record_equality_method(node)
        elif name not in self._local_names:
            self._bind_function(node.func.id)
        if not self._is_elementwise(name):
            self.rowwise = False
        self._visit_arguments(node, is_c_call=name == "C")
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Make the operands booleans for `&` and `|`, and numbers for arithmetic."""
        if isinstance(node.op, ast.BitXor):
            raise FusionError(
                f"Term {self._code!r} has '^', which in Python is XOR and not a power. "
                "Write I(x**2) for a square, or (a + b)**2 for interactions."
            )
        if isinstance(node.op, ast.MatMult):
            self.rowwise = False
        guard = as_boolean if isinstance(node.op, ast.BitAnd | ast.BitOr) else as_number
        node.left = self._wrap(self.visit(node.left), guard)
        node.right = self._wrap(self.visit(node.right), guard)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Make the operand a boolean for `~`, and a number for the other operators."""
        guard = as_boolean if isinstance(node.op, ast.Invert) else as_number
        node.operand = self._wrap(self.visit(node.operand), guard)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Guard each side of a comparison against missing values."""
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            # The column may be on either side.
            self._record_equality_test(sides[0], sides[1])
            self._record_equality_test(sides[1], sides[0])
        node.left = self._wrap(sides[0], require_not_missing)
        node.comparators = [self._wrap(side, require_not_missing) for side in sides[1:]]
        return node

    def _visit_as_data(self, node: ast.expr) -> ast.expr:
        """Visit an entire factor or the first argument of `C`, where a name must be a column."""
        name = _dotted_name(node)
        if name is None:
            return self.visit(node)
        is_column_attribute = "." in name and name.split(".")[0] in self._columns
        if is_column_attribute:
            return self.visit(node)
        return self._read_unquoted_column(name)

    def _visit_arguments(self, call: ast.Call, is_c_call: bool) -> None:
        """Rewrite the arguments of a call, and keep track of whether they are inside `C(...)`."""
        was_inside_c = self._inside_c
        self._inside_c = was_inside_c or is_c_call
        for position, argument in enumerate(call.args):
            if is_c_call and position == 0:
                call.args[position] = self._visit_as_data(argument)
            else:
                call.args[position] = self.visit(argument)
        call.keywords = [self.visit(keyword) for keyword in call.keywords]
        self._inside_c = was_inside_c

    def _wrap(self, node: ast.expr, guard: Callable[[Any], Any]) -> ast.expr:
        """Return a node that calls `guard` on the given node."""
        return ast.Call(ast.Name(add_to_namespace(guard, self.namespace)), [node], [])

    def _is_column(self, name: str) -> bool:
        return self._spellings.get(name, name) in self._columns

    def _read_unquoted_column(self, name: str) -> ast.expr:
        return self._read_column(self._spellings.get(name, name))

    def _read_column(self, name: str) -> ast.expr:
        """Record a use of a column, and return the node `__columns__[name]`."""
        only_inside_c_so_far = self.used_columns.get(name, True)
        self.used_columns[name] = only_inside_c_so_far and self._inside_c
        node = ast.Subscript(ast.Name(COLUMNS_VARIABLE), ast.Constant(name))
        node.column = name  # type: ignore[attr-defined]
        return node

    def _quoted_name(self, call: ast.Call) -> Any:
        """Return the argument of `Q(...)`, which is a literal or a variable that holds a string."""
        if len(call.args) == 1:
            [argument] = call.args
            if isinstance(argument, ast.Constant):
                return argument.value
            if isinstance(argument, ast.Name) and isinstance(self._scope.get(argument.id), str):
                return self._scope[argument.id]
        raise FusionError(
            f'In term {self._code!r}, Q needs one name in quotes, as in Q("my column").'
        )

    def _bind(self, name: str) -> bool:
        """Copy the definition of a name into `namespace`, and return whether there is one."""
        for definitions in (self._scope, FUNCTIONS, vars(builtins)):
            if name in definitions:
                self.namespace[name] = definitions[name]
                return True
        return False

    def _bind_function(self, name: str) -> None:
        """Copy a function into `namespace`, or raise an error if the name is not a function."""
        is_defined = self._bind(name)
        if not is_defined or not callable(self.namespace[name]):
            advice = undefined_function_advice(name)
            raise FusionError(f"Term {self._code!r} calls {name}(), which is not defined. {advice}")

    def _is_elementwise(self, function_name: str | None) -> bool:
        """Check whether a function is `C`, `I` or a numpy ufunc, such as `log` or `np.log`."""
        if function_name is None:
            return False
        if function_name in ("C", "I"):
            return True
        first_name, _, attribute = function_name.partition(".")
        function = self.namespace.get(first_name)
        if attribute:
            function = getattr(function, attribute, None)
        return isinstance(function, np.ufunc)

    def _looks_like_data(self, value: Any) -> bool:
        """Check whether a variable has one value for each row of a study, or of both studies."""
        if isinstance(value, str | Mapping | type) or not hasattr(value, "__len__"):
            return False
        return getattr(value, "ndim", 1) > 0 and len(value) in self._data_lengths

    def _record_equality_method(self, call: ast.Call) -> None:
        """Record the constants in a call such as `site.isin(["a", "b"])`."""
        method = call.func
        if isinstance(method, ast.Attribute) and method.attr in EQUALITY_METHODS and call.args:
            self._record_equality_test(method.value, call.args[0])

    def _record_equality_test(self, side: ast.expr, other_side: ast.expr) -> None:
        """If one side of an equality test is a column, record the constants on the other side."""
        column = getattr(side, "column", None)
        if column is None:
            return
        for item in list_items(other_side):
            for constant in self._constants_in(item):
                self.equality_tests.append(EqualityTest(column, constant))

    def _constants_in(self, node: ast.AST) -> list[Any]:
        """List the value of a literal, or the strings that a variable of the user's holds."""
        if isinstance(node, ast.Constant):
            return [node.value]
        if not isinstance(node, ast.Name) or node.id in self._columns:
            return []
        value = self._scope.get(node.id)
        values = value if isinstance(value, list | tuple | set) else [value]
        return [label for label in values if isinstance(label, str)]


def _dotted_name(node: ast.expr) -> str | None:
    """Return the text of a name such as `x`, `np.log` or `age.years`, or None for other nodes."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        before_dot = _dotted_name(node.value)
        if before_dot is not None:
            return f"{before_dot}.{node.attr}"
    return None


def _non_ascii_spellings(code: str, columns: Collection[Any]) -> dict[str, Any]:
    """Map each non-ASCII name, as it appears in the parsed code, to its spelling in the frames.

    Python normalises a name such as dose_µg as it parses, so the tree's name can differ from the
    name that the user wrote.
    """
    words = re.split(r"[\s()\[\],:=<>!&|~+*/%@-]+", code)
    return {
        unicodedata.normalize("NFKC", word): match_spelling(word, columns)
        for word in words
        if not word.isascii()
    }


def _find_local_names(tree: ast.expr) -> set[str]:
    """Return the names that a factor defines itself, in a lambda or a comprehension."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _unguard_flagged_columns(tree: ast.AST) -> None:
    """Let comparisons receive the missing values of a column that the factor tests for them.

    An example is `x.notna() & (x > 0)`. The tree is modified in place.
    """
    flagged = flagged_columns(tree)

    def unguard(guard_call: Any) -> ast.expr:
        """Remove the guard from one side of a comparison, if that side is a flagged column."""
        [side] = guard_call.args
        if getattr(side, "column", None) in flagged:
            return side
        return guard_call

    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            node.left = unguard(node.left)
            node.comparators = [unguard(side) for side in node.comparators]
