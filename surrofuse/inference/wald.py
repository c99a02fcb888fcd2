"""Intervals, bands and tests, for any `Estimates`."""

from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arguments import between, one_of
from surrofuse.arrays import inverse_root
from surrofuse.inference.estimates import Estimates
from surrofuse.literals import Alternative

ALTERNATIVES = get_args(Alternative)


def critical_value(alpha: float, df: Any, sides: int = 2) -> Any:
    """The upper quantile of the t distribution, which is the normal one for infinite `df`."""
    tail = between("alpha", alpha, 0, 1) / sides
    finite = np.isfinite(df)
    return -np.where(finite, special.stdtrit(np.where(finite, df, 1), tail), special.ndtri(tail))


def p_values(statistic: Any, df: Any, alternative: str = "two-sided") -> Any:
    """The p-value of a t or z statistic."""
    one_of("alternative", alternative, ALTERNATIVES)
    lower = {"two-sided": -np.abs(statistic), "larger": -statistic, "smaller": statistic}
    return (1 + (alternative == "two-sided")) * _below(lower[alternative], df)


def _below(value: Any, df: Any) -> Any:
    """The t distribution function, which is the normal one for infinite `df`."""
    finite = np.isfinite(df)
    return np.where(finite, special.stdtr(np.where(finite, df, 1), value), special.ndtr(value))[()]


def interval_table(
    estimates: Estimates, alpha: float, alternative: str | None = None
) -> pd.DataFrame:
    """A row for each, with its interval, and with an `alternative` its p-value against zero."""
    values, se = estimates.values, estimates.se
    margin = critical_value(alpha, estimates.df) * se
    columns = {
        "estimate": values,
        "se": se,
        "ci_lower": values - margin,
        "ci_upper": values + margin,
    }
    if alternative is not None:
        with np.errstate(all="ignore"):
            columns["pvalue"] = p_values(values / se, estimates.df, alternative)
    return pd.DataFrame(columns, pd.Index(estimates.labels, tupleize_cols=False))


def wald_table(estimates: Estimates, alpha: float, use_t: bool | None = None) -> pd.DataFrame:
    """Estimates, tests and intervals, in the columns of statsmodels' `t_test`.

    `use_t` chooses between the labels "t" and "z". By default they follow the degrees of freedom.
    """
    table = interval_table(estimates, alpha, "two-sided")
    if use_t is None:
        use_t = bool(np.isfinite(estimates.df).any() or estimates.imputations)
    z = "t" if use_t else "z"
    table["statistic"] = table["estimate"] / table["se"]
    names = {"estimate": "coef", "se": "std err", "statistic": z, "pvalue": f"P>|{z}|"}
    names |= {"ci_lower": "Conf. Int. Low", "ci_upper": "Conf. Int. Upp."}
    return table[list(names)].rename(columns=names)


def wald_test(estimate: Estimates, value: float, alternative: str) -> pd.Series:
    """The test that a single estimate equals a value."""
    statistic = (estimate.values[0] - between("value", value)) / estimate.se[0]
    pvalue = p_values(statistic, estimate.df[0], alternative)
    sign = {"two-sided": "!=", "larger": ">", "smaller": "<"}[alternative]
    found = {"estimate": estimate.values[0], "se": estimate.se[0], "statistic": statistic}
    name = f"H1: {estimate.labels[0]} {sign} {value:g}"
    return pd.Series(found | {"pvalue": pvalue}, dtype=float, name=name)


def joint_test(estimates: Estimates, df: float) -> tuple[float, float]:
    """The F ratio of the test that all are zero, and its p-value on `df` degrees of freedom.

    For pooled estimates it is the test D1 of Li, Raghunathan and Rubin (1991), and `df` is the
    degrees of freedom that the test would have with complete data.
    """
    k, m, root = len(estimates.values), len(estimates.imputations), inverse_root(estimates.within)
    ratio = ((estimates.values @ root) ** 2).sum() / k
    if m and (rise := np.trace(root.T @ estimates.covariance @ root) / k - 1) > 1e-12:
        ratio = ratio / (1 + rise)
        df = _d1_df(k, m, rise, df)
    return ratio, float(special.fdtrc(k, df, ratio) if df < 1e9 else special.chdtrc(k, k * ratio))


def _d1_df(k: int, m: int, rise: float, complete_df: float) -> float:
    """Return the denominator degrees of freedom of D1, for k hypotheses and m imputations.

    `rise` is the average relative increase in variance that the missing values cause. With finite
    `complete_df` the result is that of Reiter (2007), wherever his formula is defined.
    """
    t = k * (m - 1)
    if t > 4:
        large_sample_df = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
    else:
        large_sample_df = t * (1 + 1 / k) * (1 + 1 / rise) ** 2 / 2
    if np.isinf(complete_df):
        return large_sample_df

    adjusted_df = complete_df * (complete_df + 1) / (complete_df + 3)
    if t > 4:
        a = rise * t / (t - 2)
        if adjusted_df > 4 * (1 + a):
            return _reiter_df(t, a, adjusted_df)

    # Reiter matches the variance of an F distribution, which is finite only above 4 degrees of
    # freedom. Barnard and Rubin's (1999) rule needs no variance, so it serves for the rest.
    observed_df = adjusted_df / (1 + rise)
    return 1 / (1 / large_sample_df + 1 / observed_df)


def _reiter_df(t: int, a: float, adjusted_df: float) -> float:
    """Evaluate the formula of Reiter (2007). It needs t > 4 and `adjusted_df` > 4(1 + a)."""
    c1 = adjusted_df - 2 * (1 + a)
    c2 = adjusted_df - 4 * (1 + a)
    expansion = (
        c1 / ((1 + a) ** 2 * c2)
        + 8 * c1 / ((1 + a) * c2**2)
        + 4 / ((1 + a) * c2)
        + 4 / (c1 * c2)
        + 16 * c1 / c2**3
        + 8 / c2**2
    )
    return 4 + 1 / (1 / c2 + a**2 * expansion / (t - 4))


def equality_test(estimates: Estimates) -> float:
    """The p-value of the test that all are equal. With finite degrees of freedom, Hotelling's."""
    k = len(estimates.values) - 1
    df = min(part.df.min(initial=np.inf) for part in estimates.imputations or [estimates])
    if not 0 < k <= df:
        return np.nan
    differences = estimates.linear(np.diff(np.eye(k + 1), axis=0), range(k))
    if df < np.inf:
        differences = differences.function(
            lambda values: (values * np.sqrt((df - k + 1) / df), np.eye(k)), range(k)
        )
    return joint_test(differences, df - k + 1)[1]


def simultaneous_critical_value(estimates: Estimates, alpha: float) -> float:
    """The upper quantile of the largest absolute statistic, from a fixed set of random draws."""
    varies, df = estimates.se > 0, estimates.df.min()
    se, pointwise = estimates.se[varies], float(critical_value(alpha, df))
    if len(se) <= 1:
        return pointwise
    values, vectors = np.linalg.eigh(
        estimates.covariance[np.ix_(varies, varies)] / np.outer(se, se)
    )
    root, rng = vectors * np.sqrt(values.clip(0)) @ vectors.T, np.random.default_rng(0)
    largest = np.hstack(
        [np.abs(rng.normal(size=(10_000, len(se))) @ root).max(axis=1) for _ in range(20)]
    )
    largest /= 1 if df == np.inf else np.sqrt(rng.chisquare(df, len(largest)) / df)
    bonferroni = float(critical_value(alpha / len(se), df))
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, bonferroni))
