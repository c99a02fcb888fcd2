"""The two frames and the roles of their columns, as the layers above read them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from surrofuse.design.columns import identifiers, join, standardise
from surrofuse.design.frames import absent_column
from surrofuse.errors import SOURCE_NAMES, FusionError


@dataclass(frozen=True)
class Studies:
    """What a `FusionDesign` holds. Mappings are keyed by source: 'rct' and 'obs'."""

    frames: Mapping[str, pd.DataFrame]
    index: pd.Index
    """Each row's label in the stacked frame."""
    treatment: str
    surrogates: tuple[str, ...]
    source: str
    cluster: str | None
    arms: Mapping[str, pd.Series] = field(default_factory=dict)
    """The treatment as 0/1, in each source that records it."""

    @property
    def sizes(self) -> tuple[int, int]:
        """The rows of the trial and of the observational study."""
        return len(self.frames["rct"]), len(self.frames["obs"])

    def sources_with(self, name: str) -> list[str]:
        """The sources that have a column."""
        return [source for source, frame in self.frames.items() if name in frame]

    def require(self, name: str, source: str, advice: str = "") -> None:
        """Refuse a source that lacks a column."""
        if name not in self.frames[source]:
            raise absent_column(name, self.frames[source], SOURCE_NAMES[source], advice)

    def column(self, name: str, source: str, advice: str = "") -> pd.Series:
        """One source's column as the formulas see it."""
        self.require(name, source, advice)
        if name == self.treatment and self.arms:
            return self.arms[source]
        return standardise(self.frames[source][name], SOURCE_NAMES[source])

    def clusters(self, source: str) -> pd.Series:
        """One source's cluster labels."""
        return identifiers(self.frames[source][self.cluster], SOURCE_NAMES[source])

    def stacked(self) -> pd.DataFrame:
        """Both frames as one, with the indicator."""
        names = dict.fromkeys(name for frame in self.frames.values() for name in frame.columns)
        columns = {self.source: np.repeat([1, 0], self.sizes)}
        columns |= {name: self._stacked(name) for name in names if name != self.source}
        return pd.DataFrame(columns).set_axis(self.index)

    def _stacked(self, name: str) -> pd.Series:
        """Unused columns may hold anything, so this never refuses."""
        present = self.sources_with(name)
        parts = [self.frames[source][name] for source in present]
        if name == self.treatment or len(parts) == 1 or parts[0].dtype != parts[1].dtype:
            try:
                stacked = join([self.column(name, source) for source in present])
            except (FusionError, TypeError):
                stacked = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        else:
            stacked = pd.concat(parts, ignore_index=True)
        if name == self.treatment and len(parts) == 2 and stacked.notna().all():
            return stacked.astype(int)
        stacked.index += 0 if "rct" in present else self.sizes[0]
        return stacked.reindex(range(sum(self.sizes)))
