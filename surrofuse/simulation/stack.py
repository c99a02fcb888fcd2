"""Lay simulated studies side by side, so that the estimator's code runs on all of them at once.

Each source and arm is padded to its largest size with rows of weight zero. The studies then share
their row positions, and are replicates with a matrix and a set of row weights each.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.formulas.matrix import has_new_level
from surrofuse.problem.problem import Problem


def fit_stack(
    problem: Problem, studies: Sequence[Index]
) -> tuple[FittedNuisances | None, dict[int, int]]:
    """Fit the studies as one, and give the place in `studies` of each replicate that is of use.

    A study with an empty arm, a singular matrix or a level that its trial lacks is left out, and
    must be fitted alone.
    """
    whole = problem.sample
    # The cells are: treated trial, control trial, control observational, treated observational.
    cell = np.where(whole.in_trial, 1 - whole.treatment, 2 + (whole.treatment == 1)).astype(int)
    sizes = np.array([np.bincount(cell[rows], minlength=4) for rows in studies])
    full = sizes[:, : 4 if problem.options.direct_effect else 2].min(axis=1) >= 2
    places = [k for k, own in enumerate(studies) if full[k] and not _has_new_level(problem, own)]
    if not places:
        return None, {}
    fits = fit_nuisances(_padded(problem, [studies[k] for k in places], cell), check=False)
    served = np.ones(len(places), dtype=bool)
    for fit in (fit for fit in fits if isinstance(fit, RegressionFit) and fit.glm.ridge is None):
        served &= fit.block.basis.transform.any(axis=(-2, -1))
        served &= (fit.glm.weights > 0).sum(axis=1) > fit.block.basis.rank
    return fits, {k: place for k, place in enumerate(places) if served[k]}


def _padded(problem: Problem, studies: list[Index], cell: Array) -> Problem:
    sizes = np.array([np.bincount(cell[rows], minlength=4) for rows in studies])
    widths = sizes.max(axis=0)
    layout = np.repeat(np.arange(4), widths)
    real = np.arange(len(layout)) - (widths.cumsum() - widths)[layout] < sizes[:, layout]
    filler = np.array([(cell == number).argmax() for number in range(4)])
    rows = np.tile(filler[layout], (len(studies), 1))
    rows[real] = np.concatenate([own[np.argsort(cell[own], kind="stable")] for own in studies])
    stacked = problem.take(rows)
    return replace(stacked, sample=replace(stacked.sample, weights=stacked.sample.weights * real))


def _has_new_level(problem: Problem, study: Index) -> bool:
    trial = study[study < problem.sample.n_rct]
    return any(
        has_new_level(levels, trial, study).any()
        for matrix in problem.weight_matrices
        for levels in matrix.levels.values()
    )
