"""The numbers of Table 1: each column described in each study and arm."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.design.columns import kind, stack, unusable
from surrofuse.design.labels import DATE_LIKE, as_text
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, FusionError

SKEWED, FEW_WHOLE_VALUES, MOST_LEVELS = 1.0, 5, 20
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])id($|[\W_])|subjid|^(pid|patid|pidnum|rownames|unnamed: 0)$)|[a-z]I[dD]$"
)
Key = tuple[str, str, str]
"""A variable, any level, and a statistic."""


def describe(studies: Studies, names: Sequence[str], kept: Array | None = None) -> pd.DataFrame:
    """A row for each statistic, and a column for each study and arm and for their difference."""
    weights = np.concatenate([studies.row_weights(source) for source in SOURCE_NAMES])
    used = np.isfinite(weights) & (weights > 0) & (True if kept is None else kept)
    in_trial = np.arange(len(used)) < studies.sizes[0]
    groups = {name: flags & used for name, flags in _groups(studies) if (flags & used).any()}
    rows: dict[Key, list[float]] = {
        ("n", "", "count"): [*(g.sum() for g in groups.values()), np.nan]
    }
    for name in names:
        column = _stacked(studies, name)
        seen = ~unusable(column)
        sides = [used & seen & (in_trial == side) for side in (True, False)]
        for key, statistic, values in _statistics(name, column, used & seen):
            cells = [
                statistic(values[g & seen], weights[g & seen]) if (g & seen).any() else np.nan
                for g in groups.values()
            ]
            leads = key[2] in ("mean", "median", "percent")
            rows[key] = [*cells, _difference(values, weights, sides) if leads else np.nan]
        if (used & ~seen).any():
            rows[name, "", "missing"] = [*((g & ~seen).sum() for g in groups.values()), np.nan]
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "level", "statistic"])
    return pd.DataFrame(rows.values(), index, [*groups, "smd"], dtype=float)


def describable(studies: Studies, among: Iterable[Any]) -> list[str]:
    """Those that both frames have, less the design's own, identifiers, dates and free text."""
    roles, found = (studies.treatment, studies.source, studies.cluster, studies.weights), []
    for name in (n for n in among if n not in roles and len(studies.sources_with(n)) == 2):
        try:
            parts = [studies.column(name, s).dropna() for s in SOURCE_NAMES]
            if all(len(part) and not _says_nothing(str(name), part) for part in parts):
                _stacked(studies, name)
                found.append(name)
        except FusionError:  # an unused column may hold anything
            continue
    return found


def _says_nothing(name: str, part: pd.Series) -> bool:
    distinct = part.nunique()
    if kind(part) == "dates":
        return True
    if part.dtype.kind != "f":
        levels = pd.Series(part.unique()).map(as_text).astype(object)
        wordy = levels.str.len().mean() > 50 or levels.str.fullmatch(DATE_LIKE).all()
        return bool(
            wordy or distinct > max(len(part) / 2, 4) or MOST_LEVELS < distinct > len(part) / 5
        )
    if distinct <= FEW_WHOLE_VALUES or (part % 1).any():
        return False
    counted = distinct == len(part) >= MOST_LEVELS and (
        part.is_monotonic_increasing or np.ptp(part.to_numpy()) < 2 * len(part)
    )
    return bool(counted or _ID_NAME.search(name))


def _groups(studies: Studies) -> Iterator[tuple[str, Array]]:
    for source, where in SOURCE_NAMES.items():
        own = np.repeat([source == "rct", source == "obs"], studies.sizes)
        arms = np.full(len(own), np.nan)
        arms[own] = studies.arms.get(source, np.nan)
        for arm in ARMS:
            yield f"{where.capitalize()}, {studies.arm_name(arm)}", arms == arm
        unknown = own & np.isnan(arms)
        yield where.capitalize() + ", arm unknown" * bool((own & ~unknown).any()), unknown


def _stacked(studies: Studies, name: str) -> pd.Series:
    """A frame that lacks the column has it blank."""
    parts = {
        source: studies.column(name, source)
        if name in frame
        else pd.Series(np.full(len(frame), np.nan))
        for source, frame in studies.frames.items()
    }
    return stack(name, parts, as_labels=True)


def _statistics(name: str, column: pd.Series, seen: Array) -> Iterator[tuple[Key, Callable, Array]]:
    """Each one's key, its function of some values and their weights, and all the values."""
    if column.dtype.kind == "f":
        values = column.to_numpy()
        distinct = np.unique(values[seen])
        if len(distinct) > FEW_WHOLE_VALUES or (distinct % 1).any():
            scores = (values[seen] - values[seen].mean()) / (values[seen].std() or 1)
            chosen: dict[str, Callable] = {"mean": _mean, "sd": _sd}
            if abs(np.mean(scores**3)) > SKEWED:
                shares = {"median": 0.5, "q1": 0.25, "q3": 0.75}
                chosen = {key: partial(_quantile, share) for key, share in shares.items()}
            yield from (((name, "", key), function, values) for key, function in chosen.items())
            return
    levels = pd.Categorical(column[seen]).remove_unused_categories().categories.tolist()
    yes_or_no = bool(levels) and set(levels) <= {0, 1}
    for value in [1] if yes_or_no else levels:
        flags, label = 1.0 * np.asarray(column == value), "" if yes_or_no else as_text(value)
        yield (name, label, "count"), lambda values, weights: values.sum(), flags
        yield (name, label, "percent"), lambda values, weights: 100 * _mean(values, weights), flags


def _mean(values: Array, weights: Array) -> float:
    return float(np.average(values, weights=weights))


def _sd(values: Array, weights: Array) -> float:
    return float(np.sqrt(np.cov(values, aweights=weights))) if len(values) > 1 else np.nan


def _quantile(share: float, values: Array, weights: Array) -> float:
    """With equal weights it is pandas' own, which interpolates between neighbours."""
    order = np.lexsort((weights, values))
    middles = weights[order].cumsum() - weights[order] / 2
    return float(np.interp(middles[0] + share * np.ptp(middles), middles, values[order]))


def _difference(values: Array, weights: Array, sides: Sequence[Array]) -> float:
    """The trial's mean less the other study's, over the root of their mean variance."""
    if not all(side.any() for side in sides):
        return np.nan
    (trial, obs), sds = ([f(values[side], weights[side]) for side in sides] for f in (_mean, _sd))
    spread = float(np.sqrt(np.mean(np.square(sds))))
    return (trial - obs) / spread if spread else 0.0 if trial == obs else np.nan
