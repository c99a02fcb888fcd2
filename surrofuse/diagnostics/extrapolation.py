"""Judge overlap by what it does to the estimate: extrapolation, where positivity is in doubt.

A skewed column's largest value often lies in the trial by chance. That is no reason to warn, so a
row must be far out on the model's own terms, and must move the estimate or its variance too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index, span, times
from surrofuse.diagnostics.overlap import IMBALANCE
from surrofuse.errors import (
    ARM_NAMES,
    ROW_NAMES,
    SOURCE_NAMES,
    Doubt,
    OverlapWarning,
    count,
    listing,
)
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.requirements import what_is_lacking
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.formulas.matrix import Matrix, has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.models.balancing import Balancing
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.problem.nuisance import Arms
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import allowance
from surrofuse.sources import OBS, TRIAL

BEYOND, FAR_BEYOND = 1.2, 3.0
"""Distances from the fitting rows' centre, as multiples of that of the furthest of them."""
HIGH_LEVERAGE = 0.5
"""At 1, a row's prediction is as uncertain as one observation."""
MATERIAL = 0.25
"""The share of a standard error by which extrapolation may move the estimate unremarked."""

MANY_ROWS = 10


def overlap_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Every sign that the estimate rests on no rows like the trial's."""
    for fit in analysis.splits[0]:
        yield from _rare_levels(fit.block)
        yield from _levels_of_one_arm(fit.block)
        yield from _far_rows(analysis, fit)
        yield from _imbalance(fit)


def _needed(block: Block, rows: Index) -> Index:
    """Leave out the trial rows of a model that only reduces their variance."""
    return (
        rows[rows >= block.problem.sample.n_rct]
        if block.nuisance.sparse_data.only_for_variance
        else rows
    )


def _rare_levels(block: Block) -> Iterator[Doubt]:
    if (lost := _needed(block, block.unpredicted)).size:
        cause, action = what_is_lacking(block, lost)
        how = "is taken as average"
        if block.learner is not None:
            how = "is left to the learner"
        elif block.nuisance.sparse_data.borrows and block.arm is not None:
            how = "comes from the other arm's fit, or else " + how
        yield Doubt(
            OverlapWarning,
            "rare level",
            block.title,
            f"{cause}, so the {block.title} cannot predict them. What it lacks {how}. "
            f"{action} to avoid this.",
        )


def _levels_of_one_arm(block: Block) -> Iterator[Doubt]:
    """A penalised outcome model predicts any level, even one that it never saw in that arm."""
    problem = block.problem
    if block.nuisance is not problem.outcome or block.ridge is None or problem.targets_trial:
        return
    doubts = list(_unseen_levels(problem, problem.matrices[block.name]))
    yield from doubts or _unseen_direction(block)


def _unseen_direction(block: Block) -> Iterator[Doubt]:
    """Terms that are collinear in the observational study, and that differ in the trial."""
    values, sample = block.matrix.values, block.problem.sample
    some = block.rows[:: 1 + len(block.rows) // (50 * values.shape[1])]
    if len(some) < 2 * values.shape[1] or not Basis.of(values[some], values[some]).null.size:
        return  # what some rows determine all do, and with few rows only the ridge determines any
    plain = replace(block, nuisance=replace(block.nuisance, ridge=None, arms=Arms.POOLED))
    if len(lost := plain.unpredicted) > max(allowance(sample.n_rct), MANY_ROWS):
        cause, action = what_is_lacking(plain, lost)
        yield Doubt(
            OverlapWarning,
            "unseen level",
            None,
            f"{cause}. Their predictions rest on the penalty, and the standard error does not "
            f"count that guess. {action}, or drop the rows.",
        )


def _unseen_levels(problem: Problem, matrix: Matrix) -> Iterator[Doubt]:
    sample = problem.sample
    for arm in problem.arms_of(OBS):
        trial, obs = sample.measured(TRIAL, arm), sample.rows(OBS, arm)
        found = {}
        for name, levels in matrix.levels.items():
            new = trial[has_new_level(levels, obs, trial)]
            found[name] = f"{name!r} is {listing(pd.unique(np.asarray(levels[new])))}", len(new)
        for name, uses, column in zip(matrix.terms, matrix.uses, matrix.values.T, strict=True):
            if uses.isdisjoint(matrix.levels) and name not in found and _constant(column, obs):
                differ = int(np.count_nonzero(column[trial] != column[obs[0]]))
                found[name] = f"{name!r} differs from {column[obs[0]]:g}", differ
        side = "" if arm is None else f"{ARM_NAMES[arm]} "
        for name, (what, rows) in found.items():
            if rows >= MANY_ROWS or rows > allowance(sample.n_rct):
                yield Doubt(
                    OverlapWarning,
                    "unseen level",
                    (name, arm),
                    f"Term {what} in {count(rows, side + 'trial row')}, but in no "
                    f"{side}observational row. Their predictions rest on other rows, and the "
                    "standard error does not count that guess. Merge the level, or drop the rows.",
                )


def _constant(column: Array, rows: Index) -> bool:
    return all(np.ptp(column[some]) == 0 for some in (rows[:100], rows))


def _far_rows(analysis: Analysis, fit: ModelFit) -> Iterator[Doubt]:
    block, sample = fit.block, analysis.problem.sample
    rows = _needed(block, block.predicted)
    if not rows.size or block.nuisance.sparse_data.unbounded:  # weights are judged by their shares
        return
    size, rows = len(rows), rows[~block.undetermined[rows]]
    whole, (centre, reach), distance = (
        block.matrix.under(block.arm),
        _extent(block),
        np.zeros(len(rows)),
    )
    for column, middle, furthest in zip(whole.T, centre, reach, strict=True):
        np.maximum(distance, np.abs(column[rows] - middle) / furthest, out=distance)
    if block.learner is None and block.ridge is None:
        leverage = Regressors(whole[rows]).squared_lengths(block.basis.transform)
        high = leverage > HIGH_LEVERAGE
        own = block.regressors.squared_lengths(np.eye(block.basis.rank)).max() if high.any() else 1
        distance = np.maximum(distance, np.sqrt(leverage / own) * high)
    far = distance > (BEYOND if (distance > BEYOND).sum() > allowance(size) else FAR_BEYOND)
    if not far.any():
        return
    values = whole[rows[far]]
    by_column = np.abs(values - centre) / reach
    if isinstance(fit, RegressionFit):
        # Draw a row in along the columns in which it is out, or along all if it is out in none.
        out = np.where(by_column.max(axis=1, keepdims=True) > 1, by_column, distance[far, None])
        inside = centre + (values - centre) / out.clip(1)
        share = 1 / np.bincount(np.isin(sample.treatment[rows], 1), minlength=2).clip(1)
        weights = (share * [-1, 1])[1 * (sample.treatment[rows] == 1)]
        weights = weights if block.arm is None else np.full(len(rows), 1 / size)
        weights = weights * analysis.problem.scale[1]
        total = np.array([weights @ column[rows] for column in whole.T])
        before, after = (block.expanded(each, rows[far]) for each in (values, inside))
        if not _material(fit, before, after, weights[far], total, float(analysis.estimate.se)):
            return
    elif far.sum() <= allowance(size):
        return
    terms = np.array(block.matrix.terms)[by_column.argmax(axis=1)]
    single = by_column.max(axis=1) > 1
    names, tallies = np.unique(terms[single], return_counts=True)
    found = [f"{str(names[k])!r} in {count(tallies[k], 'row')}" for k in np.argsort(-tallies)[:3]]
    found += [f"a combination of terms in {count((~single).sum(), 'row')}"] * int(not single.all())
    named = sample.named(rows[far][np.argsort(-distance[far])])
    inner, outer = (
        SOURCE_NAMES.values() if rows[far][0] < sample.n_rct else ("observational", "trial")
    )
    yield Doubt(
        OverlapWarning,
        "far rows",
        block.title,
        f"Some {inner} rows lie well outside the {outer} rows of the {block.title}: "
        f"{', '.join(found)} ({named}). The "
        "estimate rests on its extrapolation there. Check those rows, transform or drop the term, "
        "or see overlap().",
        named,
    )


def _extent(block: Block) -> tuple[Array, Array]:
    """The fitting rows' centre, and how far from it the furthest of them is, by column."""
    centre, reach = np.empty((2, len(block.matrix.names)))
    # A prediction that the trial's outcomes correct rests on those rows too.
    rows = (
        np.r_[block.problem.sample.followed(), block.rows] if block.nuisance.fixed else block.rows
    )
    for j, column in enumerate(block.matrix.values.T):
        fitted = column[span(rows)]
        centre[j] = fitted.mean()
        reach[j] = max(fitted.max() - centre[j], centre[j] - fitted.min())
    return centre, np.where(reach > 1e-12 * np.abs(centre), reach, np.inf)


def _material(
    fit: RegressionFit, values: Array, inside: Array, weights: Array, total: Array, se: float
) -> bool:
    """Whether drawing the far rows in would move the estimate, or halve the fit's part in it.

    `total` is the weighted sum of all the predicted rows, with the far ones where they are.
    """
    transform, family = fit.block.basis.transform, fit.glm.family
    coef = times(transform, np.atleast_2d(fit.glm.coef).mean(axis=0))
    with np.errstate(all="ignore"):
        moved = weights @ (family.mean(values @ coef) - family.mean(inside @ coef))
    if not abs(moved) < MATERIAL * se:
        return True
    if fit.block.ridge is not None:
        return False
    now, drawn_in = (
        ((x @ transform) ** 2).sum() for x in (total, total + weights @ (inside - values))
    )
    return bool(now > 2 * drawn_in)


def _imbalance(fit: ModelFit) -> Iterator[Doubt]:
    """Balancing is approximate, and gives way where the trial lies outside the other study."""
    if not (isinstance(fit, RegressionFit) and isinstance(fit.glm.family, Balancing)):
        return
    block, glm = fit.block, fit.glm
    trial, other = glm.y > 0, glm.y < 1
    signed = glm.weights * glm.family.score(glm.y, fit.predict("eta", block.rows, None))
    signed, gaps = signed / (glm.weights @ glm.y), np.zeros(len(block.matrix.names))
    for j, column in enumerate(block.matrix.values.T):
        values = column[block.rows] - column[block.rows[0]]
        spread = np.sqrt((values[trial].var() + values[other].var()) / 2)
        gaps[j] = abs(signed @ values) / (spread or np.abs(values).max() or 1)
    # Rows with the outcome differ from the rest by chance too, and the SE allows for that.
    chance = 3.5 * np.sqrt(max(1 / other.sum() - 1 / trial.sum(), 0)) * (trial & other).any()
    name = ROW_NAMES[block.problem.outcome_source].format("rows")
    worst = [j for j in np.argsort(-gaps)[:3] if gaps[j] > max(IMBALANCE, chance)]
    if worst:
        found = ", ".join(f"{block.matrix.names[j]!r} ({gaps[j]:.2f})" for j in worst)
        yield Doubt(
            OverlapWarning,
            "imbalance",
            block.title,
            f"The weights of the {block.title} leave large standardised differences: {found}. The "
            f"trial lies partly outside the {name} there, so the estimate rests on the "
            "outcome model. See overlap().",
        )
