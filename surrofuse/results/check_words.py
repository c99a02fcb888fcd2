"""What the trial's unused outcomes say of a fit. The check is weak, so it never says "passed"."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from surrofuse.diagnostics.exchangeability import both_arms, watched_rows
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.numbers import effect_cells, level, number, p_statement
from surrofuse.errors import AssumptionWarning, Doubt, count
from surrofuse.fitting.follow_up import CAUSE
from surrofuse.fitting.problem import Problem
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table

ALARM = 0.01


def assumption_doubts(fits: Sequence[Fitted]) -> Iterator[Doubt]:
    """A gap in the effect that chance would give once in a hundred times."""
    found, problem = _pooled(fits), fits[0].analysis.problem
    if isinstance(found, Estimates) and _difference(found, 0.05)["pvalue"] < ALARM:
        what = "Assumption 3" if problem.options.arm_rule else "the assumption of no direct effect"
        yield Doubt(
            AssumptionWarning,
            "gap",
            None,
            f"The trial's own outcomes contradict {what}, or the outcome formula: "
            f"{_gap(found, problem, 0.05)}. TMLE(target_on='trial') needs neither, and borrow() "
            "combines it with this fit under a bound on the bias.",
        )


def check_notes(fits: Sequence[Fitted], alpha: float) -> Iterator[str]:
    """How many outcomes were not used, and what they show."""
    found, problem = _pooled(fits), fits[0].analysis.problem
    if found is None:
        return
    start = f"The trial has {unused_outcomes(problem)}, which is never used to estimate here"
    if isinstance(found, str):
        yield f"{start}, and cannot check against. {found}"
        return
    yield (
        f"{start}. As a check, {_gap(found, problem, alpha)}. {not_excluded(found, problem, alpha)}"
    )
    if both_arms(found)[1] < ALARM <= _difference(found, alpha)["pvalue"]:
        shown = found.values if problem.options.endpoint is None else np.exp(found.values)
        how = (
            "observed less predicted"
            if problem.options.endpoint is None
            else "observed over expected"
        )
        yield (
            f"Both arms of the trial differ from the observational model ({how}: "
            f"{number(shown[0])} treated, {number(shown[1])} control). So the arm means and the "
            "ratios are off, even if the difference is not."
        )


def unused_outcomes(problem: Problem) -> str:
    """How many there are, in words."""
    sample, own = problem.sample, problem.sample.trial_follow_up
    rows = watched_rows(sample, None)
    if own is None:
        return f"the outcome {problem.outcome_name!r}" + f" in {count(len(rows), 'row')}" * bool(
            len(rows)
        )
    events = (own.ended & (own.status == CAUSE))[rows].sum()
    after = " past the landmark" * (sample.at_risk is not None)
    return f"follow-up{after} in {count(len(rows), 'row')}, with {count(events, 'event')}"


def not_excluded(found: Estimates, problem: Problem, alpha: float) -> str:
    """How large a bias is left open."""
    reach = _difference(found, alpha)[["ci_lower", "ci_upper"]].abs().max()
    if problem.options.endpoint is None:
        return f"They cannot exclude a bias in the effect of up to {number(reach)}."
    return (
        "They cannot exclude a bias in the hazard ratio by a factor of up to "
        f"{number(np.exp(min(reach, 700)), 2)}."
    )


def _pooled(fits: Sequence[Fitted]) -> Estimates | str | None:
    others = [fit.check for fit in fits if not isinstance(fit.check, Estimates)]
    found = (fit.check for fit in fits if isinstance(fit.check, Estimates))
    return others[0] if others else Estimates.pooled(found)


def _difference(found: Estimates, alpha: float) -> pd.Series:
    return interval_table(found, alpha, "two-sided").loc["difference"]


def _gap(found: Estimates, problem: Problem, alpha: float) -> str:
    row = _difference(found, alpha)
    estimate, _, interval = effect_cells(row)
    what = "effect" if problem.options.endpoint is None else "log hazard ratio"
    return (
        f"the gap in the {what}, observed less predicted, is {estimate} ({level(alpha)} interval "
        f"{interval}, {p_statement(row['pvalue'])})"
    )
