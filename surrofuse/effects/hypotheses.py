"""Test linear hypotheses Rθ = q about the effect and the two arm means, as statsmodels does.

The parameters are θ = (ate, mean_treated, mean_control). They are linearly dependent, because
ate = mean_treated − mean_control. So every hypothesis is first rewritten in the two arm means, and
hypotheses that mean the same thing then get the same test.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.equation import CONTRASTS, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import NORMAL_DF, joint_f_ratio

TOLERANCE = 1e-10
"""Two coefficients, or two constants, are taken as equal if their relative difference is less."""


class _Constraints(NamedTuple):
    """The k equations  coefficients @ (mean_treated, mean_control) = constants."""

    coefficients: Array
    """An array of shape (k, 2). A row of zeros says nothing about the estimates."""
    constants: Array
    """An array of shape (k,)."""


def run_t_tests(parameters: Estimates, hypothesis: Any) -> ContrastResults:
    """Test each equation of a hypothesis separately, with its own degrees of freedom."""
    constraints = _read_hypothesis(hypothesis)
    if not constraints.coefficients.any(axis=1).all():
        raise _no_information_error()
    contrasts = _estimate_contrasts(parameters, constraints.coefficients)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = (contrasts.values - constraints.constants) / contrasts.se

    shared = {"effect": contrasts.values, "sd": contrasts.se}
    if np.isinf(contrasts.df).all():
        return ContrastResults(statistic=statistics, distribution="norm", df_denom=np.inf, **shared)
    # Older versions of scipy's t distribution do not take infinite degrees of freedom.
    df = np.where(np.isinf(contrasts.df), NORMAL_DF, contrasts.df)
    return ContrastResults(t=statistics, df_denom=float(df[0]) if len(df) == 1 else df, **shared)


def run_wald_test(parameters: Estimates, hypothesis: Any, scalar: bool) -> ContrastResults:
    """Test all the equations of a hypothesis together. Redundant equations are not counted."""
    constraints = _independent_constraints(_read_hypothesis(hypothesis))
    k = len(constraints.constants)
    contrasts = _estimate_contrasts(parameters, constraints.coefficients)
    _check_not_singular(contrasts)
    # Subtracting the constants leaves the covariance unchanged, so the Jacobian is the identity.
    deviations = contrasts.delta_method(
        lambda values: (values - constraints.constants, np.eye(k)), range(k)
    )
    if k == 1:
        # This is the square of the t statistic, so that the two tests have the same p-value.
        f_ratio = (deviations.values[0] / deviations.se[0]) ** 2
        df = deviations.df[0]
    else:
        f_ratio, df = joint_f_ratio(deviations, parameters.complete_data_df.min())

    statistic = float(f_ratio) if scalar else np.array([[f_ratio]])
    if df < NORMAL_DF:
        return ContrastResults(F=statistic, df_num=k, df_denom=float(df))
    # statsmodels keeps the degrees of freedom of a chi-square test in `df_denom`.
    return ContrastResults(statistic=k * statistic, distribution="chi2", df_denom=k)


@np.errstate(all="ignore")
def _read_hypothesis(hypothesis: Any) -> _Constraints:
    """Parse any form of hypothesis that statsmodels takes, and rewrite it in the arm means."""
    try:
        parsed = patsy.DesignInfo(list(PARAMETERS)).linear_constraint(_order_by_label(hypothesis))
    except patsy.PatsyError as error:
        raise _unreadable_error(hypothesis, error.message) from None
    except (ArithmeticError, IndexError, TypeError, ValueError):
        # patsy's own words for these, such as an empty string, would not help the user.
        raise _unreadable_error(hypothesis, "it does not have the right form") from None
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise _unreadable_error(hypothesis, "it has a number that is missing or infinite")

    # Since θ = CONTRASTS @ (mean_treated, mean_control), this turns shape (k, 3) into (k, 2).
    coefficients = parsed.coefs @ CONTRASTS
    rounding_error = TOLERANCE * np.abs(parsed.coefs).max(axis=1, keepdims=True)
    coefficients[np.abs(coefficients) <= rounding_error] = 0
    return _Constraints(coefficients, parsed.constants[:, 0])


def _order_by_label(hypothesis: Any) -> Any:
    """Put labelled coefficients in the order of the parameters, since patsy ignores the labels."""
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        return _order_by_label(hypothesis[0]), hypothesis[1]
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and set(hypothesis.columns) == set(PARAMETERS):
        return hypothesis[list(PARAMETERS)]
    return hypothesis


def _estimate_contrasts(parameters: Estimates, coefficients: Array) -> Estimates:
    """Estimate combinations of the arm means, whose coefficients have the shape (k, 2).

    A combination has the fewest degrees of freedom of the parameters in it. So a multiple of the
    difference between the arms is written with `ate` alone, to get those of the effect.
    """
    rows = []
    for treated, control in coefficients:
        if abs(treated + control) <= TOLERANCE * abs(treated):
            rows.append([treated, 0, 0])
        else:
            rows.append([0, treated, control])
    return parameters.linear_combination(rows, range(len(rows)))


def _independent_constraints(constraints: _Constraints) -> _Constraints:
    """Drop redundant equations, leaving one or two. Raise an error if they are contradictory."""
    lengths = np.linalg.norm(constraints.coefficients, axis=1)
    is_informative = lengths > 0
    if not is_informative.any():
        raise _no_information_error()
    # With rows of length 1, the rank does not depend on how each equation is scaled.
    lengths[~is_informative] = 1
    coefficients = constraints.coefficients / lengths[:, None]
    constants = constraints.constants / lengths

    arm_means, _, rank, _ = np.linalg.lstsq(coefficients, constants, rcond=TOLERANCE)
    residuals = constants - coefficients @ arm_means
    if np.abs(residuals).max() > TOLERANCE * np.abs([*constants, *arm_means]).max():
        raise FusionError(
            "The hypothesis contradicts itself: no arm means satisfy all its equations, given that "
            "ate = mean_treated - mean_control. Remove an equation, or test the equations "
            "separately with t_test()."
        )
    if rank == 2:
        # Two independent equations determine both arm means.
        return _Constraints(np.eye(2), arm_means)
    first = np.flatnonzero(is_informative)[:1]
    return _Constraints(coefficients[first], constants[first])


def _check_not_singular(contrasts: Estimates) -> None:
    """Raise an error if some combination of the contrasts has no variance."""
    eigenvalues = np.linalg.eigvalsh(contrasts.within_covariance)
    if not eigenvalues[0] > 1e-14 * eigenvalues[-1]:
        raise FusionError(
            "The hypothesis cannot be tested, because a combination of the arm means has no "
            "variance. An arm may have no events, or the bootstrap may have too few resamples. "
            "Test the effect alone, as in 'ate = 0'."
        )


def _no_information_error() -> FusionError:
    """Build the error for an equation in which the parameters cancel."""
    return FusionError(
        "The hypothesis has an equation that does not depend on the data. The parameters cancel in "
        "it, since ate = mean_treated - mean_control by definition. Remove that equation."
    )


def _unreadable_error(hypothesis: Any, cause: str) -> FusionError:
    """Build the error for a hypothesis that is not a set of linear equations in the parameters."""
    message = (
        f"The hypothesis cannot be used: {cause}. Write linear equations in ate, mean_treated and "
        "mean_control, such as 'ate = 0.5', or pass a matrix with a column for each of the three."
    )
    if isinstance(hypothesis, str) and ("<" in hypothesis or ">" in hypothesis):
        message += " For a one-sided test of the effect, use test(value, alternative=...)."
    return FusionError(message)
