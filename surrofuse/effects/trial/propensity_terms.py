"""The terms of the propensity formula, on as many of the trial's rows as have them.

Those rows include any that the fit dropped for a missing surrogate or another covariate.
"""

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.whole_trial import flag_frame_rows
from surrofuse.errors import FusionError
from surrofuse.formulas.building import build_matrix
from surrofuse.formulas.formula import read_formula
from surrofuse.formulas.scope import ScopedText
from surrofuse.nuisances.standard import PROPENSITY
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class PropensityTerms:
    """The design matrix of the propensity formula, with an intercept."""

    sample: Sample
    rows: Index
    """The positions in `sample` of the trial rows that have every term."""
    values: Array
    """The matrix, of shape (len(rows), columns)."""


def propensity_columns(problem: Problem) -> set[str]:
    """Return the data columns in the propensity formula. A known propensity score has none."""
    if PROPENSITY.name not in problem.matrices:
        return set()
    return {name for names in problem.matrices[PROPENSITY.name].data_columns for name in names}


def propensity_terms(fits: FitSet, k: int, problem: Problem) -> PropensityTerms:
    """Evaluate the propensity formula on the trial frame of the k-th fit.

    `problem` is the fit's own, or that of another imputation of the same rows. The second choice
    saves fitting a large imputed data set again.
    """
    if problem.sample_with_dropped_rows is not None or fits.imputed is not None:
        terms = _evaluate_again(problem, fits.completed_studies(k, only=TRIAL))
        if terms is not None:
            return terms
    # No row was dropped, or the formula cannot be evaluated again. So use the fit's own matrix.
    fitted = fits.analysis(k).problem
    rows = fitted.sample.rows(TRIAL)
    values = fitted.matrices[PROPENSITY.name].with_intercept().values[rows]
    return PropensityTerms(fitted.sample, rows, values)


def _evaluate_again(problem: Problem, studies: Studies) -> PropensityTerms | None:
    """Build the matrix from the trial frame. Return None if that cannot be done."""
    sample = problem.sample_with_dropped_rows or problem.sample
    in_sample = flag_frame_rows(sample, studies)
    if in_sample is None:
        return None

    # The user's variables may have changed since the fit, so the formula must not read them.
    text = ScopedText(problem.matrices[PROPENSITY.name].formula)
    text.scope = {}
    selected = SelectedRows(studies)
    selected.kept[TRIAL] = in_sample
    try:
        formula = read_formula(PROPENSITY.name, text, studies, example="")
        selected.read_terms(formula.factors, [TRIAL])
        has_terms = in_sample.copy()
        for missing, _ in selected.find_missing_rows(TRIAL).values():
            has_terms &= ~missing
        table = selected.table_on_rows(formula.columns, {TRIAL: has_terms})
        matrix = build_matrix(formula, table, studies, both_arms=False)
    except FusionError:
        return None
    return PropensityTerms(
        sample, np.flatnonzero(has_terms[in_sample]), matrix.with_intercept().values
    )
