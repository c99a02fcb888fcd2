"""Warn if the trial's observed outcomes are too few to correct the observational study.

These checks apply to `target_on="trial"`. That estimator weights the trial rows that have an
outcome so that they resemble their whole arm in the terms of the selection formula. If those rows
really differ from the rest, and are few for the number of terms, the weights correct only part of
the difference. Part of any bias in the observational study then remains.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.at_risk import describe_study_arm
from surrofuse.errors import Doubt, InferenceWarning, OverlapWarning, format_count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import sum_subset_by_unit
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.trial_targeted import BALANCE_FOLLOWED, whitened_terms
from surrofuse.sources import TRIAL_WITH_OUTCOME

MIN_OUTCOMES_PER_ARM = 10

MIN_OUTCOMES_PER_TERM = 3.5
"""In simulations, a real imbalance left little bias with 5 outcomes per term, and much with 2.5."""

SINGLE_TERM_LEVEL = 0.012
JOINT_LEVEL = 0.004
"""The significance levels of the test of the most imbalanced term, and of the test of all terms.
Selection usually depends on one term, so the first test gets most of the total level."""


def trial_outcome_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn of an arm with few outcomes, and of outcomes that are selected and few for the terms."""
    problem = analysis.problem
    if not problem.targets_trial:
        return
    n_outcomes = {arm: len(problem.estimator_rows(TRIAL_WITH_OUTCOME, arm)) for arm in ARMS}
    for arm in ARMS:
        if n_outcomes[arm] < MIN_OUTCOMES_PER_ARM:
            message = (
                f"{describe_study_arm(TRIAL_WITH_OUTCOME, arm)} has only "
                f"{format_count(n_outcomes[arm], 'row')} with an observed outcome, so the standard "
                "errors are themselves very uncertain. Collect more outcomes in the trial, or see "
                "borrow()."
            )
            yield Doubt(InferenceWarning, "few followed", arm, message)

    # This counts the selection formula's linearly independent columns, without the intercept.
    n_terms = int(problem.whitening(BALANCE_FOLLOWED.name).n_columns)
    if min(n_outcomes.values()) >= MIN_OUTCOMES_PER_TERM * n_terms:
        return
    column = _find_selective_column(analysis.splits[0], n_terms)
    if column:
        message = (
            "The trial rows with an observed outcome differ significantly from the other trial "
            f"rows, most strongly in {column!r}. They are too few ({n_outcomes[1]:,} treated and "
            f"{n_outcomes[0]:,} control) to correct for {format_count(n_terms, 'term')}, so part "
            "of any bias in the observational study remains in the estimate. List in selection= "
            "only the terms on which follow-up depends, or collect more outcomes in the trial."
        )
        yield Doubt(OverlapWarning, "selective follow-up", None, message)


def _find_selective_column(fits: FittedNuisances, n_terms: int) -> str | None:
    """Name the column that best predicts who has an outcome, or return None if no test rejects.

    One test is of that column alone, with Bonferroni's correction, and the other is of all columns
    jointly. Both add up the chi-square statistics of the arms in which some outcomes are missing.
    """
    submodels = [fits.submodel_fits[BALANCE_FOLLOWED.name, arm].submodel for arm in ARMS]
    incomplete_arms = [
        submodel for submodel in submodels if submodel.n_outcome_rows < len(submodel.rows)
    ]
    if not incomplete_arms:
        return None

    # The first column is the intercept.
    names = incomplete_arms[0].matrix.names[1:]
    column_statistics = np.zeros(len(names))
    joint_statistic = 0.0
    for submodel in incomplete_arms:
        rows = Quantities(fits, submodel.arm, submodel.rows)
        columns = submodel.matrix.values[submodel.rows, 1:]
        column_statistics += _score_statistics(rows, columns, decorrelate=False)
        joint_statistic += _score_statistics(rows, whitened_terms(rows), decorrelate=True).sum()

    n_arms = len(incomplete_arms)
    single_pvalue = special.chdtrc(n_arms, column_statistics.max()) * len(names)
    joint_pvalue = special.chdtrc(n_arms * n_terms, joint_statistic)
    if single_pvalue < SINGLE_TERM_LEVEL or joint_pvalue < JOINT_LEVEL:
        return names[column_statistics.argmax()]
    return None


def _score_statistics(rows: Quantities, x: Array, decorrelate: bool) -> Array:
    """Return each column's chi-square score statistic for predicting who has an outcome in an arm.

    `rows` is the whole trial arm, and `x` has shape (rows, columns). Each column is centred and
    multiplied by the rows' weights. With `decorrelate`, the columns are then replaced by an
    orthonormal basis, so that the statistics can be added.

    Let R_i be 1 if row i has an outcome, and let p be the weighted mean of R. The statistic is
    U² / Var(U), for the score U = Σ x_i·(R_i − p). If rows get an outcome at random, Var(U) is
    p(1 − p)·Σ x_i². With clusters, the cluster-robust variance is used if it is larger.
    """
    sample = rows.sample
    has_outcome = rows.followed
    weights = sample.weights[rows.index] * inverse_propensity(rows)
    share_with_outcome = weights @ has_outcome / weights.sum()

    x = x - weights @ x / weights.sum()
    varies = x.std(axis=0) > 1e-12 * np.abs(x).max(axis=0, initial=1e-300)
    x = x * weights[:, None] * varies
    if decorrelate:
        basis, singular_values, _ = np.linalg.svd(x, full_matrices=False)
        x = basis[:, singular_values > 1e-8 * singular_values[0]]

    row_scores = x.T * (has_outcome - share_with_outcome)
    variance = share_with_outcome * (1 - share_with_outcome) * (x**2).sum(axis=0)
    if sample.cluster is not None:
        cluster_variance = (sum_subset_by_unit(row_scores, sample, rows.index) ** 2).sum(axis=1)
        variance = np.maximum(variance, cluster_variance)

    # The score of a rare level or a long-tailed column is far from normal, so no single row may
    # add more than 3/4 of a standard error to it. The clipping may only make the score smaller.
    limit = 0.75 * np.sqrt(variance)[:, None]
    clipped_score = row_scores.clip(-limit, limit).sum(axis=1)
    score = np.minimum(np.abs(row_scores.sum(axis=1)), np.abs(clipped_score))
    return score**2 / np.maximum(variance, 1e-300)
