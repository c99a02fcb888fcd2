"""Compute the numbers of Table 1, which describes the participants of the two studies.

A group is one arm of one study, and has a column of the table. The last column compares the two
studies, each with its arms pooled, by the standardised mean difference

    SMD = (mean_trial - mean_obs) / sqrt((variance_trial + variance_obs) / 2).

Counts are unweighted, and every other statistic uses the sampling weights. Arrays have the shape
(rows,) unless another is stated. They run over the rows of both studies, with the trial's first.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.baseline_columns import MAX_DISCRETE_VALUES, stacked_column
from surrofuse.design.columns import (
    column_kind,
    is_categorical,
    missing_or_infinite,
    personal_phrases,
)
from surrofuse.design.spelling import as_text, sort_labels
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES
from surrofuse.sources import OBS, TRIAL

MAX_SKEWNESS = 1.0
"""Above this absolute skewness, the mean and SD no longer say where most values lie."""

MIN_GROUP_SIZE = 5
"""A group with fewer values gets no statistics. This is the usual threshold of disclosure control:
the median and quartiles of three values, for example, would reveal all three."""

HIDDEN_PHRASE = "(other)"
"""The level that replaces any text that could identify a person."""

GROUP_SIZE_KEY = ("n", "", "count")

Lines = dict[tuple[str, str, str], list[float]]
"""Lines of the table, keyed by variable, level and statistic. The level may be empty. A line has a
number for each group, and then the SMD."""


@dataclass(frozen=True)
class BaselineRequest:
    """The columns and the rows that Table 1 is to describe."""

    names: Sequence[str]
    """The columns to describe, in order."""
    categorical: Collection[str] = ()
    """The columns that get counts, even if they hold numbers."""
    nonnormal: Collection[str] = ()
    """The columns that get a median and quartiles, even if they are not skewed."""
    kept: Array | bool = True
    """A mask of the rows to describe, or True for all rows."""
    eligible_rows: Mapping[str, Array] = field(default_factory=dict)
    """For each column that cannot be measured in some rows, a mask of the rows in which it can."""
    max_levels: int | None = None
    """If a column has more levels than this, its rarest levels are counted together."""
    unreviewed: Collection[str] = ()
    """The columns that the user did not ask for. Text in them that could identify a person is
    hidden."""


class _Masks(NamedTuple):
    """The rows from which one variable's statistics are computed."""

    groups: list[Array]
    """A mask for each group."""
    studies: list[Array]
    """A mask for the trial and a mask for the observational study, for the SMD."""


class _LevelSummary(NamedTuple):
    """The statistics of a categorical variable in one set of rows, each of shape (levels,)."""

    counts: Array
    proportions: Array
    variances: Array
    """The variance of each level's 0/1 indicator."""


def baseline_statistics(studies: Studies, request: BaselineRequest) -> pd.DataFrame:
    """Return Table 1 as numbers: a row for each statistic, and a column for each group and SMD."""
    weights = np.concatenate([studies.row_weights(source) for source in SOURCE_NAMES])
    included = np.isfinite(weights) & (weights > 0) & request.kept
    in_trial = np.arange(len(included)) < studies.sizes[0]
    groups = {
        heading: mask & included for heading, mask in _groups(studies) if (mask & included).any()
    }

    lines: Lines = {GROUP_SIZE_KEY: [*(mask.sum() for mask in groups.values()), np.nan]}
    for name in request.names:
        column = stacked_column(studies, name)
        if name in request.unreviewed:
            column = _hide_personal_phrases(column)
        eligible = included & request.eligible_rows.get(name, True)
        observed = eligible & ~missing_or_infinite(column)
        masks = _Masks(
            groups=[_empty_if_small(mask & observed) for mask in groups.values()],
            studies=[_empty_if_small(mask & observed) for mask in (in_trial, ~in_trial)],
        )
        if _is_continuous(name, column, observed, request):
            values = column.to_numpy(dtype=float)
            skewed = name in request.nonnormal or (
                _is_skewed(values[observed]) and not _is_mostly_zero(values, weights, masks.groups)
            )
            lines |= _continuous_lines(name, values, skewed, weights, masks)
        else:
            observed_column = column.where(observed)
            lines |= _categorical_lines(name, observed_column, request.max_levels, weights, masks)
        lines |= _missing_line(name, studies, eligible & ~observed, groups.values())

    index = pd.MultiIndex.from_tuples(lines, names=["variable", "level", "statistic"])
    return pd.DataFrame(lines.values(), index=index, columns=[*groups, "smd"], dtype=float)


def _groups(studies: Studies) -> Iterator[tuple[str, Array]]:
    """Yield the heading and the mask of each group, even if the group is empty.

    Each study has three groups: its two arms, and the rows whose treatment is not recorded.
    """
    for source, source_name in SOURCE_NAMES.items():
        heading = source_name.capitalize()
        in_study = np.repeat([source == TRIAL, source == OBS], studies.sizes)
        treatment = np.full(len(in_study), np.nan)
        treatment[in_study] = studies.arms.get(source, np.nan)
        for arm in ARMS:
            yield f"{heading}, {studies.arm_name(arm)}", treatment == arm
        arm_unknown = in_study & np.isnan(treatment)
        if (in_study & ~arm_unknown).any():
            yield f"{heading}, arm unknown", arm_unknown
        else:
            yield heading, arm_unknown


def _hide_personal_phrases(column: pd.Series) -> pd.Series:
    """Replace the phrases that occur in only one row, because they could identify a person."""
    phrases = personal_phrases(column)
    if not phrases:
        return column
    return column.mask(column.isin(phrases), HIDDEN_PHRASE)


def _empty_if_small(mask: Array) -> Array:
    """Return the mask, or a mask of no rows if it has too few rows for statistics to be shown."""
    if mask.sum() < MIN_GROUP_SIZE:
        return np.zeros_like(mask)
    return mask


def _is_continuous(name: str, column: pd.Series, observed: Array, request: BaselineRequest) -> bool:
    """Say whether a column gets a centre and a spread, rather than a count for each level."""
    if column_kind(column) != "numbers" or name in request.categorical:
        return False
    if name in request.nonnormal:
        return True
    return not is_categorical(column) and column[observed].nunique() > MAX_DISCRETE_VALUES


def _is_skewed(values: Array) -> bool:
    """Say whether the unweighted skewness is too large, in either direction, for a mean and SD."""
    z_scores = (values - values.mean()) / (values.std() or 1)
    return abs(np.mean(z_scores**3)) > MAX_SKEWNESS


def _is_mostly_zero(values: Array, weights: Array, groups: Sequence[Array]) -> bool:
    """Say whether some group's median and quartiles would be 0 [0, 0], although not all are 0."""
    for mask in groups:
        if values[mask].any():
            quartiles = [_quantile(p, values[mask], weights[mask]) for p in (0.25, 0.75)]
            if quartiles == [0, 0]:
                return True
    return False


def _continuous_lines(
    name: str, values: Array, skewed: bool, weights: Array, masks: _Masks
) -> Lines:
    """Return the lines of a variable's mean and SD or, if it is skewed, its median and quartiles.

    The SMD is on the first of these lines. It compares the means even if the variable is skewed.
    """

    def evaluate(statistic: Callable, subsets: Sequence[Array]) -> list[float]:
        """Compute a statistic in each subset of the rows. An empty subset gets NaN."""
        return [
            statistic(values[mask], weights[mask]) if mask.any() else np.nan for mask in subsets
        ]

    study_means = np.array(evaluate(_mean, masks.studies))
    study_variances = np.square(evaluate(_sd, masks.studies))
    smd = float(_standardised_difference(study_means, study_variances))
    if skewed:
        return {
            (name, "", "median"): [*evaluate(partial(_quantile, 0.5), masks.groups), smd],
            (name, "", "q1"): [*evaluate(partial(_quantile, 0.25), masks.groups), np.nan],
            (name, "", "q3"): [*evaluate(partial(_quantile, 0.75), masks.groups), np.nan],
        }
    return {
        (name, "", "mean"): [*evaluate(_mean, masks.groups), smd],
        (name, "", "sd"): [*evaluate(_sd, masks.groups), np.nan],
    }


def _categorical_lines(
    name: str, column: pd.Series, max_levels: int | None, weights: Array, masks: _Masks
) -> Lines:
    """Return a line of counts and a line of percentages for each level. The second has the SMD."""
    codes, labels = _code_levels(name, column, max_levels)
    n_codes = max(labels, default=0) + 1
    groups = [_summarise_levels(codes[mask], weights[mask], n_codes) for mask in masks.groups]
    studies = [_summarise_levels(codes[mask], weights[mask], n_codes) for mask in masks.studies]
    smd = _standardised_difference(
        np.array([study.proportions for study in studies]),
        np.array([study.variances for study in studies]),
    )
    lines: Lines = {}
    for code, label in labels.items():
        counts = [group.counts[code] for group in groups]
        percentages = [100 * group.proportions[code] for group in groups]
        lines[name, label, "count"] = [*counts, np.nan]
        lines[name, label, "percent"] = [*percentages, smd[code]]
    return lines


def _code_levels(
    name: str, column: pd.Series, max_levels: int | None
) -> tuple[Array, dict[int, str]]:
    """Return each row's level as an integer code, and the label of each code that is to be shown.

    The code of a missing value has no meaning, so the caller must leave those rows out.
    """
    categorical = pd.Categorical(column).remove_unused_categories()
    if not is_categorical(column) and column_kind(column) == "text":
        categorical = categorical.reorder_categories(sort_labels(categorical.categories.tolist()))
    levels = categorical.categories.tolist()

    if levels and set(levels) <= {0, 1}:
        # The count of 1s describes a 0/1 variable fully, and needs no label. The exception is a
        # column called "n", whose line would then have the same key as the groups' sizes.
        label = "1" if name == GROUP_SIZE_KEY[0] else ""
        return np.asarray(column == 1).astype(int), {1: label}

    codes = np.array(categorical.codes, dtype=int)
    labels = _level_labels(levels)
    if max_levels is not None and len(labels) > max_levels:
        codes, labels = _merge_rare_levels(codes, labels, max_levels)
    return codes, dict(enumerate(labels))


def _level_labels(levels: Sequence[object]) -> list[str]:
    """Write levels as text. Fractions get six significant digits, unless two would then match."""
    labels = []
    for level in levels:
        if isinstance(level, float) and level % 1:
            level = float(f"{level:.6g}")
        labels.append(as_text(level))
    if len(set(labels)) < len(labels):
        return [as_text(level) for level in levels]
    return labels


def _merge_rare_levels(codes: Array, labels: list[str], max_levels: int) -> tuple[Array, list[str]]:
    """Merge the rarest levels into one last level, and return the new codes and labels.

    The other levels keep their order, and `max_levels` levels remain in all.
    """
    n_common = max_levels - 1
    by_frequency = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")
    common_codes = np.sort(by_frequency[:n_common])
    new_codes = np.full(len(labels), n_common)
    new_codes[common_codes] = np.arange(n_common)
    new_labels = [labels[code] for code in common_codes]
    new_labels.append(f"{len(labels) - n_common:,} other levels")
    return new_codes[codes], new_labels


def _summarise_levels(codes: Array, weights: Array, n_codes: int) -> _LevelSummary:
    """Count every level in one pass over a set of rows. If there is no row, all results are NaN."""
    if len(codes) == 0:
        unknown = np.full(n_codes, np.nan)
        return _LevelSummary(unknown, unknown, unknown)
    weights = weights / weights.sum()
    counts = np.bincount(codes, minlength=n_codes)
    # A sum of weights has rounding error, but a level that all rows have must get exactly 1.
    proportions = np.where(counts == len(codes), 1, np.bincount(codes, weights, n_codes))
    # With equal weights, this is Bessel's correction (n - 1) / n.
    bessel = 1 - weights @ weights
    return _LevelSummary(counts, proportions, proportions * (1 - proportions) / bessel)


def _missing_line(name: str, studies: Studies, missing: Array, groups: Collection[Array]) -> Lines:
    """Return the line that counts a variable's missing values, or no line if none is missing.

    The rows of a study that lacks the whole column are not counted as missing.
    """
    has_column = np.repeat([name in frame for frame in studies.frames.values()], studies.sizes)
    missing = missing & has_column
    if not missing.any():
        return {}
    large_enough = [(mask & has_column).sum() >= MIN_GROUP_SIZE for mask in groups]
    counts = [(mask & missing).sum() for mask in groups]
    return {(name, "", "missing"): [*np.where(large_enough, counts, np.nan), np.nan]}


def _mean(values: Array, weights: Array) -> float:
    """Return the weighted mean. Centring on the first value makes a constant's mean exact."""
    return float(values[0] + np.average(values - values[0], weights=weights))


def _sd(values: Array, weights: Array) -> float:
    """Return the weighted standard deviation, which is exactly 0 for a constant."""
    return float(np.sqrt(np.cov(values - values[0], aweights=weights)))


def _quantile(probability: float, values: Array, weights: Array) -> float:
    """Return a weighted quantile. With equal weights, it is the same as pandas' quantile.

    Each sorted value is placed at the middle of its share of the cumulative weight, and the
    quantile is interpolated between neighbouring values.
    """
    order = np.lexsort((weights, values))
    midpoints = weights[order].cumsum() - weights[order] / 2
    position = midpoints[0] + probability * np.ptp(midpoints)
    return float(np.interp(position, midpoints, values[order]))


def _standardised_difference(means: Array, variances: Array) -> Array:
    """Return the SMD, of shape (...), from means and variances of shape (2 studies, ...).

    The SMD is infinite if the variable is constant in each study and the two constants differ.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        difference = means[0] - means[1]
        return np.where(difference == 0, 0.0, difference / np.sqrt(variances.mean(axis=0)))
