"""A summary's notes: each choice that was made for the user."""

import itertools
from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import capped_rows, zero_weight_rows
from surrofuse.display.numbers import level, number, ratio_cells
from surrofuse.effects.ratios import ratios
from surrofuse.errors import ARM_NAMES, FusionError, count, listing
from surrofuse.fitting.requirements import what_is_lacking
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.arm_means import percentile_intervals
from surrofuse.inference.method import Fallback
from surrofuse.inference.units import cluster_counts
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.models_table import terms_left_out
from surrofuse.results.summary.record import Record
from surrofuse.sources import TRIAL

NOISIER = 1.3

FALLBACK_REASONS = {
    Fallback.SEPARATION: "A model separates",
    Fallback.MODEL_VARIANCE: (
        "The residuals contradict the variance that the outcome model assumes (overdispersion or "
        "unequal variances)"
    ),
    Fallback.SMALL_ARM: "An arm is small",
}


def model_notes(record: Record) -> Iterator[str]:
    """On the rows and the models."""
    analysis, problem, options = record.analysis, record.problem, record.problem.options
    if (follow_up := problem.sample.follow_up) is not None:
        if not analysis.equation.efficient:
            yield (
                "The censoring model has no effect on this estimator, which imputes from the event "
                "models alone. TMLE and DoublyRobust use both."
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
        arms = ARMS if options.direct_effect else ARMS[:1]
        touched = max(sum(capped_rows(split, arm) for arm in arms) for split in analysis.splits)
        most = "up to " if len(analysis.splits) > 1 else ""
        yield (
            f"Selection weights are capped at {options.weight_cap:g}, which lowers {most}"
            f"{count(touched, 'observational row')}."
        )
    yield from terms_left_out(record)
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
    """Note levels that only the observational study has, which may be misspellings."""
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
        alone = values[has_new_level(values, problem.sample.rows(TRIAL))]
        if len(alone):
            yield (
                f"{name!r} is {listing(alone.unique(), most=3)} in "
                f"{count(len(alone), 'observational row')}, and in no trial row."
            )


def _left_out(block: Block) -> Iterator[str]:
    lost = block.unpredicted
    if block.nuisance.sparse_data.only_for_variance and lost.size:
        yield (
            f"{what_is_lacking(block, lost)[0]}. The {block.title} takes that effect as average, "
            "which randomization makes harmless."
        )
    elif block.learner is None and block.nuisance.solver is None and block.basis.null.size:
        names = np.delete(block.matrix.names, block.basis.kept).tolist()
        yield f"The {block.title} leaves out {listing(names, most=3)}: constant or redundant there."


def _one_arm_only(fit: ModelFit, analysis: Analysis) -> Iterator[str]:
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


def inference_notes(analysis: Analysis, alpha: float) -> Iterator[str]:
    """On the standard errors."""
    draws = analysis.estimate.replicates
    if draws is not None:
        low, high = map(number, percentile_intervals(analysis.estimate, alpha).loc["ate"])
        yield (
            f"Bootstrap with seed {analysis.method.seed}: {draws.separated.sum():,} resamples "
            f"separated and are kept; {draws.failed.sum():,} failed and are left out. The "
            f"{level(alpha)} percentile interval of the effect is [{low}, {high}]."
        )
    if analysis.method.fell_back:
        reason = FALLBACK_REASONS[analysis.method.fell_back]
        yield f"{reason}, so the sandwich is used in place of the default plug-in."
    if analysis.problem.options.learners:
        yield f"Every nuisance is cross-fitted, with seed {analysis.method.seed}."
    elif (
        analysis.method.cov_type == "plugin"
        and analysis.equation.efficient
        and not analysis.problem.targets_trial
    ):
        yield "The plug-in standard error needs every model to be right. The sandwich does not."
    counts, cluster = cluster_counts(analysis.problem), analysis.problem.sample.cluster
    if cluster is not None and (shared := sum(counts.values()) - cluster.max() - 1):
        yield f"Both frames have {count(shared, 'cluster label')} in common; each is one cluster."
    if (analysis.parameter_df < analysis.design_df).any():
        effect, treated, control = (f"{df:,.1f}" for df in analysis.parameter_df)
        yield (
            "Because an arm is small, intervals use the t distribution with Welch-Satterthwaite "
            f"degrees of freedom: {effect} for the effect, {treated} for the treated mean and "
            f"{control} for the control mean."
        )
    elif analysis.df < np.inf:
        yield f"Intervals use the t distribution with {analysis.df:,.0f} degrees of freedom."


def ratio_notes(fits: FitSet, alpha: float) -> Iterator[str]:
    """The ratios of a probability or a count."""
    try:
        found = ratios(fits, alpha)
    except FusionError as error:
        means = np.array([summary.parameters.values[1:] for summary in fits.summaries])
        outside = (abs(means - 0.5) >= 0.5).any(axis=0)
        if not (outside.any() and fits.problem.is_chance):
            yield str(error)
            return
        yield (
            f"The {' and '.join(ARM_NAMES[arm] for arm in itertools.compress(ARMS, outside))} "
            "mean is outside (0, 1), which weighting and the correction terms do not rule out. "
            "No risk or odds ratio is shown."
        )
        return
    parts = [" ".join([name, *ratio_cells(ratio)]) for name, ratio in found.items()]
    if parts:
        yield "; ".join(parts).capitalize() + "."
