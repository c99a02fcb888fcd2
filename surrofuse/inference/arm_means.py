"""Hold an estimate of the mean outcome under each arm, together with its covariance.

In a shape, "..." is an optional axis of stacked data sets, such as imputed or simulated ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arguments import check_between
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.equation import CONTRASTS, EFFECT, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance_methods.bootstrap import Replicates
from surrofuse.inference.variance_methods.covariance import sum_outer_products


@dataclass(frozen=True)
class ArmMeans:
    """The treated and the control mean, and their covariance."""

    means: Array
    """The treated mean and then the control mean, with shape (..., 2)."""
    factors: tuple[Array, ...]
    """Matrices F of shape (..., 2, n_columns), for which the covariance is Σ F Fᵀ."""
    replicates: Replicates | None = None
    """The means of the resamples, if the covariance comes from the bootstrap."""
    row_influence: Array | None = None
    """Each row's influence on the means, with shape (..., 2, n_rows). The bootstrap has None."""

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the two means, with shape (..., 2, 2)."""
        return sum_outer_products(self.factors)

    @property
    def effect(self) -> Array:
        """The estimated effect, which is the treated mean minus the control mean."""
        return self.means @ EFFECT

    @property
    def se(self) -> Array:
        """The standard error of the effect."""
        return np.sqrt(np.maximum(self.covariance @ EFFECT @ EFFECT, 0))

    @property
    def has_positive_se(self) -> Array:
        """Whether the standard error is larger than rounding error. It is False for NaN."""
        trace = np.einsum("...kk->...", self.covariance)
        # The covariance and the means are each allowed a relative rounding error of 1e-14. The
        # standard error is a square root, so the first of those errors becomes 1e-7.
        rounding_error = 1e-7 * np.sqrt(np.abs(trace)) + 1e-14 * np.abs(self.means).sum(axis=-1)
        return self.se > rounding_error

    def select_replicate(self, k: int) -> "ArmMeans":
        """Return the estimate of the k-th data set in a stack."""
        factors = tuple(factor[k] for factor in self.factors)
        rows = None if self.row_influence is None else self.row_influence[k]
        return ArmMeans(self.means[k], factors, row_influence=rows)

    def to_estimates(self, df: float | Array, names: Sequence[str] = PARAMETERS) -> Estimates:
        """Return the named parameters as `Estimates`: by default, the effect and the two means."""
        contrasts = CONTRASTS[[PARAMETERS.index(name) for name in names]]
        source = np.hstack([contrasts @ factor for factor in self.factors])
        return Estimates.from_source(names, contrasts @ self.means, source, df)

    def require_replicates(self, wanted_for: str) -> Replicates:
        """Return the bootstrap replicates, or raise an error that says `wanted_for` needs them."""
        if self.replicates is None:
            raise FusionError(
                f"{wanted_for} needs resamples. Fit with cov_type='bootstrap', which is available "
                "for any model without learners."
            )
        return self.replicates


def require_usable(estimate: ArmMeans) -> ArmMeans:
    """Return the estimate unchanged, or raise an error if no interval can be given for it."""
    # The comparison is false for NaN, and for a covariance that is close to overflowing.
    if not (np.isfinite(estimate.means).all() and (np.abs(estimate.covariance) < 1e290).all()):
        raise FusionError(
            "The estimate or its variance is not finite: a model's predictions or weights "
            "overflow. Look for extreme values in the frames, use fewer terms, or choose another "
            "family or link."
        )
    if not estimate.has_positive_se.all():
        raise FusionError(
            "The effect's standard error is zero, apart from rounding error, so no interval can be "
            "given. The surrogates may be constant in the trial frame, or in different units from "
            "those in the observational frame, or the outcome may be an exact function of the "
            "covariates. Check those columns."
        )
    return estimate


def percentile_intervals(estimate: ArmMeans, alpha: float) -> pd.DataFrame:
    """Return the bootstrap percentile intervals, with a row for the effect and each arm mean."""
    tail = check_between("alpha", alpha, 0, 1) / 2
    parameters = estimate.require_replicates("A percentile interval").usable @ CONTRASTS.T
    limits = np.quantile(parameters, [tail, 1 - tail], axis=0)
    return pd.DataFrame(limits.T, index=PARAMETERS)
