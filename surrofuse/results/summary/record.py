"""One record of what a fit did: who was given, who was left out and why, and what was fitted.

The summary, the flow, Table 1 and the methods all read their facts here, so they cannot disagree.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.at_risk import Fates, fates
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.curves import trial_follow_up
from surrofuse.fitting.submodel import ModelFit
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.problem.nuisance import Arms
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.term_descriptions import forms_in
from surrofuse.sources import OBS, TRIAL


@dataclass(frozen=True)
class Flow:
    """What became of one study's rows. Each row that was left out counts under one reason."""

    given: int
    other_arms: int
    weightless: int
    without_outcome: int
    before_landmark: int
    incomplete: int
    by_arm: dict[int, int]
    """Empty where the analysis ignores the arms."""
    clusters: int | None
    unmeasured: int
    """Trial rows that reach the landmark without a surrogate, and are kept."""
    in_population_only: int
    """Observational rows that lack the outcome, and are kept in the target population."""
    outcome_known: int
    """If it is censored: those with an event by the horizon, or followed to it."""
    imputed: dict[str, int]

    @property
    def left_out(self) -> int:
        """For any reason."""
        lacking = self.without_outcome + self.before_landmark + self.incomplete
        return self.other_arms + self.weightless + lacking

    @property
    def analysed(self) -> int:
        """The rest."""
        return self.given - self.left_out


@dataclass(frozen=True)
class Model:
    """One nuisance model, as it was fitted."""

    name: str
    formula: str
    columns: tuple[str, ...]
    """The data columns behind its terms, without the treatment."""
    matrix_columns: tuple[str, ...]
    """The names of the columns of its design matrix."""
    forms: tuple[str, ...]
    """Its transformations and interactions of those, in words."""
    source: str
    rows: tuple[int, ...]
    """One count, or one for each arm if it is fitted separately by arm."""
    interactions: bool
    """Whether each term was also multiplied by the treatment."""
    names_treatment: bool
    learner: str | None
    is_cox: bool
    events: dict[int | None, int]
    """For a Cox model, by arm."""
    without_terms: tuple[int | None, ...]
    """The arms in which a Cox model had some events, but too few for its terms."""


@dataclass(frozen=True)
class Period:
    """One group's follow-up, between two times."""

    source: str
    arm: int | None
    start: float
    end: float
    fates: Fates


class Record:
    """The facts of one fit; of the first, where several are pooled."""

    def __init__(self, fits: FitSet) -> None:
        self.analysis = fits.first
        self.imputed = fits.imputed
        self.n_fits = len(fits)
        self.problem = fits.problem
        self.studies: Studies = fits.studies
        """With any imputed values blank again."""
        self.estimand = Estimand.of(fits)

    @property
    def targets_trial(self) -> bool:
        """Whether the estimate rests on the trial's own outcomes."""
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
        return self.models["targeting"].rows[0] == sum(self.models["selection"].rows)

    @property
    def unit(self) -> str:
        """What a row is called in a report. In a cluster it may be one eye, or one visit."""
        return "participant" if self.problem.sample.cluster is None else "record"

    @cached_property
    def flow(self) -> dict[str, Flow]:
        """By source."""
        return {source: self._flow(place, source) for place, source in enumerate((TRIAL, OBS))}

    def _flow(self, place: int, source: str) -> Flow:
        problem, studies, sample = self.problem, self.studies, self.problem.sample
        rows, follow_up = sample.rows(source), sample.follow_up
        by_arm = source == TRIAL or problem.options.direct_effect
        known = len(sample.with_outcome() if source == OBS else sample.followed())
        in_population_only = len(rows) - known if source == OBS else 0
        if follow_up is not None:
            own = (p.fates for p in self.follow_up if p.source == source and p.end == self._horizon)
            known = sum(each.events + each.competing + each.at_risk for each in own)
        counts = self.imputed.counts if self.imputed else {}
        return Flow(
            given=studies.sizes[place] + studies.set_aside[place],
            other_arms=studies.set_aside[place],
            weightless=int(np.sum(studies.row_weights(source) == 0)),
            without_outcome=problem.dropped.get((source, True), 0),
            before_landmark=follow_up.left_out if follow_up and source == OBS else 0,
            incomplete=problem.dropped.get((source, False), 0),
            by_arm={arm: int(np.sum(sample.treatment[rows] == arm)) for arm in ARMS if by_arm},
            clusters=None if sample.cluster is None else sample.units(rows),
            unmeasured=int(np.sum(follow_up.unmeasured)) if follow_up and source == TRIAL else 0,
            in_population_only=in_population_only,
            outcome_known=known,
            imputed={name: n for (own, name), n in counts.items() if own == source},
        )

    @property
    def _horizon(self) -> float:
        return self.problem.sample.survival.endpoint.horizon

    @cached_property
    def follow_up(self) -> list[Period]:
        """For a censored outcome: the trial's to any landmark and to the horizon, and the rest."""
        return list(self._periods()) if self.problem.options.endpoint else []

    def _periods(self) -> Iterator[Period]:
        problem, sample = self.problem, self.problem.sample
        whole, landmark = sample.survival, sample.survival.endpoint.landmark or 0.0
        for arm in ARMS if landmark else ():
            yield Period(TRIAL, arm, 0.0, landmark, fates(whole, sample.rows(TRIAL, arm)))
        for arm in ARMS if sample.trial_follow_up is not None else ():
            yield Period(TRIAL, arm, 0.0, self._horizon, fates(*trial_follow_up(sample, arm)))
        for own in problem.arms_of(OBS):
            yield Period(OBS, own, landmark, self._horizon, fates(whole, problem.rows(OBS, own)))

    @cached_property
    def models(self) -> dict[str, Model]:
        """The models that a reader should know of, in the order of fitting."""
        fits, found = self.analysis.splits[0], {}
        for name in (name for name, each in self.problem.nuisances.items() if each.listed):
            found[name] = self._model([fit for fit in fits if fit.block.name == name])
        return found

    def _model(self, fits: Sequence[ModelFit]) -> Model:
        block, treatment = fits[0].block, self.problem.treatment
        by_arm = len(fits) == 2 and block.nuisance.arms is not Arms.COUNTERFACTUAL
        coxes = {fit.block.arm: fit.cox for fit in fits if isinstance(fit, CoxFit)}
        events = {arm: int(cox.sums.sets.event.sum()) for arm, cox in coxes.items()}
        matrix = self.problem.matrices[block.name]
        used = (name for j in matrix.order for name in sorted(matrix.uses[j]) if name != treatment)
        lost = (arm for arm, cox in coxes.items() if events[arm] and not cox.has_terms)
        return Model(
            name=block.name,
            formula=block.matrix.formula,
            columns=tuple(dict.fromkeys(used)),
            matrix_columns=tuple(block.matrix.names),
            forms=tuple(forms_in(matrix, treatment, self.studies.wording)),
            source=block.nuisance.fitted_on,
            rows=tuple(len(fit.block.rows) for fit in fits[: 1 + by_arm]),
            interactions=block.interacted,
            names_treatment=matrix.has(treatment),
            learner=None if block.learner is None else block.learner.description,
            is_cox=bool(coxes),
            events=events,
            without_terms=tuple(lost) if any(block.matrix.uses) else (),
        )

    def is_idle(self, model: Model) -> bool:
        """Whether a model was fitted but has no part in the estimate, as no pseudo-outcome does."""
        return model.name == "censoring" and (
            self.targets_trial or not self.analysis.equation.efficient
        )

    @property
    def variables(self) -> list[str]:
        """Every column of any model's terms: the covariates, and then the surrogates."""
        models = [self.models[self.problem.outcome.name], *self.models.values()]
        names = dict.fromkeys(name for model in models for name in model.columns)
        return sorted(names, key=lambda name: name in self.problem.surrogates)

    @property
    def categorical(self) -> list[str]:
        """The fit's variables that the formulas take as levels."""
        variables, matrices = self.problem.sample.variables, self.problem.matrices.values()
        factors = {name for matrix in matrices for name in matrix.levels}
        factors |= {name for name, v in variables.items() if isinstance(v, pd.Categorical)}
        return [name for name in self.variables if name in factors]
