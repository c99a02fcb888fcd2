"""Test mean exchangeability (Hu, Zhou and Wu's Assumption 3) with the trial's observed outcomes.

The assumption is that the mean outcome, given the covariates X, the surrogates S and the treatment,
is the same in both studies. The observational model μ_t(S, X) must then also predict the trial's
outcomes. The "gap" in arm t measures how far it fails:

    gap_t = the mean of Y − μ_t(S, X) over the arm's trial rows that have an outcome.

For a time-to-event outcome, the gap is the log of the ratio of observed to expected events, after
any landmark (the time at which the surrogates are measured). Competing events get their own gaps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.expected_events import compare_with_expected_events
from surrofuse.errors import ARM_NAMES, FusionError, format_count
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import CONTRASTS, Equation, Term
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance import analytic_estimate
from surrofuse.inference.wald import joint_test
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS

MIN_UNITS_PER_ARM = 3
"""The test needs this many independent units (clusters, or else rows) with an outcome per arm."""

GAP_LABELS = ("treated", "control", "difference")
COMPETING_GAP_LABELS = tuple(f"competing, {name}" for name in GAP_LABELS)
"""The labels of the estimated gaps: for the outcome, and for any competing events."""


def has_trial_outcomes(sample: Sample) -> bool:
    """Say whether the trial has any outcomes after any landmark, even if they cannot be read."""
    follow_up = sample.trial_follow_up
    if follow_up is not None:
        return bool((follow_up.time > (follow_up.endpoint.landmark or 0)).any())
    return sample.trial_outcome is not None or bool(sample.trial_outcome_error)


def testable_trial_rows(sample: Sample, arm: int | None) -> Index:
    """Return the trial rows that have an outcome, or some follow-up after any landmark."""
    rows = sample.trial_rows_with_outcome(arm)
    follow_up = sample.trial_follow_up
    if follow_up is None:
        return rows
    return rows[follow_up.time[rows] > (follow_up.endpoint.landmark or 0)]


@np.errstate(all="ignore")
def estimate_gaps(analysis: Analysis) -> Estimates:
    """Estimate each arm's gap and their difference, or raise an error that says why it cannot."""
    sample = analysis.problem.sample
    _check_outcomes_available(analysis.problem)
    rows_by_arm = {arm: testable_trial_rows(sample, arm) for arm in ARMS}
    _check_enough_outcomes(sample, rows_by_arm)

    if sample.follow_up is None:
        arm_gaps, factor = _estimate_mean_gaps(_without_trial_targeting(analysis), rows_by_arm)
    else:
        arm_gaps, factor = compare_with_expected_events(analysis.splits[0], rows_by_arm)

    # The degrees of freedom are in the order of GAP_LABELS, as in one- and two-sample t tests.
    df = [sample.count_units(rows) - 1 for rows in rows_by_arm.values()]
    df.append(sample.count_units(np.concatenate(list(rows_by_arm.values()))) - 2)
    # Each kind of event has a pair of arm gaps, which becomes the three values named in GAP_LABELS.
    n_event_kinds = len(arm_gaps) // 2
    difference, treated, control = CONTRASTS
    contrasts = np.kron(np.eye(n_event_kinds), np.stack([treated, control, difference]))
    labels = (GAP_LABELS + COMPETING_GAP_LABELS)[: len(contrasts)]
    estimates = Estimates.from_source(
        labels, contrasts @ arm_gaps, contrasts @ factor, np.tile(df, n_event_kinds)
    )
    if not (np.isfinite(estimates.covariance).all() and (estimates.se > 0).all()):
        raise FusionError(
            "Exchangeability cannot be tested: the gaps between the observed and the predicted "
            "outcomes have no finite standard error."
        )
    return replace(estimates, source=None)


def joint_gap_test(
    estimates: Estimates, labels: Sequence[str] = GAP_LABELS[:2]
) -> tuple[float, float]:
    """Test whether all the gaps with these labels are zero. Return the F ratio and the p-value."""
    complete_data_estimates = estimates.imputations or [estimates]
    # The last gap is a difference between the arms, so its degrees of freedom count both arms.
    df = min(imputation.df[-1] for imputation in complete_data_estimates)
    return joint_test(estimates.take(labels), df)


def _check_outcomes_available(problem: Problem) -> None:
    """Raise an error if the trial has no usable outcomes, or the other study ends too early."""
    sample = problem.sample
    if sample.trial_outcome_error:
        raise FusionError(f"Exchangeability cannot be tested. {sample.trial_outcome_error}")
    if not has_trial_outcomes(sample):
        when = " past the landmark" if sample.measured_at_landmark is not None else ""
        raise FusionError(
            f"Exchangeability cannot be tested. Outcome {problem.outcome_name!r} is known in 0 "
            f"trial rows{when}. Add the outcome to the trial frame."
        )
    if sample.follow_up is None:
        return
    if any(
        sample.follow_up.ends_before_horizon(problem.rows(OBS, arm))
        for arm in problem.source_arms(OBS)
    ):
        raise FusionError(
            "Exchangeability cannot be tested: the observational study's follow-up ends before the "
            "horizon. Use an earlier horizon."
        )


def _check_enough_outcomes(sample: Sample, rows_by_arm: Mapping[int, Index]) -> None:
    """Raise an error if an arm has too few outcomes to estimate the variance of its gap."""
    for arm, rows in rows_by_arm.items():
        if sample.count_units(rows) < MIN_UNITS_PER_ARM:
            raise FusionError(
                "The outcome is known in "
                f"{format_count(len(rows), ARM_NAMES[arm] + ' trial row')}. The test needs "
                f"{MIN_UNITS_PER_ARM} rows or clusters in each arm, and many more to have useful "
                "power."
            )


def _without_trial_targeting(analysis: Analysis) -> Analysis:
    """Return the analysis with the observational study's uncorrected outcome model.

    With `target_on="trial"` the model was corrected on these same outcomes, so it has no gap.
    """
    problem = analysis.problem
    if not problem.targets_trial:
        return analysis
    name = problem.outcome_model.name
    # The model is no longer held fixed, so that its sampling error enters the variance.
    problem = replace(
        problem,
        nuisances={name: replace(problem.outcome_model, fixed=False)},
        options=replace(problem.options, targets_trial=False),
    )
    fits = analysis.splits[0]
    outcome_fits = {
        (model, arm): fit for (model, arm), fit in fits.submodel_fits.items() if model == name
    }
    return replace(analysis, splits=(replace(fits, problem=problem, submodel_fits=outcome_fits),))


def _estimate_mean_gaps(
    analysis: Analysis, rows_by_arm: Mapping[int, Index]
) -> tuple[Array, Array]:
    """Return the two arms' gaps, and a matrix F of shape (2, k) for which FFᵀ is their covariance.

    Each gap is written as one more estimating equation, so that the sandwich variance includes the
    sampling error of the outcome model. A `Term(rows, weight, value)` is a weighted mean.
    """
    y = np.asarray(analysis.problem.sample.trial_outcome)
    uses_learners = bool(analysis.problem.options.learners)

    def gap_terms(arm: Arm) -> list[Term]:
        """Return the weighted means whose sum is one arm's gap."""
        rows = arm.at(rows_by_arm[arm.arm])
        predicted = rows.outcome
        terms = [Term(rows, 1.0, y[rows.index] - predicted)]
        if uses_learners:
            # A machine-learning model has no estimating equation. Its reweighted observational
            # residuals account for its error instead.
            weights = arm.obs.selection_odds
            if "surrogate_score" in analysis.problem.nuisances:
                # These odds represent the whole trial, and the surrogate score selects this arm.
                weights = weights * arm.obs.surrogate_score
            terms.append(Term(arm.obs, weights, -arm.obs.residual))
        return terms

    cov_type = "plugin" if uses_learners else "sandwich"
    method = replace(analysis.method, cov_type=cov_type, small_sample=True)
    equation = Equation("Gap", gap_terms, efficient=uses_learners)
    estimate = analytic_estimate(Analysis(equation, analysis.splits, method).normalized())
    shortfalls = [_variance_shortfall(analysis, y, rows_by_arm[arm], arm) for arm in ARMS]
    return estimate.means, np.hstack([*estimate.factors, np.diag(shortfalls) ** 0.5])


def _variance_shortfall(analysis: Analysis, y: Array, rows: Index, arm: int) -> float:
    """Return the variance to add to an arm's gap if its 0/1 outcomes vary less than they should.

    A few binary outcomes may all be equal by chance. Under the null hypothesis, however, their
    variance is known to be μ(1 − μ). `y` has the outcomes of the whole trial.
    """
    if not (analysis.problem.family.binary and np.isin(y[rows], (0, 1)).all()):
        return 0.0
    predicted = Arm(analysis.splits[0], arm).at(rows).outcome
    null_variance = (predicted * (1 - predicted)).mean()
    observed_variance = (y[rows] - predicted).var(ddof=1)
    return max(null_variance - observed_variance, 0) / len(rows)
