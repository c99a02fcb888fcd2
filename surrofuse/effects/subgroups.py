"""The effect within the levels of a baseline variable."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import ARMS, Array
from surrofuse.design.labels import as_text
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, count, listing
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.reading.grouping import read_grouping

FEW_ROWS = 10


@dataclass(frozen=True)
class Levels:
    """The effects within the levels of one variable."""

    variable: str
    effects: Estimates
    """By level, for those that have one."""
    n_rct: dict[Any, int]
    """The trial's rows in every level."""
    notes: list[str]


def expressions(by: Any) -> list[str]:
    """The argument of `subgroups`, as a list."""
    texts = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FusionError(
            "subgroups() takes a column's name, an expression such as 'age >= 65', or a list "
            "of them."
        )
    return texts


def estimate_subgroups(fits: Sequence[Fitted], text: str) -> Levels:
    """Those of a column or an expression, pooled over any imputations."""
    found = [_by_level(fit.analysis, fit.studies, text) for fit in fits]
    labels = dict.fromkeys(label for each in found for label in each.n_rct)
    sizes = {key: round(np.mean([each.n_rct.get(key, 0) for each in found])) for key in labels}
    return Levels(text, Estimates.pooled(each.effects for each in found), sizes, found[0].notes)


def _by_level(analysis: Analysis, studies: Studies, text: str) -> Levels:
    notes = []
    problem, sample = analysis.problem, analysis.problem.sample
    sources = ("rct", "obs") if analysis.equation.efficient else ("rct",)
    groups, columns = read_grouping(text, studies, problem, sources)
    if absent := [name for name in columns if not problem.matrices["outcome"].has(name)]:
        notes.append(
            f"{listing(absent)} is not in the outcome formula, so Assumption 3 must hold within "
            "its levels, and the outcome model must be right in each."
        )
    if unknown := (groups.codes[: sample.n_rct] < 0).sum():
        notes.append(
            f"{text!r} is missing in {count(unknown, 'trial row')}, which are in no level."
        )

    domains, sizes = {}, {}
    for code, label in enumerate(groups.categories.tolist()):
        flags = groups.codes == code
        sizes[label] = int(flags[: sample.n_rct].sum())
        fewest, where = _thinnest_arm(analysis, flags, sources)
        if fewest < FEW_ROWS:
            verdict = "so it has no estimate" if fewest < 2 else "so its interval is rough"
            notes.append(
                f"Level {as_text(label)!r} of {text!r} has {count(fewest, where)}, {verdict}."
            )
        if fewest >= 2:
            domains[label] = flags
    estimates = analysis.estimates_of([analysis.within(flags) for flags in domains.values()])
    return Levels(text, analysis.effects(estimates, domains), sizes, notes)


def _thinnest_arm(analysis: Analysis, flags: Array, sources: Sequence[str]) -> tuple[int, str]:
    """The fewest rows that a level has in any arm of those sources, and which arm that is."""
    sample, by_arm, sizes = analysis.problem.sample, analysis.problem.options.arm_rule, []
    for source in sources:
        for arm in ARMS if source == "rct" or by_arm else (None,):
            name = f"{ARM_NAMES[arm]} " * (arm is not None) + f"{SOURCE_NAMES[source]} row"
            sizes.append((int(np.count_nonzero(flags[sample.measured(source, arm)])), name))
    return min(sizes)
