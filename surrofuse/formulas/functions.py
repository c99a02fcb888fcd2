"""The functions that a formula can call without an import."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from surrofuse.formulas.limits import check_size


@dataclass(frozen=True)
class Labels:
    """What `C(...)` returns: values that are meant as categories."""

    data: Any
    contrast: Any = None
    levels: Any = None


class MissingInComparisonError(Exception):
    """A comparison met NaN, which it would have read as False."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows


def compared(value: Any) -> Any:
    """Pass on one side of a comparison, unless it holds NaN."""
    array = np.asarray(value)
    if array.dtype.kind in "fOM" and (blank := np.asarray(pd.isna(array))).any():
        raise MissingInComparisonError(blank)
    return value


def as_number(value: Any) -> Any:
    """Count True as 1 in a sum, as R does. numpy would take the sum of two bools as their OR."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any) -> Any:
    """Read a 0/1 column as a truth value under `&`, `|` and `~`."""
    if not np.isin(value, (0, 1)).all():
        raise ValueError("'&', '|' and '~' need 0/1 values; put each comparison in brackets")
    return value == 1 if np.ndim(value) else np.bool_(value)


def _spline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Check a spline's size before patsy allocates its basis."""

    @functools.wraps(function)
    def guarded(x: Any, df: Any = None, knots: Any = None, *args: Any, **keywords: Any) -> Any:
        width = max(df or 0, 0 if knots is None else np.size(knots), keywords.get("degree", 0))
        check_size(f"The spline {function.__name__}(...)", int(width), len(x))
        return function(x, df, knots, *args, **keywords)

    return guarded


def _tensor(*bases: Any, **keywords: Any) -> Any:
    width = math.prod(np.shape(basis)[1] if np.ndim(basis) == 2 else 1 for basis in bases)
    check_size("The spline te(...)", width, len(bases[0]))
    return patsy.builtins.te(*bases, **keywords)


RESERVED: dict[str, Any] = {"C": Labels, "I": patsy.builtins.I}
"""Functions that neither a column nor a variable of the caller's can shadow."""

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: _spline(getattr(patsy.builtins, name)) for name in ("bs", "cr", "cc")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "te": _tensor,
    "np": np,
    **RESERVED,
}

R_SPELLINGS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, Treatment('reference'))",
    "poly": "x + I(x**2), and so on to the degree wanted",
    "ns": "cr(x, df=4), patsy's natural cubic spline",
    "s": "cr(x, df=4) or bs(x, df=5)",
    "ifelse": "np.where(condition, a, b)",
    "as.numeric": "the column alone, after pandas.to_numeric",
    "cut": "C(np.digitize(x, [1, 2]))",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
}
"""R functions, and what to write in their place."""

R_SPECIALS = {
    "offset": "Offsets are not supported. Make it an ordinary term, whose slope is then estimated, "
    "or put it in the outcome, as in I(y - x) or I(events / years).",
    "cluster": "Clusters are named on the design: FusionDesign(..., cluster='id').",
    "frailty": "Random effects are not supported. Use FusionDesign(..., cluster='id').",
    "Error": "Random effects are not supported. Use FusionDesign(..., cluster='id').",
    "strata": "Strata are not supported. Write C(x) for an effect of each level.",
    "cbind": "Give one row for each patient, with a 0/1 outcome.",
    "c": "Write a list: [1, 2].",
}
"""Terms that mean something else to R's models than a column to fit a slope to."""


def shadows_default(name: str, value: Any) -> bool:
    """Whether a value of the caller's should stand in for the default of the same name."""
    if name not in FUNCTIONS:
        return True
    origin = getattr(value, "__module__", None) or ""
    ours_serves_better = origin == "math" or origin.startswith("patsy")
    usable = callable(value) or inspect.ismodule(value)
    return usable and name not in RESERVED and not ours_serves_better
