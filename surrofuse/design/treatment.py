"""Turn the treatment column into 1 for treated and 0 for control, without guessing."""

from typing import Any

import numpy as np
import pandas as pd

from surrofuse.design.columns import Parts, kind, stack
from surrofuse.design.missing_codes import find_markers
from surrofuse.design.spelling import as_text, spelling_in
from surrofuse.errors import SOURCE_NAMES, FusionError, count, listing, plain
from surrofuse.sources import TRIAL

OTHER_ARM = -1


def code_treatment(
    name: str, parts: Parts, treated: Any, control: Any
) -> tuple[dict[str, pd.Series], tuple[Any, Any]]:
    """Code each source's treatment as 0/1, and other arms as `OTHER_ARM`. Missing stays missing.

    Also return the treated and the control arm's labels.
    """
    if any(kind(part) != "numbers" for part in parts.values()):
        joined = stack(name, parts, as_labels=True)  # refuses labels that differ only in case
        if all(kind(part) == "text" for part in parts.values()):
            first = len(parts[TRIAL])
            parts = dict(zip(parts, (joined[:first], joined[first:]), strict=False))
    values = {  # numpy's own dates cannot be compared with numbers
        source: np.asarray(part.astype(object) if part.dtype.kind in "mM" else part)
        for source, part in parts.items()
    }
    found = {source: pd.unique(cells[pd.notna(cells)]) for source, cells in values.items()}
    labels = list(dict.fromkeys(label for source in found.values() for label in source))

    def refuse(problem: str) -> FusionError:
        tallies = [
            f"{listing([label])} in "
            + count((values[source] == label).sum(), f"{SOURCE_NAMES[source]} row")
            for source in found
            for label in found[source][:4]
        ]
        for source, cells in values.items():
            n_missing = pd.isna(cells).sum()
            if n_missing:
                tallies.append(
                    "a missing value in " + count(n_missing, f"{SOURCE_NAMES[source]} row")
                )
        return FusionError(f"Treatment {name!r} has {', '.join(tallies)}. {problem}")

    if len(labels) > 2 and name in labels:
        raise refuse("A header row is repeated among the data. Drop it, and read the file again.")

    named_arms = [as_text(label) for label in (treated, control) if label is not None]
    markers = find_markers(name, parts, intended=named_arms)
    if markers is not None:
        raise FusionError(
            f"{markers.problem} {markers.fix} If it is the label of an arm, name that arm with "
            "treated= or control=, or give it another label."
        )

    def label_for(keyword: str, given: Any) -> Any:
        given = spelling_in(as_text(given), labels) if isinstance(given, str | bytes) else given
        if not np.isscalar(given) or given not in labels:
            none = "neither label" if len(labels) == 2 else "none of them"
            raise refuse(f"{keyword}={given!r} is {none}. Pass one of {listing(labels)}.")
        return given

    if len(labels) > 2 and (treated is None or control is None):
        raise refuse(
            f"That makes {len(labels):,} arms, and surrofuse compares two. Name them with treated= "
            "and control= to set the others aside, and code them the same way in both frames."
        )
    if len(found[TRIAL]) < 2:
        problem = "The trial frame has an empty arm. It needs both treated and control rows."
        if pd.isna(values[TRIAL]).any():
            problem += (
                " If the missing values are the other arm, fill in its label. pandas.read_csv "
                "reads labels such as 'None' and 'NA' as missing, unless you pass "
                "keep_default_na=False and na_values=['']."
            )
        raise refuse(problem)
    if treated is None and control is None:
        if set(labels) != {0, 1}:
            choices = " or ".join(f"treated={listing([label])}" for label in labels)
            raise refuse(f"Say which label is the treated arm: {choices}.")
        treated = 1
    treated = None if treated is None else label_for("treated", treated)
    control = None if control is None else label_for("control", control)
    if treated == control:
        raise refuse(f"treated= and control= are both {listing([treated])}. Name two arms.")
    treated, control = (
        next(label for label in labels if label != other) if own is None else own
        for own, other in ((treated, control), (control, treated))
    )
    if not {treated, control} <= set(found[TRIAL]):
        raise refuse("The trial frame has an empty arm. Name two arms that it has.")
    coded = {
        source: pd.Series(
            np.select(
                [pd.isna(cells), cells == treated, cells == control], [np.nan, 1, 0], OTHER_ARM
            ),
            name=name,
        )
        for source, cells in values.items()
    }
    return coded, (plain(treated), plain(control))
