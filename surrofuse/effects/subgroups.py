"""Estimate the effect within each level of a baseline variable.

The user gives the variable as text: a column's name, or an expression such as "age >= 65". Each
level's estimate comes from the whole fit, with the estimator's sums restricted to the level's rows.
A "doubt" is a warning that has not been raised yet.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.spelling import as_text
from surrofuse.diagnostics.diagnosed import pool_doubts
from surrofuse.diagnostics.dropout import subgroup_dropout_differs
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.fit_warnings import subgroup_doubts
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    FusionError,
    OverlapWarning,
    format_count,
    format_source_count,
    format_values,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance import estimate_variants
from surrofuse.nuisances.censored import RETENTION
from surrofuse.parallel import with_progress
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.reading.subgroup_variable import read_subgroup_variable, subgroup_variable_doubts
from surrofuse.sources import BOTH, SOURCES, TRIAL

SMALL_ARM_ROWS = 10
"""A level with fewer rows than this in some arm gets a note that its interval is rough."""


class EventCount(NamedTuple):
    """The number of events among the rows that have an outcome."""

    n_events: int
    n_rows: int


@dataclass(frozen=True)
class SubgroupEffects:
    """The effects within the levels of one variable."""

    variable: str
    effects: Estimates
    """The effects, labelled by level. A level that has no estimate is left out."""
    n_rct: dict[Any, int]
    """The number of trial rows in every level."""
    events: dict[Any, EventCount]
    """Each level's events. It is empty unless the outcome is an event and the counts are known."""
    notes: list[str]
    doubts: list[Doubt]


class _LevelAnalysis(NamedTuple):
    """One level's analysis, which is None if it has no estimate, with the remarks about it."""

    analysis: Analysis | None
    notes: list[str]
    doubts: list[Doubt]


def check_subgroup_variables(by: Any) -> list[str]:
    """Check the argument of `subgroups`, and return it as a list of names or expressions."""
    is_list = isinstance(by, Iterable) and not isinstance(by, str)
    texts = list(by) if is_list else [by]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FusionError(
            "subgroups() takes a column's name, an expression such as 'age >= 65', or a list "
            "of them."
        )
    return texts


def estimate_subgroups(fits: FitSet, text: str) -> SubgroupEffects:
    """Estimate the effect in each level of a variable, pooled over any imputations."""
    by_fit = [_estimate_in_one_fit(fits, k, text) for k in fits.positions_with_progress()]
    # If the variable was imputed, a level's size differs between the fits.
    labels = dict.fromkeys(label for subgroups in by_fit for label in subgroups.n_rct)
    sizes = [[subgroups.n_rct.get(label, 0) for label in labels] for subgroups in by_fit]
    n_rct = dict(zip(labels, _round_keeping_total(np.mean(sizes, axis=0)), strict=True))
    return replace(
        by_fit[0],
        effects=Estimates.pool(subgroups.effects for subgroups in by_fit),
        n_rct=n_rct,
        doubts=pool_doubts([subgroups.doubts for subgroups in by_fit]),
    )


def _round_keeping_total(sizes: Array) -> list[int]:
    """Round some mean sizes to whole numbers that have the same total.

    Every size is rounded down, and those with the largest remainders are then raised by one.
    """
    rounded = np.floor(sizes).astype(int)
    n_raised = round(sizes.sum()) - rounded.sum()
    by_remainder = np.argsort(rounded - sizes, kind="stable")
    rounded[by_remainder[:n_raised]] += 1
    return list(map(int, rounded))


def _estimate_in_one_fit(fits: FitSet, k: int, text: str) -> SubgroupEffects:
    """Estimate the effect in each level of a variable, from the k-th fit."""
    analysis = fits.analysis(k)
    problem = analysis.problem
    studies = fits.completed_studies(k)
    already_raised = fits.summaries[k].doubts

    # The observational rows need the variable only if the estimator sums over them, as the
    # efficient estimators do with their residuals. A row without a value has the code -1.
    sums_obs_rows = analysis.equation.efficient and not problem.targets_trial
    sources = SOURCES if sums_obs_rows else (TRIAL,)
    groups, columns = read_subgroup_variable(text, studies, problem, sources)
    if not sums_obs_rows:
        trial_groups = groups[: problem.sample.n_rct].remove_unused_categories()
        groups = groups.set_categories(trial_groups.categories)
    can_count_events = (groups.codes[problem.rows(problem.outcome_source, None)] >= 0).any()

    notes = list(_variable_notes(problem, text, groups, columns, sources))
    variable_doubts = subgroup_variable_doubts(text, studies, problem)
    doubts = [doubt for doubt in variable_doubts if doubt not in already_raised]
    analyses = {}
    n_rct = {}
    events = {}
    labels = with_progress(groups.categories.tolist(), "Subgroups", analysis.method.progress)
    for label, membership in zip(labels, _memberships(groups, problem.sample), strict=True):
        level_problem = replace(problem, subgroup=membership)
        n_rct[label] = len(level_problem.estimator_rows(TRIAL, None))
        event_count = count_events(level_problem) if can_count_events else None
        if event_count is not None:
            events[label] = event_count
        name = f"Level {as_text(label)!r} of {text!r}"
        level = _analyse_level(analysis, membership, name, already_raised)
        notes += level.notes
        doubts += level.doubts
        if level.analysis is not None:
            analyses[label] = level.analysis
    return SubgroupEffects(text, joint_effects(analysis, analyses), n_rct, events, notes, doubts)


def _analyse_level(
    analysis: Analysis, membership: Array, name: str, already_raised: Sequence[Doubt]
) -> _LevelAnalysis:
    """Restrict an analysis to one level, unless that has too few rows or too little follow-up.

    `membership` comes from `_memberships`, and `name` is how the level is called in a message.
    """
    problem = replace(analysis.problem, subgroup=membership)
    sources = [TRIAL]
    if analysis.equation.efficient:
        sources.append(problem.outcome_source)
    n_units, description = _smallest_arm(problem, sources)
    if n_units < 2:
        return _LevelAnalysis(None, [f"{name} has {description}, so it has no estimate."], [])
    notes = []
    if n_units < SMALL_ARM_ROWS and problem.sample.cluster is None:
        notes.append(f"{name} has {description}, so its interval is only approximate.")

    if _ends_before_horizon(problem):
        message = (
            f"{name} has an arm that is not followed to the horizon, so it has no estimate. Use an "
            "earlier horizon."
        )
        return _LevelAnalysis(None, notes, [Doubt(OverlapWarning, "not followed", name, message)])

    models_to_refit = []
    if subgroup_dropout_differs(analysis.problem, membership):
        models_to_refit.append(RETENTION.name)  # This models censoring before the landmark.
        notes.append(
            f"{name} is censored before the landmark at a different rate from the rest of the "
            "trial, so it has its own censoring weights."
        )
    in_level = analysis.within_subgroup(membership, models_to_refit)
    doubts = [
        replace(doubt, about=(name, doubt.about), text=f"{name}: {doubt.text}")
        for doubt in dict.fromkeys(subgroup_doubts(in_level))
        if doubt not in already_raised
    ]
    return _LevelAnalysis(in_level, notes, doubts)


def joint_effects(analysis: Analysis, subgroups: Mapping[Any, Analysis]) -> Estimates:
    """Estimate the effects in an analysis's subgroups, by label, with their joint covariance."""
    variants = list(subgroups.values())
    effects = [
        means.to_estimates(variant.df, ["ate"])
        for means, variant in zip(estimate_variants(analysis, variants), variants, strict=True)
    ]
    # `source` holds each row's influence, which is too much to keep for every imputation.
    return replace(Estimates.concatenate(effects, subgroups), source=None)


def count_events(problem: Problem) -> EventCount | None:
    """Count the events that the estimate uses. Return None if the outcome is not an event."""
    sample = problem.sample
    rows = problem.estimator_rows(problem.outcome_source, None)
    outcomes = np.asarray(sample.trial_outcome) if problem.targets_trial else sample.outcome
    y = outcomes[rows]
    if problem.family.binary and (sample.follow_up is not None or np.isin(y, (0, 1)).all()):
        return EventCount(int((y > 0).sum()), len(rows))
    return None


def _memberships(groups: pd.Categorical, sample: Sample) -> Iterator[Array]:
    """Yield, for each level, every row's factor in the estimator's sums, with shape (n,).

    The factor is 1 in the level and 0 outside it, unless the variable has missing values. In each
    observational arm, the rows with a value are then rescaled to make up the same share of the arm
    as the trial's rows with a value make up of the trial. Otherwise the sums over the two studies
    would shrink by different factors.
    """
    has_value = groups.codes >= 0
    trial_share = np.average(has_value[: sample.n_rct], weights=sample.weights[: sample.n_rct])
    scale = np.ones(sample.n)
    unknown_arm = -1
    arms = np.nan_to_num(sample.treatment, nan=unknown_arm)
    for arm in (*ARMS, unknown_arm):
        in_arm = ~sample.in_trial & (arms == arm)
        if has_value[in_arm].any():
            arm_share = np.average(has_value[in_arm], weights=sample.weights[in_arm])
            scale[in_arm] = trial_share / arm_share

    # If no observational row has a value, the estimator is one that does not sum over those rows.
    # Its diagnostics then use all of them for every level.
    in_every_level = np.zeros(sample.n, dtype=bool)
    if not has_value[sample.n_rct :].any():
        in_every_level = ~sample.in_trial
    for code in range(len(groups.categories)):
        yield scale * ((groups.codes == code) | in_every_level)


def _variable_notes(
    problem: Problem,
    text: str,
    groups: pd.Categorical,
    columns: Sequence[str],
    sources: Sequence[str],
) -> Iterator[str]:
    """Yield notes on the further assumptions that an analysis by this variable makes."""
    if not problem.targets_trial:
        absent = [name for name in columns if not problem.matrices["outcome"].uses_column(name)]
        if absent:
            yield (
                f"{format_values(absent)} is not in the outcome model, so mean exchangeability "
                "must hold within its levels, and the outcome model must be correctly specified in "
                "each level."
            )
    for source in sources:
        n_missing = (groups.codes[problem.sample.rows(source)] < 0).sum()
        if n_missing:
            yield (
                f"{text!r} is missing in {format_count(n_missing, SOURCE_NAMES[source] + ' row')}. "
                "Such rows are in no subgroup. This assumes that the values are missing completely "
                "at random."
            )


def _ends_before_horizon(level: Problem) -> bool:
    """Tell whether the outcome is censored, and an arm's follow-up ends before the horizon."""
    if level.options.endpoint is None:
        return False
    source = level.outcome_source
    follow_up = level.follow_up_for(source)
    arms = level.source_arms(source)
    return any(follow_up.ends_before_horizon(level.estimator_rows(source, arm)) for arm in arms)


def _smallest_arm(level: Problem, sources: Sequence[str]) -> tuple[int, str]:
    """Return the number of rows or clusters in a level's smallest arm, and a phrase for them.

    Only rows that have their surrogates count. An example of the phrase is "3 treated trial rows".
    """
    sample = level.sample
    noun = "row" if sample.cluster is None else "cluster"
    sizes = []
    for source in sources:
        for arm in level.source_arms(source):
            rows = np.intersect1d(
                level.estimator_rows(source, arm), sample.rows_with_surrogates(BOTH)
            )
            n_units = sample.count_units(rows)
            phrase = format_source_count(n_units, source, noun)
            if arm is not None:  # The arm's name goes after the number.
                phrase = phrase.replace(" ", f" {ARM_NAMES[arm]} ", 1)
            sizes.append((n_units, phrase))
    return min(sizes)
