"""Run the imputation's Markov chains until they have converged.

A sweep draws all the models' parameters, and then all the missing values. The chains first run for
as many sweeps as the amount of missing information calls for. They have converged if the models'
estimates no longer drift, and no chain is far from the others. Otherwise the run grows by half, and
is tested again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from surrofuse.arrays import Array
from surrofuse.imputation.sampler.chains import Chains
from surrofuse.imputation.sampler.inputs import ModelledOutcome, Stratum

MIN_CHAINS = 4
"""The test needs the spread between chains. If fewer are wanted, the others are discarded."""

MIN_SWEEPS = 4
"""The test divides the run into four quarters."""

MAX_SWEEPS = 200
"""This is the length of run that 98% of missing information would call for."""

REMAINING_ERROR = 0.02
"""The share of the starting values' error that may be expected to remain at the first test."""

RIDGE = 5.0
"""This is added to each total sum of squares, so that a level or an event with two or three rows
does not call for a long run. The prior holds the coefficient of such a level in place."""

NEGLIGIBLE_DRIFT = 0.1
"""A drift of this many standard errors changes an interval's coverage by about 0.1 points."""

MAX_CHAIN_DISTANCE = 10.0
"""A chain has strayed if an estimate is this many standard errors from the chains' median. Sound
chains differ by about 3 standard errors even if 90% of the information is missing."""


@dataclass(frozen=True)
class ChainResults:
    """The result of running some chains."""

    imputed: list[Array]
    """Each variable's imputed values, with the shape (chains, missing values)."""
    n_sweeps: int
    """The number of sweeps that were made."""
    converged: bool
    """Whether the chains converged."""


class SamplerBreakdownError(ArithmeticError):
    """A model of the imputation has no finite estimate."""


@np.errstate(all="ignore")
def run_chains(stratum: Stratum, n_chains: int, rng: np.random.Generator) -> ChainResults:
    """Draw one imputation of a stratum from each of `n_chains` chains.

    Numerical trouble raises `SamplerBreakdownError`, and never one of numpy's errors or warnings.
    """
    chains = Chains(stratum, max(n_chains, MIN_CHAINS), rng)
    if chains.informed.any():
        converged = _sweep_until_converged(chains)
    else:
        # Nothing is observed after any missing value in its row, so one sweep is an exact draw.
        _checked_sweep(chains)
        converged = True
    imputed = [values[:n_chains] for values in chains.imputed_values()]
    return ChainResults(imputed, chains.n_sweeps, converged)


def _checked_sweep(chains: Chains) -> Array:
    """Make one sweep, and return the monitored estimates, which must all be finite."""
    try:
        chains.sweep()
    except np.linalg.LinAlgError as error:
        raise SamplerBreakdownError from error
    estimates = chains.monitored_estimates()
    if not np.isfinite(estimates).all():
        raise SamplerBreakdownError
    return estimates


def _sweep_until_converged(chains: Chains) -> bool:
    """Sweep until the chains converge or reach `MAX_SWEEPS`, and say whether they converged."""
    next_test = _sweeps_before_first_test(chains)
    history = []
    while True:
        while chains.n_sweeps < next_test:
            history.append(_checked_sweep(chains))
        estimates = np.array(history)
        if _has_stopped_drifting(estimates) and _chains_agree(estimates):
            return True
        if next_test >= MAX_SWEEPS:
            return False
        next_test = min(next_test + next_test // 2, MAX_SWEEPS)


def _sweeps_before_first_test(chains: Chains) -> int:
    """Return the number of sweeps after which only `REMAINING_ERROR` should remain.

    A slow chain barely moves in a few sweeps, so it would pass a test that came too early.

    With exact draws, each sweep multiplies the error by the fraction of missing information. That
    fraction is usually at most about the share of incomplete rows, and a slice move goes about two
    thirds as far as an exact draw. But incomplete rows that lie apart from the other rows hold far
    more than their share of the information, so the slower of the two rates is used.
    """
    incomplete = chains.informed.any(axis=0)
    usual_rate = 1 - (1 - incomplete.mean()) * 2 / 3
    rate = max(usual_rate, _largest_information_share(chains, incomplete))
    n_sweeps = np.ceil(np.log(REMAINING_ERROR) / np.log(min(rate, 0.999)))
    return int(np.clip(n_sweeps, MIN_SWEEPS, MAX_SWEEPS))


def _largest_information_share(chains: Chains, rows: Array) -> float:
    """Return the largest share that the flagged rows have of any sum of squares.

    The maximum is over all linear combinations of the complete predictors and the outcomes. It is
    the largest generalised eigenvalue of the flagged rows' zᵀz relative to all the rows' zᵀz.
    """
    complete = chains.matrix.start[:, : chains.matrix.n_complete]
    outcomes = [_centred_outcome(outcome)[:, None] for outcome in chains.stratum.outcomes]
    z = np.hstack([complete, *outcomes])
    total = z.T @ z + RIDGE * np.eye(z.shape[1])
    return float(eigvalsh(z[rows].T @ z[rows], total)[-1])


def _centred_outcome(outcome: ModelledOutcome) -> Array:
    """Centre an outcome, and scale it unless it is binary. Rows without the outcome get 0."""
    known = outcome.values[outcome.observed]
    is_binary = np.isin(known, (0, 1)).all()
    unit = 1 if is_binary else known.std()
    return np.where(outcome.observed, (outcome.values - known.mean()) / unit, 0)


def _has_stopped_drifting(history: Array) -> bool:
    """Say whether no estimate has drifted from the run's second quarter to its second half.

    `history` has the shape (sweeps, 2, chains, parameters), and holds estimates and their standard
    errors. The average over the chains may drift by a negligible amount plus three of its Monte
    Carlo errors, which is about two standard errors of a difference between two such averages.
    """
    n_sweeps, _, n_chains, _ = history.shape
    second_quarter = history[n_sweeps // 4 : n_sweeps // 2, 0]
    second_half = history[n_sweeps // 2 :, 0]
    standard_errors = history[n_sweeps // 2 :, 1].mean(axis=(0, 1))

    drift = second_half.mean(axis=(0, 1)) - second_quarter.mean(axis=(0, 1))
    monte_carlo_errors = np.sqrt(second_half.var(axis=1, ddof=1).mean(axis=0) / n_chains)
    allowed_drift = NEGLIGIBLE_DRIFT * standard_errors + 3 * monte_carlo_errors
    return bool((np.abs(drift) <= allowed_drift).all())


def _chains_agree(history: Array) -> bool:
    """Say whether every chain stayed near the others in the second half of the run.

    One wild chain widens the tolerance of the test for drift, so this test uses medians. Its unit
    is an estimate's standard error, or its standard deviation within a chain if that is larger.
    `history` has the shape (sweeps, 2, chains, parameters).
    """
    estimates = history[len(history) // 2 :, 0]
    standard_errors = history[len(history) // 2 :, 1]
    chain_means = estimates.mean(axis=0)
    distances = np.abs(chain_means - np.median(chain_means, axis=0))
    units = np.median(np.maximum(standard_errors.mean(axis=0), estimates.std(axis=0)), axis=0)
    return bool((distances <= MAX_CHAIN_DISTANCE * units).all())
