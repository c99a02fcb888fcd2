"""Fill the gaps with any values that the formulas can take, for the chains to start from."""

import itertools

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import unusable
from surrofuse.errors import FusionError
from surrofuse.formulas.evaluate import MANY_LEVELS, BlankTermError, evaluate
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.missing_cells import Cells, Drawn, Gaps, Terms, filled, filled_column
from surrofuse.parallel import stream
from surrofuse.problem.problem import Problem
from surrofuse.reading.missing.imputable import exists
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS

TRIES = 60
"""At values that a term can take. By the last, they reach several standard deviations past the
observed ones."""


def rough_problem(gaps: Gaps) -> Problem:
    """The problem with starting values in place, so that bad input is refused before any fit."""
    return gaps.read(filled(gaps.studies, gaps.cells, starting_values(gaps.cells, *gaps.needs())))


def starting_values(
    cells: Cells, rows: SelectedRows, terms: Terms, outcome: Factor | None
) -> Drawn:
    """For each gap, the value of any observed row, provided that every term can take it.

    A term such as log(late − early) may refuse them all, so later tries add growing noise.
    """
    rng, drawn, bounded = stream(0), dict[tuple[str, str], Array](), dict[Factor, set[str]]()

    def donors(source: str, name: str, size: int, noise: float) -> Array:
        column = rows.columns[name][source]
        seen = np.flatnonzero(~unusable(column) & exists(rows, name, source))
        if column.dtype.kind != "f":
            return rng.choice(seen, size)
        values = column.to_numpy()[seen]
        noise *= values.std() * (len(np.unique(values)) > MANY_LEVELS)
        return rng.choice(values, size) + noise * rng.standard_normal(size)

    for key, flags in cells.items():
        drawn[key] = donors(*key, flags.sum(), 0)
    if outcome is not None:
        terms = {**terms, (outcome,): terms.get((outcome,), (OBS,))}
    for term, sources in terms.items():
        for factor in (factor for factor in term if not factor.bare):
            bounded.setdefault(factor, set()).update(sources)
    for attempt in range(TRIES):
        refused = False
        for factor, (source, name) in itertools.product(bounded, cells):
            if source in bounded[factor] and name in factor.columns:
                bad = _refused_rows(factor, source, rows, cells, drawn)[cells[source, name]]
                noise = max(attempt - TRIES / 3, 0) / 10
                drawn[source, name][bad] = donors(source, name, bad.sum(), noise)
                refused |= bool(bad.any())
        if not refused:
            break
    return drawn


def _refused_rows(
    factor: Factor, source: str, rows: SelectedRows, cells: Cells, drawn: Drawn
) -> Array:
    """Flag the rows in which a term is not finite. Any other fault is for the reader to raise."""
    own, refused = SelectedRows(rows.studies), np.zeros(len(rows.kept[source]), dtype=bool)
    for name in factor.columns:
        column, key = rows.columns[name][source], (source, name)
        column = filled_column(column, cells[key], drawn[key]) if key in cells else column
        own.columns[name] = {source: column}
    used = np.all([exists(rows, name, source) for name in factor.columns], axis=0)
    try:
        evaluate(factor, own.table_of(factor.columns, {source: used}), "formula")
    except BlankTermError as error:
        refused[used] = error.rows
    except FusionError:
        pass
    return refused
