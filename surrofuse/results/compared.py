"""One effect for a comparison: from a fit, from pooled fits, or from an analysis of the user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from surrofuse.arguments import between
from surrofuse.errors import Doubt, FusionError, did_you_mean, listing
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.estimates import Estimates
from surrofuse.results.base import Results, doubts_of, fits_of
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import covariance_label


@dataclass(frozen=True)
class Effect:
    """An estimate, and what its interval is made from."""

    estimate: Estimates
    cov_type: str
    estimator: str = "Given"
    endpoint: str | None = None
    """None for one of the user's, which stands beside the fits' endpoint."""
    doubts: Sequence[Doubt] = ()
    about: Estimand | None = None


def as_effect(item: Any) -> Effect | None:
    """The effect that an argument of `compare` stands for, if it stands for one."""
    if isinstance(item, Results):
        return _of_results(item)
    if not isinstance(item, tuple | list) or len(item) != 2:
        return None
    first, second = item
    if isinstance(first, Real) and isinstance(second, Real):
        return Effect(
            _given(between("estimate", first), between("se", second, low=0), np.inf), "as given"
        )
    if all(hasattr(first, name) for name in ("params", "bse", "model")) and isinstance(second, str):
        return _of_statsmodels(first, second)
    return None


def _given(estimate: float, se: float, df: float) -> Estimates:
    return Estimates.of(["ate"], [estimate], np.array([[se]]), df)


def _of_results(results: Results) -> Effect:
    analyses = [fit.analysis for fit in fits_of(results)]
    first, suffix = analyses[0], (", pooled" if len(analyses) > 1 else "")
    name = (
        first.equation.name
        + (" (obs.)" if first.problem.options.population == "obs" else "")
        + suffix
    )
    labels = covariance_label(first) + suffix, name, first.problem.endpoint_name
    return Effect(
        parameters_of(analyses).take(["ate"]),
        *labels,
        doubts_of(results),
        Estimand.of(fits_of(results)),
    )


def _of_statsmodels(result: Any, term: str) -> Effect:
    names = list(
        result.params.index if hasattr(result.params, "index") else result.model.exog_names
    )
    if term not in names:
        raise FusionError(
            f"That result has no term {term!r}.{did_you_mean(term, names)} Use one of "
            f"{listing(names)}."
        )
    estimate, se = (
        float(np.asarray(values)[names.index(term)]) for values in (result.params, result.bse)
    )
    df = np.inf
    if getattr(result, "use_t", False):
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    return Effect(
        _given(estimate, se, df),
        str(getattr(result, "cov_type", "as given")),
        type(result.model).__name__,
    )
