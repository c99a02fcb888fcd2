"""Build a formula's design matrix, once, for every row that its model fits or predicts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from surrofuse.arrays import ARMS, Array, Index, chunks
from surrofuse.design.columns import spelled
from surrofuse.errors import FusionError
from surrofuse.formulas.evaluate import Categories, Table, doubts_about, evaluate
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.formulas.limits import check_size
from surrofuse.formulas.recipe import Recipe

Values = Mapping[Factor, Array | Categories]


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
    recipe: Recipe = field(default_factory=lambda: Recipe({}, frozenset()))
    categorical: frozenset[str] = frozenset()
    """The code of each categorical factor."""
    unnested: Matrix | None = None
    """The same model with every margin as a term of its own, if the formula nests some."""
    doubts: tuple[str, ...] = ()

    @classmethod
    def intercept(cls, n: int, formula: str = "~ 1") -> Matrix:
        """The matrix of a formula with no terms."""
        return cls(formula, np.ones((n, 1)), ("Intercept",), ("1",), (frozenset(),))

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.values.shape[-2]

    @property
    def versions(self) -> list[Array]:
        """Every set of values that the model predicts from."""
        return list(self.counterfactual.values()) or [self.values]

    def under(self, arm: int | None) -> Array:
        """The values from which to predict under that arm."""
        return self.values if arm is None else self.counterfactual.get(arm, self.values)

    def has(self, column: str) -> bool:
        """Whether any term uses a data column."""
        return any(column in uses for uses in self.uses)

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
        )

    def crossed(self, name: str, treatment: Array) -> Matrix:
        """The columns, and then each of them times T − ½."""
        check_size(f"Crossed with {name!r}, {self.formula!r}", 2 * len(self.names), self.n)
        code = f"I({spelled(name)} - 0.5)"
        labels = (code, *(f"{code}:{column}" for column in self.names[1:]))
        products = self.values * (treatment - 0.5)[:, None]
        return replace(
            self,
            values=np.concatenate([self.values, products], axis=-1),
            names=(*self.names, *labels),
            terms=self.terms * 2,
            uses=(*self.uses, *(uses | {name} for uses in self.uses)),
            recipe=self.recipe.crossed(code, dict(zip(labels, self.names, strict=True))),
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


def build_matrix(formula: Formula, table: Table, treatment: str, both_arms: bool) -> Matrix:
    """Evaluate a formula. `both_arms` also gives each trial row under the other arm."""
    where, n = f"{formula.role} formula", table.n_rows
    if not formula.terms:
        raise FusionError(f"The {formula.title} has no terms. Write ~ 1 for an intercept alone.")
    check_size(f"The {formula.title}", len(formula.terms), n)
    values, width = {}, 0
    for factor in formula.factors:
        value = values[factor] = evaluate(factor, table, where)
        cells = value.values.codes if isinstance(value, Categories) else value
        width += cells.size // n
        check_size(f"The {formula.title}", width, n)
        if factor.columns == (treatment,) and (cells == cells[0]).all():
            raise FusionError(
                f"Term {factor.code!r} of the {where} is the same in all {n:,} rows. Formulas see "
                f"{treatment!r} as 1 for treated and 0 for control, so write it alone."
            )
    check_size(f"The {formula.title}", _count_columns(formula, values), n)
    doubts = [
        doubt for f, value in values.items() for doubt in doubts_about(f, value, table, where)
    ]
    categorical = {factor: v.values for factor, v in values.items() if isinstance(v, Categories)}
    described: dict[str, Any] = {
        "levels": _named_levels(categorical),
        "categorical": frozenset(factor.code for factor in categorical),
        "doubts": tuple(doubts),
    }

    def build(formula: Formula) -> Matrix:
        return replace(
            _with_counterfactuals(formula, values, table, treatment, both_arms), **described
        )

    unnested = _unnested(formula, categorical)
    return replace(build(formula), unnested=build(unnested) if unnested else None)


def _named_levels(categorical: Mapping[Factor, pd.Categorical]) -> dict[str, pd.Categorical]:
    """Each categorical factor, under its column's name if it is the first of that column."""
    levels: dict[str, pd.Categorical] = {}
    for factor, values in categorical.items():
        name = str(factor.columns[0]) if len(factor.labels) == 1 or factor.bare else factor.code
        levels[factor.code if name in levels else name] = values
    return levels


def _unnested(formula: Formula, categorical: Collection[Factor]) -> Formula | None:
    """Add the margins that a term such as site:x spans, unless the formula has them all."""
    terms = {frozenset(term): term for term in formula.terms}
    for term in formula.terms:
        nesting = [factor for factor in term if factor in categorical]
        for size in range(1, len(nesting) + 1):
            for gone in itertools.combinations(nesting, size):
                if margin := tuple(factor for factor in term if factor not in gone):
                    terms.setdefault(frozenset(margin), margin)
    return (
        replace(formula, terms=tuple(terms.values())) if len(terms) > len(formula.terms) else None
    )


def _with_counterfactuals(
    formula: Formula, values: Values, table: Table, treatment: str, both_arms: bool
) -> Matrix:
    where, n = f"{formula.role} formula", table.n_rows
    if not (both_arms and treatment in formula.columns):
        return _code(formula, values, n)
    matrix = _code(formula, _with_flipped_trial(values, table, treatment, where), n + table.n_rct)
    own, flipped = matrix.values[:n], matrix.values[n:]
    counterfactual = {arm: own.copy() for arm in ARMS}
    for arm, under in counterfactual.items():
        other = np.flatnonzero(table.parts[treatment]["rct"] != arm)
        under[other] = flipped[other]
    return replace(matrix, values=own, counterfactual=counterfactual)


def _with_flipped_trial(values: Values, table: Table, treatment: str, where: str) -> Values:
    """Append the trial's rows again, in the opposite arm. Other factors are not recomputed."""
    parts = {}
    for name, part in table.parts.items():
        again = 1 - part["rct"] if name == treatment else part["rct"]
        parts[name] = {**part, "obs": pd.concat([part["obs"], again], ignore_index=True)}
    longer = Table(parts, table.n_rct, table.n_rows + table.n_rct)
    rows = np.r_[: table.n_rows, : table.n_rct]

    def extend(factor: Factor, value: Array | Categories) -> Array | Categories:
        if treatment in factor.columns:
            return evaluate(factor, longer, where)
        if isinstance(value, Categories):
            return replace(value, values=value.values[rows])
        return value[rows]

    return {factor: extend(factor, value) for factor, value in values.items()}


def _count_columns(formula: Formula, values: Values) -> int:
    """Count the columns that patsy would build, without building them."""
    pieces = {}
    for term in formula.terms:
        levels, widths = {}, {}
        for factor, value in ((factor, values[factor]) for factor in term):
            if isinstance(value, Categories):
                levels[factor] = len(value.values.categories)
            else:
                widths[factor] = value.size // len(value)
        width = math.prod(widths.values())
        cells = width * math.prod(max(number, 2) for number in levels.values())
        check_size(f"Term {':'.join(f.code for f in term)!r} of the {formula.role} formula", cells)
        # A categorical interaction spans its own contrasts and those of all its margins.
        for size in range(len(levels) + 1):
            for margin in itertools.combinations(levels, size):
                contrasts = math.prod(levels[factor] - 1 for factor in margin)
                pieces[frozenset([*widths, *margin])] = width * contrasts
    return sum(pieces.values())


def _code(formula: Formula, values: Values, n_rows: int) -> Matrix:
    """Have patsy code the factors' values as columns."""
    if not values:
        return Matrix.intercept(n_rows, formula.text)

    def data(rows: slice) -> dict[str, Any]:
        return {
            factor.code: patsy.builtins.C(value.values[rows], value.contrast)
            if isinstance(value, Categories)
            else value[rows]
            for factor, value in values.items()
        }

    uses = {
        patsy.Term([patsy.LookupFactor(factor.code) for factor in term]): frozenset(
            name for factor in term for name in factor.columns
        )
        for term in formula.terms
    }
    try:
        with np.errstate(all="ignore"):
            [info] = patsy.design_matrix_builders(
                [list(uses)], lambda: iter([data(slice(1))]), patsy.EvalEnvironment([])
            )
            cells, checked = np.empty((n_rows, len(info.column_names))), patsy.NAAction(NA_types=[])
            for rows in chunks(n_rows):
                [cells[rows]] = patsy.build_design_matrices([info], data(rows), NA_action=checked)
    except Exception as error:
        raise FusionError(
            f"The {formula.title} could not be coded ({getattr(error, 'message', error)}). "
            "Check the contrasts and reference levels in its C(...) terms."
        ) from None
    terms = [term for term, span in info.term_slices.items() for _ in range(span.start, span.stop)]
    too_large = ~(np.einsum("ij,ij->j", cells, cells) < 1e200)
    if too_large.any():
        raise FusionError(
            f"Term {terms[too_large.argmax()].name()!r} of the {formula.role} formula has values "
            "of about 1e100 or more, too large to compute with. Rescale its columns."
        )
    return Matrix(
        formula=formula.text,
        values=cells,
        names=tuple(info.column_names),
        terms=tuple(term.name() for term in terms),
        uses=tuple(uses[term] for term in terms),
        order=tuple(j for term in uses for j in range(len(terms))[info.term_slices[term]]),
        recipe=Recipe.of(info, frozenset(factor.code for factor in values if factor.repeatable)),
    )
