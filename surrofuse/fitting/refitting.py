"""Make a variant of some fitted nuisance models, and refit only the models that it affects.

A variant is a sensitivity analysis, a subgroup analysis, or the analysis with some fits replaced.
It shares all the unaffected fits with the original, which is never modified.

Each function puts a copy of the dictionary of fits into the new `FittedNuisances`, and then updates
that copy in the order of fitting. So each refitted model reads the new fits of the earlier ones.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from surrofuse.arrays import ARMS, Array
from surrofuse.fitting.fit_nuisances import build_submodel, compute_inputs, resolve_rare_levels
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Shift, SubmodelKey
from surrofuse.fitting.solver_choice import fit_submodel
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.nuisance import find_dependents


def refit_with_shift(fits: FittedNuisances, shift: Shift) -> FittedNuisances:
    """Return the fits for a sensitivity analysis that shifts the outcome model's predictions.

    `shift` is added to the trial's linear predictor in the treated arm and in the control arm. It
    violates mean exchangeability, which is Assumption 3 of Hu, Zhou and Wu.
    """
    changed_arms = [
        arm for arm, old, new in zip(ARMS, fits.shift, shift, strict=True) if old != new
    ]
    if not changed_arms:
        return fits
    return _refit_dependents(
        replace(fits, shift=shift), {fits.problem.outcome_model.name}, changed_arms
    )


def replace_and_refit(
    fits: FittedNuisances, new_fits: Mapping[SubmodelKey, ModelFit]
) -> FittedNuisances:
    """Replace some of the fits, and refit the models that depend on them."""
    changed_names = {name for name, _ in new_fits}
    return _refit_dependents(
        replace(fits, submodel_fits={**fits.submodel_fits, **new_fits}), changed_names, ARMS
    )


def _refit_dependents(
    fits: FittedNuisances, changed_names: Collection[str], changed_arms: Collection[int]
) -> FittedNuisances:
    """Refit the models that depend on the named ones, whose predictions changed in some arms."""
    submodel_fits = dict(fits.submodel_fits)
    variant = replace(fits, submodel_fits=submodel_fits)
    for nuisance in find_dependents(variant.problem.nuisances.values(), changed_names):
        for arm in variant.problem.model_arms(nuisance):
            if arm is None:
                # A pooled fit passes a change in one arm on to both arms.
                changed_arms = ARMS
            elif arm not in changed_arms:
                continue
            submodel = submodel_fits[nuisance.name, arm].submodel
            inputs = compute_inputs(variant, nuisance, arm, submodel.rows)
            submodel_fits[nuisance.name, arm] = fit_submodel(variant, submodel, inputs)
        submodel_fits |= resolve_rare_levels(variant, nuisance)
    return variant


def refit_in_subgroup(
    fits: FittedNuisances, subgroup: Array, also_refit: Collection[str] = ()
) -> FittedNuisances:
    """Return the fits for the effect in a subgroup.

    `subgroup` has a factor for each row's weight, which is 0 outside the subgroup. The models that
    are declared `by_subgroup` are refitted on the subgroup's rows. So are the models named in
    `also_refit`, and all that depend on those.
    """
    nuisances = dict(fits.problem.nuisances)
    dependent_names = [
        nuisance.name for nuisance in find_dependents(nuisances.values(), also_refit)
    ]
    for name in [*also_refit, *dependent_names]:
        nuisances[name] = replace(nuisances[name], by_subgroup=True)
    problem = fits.problem.with_changes(subgroup=subgroup, nuisances=nuisances)

    submodel_fits = dict(fits.submodel_fits)
    variant = replace(fits, problem=problem, submodel_fits=submodel_fits)
    for nuisance in nuisances.values():
        if not nuisance.by_subgroup:
            continue
        for arm in problem.model_arms(nuisance):
            submodel, inputs = build_submodel(variant, nuisance, arm)
            submodel_fits[nuisance.name, arm] = fit_submodel(variant, submodel, inputs)
        submodel_fits |= resolve_rare_levels(variant, nuisance)
    return variant


def apply_variant_to_resamples(
    resamples: FittedNuisances, variant: FittedNuisances, point_fits: FittedNuisances
) -> FittedNuisances:
    """Apply the shift or the subgroup of `variant` to the fits of some bootstrap resamples.

    `variant` and `resamples` must both come from `point_fits`. The submodels that the variant
    refitted are now refitted to the resamples, starting from the variant's estimates.
    """
    submodel_fits = dict(resamples.submodel_fits)
    new_resamples = replace(
        resamples, problem=variant.problem, shift=variant.shift, submodel_fits=submodel_fits
    )
    for nuisance in variant.problem.nuisances.values():
        keys = [(nuisance.name, arm) for arm in point_fits.problem.model_arms(nuisance)]
        changed_keys = [
            key for key in keys if variant.submodel_fits[key] is not point_fits.submodel_fits[key]
        ]
        for key in changed_keys:
            start_from = variant.submodel_fits[key]
            submodel = start_from.submodel
            inputs = compute_inputs(new_resamples, nuisance, submodel.arm, submodel.rows)
            submodel_fits[key] = fit_submodel(new_resamples, submodel, inputs, start_from)
        if changed_keys:
            submodel_fits |= resolve_rare_levels(new_resamples, nuisance)
    return new_resamples
