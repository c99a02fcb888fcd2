"""Build the summary of a single fit. The summary of pooled fits reuses several of its parts.

One table splits the plug-in variance into parts, for a trial of n1 rows::

    n1·SE² = V1 − V2 + V_obs

V1 is the variance from the trial under weighting alone. V2 is the amount that is removed by
estimating the propensity score, or by adjusting for the covariates. V_obs is the variance from the
observational study.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.learner_checks import tabulate_learner_losses
from surrofuse.display.numbers import format_heading, format_number, format_p_value
from surrofuse.display.printable import Report
from surrofuse.display.tables import Cell, Symbol, Table
from surrofuse.errors import ARM_NAMES, Doubt
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.wald import wald_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.assumptions import state_assumptions
from surrofuse.results.summary.flow_tables import follow_up_table
from surrofuse.results.summary.models_table import models_table
from surrofuse.results.summary.notes import inference_notes, model_notes, ratio_notes
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.trial_check import trial_outcome_notes
from surrofuse.sources import OBS, TRIAL

V1 = Symbol("V1", "V₁", "$V_1$")
MINUS_V2 = Symbol("-V2", "−V₂", "$-V_2$")
V1_MINUS_V2 = Symbol("V1 - V2", "V₁ − V₂", "$V_1 - V_2$")
V_OBS = Symbol("V_obs", "V<sub>obs</sub>", r"$V_{\mathrm{obs}}$")
V_OBS_THEOREM_3 = Symbol("rho*B1'I^-1*B1", "ρB₁ᵀI⁻¹B₁", r"$\rho B_1^\top I^{-1} B_1$")
TOTAL = Symbol("n1*SE^2", "n₁·SE²", r"$n_1 \mathrm{SE}^2$")


def summarise_fit(fits: FitSet, doubts: Sequence[Doubt], alpha: float) -> Report:
    """Build the summary's tables and notes. `doubts` are the warnings that the fit raised."""
    analysis = fits.first
    record = FitRecord(fits)
    models, formula_notes = models_table(record)

    tables = [*opening_tables(record, {}), models]
    if analysis.problem.options.learners:
        tables.append(_learner_losses_table(analysis))
    tables.append(estimates_table(wald_table(analysis.parameters, alpha), alpha))
    tables.append(_variance_table(analysis))

    notes = leading_notes(fits, record, doubts, alpha)
    notes += model_notes(record)
    notes += formula_notes
    notes += inference_notes(analysis, alpha)
    notes += _variance_notes(analysis)
    return Report("Long-term Treatment Effect", tables, notes)


def leading_notes(
    fits: FitSet, record: FitRecord, doubts: Sequence[Doubt], alpha: float
) -> list[str]:
    """Return the most important notes: warnings, the trial's outcomes, ratios and assumptions."""
    notes = [str(doubt) for doubt in doubts]
    notes += trial_outcome_notes(fits, alpha)
    notes += ratio_notes(fits, alpha)
    main_assumption, *other_assumptions = state_assumptions(record)
    if not record.targets_trial:
        main_assumption += " See sensitivity()."
    notes.append(" ".join([main_assumption, *other_assumptions]))
    return notes


def opening_tables(record: FitRecord, extra_counts: Mapping[str, str]) -> list[Table]:
    """Return the header, which ends with `extra_counts`, and any table of follow-up."""
    tables = [_header_table(_list_settings(record), {**_list_counts(record), **extra_counts})]
    if record.follow_up:
        tables.append(follow_up_table(record, lambda arm: ARM_NAMES[arm], "Time"))
    return tables


def covariance_label(analysis: Analysis) -> str:
    """Name the kind of covariance, as in 'sandwich, clustered'."""
    method = analysis.method
    label = "influence function" if analysis.problem.options.learners else method.cov_type
    if method.cov_type == "sandwich" and not method.small_sample:
        label += ", uncorrected"
    if analysis.clustered:
        label += ", clustered"
    return label


def _header_table(left: Mapping[str, str], right: Mapping[str, str]) -> Table:
    """Lay out two lists of labelled values side by side, as a statsmodels summary does."""
    rows = []
    for left_entry, right_entry in zip_longest(left.items(), right.items(), fillvalue=("", "")):
        left_label, left_value = left_entry
        right_label, right_value = right_entry
        rows.append([_add_colon(left_label), left_value, _add_colon(right_label), right_value])
    return Table([], rows, "lllr")


def _add_colon(label: str) -> str:
    """End a label with a colon. The shorter half of the header is padded with empty labels."""
    return f"{label}:" if label else ""


def _list_settings(record: FitRecord) -> dict[str, str]:
    """Return the left half of the header, which says what was estimated and how."""
    problem = record.problem
    options = problem.options
    endpoint = options.endpoint
    family = problem.family.description
    if endpoint is not None and not endpoint.is_probability:
        # A mean time is modelled as the fraction of the horizon that is lost to the event.
        family += " of time lost/horizon"

    settings = {
        "Estimator": record.analysis.equation.name,
        "Outcome": problem.outcome_name,
        "Family": family,
        "Population": {TRIAL: "trial", OBS: "observational"}[options.population],
        "Covariance": covariance_label(record.analysis),
        "Weights": "normalized" if options.normalize else "not normalized",
    }
    if endpoint is not None:
        settings["Measure"] = endpoint.measure
        if endpoint.cause is not None:
            settings["Measure"] += f" of cause {endpoint.cause}"
        settings["Horizon"] = f"{endpoint.horizon:g}"
        if endpoint.landmark is not None:
            settings["Landmark"] = f"{endpoint.landmark:g}"
    return settings


def _list_counts(record: FitRecord) -> dict[str, str]:
    """Return the right half of the header, which counts rows, clusters, resamples and folds."""
    options = record.problem.options
    method = record.analysis.method
    trial = record.flow[TRIAL]
    obs = record.flow[OBS]

    counts = {
        "Trial rows": f"{trial.analysed:,}",
        "Trial treated/control": _join_counts(*trial.by_arm.values()),
        "Observational rows": f"{obs.analysed:,}",
    }
    if obs.by_arm:
        counts["Obs. treated/control"] = _join_counts(*obs.by_arm.values())
    if record.targets_trial and options.endpoint is None:
        n_outcomes = [len(record.problem.sample.trial_rows_with_outcome(arm)) for arm in ARMS]
        counts["Outcomes, treated/control"] = _join_counts(*n_outcomes)
    if trial.clusters is not None:
        counts["Clusters, trial/obs."] = f"{trial.clusters:,}/{obs.clusters:,}"
    if method.cov_type == "bootstrap":
        counts["Resamples"] = f"{method.n_boot:,}"
    if options.learners:
        counts["Folds x splits"] = f"{options.n_folds} x {options.n_repeats}"
    return counts


def _join_counts(n_treated: int, n_control: int) -> str:
    return f"{n_treated:,}/{n_control:,}"


def _learner_losses_table(analysis: Analysis) -> Table:
    """Compare each machine-learning model's loss with that of a constant and of a GLM."""
    headings = {"loss": "out-of-fold loss", "loss_of_constant": "constant", "loss_of_glm": "GLM"}
    return Table.from_frame(
        tabulate_learner_losses(analysis).drop(columns="learner").rename(columns=headings)
    )


def estimates_table(frame: pd.DataFrame, alpha: float) -> Table:
    """Format a frame of estimates that has the columns of a result's `summary_frame`."""
    header = ["", *frame.columns[:4], f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = []
    for name, coef, se, statistic, pvalue, lower, upper in frame.itertuples():
        estimate = [format_number(coef, 4, se), format_number(se, 4)]
        test = [format_number(statistic, se=1), format_p_value(pvalue)]
        interval = [format_number(lower, se=se), format_number(upper, se=se)]
        rows.append([name, *estimate, *test, *interval])
    return Table(header, rows, "lrrrrrr")


def _variance_table(analysis: Analysis) -> Table:
    """Show the parts of the plug-in variance, and each study's share of the total."""
    v1, v2, v_obs, total = analysis.variance_components
    # For IPW and the index form of the surrogate index, the paper's Theorem 3 gives V_obs.
    v_obs_symbol = V_OBS if analysis.equation.efficient else V_OBS_THEOREM_3
    minus_v2 = 0.0 - v2  # Unlike -v2, this is not printed as "-0" if V2 is zero.

    def value_and_share(value: float) -> list[str]:
        return [format_number(value, 4), f"{value / total:.1%}" if total else ""]

    rows: list[list[Cell]] = [
        [V1, "weighting the trial", format_number(v1, 4), ""],
        [MINUS_V2, analysis.equation.v2_description, format_number(minus_v2, 4), ""],
        [V1_MINUS_V2, "the trial", *value_and_share(v1 - v2)],
        [v_obs_symbol, name_source_of_v_obs(analysis.problem), *value_and_share(v_obs)],
        [
            TOTAL,
            f"both (plug-in SE {format_number(_plugin_se(analysis), 4)})",
            *value_and_share(total),
        ],
    ]
    return Table(["Plug-in variance", "From", "Value", "Share"], rows, "llrr")


def _plugin_se(analysis: Analysis) -> float:
    return float(np.sqrt(analysis.variance_components["total"] / analysis.problem.sample.n_rct))


def _variance_notes(analysis: Analysis) -> Iterator[str]:
    """Explain V2, and say which standard error to report if the table of parts shows another."""
    v1, v2 = analysis.variance_components[["V1", "V2"]]
    if v1 and v2:
        cause = format_heading(analysis.equation.v2_description)
        change = f"removed {v2 / v1:.1%} of" if v2 > 0 else f"added {-v2 / v1:.1%} to"
        yield f"{cause} {change} the variance that the trial would have with weighting alone."
    if analysis.method.cov_type != "plugin" or analysis.clustered:
        yield (
            "Report the standard error in the table of estimates, "
            f"{format_number(float(analysis.estimate.se), 4)} ({covariance_label(analysis)}). The "
            f"plug-in standard error, {format_number(_plugin_se(analysis), 4)}, is shown only "
            "because its variance can be split into parts."
        )


def name_source_of_v_obs(problem: Problem) -> str:
    """Name the data that V_obs comes from. With target_on="trial" they are the trial's outcomes."""
    return "the trial's outcomes" if problem.targets_trial else "the observational study"
