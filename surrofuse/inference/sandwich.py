"""The sandwich covariance of the stacked estimating equations, with n1 and n0 fixed."""

from collections.abc import Sequence
from dataclasses import replace

from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import Equation
from surrofuse.inference.influence import total_influences
from surrofuse.inference.small_samples import sandwich_corrections as corrections
from surrofuse.inference.units import (
    Contributions,
    Covariance,
    by_unit,
    covariance_of,
    source_means,
)


def contributions(
    equation: Equation, variants: Sequence[FittedNuisances], small_sample: bool
) -> list[Contributions]:
    """For each variant, what each row, each unit and any added rows give the two arm means."""
    variants = [corrections.bias_reduced(fits) if small_sample else fits for fits in variants]
    found = []
    for fits, influence in zip(variants, total_influences(equation, variants), strict=True):
        sample, rows = fits.problem.sample, influence.rows
        rows -= source_means(rows, sample)
        units = by_unit(rows, sample)
        if small_sample:
            units = units * corrections.inflation(influence, fits)[..., None, :]
        added = corrections.added_rows(influence, fits) if small_sample else ()
        found.append(Contributions(rows, (units, *added)))
    return found


def sandwich(parts: Contributions, fits: FittedNuisances) -> Covariance:
    """The covariance of the arm means, from what `contributions` gives."""
    units, *added = parts.factors
    covariance = covariance_of(units, parts.rows, fits.problem.sample)
    if added and corrections.only_a_floor(fits):
        added = corrections.floored(covariance, added)
    return replace(covariance, factors=(units, *added))
