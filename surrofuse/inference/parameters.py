"""Tests and intervals for the effect, the two arm means and their ratios."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surrofuse.arguments import between
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, Estimate
from surrofuse.inference.equation import CONTRASTS, EFFECT, PARAMETERS
from surrofuse.inference.wald import critical_value, p_values


def wald_table(estimate: Estimate, df: float, alpha: float) -> pd.DataFrame:
    """Each parameter's estimate, test and interval, in the columns of statsmodels' `t_test`."""
    coef = pd.Series(CONTRASTS @ estimate.means, PARAMETERS)
    se = np.sqrt(np.diag(CONTRASTS @ estimate.covariance @ CONTRASTS.T).clip(0))
    z, margin = "z" if df == np.inf else "t", critical_value(alpha, df) * se
    columns = {"coef": coef, "std err": se, z: coef / se, f"P>|{z}|": p_values(coef / se, df)}
    limits = {"Conf. Int. Low": coef - margin, "Conf. Int. Upp.": coef + margin}
    return pd.DataFrame(columns | limits)


def effect_table(estimates: Sequence[Estimate], df: float, alpha: float) -> pd.DataFrame:
    """A row for each effect, with its standard error and interval."""
    pairs = [(float(estimate.effect), float(estimate.se)) for estimate in estimates]
    table = pd.DataFrame(pairs, columns=["estimate", "se"], dtype=float)
    margin = critical_value(alpha, df) * table["se"]
    return table.assign(ci_lower=table["estimate"] - margin, ci_upper=table["estimate"] + margin)


def percentile_intervals(estimate: Estimate, alpha: float) -> pd.DataFrame:
    """Quantiles of the resamples."""
    tail = between("alpha", alpha, 0, 1) / 2
    values = estimate.resamples("A percentile interval").usable @ CONTRASTS.T
    return pd.DataFrame(np.quantile(values, [tail, 1 - tail], axis=0).T, PARAMETERS)


def test(estimate: Estimate, df: float, value: float, alternative: str) -> pd.Series:
    """The Wald test that the effect equals a value."""
    statistic = (estimate.effect - between("value", value)) / estimate.se
    pvalue = p_values(statistic, df, alternative)
    sign = {"two-sided": "!=", "larger": ">", "smaller": "<"}[alternative]
    values = {"estimate": estimate.effect, "se": estimate.se, "statistic": statistic}
    return pd.Series(values | {"pvalue": pvalue}, dtype=float, name=f"H1: ate {sign} {value:g}")


def risk_ratio(analysis: Analysis, alpha: float) -> pd.Series:
    """The treated mean over the control mean."""
    means = _means_within(analysis, "risk ratio", np.inf)
    return _ratio(analysis, "risk_ratio", np.log(means), 1 / means, alpha)


def odds_ratio(analysis: Analysis, alpha: float) -> pd.Series:
    """The ratio of the arms' odds."""
    sample, (origin, unit) = analysis.problem.sample, analysis.problem.scale
    y = origin + unit * sample.outcome[sample.n_rct :]
    if y.min() < 0 or y.max() > 1 or (origin, unit) != (0, 1):
        raise FusionError(
            f"An odds ratio needs an outcome in [0, 1], but this one runs from {y.min():g} to "
            f"{y.max():g}. Use risk_ratio() for a ratio of means."
        )
    risks = _means_within(analysis, "odds ratio", 1)
    logs, slopes = np.log(risks / (1 - risks)), 1 / (risks - risks**2)
    return _ratio(analysis, "odds_ratio", logs, slopes, alpha)


def _means_within(analysis: Analysis, what: str, high: float) -> Array:
    means = analysis.estimate.means
    if not ((means > 0) & (means < high)).all():
        raise FusionError(
            f"The {what} needs both arm means in (0, {high:g}), but they are {means[0]:.4g} "
            f"and {means[1]:.4g}. Report the difference, or try normalize=True."
        )
    return means


def _ratio(analysis: Analysis, name: str, logs: Array, slopes: Array, alpha: float) -> pd.Series:
    gradient = EFFECT * slopes  # the delta method
    log, se = EFFECT @ logs, np.sqrt(gradient @ analysis.estimate.covariance @ gradient)
    margin = critical_value(alpha, analysis.df) * se
    with np.errstate(over="ignore"):
        low, high = np.exp([log - margin, log + margin])
    values = {"estimate": np.exp(log), "se_log": se, "ci_lower": low, "ci_upper": high}
    return pd.Series(values | {"pvalue": p_values(log / se, analysis.df)}, name=name)
