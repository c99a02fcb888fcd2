"""Compute a factor again and again, at the values that an imputation proposes for its columns.

Unlike `evaluate`, nothing here refuses. A value that the factor cannot take gives NaN.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.formulas.evaluate import Table, compute
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.freeze_aggregates import with_summaries_of
from surrofuse.formulas.functions import Labels, MissingInComparisonError
from surrofuse.sources import OBS

Columns = Mapping[str, pd.Series]

END_SHARE = 0.05
"""Past the data, a tabulated factor continues the slope of this outer share of its range."""


class NumericFactor:
    """A factor as columns of numbers, with an indicator for each level but the first.

    Parameters
    ----------
    factor : Factor
    columns : mapping of Series
        Its columns, on rows in which it has a value. They fix its levels, and any summaries in it.
    """

    def __init__(self, factor: Factor, columns: Columns) -> None:
        self.columns = {name: columns[name].reset_index(drop=True) for name in factor.columns}
        parts = {name: {OBS: column} for name, column in self.columns.items()}
        size = len(self.columns[factor.columns[0]])
        self.factor = with_summaries_of(factor, Table(parts, 0, size))
        cells, is_label = self._cells(self.columns)
        self.levels = pd.Index(pd.unique(cells[pd.notna(cells)]), object) if is_label else None
        self.values = self._coded(cells)
        """The term's columns, on the rows as they are."""

    def _cells(self, columns: Columns) -> tuple[Array, bool]:
        with np.errstate(all="ignore"):
            value = compute(self.factor, dict(columns))
        data = value.data if isinstance(value, Labels) else value
        cells = np.asarray(data)
        declared = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
        return cells, isinstance(value, Labels) or declared or cells.dtype.kind not in "biuf"

    def _coded(self, cells: Array) -> Array:
        if self.levels is None:
            return cells.astype(float).reshape(len(cells), -1)
        codes = self.levels.get_indexer(pd.Index(cells, object))
        return np.where(
            codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(self.levels))
        )

    def at(self, columns: Columns) -> Array:
        """The term's columns in other rows."""
        try:
            return self._coded(self._cells(columns)[0])
        except MissingInComparisonError as error:
            usable = ~error.rows
        except Exception:  # such as a spline's, for a value outside its bounds
            usable = np.array(False)
        values = np.full((len(columns[self.factor.columns[0]]), self.values.shape[1]), np.nan)
        if usable.shape == values.shape[:1] and usable.any():
            values[usable] = self.at(_rows_of(columns, usable))
        return values

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value is the same whichever other rows it is computed with."""
        return self.factor.rowwise or all(
            np.allclose(self.at(_rows_of(self.columns, part)), self.values[part], equal_nan=True)
            for part in (slice(5), slice(-50, None))
        )

    def tabulated(self, keys: Array) -> Callable[[Array], Array]:
        """A factor of one column, by interpolation between its rows, whose numbers are `keys`.

        That fixes a spline's knots, or a centre, where the rows have them.
        """
        knots, first = np.unique(keys, return_index=True)
        table = self.values[first]

        def between(wanted: Array) -> Array:
            values = np.empty((len(wanted), table.shape[1]))
            for j, column in enumerate(table.T):
                values[:, j] = np.interp(wanted, knots, column)
            return values

        reach = END_SHARE * (knots[-1] - knots[0]) or 1.0
        inner = between(np.array([knots[0] + reach, knots[-1] - reach]))
        slopes = (table[[0, -1]] - inner) / reach * (self.levels is None)
        for side, end in enumerate((knots[0] - reach / END_SHARE, knots[-1] + reach / END_SHARE)):
            if not self._can_take(end):
                slopes[side] = np.nan

        def look_up(wanted: Array) -> Array:
            values = between(wanted)
            for slope, beyond in zip(slopes, (knots[0] - wanted, wanted - knots[-1]), strict=True):
                values[beyond > 0] += beyond[beyond > 0, None] * slope
            return values

        return look_up

    def _can_take(self, number: float) -> bool:
        [(name, column)] = self.columns.items()
        if column.dtype.kind != "f":
            return False
        longer = pd.Series(np.append(column, number), name=name)
        try:
            cells = self._cells({name: longer})[0][-1:]
        except Exception:
            return False
        return bool(np.isfinite(cells).all() if cells.dtype.kind == "f" else pd.notna(cells).all())

    def transform_of(self, name: str) -> tuple[float, float] | None:
        """The power (0 for a log) and the shift, if the factor is linear in such a transform."""
        column = self.columns[name]
        if self.factor.bare or self.levels is not None or self.values.shape[1] != 1:
            return None
        if column.dtype.kind != "f" or not np.isfinite(column).all():
            return None
        distinct, first = np.unique(column, return_index=True)
        probes = first[np.unique(np.linspace(0, len(first) - 1, 7).astype(int))]
        if len(probes) < 4:  # any curve could pass through fewer
            return None
        numbers, values = column.to_numpy()[probes], self.values[probes, 0]
        if len(self.columns) > 1:
            others = _rows_of(self.columns, np.zeros(len(probes), dtype=int))
            values = self.at({**others, name: pd.Series(numbers, name=name)})[:, 0]
        if not np.isfinite(values).all() or _is_linear(values, numbers):
            return None
        written = map(float, re.findall(r"(?<![\w.])\d*\.?\d+(?:[eE][-+]?\d+)?", self.factor.code))
        for shift in (0.0, 1.0, *self.factor.constants, *written):
            if distinct[0] + shift > 0 and _is_linear(values, np.log(numbers + shift)):
                return 0.0, shift
            if distinct[0] + shift >= 0 and _is_linear(values, np.sqrt(numbers + shift)):
                return 0.5, shift
        return None


def _is_linear(values: Array, numbers: Array) -> bool:
    y, x = values - values.mean(), numbers - numbers.mean()
    return bool((x @ y) ** 2 >= (1 - 1e-12) * (x @ x) * (y @ y))


def _rows_of(columns: Columns, rows: Array | slice) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
