"""What a summary says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.censoring import follow_up_counts
from surrofuse.diagnostics.learner_checks import learner_losses
from surrofuse.diagnostics.overlap import capped_rows, zero_weight_rows
from surrofuse.errors import ARM_NAMES, FusionError, FusionWarning, count, listing
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference import parameters
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import cluster_counts
from surrofuse.nuisances.block import Block, Fit
from surrofuse.nuisances.declaration import Arms
from surrofuse.nuisances.follow_up import MEASURES
from surrofuse.nuisances.problem import Problem
from surrofuse.nuisances.requirements import what_is_lacking
from surrofuse.nuisances.sample import Sample
from surrofuse.nuisances.survival_fits import CoxFit
from surrofuse.tables import Cell, Report, Symbol, Table, level, number, p_value

V1 = Symbol("V1", "V₁", "$V_1$")
LESS_V2 = Symbol("-V2", "−V₂", "$-V_2$")
V_OBS = Symbol("V_obs", "V<sub>obs</sub>", r"$V_{\mathrm{obs}}$")
THIRD_TERM = Symbol("rho*B1'I^-1*B1", "ρB₁ᵀI⁻¹B₁", r"$\rho B_1^\top I^{-1} B_1$")
TOTAL = Symbol("n1*SE^2", "n₁·SE²", r"$n_1 \mathrm{SE}^2$")
NOISIER = 1.3


def summarise(analysis: Analysis, warnings: Sequence[FusionWarning], alpha: float) -> Report:
    """The header, the models, the estimates, the variance and the notes."""
    tables = [
        _header(analysis),
        models_table(analysis),
        estimates_table(parameters.wald_table(analysis.estimate, analysis.df, alpha), alpha),
        _variance(analysis),
    ]
    if analysis.problem.options.learners:
        losses = learner_losses(analysis)
        names = {"loss": "out-of-fold loss", "loss_of_constant": "constant", "loss_of_glm": "GLM"}
        tables.insert(2, Table.of(losses.drop(columns="learner").rename(columns=names)))
    if analysis.problem.sample.follow_up is not None:
        tables.insert(1, _follow_up(analysis.problem.sample))
    named = [f"{type(warning).__name__}: {warning}" for warning in warnings]
    notes = [*named, *_notes(analysis), *_inference_notes(analysis, alpha)]
    return Report("Long-term Treatment Effect", tables, notes)


def covariance_label(analysis: Analysis) -> str:
    """The covariance type, with what qualifies it."""
    method = analysis.method
    label = "influence function" if analysis.problem.options.learners else method.cov_type
    if method.cov_type == "sandwich" and not method.small_sample:
        label += ", uncorrected"
    return label + ", clustered" * (analysis.df < np.inf)


def _header(analysis: Analysis) -> Table:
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
    if counts := cluster_counts(sample):
        right["Clusters, trial/obs."] = f"{counts['rct']:,}/{counts['obs']:,}"
    if analysis.method.cov_type == "bootstrap":
        right["Resamples"] = f"{analysis.method.n_boot:,}"
    if options.learners:
        right["Folds x splits"] = f"{options.n_folds} x {options.n_repeats}"
    pairs = zip_longest(left.items(), right.items(), fillvalue=("", ""))
    return Table([], [[f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], "lllr")


def _follow_up(sample: Sample) -> Table:
    counts = follow_up_counts(sample)
    counts = counts if counts["competing"].any() else counts.drop(columns="competing")
    rows = [
        [
            f"{'Trial' if source == 'trial' else 'Obs.'}, {arm}",
            "landmark" if source == "trial" else "horizon",
            *(f"{n:,}" for n in row),
        ]
        for (source, arm), row in counts.iterrows()
    ]
    header = ["Follow-up", "Until the", *(name.capitalize() for name in counts)]
    return Table(header, rows, "ll" + "r" * counts.shape[1])


def models_table(analysis: Analysis) -> Table:
    """Each model's formula, and the rows that it is fitted on."""
    problem, rows = analysis.problem, []
    known = problem.options.known_propensity
    if known is not None:
        rows.append(["propensity", f"known: {known}", "", ""])
    for name, nuisance in ((n, each) for n, each in problem.nuisances.items() if each.listed):
        blocks = [fit.block for fit in analysis.splits[0] if fit.block.name == name]
        source = {"rct": "trial", "obs": "obs.", "both": "both"}[nuisance.fitted_on]
        by_arm = len(blocks) == 2 and nuisance.arms is not Arms.COUNTERFACTUAL
        sizes = "/".join(f"{len(block.rows):,}" for block in blocks[: 1 + by_arm])
        source += ", crossed" * blocks[0].crossed
        learner = f" by {blocks[0].learner.description}" if blocks[0].learner else ""
        learner += " (Cox)" * isinstance(analysis.splits[0].blocks[name, blocks[0].arm], CoxFit)
        rows.append([name, blocks[0].matrix.formula + learner, source + ", by arm" * by_arm, sizes])
    return Table(["Model", "Formula", "Fitted on", "Rows"], rows, "lwlr")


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
    terms: list[tuple[Cell, str, float]] = [
        (V1, "weighting the trial", v1),
        (LESS_V2, "adjusting for X" if efficient else "estimating the propensity", 0.0 - v2),
        (V_OBS if efficient else THIRD_TERM, "the observational study", v_obs),
        (
            TOTAL,
            f"total (SE {number(np.sqrt(total / analysis.problem.sample.n_rct), 4)})",
            total,
        ),
    ]
    rows = [
        [term, meaning, number(value, 4), f"{value / total:.1%}" if total else "-"]
        for term, meaning, value in terms
    ]
    return Table(["Plug-in variance", "From", "Value", "Share"], rows, "llrr")


def _notes(analysis: Analysis) -> Iterator[str]:
    problem, options = analysis.problem, analysis.problem.options
    if any(nuisance.ridge for nuisance in problem.nuisances.values()):
        yield "Every model is penalised, and the selection model is fitted by balancing its terms."
    if options.population == "obs":
        yield (
            "This is the effect in the observational population. It needs Assumptions 4 and 5: "
            "given X the potential outcomes are alike in both studies, and given X and S the "
            "observational treatment is unconfounded. The trial must also cover that population."
        )
    elif options.arm_rule:
        yield (
            "Assumes that the mean outcome given X, S and T is the same in both studies "
            "(Assumption 3). See sensitivity()."
        )
    else:
        yield "Assumes that the treatment acts only through S. See test_direct_effect()."
    if (follow_up := problem.sample.follow_up) is not None:
        yield (
            f"The means are each arm's {MEASURES[follow_up.endpoint.measure]} up to the horizon. "
            "Assumes that leaving the observational study is independent of the event, given X, S "
            "and T."
        )
        if follow_up.coarsened:
            yield f"To save time, the Cox models put the times on a grid of {len(follow_up.grid)}."
    yield from problem.notes
    yield from _levels_outside_the_trial(problem)
    if outside := zero_weight_rows(analysis):
        yield (
            f"Zero selection weight goes to {count(outside, 'observational row')} "
            "with a level or pattern that the trial, or their arm of it, lacks."
        )
    if options.weight_cap is not None:
        arms = ARMS if options.arm_rule else ARMS[:1]
        touched = max(sum(capped_rows(split, arm) for arm in arms) for split in analysis.splits)
        most = "up to " * (len(analysis.splits) > 1)
        yield (
            f"Selection weights are capped at {options.weight_cap:g}, which lowers {most}"
            f"{count(touched, 'observational row')}."
        )
    for fit in analysis.splits[0]:
        yield from _left_out(fit.block)
        yield from _one_arm_only(fit, analysis)
    if analysis.normalized_se and (gain := analysis.estimate.se / analysis.normalized_se) > NOISIER:
        yield (
            f"normalize=True would divide the standard error by about {gain:.1f}. With a known "
            "propensity, plain sums multiply any chance imbalance in the arms' sizes by the "
            "outcome's distance from zero."
        )


def _levels_outside_the_trial(problem: Problem) -> Iterator[str]:
    """These are allowed, but may be misspellings."""
    matrices = problem.matrices.values()
    levels = {
        name: values
        for matrix in matrices
        for name, values in matrix.levels.items()
        if matrix.n == problem.sample.n
    }
    for name, values in levels.items():
        if len(values.categories) == 1:
            yield f"{name!r} is constant, so it adjusts for nothing."
        alone = values[has_new_level(values, problem.sample.rows("rct"))]
        if len(alone):
            yield (
                f"{name!r} is {listing(alone.unique(), most=3)} in "
                f"{count(len(alone), 'observational row')}, and in no trial row."
            )


def _left_out(block: Block) -> Iterator[str]:
    lost = block.unpredicted
    if block.nuisance.only_for_variance and lost.size:
        yield (
            f"{what_is_lacking(block, lost)[0]}. The {block.title} takes that effect as average, "
            "which randomization makes harmless."
        )
    elif block.learner is None and block.nuisance.solver is None and block.basis.null.size:
        names = np.delete(block.matrix.names, block.basis.kept).tolist()
        yield f"The {block.title} leaves out {listing(names, most=3)}: constant or redundant there."


def _one_arm_only(fit: Fit, analysis: Analysis) -> Iterator[str]:
    """Separation by a rare level, which is no cause for a warning."""
    sample = analysis.problem.sample
    if (
        fit.limit is not None
        and fit.limit.ndim == 1
        and not fit.separated_rows(sample.weights).any()
    ):
        rows = fit.block.rows[fit.block.rows < sample.n_rct]
        if certain := np.count_nonzero(fit.limit[rows]):
            yield (
                f"The {fit.block.title} is certain of {count(certain, 'trial row')} with a rare "
                "level or pattern. No row gets an unbounded weight from that."
            )


def _inference_notes(analysis: Analysis, alpha: float) -> Iterator[str]:
    draws = analysis.estimate.replicates
    if draws is not None:
        low, high = map(
            number, parameters.percentile_intervals(analysis.estimate, alpha).loc["ate"]
        )
        yield (
            f"Bootstrap with seed {analysis.method.seed}: {draws.separated.sum():,} resamples "
            f"separated and are kept; {draws.failed.sum():,} failed and are left out. The "
            f"{level(alpha)} percentile interval of the effect is [{low}, {high}]."
        )
    if analysis.method.fell_back:
        yield "A model separates, so the sandwich is used in place of the default plug-in."
    if analysis.problem.options.learners:
        yield f"Every nuisance is cross-fitted, with seed {analysis.method.seed}."
    elif analysis.method.cov_type == "plugin" and analysis.equation.efficient:
        yield "The plug-in standard error needs every model to be right. The sandwich does not."
    counts, cluster = cluster_counts(analysis.problem.sample), analysis.problem.sample.cluster
    if cluster is not None and (shared := sum(counts.values()) - cluster.max() - 1):
        yield f"Both frames have {count(shared, 'cluster label')} in common; each is one cluster."
    if analysis.df < np.inf:
        yield f"Tests and intervals use the t distribution with {analysis.df:g} degrees of freedom."
    if analysis.problem.family.binary and analysis.problem.scale == (0, 1):
        yield _ratios(analysis, alpha)


def _ratios(analysis: Analysis, alpha: float) -> str:
    try:
        ratios = {
            "Risk ratio": parameters.risk_ratio(analysis, alpha),
            "odds ratio": parameters.odds_ratio(analysis, alpha),
        }
    except FusionError:
        means = zip(ARMS, analysis.estimate.means, strict=True)
        arms = " and ".join(ARM_NAMES[arm] for arm, mean in means if not 0 < mean < 1)
        return (
            f"The {arms} mean is outside (0, 1), which weighting and the correction terms do not "
            "rule out. No risk or odds ratio is shown."
        )
    parts = (
        f"{name} {number(r['estimate'])} [{number(r['ci_lower'])}, {number(r['ci_upper'])}]"
        for name, r in ratios.items()
    )
    return "; ".join(parts) + "."
