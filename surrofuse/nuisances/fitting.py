"""The loop that fits the nuisances in order: for the point estimate, resamples or folds."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES
from surrofuse.nuisances.block import Block, Fit
from surrofuse.nuisances.declaration import Arms, Nuisance, downstream
from surrofuse.nuisances.learning import fit_learner
from surrofuse.nuisances.predictions import Rows
from surrofuse.nuisances.problem import Problem
from surrofuse.nuisances.rare_levels import completed
from surrofuse.nuisances.regression import fit_regression
from surrofuse.nuisances.requirements import check_arms, check_predictions, check_size
from surrofuse.parallel import with_progress

Shift = tuple[float, float]
"""How far the trial's outcome exceeds the observational one on the link scale: treated, control."""
NO_SHIFT: Shift = (0.0, 0.0)

Key = tuple[str, int | None]
"""A nuisance's name, and its arm."""


@dataclass(frozen=True)
class Fits:
    """Fitted nuisances, with one replicate for each row of `weights` if it has several."""

    problem: Problem
    weights: Array
    blocks: Mapping[Key, Fit]
    fold: Index | None = None
    """When cross-fitting, each row's fold. Replicate k is the fit that left fold k out."""
    seed: int = 0
    shift: Shift = NO_SHIFT

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.blocks.values())

    def of(self, name: str, arm: int | None) -> Fit | None:
        """The fit that predicts a nuisance in that arm. None if each arm has its own."""
        return self.blocks.get((name, arm)) or self.blocks.get((name, None))

    @property
    def converged(self) -> Array:
        """Whether every model converged, in each replicate."""
        return np.all([np.broadcast_to(f.converged, self.weights.shape[:-1]) for f in self], axis=0)

    @property
    def separated(self) -> Array:
        """Whether any model separates where that matters, in each replicate."""
        return np.any([fit.separated_rows(self.weights).any(axis=-1) for fit in self], axis=0)

    def export(self) -> dict[str, dict[str, Any]]:
        """The fitted models by name and arm; when cross-fitting, a list with one for each fold."""
        found: dict[str, dict[str, Any]] = {}
        for (name, arm), fit in self.blocks.items():
            folds = range(len(self.weights))
            value = fit.export(None) if self.fold is None else [fit.export(k) for k in folds]
            if fit.block.nuisance.listed:
                found.setdefault(name, {})[ARM_NAMES[arm]] = value
        return found

    def shifted(self, shift: Shift) -> Fits:
        """The fits under a breach of Assumption 3. Only what reads the outcome is fitted again."""
        arms = [arm for arm, old, new in zip(ARMS, self.shift, shift, strict=True) if old != new]
        return replace(self, shift=shift)._refit({"outcome"}, arms) if arms else self

    def within(self, subgroup: Array) -> Fits:
        """The fits for a subgroup's effect. Only what is declared so is fitted again."""
        blocks = dict(self.blocks)
        fits = replace(self, problem=replace(self.problem, subgroup=subgroup), blocks=blocks)
        for nuisance in (each for each in self.problem.nuisances.values() if each.by_subgroup):
            for arm in self.problem.arms(nuisance):
                blocks[nuisance.name, arm] = fit_block(fits, *_lay_out(fits, nuisance, arm))
        return fits

    def varied_as(self, variant: Fits, point: Fits) -> Fits:
        """Do to these replicates of `point` what made `variant` of it: a shift, or a subgroup."""
        blocks = dict(self.blocks)
        fits = replace(self, problem=variant.problem, shift=variant.shift, blocks=blocks)
        for nuisance in self.problem.nuisances.values():
            keys = [(nuisance.name, arm) for arm in self.problem.arms(nuisance)]
            changed = [key for key in keys if variant.blocks[key] is not point.blocks[key]]
            for key in changed:
                near = variant.blocks[key]
                inputs = _inputs(fits, nuisance, near.block.arm, near.block.rows)
                blocks[key] = fit_block(fits, near.block, inputs, near)
            blocks |= fits._completed(nuisance) if changed else {}
        return fits

    def replacing(self, fits: Mapping[Key, Fit]) -> Fits:
        """Put other fits in place, and fit again what reads them."""
        moved = replace(self, blocks={**self.blocks, **fits})
        return moved._refit({name for name, _ in fits}, ARMS)

    def _refit(self, changed: Collection[str], arms: Collection[int]) -> Fits:
        blocks = dict(self.blocks)
        fits = replace(self, blocks=blocks)
        for nuisance in downstream(self.problem.nuisances.values(), changed):
            for arm in self.problem.arms(nuisance):
                if arm is None or arm in arms:
                    block = blocks[nuisance.name, arm].block
                    inputs = _inputs(fits, nuisance, arm, block.rows)
                    blocks[nuisance.name, arm] = fit_block(fits, block, inputs)
                    arms = ARMS if arm is None else arms
            blocks |= fits._completed(nuisance)
        return fits

    def _completed(self, nuisance: Nuisance) -> dict[Key, Fit]:
        keys = [(nuisance.name, arm) for arm in self.problem.arms(nuisance)]
        whole = completed([self.blocks[key] for key in keys], self.weights, self.fold is not None)
        return dict(zip(keys, whole, strict=True))


def fit_nuisances(
    problem: Problem,
    weights: Array | None = None,
    *,
    near: Fits | None = None,
    fold: Index | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool | None = False,
) -> Fits:
    """Fit every nuisance in order, under the sample's weights or under each row of `weights`.

    Replicates keep the blocks of the fits `near`, and start from them. Otherwise each block is
    laid out in turn, and with `check` one that cannot do its job is refused.
    """
    blocks: dict[Key, Fit] = {}
    fits = Fits(problem, problem.sample.weights if weights is None else weights, blocks, fold, seed)
    if check and near is None:
        check_arms(problem)
    for nuisance in with_progress(list(problem.nuisances.values()), "Models", progress):
        arms = problem.arms(nuisance)
        if near is None:
            laid_out = [_lay_out(fits, nuisance, arm) for arm in arms]
        else:
            kept = [near.blocks[nuisance.name, arm].block for arm in arms]
            laid_out = [(b, _inputs(fits, nuisance, b.arm, b.rows)) for b in kept]
        if check and near is None:
            for block, inputs in laid_out:
                check_size(block, inputs)
            check_predictions([block for block, _ in laid_out])
        for block, inputs in laid_out:
            key = block.name, block.arm
            blocks[key] = fit_block(fits, block, inputs, near.blocks[key] if near else None, True)
        blocks |= fits._completed(nuisance)
    return fits


@np.errstate(all="ignore")
def fit_block(
    fits: Fits,
    block: Block,
    inputs: Mapping[str, Array],
    near: Fit | None = None,
    polish: bool = False,
) -> Fit:
    """Fit one block to its declared inputs, of which 'weights' includes the row weights."""
    if block.learner is not None:
        return fit_learner(block, inputs, fits.weights == 0, fits.seed)
    return (block.nuisance.solver or fit_regression)(block, inputs, near, polish)


def _lay_out(fits: Fits, nuisance: Nuisance, arm: int | None) -> tuple[Block, dict[str, Array]]:
    """A block on the declared rows that have any weight, and its inputs."""
    sample = fits.problem.sample
    rows = sample.rows(nuisance.fitted_on, None if nuisance.arms is Arms.COUNTERFACTUAL else arm)
    inputs = _inputs(fits, nuisance, arm, rows)
    weighted = np.atleast_2d(inputs["weights"] != 0).any(axis=0)
    if not weighted.all():
        rows = rows[weighted]
        inputs = _inputs(fits, nuisance, arm, rows)
    used = inputs["weights"] != 0 if sample.weights.ndim == 2 else None
    return Block(fits.problem, nuisance, arm, rows, used), inputs


@np.errstate(all="ignore")
def _inputs(fits: Fits, nuisance: Nuisance, arm: int | None, index: Index) -> dict[str, Array]:
    rows = Rows(fits, arm, index, reader=nuisance, out_of_fold=False)
    inputs = {name: function(rows) for name, function in nuisance.inputs.items()}
    weights = fits.problem.counted(nuisance, fits.weights).take(index, axis=-1)
    factor = inputs.get("weights", 1.0)
    inputs["weights"] = weights if np.ndim(factor) == 0 and factor == 1 else weights * factor
    return inputs
