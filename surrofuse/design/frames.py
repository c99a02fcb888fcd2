"""Check and copy a data frame of the user's, and explain why a column is absent from it."""

from typing import Any

import pandas as pd

from surrofuse.errors import FusionError, did_you_mean, format_count, format_values

_SEPARATORS = (";", "\t", "|", ",", " ")

_ROWS_TO_SEARCH = 10
"""The number of rows at the top of a frame that are searched for a misplaced header."""


def checked_copy(frame: Any, frame_name: str) -> pd.DataFrame:
    """Check a pandas or polars frame, and return a pandas copy of it.

    A later change to either the original or the copy does not affect the other. `frame_name` is
    the frame's name in error messages, such as "trial".
    """
    if type(frame).__module__.startswith("polars") and hasattr(frame, "to_pandas"):
        try:
            frame = frame.to_pandas()
        except ImportError:
            # polars converts through pyarrow, but does not install it.
            frame = pd.DataFrame(frame.to_dict(as_series=False))
    if not isinstance(frame, pd.DataFrame):
        raise FusionError(
            f"The {frame_name} data are a {type(frame).__name__}, not a data frame. Pass a pandas "
            "or polars DataFrame; a file must be read first, for example with pandas.read_csv."
        )
    if frame.columns.nlevels > 1:
        raise FusionError(
            f"The {frame_name} frame has {frame.columns.nlevels} levels of column names. "
            "Give each column a single name."
        )
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated(keep=False)]
        raise FusionError(
            f"The {frame_name} frame has duplicate column names: "
            f"{format_values(repeated.unique())} ({format_count(len(repeated), 'column')}). Rename "
            "or drop the duplicates."
        )
    if len(frame) == 0:
        raise FusionError(
            f"The {frame_name} frame is empty: it has 0 rows. Check the file or filter that made "
            "it."
        )
    # From pandas 3 on, a shallow copy is enough, because a write copies the data that it changes.
    pandas_major_version = int(pd.__version__.split(".")[0])
    return frame.copy(deep=pandas_major_version < 3)


def absent_column_error(
    name: str, frame: pd.DataFrame, frame_name: str, advice: str = ""
) -> FusionError:
    """Return the error for a column that a frame lacks, with the most likely cause.

    If the frame seems to have been read correctly, the message suggests similar names and gives
    the caller's `advice`.
    """
    explanation = _explain_misread_file(name, frame)
    if explanation is None:
        advice = advice or "Add it, or correct the name."
        explanation = (
            f"{did_you_mean(name, frame.columns)} {advice} That frame has "
            f"{format_count(frame.shape[1], 'column')}: {format_values(frame.columns, most=8)}."
        )
    return FusionError(f"Column {name!r} is not in the {frame_name} frame.{explanation}")


def _explain_misread_file(name: str, frame: pd.DataFrame) -> str | None:
    """Explain a column's absence by a wrong index, separator or header row, or return None.

    The explanation begins with a space, because it follows another sentence.
    """
    if name in frame.index.names:
        return " It is the frame's index; call reset_index() first."

    n_columns = frame.shape[1]
    if n_columns > 0:
        first_name = str(frame.columns[0])
        separator = _separator_around(name, first_name)
        # Ordinary names contain spaces too, so a space counts only if there is no other column.
        if separator and (separator != " " or n_columns == 1):
            return (
                f" It is part of the single name {first_name[:60]!r}, so the file was read with "
                f"the wrong separator. Read it again with sep={separator!r}."
            )

    if _is_in_first_rows(name, frame):
        return (
            " That name is in one of the first rows, so the file has a title or other lines above "
            "its header. Read the file again with skiprows= or header=."
        )

    names_as_numbers = pd.to_numeric(pd.Series(frame.columns, dtype=object), errors="coerce")
    if 2 * names_as_numbers.notna().sum() > n_columns:
        return (
            " Most of that frame's column names are numbers, so the file may have no header row. "
            "Read it again with header=None and names=."
        )
    return None


def _is_in_first_rows(name: str, frame: pd.DataFrame) -> bool:
    """Say whether a column's name occurs in the cells or the index of a frame's first rows."""
    for row_label, row in frame.head(_ROWS_TO_SEARCH).iterrows():
        index_cells = row_label if isinstance(row_label, tuple) else (row_label,)
        texts = [cell for cell in (*index_cells, *row) if isinstance(cell, str)]
        for text in texts:
            if text.strip().casefold() == name.casefold() or _separator_around(name, text):
                return True
    return False


def _separator_around(name: str, text: str) -> str | None:
    """Return a separator that splits the text into three or more fields, one of which is `name`."""
    for separator in _SEPARATORS:
        fields = [field.strip(" \"'").casefold() for field in text.split(separator)]
        if len(fields) > 2 and name.casefold() in fields:
            return separator
    return None
