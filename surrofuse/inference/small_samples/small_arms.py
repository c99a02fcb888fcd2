"""Find the arms that are too small for the usual standard error and the normal distribution.

When one arm is much smaller than the other, most of the variance of the effect comes from that arm,
and is estimated from its few participants or clusters. The size of the whole trial then says little
about how precise the standard error is.
"""

from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS, TRIAL

ALWAYS_SMALL = 15
"""Without clusters, an arm with fewer rows than this is small, whatever the other arm's size."""

UNEQUAL_RATIO = 2.5
"""The arms are unequal if one is more than this many times as large as the other."""

ENOUGH_UNITS = 30
ENOUGH_UNITS_PER_COEFFICIENT = 15
"""With 30 + 15k units in the smaller arm, and k coefficients in the trial's largest model, the
uncorrected interval is less than about 4% too short. No correction is made from that size on."""


class StudyArm(NamedTuple):
    """One arm of one study."""

    source: str
    arm: int


def list_study_arms(problem: Problem) -> list[StudyArm]:
    """List the arms whose rows are averaged separately in the estimate.

    The observational arms are left out if that study is not split by treatment, or if the estimate
    relies on the trial's own outcomes.
    """
    sources = [TRIAL]
    if problem.options.direct_effect and not problem.targets_trial:
        sources.append(OBS)
    return [StudyArm(source, arm) for source in sources for arm in ARMS]


def has_small_arm(problem: Problem) -> Array:
    """Say whether any arm is small. A stack of data sets gets one flag for each data set."""
    return np.any([is_small(problem, study_arm) for study_arm in list_study_arms(problem)], axis=0)


def is_small(problem: Problem, study_arm: StudyArm) -> Array:
    """Say whether an arm is small, in itself or compared with the other arm."""
    small = is_outnumbered(problem, study_arm)
    if problem.sample.cluster is not None:
        # With clusters in equal arms, the number of clusters already sets the degrees of freedom.
        return small
    return small | (count_rows(problem, study_arm) < ALWAYS_SMALL)


def is_outnumbered(problem: Problem, study_arm: StudyArm) -> Array:
    """Say whether an arm has few rows or few clusters, and far fewer than the other arm."""
    other_arm = StudyArm(study_arm.source, 1 - study_arm.arm)
    enough = _enough_units(problem, study_arm.source)
    outnumbered = np.asarray(False)
    for count in (count_rows, count_units):
        size = count(problem, study_arm)
        unequal = count(problem, other_arm) > UNEQUAL_RATIO * size
        outnumbered = outnumbered | (unequal & (size < enough))
    return outnumbered


def count_rows(problem: Problem, study_arm: StudyArm) -> Array:
    """Count an arm's rows. The rows of weight zero that pad a stack are not counted."""
    weights = problem.sample.weights[..., arm_rows(problem, study_arm)]
    return np.count_nonzero(weights, axis=-1)


def count_units(problem: Problem, study_arm: StudyArm) -> Array:
    """Count an arm's independent units: its clusters, or else its rows."""
    if problem.sample.cluster is None:
        return count_rows(problem, study_arm)
    return np.asarray(problem.sample.count_units(arm_rows(problem, study_arm)))


def arm_rows(problem: Problem, study_arm: StudyArm) -> Index:
    """Return the positions of an arm's rows, within the subgroup if there is one."""
    return problem.estimator_rows(study_arm.source, study_arm.arm)


def _enough_units(problem: Problem, source: str) -> int:
    """Return the size from which the smaller of two unequal arms needs no correction."""
    if source == OBS:
        # The observational rows always get the strong leverage correction HC3.
        return ALWAYS_SMALL
    widths = [
        problem.matrices[name].values.shape[-1]
        for name, nuisance in problem.nuisances.items()
        if nuisance.fitted_on == TRIAL and name in problem.matrices
    ]
    n_coefficients = max(widths, default=1)
    return ENOUGH_UNITS + ENOUGH_UNITS_PER_COEFFICIENT * n_coefficients
