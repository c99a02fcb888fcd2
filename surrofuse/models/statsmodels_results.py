"""Present a fitted GLM as statsmodels results, with coefficients for the user's own columns.

Both statsmodels and the package's own solver fit a GLM on a transformation of the user's columns.
The results object that is built here has the same fit in terms of the columns themselves. It lets
the user call `summary`, `predict` and so on, whichever solver was used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as sm

from surrofuse.arrays import Array
from surrofuse.models import glm
from surrofuse.models.firth import Firth
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.models.statsmodels_fit import statsmodels_family


class GLM(sm.GLM):
    """statsmodels' GLM, for columns that are known to have full rank.

    The class keeps the name GLM because statsmodels prints that name in a summary.
    """

    def initialize(self) -> None:
        """Set the degrees of freedom without computing the rank of the matrix."""
        n_rows, rank = self.exog.shape
        self.wnobs = n_rows
        self.df_model = rank - 1
        self.df_resid = n_rows - rank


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


def as_statsmodels(
    fit: glm.FittedGLM,
    x: Regressors,
    columns: pd.DataFrame,
    transform: Array,
    response_name: str,
    build_columns: Callable[[Any], Any],
) -> Any:
    """Return a single fit as statsmodels results, without fitting it again.

    `columns` has the user's columns on the fitting rows, without any redundant column. The model
    was fitted on the regressors `x`, which equal `columns @ transform` and have the shape (rows,
    rank). `build_columns` makes the user's columns from new data.
    """
    family = fit.family
    eta = fit.eta(x)
    response = pd.Series(fit.y, columns.index, name=response_name)
    model = GLM(response, columns, statsmodels_family(family), fit.offset, var_weights=fit.weights)

    # Set the attributes that statsmodels would have set while fitting.
    weights = fit.weights
    if isinstance(family, Firth):
        # Firth's fit is a logistic regression in which each row's weight is raised by its leverage.
        weights = family.augmented_weights(x, weights, eta)
    model.mu = family.mean(eta)
    model.weights = weights * family.fisher(eta)
    model.scale = float(fit.dispersion(x))
    model.df_model = x.rank - 1
    model.df_resid = max(len(eta) - x.rank, 1)

    # The information is XᵀWX plus any ridge, for the coefficients of `x`.
    information = x.gram(np.asarray(model.weights))
    if fit.penalty is not None:
        information += np.diag(fit.penalty)
    unscaled_covariance = transform @ np.linalg.pinv(information) @ transform.T

    result = NamedResults(model, transform @ fit.coef, unscaled_covariance, model.scale)
    result.build_columns = build_columns
    result.method = _method_name(fit)
    result.converged = fit.has_finite_optimum
    result.fit_history = {"iteration": fit.iterations}
    result.mle_settings = {"optimizer": "IRLS" if fit.fitted_by_statsmodels else "newton"}
    return sm.GLMResultsWrapper(result)


def _method_name(fit: glm.FittedGLM) -> str:
    """Return the text of the summary's "Method" line, which names the solver or the penalties."""
    if fit.fitted_by_statsmodels:
        return "IRLS"
    penalties = []
    if isinstance(fit.family, Firth):
        penalties.append("Firth")
    if fit.ridge is not None:
        penalties.append("ridge")
    if not penalties:
        return "Newton"
    return " + ".join(penalties)
