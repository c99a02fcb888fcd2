"""Build a fitted model's columns again, for rows that the user wants predictions of."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import standardise
from surrofuse.design.spelling import as_text
from surrofuse.errors import FusionError, listing
from surrofuse.formulas.evaluate import Categories, Table, evaluate
from surrofuse.formulas.factor import read_factor
from surrofuse.sources import OBS


@dataclass(frozen=True, eq=False)
class Coding:
    """One column of a categorical factor's contrasts."""

    levels: Mapping[str, int]
    contrast: Array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coding) and np.array_equal(self.contrast, other.contrast)


Part = tuple[str, Coding | int]
"""A factor's code, with its coding, or else which of its columns."""


@dataclass(frozen=True)
class Recipe:
    """Each column of a matrix as a product of factors. Unlike patsy's own, it can be pickled."""

    columns: Mapping[str, tuple[Part, ...]]
    repeatable: frozenset[str]
    """The factors that depend on nothing but a row's own values."""

    @classmethod
    def of(cls, info: Any, repeatable: frozenset[str]) -> Recipe:
        """Read patsy's `DesignInfo`."""
        products: list[tuple[Part, ...]] = []
        for subterm in (subterm for coding in info.term_codings.values() for subterm in coding):
            choices = [_parts(info, subterm, factor) for factor in reversed(subterm.factors)]
            products += itertools.product(*choices)  # the first factor varies fastest
        return cls(dict(zip(info.column_names, products, strict=True)), repeatable)

    @np.errstate(all="ignore")
    def fill(self, names: Sequence[str], values: Mapping[str, Array | Categories], n: int) -> Array:
        """The matrix's columns from the factors' values, each contiguous in memory."""
        cells = np.ones((len(names), n))
        for column, name in zip(cells, names, strict=True):
            for code, coding in self.columns[name]:
                value = values[code]
                if isinstance(coding, int):
                    column *= np.asarray(value).reshape(n, -1)[:, coding]
                elif isinstance(value, Categories):
                    column *= coding.contrast[value.values.codes]
        return cells.T

    def interacted(self, code: str, columns: Mapping[str, str]) -> Recipe:
        """Add columns that are a numeric factor times others, given by name."""
        products = {new: ((code, 0), *self.columns.get(old, ())) for new, old in columns.items()}
        return Recipe({**self.columns, **products}, self.repeatable | {code})

    def build(self, names: Sequence[str], rows: Any) -> Any:
        """The matrix's columns, from a frame that has them or the variables behind them."""
        if isinstance(rows, Mapping):
            rows = pd.DataFrame({name: np.atleast_1d(value) for name, value in rows.items()})
        elif isinstance(rows, pd.Series) and not pd.api.types.is_numeric_dtype(rows.index):
            rows = rows.to_frame().T
        if not isinstance(rows, pd.DataFrame) or not any(isinstance(c, str) for c in rows):
            return rows  # without names, positions are all there is
        return pd.DataFrame({name: self._column(name, rows) for name in names}, rows.index)

    def _column(self, name: str, rows: pd.DataFrame) -> Array:
        if name in rows:
            return rows[name].to_numpy(dtype=float)
        column = np.ones(len(rows))
        for code, coding in self.columns.get(name, ()):
            if code not in self.repeatable:
                raise FusionError(
                    f"Term {code!r} depends on the other rows, or on a variable of yours, so it "
                    f"cannot be computed again. Give the frame a column {name!r}."
                )
            column = column * _coded(code, coding, rows)
        return column


def _parts(info: Any, subterm: Any, factor: Any) -> list[Part]:
    known = info.factor_infos[factor]
    if known.type == "numerical":
        return [(factor.name(), j) for j in range(known.num_columns)]
    levels = {_label(level): place for place, level in enumerate(known.categories)}
    return [(factor.name(), Coding(levels, c)) for c in subterm.contrast_matrices[factor].matrix.T]


def _label(level: Any) -> str:
    return as_text(int(level) if isinstance(level, bool | np.bool_) else level)


def _coded(code: str, coding: Coding | int, rows: pd.DataFrame) -> Array:
    factor = read_factor(code, {}, rows.columns, ())
    if absent := [name for name in factor.columns if name not in rows]:
        raise FusionError(f"The frame to predict lacks {listing(absent)}. Add it.")
    parts = {name: {OBS: standardise(rows[name], "new")} for name in factor.columns}
    if factor.bare and not isinstance(coding, int):
        values: Any = parts[factor.columns[0]][OBS]
    else:
        values = evaluate(factor, Table(parts, 0, len(rows)), "fitted model")
        values = values.values if isinstance(values, Categories) else values
    if isinstance(coding, int):
        return np.asarray(values, dtype=float).reshape(len(rows), -1)[:, coding]
    labels = [_label(value) for value in values]
    if new := [label for label in dict.fromkeys(labels) if label not in coding.levels]:
        raise FusionError(f"Term {code!r} has {listing(new)}, which the model never saw.")
    return coding.contrast[[coding.levels[label] for label in labels]]
