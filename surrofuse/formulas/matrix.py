"""A design matrix, with what each of its columns stands for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index, flip
from surrofuse.design.columns import spelled
from surrofuse.errors import Doubt
from surrofuse.formulas.limits import check_size
from surrofuse.formulas.recipe import Recipe


@dataclass(frozen=True)
class Matrix:
    """A design matrix as plain arrays. One for the trial alone stops after the trial's rows."""

    formula: str
    values: Array
    names: tuple[str, ...]
    terms: tuple[str, ...]
    """The term behind each column."""
    uses: tuple[frozenset[str], ...]
    """The data columns behind each column."""
    levels: Mapping[str, pd.Categorical] = field(default_factory=dict)
    """Each categorical factor, by name."""
    counterfactual: Mapping[int, Array] = field(default_factory=dict)
    """`values` with every trial row put in one arm, where a model must predict that."""
    order: tuple[int, ...] = (0,)
    """The columns in the order of the formula's terms, which patsy does not keep."""
    shown: Mapping[str, int] = field(default_factory=dict)
    """Each column's place in patsy's order, where a large matrix is stored in another."""
    recipe: Recipe = field(default_factory=lambda: Recipe({}, frozenset()))
    categorical: frozenset[str] = frozenset()
    """The code of each categorical factor."""
    unnested: Matrix | None = None
    """The model with every margin as a term of its own, if the formula nests some."""
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def intercept(cls, n: int, formula: str = "~ 1") -> Matrix:
        """The matrix of a formula with no terms."""
        return cls(formula, np.ones((n, 1)), ("Intercept",), ("1",), (frozenset(),))

    @classmethod
    def of_columns(cls, formula: str, columns: Sequence[tuple[str, Array]]) -> Matrix:
        """A matrix of named columns that were computed, and not read from the frames."""
        names, values = zip(*columns, strict=True)
        uses = tuple(frozenset([name]) for name in names)
        return cls(formula, np.stack(values).T, names, names, uses, order=tuple(range(len(names))))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.values.shape[-2]

    @property
    def versions(self) -> list[Array]:
        """Every set of values that the model predicts from."""
        return list(self.counterfactual.values()) or [self.values]

    @property
    def related(self) -> Array:
        """Flag the columns that share a numeric variable with another."""
        tally = Counter(name for uses in self.uses for name in uses if name not in self.levels)
        return np.array([any(tally[name] > 1 for name in uses) for uses in self.uses])

    def under(self, arm: int | None) -> Array:
        """The values from which to predict under that arm."""
        return self.values if arm is None else self.counterfactual.get(arm, self.values)

    def has(self, column: str) -> bool:
        """Whether any term uses a data column."""
        return any(column in uses for uses in self.uses)

    def as_shown(self, columns: Index) -> Index:
        """Some columns, in the order in which the user expects them."""
        places = [self.shown.get(self.names[j], len(self.shown) + j) for j in columns]
        return columns[np.argsort(places)]

    def unseen(self, rows: Index) -> Array:
        """Flag the rows that have a level which none of `rows` has."""
        flags = np.zeros(self.n, dtype=bool)
        for values in self.levels.values():
            flags |= has_new_level(values, rows)
        return flags

    def take(self, rows: Index, n_rct: int, trial_only: bool) -> Matrix:
        """The matrix of a subsample with `n_rct` trial rows, or of one for each row of `rows`."""
        rows = rows[..., :n_rct] if trial_only else rows
        return replace(
            self,
            values=self.values.take(rows, axis=0),
            unnested=self.unnested and self.unnested.take(rows, n_rct, trial_only),
            levels={name: v[rows] for name, v in self.levels.items() if rows.ndim == 1},
            counterfactual={arm: v.take(rows, axis=0) for arm, v in self.counterfactual.items()},
        )

    def with_intercept(self) -> Matrix:
        """The matrix with a constant as its first column."""
        if not self.uses[0]:
            return self
        ones = np.ones((*self.values.shape[:-1], 1))
        return replace(
            self,
            values=np.concatenate([ones, self.values], axis=-1),
            names=("Intercept", *self.names),
            terms=("Intercept", *self.terms),
            uses=(frozenset(), *self.uses),
            shown=self.shown and {"Intercept": -1, **self.shown},
        )

    def interacted(self, name: str, treatment: Array) -> Matrix:
        """The columns, and then each of them times T − ½."""
        code = f"I({spelled(name)} - 0.5)"
        labels = (code, *(f"{code}:{column}" for column in self.names[1:]))
        p = len(self.names)
        source = dict(zip(labels, self.names, strict=True))
        after = {new: p + self.shown[old] for new, old in source.items() if old in self.shown}
        return replace(
            self,
            values=with_products(self.values, treatment),
            shown={**self.shown, **after},
            names=(*self.names, *labels),
            terms=self.terms * 2,
            uses=(*self.uses, *(uses | {name} for uses in self.uses)),
            recipe=self.recipe.interacted(code, source),
        )

    def without(self, column: str) -> Matrix:
        """The matrix less every term that uses a data column, with an intercept."""
        if not self.has(column):
            return self
        if self.unnested is not None:
            return self.unnested.without(column)
        kept = [j for j in self.order if self.uses[j] and column not in self.uses[j]]

        def cut(values: Array) -> Array:
            return np.column_stack([np.ones(len(values)), values[:, kept]])

        return Matrix(
            formula=f"{self.formula} without {column}",
            values=cut(self.values),
            names=("Intercept", *(self.names[j] for j in kept)),
            terms=("Intercept", *(self.terms[j] for j in kept)),
            uses=(frozenset(), *(self.uses[j] for j in kept)),
            order=tuple(range(len(kept) + 1)),
            levels={name: values for name, values in self.levels.items() if name != column},
            counterfactual={arm: cut(values) for arm, values in self.counterfactual.items()},
        )


def has_new_level(values: pd.Categorical, known: Index, rows: Index | slice = slice(None)) -> Array:
    """Flag those of `rows` whose level none of the `known` rows has."""
    return ~np.isin(values.codes[rows], values.codes[known])


def with_products(values: Array, treatment: Array) -> Array:
    """Columns, and then each of them times T − ½, with each column contiguous."""
    n, p = values.shape[-2:]
    check_size("With treatment interactions, the outcome formula", 2 * p, n)
    cells = flip(np.empty((*values.shape[:-2], 2 * p, n)))
    cells[..., :p] = values
    np.multiply(values, (treatment - 0.5)[:, None], out=cells[..., p:])
    return cells
