"""Tell whether two results come from the same data, without keeping the data."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.design.columns import standardise
from surrofuse.errors import SOURCE_NAMES, FusionError


class DataDifference(NamedTuple):
    """How one study's frame differs between two designs."""

    source: str
    n_rows: int
    n_other_rows: int
    columns: list[Any]
    """The columns whose values differ. The list is empty if the numbers of rows differ."""


class Origin:
    """The frames that a design was given. A pickle holds only a digest of each column."""

    def __init__(self, frames: Mapping[str, pd.DataFrame]) -> None:
        self._frames = dict(frames)
        self.sizes = {source: len(frame) for source, frame in frames.items()}

    @cached_property
    def digests(self) -> dict[tuple[str, Any], bytes]:
        """By source and column, for each column that has values."""
        found = {}
        for source, frame in self._frames.items():
            for name in frame:
                try:
                    column = standardise(frame[name], source)
                except FusionError:  # an unused column may hold anything
                    continue
                if column.dtype.kind == "f":
                    # The hash reads bits, so 0.0 and -0.0, and all NaNs, must first be made alike.
                    column = pd.Series(np.where(column.isna(), np.nan, column + 0.0))
                if column.notna().any():
                    cells = pd.util.hash_pandas_object(column, index=False).to_numpy()
                    found[source, name] = hashlib.sha256(cells.tobytes()).digest()
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {"sizes": self.sizes, "digests": self.digests}

    def differing(self, other: Origin) -> list[tuple[str, Any]]:
        """List the source and name of each column that both have, but with different values."""
        if other is self:
            return []
        shared = [key for key in self.digests if key in other.digests]
        return [key for key in shared if self.digests[key] != other.digests[key]]

    def difference(
        self, other: Origin, ignored: Collection[tuple[str, Any]]
    ) -> DataDifference | None:
        """Describe the first frame that differs from the other's, or return None if none does.

        `ignored` lists the columns that may differ, as pairs of a source and a column's name.
        """
        differing = [key for key in self.differing(other) if key not in ignored]
        for source in SOURCE_NAMES:
            n_rows = self.sizes[source]
            n_other_rows = other.sizes[source]
            if n_rows != n_other_rows:
                return DataDifference(source, n_rows, n_other_rows, columns=[])
            columns = [name for frame, name in differing if frame == source]
            if columns:
                return DataDifference(source, n_rows, n_other_rows, columns)
        return None
