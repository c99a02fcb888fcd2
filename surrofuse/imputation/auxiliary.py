"""Choose and check the predictors that serve only the imputation, and that no formula has.

These are the columns of `fit(auxiliary=...)`, and the variable that defines subgroups. An
imputation that ignored that variable would pull the subgroups' effects together.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from surrofuse.design.columns import column_kind, stack_parts
from surrofuse.design.spelling import match_spelling
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError, did_you_mean
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import read_expression
from surrofuse.formulas.limits import check_size
from surrofuse.imputation.missing_cells import ImputationRecord, IncompleteAnalysis
from surrofuse.problem.problem import Problem
from surrofuse.reading.missing.imputable import suits_imputation_model
from surrofuse.reading.subgroup_variable import read_subgroup_variable
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class ExtraPredictors:
    """The imputation's predictors that no formula has."""

    columns: tuple[str, ...] = ()
    """The auxiliary columns. The sampler imputes their missing values for its own use, but those
    values stay missing in the completed frames."""
    grouping: Factor | pd.Categorical | None = None
    """The subgroups of an analysis. This is their expression if it must be recomputed from imputed
    columns, and otherwise each row's subgroup."""


def read_auxiliary(given: Any, incomplete: IncompleteAnalysis) -> tuple[str, ...]:
    """Check the `auxiliary` argument of `fit`, and return its columns as the frames spell them.

    Columns such as the treatment or the outcome are omitted, as the imputation has them already.
    """
    if given is None:
        return ()
    is_collection = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if is_collection else [given]
    if isinstance(given, pd.DataFrame) or not all(isinstance(name, str) for name in names):
        raise FusionError(
            "auxiliary= takes the names of columns, such as ['weight', 'site']. Put the values in "
            "the frames and name them."
        )
    studies = incomplete.studies
    names = list(dict.fromkeys(match_spelling(name, studies.column_names) for name in names))
    for name in names:
        if not studies.sources_with(name):
            raise FusionError(
                f"Auxiliary column {name!r} is in neither frame."
                f"{did_you_mean(name, studies.column_names)} Add it to a frame, or "
                "correct the name."
            )
    names = [name for name in names if name not in incomplete.role_columns]
    for name in names:
        if name not in incomplete.columns:  # The analysis checks the columns that it reads.
            _check_can_predict(name, studies)
    return tuple(names)


def auxiliary_column(name: str, studies: Studies, source: str) -> pd.Series:
    """Return an auxiliary column from one study's frame, with dates converted to days."""
    column = studies.column(name, source)
    if column.dtype.kind not in "mM":
        return column
    # Arrow's dates do not support the arithmetic below, so they are converted to numpy's first.
    values = column.astype(object).where(column.notna(), None)
    times = (
        pd.to_timedelta(values) if column.dtype.kind == "m" else pd.to_datetime(values, utc=True)
    )
    return (times - times.min()) / pd.Timedelta(days=1)


def _check_can_predict(name: str, studies: Studies) -> None:
    """Raise an error if a column is badly coded, or has too many levels or date objects."""
    sources = studies.sources_with(name)
    parts = {source: auxiliary_column(name, studies, source) for source in sources}
    stack_parts(name, parts, as_labels=False)  # This raises the errors about the coding.
    for part in parts.values():
        if not suits_imputation_model(part):
            what = (
                "holds dates as objects"
                if column_kind(part) == "dates"
                else "looks like an identifier"
            )
            raise FusionError(
                f"Auxiliary column {name!r} {what}, with {part.nunique():,} distinct values, so it "
                "would predict nothing. Convert it to numbers or to a few levels, or omit it."
            )
        is_categorical = part.dtype.kind != "f"
        if is_categorical:
            check_size(f"Auxiliary column {name!r}", part.nunique(), len(part))


def _can_predict(name: str, studies: Studies) -> bool:
    """Say whether a column would be accepted as an auxiliary column."""
    try:
        _check_can_predict(name, studies)
    except FusionError:
        return False
    return True


def extras_for_subgroups(
    text: str, record: ImputationRecord, completed: Studies, problem: Problem
) -> ExtraPredictors | None:
    """Return the extra predictors with which to impute again, before comparing some subgroups.

    `text` is the column or expression that defines the subgroups. `completed` and `problem` belong
    to any one of the imputations in `record`. The result is None if those imputations will do.
    """
    if not record.cells:
        return None
    incomplete = record.incomplete
    groups, columns = read_subgroup_variable(text, completed, problem, [TRIAL])
    is_column = match_spelling(text, completed.column_names) in columns
    name = columns[0] if is_column else text

    candidates = [column for column in columns if column not in incomplete.role_columns]
    usable = [column for column in candidates if _can_predict(column, record.incomplete_studies)]
    auxiliary = tuple(dict.fromkeys([*record.auxiliary, *usable]))
    if is_column and name in auxiliary and name not in incomplete.columns:
        # A column that no formula has needs only to be an auxiliary column.
        if auxiliary == record.auxiliary:
            return None
        return ExtraPredictors(auxiliary)

    # A number with more than two values enters the models linearly, unless a formula has its
    # levels. A linear term does not give each subgroup a mean of its own.
    has_levels = any(name in matrix.levels for matrix in problem.matrices.values())
    separates_groups = has_levels or len(groups.categories) <= 2
    if separates_groups and _was_predictor(name, columns, record, completed):
        return None

    if not _must_follow_draws(groups, columns, auxiliary, record, completed):
        return ExtraPredictors(auxiliary, groups)
    code = f"Q({name!r})" if is_column else text
    return ExtraPredictors(auxiliary, read_expression(f"C({code})", completed))


def _was_predictor(
    name: str, columns: Sequence[str], record: ImputationRecord, completed: Studies
) -> bool:
    """Say whether a column or expression was a predictor in each imputed study that has it."""
    spellings = {name, f"C({name})", f"I({name})"}
    for source in {source for source, _ in record.cells}:
        has_columns = all(column in completed.frames[source] for column in columns)
        if has_columns and spellings.isdisjoint(record.predictors[source]):
            return False
    return True


def _must_follow_draws(
    groups: pd.Categorical,
    columns: Sequence[str],
    auxiliary: Sequence[str],
    record: ImputationRecord,
    completed: Studies,
) -> bool:
    """Say whether the subgroups depend on an imputed column, and the sampler can recompute them."""
    uses_imputed_column = any(name in columns for _, name in record.cells)
    if not uses_imputed_column or (groups.codes < 0).any():
        return False
    if any(column_kind(completed.column(name, TRIAL)) == "dates" for name in columns):
        return False
    return set(columns) <= {*auxiliary, *record.incomplete.term_columns}
