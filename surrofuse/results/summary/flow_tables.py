"""The tables of who was analysed: the flow of rows, Table 1, and the follow-up."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.design.baseline import Request
from surrofuse.design.baseline_columns import MOST_LEVELS
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.columns import kind
from surrofuse.display.numbers import time_text
from surrofuse.display.printable import page_of
from surrofuse.display.tables import Page, Table
from surrofuse.results.summary.record import Record
from surrofuse.sources import OBS, TRIAL

REASONS = {
    "other_arms": "In another arm",
    "weightless": "With a weight of zero",
    "without_outcome": "Without the outcome",
    "before_landmark": "Not at risk at the landmark",
    "incomplete": "With a missing value",
}


def flow_table(record: Record) -> Table:
    """A line for each step that applies."""
    flows, label = [record.flow[TRIAL], record.flow[OBS]], record.studies.wording.of

    def each(name: str) -> list[int | None]:
        return [getattr(flow, name) for flow in flows]

    lines = [("Given", each("given")), ("Left out", each("left_out"))]
    lines += [(f"  {text}", each(reason)) for reason, text in REASONS.items()]
    lines.append(("Analysed", each("analysed")))
    lines += [(f"  Arm '{record.estimand.arm(a)}'", [f.by_arm.get(a) for f in flows]) for a in ARMS]
    lines.append(("  With the long-term outcome known", each("outcome_known")))
    lines.append(("  In the target population only", each("in_population_only")))
    lines.append(("  At the landmark without a surrogate", each("unmeasured")))
    for name in dict.fromkeys(name for flow in flows for name in flow.imputed):
        lines.append((f"  With {label(name)} imputed", [f.imputed.get(name, 0) for f in flows]))
    lines.append((f"Clusters analysed ({label(record.studies.cluster)})", each("clusters")))
    rows = [
        [text, *("" if n is None else f"{n:,}" for n in counts)]
        for text, counts in lines
        if any(counts)
    ]
    return Table([f"Flow of {record.unit}s", "Trial", "Observational study"], rows, "lrr")


def table_one(record: Record) -> Page:
    """Every variable of the models, as the formulas took it, in the rows that were analysed."""
    studies, sample, names = record.studies, record.problem.sample, record.variables
    dates = {
        name: "dates"
        for name in names
        if kind(studies.column(name, studies.sources_with(name)[0])) == "dates"
    }
    kept, only, notes = np.asarray(sample.kept), {}, []
    if sample.at_risk is not None and studies.surrogates:
        reached = kept.copy()
        reached[kept] = sample.at_risk | sample.survival.unmeasured
        only = dict.fromkeys(studies.surrogates, reached)
        notes.append("The surrogates are described among those who reached the landmark.")
    if record.imputed is not None and record.imputed.cells:
        notes.append("Imputed values are counted as missing here.")
    elif record.imputed is None and record.n_fits > 1:
        notes.append(f"This is the first of {record.n_fits} imputed data sets, as it was given.")
    shown = [name for name in names if name not in dates]
    request = Request(shown, record.categorical, (), kept, only, MOST_LEVELS)
    page = page_of(BaselineTable(studies, request, dates))
    title = f"Characteristics of the {record.unit}s analysed"
    return replace(page, title=title, notes=[*page.notes, *notes])


def follow_up_table(record: Record, arm_name: Callable[[int], str], period: str) -> Table:
    """What became of each arm's rows. `period` heads the column of times."""
    competing = any(each.fates.competing for each in record.follow_up)
    shown = {
        "Events": "events",
        "Competing": "competing",
        "Censored": "censored",
        "At risk": "at_risk",
    }
    shown = {head: name for head, name in shown.items() if competing or name != "competing"}
    rows = [
        [
            ("Obs." if each.source == OBS else "Trial")
            + ("" if each.arm is None else f", {arm_name(each.arm)}"),
            f"{time_text(each.start)} to {time_text(each.end)}",
            *(f"{getattr(each.fates, name):,}" for name in shown.values()),
        ]
        for each in record.follow_up
    ]
    return Table(["Follow-up", period, *shown], rows, "ll" + "r" * len(shown))
