"""A design matrix, together with the meaning of each of its columns.

The rows are stacked: those of the trial come first, and those of the observational study follow.
The matrix of a model that uses only the trial has only the trial's rows. An array may have a
leading replicate axis, with one entry for each resample or data set that is fitted in a batch.

A "data column" is a column of the user's frames, and a "factor" is one expression in a formula,
such as `x` or `C(site)`. An arm is 1 for treated and 0 for control.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index, transpose
from surrofuse.design.columns import name_in_formula
from surrofuse.errors import Doubt
from surrofuse.formulas.limits import check_size
from surrofuse.formulas.recipe import Recipe


@dataclass(frozen=True)
class DesignMatrix:
    """The design matrix of one model, as plain arrays."""

    formula: str
    """The text of the formula."""
    values: Array
    """The numbers, with the shape (..., rows, columns)."""
    names: tuple[str, ...]
    """The name of each column, such as "C(site)[T.b]"."""
    terms: tuple[str, ...]
    """The term that each column belongs to, such as "C(site)"."""
    data_columns: tuple[frozenset[str], ...]
    """The data columns from which each column is computed. The intercept has none."""
    levels: Mapping[str, pd.Categorical] = field(default_factory=dict)
    """Each row's level of each categorical factor, by the data column's name or else its code."""
    counterfactual: Mapping[int, Array] = field(default_factory=dict)
    """For each arm, `values` with every trial row assigned to that arm. This is empty unless the
    formula uses the treatment and the model must predict under both arms."""
    formula_order: tuple[int, ...] = (0,)
    """The columns' positions in the order of the formula's terms, which patsy does not keep."""
    display_positions: Mapping[str, int] = field(default_factory=dict)
    """Each column's position in patsy's order, by name. Only a large matrix has these, because it
    may be stored in another order."""
    recipe: Recipe = field(default_factory=lambda: Recipe({}, frozenset()))
    """The instructions for computing the same columns on new rows."""
    categorical_codes: frozenset[str] = frozenset()
    """The code of each categorical factor."""
    unnested: DesignMatrix | None = None
    """The same model with its implied lower-order terms written out, as `x + site:x` is for
    `site:x`. This is None if the formula has all of those terms already."""
    doubts: tuple[Doubt, ...] = ()
    """Warnings that a factor may not say what the user meant."""

    @classmethod
    def intercept(cls, n: int, formula: str = "~ 1") -> DesignMatrix:
        """Return a matrix with `n` rows whose only column is the intercept."""
        return cls(
            formula,
            np.ones((n, 1)),
            names=("Intercept",),
            terms=("1",),
            data_columns=(frozenset(),),
        )

    @classmethod
    def from_columns(cls, formula: str, columns: Sequence[tuple[str, Array]]) -> DesignMatrix:
        """Return a matrix of columns that the package has computed, given as (name, values)."""
        names, values = zip(*columns, strict=True)
        return cls(
            formula=formula,
            values=np.stack(values).T,
            names=names,
            terms=names,
            data_columns=tuple(frozenset([name]) for name in names),
            formula_order=tuple(range(len(names))),
        )

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.values.shape[-2]

    @property
    def prediction_values(self) -> list[Array]:
        """The arrays that the model predicts from: one for each arm, or `values` alone."""
        if self.counterfactual:
            return list(self.counterfactual.values())
        return [self.values]

    @property
    def shares_numeric_variable(self) -> Array:
        """Flags for the columns that share a numeric data column with another, like x and x**2."""
        n_uses = Counter(
            name for uses in self.data_columns for name in uses if name not in self.levels
        )
        shared = {name for name, count in n_uses.items() if count > 1}
        return np.array([not shared.isdisjoint(uses) for uses in self.data_columns])

    def values_under_arm(self, arm: int | None) -> Array:
        """Return the values with every trial row assigned to an arm, or as observed for None."""
        if arm is None:
            return self.values
        return self.counterfactual.get(arm, self.values)

    def uses_column(self, column: str) -> bool:
        """Check whether any term uses the given data column."""
        return any(column in uses for uses in self.data_columns)

    def in_display_order(self, columns: Index) -> Index:
        """Sort column positions into patsy's order, which is the order that the user expects."""
        # Columns without a display position come last, in the order in which they are stored.
        n_listed = len(self.display_positions)
        positions = [self.display_positions.get(self.names[j], n_listed + j) for j in columns]
        return columns[np.argsort(positions)]

    def has_unseen_level(self, rows: Index) -> Array:
        """Flag each row of the matrix that has a level which none of the given `rows` has.

        No row is flagged in a batch of subsamples, because a batch has no `levels`.
        """
        flags = np.zeros(self.n_rows, dtype=bool)
        for values in self.levels.values():
            flags |= has_new_level(values, rows)
        return flags

    def take(self, rows: Index, n_rct: int, trial_only: bool) -> DesignMatrix:
        """Return the matrix of a subsample whose first `n_rct` rows are from the trial.

        `rows` has the shape (rows,), or (replicates, rows) for a batch of subsamples. If
        `trial_only` is true, only the trial's rows are taken.
        """
        if trial_only:
            rows = rows[..., :n_rct]
        unnested = None
        if self.unnested is not None:
            unnested = self.unnested.take(rows, n_rct, trial_only)
        # A pandas Categorical has only one dimension, so a batch has no levels.
        levels = {}
        if rows.ndim == 1:
            levels = {name: values[rows] for name, values in self.levels.items()}
        return replace(
            self,
            values=self.values.take(rows, axis=0),
            unnested=unnested,
            levels=levels,
            counterfactual={
                arm: values.take(rows, axis=0) for arm, values in self.counterfactual.items()
            },
        )

    def with_intercept(self) -> DesignMatrix:
        """Return the matrix with an intercept as its first column, which is added if necessary.

        The column is added to `values`, but not to any `counterfactual` values.
        """
        starts_with_intercept = not self.data_columns[0]
        if starts_with_intercept:
            return self
        display_positions = self.display_positions
        if display_positions:
            display_positions = {"Intercept": -1, **display_positions}
        ones = np.ones((*self.values.shape[:-1], 1))
        return replace(
            self,
            values=np.concatenate([ones, self.values], axis=-1),
            names=("Intercept", *self.names),
            terms=("Intercept", *self.terms),
            data_columns=(frozenset(), *self.data_columns),
            formula_order=(0, *(j + 1 for j in self.formula_order)),
            display_positions=display_positions,
        )

    def with_treatment_interactions(self, name: str, treatment: Array) -> DesignMatrix:
        """Return the matrix [X, (T − ½)·X], where X is this matrix and starts with an intercept.

        `name` is the treatment's data column, and `treatment` holds T, with the shape (rows,).
        """
        code = f"I({name_in_formula(name)} - 0.5)"
        # The product with the intercept is T − ½ itself.
        product_names = (code, *(f"{code}:{column}" for column in self.names[1:]))
        originals = dict(zip(product_names, self.names, strict=True))

        display_positions = dict(self.display_positions)
        for product, original in originals.items():
            if original in self.display_positions:
                display_positions[product] = len(self.names) + self.display_positions[original]
        return replace(
            self,
            values=append_treatment_interactions(self.values, treatment),
            display_positions=display_positions,
            names=(*self.names, *product_names),
            terms=(*self.terms, *self.terms),
            data_columns=(*self.data_columns, *(uses | {name} for uses in self.data_columns)),
            recipe=self.recipe.with_interactions(code, originals),
        )

    def drop_terms_using(self, column: str) -> DesignMatrix:
        """Drop every term that uses the given data column, from a matrix with no replicate axis.

        If any term is dropped, the result starts with an intercept, even if this matrix has none.
        """
        if not self.uses_column(column):
            return self
        if self.unnested is not None:
            # Dropping `site` from `site:x` must leave `x`, which only the unnested matrix has.
            return self.unnested.drop_terms_using(column)
        # The intercept, which uses no data column, is left out here and added again below.
        kept = [
            j
            for j in self.formula_order
            if self.data_columns[j] and column not in self.data_columns[j]
        ]

        def select_columns(values: Array) -> Array:
            return np.column_stack([np.ones(len(values)), values[:, kept]])

        return DesignMatrix(
            formula=f"{self.formula} without {column}",
            values=select_columns(self.values),
            names=("Intercept", *(self.names[j] for j in kept)),
            terms=("Intercept", *(self.terms[j] for j in kept)),
            data_columns=(frozenset(), *(self.data_columns[j] for j in kept)),
            formula_order=tuple(range(len(kept) + 1)),
            levels={name: values for name, values in self.levels.items() if name != column},
            counterfactual={
                arm: select_columns(values) for arm, values in self.counterfactual.items()
            },
        )


def has_new_level(values: pd.Categorical, known: Index, rows: Index | slice = slice(None)) -> Array:
    """Flag each of the `rows` (by default, all rows) whose level is in none of the `known` rows."""
    return ~np.isin(values.codes[rows], values.codes[known])


def append_treatment_interactions(values: Array, treatment: Array) -> Array:
    """Return [X, (T − ½)·X] for X = `values` and T = `treatment`.

    The shapes are (..., rows, p) for X, (rows,) for T, and (..., rows, 2p) for the result. Each
    column of the result is contiguous in memory.
    """
    n_rows, n_columns = values.shape[-2:]
    check_size("With treatment interactions, the outcome formula", 2 * n_columns, n_rows)
    result = transpose(np.empty((*values.shape[:-2], 2 * n_columns, n_rows)))
    result[..., :n_columns] = values
    np.multiply(values, (treatment - 0.5)[:, None], out=result[..., n_columns:])
    return result
