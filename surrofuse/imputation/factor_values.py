"""Compute a factor repeatedly, at the values that the imputation proposes for its columns.

A factor is one expression of a formula, such as `log(x)`, `bs(age, df=4)` or `C(site)`. Unlike
`formulas.evaluate`, this module raises no error for a value that the factor cannot take. It gives
NaN, and the sampler then rejects that value.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.formulas.evaluate import DataTable, compute_unchecked
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.freeze_aggregates import freeze_aggregates
from surrofuse.formulas.functions import Labels, MissingInComparisonError
from surrofuse.imputation.sampler.inputs import IDENTITY_POWER, LOG_POWER, ROOT_POWER
from surrofuse.sources import OBS

ColumnData = Mapping[str, pd.Series]
"""A factor's columns by name, all with the same rows."""

END_SHARE = 0.05
"""Beyond the data, an interpolated factor keeps the slope of this outer share of its range."""

N_PROBES = 7
MIN_PROBES = 4
"""A log or a root is recognised from the factor's values at 7 points. With fewer than 4 distinct
values, almost any curve could pass through them."""

NUMBER_IN_CODE = re.compile(r"(?<![\w.])\d*\.?\d+(?:[eE][-+]?\d+)?")


class PowerTransform(NamedTuple):
    """The transform log(x + shift) for the power 0, or sqrt(x + shift) for the power 0.5."""

    power: float
    shift: float


IDENTITY = PowerTransform(IDENTITY_POWER, shift=0.0)


class NumericFactor:
    """A factor as numeric predictors, with an indicator for each level but the first.

    Parameters
    ----------
    factor : Factor
        The expression to compute.
    columns : mapping of Series
        Its columns, in the rows where it has a value. These rows fix its levels, and any summary in
        it, such as the mean in `I(x - x.mean())`.

    Attributes
    ----------
    levels : Index or None
        The factor's levels, or None if it is numeric.
    values : array
        The predictors in the given rows, of shape (rows, predictors).
    """

    def __init__(self, factor: Factor, columns: ColumnData) -> None:
        self.columns = {name: columns[name].reset_index(drop=True) for name in factor.columns}
        # A `DataTable` holds two studies. Which one a row is in does not matter here.
        parts = {name: {OBS: column} for name, column in self.columns.items()}
        n_rows = len(self.columns[factor.columns[0]])
        self.factor = freeze_aggregates(factor, DataTable(parts, 0, n_rows))
        raw, is_categorical = self._compute(self.columns)
        self.levels = pd.Index(pd.unique(raw[pd.notna(raw)]), object) if is_categorical else None
        self.values = self._encode(raw)

    def evaluate(self, columns: ColumnData) -> Array:
        """Return the predictors at other values, as (rows, predictors), with NaN where it fails."""
        failed = None
        try:
            raw, _ = self._compute(columns)
            return self._encode(raw)
        except MissingInComparisonError as error:
            failed = error.rows
        except Exception:
            # A spline, for example, raises an error for a value outside its bounds. Such an error
            # does not say which rows caused it, so they all get NaN.
            pass
        n_rows = len(columns[self.factor.columns[0]])
        values = np.full((n_rows, self.values.shape[1]), np.nan)
        if failed is not None and failed.shape == (n_rows,) and not failed.all():
            values[~failed] = self.evaluate(_take_rows(columns, ~failed))
        return values

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value is the same whichever other rows it is computed with.

        Unless the code shows this, it is tested by computing two small sets of rows on their own.
        """
        if self.factor.rowwise:
            return True
        for rows in (slice(5), slice(-50, None)):
            computed_alone = self.evaluate(_take_rows(self.columns, rows))
            if not np.allclose(computed_alone, self.values[rows], equal_nan=True):
                return False
        return True

    def interpolator(self, numbers: Array) -> Callable[[Array], Array]:
        """Return a function that computes a factor of one column by linear interpolation.

        `numbers` holds the column's value or label code in each given row. The function maps m such
        numbers to predictors of shape (m, predictors). Unlike the factor's code, it keeps a
        spline's knots, or a centre, where the given rows put them.
        """
        grid, first_rows = np.unique(numbers, return_index=True)
        table = self.values[first_rows]
        slope_below, slope_above = self._outward_slopes(grid, table)

        def predictors_at(points: Array) -> Array:
            """Interpolate within the data, and extrapolate linearly beyond it."""
            values = _interpolate(points, grid, table)
            below = points < grid[0]
            values[below] += (grid[0] - points[below, None]) * slope_below
            above = points > grid[-1]
            values[above] += (points[above, None] - grid[-1]) * slope_above
            return values

        return predictors_at

    def power_transform(self, name: str) -> PowerTransform | None:
        """Return the log or the root of a column in which the factor is linear, if there is one.

        The test is numerical, so it also recognises `log10(x)` or `log(x / baseline)`.
        """
        column = self.columns[name]
        if self.factor.is_plain_column or self.levels is not None or self.values.shape[1] != 1:
            return None
        if column.dtype.kind != "f" or not np.isfinite(column).all():
            return None
        distinct, first_rows = np.unique(column, return_index=True)
        evenly_spaced = np.unique(np.linspace(0, len(distinct) - 1, N_PROBES).astype(int))
        probe_rows = first_rows[evenly_spaced]
        if len(probe_rows) < MIN_PROBES:
            return None

        x = column.to_numpy()[probe_rows]
        y = self.values[probe_rows, 0]
        if len(self.columns) > 1:
            # The other columns are held at their values in the first row.
            held_fixed = _take_rows(self.columns, np.zeros(len(x), dtype=int))
            y = self.evaluate({**held_fixed, name: pd.Series(x, name=name)})[:, 0]
        if not np.isfinite(y).all() or _is_linear(y, x):
            return None

        written_numbers = [float(text) for text in NUMBER_IN_CODE.findall(self.factor.code)]
        for shift in (0.0, 1.0, *self.factor.non_integer_constants, *written_numbers):
            if distinct[0] + shift > 0 and _is_linear(y, np.log(x + shift)):
                return PowerTransform(LOG_POWER, shift)
            if distinct[0] + shift >= 0 and _is_linear(y, np.sqrt(x + shift)):
                return PowerTransform(ROOT_POWER, shift)
        return None

    def _compute(self, columns: ColumnData) -> tuple[Array, bool]:
        """Run the factor's code. Return its raw values, and whether they are categorical."""
        with np.errstate(all="ignore"):
            result = compute_unchecked(self.factor, dict(columns))
        if isinstance(result, Labels):
            return np.asarray(result.data), True
        raw = np.asarray(result)
        is_declared_categorical = isinstance(getattr(result, "dtype", None), pd.CategoricalDtype)
        return raw, is_declared_categorical or raw.dtype.kind not in "biuf"

    def _encode(self, raw: Array) -> Array:
        """Convert raw values to floats of shape (rows, predictors). A new level gives NaN."""
        if self.levels is None:
            return raw.astype(float).reshape(len(raw), -1)
        codes = self.levels.get_indexer(pd.Index(raw, object))[:, None]
        indicators = codes == np.arange(1, len(self.levels))
        return np.where(codes < 0, np.nan, indicators)

    def _outward_slopes(self, grid: Array, table: Array) -> Array:
        """Return the slopes with which to extrapolate below and above `grid`, as (2, predictors).

        A slope is NaN if the factor cannot be computed far out on that side. That keeps the imputed
        values from passing the data there.
        """
        end_width = END_SHARE * (grid[-1] - grid[0])
        if end_width == 0:
            end_width = 1.0
        inner = _interpolate(np.array([grid[0] + end_width, grid[-1] - end_width]), grid, table)
        slopes = (table[[0, -1]] - inner) / end_width
        if self.levels is not None:
            slopes *= 0  # The outermost level continues.
        whole_range = end_width / END_SHARE
        if not self._can_take(grid[0] - whole_range):
            slopes[0] = np.nan
        if not self._can_take(grid[-1] + whole_range):
            slopes[1] = np.nan
        return slopes

    def _can_take(self, number: float) -> bool:
        """Say whether a factor of one column has a value at a number that is added to its data."""
        [(name, column)] = self.columns.items()
        if column.dtype.kind != "f":
            return False
        extended = pd.Series(np.append(column, number), name=name)
        try:
            raw, _ = self._compute({name: extended})
            last = raw[-1:]
        except Exception:
            return False
        if last.dtype.kind == "f":
            return bool(np.isfinite(last).all())
        return bool(pd.notna(last).all())


def _interpolate(points: Array, grid: Array, table: Array) -> Array:
    """Interpolate a table of shape (grid, predictors) linearly, to give (points, predictors)."""
    values = np.empty((len(points), table.shape[1]))
    for j, predictor in enumerate(table.T):
        values[:, j] = np.interp(points, grid, predictor)
    return values


def _is_linear(y: Array, x: Array) -> bool:
    """Say whether the squared correlation of two vectors is 1, up to rounding error."""
    y = y - y.mean()
    x = x - x.mean()
    return bool((x @ y) ** 2 >= (1 - 1e-12) * (x @ x) * (y @ y))


def _take_rows(columns: ColumnData, rows: Array | slice) -> dict[str, pd.Series]:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
