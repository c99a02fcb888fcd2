"""Compare, recognise and sort names and labels as a reader would.

Two labels can look the same and still differ in Python. For example, one may be text and the other
bytes, or their accents may be encoded differently. This is common when the two studies come from
different software.
"""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import pandas as pd

from surrofuse.errors import to_python_scalar

DATE_LIKE = (
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d.*)?\s*"
)
"""Matches "2020-12-31", "31/12/2020", "31DEC2020" and "Dec 31, 2020", with or without a time."""

_INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")
"""Matches the labels that pandas.cut makes, such as "(20, 50]"."""

_BAND = r"\s*(([<>≤≥]=?|=[<>])\s*-?[\d.,]+|[\d.,]+\s*\+|-?[\d.,]+\s*[-–]\s*<?[\d.,]+)\s*%?\s*"
"""Matches a range of numbers, such as "<65", "3+" or "20-50"."""

_MAX_BANDS = 12
"""A column with more distinct labels than this is not taken for a set of bands."""

_LEADING_NUMBER = re.compile(r"\s*(?P<symbols>[<>≤≥=(\[ ]*)(?P<number>-?\d+(?:\.\d+)?)")


def as_text(value: Any) -> str:
    """Convert a label to text, so that 1, 1.0, '1' and b'1' all give '1'."""
    if isinstance(value, str) and not value.isascii():
        value = _as_bytes(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            # Latin-1 is the default encoding of SAS.
            return value.decode("latin-1")
    return str(to_python_scalar(value))


def _as_bytes(text: str) -> bytes:
    """Encode text, and restore any bytes that the reader of its file could not decode.

    Python keeps such a byte as a lone surrogate character, which cannot be printed or hashed.
    """
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace")


def canonical(label: Any) -> Any:
    """Return a standard spelling of a label, for comparison with other labels.

    Accents get one encoding, and the micro sign becomes the Greek letter mu. The ends of an
    interval lose a trailing ".0", so that "(20.0, 50.0]" matches "(20, 50]".
    """
    if not isinstance(label, str):
        return label
    if _INTERVAL.fullmatch(label):
        return re.sub(r"\.0+(?!\d)", "", label)
    return unicodedata.normalize("NFC", label).replace("\N{MICRO SIGN}", "μ")


def looks_like(label: Any, other: str) -> bool:
    """Say whether labels differ only in a final period, or in wide or invisible characters."""
    return isinstance(label, str) and _visible_text(label) == _visible_text(other)


def _visible_text(text: str) -> str:
    """Make wide characters ordinary, and remove invisible characters and a final period."""
    characters = filter(str.isprintable, unicodedata.normalize("NFKC", text))
    return "".join(characters).removesuffix(".")


def match_spelling(name: Any, names: Collection[Any]) -> Any:
    """Return the member of `names` that is a spelling of `name`, or `name` itself if none is."""
    if name in names:
        return name
    for other in names:
        if canonical(other) == canonical(name):
            return other
    return name


def are_bands(labels: pd.Series) -> bool:
    """Say whether distinct labels are bands such as '<65' and '65+', rather than measurements.

    Measurements can include a value such as '<0.5' too, but they then have many distinct values,
    or other values with decimals.
    """
    is_band = labels.str.fullmatch(_BAND)
    has_decimals = labels[~is_band].str.contains(r"\d[.,]\d")
    return bool(len(labels) <= _MAX_BANDS and is_band.any() and not has_decimals.any())


def sort_labels(labels: list[str]) -> list[str]:
    """Sort labels such as '<50', '50-64' and '65+' by their numbers, before any other labels."""
    numeric = [label for label in labels if _LEADING_NUMBER.match(label)]
    others = [label for label in labels if not _LEADING_NUMBER.match(label)]
    return sorted(numeric, key=_band_sort_key) + sorted(others, key=_natural_sort_key)


def _band_sort_key(label: str) -> tuple[float, int]:
    """Order labels by their leading number, and put '<50' before '50' and '>50' after it."""
    match = _LEADING_NUMBER.match(label)
    assert match is not None
    side = 0
    if ">" in match["symbols"] or "≥" in match["symbols"]:
        side += 1
    if "<" in match["symbols"] or "≤" in match["symbols"]:
        side -= 1
    return float(match["number"]), side


def _natural_sort_key(label: str) -> list[str | int]:
    """Split a label into text and integers, so that 'site 2' comes before 'site 10'."""
    pieces = re.split(r"(\d+)", label)
    return [int(piece) if piece.isdecimal() else piece for piece in pieces]
