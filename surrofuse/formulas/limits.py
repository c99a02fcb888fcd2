"""Limit the size of a design matrix, so that a mistaken formula cannot exhaust the memory."""

from surrofuse.errors import FusionError

MAX_COLUMNS = 2_000
MAX_CELLS = 200_000_000


def check_size(what: str, columns: int, rows: int = 0) -> None:
    """Raise an error if a matrix with these numbers of columns and rows would be too large.

    Call this before the matrix is allocated. `what` is the subject of the error message. If `rows`
    is omitted, only the number of columns is checked.
    """
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        width = f"{columns:,}" if columns < 10**15 else "countless"
        height = f" on {rows:,} rows of the stacked frames" if rows else ""
        raise FusionError(
            f"{what} expands to as many as {width} columns{height}. The limit on a design matrix "
            f"is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Use fewer terms or "
            "interactions, or merge levels."
        )
