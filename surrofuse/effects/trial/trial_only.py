"""The effect from the trial's own outcomes, with no outcome model and no observational study."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.allocation import Allocation, distinct_imputations, find_allocations
from surrofuse.effects.trial.arm_comparison import compare_arms, compare_means
from surrofuse.effects.trial.curves import Incidence, trial_follow_up
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.inference.estimates import Estimates
from surrofuse.problem.follow_up import FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class TrialOnly:
    """The answer of the trial alone."""

    estimates: Estimates
    """The effect and the two arm means."""
    n: int
    """The rows behind the estimates."""
    n_left_out: int
    """The rows that have an outcome, but could not be weighted for their allocation."""
    method: str
    """What an arm's estimate is, in words."""
    allocation: Allocation


def trial_only(fits: FitSet) -> TrialOnly:
    """The difference of the arms' means, or of their Kaplan-Meier or Aalen-Johansen estimates."""
    problems = distinct_imputations(fits, _outcome_columns(fits))
    # Most trials have no outcomes, so look for them before testing the allocation.
    known = [_known_rows(problem, problem.whole_trial or problem.sample) for problem in problems]
    n_known = sum(len(rows) for rows in known[0].values())
    allocations = find_allocations(fits, problems)
    found = [_compare_outcomes(problems[0], allocation, n_known) for allocation in allocations]
    if all(np.array_equal(each.estimates.values, found[0].estimates.values) for each in found):
        return found[0]  # the imputations left the trial's outcomes alone
    return replace(found[0], estimates=Estimates.pooled(each.estimates for each in found))


def _outcome_columns(fits: FitSet) -> set[str]:
    """Return the names that appear in the outcome's expression, which include any baseline."""
    expression = fits.problem.outcome_name
    names = {name for name in fits.studies.names if isinstance(name, str)}
    return {name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression)}


def _compare_outcomes(problem: Problem, allocation: Allocation, n_known: int) -> TrialOnly:
    """Compare the arms of one data set, in which `n_known` trial rows have an outcome."""
    sample = allocation.sample
    rows_by_arm = _weighted_rows(problem, allocation)
    everyone = np.concatenate(list(rows_by_arm.values()))
    if sample.follow_up is None:
        method = "means"
        estimates = compare_means(allocation, np.asarray(sample.trial_outcome))
    else:
        follow_up = trial_follow_up(sample, None)[0]
        competing = follow_up.status[everyone].max() > 1
        method = "Aalen-Johansen estimates" if competing else "Kaplan-Meier estimates"
        # Without clusters the variance is Greenwood's, which goes with the normal distribution.
        clustered = sample.cluster is not None
        estimator = partial(_censored_mean, follow_up)
        estimates = compare_arms(allocation, rows_by_arm, estimator, small_sample=clustered)
    if not estimates.se[0] > 1e-12 * np.abs(estimates.values[1:]).sum():
        raise FusionError(
            "The trial's outcomes do not vary within its arms, so they give no standard error. "
            "It takes more rows with the outcome, or more events."
        )
    return TrialOnly(estimates, len(everyone), n_known - len(everyone), method, allocation)


def _weighted_rows(problem: Problem, allocation: Allocation) -> dict[int, Index]:
    """Return each arm's rows that have both an outcome and a weight, if they are enough."""
    sample = allocation.sample
    rows_by_arm = {}
    for arm, known in _known_rows(problem, sample).items():
        rows = allocation.usable(known)
        too_few = sample.units(rows) < 2
        if too_few or (sample.follow_up and trial_follow_up(sample, arm)[0].stops_short(rows)):
            raise FusionError(
                "The trial's allocation depends on the terms of the propensity formula, so "
                "trial_only() can compare only participants who have those terms and could have "
                f"been in either arm. Too few of them in the {ARM_NAMES[arm]} arm have a complete "
                "outcome. Use fewer terms, or pass the known probabilities as propensity=."
            )
        rows_by_arm[arm] = rows
    return rows_by_arm


def _known_rows(problem: Problem, sample: Sample) -> dict[int, Index]:
    """Each arm's rows with an outcome, if they can bear an estimate."""
    if problem.options.population != TRIAL:
        raise FusionError(
            "trial_only() estimates the effect in the trial's population, and this fit's is the "
            "observational one. Ask a fit with population='rct'."
        )
    if sample.trial_fault:
        raise FusionError(f"trial_only() needs the trial's outcomes. {sample.trial_fault}")
    known = {}
    for arm in ARMS:
        censored = sample.follow_up is not None and sample.trial_follow_up is not None
        follow_up, rows = trial_follow_up(sample, arm) if censored else (None, sample.followed(arm))
        if sample.units(rows) < 2:
            raise FusionError(
                f"trial_only() needs {problem.outcome_name!r} in at least 2 rows or clusters of "
                f"each arm of the trial frame, and the {ARM_NAMES[arm]} arm has it in "
                f"{count(len(rows), 'row')}. Add the outcome to that frame, blank where it is "
                "not known."
            )
        if follow_up is not None and follow_up.stops_short(rows):
            raise FusionError(
                f"No one in the trial's {ARM_NAMES[arm]} arm is followed to "
                f"horizon={follow_up.endpoint.horizon:g}: its follow-up ends at "
                f"{follow_up.time[rows].max():g}. So the trial alone has no answer. Fit with an "
                "earlier horizon to compare the two."
            )
        known[arm] = rows
    return known


def _censored_mean(follow_up: FollowUp, rows: Index, shares: Array) -> tuple[float, Array]:
    """Return one arm's risk or mean time on the reported scale, and each row's influence on it."""
    endpoint = follow_up.endpoint
    curve = Incidence.of(follow_up.time[rows], follow_up.status[rows], shares)
    outcomes = endpoint.outcome_of_event(curve.times) * (curve.times <= endpoint.horizon)
    mean, influence = curve.mean(outcomes)
    origin, unit = endpoint.scale
    return origin + unit * mean, unit * influence
