"""Fit many replicates of one GLM at once, by Newton's method on an orthonormal basis."""

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, diagonal, replicate, row_dots
from surrofuse.models.families import Family, Linear
from surrofuse.models.linalg.regressors import Regressors

MAX_ITERATIONS = 200
LARGE = 20_000
"""Past so many rows, a better start is worth looking for."""
FLAT = 1e-8
"""A gain in deviance below this is none. It is statsmodels' own tolerance."""


@dataclass(frozen=True)
class Solution:
    """One entry for each replicate."""

    coef: Array
    converged: Array
    divergence: Array
    """Under separation, the direction in which the coefficients were still moving; else zero."""
    information: Array
    """At the last iterate of the replicates that went on longest."""
    iterations: int


def unidentified_directions(x: Regressors, weights: Array) -> Array | None:
    """Each replicate's projector onto the directions that its rows lack; None if none lacks any."""
    # On an orthonormal basis the Gram matrix is near the identity, so these screens are safe.
    suspect: Array = np.arange(len(weights))
    if x.telling is not None:
        rows, few = x.telling
        suspect = suspect[np.linalg.eigvalsh(few.gram(weights[:, rows]))[:, 0] < 1e-9]
    if not suspect.size:
        return None
    gram = x.gram(weights[suspect] if len(suspect) < len(weights) else weights)
    small = np.linalg.slogdet(gram)[1] < np.log(1e-3)
    if not small.any():
        return None
    values, vectors = np.linalg.eigh(gram[small])
    projector = np.zeros((len(weights), x.rank, x.rank))
    projector[suspect[small]] = (vectors * (values < 1e-9)[:, None]) @ vectors.swapaxes(1, 2)
    return projector if projector.any() else None


@np.errstate(all="ignore")
def solve(
    family: Family,
    x: Regressors,
    y: Array,
    weights: Array,
    start: Array | None = None,
    unidentified: Array | None = None,
    offset: Array | None = None,
    ridge: Array | None = None,
) -> Solution:
    """Solve the score equations for each row of `weights`.

    `y` and `offset` are shared, or have a row for each replicate. The `unidentified` directions
    are held still. Without a `start`, the iterations follow statsmodels' own, so that a separated
    fit, which has no optimum, stops about where statsmodels would.
    """
    size = (len(weights), x.rank)
    penalty = np.zeros(size) + (0 if ridge is None else ridge)
    added = diagonal(penalty) + (0 if unidentified is None else unidentified)
    converged, divergence = np.zeros(len(weights), dtype=bool), np.zeros(size)
    if isinstance(family, Linear):
        y = y if offset is None else y - offset
        information = x.gram(weights)
        coef = _step(information + added, x.project(weights * y))
        return Solution(coef, np.isfinite(coef.sum(axis=1)), divergence, information, 1)

    unit, whole = family.unit(y, weights), (x, y, weights)
    if start is None and offset is None and not family.starts_at_zero:
        coef, step = _first_step(family, x, y, weights, added)
    else:
        coef, step = np.zeros(size) + (0 if start is None else start), np.zeros(size)

    solved = coef.copy()
    active: Array = np.arange(len(weights))
    gain: Array = np.full(len(weights), np.inf)  # the Newton decrement of the last step
    stretch: Array = np.ones(len(weights))
    # A penalised likelihood may have flat ridges, along which scoring creeps.
    for iteration in range(1, MAX_ITERATIONS * (10 if family.accelerate else 1) + 1):  # noqa: B007
        eta = x.predict(coef) if offset is None else x.predict(coef) + offset
        score, information = family.newton_system(x, y, weights, eta, penalty)
        score -= penalty * coef
        # A step that went far past the optimum on its line, or off the domain, is halved.
        left = row_dots(score, step)
        good = left >= -0.8 * gain
        proposal = _step(information + added, score)
        if family.accelerate:  # Barzilai and Borwein's step length
            stretch = np.where(good, stretch / np.maximum(1 - left / gain, 0.25), stretch / 2)
            proposal *= stretch.clip(0.5, 50, out=stretch)[:, None]
        before, gain = gain, np.where(good, row_dots(score, proposal), gain / 2)
        step = np.where(good[:, None], proposal, step / 2)
        coef = coef + np.where(good[:, None], step, -step)

        # Under separation the deviance flattens at a steady rate while η keeps moving.
        moving = row_dots(step, step) > 1e-4
        separated = family.can_separate & good & moving & (gain < FLAT) & (gain > 0.05 * before)
        tolerance = np.where(family.can_separate & moving, 1e-20, family.tolerance)
        done = separated | (good & (gain < tolerance * unit))
        solved[active] = coef
        finished = done | ~np.isfinite(coef).all(axis=1)
        if finished.any():
            converged[active[done]] = True
            divergence[active[separated]] = step[separated]
            go_on = ~finished
            if not go_on.any():
                break
            x, y, offset = x.subset(go_on), replicate(y, go_on), replicate(offset, go_on)
            penalty = penalty[go_on]
            active, coef, step, gain, stretch, weights, added, unit = (
                array[go_on] for array in (active, coef, step, gain, stretch, weights, added, unit)
            )
    return Solution(family.finished(*whole, solved), converged, divergence, information, iteration)


def _average(y: Array, weights: Array) -> Array:
    return (row_dots(weights, y) / weights.sum(axis=1))[:, None]


def _first_step(
    family: Family, x: Regressors, y: Array, weights: Array, added: Array
) -> tuple[Array, Array]:
    """The first iterate of IRLS, and the step to it from a constant fit, to halve if need be."""
    average = _average(y, weights)
    eta = family.link((y + (0.5 if family.binary else average)) / 2)
    fisher = family.fisher(eta)
    working = fisher * eta + family.gain(eta) * (y - family.mean(eta))
    coef = _step(x.gram(weights * fisher) + added, x.project(weights * working))
    constant = _step(x.gram(weights) + added, x.project(weights * family.link(average)))
    return coef, coef - constant


def _step(information: Array, score: Array) -> Array:
    """Solve each replicate's system. A ridge at rounding level keeps a singular one harmless."""
    ridge = 1e-15 * np.einsum("bkk->b", information) + 1e-300
    system = information.copy()
    np.einsum("bkk->bk", system)[:] += ridge[:, None]
    try:
        return np.linalg.solve(system, score[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.einsum("bjk,bk->bj", np.linalg.pinv(np.nan_to_num(system)), score)
