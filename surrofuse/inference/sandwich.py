"""The sandwich covariance of the stacked estimating equations, with n1 and n0 fixed."""

from __future__ import annotations

from dataclasses import replace

from surrofuse.inference.equation import Equation
from surrofuse.inference.influence import total_influence
from surrofuse.inference.small_sample import added_rows, bias_reduced, inflation
from surrofuse.inference.units import Covariance, by_unit, covariance_of, source_means
from surrofuse.nuisances.fitting import Fits


def sandwich(equation: Equation, fits: Fits, small_sample: bool) -> Covariance:
    """The covariance of the arm means, with or without the small-sample corrections."""
    sample = fits.problem.sample
    fits = bias_reduced(fits) if small_sample else fits
    influence = total_influence(equation, fits)
    rows = influence.rows - source_means(influence.rows, sample)
    units = by_unit(rows, sample)
    if not small_sample:
        return covariance_of(units, rows, sample)
    covariance = covariance_of(units * inflation(influence, sample)[..., None, :], rows, sample)
    return replace(
        covariance, factors=(*covariance.factors, *added_rows(influence, fits, covariance))
    )
