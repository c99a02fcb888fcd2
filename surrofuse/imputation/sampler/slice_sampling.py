"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), for many small problems at once.

The method updates a vector z that has a normal prior and any likelihood. It needs no tuning.

1. Draw a second vector v from the prior. The points z·cos(a) + v·sin(a) form an ellipse, on which
   the angle a = 0 is the current state.
2. Draw a threshold: the current log-likelihood minus a standard exponential variable.
3. Try random angles from a bracket that shrinks towards 0. Move to the first angle whose
   log-likelihood is above the threshold.

The caller does step 1, and this module does steps 2 and 3. A case is one incomplete row in one
Markov chain. A block is a set of cases that share an angle, and so move together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index

MAX_TRIES = 14
"""By then the bracket is about a thousandth of the ellipse. A block with no acceptable angle so far
keeps its current values."""

PROPOSALS_PER_BATCH = 1500
"""If few cases are left, several angles are tried at once, up to this many proposals. With fewer,
Python's overhead outweighs the arithmetic."""


class CaseStates(NamedTuple):
    """The current or the proposed state of some cases."""

    values: Array
    """The incomplete variables, of shape (variables, cases)."""
    varying: Array
    """The predictors that are computed from those variables, of shape (cases, predictors)."""
    log_likelihood: Array
    """Of shape (cases,). It is NaN for an impossible state, which is therefore never accepted."""


def slice_move(
    propose: Callable[[Index, Array], CaseStates],
    accept: Callable[[Index, Array, Array], None],
    cases: Index,
    blocks: Index,
    log_likelihood: Array,
    rng: np.random.Generator,
) -> None:
    """Move each block of cases to the first angle whose log-likelihood is above its threshold.

    Parameters
    ----------
    propose : callable
        Takes some cases and an angle for each, and returns their states at those angles.
    accept : callable
        Takes some cases, with their new `values` and `varying`, and stores them.
    cases : array of int
        The cases to move.
    blocks : array of int
        The block of each of those cases, numbered from 0.
    log_likelihood : array
        The current log-likelihood of each block, which is the sum over its cases.
    rng : numpy.random.Generator
        The source of the thresholds and the angles.
    """
    n_blocks = len(log_likelihood)
    thresholds = log_likelihood - rng.exponential(size=n_blocks)
    brackets = _AngleBrackets(n_blocks, rng)
    tries_left = MAX_TRIES
    while len(cases) > 0 and tries_left > 0:
        n_tries = min(max(PROPOSALS_PER_BATCH // len(cases), 1), tries_left)
        pending_blocks, block_position = np.unique(blocks, return_inverse=True)
        angles = brackets.next_angles(pending_blocks, n_tries)
        # The proposals hold all the cases at their first angle, then at their second, and so on.
        proposals = propose(np.tile(cases, n_tries), angles[:, block_position].ravel())

        by_try = proposals.log_likelihood.reshape(n_tries, -1)
        block_sums = np.array([np.bincount(block_position, one_try) for one_try in by_try])
        acceptable = (block_sums > thresholds[pending_blocks])[:, block_position]
        moved = acceptable.any(axis=0)
        first_acceptable_try = acceptable.argmax(axis=0)
        chosen = (first_acceptable_try * len(cases) + np.arange(len(cases)))[moved]
        accept(cases[moved], proposals.values[:, chosen], proposals.varying[chosen])

        cases = cases[~moved]
        blocks = blocks[~moved]
        tries_left -= n_tries


class _AngleBrackets:
    """The sequence of angles that each block tries.

    The first angle is anywhere on the ellipse. Each rejected angle becomes an end of the bracket
    around 0, from which the next is drawn. The sequence does not depend on the likelihood, so
    several angles can be tried at once.
    """

    def __init__(self, n_blocks: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.angle = rng.uniform(0, 2 * np.pi, n_blocks)
        self.low = self.angle - 2 * np.pi
        self.high = self.angle.copy()

    def next_angles(self, blocks: Index, n_tries: int) -> Array:
        """Return the next angles of some blocks, with the shape (tries, blocks)."""
        angle = self.angle[blocks]
        low = self.low[blocks]
        high = self.high[blocks]
        uniforms = self.rng.random((n_tries, len(blocks)))
        angles = np.empty_like(uniforms)
        for attempt, uniform in enumerate(uniforms):
            angles[attempt] = angle
            low = np.where(angle < 0, angle, low)
            high = np.where(angle < 0, high, angle)
            angle = low + (high - low) * uniform
        self.angle[blocks] = angle
        self.low[blocks] = low
        self.high[blocks] = high
        return angles
