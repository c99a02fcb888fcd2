"""Which cells `missing="impute"` fills, and the frames once they are filled."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import kind, stack, unusable
from surrofuse.design.studies import Studies
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, FusionError, InputWarning, count
from surrofuse.fitting.declaration import Nuisance
from surrofuse.fitting.problem import Options, Problem
from surrofuse.formulas.evaluate import MANY_LEVELS, BlankTermError, evaluate
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Term
from surrofuse.formulas.scope import ScopedText
from surrofuse.nuisances.quantities import Quantities
from surrofuse.parallel import stream
from surrofuse.reading.assembly import read_needs, read_problem
from surrofuse.reading.matrices import sources_of
from surrofuse.reading.selected_rows import SOURCES, SelectedRows

Cells = Mapping[tuple[str, str], Array]
"""Flags for some of a frame's rows, by source and column."""
Drawn = Mapping[tuple[str, str], Array]
"""What goes in such cells: floats, or as integers the rows whose values they take."""
Terms = Mapping[Term, tuple[str, ...]]
"""The terms of the formulas, with the sources that each is read from."""

TRIES = 60
"""At starting values that a term can take. By the last, they reach far past the observed ones."""


@dataclass(frozen=True)
class Gaps:
    """An analysis of incomplete frames: what it must fill in, and how to read them afterwards."""

    studies: Studies
    """As they were given, with their blanks."""
    formulas: Mapping[Nuisance, Any]
    options: Options
    cells: Cells
    n_incomplete: int
    """The rows that have any of those cells."""
    n_rows: int
    columns: frozenset[str]
    """All that the analysis reads."""
    roles: frozenset[Any]
    """Those of them that are neither covariates nor surrogates, and so are never imputed."""
    doubts: tuple[Doubt, ...]

    def read(self, studies: Studies) -> Problem:
        """The problem on completed frames."""
        return read_problem(studies, self.formulas, self.options, Quantities)

    def needs(self) -> tuple[SelectedRows, Terms, Factor | None]:
        """The rows that are analysed, the terms, and the outcome unless it is censored."""
        return _needs(self.studies, self.formulas, self.options)[:3]

    def rough_problem(self) -> Problem:
        """One whose gaps are filled anyhow, so that bad input is refused before any fit."""
        return self.read(
            filled(self.studies, self.cells, starting_values(self.cells, *self.needs()))
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"formulas": {n: _picklable(t) for n, t in self.formulas.items()}}


@dataclass(frozen=True)
class Imputed:
    """The record of what `missing="impute"` did, which the fits to its completed data share."""

    gaps: Gaps
    drawn: Drawn
    """With a row for each imputation."""
    predictors: Mapping[str, tuple[str, ...]]
    """The terms and columns that the imputation models had, by source."""
    auxiliary: tuple[str, ...]
    sweeps: int
    """The most that any chain ran. It is 1 for a monotone pattern, whose draws are exact."""
    settled: bool
    shared_arms: tuple[str, ...]
    """The sources whose arms were too small for imputation models of their own."""
    doubts: tuple[Doubt, ...]
    """About the imputing itself."""

    @property
    def cells(self) -> Cells:
        """Those that were filled."""
        return self.gaps.cells

    @property
    def given(self) -> Studies:
        """The frames with their blanks."""
        return self.gaps.studies

    @property
    def counts(self) -> dict[tuple[str, str], int]:
        """How many cells were filled, by source and column."""
        return {key: int(flags.sum()) for key, flags in self.cells.items()}

    def completed(self, k: int, only: str | None = None) -> Studies:
        """The frames with the k-th imputation in them, or in that of `only` one source."""
        drawn = {key: each[k] for key, each in self.drawn.items() if only in (None, key[0])}
        return filled(self.given, self.cells, drawn)

    def __getstate__(self) -> dict[str, Any]:
        kept = self.given.keeping({*self.gaps.columns, *self.auxiliary})
        return vars(self) | {"gaps": replace(self.gaps, studies=kept)}


def find_gaps(studies: Studies, texts: Mapping[Nuisance, Any], options: Options) -> Gaps:
    """Find the blanks of the covariates and surrogates, and refuse any that cannot be imputed."""
    texts = {n: ScopedText.capture(t) if isinstance(t, str) else t for n, t in texts.items()}
    rows, terms, outcome, outcome_columns = _needs(studies, texts, options)
    factors = [*(factor for term in terms for factor in term), *filter(None, [outcome])]
    never = {studies.treatment, studies.cluster, studies.weights, options.known_propensity}
    never |= {*outcome_columns}
    cells, doubts = {}, list[Doubt]()
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        if name in never:
            continue
        parts = {s: column[exists(rows, name, s)] for s, column in rows.columns[name].items()}
        blank = {s: unusable(rows.columns[name][s]) & exists(rows, name, s) for s in parts}
        if not any(flags.any() for flags in blank.values()):
            continue
        # A fault is refused now, while its count is of the user's own cells.
        stack(name, parts, as_labels=all(name in f.labels for f in factors if name in f.columns))
        for source, flags in blank.items():
            if flags.any() and rows.needs(name, source) and can_be_modelled(parts[source]):
                cells[source, name] = flags
                doubts += _check_gaps(rows, options, source, name, flags)
    by_source = ([flags for (own, _), flags in cells.items() if own == s] for s in SOURCES)
    incomplete = sum(int(np.any(flags, axis=0).sum()) for flags in by_source)
    borrowed = {name for factor in factors for name in factor.namespace}
    size, columns = sum(map(rows.size, SOURCES)), frozenset([*rows.columns, studies.treatment])
    texts = {n: _scoped(text, borrowed, columns) for n, text in texts.items()}
    roles = frozenset(never)
    return Gaps(studies, texts, options, cells, incomplete, size, columns, roles, tuple(doubts))


def _needs(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options
) -> tuple[SelectedRows, Terms, Factor | None, tuple[str, ...]]:
    rows, formulas, outcome_columns = read_needs(studies, texts, options)
    terms: dict[Term, tuple[str, ...]] = {}
    for nuisance, formula in formulas.items():
        for term in filter(None, formula.terms):
            known = {*terms.get(term, ()), *sources_of(nuisance)}
            terms[term] = tuple(source for source in SOURCES if source in known)
    main = next(iter(formulas.values()))
    return rows, terms, None if main.survival else main.left[0][0], outcome_columns


def _scoped(text: Any, borrowed: set[str], columns: frozenset[str]) -> Any:
    """A formula is read again later. It keeps the caller's values, but none that a column hides."""
    if not isinstance(text, ScopedText):
        return text
    scoped = ScopedText(text)
    scoped.scope = {n: v for n, v in text.scope.items() if n in borrowed or n not in columns}
    return scoped


def _picklable(text: Any) -> Any:
    """A formula with the caller's functions, which pickle alone could not always save."""
    if not isinstance(text, ScopedText):
        return text
    saved = ScopedText(text)
    saved.scope = {}
    for name, value in text.scope.items():
        wrapped = wrap_non_picklable_objects([value], keep_wrapper=False)
        try:
            pickle.dumps(wrapped)
        except Exception:  # reading the formula again will say that the name is not defined
            continue
        saved.scope[name] = _Unwrapped(wrapped)
    return saved


@dataclass(frozen=True)
class _Unwrapped:
    """Is unpickled as the one item of a wrapped list."""

    wrapped: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return list.pop, (self.wrapped,)


def exists(rows: SelectedRows, name: str, source: str) -> Array:
    """Flag the analysed rows that can have a column. A surrogate needs them to reach a landmark."""
    if source == "rct" and rows.at_risk is not None and name in rows.studies.surrogates:
        return rows.kept[source] & rows.at_risk
    return rows.kept[source]


def can_be_modelled(column: pd.Series) -> bool:
    """Whether a column is neither dates nor an identifier."""
    if column.dtype.kind == "f":
        return True
    return kind(column) != "dates" and not MANY_LEVELS < column.nunique() > column.count() / 2


def arms_of(rows: SelectedRows, source: str, options: Options) -> dict[int | None, Index]:
    """Each arm's rows, in the order in which the arms first occur; or all, where they are pooled."""
    kept = np.flatnonzero(rows.kept[source])
    if source == "obs" and not options.arm_rule:
        return {None: kept}
    arm = np.asarray(rows.studies.arms[source])[kept]
    if np.isnan(arm).any():  # the reader refuses that, once the other gaps are filled
        return {None: kept}
    return {int(each): kept[arm == each] for each in pd.unique(arm)}


def _check_gaps(
    rows: SelectedRows, options: Options, source: str, name: str, gaps: Array
) -> Iterator[Doubt]:
    for arm, own in arms_of(rows, source, options).items():
        missing, size = gaps[own].sum(), exists(rows, name, source)[own].sum()
        side = "" if arm is None else f"{ARM_NAMES[arm]} arm of the "
        start = (
            f"Column {name!r} is missing in {missing:,} of the {count(size, 'row')} of the "
            f"{side}{SOURCE_NAMES[source]} frame"
        )
        if missing == size > 0:
            raise FusionError(
                f"{start}, so there is nothing to impute it from. Fill it in, or remove its terms."
            )
        if 2 * missing > size:
            text = f"{start}. The estimate then rests heavily on the imputation model."
            yield Doubt(InputWarning, "mostly missing", (name, source), text)


def filled(studies: Studies, cells: Cells, drawn: Drawn) -> Studies:
    """The frames with a draw in them. Other columns are shared, and none is changed."""
    frames = {source: frame.copy(deep=False) for source, frame in studies.frames.items()}
    for (source, name), values in drawn.items():
        column = filled_column(studies.column(name, source), cells[source, name], values)
        frames[source][name] = column.array
    return replace(studies, frames=frames)


def filled_column(column: pd.Series, gaps: Array, values: Array) -> pd.Series:
    """A copy with floats in its gaps, or with the values of the rows that integers point to."""
    if values.dtype.kind == "f":
        numbers = column.to_numpy(dtype=float, copy=True)
        numbers[gaps] = values
        return pd.Series(numbers, name=column.name, copy=False)
    rows = np.arange(len(column))
    rows[gaps] = values
    return column.take(rows).reset_index(drop=True)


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
    for term, sources in {**terms, **({(outcome,): ("obs",)} if outcome else {})}.items():
        for factor in (factor for factor in term if not factor.bare):
            bounded.setdefault(factor, set()).update(sources)
    for attempt in range(TRIES):
        refused = False
        for factor, (source, name) in itertools.product(bounded, cells):
            if source in bounded[factor] and name in factor.columns:
                bad = _refused_rows(factor, source, rows, cells, drawn)[cells[source, name]]
                noise = max(attempt - TRIES / 3, 0) / 10
                drawn[source, name][bad] = donors(source, name, bad.sum(), noise)
                refused |= bad.any()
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
