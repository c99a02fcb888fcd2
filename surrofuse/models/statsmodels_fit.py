"""Fit one unpenalised GLM with statsmodels, and check that the fit reached a finite optimum.

statsmodels uses iteratively reweighted least squares (IRLS), from its own starting values. IRLS
does not halve a step that goes too far, and does not detect quasi-separation. A fit that fails is
therefore not returned, and the caller turns to the solver in `newton.py`.
"""

import copy
import warnings
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import ModelWarning

from surrofuse.arrays import Array
from surrofuse.models.families import Family
from surrofuse.models.glm import FittedGLM
from surrofuse.models.linalg.regressors import Regressors

MAX_ITERATIONS = 20
"""An ordinary fit needs about 5 to 15 iterations. A separated fit uses them all, to no purpose."""

STEP_TOLERANCE = 1e-7
"""IRLS stops when no coefficient changes by more than about this many standard errors."""

MIN_INFORMATION = 1e-6
"""On an orthonormal basis, a smaller eigenvalue of the information may be due to separation."""

MAX_CONDITION_NUMBER = 1e6
"""A larger ratio of those eigenvalues may be due to a mean on the edge of its range, such as a
probability of 1 under the identity link. IRLS stops there whether or not it is at the optimum."""


@np.errstate(all="ignore")
def fit_with_statsmodels(
    family: Family, x: Regressors, y: Array, weights: Array, offset: Array | None
) -> FittedGLM | None:
    """Return statsmodels' fit, or None if statsmodels did not reach a finite optimum.

    `x` must be orthonormal. `y`, `weights` and `offset` have the shape (rows,).
    """
    # This is the dispersion φ of a model with only an intercept. Since XᵀX = I, each coefficient's
    # variance is about φ/W, where W is the working weight at the mean of y.
    dispersion = family.unit(y, weights[None])[0]
    mean_y = np.array([weights @ y / weights.sum()])
    working_weight = family.fisher(family.link(mean_y))[0]
    standard_error = np.sqrt(dispersion / working_weight)
    if not np.isfinite(standard_error):
        return None

    with warnings.catch_warnings():
        # The package gives its own warnings about separation and convergence.
        warnings.simplefilter("ignore", ModelWarning)
        try:
            model = GLM(
                y, x.values, statsmodels_family(family), offset, var_weights=weights, hasconst=False
            )
            # The default criterion, the change in deviance, stops too soon for a link such as the
            # probit. The coefficients do not depend on the scale, so it is not estimated.
            result = model.fit(
                maxiter=MAX_ITERATIONS,
                tol=STEP_TOLERANCE * standard_error,
                tol_criterion="params",
                scale=1.0,
            )
        except (ValueError, np.linalg.LinAlgError):
            # An iterate had an impossible mean, or overflowed.
            return None

    fit = FittedGLM(
        family,
        y,
        weights,
        offset,
        coef=result.params,
        converged=np.asarray(result.converged),
        divergence=np.zeros(x.rank),
        iterations=result.fit_history["iteration"],
        fitted_by_statsmodels=True,
    )
    if result.converged and _is_finite_optimum(fit, x, dispersion):
        return fit
    return None


def _is_finite_optimum(fit: FittedGLM, x: Regressors, dispersion: float) -> bool:
    """Check that the score U is zero, and that the information H is far from singular.

    IRLS can converge elsewhere, because statsmodels clips a mean that is far in a link's tail.
    """
    family = fit.family
    score, information = family.newton_system(x, fit.y, fit.weights, fit.eta(x))
    # The score is NaN if a mean is impossible.
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        return False
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    if family.can_separate and eigenvalues[0] < MIN_INFORMATION:
        return False
    if eigenvalues[-1] >= MAX_CONDITION_NUMBER * eigenvalues[0]:
        return False
    # With the Newton decrement UᵀH⁻¹U, √(decrement/φ) is the distance to the optimum in standard
    # errors.
    decrement = np.sum((score @ eigenvectors) ** 2 / eigenvalues)
    return bool(np.sqrt(decrement / dispersion) < 10 * STEP_TOLERANCE)


def statsmodels_family(family: Family) -> Any:
    """Return a copy of the statsmodels family that does not warn about its link.

    statsmodels warns if a link can give impossible means. This package checks the means itself.
    """
    copied = copy.copy(family.glm)
    copied.safe_links = [type(copied.link)]
    return copied
