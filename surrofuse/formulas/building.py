"""Build a formula's design matrix, once, for every row that its model fits or predicts.

A formula is a sum of terms, and a term is a product of factors, such as `x` or `C(site)`. Each
factor is computed once on the stacked rows: those of the trial, and then those of the observational
study. patsy chooses the matrix's columns and contrasts, and a `Recipe` fills in the numbers.

A "margin" of a term is what remains when some of its categorical factors are removed. The term
`site:x` gives each site a slope, so its columns also span the margin `x`.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from surrofuse.arrays import ARMS, Array
from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, FusionError
from surrofuse.formulas.evaluate import (
    Categories,
    DataTable,
    FactorValue,
    as_array,
    evaluate_factor,
    factor_doubts,
    is_constant,
)
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, Term, format_term
from surrofuse.formulas.limits import check_size
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.formulas.recipe import Recipe
from surrofuse.sources import OBS, TRIAL

FactorValues = Mapping[Factor, FactorValue]

SHARED_CELLS = 2_000_000
"""A matrix with more cells than this shares memory with another on the same rows, if it can."""

MAX_SUM_OF_SQUARES = 1e200
"""A column's sum of squares must be below this, so its values must be below about 1e100."""


class _ColumnPlan(NamedTuple):
    """The columns that patsy has chosen for a formula, before their numbers are filled in."""

    recipe: Recipe
    patsy_order: list[str]
    """The columns' names in patsy's order."""
    formula_order: list[str]
    """The same names in the order of the formula's terms."""
    terms: dict[str, str]
    """The name of each column's term."""
    uses: dict[str, frozenset[str]]
    """The data columns from which each column is computed."""


def build_matrix(
    formula: Formula, table: DataTable, studies: Studies, both_arms: bool
) -> DesignMatrix:
    """Compute a formula's design matrix on the rows of a table.

    If `both_arms` is true, the matrix also has counterfactual values: each trial row as it would
    be under treatment and under control.
    """
    if not formula.terms:
        raise FusionError(f"The {formula.title} has no terms. Write ~ 1 for an intercept alone.")
    check_size(f"The {formula.title}", len(formula.terms), table.n_rows)
    values = _evaluate_factors(formula, table, studies.treatment)
    check_size(f"The {formula.title}", _count_columns(formula, values), table.n_rows)

    doubts: list[Doubt] = []
    categorical = {}
    for factor, value in values.items():
        doubts.extend(factor_doubts(factor, value, table, f"{formula.role} formula"))
        if isinstance(value, Categories):
            categorical[factor] = value.values
    levels = _name_categorical_factors(categorical)

    def build(version: Formula) -> DesignMatrix:
        """Build the matrix of the formula, or of another version with the same factors."""
        if both_arms and studies.treatment in version.columns:
            matrix = _assemble_with_counterfactuals(version, values, table, studies.treatment)
        else:
            not_baseline = {studies.treatment, *studies.surrogates}
            matrix = _assemble(version, values, table.n_rows, table.built_matrices, not_baseline)
        codes = frozenset(factor.code for factor in categorical)
        return replace(matrix, levels=levels, categorical_codes=codes, doubts=tuple(doubts))

    matrix = build(formula)
    # If some margins are not terms, a second matrix has them written out, as `x + site:x`. Then
    # `DesignMatrix.drop_terms_using` can remove `site` and still keep `x`.
    terms_with_margins = _add_margins(formula.terms, categorical)
    if len(terms_with_margins) <= len(formula.terms):
        return matrix
    return replace(matrix, unnested=build(replace(formula, terms=terms_with_margins)))


def _evaluate_factors(formula: Formula, table: DataTable, treatment: str) -> FactorValues:
    """Compute each factor, and stop as soon as the factors alone exceed the size limit.

    A constant function of the treatment, which is 0/1 here, raises an error. `t == 2` is one.
    """
    where = f"{formula.role} formula"
    values = {}
    n_columns = 0
    for factor in formula.factors:
        value = evaluate_factor(factor, table, where)
        values[factor] = value
        n_columns += as_array(value).size // table.n_rows
        check_size(f"The {formula.title}", n_columns, table.n_rows)
        if factor.columns == (treatment,) and is_constant(value):
            raise FusionError(
                f"Term {factor.code!r} of the {where} is the same in all {table.n_rows:,} rows. In "
                f"formulas, {treatment!r} is 1 for treated and 0 for control, so use the column's "
                "name alone."
            )
    return values


def _count_columns(formula: Formula, values: FactorValues) -> int:
    """Count the columns that patsy would build, and raise an error if one term is too large.

    A term spans its own contrasts and those of all its margins. A factor with k levels has k − 1
    contrasts, and a margin that several terms span is counted once.
    """
    columns_by_margin = {}
    for term in formula.terms:
        n_levels = {}
        numeric_widths = {}
        for factor in term:
            value = values[factor]
            if isinstance(value, Categories):
                n_levels[factor] = len(value.values.categories)
            else:
                numeric_widths[factor] = value.size // len(value)
        n_numeric_columns = math.prod(numeric_widths.values())

        # Each factor counts as at least two levels here, which also limits the number of margins.
        n_combinations = math.prod(max(count, 2) for count in n_levels.values())
        subject = f"Term {format_term(term)!r} of the {formula.role} formula"
        check_size(subject, n_numeric_columns * n_combinations)

        for subset in _subsets(list(n_levels)):
            n_contrasts = math.prod(n_levels[factor] - 1 for factor in subset)
            margin = frozenset([*numeric_widths, *subset])
            columns_by_margin[margin] = n_numeric_columns * n_contrasts
    return sum(columns_by_margin.values())


def _subsets(factors: Sequence[Factor]) -> Iterator[tuple[Factor, ...]]:
    """Yield every subset of the factors, from the empty one to the complete one."""
    for size in range(len(factors) + 1):
        yield from itertools.combinations(factors, size)


def _add_margins(terms: Sequence[Term], categorical: Collection[Factor]) -> tuple[Term, ...]:
    """Return the terms, followed by any margins that they lack, apart from the intercept."""
    # The keys are sets, because a:b and b:a are the same term.
    all_terms = {frozenset(term): term for term in terms}
    for term in terms:
        categorical_factors = [factor for factor in term if factor in categorical]
        for removed in _subsets(categorical_factors):
            margin = tuple(factor for factor in term if factor not in removed)
            if margin:
                all_terms.setdefault(frozenset(margin), margin)
    return tuple(all_terms.values())


def _name_categorical_factors(
    categorical: Mapping[Factor, pd.Categorical],
) -> dict[str, pd.Categorical]:
    """Key the values of the categorical factors by name.

    A factor such as `site` or `C(site)` takes the name of its data column, unless an earlier factor
    has taken that name. Any other factor is named by its code.
    """
    named: dict[str, pd.Categorical] = {}
    for factor, values in categorical.items():
        column = str(factor.columns[0])
        stands_for_column = len(factor.label_columns) == 1 or factor.is_plain_column
        if stands_for_column and column not in named:
            named[column] = values
        else:
            named[factor.code] = values
    return named


def _assemble_with_counterfactuals(
    formula: Formula, values: FactorValues, table: DataTable, treatment: str
) -> DesignMatrix:
    """Build a matrix that also has the values of every trial row under each arm.

    One longer matrix is built, in which the trial's rows appear again in the opposite arm. The
    observed and the counterfactual rows therefore have the same levels, knots and contrasts.
    """
    longer = _assemble(
        formula,
        _append_opposite_arm(values, table, treatment, f"{formula.role} formula"),
        table.n_rows + table.n_rct,
        built=[],
        not_baseline=(),
    )
    observed = longer.values[: table.n_rows]
    opposite = longer.values[table.n_rows :]
    counterfactual = {}
    for arm in ARMS:
        trial_treatment = table.parts[treatment][TRIAL]
        rows_in_other_arm = np.flatnonzero(trial_treatment != arm)
        counterfactual[arm] = observed.copy()
        counterfactual[arm][rows_in_other_arm] = opposite[rows_in_other_arm]
    return replace(longer, values=observed, counterfactual=counterfactual)


def _append_opposite_arm(
    values: FactorValues, table: DataTable, treatment: str, where: str
) -> FactorValues:
    """Extend each factor's value with a copy of the trial's rows, in the opposite arm.

    Only the factors that use the treatment are computed again. `where` names the formula in errors.
    """
    longer_parts = {}
    for name, by_study in table.parts.items():
        trial_copy = by_study[TRIAL]
        if name == treatment:
            trial_copy = 1 - trial_copy
        # The observational rows are stacked last, so the copy is appended to them.
        last_rows = pd.concat([by_study[OBS], trial_copy], ignore_index=True)
        longer_parts[name] = {**by_study, OBS: last_rows}
    longer_table = DataTable(longer_parts, table.n_rct, table.n_rows + table.n_rct)
    rows = np.concatenate([np.arange(table.n_rows), np.arange(table.n_rct)])

    extended: dict[Factor, FactorValue] = {}
    for factor, value in values.items():
        if treatment in factor.columns:
            extended[factor] = evaluate_factor(factor, longer_table, where)
        elif isinstance(value, Categories):
            extended[factor] = replace(value, values=value.values[rows])
        else:
            extended[factor] = value[rows]
    return extended


def _assemble(
    formula: Formula,
    values: FactorValues,
    n_rows: int,
    built: list[DesignMatrix],
    not_baseline: Collection[str],
) -> DesignMatrix:
    """Multiply the factors' values into a matrix, and append that matrix to `built`.

    `built` lists the earlier matrices on the same rows. To save memory, a large matrix is a view of
    the first columns of an earlier one if they are the same. To make that likely, a large matrix
    stores last the columns that use the data columns in `not_baseline`, which are the treatment and
    the surrogates. A model of the baseline covariates alone can then share the columns before them.
    """
    if not values:
        return DesignMatrix.intercept(n_rows, formula.text)

    plan = _plan_columns(formula, values)
    names = list(plan.patsy_order)
    cells = None
    display_positions = {}
    if n_rows * len(names) > SHARED_CELLS:
        display_positions = {name: j for j, name in enumerate(plan.patsy_order)}
        earlier = _find_matrix_to_share(plan.recipe, built)
        if earlier is None:
            # False sorts before True, so the baseline columns come first.
            names.sort(key=lambda name: not plan.uses[name].isdisjoint(not_baseline))
        else:
            names = list(earlier.names[: len(names)])
            cells = earlier.values[:, : len(names)]
    if cells is None:
        values_by_code = {factor.code: value for factor, value in values.items()}
        cells = plan.recipe.fill(names, values_by_code, n_rows)

    terms = tuple(plan.terms[name] for name in names)
    _check_magnitudes(cells, terms, formula.role)
    positions = {name: j for j, name in enumerate(names)}
    matrix = DesignMatrix(
        formula=formula.text,
        values=cells,
        names=tuple(names),
        terms=terms,
        data_columns=tuple(plan.uses[name] for name in names),
        formula_order=tuple(positions[name] for name in plan.formula_order),
        display_positions=display_positions,
        recipe=plan.recipe,
    )
    built.append(matrix)
    return matrix


def _plan_columns(formula: Formula, values: FactorValues) -> _ColumnPlan:
    """Let patsy choose a formula's columns, and record the origin of each column."""
    uses_by_term = {}
    for term in formula.terms:
        patsy_term = patsy.Term([patsy.LookupFactor(factor.code) for factor in term])
        uses_by_term[patsy_term] = frozenset(name for factor in term for name in factor.columns)
    design_info = _run_patsy(list(uses_by_term), values, formula.title)

    terms = {}
    uses = {}
    for patsy_term, span in design_info.term_slices.items():
        for name in design_info.column_names[span]:
            terms[name] = patsy_term.name()
            uses[name] = uses_by_term[patsy_term]

    formula_order = []
    for patsy_term in uses_by_term:
        formula_order.extend(design_info.column_names[design_info.term_slices[patsy_term]])

    repeatable = frozenset(factor.code for factor in values if factor.repeatable)
    return _ColumnPlan(
        recipe=Recipe.from_patsy(design_info, repeatable),
        patsy_order=design_info.column_names,
        formula_order=formula_order,
        terms=terms,
        uses=uses,
    )


def _run_patsy(terms: list[patsy.Term], values: FactorValues, title: str) -> patsy.DesignInfo:
    """Return patsy's description of the columns of some terms. `title` names the formula in errors.

    patsy is given only the first row. That row shows how many columns a numeric factor has, and a
    categorical value carries all its levels with it.
    """
    first_row: dict[str, Any] = {}
    for factor, value in values.items():
        if isinstance(value, Categories):
            first_row[factor.code] = patsy.builtins.C(value.values[:1], value.contrast)
        else:
            first_row[factor.code] = value[:1]
    try:
        with np.errstate(all="ignore"):
            [design_info] = patsy.design_matrix_builders(
                [terms], lambda: iter([first_row]), patsy.EvalEnvironment([])
            )
    except Exception as error:
        raise FusionError(
            f"The {title} could not be coded ({getattr(error, 'message', error)}). "
            "Check the contrasts and reference levels in its C(...) terms."
        ) from None
    return design_info


def _find_matrix_to_share(recipe: Recipe, built: Sequence[DesignMatrix]) -> DesignMatrix | None:
    """Return the latest matrix whose first columns are the recipe's columns, in any order."""
    for matrix in reversed(built):
        first_names = matrix.names[: len(recipe.columns)]
        first_columns = {name: matrix.recipe.columns[name] for name in first_names}
        if first_columns == recipe.columns:
            return matrix
    return None


def _check_magnitudes(cells: Array, terms: Sequence[str], role: str) -> None:
    """Raise an error if a column is too large to compute with.

    `cells` has the shape (rows, columns), and `terms` names the term of each column.
    """
    sums_of_squares = np.einsum("ij,ij->j", cells, cells)
    # The comparison is negated so that a NaN, which an overflow can cause, is flagged too.
    is_too_large = ~(sums_of_squares < MAX_SUM_OF_SQUARES)
    if is_too_large.any():
        raise FusionError(
            f"Term {terms[is_too_large.argmax()]!r} of the {role} formula has values of about "
            "1e100 or more, which are too large to compute with. Rescale its columns."
        )
