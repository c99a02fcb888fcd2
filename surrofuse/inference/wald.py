"""Intervals and p-values from an estimate and its standard error."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from surrofuse.arguments import between, one_of
from surrofuse.arrays import Array, inverse_root

ALTERNATIVES = ("two-sided", "larger", "smaller")


def critical_value(alpha: float, df: Any, sides: int = 2) -> Any:
    """The upper quantile of the t distribution, which is the normal one for infinite `df`."""
    tail = between("alpha", alpha, 0, 1) / sides
    finite = np.isfinite(df)
    return -np.where(finite, special.stdtrit(np.where(finite, df, 1), tail), special.ndtri(tail))


def p_values(statistic: Any, df: float, alternative: str = "two-sided") -> Any:
    """The p-value of a t or z statistic."""
    one_of("alternative", alternative, ALTERNATIVES)
    lower = {"two-sided": -np.abs(statistic), "larger": -statistic, "smaller": statistic}
    tail = (
        special.stdtr(df, lower[alternative]) if df < np.inf else special.ndtr(lower[alternative])
    )
    return 2 * tail if alternative == "two-sided" else tail


def equality_test(effects: Array, covariance: Array, df: float) -> float:
    """The p-value of the Wald test that the effects are equal: an F test for finite `df`."""
    k = len(effects) - 1
    if not 0 < k <= df:
        return np.nan
    contrasts = np.diff(np.eye(k + 1), axis=0)
    statistic = (
        (contrasts @ effects @ inverse_root(contrasts @ covariance @ contrasts.T)) ** 2
    ).sum()
    if df == np.inf:
        return float(special.chdtrc(k, statistic))
    return float(special.fdtrc(k, df - k + 1, statistic * (df - k + 1) / (k * df)))  # Hotelling's


def simultaneous_critical_value(covariance: Array, alpha: float, df: float) -> float:
    """The upper quantile of the largest absolute statistic, from a fixed set of random draws."""
    se, pointwise = np.sqrt(np.diag(covariance)), float(critical_value(alpha, df))
    if len(se) == 1:
        return pointwise
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    root, rng = vectors * np.sqrt(values.clip(0)) @ vectors.T, np.random.default_rng(0)
    largest = np.hstack(
        [np.abs(rng.normal(size=(10_000, len(se))) @ root).max(axis=1) for _ in range(20)]
    )
    largest /= 1 if df == np.inf else np.sqrt(rng.chisquare(df, len(largest)) / df)
    bonferroni = float(critical_value(alpha / len(se), df))
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, bonferroni))
