"""Take in a frame, and explain a column that it lacks."""

from typing import Any

import pandas as pd

from surrofuse.errors import FusionError, count, did_you_mean, listing


def own_copy(frame: Any, label: str) -> pd.DataFrame:
    """Copy a pandas or polars frame, so that neither side can change the other's."""
    if type(frame).__module__.startswith("polars") and hasattr(frame, "to_pandas"):
        try:
            frame = frame.to_pandas()
        except ImportError:  # polars converts through pyarrow, which it does not install
            frame = pd.DataFrame(frame.to_dict(as_series=False))
    if not isinstance(frame, pd.DataFrame):
        raise FusionError(
            f"The {label} data are a {type(frame).__name__}, not a data frame. Pass a pandas or "
            "polars DataFrame; a file must be read first, for example with pandas.read_csv."
        )
    if frame.columns.nlevels > 1:
        raise FusionError(
            f"The {label} frame has {frame.columns.nlevels} levels of column names. "
            "Give each column a single name."
        )
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated(keep=False)]
        raise FusionError(
            f"The {label} frame has duplicate column names: {listing(repeated.unique())} "
            f"({count(len(repeated), 'column')}). Rename or drop the repeats."
        )
    if len(frame) == 0:
        raise FusionError(
            f"The {label} frame is empty: it has 0 rows. Check the file or filter that made it."
        )
    # From pandas 3 on, a write to either side copies what it changes.
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def absent_column(name: str, frame: pd.DataFrame, label: str, advice: str = "") -> FusionError:
    """The error for a column that a frame lacks, with the likeliest cause."""
    fix = _misread_file(name, frame) or (
        f"{did_you_mean(name, frame.columns)} {advice or 'Add it, or correct the name.'}"
        f" That frame has {count(frame.shape[1], 'column')}: {listing(frame.columns, most=8)}."
    )
    return FusionError(f"Column {name!r} is not in the {label} frame.{fix}")


def _misread_file(name: str, frame: pd.DataFrame) -> str:
    """Recognise a file that was read with the wrong separator or header row."""

    def separator_in(text: Any) -> str | None:
        for separator in (";", "\t", "|", ",", " "):
            parts = [part.strip(" \"'").casefold() for part in str(text).split(separator)]
            if len(parts) > 2 and name.casefold() in parts:
                return separator
        return None

    if name in frame.index.names:
        return " It is the frame's index; call reset_index() first."
    for column in frame.columns[:1]:
        separator = separator_in(column)
        if separator and (separator != " " or frame.shape[1] == 1):
            return (
                f" It is part of the single name {str(column)[:60]!r}, so the file was read with "
                f"the wrong separator. Read it again with sep={separator!r}."
            )
    for label, row in frame.head(10).iterrows():
        cells = [*(label if isinstance(label, tuple) else [label]), *row]
        texts = [cell for cell in cells if isinstance(cell, str)]
        if any(text.strip().casefold() == name.casefold() or separator_in(text) for text in texts):
            return (
                " That name is in one of the first rows, so a title or other lines stand above "
                "the file's header. Read it again with skiprows= or header=."
            )
    numbers = pd.to_numeric(pd.Series(frame.columns, dtype=object), errors="coerce")
    if 2 * numbers.notna().sum() > frame.shape[1]:
        return (
            " Most of that frame's column names are numbers, so the file may have no header row. "
            "Read it again with header=None and names=."
        )
    return ""
