"""Collect the warnings about a whole result, which may be pooled from several fits."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from surrofuse.diagnostics.diagnosed import pooled_doubts
from surrofuse.diagnostics.exchangeability import COMPETING_GAPS, GAPS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import effect_cells, level, p_statement
from surrofuse.errors import AssumptionWarning, Doubt, InferenceWarning
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem

ALARMS = {GAPS[2]: 0.01, COMPETING_GAPS[2]: 0.005}
"""The p-values that warn. Competing events get a stricter one, as they are a second chance of a
false alarm."""


SHARED_ALARM = 0.001
"""For a gap in both arms' hazards that moves their difference: a third chance, so stricter yet."""


def doubts_about(fits: FitSet) -> list[Doubt]:
    """All that a result warns of: any imputation, then the assumptions, then the fits."""
    imputation = imputation_doubts(fits) if len(fits) > 1 else []
    about_fits = pooled_doubts([summary.doubts for summary in fits.summaries])
    return [*imputation, *_assumption_doubts(fits), *about_fits]


def _assumption_doubts(fits: FitSet) -> Iterator[Doubt]:
    """A gap in the effect, or in that on competing events, that chance would seldom give."""
    found, problem = pooled_check(fits), fits.problem
    if not isinstance(found, Estimates):
        return
    table = interval_table(found, 0.05, "two-sided")
    wide = [gap for gap in _differences(found) if table.loc[gap, "pvalue"] < ALARMS[gap]]
    if wide or _moves_the_difference(found, fits):
        seen = _gaps(found, wide, problem, 0.05) or (
            "both arms' hazards differ from those predicted, which biases a difference in risk or "
            "in mean time even where the hazard ratio is right"
        )
        what = "the assumption of no direct effect"
        if problem.options.direct_effect:
            what = "mean exchangeability across the studies (Assumption 3)"
        yield Doubt(
            AssumptionWarning,
            "gap",
            None,
            f"The trial's own outcomes contradict {what}, or else show {other_causes(problem)}: "
            f"{seen}. TMLE(target_on='trial') relies on none of "
            "these, and borrow() combines it with this fit under a bound on the bias.",
        )


def _moves_the_difference(found: Estimates, fits: FitSet) -> bool:
    """Whether the gaps in the arms' log hazards clearly bias the effect, by a standard error.

    A gap moves an arm's risk F by about −(1 − F)·log(1 − F) times itself.
    """
    problem = fits.problem
    if problem.options.endpoint is None:
        return False
    estimates, (origin, unit) = fits.parameters, problem.scale
    survival = (1 - (estimates.values[1:] - origin) / unit).clip(1e-9, 1)
    slopes = abs(unit) * survival * np.log(survival) * [-1, 1]
    bias = found.take(GAPS[:2]).linear(slopes[None], ["bias"])
    limit = -special.ndtri(SHARED_ALARM / 2) * bias.se[0]
    return bool(abs(bias.values[0]) > max(limit, estimates.se[0]))


def other_causes(problem: Problem) -> str:
    """What gives a gap although the observational study is sound."""
    if problem.options.endpoint is None:
        return "a wrong outcome formula"
    return "a wrong outcome formula or non-proportional hazards"


def pooled_check(fits: FitSet) -> Estimates | str | None:
    """The gaps over any imputations; why there are none; or None without any outcome."""
    gaps = []
    for summary in fits.summaries:
        if not isinstance(summary.check, Estimates):
            return summary.check
        gaps.append(summary.check)
    return Estimates.pooled(gaps)


def _differences(found: Estimates) -> list[str]:
    return [gap for gap in ALARMS if gap in found.labels]


def _gaps(found: Estimates, which: Sequence[str], problem: Problem, alpha: float) -> str:
    table, parts = interval_table(found, alpha, "two-sided"), []
    for gap in which:
        estimate, _, interval = effect_cells(table.loc[gap])
        what = "effect" if problem.options.endpoint is None else "log hazard ratio"
        what += " of the competing events" if gap in COMPETING_GAPS else ""
        parts.append(
            f"the gap in the {what}, observed less predicted, is {estimate} ({level(alpha)} "
            f"interval {interval}, {p_statement(table['pvalue'][gap])})"
        )
    return "; and ".join(parts)


def imputation_doubts(fits: FitSet) -> list[Doubt]:
    """The doubts about the imputation itself, as against the fits to the completed data."""
    if record := fits.imputed:
        return list(record.doubts)
    values = np.array([summary.parameters.values for summary in fits.summaries])
    if (np.ptp(values, axis=0) > 1e-10 * fits.first.parameters.se).any():  # beyond rounding
        return []
    text = (
        f"The {len(fits)} fits have identical estimates, so the standard errors treat any imputed "
        "values as observed. Each imputation must be a random draw with a seed of its own, and not "
        "a mean or a prediction; missing='impute' makes such draws."
    )
    return [Doubt(InferenceWarning, "identical imputations", None, text)]
