"""Names and labels that look alike to a reader, though they differ to Python."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import pandas as pd

from surrofuse.errors import plain

_INTERVAL = re.compile(r"[(\[]\S+, \S+[)\]]")
_BAND = r"\s*(([<>≤≥]=?|=[<>])\s*-?[\d.,]+|[\d.,]+\s*\+|-?[\d.,]+\s*[-–]\s*<?[\d.,]+)\s*%?\s*"
MOST_BANDS = 12


def as_text(value: Any) -> str:
    """Spell a label so that 1, 1.0, '1' and b'1' agree."""
    if isinstance(value, str) and not value.isascii():
        value = _as_bytes(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:  # SAS's own default
            return value.decode("latin-1")
    return str(plain(value))


def _as_bytes(text: str) -> bytes:
    """Encode text, and restore any bytes that the reader of its file could not decode.

    Python keeps such a byte as a lone surrogate character, which cannot be printed or hashed.
    """
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace")


def canonical(label: Any) -> Any:
    """One spelling for accents, for the micro sign and for the ends of an interval."""
    if not isinstance(label, str):
        return label
    if _INTERVAL.fullmatch(label):
        return re.sub(r"\.0+(?!\d)", "", label)
    return unicodedata.normalize("NFC", label).replace("\N{MICRO SIGN}", "μ")


def looks_like(label: Any, other: str) -> bool:
    """Check whether labels differ only in a final period, or in wide or invisible characters."""

    def visible(text: str) -> str:
        characters = filter(str.isprintable, unicodedata.normalize("NFKC", text))
        return "".join(characters).removesuffix(".")

    return isinstance(label, str) and visible(label) == visible(other)


def spelling_in(name: Any, names: Collection[Any]) -> Any:
    """A name as `names` spell it, or unchanged if they do not have it."""
    if name in names:
        return name
    return next((other for other in names if canonical(other) == canonical(name)), name)


def are_bands(labels: pd.Series) -> bool:
    """Whether text such as '<65', '20-50' or '3+' names bands, and is no measurement."""
    bands = labels.str.fullmatch(_BAND)
    decimals = labels[~bands].str.contains(r"\d[.,]\d")
    return bool(len(labels) <= MOST_BANDS and bands.any() and not decimals.any())


DATE_LIKE = (
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d.*)?\s*"
)


def low_to_high(labels: list[str]) -> list[str]:
    """Text such as '<50', '50-64' and '65+' by its numbers, before any other text."""

    def place(label: str) -> tuple[Any, ...]:
        if (band := re.match(r"\s*([<>≤≥=(\[ ]*)(-?\d+(?:\.\d+)?)", label)) is None:
            parts = re.split(r"(\d+)", label)  # so that 'site 2' comes before 'site 10'
            return 1, [int(part) if k % 2 else part for k, part in enumerate(parts)]
        side = (">" in band[1] or "≥" in band[1]) - ("<" in band[1] or "≤" in band[1])
        return 0, [float(band[2]), side]

    return sorted(labels, key=place)
