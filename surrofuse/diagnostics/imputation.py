"""The values that were imputed, beside those that were observed."""

import numpy as np
import pandas as pd

from surrofuse.arguments import one_of
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import SOURCE_NAMES, FusionError
from surrofuse.sources import SOURCES


def observed_and_imputed(fits: FitSet, column: str | None) -> pd.DataFrame:
    """A row for each value, with its `column`, `group`, `value` and whether it is `imputed`."""
    record, sample = fits.imputed, fits.problem.sample
    if record is None or not record.cells:
        raise FusionError(
            "This result imputed nothing itself. Only a fit with missing='impute' knows which "
            "values were filled in."
        )
    studies, names = record.given, list(dict.fromkeys(name for _, name in record.cells))
    names = names if column is None else [one_of("column", column, names)]
    kept = dict(zip(SOURCES, np.split(np.asarray(sample.kept), [studies.sizes[0]]), strict=True))
    parts = []
    for (source, name), gaps in (
        (key, gaps) for key, gaps in record.cells.items() if key[1] in names
    ):
        for arm in fits.problem.arms_of(source):
            own = kept[source] & (arm is None or np.asarray(studies.arms[source] == arm))
            group = SOURCE_NAMES[source].capitalize() + (
                "" if arm is None else f", {studies.arm_name(arm)}"
            )
            given, drawn = studies.column(name, source), record.drawn[source, name][:, own[gaps]]
            filled = (
                pd.Series(drawn.ravel()) if drawn.dtype.kind == "f" else given.take(drawn.ravel())
            )
            for imputed, values in ((False, given[own & ~gaps].dropna()), (True, filled)):
                frame = pd.DataFrame({"value": values.astype(object)})
                parts.append(
                    frame.assign(column=studies.wording.of(name), group=group, imputed=imputed)
                )
    return pd.concat(parts, ignore_index=True)
