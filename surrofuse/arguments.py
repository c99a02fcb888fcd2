"""Checks on the arguments of public functions."""

import functools
import inspect
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeVar, cast, get_args

import numpy as np

from surrofuse.errors import FusionError, did_you_mean, listing
from surrofuse.literals import Study

Function = TypeVar("Function", bound=Callable[..., Any])

_ELSEWHERE = {
    **dict.fromkeys(
        ("weights", "weight", "sample_weight", "freq_weights", "var_weights"),
        " Sampling weights are named on the design: FusionDesign(..., weights='w').",
    ),
    **dict.fromkeys(
        ("cluster", "clusters", "groups", "cov_kwds"),
        " Clusters are named on the design: FusionDesign(..., cluster='id').",
    ),
    **dict.fromkeys(("offset", "exposure"), " Offsets are not supported."),
    **dict.fromkeys(
        ("target_on", "direct_effect"), " Only TMLE has that, as an argument of TMLE(...)."
    ),
    "random_state": " Pass seed= to fit().",
}
"""Keywords of other packages, for which the nearest of ours would be the wrong advice."""


class KeywordError(FusionError, TypeError):
    """An unknown keyword: a refusal like any other, and a `TypeError` as Python's own is."""


def known_keywords(function: Function) -> Function:
    """Make a function answer an unknown keyword with the nearest one that it has."""
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in names:
                hint = _ELSEWHERE.get(name) or did_you_mean(name, names)
                raise KeywordError(
                    f"{owner}() has no keyword {name!r}.{hint} "
                    f"Use one of {listing(names, most=len(names))}."
                )
        return function(*args, **keywords)

    return cast(Function, checked)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the value if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise FusionError(
            f"{name}={value!r} is not known.{did_you_mean(value, choices)} "
            f"Use one of {listing(choices, most=len(choices))}."
        )
    return value


def is_trial(name: str, value: Any) -> bool:
    """Whether an option names the trial, by either spelling, and not the observational study."""
    return one_of(name, value, get_args(Study)) != "obs"


def flag(name: str, value: Any) -> bool:
    """Return the value if it is True or False; the text 'False' would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise FusionError(f"{name}={value!r} is not a truth value. Pass True or False.")
    return bool(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return the value if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FusionError(f"{name}={value!r} cannot be used. Pass an integer of at least {least}.")
    return int(value)


def between(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """Return the value if it is a number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise FusionError(
            f"{name}={plain_repr(value)} cannot be used. "
            f"Pass a number strictly between {low:g} and {high:g}."
        )
    return float(value)


def plain_repr(value: Any) -> str:
    """Show a scalar as it was typed, and anything larger by its type."""
    return listing([value]) if np.isscalar(value) or value is None else f"<{type(value).__name__}>"


def job_count(n_jobs: Any) -> int | None:
    """Return `n_jobs` if joblib can take it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise FusionError(f"n_jobs={n_jobs!r} cannot be used. Pass a count, or -1 for every core.")
    return None if n_jobs is None else int(n_jobs)


def fixed_seed(seed: Any) -> int:
    """Turn a seed, a generator or None into an integer that can be reported and used again."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**32))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**32, dtype=np.int64))
    return whole_number("seed", seed, least=0)


def finite_numbers(name: str, value: Any) -> np.ndarray:
    """Return a number, or a grid of them, as an array."""
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise FusionError(
            f"{name}={plain_repr(value)} cannot be used. Pass a finite number, or a list of them."
        )
    return values.astype(float)
