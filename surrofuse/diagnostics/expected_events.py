"""Compare the trial's events with those that the observational study's Cox models expect."""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, row_dots
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.units import by_unit
from surrofuse.models.cox import Breslow, RiskSets
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING
from surrofuse.problem.problem import Problem
from surrofuse.sources import FOLLOWED

FEWEST_EXPECTED = 1.0
"""Under one expected event, the log of observed over expected is nowhere near normal."""
STILL_FOLLOWED = 0.1
"""Past the time to which this share of an arm is followed, its events say next to nothing."""
STOPPING_PROBABILITY = 0.005
"""If the event model is right, some row of an arm reaches the common bound at most this often."""
EXTREME_DISTANCE = 2.0
"""A trial row is extreme at this multiple of the furthest observational row's distance."""
BOUND_OF_EXTREME_ROWS = 1.0
"""The model's prediction for an extreme row is a guess, so the row counts for at most one event."""


def observed_over_expected(
    fits: FittedNuisances, known: Mapping[int, Index]
) -> tuple[Array, Array]:
    """Each arm's log(O/E) for the cause, then for any competing events, and their influence.

    A row is expected to have its cumulative hazard, over its own follow-up up to the horizon. Its
    follow-up stops once that hazard reaches the row's bound, for observed and expected events
    alike. That time depends on the covariates alone, so both counts keep the same mean, and no one
    survivor can outweigh the other rows. A count of none is taken as half an event, whose log has a
    variance of 2.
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
        relative_risk = np.exp(np.minimum(x @ fit.cox.coef - shift, 50))
        sets = RiskSets(sums.sets.n_times, sample.survival.steps_until(own.time[index]), index[:0])
        cumulative_hazard = relative_risk * sets.so_far(sums.hazard)
        common_bound = _stopping_bound(relative_risk * sums.hazard.sum())
        bounds = np.where(_is_extreme(fit, x), BOUND_OF_EXTREME_ROWS, common_bound)
        stopped = cumulative_hazard > bounds
        expected = weights * np.minimum(cumulative_hazard, bounds)
        half = weights.mean() / 2
        if fit.status == CAUSE and not expected.sum() >= FEWEST_EXPECTED * weights.mean():
            raise FusionError(
                f"The {count(len(index), ARM_NAMES[arm] + ' trial row')} with later follow-up "
                f"would be expected to have only {expected.sum() / weights.mean():.2g} events. "
                "The test needs more."
            )
        events = weights * ((own.ended & (own.status == fit.status))[index] & ~stopped)
        observed, total = events.sum() or half, max(expected.sum(), half)
        logs[place] = np.log(observed / total)
        added[place] = 2 * (not events.any()) + 2 * (expected.sum() < half)
        rows[place, index] = events / observed - expected / total
        model_weights = weights * _share_of_model_error(fit, x, cumulative_hazard, bounds)
        by_coefficients = (model_weights * cumulative_hazard) @ x
        by_baseline = sets.at_risk(model_weights * relative_risk) * sums.hazard
        rows[place, block.rows] = (
            -fit.cox.influence(block.regressors, by_coefficients, by_baseline) / total
        )
    return logs, np.hstack([by_unit(rows, sample), np.diag(np.sqrt(added))])


def _stopping_bound(hazard_at_horizon: Array) -> float:
    """Choose the cumulative hazard at which an ordinary row's follow-up is stopped.

    `hazard_at_horizon` has shape (rows,), and is each row's cumulative hazard if it were followed
    to the horizon. If the model is right, a row survives to a cumulative hazard of c with
    probability exp(-c). So if at most k rows can reach c = log(k / STOPPING_PROBABILITY), the
    probability that any of them does is at most STOPPING_PROBABILITY. The bound is the smallest
    such c. It is 5.3 if only one row has a very high risk.
    """
    k = np.arange(1, len(hazard_at_horizon) + 1)
    bounds = np.log(k / STOPPING_PROBABILITY)
    rows_that_can_reach = len(k) - np.searchsorted(np.sort(hazard_at_horizon), bounds, side="right")
    return float(bounds[rows_that_can_reach <= k][0])


def _is_extreme(fit: CoxFit, x: Array) -> Array:
    """Flag the rows of `x`, of shape (rows, coefficients), that lie far outside the fitted rows.

    The model's columns are orthonormal, so the length of a row is its Mahalanobis distance.
    """
    fitted = fit.block.regressors.values
    centre = fitted.mean(axis=0)
    furthest = np.linalg.norm(fitted - centre, axis=1).max()
    return np.linalg.norm(x - centre, axis=1) > EXTREME_DISTANCE * furthest + 1e-9


def _share_of_model_error(fit: CoxFit, x: Array, cumulative_hazard: Array, bounds: Array) -> Array:
    """Return the factor by which each row's derivative by the Cox model is scaled down.

    `x` has shape (rows, coefficients). The other arrays and the result have shape (rows,), and the
    factor is 1 for ordinary rows. A stopped row counts only up to its bound. Also, a count between
    0 and the bound has a standard deviation of at most half the bound. The delta method can give
    far more than that for an extreme covariate, so it is limited to that value.
    """
    regressors = fit.block.regressors
    centred = x - regressors.values.mean(axis=0)
    log_hazard_variance = row_dots(centred @ fit.cox.covariance(regressors), centred)
    largest_count = bounds / np.maximum(2 * np.sqrt(log_hazard_variance.clip(0)), 1)
    return largest_count / np.maximum(cumulative_hazard, largest_count)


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
