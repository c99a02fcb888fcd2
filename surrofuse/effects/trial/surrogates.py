"""Estimate the treatment's effect on each surrogate, from the trial alone.

The arms are compared as in `trial_only.py`. A numeric surrogate is compared on the scale of its own
column. A categorical surrogate is compared one level at a time, by the share of rows at that level.
A landmark is the time at which the surrogates are measured, if events can happen before that time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.columns import column_kind, is_categorical, is_free_text
from surrofuse.design.spelling import as_text, sort_labels
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.allocation import Allocation, find_allocations
from surrofuse.effects.trial.arm_comparison import compare_means, has_variance, pool_comparisons
from surrofuse.effects.trial.propensity_terms import propensity_columns
from surrofuse.effects.trial.whole_trial import flag_frame_rows, whole_trial_sample
from surrofuse.errors import FusionError
from surrofuse.inference.estimates import Estimates
from surrofuse.problem.follow_up import CENSORED
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL


class SurrogateComparison(NamedTuple):
    """The comparison of the arms in one numeric surrogate, or in one level of a categorical one."""

    surrogate: str
    level: str | None
    estimates: Estimates | None
    """The difference and the two arm means, or None if an arm has too few values."""
    n_rows: int
    """The number of trial rows that are compared."""

    @property
    def label(self) -> str:
        """The surrogate's name, or 'name = level'."""
        if self.level is None:
            return self.surrogate
        return f"{self.surrogate} = {self.level}"


@dataclass(frozen=True)
class SurrogateComparisons:
    """The comparisons for all the surrogates, and how they were made."""

    rows: list[SurrogateComparison]
    """The comparisons, each of which is one row of the printed table."""
    allocation: Allocation
    """The weights of the first data set's trial rows."""
    n_eligible: int
    """The number of trial rows that could have surrogates, because they reached any landmark."""
    n_excluded: int
    """The number of those rows that could not be weighted for their allocation."""
    imputed: tuple[str, ...]
    """The surrogates whose comparisons are pooled over imputations."""


def compare_surrogates(fits: FitSet) -> SurrogateComparisons:
    """Compare the trial's arms in every surrogate, and pool over any imputations."""
    if not fits.problem.surrogates:
        raise FusionError(
            "The design has no surrogates, so there is no effect on them to show. Name the "
            "surrogate columns in FusionDesign(surrogates=...)."
        )
    allocations = find_allocations(fits, _problems_with_whole_trial(fits))
    columns_by_fit = [
        _read_surrogates(fits.completed_studies(k, only=TRIAL), allocation.sample)
        for k, allocation in enumerate(allocations)
    ]

    comparisons: list[SurrogateComparison] = []
    for name in fits.problem.surrogates:
        columns = [by_name[name] for by_name in columns_by_fit]
        comparisons += _compare_surrogate(fits.problem, name, columns, allocations)

    first = allocations[0]
    is_eligible = _flag_eligible_rows(first.sample)
    pooled = [
        comparison.surrogate
        for comparison in comparisons
        if comparison.estimates and comparison.estimates.imputations
    ]
    return SurrogateComparisons(
        comparisons,
        first,
        n_eligible=int(is_eligible.sum()),
        n_excluded=int((is_eligible & (first.weights == 0)).sum()),
        imputed=tuple(dict.fromkeys(pooled)),
    )


def _problems_with_whole_trial(fits: FitSet) -> list[Problem]:
    """Return a problem for each data set to pool over, with the trial's dropped rows restored."""

    def restore(problem: Problem, studies: Studies) -> Problem:
        """Give the problem the sample of the whole trial, which `find_allocations` then uses."""
        whole_trial = whole_trial_sample(problem, studies)
        if whole_trial is problem.sample:
            return replace(problem, sample_with_dropped_rows=None)
        return replace(problem, sample_with_dropped_rows=whole_trial)

    if fits.imputed is None:
        return [restore(fit.problem, fits.given_studies(k)) for k, fit in enumerate(fits)]
    # The package's own imputations all have the same rows, so the first problem serves for each.
    imputed = {name for source, name in fits.imputed.cells if source == TRIAL}
    in_use = {*fits.problem.surrogates, *propensity_columns(fits.problem)}
    n_data_sets = len(fits) if imputed & in_use else 1
    return [restore(fits.problem, fits.studies)] * n_data_sets


def _flag_eligible_rows(sample: Sample) -> Array:
    """Flag the trial rows that reached the landmark, or all of them if there is no landmark."""
    if sample.follow_up is None:
        return np.ones(sample.n_rct, dtype=bool)
    time = sample.follow_up.time[: sample.n_rct]
    is_censored = sample.follow_up.status[: sample.n_rct] == CENSORED
    return sample.follow_up.endpoint.reaches_landmark(time, is_censored)


def _read_surrogates(studies: Studies, sample: Sample) -> dict[str, pd.Series]:
    """Return each surrogate on the sample's trial rows. It is missing in any ineligible row."""
    in_sample = flag_frame_rows(sample, studies)
    is_eligible = _flag_eligible_rows(sample)
    columns = {}
    for name in studies.surrogates:
        if name in studies.frames[TRIAL]:
            column = studies.column(name, TRIAL)[in_sample].reset_index(drop=True)
            columns[name] = column.where(is_eligible)
        else:
            # A pickled fit may lack a surrogate that none of its formulas uses.
            columns[name] = pd.Series(np.full(sample.n_rct, np.nan))
    return columns


def _compare_surrogate(
    problem: Problem, name: str, columns: Sequence[pd.Series], allocations: Sequence[Allocation]
) -> Iterator[SurrogateComparison]:
    """Yield the comparisons for one surrogate. `columns` has its values in each data set."""
    first = columns[0]
    kind = column_kind(first)
    in_formula = problem.sample.variables.get(name)  # This is None if no formula uses the column.
    # Free text is not listed as levels, because it could identify participants.
    holds_free_text = kind == "text" and in_formula is None and is_free_text(first)
    if kind == "dates" or holds_free_text or first.isna().all():
        yield SurrogateComparison(name, level=None, estimates=None, n_rows=0)
    elif kind == "text" or is_categorical(first) or isinstance(in_formula, pd.Categorical):
        for level in _list_levels(columns):
            indicators = [np.where(column.isna(), np.nan, column == level) for column in columns]
            yield _compare_values(name, as_text(level), indicators, allocations)
    else:
        numbers = [column.to_numpy(dtype=float) for column in columns]
        yield _compare_values(name, None, numbers, allocations)


def _list_levels(columns: Sequence[pd.Series]) -> list:
    """List the levels that occur in any of the data sets, in their declared or natural order."""
    levels = {level for column in columns for level in column.dropna().unique()}
    if is_categorical(columns[0]):
        declared = [level for column in columns for level in column.cat.categories]
        return [level for level in dict.fromkeys(declared) if level in levels]
    if column_kind(columns[0]) == "text":
        return sort_labels(list(levels))
    return sorted(levels)


def _compare_values(
    name: str, level: str | None, values_by_fit: Sequence[Array], allocations: Sequence[Allocation]
) -> SurrogateComparison:
    """Compare the arms' means. Each array has shape (trial rows,), and NaN for a missing value."""
    n_rows = int((np.isfinite(values_by_fit[0]) & (allocations[0].weights > 0)).sum())
    by_fit = []
    for allocation, values in zip(allocations, values_by_fit, strict=True):
        if not _has_enough_values(allocation, values):
            return SurrogateComparison(name, level, None, n_rows)
        estimates = compare_means(allocation, values)
        if not has_variance(estimates):
            # Welch's degrees of freedom are 0/0 here, which must not spoil the pooled ones.
            estimates = replace(estimates, df=np.full_like(estimates.df, np.inf))
        by_fit.append(estimates)
    return SurrogateComparison(name, level, pool_comparisons(by_fit), n_rows)


def _has_enough_values(allocation: Allocation, values: Array) -> bool:
    """Tell whether each arm has a value in at least two rows, or in two clusters."""
    sample = allocation.sample
    for arm in ARMS:
        rows = allocation.usable_rows(sample.rows(TRIAL, arm))
        if sample.count_units(rows[np.isfinite(values[rows])]) < 2:
            return False
    return True
