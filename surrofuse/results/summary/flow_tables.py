"""Build the tables that describe who was analysed: Table 1 and the follow-up.

A censored outcome may have a landmark, which is the time at which the surrogates are measured.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from surrofuse.design.baseline import BaselineRequest
from surrofuse.design.baseline_columns import MAX_CATEGORY_LEVELS
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.columns import column_kind
from surrofuse.display.numbers import format_time
from surrofuse.display.printable import get_page
from surrofuse.display.tables import Page, Table
from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import OBS


def table_one(record: FitRecord) -> Page:
    """Describe the models' variables in the analysed rows, as numbers or as categories.

    A variable is described as categorical if the formulas treat it so. Dates are not described.
    """
    studies = record.studies
    sample = record.problem.sample
    variables = record.variables
    omitted = {}
    for name in variables:
        if column_kind(studies.column(name, studies.sources_with(name)[0])) == "dates":
            omitted[name] = "dates"

    # `analysed` and `reached_landmark` flag the rows of the user's two data frames, stacked.
    analysed = np.asarray(sample.kept)
    eligible_rows = {}
    notes = []
    if sample.measured_at_landmark is not None and studies.surrogates:
        reached_landmark = analysed.copy()
        reached_landmark[analysed] = (
            sample.measured_at_landmark | sample.required_follow_up.lacks_surrogates
        )
        eligible_rows = dict.fromkeys(studies.surrogates, reached_landmark)
        notes.append(
            "The surrogates are described among the participants who reached the landmark."
        )
    if record.imputed is not None and record.imputed.cells:
        notes.append("Imputed values are counted as missing here.")
    elif record.imputed is None and record.n_fits > 1:
        notes.append(f"This is the first of {record.n_fits} imputed data sets, as it was given.")

    request = BaselineRequest(
        names=[name for name in variables if name not in omitted],
        categorical=record.categorical,
        kept=analysed,
        eligible_rows=eligible_rows,
        max_levels=MAX_CATEGORY_LEVELS,
    )
    page = get_page(BaselineTable(studies, request, omitted))
    title = f"Characteristics of the {record.row_noun}s analysed"
    return replace(page, title=title, notes=[*page.notes, *notes])


def follow_up_table(
    record: FitRecord,
    arm_name: Callable[[int], str],
    time_heading: str,
    remaining_heading: str = "At risk",
) -> Table:
    """Count the events, the censored rows and the rows that remain, in each study and arm.

    The outcome must be censored. `arm_name` gives the name of arm 1 (treated) or 0 (control).
    """
    has_competing_events = any(period.status_counts.competing for period in record.follow_up)
    field_by_heading = {
        "Events": "events",
        "Competing": "competing",
        "Censored": "censored",
        remaining_heading: "at_risk",
    }
    if not has_competing_events:
        del field_by_heading["Competing"]

    rows = []
    for period in record.follow_up:
        group = "Obs." if period.source == OBS else "Trial"
        if period.arm is not None:
            group += f", {arm_name(period.arm)}"
        times = f"{format_time(period.start)} to {format_time(period.end)}"
        counts = [
            f"{getattr(period.status_counts, field):,}" for field in field_by_heading.values()
        ]
        rows.append([group, times, *counts])
    header = ["Follow-up", time_heading, *field_by_heading]
    return Table(header, rows, "ll" + "r" * len(field_by_heading))
