"""Warn of an estimate that depends on a few rows, or whose standard error is far too large.

The standard error is compared with that of plain means: unweighted, unadjusted means of the same
rows. Extreme weights, or models with too many terms, make it much larger than that.
"""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.display.numbers import format_number
from surrofuse.errors import Doubt, OverlapWarning
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL, TRIAL_WITH_OUTCOME

N_INFLUENTIAL_ROWS = 3
MAX_SHARE_OF_VARIANCE = 0.75
"""An estimate is unstable if three rows account for more than this share of its variance."""

UNSTABLE_SE_RATIO = 3.0
UNUSABLE_SE_RATIO = 10.0
"""The limits on the standard error, as multiples of the standard error of plain means."""


def instability_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Yield at most one warning, which also names the most influential rows."""
    sample = analysis.problem.sample
    row_variances = analysis.row_influence**2
    top_rows = _most_influential_rows(row_variances)
    top_share = row_variances[top_rows].sum() / max(row_variances.sum(), 1e-300)
    # The bootstrap's standard error has its own checks, so the rows' influence is used instead.
    is_bootstrap = analysis.estimate.replicates is not None
    se = np.sqrt(row_variances.sum()) if is_bootstrap else float(analysis.estimate.se)

    verdict = _judge_stability(analysis, se, top_share)
    if verdict:
        row_labels = sample.describe_rows(top_rows)
        message = (
            f"{verdict} {top_share:.0%} of the variance comes from {row_labels}"
            f"{_describe_outlier(sample, top_rows[0])}. {analysis.equation.advice_if_unstable}"
        )
        yield Doubt(OverlapWarning, "unstable estimate", None, message, row_labels)


def _most_influential_rows(row_variances: Array) -> Index:
    """Return the few rows that add most to the variance, largest first, without negligible ones."""
    rows = np.argpartition(-row_variances, N_INFLUENTIAL_ROWS)[:N_INFLUENTIAL_ROWS]
    rows = rows[np.argsort(-row_variances[rows])]
    return rows[row_variances[rows] >= 0.05 * row_variances[rows[0]]]


def _judge_stability(analysis: Analysis, se: float, top_share: float) -> str:
    """Return a sentence that calls the estimate unusable or unstable, or "" if it is neither.

    `top_share` is the most influential rows' share of the variance.
    """
    problem = analysis.problem
    # The models describe a time to an event on a scale from 0 to 1. If a mean time is reported,
    # its unit is therefore the horizon. For any other outcome, the unit is 1.
    _, reporting_slope = problem.intercept_and_slope
    outcome_unit = abs(reporting_slope)
    plain_se = outcome_unit * _se_of_plain_means(analysis)
    outcome_range = outcome_unit
    if not problem.family.binary:
        outcome_range = outcome_unit * np.ptp(problem.trusted_outcomes)

    # Sums that are not normalized are noisy if the outcome is far from zero. The summary has a
    # separate note on that, so such an estimate is judged as if it were normalized.
    normalized_se = analysis.normalized_se
    judged_se = min(se, normalized_se) if normalized_se else se
    se_ratio = judged_se / plain_se
    comparison = (
        f"standard error, {format_number(se)}, is {se / plain_se:.3g} times that of a simple "
        "comparison of means"
    )

    if se_ratio > UNUSABLE_SE_RATIO or (problem.family.binary and se > outcome_range / 2):
        return f"The estimate is unusable: its {comparison}."
    if abs(analysis.estimate.effect) > outcome_range and not normalized_se:
        return "The estimate is unusable: the effect exceeds the outcome's whole range."
    if se_ratio > UNSTABLE_SE_RATIO:
        return (
            f"The estimate is unstable, because the models have too many terms: its {comparison}."
        )
    # In a very small study, a few rows always account for much of the variance.
    smaller_size = min(problem.sample.n_rct, len(problem.rows(problem.outcome_source, None)))
    if top_share > MAX_SHARE_OF_VARIANCE and smaller_size >= 10 * N_INFLUENTIAL_ROWS:
        return "The estimate is unstable: it depends on a few influential observations."
    return ""


def _se_of_plain_means(analysis: Analysis) -> float:
    """Return the standard error that needs no weights or adjustment, if the studies were alike.

    The trial then contributes the part of the outcome's variance that the outcome model explains,
    and the rows with outcomes contribute the share u that it leaves unexplained:

        SE² = Var(Y) · ((1 − u) · Σ 1/n_t + u · Σ 1/m_t).

    Here n_t and m_t are the effective sizes of arm t in the trial and among the rows with outcomes.
    """
    problem = analysis.problem
    sample = problem.sample
    fits = analysis.splits[0]
    source = problem.outcome_source
    with_outcome = Quantities(fits, None, problem.rows(source, None))
    # A censored row has its expected outcome here.
    y = with_outcome.observed
    variance = y.var()

    if source == TRIAL_WITH_OUTCOME:
        # The observational study's model may explain none of the variance of the trial's outcomes.
        unexplained = 1.0
    else:
        with np.errstate(all="ignore"):
            fitted_values = with_outcome.mean("outcome")
            unexplained = np.var(y - fitted_values) / variance
        # Each study keeps at least a tenth of the variance, in case the model fits by accident.
        unexplained = np.clip(np.nan_to_num(unexplained), 0.1, 0.9)
    if problem.family.binary:
        # The trial's risk may be nearer to a half, where the variance is larger.
        trial_predictions = Quantities(fits, None, sample.rows(TRIAL)).outcome
        risk = np.nan_to_num(trial_predictions).clip(0, 1).mean()
        variance = max(variance, risk * (1 - risk))

    trial_term = sum(1 / sample.effective_size(sample.rows(TRIAL, arm)) for arm in ARMS)
    outcome_term = sum(1 / sample.effective_size(problem.rows(source, arm)) for arm in ARMS)
    if len(problem.source_arms(source)) == 1:
        # The same rows serve both arms, so each arm is credited with half of them.
        outcome_term *= 2
    if sample.follow_up is not None:
        # A censored row carries less information than a row whose outcome is observed.
        share_censored = problem.follow_up_for(source).censored[with_outcome.index].mean()
        outcome_term /= max(1 - share_censored, 0.1)
    return float(np.sqrt(variance * ((1 - unexplained) * trial_term + unexplained * outcome_term)))


def _describe_outlier(sample: Sample, row: int) -> str:
    """Return a clause on the variable in which a row is most extreme, or "" if within 3 SDs."""
    z_scores = {}
    for name, values in sample.variables.items():
        # A variable that only the trial needs has no values for the later, observational rows.
        if isinstance(values, np.ndarray) and row < len(values):
            sd = np.nanstd(values) or np.inf
            z_scores[name] = abs(values[row] - np.nanmean(values)) / sd
    if not z_scores:
        return ""
    name = max(z_scores, key=lambda name: z_scores[name])
    if z_scores[name] > 3:
        return (
            f". In the first row listed, {name!r} is {z_scores[name]:.0f} standard deviations from "
            "its mean"
        )
    return ""
