"""Replace the aggregates in a factor, such as a median, by their values on a given set of rows.

The factor `I(x > x.median())` would otherwise use another median for each set of rows on which it
is computed. Subgroups and imputation need the factor to keep one meaning.
"""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from surrofuse.formulas.evaluate import DataTable
from surrofuse.formulas.factor import COLUMNS_VARIABLE, Factor


def freeze_aggregates(factor: Factor, table: DataTable) -> Factor:
    """Return a copy of the factor in which each aggregate is fixed at its value on `table`."""
    if factor.rowwise:
        return factor
    freezer = _AggregateFreezer(factor, table)
    tree = freezer.visit(ast.parse(factor.rewritten_code, mode="eval"))
    return replace(factor, rewritten_code=ast.unparse(tree), namespace=freezer.namespace)


class _AggregateFreezer(ast.NodeTransformer):
    """Replace each call that returns an aggregate by a new variable, stored in `namespace`."""

    def __init__(self, factor: Factor, table: DataTable) -> None:
        self.columns = {
            name: table.column(name, name in factor.label_columns) for name in factor.columns
        }
        self.n_rows = table.n_rows
        self.namespace = dict(factor.namespace)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Run a call, after the calls inside it, and freeze the result if it is an aggregate."""
        self.generic_visit(node)
        try:
            with np.errstate(all="ignore"):
                value = eval(ast.unparse(node), {**self.namespace, COLUMNS_VARIABLE: self.columns})
        except Exception:
            # If the complete factor fails too, `evaluate_factor` will report the error.
            return node
        if not self._is_aggregate(value):
            return node
        name = f"__summary_{len(self.namespace)}__"
        self.namespace[name] = value
        return ast.Name(name)

    def _is_aggregate(self, value: object) -> bool:
        """Check for a scalar, or for an array that does not have one value for each row."""
        if isinstance(value, np.ndarray | pd.Series):
            return value.ndim == 0 or len(value) != self.n_rows
        return np.isscalar(value)
