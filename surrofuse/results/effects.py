"""One effect for a comparison: from a fit, from pooled fits, or from an analysis of the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from surrofuse.arguments import between
from surrofuse.errors import FusionError, FusionWarning, did_you_mean, listing
from surrofuse.inference.analysis import Analysis
from surrofuse.results.fusion_results import FusionResults, analysis_of, warnings_of
from surrofuse.results.pooled import PooledResults, pooled_parts
from surrofuse.results.summary import covariance_label


@dataclass(frozen=True)
class Effect:
    """An estimate, and what its interval is made from."""

    estimate: float
    se: float
    df: float
    cov_type: str
    estimator: str = "Given"
    endpoint: str | None = None
    """None for one of the user's, which stands beside the fits' endpoint."""
    warnings: Sequence[FusionWarning] = ()


def as_effect(item: Any) -> Effect | None:
    """The effect that an argument of `compare` stands for, if it stands for one."""
    if isinstance(item, FusionResults):
        return _of_fit(item, item.df_inference, analysis_of(item), warnings_of(item), "")
    if isinstance(item, PooledResults):
        return _of_fit(item, item.df_inference["ate"], *pooled_parts(item), ", pooled")
    if not isinstance(item, tuple | list) or len(item) != 2:
        return None
    first, second = item
    if isinstance(first, Real) and isinstance(second, Real):
        return Effect(between("estimate", first), between("se", second, low=0), np.inf, "as given")
    if all(hasattr(first, name) for name in ("params", "bse", "model")) and isinstance(second, str):
        return _of_statsmodels(first, second)
    return None


def _of_fit(
    fit: Any, df: float, analysis: Analysis, warnings: Sequence[FusionWarning], suffix: str
) -> Effect:
    problem = analysis.problem
    name = analysis.equation.name + " (obs.)" * (problem.options.population == "obs") + suffix
    numbers = fit.params["ate"], fit.bse["ate"], df
    return Effect(
        *numbers, covariance_label(analysis) + suffix, name, problem.endpoint_name, warnings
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
        estimate, se, df, str(getattr(result, "cov_type", "as given")), type(result.model).__name__
    )
