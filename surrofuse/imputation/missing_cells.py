"""Which cells `missing="impute"` fills, and the frames once they are filled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import stack, unusable
from surrofuse.design.studies import Studies
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, FusionError, InputWarning, count
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, Term
from surrofuse.formulas.scope import ScopedText
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Options, Problem
from surrofuse.reading.matrices import sources_of
from surrofuse.reading.missing.early_deaths import find_early_deaths
from surrofuse.reading.missing.flags import flag_doubts
from surrofuse.reading.missing.imputable import arms_of, can_be_modelled, exists
from surrofuse.reading.read_problem import read_needs, read_problem
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import SOURCES

Cells = Mapping[tuple[str, str], Array]
"""Flags for some of a frame's rows, by source and column."""
Drawn = Mapping[tuple[str, str], Array]
"""What goes in such cells: floats, or as integers the rows whose values they take."""
Terms = Mapping[Term, tuple[str, ...]]
"""The terms of the formulas, with the sources that each is read from."""


@dataclass(frozen=True)
class Gaps:
    """An analysis of incomplete frames: what it must fill in, and how to read them afterwards."""

    studies: Studies
    """The studies as they were given, with their blanks."""
    formulas: Mapping[Nuisance, Any]
    options: Options
    quantities: type
    cells: Cells
    n_incomplete: int
    """The rows that have a cell to impute."""
    n_rows: int
    in_terms: frozenset[str]
    """The columns that the formulas' terms use."""
    roles: frozenset[Any]
    """The columns that are neither covariates nor surrogates, and so are never imputed."""
    doubts: tuple[Doubt, ...]

    @property
    def columns(self) -> frozenset[str]:
        """All that the analysis reads."""
        return self.in_terms | self.roles

    def read(self, studies: Studies) -> Problem:
        """The problem on completed frames."""
        return read_problem(studies, self.formulas, self.options, self.quantities)

    def needs(self) -> tuple[SelectedRows, Terms, Factor | None]:
        """The rows that are analysed, the terms, and the outcome unless it is censored."""
        rows, formulas, _ = read_needs(self.studies, self.formulas, self.options)
        return rows, *_terms_of(formulas)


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
    term_names: frozenset[str] = frozenset()
    """Those of `predictors` that are terms or columns, and not phrases such as "the outcome"."""

    @property
    def cells(self) -> Cells:
        """The cells that were filled."""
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
        if (name := kept.cluster) and name not in self.given.keeping(self.gaps.in_terms).names:
            # The labels of many clusters may identify patients, and numbers serve as well.
            codes = kept.cluster_codes()
            numbers = np.split(np.where(codes < 0, np.nan, codes), kept.sizes[:1])
            frames = zip(SOURCES, numbers, strict=True)
            kept = replace(kept, frames={s: kept.frames[s].assign(**{name: n}) for s, n in frames})
        return vars(self) | {"gaps": replace(self.gaps, studies=kept)}


def find_gaps(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options, quantities: type
) -> Gaps:
    """Find the blanks of the covariates and surrogates, and refuse any that cannot be imputed."""
    texts = {n: ScopedText.capture(t) if isinstance(t, str) else t for n, t in texts.items()}
    rows, formulas, outcome_columns = read_needs(studies, texts, options)
    terms, outcome = _terms_of(formulas)
    factors = [*(factor for term in terms for factor in term), *filter(None, [outcome])]
    never = {studies.treatment, studies.cluster, studies.weights, options.known_propensity}
    never |= {*outcome_columns}
    cells, doubts = {}, list[Doubt]()
    early_deaths = find_early_deaths(rows, next(iter(formulas.values())), texts, options)
    if early_deaths is not None:
        doubts.append(early_deaths.as_doubt())
    doubts += flag_doubts(rows, formulas.values(), "impute")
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
    times = [factor for formula in formulas.values() for factor in formula.survival]
    used = {name for factor in [*factors, *times] for name in factor.namespace}
    size, columns = sum(map(rows.size, SOURCES)), frozenset(n for f in factors for n in f.columns)
    texts = {n: t.keeping(used) if isinstance(t, ScopedText) else t for n, t in texts.items()}
    roles = frozenset(never).union(*(factor.columns for factor in times)) - (columns - never)
    return Gaps(
        studies, texts, options, quantities, cells, incomplete, size, columns, roles, tuple(doubts)
    )


def _terms_of(formulas: Mapping[Nuisance, Formula]) -> tuple[Terms, Factor | None]:
    terms: dict[Term, tuple[str, ...]] = {}
    for nuisance, formula in formulas.items():
        for term in filter(None, formula.terms):
            known = {*terms.get(term, ()), *sources_of(nuisance)}
            terms[term] = tuple(source for source in SOURCES if source in known)
    main = next(iter(formulas.values()))
    return terms, None if main.survival else main.left[0][0]


def _check_gaps(
    rows: SelectedRows, options: Options, source: str, name: str, gaps: Array
) -> Iterator[Doubt]:
    if name in rows.studies.surrogates:
        rows = rows.with_outcome()  # No model uses the surrogates of a row without an outcome.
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
