"""Record how each column of a design matrix is computed from the formula's factors.

A factor is one Python expression in a formula, such as `x` or `C(site)`. Each column of the matrix
is a product with one part from each factor of its term. For example, the column `x:C(site)[T.b]` is
`x` times the dummy for site b. A `Recipe` lists those parts. It is used to fill in the matrix, and
later to build the same columns for new rows that the user wants predictions for.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import standardise
from surrofuse.design.spelling import as_text
from surrofuse.errors import FusionError, format_values
from surrofuse.formulas.evaluate import Categories, DataTable, FactorValue, evaluate_factor
from surrofuse.formulas.factor import read_factor
from surrofuse.sources import OBS


@dataclass(frozen=True, eq=False)
class ContrastColumn:
    """One column of a categorical factor's contrast matrix, such as the dummy for one level."""

    level_positions: Mapping[str, int]
    """The position in `values` of each level, by its label."""
    values: Array
    """The column's value at each level, with the shape (levels,)."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ContrastColumn) and np.array_equal(self.values, other.values)


class ProductPart(NamedTuple):
    """What one factor contributes to a column of the design matrix."""

    code: str
    """The factor as the user wrote it."""
    column: ContrastColumn | int
    """A contrast if the factor is categorical, or the position of one of its numeric columns."""


@dataclass(frozen=True)
class Recipe:
    """The products behind a matrix's columns. Unlike patsy's `DesignInfo`, it can be pickled."""

    columns: Mapping[str, tuple[ProductPart, ...]]
    """The parts to multiply for each column, by the column's name. The intercept has none."""
    repeatable: frozenset[str]
    """The code of each factor that depends only on a row's values, and so works on new rows."""

    @classmethod
    def from_patsy(cls, design_info: Any, repeatable: frozenset[str]) -> Recipe:
        """Read the columns that patsy has chosen from its `DesignInfo`."""
        products: list[tuple[ProductPart, ...]] = []
        # patsy splits a term into subterms. Each has a column for every combination of its parts.
        for subterms in design_info.term_codings.values():
            for subterm in subterms:
                # The first factor varies fastest in patsy, but the last does in itertools.product.
                factors = reversed(subterm.factors)
                choices = [_list_parts(design_info, subterm, factor) for factor in factors]
                products.extend(itertools.product(*choices))
        return cls(dict(zip(design_info.column_names, products, strict=True)), repeatable)

    @np.errstate(all="ignore")
    def fill(self, names: Sequence[str], values: Mapping[str, FactorValue], n_rows: int) -> Array:
        """Multiply the factors' `values`, which are keyed by code, into the named columns.

        The result has the shape (rows, names), and each of its columns is contiguous in memory.
        """
        columns = np.ones((len(names), n_rows))
        for product, name in zip(columns, names, strict=True):
            for part in self.columns[name]:
                value = values[part.code]
                if isinstance(part.column, int):
                    product *= np.asarray(value).reshape(n_rows, -1)[:, part.column]
                elif isinstance(value, Categories):
                    product *= part.column.values[value.values.codes]
        return columns.T

    def with_interactions(self, code: str, originals: Mapping[str, str]) -> Recipe:
        """Return a recipe that also has the products of the numeric factor `code` with columns.

        `originals` maps the name of each new column to the name of the column that is multiplied.
        """
        columns = dict(self.columns)
        for name, original in originals.items():
            columns[name] = (ProductPart(code, 0), *self.columns.get(original, ()))
        return Recipe(columns, self.repeatable | {code})

    def build_for_new_rows(self, names: Sequence[str], rows: Any) -> Any:
        """Return a data frame of the named columns for new rows.

        `rows` is a data frame, a mapping, or a series that holds one row. It may have the matrix's
        columns, or the variables from which they are computed. Input without names, such as an
        array, is returned as it is, because its columns can only be matched by position.
        """
        if isinstance(rows, Mapping):
            rows = pd.DataFrame({name: np.atleast_1d(value) for name, value in rows.items()})
        elif isinstance(rows, pd.Series) and not pd.api.types.is_numeric_dtype(rows.index):
            rows = rows.to_frame().T
        has_names = isinstance(rows, pd.DataFrame) and any(isinstance(name, str) for name in rows)
        if not has_names:
            return rows
        return pd.DataFrame({name: self._build_column(name, rows) for name in names}, rows.index)

    def _build_column(self, name: str, rows: pd.DataFrame) -> Array:
        """Take one column of the matrix from the new rows if they have it, or else compute it.

        A column without parts, such as the intercept, is all ones. The shape is (rows,).
        """
        if name in rows:
            return rows[name].to_numpy(dtype=float)
        product = np.ones(len(rows))
        for part in self.columns.get(name, ()):
            if part.code not in self.repeatable:
                raise FusionError(
                    f"Term {part.code!r} depends on the other rows, or on a Python variable, so it "
                    f"cannot be computed again. Add a column {name!r} to the frame."
                )
            product = product * _compute_part(part, rows)
        return product


def _list_parts(design_info: Any, subterm: Any, factor: Any) -> list[ProductPart]:
    """List the columns that one of patsy's factors can contribute to a subterm."""
    code = factor.name()
    factor_info = design_info.factor_infos[factor]
    if factor_info.type == "numerical":
        return [ProductPart(code, position) for position in range(factor_info.num_columns)]
    labels = [_level_label(level) for level in factor_info.categories]
    level_positions = {label: position for position, label in enumerate(labels)}
    contrasts = subterm.contrast_matrices[factor].matrix  # The shape is (levels, contrasts).
    return [ProductPart(code, ContrastColumn(level_positions, column)) for column in contrasts.T]


def _level_label(level: Any) -> str:
    """Spell a level as text, so that True, 1, 1.0 and "1" are the same level."""
    if isinstance(level, bool | np.bool_):
        level = int(level)
    return as_text(level)


def _compute_part(part: ProductPart, rows: pd.DataFrame) -> Array:
    """Compute one factor's contribution to a column on new rows, with the shape (rows,)."""
    values = _evaluate_on_new_rows(part, rows)
    if isinstance(part.column, int):
        return np.asarray(values, dtype=float).reshape(len(rows), -1)[:, part.column]

    level_positions = part.column.level_positions
    labels = [_level_label(value) for value in values]
    new_labels = [label for label in dict.fromkeys(labels) if label not in level_positions]
    if new_labels:
        raise FusionError(
            f"Term {part.code!r} has {format_values(new_labels)}, which did not occur in the data "
            "that the model was fitted on."
        )
    return part.column.values[[level_positions[label] for label in labels]]


def _evaluate_on_new_rows(part: ProductPart, rows: pd.DataFrame) -> Any:
    """Return the numbers or the levels that a part's factor has in new rows."""
    factor = read_factor(part.code, scope={}, columns=rows.columns, sizes=())
    absent = [name for name in factor.columns if name not in rows]
    if absent:
        raise FusionError(
            f"The frame for prediction lacks {format_values(absent)}. Add every column that the "
            "model uses."
        )

    columns = {name: standardise(rows[name], "new") for name in factor.columns}
    if factor.is_plain_column and isinstance(part.column, ContrastColumn):
        # The column was categorical in the fit, so its values are levels whatever their type here.
        return columns[factor.columns[0]]

    # A table holds its rows by study. The new rows are entered as observational ones.
    by_study = {name: {OBS: column} for name, column in columns.items()}
    table = DataTable(by_study, n_rct=0, n_rows=len(rows))
    value = evaluate_factor(factor, table, "fitted model")
    if isinstance(value, Categories):
        return value.values
    return value
