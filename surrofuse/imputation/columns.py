"""The columns and terms that the imputation models use, as numbers on the analysed rows.

Rows are counted as in a `Sample`: the trial's first, and without any that were left out.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import stack
from surrofuse.formulas.factor import COLUMNS, Factor
from surrofuse.imputation.factor_values import NumericFactor
from surrofuse.imputation.missing_cells import Cells, Drawn, filled_column
from surrofuse.imputation.sampler.inputs import Incomplete, Scale
from surrofuse.reading.missing.imputable import exists
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import SOURCES

FEW_VALUES = 5
"""A number with no more values than this is drawn as levels, since no normal curve suits it."""
SCORE_VALUES = 12
"""Whole numbers with no more values than this, such as a score of 0 to 10, stay in their range."""
POINT_MASS, FEWEST_TIES = 0.1, 5
"""A least or greatest value with this share of the rows, and so many, is a floor or a ceiling."""

Current = Mapping[str, Array]
"""The numbers that a chain has for the incomplete columns, in some rows."""


@dataclass(frozen=True)
class Column:
    """A column of the frames, with starting values in its gaps."""

    name: str
    series: pd.Series
    exists: Array
    """Flags for the rows that have it or must be given it."""
    missing: Array

    @classmethod
    def read(cls, name: str, rows: SelectedRows, cells: Cells, start: Drawn) -> "Column":
        """From the sources that `rows` has read it from."""
        parts, present, missing = {}, [], []
        for source in SOURCES:
            kept, key = rows.kept[source], (source, name)
            own = exists(rows, name, source) & (source in rows.columns[name])
            present.append(own[kept])
            missing.append(cells.get(key, ~kept)[kept])
            if source in rows.columns[name]:
                part = rows.columns[name][source]
                part = filled_column(part, cells[key], start[key]) if key in cells else part
                parts[source] = part[own]
        flags = np.concatenate(present)
        series = stack(name, parts, as_labels=True).set_axis(np.flatnonzero(flags))
        return cls(name, series.reindex(range(len(flags))), flags, np.concatenate(missing))

    @property
    def is_number(self) -> bool:
        """Whether the column holds plain numbers, and not labels."""
        return bool(self.series.dtype.kind == "f")

    @property
    def observed(self) -> Array:
        """Flag the rows that have a value of their own."""
        return self.exists & ~self.missing

    @cached_property
    def numbers(self) -> Array:
        """The column's numbers, or for each label the first row that has it. A blank is 0."""
        if self.is_number:
            return np.where(self.exists, self.series, 0)
        codes = pd.factorize(self.series)[0]
        first, place = np.unique(codes, return_index=True, return_inverse=True)[1:]
        return first[place].astype(float)

    @cached_property
    def distinct(self) -> Array:
        """The observed `numbers`, each once and in order."""
        return np.unique(self.numbers[self.observed])

    def labelled(self, numbers: Array) -> pd.Series:
        """What some `numbers` stand for."""
        if self.is_number:
            return pd.Series(numbers, name=self.name, copy=False)
        return self.series.take(numbers.astype(int)).reset_index(drop=True)

    def scale(self, uses: Sequence["Block"]) -> Scale | None:
        """The scale on which the formulas take the column; or None if its values are levels."""
        as_levels = any(use.has_levels_of(self.name) for use in uses)
        if not self.is_number or as_levels or len(self.distinct) <= FEW_VALUES:
            return None
        found = (use.numeric.transform_of(self.name) for use in uses)
        power, shift = min(filter(None, found), default=(1.0, 0.0))
        seen, whole = self.distinct, not (self.distinct % 1).any()
        floor, ceiling, step = Scale.floor, Scale.ceiling, float(whole)
        if whole and len(seen) <= SCORE_VALUES:
            floor, ceiling = (seen[0], seen[0]), (seen[-1], seen[-1])
            step = float(math.gcd(*map(int, seen)))  # Karnofsky's score goes in tens
        elif seen[0] >= 0:
            floor = 0.0, seen[0]
        floor = (seen[0], seen[1]) if seen[0] in self.point_masses else floor
        ceiling = (seen[-1], seen[-2]) if seen[-1] in self.point_masses else ceiling
        return Scale(power, shift, step, floor, ceiling)

    @cached_property
    def point_masses(self) -> tuple[float, ...]:
        """The column's least and greatest values, if many rows share them."""
        seen = self.numbers[self.observed]
        enough = max(POINT_MASS * len(seen), FEWEST_TIES)
        return tuple(end for end in self.distinct[[0, -1]] if (seen == end).sum() >= enough)

    def incomplete(self, rows: Index, scale: Scale | None) -> Incomplete:
        """As a variable of the chains on some rows. Its gaps start from levels that those have."""
        start, observed, missing = self.numbers[rows], self.observed[rows], self.missing[rows]
        if scale is None:
            foreign = ~observed & ~np.isin(start, start[observed])
            start[foreign] = start[observed][0]
        start[~observed & ~missing] = start[observed][0]
        masses = self.point_masses if scale else ()
        return Incomplete(start, observed, missing, scale, masses, self.is_number)


class Block:
    """A factor's columns of predictors. They are zero in the rows that cannot have it.

    Parameters
    ----------
    factor : Factor
    columns : mapping of Column
    rows : array of bool
        The rows of the sources that it is read from.
    """

    def __init__(self, factor: Factor, columns: Mapping[str, Column], rows: Array) -> None:
        self.factor, self.columns = factor, {name: columns[name] for name in factor.columns}
        self.exists = np.all([rows, *(each.exists for each in self.columns.values())], axis=0)
        own = {name: column.series[self.exists] for name, column in self.columns.items()}
        self.numeric = NumericFactor(factor, own)

    @property
    def width(self) -> int:
        """How many columns it has."""
        return self.numeric.values.shape[1]

    def has_levels_of(self, name: str) -> bool:
        """Whether the term takes each of a column's values for a level, as C(stage) does."""
        return any(f"C({COLUMNS}[{name!r}]{end}" in self.factor.source for end in ",)")

    @cached_property
    def can_vary(self) -> bool:
        """Whether the term can be computed for one row's proposed values."""
        return len(self.columns) == 1 or self.numeric.is_rowwise

    @cached_property
    def _look_up(self) -> Callable[[Array], Array] | None:
        """For a factor of one column, a way that is quicker than its code, or fixes its knots."""
        [column, *others] = self.columns.values()
        if others:
            return None
        if self.factor.bare and column.is_number:
            return lambda numbers: numbers[:, None]
        if self.factor.rowwise and column.is_number and not self.has_levels_of(column.name):
            return None
        return self.numeric.tabulated(column.numbers[self.exists])

    def at(self, current: Current, rows: Index) -> Array:
        """In some rows, with a chain's numbers for the incomplete columns."""
        if not any(name in current for name in self.columns):
            values = self.numeric.values[(self.exists.cumsum() - 1)[rows]]
        elif self._look_up is not None:
            values = self._look_up(current[self.factor.columns[0]])
        else:
            given = {
                name: column.labelled(current[name])
                if name in current
                else column.series.take(np.where(column.exists[rows], rows, column.exists.argmax()))
                for name, column in self.columns.items()
            }
            values = self.numeric.at({k: v.reset_index(drop=True) for k, v in given.items()})
        return np.where(self.exists[rows, None], values, 0)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_look_up"}


Product = tuple[Block, ...]


def with_margins(products: Sequence[Product]) -> list[Product]:
    """Each product and those of its parts, the simplest first. They span it in any coding."""
    parts = (
        part
        for product in products
        for size in range(1, len(product) + 1)
        for part in itertools.combinations(product, size)
    )
    return sorted({frozenset(part): part for part in parts}.values(), key=len)


def predictors_at(products: Sequence[Product], current: Current, rows: Index) -> Array:
    """The columns of some products of factors, side by side."""
    blocks = {block: block.at(current, rows) for block in dict.fromkeys(itertools.chain(*products))}

    def product_of(first: Array, second: Array) -> Array:
        return (first[:, :, None] * second[:, None]).reshape(len(rows), -1)

    parts = [reduce(product_of, (blocks[block] for block in product)) for product in products]
    return np.hstack([np.empty((len(rows), 0)), *parts])
