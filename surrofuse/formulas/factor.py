"""Read one factor of a formula, and record what it needs from the data and from the user.

A factor is one Python expression, such as `x`, `C(site)` or `I(age > 60)`. As in patsy, it need not
be categorical. Each of its names is resolved once, here, before anything is computed. The error
messages say "term" for a factor, because that is the more familiar word.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrofuse.errors import FusionError
from surrofuse.formulas.advice import RANDOM_EFFECTS_ADVICE, syntax_advice
from surrofuse.formulas.missing_values import tolerant_columns
from surrofuse.formulas.ordering import add_order_checks
from surrofuse.formulas.rewriting import COLUMNS_VARIABLE, EqualityTest, FactorRewriter


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula, ready to be computed on any rows."""

    code: str
    """The expression as the user wrote it."""
    rewritten_code: str
    """The expression that is run. It reads the column `x` as `__columns__['x']`."""
    columns: tuple[str, ...]
    """The data columns that the factor uses. There is at least one."""
    label_columns: frozenset[str]
    """The columns that the factor uses only inside `C(...)`, so that their values are labels."""
    equality_tests: tuple[EqualityTest, ...]
    """Each column that the factor tests for equality with a constant, and that constant."""
    rowwise: bool
    """Whether it is certain that each row's value depends on that row alone."""
    namespace: Mapping[str, Any] = field(compare=False)
    """The functions and variables that `rewritten_code` names."""
    non_integer_constants: tuple[float, ...] = ()
    """The non-integer numbers in the factor and its variables, such as a threshold of 7.1."""
    repeatable: bool = False
    """Whether `code` alone can compute the factor on new rows: it is `rowwise`, and uses none of
    the user's variables."""
    columns_allowing_missing: frozenset[str] = frozenset()
    """The columns whose missing values the factor handles itself, as in `x.fillna(0)`."""
    string_literals: frozenset[str] = frozenset()
    """The strings in the code. A label that the user has written out is an intended value."""

    @property
    def looks_like_random_effect(self) -> bool:
        """Whether the factor is `a | b` outside any call, which is how lme4 writes one."""
        tree = ast.parse(self.code.strip(), mode="eval").body
        return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)

    @property
    def is_plain_column(self) -> bool:
        """Whether the factor is just a column, with no transformation."""
        return self.rewritten_code == f"{COLUMNS_VARIABLE}[{self.columns[0]!r}]"


def read_factor(
    code: str, scope: Mapping[str, Any], columns: Collection[Any], sizes: Collection[int]
) -> Factor:
    """Parse a factor, and resolve each name as one of the `columns` or as a variable in `scope`.

    `sizes` has the numbers of rows in each study and in both together. A variable of such a length
    is taken to be data from outside the frames. It is not used: its name is listed as a column,
    which is later reported as absent.
    """
    tree = _parse_factor(code, columns)
    # The literals are collected first, because rewriting adds each column's name as a string.
    literals = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]

    rewriter = FactorRewriter(code, tree, scope, columns, sizes)
    tree = rewriter.rewrite()
    tolerant = tolerant_columns(tree)
    source = ast.unparse(add_order_checks(tree, rewriter.namespace))

    # This maps each column that the factor reads to whether it is read only inside C(...).
    used_columns = rewriter.used_columns
    if not used_columns:
        if not rewriter.used_variables:
            raise FusionError(f"Term {code!r} uses no column of either frame. Remove it.")
        # The first variable was probably meant as a column. It is later reported as absent.
        used_columns = {rewriter.used_variables[0]: False}

    if code == "Intercept":
        # patsy gives this name to the constant, so a column with this name needs another one.
        code = "Q('Intercept')"
    return Factor(
        code=code,
        rewritten_code=source,
        columns=tuple(used_columns),
        label_columns=frozenset(
            name for name, only_inside_c in used_columns.items() if only_inside_c
        ),
        equality_tests=tuple(rewriter.equality_tests),
        rowwise=rewriter.rowwise,
        namespace=rewriter.namespace,
        non_integer_constants=tuple(_find_non_integers([*literals, *rewriter.namespace.values()])),
        repeatable=rewriter.rowwise and not rewriter.uses_user_variables(),
        columns_allowing_missing=tolerant,
        string_literals=frozenset(value for value in literals if isinstance(value, str)),
    )


def _parse_factor(code: str, columns: Collection[Any]) -> ast.expr:
    """Return a factor's syntax tree, or raise an error that says how to correct the code."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise FusionError(syntax_advice(code, columns)) from None
    is_random_intercept = re.match(r"\s*[01]\s*\|", code)  # lme4 writes it as (1 | site).
    if is_random_intercept:
        raise FusionError(f"Term ({code}) could not be computed. {RANDOM_EFFECTS_ADVICE}")
    return tree


def _find_non_integers(values: Iterable[Any]) -> Iterator[float]:
    """Yield the floats that are not integers, including those inside lists, tuples and vectors."""
    for value in values:
        is_vector = isinstance(value, np.ndarray) and value.ndim == 1
        if is_vector or isinstance(value, list | tuple):
            yield from _find_non_integers(value)
        elif isinstance(value, float) and not value.is_integer():
            yield value
