"""Build the tables that describe who was analysed: the flow of rows, Table 1 and the follow-up.

A censored outcome may have a landmark, which is the time at which the surrogates are measured.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.design.baseline import BaselineRequest
from surrofuse.design.baseline_columns import MAX_CATEGORY_LEVELS
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.columns import column_kind
from surrofuse.display.numbers import format_time
from surrofuse.display.printable import get_page
from surrofuse.display.tables import Page, Table
from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import OBS, TRIAL


def flow_table(record: FitRecord) -> Table:
    """Count each study's rows from input to analysis. A line that counts no row is omitted."""
    trial = record.flow[TRIAL]
    obs = record.flow[OBS]
    label = record.studies.wording.column_label

    lines: list[tuple[str, int | None, int | None]] = [
        ("Given", trial.given, obs.given),
        ("Left out", trial.excluded, obs.excluded),
        ("  In another arm", trial.other_arms, obs.other_arms),
        ("  With a weight of zero", trial.zero_weight, obs.zero_weight),
        ("  Without the outcome", trial.without_outcome, obs.without_outcome),
        ("  Not at risk at the landmark", trial.before_landmark, obs.before_landmark),
        ("  With a missing value", trial.incomplete, obs.incomplete),
        ("Analysed", trial.analysed, obs.analysed),
    ]
    for arm in ARMS:
        text = f"  Arm '{record.estimand.arm_name(arm)}'"
        lines.append((text, trial.by_arm.get(arm), obs.by_arm.get(arm)))
    lines += [
        ("  With the long-term outcome known", trial.outcome_known, obs.outcome_known),
        ("  In the target population only", trial.in_population_only, obs.in_population_only),
        ("  At the landmark without a surrogate", trial.without_surrogates, obs.without_surrogates),
    ]
    for name in trial.imputed | obs.imputed:
        text = f"  With {label(name)} imputed"
        lines.append((text, trial.imputed.get(name, 0), obs.imputed.get(name, 0)))
    if trial.clusters is not None:
        text = f"Clusters analysed ({label(record.studies.cluster)})"
        lines.append((text, trial.clusters, obs.clusters))

    rows = [
        [text, _format_count(n_trial), _format_count(n_obs)]
        for text, n_trial, n_obs in lines
        if n_trial or n_obs
    ]
    return Table([f"Flow of {record.row_noun}s", "Trial", "Observational study"], rows, "lrr")


def _format_count(n: int | None) -> str:
    return "" if n is None else f"{n:,}"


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

    # The masks have one entry for each row of the user's stacked data frames.
    analysed = np.asarray(sample.kept)
    eligible_rows = {}
    notes = []
    if sample.measured_at_landmark is not None and studies.surrogates:
        reached_landmark = analysed.copy()
        reached_landmark[analysed] = (
            sample.measured_at_landmark | sample.required_follow_up.lacks_surrogates
        )
        eligible_rows = dict.fromkeys(studies.surrogates, reached_landmark)
        notes.append("The surrogates are described among those who reached the landmark.")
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


def follow_up_table(record: FitRecord, arm_name: Callable[[int], str], time_heading: str) -> Table:
    """Count the events, the censored rows and the rows still at risk, in each study and arm."""
    has_competing_events = any(period.status_counts.competing for period in record.follow_up)
    field_by_heading = {
        "Events": "events",
        "Competing": "competing",
        "Censored": "censored",
        "At risk": "at_risk",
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
