"""Run one estimator on a batch of simulated studies.

The equation and the variance are the estimator's own. To save time, the formulas are evaluated
once on all the studies together, and where possible the studies are fitted as one stack.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Index
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, Method, analyse
from surrofuse.inference.equation import Equation
from surrofuse.nuisances.problem import Problem
from surrofuse.simulation.scenario import Draw, Scenario, design_on
from surrofuse.simulation.specification import Specification, specified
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
    (rct, trial_sizes), (obs, obs_sizes) = (_concatenate(side) for side in zip(*draws, strict=True))
    try:
        equation, problem, method = specified(specification, design_on(scenario, rct, obs))
    except FusionError:  # some draw is at fault
        return _run_apart(scenario, specification, draws, seeds)
    if not problem.rowwise:  # a term such as a spline depends on the other rows
        return _run_apart(scenario, specification, draws, seeds)

    study = np.repeat(np.tile(np.arange(len(draws)), 2), [*trial_sizes, *obs_sizes])
    study = study[problem.sample.index]  # less any rows dropped for missing values
    ends = np.bincount(study, minlength=len(draws)).cumsum()[:-1]
    studies = np.split(np.argsort(study, kind="stable"), ends)
    plain = not problem.options.learners and problem.sample.cluster is None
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
    estimate, separated = analysis.analytic(), fits.separated
    effect, se, sound = estimate.effect, estimate.se, fits.converged & estimate.varies
    return {
        place: Outcome(effect[k], se[k], analysis.df, separated[k])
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


def _concatenate(studies: Sequence[Any]) -> tuple[pd.DataFrame, list[int]]:
    if all(
        isinstance(study, dict) and all(type(column) is np.ndarray for column in study.values())
        for study in studies
    ):
        columns = {name: np.concatenate([study[name] for study in studies]) for name in studies[0]}
        return pd.DataFrame(columns), [len(next(iter(study.values()))) for study in studies]
    frames = [pd.DataFrame(study) for study in studies]
    return pd.concat(frames, ignore_index=True), [len(frame) for frame in frames]
