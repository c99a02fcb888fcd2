"""Build a formula's design matrix, once, for every row that its model fits or predicts."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from surrofuse.arrays import ARMS, Array
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError
from surrofuse.formulas.evaluate import Categories, Table, doubts_about, evaluate
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.formulas.limits import check_size
from surrofuse.formulas.matrix import Matrix
from surrofuse.formulas.recipe import Recipe
from surrofuse.sources import OBS, TRIAL

Values = Mapping[Factor, Array | Categories]

SHARED_CELLS = 2_000_000
"""A matrix this large shares its columns with another of the same rows, where it can."""


def build_matrix(formula: Formula, table: Table, studies: Studies, both_arms: bool) -> Matrix:
    """Evaluate a formula. `both_arms` also gives each trial row under the other arm."""
    where, n, treatment = f"{formula.role} formula", table.n_rows, studies.treatment
    if not formula.terms:
        raise FusionError(f"The {formula.title} has no terms. Write ~ 1 for an intercept alone.")
    check_size(f"The {formula.title}", len(formula.terms), n)
    values, width = {}, 0
    for factor in formula.factors:
        value = values[factor] = evaluate(factor, table, where)
        cells = value.values.codes if isinstance(value, Categories) else value
        width += cells.size // n
        check_size(f"The {formula.title}", width, n)
        if factor.columns == (treatment,) and (cells == cells[0]).all():
            raise FusionError(
                f"Term {factor.code!r} of the {where} is the same in all {n:,} rows. Formulas see "
                f"{treatment!r} as 1 for treated and 0 for control, so write it alone."
            )
    check_size(f"The {formula.title}", _count_columns(formula, values), n)
    doubts = [
        doubt for f, value in values.items() for doubt in doubts_about(f, value, table, where)
    ]
    categorical = {factor: v.values for factor, v in values.items() if isinstance(v, Categories)}
    described: dict[str, Any] = {
        "levels": _named_levels(categorical),
        "categorical": frozenset(factor.code for factor in categorical),
        "doubts": tuple(doubts),
    }

    def build(formula: Formula) -> Matrix:
        return replace(
            _with_counterfactuals(formula, values, table, studies, both_arms), **described
        )

    unnested = _unnested(formula, categorical)
    return replace(build(formula), unnested=build(unnested) if unnested else None)


def _named_levels(categorical: Mapping[Factor, pd.Categorical]) -> dict[str, pd.Categorical]:
    """Each categorical factor, under its column's name if it is the first of that column."""
    levels: dict[str, pd.Categorical] = {}
    for factor, values in categorical.items():
        name = str(factor.columns[0]) if len(factor.labels) == 1 or factor.bare else factor.code
        levels[factor.code if name in levels else name] = values
    return levels


def _unnested(formula: Formula, categorical: Collection[Factor]) -> Formula | None:
    """Add the margins that a term such as site:x spans, unless the formula has them all."""
    terms = {frozenset(term): term for term in formula.terms}
    for term in formula.terms:
        nesting = [factor for factor in term if factor in categorical]
        for size in range(1, len(nesting) + 1):
            for gone in itertools.combinations(nesting, size):
                if margin := tuple(factor for factor in term if factor not in gone):
                    terms.setdefault(frozenset(margin), margin)
    return (
        replace(formula, terms=tuple(terms.values())) if len(terms) > len(formula.terms) else None
    )


def _with_counterfactuals(
    formula: Formula, values: Values, table: Table, studies: Studies, both_arms: bool
) -> Matrix:
    where, n, treatment = f"{formula.role} formula", table.n_rows, studies.treatment
    if not (both_arms and treatment in formula.columns):
        return _code(formula, values, n, table.built, {treatment, *studies.surrogates})
    matrix = _code(
        formula, _with_flipped_trial(values, table, treatment, where), n + table.n_rct, [], ()
    )
    own, flipped = matrix.values[:n], matrix.values[n:]
    counterfactual = {arm: own.copy() for arm in ARMS}
    for arm, under in counterfactual.items():
        other = np.flatnonzero(table.parts[treatment][TRIAL] != arm)
        under[other] = flipped[other]
    return replace(matrix, values=own, counterfactual=counterfactual)


def _with_flipped_trial(values: Values, table: Table, treatment: str, where: str) -> Values:
    """Append the trial's rows again, in the opposite arm. Other factors are not recomputed."""
    parts = {}
    for name, part in table.parts.items():
        again = 1 - part[TRIAL] if name == treatment else part[TRIAL]
        parts[name] = {**part, OBS: pd.concat([part[OBS], again], ignore_index=True)}
    longer = Table(parts, table.n_rct, table.n_rows + table.n_rct)
    rows = np.r_[: table.n_rows, : table.n_rct]

    def extend(factor: Factor, value: Array | Categories) -> Array | Categories:
        if treatment in factor.columns:
            return evaluate(factor, longer, where)
        if isinstance(value, Categories):
            return replace(value, values=value.values[rows])
        return value[rows]

    return {factor: extend(factor, value) for factor, value in values.items()}


def _count_columns(formula: Formula, values: Values) -> int:
    """Count the columns that patsy would build, without building them."""
    pieces = {}
    for term in formula.terms:
        levels, widths = {}, {}
        for factor, value in ((factor, values[factor]) for factor in term):
            if isinstance(value, Categories):
                levels[factor] = len(value.values.categories)
            else:
                widths[factor] = value.size // len(value)
        width = math.prod(widths.values())
        cells = width * math.prod(max(number, 2) for number in levels.values())
        check_size(f"Term {':'.join(f.code for f in term)!r} of the {formula.role} formula", cells)
        # A categorical interaction spans its own contrasts and those of all its margins.
        for size in range(len(levels) + 1):
            for margin in itertools.combinations(levels, size):
                contrasts = math.prod(levels[factor] - 1 for factor in margin)
                pieces[frozenset([*widths, *margin])] = width * contrasts
    return sum(pieces.values())


def _code(
    formula: Formula, values: Values, n_rows: int, built: list[Matrix], later: Collection[str]
) -> Matrix:
    """Have patsy choose the columns, and fill them in.

    A large matrix has the columns that use the `later` variables last, so that a model of X alone
    can share the others. It is added to those `built` on the same rows.
    """
    if not values:
        return Matrix.intercept(n_rows, formula.text)

    first_row = {
        factor.code: patsy.builtins.C(value.values[:1], value.contrast)
        if isinstance(value, Categories)
        else value[:1]
        for factor, value in values.items()
    }
    uses = {
        patsy.Term([patsy.LookupFactor(factor.code) for factor in term]): frozenset(
            name for factor in term for name in factor.columns
        )
        for term in formula.terms
    }
    try:
        with np.errstate(all="ignore"):
            [info] = patsy.design_matrix_builders(
                [list(uses)], lambda: iter([first_row]), patsy.EvalEnvironment([])
            )
    except Exception as error:
        raise FusionError(
            f"The {formula.title} could not be coded ({getattr(error, 'message', error)}). "
            "Check the contrasts and reference levels in its C(...) terms."
        ) from None
    recipe = Recipe.of(info, frozenset(factor.code for factor in values if factor.repeatable))
    term_of = {
        name: term for term, span in info.term_slices.items() for name in info.column_names[span]
    }
    names, cells = list(term_of), None
    if large := n_rows * len(names) > SHARED_CELLS:
        names.sort(key=lambda name: not uses[term_of[name]].isdisjoint(later))
        for other in built:
            start = other.names[: len(names)]
            if {name: other.recipe.columns[name] for name in start} == recipe.columns:
                names, cells = list(start), other.values[:, : len(names)]
    if cells is None:
        cells = recipe.fill(names, {factor.code: value for factor, value in values.items()}, n_rows)
    too_large = ~(np.einsum("ij,ij->j", cells, cells) < 1e200)
    if too_large.any():
        raise FusionError(
            f"Term {term_of[names[too_large.argmax()]].name()!r} of the {formula.role} formula has "
            "values of about 1e100 or more, too large to compute with. Rescale its columns."
        )
    place = {name: j for j, name in enumerate(names)}
    matrix = Matrix(
        formula=formula.text,
        values=cells,
        names=tuple(names),
        terms=tuple(term_of[name].name() for name in names),
        uses=tuple(uses[term_of[name]] for name in names),
        order=tuple(place[n] for term in uses for n in info.column_names[info.term_slices[term]]),
        shown={name: j for j, name in enumerate(term_of)} if large else {},
        recipe=recipe,
    )
    built.append(matrix)
    return matrix
