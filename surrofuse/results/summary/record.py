"""Collect the facts about a fit: which rows it analysed, which it excluded and why, and its models.

The summary and the report's flow table, Table 1 and methods all read these facts from one
`FitRecord`, so they cannot disagree.

A source is one of the two studies, and an arm is 1 (treated), 0 (control) or None (both). A
censored outcome is evaluated at a time horizon. It may also have a landmark, which is the time at
which the surrogates are measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.at_risk import StatusCounts, count_statuses
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.curves import trial_follow_up
from surrofuse.fitting.submodel import ModelFit
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.problem.nuisance import Arms
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.term_descriptions import describe_terms
from surrofuse.sources import OBS, SOURCES, TRIAL


@dataclass(frozen=True)
class RowFlow:
    """The counts of one study's rows. Each excluded row is counted under exactly one reason."""

    given: int
    """All the rows of the user's data frame."""
    other_arms: int
    """Rows excluded because they are in neither of the two arms that are compared."""
    zero_weight: int
    """Rows excluded for a sampling weight of zero."""
    without_outcome: int
    """Rows excluded for a missing outcome."""
    before_landmark: int
    """Observational rows excluded because their follow-up ended by the landmark."""
    incomplete: int
    """Rows excluded for a missing value other than the outcome."""
    by_arm: dict[int, int]
    """The analysed rows in each arm. It is empty if the analysis ignores this study's arms."""
    clusters: int | None
    """The analysed clusters, or None if the design has no clusters."""
    without_surrogates: int
    """Trial rows that reach the landmark without a surrogate, and are kept."""
    in_population_only: int
    """Observational rows that lack the outcome, and are kept in the target population."""
    outcome_known: int
    """Rows with an observed outcome. For a censored outcome, these are the rows that have an event
    by the horizon or are followed up to it."""
    imputed: dict[str, int]
    """The number of imputed values in each column."""

    @property
    def excluded(self) -> int:
        """The number of rows that were excluded for any reason."""
        n_lacking_data = self.without_outcome + self.before_landmark + self.incomplete
        return self.other_arms + self.zero_weight + n_lacking_data

    @property
    def analysed(self) -> int:
        """The number of rows that were not excluded."""
        return self.given - self.excluded


@dataclass(frozen=True)
class ModelRecord:
    """The description of one nuisance model, as it was fitted."""

    name: str
    formula: str
    columns: tuple[str, ...]
    """The data columns that its terms use, apart from the treatment."""
    matrix_columns: tuple[str, ...]
    """The names of the columns of its design matrix."""
    term_descriptions: tuple[str, ...]
    """Its transformations and interactions in words, such as "a spline in age"."""
    source: str
    """The rows that it was fitted on, as one of the names in `surrofuse.sources`."""
    row_counts: tuple[int, ...]
    """The number of those rows, or one number for each arm if the arms are fitted separately."""
    has_treatment_interactions: bool
    """Whether the package added each term's interaction with the treatment."""
    formula_has_treatment: bool
    """Whether the formula itself has the treatment."""
    learner: str | None
    """The machine-learning model that was used in place of a GLM, if any."""
    is_cox: bool
    events: dict[int | None, int]
    """For a Cox model, the number of events in each arm."""
    arms_without_terms: tuple[int | None, ...]
    """The arms in which a Cox model had some events, but too few to be fitted with its terms."""


@dataclass(frozen=True)
class FollowUpPeriod:
    """The follow-up of one study's arm between two times."""

    source: str
    arm: int | None
    start: float
    end: float
    status_counts: StatusCounts
    """The numbers of events, competing events, censored rows and rows still at risk at the end."""


class FitRecord:
    """The facts about one fit. If several fits are pooled, they are the facts about the first."""

    def __init__(self, fits: FitSet) -> None:
        self.analysis = fits.first
        self.imputed = fits.imputed
        self.n_fits = len(fits)
        self.problem = fits.problem
        self.studies: Studies = fits.studies
        """The data as the user gave them, so any value that the package imputed is missing here."""
        self.estimand = Estimand.from_fits(fits)

    @property
    def targets_trial(self) -> bool:
        """Whether the estimate relies on the trial's own outcomes, as with target_on="trial"."""
        return self.problem.targets_trial

    @property
    def uses_complete_trial_outcomes(self) -> bool:
        """Whether the estimate targets the trial's outcomes, and none of them is missing.

        The targeting model is fitted on the trial rows with an observed outcome, and the selection
        model on all the trial rows that could have one. If these rows are the same, no row has to
        be weighted to represent another.
        """
        if not self.targets_trial:
            return False
        return self.models["targeting"].row_counts[0] == sum(self.models["selection"].row_counts)

    @property
    def row_noun(self) -> str:
        """What a report calls a row. With clusters, a row may be one eye or one visit."""
        return "participant" if self.problem.sample.cluster is None else "record"

    @cached_property
    def flow(self) -> dict[str, RowFlow]:
        """The counts of each source's rows, with the trial's first."""
        return {source: self._count_rows(source) for source in SOURCES}

    def _count_rows(self, source: str) -> RowFlow:
        """Count one source's excluded and analysed rows."""
        problem = self.problem
        sample = problem.sample
        studies = self.studies
        follow_up = sample.follow_up
        rows = sample.rows(source)
        position = SOURCES.index(source)

        by_arm = {}
        if source == TRIAL or problem.options.direct_effect:
            by_arm = {arm: int(np.sum(sample.treatment[rows] == arm)) for arm in ARMS}
        n_before_landmark = 0
        n_in_population_only = 0
        n_unmeasured = 0
        if source == OBS:
            n_in_population_only = len(rows) - len(sample.obs_rows_with_outcome())
            if follow_up is not None:
                n_before_landmark = follow_up.n_excluded_at_landmark
        elif follow_up is not None:
            n_unmeasured = int(np.sum(follow_up.lacks_surrogates))
        n_imputed = {} if self.imputed is None else self.imputed.counts

        # A key of `dropped` is the source, and whether the missing value was the outcome.
        return RowFlow(
            given=studies.sizes[position] + studies.n_in_other_arms[position],
            other_arms=studies.n_in_other_arms[position],
            zero_weight=int(np.sum(studies.row_weights(source) == 0)),
            without_outcome=problem.dropped.get((source, True), 0),
            before_landmark=n_before_landmark,
            incomplete=problem.dropped.get((source, False), 0),
            by_arm=by_arm,
            clusters=None if sample.cluster is None else sample.count_units(rows),
            without_surrogates=n_unmeasured,
            in_population_only=n_in_population_only,
            outcome_known=self._count_known_outcomes(source),
            imputed={name: n for (study, name), n in n_imputed.items() if study == source},
        )

    def _count_known_outcomes(self, source: str) -> int:
        """Count one source's analysed rows whose outcome is neither missing nor censored."""
        sample = self.problem.sample
        if sample.follow_up is None:
            if source == OBS:
                return len(sample.obs_rows_with_outcome())
            return len(sample.trial_rows_with_outcome())
        n_known = 0
        for period in self.follow_up:
            if period.source == source and period.end == sample.follow_up.endpoint.horizon:
                counts = period.status_counts
                n_known += counts.events + counts.competing + counts.at_risk
        return n_known

    @cached_property
    def follow_up(self) -> list[FollowUpPeriod]:
        """The periods of follow-up that the data have. Only a censored outcome has any.

        The trial's arms may have a period up to the landmark, and a period up to the horizon. The
        observational study is followed from the landmark, or from time 0, to the horizon.
        """
        problem = self.problem
        if problem.options.endpoint is None:
            return []
        sample = problem.sample
        follow_up = sample.required_follow_up
        landmark = follow_up.endpoint.landmark or 0.0
        horizon = follow_up.endpoint.horizon

        periods = []
        if landmark:
            for arm in ARMS:
                counts = count_statuses(follow_up, sample.rows(TRIAL, arm))
                periods.append(FollowUpPeriod(TRIAL, arm, 0.0, landmark, counts))
        if sample.trial_follow_up is not None:
            for arm in ARMS:
                counts = count_statuses(*trial_follow_up(sample, arm))
                periods.append(FollowUpPeriod(TRIAL, arm, 0.0, horizon, counts))
        for obs_arm in problem.source_arms(OBS):
            counts = count_statuses(follow_up, problem.rows(OBS, obs_arm))
            periods.append(FollowUpPeriod(OBS, obs_arm, landmark, horizon, counts))
        return periods

    @cached_property
    def models(self) -> dict[str, ModelRecord]:
        """The nuisance models that are shown to a reader, by name and in the order of fitting."""
        # Only cross-fitting has more than one split of the data.
        all_fits = self.analysis.splits[0]
        models = {}
        for name, nuisance in self.problem.nuisances.items():
            if nuisance.listed:
                fits = [fit for fit in all_fits if fit.submodel.name == name]
                models[name] = self._describe_model(fits)
        return models

    def _describe_model(self, fits: Sequence[ModelFit]) -> ModelRecord:
        """Describe a nuisance model from its single fit, or from its fit in each arm."""
        submodel = fits[0].submodel
        treatment = self.problem.treatment
        # `submodel.matrix` can have further columns, which the package added to the formula's.
        formula_matrix = self.problem.matrices[submodel.name]
        columns = []
        for j in formula_matrix.formula_order:
            columns += [
                name for name in sorted(formula_matrix.data_columns[j]) if name != treatment
            ]

        # A counterfactual model has a fit for each arm, but both fits use the rows of both arms.
        has_rows_by_arm = len(fits) == 2 and submodel.nuisance.arms is not Arms.COUNTERFACTUAL
        counted_fits = fits if has_rows_by_arm else fits[:1]

        cox_by_arm = {fit.submodel.arm: fit.cox for fit in fits if isinstance(fit, CoxFit)}
        events = {arm: int(cox.sums.risk_sets.has_event.sum()) for arm, cox in cox_by_arm.items()}
        arms_without_terms = []
        if any(submodel.matrix.data_columns):  # Some term uses a data column.
            arms_without_terms = [
                arm for arm, cox in cox_by_arm.items() if events[arm] and not cox.has_terms
            ]

        return ModelRecord(
            name=submodel.name,
            formula=submodel.matrix.formula,
            columns=tuple(dict.fromkeys(columns)),
            matrix_columns=tuple(submodel.matrix.names),
            term_descriptions=tuple(
                describe_terms(formula_matrix, treatment, self.studies.wording)
            ),
            source=submodel.nuisance.fitted_on,
            row_counts=tuple(len(fit.submodel.rows) for fit in counted_fits),
            has_treatment_interactions=submodel.has_treatment_interactions,
            formula_has_treatment=formula_matrix.uses_column(treatment),
            learner=None if submodel.learner is None else submodel.learner.description,
            is_cox=bool(cox_by_arm),
            events=events,
            arms_without_terms=tuple(arms_without_terms),
        )

    def is_unused(self, model: ModelRecord) -> bool:
        """Tell whether a model was fitted but has no effect on the estimate.

        The observational censoring model serves only to make pseudo-outcomes, which are outcomes
        with a doubly robust correction for censoring. `IPW`, the index form of `SurrogateIndex` and
        target_on="trial" do not use them.
        """
        uses_pseudo_outcomes = self.analysis.equation.efficient and not self.targets_trial
        return model.name == "censoring" and not uses_pseudo_outcomes

    @property
    def variables(self) -> list[str]:
        """The data columns that any model uses: first the covariates, and then the surrogates."""
        # The outcome model comes first, so that its formula decides the order.
        models = [self.models[self.problem.outcome_model.name], *self.models.values()]
        names = dict.fromkeys(name for model in models for name in model.columns)
        return sorted(names, key=lambda name: name in self.problem.surrogates)

    @property
    def categorical(self) -> list[str]:
        """The `variables` that the formulas treat as categorical."""
        names = {name for matrix in self.problem.matrices.values() for name in matrix.levels}
        for name, values in self.problem.sample.variables.items():
            if isinstance(values, pd.Categorical):
                names.add(name)
        return [name for name in self.variables if name in names]
