"""What became of each frame's rows, from those given to those analysed."""

from typing import Any

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.exchangeability import watched_rows
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.tables import Table
from surrofuse.fitting.sample import OBS, TRIAL
from surrofuse.reading.selected_rows import SOURCES


def flow_table(fit: Fitted) -> Table:
    """A line for each step that applies."""
    studies, problem, sample = fit.studies, fit.analysis.problem, fit.analysis.problem.sample
    analysed, kept = np.array([sample.n_rct, sample.n_obs]), np.array(studies.sizes)
    weightless = np.array([np.sum(studies.row_weights(source) == 0) for source in SOURCES])
    early = np.array([0, sample.follow_up.left_out if sample.follow_up else 0])
    left_out = {
        "  In another arm": np.array(studies.set_aside),
        "  With a weight of zero": weightless,
        "  Not at risk at the landmark": early,
        "  With a missing value": kept - weightless - early - analysed,
    }
    lines: dict[str, Any] = {"Given": kept + studies.set_aside}
    if left_out := {label: counts for label, counts in left_out.items() if counts.any()}:
        lines |= {"Left out": sum(left_out.values()), **left_out}
    lines["Analysed"] = analysed
    for arm in ARMS:
        obs = len(sample.rows(OBS, arm)) if problem.options.arm_rule else None
        lines[f"  Arm '{studies.arm_name(arm)}'"] = len(sample.rows(TRIAL, arm)), obs
    if sample.follow_up is not None and np.any(sample.follow_up.unmeasured):
        lines["  At the landmark without a surrogate"] = np.sum(sample.follow_up.unmeasured), None
    if followed := len(watched_rows(sample, None)):
        lines["  Followed for the long-term outcome"] = followed, sample.n_obs
    cells = fit.imputed.cells if fit.imputed else {}
    for name in dict.fromkeys(name for _, name in cells):
        lines[f"  With {name} imputed"] = [np.sum(cells.get((s, name), 0)) for s in SOURCES]
    rows = [
        [label, *("" if n is None else f"{n:,}" for n in counts)] for label, counts in lines.items()
    ]
    return Table(["Flow of rows", "Trial", "Observational study"], rows, "lrr")
