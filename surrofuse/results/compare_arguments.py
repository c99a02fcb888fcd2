"""Read the arguments of `compare` as a flat mapping from labels to effects.

An effect may be given as a result of this package, as (estimate, se), or as a statsmodels result
with the name of a term. Effects may be nested in lists and dicts. Each has two labels, its
estimator and its endpoint (the outcome), and the keys of the dicts replace the default labels.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arguments import check_between
from surrofuse.errors import Doubt, FusionError, did_you_mean, format_values
from surrofuse.inference.estimates import Estimates
from surrofuse.results.base import Results, get_doubts, get_fits
from surrofuse.results.report.limitations import describe_normalization
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import covariance_label
from surrofuse.sources import OBS


class EffectKey(NamedTuple):
    """The two labels of an effect in a comparison."""

    estimator: Any
    endpoint: Any


@dataclass(frozen=True)
class ComparedEffect:
    """One estimate with its standard error, and its default labels."""

    estimate: Estimates
    cov_type: str
    estimator: str = "Given"
    endpoint: str | None = None
    """It is None for an estimate from outside the package, which takes the fits' endpoint."""
    doubts: Sequence[Doubt] = ()
    """The warnings that the fit raised."""
    estimand: Estimand | None = None
    """The description of the fit, or None for an estimate from outside the package."""
    assumes_no_direct_effect: bool = False
    weight_limitations: Sequence[str] = ()
    """The sentences for a report, if the fit's weights should have been normalized."""

    @property
    def warning_names(self) -> list[str]:
        """The names of the warnings' classes, without repeats."""
        return list(dict.fromkeys(doubt.category.__name__ for doubt in self.doubts))


def read_effects(arguments: Iterable[Any]) -> dict[EffectKey, ComparedEffect]:
    """Return every effect in the arguments under its labels, which must be unique."""
    labelled = [pair for argument in arguments for pair in _find_effects(argument, labels=())]
    endpoints = list(dict.fromkeys(key.endpoint for key, _ in labelled if key.endpoint is not None))

    effects = {}
    for key, effect in labelled:
        if key.endpoint is None:
            key = EffectKey(key.estimator, _choose_endpoint(key.estimator, endpoints))
        if key in effects:
            raise FusionError(
                f"Two results have the labels {format_values(key)}. Pass a dict to name them, as "
                "in compare({'known e': first, 'estimated e': second})."
            )
        effects[key] = effect
    if not effects:
        raise FusionError("There is nothing to compare. Pass at least one result of fit().")
    return effects


def _choose_endpoint(estimator: Any, endpoints: Sequence[Any]) -> Any:
    """Return the endpoint for an estimate that has none, given those of the other effects."""
    if len(endpoints) > 1:
        raise FusionError(
            f"Say which endpoint {estimator!r} belongs to, as in "
            f"{{({estimator!r}, {endpoints[0]!r}): ...}}."
        )
    return endpoints[0] if endpoints else "effect"


def _find_effects(item: Any, labels: tuple) -> Iterator[tuple[EffectKey, ComparedEffect]]:
    """Yield the effects in an item. `labels` has the keys of the dicts that contain the item."""
    effect = _read_effect(item)
    if effect is not None and len(labels) <= 2:
        default_labels = (effect.estimator, effect.endpoint)
        yield EffectKey(*labels, *default_labels[len(labels) :]), effect
    elif isinstance(item, Mapping):
        for key, value in item.items():
            new_labels = key if isinstance(key, tuple) else (key,)
            yield from _find_effects(value, labels + new_labels)
    elif isinstance(item, Sequence) and not isinstance(item, str):
        for value in item:
            yield from _find_effects(value, labels)
    else:
        raise FusionError(
            f"compare() got a {type(item).__name__} under {len(labels)} labels. Pass results of "
            "fit() or pool(), (estimate, se) or (statsmodels result, 'term'), each under at most "
            "two labels: its estimator and its endpoint."
        )


def _read_effect(item: Any) -> ComparedEffect | None:
    """Return the single effect that an item represents, or None if it is something else."""
    if isinstance(item, Results):
        return _read_results(item)
    if not isinstance(item, tuple | list) or len(item) != 2:
        return None
    first, second = item
    if isinstance(first, Real) and isinstance(second, Real):
        estimate = check_between("estimate", first)
        se = check_between("se", second, low=0)
        return ComparedEffect(_single_estimate(estimate, se, df=np.inf), cov_type="as given")
    is_statsmodels_result = all(hasattr(first, name) for name in ("params", "bse", "model"))
    if is_statsmodels_result and isinstance(second, str):
        return _read_statsmodels_term(first, second)
    return None


def _single_estimate(estimate: float, se: float, df: float) -> Estimates:
    return Estimates.from_source(["ate"], [estimate], np.array([[se]]), df)


def _read_results(results: Results) -> ComparedEffect:
    """Return the effect of a result of `fit` or `pool`."""
    fits = get_fits(results)
    estimator = fits.first.equation.name
    cov_type = covariance_label(fits.first)
    problem = fits.problem
    if problem.options.population == OBS:
        estimator += " (obs.)"
    if len(fits) > 1:
        estimator += ", pooled"
        cov_type += ", pooled"
    return ComparedEffect(
        estimate=fits.parameters.take(["ate"]),
        cov_type=cov_type,
        estimator=estimator,
        endpoint=problem.endpoint_name,
        doubts=get_doubts(results),
        estimand=Estimand.from_fits(fits),
        assumes_no_direct_effect=not (problem.options.direct_effect or problem.targets_trial),
        weight_limitations=tuple(describe_normalization(fits.first)),
    )


def _read_statsmodels_term(result: Any, term: str) -> ComparedEffect:
    """Return one coefficient of a statsmodels result as an effect."""
    # The coefficients have labels only if the model was fitted to a data frame.
    if hasattr(result.params, "index"):
        names = list(result.params.index)
    else:
        names = list(result.model.exog_names)
    if term not in names:
        raise FusionError(
            f"That result has no term {term!r}.{did_you_mean(term, names)} Use one of "
            f"{format_values(names)}."
        )
    position = names.index(term)
    estimate = float(np.asarray(result.params)[position])
    se = float(np.asarray(result.bse)[position])
    df = np.inf
    if getattr(result, "use_t", False):
        # Some robust covariances, such as a clustered one, have their own degrees of freedom.
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    return ComparedEffect(
        estimate=_single_estimate(estimate, se, df),
        cov_type=str(getattr(result, "cov_type", "as given")),
        estimator=type(result.model).__name__,
    )
