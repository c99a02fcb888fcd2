"""Turn the rows of one stratum into the sampler's arrays, with all that the analysis knows of them.

A stratum is a set of rows that share their imputation models: one arm of one study, or a whole
study. The sampler regresses each incomplete column on the complete predictors and on the incomplete
columns before it. This module orders those columns, and sorts the formulas' terms to match.

Rows are numbered among the analysed rows of both studies, with the trial's first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.imputation.auxiliary import ExtraPredictors
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.missing_cells import IncompleteAnalysis
from surrofuse.imputation.model_selection import (
    choose_scale,
    is_normal_given_outcomes,
    order_levels,
    select_products,
)
from surrofuse.imputation.outcomes import design_predictors, outcomes_to_model
from surrofuse.imputation.predictors import Predictors
from surrofuse.imputation.sampler.inputs import (
    IncompleteVariable,
    ModelledOutcome,
    PredictorBlock,
    Role,
    Stratum,
    TermFunction,
)
from surrofuse.imputation.sampling_weights import model_weights
from surrofuse.imputation.terms import (
    PredictorTerm,
    count_predictors,
    evaluate_terms,
    has_many_levels,
    term_columns,
)
from surrofuse.problem.problem import Problem

MIN_SPARE_ROWS = 10
"""A model needs this many more observed rows than it has predictors. With fewer, its residual
variance is not known to within a factor of two."""


class ArmSharing(Enum):
    """What the two arms have in common within a stratum."""

    NO_ARM_TERMS = auto()
    """The stratum is one arm, or a study whose arms the analysis pools."""
    SLOPES = auto()
    """The arms are too small for separate models. They share slopes, with a treatment term."""
    CLUSTERS = auto()
    """The arms share their clusters' random intercepts, but each arm has its own slopes."""


@dataclass(frozen=True)
class StudyPart:
    """A stratum, and the place in the data to which its imputed values belong."""

    source: str
    """The study: the trial or the observational study."""
    rows: Index
    columns: tuple[ImputationColumn, ...]
    """The column behind each of the stratum's variables."""
    stratum: Stratum
    other_predictors: tuple[str, ...]
    """Phrases for what the models use besides the terms, such as "the outcome"."""


@dataclass(frozen=True)
class StratumBuilder:
    """Builds the sampler's input for any stratum of one analysis."""

    incomplete: IncompleteAnalysis
    problem: Problem
    """The analysis of any completed data, which gives the outcomes, weights and clusters."""
    extras: ExtraPredictors
    predictors: Predictors

    def build(
        self, source: str, rows: Index, terms: Sequence[PredictorTerm], sharing: ArmSharing
    ) -> StudyPart:
        """Set up the imputation of some rows of one study, from the terms that the study has."""
        columns, terms = self._incomplete_columns(source, rows, terms)
        columns = self._order_columns(columns, terms, rows)
        names = [column.name for column in columns]
        complete_terms, *variable_terms = _group_by_last_column(terms, names)
        outcomes, design, phrases = self._outcomes_and_design(source, rows)

        arm = None
        if sharing is not ArmSharing.NO_ARM_TERMS:
            arm = self.problem.sample.treatment[rows, None] - 0.5
        blocks = self._complete_predictors(complete_terms, design, rows, arm, sharing)
        linear = np.hstack([block.values for block in blocks if block.role is not Role.MANY_LEVELS])
        interacting_arm = arm if sharing is ArmSharing.CLUSTERS else None
        term_functions: list[TermFunction] = [
            partial(_evaluate_in_stratum, group, names, rows, interacting_arm)
            for group in variable_terms
        ]
        variables = self._build_variables(columns, rows, linear, term_functions, outcomes)
        blocks.append(PredictorBlock(select_products(linear, variables), Role.ANALYSIS))

        weights = self.problem.sample.weights[rows]
        weight_model = model_weights(weights, outcomes, linear)
        if weight_model is not None:
            outcomes.append(weight_model.response)
            blocks.append(weight_model.outcome_summary)
        stratum = Stratum(
            complete=tuple(blocks),
            variables=tuple(variables),
            terms=tuple(term_functions),
            outcomes=tuple(outcomes),
            weights=weights,
            clusters=_renumber_clusters(self.problem.sample.cluster, rows),
        )
        return StudyPart(source, rows, tuple(columns), stratum, tuple(phrases))

    def _incomplete_columns(
        self, source: str, rows: Index, terms: Sequence[PredictorTerm]
    ) -> tuple[list[ImputationColumn], Sequence[PredictorTerm]]:
        """Return the columns that have missing values in these rows, and the terms to use.

        An auxiliary column with too few observed values for a model is dropped, with its terms.
        """
        columns = []
        for column in self.predictors.columns.values():
            if not column.missing[rows].any():
                continue
            is_auxiliary = (source, column.name) not in self.incomplete.cells
            if is_auxiliary and column.observed[rows].sum() < MIN_SPARE_ROWS:
                terms = [term for term in terms if column.name not in term_columns(term)]
            else:
                columns.append(column)
        return columns, terms

    def _order_columns(
        self, columns: Sequence[ImputationColumn], terms: Sequence[PredictorTerm], rows: Index
    ) -> list[ImputationColumn]:
        """Return the columns to model, in the order of their regressions.

        Columns with fewer missing values come first, which makes the pattern monotone if it can be.

        If a term is non-linear in an incomplete covariate x, the surrogates are modelled after the
        covariates, even if they are complete. A surrogate may depend on x² as the outcome does, and
        x given that surrogate would then be bimodal.
        """

        def n_missing(column: ImputationColumn) -> int:
            return column.missing[rows].sum()

        columns = sorted(columns, key=n_missing)
        covariates = [column for column in columns if column.name not in self.problem.surrogates]
        if not any(self._enters_non_linearly(column.name, terms) for column in covariates):
            return columns

        surrogates = []
        for name in self.problem.surrogates:
            if name in self.predictors.scales:
                column = self.predictors.columns[name]
                if n_missing(column) > 0 or column.observed[rows].sum() >= MIN_SPARE_ROWS:
                    surrogates.append(column)
        return covariates + sorted(surrogates, key=n_missing)

    def _enters_non_linearly(self, name: str, terms: Sequence[PredictorTerm]) -> bool:
        """Say whether a continuous column gives several predictors by itself, as x and x² do."""
        if self.predictors.scales[name] is None:
            return False
        return count_predictors(term for term in terms if term_columns(term) == {name}) > 1

    def _outcomes_and_design(
        self, source: str, rows: Index
    ) -> tuple[list[ModelledOutcome], dict[str, Array], list[str]]:
        """Return the responses, the predictors that come from no term, and phrases for them all."""
        sample = self.problem.sample
        outcomes = outcomes_to_model(self.problem, self.predictors, source, rows)
        phrases = ["the outcome"] if outcomes else []
        design = design_predictors(sample, rows)
        subgroups = self._subgroup_indicators(rows)
        if subgroups is not None:
            design["the subgroups"] = subgroups

        log_weights = np.log(sample.weights[rows])
        if np.ptp(log_weights) > 0:
            phrases.append("the sampling weights")
            # With an outcome, the weight is a response instead: see `sampling_weights`.
            if not outcomes:
                design["the sampling weights"] = log_weights[:, None]
        return outcomes, design, [*phrases, *design]

    def _subgroup_indicators(self, rows: Index) -> Array | None:
        """Return indicators of shape (rows, subgroups), if the rows have fixed subgroups."""
        groups = self.extras.grouping
        if not isinstance(groups, pd.Categorical):
            return None
        return np.asarray(groups.codes[rows, None] == np.arange(len(groups.categories)))

    def _complete_predictors(
        self,
        terms: Sequence[PredictorTerm],
        design: Mapping[str, Array],
        rows: Index,
        arm: Array | None,
        sharing: ArmSharing,
    ) -> list[PredictorBlock]:
        """Return the predictors that have no missing values.

        The intercept comes first, and then any `arm`, which is the treatment coded as ±0.5.
        """
        intercept = PredictorBlock(np.ones((len(rows), 1)), Role.UNPENALISED)
        term_blocks = [
            PredictorBlock(evaluate_terms([term], {}, rows), self._role(term)) for term in terms
        ]
        design_blocks = [PredictorBlock(values, Role.ANALYSIS) for values in design.values()]
        main_effects = term_blocks + design_blocks
        if arm is None:
            return [intercept, *main_effects]

        if sharing is ArmSharing.CLUSTERS:
            modifiers = main_effects
        else:
            # Although the arms share their slopes, the treatment effect may still vary with an
            # auxiliary column or between subgroups.
            modifiers = [
                block
                for term, block in zip(terms, term_blocks, strict=True)
                if term_columns(term) <= set(self.extras.columns)
            ]
            subgroups = self._subgroup_indicators(rows)
            if subgroups is not None:
                modifiers.append(PredictorBlock(subgroups, Role.ANALYSIS))
        interactions = [PredictorBlock(arm * block.values, block.role) for block in modifiers]
        return [intercept, PredictorBlock(arm, Role.UNPENALISED), *main_effects, *interactions]

    def _role(self, term: PredictorTerm) -> Role:
        """Return the role of a term that has no missing values."""
        if has_many_levels(term):
            return Role.MANY_LEVELS
        if term_columns(term) <= self.incomplete.term_columns:
            return Role.ANALYSIS
        return Role.AUXILIARY

    def _build_variables(
        self,
        columns: Sequence[ImputationColumn],
        rows: Index,
        complete: Array,
        term_functions: Sequence[TermFunction],
        outcomes: Sequence[ModelledOutcome],
    ) -> list[IncompleteVariable]:
        """Convert the columns to the sampler's input, with a power or an order of their levels.

        `complete` has the shape (rows, predictors). A power is chosen given these predictors and
        the earlier columns' terms at their starting values.
        """
        plain = [
            column.as_variable(rows, self.predictors.scales[column.name]) for column in columns
        ]
        start = np.array([variable.start for variable in plain])
        predictors = complete
        variables = []
        for variable, compute_terms in zip(plain, term_functions, strict=True):
            if variable.scale is None:
                variables.append(replace(variable, level_order=order_levels(variable, complete)))
            else:
                scaled = replace(variable, scale=choose_scale(variable, predictors))
                is_normal = is_normal_given_outcomes(scaled, predictors, outcomes)
                variables.append(replace(scaled, is_normal=is_normal))
            terms = compute_terms(start, np.arange(len(rows)))
            predictors = np.hstack([predictors, np.where(np.isfinite(terms), terms, 0)])
        return variables


def _group_by_last_column(
    terms: Sequence[PredictorTerm], names: Sequence[str]
) -> list[list[PredictorTerm]]:
    """Group the terms by the last of the named columns that each of them uses.

    The first group has the terms that use none of those columns. One group for each name follows.
    """
    groups: list[list[PredictorTerm]] = [[] for _ in range(1 + len(names))]
    for term in terms:
        positions = [1 + names.index(name) for name in term_columns(term) if name in names]
        groups[max(positions, default=0)].append(term)
    return groups


def _evaluate_in_stratum(
    terms: Sequence[PredictorTerm],
    names: Sequence[str],
    stratum_rows: Index,
    arm: Array | None,
    values: Array,
    rows: Index,
) -> Array:
    """Compute some terms for the sampler, and their interactions with `arm` if that is given.

    The sampler passes the last two arguments: `values` of shape (named columns, m), and their m
    `rows`, numbered within the stratum. The result has the shape (m, predictors).
    """
    proposed = dict(zip(names, values, strict=True))
    predictors = evaluate_terms(terms, proposed, stratum_rows[rows])
    if arm is None:
        return predictors
    return np.hstack([predictors, arm[rows] * predictors])


def _renumber_clusters(cluster: Index | None, rows: Index) -> Index | None:
    """Number some rows' clusters from 0. Return None for one cluster, or for one in each row."""
    if cluster is None:
        return None
    distinct, labels = np.unique(cluster[rows], return_inverse=True)
    if len(distinct) in (1, len(rows)):
        return None
    return labels
