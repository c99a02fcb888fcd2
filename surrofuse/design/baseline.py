"""The numbers of Table 1: each column described in each study and arm."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.baseline_columns import FEW_VALUES, stacked_column
from surrofuse.design.columns import is_category, kind, personal_phrases, unusable
from surrofuse.design.spelling import as_text, low_to_high
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES
from surrofuse.sources import OBS, TRIAL

SKEWED = 1.0
"""Past this skewness, the mean and SD no longer say where most values lie."""
SMALLEST_GROUP = 5
"""The usual threshold of disclosure control. Three values are their own median and quartiles."""
HIDDEN_PHRASE = "(other)"
SIZES = ("n", "", "count")
Key = tuple[str, str, str]
"""A variable, any level, and a statistic."""


@dataclass(frozen=True)
class Request:
    """What Table 1 is to describe."""

    names: Sequence[str]
    categorical: Collection[str] = ()
    nonnormal: Collection[str] = ()
    kept: Array | bool = True
    """Flags for the rows, among those of the stacked frames."""
    only: Mapping[str, Array] = field(default_factory=dict)
    """For a column that some rows cannot have, flags for those that can."""
    most_levels: int | None = None
    """Past so many, the rarest levels are counted together."""
    unreviewed: Collection[str] = ()
    """The columns that the user did not ask for. Their `personal_phrases` are not shown."""


def describe(studies: Studies, request: Request) -> pd.DataFrame:
    """A row for each statistic, and a column for each study and arm and for their difference."""
    weights = np.concatenate([studies.row_weights(source) for source in SOURCE_NAMES])
    used = np.isfinite(weights) & (weights > 0) & request.kept
    in_trial = np.arange(len(used)) < studies.sizes[0]
    groups = {name: flags & used for name, flags in _groups(studies) if (flags & used).any()}
    rows: dict[Key, Any] = {SIZES: [*(g.sum() for g in groups.values()), np.nan]}
    for name in request.names:
        column, able = stacked_column(studies, name), used & request.only.get(name, True)
        if name in request.unreviewed:
            column = _without_personal_phrases(column)
        seen = able & ~unusable(column)
        parts = [flags & seen for flags in (*groups.values(), in_trial, ~in_trial)]
        parts = [flags & (flags.sum() >= SMALLEST_GROUP) for flags in parts]
        numeric = kind(column) == "numbers" and name not in request.categorical
        counted = is_category(column) or column[seen].nunique() <= FEW_VALUES
        if numeric and (name in request.nonnormal or not counted):
            values = column.to_numpy(dtype=float)
            skewed = name in request.nonnormal or _skewed(values[seen])
            rows |= _measured(name, values, skewed, weights, parts)
        else:
            rows |= _counted(name, column.where(seen), request.most_levels, weights, parts)
        having = np.repeat([name in frame for frame in studies.frames.values()], studies.sizes)
        if (blank := able & ~seen & having).any():
            shown = [(g & having).sum() >= SMALLEST_GROUP for g in groups.values()]
            counts = [(g & blank).sum() for g in groups.values()]
            rows[name, "", "missing"] = [*np.where(shown, counts, np.nan), np.nan]
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "level", "statistic"])
    return pd.DataFrame(rows.values(), index, [*groups, "smd"], dtype=float)


def _without_personal_phrases(column: pd.Series) -> pd.Series:
    phrases = personal_phrases(column)
    if not phrases:
        return column
    return column.mask(column.isin(phrases), HIDDEN_PHRASE)


def _groups(studies: Studies) -> Iterator[tuple[str, Array]]:
    for source, where in SOURCE_NAMES.items():
        own = np.repeat([source == TRIAL, source == OBS], studies.sizes)
        arms = np.full(len(own), np.nan)
        arms[own] = studies.arms.get(source, np.nan)
        for arm in ARMS:
            yield f"{where.capitalize()}, {studies.arm_name(arm)}", arms == arm
        unknown = own & np.isnan(arms)
        yield where.capitalize() + (", arm unknown" if (own & ~unknown).any() else ""), unknown


def _skewed(values: Array) -> bool:
    return abs(np.mean(((values - values.mean()) / (values.std() or 1)) ** 3)) > SKEWED


def _measured(
    name: str, values: Array, skewed: bool, weights: Array, parts: Sequence[Array]
) -> dict[Key, list[float]]:
    """A number's statistics. `parts` flags each group's rows, and then each study's."""
    chosen: dict[str, Callable] = {"mean": _mean, "sd": _sd}
    if skewed:
        shares = {"median": 0.5, "q1": 0.25, "q3": 0.75}
        chosen = {key: partial(_quantile, share) for key, share in shares.items()}

    def each(statistic: Callable, among: Sequence[Array]) -> list[float]:
        return [statistic(values[p], weights[p]) if p.any() else np.nan for p in among]

    smd = _difference(np.array(each(_mean, parts[-2:])), np.square(each(_sd, parts[-2:])))
    return {
        (name, "", key): [*each(statistic, parts[:-2]), np.nan if place else smd]
        for place, (key, statistic) in enumerate(chosen.items())
    }


def _counted(
    name: str, column: pd.Series, most: int | None, weights: Array, parts: Sequence[Array]
) -> dict[Key, list[float]]:
    """Each level's count and percentage, from one pass over each group's rows."""
    levels = pd.Categorical(column).remove_unused_categories()
    if not is_category(column) and kind(column) == "text":
        levels = levels.reorder_categories(low_to_high(levels.categories.tolist()))
    values, codes = levels.categories.tolist(), np.array(levels.codes, dtype=int)
    labels = [as_text(float(f"{v:.6g}") if isinstance(v, float) and v % 1 else v) for v in values]
    labels = labels if len(set(labels)) == len(labels) else list(map(as_text, values))
    if most is not None and len(labels) > most:
        common = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[: most - 1])
        places = np.full(len(labels), most - 1)
        places[common] = np.arange(most - 1)
        labels = [*(labels[k] for k in common), f"{len(labels) - most + 1:,} other levels"]
        codes = places[codes]
    shown = dict(enumerate(labels))
    if values and set(values) <= {0, 1}:  # yes or no, of which one line tells all
        # A column called n must not take the key of the groups' sizes.
        codes, shown = 1 * np.asarray(column == 1), {1: "1" if name == SIZES[0] else ""}
    size = max(len(labels), 2)
    counts, shares = np.full((2, len(parts), size), np.nan)
    bessel = np.ones((len(parts), 1))
    for place, rows in enumerate(parts):
        if rows.any():
            own = weights[rows] / weights[rows].sum()
            counts[place] = np.bincount(codes[rows], minlength=size)
            shares[place] = np.where(
                counts[place] == rows.sum(), 1, np.bincount(codes[rows], own, size)
            )
            bessel[place] = 1 - own @ own
    smd = _difference(shares[-2:], (shares * (1 - shares) / bessel)[-2:])
    found = {}
    for k, label in shown.items():
        found[name, label, "count"] = [*counts[:-2, k], np.nan]
        found[name, label, "percent"] = [*100 * shares[:-2, k], smd[k]]
    return found


def _mean(values: Array, weights: Array) -> float:
    """About the first value, so that a constant has no rounding error."""
    return float(values[0] + np.average(values - values[0], weights=weights))


def _sd(values: Array, weights: Array) -> float:
    return float(np.sqrt(np.cov(values - values[0], aweights=weights)))


def _quantile(share: float, values: Array, weights: Array) -> float:
    """With equal weights it is pandas' own, which interpolates between neighbours."""
    order = np.lexsort((weights, values))
    middles = weights[order].cumsum() - weights[order] / 2
    return float(np.interp(middles[0] + share * np.ptp(middles), middles, values[order]))


def _difference(means: Array, variances: Array) -> Any:
    """The trial's mean less the other study's, over the root of their mean variance.

    It is infinite where each study has one value, and they differ.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = means[0] - means[1]
        return np.where(gap == 0, 0.0, gap / np.sqrt(variances.mean(axis=0)))[()]
