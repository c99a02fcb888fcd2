"""Tell whether two results come from the same data, without keeping the data."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from surrofuse.design.columns import standardise
from surrofuse.errors import SOURCE_NAMES, FusionError, listing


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
                if column.notna().any():
                    cells = pd.util.hash_pandas_object(column, index=False).to_numpy()
                    found[source, name] = hashlib.sha256(cells.tobytes()).digest()
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {"sizes": self.sizes, "digests": self.digests}

    def differing(self, other: Origin) -> set[tuple[str, Any]]:
        """The columns that both have, with other values."""
        if other is self:
            return set()
        return {key for key, own in self.digests.items() if other.digests.get(key, own) != own}

    def difference(self, other: Origin, imputed: Collection[tuple[str, Any]]) -> str:
        """How the other's data differ, but for some `imputed` columns; empty if they do not."""
        differing = self.differing(other).difference(imputed)
        for source, where in SOURCE_NAMES.items():
            if (size := other.sizes[source]) != self.sizes[source]:
                return f"its {where} frame has {size:,} rows, and not {self.sizes[source]:,}"
            if names := sorted(str(name) for own, name in differing if own == source):
                return f"its {where} frame differs in {listing(names)}"
        return ""
