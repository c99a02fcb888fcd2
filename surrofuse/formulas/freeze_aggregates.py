"""Fix the summaries in an expression, such as a median, at their values on some rows."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from surrofuse.formulas.evaluate import Table
from surrofuse.formulas.factor import COLUMNS, Factor


def with_summaries_of(factor: Factor, table: Table) -> Factor:
    """The factor with each call that sums up its columns replaced by what it gives on `table`."""
    if factor.rowwise:
        return factor
    columns = {name: table.column(name, name in factor.labels) for name in factor.columns}
    namespace = dict(factor.namespace)

    class Fixed(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            try:
                with np.errstate(all="ignore"):
                    value = eval(ast.unparse(node), {**namespace, COLUMNS: columns})
            except Exception:  # `evaluate` reports it, if the whole factor fails too
                return node
            is_array = isinstance(value, np.ndarray | pd.Series)
            if not (np.isscalar(value) or (is_array and value.size != table.n_rows)):
                return node
            name = f"__summary_{len(namespace)}__"
            namespace[name] = value
            return ast.Name(name)

    source = ast.unparse(Fixed().visit(ast.parse(factor.source, mode="eval")))
    return replace(factor, source=source, namespace=namespace)
