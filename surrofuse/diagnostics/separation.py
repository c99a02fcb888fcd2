"""Warn of a model that separates or does not converge, with advice that suits the cause.

A model separates if it predicts some rows perfectly, so that a coefficient tends to infinity. That
is usually an accident of a small sample, which fewer terms or a penalty can cure. But separation
can also be structural: one variable may really determine the outcome, and a penalty would add bias.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.errors import ConvergenceWarning, Doubt, SeparationWarning, format_count
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.analysis import Analysis
from surrofuse.problem.nuisance import LeftSide

STRUCTURAL_LEVEL = 1e-4
"""Rows that share one outcome are taken as structural if that has a smaller probability by chance.
The probability is p^n, for n rows and an outcome whose overall share is p."""


def convergence_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn of each model that separates in a way that matters, or else that did not converge."""
    # There is one set of fitted models, unless cross-fitting is repeated.
    for fits in analysis.splits:
        for fit in fits:
            if fit.submodel.nuisance.fixed:
                # Inference is conditional on this fit, and is valid whatever it predicts.
                continue
            title = fit.submodel.title
            if fit.flag_separated_rows(fits.weights).any() or _propensity_omits_rows(analysis, fit):
                message = (
                    f"The {title} has separation: it predicts some rows perfectly, so its "
                    f"coefficients have no finite estimate. {_advise_on_separation(analysis, fit)}"
                )
                yield Doubt(SeparationWarning, "separation", title, message)
            elif not fit.converged.all():
                message = (
                    f"The {title} did not converge, so the estimate cannot be trusted. Use fewer "
                    "terms, or another family or link."
                )
                yield Doubt(ConvergenceWarning, "no convergence", title, message)


def _propensity_omits_rows(analysis: Analysis, fit: ModelFit) -> bool:
    """Say whether a separated propensity model biases a weighted sum by over half a standard error.

    If a rare level occurs in only one arm, the other arm's sum has no rows to represent it. That
    sum is then biased towards zero, unless the estimator is normalized or is doubly robust. The
    bias is roughly the share of separated rows times the arm's mean, and the larger mean is used.
    """
    # The sign is +1 or −1 for a row that is predicted perfectly, and 0 for any other.
    if fit.separation_sign is None or fit.submodel.nuisance.formula.left is not LeftSide.TREATMENT:
        return False
    if analysis.equation.efficient or analysis.problem.options.normalize:
        return False
    share_separated = np.mean(fit.separation_sign[..., fit.submodel.rows] != 0)
    # A sum of zero need not be reported as 0. For example, survival is reported as 1 − the sum.
    mean_if_sum_is_zero, _ = analysis.problem.intercept_and_slope
    bias = share_separated * np.abs(analysis.estimate.means - mean_if_sum_is_zero).max()
    return bool(bias > 0.5 * analysis.estimate.se)


def _advise_on_separation(analysis: Analysis, fit: ModelFit) -> str:
    """Return the sentences that say what to do about a model that separates."""
    cause = describe_structural_cause(fit)
    remedy = fit.submodel.nuisance.sparse_data.remedy
    if cause:
        advice = (
            f"{cause}. This pattern is not due to a small sample, so those predictions are correct "
            "and a penalty would bias them. If you expect the pattern, keep the model as it is."
        )
    elif isinstance(remedy, str):
        advice = remedy
    else:
        advice = remedy(fit.submodel, analysis.problem.treatment)
    if analysis.method.cov_type == "plugin" and not analysis.problem.options.learners:
        advice += " The plug-in standard error is unreliable here, so use cov_type='sandwich'."
    return advice


def describe_structural_cause(fit: ModelFit) -> str:
    """Say which variable of an outcome GLM determines many outcomes, or return "" if none does.

    A surrogate is examined in the model's own rows, which may be one arm. A covariate is examined
    in the observational rows of both arms together.
    """
    submodel = fit.submodel
    sample = submodel.problem.sample
    is_outcome_glm = submodel.nuisance.formula.left is LeftSide.OUTCOME and isinstance(
        fit, RegressionFit
    )
    if not is_outcome_glm or sample.follow_up is not None:
        return ""
    for name, values in sample.variables.items():
        if not submodel.matrix.uses_column(name):
            continue
        is_surrogate = name in submodel.problem.surrogates
        rows = submodel.rows if is_surrogate else sample.obs_rows_with_outcome()
        n_determined = _count_determined_rows(values[rows], sample.outcome[rows])
        if n_determined:
            return f"{name!r} alone determines the outcome in {format_count(n_determined, 'row')}"
    return ""


def _count_determined_rows(values: Array | pd.Categorical, y: Array) -> int:
    """Count the rows whose outcome `y` a variable determines. Both arrays have the shape (rows,).

    For y = 0 and then for y = 1, find the largest group of rows that all have that outcome. A group
    is one level of a categorical or two-valued variable, or else one tail of a numeric variable.
    Each of the two groups is counted only if it is too large to be explained by chance.
    """
    numbers = values.codes if isinstance(values, pd.Categorical) else values
    # A cell is the group of rows that share one value. The cells are in increasing order.
    _, cell = np.unique(numbers, return_inverse=True)
    cell_sizes = np.bincount(cell)
    always = {outcome: np.bincount(cell, y == outcome) == cell_sizes for outcome in (0, 1)}

    n_determined = 0
    for outcome in (0, 1):
        if isinstance(values, pd.Categorical) or len(cell_sizes) <= 2:
            n_rows = cell_sizes[always[outcome]].max(initial=0)
        else:
            n_rows = _count_beyond_threshold(cell_sizes, always[outcome], always[1 - outcome])
        if np.mean(y == outcome) ** n_rows < STRUCTURAL_LEVEL:
            n_determined += n_rows
    return int(n_determined)


def _count_beyond_threshold(cell_sizes: Array, has_outcome: Array, has_opposite: Array) -> int:
    """Count the rows in the longer of a numeric variable's two tails that has a single outcome.

    The arrays have the shape (cells,). The flags mark the cells in which every row has that
    outcome, and in which every row has the opposite one.
    """
    lower_tail = np.logical_and.accumulate(has_outcome)
    upper_tail = np.logical_and.accumulate(has_outcome[::-1])[::-1]
    is_discrete = len(cell_sizes) <= cell_sizes.sum() / 10
    n_rows = 0
    for tail in (lower_tail, upper_tail):
        # A steep but finite slope gives such tails too. So for a continuous variable, all the rows
        # outside the tail must have the opposite outcome.
        if is_discrete or has_opposite[~tail].all():
            n_rows = max(n_rows, cell_sizes[tail].sum())
    return n_rows
