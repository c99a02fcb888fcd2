"""The point fit by statsmodels, and its results in the user's own columns."""

from __future__ import annotations

import copy
import gc
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as sm

from surrofuse.arrays import Array, weighted_gram
from surrofuse.models.firth import Firth
from surrofuse.models.glm import GLM
from surrofuse.models.regressors import Regressors


def polished(fit: GLM, x: Regressors) -> GLM:
    """The point fit. Newton's method has found a start, and statsmodels iterates from there.

    statsmodels alone neither halves a bad step nor notices quasi-separation. A fit that has no
    optimum is left where Newton's method stopped.
    """
    if not fit.sound:
        return fit
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of exact fits and unsafe links; both are checked here
        model = _model(fit, x, x.values, hasconst=False)
        result = model.fit(start_params=fit.coef, scale=1.0, rtol=1e-10)
    gc.collect(1)  # IRLS leaves copies of the matrix in reference cycles
    return replace(fit, coef=result.params, iterations=result.fit_history["iteration"])


def as_statsmodels(
    fit: GLM, x: Regressors, columns: pd.DataFrame, transform: Array, name: str
) -> Any:
    """The fit as statsmodels results for `columns`, which `transform` turns into `x`."""
    family, eta = fit.family, fit.eta(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = _model(fit, x, columns, name=name)
    model.df_model, model.df_resid = x.rank - 1, len(eta) - x.rank
    model.mu, model.weights = family.mean(eta), model.var_weights * family.fisher(eta)
    model.scale = float(fit.dispersion(x))
    covariance = transform @ np.linalg.pinv(weighted_gram(x.values, model.weights)) @ transform.T
    result = sm.GLMResults(model, transform @ fit.coef, covariance, model.scale)
    result.method = "IRLS (Firth)" if isinstance(family, Firth) else "IRLS"
    result.converged = fit.sound
    result.fit_history = {"iteration": fit.iterations}
    result.mle_settings = {"optimizer": "IRLS", "wls_method": "lstsq"}
    return sm.GLMResultsWrapper(result)


def _model(
    fit: GLM, x: Regressors, columns: Any, name: str = "", hasconst: bool | None = None
) -> Any:
    family, y, weights = fit.family, fit.y, fit.weights
    if isinstance(family, Firth):
        y, weights = family.augmented(x.values, y, weights, fit.eta(x))
    response = pd.Series(y, name=name) if name else y
    glm = copy.copy(family.glm)
    return sm.GLM(response, columns, glm, fit.offset, var_weights=weights, hasconst=hasconst)
