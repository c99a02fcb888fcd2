"""The joint covariance of the effects of two fits on the same patients."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.fingerprint import Origin
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.sandwich import contributions
from surrofuse.sources import SOURCES, TRIAL


def paired(trusted: Sequence[DiagnosedAnalysis], other: Sequence[DiagnosedAnalysis]) -> Estimates:
    """Each keeps its own standard error. Their correlation is that of the units' influence."""
    _check_estimand(trusted[0], other[0])
    # A plain fit stands beside each imputation of a pooled one.
    pairs = [
        (trusted[k % len(trusted)], other[k % len(other)])
        for k in range(max(map(len, (trusted, other))))
    ]
    for first, second in pairs:
        _check_rows(first, second)
    effects = [parameters_of([f.analysis for f in fits]).take(["ate"]) for fits in (trusted, other)]
    total, within = (
        np.array([getattr(e, name)[0, 0] for e in effects]) for name in ("covariance", "within")
    )
    shared = np.mean([_correlation(*pair) for pair in pairs]) * np.sqrt(within.prod())
    # Two pooled fits miss the same values. To take their errors for one is the safe side.
    shared += np.sqrt((total - within).clip(0).prod())
    for plain, pooled, place in ((trusted, other, 0), (other, trusted, 1)):
        if len(plain) == 1 < len(pooled):
            # So does a fit that dropped those rows. Its loss is taken for the same error, but for
            # no more of it than leaves nothing to gain from the pair.
            loss = total[place] * _share_dropped(plain[0], pooled[0])
            same = np.sqrt(loss * max((total - within)[1 - place], 0))
            shared = max(shared, min(shared + same, total.min()))
    values, df = (np.hstack([getattr(e, name) for e in effects]) for name in ("values", "df"))
    return Estimates(("trusted", "other"), values, np.diag(total - shared) + shared, df)


def _correlation(first: DiagnosedAnalysis, second: DiagnosedAnalysis) -> float:
    """Return the correlation of two effects' influence values, summed within any clusters."""
    a, b = (_by_row_of_the_design(fit) for fit in (first, second))
    if first.studies.cluster is not None:
        # Adding 1 gives a bin to the rows without a cluster, whose code is -1.
        bins = first.studies.cluster_codes() + 1
        a, b = (np.bincount(bins, values) for values in (a, b))
    return float(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1))


def _share_dropped(plain: DiagnosedAnalysis, completed: DiagnosedAnalysis) -> float:
    """The share of a completed fit's variance in the rows that a plain fit dropped for a blank."""
    problem, squares = plain.analysis.problem, _by_row_of_the_design(completed) ** 2
    if problem.options.missing != "drop":
        return 0.0
    used = np.array(problem.sample.kept)
    if problem.sample.follow_up is not None:
        used[used] = ~np.broadcast_to(problem.sample.follow_up.unmeasured, problem.sample.n)
    return float(squares[~used].sum() / squares.sum())


def _by_row_of_the_design(fit: DiagnosedAnalysis) -> Array:
    """The effect's influence values, with zeros for the rows that this fit left out."""
    analysis = fit.analysis
    if (rows := analysis.estimate.rows) is None:
        rows = contributions(analysis.equation, analysis.splits, small_sample=False)[0][0]
    values = np.zeros(sum(fit.studies.sizes))
    values[analysis.problem.sample.kept] = EFFECT @ rows
    return values


def _check_estimand(first: DiagnosedAnalysis, second: DiagnosedAnalysis) -> None:
    def described(fit: DiagnosedAnalysis) -> dict[str, Any]:
        problem, endpoint = fit.analysis.problem, fit.analysis.problem.options.endpoint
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


def _check_rows(first: DiagnosedAnalysis, second: DiagnosedAnalysis) -> None:
    """Raise an error unless the two fits have the same rows in the same order."""
    frames, other_frames = (_frames_as_given(fit) for fit in (first, second))
    if frames is other_frames:
        return
    # A design's own fingerprint includes the rows of other arms, which are not paired.
    difference = Origin(frames).difference(Origin(other_frames), _free_columns(first, second))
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


def _frames_as_given(fit: DiagnosedAnalysis) -> Mapping[str, pd.DataFrame]:
    """Return a fit's frames by source, without any imputed values."""
    return fit.imputed.given.frames if fit.imputed else fit.studies.frames


def _free_columns(first: DiagnosedAnalysis, second: DiagnosedAnalysis) -> set[tuple[str, Any]]:
    """Return the columns that a later landmark, longer follow-up or imputation may change."""
    free = {(TRIAL, name) for name in first.analysis.problem.outcome_columns}
    for fit in (first, second):
        free.update(itertools.product(SOURCES, fit.studies.surrogates))
        if fit.imputed:
            free.update(fit.imputed.cells)
    return free
