"""Choose the solver of a submodel, which is one nuisance model in one arm or in both.

An ordinary GLM is fitted by statsmodels. The package's own Newton solver fits the GLMs that
statsmodels cannot fit, or would fit too slowly. The manual's page on solvers has the measurements.
"""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit, fit_regression
from surrofuse.fitting.learner_fit import fit_learner
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.models.families import Family, Linear, Logistic
from surrofuse.models.statsmodels_fit import fit_with_statsmodels

MAX_STATSMODELS_CELLS = 100_000
"""statsmodels fits a GLM only if its rows times its columns are at most this number."""

_ORDINARY_FAMILIES = (Family, Linear, Logistic)
"""Any other subclass of `Family`, such as Firth's, has an equation that statsmodels lacks."""


@np.errstate(all="ignore")
def fit_submodel(
    fits: FittedNuisances,
    submodel: Submodel,
    inputs: Mapping[str, Array],
    start_from: ModelFit | None = None,
) -> ModelFit:
    """Fit one submodel by a machine-learning model, by its declared solver, or else as a GLM.

    `fits` has the earlier models' fits. `inputs` has the response, the weights and any offset, with
    shape (..., fitting rows). `start_from` is a similar fit, whose coefficients may serve as
    starting values. If statsmodels finds no finite optimum, the package's own solver takes over.
    """
    if submodel.learner is not None:
        # Each replicate is a fold here, and gives the weight 0 to the rows that it holds out.
        return fit_learner(submodel, inputs, held_out=fits.weights == 0, seed=fits.seed)
    if submodel.nuisance.solver is not None:
        return submodel.nuisance.solver(submodel, inputs, start_from)
    if _suits_statsmodels(fits, submodel):
        glm = fit_with_statsmodels(
            submodel.family,
            submodel.regressors,
            inputs["response"],
            inputs["weights"],
            inputs.get("offset"),
        )
        if glm is not None:
            return RegressionFit(submodel, glm)
    return fit_regression(submodel, inputs, start_from)


def _suits_statsmodels(fits: FittedNuisances, submodel: Submodel) -> bool:
    """Say whether a GLM is an unpenalised fit for the point estimate, and is small enough."""
    if _is_one_of_many(fits, submodel):
        return False
    if submodel.ridge is not None or type(submodel.family) not in _ORDINARY_FAMILIES:
        return False
    if submodel.columns is not None:
        # The checks of statsmodels' fit need an orthonormal basis. Columns that were built in place
        # of a formula's may lack one.
        return False
    return 0 < len(submodel.rows) * submodel.basis.rank <= MAX_STATSMODELS_CELLS


def _is_one_of_many(fits: FittedNuisances, submodel: Submodel) -> bool:
    """Say whether the same model is fitted many times, so that the time of each fit matters."""
    has_replicates = fits.weights.ndim == 2
    is_imputed = fits.problem.options.missing == "impute"
    # A sensitivity analysis, a subgroup or a small-sample correction replaces an existing fit.
    is_refit = (submodel.name, submodel.arm) in fits.submodel_fits
    return has_replicates or is_imputed or is_refit or fits.is_simulated
