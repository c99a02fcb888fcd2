"""Estimate when a surrogate was measured, from the follow-up times of those who lack it.

If a surrogate is measured at time L, it is missing for everyone whose follow-up ends before L. So
the rate of missing values, as a function of the follow-up time, falls in one step at L. This module
finds the most likely place for such a step, and tests it. The rows before the step are called
*early*, and the others *later*.

The time L is called the *landmark*. A row is *at risk* at a landmark if its follow-up is longer, or
if it is censored exactly then.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from surrofuse.arrays import Array
from surrofuse.problem.follow_up import TIME_ROUNDING_ERROR

MIN_EARLY_MISSING = 0.8
"""At least this share of the early rows must lack the surrogate."""
MIN_OBSERVED_RATIO = 3.0
"""Later rows must have the surrogate at least this many times as often as early rows."""
SIGNIFICANCE = 1e-4
"""The level of the test is small because the step is chosen from the same data."""
MIN_COMPARED_ROWS = 200
"""The early rows are compared with as many of the next rows, and with at least this number."""
FEW_LATER_EVENTS = 10
"""Fewer later events than this say too little about how often an event lacks the surrogate."""
LIKELIHOOD_MARGIN = 3.0
"""A step is plausible if its log-likelihood is within this distance of the maximum."""


@dataclass(frozen=True)
class TimeRange:
    """The landmarks that would separate the early rows from the later ones."""

    earliest: float
    latest: float


def find_measurement_time(time: Array, had_event: Array, missing: Array) -> TimeRange | None:
    """Find the time before which nearly everyone lacks a surrogate, or None if there is none.

    The three arrays have shape (n,). They hold each row's follow-up time, whether the follow-up
    ended in an event of any cause, and whether the surrogate is missing.
    """
    # At a tie the events come first, because a row censored at a landmark is still at risk there.
    order = np.lexsort((~had_event, time))
    time = time[order]
    had_event = had_event[order]
    missing = missing[order]

    log_likelihood = _step_log_likelihoods(time, had_event, missing)
    if not np.isfinite(log_likelihood).any():
        return None
    n_early = 1 + int(np.argmax(log_likelihood))
    if _step_pvalue(had_event, missing, n_early) > SIGNIFICANCE:
        return None

    # Element k of the log-likelihood is for a step between the sorted rows k and k + 1.
    plausible = np.flatnonzero(log_likelihood >= log_likelihood.max() - LIKELIHOOD_MARGIN)
    last_early = plausible[0]
    first_later = plausible[-1] + 1
    earliest = first_landmark_after(time[last_early], had_event[last_early])
    return TimeRange(float(earliest), float(time[first_later]))


def first_landmark_after(time: Array, had_event: Array) -> Array:
    """Return the earliest landmark at which each row is no longer at risk."""
    # A censored row is at risk at its own time. A time within TIME_ROUNDING_ERROR of the landmark
    # is set equal to it, so the landmark must be later by more than that.
    return np.where(had_event, time, time * (1 + 4 * TIME_ROUNDING_ERROR))


def _step_log_likelihoods(time: Array, had_event: Array, missing: Array) -> Array:
    """Fit one rate of missing values to the first k sorted rows, and another to the rest.

    The result has shape (n - 1,), for k from 1 to n - 1. It is minus infinity where the step would
    split tied rows, or where the two rates do not look like those of a late measurement.
    """
    n_early = np.arange(1, len(time))
    n_later = len(time) - n_early
    missing_early = np.cumsum(missing)[:-1]
    missing_later = missing.sum() - missing_early
    early_rate = missing_early / n_early
    later_rate = missing_later / n_later

    splits_no_tie = (np.diff(time) > 0) | (had_event[:-1] != had_event[1:])
    nearly_all_missing = early_rate >= MIN_EARLY_MISSING
    is_steep = 1 - later_rate > MIN_OBSERVED_RATIO * (1 - early_rate)
    log_likelihood = -n_early * _entropy(early_rate) - n_later * _entropy(later_rate)
    return np.where(splits_no_tie & nearly_all_missing & is_steep, log_likelihood, -np.inf)


def _entropy(rate: Array) -> Array:
    """Return the entropy of a Bernoulli variable, which is minus its mean log-likelihood."""
    return special.entr(rate) + special.entr(1 - rate)


def _step_pvalue(had_event: Array, missing: Array, n_early: int) -> float:
    """Test the step among all rows and among the rows with an event, and return the larger p-value.

    The second test is needed because missingness may depend on the status, and because it is the
    early events whose loss biases the estimate.
    """
    early = missing[:n_early]
    later = missing[n_early:]
    among_all = _two_sample_pvalue(early, later)

    early_events = early[had_event[:n_early]]
    later_events = later[had_event[n_early:]]
    if len(later_events) >= FEW_LATER_EVENTS:
        among_events = _two_sample_pvalue(early_events, later_events)
    else:
        # A trial whose follow-up stops at the measurement has no later events to compare with.
        # The early events are tested against a fixed rate of missing values instead. It is
        # Laplace's estimate (missing + 1) / (events + 2) from the later events, but at least 1/2.
        rate = max(0.5, (later_events.sum() + 1) / (len(later_events) + 2))
        among_events = stats.binom.sf(early_events.sum() - 1, len(early_events), rate)
    return float(max(among_all, among_events))


def _two_sample_pvalue(early: Array, later: Array) -> float:
    """Test whether the early rows lack the surrogate more often than the rows just after them.

    The arrays flag the rows that lack it, in order of time. This is Fisher's exact test, except
    that the p-value is 1 if the rates do not differ by `MIN_OBSERVED_RATIO`. The rows far after the
    step are not used, so that a slow trend in missingness is not taken for a step.
    """
    later = later[: max(len(early), MIN_COMPARED_ROWS)]
    if not early.any() or 1 - later.mean() <= MIN_OBSERVED_RATIO * (1 - early.mean()):
        return 1.0
    table = [[early.sum(), (~early).sum()], [later.sum(), (~later).sum()]]
    return float(stats.fisher_exact(table, alternative="greater")[1])
