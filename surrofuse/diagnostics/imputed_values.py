"""The values that were imputed, beside those that were observed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surrofuse.arguments import one_of
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError
from surrofuse.reading.selected_rows import SOURCES


def observed_and_imputed(fits: Sequence[Fitted], column: str | None) -> pd.DataFrame:
    """A row for each value, with its `column`, `group`, `value` and whether it is `imputed`."""
    record, studies, sample = fits[0].imputed, fits[0].studies, fits[0].analysis.problem.sample
    if record is None or not record.cells:
        raise FusionError(
            "This result imputed nothing itself. Only a fit with missing='impute' knows which "
            "values were filled in."
        )
    names = list(dict.fromkeys(name for _, name in record.cells))
    names = names if column is None else [one_of("column", column, names)]
    kept = dict(zip(SOURCES, np.split(np.asarray(sample.kept), [studies.sizes[0]]), strict=True))
    parts = []
    for (source, name), gaps in (
        (key, gaps) for key, gaps in record.cells.items() if key[1] in names
    ):
        for arm in fits[0].analysis.problem.arms_of(source):
            own = kept[source] & (arm is None or np.asarray(studies.arms[source] == arm))
            group = SOURCE_NAMES[source].capitalize() + (
                "" if arm is None else f", {ARM_NAMES[arm]}"
            )
            for imputed, rows, among in ((False, own & ~gaps, fits[:1]), (True, own & gaps, fits)):
                values = pd.concat(
                    [fit.studies.column(name, source)[rows] for fit in among]
                ).dropna()
                frame = pd.DataFrame({"value": values.astype(object)})
                parts.append(frame.assign(column=name, group=group, imputed=imputed))
    return pd.concat(parts, ignore_index=True)
