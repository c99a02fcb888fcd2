"""Build the design matrix of each nuisance model, such as the outcome or the selection model.

A matrix has the kept rows of the trial first, and then those of the observational study. A model
that is evaluated only in the trial has only the trial's rows. Where a model never uses a row and
cannot evaluate it, a copy of another row is a placeholder, so that a position means the same row
in every matrix.

A model's `formula` attribute holds the rules for its formula. If the user omits the formula, the
model either *inherits* some terms of another model or *shares* that model's whole matrix.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import labels_among_numeric_levels, name_in_formula
from surrofuse.design.missing_codes import find_markers
from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, InputWarning, format_values
from surrofuse.formulas.building import build_matrix
from surrofuse.formulas.formula import Formula
from surrofuse.formulas.inheritance import has_dot
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.problem.nuisance import Arms, Nuisance
from surrofuse.reading.nuisance_formulas import (
    get_outcome_formula,
    inherit_formula,
    read_dot_formula,
)
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import BOTH, OBS, SOURCES, TRIAL


class ModelMatrices(NamedTuple):
    """The design matrices of an analysis, and the formulas that they were built from."""

    formulas: dict[Nuisance, Formula]
    """The formulas that the user gave, followed by the inherited ones."""
    matrices: dict[str, DesignMatrix]
    """Each model's matrix, by the model's name."""


def evaluation_sources(nuisance: Nuisance) -> tuple[str, ...]:
    """Return the studies in which a model is evaluated. Only their frames need its columns."""
    if nuisance.formula.evaluated_on == BOTH:
        return SOURCES
    return (nuisance.formula.evaluated_on,)


def build_matrices(
    rows: SelectedRows,
    texts: Mapping[Nuisance, Any],
    given_formulas: Mapping[Nuisance, Formula],
    trial_at_risk: Array | None,
) -> ModelMatrices:
    """Build the design matrix of every model in `texts`.

    `texts` has the user's formula for each model, or None where it was omitted, and
    `given_formulas` has the parsed ones. For a censored outcome, `trial_at_risk` flags the kept
    trial rows that were followed until the surrogates were measured, and have them.
    """
    # A counterfactual model uses other models' predictions for each trial row under both arms.
    predicted_in_both_arms: set[str] = set()
    for nuisance in texts:
        if nuisance.arms is Arms.COUNTERFACTUAL:
            predicted_in_both_arms.update(nuisance.reads)

    formulas = dict(given_formulas)
    matrices: dict[str, DesignMatrix] = {}
    # The given formulas come first, because the other models take their terms from them.
    other_models = [nuisance for nuisance in texts if nuisance not in given_formulas]
    for nuisance in [*given_formulas, *other_models]:
        rules = nuisance.formula
        if not rules.exists:
            matrix = DesignMatrix.intercept(len(rows.positions))
        elif rules.shares_matrix_with and nuisance not in given_formulas:
            matrix = _without_left_side(matrices[rules.shares_matrix_with])
        else:
            formula = _complete_formula(nuisance, texts, formulas, matrices, rows.studies)
            formulas[nuisance] = formula
            both_arms = nuisance.name in predicted_in_both_arms
            matrix = _build_on_kept_rows(rows, nuisance, formula, trial_at_risk, both_arms)
        matrices[nuisance.name] = matrix
    return ModelMatrices(formulas, matrices)


def _without_left_side(matrix: DesignMatrix) -> DesignMatrix:
    """Return the same matrix, described by the right-hand side of its formula alone."""
    right_side = matrix.formula.split("~", 1)[1]
    return replace(matrix, formula="~" + right_side)


def _complete_formula(
    nuisance: Nuisance,
    texts: Mapping[Nuisance, Any],
    formulas: Mapping[Nuisance, Formula],
    matrices: Mapping[str, DesignMatrix],
    studies: Studies,
) -> Formula:
    """Return a model's formula, with any terms that it takes from another model filled in.

    This step has to wait for the other model's matrix. Only the matrix shows which factors are
    categorical, and so which terms are nested in others. A formula's `role` is its model's name.
    """
    if nuisance not in formulas:
        parent_name = nuisance.formula.inherits_terms_from
        [parent] = [formula for model, formula in formulas.items() if model.name == parent_name]
        return inherit_formula(nuisance, parent, matrices[parent.role].categorical_codes, studies)
    if has_dot(texts[nuisance]):
        parent = get_outcome_formula(formulas)
        return read_dot_formula(
            nuisance, texts, parent, matrices[parent.role].categorical_codes, studies
        )
    return formulas[nuisance]


def _build_on_kept_rows(
    rows: SelectedRows,
    nuisance: Nuisance,
    formula: Formula,
    trial_at_risk: Array | None,
    both_arms: bool,
) -> DesignMatrix:
    """Evaluate a formula on the rows that can have its columns, and add placeholders for the rest.

    With `both_arms`, the matrix also holds each trial row as it would be under the other arm.
    """
    measured = trial_at_risk if nuisance.formula.may_use_surrogates else None
    table = rows.table(formula.columns, evaluation_sources(nuisance), measured)
    matrix = build_matrix(formula, table, rows.studies, both_arms)

    if nuisance.formula.evaluated_on == OBS:
        # The model never uses the trial's rows, so each repeats the first observational row. The
        # rows' levels of the categorical factors are removed, since they are false for those rows.
        trial_positions = np.zeros(rows.count_kept(TRIAL), dtype=int)
        positions = np.concatenate([trial_positions, np.arange(table.n_rows)])
        return replace(matrix.take(positions, n_rct=0, trial_only=False), levels={})
    if measured is not None and not measured.all():
        # A trial row without surrogates has no weight in this model. It repeats the last row
        # before it that has surrogates, or else the first such row.
        trial_positions = measured.cumsum().clip(min=1) - 1
        positions = np.concatenate([trial_positions, np.arange(table.n_rct, table.n_rows)])
        return matrix.take(positions, n_rct=len(measured), trial_only=False)
    return matrix


def formula_doubts(
    studies: Studies, formulas: Iterable[Formula], matrices: Mapping[str, DesignMatrix]
) -> Iterator[Doubt]:
    """Yield a warning for each sign that a formula or a column is not what the user meant."""
    if studies.cluster is not None:
        clusters = {source: studies.cluster_labels(source) for source in SOURCES}
        missing_markers = find_markers(studies.cluster, clusters)
        if missing_markers is not None:
            yield missing_markers.warning()
    for formula in formulas:
        yield from formula.doubts
        yield from matrices[formula.role].doubts
        for factor in formula.factors:
            if factor.is_plain_column:
                yield from _partly_labelled_doubts(studies, factor.columns[0])


def _partly_labelled_doubts(studies: Studies, name: str) -> Iterator[Doubt]:
    """Warn about a numeric column that became categorical because some values have labels."""
    for source in studies.sources_with(name):
        labels = labels_among_numeric_levels(studies.frames[source][name])
        if labels:
            text = (
                f"Column {name!r} holds numbers, and some of them have labels "
                f"({format_values(labels)}), so each value is fitted as a separate level. If the "
                "column is a measurement, read the file with convert_categoricals=False. If it is "
                f"categorical, write C({name_in_formula(name)})."
            )
            yield Doubt(InputWarning, "partly labelled", name, text)
