"""The joint covariance of the effects of two fits on the same patients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import stack, standardise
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
    a, b = (_by_unit_of_the_design(fit) for fit in (first, second))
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


def _by_unit_of_the_design(fit: DiagnosedAnalysis) -> Array:
    values, studies = _by_row_of_the_design(fit), fit.studies
    if studies.cluster is None:
        return values
    parts = {source: studies.clusters(source) for source in SOURCES}
    labels = stack(studies.cluster, parts, as_labels=True, case_matters=True)
    return np.bincount(pd.factorize(labels)[0] + 1, values)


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
    """The frames must agree, but for what a later landmark, follow-up or imputation changes."""
    one, two = first.studies, second.studies
    later = {*one.surrogates, *two.surrogates}
    for source, where in SOURCE_NAMES.items():
        a, b = one.frames[source], two.frames[source]
        imputed = [fit.imputed.cells for fit in (first, second) if fit.imputed]
        free = {name for cells in imputed for own, name in cells if own == source}
        free |= later | {*first.analysis.problem.outcome_columns * (source == TRIAL)}
        differs = f"has {count(len(a), 'row')} in one fit and {len(b):,} in the other"
        if len(a) == len(b):
            names = [n for n in a if n in b and n not in free and not _same_values(a[n], b[n])]
            differs = f"differs between them in {listing(names)}" if names else ""
        if differs:
            raise FusionError(
                f"borrow() pairs the two fits row by row, but the {where} frame {differs}. Fit "
                "both on one FusionDesign."
            )


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    """Compare two columns as a model would read them."""
    # This quick test fails on equal columns if they are Arrow-backed and hold NaN.
    if first.array.equals(second.array):
        return True
    try:
        return bool(standardise(first, "").equals(standardise(second, "")))
    except FusionError:  # No model can read this column, so neither fit depends on it.
        return True
