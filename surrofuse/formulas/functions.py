"""Define the functions that are available when a formula is computed.

`FUNCTIONS` holds those that the user can call without an import, such as `log`, `C` and `bs`. The
three guards `require_not_missing`, `as_number` and `as_boolean` are not called by the user:
`rewriting.py` puts them around the operands of each operator.
"""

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
    """The result of `C(data, contrast, levels)`, which marks values as categorical."""

    data: Any
    contrast: Any = None
    levels: Any = None


class MissingInComparisonError(Exception):
    """A comparison received missing values. The boolean array `rows` flags them."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows


def require_not_missing(value: Any) -> Any:
    """Return one side of a comparison unchanged, or raise an error if it has missing values.

    Without this guard, `x > 0` would be False wherever `x` is NaN.
    """
    array = np.asarray(value)
    can_be_missing = array.dtype.kind in "fOM"  # These are floats, objects and dates.
    if can_be_missing:
        is_missing = np.asarray(pd.isna(array))
        if is_missing.any():
            raise MissingInComparisonError(is_missing)
    return value


def as_number(value: Any) -> Any:
    """Convert a boolean operand of arithmetic to 0/1, and leave any other operand unchanged.

    True then counts as 1 in a sum, as in R. numpy would take the sum of two booleans as their OR.
    """
    if getattr(value, "dtype", None) == np.dtype(bool):
        return value.astype(float)
    return value


def as_boolean(value: Any) -> Any:
    """Convert a 0/1 operand of `&`, `|` or `~` to booleans."""
    if not np.isin(value, (0, 1)).all():
        raise ValueError("'&', '|' and '~' need 0/1 values; put each comparison in brackets")
    if np.ndim(value) == 0:
        return np.bool_(value)
    return value == 1


def _with_size_check(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap one of patsy's splines, so that the size of its basis is checked before it is built."""

    @functools.wraps(spline)
    def checked(x: Any, df: Any = None, knots: Any = None, *args: Any, **keywords: Any) -> Any:
        """Check the approximate number of columns, and then build the basis."""
        n_knots = 0 if knots is None else np.size(knots)
        n_columns = max(df or 0, n_knots, keywords.get("degree", 0))
        check_size(f"The spline {spline.__name__}(...)", int(n_columns), len(x))
        return spline(x, df, knots, *args, **keywords)

    return checked


def _tensor_product(*bases: Any, **keywords: Any) -> Any:
    """Call patsy's `te` after checking its size. Each basis has the shape (rows, k) or (rows,)."""
    n_columns = math.prod(np.shape(basis)[1] for basis in bases if np.ndim(basis) == 2)
    check_size("The spline te(...)", n_columns, len(bases[0]))
    return patsy.builtins.te(*bases, **keywords)


RESERVED: dict[str, Any] = {"C": Labels, "I": patsy.builtins.I}
"""These functions are used even if a column or a variable of the user's has the same name."""

FUNCTIONS: dict[str, Any] = {
    # Q("name") is never called, because it is rewritten as a column before the factor is run.
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: _with_size_check(getattr(patsy.builtins, name)) for name in ("bs", "cr", "cc")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "te": _tensor_product,
    "np": np,
    **RESERVED,
}
"""The names that a formula can use without an import."""


def is_usable_variable(name: str, value: Any) -> bool:
    """Check whether a formula may use a variable of the user's, which could hide one of ours."""
    if name not in FUNCTIONS:
        return True
    if name in RESERVED:
        return False
    # Our versions are better than these: `math.log` cannot take a column, and patsy's splines do
    # not check their size.
    module = getattr(value, "__module__", None) or ""
    if module == "math" or module.startswith("patsy"):
        return False
    return callable(value) or inspect.ismodule(value)


def add_to_namespace(function: Callable[..., Any], namespace: dict[str, Any]) -> str:
    """Store a function under a name that a user would not choose, and return that name."""
    name = f"__{function.__name__}__"
    namespace[name] = function
    return name
