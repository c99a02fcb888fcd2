"""Tell whether two results come from the same data, without keeping the data.

Each column is reduced to a digest, which is a SHA-256 hash of its values. A column is identified by
its source, which is one of the two studies, and by its name.
"""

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


class Fingerprint:
    """A fingerprint of the frames that a design was given.

    A pickle of this object holds the frames' sizes and the columns' digests, but not the frames.
    """

    def __init__(self, frames: Mapping[str, pd.DataFrame]) -> None:
        self._frames = dict(frames)
        self.sizes = {source: len(frame) for source, frame in frames.items()}

    @cached_property
    def digests(self) -> dict[tuple[str, Any], bytes]:
        """The digest of each column that has any values, keyed by source and name."""
        digests = {}
        for source, frame in self._frames.items():
            for name in frame:
                try:
                    column = standardise(frame[name], source)
                except FusionError:
                    # A column that no model uses may hold anything, such as lists.
                    continue
                if column.notna().any():
                    digests[source, name] = _digest(column)
        return digests

    def __getstate__(self) -> dict[str, Any]:
        return {"sizes": self.sizes, "digests": self.digests}

    def differing_columns(self, other: Fingerprint) -> list[tuple[str, Any]]:
        """List the source and name of each column that both have, but with different values."""
        if other is self:
            return []
        shared = [key for key in self.digests if key in other.digests]
        return [key for key in shared if self.digests[key] != other.digests[key]]

    def first_difference(
        self, other: Fingerprint, ignored: Collection[tuple[str, Any]]
    ) -> DataDifference | None:
        """Describe the first frame that differs from the other's, or return None if none does.

        `ignored` lists the columns that may differ, as pairs of a source and a column's name.
        """
        differing = [key for key in self.differing_columns(other) if key not in ignored]
        for source in SOURCE_NAMES:
            n_rows = self.sizes[source]
            n_other_rows = other.sizes[source]
            if n_rows != n_other_rows:
                return DataDifference(source, n_rows, n_other_rows, columns=[])
            columns = [name for column_source, name in differing if column_source == source]
            if columns:
                return DataDifference(source, n_rows, n_other_rows, columns)
        return None


def _digest(column: pd.Series) -> bytes:
    """Hash the values of a standardised column, in order and without the index."""
    if column.dtype.kind == "f":
        # The hash reads bits, so 0.0 and -0.0, and all NaNs, must first be made alike.
        column = pd.Series(np.where(column.isna(), np.nan, column + 0.0))
    row_hashes = pd.util.hash_pandas_object(column, index=False).to_numpy()
    return hashlib.sha256(row_hashes.tobytes()).digest()
