"""Warnings about frames that can be fitted, but are probably not what the user believes."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import number
from surrofuse.errors import SOURCE_NAMES, Doubt, InputWarning, count, listing
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL

OTHER_UNITS = 8.0
"""A ratio of spreads that entry criteria can hardly give, and that cm against mm exceeds."""
MANY_REPEATED = 0.2
FAR = 3.0
"""Standard errors between a known propensity and the share that was treated."""
ENOUGH_ROWS = 20_000
"""How many rows it takes to judge a spread."""


def input_doubts(problem: Problem) -> Iterator[Doubt]:
    """The doubts found on reading the frames, and on comparing their rows."""
    yield from problem.doubts
    yield from _other_units(problem)
    yield from _repeated_rows(problem)
    yield from _unlikely_propensity(problem)


def _unlikely_propensity(problem: Problem) -> Iterator[Doubt]:
    sample, rows = problem.sample, problem.sample.rows(TRIAL)
    if sample.known_propensity is not None:
        known, share = sample.known_propensity[rows].mean(), sample.treatment[rows].mean()
        if abs(share - known) > FAR * np.sqrt(known * (1 - known) / sample.units(rows)):
            yield Doubt(
                InputWarning,
                "unlikely propensity",
                None,
                f"The known propensity is {known:.3g}, but {share:.1%} of the trial's "
                f"{count(len(rows), 'row')} are treated. It must be the chance of the treated arm "
                "among the two arms compared. Correct it, or estimate it with a formula.",
            )


def _other_units(problem: Problem) -> Iterator[Doubt]:
    sample = problem.sample
    for name, values in sample.variables.items():
        if isinstance(values, np.ndarray) and len(values) == sample.n:
            trial, obs = _spread(values[: sample.n_rct]), _spread(values[sample.n_rct :])
            if (
                min(*trial, *obs) > 0
                and max((trial / obs).min(), (obs / trial).min()) > OTHER_UNITS
            ):
                yield Doubt(
                    InputWarning,
                    "other units",
                    name,
                    f"Column {name!r} has a standard deviation of {number(trial[0])} in the trial "
                    f"frame and {number(obs[0])} in the observational frame. Check that it is in "
                    "the same units in both.",
                )


def _spread(values: Array) -> Array:
    """The standard deviation, and the interquartile range, which no single row can move."""
    values = values[:: 1 + len(values) // ENOUGH_ROWS]
    values = np.sort(values[np.isfinite(values)])
    if len(values) < 10:
        return np.zeros(2)
    return np.array([values.std(), values[3 * len(values) // 4] - values[len(values) // 4]])


def _repeated_rows(problem: Problem) -> Iterator[Doubt]:
    """Copies of a patient agree in every column, or in all but what changes from visit to visit."""
    sample = problem.sample
    if sample.cluster is not None:
        return
    columns = {name: getattr(values, "codes", values) for name, values in sample.variables.items()}
    outcome = sample.outcome if sample.follow_up is None else sample.follow_up.time
    for source, name in SOURCE_NAMES.items():
        rows = slice(sample.n_rct) if source == TRIAL else slice(sample.n_rct, None)
        moving = _changes_by_visit(outcome[rows], {k: v[rows] for k, v in columns.items()})
        patterns = {"used": (), "but the surrogates": problem.surrogates}
        patterns |= {f"but {listing(moving)}": moving} if moving else {}
        for words, skipped in patterns.items():
            own = [outcome, *(v for key, v in columns.items() if key not in skipped)]
            if copies := _copies([v[rows] for v in (*own, sample.treatment) if len(v[rows])]):
                yield Doubt(
                    InputWarning,
                    "repeated rows",
                    source,
                    f"The {name} frame has {count(copies, 'row')} that repeat another row in every "
                    f"column {words}, which makes the standard errors too small. If a merge or a "
                    "long format made the copies, drop them or name their cluster=.",
                )
                break


def _changes_by_visit(outcome: Array, columns: Mapping[str, Array]) -> tuple[str, ...]:
    """The columns that vary among rows which look like one patient's; none if no rows do.

    Those rows agree, well beyond chance, in the outcome and in the most varied column that repeats.
    """
    n = len(outcome)
    if not np.isfinite(outcome).all() or _seldom_repeats(outcome):
        return ()
    repeating = {k: v for k, v in columns.items() if len(v) and not _seldom_repeats(v)}
    if not repeating:
        return ()
    anchor = max(repeating.values(), key=lambda column: len(pd.unique(column)))
    pairs = _pairs([outcome, anchor])
    if pairs <= 1.5 * _pairs([outcome]) * _pairs([anchor]) / (n * (n - 1) / 2):
        return ()
    stable = {k for k, v in repeating.items() if _pairs([outcome, anchor, v]) > 0.8 * pairs}
    return tuple(name for name, column in columns.items() if len(column) and name not in stable)


def _seldom_repeats(column: Array) -> bool:
    return len(pd.unique(column[:ENOUGH_ROWS])) > 0.9 * len(column[:ENOUGH_ROWS])


def _copies(columns: list[Array]) -> int:
    """How many rows repeat another, if many do and chance cannot explain it.

    Chance is judged by the two most varied columns. Rows that agree in both must be far more common
    than independence would make them, and must nearly always agree in the other columns too.
    """
    varied = (c for c in columns if len(pd.unique(c[:100])) > 0.9 * len(c[:100]))
    if any(len(pd.unique(c)) > 0.9 * len(c) for c in itertools.islice(varied, 2)):
        return 0  # a quick way out: a continuous column seldom repeats
    n, copies = len(columns[0]), pd.Series(_fingerprint(columns)).value_counts()
    if len(columns) < 2 or len(copies) <= 10 or (copies > 1).mean() <= MANY_REPEATED:
        return 0
    first, second, *_ = sorted(columns, key=lambda column: _pairs([column]))
    by_chance, pairs = _pairs([first]) * _pairs([second]) / (n * (n - 1) / 2), _pairs(columns)
    beyond_chance = pairs > 5 * by_chance and pairs > 0.8 * _pairs([first, second])
    return n - len(copies) if beyond_chance else 0


def _pairs(columns: list[Array]) -> float:
    """The number of pairs of rows that agree in those columns."""
    sizes = pd.Series(_fingerprint(columns)).value_counts().to_numpy(dtype=float)
    return float(sizes @ (sizes - 1) / 2)


def _fingerprint(columns: list[Array]) -> Array:
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed = pd.util.hash_array(mixed) ^ column.astype(float).view(np.uint64)
    return mixed
