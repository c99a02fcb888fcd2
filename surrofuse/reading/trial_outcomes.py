"""Read the long-term outcomes that the trial has. A missing one means that it is not yet known.

Most fits use these outcomes only to check the outcome model, so a fault in them raises no error
here. The message is stored in `Sample.trial_outcome_error` instead, and any method that needs the
outcomes raises it later.

A *landmark* is the time at which the surrogates are measured, for a censored outcome. A row is *at
risk* if it is still followed and free of events then.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import missing_or_infinite
from surrofuse.errors import Doubt, FusionError, format_count, format_values
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.models.families import Family
from surrofuse.problem.follow_up import CENSORED, FollowUp
from surrofuse.problem.sample import Sample
from surrofuse.reading.landmarks import read_follow_up
from surrofuse.reading.outcome import read_outcome
from surrofuse.reading.row_arrays import (
    read_clusters,
    read_known_propensity,
    read_treatment,
    read_weights,
)
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.status_checks import (
    check_trial_status_is_complete,
    dropped_follow_up_doubts,
    status_doubts,
)
from surrofuse.sources import OBS, SOURCES, TRIAL


def add_trial_outcomes(
    sample: Sample, rows: SelectedRows, formula: Formula, family: Family
) -> tuple[Sample, list[Doubt]]:
    """Return a copy of the sample with the trial's outcomes, and the warnings about them.

    `formula` is the outcome formula. The warnings matter only if the estimate uses these outcomes.
    """
    has_landmark = sample.measured_at_landmark is not None
    if has_landmark:
        return _add_follow_up_after_landmark(sample), []

    # These are the time and the status of a censored outcome, or else the outcome's expression.
    factors = formula.survival or formula.left_terms[0]
    try:
        observed_rows = select_observed_outcomes(rows, factors)
        if observed_rows is None:
            return sample, []
        # This has one flag for each trial row of the sample.
        is_observed = observed_rows.kept[TRIAL][rows.kept[TRIAL]]
        if formula.survival:
            return _add_censored_outcomes(sample, rows, observed_rows, formula, is_observed)
        outcomes = np.full(sample.n_rct, np.nan)
        outcomes[is_observed] = _read_uncensored_outcomes(sample, observed_rows, factors[0], family)
        return replace(sample, trial_outcome=outcomes), []
    except FusionError as error:
        return replace(sample, trial_outcome_error=str(error)), []


def readable_trial_outcomes(rows: SelectedRows, factor: Factor) -> Array:
    """Return the uncensored outcomes that the trial has, or none if they cannot be read."""
    try:
        observed_rows = select_observed_outcomes(rows, [factor])
        if observed_rows is None:
            return np.empty(0)
        outcomes = read_outcome(factor, observed_rows.table(factor.columns, SOURCES))
    except FusionError:
        # `add_trial_outcomes` meets the same error, and stores its message.
        return np.empty(0)
    return outcomes[: observed_rows.count_kept(TRIAL)]


def select_observed_outcomes(rows: SelectedRows, factors: Sequence[Factor]) -> SelectedRows | None:
    """Select the kept rows of both frames that have the outcome. Return None if no trial row does.

    `factors` holds the expression of an uncensored outcome, or the time and then the status.
    """
    outcome_columns = [name for factor in factors for name in factor.columns]
    if not all(name in rows.studies.frames[TRIAL] for name in outcome_columns):
        return None
    selected = SelectedRows(rows.studies)
    selected.kept = rows.without_excused_rows().kept
    selected.read_terms(factors, SOURCES)

    # If all the columns of the outcome, or of the time, are missing, the outcome is not yet known.
    # Not even an expression that fills in missing values, such as y.fillna(0), may change that.
    missing = [missing_or_infinite(selected.columns[name][TRIAL]) for name in factors[0].columns]
    selected.kept[TRIAL] = selected.kept[TRIAL] & ~np.all(missing, axis=0)
    for factor in factors:
        selected.kept[TRIAL] = (
            selected.kept[TRIAL] & ~selected.flag_missing_term(factor, SOURCES)[TRIAL]
        )
    if selected.count_kept(TRIAL) == 0:
        return None
    return selected


def _read_uncensored_outcomes(
    sample: Sample, observed_rows: SelectedRows, factor: Factor, family: Family
) -> Array:
    """Return the outcomes of the trial rows in `observed_rows`, after checking their values."""
    outcomes = read_outcome(factor, observed_rows.table(factor.columns, SOURCES))
    trial_outcomes, obs_outcomes = np.split(outcomes, [observed_rows.count_kept(TRIAL)])

    # An outcome such as I(y > y.median()) changes when the trial's rows are included.
    if not np.array_equal(obs_outcomes, sample.outcome[sample.obs_rows_with_outcome()]):
        raise FusionError(
            f"Outcome {factor.code!r} depends on other rows. Compute it as a column first."
        )
    impossible = family.impossible(trial_outcomes)
    if impossible.any():
        raise FusionError(
            f"Outcome {factor.code!r} has "
            f"{format_values(np.unique(trial_outcomes[impossible]), most=3)} in "
            f"{format_count(impossible.sum(), 'trial row')}, but the {family.name} family needs "
            f"{family.support}. Code the outcome as in the observational frame, and leave it "
            "missing where it is unknown."
        )
    return trial_outcomes


def _add_censored_outcomes(
    sample: Sample,
    rows: SelectedRows,
    observed_rows: SelectedRows,
    formula: Formula,
    is_observed: Array,
) -> tuple[Sample, list[Doubt]]:
    """Add the trial's times and statuses when there is no landmark, and return any warnings.

    `is_observed` has shape (n_rct,), and flags the sample's trial rows that are in `observed_rows`.
    """
    follow_up = read_follow_up(observed_rows, formula, sample.required_follow_up.endpoint, SOURCES)
    check_trial_status_is_complete(observed_rows, formula, rows.kept[TRIAL])
    time = np.zeros(sample.n_rct)
    time[is_observed] = follow_up.time[: follow_up.n_rct]
    status = np.full(sample.n_rct, CENSORED)
    status[is_observed] = follow_up.status[: follow_up.n_rct]

    _, status_factor = formula.survival
    status_table = observed_rows.table(status_factor.columns, SOURCES)
    doubts = [
        *status_doubts(formula, status_table, follow_up),
        *dropped_follow_up_doubts(observed_rows, formula, {TRIAL: rows.kept[TRIAL]}),
    ]
    return _attach_trial_follow_up(sample, time, status, is_observed), doubts


def _add_follow_up_after_landmark(sample: Sample) -> Sample:
    """Add the outcomes of the trial rows that are at risk at the landmark.

    With a landmark, the sample already holds the time and the status of every trial row.
    """
    follow_up = sample.required_follow_up
    at_risk = follow_up.measured_at_landmark[: sample.n_rct]
    time = np.where(at_risk, follow_up.time[: sample.n_rct], 0.0)
    status = np.where(at_risk, follow_up.status[: sample.n_rct], CENSORED)
    return _attach_trial_follow_up(sample, time, status, at_risk)


def _attach_trial_follow_up(
    sample: Sample, time: Array, status: Array, is_observed: Array
) -> Sample:
    """Return a copy of the sample with the trial's follow-up, and its outcomes at the horizon.

    The arrays have shape (n_rct,). A row that is not observed must be censored at time 0.
    """
    # A `FollowUp` uses its first n_rct rows only until the landmark. With n_rct=0, every row is
    # used until the horizon.
    follow_up = FollowUp(
        sample.required_follow_up.endpoint,
        time,
        status,
        n_rct=0,
        arm=sample.treatment[: sample.n_rct],
    )
    outcomes = np.where(is_observed, follow_up.outcome, np.nan)
    return replace(sample, trial_follow_up=follow_up, trial_outcome=outcomes)


def restore_dropped_trial_rows(
    sample: Sample,
    rows: SelectedRows,
    formula: Formula,
    family: Family,
    known_propensity: float | str | None,
) -> Sample | None:
    """Return a sample that also has the trial rows dropped for a missing covariate or surrogate.

    An estimate from the trial's outcomes alone does not need those columns, so it can use these
    rows. The result is None if no trial row was dropped, or if the trial has no outcomes.
    """
    # A new selection keeps every row whose sampling weight is not 0.
    restored_rows = SelectedRows(rows.studies)
    none_was_dropped = rows.count_kept(TRIAL) == restored_rows.count_kept(TRIAL)
    if none_was_dropped or sample.trial_outcome is None:
        return None
    restored_rows.kept[OBS] = rows.kept[OBS]
    restored_rows.excused = rows.excused
    restored_rows.columns = rows.columns

    # A restored row still needs the columns of the design, and its follow-up to any landmark.
    studies = rows.studies
    for name in (studies.treatment, studies.cluster, studies.weights, known_propensity):
        if isinstance(name, str) and rows.needs_column(name, TRIAL):
            restored_rows.read_columns([name], [TRIAL])
    has_landmark = sample.measured_at_landmark is not None
    if has_landmark:
        restored_rows.read_terms(formula.survival, [TRIAL])

    try:
        restored_rows.drop_incomplete("drop", [TRIAL])
        restored = _build_restored_sample(sample, restored_rows, formula, known_propensity)
    except FusionError as error:
        return replace(sample, trial_outcome_error=str(error))
    restored, _ = add_trial_outcomes(restored, restored_rows, formula, family)
    return restored


def _build_restored_sample(
    sample: Sample, rows: SelectedRows, formula: Formula, known_propensity: float | str | None
) -> Sample:
    """Build a sample without covariates on `rows`, whose observational rows are `sample`'s."""
    follow_up = None
    if sample.follow_up is not None:
        endpoint = sample.follow_up.endpoint
        follow_up = read_follow_up(rows, formula, endpoint, endpoint.sources)
    n_rct = rows.count_kept(TRIAL)
    obs_outcomes = sample.outcome[sample.n_rct :]
    return Sample(
        n_rct=n_rct,
        treatment=read_treatment(rows),
        outcome=np.concatenate([np.full(n_rct, np.nan), obs_outcomes]),
        weights=read_weights(rows),
        index=rows.studies.index[rows.positions],
        cluster=read_clusters(rows),
        known_propensity=read_known_propensity(rows, known_propensity),
        follow_up=follow_up,
        lacks_outcome=rows.flag_excused_rows(),
    )
