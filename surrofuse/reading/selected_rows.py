"""The columns that an analysis uses, and the rows that it keeps. Rows go once, for all models."""

import copy
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import kind, unusable
from surrofuse.design.spelling import as_text
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, Doubt, FusionError, count, listing
from surrofuse.formulas.evaluate import BlankTermError, Table, evaluate
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.matrix import Matrix
from surrofuse.sources import OBS, SOURCES, TRIAL


class SelectedRows:
    """Columns are read first, each from the sources that need it. Then rows are dropped."""

    def __init__(self, studies: Studies) -> None:
        self.studies = studies
        self.columns: dict[str, dict[str, pd.Series]] = {}
        self.kept = {source: studies.row_weights(source) != 0 for source in SOURCES}
        self.at_risk: Array | None = None
        """With a landmark, flags for the trial rows that reach it."""
        self.left_out = 0
        """How many observational rows do not."""
        self.unmeasured = np.zeros(studies.sizes[0], dtype=bool)
        """Flags for the trial rows that reach a landmark and lack a surrogate, but are kept."""
        self.dropped: list[tuple[str, dict[str, Array]]] = []
        """For each dropping, the source, and flags for the rows that lacked each column or term."""
        self.outcome_names: frozenset[str] = frozenset()
        """The columns and terms that hold the outcome and are no part of any predictor."""
        self.excused = np.zeros(studies.sizes[1], dtype=bool)
        """Flags for the observational rows that need no outcome, since they only count towards the
        target population."""
        self.notes = list(studies.notes)
        self.doubts: list[Doubt] = []
        self._needed: dict[str, dict[str, None]] = {source: {} for source in SOURCES}
        self._tolerant: dict[Factor, tuple[str, ...]] = {}
        self._built: dict[tuple, list] = {}

    def read(self, names: Iterable[str], sources: Collection[str], advice: str = "") -> None:
        """Take in columns that may have no blanks, or refuse a source that lacks one."""
        for name, source in itertools.product(names, sources):
            self._take(name, source, advice)
            self._needed[source][name] = None

    def read_terms(
        self, factors: Iterable[Factor], sources: Collection[str], advice: str = ""
    ) -> None:
        """Take in some terms' columns. One that deals with blanks is judged in their place."""
        for factor in factors:
            self.read([n for n in factor.columns if n not in factor.tolerant], sources, advice)
            for name, source in itertools.product(sorted(factor.tolerant), sources):
                self._take(name, source, advice)
                known = {*sources, *self._tolerant.get(factor, ())}
                self._tolerant[factor] = tuple(each for each in SOURCES if each in known)

    def _take(self, name: str, source: str, advice: str) -> None:
        parts = self.columns.setdefault(name, {})
        if source not in parts:
            parts[source] = self.studies.column(name, source, advice)

    def needs(self, name: str, source: str) -> bool:
        """Whether a column may have no blanks there."""
        return name in self._needed[source]

    def blank_in(self, factor: Factor, sources: Collection[str]) -> dict[str, Array]:
        """Flag the kept rows in which a term has no value."""
        usable = {source: self.kept[source].copy() for source in SOURCES if source in sources}
        for name, source in itertools.product(set(factor.columns) - factor.tolerant, usable):
            usable[source] &= ~unusable(self.columns[name][source])
        while factor.tolerant and any(flags.any() for flags in usable.values()):
            try:
                evaluate(factor, table := self.table_of(factor.columns, usable), "formula")
            except BlankTermError as error:
                parts = dict(zip(SOURCES, np.split(error.rows, [table.n_rct]), strict=True))
                for source, flags in usable.items():
                    flags[flags] = ~parts[source]
            except FusionError:  # it is raised again where the term is used
                break
            else:
                break
        return {source: self.kept[source] & ~flags for source, flags in usable.items()}

    def gaps(self, source: str) -> dict[str, tuple[Array, Collection[str]]]:
        """Flag the kept rows that lack each needed column or term, and name its columns."""
        found: dict[str, tuple[Array, Collection[str]]] = {
            name: (unusable(self.columns[name][source]) & self.kept[source], [name])
            for name in self._needed[source]
        }
        for factor, sources in self._tolerant.items():
            if source in sources:
                found[factor.code] = self.blank_in(factor, sources)[source], factor.columns
        return found

    def missing_outcomes(self) -> Array:
        """Flag the kept rows of the observational frame that lack the outcome."""
        flags = np.zeros(self.studies.sizes[1], dtype=bool)
        for name, (missing, _) in self.gaps(OBS).items():
            if name in self.outcome_names:
                flags |= missing
        return flags

    def excuse_missing_outcomes(self) -> None:
        """Let the observational rows that lack the outcome stay, once the outcome has been read."""
        self.check_some_row_is_complete(OBS, self.required_gaps(OBS))
        self.excused = self.missing_outcomes()

    def with_outcome(self) -> "SelectedRows":
        """Give a view without the excused rows, from which the outcome can be read."""
        view = copy.copy(self)
        view.kept = {TRIAL: self.kept[TRIAL], OBS: self.kept[OBS] & ~self.excused}
        return view

    def lacks_outcome(self) -> Array | None:
        """Flag the excused rows among the kept rows of both frames, or give None if none is."""
        excused = self.excused[self.kept[OBS]]
        if not excused.any():
            return None
        return np.concatenate([np.zeros(self.size(TRIAL), dtype=bool), excused])

    def spread_outcome(self, values: Array, filler: float) -> Array:
        """Extend values from the rows of `with_outcome` in both frames to all the kept rows."""
        lacks_outcome = self.lacks_outcome()
        if lacks_outcome is None:
            return values
        spread = np.full(len(lacks_outcome), filler)
        spread[~lacks_outcome] = values
        return spread

    def required_gaps(self, source: str) -> dict[str, Array]:
        """Flag the kept rows that lack each column or term, among the rows that must have it."""
        required = {}
        for name, (flags, columns) in self.gaps(source).items():
            if self._is_needed_only_at_risk(columns, source):
                flags = flags & self.at_risk
            if source == OBS and name in self.outcome_names:
                flags = flags & ~self.excused
            required[name] = flags
        return required

    def _is_needed_only_at_risk(self, columns: Collection[str], source: str) -> bool:
        """Tell whether a term has a surrogate, which only trial rows that reach a landmark need."""
        has_surrogate = not set(columns).isdisjoint(self.studies.surrogates)
        return has_surrogate and source == TRIAL and self.at_risk is not None

    def drop_without_outcome(self, missing: str) -> None:
        """Drop the rows that lack the outcome and are not excused. Only it has been read so far."""
        self.drop_incomplete(missing, [TRIAL])
        self.drop_incomplete("drop", [OBS])

    def drop_incomplete(self, missing: str, sources: Iterable[str] = SOURCES) -> None:
        """Drop the rows with a missing value. Under missing="impute", none may be left by now.

        With a landmark, only the trial rows `at_risk` then need surrogates. To drop those that lack
        one would leave too few survivors, so they are kept, as `unmeasured`.
        """
        for source in sources:
            gaps = self.required_gaps(source)
            late = {}
            if missing == "drop" and source == TRIAL and self.at_risk is not None:
                for name, (_, columns) in self.gaps(source).items():
                    if self._is_needed_only_at_risk(columns, source):
                        late[name] = gaps.pop(name)
            if in_any_gap(gaps).any():
                self.check_some_row_is_complete(source, gaps)
                if missing == "impute":
                    raise _not_imputable(source, gaps)
                self.drop(source, gaps)
            late = {name: flags & self.kept[source] for name, flags in late.items()}
            if in_any_gap(late).any():
                self.unmeasured = in_any_gap(late)
                self.notes.append(
                    f"Dropped the later course of {count(self.unmeasured.sum(), 'trial row')} at "
                    f"risk at the landmark, for missing or infinite values: {_tally(late)}. The "
                    "others at risk in their arm stand in for them."
                )

    def drop(self, source: str, gaps: Mapping[str, Array]) -> None:
        """Drop the rows that are flagged under any column or term, and record why."""
        lost = in_any_gap(gaps)
        self.kept[source] = self.kept[source] & ~lost
        self.dropped.append((source, dict(gaps)))
        dropped = count(lost.sum(), f"{SOURCE_NAMES[source]} row")
        self.notes.append(f"Dropped {dropped} with missing or infinite values: {_tally(gaps)}.")

    def check_some_row_is_complete(self, source: str, gaps: Mapping[str, Array]) -> None:
        """Raise an error if dropping the rows with these gaps would leave none."""
        if in_any_gap(gaps)[self.with_outcome().kept[source]].all():
            raise FusionError(
                f"{describe_gaps(source, gaps)} No row is complete. Fill them in, or drop the "
                "terms."
            )

    def count_dropped(self, outcome: Collection[str]) -> dict[tuple[str, bool], int]:
        """By source, and by whether a row lacked one of the `outcome`'s columns or terms."""
        counts = Counter[tuple[str, bool]]()
        for source, gaps in self.dropped:
            in_outcome = {name: flags for name, flags in gaps.items() if name in outcome}
            lacking = in_any_gap(in_outcome).sum()
            counts[source, True] += int(lacking)
            counts[source, False] += int(in_any_gap(gaps).sum() - lacking)
        return dict(counts)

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
        if in_trial is not None and TRIAL in kept:
            kept[TRIAL] = kept[TRIAL].copy()
            kept[TRIAL][kept[TRIAL]] = in_trial
        return self.table_of(names, kept)

    def table_of(self, names: Iterable[str], kept: Mapping[str, Array]) -> Table:
        """Some columns, on the flagged rows of some sources."""
        parts = {
            name: {s: _cut(self.columns[name][s], k) for s, k in kept.items()} for name in names
        }
        sizes = {source: int(flags.sum()) for source, flags in kept.items()}
        built = self._built.setdefault(tuple(sizes.items()), [])
        return Table(parts, sizes.get(TRIAL, 0), sum(sizes.values()), built)

    def treatment(self) -> Array:
        """1, 0, or NaN where the observational frame does not say."""
        unrecorded = np.full(self.studies.sizes[1], np.nan)
        arms = [np.asarray(self.studies.arms.get(source, unrecorded)) for source in SOURCES]
        return np.concatenate(arms)[self.positions]

    def weights(self) -> Array:
        """The sampling weights, scaled to a mean of 1 in each source."""
        parts = [self.studies.row_weights(source)[self.kept[source]] for source in SOURCES]
        return np.concatenate([part / part.mean() for part in parts])

    def clusters(self) -> Index | None:
        """Cluster numbers, counted from 0."""
        if (name := self.studies.cluster) is None:
            return None
        for source in SOURCES:
            if self.studies.clusters(source)[self.kept[source]].nunique() < 2:
                raise FusionError(
                    f"Cluster column {name!r} has 1 cluster in the {SOURCE_NAMES[source]} frame, "
                    "and a variance needs at least 2. Use finer clusters, or give each row its own "
                    "label."
                )
        return self.studies.cluster_codes(self.kept)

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
        """The covariates and surrogates behind some factors, for messages and diagnostics."""
        variables: dict[str, Array | pd.Categorical] = {}
        # A plain column of numbers is in a matrix already, unless a landmark has replaced rows.
        held = {
            (name, matrix.n): matrix.values[:, j]
            for matrix in matrices
            for j, name in enumerate(matrix.names)
            if matrix.uses[j] == {name}
        }
        for name in dict.fromkeys(name for factor in factors for name in factor.columns):
            if TRIAL not in self.columns[name]:
                continue
            size = sum(self.size(source) for source in self.columns[name])
            if name != self.studies.treatment and (name, size) in held:
                variables[name] = held[name, size]
            elif name != self.studies.treatment:
                column = self.table([name], self.columns[name]).column(name, as_labels=True)
                labels = all(name in factor.labels for factor in factors if name in factor.columns)
                numeric = column.dtype.kind == "f" and not labels
                if any(name in factor.tolerant for factor in factors):
                    column = _filled(column, numeric)
                if numeric:
                    variables[name] = column.to_numpy()
                elif kind(column) != "dates":
                    variables[name] = pd.Categorical(column).remove_unused_categories()
        return variables


def _cut(column: pd.Series, kept: Array) -> pd.Series:
    return column if kept.all() else column[kept].reset_index(drop=True)


def in_any_gap(gaps: Mapping[str, Array]) -> Array:
    """Flag the rows that lack at least one of the columns or terms."""
    return np.asarray(np.logical_or.reduce(list(gaps.values())), dtype=bool)


def describe_gaps(source: str, gaps: Mapping[str, Array]) -> str:
    """Write the sentence that says how many rows of a frame lack each column or term."""
    return f"The {SOURCE_NAMES[source]} frame has missing or infinite values: {_tally(gaps)}."


def _not_imputable(source: str, gaps: Mapping[str, Array]) -> FusionError:
    """Build the error for gaps that imputation does not fill."""
    return FusionError(
        f"{describe_gaps(source, gaps)} missing='impute' fills in covariates and surrogates, but "
        "never the treatment, a weight, a cluster, a known propensity, the trial's follow-up, or "
        "the blanks of an identifier or that a term leaves. Fill them in, or remove "
        f"{count(in_any_gap(gaps).sum(), 'row')} from the frame."
    )


def _tally(gaps: Mapping[str, Array]) -> str:
    counts = {name: gap.sum() for name, gap in gaps.items()}
    return ", ".join(f"{name!r} in {count(n, 'row')}" for name, n in counts.items() if n)


def _filled(column: pd.Series, numeric: bool) -> pd.Series:
    """For the diagnostics, the blanks that a term deals with are the mean, or a level."""
    if not (blank := unusable(column)).any() or kind(column) == "dates":
        return column
    if numeric:
        return column.mask(blank, column[~blank].mean())
    return column.astype(object).map(as_text).mask(blank, "(blank)")
