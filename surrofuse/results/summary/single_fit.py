"""What a summary says."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.learner_checks import learner_losses
from surrofuse.display.numbers import number, p_value
from surrofuse.display.printable import Report
from surrofuse.display.tables import Cell, Symbol, Table
from surrofuse.errors import ARM_NAMES, Doubt
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.wald import wald_table
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.assumptions import assumptions
from surrofuse.results.summary.flow_tables import follow_up_table
from surrofuse.results.summary.models_table import models_table
from surrofuse.results.summary.notes import (
    inference_notes,
    model_notes,
    ratio_notes,
)
from surrofuse.results.summary.record import Record
from surrofuse.results.summary.trial_check import check_notes
from surrofuse.sources import OBS, TRIAL

V1 = Symbol("V1", "V₁", "$V_1$")
LESS_V2 = Symbol("-V2", "−V₂", "$-V_2$")
TRIAL_PART = Symbol("V1 - V2", "V₁ − V₂", "$V_1 - V_2$")
V_OBS = Symbol("V_obs", "V<sub>obs</sub>", r"$V_{\mathrm{obs}}$")
THIRD_TERM = Symbol("rho*B1'I^-1*B1", "ρB₁ᵀI⁻¹B₁", r"$\rho B_1^\top I^{-1} B_1$")
TOTAL = Symbol("n1*SE^2", "n₁·SE²", r"$n_1 \mathrm{SE}^2$")


def summarise(fits: FitSet, doubts: Sequence[Doubt], alpha: float) -> Report:
    """The header, the models, the estimates, the variance and the notes."""
    analysis = fits.first
    record = Record(fits)
    models, terms = models_table(record)
    tables = [*opening_tables(record, {}), models]
    if analysis.problem.options.learners:
        losses = learner_losses(analysis)
        names = {"loss": "out-of-fold loss", "loss_of_constant": "constant", "loss_of_glm": "GLM"}
        tables.append(Table.of(losses.drop(columns="learner").rename(columns=names)))
    tables += [estimates_table(wald_table(analysis.parameters, alpha), alpha), _variance(analysis)]
    notes = [*leading_notes(fits, record, doubts, alpha), *model_notes(record), *terms]
    notes += [*inference_notes(analysis, alpha), *_variance_notes(analysis)]
    return Report("Long-term Treatment Effect", tables, notes)


def leading_notes(fits: FitSet, record: Record, doubts: Sequence[Doubt], alpha: float) -> list[str]:
    """What matters most: warnings, what the trial's outcomes say, ratios and assumptions."""
    notes = [*map(str, doubts), *check_notes(fits, alpha)]
    notes += ratio_notes(fits, alpha)
    pointer = "" if record.targets_trial else " See sensitivity()."
    first, *others = assumptions(record)
    return [*notes, " ".join([first + pointer, *others])]


def opening_tables(record: Record, more: Mapping[str, str]) -> list[Table]:
    """The header, and for a censored outcome the follow-up."""
    follow_up = [follow_up_table(record, ARM_NAMES.__getitem__, "Time")] if record.follow_up else []
    return [_header(record, more), *follow_up]


def covariance_label(analysis: Analysis) -> str:
    """The covariance type, with what qualifies it."""
    method = analysis.method
    label = "influence function" if analysis.problem.options.learners else method.cov_type
    if method.cov_type == "sandwich" and not method.small_sample:
        label += ", uncorrected"
    return label + (", clustered" if analysis.clustered else "")


def _header(record: Record, more: Mapping[str, str]) -> Table:
    """What was estimated, and from how many rows."""
    analysis, options = record.analysis, record.problem.options
    left = {
        "Estimator": analysis.equation.name,
        "Outcome": analysis.problem.outcome_name,
        "Family": analysis.problem.family.description + _of_what(options.endpoint),
        "Population": {TRIAL: "trial", OBS: "observational"}[options.population],
        "Covariance": covariance_label(analysis),
        "Weights": "normalized" if options.normalize else "not normalized",
    }
    if (endpoint := options.endpoint) is not None:
        cause = "" if endpoint.cause is None else f" of cause {endpoint.cause}"
        left |= {"Measure": endpoint.measure + cause, "Horizon": f"{endpoint.horizon:g}"}
        left |= {} if endpoint.landmark is None else {"Landmark": f"{endpoint.landmark:g}"}
    right = {}
    trial, obs = record.flow.values()
    for flow, name, short in ((trial, "Trial", "Trial"), (obs, "Observational", "Obs.")):
        right[f"{name} rows"] = f"{flow.analysed:,}"
        if flow.by_arm:
            right[f"{short} treated/control"] = "/".join(f"{n:,}" for n in flow.by_arm.values())
    if record.targets_trial and options.endpoint is None:
        known = (f"{len(record.problem.sample.followed(arm)):,}" for arm in ARMS)
        right["Outcomes, treated/control"] = "/".join(known)
    if trial.clusters is not None:
        right["Clusters, trial/obs."] = f"{trial.clusters:,}/{obs.clusters:,}"
    if analysis.method.cov_type == "bootstrap":
        right["Resamples"] = f"{analysis.method.n_boot:,}"
    if options.learners:
        right["Folds x splits"] = f"{options.n_folds} x {options.n_repeats}"
    pairs = zip_longest(left.items(), (right | dict(more)).items(), fillvalue=("", ""))
    return Table([], [[f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], "lllr")


def _of_what(endpoint: Endpoint | None) -> str:
    """A mean time is modelled as the fraction of the horizon that is lost, hence its family."""
    return "" if endpoint is None or endpoint.is_chance else " of time lost/horizon"


def estimates_table(frame: pd.DataFrame, alpha: float) -> Table:
    """A `summary_frame`, as it is printed."""
    header = ["", *frame.columns[:4], f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, number(coef, 4, se), number(se, 4), number(z, se=1), p_value(p)]
        + [number(limit, se=se) for limit in limits]
        for name, coef, se, z, p, *limits in frame.itertuples()
    ]
    return Table(header, rows, "lrrrrrr")


def _variance(analysis: Analysis) -> Table:
    efficient = analysis.equation.efficient
    v1, v2, v_obs, total = analysis.components
    terms: list[tuple[Cell, str, float, bool]] = [
        (V1, "weighting the trial", v1, False),
        (LESS_V2, analysis.equation.reduced_by, 0.0 - v2, False),
        (TRIAL_PART, "the trial", v1 - v2, True),
        (V_OBS if efficient else THIRD_TERM, name_of_target(analysis.problem), v_obs, True),
        (TOTAL, f"both (plug-in SE {number(_plugin_se(analysis), 4)})", total, True),
    ]
    rows = [
        [term, meaning, number(value, 4), f"{value / total:.1%}" if is_part and total else ""]
        for term, meaning, value, is_part in terms
    ]
    return Table(["Plug-in variance", "From", "Value", "Share"], rows, "llrr")


def _plugin_se(analysis: Analysis) -> float:
    return float(np.sqrt(analysis.components["total"] / analysis.problem.sample.n_rct))


def _variance_notes(analysis: Analysis) -> Iterator[str]:
    v1, v2 = analysis.components[["V1", "V2"]]
    if v2 and v1:
        how = analysis.equation.reduced_by
        did = f"removed {v2 / v1:.1%} of" if v2 > 0 else f"added {-v2 / v1:.1%} to"
        yield (
            f"{how[0].upper()}{how[1:]} {did} the variance that the trial would have with "
            "weighting alone."
        )
    if analysis.method.cov_type != "plugin" or analysis.clustered:
        yield (
            "Report the standard error beside the estimate, "
            f"{number(float(analysis.estimate.se), 4)} ({covariance_label(analysis)}). The "
            f"plug-in's, {number(_plugin_se(analysis), 4)}, is shown only because it splits into "
            "parts."
        )


def name_of_target(problem: Problem) -> str:
    """Where the last part of the variance comes from."""
    return "the trial's outcomes" if problem.targets_trial else "the observational study"
