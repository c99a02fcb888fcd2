"""Run one estimator on a batch of draws. A draw is one simulated trial and observational study.

The estimate and the variance come from the estimator's own code. There are three ways to run it,
and each draw takes the fastest one that gives the same result as an ordinary fit:

1. The formulas are evaluated once on the rows of all the draws, and the draws are fitted together
   as one stack (see `stack.py`).
2. The formulas are evaluated once, but the draw is fitted alone.
3. The draw gets its own design, and is fitted alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, fit_analysis
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import VarianceMethod
from surrofuse.inference.variance import analytic_estimate
from surrofuse.problem.problem import Problem
from surrofuse.results.base import get_fits
from surrofuse.simulation.scenario import Draw, Scenario, build_design
from surrofuse.simulation.specification import (
    Specification,
    fit_without_warnings,
    prepare_fit,
    uses_imputation,
)
from surrofuse.simulation.stack import fit_stack, stacked_variance_parts

StudyData: TypeAlias = dict[str, Array] | pd.DataFrame
"""The trial or the observational study of one draw."""

VARIANCE_PARTS = ["V1", "V2", "V_obs"]
"""The parts of the plug-in variance, n1·SE² = V1 − V2 + V_obs, for a trial of n1 rows."""


@dataclass(frozen=True)
class DrawResult:
    """The estimated effect in one draw, or the reason that there is none."""

    estimate: float = np.nan
    se: float = np.nan
    df: float = np.inf
    """The degrees of freedom of the confidence interval."""
    separated: bool = False
    """Whether a nuisance model had separation."""
    failure: str | None = None
    """The error message, if the fit failed."""
    variance_parts: tuple[float, ...] = (np.nan, np.nan, np.nan)
    """V1, V2 and V_obs, if they were asked for."""


def run_batch(
    scenario: Scenario,
    specification: Specification,
    draws: Sequence[Draw],
    seeds: Sequence[int],
    with_parts: bool,
) -> list[DrawResult]:
    """Fit each draw. Each has a seed for its resamples, folds or imputations.

    `with_parts` asks for the parts of the plug-in variance too, which take extra time.
    """
    if uses_imputation(specification):
        fit_alone = _impute_and_fit
    else:
        results = _fit_with_shared_formulas(scenario, specification, draws, seeds, with_parts)
        if results is not None:
            return results
        fit_alone = _read_and_fit
    return [
        fit_alone(scenario, specification, draw, seed, with_parts)
        for draw, seed in zip(draws, seeds, strict=True)
    ]


def _fit_with_shared_formulas(
    scenario: Scenario,
    specification: Specification,
    draws: Sequence[Draw],
    seeds: Sequence[int],
    with_parts: bool,
) -> list[DrawResult] | None:
    """Evaluate the formulas once on all the draws' rows, and then fit each draw.

    The result is None if joining the draws fails, or could change the analysis of any of them.
    """
    trials = [_as_study_data(rct) for rct, _ in draws]
    obs_studies = [_as_study_data(obs) for _, obs in draws]
    if not (_have_same_columns(trials) and _have_same_columns(obs_studies)):
        return None
    rct, trial_sizes = _concatenate(trials)
    obs, obs_sizes = _concatenate(obs_studies)
    try:
        equation, problem, method = prepare_fit(specification, build_design(scenario, rct, obs))
    except FusionError:
        # Fitting the draws one at a time shows which of them cause the error.
        return None
    # A term such as a spline is not row-wise, so its values would depend on the other draws. A
    # column of trial outcomes that cannot be read may be unreadable in only some of the draws.
    if not problem.is_rowwise or problem.sample.trial_outcome_error:
        return None
    rows_by_draw = _split_rows_by_draw(problem, trial_sizes, obs_sizes)
    if not all(_outcome_suits_joint_family(problem, rows) for rows in rows_by_draw):
        return None

    stacked_results = {}
    if _can_fit_as_stack(problem, method):
        stacked_results = _fit_as_stack(equation, problem, method, rows_by_draw, with_parts)
    results = []
    for position, (rows, seed) in enumerate(zip(rows_by_draw, seeds, strict=True)):
        if position in stacked_results:
            results.append(stacked_results[position])
        else:
            draw_method = replace(method, seed=seed)
            results.append(_fit_problem(equation, problem.take(rows), draw_method, with_parts))
    return results


# Joining the draws.


def _as_study_data(study: Any) -> StudyData:
    """Keep a dictionary of plain arrays, which is fast to join. Make anything else a data frame."""
    if isinstance(study, dict) and all(type(column) is np.ndarray for column in study.values()):
        return study
    return pd.DataFrame(study)


def _have_same_columns(studies: Sequence[StudyData]) -> bool:
    """Check that the studies have the same columns, of types that joining them does not change."""
    first_types = _column_types(studies[0])
    return all(
        type(study) is type(studies[0]) and _column_types(study) == first_types for study in studies
    )


def _column_types(study: StudyData) -> dict[str, Any]:
    """Return each categorical column's dtype, and for any other column whether it is numeric."""
    types = {}
    for name in study:
        dtype = study[name].dtype
        types[name] = dtype if dtype.name == "category" else dtype.kind in "biuf"
    return types


def _concatenate(studies: Sequence[StudyData]) -> tuple[pd.DataFrame, list[int]]:
    """Return one data frame with the rows of all the studies, and each study's number of rows."""
    if not isinstance(studies[0], dict):
        return pd.concat(studies, ignore_index=True), [len(frame) for frame in studies]
    names = list(studies[0])
    columns = {name: np.concatenate([study[name] for study in studies]) for name in names}
    return pd.DataFrame(columns), [len(study[names[0]]) for study in studies]


def _split_rows_by_draw(
    problem: Problem, trial_sizes: list[int], obs_sizes: list[int]
) -> list[Index]:
    """Return the positions of each draw's rows in the joint problem, with its trial's first."""
    n_draws = len(trial_sizes)
    # The joint data have the rows of all the trials, and then those of all the other studies.
    draw_by_row = np.repeat(np.tile(np.arange(n_draws), 2), [*trial_sizes, *obs_sizes])
    # The problem lacks any rows that were dropped for a missing value.
    draw_by_row = draw_by_row[problem.sample.index]
    boundaries = np.bincount(draw_by_row, minlength=n_draws).cumsum()[:-1]
    return np.split(np.argsort(draw_by_row, kind="stable"), boundaries)


def _outcome_suits_joint_family(problem: Problem, rows: Index) -> bool:
    """Check that a draw's outcome varies, and would get the same GLM family if fitted alone."""
    obs_rows = rows[rows >= problem.sample.n_rct]
    outcome = problem.sample.outcome[obs_rows]
    if not outcome.size or np.ptp(outcome) == 0:
        return False
    if problem.options.family is not None or problem.family.binary:
        return True
    # On its own, an outcome with only the values 0 and 1 would get the binomial family.
    return not ((outcome == 0) | (outcome == 1)).all()


# Fitting.


def _can_fit_as_stack(problem: Problem, method: VarianceMethod) -> bool:
    """Check that no option needs the draws to be fitted one at a time."""
    if problem.options.learners or problem.sample.cluster is not None:
        return False
    # Each draw observes the outcomes of different trial rows, so the draws have no common layout.
    if problem.targets_trial:
        return False
    return method.cov_type != "bootstrap"


def _fit_as_stack(
    equation: Equation,
    problem: Problem,
    method: VarianceMethod,
    rows_by_draw: list[Index],
    with_parts: bool,
) -> dict[int, DrawResult]:
    """Fit the draws together, and return the usable results by the draws' positions."""
    stack = fit_stack(problem, rows_by_draw)
    if stack is None:
        return {}
    analysis = Analysis(equation, (stack.fits,), method)
    # Each of these arrays has one value for each replicate, which is one draw in the stack.
    estimate = analytic_estimate(analysis)
    effect = estimate.effect
    se = estimate.se
    separated = stack.fits.separated
    is_usable = stack.fits.converged & estimate.has_positive_se

    # An ordinary fit sometimes replaces its default plug-in variance with the sandwich variance.
    fallbacks = {
        reason: flags for reason, flags in analysis.check_fallback_reasons().items() if flags.any()
    }
    if fallbacks:
        needs_sandwich = np.any(list(fallbacks.values()), axis=0)
        first_reason = next(iter(fallbacks))
        sandwich = analytic_estimate(analysis.with_sandwich(first_reason))
        se = np.where(needs_sandwich, sandwich.se, se)
        is_usable = is_usable & np.where(needs_sandwich, sandwich.has_positive_se, True)

    df = analysis.parameter_df[:, 0]  # The effect is the first parameter.
    parts = np.full((len(effect), len(VARIANCE_PARTS)), np.nan)
    if with_parts:
        parts = stacked_variance_parts(analysis)
    return {
        position: DrawResult(
            effect[replicate],
            se[replicate],
            df[replicate],
            separated[replicate],
            variance_parts=tuple(parts[replicate]),
        )
        for replicate, position in stack.draw_positions.items()
        if is_usable[replicate]
    }


def _fit_problem(
    equation: Equation, problem: Problem, method: VarianceMethod, with_parts: bool
) -> DrawResult:
    """Fit one draw whose formulas have been evaluated."""
    try:
        analysis = fit_analysis(equation, problem, method, is_simulated=True)
        estimate = analysis.estimate
    except FusionError as error:
        return DrawResult(failure=str(error))
    if not all(fits.converged.all() for fits in analysis.splits):
        return DrawResult(failure="A model did not converge.")
    separated = any(fits.separated.any() for fits in analysis.splits)
    result = DrawResult(float(estimate.effect), float(estimate.se), analysis.df, separated)
    if not with_parts:
        return result
    return replace(result, variance_parts=tuple(analysis.variance_components[VARIANCE_PARTS]))


def _read_and_fit(
    scenario: Scenario, specification: Specification, draw: Draw, seed: int, with_parts: bool
) -> DrawResult:
    """Evaluate the formulas on one draw alone, and fit it."""
    try:
        equation, problem, method = prepare_fit(specification, build_design(scenario, *draw))
    except FusionError as error:
        return DrawResult(failure=str(error))
    return _fit_problem(equation, problem, replace(method, seed=seed), with_parts)


def _impute_and_fit(
    scenario: Scenario, specification: Specification, draw: Draw, seed: int, with_parts: bool
) -> DrawResult:
    """Fit one draw by multiple imputation, and return the pooled estimate."""
    try:
        pooled = fit_without_warnings(specification, build_design(scenario, *draw), seed)
    except FusionError as error:
        return DrawResult(failure=str(error))
    separated = any(analysis.splits[0].separated.any() for analysis in get_fits(pooled))
    df = pooled.df_inference["ate"]
    result = DrawResult(pooled.params["ate"], pooled.bse["ate"], df, separated)
    if not with_parts:
        return result
    return replace(result, variance_parts=tuple(pooled.variance_components[VARIANCE_PARTS]))
