"""Find blanks that are there by design, as after a question that some people are not asked."""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import Index
from surrofuse.design.columns import spelled
from surrofuse.errors import Doubt, InputWarning, count, plain
from surrofuse.imputation.columns import Column
from surrofuse.imputation.predictors import Predictors
from surrofuse.reading.subgroup_variable import MOST_VALUES

BY_CHANCE = 1e-4
"""A level whose rows would all be blank less often than this by chance is blank by design. It is
small because every level of every column is looked at."""


def skipped_levels(
    column: Column, predictors: Predictors, rows: Index, noun: str
) -> Iterator[Doubt]:
    """The levels of other columns in which none of some rows has a value. `noun` names a row."""
    rows = rows[column.exists[rows]]
    for name, scale in predictors.scales.items():
        other = predictors.columns[name]
        if other is column or (scale is not None and len(other.distinct) > MOST_VALUES):
            continue
        own = rows[other.observed[rows]]
        levels, place, sizes = np.unique(
            other.numbers[own], return_inverse=True, return_counts=True
        )
        blank = np.bincount(place, column.missing[own], len(levels))
        # The other rows' share of blanks, by Laplace's rule, so that it is never 0 or 1.
        share = (blank.sum() - blank + 1) / (len(own) - sizes + 2)
        for k in np.flatnonzero((blank == sizes) & (share**sizes < BY_CHANCE))[:1]:
            level = plain(other.labelled(levels[k : k + 1]).iloc[0])
            filler = "0" if column.is_number else "'none'"
            text = (
                f"Column {column.name!r} is missing in all {count(sizes[k], noun)} in which "
                f"{name!r} is {level!r}, so they are imputed from rows unlike them. If it does not "
                "apply to them, as when a question is skipped, fill in what it means for them, "
                f"in the frames or with a term such as {spelled(column.name)}.fillna({filler})."
            )
            yield Doubt(InputWarning, "blank by design", (column.name, name), text)
