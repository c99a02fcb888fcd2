"""Recognise the rows of a spreadsheet that are no patients: units at the top, totals at the end."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from surrofuse.errors import FusionError, listing

FEWEST_ROWS, ROWS_LOOKED_AT = 10, 50


def refuse_stray_rows(frame: pd.DataFrame, label: str, used: Collection[str]) -> None:
    """Refuse such a row, if it reaches one of the `used` columns."""
    if len(frame) < FEWEST_ROWS:
        return
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items()}
    units = [name for name, kind in kinds.items() if kind not in "biuf" and _is_unit(frame[name])]
    if len(units) > 1 and not set(units).isdisjoint(used):
        raise FusionError(
            f"The first row of the {label} frame has text where the others have numbers: "
            f"{listing(frame[units].iloc[0], most=3)}. If it gives units or descriptions under the "
            "header, read the file again with skiprows=[1]."
        )
    numeric = [name for name, kind in kinds.items() if kind in "iuf"]
    if any(name in numeric and _is_total(frame[name]) for name in used):
        totals = [name for name in numeric if _is_total(frame[name])]
        if len(totals) > 1 and 2 * len(totals) >= frame[numeric].iloc[-1].notna().sum():
            raise FusionError(
                f"The last row of the {label} frame holds the totals or means of the other rows, "
                f"in {listing(totals, most=3)}. Drop it, or read the file again with skipfooter=1."
            )


def _is_unit(column: pd.Series) -> bool:
    top = column.iloc[:ROWS_LOOKED_AT].to_numpy(dtype=object)
    if not isinstance(top[0], str):
        return False
    cells = np.array([str(cell) for cell in top[pd.notna(top)]], dtype=object)
    numbers = pd.notna(pd.to_numeric(cells, errors="coerce"))
    marks_a_gap = cells[0].strip().casefold() in ("", ".", "?", "-", "n/a", "na", "missing")
    return bool(len(cells) > 1 and not numbers[0] and numbers[1:].all() and not marks_a_gap)


def _is_total(column: pd.Series) -> bool:
    values = column.to_numpy(dtype=float, na_value=np.nan)
    last, others = values[-1], values[:-1][np.isfinite(values[:-1])]
    if not others.size or not np.isfinite(last) or (others == last).any():
        return False
    with np.errstate(all="ignore"):
        total = others.sum()
        return bool(
            abs(last - total) < 1e-3 * abs(total) or abs(last * len(others) / total - 1) < 1e-6
        )
