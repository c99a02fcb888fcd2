"""Compare the trial's events with those that the observational study's Cox models expect."""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.fits import FittedNuisances
from surrofuse.fitting.follow_up import CAUSE, CENSORED, COMPETING
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import FOLLOWED
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.units import by_unit
from surrofuse.models.cox import Breslow, RiskSets

FEWEST_EXPECTED = 1.0
"""Under one expected event, the log of observed over expected is nowhere near normal."""
STILL_FOLLOWED = 0.1
"""Past the time to which this share of an arm is followed, its events say next to nothing."""


def observed_over_expected(
    fits: FittedNuisances, known: Mapping[int, Index]
) -> tuple[Array, Array]:
    """Each arm's log(O/E) for the cause, then for any competing events, and their influence.

    A row is expected to have its cumulative hazard, over its own follow-up up to the horizon. A
    count of none is taken as half an event, whose log has a variance of 2.
    """
    sample, own = fits.problem.sample, fits.problem.follow_up_of(FOLLOWED)
    competing = any((f.ended & (f.status == COMPETING)).any() for f in (own, sample.survival))
    cells = [(name, arm) for name in ("event", "competing")[: 1 + competing] for arm in known]
    logs, rows, added = np.zeros(len(cells)), np.zeros((len(cells), sample.n)), np.zeros(len(cells))
    for place, (name, arm) in enumerate(cells):
        fit, index = fits.of(name, arm), known[arm]
        assert isinstance(fit, CoxFit)
        block, sums, weights = fit.block, fit.cox.sums, sample.weights[index]
        x, top = block.matrix.values[index] @ block.basis.transform, sums.eta.argmax()
        shift = block.regressors.values[top] @ fit.cox.coef - sums.eta[top]
        risk = weights * np.exp(np.minimum(x @ fit.cox.coef - shift, 50))
        sets = RiskSets(sums.sets.n_times, sample.survival.steps_until(own.time[index]), index[:0])
        expected, half = risk * sets.so_far(sums.hazard), weights.mean() / 2
        if fit.status == CAUSE and not expected.sum() >= FEWEST_EXPECTED * weights.mean():
            raise FusionError(
                f"The {count(len(index), ARM_NAMES[arm] + ' trial row')} with later follow-up "
                f"would be expected to have only {expected.sum() / weights.mean():.2g} events. "
                "The test needs more."
            )
        events = weights * (own.ended & (own.status == fit.status))[index]
        observed, total = events.sum() or half, max(expected.sum(), half)
        logs[place] = np.log(observed / total)
        added[place] = 2 * (not events.any()) + 2 * (expected.sum() < half)
        rows[place, index] = events / observed - expected / total
        by_baseline = sets.at_risk(risk) * sums.hazard
        rows[place, block.rows] = (
            -fit.cox.influence(block.regressors, expected @ x, by_baseline) / total
        )
    return logs, np.hstack([by_unit(rows, sample), np.diag(np.sqrt(added))])


def seen_until(problem: Problem) -> float:
    """The time, at most the horizon, to which a fair share of each arm of the trial is followed."""
    own = problem.follow_up_of(FOLLOWED)
    ends = [own.endpoint.horizon]
    for rows in map(problem.sample.followed, ARMS):
        rows = rows[own.time[rows] > (own.endpoint.landmark or 0)]
        sums = Breslow(own.risk_sets(rows, CENSORED), np.ones(len(rows)), np.zeros(len(rows)))
        # The reverse Kaplan-Meier curve, so that early events do not pass for short follow-up.
        ends += own.grid[(1 - sums.hazard).cumprod() < STILL_FOLLOWED][:1].tolist()
    return min(ends)
