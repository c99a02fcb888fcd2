"""Describe the tipping points of the sensitivity analysis in a paragraph that a paper can quote.

The sensitivity analysis supposes that the outcome in one arm of the trial differs from what the
observational study predicts, by a shift on the scale of the outcome model's link. A tipping point
is the shift at which the estimate, or one limit of its confidence interval, becomes zero.
"""

import numpy as np
import pandas as pd

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import format_confidence_level, format_number
from surrofuse.effects.sensitivity import describe_shift_unit, shift_link
from surrofuse.effects.tipping import tipping_points
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem

MAX_EXPONENT = 700
"""The exponential function overflows a little above this value."""


def tipping_sentence(fits: FitSet, alpha: float) -> str:
    """Say how far the identifying assumption would have to fail to change the conclusion."""
    points = tipping_points(fits, alpha)
    problem = fits.problem
    effect = interval_table(fits.parameters, alpha).loc["ate"]
    is_significant = not effect["ci_lower"] <= 0 <= effect["ci_upper"]

    verb = "excludes" if is_significant else "includes"
    sentences = [
        f"The estimated effect is {format_number(effect['estimate'])}, and its "
        f"{format_confidence_level(alpha)} interval {verb} zero.",
        *_describe_assumption(problem),
    ]
    for column, consequence in _consequences(effect["estimate"], is_significant).items():
        sentences.append(_describe_tipping_point(problem, points[column], consequence))
    return " ".join(sentences)


def _describe_assumption(problem: Problem) -> list[str]:
    """Return sentences on the assumption that a shift would violate."""
    if problem.options.direct_effect:
        sentences = [
            (
                "This assumes that patients with the same covariates, surrogates and treatment "
                "have the same mean outcome in the trial and the observational study."
            )
        ]
    else:
        sentences = [
            (
                "This assumes that the treatment has no direct effect. In either arm, patients "
                "must have the same mean outcome as patients in the observational study with the "
                "same covariates and surrogates."
            )
        ]

    # The landmark is the time at which the surrogates are measured.
    endpoint = problem.options.endpoint
    if endpoint is not None and endpoint.landmark is not None:
        sentences.append(
            "The assumption concerns only the patients who are still at risk after the landmark at "
            f"{endpoint.landmark:g}, because events until then were observed in the trial."
        )
    return sentences


def _consequences(estimate: float, is_significant: bool) -> dict[str, str]:
    """Choose the columns of `tipping_points` to describe, and say what would happen at each."""
    if is_significant:
        nearer_limit = "ci_lower" if estimate > 0 else "ci_upper"
        consequences = {nearer_limit: "interval would reach zero"}
    else:
        consequences = {
            "ci_lower": "interval would lie above zero",
            "ci_upper": "interval would lie below zero",
        }
    consequences["estimate"] = "estimate itself would be zero"
    return consequences


def _describe_tipping_point(problem: Problem, shift_by_arm: pd.Series, consequence: str) -> str:
    """Say which shift in each arm would have a consequence. NaN means that no shift would."""
    conditions = []
    for arm, shift in shift_by_arm.dropna().items():
        condition = f"its {arm} patients' {_describe_shift(problem, shift)}"
        if arm == "treated" and not problem.options.direct_effect:
            condition += " through a direct effect"
        conditions.append(condition)

    if not conditions:
        return f"There is no such difference in one arm alone at which the {consequence}."
    return f"The {consequence} if, in the trial, {', or '.join(conditions)}."


def _describe_shift(problem: Problem, shift: float) -> str:
    """Put a shift into words, such as "odds of the event were 1.3 times as high"."""
    link = shift_link(problem)
    if link in ("logit", "log"):
        quantity = _name_odds(problem) if link == "logit" else "mean outcome"
        ratio = np.exp(min(shift, MAX_EXPONENT))
        return f"{quantity} were {ratio:.3g} times as high"

    direction = "higher" if shift > 0 else "lower"
    phrase = f"mean outcome were {format_number(abs(shift))} {direction}"
    if link != "identity":
        phrase += f" on the {describe_shift_unit(problem)}"
    return phrase


def _name_odds(problem: Problem) -> str:
    """Name the odds that a shift on the logit scale multiplies."""
    endpoint = problem.options.endpoint
    if endpoint is None:
        return "odds of the outcome"
    if endpoint.is_probability:
        return "odds of the event"
    # A restricted mean time is modelled as the share of the horizon that is lost to the event.
    return "odds of their share of time lost"
