"""Predictors that only help to impute: those of `auxiliary=`, and the variable of a subgroup."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from surrofuse.design.columns import kind, stack
from surrofuse.design.spelling import spelling_in
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError, did_you_mean
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import read_expression
from surrofuse.imputation.missing_cells import Gaps, Imputed, can_be_modelled
from surrofuse.problem.problem import Problem
from surrofuse.reading.subgroup_variable import read_grouping
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class Extras:
    """Predictors that no formula has."""

    columns: tuple[str, ...] = ()
    """Auxiliary ones. Their own blanks are imputed in the chains, and stay blank in the frames."""
    grouping: Factor | pd.Categorical | None = None
    """The subgroups of an analysis: their expression if it has imputed columns, or their levels."""


def read_auxiliary(given: Any, gaps: Gaps) -> tuple[str, ...]:
    """Check the argument of `fit`. A column that the analysis reads is a predictor already."""
    if given is None:
        return ()
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if isinstance(given, pd.DataFrame) or not all(isinstance(name, str) for name in names):
        raise FusionError(
            "auxiliary= takes the names of columns, such as ['weight', 'site']. Put the values in "
            "the frames and name them."
        )
    studies = gaps.studies
    names = list(dict.fromkeys(spelling_in(name, studies.names) for name in names))
    for name in names:
        if not studies.sources_with(name):
            raise FusionError(
                f"Auxiliary column {name!r} is in neither frame."
                f"{did_you_mean(name, studies.names)} Add it to a frame, or correct the name."
            )
    names = [name for name in names if name not in gaps.roles]
    for name in (name for name in names if name not in gaps.columns):
        _check_column(name, studies)
    return tuple(names)


def auxiliary_column(name: str, studies: Studies, source: str) -> pd.Series:
    """One source's part of it, with any dates as numbers of days."""
    column = studies.column(name, source)
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(days=1)).astype(float)
    return column


def _check_column(name: str, studies: Studies) -> None:
    parts = {s: auxiliary_column(name, studies, s) for s in studies.sources_with(name)}
    stack(name, parts, as_labels=False)
    for part in (part for part in parts.values() if not can_be_modelled(part)):
        what = "holds dates as objects" if kind(part) == "dates" else "looks like an identifier"
        raise FusionError(
            f"Auxiliary column {name!r} {what}, with {part.nunique():,} distinct values, so it "
            "would predict nothing. Convert it to numbers or to a few levels, or leave it out."
        )


def extras_for_subgroups(
    text: str, record: Imputed, completed: Studies, problem: Problem
) -> Extras | None:
    """What to impute with, to compare some subgroups; or None if the imputation had it all."""
    if not record.cells:
        return None
    groups, columns = read_grouping(text, completed, problem, [TRIAL])
    gaps, sources = record.gaps, {source for source, _ in record.cells}
    is_column = spelling_in(text, completed.names) in columns
    name = columns[0] if is_column else text
    helpful = [n for n in columns if n not in gaps.roles and _can_help(n, record.given)]
    auxiliary = tuple(dict.fromkeys([*record.auxiliary, *helpful]))
    if is_column and name in auxiliary and name not in gaps.columns:
        return None if auxiliary == record.auxiliary else Extras(auxiliary)
    # A number with over two values is in the models as a line, unless a formula has its levels.
    has_levels = any(name in matrix.levels for matrix in problem.matrices.values())
    if has_levels or len(groups.categories) <= 2:
        wanted = {name, f"C({name})", f"I({name})"}
        own = (s for s in sources if all(n in completed.frames[s] for n in columns))
        if all(wanted.intersection(record.predictors[source]) for source in own):
            return None
    # Levels that depend on an imputed column must follow its draws, if its chain can compute them.
    follows = any(imputed in columns for _, imputed in record.cells) and (groups.codes >= 0).all()
    dates = (kind(completed.column(n, TRIAL)) == "dates" for n in columns)
    if not follows or any(dates) or not {*columns} <= {*auxiliary, *gaps.in_terms}:
        return Extras(auxiliary, groups)
    code = f"Q({name!r})" if is_column else text
    return Extras(auxiliary, read_expression(f"C({code})", completed))


def _can_help(name: str, studies: Studies) -> bool:
    try:
        _check_column(name, studies)
    except FusionError:
        return False
    return True
