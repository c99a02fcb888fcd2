"""The two frames and the roles of their columns, as the layers above read them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import (
    identifiers,
    is_free_text,
    join,
    kind,
    personal_phrases,
    stack,
    standardise,
)
from surrofuse.design.fingerprint import Origin
from surrofuse.design.frames import absent_column
from surrofuse.design.spelling import as_text
from surrofuse.design.treatment import OTHER_ARM
from surrofuse.design.wording import Wording
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, count, listing
from surrofuse.sources import OBS, SOURCES, TRIAL

FEW_VALUES = 20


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
    origin: Origin
    weights: str | None = None
    arms: Mapping[str, pd.Series] = field(default_factory=dict)
    """The treatment as 0/1, in each source that records it."""
    labels: tuple[Any, Any] = (1, 0)
    """What the frames call the treated arm and the control arm."""
    notes: tuple[str, ...] = ()
    set_aside: tuple[int, ...] = (0, 0)
    """The rows of other arms that each source had."""
    wording: Wording = field(default_factory=Wording)

    @property
    def sizes(self) -> tuple[int, int]:
        """The rows of the trial and of the observational study."""
        return len(self.frames[TRIAL]), len(self.frames[OBS])

    @property
    def names(self) -> set[Any]:
        """Every column that a formula could name."""
        return {self.source, *(name for frame in self.frames.values() for name in frame)}

    def sources_with(self, name: str) -> list[str]:
        """The sources that have a column."""
        return [source for source, frame in self.frames.items() if name in frame]

    def has_both_arms(self, source: str) -> bool:
        """Whether a source records the treatment, and has at least two rows of each arm."""
        return source in self.arms and all((self.arms[source] == arm).sum() >= 2 for arm in (0, 1))

    def arm_name(self, arm: int) -> str:
        """The arm's own label; for a treatment of 1s and 0s, words that say which is which."""
        label = self.labels[1 - arm]
        if set(self.labels) != {0, 1}:
            return as_text(label)
        return ARM_NAMES[arm] if label == arm else f"{self.treatment} = {as_text(label)}"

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

    def cluster_codes(self, kept: Mapping[str, Array] | None = None) -> Index:
        """Number the clusters from 0, in the sorted order of their labels.

        The result has one code for each row, the trial's rows first. A missing label gets -1. If
        `kept` flags some rows of each source, only those rows are numbered.
        """
        assert self.cluster is not None
        labels = {source: self.clusters(source) for source in SOURCES}
        if kept is not None:
            labels = {source: labels[source][kept[source]] for source in SOURCES}
        stacked = stack(self.cluster, labels, as_labels=True, case_matters=True)
        return pd.factorize(stacked, sort=True)[0]

    def row_weights(self, source: str) -> Array:
        """One source's sampling weights; 1 if it has none. They may be missing in some rows."""
        if self.weights is None or self.weights not in self.frames[source]:
            return np.ones(len(self.frames[source]))
        name, column = self.weights, self.column(self.weights, source)
        start, fix = f"Weight column {name!r} of the {SOURCE_NAMES[source]} frame", ""
        if kind(column) != "numbers":
            raise FusionError(
                f"{start} holds {kind(column)}. Convert it with pandas.to_numeric, after "
                "correcting any cells that are not numbers or marking them as missing."
            )
        weights = column.to_numpy(dtype=float)
        if (bad := weights < 0).any():
            fix = f"is negative in {count(bad.sum(), 'row')}. Sampling weights are 0 or more"
        elif not (np.isfinite(weights) & (weights > 0)).any():
            what = "missing" if weights.all() else "zero"
            fix = f"is {what} in every row. Check it, or leave the column out of that frame"
        if fix:
            raise FusionError(f"{start} {fix}.")
        return weights

    def without_other_arms(self) -> Studies:
        """Set aside the rows of any arm but the two compared."""
        frames, arms, notes, kept = dict(self.frames), dict(self.arms), list(self.notes), []
        for source, frame in self.frames.items():
            other = (
                np.asarray(arms[source] == OTHER_ARM)
                if source in arms
                else np.zeros(len(frame), bool)
            )
            kept.append(~other)
            if other.all():
                raise FusionError(
                    f"Neither arm of {self.treatment!r} is in the {SOURCE_NAMES[source]} frame. "
                    "Code it the same way in both frames, or drop the column from a study that "
                    "never saw either."
                )
            if other.any():
                notes.append(
                    f"Set aside {count(other.sum(), SOURCE_NAMES[source] + ' row')} of other arms: "
                    f"{listing(frame[self.treatment][other].unique())}."
                )
                frames[source], arms[source] = (
                    frame[~other],
                    arms[source][~other].reset_index(drop=True),
                )
        if len(notes) == len(self.notes):
            return self
        index = self.index[np.concatenate(kept)]
        aside = tuple(int((~flags).sum()) for flags in kept)
        return replace(
            self, frames=frames, arms=arms, index=index, notes=tuple(notes), set_aside=aside
        )

    def keeping(self, names: Collection[str]) -> Studies:
        """The studies with only the `used` columns, the weights, and any that identify no one."""
        wanted = {*names, self.weights}

        def few_values(column: pd.Series) -> bool:
            try:
                column = standardise(column, "")
            except FusionError:
                return False
            if column.nunique() > FEW_VALUES:
                return False
            return kind(column) != "text" or not (is_free_text(column) or personal_phrases(column))

        frames = {
            source: frame[[name for name in frame if name in wanted or few_values(frame[name])]]
            for source, frame in self.frames.items()
        }
        return replace(self, frames=frames)

    def stacked(self) -> pd.DataFrame:
        """The two frames as one, with the indicator of the study."""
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
        stacked.index += 0 if TRIAL in present else self.sizes[0]
        return stacked.reindex(range(sum(self.sizes)))
