"""Divide the studies into strata, which are the sets of rows that are imputed separately.

Each arm of each study is normally a stratum. A model that the arms shared would pull them together.
A model that the studies shared would carry the observational study's confounding into the trial.
The arms of a study form one stratum only in three cases: the analysis pools them, they are too
small for separate models, or they must share the random intercept of a cluster.

A source is the trial or the observational study. Rows are numbered among the analysed rows of both
sources, with the trial's first.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, InputWarning
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.auxiliary import ExtraPredictors
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.missing_cells import IncompleteAnalysis
from surrofuse.imputation.model_selection import arms_share_cluster_effects
from surrofuse.imputation.predictors import Predictors
from surrofuse.imputation.skipped_questions import skipped_question_doubts
from surrofuse.imputation.stratum_builder import (
    MIN_SPARE_ROWS,
    ArmSharing,
    StratumBuilder,
    StudyPart,
)
from surrofuse.imputation.terms import (
    PredictorTerm,
    count_predictors,
    distinct_factors,
    has_many_levels,
    term_columns,
)
from surrofuse.problem.problem import Problem
from surrofuse.reading.missing.imputable import positions_by_arm
from surrofuse.sources import SOURCES


class Strata:
    """The strata of an analysis that have values to impute, and what to report about them.

    Parameters
    ----------
    incomplete : IncompleteAnalysis
        The analysis, and its cells to impute.
    problem : Problem
        The analysis of any completed data, which gives the outcomes, weights and clusters.
    extras : ExtraPredictors
        The auxiliary columns and the subgroups.

    Attributes
    ----------
    parts : list of StudyPart
        Each stratum, with the rows and columns to which it belongs.
    predictor_names : dict of list of str
        The names of the predictors in each source that has missing values. Names may repeat.
    term_names : set of str
        Those of `predictor_names` that are terms or columns, and not phrases such as "the outcome".
    sources_with_shared_arms : list of str
        The sources whose arms are too small to be imputed separately.
    doubts : list of Doubt
        The warnings about the imputation models.
    """

    def __init__(
        self, incomplete: IncompleteAnalysis, problem: Problem, extras: ExtraPredictors
    ) -> None:
        self.incomplete = incomplete
        self.problem = problem
        self.sample = problem.sample
        self.predictors = Predictors(incomplete, extras)
        self._builder = StratumBuilder(incomplete, problem, extras, self.predictors)

        self.parts: list[StudyPart] = []
        self.predictor_names: dict[str, list[str]] = {}
        self.term_names: set[str] = set()
        self.sources_with_shared_arms: list[str] = []
        self.doubts: list[Doubt] = []
        incomplete_sources = {source for source, _ in incomplete.cells}
        for source in SOURCES:
            if source in incomplete_sources:
                self._add_study(source)

    def locate_imputed_cells(
        self, part: StudyPart, imputed: Sequence[Array]
    ) -> Iterator[tuple[tuple[str, str], Index, Array]]:
        """Match the sampler's output for one stratum to the missing cells of the frame.

        `imputed` has an array of shape (chains, missing values) for each of the stratum's columns.
        For each column that the analysis needs, yield its source and name, the positions of the
        stratum's cells among all that column's missing cells in the source, and their values.
        """
        study_rows = self.sample.rows(part.source)
        for column, values in zip(part.columns, imputed, strict=True):
            key = (part.source, column.name)
            if key not in self.incomplete.cells:
                continue
            if not column.is_numeric:
                values = self._donor_positions(column, part.source, values)
            missing_in_study = study_rows[column.missing[study_rows]]
            missing_in_part = part.rows[column.missing[part.rows]]
            yield key, np.searchsorted(missing_in_study, missing_in_part), values

    def _donor_positions(self, column: ImputationColumn, source: str, codes: Array) -> Index:
        """Replace each label's code by the position of a row of the frame that has that label."""
        study_rows = self.sample.rows(source)
        donors = study_rows[column.observed[study_rows]]
        distinct_codes, first = np.unique(column.numbers[donors], return_index=True)
        positions = self.predictors.frame_positions(source, donors[first])
        return positions[np.searchsorted(distinct_codes, codes)]

    def _add_study(self, source: str) -> None:
        """Divide one study into strata, and add those that have missing values."""
        study_rows = self.sample.rows(source)
        arms = self._rows_by_arm(source)
        names = [name for cell_source, name in self.incomplete.cells if cell_source == source]
        columns = [self.predictors.columns[name] for name in names]
        terms = self._usable_terms(study_rows)
        self.predictor_names[source] = [self.predictors.term_name(term) for term in terms]
        self.term_names.update(self.predictor_names[source])

        sharing = ArmSharing.NO_ARM_TERMS
        if len(arms) > 1:
            if self._an_arm_is_too_small(list(arms.values()), columns, terms):
                sharing = ArmSharing.SLOPES
                self.sources_with_shared_arms.append(source)
            elif self._arms_must_share_clusters(columns, study_rows):
                sharing = ArmSharing.CLUSTERS
        if sharing is not ArmSharing.NO_ARM_TERMS:
            arms = {None: study_rows}

        for arm, rows in arms.items():
            incomplete = [column for column in columns if column.missing[rows].any()]
            if not incomplete:
                continue
            row_noun = f"{SOURCE_NAMES[source]} row"
            if arm is not None:
                row_noun = f"{ARM_NAMES[arm]} {row_noun}"
            for column in incomplete:
                self.doubts += skipped_question_doubts(column, self.predictors, rows, row_noun)
            part = self._builder.build(source, rows, terms, sharing)
            self.parts.append(part)
            self.predictor_names[source] += part.other_predictors

    def _rows_by_arm(self, source: str) -> dict[int | None, Index]:
        """Return each arm's rows, or all the study's rows under None if the analysis pools them."""
        selected = self.predictors.rows
        arm_positions = positions_by_arm(selected, source, self.incomplete.options)
        # This maps a position in the frame to the number of the analysed row.
        row_numbers = self.sample.rows(source)[0] + selected.kept[source].cumsum() - 1
        return {arm: row_numbers[positions] for arm, positions in arm_positions.items()}

    def _usable_terms(self, study_rows: Index) -> list[PredictorTerm]:
        """Return the terms that a study has, without those that cannot follow the imputed values.

        Each factor that is dropped for that reason adds a warning.
        """
        terms = []
        for term in self.predictors.terms:
            if all(factor.exists[study_rows].any() for factor in term):
                terms.append(term)
        for factor in distinct_factors(terms):
            is_imputed = any(column.missing[study_rows].any() for column in factor.columns.values())
            if is_imputed and not factor.can_be_recomputed:
                terms = [term for term in terms if factor not in term]
                self.doubts.append(_dropped_term_doubt(factor.factor))
        return terms

    def _an_arm_is_too_small(
        self,
        arms: Sequence[Index],
        columns: Sequence[ImputationColumn],
        terms: Sequence[PredictorTerm],
    ) -> bool:
        """Say whether some arm has too few observed values of a column for a model of its own."""
        within_arm = [
            term
            for term in terms
            if self.problem.treatment not in term_columns(term) and not has_many_levels(term)
        ]
        fewest_observed = min(column.observed[rows].sum() for column in columns for rows in arms)
        return bool(fewest_observed < count_predictors(within_arm) + MIN_SPARE_ROWS)

    def _arms_must_share_clusters(self, columns: Sequence[ImputationColumn], rows: Index) -> bool:
        """Say whether the arms must be imputed together, to share their clusters' effects.

        They must if some cluster with both arms has no observed value of a column, and the other
        clusters seem to shift every such column equally in both arms.
        """
        if self.sample.cluster is None:
            return False
        cluster = self.sample.cluster[rows]
        arm = self.sample.treatment[rows]
        verdicts = []
        for column in columns:
            missing = column.missing[rows]
            observed = column.observed[rows]
            in_both = np.intersect1d(cluster[missing & (arm == 1)], cluster[missing & (arm == 0)])
            never_observed = np.setdiff1d(in_both, cluster[observed])
            if len(never_observed) == 0:
                continue
            values = column.numbers[rows]
            if not column.is_numeric:
                # The test needs numbers, so it uses an indicator of the first observed label.
                values = (values == values[observed][0]).astype(float)
            verdicts.append(arms_share_cluster_effects(values, observed, cluster, arm))
        return len(verdicts) > 0 and all(verdicts)


def _dropped_term_doubt(factor: Factor) -> Doubt:
    """Word the warning that the imputation models cannot include a factor."""
    text = (
        f"Term {factor.code!r} depends on several columns and on the other rows, so the imputation "
        "has its columns but not the term, and may weaken it. Write it as a product of one-column "
        "terms, or with fixed numbers in place of centres and knots."
    )
    return Doubt(InputWarning, "not imputed with", factor.code, text)
