"""Tabulate the imputed values together with the observed ones, for `plot_imputations`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arguments import check_choice
from surrofuse.arrays import Array
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import SOURCE_NAMES, FusionError
from surrofuse.imputation.missing_cells import ImputationRecord
from surrofuse.problem.problem import Problem
from surrofuse.sources import SOURCES


def tabulate_observed_and_imputed(fits: FitSet, column: str | None) -> pd.DataFrame:
    """Return a long table of the values of one imputed column, or of all of them for None.

    Each row has a `value`, its `column`, its `group` (a study and an arm), and whether it was
    `imputed`. A missing cell gives one row for each imputation.
    """
    record = fits.imputed
    if record is None or not record.cells:
        raise FusionError(
            "This result has no imputed values to show. They are recorded only by a fit with "
            "missing='impute'."
        )
    names = list(dict.fromkeys(name for _, name in record.cells))
    if column is not None:
        names = [check_choice("column", column, names)]

    tables = []
    for source, name in record.cells:
        if name not in names:
            continue
        for group, in_group in _split_into_groups(fits.problem, record, source):
            labels = {
                "column": record.incomplete_studies.wording.column_label(name),
                "group": group,
            }
            observed, imputed = _select_values(record, source, name, in_group)
            tables.append(pd.DataFrame({"value": observed}).assign(**labels, imputed=False))
            tables.append(pd.DataFrame({"value": imputed}).assign(**labels, imputed=True))
    return pd.concat(tables, ignore_index=True)


def _split_into_groups(
    problem: Problem, record: ImputationRecord, source: str
) -> Iterator[tuple[str, Array]]:
    """Yield a label for each arm of a study, with flags for its analysed rows in the data frame."""
    studies = record.incomplete_studies
    analysed_by_study = np.split(np.asarray(problem.sample.kept), [studies.sizes[0]])
    analysed = analysed_by_study[SOURCES.index(source)]
    study_name = SOURCE_NAMES[source].capitalize()
    for arm in problem.source_arms(source):
        if arm is None:
            yield study_name, analysed
        else:
            in_arm = np.asarray(studies.arms[source] == arm)
            yield f"{study_name}, {studies.arm_name(arm)}", analysed & in_arm


def _select_values(
    record: ImputationRecord, source: str, name: str, in_group: Array
) -> tuple[pd.Series, pd.Series]:
    """Return a column's observed values in the flagged rows, and all its imputed values there."""
    values = record.incomplete_studies.column(name, source)
    is_missing = record.cells[source, name]
    observed = values[in_group & ~is_missing].dropna()
    draws = record.drawn[source, name][:, in_group[is_missing]].ravel()
    # A number is stored as itself, and a label as the position of a row that has that label.
    imputed = pd.Series(draws) if draws.dtype.kind == "f" else values.take(draws)
    return observed.astype(object), imputed.astype(object)
