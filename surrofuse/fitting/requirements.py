"""Raise an error if an analysis's rows cannot support its models, and say what the rows lack.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. Its prediction for
a row is undetermined if, for example, that row has a level which none of the fitting rows has. A
study may have as many undetermined rows as a rare level has (`max_rare_rows`) without an error.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, format_count, format_values
from surrofuse.fitting.submodel import Submodel
from surrofuse.formulas.matrix import has_new_level
from surrofuse.problem.problem import ONE_ARM_ADVICE, Problem
from surrofuse.problem.sample import Sample, max_rare_rows
from surrofuse.sources import BOTH, OBS, TRIAL


class UndeterminedCause(NamedTuple):
    """Why some rows' predictions are undetermined, as two phrases for a message."""

    cause: str
    action: str
    """What the user can do, such as "Merge that level"."""


def check_arms(problem: Problem) -> None:
    """Raise an error if an arm that the estimator needs has fewer than two rows."""
    _check_study_has_both_arms(problem, TRIAL)
    # If the treatment is assumed to have no direct effect, the observational arms are pooled.
    if problem.options.direct_effect:
        _check_study_has_both_arms(problem, OBS)
    if problem.targets_trial:
        _check_trial_outcomes(problem)


def _check_study_has_both_arms(problem: Problem, source: str) -> None:
    """Raise an error if an arm of `TRIAL` or `OBS` has fewer than two rows with a weight."""
    sample = problem.sample
    for arm in ARMS:
        n_rows = np.count_nonzero(sample.weights[sample.rows(source, arm)])
        if n_rows < 2:
            message = (
                f"The {ARM_NAMES[arm]} arm of {problem.treatment!r} is empty or nearly so in the "
                f"{SOURCE_NAMES[source]} frame: it has {format_count(n_rows, 'complete row')}, and "
                "needs at least 2. Check the coding and any filter."
            )
            if source == OBS:
                message += f" {ONE_ARM_ADVICE}"
            raise FusionError(message)


def _check_trial_outcomes(problem: Problem) -> None:
    """Raise an error unless each arm of the trial has some outcomes, up to any time horizon."""
    sample = problem.sample
    follow_up = sample.trial_follow_up
    if sample.trial_outcome_error:
        raise FusionError(
            f"target_on='trial' needs the trial's outcomes. {sample.trial_outcome_error}"
        )
    for arm in ARMS:
        rows = sample.trial_rows_with_outcome(arm)
        if sample.count_units(rows) < 2:
            raise FusionError(
                f"target_on='trial' needs {problem.outcome_name!r} in at least 2 rows or clusters "
                f"of each arm of the trial frame, and the {ARM_NAMES[arm]} arm has it in "
                f"{format_count(len(rows), 'row')}. Add the outcome to that frame, with missing "
                "values where it is not known."
            )
        if follow_up is not None and follow_up.ends_before_horizon(rows):
            last_time = follow_up.time[rows].max()
            raise FusionError(
                f"No one in the trial's {ARM_NAMES[arm]} arm is followed to "
                f"horizon={follow_up.endpoint.horizon:g}: its last time is {last_time:g}. Use an "
                "earlier horizon. Alternatively, keep target_on='obs' with a later landmark=, so "
                "that the trial's own events are used for as long as its follow-up lasts."
            )


def check_can_be_fitted(submodel: Submodel, inputs: Mapping[str, Array]) -> None:
    """Raise an error if an unpenalised GLM has too few rows, or a classifier no 0/1 response."""
    nuisance = submodel.nuisance
    if submodel.learner is not None:
        response = inputs["response"]
        is_binary = bool(((response == 0) | (response == 1)).all())
        submodel.learner.check_response(submodel.name, is_binary)
        return
    if nuisance.ridge or nuisance.solver or not nuisance.formula.exists:
        return
    rank = submodel.basis.rank
    is_saturated = rank >= len(submodel.rows)
    # Two kinds of model may be saturated: those of study membership, which are fitted on both
    # studies, and those whose predictions in the trial only reduce the variance.
    may_be_saturated = nuisance.fitted_on == BOTH or nuisance.sparse_data.only_for_variance
    if rank == 0 or (is_saturated and not may_be_saturated):
        noun = {TRIAL: "trial row", OBS: "observational row", BOTH: "row"}[nuisance.fitted_on]
        raise FusionError(
            f"The {submodel.title}, {submodel.matrix.formula!r}, has "
            f"{format_count(len(submodel.matrix.names), 'column')} of rank {rank} on "
            f"{format_count(len(submodel.rows), noun)}. It needs more rows than coefficients, and "
            "a column that is not all zero. Use fewer terms."
        )


def check_can_predict(submodels: Sequence[Submodel]) -> None:
    """Raise an error if more than a few of a nuisance model's predictions are undetermined.

    `submodels` has the model's pooled submodel, or its submodel in each arm.
    """
    n_rct = submodels[0].problem.sample.n_rct
    # These are positions in the sample, whose first `n_rct` rows are the trial's.
    undetermined = [submodel.unpredictable_rows for submodel in submodels]
    if not submodels[0].nuisance.sparse_data.only_for_variance:
        _check_trial_predictions(submodels, [rows[rows < n_rct] for rows in undetermined])
    _check_obs_predictions(submodels, [rows[rows >= n_rct] for rows in undetermined])


def _check_trial_predictions(submodels: Sequence[Submodel], undetermined: list[Index]) -> None:
    """Raise an error if too many trial rows are undetermined in at least one of the submodels."""
    problem = submodels[0].problem
    if len(np.unique(np.hstack(undetermined))) <= max_rare_rows(problem.sample.n_rct):
        return
    worst = int(np.argmax([len(rows) for rows in undetermined]))
    submodel = submodels[worst]
    if submodel.nuisance.sparse_data.borrows_from_other_arm and submodel.arm is not None:
        fix = f"or pool the arms by adding {problem.treatment!r} to the {submodel.name} formula"
    else:
        fix = f"or remove the term from the {submodel.name} formula"
    raise _cannot_predict_error(submodel, undetermined[worst], fix)


def _check_obs_predictions(submodels: Sequence[Submodel], undetermined: list[Index]) -> None:
    """Raise an error if too many observational rows are undetermined in all the submodels."""
    max_rows = max_rare_rows(submodels[0].problem.sample.n_obs)
    if any(len(rows) <= max_rows for rows in undetermined):
        return
    # There are only one or two submodels, so the first and the last are all of them.
    in_all_submodels = np.intersect1d(undetermined[0], undetermined[-1])
    if len(in_all_submodels) > max_rows:
        fix = "or use population='rct', which does not need the trial to cover those rows"
        raise _cannot_predict_error(submodels[0], in_all_submodels, fix)


def _cannot_predict_error(submodel: Submodel, rows: Index, last_fix: str) -> FusionError:
    """Return the error for some rows whose predictions are undetermined."""
    cause, action = explain_undetermined_rows(submodel, rows)
    return FusionError(
        f"{cause}, so the {submodel.name} model cannot predict them. {action}, drop those rows, "
        f"{last_fix}."
    )


def explain_undetermined_rows(submodel: Submodel, rows: Index) -> UndeterminedCause:
    """Name the levels or terms that make the predictions for some rows undetermined."""
    sample = submodel.problem.sample
    fitting_noun = _row_noun(submodel.rows, sample)
    causes = []
    unexplained = rows
    n_new_levels = 0
    for name, values in submodel.matrix.levels.items():
        affected = rows[has_new_level(values, submodel.rows, rows)]
        if not affected.size:
            continue
        levels = pd.unique(np.asarray(values[affected]))
        n_new_levels += len(levels)
        unexplained = np.setdiff1d(unexplained, affected)
        level_noun = "levels" if len(levels) > 1 else "level"
        causes.append(
            f"column {name!r} has {level_noun} {format_values(levels)} in "
            f"{format_count(len(affected), _row_noun(affected, sample))} but in no {fitting_noun}"
        )

    if unexplained.size:
        terms = _find_collinear_terms(submodel, unexplained)
        causes.append(
            f"term {format_values(terms)} is constant or collinear in the "
            f"{format_count(len(submodel.rows), fitting_noun)} but not in "
            f"{format_count(len(unexplained), _row_noun(unexplained, sample))}"
        )
        action = "Simplify the term"
    elif n_new_levels == 1:
        action = "Merge that level"
    else:
        action = "Merge those levels"
    cause = "; ".join(causes)
    return UndeterminedCause(cause[0].upper() + cause[1:], action)


def _find_collinear_terms(submodel: Submodel, rows: Index) -> list[str]:
    """List the terms that are constant or collinear in the fitting rows, but not in these rows."""
    matrix = submodel.matrix
    basis = submodel.basis
    # Project the rows onto the null space of the fitting rows. A collinearity that holds in these
    # rows too then contributes nothing. Each projection has the shape (rows, columns).
    scaled_null = basis.null_directions * basis.scale[:, None]
    projections = [
        values[rows] @ basis.null_directions @ scaled_null.T for values in matrix.prediction_values
    ]
    size_by_column = np.abs(np.vstack(projections)).max(axis=0)
    is_involved = size_by_column >= 1e-3 * size_by_column.max()
    distinct_terms = dict.fromkeys(np.array(matrix.terms)[is_involved].tolist())
    return [term for term in distinct_terms if term != "Intercept"]


def _row_noun(rows: Index, sample: Sample) -> str:
    """Return a noun that names any arm and study that the rows share, like "treated trial row"."""
    words = []
    arms = np.unique(sample.treatment[rows])
    if len(arms) == 1 and np.isfinite(arms[0]):
        words.append(ARM_NAMES[int(arms[0])])
    in_trial = np.unique(rows < sample.n_rct)
    if len(in_trial) == 1:
        words.append("trial" if in_trial[0] else "observational")
    return " ".join([*words, "row"])
