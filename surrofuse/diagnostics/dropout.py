"""Warn if dropout from the trial depends on variables that its censoring weights ignore.

Such dropout can bias the estimate of a time-to-event outcome in two places:

1. Before the landmark, which is the time at which the surrogates are measured. The censoring
   weights there come from each arm's Kaplan-Meier curve, and so ignore the covariates.
2. In the trial's own outcomes, with `target_on="trial"`. By default the censoring model has one
   term, the prognostic score, which is the observational study's prediction for the row.

Each check is a score test for adding columns to a Cox model of the censoring times. Below, "score"
alone is the gradient of a Cox model's log partial likelihood, and never the prognostic score.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.extrapolation import MATERIAL_SHIFT_IN_SES
from surrofuse.diagnostics.overlap import as_numeric_columns
from surrofuse.errors import ARM_NAMES, Doubt, InputWarning
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import sum_subset_by_unit
from surrofuse.models.cox import BreslowSums
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.follow_up import FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL

LANDMARK_TEST_LEVEL = 0.0005
"""The significance level in each of the two arms, for about one false alarm in 1,000 fits."""

SUBGROUP_TEST_LEVEL = 0.01
"""This level can be lenient, because a rejection only gives the subgroup its own Kaplan-Meier
weights, which are valid too."""

DROPOUT_TEST_LEVEL = 0.005
EVENT_TEST_LEVEL = 0.05
"""Terms cause bias only if they predict both dropout and the event, so both tests must reject."""


class _ScoreTest(NamedTuple):
    """The result of a score test for adding columns to a Cox model."""

    pvalue: float
    newton_step: Array
    """The first Newton step from zero in the new columns' coefficients, with shape (columns,)."""
    strongest_column: int
    """The position of the new column with the largest score, after standardising the columns."""
    score_times_step: float
    """The inner product of the new columns' score and the Newton step."""


def dropout_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Run whichever of the two checks apply to the analysis."""
    problem = analysis.problem
    if problem.sample.measured_at_landmark is not None:
        yield from _dropout_before_landmark_doubts(problem)
    if problem.targets_trial and problem.options.endpoint is not None:
        yield from _dropout_from_trial_outcomes_doubts(analysis)


def subgroup_dropout_differs(problem: Problem, subgroup: Array) -> bool:
    """Say whether a subgroup's dropout before the landmark differs from the rest of either arm.

    `subgroup` has shape (all rows,), and is positive on the subgroup's rows. A row that reaches the
    landmark without its surrogates counts as censored here. The test decides whether the subgroup
    needs its own censoring weights, and those weights make up for such rows too.
    """
    sample = problem.sample
    if sample.measured_at_landmark is None:
        return False
    for arm in ARMS:
        rows = sample.rows(TRIAL, arm)
        indicator = (subgroup[rows, None] > 0).astype(float)
        test = _log_rank_test(sample, sample.required_follow_up, rows, indicator)
        if test.pvalue < SUBGROUP_TEST_LEVEL:
            return True
    return False


def _dropout_before_landmark_doubts(problem: Problem) -> Iterator[Doubt]:
    """Warn if the baseline covariates predict an arm's censoring before the landmark."""
    sample = problem.sample
    # This warning is about leaving the trial early, so a row that reaches the landmark without its
    # surrogates does not count as censored.
    follow_up = replace(sample.required_follow_up, lacks_surrogates=False)
    covariates = {
        name: values for name, values in sample.variables.items() if name not in problem.surrogates
    }
    if not covariates or not follow_up.censored[: sample.n_rct].any():
        return
    names, columns = zip(*as_numeric_columns(covariates), strict=True)
    for arm in ARMS:
        rows = sample.rows(TRIAL, arm)
        arm_columns = np.column_stack([column[rows] for column in columns])
        test = _log_rank_test(sample, follow_up, rows, arm_columns)
        if test.pvalue < LANDMARK_TEST_LEVEL:
            message = (
                f"In the trial's {ARM_NAMES[arm]} arm, censoring before the landmark depends on "
                f"the covariates, most strongly on {names[test.strongest_column]!r} (p<0.001). The "
                "censoring weights do not depend on the covariates, so the estimate may be biased. "
                "If that column only marks when patients enrolled, remove it from the formulas. "
                "Otherwise use an earlier landmark, or call subgroups() with that column, which "
                "weights each level separately."
            )
            yield Doubt(InputWarning, "dropout before the landmark", None, message)


def _dropout_from_trial_outcomes_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if, given the prognostic score, the outcome's terms predict both dropout and the event.

    The warning also needs the resulting bias to be a material part of the standard error.
    """
    problem = analysis.problem
    terms = problem.matrices["outcome"].drop_terms_using(problem.treatment)
    fitted_models = analysis.splits[0].submodel_fits
    for arm in ARMS:
        censoring_fit = fitted_models["trial_censoring", arm]
        event_fit = fitted_models["trial_event", arm]
        assert isinstance(censoring_fit, CoxFit) and isinstance(event_fit, CoxFit)
        if censoring_fit.submodel.nuisance.formula.exists:
            # The user has chosen the censoring model's terms.
            return
        rows = event_fit.submodel.rows
        # By default, the prognostic score is the only column of both Cox models.
        prognostic_score = event_fit.submodel.regressors.values
        dropout_test = _score_test(
            problem.sample, rows, censoring_fit.cox.sums, terms.values[rows], prognostic_score
        )
        if dropout_test.pvalue >= DROPOUT_TEST_LEVEL:
            continue

        # This is the combination of the terms that predicts dropout, with shape (rows, 1).
        dropout_predictor = terms.values[rows] @ dropout_test.newton_step[:, None]
        event_test = _score_test(
            problem.sample, rows, event_fit.cox.sums, dropout_predictor, prognostic_score
        )
        bias = _approximate_bias(analysis, event_fit, dropout_test, event_test)
        tolerated_bias = MATERIAL_SHIFT_IN_SES * analysis.estimate.se
        if event_test.pvalue < EVENT_TEST_LEVEL and abs(bias) > tolerated_bias:
            message = (
                f"In the trial's {ARM_NAMES[arm]} arm, censoring and the event both depend on "
                "terms that the prognostic score (the outcome model's prediction) does not "
                f"capture, most strongly on {terms.names[dropout_test.strongest_column]!r}. This "
                "biases the estimate. Name the terms on which censoring depends, as in "
                "censoring='~ .'."
            )
            yield Doubt(InputWarning, "selective dropout", arm, message)


def _approximate_bias(
    analysis: Analysis, event_fit: CoxFit, dropout_test: _ScoreTest, event_test: _ScoreTest
) -> float:
    """Approximate the bias, up to its sign, that dropout causes in the mean of `event_fit`'s arm.

    The estimator gives a censored row the risk q of similar rows that remain. Let d be the
    combination of terms that predicts dropout, and β its log hazard ratio for the event. If the
    row's d exceeds the mean d of the rows at risk by Δ, then q is wrong by about β·Δ·q(1 − q). That
    error has the weight 1/G, where G is the probability of being still uncensored. So

        bias ≈ β · (Σ w·Δ) · q(1 − q) / (G · W),

    where the sum is over the censored rows, w is a sampling weight, and W is the arm's total of w.
    This is only a rough guide: q and G are typical values, and the slope q(1 − q) is that of a
    logistic model, which is close to a Cox model's only for small q.
    """
    submodel = event_fit.submodel
    censored = submodel.follow_up.censored[submodel.rows]
    # For a censored row, `observed` holds the outcome that is expected given its follow-up so far.
    outcomes = Quantities(analysis.splits[0], submodel.arm, submodel.rows).observed
    risk = np.mean(outcomes[censored])
    total_weight = analysis.problem.sample.weights[submodel.rows].sum()
    # Σ w·Δ is the censoring model's score for d, and d is the terms times the Newton step.
    total_excess = dropout_test.score_times_step
    log_hazard_ratio = event_test.newton_step.item()
    bias = total_excess * log_hazard_ratio * risk * (1 - risk) / total_weight
    # G falls from 1 to roughly 1 minus the share of censored rows, so its midpoint is used.
    probability_uncensored = 1 - censored.mean() / 2
    # This converts a risk to the reported measure, such as a restricted mean survival time.
    _, reporting_slope = analysis.problem.intercept_and_slope
    return bias * (reporting_slope / probability_uncensored)


def _log_rank_test(sample: Sample, follow_up: FollowUp, rows: Index, columns: Array) -> _ScoreTest:
    """Test whether `columns`, of shape (rows, columns), predict censoring before the landmark."""
    risk_sets = follow_up.trial_risk_sets(rows)
    model_without_terms = BreslowSums(risk_sets, sample.weights[rows], eta=np.zeros(len(rows)))
    return _score_test(sample, rows, model_without_terms, columns)


def _score_test(
    sample: Sample, rows: Index, sums: BreslowSums, new: Array, old: Array | None = None
) -> _ScoreTest:
    """Test whether to add the `new` columns to a fitted Cox model that has the `old` columns.

    Both arrays have shape (rows, columns). `sums` has that model's row weights, and its sums over
    the risk sets. An event is whatever the model describes, which may be censoring.

    The model-based variance is misleading with weights, clusters, or a single event in a rare
    level. The robust variance is misleading if a level has no events. So the test uses the smaller
    of the two statistics.
    """
    sd = new.std(axis=0)
    varies = sd > 1e-12 * np.abs(new).max(axis=0)
    # Dividing by infinity turns a constant column, and its Newton step, into zeros.
    scale = np.where(varies, sd, np.inf)
    x = (new - new.mean(axis=0)) / scale
    n_old = 0
    if old is not None:
        x = np.hstack([old, x])
        n_old = old.shape[1]

    row_scores, information = _efficient_score(sums, x, n_old)
    # A unit is a cluster, or a row if there are no clusters.
    unit_scores = sum_subset_by_unit(row_scores, sample, rows)
    score = unit_scores.sum(axis=1)

    # Whiten the score, in those directions about which the data have any information.
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    informative = eigenvalues > 1e-8 * max(sums.event_weight.sum(), 1e-300)
    if not informative.any():
        return _ScoreTest(1.0, np.zeros(new.shape[1]), strongest_column=0, score_times_step=0.0)
    whitening = eigenvectors[:, informative] / np.sqrt(eigenvalues[informative])
    z = score @ whitening
    z_by_unit = whitening.T @ unit_scores

    # The information grows with the weights w, but the score's variance grows with w². So z has a
    # variance of about mean(w²) / mean(w), which is 1 without weights.
    model_statistic = z @ z * np.mean(sums.weights) / np.mean(sums.weights**2)
    robust_statistic = z @ np.linalg.pinv(z_by_unit @ z_by_unit.T) @ z
    return _ScoreTest(
        pvalue=float(special.chdtrc(informative.sum(), min(model_statistic, robust_statistic))),
        newton_step=whitening @ z / scale,
        strongest_column=int(np.abs(score).argmax()),
        score_times_step=z @ z,
    )


def _efficient_score(sums: BreslowSums, x: Array, n_old: int) -> tuple[Array, Array]:
    """Return the score of the new columns, minus its regression on the score of the old columns.

    `x` has shape (rows, columns), with the `n_old` old columns first. The results are each row's
    contribution, as (new columns, rows), and the information, as (new columns, new columns).
    """
    _, information = sums.score_and_information(Regressors(x))
    to_efficient = np.eye(x.shape[1])[:, n_old:]
    old_covariance = np.linalg.pinv(information[:n_old, :n_old])
    to_efficient[:n_old] = -old_covariance @ information[:n_old, n_old:]
    row_scores = to_efficient.T @ sums.score_residuals(x)
    return row_scores, to_efficient.T @ information @ to_efficient
