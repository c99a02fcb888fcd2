"""The data's columns as the imputation uses them: as numbers, each with a scale and limits.

The arrays have one entry for each analysed row, with the trial's rows first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import stack_parts
from surrofuse.imputation.factor_values import IDENTITY, PowerTransform
from surrofuse.imputation.missing_cells import CellValues, MissingCells, fill_column
from surrofuse.imputation.sampler.inputs import (
    NO_CEILING,
    NO_FLOOR,
    DrawLimit,
    IncompleteVariable,
    VariableScale,
)
from surrofuse.reading.missing.imputable import flag_rows_expecting_value
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import SOURCES

MAX_CATEGORICAL_VALUES = 5
"""A number with at most this many values is drawn as a category, since no normal curve suits it."""

MAX_SCORE_VALUES = 12
"""Rounded numbers with at most this many values, such as a score of 0 to 10, stay in range."""

MAX_DECIMALS = 4
NEGLIGIBLE_STEP = 0.02
"""Draws get up to 4 decimals to match the data, unless the step is under 0.02 SD of the column."""

PERCENT_LIMIT = 100.0
NEAR_PERCENT_LIMIT = 95.0
"""A column with no negative value and a maximum from 95 to 100 probably cannot exceed 100."""

MIN_ROWS_AT_LIMIT = 5
"""If this many rows share the least or the greatest value, it is taken to be a limit of the scale.
An unbounded column seldom has so many ties at its extremes."""

POINT_MASS_SHARE = 0.1
SPIKE_RATIO = 5
"""A value is a point mass, with a probability of its own, if a tenth of the rows have it. Unless it
is a limit, it must also be 5 times as common as the next value on either side."""

MIN_SKEWNESS = 1.0
"""A column with no negative value counts as skewed if its skewness is above this number."""


@dataclass(frozen=True)
class ImputationColumn:
    """One column of the data in both studies, with starting values in its missing cells."""

    name: str
    series: pd.Series
    exists: Array
    """Flags the rows that have a value or must be given one. In the other rows the column does not
    apply, like a surrogate after an early death, or it is not read from that study."""
    missing: Array
    """Flags the rows to impute."""

    @classmethod
    def read(
        cls, name: str, rows: SelectedRows, cells: MissingCells, start: CellValues
    ) -> ImputationColumn:
        """Join the column's parts from the studies that use it, and fill in the starting values."""
        parts = {}
        exists_by_source = []
        missing_by_source = []
        for source in SOURCES:
            kept = rows.kept[source]
            applies = np.zeros_like(kept)
            missing = np.zeros_like(kept)
            if source in rows.columns[name]:
                applies = flag_rows_expecting_value(rows, name, source)
                part = rows.columns[name][source]
                if (source, name) in cells:
                    missing = cells[source, name]
                    part = fill_column(part, missing, start[source, name])
                parts[source] = part[applies]
            exists_by_source.append(applies[kept])
            missing_by_source.append(missing[kept])

        has_value = np.concatenate(exists_by_source)
        series = stack_parts(name, parts, as_labels=True).set_axis(np.flatnonzero(has_value))
        series = series.reindex(range(len(has_value)))
        return cls(name, series, has_value, np.concatenate(missing_by_source))

    @property
    def is_numeric(self) -> bool:
        """Whether the column holds plain numbers, and not labels."""
        return bool(self.series.dtype.kind == "f")

    @property
    def observed(self) -> Array:
        """Flags for the rows that have an observed value."""
        return self.exists & ~self.missing

    @cached_property
    def numbers(self) -> Array:
        """The column as floats, which is the form that the sampler uses.

        A label is coded as the position of the first row that has it. A numeric column is 0 in the
        rows to which it does not apply.
        """
        if self.is_numeric:
            return np.where(self.exists, self.series, 0)
        codes, _ = pd.factorize(self.series)
        _, first_rows, row_level = np.unique(codes, return_index=True, return_inverse=True)
        return first_rows[row_level].astype(float)

    @cached_property
    def distinct(self) -> Array:
        """The distinct observed `numbers`, in increasing order."""
        return np.unique(self.numbers[self.observed])

    @cached_property
    def point_masses(self) -> tuple[float, ...]:
        """The values that many rows share, at either end of the range or as a spike within it."""
        values, counts = np.unique(self.numbers[self.observed], return_counts=True)
        min_rows = max(POINT_MASS_SHARE * self.observed.sum(), MIN_ROWS_AT_LIMIT)
        masses = []
        for k in np.flatnonzero(counts >= min_rows):
            is_end = k in (0, len(values) - 1)
            if is_end or counts[k] > SPIKE_RATIO * max(counts[k - 1], counts[k + 1]):
                masses.append(values[k])
        return tuple(masses)

    @cached_property
    def step(self) -> float:
        """The step to which the values are rounded, such as 0.1 or 10, or 0 if there is none."""
        for n_decimals in range(MAX_DECIMALS + 1):
            scaled = self.distinct * 10**n_decimals
            # The tolerance allows for numbers that were stored in single precision.
            tolerance = 0 if n_decimals == 0 else np.minimum(1e-6 * np.abs(scaled), 1e-3)
            if (np.abs(scaled - scaled.round()) <= tolerance).all():
                step = math.gcd(*map(int, scaled.round())) / 10**n_decimals
                is_negligible = step < NEGLIGIBLE_STEP * self.numbers[self.observed].std()
                return 0.0 if n_decimals > 0 and is_negligible else step
        return 0.0

    @property
    def is_skewed(self) -> bool:
        """Whether the column has no negative value and a long upper tail."""
        if not self.looks_continuous or self.distinct[0] < 0:
            return False
        values = self.numbers[self.observed]
        standardised = (values - values.mean()) / values.std()
        return bool(np.mean(standardised**3) > MIN_SKEWNESS)

    def _count(self, number: float) -> int:
        """Count the rows in which a number was observed."""
        return int(np.count_nonzero(self.observed & (self.numbers == number)))

    @property
    def looks_continuous(self) -> bool:
        """Whether the column is numeric, with too many values to be drawn as a category."""
        return self.is_numeric and len(self.distinct) > MAX_CATEGORICAL_VALUES

    def decode(self, numbers: Array) -> pd.Series:
        """Convert some `numbers` back to the values or the labels that they stand for."""
        if self.is_numeric:
            return pd.Series(numbers, name=self.name, copy=False)
        return self.series.take(numbers.astype(int)).reset_index(drop=True)

    def continuous_scale(self, transforms: Sequence[PowerTransform]) -> VariableScale:
        """Choose the scale on which to model a continuous column, and the limits on its draws.

        `transforms` are the logs and roots that the formulas take of it. A log is preferred.
        """
        transform = min(transforms, default=IDENTITY)
        distinct = self.distinct
        lowest = distinct[0]
        highest = distinct[-1]
        is_score = self.step > 0 and len(distinct) <= MAX_SCORE_VALUES

        floor = NO_FLOOR
        ceiling = NO_CEILING
        if is_score or self._count(lowest) >= MIN_ROWS_AT_LIMIT:
            floor = DrawLimit(lowest, replacement=lowest)
        elif lowest >= 0:
            floor = DrawLimit(0.0, replacement=lowest)
        if is_score or self._count(highest) >= MIN_ROWS_AT_LIMIT:
            ceiling = DrawLimit(highest, replacement=highest)
        elif lowest >= 0 and NEAR_PERCENT_LIMIT <= highest <= PERCENT_LIMIT:
            ceiling = DrawLimit(PERCENT_LIMIT, replacement=PERCENT_LIMIT)

        # A point mass is drawn by its own regression, so the continuous draws must stay off it.
        if lowest in self.point_masses:
            floor = DrawLimit(lowest, replacement=distinct[1])
        if highest in self.point_masses:
            ceiling = DrawLimit(highest, replacement=distinct[-2])
        return VariableScale(transform.power, transform.shift, self.step, floor, ceiling)

    def as_variable(self, rows: Index, scale: VariableScale | None) -> IncompleteVariable:
        """Convert some rows to the sampler's input. `scale` is None for a categorical column."""
        start = self.numbers[rows]
        observed = self.observed[rows]
        missing = self.missing[rows]
        placeholder = start[observed][0]
        start[~observed & ~missing] = placeholder
        if scale is None:
            # The starting values came from the whole study, but these rows may lack some levels.
            start[~np.isin(start, start[observed])] = placeholder
        point_masses = () if scale is None else self.point_masses
        return IncompleteVariable(start, observed, missing, scale, point_masses, self.is_numeric)
