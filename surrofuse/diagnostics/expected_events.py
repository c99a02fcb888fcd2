"""Compare the trial's events with those that the observational study's Cox model expects."""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.fits import Fits
from surrofuse.fitting.follow_up import CAUSE
from surrofuse.fitting.sample import FOLLOWED
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.units import by_unit
from surrofuse.models.cox import RiskSets

FEWEST_EXPECTED = 1.0


def observed_over_expected(fits: Fits, known: Mapping[int, Index]) -> tuple[Array, Array]:
    """Each arm's log(O/E), and the contributions to their covariance.

    A row is expected to have its cumulative hazard, over its own follow-up up to the horizon. An
    arm with no events is given half of one.
    """
    sample, own = fits.problem.sample, fits.problem.follow_up_of(FOLLOWED)
    logs, rows, no_events = np.zeros(2), np.zeros((2, sample.n)), np.zeros(2)
    for place, (arm, index) in enumerate(known.items()):
        fit = fits.of("event", arm)
        assert isinstance(fit, CoxFit)
        block, sums, weights = fit.block, fit.cox.sums, sample.weights[index]
        x, top = block.matrix.values[index] @ block.basis.transform, sums.eta.argmax()
        shift = block.regressors.values[top] @ fit.cox.coef - sums.eta[top]
        risk = weights * np.exp(np.minimum(x @ fit.cox.coef - shift, 50))
        sets = RiskSets(sums.sets.n_times, sample.survival.steps_until(own.time[index]), index[:0])
        expected = risk * sets.so_far(sums.hazard)
        if not (total := expected.sum()) >= FEWEST_EXPECTED * weights.mean():
            raise FusionError(
                f"The {count(len(index), ARM_NAMES[arm] + ' trial row')} with later follow-up "
                f"would be expected to have only {total / weights.mean():.2g} events. The test "
                "needs more."
            )
        events = weights * (own.ended & (own.status == CAUSE))[index]
        observed = events.sum() or weights.mean() / 2
        logs[place], no_events[place] = np.log(observed / total), not events.any()
        rows[place, index] = events / observed - expected / total
        by_baseline = sets.at_risk(risk) * sums.hazard
        rows[place, block.rows] = (
            -fit.cox.influence(block.regressors, expected @ x, by_baseline) / total
        )
    return logs, np.hstack([by_unit(rows, sample), np.diag(np.sqrt(2 * no_events))])
