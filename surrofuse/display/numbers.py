"""Format numbers, intervals, P values, times and headings for tables and sentences.

An estimate is printed with only as many digits as its precision justifies. Its "spread" decides how
many: the standard error of an estimate, or the spread of the column that a statistic describes.
A missing number is printed as "-".
"""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from surrofuse.errors import ARM_NAMES

MISSING = "-"

INTERVAL_FORMAT = "{} to {}"
"""The format in which journals print an interval."""

SMALLEST_P_VALUE = 0.001
"""A smaller P value is printed as an inequality, since three decimals could show it as zero."""

MAX_ROUND_TIMES = 8
"""This many time points fill a table or an axis without crowding it."""


class EffectCells(NamedTuple):
    """An effect, formatted for the cells of a table."""

    estimate: str
    se: str
    interval: str


def format_to_spread(value: float, spread: float) -> str:
    """Format a value to the decimal place of its spread's second significant digit.

    If the spread's first digit is 1, its third digit is used instead. Rounding then moves the value
    by at most a fortieth of the spread. Digits before the decimal point are not rounded away.

    >>> format_to_spread(1.23456, spread=0.25), format_to_spread(1.23456, spread=0.15)
    ('1.23', '1.235')
    """
    if np.isnan(value):
        return MISSING
    if np.isinf(value):
        return f"{value}"
    if not 0 < spread < np.inf:
        return f"{_without_negative_zero(value):.4g}"

    decimals = 1 - _exponent(spread / 2)
    if -8 <= decimals <= 7:
        decimals = max(decimals, 0)
        return f"{_without_negative_zero(round(value, decimals)):.{decimals}f}"

    # On a very large or very small scale, scientific notation gives the same precision.
    magnitude = spread if value == 0 else abs(value)
    mantissa_decimals = max(decimals + _exponent(magnitude), 0)
    return f"{value:.{min(mantissa_decimals, 15)}e}"


def format_number(value: Any, decimals: int = 3, se: float = 0.0) -> str:
    """Format a number with fixed decimals, as in a statsmodels summary.

    A small number gets more decimals, so that it has two significant digits in any unit. If its
    standard error `se` is larger, the standard error gets the two digits. Very small and very large
    numbers use scientific notation. Integers and values that are not numbers are printed unchanged.
    """
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    magnitude = max(abs(float(value)), se)
    if np.isnan(magnitude):
        return MISSING
    if magnitude == 0 or 10.0 ** (1 - decimals) <= magnitude < 1e6:
        return f"{value:.{decimals}f}"
    if 1e-4 <= magnitude < 1:
        return f"{value:.{1 - _exponent(magnitude)}f}"
    return f"{value:.2e}"


def median_se(errors: Any) -> float:
    """Return the median of the positive standard errors, or 0 if there are none.

    It serves as the spread of a whole table, so that all rows have the same number of decimals.
    """
    errors = np.asarray(errors, dtype=float)
    positive = errors[errors > 0]
    return float(np.median(positive)) if positive.size else 0.0


def format_effect_cells(row: Any, se: float | None = None, form: str = "[{}, {}]") -> EffectCells:
    """Format the estimate, standard error and interval in one row of a table of effects.

    `se` is a spread that the table's rows share. By default the row's standard error is used.
    `form` is the format of the interval.
    """
    spread = row["se"] if se is None else se
    if np.isnan(row["ci_lower"]):
        interval = MISSING
    else:
        interval = form.format(
            format_to_spread(row["ci_lower"], spread), format_to_spread(row["ci_upper"], spread)
        )
    return EffectCells(
        format_to_spread(row["estimate"], spread), format_to_spread(row["se"], spread), interval
    )


def format_ratio_cells(row: Any, form: str = "[{}, {}]") -> tuple[str, str]:
    """Format a ratio and its interval, from one row of a table of ratios.

    There are two decimals. More are added if the interval is narrow, or if its lower limit would
    otherwise have fewer than two significant digits. One is added if a limit would be printed as 1,
    which would hide whether the interval contains 1.
    """
    interval_width = 4 * row["estimate"] * row["se_log"]  # This is approximate, at the 95% level.
    spread = min(0.2, interval_width, 2 * row["ci_lower"])
    limits = [format_to_spread(row[limit], spread) for limit in ("ci_lower", "ci_upper")]
    if format_to_spread(1.0, spread) in limits:
        spread /= 10
    cells = format_effect_cells({**row, "se": spread}, form=form)
    return cells.estimate, cells.interval


def format_confidence_level(alpha: float) -> str:
    """Format the confidence level 1 − alpha, such as '95%'."""
    return f"{100 * (1 - alpha):g}%"


def format_p_value(value: float) -> str:
    """Format a P value for a table: '0.012' or '<0.001'."""
    if np.isnan(value):
        return MISSING
    if value < SMALLEST_P_VALUE:
        return f"<{SMALLEST_P_VALUE}"
    return f"{value:.3f}"


def format_p_for_note(value: float) -> str:
    """Format a P value for a note or a warning: 'p=0.012' or 'p<0.001'."""
    if value < SMALLEST_P_VALUE:
        return f"p<{SMALLEST_P_VALUE}"
    return f"p={format_p_value(value)}"


def format_p_for_journal(value: float) -> str:
    """Format a P value as journals do: 'P = 0.012' or 'P < 0.001'."""
    if value < SMALLEST_P_VALUE:
        return f"P < {SMALLEST_P_VALUE}"
    return f"P = {format_p_value(value)}"


def format_time(value: float) -> str:
    """Format a time to four significant digits, or to six from 100 on.

    This hides rounding error, and cuts short a fraction such as 1/12.
    """
    digits = 6 if value >= 100 else 4
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def choose_round_times(end: float, year: float | None = None) -> list[float]:
    """List evenly spaced round times between 0 and `end`, followed by `end` itself.

    If time is measured in days, weeks or months, `year` is the length of a year in that unit. A
    range of a year or more is then divided into quarters, half years or years.

    >>> choose_round_times(36.0, year=12)
    [6.0, 12.0, 18.0, 24.0, 30.0, 36.0]
    """
    step = _round_step(end, year)
    times = np.arange(1, MAX_ROUND_TIMES + 1) * step
    if step > 2.5:
        # A multiple of 365.25 days, for example, becomes a whole number of days.
        times = times.round()
    # A time that is very close to `end` is left out.
    times = times[times < end - 0.3 * step]
    # Keeping twelve digits removes rounding error, as in 3 * 0.1 = 0.30000000000000004.
    return [*(float(f"{time:.12g}") for time in times), end]


def format_heading(text: str, unit: str = "") -> str:
    """Capitalise a heading and append its unit, if it has one: 'Mean survival (months)'."""
    title = text[:1].upper() + text[1:]
    if not unit:
        return title
    if text.endswith(")"):
        # This avoids two pairs of parentheses in a row.
        return f"{title}, in {unit.removeprefix('in ')}"
    return f"{title} ({unit})"


def typeset_comparisons(text: str) -> str:
    """Write comparisons with mathematical signs, for a figure or a report: 'age ≥ 65'."""
    return text.replace(">=", "≥").replace("<=", "≤").replace("!=", "≠")


def capitalise_arm_name(arm: str) -> str:
    """Capitalise a default arm name such as 'treated', but not a user's such as 'mFOLFOX6'."""
    return format_heading(arm) if arm in ARM_NAMES.values() else arm


def _round_step(end: float, year: float | None) -> float:
    """Return the smallest round step that reaches `end` in about `MAX_ROUND_TIMES` steps."""
    if year and end >= 0.99 * year:
        steps = [multiple * year for multiple in (1 / 4, 1 / 2, 1, 2, 5, 10, 20)]
    else:
        power_of_ten = 10 ** np.floor(np.log10(end / MAX_ROUND_TIMES))
        steps = [multiple * power_of_ten for multiple in (1, 2, 5, 10)]
    large_enough = [step for step in steps if end / step <= MAX_ROUND_TIMES + 0.01]
    return min(large_enough, default=end)


def _exponent(value: float) -> int:
    """Return the power of ten of a positive number's first digit, such as -2 for 0.03."""
    return int(np.floor(np.log10(value)))


def _without_negative_zero(value: float) -> float:
    """Turn -0.0 into 0.0, so that it is printed without a sign. Other values do not change."""
    return value + 0.0
