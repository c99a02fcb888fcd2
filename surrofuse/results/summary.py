"""What a summary says."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.at_risk import follow_up_counts
from surrofuse.diagnostics.learner_checks import learner_losses
from surrofuse.display.numbers import number, p_value
from surrofuse.display.report import Report
from surrofuse.display.tables import Cell, Symbol, Table
from surrofuse.errors import ARM_NAMES, Doubt
from surrofuse.fitting.declaration import Arms
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import BOTH, FOLLOWED, OBS, TRIAL
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import cluster_counts
from surrofuse.inference.wald import wald_table
from surrofuse.results.long_formulas import abbreviated
from surrofuse.results.notes import (
    inference_notes,
    model_notes,
    ratio_notes,
    with_pointer,
)

V1 = Symbol("V1", "V₁", "$V_1$")
LESS_V2 = Symbol("-V2", "−V₂", "$-V_2$")
TRIAL_PART = Symbol("V1 - V2", "V₁ − V₂", "$V_1 - V_2$")
V_OBS = Symbol("V_obs", "V<sub>obs</sub>", r"$V_{\mathrm{obs}}$")
THIRD_TERM = Symbol("rho*B1'I^-1*B1", "ρB₁ᵀI⁻¹B₁", r"$\rho B_1^\top I^{-1} B_1$")
TOTAL = Symbol("n1*SE^2", "n₁·SE²", r"$n_1 \mathrm{SE}^2$")


def summarise(
    analysis: Analysis, doubts: Sequence[Doubt], check: Iterable[str], alpha: float
) -> Report:
    """The header, the models, the estimates, the variance and the notes."""
    models, terms = models_table(analysis)
    tables = [
        header_table(analysis, {}),
        models,
        estimates_table(wald_table(analysis.parameters, alpha), alpha),
        _variance(analysis),
    ]
    if analysis.problem.options.learners:
        losses = learner_losses(analysis)
        names = {"loss": "out-of-fold loss", "loss_of_constant": "constant", "loss_of_glm": "GLM"}
        tables.insert(2, Table.of(losses.drop(columns="learner").rename(columns=names)))
    if analysis.problem.sample.follow_up is not None:
        tables.insert(1, follow_up_table(analysis.problem))
    notes = [
        *map(str, doubts),
        *terms,
        *with_pointer(analysis.problem),
        *check,
        *model_notes(analysis),
        *_variance_notes(analysis),
        *inference_notes(analysis, alpha),
        *ratio_notes([analysis], alpha),
    ]
    return Report("Long-term Treatment Effect", tables, notes)


def covariance_label(analysis: Analysis) -> str:
    """The covariance type, with what qualifies it."""
    method = analysis.method
    label = "influence function" if analysis.problem.options.learners else method.cov_type
    if method.cov_type == "sandwich" and not method.small_sample:
        label += ", uncorrected"
    return label + ", clustered" * analysis.clustered


def header_table(analysis: Analysis, more: Mapping[str, str]) -> Table:
    """What was estimated, and from how many rows."""
    sample, options = analysis.problem.sample, analysis.problem.options
    left = {
        "Estimator": analysis.equation.name,
        "Outcome": analysis.problem.outcome_name,
        "Family": analysis.problem.family.description,
        "Population": {"rct": "trial", "obs": "observational"}[options.population],
        "Covariance": covariance_label(analysis),
        "Weights": "normalized" if options.normalize else "not normalized",
    }
    if (endpoint := options.endpoint) is not None:
        cause = "" if endpoint.cause is None else f" of cause {endpoint.cause}"
        left |= {"Measure": endpoint.measure + cause, "Horizon": f"{endpoint.horizon:g}"}
        left |= {} if endpoint.landmark is None else {"Landmark": f"{endpoint.landmark:g}"}
    right = {}
    for source, name in (("rct", "Trial"), ("obs", "Observational")):
        right[f"{name} rows"] = f"{len(sample.rows(source)):,}"
        if source == "rct" or options.arm_rule:
            sizes = (f"{len(sample.rows(source, arm)):,}" for arm in ARMS)
            right[f"{'Trial' if source == 'rct' else 'Obs.'} treated/control"] = "/".join(sizes)
    if analysis.problem.informant == FOLLOWED:
        right["Followed treated/control"] = "/".join(f"{len(sample.followed(a)):,}" for a in ARMS)
    if counts := cluster_counts(analysis.problem):
        right["Clusters, trial/obs."] = f"{counts['rct']:,}/{counts['obs']:,}"
    if analysis.method.cov_type == "bootstrap":
        right["Resamples"] = f"{analysis.method.n_boot:,}"
    if options.learners:
        right["Folds x splits"] = f"{options.n_folds} x {options.n_repeats}"
    pairs = zip_longest(left.items(), (right | dict(more)).items(), fillvalue=("", ""))
    return Table([], [[f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], "lllr")


def follow_up_table(problem: Problem) -> Table:
    """What became of each arm's rows."""
    counts = follow_up_counts(problem)
    competing = any(fates.competing for fates in counts.values())
    shown = ["events", *["competing"] * competing, "lost", "at_risk"]
    rows = [
        [
            ("Obs." if source == OBS else "Trial") + ("" if arm is None else f", {ARM_NAMES[arm]}"),
            "landmark" if source == TRIAL else "horizon",
            *(f"{getattr(row, name):,}" for name in shown),
        ]
        for (source, arm), row in counts.items()
    ]
    header = ["Follow-up", "Until the", *(name.replace("_", " ").capitalize() for name in shown)]
    return Table(header, rows, "ll" + "r" * len(shown))


def models_table(analysis: Analysis) -> tuple[Table, list[str]]:
    """Each model's formula and rows, and the notes that spell out what long formulas share."""
    problem, rows = analysis.problem, []
    known = problem.options.known_propensity
    if known is not None:
        rows.append(["propensity", f"known: {known}", "", ""])
    listed = {name: nuisance for name, nuisance in problem.nuisances.items() if nuisance.listed}
    fitted = {fit.block.name: fit.block.matrix.formula for fit in analysis.splits[0]}
    formulas, notes = abbreviated({name: fitted[name] for name in listed})
    for name, nuisance in listed.items():
        blocks = [fit.block for fit in analysis.splits[0] if fit.block.name == name]
        source = {TRIAL: "trial", OBS: "obs."}.get(nuisance.fitted_on, nuisance.fitted_on)
        by_arm = len(blocks) == 2 and nuisance.arms is not Arms.COUNTERFACTUAL
        sizes = "/".join(f"{len(block.rows):,}" for block in blocks[: 1 + by_arm])
        source += ", crossed" * blocks[0].crossed
        shared = nuisance.fitted_on in (OBS, BOTH) and not problem.options.arm_rule
        learner = f" by {blocks[0].learner.description}" if blocks[0].learner else ""
        learner += " (Cox)" * isinstance(analysis.splits[0].blocks[name, blocks[0].arm], CoxFit)
        rows.append(
            [
                name,
                formulas[name] + learner,
                source + (", for each arm" if shared else ", by arm") * by_arm,
                sizes,
            ]
        )
    return Table(["Model", "Formula", "Fitted on", "Rows"], rows, "lwlr"), notes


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
        (V_OBS if efficient else THIRD_TERM, informant_name(analysis.problem), v_obs, True),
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


def informant_name(problem: Problem) -> str:
    """Where the last part of the variance comes from."""
    return "the followed rows" if problem.informant == FOLLOWED else "the observational study"
