"""`Studies`, through which the rest of the package reads the data of a `FusionDesign`.

A source is one of the two studies, `TRIAL` or `OBS`. The stacked frame has the trial's rows and
then the observational study's. A standardised column holds float64 numbers, text, dates or declared
categories, and is indexed by its rows' positions.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import (
    column_kind,
    is_free_text,
    join,
    personal_phrases,
    stack_parts,
    standardise,
    standardise_identifiers,
)
from surrofuse.design.fingerprint import Fingerprint
from surrofuse.design.frames import absent_column_error
from surrofuse.design.spelling import as_text
from surrofuse.design.treatment import OTHER_ARM
from surrofuse.design.wording import Wording
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, format_count, format_values
from surrofuse.sources import OBS, SOURCES, TRIAL

MAX_ANONYMOUS_VALUES = 20
"""A column with more distinct values than this is treated as able to identify a person."""


@dataclass(frozen=True)
class Studies:
    """The two data frames and the roles of their columns. Every mapping is keyed by source."""

    frames: Mapping[str, pd.DataFrame]
    index: pd.Index
    """Each row's label in the stacked frame."""
    treatment: str
    surrogates: tuple[str, ...]
    study_indicator: str
    """The name of the indicator G, which is 1 on trial rows. The frames need not have it."""
    cluster: str | None
    fingerprint: Fingerprint
    """A fingerprint of the frames as they were given, before any rows were excluded."""
    weights: str | None = None
    """The name of the column of sampling weights."""
    arms: Mapping[str, pd.Series] = field(default_factory=dict)
    """The treatment as 1, 0 or NaN, in each source that records it. Until `without_other_arms` has
    been called, a row may also have the code `OTHER_ARM`."""
    arm_labels: tuple[Any, Any] = (1, 0)
    """The labels of the treated arm and of the control arm in the user's frames."""
    notes: tuple[str, ...] = ()
    """Notes for the summary, on the excluded arms and on the weights."""
    n_in_other_arms: tuple[int, ...] = (0, 0)
    """The number of rows that each source had in arms other than the two that are compared."""
    wording: Wording = field(default_factory=Wording)
    """The user's labels for the columns, and the unit of time."""

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of rows in the trial and in the observational study."""
        return len(self.frames[TRIAL]), len(self.frames[OBS])

    @property
    def column_names(self) -> set[Any]:
        """The names of all the columns that a formula could use, including the indicator."""
        return {self.study_indicator, *(name for frame in self.frames.values() for name in frame)}

    def sources_with(self, name: str) -> list[str]:
        """List the sources whose frames have a column."""
        return [source for source, frame in self.frames.items() if name in frame]

    def has_both_arms(self, source: str) -> bool:
        """Say whether a source records the treatment, and has at least two rows of each arm."""
        return source in self.arms and all((self.arms[source] == arm).sum() >= 2 for arm in (0, 1))

    def arm_name(self, arm: int) -> str:
        """Return the name of arm 1 (treated) or arm 0 (control), for display.

        The name is the user's label, unless the labels are 0 and 1, which tell a reader little.
        """
        treated_label, control_label = self.arm_labels
        label = treated_label if arm == 1 else control_label
        if set(self.arm_labels) != {0, 1}:
            return as_text(label)
        if label == arm:
            return ARM_NAMES[arm]
        # The user has reversed the usual coding, with treated=0.
        return f"{self.treatment} = {as_text(label)}"

    def require_column(self, name: str, source: str, advice: str = "") -> None:
        """Raise an error if a source lacks a column. `advice` tells the user what to do then."""
        if name not in self.frames[source]:
            raise absent_column_error(name, self.frames[source], SOURCE_NAMES[source], advice)

    def column(self, name: str, source: str, advice: str = "") -> pd.Series:
        """Return one source's standardised column. The treatment is 0/1, once it has been coded."""
        self.require_column(name, source, advice)
        if name == self.treatment and self.arms:
            return self.arms[source]
        return standardise(self.frames[source][name], SOURCE_NAMES[source])

    def cluster_labels(self, source: str) -> pd.Series:
        """Return the cluster label of each of one source's rows."""
        return standardise_identifiers(self.frames[source][self.cluster], SOURCE_NAMES[source])

    def cluster_codes(self, kept: Mapping[str, Array] | None = None) -> Index:
        """Number the clusters from 0, in the sorted order of their labels.

        The result has one code for each row, the trial's rows first. A missing label gets -1. If
        `kept` flags some rows of each source, only those rows are numbered.
        """
        assert self.cluster is not None
        labels = {source: self.cluster_labels(source) for source in SOURCES}
        if kept is not None:
            labels = {source: labels[source][kept[source]] for source in SOURCES}
        stacked = stack_parts(self.cluster, labels, as_labels=True, case_matters=True)
        return pd.factorize(stacked, sort=True)[0]

    def row_weights(self, source: str) -> Array:
        """Check and return one source's sampling weights, with shape (rows,).

        The weights are not scaled, and may be missing in some rows. They are all 1 if the source
        has no column of weights.
        """
        if self.weights is None or self.weights not in self.frames[source]:
            return np.ones(len(self.frames[source]))
        column = self.column(self.weights, source)
        subject = f"Weight column {self.weights!r} of the {SOURCE_NAMES[source]} frame"
        if column_kind(column) != "numbers":
            raise FusionError(
                f"{subject} holds {column_kind(column)}. Convert it with pandas.to_numeric, after "
                "correcting any cells that are not numbers or marking them as missing."
            )
        weights = column.to_numpy(dtype=float)
        n_negative = (weights < 0).sum()
        if n_negative:
            raise FusionError(
                f"{subject} is negative in {format_count(n_negative, 'row')}. Sampling weights "
                "must be 0 or more."
            )
        if not (np.isfinite(weights) & (weights > 0)).any():
            flags_by_fault = {
                "zero": weights == 0,
                "missing": np.isnan(weights),
                "infinite": np.isinf(weights),
            }
            faults = [fault for fault, flags in flags_by_fault.items() if flags.any()]
            raise FusionError(
                f"{subject} is {' or '.join(faults)} in every row. Correct the weights, or remove "
                "the column from that frame."
            )
        return weights

    def without_other_arms(self) -> Studies:
        """Return the studies with only the two arms that are compared, and a note on the rest."""
        excluded = {source: self._in_other_arms(source) for source in self.frames}
        if not any(mask.any() for mask in excluded.values()):
            return self

        frames = dict(self.frames)
        arms = dict(self.arms)
        notes = list(self.notes)
        for source, mask in excluded.items():
            if mask.all():
                raise FusionError(
                    f"Neither arm of {self.treatment!r} is in the {SOURCE_NAMES[source]} frame. "
                    "Code it the same way in both frames, or drop the column from that frame if no "
                    "one in the study received either treatment."
                )
            if mask.any():
                rows = format_count(mask.sum(), f"{SOURCE_NAMES[source]} row")
                other_labels = frames[source][self.treatment][mask].unique()
                notes.append(f"Excluded {rows} of other arms: {format_values(other_labels)}.")
                frames[source] = frames[source][~mask]
                arms[source] = arms[source][~mask].reset_index(drop=True)
        return replace(
            self,
            frames=frames,
            arms=arms,
            index=self.index[~np.concatenate(list(excluded.values()))],
            notes=tuple(notes),
            n_in_other_arms=tuple(int(mask.sum()) for mask in excluded.values()),
        )

    def _in_other_arms(self, source: str) -> Array:
        """Return a mask of a source's rows whose arm is neither of the two that are compared."""
        if source not in self.arms:
            return np.zeros(len(self.frames[source]), dtype=bool)
        return np.asarray(self.arms[source] == OTHER_ARM)

    def without_identifying_columns(self, names: Collection[str]) -> Studies:
        """Return the studies without the columns that seem able to identify a person, for pickling.

        The columns in `names` and the weights are always kept, whatever they hold.
        """
        needed = {*names, self.weights}
        frames = {}
        for source, frame in self.frames.items():
            kept = [name for name in frame if name in needed or _is_anonymous(frame[name])]
            frames[source] = frame[kept]
        return replace(self, frames=frames)

    def stacked(self) -> pd.DataFrame:
        """Return the two frames as one, with the indicator as its first column."""
        names = dict.fromkeys(name for frame in self.frames.values() for name in frame.columns)
        columns = {self.study_indicator: np.repeat([1, 0], self.sizes)}
        for name in names:
            if name != self.study_indicator:
                columns[name] = self._stack_column(name)
        return pd.DataFrame(columns).set_axis(self.index)

    def _stack_column(self, name: str) -> pd.Series:
        """Return one column of the stacked frame. It is missing in a source that lacks it.

        A column that no model uses may hold anything, so no content makes this raise an error.
        """
        sources = self.sources_with(name)
        parts = [self.frames[source][name] for source in sources]
        in_both = len(sources) == 2
        if in_both and parts[0].dtype == parts[1].dtype and name != self.treatment:
            # The column needs no conversion, so it keeps the user's dtype.
            stacked = pd.concat(parts, ignore_index=True)
        else:
            # Standardising gives the parts a common type where it can, and codes the treatment as
            # 0/1. `join` concatenates them, and keeps the levels of a categorical part.
            try:
                stacked = join([self.column(name, source) for source in sources])
            except (FusionError, TypeError):
                # The cells are of a type that cannot be standardised, such as lists.
                stacked = pd.concat([part.astype(object) for part in parts], ignore_index=True)
        if name == self.treatment and in_both and stacked.notna().all():
            # The treatment is stored as floats only so that it can be missing.
            return stacked.astype(int)
        if TRIAL not in sources:
            # Move the rows after the trial's. Reindexing then leaves the trial's rows missing.
            stacked.index += len(self.frames[TRIAL])
        return stacked.reindex(range(sum(self.sizes)))


def _is_anonymous(column: pd.Series) -> bool:
    """Say whether a column has few distinct values, and no text that could identify a person."""
    try:
        column = standardise(column, frame_name="")
    except FusionError:
        return False
    if column.nunique() > MAX_ANONYMOUS_VALUES:
        return False
    if column_kind(column) != "text":
        return True
    return not is_free_text(column) and not personal_phrases(column)
