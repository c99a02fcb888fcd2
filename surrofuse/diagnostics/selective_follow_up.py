"""Doubts about the trial's own outcomes: too few of them, or too unlike the rest of their arm."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.at_risk import FEW_AT_RISK, arm_of_frame
from surrofuse.errors import Doubt, InferenceWarning, OverlapWarning, count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.submodel import Block
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import sum_within_units
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.trial_targeted import BALANCE_FOLLOWED, whitened_terms
from surrofuse.sources import FOLLOWED

ROWS_A_TERM = 3.5
"""In simulations a real imbalance left little bias with 5 outcomes a term, and much with 2.5."""
ONE_TERM, ALL_TERMS = 0.012, 0.004
"""The levels of the two tests. Selection usually follows one term, so that test gets the most."""


def followed_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few rows with the outcome, or too few for the terms in which they differ beyond chance."""
    problem, fits = analysis.problem, analysis.splits[0]
    if not problem.targets_trial:
        return
    sizes = {arm: len(problem.summed_rows(FOLLOWED, arm)) for arm in ARMS}
    for arm in (arm for arm in ARMS if sizes[arm] < FEW_AT_RISK):
        yield Doubt(
            InferenceWarning,
            "few followed",
            arm,
            f"{arm_of_frame(FOLLOWED, arm)} has only {count(sizes[arm], 'row')} with the outcome, "
            "so the standard errors are themselves very uncertain. Follow more, or see borrow().",
        )
    p = int(problem.whitening(BALANCE_FOLLOWED.name).p)
    if min(sizes.values()) < ROWS_A_TERM * p and (term := _selected_on(fits, p)):
        yield Doubt(
            OverlapWarning,
            "selective follow-up",
            None,
            f"The trial rows that have the outcome differ from the rest beyond chance, most in "
            f"{term!r}, and are too few ({sizes[1]:,} treated and {sizes[0]:,} control) to correct "
            f"for {count(p, 'term')}. So the estimate keeps part of any bias in the observational "
            "study. Name in selection= only the terms on which follow-up depends, or follow more.",
        )


def _selected_on(fits: FittedNuisances, p: int) -> str | None:
    """The column in which those with an outcome differ most, if one or all exceed chance."""
    blocks = [fits.blocks[BALANCE_FOLLOWED.name, arm].block for arm in ARMS]
    blocks = [block for block in blocks if block.m < len(block.rows)]
    if not blocks:
        return None
    single, joint = np.zeros(len(blocks[0].matrix.names) - 1), 0.0
    for block in blocks:
        rows = Quantities(fits, block.arm, block.rows)
        single += _squared_gaps(block, rows, block.matrix.values[block.rows, 1:], together=False)
        joint += _squared_gaps(block, rows, whitened_terms(rows), together=True).sum()
    one = special.chdtrc(len(blocks), single.max()) * len(single) < ONE_TERM
    if one or special.chdtrc(len(blocks) * p, joint) < ALL_TERMS:
        return blocks[0].matrix.names[1 + single.argmax()]
    return None


def _squared_gaps(block: Block, rows: Quantities, x: Array, together: bool) -> Array:
    """Each column's squared score statistic for predicting who has the outcome, in one arm.

    Its variance is that of drawing the rows at random, or whole clusters if that is larger. With
    `together`, the columns are first made uncorrelated.
    """
    sample, followed = rows.sample, rows.followed
    v = sample.weights[block.rows] * inverse_propensity(rows)
    x, share = x - v @ x / v.sum(), v @ followed / v.sum()
    x = x * v[:, None] * (x.std(axis=0) > 1e-12 * np.abs(x).max(axis=0, initial=1e-300))
    if together:
        x, lengths, _ = np.linalg.svd(x, full_matrices=False)
        x = x[:, lengths > 1e-8 * lengths[0]]
    parts, variance = x.T * (followed - share), share * (1 - share) * (x**2).sum(axis=0)
    if sample.cluster is not None:
        clustered = (sum_within_units(parts, sample, block.rows) ** 2).sum(axis=1)
        variance = np.maximum(variance, clustered)
    # A rare level or a long tail is far from normal, so no row counts for over 3/4 of an SE.
    limit = 0.75 * np.sqrt(variance)[:, None]
    gaps = np.minimum(*(np.abs(each.sum(axis=1)) for each in (parts, parts.clip(-limit, limit))))
    return gaps**2 / np.maximum(variance, 1e-300)
