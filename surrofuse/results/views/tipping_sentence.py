"""The tipping points, in words that a report can quote."""

import numpy as np

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import level, number
from surrofuse.effects.sensitivity import shift_link, shift_scale
from surrofuse.effects.tipping import tipping_points
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.wald import interval_table

ASSUMED = {
    True: "This assumes that patients with the same covariates, surrogates and treatment fare "
    "alike in the trial and the observational study.",
    False: "This assumes that the treatment has no direct effect: that in either arm, patients "
    "fare as those in the observational study with the same covariates and surrogates do.",
}


def tipping_sentence(fits: FitSet, alpha: float) -> str:
    """How far the assumption would have to fail to change the conclusion."""
    points, analysis = tipping_points(fits, alpha), fits.first
    effect, _, low, high = interval_table(fits.parameters, alpha).loc["ate"]
    significant = not low <= 0 <= high
    goals = {
        "ci_lower": "interval would lie above zero",
        "ci_upper": "interval would lie below zero",
    }
    if significant:
        goals = {"ci_lower" if effect > 0 else "ci_upper": "interval would reach zero"}
    goals["estimate"] = "estimate itself would be zero"
    endpoint, direct_effect = (
        analysis.problem.options.endpoint,
        analysis.problem.options.direct_effect,
    )
    sentences = [
        f"The estimated effect is {number(effect)}, and its {level(alpha)} "
        f"interval {'excludes' if significant else 'includes'} zero. {ASSUMED[direct_effect]}"
    ]
    if endpoint is not None and endpoint.landmark is not None:
        sentences.append(
            f"That concerns only those still at risk after the landmark at {endpoint.landmark:g}, "
            "since the trial saw its own events until then."
        )
    for column, goal in goals.items():
        ways = [
            f"its {arm} patients' {_change(analysis, size)}"
            + (" through a direct effect" if arm == "treated" and not direct_effect else "")
            for arm, size in points[column].dropna().items()
        ]
        if ways:
            sentences.append(f"The {goal} if, in the trial, {', or '.join(ways)}.")
        else:
            sentences.append(f"There is no such difference in one arm alone at which the {goal}.")
    return " ".join(sentences)


def _change(analysis: Analysis, size: float) -> str:
    link = shift_link(analysis.problem)
    endpoint = analysis.problem.options.endpoint
    times, by = (
        f"{np.exp(min(size, 700)):.3g} times as high",
        f"{number(abs(size))} {'higher' if size > 0 else 'lower'}",
    )
    if link == "logit":
        what = "the outcome" if endpoint is None else "the event"
        what = "their share of time lost" if endpoint and not endpoint.is_chance else what
        return f"odds of {what} were {times}"
    on_scale = {"log": times, "identity": by}.get(
        link, f"{by} on the {shift_scale(analysis.problem)}"
    )
    return f"mean outcome were {on_scale}"
