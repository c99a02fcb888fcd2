"""Vary a set of fits, and fit again only what the change reaches."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from surrofuse.arrays import ARMS, Array
from surrofuse.fitting.fit_nuisances import filled_in, fit_block, inputs_of, lay_out
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Key, Shift
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.nuisance import downstream


def shifted(fits: FittedNuisances, shift: Shift) -> FittedNuisances:
    """The fits under a breach of Assumption 3, which moves the outcome model's predictions."""
    arms = [arm for arm, old, new in zip(ARMS, fits.shift, shift, strict=True) if old != new]
    return _refit(replace(fits, shift=shift), {fits.problem.outcome.name}, arms) if arms else fits


def within(whole: FittedNuisances, subgroup: Array, also: Collection[str] = ()) -> FittedNuisances:
    """The fits for a subgroup's effect.

    Only what is declared so is fitted again, and those that `also` names, with all that read them.
    """
    declared, blocks = dict(whole.problem.nuisances), dict(whole.blocks)
    for name in [*also, *(each.name for each in downstream(declared.values(), also))]:
        declared[name] = replace(declared[name], by_subgroup=True)
    problem = whole.problem.varied(subgroup=subgroup, nuisances=declared)
    fits = replace(whole, problem=problem, blocks=blocks)
    for nuisance in (each for each in declared.values() if each.by_subgroup):
        for arm in problem.arms(nuisance):
            blocks[nuisance.name, arm] = fit_block(fits, *lay_out(fits, nuisance, arm))
        blocks |= filled_in(fits, nuisance)
    return fits


def varied_as(
    replicates: FittedNuisances, variant: FittedNuisances, point: FittedNuisances
) -> FittedNuisances:
    """Do to replicates of `point` what made `variant` of it: a shift, or a subgroup."""
    blocks = dict(replicates.blocks)
    fits = replace(replicates, problem=variant.problem, shift=variant.shift, blocks=blocks)
    for nuisance in variant.problem.nuisances.values():
        keys = [(nuisance.name, arm) for arm in point.problem.arms(nuisance)]
        changed = [key for key in keys if variant.blocks[key] is not point.blocks[key]]
        for key in changed:
            near = variant.blocks[key]
            inputs = inputs_of(fits, nuisance, near.block.arm, near.block.rows)
            blocks[key] = fit_block(fits, near.block, inputs, near)
        blocks |= filled_in(fits, nuisance) if changed else {}
    return fits


def replacing(fits: FittedNuisances, others: Mapping[Key, ModelFit]) -> FittedNuisances:
    """Put other fits in place."""
    moved = replace(fits, blocks={**fits.blocks, **others})
    return _refit(moved, {name for name, _ in others}, ARMS)


def _refit(
    start: FittedNuisances, changed: Collection[str], arms: Collection[int]
) -> FittedNuisances:
    blocks = dict(start.blocks)
    fits = replace(start, blocks=blocks)
    for nuisance in downstream(fits.problem.nuisances.values(), changed):
        for arm in fits.problem.arms(nuisance):
            if arm is None or arm in arms:
                block = blocks[nuisance.name, arm].block
                inputs = inputs_of(fits, nuisance, arm, block.rows)
                blocks[nuisance.name, arm] = fit_block(fits, block, inputs)
                arms = ARMS if arm is None else arms
        blocks |= filled_in(fits, nuisance)
    return fits
