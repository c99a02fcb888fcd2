"""Run the imputation's Markov chains until they have converged.

A sweep draws all the models' parameters, and then all the missing values. The chains first run for
as many sweeps as the amount of missing information calls for. They have converged if the models'
estimates no longer drift. Otherwise the run grows by half, and is tested again.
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


@dataclass(frozen=True)
class ChainResults:
    """The result of running some chains."""

    imputed: list[Array]
    """Each variable's imputed values, with the shape (chains, missing values)."""
    n_sweeps: int
    """The number of sweeps that were made."""
    converged: bool
    """Whether the chains converged."""


def run_chains(stratum: Stratum, n_chains: int, rng: np.random.Generator) -> ChainResults:
    """Draw one imputation of a stratum from each of `n_chains` chains."""
    chains = Chains(stratum, max(n_chains, MIN_CHAINS), rng)
    if chains.informed.any():
        converged = _sweep_until_converged(chains)
    else:
        # Nothing is observed after any missing value in its row, so one sweep is an exact draw.
        chains.sweep()
        converged = True
    imputed = [values[:n_chains] for values in chains.imputed_values()]
    return ChainResults(imputed, chains.n_sweeps, converged)


def _sweep_until_converged(chains: Chains) -> bool:
    """Sweep until the chains converge or reach `MAX_SWEEPS`, and say whether they converged."""
    next_test = _sweeps_before_first_test(chains)
    history = []
    while True:
        while chains.n_sweeps < next_test:
            chains.sweep()
            history.append(chains.monitored_estimates())
        if _has_converged(np.array(history)):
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


def _has_converged(history: Array) -> bool:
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
