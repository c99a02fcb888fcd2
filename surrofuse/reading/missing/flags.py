"""Find the columns whose missing values probably mean "no", as in a flag that is "Y" or empty."""

from collections.abc import Iterable

from surrofuse.design.missing_codes import Flag, find_flag
from surrofuse.errors import Doubt
from surrofuse.formulas.formula import Formula
from surrofuse.problem.sample import allowance
from surrofuse.reading.missing.imputable import exists
from surrofuse.reading.selected_rows import SelectedRows

CONSEQUENCES = {
    "drop": "Those rows were dropped, so the analysis uses only the rows that have the value.",
    "impute": "Imputation gives that value to every row, because it has seen no other.",
}


def find_flags(rows: SelectedRows, names: Iterable[str]) -> list[Flag]:
    """Find the flags among some columns, before their incomplete rows are dropped or imputed.

    A column is passed over where its term handles the missing values, or if they are too few to
    change the population.
    """
    flags = []
    for name in dict.fromkeys(names):
        parts = {
            source: column[exists(rows, name, source)]
            for source, column in rows.columns.get(name, {}).items()
            if rows.needs(name, source)
        }
        if not any(part.isna().sum() > allowance(len(part)) for part in parts.values()):
            continue
        flag = find_flag(name, parts, rows.studies.frames)
        if flag is not None:
            flags.append(flag)
    return flags


def flag_doubts(rows: SelectedRows, formulas: Iterable[Formula], missing: str) -> list[Doubt]:
    """Warn about the flags among the predictors, under missing="drop" or missing="impute"."""
    predictors = [name for formula in formulas for name in formula.columns]
    return [flag.warning(CONSEQUENCES[missing]) for flag in find_flags(rows, predictors)]
