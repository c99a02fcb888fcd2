"""Check the arguments of public functions.

Each check takes the name of an argument and the value that the user passed. It returns the value as
a plain Python or numpy object, or raises a `FusionError` that says what to pass instead.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, TypeVar, cast, get_args

import numpy as np

from surrofuse.errors import FusionError, did_you_mean, format_values
from surrofuse.literals import Study

Function = TypeVar("Function", bound=Callable[..., Any])

_WEIGHTS_HINT = " Sampling weights are named on the design: FusionDesign(..., weights='w')."
_CLUSTER_HINT = " Clusters are named on the design: FusionDesign(..., cluster='id')."
_OFFSET_HINT = " Offsets are not supported."
_TMLE_HINT = " Only TMLE has that option, and it is an argument of TMLE(...)."

_KEYWORD_HINTS = {
    **dict.fromkeys(
        ("weights", "weight", "sample_weight", "freq_weights", "var_weights"), _WEIGHTS_HINT
    ),
    **dict.fromkeys(("cluster", "clusters", "groups", "cov_kwds"), _CLUSTER_HINT),
    **dict.fromkeys(("offset", "exposure"), _OFFSET_HINT),
    **dict.fromkeys(("target_on", "direct_effect"), _TMLE_HINT),
    "random_state": " Pass seed= to fit().",
}
"""Advice for keywords that belong to another package or another function. Suggesting the keyword
with the most similar spelling would mislead the user in these cases."""


class KeywordError(FusionError, TypeError):
    """A function was given an unknown keyword. It is also a `TypeError`, as in plain Python."""


def check_keywords(function: Function) -> Function:
    """Decorate a function, so that an unknown keyword raises an error that suggests a valid one."""
    parameters = inspect.signature(function).parameters
    valid_names = [name for name in parameters if name not in ("self", "cls")]
    function_name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in valid_names:
                hint = _KEYWORD_HINTS.get(name, did_you_mean(name, valid_names))
                raise KeywordError(
                    f"{function_name}() has no keyword {name!r}.{hint} "
                    f"Use one of {format_values(valid_names, most=len(valid_names))}."
                )
        return function(*args, **keywords)

    return cast(Function, checked)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that the value is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise FusionError(
            f"{name}={value!r} is not known.{did_you_mean(value, choices)} "
            f"Use one of {format_values(choices, most=len(choices))}."
        )
    return value


def parse_is_trial(name: str, value: Any) -> bool:
    """Check that the value names a study. Return True for "rct" or "trial", and False for "obs"."""
    return check_choice(name, value, get_args(Study)) != "obs"


def check_bool(name: str, value: Any) -> bool:
    """Check that the value is True or False, since a string such as 'False' would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise FusionError(f"{name}={value!r} cannot be used. Pass True or False.")
    return bool(value)


def check_integer(name: str, value: Any, least: int) -> int:
    """Check that the value is an integer that is no smaller than the given minimum."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FusionError(f"{name}={value!r} cannot be used. Pass an integer of at least {least}.")
    return int(value)


def check_between(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """Check that the value is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise FusionError(
            f"{name}={describe_value(value)} cannot be used. "
            f"Pass a number strictly between {low:g} and {high:g}."
        )
    return float(value)


def check_finite_numbers(name: str, value: Any) -> np.ndarray:
    """Check that the value is one or more finite numbers, and return them as an array of floats."""
    values = np.asarray(value)
    is_numeric = values.dtype.kind in "iuf"
    if not is_numeric or values.size == 0 or not np.isfinite(values).all():
        raise FusionError(
            f"{name}={describe_value(value)} cannot be used. Pass a finite number, "
            "or a list of them."
        )
    return values.astype(float)


def check_n_jobs(n_jobs: Any) -> int | None:
    """Check that `n_jobs` is a value that joblib accepts: None, or any integer except 0."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise FusionError(
            f"n_jobs={n_jobs!r} cannot be used. Pass the number of workers, or -1 to use every "
            "core."
        )
    return int(n_jobs)


def resolve_seed(seed: Any) -> int:
    """Turn a seed, a generator or None into an integer that can be reported and used again."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**32))
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**32, dtype=np.int64))
    return check_integer("seed", seed, least=0)


def describe_value(value: Any) -> str:
    """Describe a value for a message: a scalar as the user typed it, anything else by its type."""
    if np.isscalar(value) or value is None:
        return format_values([value])
    return f"<{type(value).__name__}>"
