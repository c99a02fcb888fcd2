"""What the imputation must use besides the formulas' terms: the outcome, and the study's design.

Without the outcome, the imputed values would be unrelated to it, and the outcome model's slopes
would shrink towards zero. Each study has its own imputation model of the outcome.

Every function takes some `rows` of one study. They are numbered among the analysed rows of both
studies, with the trial's first. A landmark is the time at which the surrogates are measured, which
some patients do not reach. The horizon is the time at which a censored outcome is evaluated.
"""

import numpy as np
import pandas as pd
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, Index
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.factor_values import IDENTITY, NumericFactor
from surrofuse.imputation.predictors import Predictors
from surrofuse.imputation.sampler.inputs import ModelledOutcome, VariableScale
from surrofuse.imputation.sampler.likelihoods import (
    BINOMIAL,
    GAMMA,
    NORMAL,
    POISSON,
    QUASI_POISSON,
    Likelihood,
)
from surrofuse.models.families import Family
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample

MIN_OUTCOMES = 10
"""A model of fewer outcomes or events would add more noise than information. The exception is the
event of interest before the horizon, which is modelled however rare it is."""

MAX_RANDOMIZATION_STRATA = 10
"""If the known propensity score has at most this many values, each value marks a stratum."""


def outcomes_to_model(
    problem: Problem, predictors: Predictors, source: str, rows: Index
) -> list[ModelledOutcome]:
    """Return the responses that represent the outcome in some rows of the study `source`.

    There are none if too few rows have the outcome, and several for a censored outcome.
    """
    outcomes = _analysis_outcomes(problem, rows)
    expression = predictors.outcome
    if expression is None or not outcomes:
        return outcomes
    covariates = [name for name in expression.columns if name in predictors.columns]
    if not any(predictors.columns[name].missing[rows].any() for name in covariates):
        return outcomes
    return _outcome_columns(expression, problem, predictors, source, rows, outcomes[0].observed)


def outcome_if_informative(likelihood: Likelihood, y: Array, known: Array) -> list[ModelledOutcome]:
    """Return a list of the one outcome, or no outcome if it is rarely `known` or never varies."""
    if known.sum() < MIN_OUTCOMES or np.ptp(y[known]) == 0:
        return []
    return [ModelledOutcome(likelihood, y, known)]


def _analysis_outcomes(problem: Problem, rows: Index) -> list[ModelledOutcome]:
    """Return the outcome as the analysis models it: by its family, or by Cox models."""
    sample = problem.sample
    in_trial = rows[0] < sample.n_rct
    if not in_trial:
        y = sample.outcome[rows]
    elif sample.trial_outcome is not None:
        y = sample.trial_outcome[rows]
    else:
        return []
    known = np.isfinite(y)
    follow_up = sample.follow_up
    if follow_up is None:
        return outcome_if_informative(_family_likelihood(problem.family), y, known)

    if in_trial and sample.trial_follow_up is not None:
        follow_up = sample.trial_follow_up
    time = np.where(known, follow_up.time[rows], 0.0)
    return _hazard_outcomes(time, follow_up.status[rows], known, follow_up.endpoint.horizon)


def _family_likelihood(family: Family) -> Likelihood:
    """Return a family's likelihood, with a link under which every mean is a possible one."""
    if family.binary:
        return BINOMIAL
    if not isinstance(family.glm.link, sm.links.Log):
        return NORMAL
    if isinstance(family.glm, sm.Gamma | sm.InverseGaussian):
        return GAMMA
    return QUASI_POISSON


def _hazard_outcomes(
    time: Array, status: Array, known: Array, horizon: float
) -> list[ModelledOutcome]:
    """Return the responses of Cox models for each cause and for censoring.

    The analysis has these models up to the horizon. Whether a value is missing may depend on later
    follow-up too. That period gets models of its own, so the hazards need not stay proportional
    past the horizon.
    """
    # If a study closes on one day, being censored on that day says nothing about a row. Endings at
    # the very last time therefore do not count towards the number that a model needs.
    before_last_time = time < time[known].max(initial=0)
    outcomes = []
    for ending in (CAUSE, COMPETING, CENSORED):
        is_late = time >= horizon if ending == CENSORED else time > horizon
        has_ending = known & (status == ending)

        early_events = has_ending & ~is_late
        min_early_events = 1 if ending == CAUSE else MIN_OUTCOMES
        if (early_events & before_last_time).sum() >= min_early_events:
            early_time = np.minimum(time, horizon)
            outcomes.append(ModelledOutcome(POISSON, early_events.astype(float), known, early_time))

        late_events = has_ending & is_late
        if (late_events & before_last_time).sum() >= MIN_OUTCOMES:
            at_risk = known & is_late
            outcomes.append(ModelledOutcome(POISSON, late_events.astype(float), at_risk, time))
    return outcomes


def _outcome_columns(
    expression: Factor,
    problem: Problem,
    predictors: Predictors,
    source: str,
    rows: Index,
    known: Array,
) -> list[ModelledOutcome]:
    """Return the outcome's own columns as normal responses, in place of its expression.

    An outcome such as `log(late / early)` is not known where the covariate `early` is missing, but
    `late` is. Each column is put on the scale on which the expression uses it, here `log(late)`.
    `known` flags those of the rows that have these columns.
    """
    positions = predictors.frame_positions(source, rows[known])
    data = {}
    for name in expression.columns:
        data[name] = predictors.studies.column(name, source).iloc[positions]
        if name in predictors.columns:  # A covariate needs its starting values.
            data[name] = predictors.columns[name].series.iloc[rows[known]]
    numeric = NumericFactor(expression, data)

    outcomes = []
    for name in problem.outcome_columns:
        column = data[name]
        numbers = column.to_numpy() if column.dtype.kind == "f" else pd.factorize(column)[0]
        transform = numeric.power_transform(name) or IDENTITY
        y = np.full(len(rows), np.nan)
        y[known] = VariableScale(transform.power, transform.shift).transform(numbers)
        outcomes += outcome_if_informative(NORMAL, y, np.isfinite(y))
    return outcomes


def design_predictors(sample: Sample, rows: Index) -> dict[str, Array]:
    """Return the predictors that come from the study's design, each of shape (rows, predictors).

    The keys are the phrases by which the summary names them.
    """
    predictors = {}
    propensity = sample.known_propensity
    # A known propensity score may cover only the trial's rows.
    if propensity is not None and rows[-1] < len(propensity):
        scores = propensity[rows]
        if len(np.unique(scores)) > 1:
            predictors["the known propensity"] = _propensity_predictors(scores)

    in_trial = rows[0] < sample.n_rct
    if in_trial and sample.measured_at_landmark is not None:
        follow_up = sample.required_follow_up
        early_course = [
            sample.measured_at_landmark,
            follow_up.has_any_event,
            follow_up.outcome > 0,
            follow_up.outcome,
        ]
        predictors["follow-up to the landmark"] = np.column_stack(early_course)[rows]
    elif in_trial and sample.trial_outcome is not None:
        has_outcome = np.isfinite(sample.trial_outcome[rows, None])
        if 0 < has_outcome.mean() < 1:
            predictors["whether the outcome is known"] = has_outcome
    elif not in_trial and sample.lacks_outcome is not None and sample.lacks_outcome[rows].any():
        predictors["whether the outcome is known"] = ~sample.lacks_outcome[rows, None]
    return predictors


def _propensity_predictors(scores: Array) -> Array:
    """Return predictors that span the analysis's weights, which are 1/p or 1/(1 − p).

    With few distinct scores, these are indicators of the randomization's strata.
    """
    distinct = np.unique(scores)
    p = scores[:, None]
    if len(distinct) <= MAX_RANDOMIZATION_STRATA:
        return np.asarray(p == distinct[1:])
    return np.hstack([p, 1 / p, 1 / (1 - p)])
