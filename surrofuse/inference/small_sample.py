"""The sandwich's two small-sample corrections. Both fade as the sample grows.

**Leverage.** A fit follows its own rows, so their residuals understate their errors. Each unit's
influence is scaled up by its largest leverage h in any fit or weighted mean. One factor for the
whole influence keeps the cancellations between its parts, such as that of the outcome's origin.

**Sparse binary outcomes.** Where the model predicts almost perfectly, the residuals are small just
when the fit is least certain, and under separation they vanish. So the sandwich is evaluated at
Firth's estimate, and counts the h/2 events and h/2 non-events that it adds to a row of leverage h.
These total one row for each coefficient. The point estimate is not affected. A penalised fit has
those rows in it already, and its residuals show most of its error. There they serve only as a floor
under the observational part of the variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array, span
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.influence import Influence
from surrofuse.inference.units import Covariance, by_unit
from surrofuse.models.firth import Augmented
from surrofuse.models.glm import GLM
from surrofuse.nuisances.block import Fit
from surrofuse.nuisances.declaration import Left
from surrofuse.nuisances.fitting import Fits, Key
from surrofuse.nuisances.regression import RegressionFit
from surrofuse.nuisances.sample import Sample

MAX_LEVERAGE = 0.75
"""Fay and Graubard's bound, which keeps a unit that is fitted exactly from a division by zero."""
FIRTH_TOLERANCE = 1e-10


def inflation(influence: Influence, sample: Sample) -> Array:
    """The factor for each unit: (1 − h)^(−1/2) in the trial, and 1/(1 − h) in the other study.

    These are HC2 and HC3. The first is about unbiased where randomization bounds the weights.
    The observational weights have heavy tails, and need the second.
    """
    leverage = by_unit(np.stack(influence.shares), sample).max(axis=0)
    for fit, through in influence.through.items():
        own = through.leverage
        if own is not None and any(slope.any() for slope in influence.slopes[fit].values()):
            units = span(fit.block.rows) if sample.cluster is None else slice(len(own))
            leverage[..., units] = np.maximum(leverage[..., units], own)
    trial_rows, all_rows = by_unit(np.stack([sample.in_trial, np.ones(sample.n)]), sample)
    return (1 - np.minimum(leverage, MAX_LEVERAGE)) ** (0.5 * trial_rows / all_rows - 1)


def bias_reduced(fits: Fits) -> Fits:
    """The same fits, with a binary outcome's moved to Firth's estimate."""
    moved: dict[Key, Fit] = {}
    for fit in _binary_outcome_fits(fits):
        block, glm = fit.block, fit.glm
        if not isinstance(glm.family, Augmented) and glm.ridge is None:
            family = Augmented(glm.family, FIRTH_TOLERANCE)
            firth = GLM.fit(family, block.regressors, glm.y, glm.weights, glm.offset)
            # An iterate that is still creeping along a flat ridge serves as well as the optimum.
            coef = np.where(
                np.isfinite(firth.coef).all(axis=-1, keepdims=True), firth.coef, glm.coef
            )
            moved[block.name, block.arm] = replace(fit, glm=replace(glm, coef=coef))
    return fits.replacing(moved) if moved else fits


def added_rows(influence: Influence, fits: Fits, covariance: Covariance) -> list[Array]:
    """The added events' and non-events' contributions to the covariance of the arm means."""
    factors, outcome_fits = [], _binary_outcome_fits(fits)
    for fit in outcome_fits:
        by_y = influence.slopes[None]["y", None][..., span(fit.block.rows)]
        mean = fit.glm.family.mean(fit.glm.eta(fit.block.regressors))
        leverage = np.clip(np.asarray(influence.through[fit].row_leverage), 0, 1)
        squares = leverage / 2 * ((1 - mean) ** 2 + mean**2)
        factors.append(by_y * np.sqrt(squares)[..., None, :])
    if any(fit.glm.ridge is not None for fit in outcome_fits):
        seen = covariance.matrix @ EFFECT @ EFFECT - covariance.trial_part
        floor = sum(((EFFECT @ factor) ** 2).sum(axis=-1) for factor in factors)
        short = np.sqrt(np.maximum(1 - seen / floor, 0))[..., None, None]
        factors = [factor * short for factor in factors]
    return factors


def _binary_outcome_fits(fits: Fits) -> list[RegressionFit]:
    """The fits of a 0/1 outcome, which may be censored. Proportions have no events to add."""
    sample = fits.problem.sample
    y, endpoint = sample.outcome[..., sample.n_rct :], fits.problem.options.endpoint
    if not (((y == 0) | (y == 1)).all() if endpoint is None else endpoint.measure == "risk"):
        return []
    return [
        fit
        for fit in fits
        if isinstance(fit, RegressionFit)
        and fit.block.nuisance.left is Left.OUTCOME
        and fit.glm.family.binary
    ]
