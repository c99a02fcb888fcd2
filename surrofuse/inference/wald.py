"""Compute Wald intervals, simultaneous bands and tests for any `Estimates`.

They use the t distribution, and infinite degrees of freedom stand for the normal distribution. For
one estimate at a time, degrees of freedom of NaN do so too.
"""

from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arguments import check_between, check_choice
from surrofuse.arrays import inverse_root
from surrofuse.inference.estimates import Estimates
from surrofuse.literals import Alternative

ALTERNATIVES = get_args(Alternative)

NORMAL_DF = 1e9
"""With this many degrees of freedom, the t distribution is as good as normal."""


# One estimate at a time.


def critical_value(alpha: float, df: Any, sides: int = 2) -> Any:
    """Return the upper alpha / sides quantile of the t distribution. `df` may be an array."""
    tail = check_between("alpha", alpha, 0, 1) / sides
    is_finite = np.isfinite(df)
    t_quantile = special.stdtrit(np.where(is_finite, df, 1), tail)
    return -np.where(is_finite, t_quantile, special.ndtri(tail))


def p_values(statistic: Any, df: Any, alternative: str = "two-sided") -> Any:
    """Return the p-value of a t or z statistic, or of each in an array."""
    check_choice("alternative", alternative, ALTERNATIVES)
    if alternative == "two-sided":
        return 2 * _t_cdf(-np.abs(statistic), df)
    if alternative == "larger":
        return _t_cdf(-statistic, df)
    return _t_cdf(statistic, df)


def _t_cdf(value: Any, df: Any) -> Any:
    """Return the distribution function of the t distribution, for numbers or arrays."""
    is_finite = np.isfinite(df)
    t_probability = special.stdtr(np.where(is_finite, df, 1), value)
    # The index () turns an array with no axes into a number, and leaves any other as it is.
    return np.where(is_finite, t_probability, special.ndtr(value))[()]


def interval_table(
    estimates: Estimates, alpha: float, alternative: str | None = None
) -> pd.DataFrame:
    """Return a table with each estimate, its standard error and its 1 − alpha interval.

    If an `alternative` is given, a further column has the p-value for a true value of zero.
    """
    values = estimates.values
    se = estimates.se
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
    return pd.DataFrame(columns, index=pd.Index(estimates.labels, tupleize_cols=False))


def wald_table(estimates: Estimates, alpha: float, use_t: bool | None = None) -> pd.DataFrame:
    """Return the estimates, tests and intervals, in the columns of statsmodels' `t_test`.

    `use_t` chooses between the headings "t" and "z". The default is "t" if the estimates are pooled
    over imputations, or if any of them has finite degrees of freedom.
    """
    table = interval_table(estimates, alpha, "two-sided")
    table["statistic"] = table["estimate"] / table["se"]
    if use_t is None:
        use_t = bool(np.isfinite(estimates.df).any() or estimates.imputations)
    letter = "t" if use_t else "z"
    headings = {
        "estimate": "coef",
        "se": "std err",
        "statistic": letter,
        "pvalue": f"P>|{letter}|",
        "ci_lower": "Conf. Int. Low",
        "ci_upper": "Conf. Int. Upp.",
    }
    return table[list(headings)].rename(columns=headings)


def wald_test(estimate: Estimates, value: float, alternative: str) -> pd.Series:
    """Test whether a single estimate equals `value`. The result is named for the alternative."""
    point_estimate = estimate.values[0]
    se = estimate.se[0]
    statistic = (point_estimate - check_between("value", value)) / se
    pvalue = p_values(statistic, estimate.df[0], alternative)
    sign = {"two-sided": "!=", "larger": ">", "smaller": "<"}[alternative]
    return pd.Series(
        {"estimate": point_estimate, "se": se, "statistic": statistic, "pvalue": pvalue},
        dtype=float,
        name=f"H1: {estimate.labels[0]} {sign} {value:g}",
    )


# Several estimates together.


def joint_test(estimates: Estimates, df: float) -> tuple[float, float]:
    """Test whether all k estimates are zero, and return the F ratio and its p-value.

    `df` is the denominator degrees of freedom that the test would have with complete data.
    """
    k = len(estimates.values)
    f_ratio, denominator_df = joint_f_ratio(estimates, df)
    if denominator_df < NORMAL_DF:
        return f_ratio, float(special.fdtrc(k, denominator_df, f_ratio))
    # As those degrees of freedom grow, k times the F ratio tends to a chi-square variable.
    return f_ratio, float(special.chdtrc(k, k * f_ratio))


def joint_f_ratio(estimates: Estimates, df: float) -> tuple[float, float]:
    """Return the F ratio for k estimates being zero, and its denominator degrees of freedom.

    With complete data, the estimates θ have the covariance V and the ratio is θᵀ V⁻¹ θ / k. The
    caller supplies its denominator degrees of freedom as `df`, and they are returned unchanged.

    For estimates that are pooled over imputations, this is the test D1 of Li, Raghunathan and Rubin
    (1991). V and `df` are still those of complete data, and both results are then reduced to allow
    for the missing values.
    """
    k = len(estimates.values)
    root = inverse_root(estimates.within_covariance)
    f_ratio = ((estimates.values @ root) ** 2).sum() / k
    if estimates.imputations:
        # r is the average relative increase in variance that the missing values cause.
        r = np.trace(root.T @ estimates.covariance @ root) / k - 1
        if r > 1e-12:
            return f_ratio / (1 + r), _d1_df(k, len(estimates.imputations), r, df)
    return f_ratio, df


def _d1_df(k: int, m: int, r: float, complete_df: float) -> float:
    """Return the denominator degrees of freedom of D1, for k hypotheses and m imputations.

    `r` is the average relative increase in variance that the missing values cause. With finite
    `complete_df` the result is that of Reiter (2007), wherever his formula is defined.
    """
    t = k * (m - 1)
    if t > 4:
        large_sample_df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    else:
        large_sample_df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if np.isinf(complete_df):
        return large_sample_df

    adjusted_df = complete_df * (complete_df + 1) / (complete_df + 3)
    if t > 4:
        a = r * t / (t - 2)
        if adjusted_df > 4 * (1 + a):
            return _reiter_df(t, a, adjusted_df)

    # Reiter matches the variance of an F distribution, which is finite only above 4 degrees of
    # freedom. Barnard and Rubin's (1999) rule needs no variance, so it serves for the rest.
    observed_df = adjusted_df / (1 + r)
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
    """Return the p-value of the test that all the estimates are equal, or NaN if there is no test.

    This tests whether the k successive differences are zero. With finite degrees of freedom it is
    Hotelling's test, in which T²·(df − k + 1) / (df·k) has the distribution F(k, df − k + 1).
    """
    k = len(estimates.values) - 1
    df = estimates.complete_data_df.min(initial=np.inf)
    if not 0 < k <= df:
        return np.nan
    unused_labels = range(k)
    differences = estimates.linear_combination(np.diff(np.eye(k + 1), axis=0), unused_labels)
    denominator_df = df - k + 1
    if df < np.inf:
        # To multiply T² by (df − k + 1) / df, the differences must shrink while their covariance
        # stays as it is. So the Jacobian given here is the identity, and not the true one.
        # `delta_method` is used because it also transforms each imputation of a pooled estimate.
        shrinkage = np.sqrt(denominator_df / df)
        differences = differences.delta_method(
            lambda values: (values * shrinkage, np.eye(k)), unused_labels
        )
    _, pvalue = joint_test(differences, denominator_df)
    return pvalue


def simultaneous_critical_value(estimates: Estimates, alpha: float) -> float:
    """Return the c for which all the intervals estimate ± c·SE have joint coverage 1 − alpha.

    This is the upper alpha quantile of the largest absolute t statistic. It is simulated with a
    fixed seed, so the same estimates always get the same value. A multivariate t distribution has
    only one number of degrees of freedom, so the smallest of the estimates' is used. If they
    differ, the coverage is approximate.
    """
    df = estimates.df.min()
    pointwise = float(critical_value(alpha, df))
    has_variance = estimates.se > 0
    se = estimates.se[has_variance]
    k = len(se)
    if k <= 1:
        return pointwise

    correlation = estimates.covariance[np.ix_(has_variance, has_variance)] / np.outer(se, se)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
    rng = np.random.default_rng(0)
    # The 200,000 vectors of statistics are drawn in 20 batches, to limit the memory.
    batches = [np.abs(rng.normal(size=(10_000, k)) @ root).max(axis=1) for _ in range(20)]
    largest = np.hstack(batches)
    if df != np.inf:
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)

    # The exact value lies between these two bounds, so clipping only removes simulation error.
    bonferroni = float(critical_value(alpha / k, df))
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, bonferroni))
