"""Find the columns whose missing values probably mean "no", as in a flag that is "Y" or empty.

Dropping the incomplete rows of such a column keeps only the rows with "Y", and imputing gives "Y"
to every row. `design/missing_codes.py` recognises a flag, and this file chooses where to look.
"""

from collections.abc import Iterable, Mapping

from surrofuse.arrays import Array
from surrofuse.design.missing_codes import YesOrMissingFlag, find_flag
from surrofuse.errors import Doubt
from surrofuse.formulas.formula import Formula
from surrofuse.problem.sample import max_rare_rows
from surrofuse.reading.missing.imputable import flag_rows_expecting_value
from surrofuse.reading.nuisance_formulas import list_predictors
from surrofuse.reading.selected_rows import SelectedRows

CONSEQUENCES = {
    "drop": "Those rows were dropped, so the analysis uses only the rows that have the value.",
    "impute": "Imputation gives that value to every row, because no other value is observed.",
}
"""The sentence of the warning that says what each value of `missing` did to a flag."""


def find_flags(rows: SelectedRows, names: Iterable[str]) -> list[YesOrMissingFlag]:
    """Find the flags among some columns, before their incomplete rows are dropped or imputed.

    A column is skipped in a frame where its term handles the missing values, as x.fillna(0) does.
    It is also skipped if the missing values are too few to change the population.
    """
    flags = []
    for name in dict.fromkeys(names):
        parts = {
            source: column[flag_rows_expecting_value(rows, name, source)]
            for source, column in rows.columns.get(name, {}).items()
            if rows.needs_column(name, source)
        }
        has_many_missing = any(
            part.isna().sum() > max_rare_rows(len(part)) for part in parts.values()
        )
        if not has_many_missing:
            continue
        flag = find_flag(name, parts, rows.studies.frames)
        if flag is not None:
            flags.append(flag)
    return flags


def find_outcome_flags(
    rows: SelectedRows, source: str, gaps: Mapping[str, Array]
) -> list[YesOrMissingFlag]:
    """Find the flags among the outcome's columns, whose incomplete rows may be dropped already.

    `gaps` maps each column or term to a mask of the rows of one frame that lack it.
    """
    flags = []
    for name, is_missing in gaps.items():
        is_outcome_column = name in rows.outcome_names and name in rows.columns
        if is_outcome_column and is_missing.sum() > max_rare_rows(len(is_missing)):
            flag = find_flag(name, {source: rows.columns[name][source]}, rows.studies.frames)
            if flag is not None:
                flags.append(flag)
    return flags


def flag_column_doubts(
    rows: SelectedRows, formulas: Iterable[Formula], missing: str
) -> list[Doubt]:
    """Warn about the flags among the predictors, under missing="drop" or missing="impute"."""
    flags = find_flags(rows, list_predictors(formulas))
    return [flag.warning(CONSEQUENCES[missing]) for flag in flags]
