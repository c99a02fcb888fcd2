"""What an estimator's equation gives: the mean under each arm, with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arguments import between
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.bootstrap import Replicates
from surrofuse.inference.equation import CONTRASTS, EFFECT, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.units import outer_products


@dataclass(frozen=True)
class ArmMeans:
    """The treated and the control mean, and their covariance."""

    means: Array
    factors: tuple[Array, ...]
    """Matrices whose outer products add up to the covariance."""
    replicates: Replicates | None = None
    rows: Array | None = None
    """Each row's influence on the means, where the covariance is made of that."""

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the two means."""
        return outer_products(self.factors)

    @property
    def effect(self) -> Array:
        """The estimated effect τ̂."""
        return self.means @ EFFECT

    @property
    def se(self) -> Array:
        """The standard error of τ̂."""
        return np.sqrt(np.maximum(self.covariance @ EFFECT @ EFFECT, 0))

    @property
    def varies(self) -> Array:
        """Whether the standard error is more than rounding error. It is False for NaN."""
        arms = np.sqrt(np.abs(np.einsum("...kk->...", self.covariance)))
        return self.se > 1e-7 * arms + 1e-14 * np.abs(self.means).sum(axis=-1)

    def member(self, k: int) -> "ArmMeans":
        """Of a stack's arm means, the k-th replicate's."""
        factors = tuple(factor[k] for factor in self.factors)
        return ArmMeans(self.means[k], factors, None, None if self.rows is None else self.rows[k])

    def labelled(self, df: float | Array, names: Sequence[str] = PARAMETERS) -> Estimates:
        """The effect and the two means, or those of them that are named."""
        contrasts = CONTRASTS[[PARAMETERS.index(name) for name in names]]
        source = np.hstack([contrasts @ factor for factor in self.factors])
        return Estimates.of(names, contrasts @ self.means, source, df)

    def resamples(self, wanted_for: str) -> Replicates:
        """The replicates, for something that cannot do without them."""
        if self.replicates is None:
            raise FusionError(
                f"{wanted_for} needs resamples. Fit with cov_type='bootstrap', which is available "
                "for any model without learners."
            )
        return self.replicates


def checked(estimate: ArmMeans) -> ArmMeans:
    """Refuse an estimate that no interval can be given for."""
    if not (np.isfinite(estimate.means).all() and (np.abs(estimate.covariance) < 1e290).all()):
        raise FusionError(
            "The estimate or its variance is not finite: a model's predictions or weights "
            "overflow. Look for extreme values in the frames, use fewer terms, or choose another "
            "family or link."
        )
    if not estimate.varies.all():
        raise FusionError(
            "The effect's standard error is zero to rounding, so no interval can be given. The "
            "surrogates may be constant in the trial frame, or in other units than in the "
            "observational frame, or the outcome may be an exact function of the covariates. "
            "Check those columns."
        )
    return estimate


def percentile_intervals(estimate: ArmMeans, alpha: float) -> pd.DataFrame:
    """Quantiles of the resamples."""
    tail = between("alpha", alpha, 0, 1) / 2
    values = estimate.resamples("A percentile interval").usable @ CONTRASTS.T
    return pd.DataFrame(np.quantile(values, [tail, 1 - tail], axis=0).T, PARAMETERS)
