"""Run the imputation's chains until they have settled."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from surrofuse.arrays import Array
from surrofuse.imputation.sampler.chains import Chains
from surrofuse.imputation.sampler.inputs import Stratum

FEWEST_CHAINS = 4
"""The test needs the spread between chains. If fewer are wanted, the others are discarded."""
FEWEST_SWEEPS, MOST_SWEEPS = 4, 200
"""The test needs four quarters. The cap is what 98% of missing information would call for."""
FORGOTTEN = 0.02
"""The share of the starting values' error that may be expected to remain at the first test."""
RARE = 5.0
"""Added to each sum of squares, so that a level or an event of two or three rows, whose effect
the prior holds in place, calls for no long run."""
NEGLIGIBLE = 0.1
"""A drift of so many standard errors moves an interval's coverage by about a tenth of a point."""


@dataclass(frozen=True)
class Run:
    """What some chains gave."""

    imputed: list[Array]
    """For each variable, the values in its gaps: a row for each chain."""
    sweeps: int
    settled: bool


def run_chains(stratum: Stratum, n_chains: int, rng: np.random.Generator) -> Run:
    """Sweep until `has_settled`, testing again each time that the run has grown by half."""
    chains = Chains(stratum, max(n_chains, FEWEST_CHAINS), rng)
    exact = not chains.informed.any()
    due = 1 if exact else _first_test(chains)
    history = []
    while True:
        while chains.sweeps < due:
            chains.sweep()
            history.append(chains.monitored())
        settled = exact or has_settled(np.array(history))
        if settled or due >= MOST_SWEEPS:
            return Run([values[:n_chains] for values in chains.imputed()], due, settled)
        due = min(due + due // 2, MOST_SWEEPS)


def _first_test(chains: Chains) -> int:
    """A slow chain barely moves in a few sweeps, and would pass a test that came too early.

    Of the last sweep's error, a sweep keeps the fraction of missing information. That is about the
    share of incomplete rows at most, and a slice move goes about two thirds as far as an exact
    draw. But if those rows lie apart from the others, they hold far more than their share.
    """
    incomplete = chains.informed.any(axis=0)
    kept = max(1 - (1 - incomplete.mean()) * 2 / 3, _largest_share(chains, incomplete))
    sweeps = np.ceil(np.log(FORGOTTEN) / np.log(min(kept, 0.999)))
    return int(np.clip(sweeps, FEWEST_SWEEPS, MOST_SWEEPS))


def _largest_share(chains: Chains, rows: Array) -> float:
    """The most that some rows have of the sum of squares of any combination of what is complete."""
    columns = [chains.matrix.start[:, : chains.matrix.n_complete]]
    for outcome in chains.stratum.outcomes:
        y, known = outcome.values, outcome.values[outcome.observed]
        unit = 1 if np.isin(known, (0, 1)).all() else known.std()
        columns.append(np.where(outcome.observed, (y - known.mean()) / unit, 0)[:, None])
    z = np.hstack(columns)
    whole = z.T @ z + RARE * np.eye(z.shape[1])
    return float(eigvalsh(z[rows].T @ z[rows], whole)[-1])


def has_settled(history: Array) -> bool:
    """Whether no estimate has drifted from the run's second quarter to its second half.

    `history` has, for each sweep, every chain's estimates and their standard errors. Averaged over
    the chains, a drift may be `NEGLIGIBLE` plus three Monte Carlo errors of that average: two
    standard errors of a difference between two such averages.
    """
    estimates, errors = history[:, 0], history[:, 1]
    quarter, half, n_chains = len(history) // 4, len(history) // 2, estimates.shape[1]
    drift = estimates[half:].mean(axis=(0, 1)) - estimates[quarter:half].mean(axis=(0, 1))
    chance = np.sqrt(estimates[half:].var(axis=1, ddof=1).mean(axis=0) / n_chains)
    return bool((np.abs(drift) <= NEGLIGIBLE * errors[half:].mean(axis=(0, 1)) + 3 * chance).all())
