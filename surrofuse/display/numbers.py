"""How numbers are printed."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def number(value: Any, decimals: int = 3, se: float = 0.0) -> str:
    """Format a number so that it, or its standard error, keeps at least two digits in any unit."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    size = max(abs(float(value)), se)
    if np.isnan(size):
        return "-"
    fixed = size == 0 or 10.0 ** (1 - decimals) <= size < 1e6
    if not fixed and 1e-4 <= size < 1:
        return f"{value:.{1 - int(np.floor(np.log10(size)))}f}"
    return f"{value:.{decimals}f}" if fixed else f"{value:.2e}"


def level(alpha: float) -> str:
    """A confidence level: '95%'."""
    return f"{100 * (1 - alpha):g}%"


def p_value(value: float) -> str:
    """Three decimals, but never a zero."""
    if np.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def effect_cells(row: Any) -> tuple[str, str, str]:
    """The estimate, the standard error and the interval, from a row of a table of effects."""
    keys = "estimate", "se", "ci_lower", "ci_upper"
    estimate, se, low, high = (number(row[key], se=row["se"]) for key in keys)
    return estimate, se, "-" if low == "-" else f"[{low}, {high}]"


def p_statement(value: float) -> str:
    """'p=0.012', or 'p<0.001'."""
    shown = p_value(value)
    return f"p{shown}" if "<" in shown else f"p={shown}"
