"""Run one estimator on a batch of simulated studies.

The equation and the variance are the estimator's own. To save time, the formulas are evaluated
once on all the studies together, and where possible the studies are fitted as one stack.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, analyse
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import Method
from surrofuse.inference.variance import analytic_estimate
from surrofuse.problem.problem import Problem
from surrofuse.results.base import fits_of
from surrofuse.simulation.scenario import Draw, Scenario, design_on
from surrofuse.simulation.specification import Specification, imputes, pooled_on, specified
from surrofuse.simulation.stack import fit_stack


@dataclass(frozen=True)
class Outcome:
    """What one fit gave."""

    estimate: float = np.nan
    se: float = np.nan
    df: float = np.inf
    separated: bool = False
    failure: str | None = None


def run_batch(
    scenario: Scenario, specification: Specification, draws: Sequence[Draw], seeds: Sequence[int]
) -> list[Outcome]:
    """Fit each draw. `seeds` are for its resamples or folds."""
    if imputes(specification):
        return list(map(partial(_run_imputed, scenario, specification), draws, seeds))
    sides = [[_columns(study) for study in side] for side in zip(*draws, strict=True)]
    if not all(map(_alike, sides)):
        return _run_apart(scenario, specification, draws, seeds)
    (rct, trial_sizes), (obs, obs_sizes) = map(_concatenate, sides)
    try:
        equation, problem, method = specified(specification, design_on(scenario, rct, obs))
    except FusionError:  # some draw is at fault
        return _run_apart(scenario, specification, draws, seeds)
    if not problem.rowwise or problem.sample.trial_fault:  # a spline depends on the other rows
        return _run_apart(scenario, specification, draws, seeds)

    study = np.repeat(np.tile(np.arange(len(draws)), 2), [*trial_sizes, *obs_sizes])
    study = study[problem.sample.index]  # less any rows dropped for missing values
    ends = np.bincount(study, minlength=len(draws)).cumsum()[:-1]
    studies = np.split(np.argsort(study, kind="stable"), ends)
    if not all(_same_outcome(problem, own) for own in studies):
        return _run_apart(scenario, specification, draws, seeds)
    plain = not problem.options.learners and problem.sample.cluster is None
    plain &= not problem.targets_trial  # each draw follows rows of its own
    stackable = plain and method.cov_type != "bootstrap"
    done = _run_stack(equation, problem, method, studies) if stackable else {}
    return [
        done.get(place) or _run_one(equation, problem.take(own), replace(method, seed=seed))
        for place, (own, seed) in enumerate(zip(studies, seeds, strict=True))
    ]


def _run_stack(
    equation: Equation, problem: Problem, method: Method, studies: list[Index]
) -> dict[int, Outcome]:
    fits, places = fit_stack(problem, studies)
    if fits is None:
        return {}
    analysis = Analysis(equation, (fits,), method)
    estimate, separated = analytic_estimate(analysis), fits.separated
    effect, se, sound = estimate.effect, estimate.se, fits.converged & estimate.varies
    reasons = {reason: flags for reason, flags in analysis.fallbacks().items() if flags.any()}
    if reasons:
        falls_back = np.any(list(reasons.values()), axis=0)
        robust = analytic_estimate(analysis.with_sandwich(next(iter(reasons))))
        se = np.where(falls_back, robust.se, se)
        sound &= robust.varies | ~falls_back
    df = analysis.parameter_df[:, 0]
    return {
        place: Outcome(effect[k], se[k], df[k], separated[k])
        for k, place in places.items()
        if sound[k]
    }


def _run_one(equation: Equation, problem: Problem, method: Method) -> Outcome:
    try:
        analysis = analyse(equation, problem, method)
        estimate = analysis.estimate
    except FusionError as error:
        return Outcome(failure=str(error))
    if not all(fits.converged.all() for fits in analysis.splits):
        return Outcome(failure="A model did not converge.")
    separated = any(fits.separated.any() for fits in analysis.splits)
    return Outcome(float(estimate.effect), float(estimate.se), analysis.df, separated)


def _run_apart(
    scenario: Scenario, specification: Specification, draws: Sequence[Draw], seeds: Sequence[int]
) -> list[Outcome]:
    outcomes = []
    for draw, seed in zip(draws, seeds, strict=True):
        try:
            equation, problem, method = specified(specification, design_on(scenario, *draw))
        except FusionError as error:
            outcomes.append(Outcome(failure=str(error)))
        else:
            outcomes.append(_run_one(equation, problem, replace(method, seed=seed)))
    return outcomes


def _run_imputed(
    scenario: Scenario, specification: Specification, draw: Draw, seed: int
) -> Outcome:
    try:
        pooled = pooled_on(specification, design_on(scenario, *draw), seed)
    except FusionError as error:
        return Outcome(failure=str(error))
    separated = any(analysis.splits[0].separated.any() for analysis in fits_of(pooled))
    return Outcome(pooled.params["ate"], pooled.bse["ate"], pooled.df_inference["ate"], separated)


def _same_outcome(problem: Problem, study: Index) -> bool:
    """Whether a draw's own outcome varies, and calls for the family that all draws' together do."""
    y = problem.sample.outcome[study[study >= problem.sample.n_rct]]
    if not y.size or np.ptp(y) == 0:
        return False
    chosen = problem.options.family is not None or problem.family.binary
    return chosen or not ((y == 0) | (y == 1)).all()


def _columns(study: Any) -> dict[str, Array] | pd.DataFrame:
    plain = isinstance(study, dict) and all(type(column) is np.ndarray for column in study.values())
    return study if plain else pd.DataFrame(study)


def _alike(studies: Sequence[Any]) -> bool:
    """Whether the draws have the same columns, of types that joining them leaves as they are."""

    def types(study: Any) -> dict[str, Any]:
        dtypes = {name: study[name].dtype for name in study}
        return {n: t if t.name == "category" else t.kind in "biuf" for n, t in dtypes.items()}

    first = types(studies[0])
    return all(type(study) is type(studies[0]) and types(study) == first for study in studies)


def _concatenate(studies: Sequence[Any]) -> tuple[pd.DataFrame, list[int]]:
    if isinstance(studies[0], dict):
        columns = {name: np.concatenate([study[name] for study in studies]) for name in studies[0]}
        return pd.DataFrame(columns), [len(next(iter(study.values()))) for study in studies]
    return pd.concat(studies, ignore_index=True), [len(frame) for frame in studies]
