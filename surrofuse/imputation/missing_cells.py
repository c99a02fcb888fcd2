"""Find the cells that `missing="impute"` must fill in, and put imputed values into the frames.

A source is one of the two studies: the trial or the observational study. A factor is one Python
expression of a formula, such as `log(x)`, and a term is a product of factors. A doubt is a warning
that is kept as data until the fit reports it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import missing_or_infinite, stack_parts
from surrofuse.design.studies import Studies
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, FusionError, InputWarning, format_count
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, Term
from surrofuse.formulas.scope import ScopedText
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Options, Problem
from surrofuse.reading.matrices import evaluation_sources
from surrofuse.reading.missing.early_deaths import find_early_deaths
from surrofuse.reading.missing.flags import flag_column_doubts
from surrofuse.reading.missing.imputable import (
    flag_rows_expecting_value,
    positions_by_arm,
    suits_imputation_model,
)
from surrofuse.reading.read_problem import read_analysis_inputs, read_problem
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import SOURCES

MissingCells = Mapping[tuple[str, str], Array]
"""For each source and column name, flags for the rows of the frame that are to be imputed."""

CellValues = Mapping[tuple[str, str], Array]
"""For each source and column name, what goes into those rows. Floats are the values themselves.
Integers, which are used for labels, are the positions of the rows whose values are to be copied."""

TermSources = Mapping[Term, tuple[str, ...]]
"""The terms of all the formulas, each with the sources in which it is evaluated."""


class AnalysisNeeds(NamedTuple):
    """The rows and the terms that an analysis uses."""

    rows: SelectedRows
    terms: TermSources
    outcome: Factor | None
    """The left-hand side of the outcome formula, or None if the outcome is censored."""


@dataclass(frozen=True)
class IncompleteAnalysis:
    """An analysis of incomplete frames: the cells to impute, and how to read completed frames."""

    studies: Studies
    """The studies as they were given, with their missing values."""
    formulas: Mapping[Nuisance, Any]
    """Each nuisance model's formula, as the user gave it."""
    options: Options
    quantities: type
    cells: MissingCells
    n_incomplete: int
    """The number of rows that have a cell to impute."""
    n_rows: int
    """The number of analysed rows in both studies."""
    term_columns: frozenset[str]
    """The columns that the formulas' terms use."""
    role_columns: frozenset[Any]
    """The columns that are neither covariates nor surrogates, and so are never imputed."""
    doubts: tuple[Doubt, ...]

    @property
    def columns(self) -> frozenset[str]:
        """All the columns that the analysis reads."""
        return self.term_columns | self.role_columns

    def read_completed(self, studies: Studies) -> Problem:
        """Build the analysis's matrices from completed frames."""
        return read_problem(studies, self.formulas, self.options, self.quantities)

    def analysis_needs(self) -> AnalysisNeeds:
        """Read the analysed rows and the terms afresh, so that the caller may change them."""
        rows, formulas, _ = read_analysis_inputs(self.studies, self.formulas, self.options)
        return AnalysisNeeds(rows, _collect_terms(formulas), _uncensored_outcome(formulas))


@dataclass(frozen=True)
class ImputationRecord:
    """The record of what `missing="impute"` did. All the fits to the completed data share it."""

    incomplete: IncompleteAnalysis
    drawn: CellValues
    """The imputed values. Each array has the shape (imputations, missing cells)."""
    predictors: Mapping[str, tuple[str, ...]]
    """For each source, the names of the imputation models' predictors."""
    auxiliary: tuple[str, ...]
    """The columns that the imputation was given in addition to the formulas."""
    n_sweeps: int
    """The length of the longest chain. It is 1 for a monotone pattern, whose draws are exact."""
    converged: bool
    """Whether all the chains converged."""
    sources_with_shared_arms: tuple[str, ...]
    """The sources whose arms were too small for imputation models of their own."""
    doubts: tuple[Doubt, ...]
    """The warnings about the imputation itself."""
    term_names: frozenset[str] = frozenset()
    """The `predictors` that are terms or columns, and not phrases such as "the outcome"."""

    @property
    def cells(self) -> MissingCells:
        """The cells that were imputed."""
        return self.incomplete.cells

    @property
    def incomplete_studies(self) -> Studies:
        """The studies as they were given, with their missing values."""
        return self.incomplete.studies

    @property
    def counts(self) -> dict[tuple[str, str], int]:
        """The number of imputed cells, by source and column."""
        return {key: int(flags.sum()) for key, flags in self.cells.items()}

    def completed(self, k: int, only: str | None = None) -> Studies:
        """Return the studies with the k-th imputation filled in, in both sources or `only` one."""
        values = {}
        for (source, name), imputations in self.drawn.items():
            if only is None or source == only:
                values[source, name] = imputations[k]
        return fill_studies(self.incomplete_studies, self.cells, values)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the record without the unused columns and labels that may identify patients."""
        studies = self.incomplete_studies.without_identifying_columns(
            {*self.incomplete.columns, *self.auxiliary}
        )
        cluster = studies.cluster
        if (
            cluster
            and cluster
            not in self.incomplete_studies.without_identifying_columns(
                self.incomplete.term_columns
            ).column_names
        ):
            studies = _with_numbered_clusters(studies, cluster)
        return vars(self) | {"incomplete": replace(self.incomplete, studies=studies)}


def _with_numbered_clusters(studies: Studies, cluster: str) -> Studies:
    """Replace the clusters' labels, which may identify patients, by numbers that serve as well."""
    codes = studies.cluster_codes()
    numbers = np.where(codes < 0, np.nan, codes)
    frames = {}
    for source, part in zip(SOURCES, np.split(numbers, studies.sizes[:1]), strict=True):
        frames[source] = studies.frames[source].assign(**{cluster: part})
    return replace(studies, frames=frames)


def find_missing_cells(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options, quantities: type
) -> IncompleteAnalysis:
    """Find the missing covariates and surrogates, and raise an error if they cannot be imputed.

    `texts` holds each nuisance model's formula, with the outcome formula first.
    """
    texts = _capture_scopes(texts)
    rows, formulas, outcome_columns = read_analysis_inputs(studies, texts, options)
    factors = [factor for term in _collect_terms(formulas) for factor in term]
    outcome = _uncensored_outcome(formulas)
    if outcome is not None:
        factors.append(outcome)
    survival_factors = [factor for formula in formulas.values() for factor in formula.survival]
    never_imputed = {studies.treatment, studies.cluster, studies.weights, options.known_propensity}
    never_imputed.update(outcome_columns)

    doubts = []
    early_deaths = find_early_deaths(rows, next(iter(formulas.values())), texts, options)
    if early_deaths is not None:
        doubts.append(early_deaths.as_doubt())
    doubts += flag_column_doubts(rows, formulas.values(), "impute")

    cells = {}
    in_terms = column_names(factors)
    for name in in_terms:
        if name in never_imputed:
            continue
        for source, missing in _cells_to_impute(rows, name, factors).items():
            cells[source, name] = missing
            doubts += _check_share_missing(rows, options, source, name, missing)

    only_in_survival = set(column_names(survival_factors)) - set(in_terms)
    return IncompleteAnalysis(
        studies=studies,
        formulas=_trim_scopes(texts, [*factors, *survival_factors]),
        options=options,
        quantities=quantities,
        cells=cells,
        n_incomplete=_count_incomplete_rows(cells),
        n_rows=sum(rows.count_kept(source) for source in SOURCES),
        term_columns=frozenset(in_terms),
        role_columns=frozenset(never_imputed | only_in_survival),
        doubts=tuple(doubts),
    )


def column_names(factors: Iterable[Factor]) -> list[str]:
    """List the columns that some factors use, each once, in order of first use."""
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def _capture_scopes(texts: Mapping[Nuisance, Any]) -> dict[Nuisance, Any]:
    """Attach the caller's variables to each formula, which is read again for each imputation."""
    captured = dict(texts)
    for nuisance, text in texts.items():
        if isinstance(text, str):
            captured[nuisance] = ScopedText.capture(text)
    return captured


def _trim_scopes(texts: Mapping[Nuisance, Any], factors: Iterable[Factor]) -> dict[Nuisance, Any]:
    """Remove from each formula's scope the caller's data that none of the factors uses."""
    used = {name for factor in factors for name in factor.namespace}
    trimmed = dict(texts)
    for nuisance, text in texts.items():
        if isinstance(text, ScopedText):
            trimmed[nuisance] = text.with_pruned_scope(used)
    return trimmed


def _collect_terms(formulas: Mapping[Nuisance, Formula]) -> TermSources:
    """Return all the formulas' terms except the intercept, each with the sources that need it."""
    terms: dict[Term, tuple[str, ...]] = {}
    for nuisance, formula in formulas.items():
        for term in formula.terms:
            if term:
                needed_in = {*terms.get(term, ()), *evaluation_sources(nuisance)}
                terms[term] = tuple(source for source in SOURCES if source in needed_in)
    return terms


def _uncensored_outcome(formulas: Mapping[Nuisance, Formula]) -> Factor | None:
    """Return the left-hand side of the outcome formula, or None if the outcome is censored."""
    outcome_formula = next(iter(formulas.values()))
    if outcome_formula.survival:
        return None
    return outcome_formula.left_terms[0][0]


def _cells_to_impute(rows: SelectedRows, name: str, factors: Sequence[Factor]) -> dict[str, Array]:
    """Flag the rows in which a column is to be imputed, for each source that has such rows.

    A column is not imputed if it holds dates or identifiers, or if all its terms handle missing
    values themselves, as `x.fillna(0)` does.
    """
    analysed = {}
    missing = {}
    for source, column in rows.columns[name].items():
        applies = flag_rows_expecting_value(rows, name, source)
        analysed[source] = column[applies]
        flags = missing_or_infinite(column) & applies
        if flags.any():
            missing[source] = flags
    if not missing:
        return {}

    # Stacking raises an error for badly coded values. It is done before any cell is filled in, so
    # that the message counts only the user's own cells.
    only_as_labels = all(
        name in factor.label_columns for factor in factors if name in factor.columns
    )
    stack_parts(name, analysed, as_labels=only_as_labels)
    return {
        source: flags
        for source, flags in missing.items()
        if rows.needs_column(name, source) and suits_imputation_model(analysed[source])
    }


def _check_share_missing(
    rows: SelectedRows, options: Options, source: str, name: str, missing: Array
) -> list[Doubt]:
    """Raise an error if an arm lacks a column entirely, and warn if it lacks more than half."""
    if name in rows.studies.surrogates:
        rows = (
            rows.without_excused_rows()
        )  # No model uses the surrogates of a row without an outcome.
    doubts = []
    for arm, arm_rows in positions_by_arm(rows, source, options).items():
        n_missing = missing[arm_rows].sum()
        n_rows = flag_rows_expecting_value(rows, name, source)[arm_rows].sum()
        arm_phrase = "" if arm is None else f"{ARM_NAMES[arm]} arm of the "
        start = (
            f"Column {name!r} is missing in {n_missing:,} of the {format_count(n_rows, 'row')} of "
            f"the {arm_phrase}{SOURCE_NAMES[source]} frame"
        )
        if n_rows > 0 and n_missing == n_rows:
            raise FusionError(
                f"{start}, so there is nothing to impute it from. Fill it in, or remove its terms."
            )
        if 2 * n_missing > n_rows:
            text = f"{start}. The estimate then rests heavily on the imputation model."
            doubts.append(Doubt(InputWarning, "mostly missing", (name, source), text))
    return doubts


def _count_incomplete_rows(cells: MissingCells) -> int:
    """Count the rows of both studies that have at least one cell to impute."""
    total = 0
    for source in SOURCES:
        columns = [flags for (cell_source, _), flags in cells.items() if cell_source == source]
        total += int(np.any(columns, axis=0).sum())
    return total


def fill_studies(studies: Studies, cells: MissingCells, values: CellValues) -> Studies:
    """Return the studies with one set of values filled in. The original frames do not change.

    The new frames share their other columns with the original frames.
    """
    frames = {source: frame.copy(deep=False) for source, frame in studies.frames.items()}
    for (source, name), cell_values in values.items():
        column = fill_column(studies.column(name, source), cells[source, name], cell_values)
        frames[source][name] = column.array
    return replace(studies, frames=frames)


def fill_column(column: pd.Series, missing: Array, values: Array) -> pd.Series:
    """Return a copy of a column in which the `missing` rows are filled in.

    Float `values` are used as they are. Integers are the positions of the rows to copy from.
    """
    if values.dtype.kind == "f":
        numbers = column.to_numpy(dtype=float, copy=True)
        numbers[missing] = values
        return pd.Series(numbers, name=column.name, copy=False)
    positions = np.arange(len(column))
    positions[missing] = values
    return column.take(positions).reset_index(drop=True)
