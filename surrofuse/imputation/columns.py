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
"""Whole numbers with at most this many values, such as a score of 0 to 10, stay in their range."""

MIN_ROWS_AT_LIMIT = 5
"""If this many rows share the least or the greatest value, it is taken to be a limit of the scale.
An unbounded column seldom has so many ties at its extremes."""

POINT_MASS_SHARE = 0.1
"""A limit is a point mass, with a probability of its own, if this share of the rows have it."""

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
        """The column's least and greatest values, as far as many rows share them."""
        min_rows = max(POINT_MASS_SHARE * self.observed.sum(), MIN_ROWS_AT_LIMIT)
        return tuple(end for end in self.distinct[[0, -1]] if self._count(end) >= min_rows)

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
        is_whole = not (distinct % 1).any()

        is_score = is_whole and len(distinct) <= MAX_SCORE_VALUES
        step = 1.0 if is_whole else 0.0
        if is_score:
            step = float(math.gcd(*map(int, distinct)))  # Karnofsky's score has steps of 10.

        floor = NO_FLOOR
        ceiling = NO_CEILING
        if is_score or self._count(lowest) >= MIN_ROWS_AT_LIMIT:
            floor = DrawLimit(lowest, replacement=lowest)
        elif lowest >= 0:
            floor = DrawLimit(0.0, replacement=lowest)
        if is_score or self._count(highest) >= MIN_ROWS_AT_LIMIT:
            ceiling = DrawLimit(highest, replacement=highest)

        # A point mass is drawn by its own regression, so the continuous draws must stay off it.
        if lowest in self.point_masses:
            floor = DrawLimit(lowest, replacement=distinct[1])
        if highest in self.point_masses:
            ceiling = DrawLimit(highest, replacement=distinct[-2])
        return VariableScale(transform.power, transform.shift, step, floor, ceiling)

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
