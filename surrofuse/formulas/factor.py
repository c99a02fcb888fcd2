"""Read one factor of a formula: which of its names are columns, and which are the caller's.

patsy would look each name up in the data and then in the caller's variables, so a missing column
could be filled by any array of the right length. Here every name is resolved once, by its syntax.
"""

import ast
import builtins
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrofuse.design.columns import spelled
from surrofuse.design.spelling import spelling_in
from surrofuse.errors import FusionError
from surrofuse.formulas import functions
from surrofuse.formulas.blanks import flagged_columns, tolerant_columns
from surrofuse.formulas.functions import FUNCTIONS, R_SPECIALS, R_SPELLINGS, shadows_default
from surrofuse.formulas.ordering import with_order_checks
from surrofuse.formulas.parse import QUOTED

COLUMNS = "__columns__"
"""The mapping from which a rewritten factor reads its columns."""
RANDOM_EFFECTS = (
    "In lme4, (a | b) is a random effect, and those are not supported: write C(b) for fixed "
    "effects, or name the design's cluster=. For 'a or b', write I(a | b)."
)


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula, such as `x`, `C(site)` or `I(age > 60)`."""

    code: str
    """As the user wrote it."""
    source: str
    """Rewritten to read its columns from `COLUMNS`."""
    columns: tuple[str, ...]
    labels: frozenset[str]
    """The columns that it uses only inside `C(...)`."""
    compared: tuple[tuple[str, Any], ...]
    """Each column that it tests for equality with a constant, and that constant."""
    rowwise: bool
    """Whether a row's value surely depends on that row alone."""
    namespace: Mapping[str, Any] = field(compare=False)
    constants: tuple[float, ...] = ()
    """The decimal numbers in it, which a column may be compared with."""
    repeatable: bool = False
    """Whether the factor is `rowwise`, and uses nothing of the caller's."""
    tolerant: frozenset[str] = frozenset()
    """The columns whose blanks it deals with itself."""
    quoted: frozenset[str] = frozenset()
    """The strings in its code. A label that the user has written out is an intended value."""

    @property
    def is_bar(self) -> bool:
        """Whether the factor is a | b, outside any call."""
        tree = ast.parse(self.code.strip(), mode="eval").body
        return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)

    @property
    def bare(self) -> bool:
        """Whether the factor is just a column."""
        return self.source == f"{COLUMNS}[{self.columns[0]!r}]"


def read_factor(
    code: str, scope: Mapping[str, Any], columns: Collection[Any], sizes: Collection[int]
) -> Factor:
    """Resolve a factor's names. `sizes` are the lengths that mark an array as data."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise FusionError(_syntax_advice(code, columns)) from None
    if re.match(r"\s*[01]\s*\|", code):
        raise FusionError(f"Term ({code}) could not be computed. {RANDOM_EFFECTS}")
    literals = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    reader = _Reader(code, tree, scope, columns, sizes)
    tree = reader.as_data(tree)
    _unguard(tree, flagged_columns(tree))
    tolerant = tolerant_columns(tree)
    source = ast.unparse(with_order_checks(tree, reader.namespace))
    if not reader.used:
        if not reader.borrowed:
            raise FusionError(f"Term {code!r} uses no column of either frame. Remove it.")
        reader.used[reader.borrowed[0]] = False  # reported later as an absent column
    return Factor(
        code="Q('Intercept')" if code == "Intercept" else code,  # patsy's name for the constant
        source=source,
        columns=tuple(reader.used),
        labels=frozenset(name for name, as_label in reader.used.items() if as_label),
        compared=tuple(reader.compared),
        rowwise=reader.rowwise,
        tolerant=tolerant,
        quoted=frozenset(value for value in literals if isinstance(value, str)),
        namespace=reader.namespace,
        constants=tuple(_decimals([*literals, *reader.namespace.values()])),
        repeatable=reader.rowwise
        and all(FUNCTIONS.get(n) is v for n, v in reader.namespace.items() if n in reader.scope),
    )


def _unguard(tree: ast.AST, flagged: Collection[str]) -> None:
    """Let a comparison meet the blanks that its term asks about, as in x.notna() & (x > 0)."""
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        guards: list[Any] = [node.left, *node.comparators]
        node.left, *node.comparators = [
            guard.args[0] if getattr(guard.args[0], "column", None) in flagged else guard
            for guard in guards
        ]


def _decimals(values: Iterable[Any]) -> Iterator[float]:
    for value in values:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
            yield from _decimals(value)
        elif isinstance(value, float) and not value.is_integer():
            yield value


def _syntax_advice(code: str, columns: Collection[Any]) -> str:
    if code.strip() == ".":
        return "'.' stands for the outcome's terms, in the other formulas. List the terms here."
    if "| |" in code:
        return RANDOM_EFFECTS
    function = code.partition("(")[0].strip()
    if function in R_SPELLINGS and function.startswith("as."):
        return f"Term {code!r} is R's spelling. Write {R_SPELLINGS[function]}."
    corrected = _with_quoted_columns(code.strip(), columns)
    if _is_valid_python(corrected):
        return (
            f"Term {code!r} is not valid Python. The name of a column must be quoted if it has "
            f"spaces or other signs, or is a Python keyword. Write {corrected}."
        )
    example = code.strip() if re.fullmatch(r"[\w ]+", code) else "my column"
    return (
        f"Term {code!r} is not valid Python. Join terms with +, and write the name of a column "
        f'that has spaces or other signs as Q("{example}").'
    )


def _with_quoted_columns(code: str, columns: Collection[Any]) -> str:
    """Put Q(...) around each column in a term whose name Python cannot read."""
    awkward = [name for name in columns if isinstance(name, str) and spelled(name) != name]
    # The longest name comes first, so that "body mass index" is not read as "body mass".
    names = sorted(filter(str.strip, awkward), key=len, reverse=True)
    if not names:
        return code
    any_name = "|".join(re.escape(name) for name in names)

    def quote(match: re.Match[str]) -> str:
        if match["column"] is None:
            return match[0]  # Text that is already between quotes stays as it is.
        return spelled(match["column"])

    return re.sub(rf"{QUOTED}|(?<![\w.])`?(?P<column>{any_name})`?(?!\w)", quote, code)


def _is_valid_python(code: str) -> bool:
    try:
        ast.parse(code, mode="eval")
    except SyntaxError:
        return False
    return True


def _dotted(node: ast.expr) -> str | None:
    """The text of a name such as `np.log` or `age.years`."""
    if isinstance(node, ast.Attribute):
        base = _dotted(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _Reader(ast.NodeTransformer):
    """Rewrite columns as look-ups, and guard the operators that numpy gets silently wrong."""

    def __init__(
        self,
        code: str,
        tree: ast.expr,
        scope: Mapping[str, Any],
        columns: Collection[Any],
        sizes: Collection[int],
    ) -> None:
        self.code, self.columns, self.sizes = code, columns, sizes
        # Python normalises a name such as dose_µg as it parses, so look up how it was written.
        self.written = {
            unicodedata.normalize("NFKC", word): spelling_in(word, columns)
            for word in re.split(r"[\s()\[\],:=<>!&|~+*/%@-]+", code)
            if not word.isascii()
        }
        self.scope = {name: value for name, value in scope.items() if shadows_default(name, value)}
        self.used: dict[str, bool] = {}
        self.borrowed: list[str] = []
        self.compared: list[tuple[str, Any]] = []
        self.namespace: dict[str, Any] = {}
        self.rowwise = True
        self.inside_c = False
        self.bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }

    def as_data(self, node: ast.expr) -> ast.expr:
        """Read a node in a place where a plain name can only be a column."""
        name = _dotted(node)
        if name and (isinstance(node, ast.Name) or name.split(".")[0] not in self.columns):
            return self._column(name)
        return self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.bound:
            return node
        is_data = name in self.scope and self._is_data(self.scope[name])
        if self.written.get(name, name) in self.columns or is_data or not self._borrow(name):
            return self._column(name)
        self.borrowed.append(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node)
        if name and self.written.get(name, name) in self.columns:
            return self._column(name)
        if name and name.startswith("np.") and self._borrow("np"):
            return node
        self.rowwise = False
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.rowwise = False
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = _dotted(node.func)
        if name == "Q":
            return self._column(self._quoted(node), bare=False)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
            if (
                isinstance(node.func, ast.Attribute)
                and node.func.attr in ("isin", "eq", "ne")
                and node.args
            ):
                self._note_comparison(node.func.value, node.args[0])
        elif name not in self.bound:
            self._function(node.func.id)
        if name not in ("C", "I"):
            root, _, attribute = (name or "").partition(".")
            function = self.namespace.get(root)
            function = getattr(function, attribute, None) if attribute else function
            self.rowwise &= isinstance(function, np.ufunc)
        outer, self.inside_c = self.inside_c, self.inside_c or name == "C"
        node.args = [
            self.as_data(argument) if name == "C" and position == 0 else self.visit(argument)
            for position, argument in enumerate(node.args)
        ]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.inside_c = outer
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FusionError(
                f"Term {self.code!r} has '^', which in Python is XOR and not a power. "
                "Write I(x**2) for a square, or (a + b)**2 for interactions."
            )
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        guard = functions.as_truth if logical else functions.as_number
        self.rowwise &= not isinstance(node.op, ast.MatMult)
        node.left, node.right = self._guard(guard, node.left), self._guard(guard, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        logical = isinstance(node.op, ast.Invert)
        guard = functions.as_truth if logical else functions.as_number
        node.operand = self._guard(guard, node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            for column, other in (sides[:2], sides[1::-1]):
                self._note_comparison(column, other)
        node.left, *node.comparators = [self._call(functions.compared, side) for side in sides]
        return node

    def _note_comparison(self, column: ast.AST, other: ast.AST) -> None:
        name = getattr(column, "column", None)
        for item in other.elts if isinstance(other, ast.List | ast.Tuple | ast.Set) else [other]:
            if name is not None and isinstance(item, ast.Constant):
                self.compared.append((name, item.value))
            elif name is not None and isinstance(item, ast.Name) and item.id not in self.columns:
                given = self.scope.get(item.id)
                labels = given if isinstance(given, list | tuple | set) else [given]
                self.compared += [(name, label) for label in labels if isinstance(label, str)]

    def _guard(self, guard: Any, node: ast.expr) -> ast.expr:
        return self._call(guard, self.visit(node))

    def _call(self, function: Any, node: ast.expr) -> ast.expr:
        name = f"__{function.__name__}__"
        self.namespace[name] = function
        return ast.Call(ast.Name(name), [node], [])

    def _column(self, name: str, bare: bool = True) -> ast.expr:
        name = self.written.get(name, name) if bare else spelling_in(name, self.columns)
        self.used[name] = self.used.get(name, True) and self.inside_c
        node = ast.Subscript(ast.Name(COLUMNS), ast.Constant(name))
        node.column = name  # type: ignore[attr-defined]
        return node

    def _quoted(self, node: ast.Call) -> Any:
        argument = node.args[0] if len(node.args) == 1 else None
        if isinstance(argument, ast.Constant):
            return argument.value
        if isinstance(argument, ast.Name) and isinstance(self.scope.get(argument.id), str):
            return self.scope[argument.id]
        raise FusionError(f'Term {self.code!r} must give Q one name in quotes: Q("my column").')

    def _function(self, name: str) -> None:
        if not self._borrow(name) or not callable(self.namespace[name]):
            fix = (
                f"Write {R_SPELLINGS[name]}."
                if name in R_SPELLINGS
                else R_SPECIALS.get(name, "Define or import it before you make the estimator.")
            )
            raise FusionError(f"Term {self.code!r} calls {name}(), which is not defined. {fix}")

    def _borrow(self, name: str) -> bool:
        """Bind a name that is not a column, if anyone defines it."""
        for namespace in (self.scope, FUNCTIONS, vars(builtins)):
            if name in namespace:
                self.namespace[name] = namespace[name]
                return True
        return False

    def _is_data(self, value: Any) -> bool:
        if isinstance(value, str | Mapping | type) or not hasattr(value, "__len__"):
            return False
        return getattr(value, "ndim", 1) > 0 and len(value) in self.sizes
