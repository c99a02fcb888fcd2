"""Warn of data that can be fitted, but that probably contain a mistake.

The checks look for a column with different units in the two studies, for a value far beyond all the
others, for participants who appear in several rows, and for a known propensity score that disagrees
with the share of treated rows.

A variable in `sample.variables` has the trial's rows and then the observational rows. It is shorter
than `sample.n` if only the trial needs it.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.display.numbers import format_number
from surrofuse.errors import SOURCE_NAMES, Doubt, InputWarning, format_count, format_values
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL

MAX_SPREAD_RATIO = 8.0
"""Entry criteria can hardly change a column's spread by this factor, but mm against cm does."""

OUTLIER_GAP = 10.0
MAX_OUTLIERS = 5
"""Up to 5 distinct values are outliers if they are over 10 times as far from the median as any
other value."""

MIN_ORDINARY_VALUES = 30
MAX_SHARE_OUTLIERS = 0.25
"""At least 30 other rows must differ from the median, and they must be at least 4 times as many as
the outliers. Otherwise the far values may be an ordinary group, such as a high dose."""

MAX_SHARE_REPEATED = 0.2
"""Repeated rows get a warning only if more than this share of the distinct rows have a copy."""

MAX_PROPENSITY_Z = 3.0
"""The share of treated rows may be this many standard errors from the known propensity score."""

ENOUGH_ROWS = 20_000
"""This many rows are enough to judge a column, so a larger study is not read in full."""


def input_doubts(problem: Problem) -> Iterator[Doubt]:
    """Yield the warnings that arose while the data were read, and then those of the checks here."""
    yield from problem.doubts
    yield from _unit_doubts(problem.sample)
    yield from _outlier_doubts(problem)
    yield from _repeated_row_doubts(problem)
    yield from _known_propensity_doubts(problem.sample)


def _known_propensity_doubts(sample: Sample) -> Iterator[Doubt]:
    """Warn if the share of treated trial rows is unlikely under the known propensity score."""
    if sample.known_propensity is None:
        return
    rows = sample.rows(TRIAL)
    propensity = sample.known_propensity[rows].mean()
    share_treated = sample.treatment[rows].mean()
    se = np.sqrt(propensity * (1 - propensity) / sample.count_units(rows))
    if abs(share_treated - propensity) > MAX_PROPENSITY_Z * se:
        message = (
            f"The known propensity score is {propensity:.3g}, but {share_treated:.1%} of the "
            f"trial's {format_count(len(rows), 'row')} are treated. The score must be the "
            "probability of the treated arm, among the two arms compared. Correct it, or estimate "
            "it with a formula."
        )
        yield Doubt(InputWarning, "unlikely propensity", None, message)


def _unit_doubts(sample: Sample) -> Iterator[Doubt]:
    """Warn of a numeric column whose SD and interquartile range are far larger in one study."""
    for name, values in sample.variables.items():
        if not isinstance(values, np.ndarray) or len(values) != sample.n:
            continue
        trial = _sd_and_iqr(values[: sample.n_rct])
        obs = _sd_and_iqr(values[sample.n_rct :])
        varies_in_both = min(*trial, *obs) > 0
        if varies_in_both and max((trial / obs).min(), (obs / trial).min()) > MAX_SPREAD_RATIO:
            message = (
                f"Column {name!r} has a standard deviation of {format_number(trial[0])} in the "
                f"trial frame and {format_number(obs[0])} in the observational frame. Check that "
                "it is in the same units in both."
            )
            yield Doubt(InputWarning, "other units", name, message)


def _sd_and_iqr(values: Array) -> Array:
    """Return the standard deviation and the interquartile range, or zeros for too few values.

    The interquartile range is needed because a single outlier can inflate the standard deviation.
    """
    step = 1 + len(values) // ENOUGH_ROWS
    values = values[::step]
    values = np.sort(values[np.isfinite(values)])
    n = len(values)
    if n < 10:
        return np.zeros(2)
    return np.array([values.std(), values[3 * n // 4] - values[n // 4]])


def _outlier_doubts(problem: Problem) -> Iterator[Doubt]:
    """Warn of a gross outlier among the outcome model's predictors in the observational study.

    Such a value decides its term's coefficient alone. Its residual is then small, so the checks of
    influence do not find it. The value is harmless if the formula makes it moderate, as a logarithm
    does, or if the outcome model is a learner, which may be a tree.
    """
    if "outcome" in problem.options.learners:
        return
    sample = problem.sample
    matrix = problem.matrices["outcome"]
    rows = sample.obs_rows_with_outcome()
    for name, values in sample.variables.items():
        columns = [k for k, uses in enumerate(matrix.data_columns) if name in uses]
        if not columns or not isinstance(values, np.ndarray) or len(values) != sample.n:
            continue
        outliers = _find_outliers(values[rows])
        if len(outliers) == 0:
            continue
        in_terms = [_find_outliers(matrix.values[rows, k]) for k in columns]
        if np.isin(outliers, np.concatenate(in_terms)).any():
            yield _describe_outliers(sample, name, values, rows, outliers)


def _find_outliers(values: Array) -> Index:
    """Return the positions of the values that lie far beyond all others, furthest first.

    Equal values count as one, so that a code such as 999 is found however many rows have it.
    """
    no_outliers = np.empty(0, dtype=int)
    some_values = values[:: 1 + len(values) // ENOUGH_ROWS]
    median = np.median(some_values)
    # Most columns have many values near the furthest one, which a subset is enough to show.
    furthest = max(values.max() - median, median - values.min())
    near_furthest = some_values[np.abs(some_values - median) > furthest / OUTLIER_GAP]
    if len(pd.unique(np.abs(near_furthest[:1000] - median))) > MAX_OUTLIERS:
        return no_outliers

    distances = np.nan_to_num(np.abs(values - median))
    largest = np.unique(distances[distances > 0])[::-1][: MAX_OUTLIERS + 1]
    beyond_gap = largest[:-1][largest[:-1] > OUTLIER_GAP * largest[1:]]
    if len(beyond_gap) == 0:
        return no_outliers
    outliers = np.flatnonzero(distances >= beyond_gap.min())
    n_ordinary = np.count_nonzero(distances) - len(outliers)
    if n_ordinary < MIN_ORDINARY_VALUES or len(outliers) > MAX_SHARE_OUTLIERS * n_ordinary:
        return no_outliers
    return outliers[np.argsort(-distances[outliers], kind="stable")]


def _describe_outliers(
    sample: Sample, name: str, values: Array, rows: Index, outliers: Index
) -> Doubt:
    """Build the warning. `outliers` has positions within the observational `rows`, worst first."""
    others = np.delete(values[rows], outliers)
    row_labels = sample.describe_rows(rows[outliers[:MAX_OUTLIERS]])
    message = (
        f"Column {name!r} reaches {format_number(values[rows[outliers[0]]])} in {row_labels}, but "
        f"its other observational values run from {format_number(np.nanmin(others))} to "
        f"{format_number(np.nanmax(others))}. Such an extreme value can determine a coefficient of "
        "the outcome model, and bias the estimate. Correct the value if it is an error or a code. "
        "Otherwise, transform the column, for example with a logarithm."
    )
    return Doubt(InputWarning, "outlier", name, message, row_labels)


def _repeated_row_doubts(problem: Problem) -> Iterator[Doubt]:
    """Warn if many of a study's rows look like copies of a participant, and there are no clusters.

    Copies agree in every column that the models use, or in all but those that can change from one
    visit to the next.
    """
    sample = problem.sample
    if sample.cluster is not None:
        return
    outcome = sample.outcome if sample.follow_up is None else sample.follow_up.time
    for source, study_name in SOURCE_NAMES.items():
        rows = slice(sample.n_rct) if source == TRIAL else slice(sample.n_rct, None)
        variables = _numeric_variables(sample, rows)

        # Each entry has the message's words for a comparison, and the variables that it ignores.
        comparisons: dict[str, Collection[str]] = {
            "used": (),
            "except the surrogates": problem.surrogates,
        }
        changing = _find_variables_changing_by_visit(outcome[rows], variables)
        if changing:
            comparisons[f"but {format_values(changing)}"] = changing

        for description, ignored in comparisons.items():
            compared = [values for name, values in variables.items() if name not in ignored]
            n_copies = _count_copies([outcome[rows], *compared, sample.treatment[rows]])
            if n_copies:
                message = (
                    f"The {study_name} frame has {format_count(n_copies, 'row')} that repeat "
                    f"another row in every column {description}. Duplicate rows make the standard "
                    "errors too small. If a merge or a long format made the copies, drop them or "
                    "pass the participant's identifier to the design as cluster=."
                )
                yield Doubt(InputWarning, "repeated rows", source, message)
                break


def _numeric_variables(sample: Sample, rows: slice) -> dict[str, Array]:
    """Return the variables that one study's rows have, with categories as integer codes."""
    variables = {}
    for name, values in sample.variables.items():
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        if len(numbers[rows]):
            variables[name] = numbers[rows]
    return variables


def _find_variables_changing_by_visit(outcome: Array, variables: Mapping[str, Array]) -> list[str]:
    """Name the variables that differ between rows which seem to belong to one participant.

    Such rows agree in the outcome and in an anchor, which is the most varied of the variables that
    often repeat. The list is empty unless rows agree in both well beyond chance. A variable counts
    as stable, and is not named, if over 80% of those pairs of rows agree in it too.
    """
    if not np.isfinite(outcome).all() or _is_mostly_distinct(outcome[:ENOUGH_ROWS]):
        return []
    repeating = {
        name: values
        for name, values in variables.items()
        if not _is_mostly_distinct(values[:ENOUGH_ROWS])
    }
    if not repeating:
        return []
    anchor = max(repeating.values(), key=lambda values: len(pd.unique(values)))

    n_pairs = _count_equal_pairs([outcome, anchor])
    if n_pairs <= 1.5 * _pairs_by_chance(outcome, anchor):
        return []
    stable = {
        name
        for name, values in repeating.items()
        if _count_equal_pairs([outcome, anchor, values]) > 0.8 * n_pairs
    }
    return [name for name in variables if name not in stable]


def _count_copies(columns: list[Array]) -> int:
    """Count the rows that repeat another row, or return 0 if they are few or could be chance.

    Chance is judged by the two most varied columns. Pairs of rows that agree in both must be far
    more common than under independence, and must nearly always agree in the other columns too.
    """
    # This is a shortcut: if a continuous column seldom repeats, then so do the rows.
    seem_continuous = (column for column in columns if _is_mostly_distinct(column[:100]))
    if any(_is_mostly_distinct(column) for column in itertools.islice(seem_continuous, 2)):
        return 0

    group_sizes = pd.Series(_hash_rows(columns)).value_counts()
    n_distinct = len(group_sizes)
    if len(columns) < 2 or n_distinct <= 10 or (group_sizes > 1).mean() <= MAX_SHARE_REPEATED:
        return 0

    first, second = sorted(columns, key=lambda column: _count_equal_pairs([column]))[:2]
    pairs_by_chance = _pairs_by_chance(first, second)
    n_pairs = _count_equal_pairs(columns)
    if n_pairs > 5 * pairs_by_chance and n_pairs > 0.8 * _count_equal_pairs([first, second]):
        return len(columns[0]) - n_distinct
    return 0


def _pairs_by_chance(first: Array, second: Array) -> float:
    """Return how many pairs of rows would agree in both columns if the columns were independent."""
    n = len(first)
    n_all_pairs = n * (n - 1) / 2
    return _count_equal_pairs([first]) * _count_equal_pairs([second]) / n_all_pairs


def _is_mostly_distinct(values: Array) -> bool:
    return len(pd.unique(values)) > 0.9 * len(values)


def _count_equal_pairs(columns: list[Array]) -> float:
    """Count the pairs of rows that agree in all these columns, each of shape (rows,)."""
    group_sizes = pd.Series(_hash_rows(columns)).value_counts().to_numpy(dtype=float)
    return float(group_sizes @ (group_sizes - 1) / 2)


def _hash_rows(columns: list[Array]) -> Array:
    """Return one integer for each row, which is equal for rows that agree in all the columns."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes = pd.util.hash_array(hashes) ^ column.astype(float).view(np.uint64)
    return hashes
