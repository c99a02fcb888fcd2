"""Read the variable of a subgroup analysis, on the rows that a fit has kept."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surrofuse.design.labels import spelling_in
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError, count, plain
from surrofuse.fitting.problem import Problem
from surrofuse.formulas.evaluate import Categories, evaluate
from surrofuse.formulas.formula import read_expression
from surrofuse.reading.selected_rows import SelectedRows

MOST_VALUES = 10
"""A number with more distinct values than this is taken for continuous."""


def read_grouping(
    text: str, studies: Studies, problem: Problem, sources: Sequence[str]
) -> tuple[pd.Categorical, tuple[str, ...]]:
    """Each row's level, missing outside those sources, and the columns behind it."""
    name = spelling_in(text, studies.frames["rct"].columns)
    factor = read_expression(f"Q({name!r})" if studies.sources_with(name) else text, studies)
    banned = dict.fromkeys(problem.outcome_columns, "the outcome")
    banned |= dict.fromkeys(studies.surrogates, "a surrogate")
    banned |= {studies.treatment: "the treatment", studies.source: "the source indicator"}
    for column in (column for column in factor.columns if column in banned):
        raise FusionError(
            f"Subgroups cannot be formed by {column!r}, which is {banned[column]}. Only within "
            "groups that are fixed before treatment is the comparison randomized."
        )

    rows, kept = SelectedRows(studies), problem.sample.kept
    assert kept is not None
    rows.kept = {"rct": kept[: studies.sizes[0]], "obs": kept[studies.sizes[0] :]}
    advice = "Add it to the frames; a result read from a pickle keeps only some columns."
    rows.read(factor.columns, sources, advice)
    rows.drop_incomplete(problem.options.missing)
    table = rows.table(factor.columns, sources)
    values = evaluate(factor, table, "subgroups")
    if not isinstance(values, Categories):
        distinct = np.unique(values)
        if values.ndim > 1 or len(distinct) > MOST_VALUES:
            code = text if factor.bare and text.isidentifier() else factor.code
            raise FusionError(
                f"{text!r} is continuous, with {count(len(distinct), 'value')}. Cut it, as "
                f'in subgroups("{code} >= {np.median(values):.3g}"), or add a column made with '
                f"pandas.cut. If each value is a level, write C({code})."
            )
        values = Categories(pd.Categorical(values).rename_categories([*map(plain, distinct)]))
    codes = np.full(len(kept), -1)
    codes[rows.positions[: table.n_rows]] = values.values.codes
    return pd.Categorical.from_codes(codes[kept], values.values.categories), factor.columns
