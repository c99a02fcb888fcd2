"""The loop that fits the nuisances in order: for the point estimate, resamples or folds."""

from collections.abc import Mapping

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Key
from surrofuse.fitting.glm_fit import fit_regression
from surrofuse.fitting.learner_fit import fit_learner
from surrofuse.fitting.rare_levels import completed
from surrofuse.fitting.requirements import check_arms, check_predictions, check_size
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.parallel import with_progress
from surrofuse.problem.nuisance import Arms, Nuisance
from surrofuse.problem.problem import Problem


def fit_nuisances(
    problem: Problem,
    weights: Array | None = None,
    *,
    near: FittedNuisances | None = None,
    fold: Index | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool | None = False,
    done: Mapping[Key, ModelFit] | None = None,
) -> FittedNuisances:
    """Fit every nuisance in order, under the sample's weights or under each row of `weights`.

    Replicates keep the blocks of the fits `near`, and start from them. Otherwise each block is
    laid out in turn, and with `check` one that cannot do its job is refused. Any fits that
    are `done` stay as they are.
    """
    blocks = dict(done or {})
    if near is not None:
        blocks |= {key: fit for key, fit in near.blocks.items() if fit.block.nuisance.fixed}
    fits = FittedNuisances(
        problem, problem.sample.weights if weights is None else weights, blocks, fold, seed
    )
    if check and near is None:
        check_arms(problem)
    for nuisance in with_progress(list(problem.nuisances.values()), "Models", progress):
        arms = problem.arms(nuisance)
        if (nuisance.name, arms[0]) in blocks:
            continue
        if near is None:
            laid_out = [lay_out(fits, nuisance, arm) for arm in arms]
        else:
            kept = [near.blocks[nuisance.name, arm].block for arm in arms]
            laid_out = [(b, inputs_of(fits, nuisance, b.arm, b.rows)) for b in kept]
        if check and near is None:
            for block, inputs in laid_out:
                check_size(block, inputs)
            check_predictions([block for block, _ in laid_out])
        for block, inputs in laid_out:
            key = block.name, block.arm
            blocks[key] = fit_block(fits, block, inputs, near.blocks[key] if near else None, True)
        blocks |= filled_in(fits, nuisance)
    return fits


@np.errstate(all="ignore")
def fit_block(
    fits: FittedNuisances,
    block: Block,
    inputs: Mapping[str, Array],
    near: ModelFit | None = None,
    polish: bool = False,
) -> ModelFit:
    """Fit one block to its declared inputs, of which 'weights' includes the row weights."""
    if block.learner is not None:
        return fit_learner(block, inputs, fits.weights == 0, fits.seed)
    return (block.nuisance.solver or fit_regression)(block, inputs, near, polish)


def lay_out(
    fits: FittedNuisances, nuisance: Nuisance, arm: int | None
) -> tuple[Block, dict[str, Array]]:
    """A block on the declared rows that have any weight, and its inputs."""
    sample = fits.problem.sample
    rows = fits.problem.rows(
        nuisance.fitted_on, None if nuisance.arms is Arms.COUNTERFACTUAL else arm
    )
    inputs = inputs_of(fits, nuisance, arm, rows)
    weighted = np.atleast_2d(inputs["weights"] != 0).any(axis=0)
    if not weighted.all():
        rows = rows[weighted]
        inputs = inputs_of(fits, nuisance, arm, rows)
    used = inputs["weights"] != 0 if sample.weights.ndim == 2 else None
    own = fits.problem.quantities(fits, arm, rows, reader=nuisance, out_of_fold=False)
    columns, constants = (held and held(own) for held in (nuisance.columns, nuisance.constants))
    return Block(fits.problem, nuisance, arm, rows, used, columns, constants), inputs


@np.errstate(all="ignore")
def inputs_of(
    fits: FittedNuisances, nuisance: Nuisance, arm: int | None, index: Index
) -> dict[str, Array]:
    """What a nuisance's equation takes from some rows."""
    rows = fits.problem.quantities(fits, arm, index, reader=nuisance, out_of_fold=False)
    inputs = {name: function(rows) for name, function in nuisance.inputs.items()}
    weights = fits.problem.counted(nuisance, fits.weights).take(index, axis=-1)
    factor = inputs.get("weights", 1.0)
    inputs["weights"] = weights if np.ndim(factor) == 0 and factor == 1 else weights * factor
    return inputs


def filled_in(fits: FittedNuisances, nuisance: Nuisance) -> dict[Key, ModelFit]:
    """A nuisance's fits, with what their rows leave undetermined settled."""
    keys = [(nuisance.name, arm) for arm in fits.problem.arms(nuisance)]
    whole = completed([fits.blocks[key] for key in keys], fits.weights, fits.fold is not None)
    return dict(zip(keys, whole, strict=True))
