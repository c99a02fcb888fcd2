"""Recognise spreadsheet rows that are not patients: units at the top, or totals at the bottom."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from surrofuse.errors import FusionError, format_values

MIN_ROWS = 10
"""A frame with fewer rows than this is not checked."""

ROWS_TO_INSPECT = 50
"""The number of rows, at the top of a column, that are read to decide whether it holds numbers."""

SUM_TOLERANCE = 1e-3
MEAN_TOLERANCE = 1e-6
"""The relative differences within which a last value matches the others' sum, or their mean."""

MISSING_VALUE_CODES = ("", ".", "?", "-", "n/a", "na", "missing")
"""Text in the first row that stands for a missing value, and so is not a unit."""


def check_no_stray_rows(frame: pd.DataFrame, frame_name: str, used: Collection[str]) -> None:
    """Raise an error if a row of units or totals affects any of the `used` columns.

    `frame_name` is the frame's name in the message, such as "trial".
    """
    if len(frame) < MIN_ROWS:
        return
    _check_first_row(frame, frame_name, used)
    _check_last_row(frame, frame_name, used)


def _check_first_row(frame: pd.DataFrame, frame_name: str, used: Collection[str]) -> None:
    """Raise an error if two or more columns have text in the first row and numbers below it."""
    non_numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    with_units = [name for name in non_numeric if _starts_with_unit(frame[name])]
    if len(with_units) > 1 and not set(with_units).isdisjoint(used):
        raise FusionError(
            f"The first row of the {frame_name} frame has text where the others have numbers: "
            f"{format_values(frame[with_units].iloc[0], most=3)}. If it gives units or "
            "descriptions under the header, read the file again with skiprows=[1]."
        )


def _check_last_row(frame: pd.DataFrame, frame_name: str, used: Collection[str]) -> None:
    """Raise an error if at least two, and at least half, of the last row's numbers are totals."""
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if not any(name in numeric and _ends_with_total(frame[name]) for name in used):
        return
    with_totals = [name for name in numeric if _ends_with_total(frame[name])]
    n_numbers = frame[numeric].iloc[-1].notna().sum()
    if len(with_totals) > 1 and 2 * len(with_totals) >= n_numbers:
        raise FusionError(
            f"The last row of the {frame_name} frame holds the totals or means of the other rows, "
            f"in {format_values(with_totals, most=3)}. Drop it, or read the file again "
            "with skipfooter=1."
        )


def _starts_with_unit(column: pd.Series) -> bool:
    """Say whether a column's first cell is text, such as "mg/dL", and the next are all numbers."""
    top = column.iloc[:ROWS_TO_INSPECT].to_numpy(dtype=object)
    if not isinstance(top[0], str) or top[0].strip().casefold() in MISSING_VALUE_CODES:
        return False
    cells = np.array([str(cell) for cell in top[pd.notna(top)]], dtype=object)
    is_number = pd.notna(pd.to_numeric(cells, errors="coerce"))
    return bool(len(cells) > 1 and not is_number[0] and is_number[1:].all())


def _ends_with_total(column: pd.Series) -> bool:
    """Say whether a column's last value is the sum or the mean of its other finite values.

    A value that also occurs in an earlier row does not count. Otherwise a constant column, for
    example, would always end with its mean.
    """
    values = column.to_numpy(dtype=float, na_value=np.nan)
    last = values[-1]
    earlier = values[:-1]
    earlier = earlier[np.isfinite(earlier)]
    if not earlier.size or not np.isfinite(last) or (earlier == last).any():
        return False
    with np.errstate(all="ignore"):
        total = earlier.sum()
        is_sum = abs(last - total) < SUM_TOLERANCE * abs(total)
        is_mean = abs(last * len(earlier) / total - 1) < MEAN_TOLERANCE
    return bool(is_sum or is_mean)
