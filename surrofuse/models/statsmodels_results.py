"""The point fit by statsmodels, and its results in the user's own columns."""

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
    """statsmodels' GLM on columns of full rank, which may be given its information."""

    known_information: Array | None = None

    def initialize(self) -> None:
        """Count the degrees of freedom without a search for the rank."""
        self.wnobs, rank = self.exog.shape
        self.df_model, self.df_resid = rank - 1, self.wnobs - rank

    def loglike(self, params: Array, scale: float | None = None) -> float:
        """The log-likelihood. A Newton step never uses it, so there it is skipped."""
        return np.nan if self.known_information is not None else super().loglike(params, scale)

    def score(self, params: Array, scale: float | None = None) -> Array:
        """The score, without a copy of the matrix."""
        return self.score_factor(params, scale=scale) @ self.exog

    def hessian(self, params: Array, *args: Any, **keywords: Any) -> Array:
        """The Hessian of the log-likelihood."""
        if self.known_information is None:
            return super().hessian(params, *args, **keywords)
        return -self.known_information


class NamedResults(sm.GLMResults):
    """statsmodels results that match a frame's columns by name, and not by position."""

    columns_of: Callable[[Any], Any]

    def predict(self, exog: Any = None, *args: Any, **keywords: Any) -> Any:
        """As in statsmodels. `exog` may have the formula's variables, or the fit's own columns."""
        return super().predict(self.columns_of(exog), *args, **keywords)

    def get_prediction(self, exog: Any = None, *args: Any, **keywords: Any) -> Any:
        """As in statsmodels, with `exog` as for `predict`."""
        return super().get_prediction(self.columns_of(exog), *args, **keywords)


def polished(fit: glm.GLM, x: Regressors) -> glm.GLM:
    """The point fit: statsmodels takes the last Newton step, on its own score.

    statsmodels alone neither halves a bad step nor notices quasi-separation, so it starts where
    our solver ended. A fit that has no optimum, or has a ridge, is left there.
    """
    if not fit.sound or fit.ridge is not None:
        return fit
    y, weights = fit.y, fit.weights
    if isinstance(fit.family, Firth):
        y, weights = fit.family.augmented(x, y, weights, fit.eta(x))
    with np.errstate(all="ignore"):
        model = GLM(y, x.values, _family(fit), fit.offset, var_weights=weights, hasconst=False)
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
    fit: glm.GLM,
    x: Regressors,
    columns: pd.DataFrame,
    transform: Array,
    name: str,
    columns_of: Callable[[Any], Any],
) -> Any:
    """The fit as statsmodels results for `columns`, which `transform` turns into `x`."""
    family, eta, weights = fit.family, fit.eta(x), fit.weights
    response = pd.Series(fit.y, columns.index, name=name)
    model = GLM(response, columns, _family(fit), fit.offset, var_weights=weights)
    if isinstance(family, Firth):
        weights = family.augmented(x, fit.y, weights, eta)[1]
    model.mu, model.weights = family.mean(eta), weights * family.fisher(eta)
    model.scale = float(fit.dispersion(x))
    information = x.gram(np.asarray(model.weights))
    information += 0 if fit.penalty is None else np.diag(fit.penalty)
    covariance = transform @ np.linalg.pinv(information) @ transform.T
    model.df_model, model.df_resid = x.rank - 1, max(len(eta) - x.rank, 1)
    result = NamedResults(model, transform @ fit.coef, covariance, model.scale)
    result.columns_of = columns_of
    penalties = ["Firth"] * isinstance(family, Firth) + ["ridge"] * (fit.ridge is not None)
    result.method = " + ".join(penalties) or "Newton"
    result.converged = fit.sound
    result.fit_history = {"iteration": fit.iterations}
    result.mle_settings = {"optimizer": "newton"}
    return sm.GLMResultsWrapper(result)


def _family(fit: glm.GLM) -> Any:
    """A copy that takes its link without a warning. Impossible means are checked for here."""
    family = copy.copy(fit.family.glm)
    family.safe_links = [type(family.link)]
    return family
