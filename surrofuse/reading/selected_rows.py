"""The columns that an analysis uses, and the rows that it keeps. Rows go once, for all models."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import kind, stack, unusable
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing
from surrofuse.formulas.evaluate import Table
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.matrix import Matrix

SOURCES = ("rct", "obs")
MAX_RATIO = 1e4
"""Of the sources' mean weights. Past it, a selection model gains nothing and loses digits."""


class SelectedRows:
    """Columns are read first, each from the sources that need it. Then rows are dropped."""

    def __init__(self, studies: Studies) -> None:
        self.studies = studies
        self.columns: dict[str, dict[str, pd.Series]] = {}
        self.kept = {s: np.ones(n, dtype=bool) for s, n in zip(SOURCES, studies.sizes, strict=True)}
        self.notes: list[str] = []
        self._built: dict[tuple, list] = {}

    def read(self, names: Iterable[str], sources: Iterable[str], advice: str = "") -> None:
        """Take in columns, or refuse a source that lacks one."""
        for name in names:
            parts = self.columns.setdefault(name, {})
            for source in (source for source in sources if source not in parts):
                parts[source] = self.studies.column(name, source, advice)

    def drop_incomplete(self, missing: str, excused: Mapping[str, Array] | None = None) -> None:
        """Refuse or drop the rows with a missing value. `excused` flags trial rows, by column."""
        for source, frame in self.studies.frames.items():
            where, kept = SOURCE_NAMES[source], self.kept[source]
            gaps = {n: unusable(p[source]) & kept for n, p in self.columns.items() if source in p}
            for name, flags in (excused or {}).items() if source == "rct" else ():
                gaps[name] = gaps.get(name, np.zeros_like(kept)) & ~flags
            lost = np.logical_or.reduce([np.zeros_like(kept), *gaps.values()])
            if not lost.any():
                continue
            by_column = ", ".join(
                f"{name!r} in {count(gap.sum(), 'row')}" for name, gap in gaps.items() if gap.any()
            )
            problem = f"The {where} frame has missing or infinite values: {by_column}."
            if lost[kept].all():
                raise FusionError(f"{problem} No row is complete. Fill them in, or drop the terms.")
            if missing == "raise":
                empty = frame[lost].isna().all(axis=1).sum()
                cause = f" It has {count(empty, 'empty row')}; dropna(how='all') removes them."
                raise FusionError(
                    f"{problem}{cause if empty else ''} Impute them several times and pool() the "
                    f"fits, or pass missing='drop' to leave {count(lost.sum(), 'row')} out of "
                    "every model."
                )
            self.kept[source] = kept & ~lost
            dropped = count(lost.sum(), f"{where} row")
            self.notes.append(f"Dropped {dropped} with missing or infinite values: {by_column}.")

    def size(self, source: str) -> int:
        """The number of rows kept."""
        return int(self.kept[source].sum())

    @property
    def positions(self) -> Index:
        """Where the kept rows are in the stacked frames."""
        return np.flatnonzero(np.concatenate([self.kept[source] for source in SOURCES]))

    def table(
        self, names: Iterable[str], sources: Iterable[str], in_trial: Array | None = None
    ) -> Table:
        """Some columns on the kept rows, or on those of the trial's that `in_trial` flags."""
        kept = {source: self.kept[source] for source in SOURCES if source in sources}
        if in_trial is not None and "rct" in kept:
            kept["rct"] = kept["rct"].copy()
            kept["rct"][kept["rct"]] = in_trial
        parts = {
            name: {s: _cut(self.columns[name][s], k) for s, k in kept.items()} for name in names
        }
        sizes = {source: int(flags.sum()) for source, flags in kept.items()}
        built = self._built.setdefault(tuple(sizes.items()), [])
        return Table(parts, sizes.get("rct", 0), sum(sizes.values()), built)

    def treatment(self) -> Array:
        """1, 0, or NaN where the observational frame does not say."""
        unrecorded = np.full(self.studies.sizes[1], np.nan)
        arms = [np.asarray(self.studies.arms.get(source, unrecorded)) for source in SOURCES]
        return np.concatenate(arms)[self.positions]

    def weights(self) -> tuple[Array, float]:
        """The sampling weights, scaled to a mean of 1 in the trial, and their observational mean.

        Beside a frame without the column, the other frame's smallest weight counts as 1.
        """
        studies = self.studies
        parts = [studies.row_weights(source)[self.kept[source]] for source in SOURCES]
        if len(studies.sources_with(studies.weights or "")) < 2:
            parts = [part / part.min() for part in parts]
        trial, obs = (part.mean() for part in parts)
        ratio = float(np.clip(obs / trial, 1 / MAX_RATIO, MAX_RATIO))
        return np.concatenate([parts[0] / trial, parts[1] * (ratio / obs)]), ratio

    def clusters(self) -> Index | None:
        """Cluster numbers, counted from 0."""
        if (name := self.studies.cluster) is None:
            return None
        parts = {
            source: _cut(self.studies.clusters(source), self.kept[source]) for source in SOURCES
        }
        for source, part in parts.items():
            if part.nunique() < 2:
                raise FusionError(
                    f"Cluster column {name!r} has 1 cluster in the {SOURCE_NAMES[source]} frame, "
                    "and a variance needs at least 2. Use finer clusters, or give each row its own "
                    "label."
                )
        return pd.factorize(stack(name, parts, as_labels=True, case_matters=True), sort=True)[0]

    def known_propensity(self, known: float | str | None) -> Array | None:
        """A probability for each row of the sources that it was read from."""
        if not isinstance(known, str):
            return None if known is None else np.full(len(self.positions), known)
        table = self.table([known], self.columns[known])
        values = np.asarray(table.column(known))
        for source, part in table.parts[known].items():
            cells = np.asarray(part)
            bad = (
                (cells <= 0) | (cells >= 1)
                if kind(part) == "numbers"
                else np.full(len(cells), True)
            )
            if bad.any():
                raise FusionError(
                    f"Known propensity {known!r} has {listing(pd.unique(cells[bad]), most=3)} in "
                    f"{count(bad.sum(), 'row')} of the {SOURCE_NAMES[source]} frame. It must be "
                    "the probability of treatment, strictly between 0 and 1."
                )
        return values.astype(float)

    def variables(
        self, factors: list[Factor], matrices: Iterable[Matrix]
    ) -> dict[str, Array | pd.Categorical]:
        """The covariates and surrogates behind those factors, for messages and diagnostics."""
        variables: dict[str, Array | pd.Categorical] = {}
        # A plain column of numbers is in a matrix already, unless a landmark has replaced rows.
        held = {
            (name, matrix.n): matrix.values[:, j]
            for matrix in matrices
            for j, name in enumerate(matrix.names)
            if matrix.uses[j] == {name}
        }
        for name in dict.fromkeys(name for factor in factors for name in factor.columns):
            size = sum(self.size(source) for source in self.columns[name])
            if name != self.studies.treatment and (name, size) in held:
                variables[name] = held[name, size]
            elif name != self.studies.treatment:
                column = self.table([name], self.columns[name]).column(name, as_labels=True)
                labels = all(name in factor.labels for factor in factors if name in factor.columns)
                numeric = column.dtype.kind == "f" and not labels
                if kind(column) != "dates":
                    variables[name] = column.to_numpy() if numeric else pd.Categorical(column)
        return variables


def _cut(column: pd.Series, kept: Array) -> pd.Series:
    return column if kept.all() else column[kept].reset_index(drop=True)
