"""Gather the imputation's predictors: every formula's terms, their columns, and any extras."""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import Index
from surrofuse.design.columns import spelled, unusable
from surrofuse.errors import Doubt, InputWarning, count, plain
from surrofuse.formulas.factor import Factor, read_factor
from surrofuse.imputation.auxiliary import Extras, auxiliary_column
from surrofuse.imputation.columns import Block, Column, Product, with_margins
from surrofuse.imputation.missing_cells import Gaps
from surrofuse.imputation.sampler.inputs import Scale
from surrofuse.imputation.starting_values import starting_values
from surrofuse.reading.missing.imputable import can_be_modelled
from surrofuse.reading.subgroup_variable import MOST_VALUES
from surrofuse.sources import SOURCES


class Predictors:
    """The imputation's predictors in both studies, on the analysed rows.

    Parameters
    ----------
    gaps : Gaps
    extras : Extras

    Attributes
    ----------
    rows : SelectedRows
    outcome : Factor or None
        None if it is censored.
    columns : dict of Column
    scales : dict of Scale or None
        For each column that can be modelled, its scale, or None if it has levels.
    products : list of tuple of Block
        The terms, with their margins, and each column on its scale.
    """

    def __init__(self, gaps: Gaps, extras: Extras) -> None:
        self.rows, given, self.outcome = gaps.needs()
        self._studies, self._auxiliary = gaps.studies, extras.columns
        terms, cells = dict(given), dict(gaps.cells)
        for name in extras.columns:
            for source in self._read_auxiliary(name):
                blank = unusable(self.rows.columns[name][source]) & self.rows.kept[source]
                cells |= {(source, name): blank} if blank.any() else {}
        start = starting_values(cells, self.rows, terms, self.outcome)
        if isinstance(grouping := extras.grouping, Factor):
            parts = [self.rows.columns[name] for name in grouping.columns]
            terms[grouping,] = tuple(s for s in SOURCES if all(s in part for part in parts))
        terms = {term: sources for term, sources in terms.items() if sources}
        in_terms = (name for term in terms for factor in term for name in factor.columns)
        self.columns = {
            name: Column.read(name, self.rows, cells, start)
            for name in dict.fromkeys([*in_terms, *extras.columns])
            if self.rows.columns[name]
        }
        source_of_row = np.repeat(SOURCES, [self.rows.size(source) for source in SOURCES])
        self._blocks = {}
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            read_from = [s for term, sources in terms.items() if factor in term for s in sources]
            self._blocks[factor] = Block(factor, self.columns, np.isin(source_of_row, read_from))
        self.scales = {
            name: column.scale([b for b in self._blocks.values() if name in b.columns])
            for name, column in self.columns.items()
            if self._is_modelled(column)
        }
        written = [tuple(self._blocks[factor] for factor in term) for term in terms]
        alone = (self._on_its_scale(self.columns[n], scale) for n, scale in self.scales.items())
        self.products = with_margins([*written, *filter(None, alone)])

    def name_of(self, product: Product) -> str:
        """A term as it was written, or a column's name."""
        return ":".join(
            block.factor.code if block in self._blocks.values() else block.factor.columns[0]
            for block in product
        )

    def _read_auxiliary(self, name: str) -> Iterator[str]:
        """Take in a column from each source that has some of it, and no formula reads it from."""
        parts = self.rows.columns.setdefault(name, {})
        for source in (s for s in self._studies.sources_with(name) if s not in parts):
            column = auxiliary_column(name, self._studies, source)
            if not unusable(column)[self.rows.kept[source]].all():
                parts[source] = column
                yield source

    def _is_modelled(self, column: Column) -> bool:
        """A column whose blanks a term deals with predicts through that term alone."""
        has_blanks = (unusable(column.series) & column.exists).any()
        is_treatment = column.name == self._studies.treatment
        return not (has_blanks or is_treatment) and can_be_modelled(column.series)

    def _on_its_scale(self, column: Column, scale: Scale | None) -> Product:
        """A column that is only in I(age > 60), say, predicts as a number too."""
        code = f"Q({column.name!r})"
        has_levels = column.name in self._auxiliary and len(column.distinct) <= MOST_VALUES
        if scale is not None and scale.power != 1:
            code = f"np.{'sqrt' if scale.power else 'log'}({code} + {scale.shift!r})"
        elif column.is_number and has_levels:  # as subgroups() would take it
            code = f"C({code})"
        own = read_factor(code, {}, self._studies.names, ())
        for block in self._blocks.values():
            if block.factor.source == own.source and (block.exists == column.exists).all():
                return ()
        return (Block(own, self.columns, column.exists),)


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
