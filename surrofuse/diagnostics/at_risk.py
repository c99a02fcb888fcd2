"""What the follow-up of a censored outcome can bear."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.errors import (
    ARM_NAMES,
    ROW_NAMES,
    SOURCE_NAMES,
    Doubt,
    InferenceWarning,
    InputWarning,
    OutcomeWarning,
    OverlapWarning,
    count,
)
from surrofuse.fitting.fits import Fits
from surrofuse.fitting.follow_up import CAUSE
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import FOLLOWED, OBS, TRIAL
from surrofuse.fitting.survival_fits import CoxFit, ImputationFit
from surrofuse.inference.analysis import Analysis
from surrofuse.models.payoffs import FLOOR
from surrofuse.models.regressors import Regressors
from surrofuse.nuisances.quantities import Quantities

FEW_AT_RISK = 10
SELECTIVE = 3.3
"""A normal statistic with a two-sided p of 0.001."""


class Fates(NamedTuple):
    """What became of some rows."""

    events: int
    competing: int
    lost: int
    at_risk: int


def follow_up_counts(problem: Problem) -> dict[tuple[str, int | None], Fates]:
    """By source and arm: in the trial up to any landmark, and otherwise up to the horizon."""
    found = {}
    for source in dict.fromkeys([*problem.sample.survival.endpoint.sources, problem.informant]):
        follow_up = problem.follow_up_of(source)
        for arm in problem.arms_of(source):
            rows = problem.summed_rows(source, arm)
            ended, lost = follow_up.ended[rows].sum(), follow_up.lost[rows].sum()
            events = (follow_up.ended[rows] & (follow_up.status[rows] == CAUSE)).sum()
            found[source, arm] = Fates(events, ended - events, lost, len(rows) - ended - lost)
    return found


def follow_up_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few rows at the landmark or the horizon, or rows with next to no chance of being followed."""
    problem = analysis.problem
    if (endpoint := problem.options.endpoint) is None:
        return
    for (source, arm), row in follow_up_counts(problem).items():
        start = f"{_rows_of(source, arm)} has only {count(row.at_risk, 'row')}"
        if row.at_risk < FEW_AT_RISK and source == TRIAL:
            yield Doubt(
                OverlapWarning,
                "few at the landmark",
                arm,
                f"{start} at risk at landmark={endpoint.landmark:g}, and they stand for all its "
                "survivors. Use an earlier landmark.",
            )
        elif row.at_risk < FEW_AT_RISK and row.lost and source == problem.informant:
            yield Doubt(
                OverlapWarning,
                "few at the horizon",
                (source, arm),
                f"{start} still at risk at horizon={endpoint.horizon:g}, so the last part of its "
                "curve is barely known. Use an earlier horizon.",
            )
    if analysis.equation.efficient and problem.subgroup is None:
        fits = [fit for fit in analysis.splits[0] if isinstance(fit, ImputationFit)]
        fits = [fit for fit in fits if fit.block.nuisance.fitted_on == problem.informant]
        if rows := sum(fit.imputation.floored.sum() for fit in fits):
            yield Doubt(
                OverlapWarning,
                "floored",
                None,
                f"The chance of still being followed falls below {FLOOR} in "
                f"{count(rows, ROW_NAMES[problem.informant] + ' row')}, and is raised to that "
                "floor, so the estimate rests on the event models there. Use an earlier horizon, "
                "or fewer terms in censoring=.",
            )


def event_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """An arm in which a risk or a count never varies, so that its residuals show no error."""
    problem, source, sample = analysis.problem, analysis.problem.informant, analysis.problem.sample
    follow_up = sample.follow_up and problem.follow_up_of(source)
    outcome = sample.outcome if source == OBS else np.asarray(sample.trial_outcome)
    for arm in problem.arms_of(source) if problem.family.can_separate else ():
        rows = problem.summed_rows(source, arm)
        y = outcome[rows if follow_up is None else rows[~follow_up.lost[rows]]]
        if not y.any() or (problem.family.binary and (y == 1).all()):
            by = "" if follow_up is None else f" by horizon={follow_up.endpoint.horizon:g}"
            yield Doubt(
                OutcomeWarning,
                "no events",
                arm,
                f"{_rows_of(source, arm)} has {'only' if y.any() else 'no'} "
                f"events{by}, in {count(len(rows), 'row')}. Its mean then rests on the model "
                "alone, and its interval may be far too narrow. Check the coding, or use a "
                "commoner endpoint.",
            )


def followed_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few followed rows, or leaving that the trial's Kaplan-Meier weights cannot allow for."""
    problem, fits = analysis.problem, analysis.splits[0]
    for arm in ARMS if problem.informant == FOLLOWED else ():
        if len(rows := problem.summed_rows(FOLLOWED, arm)) < FEW_AT_RISK:
            yield Doubt(
                InferenceWarning,
                "few followed",
                arm,
                f"{_rows_of(FOLLOWED, arm)} has only {count(len(rows), 'followed row')}, so the "
                "standard errors are themselves very uncertain. Follow more, or see borrow().",
            )
        leaving = fits.of("trial_censoring", arm)
        if (
            isinstance(leaving, CoxFit)
            and not leaving.block.nuisance.formula.exists
            and problem.subgroup is None
            and abs(z := _leaving_by_risk(fits, leaving)) > SELECTIVE
        ):
            yield Doubt(
                InputWarning,
                "selective leaving",
                arm,
                f"In the trial's {ARM_NAMES[arm]} arm, rows with a "
                f"{'higher' if z > 0 else 'lower'} predicted risk leave sooner (z = "
                f"{abs(z):.1f}), which biases the estimate. Name the terms on which leaving "
                "depends, as in censoring='~ .'.",
            )


def _leaving_by_risk(fits: Fits, leaving: CoxFit) -> float:
    """The score statistic for adding the outcome's linear predictor to a model with no terms."""
    block, sums = leaving.block, leaving.cox.sums
    risk = Quantities(fits, block.arm, block.rows).output("outcome", "eta")
    score, information = sums.system(Regressors((risk - risk.mean())[:, None]))
    information = information.item() * np.mean(sums.weights**2) / np.mean(sums.weights)
    return score.item() / np.sqrt(information) if information > 1e-12 else 0.0


def _rows_of(source: str, arm: int | None) -> str:
    frame = f"{SOURCE_NAMES.get(source, 'trial')} frame"
    return f"The {frame}" if arm is None else f"The {ARM_NAMES[arm]} arm of the {frame}"
