"""Estimate the arm means under many sensitivity shifts at once.

A shift is a pair of numbers, one for each arm, that are added to the outcome model's linear
predictor in the trial.
"""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from surrofuse.fitting.fitted_nuisances import Shift
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.arm_means import ArmMeans
from surrofuse.inference.variance import ArmPair, estimate_pairs, estimate_variants, in_batches
from surrofuse.problem.nuisance import find_dependents
from surrofuse.problem.problem import Problem


def estimate_shifts(analysis: Analysis, shifts: Sequence[Shift]) -> Iterator[ArmMeans]:
    """Yield the arm means, with their covariance, under each shift.

    If each arm's mean depends only on that arm's shift, a grid of shifts needs only its diagonal.
    Every other cell takes its treated mean from one diagonal cell, and its control mean from
    another. A grid of 10 by 10 shifts then needs 10 analyses, and not 100.
    """
    # These are each arm's distinct shifts, in the order in which they first appear.
    treated_shifts = list(dict.fromkeys(treated for treated, _ in shifts))
    control_shifts = list(dict.fromkeys(control for _, control in shifts))
    diagonal = list(zip_longest(treated_shifts, control_shifts, fillvalue=0.0))
    if len(diagonal) == len(shifts) or not _arms_are_separate(analysis.problem):
        for batch in in_batches(analysis, shifts):
            yield from estimate_variants(analysis, [analysis.shifted(shift) for shift in batch])
        return
    variants = [analysis.shifted(shift) for shift in diagonal]
    means = [variant.compute_means() for variant in variants]
    pairs = [
        ArmPair(treated_shifts.index(treated), control_shifts.index(control))
        for treated, control in shifts
    ]
    yield from estimate_pairs(analysis, variants, means, pairs)


def _arms_are_separate(problem: Problem) -> bool:
    """Say whether every model that uses the outcome model's predictions is fitted by arm."""
    readers = find_dependents(problem.nuisances.values(), {"outcome"})
    return all(None not in problem.model_arms(nuisance) for nuisance in readers)
