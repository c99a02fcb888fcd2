"""How numbers are printed. Digits follow a standard error, or a column's spread."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from surrofuse.errors import ARM_NAMES

MOST_TIMES = 8
"""So many round times fill a table or an axis without crowding it."""


def decimals_for(spread: float) -> int:
    """The decimals that give a spread two digits, or three if the first is 1.

    Rounding then moves nothing by more than a fortieth of that spread.
    """
    return 1 - int(np.floor(np.log10(spread / 2)))


def rounded(value: float, spread: float) -> str:
    """An estimate to the digits of its standard error, or a statistic to those of a spread."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else f"{value}"
    if not 0 < spread < np.inf:
        return f"{value + 0.0:.4g}"
    decimals = decimals_for(spread)
    if not -8 <= decimals <= 7:
        digits = max(decimals + int(np.floor(np.log10(abs(value) or spread))), 0)
        return f"{value:.{min(digits, 15)}e}"
    return f"{round(value, max(decimals, 0)) + 0.0:.{max(decimals, 0)}f}"


def number(value: Any, decimals: int = 3, se: float = 0.0) -> str:
    """Fixed decimals, as in a statsmodels summary, but at least two digits in any unit."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    size = max(abs(float(value)), se)
    if np.isnan(size):
        return "-"
    fixed = size == 0 or 10.0 ** (1 - decimals) <= size < 1e6
    if not fixed and 1e-4 <= size < 1:
        return f"{value:.{1 - int(np.floor(np.log10(size)))}f}"
    return f"{value:.{decimals}f}" if fixed else f"{value:.2e}"


def time_text(value: float) -> str:
    """A time, without the digits of rounding error or of a fraction such as 1/12."""
    return np.format_float_positional(value, 6 if value >= 100 else 4, fractional=False, trim="-")


def round_times(end: float, year: float | None = None) -> list[float]:
    """Round times up to `end`, and `end` itself. `year` is a year, if their unit is shorter."""
    power = 10 ** np.floor(np.log10(end / MOST_TIMES))
    steps = [k * power for k in (1, 2, 5, 10)]
    if year and end >= 0.99 * year:
        steps = [k * year for k in (1 / 4, 1 / 2, 1, 2, 5, 10, 20)]
    step = next((step for step in steps if end / step <= MOST_TIMES + 0.01), end)
    times = np.arange(1, MOST_TIMES + 1) * step
    times = times.round() if step > 2.5 else times
    return [*(float(f"{time:.12g}") for time in times[times < end - 0.3 * step]), end]


def level(alpha: float) -> str:
    """A confidence level: '95%'."""
    return f"{100 * (1 - alpha):g}%"


def p_value(value: float) -> str:
    """Three decimals, but never a zero."""
    if np.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_statement(value: float) -> str:
    """'p=0.012', or 'p<0.001'."""
    shown = p_value(value)
    return f"p{shown}" if "<" in shown else f"p={shown}"


def effect_cells(row: Any, se: float | None = None, form: str = "[{}, {}]") -> tuple[str, str, str]:
    """The estimate, the standard error and the interval, from a row of a table of effects.

    The digits follow `se`, which a table's rows share, or else the row's own.
    """
    keys, spread = ("estimate", "se", "ci_lower", "ci_upper"), row["se"] if se is None else se
    estimate, own, low, high = (rounded(row[key], spread) for key in keys)
    return estimate, own, "-" if low == "-" else form.format(low, high)


def ratio_cells(row: Any, form: str = "[{}, {}]") -> tuple[str, str]:
    """A ratio and its interval, with two decimals or more, and a digit in the lower limit."""
    spread = min(0.2, 4 * row["estimate"] * row["se_log"], 2 * row["ci_lower"])
    return effect_cells({**row, "se": spread}, form=form)[::2]


def typical(errors: Any) -> float:
    """The standard error whose digits a table's rows share."""
    errors = np.asarray(errors, dtype=float)
    return float(np.median(errors[errors > 0])) if (errors > 0).any() else 0.0


TO = "{} to {}"
"""How a journal prints an interval."""


def p_words(value: float) -> str:
    """'P = 0.012', or 'P < 0.001'."""
    return f"P < {p_value(value)[1:]}" if value < 0.001 else f"P = {p_value(value)}"


def heading(text: str, unit: str = "") -> str:
    """Words of ours with a capital, and any unit."""
    after = f", in {unit.removeprefix('in ')}" if text.endswith(")") else f" ({unit})"
    return text[:1].upper() + text[1:] + (after if unit else "")


def capitalised(arm: str) -> str:
    """'Treated' or 'Control'. A name of the user's, such as 'mFOLFOX6', keeps its spelling."""
    return heading(arm) if arm in ARM_NAMES.values() else arm
