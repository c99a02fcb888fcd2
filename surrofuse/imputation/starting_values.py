"""Fill the missing cells with arbitrary values at which every term of the formulas is finite.

These starting values let the formulas be evaluated and checked before anything is imputed, and the
Markov chains begin from them. A source is the trial or the observational study. A factor is one
expression of a formula, such as `log(late - early)`.
"""

import itertools

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import missing_or_infinite
from surrofuse.errors import FusionError
from surrofuse.formulas.evaluate import MANY_LEVELS, BlankTermError, evaluate_factor
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.missing_cells import (
    AnalysisNeeds,
    CellValues,
    IncompleteAnalysis,
    MissingCells,
    fill_column,
    fill_studies,
)
from surrofuse.parallel import random_stream
from surrofuse.problem.problem import Problem
from surrofuse.reading.missing.imputable import flag_rows_expecting_value
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS

MAX_ATTEMPTS = 60
ATTEMPTS_WITHOUT_NOISE = 20
"""Later attempts add noise that grows by a tenth of a standard deviation each time. By the last
attempt, the values reach several standard deviations past the observed ones."""


def problem_with_starting_values(incomplete: IncompleteAnalysis) -> Problem:
    """Read the analysis with starting values, so that bad input raises an error before any fit."""
    values = starting_values(incomplete.cells, incomplete.analysis_needs())
    return incomplete.read_completed(fill_studies(incomplete.studies, incomplete.cells, values))


def starting_values(cells: MissingCells, needs: AnalysisNeeds) -> CellValues:
    """Give each missing cell the value of a random observed row, such that every term is finite.

    A cell that makes a term missing or infinite is drawn again. A term such as `log(late - early)`
    may accept no observed value at all, so the later attempts add noise.
    """
    rng = random_stream(0)
    values = {}
    for (source, name), missing in cells.items():
        values[source, name] = _draw_observed(needs.rows, source, name, missing.sum(), 0, rng)

    factor_sources = _computed_factors(needs)
    for attempt in range(MAX_ATTEMPTS):
        noise = max(attempt - ATTEMPTS_WITHOUT_NOISE, 0) / 10
        n_redrawn = 0
        for factor, (source, name) in itertools.product(factor_sources, cells):
            if source in factor_sources[factor] and name in factor.columns:
                invalid_rows = _invalid_rows(factor, source, needs.rows, cells, values)
                invalid = invalid_rows[cells[source, name]]
                redrawn = _draw_observed(needs.rows, source, name, invalid.sum(), noise, rng)
                values[source, name][invalid] = redrawn
                n_redrawn += len(redrawn)
        if n_redrawn == 0:
            break
    return values


def _draw_observed(
    rows: SelectedRows, source: str, name: str, size: int, noise: float, rng: np.random.Generator
) -> Array:
    """Draw from a column's observed rows: their values if numeric, and otherwise their positions.

    Only a numeric column with many distinct values gets `noise`, which is in standard deviations.
    """
    column = rows.columns[name][source]
    observed_rows = np.flatnonzero(
        ~missing_or_infinite(column) & flag_rows_expecting_value(rows, name, source)
    )
    if column.dtype.kind != "f":
        return rng.choice(observed_rows, size)
    observed = column.to_numpy()[observed_rows]
    is_continuous = len(np.unique(observed)) > MANY_LEVELS
    noise_sd = noise * observed.std() if is_continuous else 0.0
    return rng.choice(observed, size) + noise_sd * rng.standard_normal(size)


def _computed_factors(needs: AnalysisNeeds) -> dict[Factor, set[str]]:
    """Return the factors that are more than a plain column, each with the sources that use it."""
    terms = dict(needs.terms)
    if needs.outcome is not None:
        terms.setdefault((needs.outcome,), (OBS,))
    factor_sources: dict[Factor, set[str]] = {}
    for term, sources in terms.items():
        for factor in term:
            if not factor.is_plain_column:
                factor_sources.setdefault(factor, set()).update(sources)
    return factor_sources


def _invalid_rows(
    factor: Factor, source: str, rows: SelectedRows, cells: MissingCells, values: CellValues
) -> Array:
    """Flag the rows of one frame in which a factor is not finite, once `values` are filled in."""
    completed = SelectedRows(rows.studies)
    for name in factor.columns:
        column = rows.columns[name][source]
        if (source, name) in cells:
            column = fill_column(column, cells[source, name], values[source, name])
        completed.columns[name] = {source: column}

    applies = np.all(
        [flag_rows_expecting_value(rows, name, source) for name in factor.columns], axis=0
    )
    invalid = np.zeros(len(rows.kept[source]), dtype=bool)
    try:
        evaluate_factor(
            factor, completed.table_on_rows(factor.columns, {source: applies}), "formula"
        )
    except BlankTermError as error:
        invalid[applies] = error.rows
    except FusionError:
        pass  # Any other error is raised again when the completed frames are read.
    return invalid
