"""The sandwich covariance of the stacked estimating equations, with n1 and n0 fixed."""

from dataclasses import replace

from surrofuse.arrays import Array
from surrofuse.fitting.fits import Fits
from surrofuse.inference import small_sample as corrections
from surrofuse.inference.equation import Equation
from surrofuse.inference.influence import total_influence
from surrofuse.inference.units import Covariance, by_unit, covariance_of, source_means


def contributions(equation: Equation, fits: Fits, small_sample: bool) -> list[Array]:
    """What each row, each unit and any added rows contribute to each of the two arm means."""
    sample = fits.problem.sample
    fits = corrections.bias_reduced(fits) if small_sample else fits
    influence = total_influence(equation, fits)
    rows = influence.rows
    rows -= source_means(rows, sample)
    if not small_sample:
        return [rows, by_unit(rows, sample)]
    units = by_unit(rows, sample) * corrections.inflation(influence, sample)[..., None, :]
    return [rows, units, *corrections.added_rows(influence, fits)]


def sandwich(parts: list[Array], fits: Fits) -> Covariance:
    """The covariance of the arm means, from those contributions."""
    rows, units, *added = parts
    covariance = covariance_of(units, rows, fits.problem.sample)
    if added and corrections.only_a_floor(fits):
        added = corrections.floored(covariance, added)
    return replace(covariance, factors=(units, *added))
