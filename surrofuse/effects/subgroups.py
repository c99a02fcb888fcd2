"""The effect within the levels of a baseline variable."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.spelling import as_text
from surrofuse.diagnostics.diagnosed import pooled_doubts
from surrofuse.diagnostics.dropout import dropout_differs
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.fit_warnings import subgroup_doubts
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    FusionError,
    OverlapWarning,
    count,
    count_of,
    listing,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance import estimate_variants
from surrofuse.nuisances.censored import RETENTION
from surrofuse.parallel import with_progress
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.reading.subgroup_variable import grouping_doubts, read_grouping
from surrofuse.sources import BOTH, OBS, SOURCES, TRIAL

FEW_ROWS = 10


@dataclass(frozen=True)
class Levels:
    """The effects within the levels of one variable."""

    variable: str
    effects: Estimates
    """By level, for those that have one."""
    n_rct: dict[Any, int]
    """The trial's rows in every level."""
    events: dict[Any, tuple[int, int]]
    """For a risk, its events and its rows that have the outcome, where those are known."""
    notes: list[str]
    doubts: list[Doubt]


def expressions(by: Any) -> list[str]:
    """The argument of `subgroups`, as a list."""
    texts = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FusionError(
            "subgroups() takes a column's name, an expression such as 'age >= 65', or a list "
            "of them."
        )
    return texts


def estimate_subgroups(fits: FitSet, text: str) -> Levels:
    """The effect in each level of a column or an expression, pooled over any imputations."""
    found = [_by_level(fits, k, text) for k in fits.positions_with_progress()]
    labels = dict.fromkeys(label for each in found for label in each.n_rct)
    sizes = {key: round(np.mean([each.n_rct.get(key, 0) for each in found])) for key in labels}
    effects, doubts = Estimates.pooled(e.effects for e in found), [e.doubts for e in found]
    return Levels(text, effects, sizes, found[0].events, found[0].notes, pooled_doubts(doubts))


def _by_level(fits: FitSet, k: int, text: str) -> Levels:
    """Estimate the effect in each level of a column or an expression, from the k-th fit."""
    analysis = fits.analysis(k)
    problem = analysis.problem
    sample = problem.sample
    studies = fits.completed_studies(k)
    already_raised = fits.summaries[k].doubts
    sources = SOURCES if analysis.equation.efficient and not problem.targets_trial else SOURCES[:1]
    groups, columns = read_grouping(text, studies, problem, sources)
    if OBS not in sources:
        groups = groups.set_categories(groups[: sample.n_rct].remove_unused_categories().categories)
    notes = list(_variable_notes(problem, text, groups, columns, sources))
    doubts = [
        doubt for doubt in grouping_doubts(text, studies, problem) if doubt not in already_raised
    ]
    variants, sizes, events = {}, {}, {}
    labels = with_progress(groups.categories.tolist(), "Subgroups", analysis.method.progress)
    for label, parts in zip(labels, _parts(groups, sample), strict=True):
        name, level = f"Level {as_text(label)!r} of {text!r}", replace(problem, subgroup=parts)
        sizes[label] = len(level.summed_rows(TRIAL, None))
        if (groups.codes[problem.rows(problem.outcome_source, None)] >= 0).any() and (
            seen := events_in(level)
        ):
            events[label] = seen
        fewest, where = _smallest_arm(
            level, [TRIAL, problem.outcome_source][: 1 + analysis.equation.efficient]
        )
        if fewest < FEW_ROWS and (sample.cluster is None or fewest < 2):
            verdict = "so it has no estimate" if fewest < 2 else "so its interval is rough"
            notes.append(f"{name} has {where}, {verdict}.")
        if fewest < 2:
            continue
        if _not_followed(level):
            said = f"{name} has an arm that is not followed to the horizon, so it has no estimate."
            doubts.append(
                Doubt(OverlapWarning, "not followed", name, f"{said} Use an earlier one.")
            )
            continue
        if own_dropout := dropout_differs(problem, parts):
            notes.append(
                f"{name} is censored before the landmark at another rate than the rest of the "
                "trial, so it has censoring weights of its own."
            )
        variants[label] = analysis.within(parts, [RETENTION.name] if own_dropout else [])
        doubts += [
            replace(doubt, about=(name, doubt.about), text=f"{name}: {doubt.text}")
            for doubt in dict.fromkeys(subgroup_doubts(variants[label]))
            if doubt not in already_raised
        ]
    return Levels(text, joint_effects(analysis, variants), sizes, events, notes, doubts)


def joint_effects(analysis: Analysis, subgroups: Mapping[Any, Analysis]) -> Estimates:
    """Estimate the effects in an analysis's subgroups, by label, with their joint covariance."""
    variants = list(subgroups.values())
    effects = [
        means.labelled(variant.df, ["ate"])
        for means, variant in zip(estimate_variants(analysis, variants), variants, strict=True)
    ]
    # The source has a column for each row, which is too much to keep for every imputation.
    return replace(Estimates.joined(effects, subgroups), source=None)


def events_in(problem: Problem) -> tuple[int, int] | None:
    """The events among the rows whose outcomes the estimate trusts, and those rows; or None."""
    source, sample = problem.outcome_source, problem.sample
    rows = problem.summed_rows(source, None)
    y = (sample.outcome if source == OBS else np.asarray(sample.trial_outcome))[rows]
    binary = problem.family.binary and (sample.follow_up is not None or np.isin(y, (0, 1)).all())
    return (int((y > 0).sum()), len(rows)) if binary else None


def _parts(groups: pd.Categorical, sample: Sample) -> Iterator[Array]:
    """Each row's part in each level's sums: 1 or 0, unless the variable has blanks.

    Then an observational arm's rows with a value stand for as many as the trial's do. Where none
    has one, the estimator sums over none, and its checks look at them all.
    """
    known, scale = groups.codes >= 0, np.ones(sample.n)
    in_trial = np.average(known[: sample.n_rct], weights=sample.weights[: sample.n_rct])
    arms = np.nan_to_num(sample.treatment, nan=-1)
    for rows in (~sample.in_trial & (arms == arm) for arm in (*ARMS, -1)):
        if known[rows].any():
            scale[rows] = in_trial / np.average(known[rows], weights=sample.weights[rows])
    unread = ~sample.in_trial & ~known[sample.n_rct :].any()
    for code in range(len(groups.categories)):
        yield scale * ((groups.codes == code) | unread)


def _variable_notes(
    problem: Problem,
    text: str,
    groups: pd.Categorical,
    columns: Sequence[str],
    sources: Sequence[str],
) -> Iterator[str]:
    if not problem.targets_trial and (
        absent := [name for name in columns if not problem.matrices["outcome"].has(name)]
    ):
        yield (
            f"{listing(absent)} is not in the outcome model, so mean exchangeability must hold "
            "within its levels, and the outcome model must be right in each."
        )
    for source in sources:
        if blank := (groups.codes[problem.sample.rows(source)] < 0).sum():
            yield (
                f"{text!r} is missing in {count(blank, SOURCE_NAMES[source] + ' row')}, which are "
                "in no level. That assumes that they are missing completely at random."
            )


def _not_followed(level: Problem) -> bool:
    source = level.outcome_source
    arms = (level.summed_rows(source, arm) for arm in level.arms_of(source))
    return bool(level.options.endpoint) and any(map(level.follow_up_of(source).stops_short, arms))


def _smallest_arm(level: Problem, sources: Sequence[str]) -> tuple[int, str]:
    """The fewest rows or clusters that a level has in any arm of some sources, and in words."""
    sample, sizes = level.sample, []
    for source in sources:
        for arm in level.arms_of(source):
            rows = np.intersect1d(level.summed_rows(source, arm), sample.measured(BOTH))
            number, noun = sample.units(rows), "row" if sample.cluster is None else "cluster"
            where = "" if arm is None else f"{ARM_NAMES[arm]} "
            sizes.append((number, count_of(number, source, noun).replace(" ", f" {where}", 1)))
    return min(sizes)
