"""Fit the nuisance models in order, for the point estimate, for resamples or for folds.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. Its inputs are its
response, weights and offset, and they may depend on the predictions of earlier models.

Bootstrap resamples and cross-fitting folds differ only in their row weights. Many such replicates
are therefore fitted at once, from weights of shape (replicates, rows).
"""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.fitting.fitted_nuisances import FittedNuisances, SubmodelKey
from surrofuse.fitting.rare_levels import fill_undetermined_coefficients
from surrofuse.fitting.requirements import check_arms, check_can_be_fitted, check_can_predict
from surrofuse.fitting.solver_choice import fit_submodel
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.parallel import with_progress
from surrofuse.problem.nuisance import Arms, Nuisance
from surrofuse.problem.problem import Problem


def fit_nuisances(
    problem: Problem,
    weights: Array | None = None,
    *,
    point_fits: FittedNuisances | None = None,
    fold: Index | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool | None = False,
    existing_fits: Mapping[SubmodelKey, ModelFit] | None = None,
    is_simulated: bool = False,
) -> FittedNuisances:
    """Fit all the nuisance models of a problem.

    Parameters
    ----------
    problem : Problem
        The models' declarations and design matrices, and the rows.
    weights : array, optional
        The row weights, with shape (replicates, rows). By default they are the sample's weights.
    point_fits : FittedNuisances, optional
        For resamples, the fits of the point estimate. Their submodels are reused, and their
        coefficients are the starting values. A model that is declared `fixed` is not refitted.
    fold : array, optional
        For cross-fitting, each row's fold.
    seed : int
        The seed of any machine-learning models.
    check : bool
        Whether to raise an error if the rows cannot support a model. Resamples are never checked.
    progress : bool or None
        Whether to show a progress bar.
    existing_fits : mapping, optional
        Submodel fits that are kept as they are. A model must have all its arms here, or none.
    is_simulated : bool
        Whether the data are one of a simulation's many draws.
    """
    if weights is None:
        weights = problem.sample.weights
    submodel_fits = dict(existing_fits or {})
    if point_fits is not None:
        submodel_fits |= {
            key: fit for key, fit in point_fits.submodel_fits.items() if fit.submodel.nuisance.fixed
        }
    elif check:
        check_arms(problem)

    # `fits` shares the dictionary that the loop fills, so each model can read the earlier ones.
    fits = FittedNuisances(problem, weights, submodel_fits, fold, seed, is_simulated=is_simulated)
    for nuisance in with_progress(list(problem.nuisances.values()), "Models", progress):
        first_arm = problem.model_arms(nuisance)[0]
        if (nuisance.name, first_arm) in submodel_fits:
            continue
        if point_fits is None:
            submodel_fits |= _fit_from_scratch(fits, nuisance, check)
        else:
            submodel_fits |= _fit_to_resamples(fits, nuisance, point_fits)
        submodel_fits |= resolve_rare_levels(fits, nuisance)
    return fits


def _fit_from_scratch(
    fits: FittedNuisances, nuisance: Nuisance, check: bool
) -> dict[SubmodelKey, ModelFit]:
    """Build the submodels of one nuisance model, check them if asked to, and fit them."""
    built = [build_submodel(fits, nuisance, arm) for arm in fits.problem.model_arms(nuisance)]
    if check:
        for submodel, inputs in built:
            check_can_be_fitted(submodel, inputs)
        check_can_predict([submodel for submodel, _ in built])
    return {
        (nuisance.name, submodel.arm): fit_submodel(fits, submodel, inputs)
        for submodel, inputs in built
    }


def _fit_to_resamples(
    fits: FittedNuisances, nuisance: Nuisance, point_fits: FittedNuisances
) -> dict[SubmodelKey, ModelFit]:
    """Fit one nuisance model under the weights of `fits`, starting from its point estimate."""
    new_fits = {}
    for arm in fits.problem.model_arms(nuisance):
        point_fit = point_fits.submodel_fits[nuisance.name, arm]
        submodel = point_fit.submodel
        inputs = compute_inputs(fits, nuisance, arm, submodel.rows)
        new_fits[nuisance.name, arm] = fit_submodel(fits, submodel, inputs, point_fit)
    return new_fits


def build_submodel(
    fits: FittedNuisances, nuisance: Nuisance, arm: int | None
) -> tuple[Submodel, dict[str, Array]]:
    """Return a nuisance model's submodel in one arm, and its inputs.

    The submodel has those of the declared rows that have a weight in at least one replicate.
    """
    problem = fits.problem
    # A counterfactual model is fitted on the rows of both arms, as if they were all in this arm.
    arm_of_rows = None if nuisance.arms is Arms.COUNTERFACTUAL else arm
    rows = problem.rows(nuisance.fitted_on, arm_of_rows)
    inputs = compute_inputs(fits, nuisance, arm, rows)
    has_weight = np.atleast_2d(inputs["weights"] != 0).any(axis=0)
    if not has_weight.all():
        rows = rows[has_weight]
        inputs = compute_inputs(fits, nuisance, arm, rows)

    is_stack_of_data_sets = problem.sample.weights.ndim == 2
    rows_in_use = inputs["weights"] != 0 if is_stack_of_data_sets else None
    # A declaration may compute its own columns, or constants for all resamples, from earlier fits.
    quantities = problem.quantities_class(fits, arm, rows, reader=nuisance, out_of_fold=False)
    columns = None if nuisance.columns is None else nuisance.columns(quantities)
    constants = None if nuisance.constants is None else nuisance.constants(quantities)
    return Submodel(problem, nuisance, arm, rows, rows_in_use, columns, constants), inputs


@np.errstate(all="ignore")
def compute_inputs(
    fits: FittedNuisances, nuisance: Nuisance, arm: int | None, rows: Index
) -> dict[str, Array]:
    """Evaluate a nuisance model's declared inputs at some rows, as arrays of shape (..., rows).

    The result always has "weights", which are the row weights times any declared weights. `fits`
    must already hold the models that the inputs use. In cross-fitting, each fold's inputs come from
    that same fold's earlier fits.
    """
    quantities = fits.problem.quantities_class(fits, arm, rows, reader=nuisance, out_of_fold=False)
    inputs = {name: function(quantities) for name, function in nuisance.inputs.items()}
    row_weights = fits.problem.fitting_weights(nuisance, fits.weights).take(rows, axis=-1)
    declared_weights = inputs.get("weights", 1.0)
    if np.ndim(declared_weights) == 0 and declared_weights == 1:
        inputs["weights"] = row_weights
    else:
        inputs["weights"] = row_weights * declared_weights
    return inputs


def resolve_rare_levels(fits: FittedNuisances, nuisance: Nuisance) -> dict[SubmodelKey, ModelFit]:
    """Give values to the coefficients that a model's rows do not determine, as for an absent level.

    `fits` must already hold the model's fits in all its arms. The completed fits are returned.
    """
    keys = [(nuisance.name, arm) for arm in fits.problem.model_arms(nuisance)]
    arm_fits = [fits.submodel_fits[key] for key in keys]
    resolved = fill_undetermined_coefficients(
        arm_fits, fits.weights, cross_fitted=fits.fold is not None
    )
    return dict(zip(keys, resolved, strict=True))
