"""Estimate the joint covariance of the effects from two fits to the same participants.

`borrow` needs this covariance to combine a trusted fit with another. Each effect keeps its own
standard error, and their correlation is that of the rows' or the clusters' influence values. Either
fit may be "pooled" over imputed data sets, and is otherwise "plain".
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.fingerprint import Fingerprint
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import SOURCE_NAMES, FusionError, format_count, format_values
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance_methods.sandwich import sandwich_contributions
from surrofuse.problem.problem import Problem
from surrofuse.sources import SOURCES, TRIAL


def pair_effects(trusted: FitSet, other: FitSet) -> Estimates:
    """Return the two effects, labelled "trusted" and "other", with their joint covariance."""
    _check_estimand(trusted, other)
    # A plain fit is paired with each imputation of a pooled one.
    n_pairs = max(len(trusted), len(other))
    pairs = [(k % len(trusted), k % len(other)) for k in range(n_pairs)]
    _check_rows(trusted, other, pairs)

    # These are the two effects' variances, with shape (2,). The last two are the parts within and
    # between imputations, in Rubin's rules. A plain fit has no variance between imputations.
    effects = [fits.parameters.take(["ate"]) for fits in (trusted, other)]
    total = np.array([effect.covariance[0, 0] for effect in effects])
    within = np.array([effect.within_covariance[0, 0] for effect in effects])
    between = (total - within).clip(0)

    correlations = [
        _correlation(trusted.analysis(i), other.analysis(j), trusted.given_studies(i))
        for i, j in pairs
    ]
    covariance = np.mean(correlations) * np.sqrt(within.prod())
    # Two pooled fits lack the same values. The cautious choice is to treat the errors that this
    # causes as perfectly correlated.
    covariance += np.sqrt(between.prod())

    # A plain fit that dropped the incomplete rows lacks those values too. The variance that it lost
    # is treated in the same way, but only up to the covariance at which combining gains nothing.
    fit_sets = (trusted, other)
    for plain, pooled in ((0, 1), (1, 0)):
        if len(fit_sets[plain]) == 1 and len(fit_sets[pooled]) > 1:
            lost = total[plain] * _share_dropped(fit_sets[plain].problem, fit_sets[pooled].first)
            with_lost_rows = covariance + np.sqrt(lost * between[pooled])
            covariance = max(covariance, min(with_lost_rows, total.min()))

    values = np.hstack([effect.values for effect in effects])
    df = np.hstack([effect.df for effect in effects])
    matrix = np.diag(total - covariance) + covariance  # The diagonal of this matrix is `total`.
    return Estimates(("trusted", "other"), values, matrix, df)


def _correlation(first: Analysis, second: Analysis, studies: Studies) -> float:
    """Return the correlation of two effects' influence values, summed within any clusters."""
    a = _influence_on_all_rows(first)
    b = _influence_on_all_rows(second)
    if studies.cluster is not None:
        # Adding 1 gives a bin to the rows without a cluster, whose code is -1.
        bins = studies.cluster_codes() + 1
        a = np.bincount(bins, a)
        b = np.bincount(bins, b)
    return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1))


def _share_dropped(plain: Problem, completed: Analysis) -> float:
    """Return the share of an imputed fit's variance that comes from the rows a plain fit dropped.

    Each row's part of the variance is taken to be its squared influence value.
    """
    if plain.options.missing != "drop":
        return 0.0
    is_used = np.array(plain.sample.kept)
    if plain.sample.follow_up is not None:
        # A row that was censored for lacking its surrogates counts as dropped.
        is_used[is_used] = ~np.broadcast_to(plain.sample.follow_up.lacks_surrogates, plain.sample.n)
    squares = _influence_on_all_rows(completed) ** 2
    return float(squares[~is_used].sum() / squares.sum())


def _influence_on_all_rows(analysis: Analysis) -> Array:
    """Return the effect's influence value for each row of the design, and 0 for an unused row."""
    by_arm = analysis.estimate.row_influence  # This has the shape (2 arms, rows of the fit).
    if by_arm is None:  # The bootstrap keeps no influence values.
        by_split = sandwich_contributions(analysis.equation, analysis.splits, small_sample=False)
        by_arm = by_split[0].rows
    kept = np.asarray(analysis.problem.sample.kept)
    influence = np.zeros(len(kept))
    influence[kept] = EFFECT @ by_arm  # This is the treated arm's minus the control arm's.
    return influence


def _check_estimand(trusted: FitSet, other: FitSet) -> None:
    """Raise an error unless the two fits estimate the same effect."""
    trusted_estimand = _describe_estimand(trusted)
    other_estimand = _describe_estimand(other)
    for name, value in trusted_estimand.items():
        if value != other_estimand[name]:
            raise FusionError(
                f"borrow() needs two fits of the same effect, but the {name} is {value!r} in the "
                f"trusted fit and {other_estimand[name]!r} in the other. Fit both with the same "
                "settings, or show them side by side with compare()."
            )


def _describe_estimand(fits: FitSet) -> dict[str, Any]:
    """Return the settings that define a fit's effect, under their names in an error message."""
    problem = fits.problem
    endpoint = problem.options.endpoint  # This is None unless the outcome is censored.
    return {
        "outcome": "".join(problem.outcome_name.split()),
        "pair of arms": fits.studies.arm_labels,
        "population": problem.options.population,
        **{name: getattr(endpoint, name, None) for name in ("horizon", "measure", "cause")},
        "column of weights": fits.studies.weights,
        "column of clusters": fits.studies.cluster,
    }


def _check_rows(first: FitSet, second: FitSet, pairs: Sequence[tuple[int, int]]) -> None:
    """Raise an error unless the fits have the same rows in the same order.

    Each of the `pairs` is the position of a fit in `first` and of its partner in `second`.
    """
    ignored = _columns_that_may_differ(first, second)
    if first.imputed and second.imputed:
        pairs = pairs[:1]  # Every pair then comes from the same incomplete data.
    for i, j in pairs:
        _check_frames(first.given_studies(i), second.given_studies(j), ignored)


def _check_frames(first: Studies, second: Studies, ignored: set[tuple[str, Any]]) -> None:
    """Raise an error if two designs differ in their rows, or in a column that is not ignored."""
    if first.frames is second.frames:
        return
    # A design's own fingerprint includes the rows of other arms, which are not paired.
    difference = Fingerprint(first.frames).first_difference(Fingerprint(second.frames), ignored)
    if difference is None:
        return
    if difference.columns:
        how = f"differs between them in {format_values(difference.columns)}"
    else:
        how = (
            f"has {format_count(difference.n_rows, 'row')} in one fit and "
            f"{difference.n_other_rows:,} in the other"
        )
    raise FusionError(
        f"borrow() pairs the two fits row by row, but the {SOURCE_NAMES[difference.source]} frame "
        f"{how}. Fit both on the same FusionDesign."
    )


def _columns_that_may_differ(first: FitSet, second: FitSet) -> set[tuple[str, Any]]:
    """Return the (study, column) pairs that may differ between two fits to the same participants.

    Longer follow-up changes the trial's outcomes, a later measurement changes the surrogates, and
    imputation changes the incomplete columns.
    """
    columns = {(TRIAL, name) for name in first.problem.outcome_columns}
    for fits in (first, second):
        columns.update(itertools.product(SOURCES, fits.studies.surrogates))
        if fits.imputed:
            columns.update(fits.imputed.cells)
    return columns
