"""Present a fitted GLM as statsmodels results, with coefficients for the user's own columns.

This package fits a GLM with its own solver, on a transformation of the user's columns. The results
object that is built here lets the user call `summary`, `predict` and so on, as in statsmodels.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as sm

from surrofuse.arrays import Array
from surrofuse.models import glm
from surrofuse.models.firth import Firth
from surrofuse.models.linalg.regressors import Regressors


class GLM(sm.GLM):
    """statsmodels' GLM, for columns that are known to have full rank.

    The class keeps the name GLM because statsmodels prints that name in a summary.
    """

    known_information: Array | None = None
    """The information matrix, if the model is only to take one Newton step with it."""

    def initialize(self) -> None:
        """Set the degrees of freedom without computing the rank of the matrix."""
        n_rows, rank = self.exog.shape
        self.wnobs = n_rows
        self.df_model = rank - 1
        self.df_resid = n_rows - rank

    def loglike(self, params: Array, scale: float | None = None) -> float:
        """Return the log-likelihood, or NaN during a Newton step, which does not need it."""
        if self.known_information is not None:
            return np.nan
        return super().loglike(params, scale)

    def score(self, params: Array, scale: float | None = None) -> Array:
        """Return the score, without copying the matrix."""
        return self.score_factor(params, scale=scale) @ self.exog

    def hessian(self, params: Array, *args: Any, **keywords: Any) -> Array:
        """Return the Hessian of the log-likelihood."""
        if self.known_information is None:
            return super().hessian(params, *args, **keywords)
        return -self.known_information


class NamedResults(sm.GLMResults):
    """statsmodels results that match a frame's columns by name, and not by position."""

    build_columns: Callable[[Any], Any]
    """The function that turns the user's new data into the model's columns."""

    def predict(self, exog: Any = None, *args: Any, **keywords: Any) -> Any:
        """Predict as in statsmodels, from the formula's variables or the model's own columns."""
        return super().predict(self.build_columns(exog), *args, **keywords)

    def get_prediction(self, exog: Any = None, *args: Any, **keywords: Any) -> Any:
        """Return predictions with their intervals. `exog` is as for `predict`."""
        return super().get_prediction(self.build_columns(exog), *args, **keywords)


def polished(fit: glm.FittedGLM, x: Regressors) -> glm.FittedGLM:
    """Let statsmodels take one last Newton step on a single fit, with its own score.

    statsmodels neither halves a bad step nor detects quasi-separation, so it starts where our
    solver ended. A fit that has no finite optimum, or has a ridge, is returned unchanged.
    """
    if not fit.has_finite_optimum or fit.ridge is not None:
        return fit
    y = fit.y
    weights = fit.weights
    if isinstance(fit.family, Firth):
        y, weights = fit.family.augmented(x, y, weights, fit.eta(x))
    with np.errstate(all="ignore"):
        family = _statsmodels_family(fit)
        model = GLM(y, x.values, family, fit.offset, var_weights=weights, hasconst=False)
        model.known_information = fit.information
        options = {"maxiter": 1, "ridge_factor": 0, "warn_convergence": False}
        try:
            coef = model.fit(fit.coef, method="newton", scale=1.0, **options).params
        except np.linalg.LinAlgError:
            return fit
    # Far in a link's tail statsmodels clips the mean, and its score is then not the model's.
    moved = (coef - fit.coef) @ fit.information @ (coef - fit.coef)
    return replace(fit, coef=coef) if moved < 1e-8 * fit.dispersion(x) else fit


def as_statsmodels(
    fit: glm.FittedGLM,
    x: Regressors,
    columns: pd.DataFrame,
    transform: Array,
    response_name: str,
    build_columns: Callable[[Any], Any],
) -> Any:
    """Return a single fit as statsmodels results, without fitting it again.

    `columns` has the user's columns on the fitting rows. The model was fitted on the regressors
    `x`, which equal `columns @ transform`. `build_columns` makes those columns from new data.
    """
    family = fit.family
    eta = fit.eta(x)
    response = pd.Series(fit.y, columns.index, name=response_name)
    model = GLM(response, columns, _statsmodels_family(fit), fit.offset, var_weights=fit.weights)

    # Set the attributes that statsmodels would have set while fitting.
    weights = fit.weights
    if isinstance(family, Firth):
        _, weights = family.augmented(x, fit.y, weights, eta)
    model.mu = family.mean(eta)
    model.weights = weights * family.fisher(eta)
    model.scale = float(fit.dispersion(x))
    model.df_model = x.rank - 1
    model.df_resid = max(len(eta) - x.rank, 1)

    information = x.gram(np.asarray(model.weights))
    if fit.penalty is not None:
        information += np.diag(fit.penalty)
    unscaled_covariance = transform @ np.linalg.pinv(information) @ transform.T

    result = NamedResults(model, transform @ fit.coef, unscaled_covariance, model.scale)
    result.build_columns = build_columns
    result.method = _method_name(fit)
    result.converged = fit.has_finite_optimum
    result.fit_history = {"iteration": fit.iterations}
    result.mle_settings = {"optimizer": "newton"}
    return sm.GLMResultsWrapper(result)


def _method_name(fit: glm.FittedGLM) -> str:
    """Return the text of the summary's "Method" line, which names the fit's penalties if any."""
    penalties = []
    if isinstance(fit.family, Firth):
        penalties.append("Firth")
    if fit.ridge is not None:
        penalties.append("ridge")
    if not penalties:
        return "Newton"
    return " + ".join(penalties)


def _statsmodels_family(fit: glm.FittedGLM) -> Any:
    """Return a copy of the fit's statsmodels family that does not warn about its link.

    statsmodels warns if a link can give impossible means. This package checks the means itself.
    """
    family = copy.copy(fit.family.glm)
    family.safe_links = [type(family.link)]
    return family
