"""Ratios of the two arms, each a difference on a log scale."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.diagnostics.at_risk import arm_of_frame, arms_without_variation
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.outcome_scale import Scale, outcome_scale
from surrofuse.errors import Doubt, FusionError, OutcomeWarning
from surrofuse.inference.equation import EFFECT, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem


def risk_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """Divide the treated mean by the control mean, using geometric means for a logged outcome."""
    scale = outcome_scale(fits.problem)
    if scale.is_logged:
        effect = fits.parameters.take(["ate"])
        log_ratio = effect.linear(1 / scale.log_multiple, ["ratio_of_geometric_means"])
        return _exponentiate(log_ratio, alpha)
    means = _means_within(fits.problem, _stored_parameters(fits), "risk ratio", np.inf)
    return _ratio("risk_ratio", means, np.log, np.reciprocal, alpha)


def ratio_doubts(problem: Problem) -> list[Doubt]:
    """Return a warning if the outcome's transformation makes its ratio depend on the unit."""
    kind = outcome_scale(problem).kind
    if kind is Scale.SHIFTED_LOG:
        text = (
            f"Outcome {problem.outcome_name!r} adds a constant before taking the logarithm, so "
            "this is the ratio of geometric means of the values plus that constant. It depends on "
            "the constant and on the unit of measurement. For a ratio that does not, model the "
            "untransformed outcome, for example with family='poisson'."
        )
    elif kind is Scale.OTHER:
        text = (
            f"This ratio compares the means of {problem.outcome_name!r}, and not those of the "
            "untransformed outcome. It has no meaning if the transformation moves the zero or "
            "depends on the unit of measurement. Report the difference, or model the untransformed "
            "outcome. For a ratio of geometric means, write the outcome as log(...)."
        )
    else:
        return []
    return [Doubt(OutcomeWarning, "transformed ratio", problem.outcome_name, text)]


def odds_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """The ratio of the arms' odds."""
    if outcome_scale(fits.problem).is_logged:
        raise FusionError(
            f"An odds ratio needs a probability, but outcome {fits.problem.outcome_name!r} "
            "is a logarithm. Use risk_ratio(), which gives the ratio of geometric means."
        )
    sample, (origin, unit) = fits.problem.sample, fits.problem.scale
    y = origin + unit * fits.problem.trusted_outcomes
    if y.min() < 0 or y.max() > 1 or (sample.follow_up and not fits.problem.is_chance):
        advice = "Report the difference."
        if y.min() >= 0:
            advice = "Use risk_ratio() for a ratio of means."
        raise FusionError(
            f"An odds ratio needs an outcome in [0, 1], but this one runs from {y.min():g} to "
            f"{y.max():g}. {advice}"
        )
    risks = _means_within(fits.problem, _stored_parameters(fits), "odds ratio", 1)
    return _ratio("odds_ratio", risks, special.logit, lambda p: 1 / (p - p**2), alpha)


def hazard_ratio(fits: FitSet, alpha: float) -> pd.Series:
    """The ratio of the cumulative hazards at the horizon: log S₁ / log S₀."""
    if (endpoint := fits.problem.options.endpoint) is None:
        raise FusionError(
            "A hazard ratio needs a censored outcome: outcome='Surv(time, status) ~ ...'. For a "
            "0/1 outcome, use risk_ratio() or odds_ratio()."
        )
    problem = fits.problem
    parameters: Iterable[Estimates] = _stored_parameters(fits)
    if not endpoint.is_chance:  # the same models give the risk, at the cost of one more fit
        endpoint = replace(endpoint, measure="risk")
        problem = problem.until(endpoint)
        parameters = (analysis.until(endpoint).parameters for analysis in fits)
    means = _means_within(problem, parameters, "hazard ratio", 1)
    origin, unit = endpoint.scale
    survival = means.function(lambda m: (1 - (m - origin) / unit, -np.eye(2) / unit), means.labels)
    return _ratio(
        "hazard_ratio", survival, lambda s: np.log(-np.log(s)), lambda s: 1 / (s * np.log(s)), alpha
    )


def ratios(fits: FitSet, alpha: float) -> dict[str, pd.Series]:
    """Return the ratios that suit a probability, a count or a logged outcome, by name."""
    problem, endpoint = fits.problem, fits.problem.options.endpoint
    kind = outcome_scale(problem).kind
    if kind is Scale.LOG:
        return {"Ratio of geometric means": risk_ratio(fits, alpha)}
    if kind is not Scale.PLAIN:
        return {}
    if not problem.is_chance:
        positive = endpoint is None and problem.family.impossible(np.array(-1.0))
        return {"Ratio of means": risk_ratio(fits, alpha)} if positive else {}
    first = "Survival ratio" if endpoint and endpoint.measure == "survival" else "Risk ratio"
    if endpoint is None and (problem.trusted_outcomes % 1).any():  # proportions
        first = "Ratio of means"
    found = {first: risk_ratio(fits, alpha), "Odds ratio": odds_ratio(fits, alpha)}
    return found | ({"Hazard ratio": hazard_ratio(fits, alpha)} if endpoint else {})


def _stored_parameters(fits: FitSet) -> list[Estimates]:
    return [summary.parameters for summary in fits.summaries]


def _means_within(
    problem: Problem, parameters: Iterable[Estimates], what: str, high: float
) -> Estimates:
    """Return the pooled arm means, or raise an error unless every fit's lie in (0, `high`)."""
    for arm, every in arms_without_variation(problem, from_time_zero=True):
        # With only events a survival is 0, and otherwise a risk is 1, which a risk ratio allows.
        if high == 1 or every == (problem.scale[1] < 0):
            arm_name = arm_of_frame(problem.outcome_source, arm)
            raise FusionError(
                f"{arm_name} has {'only' if every else 'no'} events, "
                f"so the data give the {what} no finite interval. Report the difference, or use "
                "a commoner endpoint."
            )
    by_fit = []
    for estimates in parameters:
        by_fit.append(estimates)
        means = estimates.values[1:]
        if not ((means > 0) & (means < high)).all():
            advice = "Report the difference."
            if not problem.options.normalize and problem.trusted_outcomes.min() >= 0:
                advice = "Report the difference, or try normalize=True."
            raise FusionError(
                f"The {what} needs both arm means in (0, {high:g}), but they are {means[0]:.4g} "
                f"and {means[1]:.4g}. {advice}"
            )
    return Estimates.pooled(by_fit).take(PARAMETERS[1:])


def _ratio(name: str, means: Estimates, log: Callable, slope: Callable, alpha: float) -> pd.Series:
    logged = means.function(lambda values: (EFFECT @ log(values), EFFECT * slope(values)), [name])
    return _exponentiate(logged, alpha)


def _exponentiate(log_ratio: Estimates, alpha: float) -> pd.Series:
    """Turn the estimate of a log ratio into the ratio, with its interval and its p-value."""
    row = interval_table(log_ratio, alpha, "two-sided").iloc[0].copy()
    with np.errstate(over="ignore"):
        row[["estimate", "ci_lower", "ci_upper"]] = np.exp(
            row[["estimate", "ci_lower", "ci_upper"]]
        )
    return row.rename({"se": "se_log"})
