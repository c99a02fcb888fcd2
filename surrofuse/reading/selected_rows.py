"""Keep track of the columns that an analysis uses, and of the rows that it keeps.

The columns are read first, each from the frames that need it. Incomplete rows are then dropped
once, for all models. The frames themselves never change: a row is dropped by clearing its flag.

- A *source* is one of the two studies, `TRIAL` or `OBS`. Unless a docstring says otherwise, an
  array of flags has one element for each row of a source's frame, whether it is kept or not.
- A value is *missing* if it is NaN, None or infinite. A source's *gaps* map the name of each
  column or term to the flags of the rows in which it is missing.
- A term is *tolerant* of a column if it handles that column's missing values, as `x.fillna(0)`
  does. A row is then incomplete only if the term's own value is missing.
- An *excused* row is an observational row that is kept without an outcome, because it belongs to
  the target population of population="obs".
- The *landmark* is the time at which the surrogates are measured, for a censored outcome. Only the
  rows that are still *at risk* at that time can have surrogates.
"""

import copy
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import missing_or_infinite
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, Doubt, FusionError, format_count
from surrofuse.formulas.evaluate import BlankTermError, DataTable, evaluate_factor
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.problem.problem import ExcludedRows
from surrofuse.sources import OBS, SOURCES, TRIAL


class MissingRows(NamedTuple):
    """The rows of one frame in which a column or a term is missing."""

    flags: Array
    columns: Collection[str]
    """The columns that the term uses, or just the column itself."""


class SourceGaps(NamedTuple):
    """Some gaps, and the source that they are in."""

    source: str
    gaps: dict[str, Array]


class SelectedRows:
    """The columns that have been read so far, and the rows that are still kept.

    Attributes
    ----------
    studies : Studies
        The two frames, and the roles of their columns.
    columns : dict
        The columns that have been read, by name and then by source. They have every row.
    kept : dict
        The flags of each source's kept rows. A row with a sampling weight of 0 is never kept.
    dropped : list of SourceGaps
        The gaps for which rows were dropped, with one entry for each time that this happened.
    outcome_names : frozenset of str
        The columns and terms that hold the outcome and are not part of any predictor.
    excused : ndarray
        The flags of the observational rows that are kept without an outcome.
    trial_at_risk : ndarray or None
        The flags of the trial rows that are at risk at the landmark, or None without a landmark.
    unmeasured : ndarray
        The flags of the trial rows that are at risk and lack a surrogate, but are kept.
    before_landmark : dict
        The positions of each source's rows that were excluded because they were not at risk.
    notes : list of str
        The sentences for the summary about what was done to the data.
    doubts : list of Doubt
        The warnings to issue when the analysis is fitted.
    """

    def __init__(self, studies: Studies) -> None:
        n_trial_rows, n_obs_rows = studies.sizes
        self.studies = studies
        self.columns: dict[str, dict[str, pd.Series]] = {}
        self.kept = {source: studies.row_weights(source) != 0 for source in SOURCES}
        self.dropped: list[SourceGaps] = []
        self.outcome_names: frozenset[str] = frozenset()
        self.excused = np.zeros(n_obs_rows, dtype=bool)
        self.trial_at_risk: Array | None = None
        self.unmeasured = np.zeros(n_trial_rows, dtype=bool)
        self.before_landmark = {source: np.empty(0, dtype=np.intp) for source in SOURCES}
        self.notes = list(studies.notes)
        self.doubts: list[Doubt] = []
        # The columns that may have no missing values, by source. Each dict is an ordered set.
        self._needed_columns: dict[str, dict[str, None]] = {source: {} for source in SOURCES}
        # The tolerant terms, each with the sources that it is read from.
        self._tolerant_terms: dict[Factor, set[str]] = {}
        # The design matrices built so far, by their numbers of rows from each source. Large
        # matrices on the same rows share their memory.
        self._built_matrices: dict[tuple[tuple[str, int], ...], list[DesignMatrix]] = {}

    # Reading columns

    def read_columns(
        self, names: Iterable[str], sources: Collection[str], advice: str = ""
    ) -> None:
        """Read columns that may have no missing values in the kept rows.

        If a frame lacks one of the columns, the error ends with `advice`.
        """
        for name, source in itertools.product(names, sources):
            self._store_column(name, source, advice)
            self._needed_columns[source][name] = None

    def read_terms(
        self, factors: Iterable[Factor], sources: Collection[str], advice: str = ""
    ) -> None:
        """Read the columns of some terms. A column may be incomplete if its term is tolerant."""
        for factor in factors:
            strict_columns = [
                name for name in factor.columns if name not in factor.columns_allowing_missing
            ]
            self.read_columns(strict_columns, sources, advice)
            for name, source in itertools.product(sorted(factor.columns_allowing_missing), sources):
                self._store_column(name, source, advice)
                self._tolerant_terms.setdefault(factor, set()).add(source)

    def _store_column(self, name: str, source: str, advice: str) -> None:
        """Store a column of a source's frame in `columns`, unless it is there already."""
        by_source = self.columns.setdefault(name, {})
        if source not in by_source:
            by_source[source] = self.studies.column(name, source, advice)

    def needs_column(self, name: str, source: str) -> bool:
        """Tell whether a column was read from a source as one that may have no missing values."""
        return name in self._needed_columns[source]

    # Finding missing values

    def flag_missing_term(self, factor: Factor, sources: Collection[str]) -> dict[str, Array]:
        """Flag the kept rows in which a term has no value, in each of the sources."""
        has_value = {source: self.kept[source].copy() for source in SOURCES if source in sources}
        strict_columns = set(factor.columns) - factor.columns_allowing_missing
        for name, source in itertools.product(strict_columns, has_value):
            has_value[source] &= ~missing_or_infinite(self.columns[name][source])
        if factor.columns_allowing_missing:
            self._clear_rows_without_value(factor, has_value)
        return {source: self.kept[source] & ~flags for source, flags in has_value.items()}

    def _clear_rows_without_value(self, factor: Factor, has_value: dict[str, Array]) -> None:
        """Evaluate a tolerant term on the flagged rows, and clear the flags where it is missing.

        An evaluation stops at the first step that meets a missing value, so it is repeated on the
        remaining rows until it succeeds.
        """
        while any(flags.any() for flags in has_value.values()):
            table = self.table_on_rows(factor.columns, has_value)
            try:
                evaluate_factor(factor, table, "formula")
                return
            except BlankTermError as error:
                missing = {TRIAL: error.rows[: table.n_rct], OBS: error.rows[table.n_rct :]}
            except FusionError:
                # Any other error is raised again where the term is used.
                return
            for source, flags in has_value.items():
                flags[np.flatnonzero(flags)] = ~missing[source]

    def find_missing_rows(self, source: str) -> dict[str, MissingRows]:
        """Find the kept rows of a source that lack each needed column or tolerant term."""
        missing_rows = {}
        for name in self._needed_columns[source]:
            flags = missing_or_infinite(self.columns[name][source]) & self.kept[source]
            missing_rows[name] = MissingRows(flags, [name])
        for factor, sources in self._tolerant_terms.items():
            if source in sources:
                flags = self.flag_missing_term(factor, sources)[source]
                missing_rows[factor.code] = MissingRows(flags, factor.columns)
        return missing_rows

    def required_gaps(self, source: str) -> dict[str, Array]:
        """Return the gaps that make a row incomplete.

        A trial row that is not at risk needs no surrogates, and an excused row needs no outcome.
        """
        required = {}
        for name, (flags, columns) in self.find_missing_rows(source).items():
            if self._is_needed_only_at_risk(columns, source):
                flags = flags & self.trial_at_risk
            if source == OBS and name in self.outcome_names:
                flags = flags & ~self.excused
            required[name] = flags
        return required

    def _is_needed_only_at_risk(self, columns: Collection[str], source: str) -> bool:
        """Tell whether a term with these columns is needed only in the trial rows at risk."""
        has_surrogate = not set(columns).isdisjoint(self.studies.surrogates)
        return has_surrogate and source == TRIAL and self.trial_at_risk is not None

    # Observational rows without an outcome

    def flag_missing_outcomes(self) -> Array:
        """Flag the kept rows of the observational frame that lack the outcome."""
        flags = np.zeros(len(self.kept[OBS]), dtype=bool)
        for name, missing in self.find_missing_rows(OBS).items():
            if name in self.outcome_names:
                flags |= missing.flags
        return flags

    def excuse_missing_outcomes(self) -> None:
        """Excuse the observational rows that lack the outcome, which must have been read."""
        self.check_some_row_is_complete(OBS, self.required_gaps(OBS))
        self.excused = self.flag_missing_outcomes()

    def without_excused_rows(self) -> "SelectedRows":
        """Return a shallow copy without the excused rows, from which the outcome can be read."""
        view = copy.copy(self)
        view.kept = {TRIAL: self.kept[TRIAL], OBS: self.kept[OBS] & ~self.excused}
        return view

    def flag_excused_rows(self) -> Array | None:
        """Flag the excused rows among the kept rows of both frames, or return None if none is."""
        excused = self.excused[self.kept[OBS]]
        if not excused.any():
            return None
        return np.concatenate([np.zeros(self.count_kept(TRIAL), dtype=bool), excused])

    def insert_excused_rows(self, values: Array, filler: float) -> Array:
        """Extend values from the rows of `without_excused_rows` to both frames' kept rows."""
        is_excused = self.flag_excused_rows()
        if is_excused is None:
            return values
        extended = np.full(len(is_excused), filler)
        extended[~is_excused] = values
        return extended

    # Dropping rows

    def drop_without_outcome(self, missing: str) -> None:
        """Drop the rows that lack the outcome and are not excused.

        Call this while only the outcome's columns have been read, since it checks every column.
        Under missing="impute", a trial row that lacks its follow-up to a landmark raises an error.
        """
        self.drop_incomplete(missing, [TRIAL])
        self.drop_incomplete("drop", [OBS])

    def drop_incomplete(self, missing: str, sources: Iterable[str] = SOURCES) -> None:
        """Drop the rows with a missing value. Under missing="impute", raise an error for them.

        Rows are dropped even under missing="raise". `missing/refusal.py` raises that error later,
        from the record in `dropped`.

        Under missing="drop" with a landmark, the trial rows at risk that lack only a surrogate are
        kept as `unmeasured`. Dropping them would leave too few survivors, and so raise the risk.
        """
        for source in sources:
            gaps = self.required_gaps(source)
            surrogate_gaps = {}
            if missing == "drop" and source == TRIAL and self.trial_at_risk is not None:
                for name, missing_rows in self.find_missing_rows(source).items():
                    if self._is_needed_only_at_risk(missing_rows.columns, source):
                        surrogate_gaps[name] = gaps.pop(name)

            if in_any_gap(gaps).any():
                self.check_some_row_is_complete(source, gaps)
                if missing == "impute":
                    raise _not_imputable_error(source, gaps)
                self.drop(source, gaps)
            self._record_unmeasured(surrogate_gaps)

    def _record_unmeasured(self, surrogate_gaps: Mapping[str, Array]) -> None:
        """Record the trial rows that are still kept although they lack a surrogate, if any."""
        gaps = {name: flags & self.kept[TRIAL] for name, flags in surrogate_gaps.items()}
        unmeasured = in_any_gap(gaps)
        if not unmeasured.any():
            return
        self.unmeasured = unmeasured
        self.notes.append(
            "Dropped the follow-up after the landmark for "
            f"{format_count(unmeasured.sum(), 'trial row')} at risk at the landmark, because of "
            f"missing or infinite values: {_list_gaps(gaps)}. The other rows at risk in the same "
            "arm are used to represent them."
        )

    def drop(self, source: str, gaps: Mapping[str, Array]) -> None:
        """Drop the rows that are in any of the gaps, and record why."""
        incomplete = in_any_gap(gaps)
        self.kept[source] = self.kept[source] & ~incomplete
        self.dropped.append(SourceGaps(source, dict(gaps)))
        dropped_rows = format_count(incomplete.sum(), f"{SOURCE_NAMES[source]} row")
        self.notes.append(
            f"Dropped {dropped_rows} with missing or infinite values: {_list_gaps(gaps)}."
        )

    def check_some_row_is_complete(self, source: str, gaps: Mapping[str, Array]) -> None:
        """Raise an error if dropping the rows with these gaps would leave only excused rows."""
        usable = self.without_excused_rows().kept[source]
        if in_any_gap(gaps)[usable].all():
            raise FusionError(
                f"{describe_gaps(source, gaps)} No row is complete. Fill in the missing values, or "
                "drop the terms."
            )

    def find_excluded(self, source: str, outcome_names: Collection[str]) -> ExcludedRows:
        """Sort a source's excluded rows by reason. `outcome_names` are the outcome's gaps."""
        is_dropped = np.zeros_like(self.kept[source])
        lacks_outcome = np.zeros_like(self.kept[source])
        for dropped in self.dropped:
            if dropped.source != source:
                continue
            for name, flags in dropped.gaps.items():
                is_dropped |= flags
                if name in outcome_names:
                    lacks_outcome |= flags
        return ExcludedRows(
            without_outcome=np.flatnonzero(lacks_outcome),
            before_landmark=self.before_landmark[source],
            incomplete=np.flatnonzero(is_dropped & ~lacks_outcome),
        )

    # The kept rows

    def count_kept(self, source: str) -> int:
        """Return the number of kept rows of a source."""
        return int(self.kept[source].sum())

    @property
    def positions(self) -> Index:
        """The positions of the kept rows, when the trial's frame is stacked on the other."""
        return np.flatnonzero(np.concatenate([self.kept[source] for source in SOURCES]))

    def table(
        self, names: Iterable[str], sources: Iterable[str], trial_subset: Array | None = None
    ) -> DataTable:
        """Return some columns on the kept rows of some sources.

        `trial_subset` has one flag for each *kept* trial row, and limits the table to those rows.
        """
        selected = {source: self.kept[source] for source in SOURCES if source in sources}
        if trial_subset is not None and TRIAL in selected:
            selected[TRIAL] = self.kept[TRIAL].copy()
            selected[TRIAL][self.kept[TRIAL]] = trial_subset
        return self.table_on_rows(names, selected)

    def table_on_rows(self, names: Iterable[str], selected: Mapping[str, Array]) -> DataTable:
        """Return some columns on the rows that `selected` flags in each of its sources."""
        parts = {}
        for name in names:
            parts[name] = {
                source: _take_flagged(self.columns[name][source], flags)
                for source, flags in selected.items()
            }
        sizes = {source: int(flags.sum()) for source, flags in selected.items()}
        built = self._built_matrices.setdefault(tuple(sizes.items()), [])
        return DataTable(
            parts, n_rct=sizes.get(TRIAL, 0), n_rows=sum(sizes.values()), built_matrices=built
        )


def _take_flagged(column: pd.Series, flags: Array) -> pd.Series:
    """Return the flagged rows of a column, numbered from 0. No copy is made if all are flagged."""
    if flags.all():
        return column
    return column[flags].reset_index(drop=True)


def in_any_gap(gaps: Mapping[str, Array]) -> Array:
    """Flag the rows that lack any of the columns or terms. An empty mapping gives one False."""
    return np.asarray(np.logical_or.reduce(list(gaps.values())), dtype=bool)


def describe_gaps(source: str, gaps: Mapping[str, Array]) -> str:
    """Write the sentence that says how many rows of a frame lack each column or term."""
    return f"The {SOURCE_NAMES[source]} frame has missing or infinite values: {_list_gaps(gaps)}."


def _list_gaps(gaps: Mapping[str, Array]) -> str:
    """List the gaps that are not empty, as in "'age' in 3 rows, 'bmi' in 1 row"."""
    return ", ".join(
        f"{name!r} in {format_count(flags.sum(), 'row')}"
        for name, flags in gaps.items()
        if flags.any()
    )


def _not_imputable_error(source: str, gaps: Mapping[str, Array]) -> FusionError:
    """Build the error for gaps that imputation does not fill."""
    return FusionError(
        f"{describe_gaps(source, gaps)} missing='impute' fills in only covariates and surrogates. "
        "It never imputes the treatment, a weight, a cluster, a known propensity score, the "
        "trial's follow-up or an identifier, or a missing value that a term of a formula produces. "
        f"Fill in these values, or remove {format_count(in_any_gap(gaps).sum(), 'row')} from the "
        "frame."
    )
