"""The effect from the trial's own outcomes, with no model and no observational study."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.effects.trial_curves import Incidence, trial_follow_up
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import Sample
from surrofuse.inference.equation import CONTRASTS, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.units import sum_within_units


@dataclass(frozen=True)
class TrialOnly:
    """The trial's unadjusted answer."""

    estimates: Estimates
    """The effect and the two arm means."""
    n: int
    """The rows behind the estimates."""
    method: str
    """What an arm's estimate is, in words."""


def trial_only(fits: Sequence[DiagnosedAnalysis]) -> TrialOnly:
    """The difference of the arms' means, or of their Kaplan-Meier or Aalen-Johansen estimates."""
    first = fits[0]
    if first.imputed:  # the others, which are dear to fit again, differ only in the imputed cells
        named = set(re.findall(r"\w+", first.analysis.problem.outcome_name))
        if all(name.isidentifier() and name not in named for _, name in first.imputed.cells):
            fits = [first]
    found = [_of(fit.analysis.problem) for fit in fits]
    if all(np.array_equal(each.estimates.values, found[0].estimates.values) for each in found):
        return found[0]  # the imputations left the trial's outcomes alone
    return TrialOnly(Estimates.pooled(e.estimates for e in found), found[0].n, found[0].method)


def _of(problem: Problem) -> TrialOnly:
    sample = problem.whole_trial or problem.sample
    known = _known_rows(problem, sample)
    means, parts, shares = np.zeros(2), np.zeros((2, sample.n_rct)), np.zeros((2, sample.n_rct))
    for place, (arm, rows) in enumerate(known.items()):
        weights = sample.weights[rows]
        if sample.known_propensity is not None:
            weights = weights / np.abs(1 - arm - sample.known_propensity[rows])
        shares[place, rows] = weights / weights.sum()
        means[place], parts[place, rows] = _mean(sample, rows, shares[place, rows])
    trial, (origin, unit) = np.arange(sample.n_rct), problem.scale
    parts, shares = (sum_within_units(each, sample, trial) for each in (parts, shares))
    df = np.array([sample.units(rows) - 1.0 for rows in known.values()])
    if sample.follow_up is None or sample.cluster is not None:
        parts = parts / np.sqrt(1 - shares)  # HC2, which gives a plain mean its usual s²/m
    else:
        df += np.inf  # the variance is Greenwood's, which goes with the normal distribution
    variances = (parts**2).sum(axis=1)
    if not ((parts[0] - parts[1]) ** 2).sum() > 1e-24 * np.abs(means).sum() ** 2:
        raise FusionError(
            "The trial's outcomes do not vary within its arms, so they give no standard error. "
            "It takes more rows with the outcome, or more events."
        )
    with np.errstate(divide="ignore"):  # Welch's, but clusters that span the arms count once
        welch = variances.sum() ** 2 / (variances**2 / df).sum()
    everyone = np.concatenate(list(known.values()))
    welch = welch if sample.cluster is None else min(welch, sample.units(everyone) - 1)
    values, source = CONTRASTS @ (origin + unit * means), unit * CONTRASTS @ parts
    endpoint, method = problem.options.endpoint, "means"
    if endpoint is not None:
        competing = trial_follow_up(sample, None)[0].status[everyone].max() > 1
        method = "Aalen-Johansen estimates" if competing else "Kaplan-Meier estimates"
    return TrialOnly(Estimates.of(PARAMETERS, values, source, [welch, *df]), len(everyone), method)


def _known_rows(problem: Problem, sample: Sample) -> dict[int, Index]:
    """Each arm's rows with an outcome, if they can bear an estimate."""
    if problem.options.population != "rct":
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


def _mean(sample: Sample, rows: Index, shares: Array) -> tuple[float, Array]:
    """One arm's mean, and each row's influence on it."""
    if sample.follow_up is None:
        y = np.asarray(sample.trial_outcome)[rows]
        return shares @ y, shares * (y - shares @ y)
    follow_up = trial_follow_up(sample, None)[0]
    curve = Incidence.of(follow_up.time[rows], follow_up.status[rows], shares)
    endpoint = follow_up.endpoint
    return curve.mean(endpoint.outcome_of_event(curve.times) * (curve.times <= endpoint.horizon))
