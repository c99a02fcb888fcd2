"""Compute the formulas' terms as predictors, at the values that the sampler proposes.

A factor is one expression of a formula, such as `log(x)` or `C(site)`, and gives one or more
predictors. A term, such as `log(x):C(site)`, is a product of factors. Rows are numbered among the
analysed rows of both studies, with the trial's first.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.formulas.factor import COLUMNS_VARIABLE, Factor
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.factor_values import NumericFactor

ProposedValues = Mapping[str, Array]
"""For each incomplete column, the sampler's values or label codes in some rows."""

MAX_FIXED_LEVELS = 10
"""A categorical factor with more indicators than this gets random effects in the imputation."""


class FactorPredictors:
    """The predictors that one factor gives. They are 0 in the rows to which it does not apply.

    Parameters
    ----------
    factor : Factor
        The expression to compute.
    columns : mapping of ImputationColumn
        The data by column name, including the columns that the factor uses.
    rows : array of bool
        Flags the rows of the studies in which the factor is evaluated.

    Attributes
    ----------
    exists : array of bool
        Flags those of the rows to which all the factor's columns apply.
    """

    def __init__(
        self, factor: Factor, columns: Mapping[str, ImputationColumn], rows: Array
    ) -> None:
        self.factor = factor
        self.columns = {name: columns[name] for name in factor.columns}
        self.exists = np.all([rows, *(column.exists for column in self.columns.values())], axis=0)
        data = {name: column.series[self.exists] for name, column in self.columns.items()}
        self.numeric = NumericFactor(factor, data)

    @property
    def width(self) -> int:
        """The number of predictors."""
        return self.numeric.values.shape[1]

    def treats_as_levels(self, name: str) -> bool:
        """Say whether the factor takes each value of a column as a level, as `C(stage)` does."""
        call = f"C({COLUMNS_VARIABLE}[{name!r}]"
        return f"{call})" in self.factor.rewritten_code or f"{call}," in self.factor.rewritten_code

    @cached_property
    def can_be_recomputed(self) -> bool:
        """Whether the factor can be computed for one row's proposed values, without other rows."""
        return len(self.columns) == 1 or self.numeric.is_rowwise

    def evaluate(self, proposed: ProposedValues, rows: Index) -> Array:
        """Return the predictors in some rows, with the shape (rows, width).

        The columns that are not in `proposed` keep their values from the data.
        """
        if not any(name in proposed for name in self.columns):
            # The stored values cover only the rows in which the factor exists.
            stored_position = self.exists.cumsum() - 1
            values = self.numeric.values[stored_position[rows]]
        elif self._shortcut is not None:
            values = self._shortcut(proposed[self.factor.columns[0]])
        else:
            values = self.numeric.evaluate(self._data_for(proposed, rows))
        return np.where(self.exists[rows, None], values, 0)

    @cached_property
    def _shortcut(self) -> Callable[[Array], Array] | None:
        """A function that computes a factor of one column without running its code, or None.

        Interpolation is faster than the code for labels, and it keeps a spline's knots fixed.
        """
        if len(self.columns) > 1:
            return None
        [column] = self.columns.values()
        if column.is_numeric and self.factor.is_plain_column:
            return lambda numbers: numbers[:, None]
        if column.is_numeric and self.factor.rowwise and not self.treats_as_levels(column.name):
            return None
        return self.numeric.interpolator(column.numbers[self.exists])

    def _data_for(self, proposed: ProposedValues, rows: Index) -> dict[str, pd.Series]:
        """Return the factor's columns in some rows, with the proposed values in place."""
        data = {}
        for name, column in self.columns.items():
            if name in proposed:
                series = column.decode(proposed[name])
            else:
                # A row without the column borrows a valid value, and its result is discarded.
                any_valid_row = column.exists.argmax()
                series = column.series.take(np.where(column.exists[rows], rows, any_valid_row))
            data[name] = series.reset_index(drop=True)
        return data

    def __getstate__(self) -> dict[str, object]:
        """Omit the cached shortcut, because a local function cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_shortcut"}


PredictorTerm = tuple[FactorPredictors, ...]
"""A term, as the factors whose product it is."""


def term_columns(term: PredictorTerm) -> set[str]:
    """Return the names of the data's columns that a term uses."""
    return {name for factor in term for name in factor.columns}


def count_predictors(terms: Iterable[PredictorTerm]) -> int:
    """Return the number of predictors that some terms give."""
    total = 0
    for term in terms:
        total += math.prod(factor.width for factor in term)
    return total


def has_many_levels(term: PredictorTerm) -> bool:
    """Say whether a term has a categorical factor with many levels, such as the site."""
    return any(
        factor.numeric.levels is not None and factor.width > MAX_FIXED_LEVELS for factor in term
    )


def distinct_factors(terms: Iterable[PredictorTerm]) -> list[FactorPredictors]:
    """List the factors of some terms, each once, in order of first use."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def with_lower_order_terms(terms: Sequence[PredictorTerm]) -> list[PredictorTerm]:
    """Return the terms and all their lower-order terms, each once, with the simplest first.

    Together they span the same predictors as the formula does, however its levels are coded.
    """
    by_factors = {}
    for term in terms:
        for order in range(1, len(term) + 1):
            for factors in itertools.combinations(term, order):
                by_factors[frozenset(factors)] = factors
    return sorted(by_factors.values(), key=len)


def evaluate_terms(terms: Sequence[PredictorTerm], proposed: ProposedValues, rows: Index) -> Array:
    """Return the predictors of some terms side by side, with the shape (rows, predictors)."""
    factor_values = {factor: factor.evaluate(proposed, rows) for factor in distinct_factors(terms)}
    predictors = [np.empty((len(rows), 0))]
    for term in terms:
        predictors.append(reduce(_interaction, [factor_values[factor] for factor in term]))
    return np.hstack(predictors)


def _interaction(first: Array, second: Array) -> Array:
    """Multiply each column of (rows, p) by each column of (rows, q), to give (rows, p·q)."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)
