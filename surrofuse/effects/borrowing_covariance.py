"""The joint covariance of the effects of two fits on the same patients."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.fingerprint import Origin
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.sandwich import contributions
from surrofuse.problem.problem import Problem
from surrofuse.sources import SOURCES, TRIAL


def paired(trusted: FitSet, other: FitSet) -> Estimates:
    """Each keeps its own standard error. Their correlation is that of the units' influence."""
    _check_estimand(trusted, other)
    # A plain fit is paired with each imputation of a pooled one.
    pairs = [(k % len(trusted), k % len(other)) for k in range(max(len(trusted), len(other)))]
    _check_rows(trusted, other, pairs)
    effects = [fits.parameters.take(["ate"]) for fits in (trusted, other)]
    total, within = (
        np.array([getattr(e, name)[0, 0] for e in effects]) for name in ("covariance", "within")
    )
    correlations = [
        _correlation(trusted.analysis(i), other.analysis(j), trusted.given_studies(i))
        for i, j in pairs
    ]
    shared = np.mean(correlations) * np.sqrt(within.prod())
    # Two pooled fits miss the same values. To take their errors for one is the safe side.
    shared += np.sqrt((total - within).clip(0).prod())
    for plain, pooled, place in ((trusted, other, 0), (other, trusted, 1)):
        if len(plain) == 1 < len(pooled):
            # So does a fit that dropped those rows. Its loss is taken for the same error, but for
            # no more of it than leaves nothing to gain from the pair.
            loss = total[place] * _share_dropped(plain.problem, pooled.first)
            same = np.sqrt(loss * max((total - within)[1 - place], 0))
            shared = max(shared, min(shared + same, total.min()))
    values, df = (np.hstack([getattr(e, name) for e in effects]) for name in ("values", "df"))
    return Estimates(("trusted", "other"), values, np.diag(total - shared) + shared, df)


def _correlation(first: Analysis, second: Analysis, studies: Studies) -> float:
    """Return the correlation of two effects' influence values, summed within any clusters."""
    a, b = (_by_row_of_the_design(fit) for fit in (first, second))
    if studies.cluster is not None:
        # Adding 1 gives a bin to the rows without a cluster, whose code is -1.
        bins = studies.cluster_codes() + 1
        a, b = (np.bincount(bins, values) for values in (a, b))
    return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1))


def _share_dropped(problem: Problem, completed: Analysis) -> float:
    """The share of a completed fit's variance in the rows that a plain fit dropped for a blank."""
    squares = _by_row_of_the_design(completed) ** 2
    if problem.options.missing != "drop":
        return 0.0
    used = np.array(problem.sample.kept)
    if problem.sample.follow_up is not None:
        used[used] = ~np.broadcast_to(problem.sample.follow_up.unmeasured, problem.sample.n)
    return float(squares[~used].sum() / squares.sum())


def _by_row_of_the_design(analysis: Analysis) -> Array:
    """The effect's influence values, with zeros for the rows that this fit left out."""
    if (rows := analysis.estimate.rows) is None:
        rows = contributions(analysis.equation, analysis.splits, small_sample=False)[0].rows
    kept = np.asarray(analysis.problem.sample.kept)
    values = np.zeros(len(kept))
    values[kept] = EFFECT @ rows
    return values


def _check_estimand(first: FitSet, second: FitSet) -> None:
    def described(fit: FitSet) -> dict[str, Any]:
        problem, endpoint = fit.problem, fit.problem.options.endpoint
        return {
            "outcome": "".join(problem.outcome_name.split()),
            "pair of arms": fit.studies.labels,
            "population": problem.options.population,
            **{key: getattr(endpoint, key, None) for key in ("horizon", "measure", "cause")},
            "column of weights": fit.studies.weights,
            "column of clusters": fit.studies.cluster,
        }

    one, two = described(first), described(second)
    for key in (key for key in one if one[key] != two[key]):
        raise FusionError(
            f"borrow() needs two fits of one effect, but the {key} is {one[key]!r} in the trusted "
            f"fit and {two[key]!r} in the other. Fit them alike, or set them side by side with "
            "compare()."
        )


def _check_rows(first: FitSet, second: FitSet, pairs: Sequence[tuple[int, int]]) -> None:
    """Raise an error unless the two fits of each pair have the same rows in the same order."""
    free = _free_columns(first, second)
    if first.imputed and second.imputed:
        pairs = pairs[:1]  # Every pair then has the same data as given.
    for i, j in pairs:
        _check_frames(first.given_studies(i), second.given_studies(j), free)


def _check_frames(first: Studies, second: Studies, free: set[tuple[str, Any]]) -> None:
    """Raise an error if two designs differ in their rows, or in a column that is not `free`."""
    if first.frames is second.frames:
        return
    # A design's own fingerprint includes the rows of other arms, which are not paired.
    difference = Origin(first.frames).difference(Origin(second.frames), free)
    if difference is None:
        return
    if difference.columns:
        how = f"differs between them in {listing(difference.columns)}"
    else:
        how = (
            f"has {count(difference.n_rows, 'row')} in one fit and "
            f"{difference.n_other_rows:,} in the other"
        )
    raise FusionError(
        f"borrow() pairs the two fits row by row, but the {SOURCE_NAMES[difference.source]} frame "
        f"{how}. Fit both on one FusionDesign."
    )


def _free_columns(first: FitSet, second: FitSet) -> set[tuple[str, Any]]:
    """Return the columns that a later landmark, longer follow-up or imputation may change."""
    free = {(TRIAL, name) for name in first.problem.outcome_columns}
    for fit in (first, second):
        free.update(itertools.product(SOURCES, fit.studies.surrogates))
        if fit.imputed:
            free.update(fit.imputed.cells)
    return free
