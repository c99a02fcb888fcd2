"""Decide what `missing="impute"` fills in, and from what. `models.chained` does the arithmetic."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import kind, stack, unusable
from surrofuse.design.studies import Studies
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, FusionError, InputWarning, count
from surrofuse.fitting.declaration import Nuisance
from surrofuse.fitting.problem import Options
from surrofuse.formulas.evaluate import MANY_LEVELS
from surrofuse.models.chained import Incomplete, at_random, chain
from surrofuse.reading.assembly import read_needs
from surrofuse.reading.imputation_helpers import helper_columns
from surrofuse.reading.selected_rows import SOURCES, SelectedRows

SPARE_ROWS = 10
"""How many more observed rows than predictors an arm needs for a model of its own."""
Cells = Mapping[tuple[str, str], Array]
"""Flags for some of a frame's rows, by source and column."""


@dataclass(frozen=True)
class Group:
    """Rows that are imputed together: one arm of one study, or the whole of it."""

    source: str
    rows: Index
    variables: Mapping[Hashable, Incomplete]
    """Under a column's name if it is to be written back. The rest only help to predict."""
    weights: Array
    units: Index


@dataclass(frozen=True)
class Imputer:
    """All that it takes to draw completed frames."""

    studies: Studies
    groups: tuple[Group, ...]
    cells: Cells
    """Those that it fills."""
    n_incomplete: int
    n_rows: int
    notes: tuple[str, ...]
    doubts: tuple[Doubt, ...]

    @property
    def default_number(self) -> int:
        """One for each per cent of incomplete rows (White, Royston and Wood, 2011), in limits."""
        percent = 100 * self.n_incomplete / self.n_rows
        return int(np.clip(5 * np.ceil(percent / 5), 20, 100)) if percent else 2

    def draw(self, rng: np.random.Generator, roughly: bool = False) -> dict[tuple[str, str], Array]:
        """The values for `cells`, as codes for a factor. A rough draw serves to check formulas."""
        drawn = {key: np.full(len(flags), np.nan) for key, flags in self.cells.items()}
        for group in self.groups:
            variables = list(group.variables.values())
            if roughly:
                filled = [at_random(variable, rng) for variable in variables]
            else:
                filled = chain(variables, group.weights, group.units, rng)
            for name, values in zip(group.variables, filled, strict=True):
                if isinstance(name, str) and (group.source, name) in drawn:
                    drawn[group.source, name][group.rows] = values
        return {key: values[self.cells[key]] for key, values in drawn.items()}

    def completed(self, drawn: Mapping[tuple[str, str], Array]) -> Studies:
        """The frames with a draw in them. Other columns are shared, and none is changed."""
        frames = {source: frame.copy(deep=False) for source, frame in self.studies.frames.items()}
        for (source, name), values in drawn.items():
            column = self.studies.column(name, source).copy()
            is_number = column.dtype.kind == "f"
            levels = None if is_number else np.asarray(pd.factorize(column)[1])
            column[self.cells[source, name]] = (
                values if levels is None else levels[values.astype(int)]
            )
            frames[source][name] = column.array
        return replace(self.studies, frames=frames)


def plan_imputation(studies: Studies, texts: Mapping[Nuisance, Any], options: Options) -> Imputer:
    """Impute within each study and arm, from every column in use and from the outcome."""
    rows, formulas, outcome_columns = read_needs(studies, texts, options)
    main = next(iter(formulas.values()))
    factors = [factor for formula in formulas.values() for factor in formula.factors]
    factors += [] if main.survival else main.left[0]
    never = {studies.treatment, studies.cluster, studies.weights, *outcome_columns}
    names = [n for n in dict.fromkeys(n for f in factors for n in f.columns) if n not in never]
    labels = {name for factor in factors for name in factor.labels}
    groups, notes, doubts, incomplete = list[Group](), [], list[Doubt](), 0
    cells: dict[tuple[str, str], Array] = {}
    for source in SOURCES:
        variables: dict[Hashable, Incomplete] = {}
        for name in (name for name in names if source in rows.columns[name]):
            if (variable := _variable(rows, name, source, name in labels)) is not None:
                variables[name] = variable
        gaps = {str(name): v.gaps for name, v in variables.items() if v.gaps.any()}
        if not gaps:
            continue
        cells |= {(source, name): flags for name, flags in gaps.items()}
        incomplete += int(np.any(list(gaps.values()), axis=0).sum())
        arms = _arms(rows, source, options)
        doubts += _check_gaps(source, {name: variables[name] for name in gaps}, arms)
        for place, values in enumerate(
            helper_columns(rows, source, main, outcome_columns, options)
        ):
            variables[place] = _incomplete(values, rows.kept[source], is_label=False)
        width = sum(variable.width for variable in variables.values())
        fewest = min(variables[name].seen[own].sum() for name in gaps for own in arms.values())
        if len(arms) > 1 and fewest < width + SPARE_ROWS:
            variables["treatment",] = _incomplete(
                np.asarray(studies.arms[source]), rows.kept[source], True
            )
            arms = {None: np.sort(np.concatenate(list(arms.values())))}
            notes.append(
                f"An arm of the {SOURCE_NAMES[source]} frame has too few rows for imputation "
                "models of its own, so both arms share them, with the treatment as a term."
            )
        groups += [_group(studies, source, own, variables) for own in arms.values()]
    size = sum(map(rows.size, SOURCES))
    return Imputer(studies, tuple(groups), cells, incomplete, size, tuple(notes), tuple(doubts))


def _variable(rows: SelectedRows, name: str, source: str, is_label: bool) -> Incomplete | None:
    """None for a column whose blanks, if any, are left to its term or to the reader's refusal."""
    column, exists = rows.columns[name][source], rows.kept[source]
    if source == "rct" and rows.at_risk is not None and name in rows.studies.surrogates:
        exists = exists & rows.at_risk
    blank = unusable(column)
    if kind(column) == "dates" or ((blank & exists).any() and not rows.needs(name, source)):
        return None
    if column.dtype.kind == "f":
        return _incomplete(np.where(blank, np.nan, column), exists, is_label)
    codes, levels = pd.factorize(column)
    if MANY_LEVELS < len(levels) > exists.sum() / 2:  # an identifier predicts nothing
        stack(name, {source: column[exists]}, as_labels=is_label)  # refuses numbers held as text
        return None
    return _incomplete(np.where(blank, np.nan, codes), exists, is_label=True)


def _incomplete(values: Array, exists: Array, is_label: bool) -> Incomplete:
    two_valued = len(pd.unique(values[exists & ~np.isnan(values)])) <= 2
    return Incomplete(values, is_label or two_valued, exists)


def _arms(rows: SelectedRows, source: str, options: Options) -> dict[int | None, Index]:
    """Each arm's rows, in the order in which the arms first occur."""
    kept = np.flatnonzero(rows.kept[source])
    if source == "obs" and not options.arm_rule:
        return {None: kept}
    arm = np.asarray(rows.studies.arms[source])[kept]
    if np.isnan(arm).any():  # the reader refuses that, once the other gaps are filled
        return {None: kept}
    return {int(each): kept[arm == each] for each in pd.unique(arm)}


def _check_gaps(
    source: str, variables: Mapping[str, Incomplete], arms: Mapping[int | None, Index]
) -> Iterator[Doubt]:
    for (name, variable), (arm, own) in itertools.product(variables.items(), arms.items()):
        missing, seen = variable.gaps[own].sum(), variable.seen[own].sum()
        side = "" if arm is None else f"{ARM_NAMES[arm]} arm of the "
        start = (
            f"Column {name!r} is missing in {missing:,} of the {count(missing + seen, 'row')} of "
            f"the {side}{SOURCE_NAMES[source]} frame"
        )
        if missing and not seen:
            raise FusionError(
                f"{start}, so there is nothing to impute it from. Fill it in, or remove its terms."
            )
        if missing > seen:
            text = f"{start}. The estimate then rests heavily on the imputation model."
            yield Doubt(InputWarning, "mostly missing", (name, source), text)


def _group(
    studies: Studies, source: str, own: Index, variables: Mapping[Hashable, Incomplete]
) -> Group:
    parts = {
        key: Incomplete(v.values[own], v.is_factor, v.exists[own]) for key, v in variables.items()
    }
    # An outcome that the trial has for only a few rows cannot be modelled, and tells little.
    parts = {
        key: v
        for key, v in parts.items()
        if isinstance(key, str) or not v.gaps.any() or v.seen.sum() >= SPARE_ROWS
    }
    weights = np.nan_to_num(studies.row_weights(source)[own], nan=1.0, posinf=1.0)
    units = np.arange(len(own))
    if studies.cluster is not None:
        units = pd.factorize(studies.clusters(source).iloc[own], use_na_sentinel=False)[0]
    return Group(source, own, parts, weights / weights.mean(), units)
