"""Stack simulated draws, so that the estimator's code fits all of them at once.

A draw is one simulated trial and observational study. Its rows fall into four groups, by study and
by arm. Each group is padded with rows of weight zero, up to its largest size in any draw. All the
draws then have the same study and arm at each position. Each draw becomes one replicate: the design
matrices have the shape (draws, rows, columns), and the row weights have the shape (draws, rows).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.variance_methods.influence import differentiate_term
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample

N_GROUPS = 4


class StackedDraws(NamedTuple):
    """The nuisance models, fitted to a stack of draws."""

    fits: FittedNuisances
    draw_positions: dict[int, int]
    """For each replicate whose fits are usable, the position of its draw among all the draws."""


def fit_stack(problem: Problem, rows_by_draw: Sequence[Index]) -> StackedDraws | None:
    """Fit the draws as one stack, or return None if none of them can be stacked.

    `problem` has the rows of all the draws, and `rows_by_draw` gives each draw's positions in it.
    A draw is left out if it has a nearly empty arm, a level that its trial lacks, or a singular
    design matrix. The caller must fit such a draw alone.
    """
    group = _assign_groups(problem.sample)
    positions = [
        position
        for position, rows in enumerate(rows_by_draw)
        if _has_both_arms(problem, group[rows]) and not _has_level_outside_trial(problem, rows)
    ]
    if not positions:
        return None
    stacked = _pad_and_stack(problem, [rows_by_draw[position] for position in positions], group)
    fits = fit_nuisances(stacked, check=False)
    is_usable = _flag_usable_replicates(fits)
    draw_positions = {
        replicate: position for replicate, position in enumerate(positions) if is_usable[replicate]
    }
    return StackedDraws(fits, draw_positions)


def _assign_groups(sample: Sample) -> Array:
    """Return each row's group, with shape (rows,).

    The trial's treated rows are in group 0, and its control rows in group 1. The observational
    study's treated rows are in group 3, and its other rows in group 2.
    """
    trial_group = 1 - sample.treatment
    obs_group = np.where(sample.treatment == 1, 3, 2)
    return np.where(sample.in_trial, trial_group, obs_group).astype(int)


def _has_both_arms(problem: Problem, draw_groups: Array) -> bool:
    """Check that a draw has at least two rows in each group that the estimator needs."""
    sizes = np.bincount(draw_groups, minlength=N_GROUPS)
    if not problem.options.direct_effect:
        # Only the trial then needs both arms.
        sizes = sizes[:2]
    return bool(sizes.min() >= 2)


def _has_level_outside_trial(problem: Problem, rows: Index) -> bool:
    """Check whether a draw has a level that its trial lacks, in any model for the weights."""
    trial_rows = rows[rows < problem.sample.n_rct]
    return any(
        has_new_level(levels, trial_rows, rows).any()
        for matrix in problem.weight_matrices
        for levels in matrix.levels.values()
    )


def _pad_and_stack(problem: Problem, rows_by_draw: list[Index], group: Array) -> Problem:
    """Return a problem in which each draw is a replicate, padded to the common layout."""
    # `sizes` has the shape (draws, groups). A "slot" is a position in the padded layout.
    sizes = np.array([np.bincount(group[rows], minlength=N_GROUPS) for rows in rows_by_draw])
    padded_sizes = sizes.max(axis=0)
    slot_group = np.repeat(np.arange(N_GROUPS), padded_sizes)
    group_starts = padded_sizes.cumsum() - padded_sizes
    place_in_group = np.arange(len(slot_group)) - group_starts[slot_group]
    is_real_row = place_in_group < sizes[:, slot_group]

    # Every slot first gets the first row of its group as padding, and then the real rows go in.
    first_rows = np.array([(group == number).argmax() for number in range(N_GROUPS)])
    padded_rows = np.tile(first_rows[slot_group], (len(rows_by_draw), 1))
    rows_in_group_order = [rows[np.argsort(group[rows], kind="stable")] for rows in rows_by_draw]
    padded_rows[is_real_row] = np.concatenate(rows_in_group_order)

    stacked = problem.take(padded_rows)
    sample = replace(stacked.sample, weights=stacked.sample.weights * is_real_row)
    return replace(stacked, sample=sample)


def _flag_usable_replicates(fits: FittedNuisances) -> Array:
    """Flag the draws in which each unpenalised GLM has full rank, and more rows than columns."""
    is_usable = np.ones(len(fits.weights), dtype=bool)
    for fit in fits:
        if isinstance(fit, RegressionFit) and fit.glm.ridge is None:
            basis = fit.submodel.basis
            # In a stack, the basis of a singular matrix has a transform of zeros.
            has_full_rank = basis.transform.any(axis=(-2, -1))
            n_rows = (fit.glm.weights > 0).sum(axis=1)
            is_usable &= has_full_rank & (n_rows > basis.rank)
    return is_usable


@np.errstate(all="ignore")
def stacked_variance_parts(analysis: Analysis) -> Array:
    """Return V1, V2 and V_obs for each draw of a stack, with shape (draws, 3).

    They are the `variance_components` of each draw's own fit, in which n1·SE² = V1 − V2 + V_obs.
    V1 − V2 is the trial's part, and V2 is what estimating the propensity score or adjusting for the
    covariates removes. So V2 is 0 for an estimator that does neither.
    """
    equation = analysis.equation
    sample = analysis.problem.sample
    is_real_row = sample.weights[:, : sample.n_rct] > 0
    n1 = is_real_row.sum(axis=1)
    covariance = analysis.first_plugin_covariance
    # The observational part of the arm means' covariance is F·Fᵀ, where F is `obs_factor`.
    _, obs_factor = covariance.factors
    v_trial = n1 * covariance.trial_variance
    v_obs = n1 * ((EFFECT @ obs_factor) ** 2).sum(axis=-1)
    if not equation.efficient and sample.known_propensity is not None:
        return np.column_stack([v_trial, np.zeros_like(v_trial), v_obs])

    # V1 is the variance, over the trial, of the weight times the predicted outcome. The weight
    # is that of the equation's first term. A row's influence has a factor of 1/n1, hence the n1².
    influences = []
    for arm in ARMS:
        term = equation.with_influence_terms.terms(Arm(analysis.splits[0], arm))[0]
        product = term.weight * term.rows.outcome
        influences.append(differentiate_term(term.rows, term.weight, product).influence)
    treated, control = influences
    influence = (treated - control)[:, : sample.n_rct]
    v1 = n1**2 * np.var(influence, axis=1, ddof=1, where=is_real_row)
    return np.column_stack([v1, v1 - v_trial, v_obs])
