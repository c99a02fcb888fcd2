"""Turn the treatment column into 1 for treated and 0 for control, without guessing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from surrofuse.design.columns import Parts, kind, stack
from surrofuse.design.labels import as_text, spelling_in
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing


def code_treatment(name: str, parts: Parts, treated: Any) -> dict[str, pd.Series]:
    """Code each source's treatment as 0/1. Missing values stay missing."""
    if any(kind(part) != "numbers" for part in parts.values()):
        joined = stack(name, parts, as_labels=True)  # refuses labels that differ only in case
        if all(kind(part) == "text" for part in parts.values()):
            first = len(parts["rct"])
            parts = dict(zip(parts, (joined[:first], joined[first:]), strict=False))
    values = {source: np.asarray(part) for source, part in parts.items()}
    found = {source: pd.unique(cells[pd.notna(cells)]) for source, cells in values.items()}
    labels = list(dict.fromkeys(label for source in found.values() for label in source))

    def refuse(problem: str) -> FusionError:
        tallies = [
            f"{listing([label])} in "
            + count((values[source] == label).sum(), f"{SOURCE_NAMES[source]} row")
            for source in found
            for label in found[source][:4]
        ]
        return FusionError(f"Treatment {name!r} has {', '.join(tallies) or 'no values'}. {problem}")

    if len(labels) > 2 and name in labels:
        raise refuse("A header row is repeated among the data. Drop it, and read the file again.")
    if len(labels) > 2:
        raise refuse(
            f"That makes {len(labels):,} arms, and surrofuse compares two. Keep two arms, and "
            "code them the same way in both frames."
        )
    if len(found["rct"]) < 2:
        raise refuse("The trial frame has an empty arm. It needs both treated and control rows.")
    if treated is None:
        if set(labels) != {0, 1}:
            choices = " or ".join(f"treated={listing([label])}" for label in labels)
            raise refuse(f"Say which label is the treated arm: {choices}.")
        treated = 1
    elif isinstance(treated, str | bytes):
        treated = spelling_in(as_text(treated), labels)
    if not np.isscalar(treated) or treated not in labels:
        raise refuse(f"treated={treated!r} is neither label. Pass one of {listing(labels)}.")
    return {
        source: pd.Series(np.where(pd.isna(cells), np.nan, cells == treated), name=name)
        for source, cells in values.items()
    }
