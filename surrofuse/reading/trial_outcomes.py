"""Read whatever outcomes the trial has. A blank one means that it is not yet known.

Most fits use them only for a check, so a fault in them must never stop one. It is kept as text, for
whatever cannot do without them to raise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import unusable
from surrofuse.errors import Doubt, FusionError, count, listing
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.models.families import Family
from surrofuse.problem.follow_up import CENSORED, FollowUp
from surrofuse.problem.sample import Sample
from surrofuse.reading.landmarks import read_follow_up
from surrofuse.reading.outcome import read_outcome
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.status_checks import dropped_by_status, status_doubts
from surrofuse.sources import OBS, SOURCES, TRIAL


def with_trial_outcomes(
    sample: Sample, rows: SelectedRows, formula: Formula, family: Family
) -> tuple[Sample, list[Doubt]]:
    """The sample with the trial's outcomes, and doubts that matter only to a fit that uses them."""
    factors = formula.survival or formula.left[0]
    if sample.at_risk is not None:
        return _past_the_landmark(sample), []
    try:
        if (own := followed_rows(rows, factors)) is None:
            return sample, []
        known = own.kept[TRIAL][rows.kept[TRIAL]]
        if formula.survival:
            return _censored(sample, own, formula, known, rows.kept[TRIAL])
        y = np.full(sample.n_rct, np.nan)
        y[known] = _uncensored(sample, own, factors[0], family)
        return replace(sample, trial_outcome=y), []
    except FusionError as error:
        return replace(sample, trial_fault=str(error)), []


def trial_values(rows: SelectedRows, outcome: Factor) -> Array:
    """The uncensored outcomes that the trial has; none if they cannot be read."""
    try:
        if (own := followed_rows(rows, [outcome])) is not None:
            return read_outcome(outcome, own.table(outcome.columns, SOURCES))[: own.size(TRIAL)]
    except FusionError:  # `with_trial_outcomes` meets it too, and keeps its text
        pass
    return np.empty(0)


def whole_trial(
    sample: Sample, rows: SelectedRows, formula: Formula, family: Family, known: float | str | None
) -> Sample | None:
    """The sample with the trial rows that only a model's columns lost; None if there are none."""
    studies, every = rows.studies, SelectedRows(rows.studies)
    if rows.size(TRIAL) == every.size(TRIAL) or sample.trial_outcome is None:
        return None
    every.kept[OBS], every.columns = rows.kept[OBS], rows.columns
    every.excused = rows.excused
    roles = (studies.treatment, studies.cluster, studies.weights, known)
    every.read([n for n in roles if isinstance(n, str) and rows.needs(n, TRIAL)], [TRIAL])
    every.read_terms(formula.survival if sample.at_risk is not None else (), [TRIAL])
    try:
        every.drop_incomplete("drop", [TRIAL])
        follow_up = sample.follow_up
        if follow_up is not None:
            endpoint = follow_up.endpoint
            follow_up = read_follow_up(every, formula, endpoint, endpoint.sources)
        whole = Sample(
            n_rct=every.size(TRIAL),
            treatment=every.treatment(),
            outcome=np.r_[np.full(every.size(TRIAL), np.nan), sample.outcome[sample.n_rct :]],
            weights=every.weights(),
            index=studies.index[every.positions],
            cluster=every.clusters(),
            known_propensity=every.known_propensity(known),
            follow_up=follow_up,
            lacks_outcome=every.lacks_outcome(),
        )
    except FusionError as error:
        return replace(sample, trial_fault=str(error))
    return with_trial_outcomes(whole, every, formula, family)[0]


def followed_rows(rows: SelectedRows, factors: Sequence[Factor]) -> SelectedRows | None:
    """Select the kept rows that have the outcome, or give None if no trial row has it."""
    if not all(name in rows.studies.frames[TRIAL] for factor in factors for name in factor.columns):
        return None
    own = SelectedRows(rows.studies)
    own.kept = rows.with_outcome().kept
    own.read_terms(factors, SOURCES)
    # Not even a term that fills its blanks may turn "not known" into an outcome.
    blank = np.all([unusable(own.columns[name][TRIAL]) for name in factors[0].columns], axis=0)
    own.kept[TRIAL] = own.kept[TRIAL] & ~blank
    for factor in factors:
        own.kept[TRIAL] = own.kept[TRIAL] & ~own.blank_in(factor, SOURCES)[TRIAL]
    return own if own.size(TRIAL) else None


def _uncensored(sample: Sample, own: SelectedRows, factor: Factor, family: Family) -> Array:
    trial, obs = np.split(
        read_outcome(factor, own.table(factor.columns, SOURCES)), [own.size(TRIAL)]
    )
    if not np.array_equal(obs, sample.outcome[sample.with_outcome()]):
        raise FusionError(
            f"Outcome {factor.code!r} depends on other rows. Compute it as a column first."
        )
    if (bad := family.impossible(trial)).any():
        raise FusionError(
            f"Outcome {factor.code!r} has {listing(np.unique(trial[bad]), most=3)} in "
            f"{count(bad.sum(), 'trial row')}, but the {family.name} family needs "
            f"{family.support}. Code it as the observational frame does, and blank where it is "
            "unknown."
        )
    return trial


def _censored(
    sample: Sample, own: SelectedRows, formula: Formula, known: Array, kept: Array
) -> tuple[Sample, list[Doubt]]:
    both = read_follow_up(own, formula, sample.survival.endpoint, SOURCES)
    time, status = np.zeros(sample.n_rct), np.full(sample.n_rct, CENSORED)
    time[known], status[known] = both.time[: both.n_rct], both.status[: both.n_rct]
    doubts = [
        *status_doubts(formula, own.table(formula.survival[1].columns, SOURCES), both),
        *dropped_by_status(own, formula, {TRIAL: kept}),
    ]
    return _followed_up(sample, time, status, known), doubts


def _past_the_landmark(sample: Sample) -> Sample:
    whole, trial = sample.survival, slice(sample.n_rct)
    known = whole.at_risk[trial]
    return _followed_up(sample, whole.time[trial] * known, whole.status[trial] * known, known)


def _followed_up(sample: Sample, time: Array, status: Array, known: Array) -> Sample:
    own = FollowUp(sample.survival.endpoint, time, status, 0, sample.treatment[: sample.n_rct])
    return replace(sample, trial_follow_up=own, trial_outcome=np.where(known, own.outcome, np.nan))
