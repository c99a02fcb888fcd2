"""Compute the risk ratio, the odds ratio and the hazard ratio from a fit's two arm means.

Each ratio is exp(g(treated mean) − g(control mean)) for some function g, such as the logarithm or
the logit. The difference gets its standard error by the delta method. It is pooled over any
imputations, and only then exponentiated.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import Array
from surrofuse.diagnostics.at_risk import arms_without_variation, describe_study_arm
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.outcome_scale import Scale, outcome_scale
from surrofuse.errors import Doubt, FusionError, OutcomeWarning
from surrofuse.inference.equation import ARM_MEANS, EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem


def risk_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """Divide the treated mean by the control mean, using geometric means for a logged outcome."""
    scale = outcome_scale(fits.problem)
    if scale.is_logged:
        effect = fits.parameters.take(["ate"])
        log_ratio = effect.linear_combination(1 / scale.log_multiple, ["ratio_of_geometric_means"])
        return _exponentiate(log_ratio, alpha)
    means = _checked_means(fits.problem, _stored_parameters(fits), "risk ratio", upper=np.inf)
    return _ratio("risk_ratio", means, np.log, np.reciprocal, alpha)


def ratio_doubts(fits: FitSet) -> list[Doubt]:
    """Return a warning if the ratio depends on the outcome's unit of measurement."""
    problem = fits.problem
    kind = outcome_scale(problem).kind
    if kind is Scale.SHIFTED_LOG:
        text = (
            f"Outcome {problem.outcome_name!r} adds a constant before taking the logarithm, so "
            "this is the ratio of geometric means of the values plus that constant. The ratio "
            "depends on the constant and on the unit of measurement. For a ratio that depends on "
            "neither, model the untransformed outcome, for example with family='poisson'."
        )
    elif kind is Scale.OTHER:
        text = (
            f"This ratio compares the means of {problem.outcome_name!r}, and not those of the "
            "untransformed outcome. It has no meaning if the transformation moves the zero or "
            "depends on the unit of measurement. Report the difference, or model the untransformed "
            "outcome. For a ratio of geometric means, write the outcome as log(...)."
        )
    elif kind is Scale.LOG and _depends_on_origin(fits):
        text = (
            "This ratio of geometric means depends on the outcome's unit of measurement, because "
            "the weights are not normalized. Refit with normalize=True."
        )
    else:
        return []
    return [Doubt(OutcomeWarning, "transformed ratio", problem.outcome_name, text)]


def _depends_on_origin(fits: FitSet) -> bool:
    """Say whether the estimate is sensitive to a constant that is added to the outcome.

    A change of unit adds a constant to a logged outcome. That matters if the weights of a known
    propensity score are neither normalized nor corrected by an adjustment model. An estimated score
    is not flagged: it absorbs chance differences in the arms' sizes, so less sensitivity remains.
    """
    options = fits.problem.options
    if options.normalize or options.known_propensity is None:
        return False
    return "adjustment" not in fits.problem.nuisances


def odds_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """Divide the treated arm's odds by the control arm's odds."""
    problem = fits.problem
    if outcome_scale(problem).is_logged:
        raise FusionError(
            f"An odds ratio needs a probability, but outcome {problem.outcome_name!r} "
            "is a logarithm. Use risk_ratio(), which gives the ratio of geometric means."
        )
    # These are the outcomes that the estimate uses, converted to the scale that is reported.
    intercept, slope = problem.intercept_and_slope
    y = intercept + slope * problem.trusted_outcomes
    is_mean_time = problem.sample.follow_up is not None and not problem.is_probability
    if y.min() < 0 or y.max() > 1 or is_mean_time:
        advice = "Report the difference."
        if y.min() >= 0:
            advice = "Use risk_ratio() for a ratio of means."
        raise FusionError(
            f"An odds ratio needs an outcome in [0, 1], but this one runs from {y.min():g} to "
            f"{y.max():g}. {advice}"
        )
    risks = _checked_means(problem, _stored_parameters(fits), "odds ratio", upper=1)
    return _ratio("odds_ratio", risks, special.logit, lambda p: 1 / (p - p**2), alpha)


def hazard_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """Divide the arms' cumulative hazards at the horizon: log S₁ / log S₀, for survival S."""
    problem = fits.problem
    endpoint = problem.options.endpoint
    if endpoint is None:
        raise FusionError(
            "A hazard ratio needs a censored outcome: outcome='Surv(time, status) ~ ...'. For a "
            "0/1 outcome, use risk_ratio() or odds_ratio()."
        )
    parameters: Iterable[Estimates] = _stored_parameters(fits)
    if not endpoint.is_probability:
        # The fit is of a mean time. The same models give the risk, at the cost of one more fit.
        endpoint = replace(endpoint, measure="risk")
        problem = problem.with_endpoint(endpoint)
        parameters = (analysis.with_endpoint(endpoint).parameters for analysis in fits)
    means = _checked_means(problem, parameters, "hazard ratio", upper=1)
    intercept, slope = endpoint.intercept_and_slope  # An arm's mean is intercept + slope·risk.

    def survival_and_jacobian(values: Array) -> tuple[Array, Array]:
        risks = (values - intercept) / slope
        return 1 - risks, -np.eye(2) / slope

    survival = means.delta_method(survival_and_jacobian, means.labels)
    return _ratio(
        "hazard_ratio",
        survival,
        transform=lambda s: np.log(-np.log(s)),
        derivative=lambda s: 1 / (s * np.log(s)),
        alpha=alpha,
    )


def suitable_ratios(fits: FitSet, alpha: float) -> dict[str, pd.Series]:
    """Return the ratios that suit a probability, a count or a logged outcome, by heading."""
    problem = fits.problem
    endpoint = problem.options.endpoint
    kind = outcome_scale(problem).kind
    if kind is Scale.LOG and not _depends_on_origin(fits):
        return {"Ratio of geometric means": risk_ratio(fits, alpha)}
    if kind is not Scale.PLAIN:
        return {}
    if not problem.is_probability:
        cannot_be_negative = problem.family.impossible(np.array(-1.0))
        if endpoint is None and cannot_be_negative:
            return {"Ratio of means": risk_ratio(fits, alpha)}
        return {}

    heading = "Risk ratio"
    if endpoint is not None and endpoint.measure == "survival":
        heading = "Survival ratio"
    elif endpoint is None and (problem.trusted_outcomes % 1).any():
        heading = "Ratio of means"  # The outcomes are proportions, and not events.
    by_heading = {heading: risk_ratio(fits, alpha), "Odds ratio": odds_ratio(fits, alpha)}
    if endpoint is not None:
        by_heading["Hazard ratio"] = hazard_ratio(fits, alpha)
    return by_heading


def _stored_parameters(fits: FitSet) -> list[Estimates]:
    """List each fit's effect and arm means, which are known without fitting it again."""
    return [summary.parameters for summary in fits.summaries]


def _checked_means(
    problem: Problem, parameters: Iterable[Estimates], ratio_name: str, upper: float
) -> Estimates:
    """Return the pooled arm means. Raise an error if any fit has a mean outside (0, `upper`).

    `parameters` has each fit's effect, treated mean and control mean, in that order.
    """
    _check_events(problem, ratio_name, upper)
    by_fit = []
    for estimates in parameters:
        by_fit.append(estimates)
        means = estimates.values[1:]
        if not ((means > 0) & (means < upper)).all():
            advice = "Report the difference."
            if not problem.options.normalize and problem.trusted_outcomes.min() >= 0:
                advice = "Report the difference, or try normalize=True."
            raise FusionError(
                f"The {ratio_name} needs both arm means in (0, {upper:g}), but they are "
                f"{means[0]:.4g} and {means[1]:.4g}. {advice}"
            )
    return Estimates.pool(by_fit).take(ARM_MEANS)


def _check_events(problem: Problem, ratio_name: str, upper: float) -> None:
    """Raise an error if an arm's outcomes put its mean at 0, or at an upper limit of 1."""
    _, slope = problem.intercept_and_slope
    falls_with_events = slope < 0  # This holds for a survival probability or survival time.
    for arm, only_events in arms_without_variation(problem, from_time_zero=True):
        mean_is_zero = only_events if falls_with_events else not only_events
        # If the mean is not 0 then it is as large as it can be, which a risk ratio allows.
        if mean_is_zero or upper == 1:
            events = "only events" if only_events else "no events"
            raise FusionError(
                f"{describe_study_arm(problem.outcome_source, arm)} has {events}, so the "
                f"{ratio_name} has no finite interval. Report the difference, or use a more common "
                "endpoint."
            )


def _ratio(
    name: str, means: Estimates, transform: Callable, derivative: Callable, alpha: float
) -> pd.Series:
    """Return exp(g(treated mean) − g(control mean)), given g as `transform` and its derivative."""

    def difference_and_gradient(values: Array) -> tuple[Array, Array]:
        return EFFECT @ transform(values), EFFECT * derivative(values)

    return _exponentiate(means.delta_method(difference_and_gradient, [name]), alpha)


def _exponentiate(log_ratio: Estimates, alpha: float) -> pd.Series:
    """Turn the estimate of a log ratio into the ratio, with its interval and its p-value."""
    row = interval_table(log_ratio, alpha, "two-sided").iloc[0].copy()
    columns = ["estimate", "ci_lower", "ci_upper"]
    with np.errstate(over="ignore"):
        row[columns] = np.exp(row[columns])
    return row.rename({"se": "se_log"})
