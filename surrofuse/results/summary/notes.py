"""Write the notes of a summary, which tell the user about the choices that the package made."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import count_capped_rows, count_zero_weight_rows
from surrofuse.display.numbers import format_confidence_level, format_number, format_ratio_cells
from surrofuse.effects.ratios import suitable_ratios
from surrofuse.errors import ARM_NAMES, FusionError, format_count, format_values
from surrofuse.fitting.requirements import explain_undetermined_rows
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.arm_means import percentile_intervals
from surrofuse.inference.method import Fallback
from surrofuse.inference.units import cluster_counts
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.models_table import cox_without_terms_notes
from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import TRIAL

MIN_NORMALIZATION_GAIN = 1.3
"""A note suggests normalize=True if that would divide the standard error by more than this."""

FALLBACK_REASONS = {
    Fallback.SEPARATION: "A model has separation (it predicts some rows perfectly)",
    Fallback.MODEL_VARIANCE: (
        "The residuals contradict the variance that the outcome model assumes (overdispersion or "
        "unequal variances)"
    ),
    Fallback.SMALL_ARM: "An arm is small",
}


def model_notes(record: FitRecord) -> Iterator[str]:
    """Yield the notes on the data, the weights and the nuisance models."""
    analysis = record.analysis
    yield from _censoring_notes(analysis)
    yield from record.problem.notes
    yield from _category_notes(record.problem)
    yield from _selection_weight_notes(analysis)
    yield from cox_without_terms_notes(record)
    # Only cross-fitting has more than one split of the data. The notes describe the first.
    for fit in analysis.splits[0]:
        yield from _undetermined_term_notes(fit.submodel)
        yield from _harmless_separation_notes(fit, analysis)
    yield from _normalization_notes(analysis)


def _censoring_notes(analysis: Analysis) -> Iterator[str]:
    """Note how the Cox models of a censored outcome were used."""
    follow_up = analysis.problem.sample.follow_up
    if follow_up is None:
        return
    if not analysis.equation.efficient:
        yield (
            "The censoring model has no effect on this estimator, which predicts the outcome from "
            "the event models alone. TMLE and DoublyRobust use both kinds of model."
        )
    if follow_up.has_coarse_grid:
        yield (
            "To save time, the Cox models group the follow-up times on a grid of "
            f"{len(follow_up.grid)} points."
        )


def _category_notes(problem: Problem) -> Iterator[str]:
    """Note a constant categorical variable, and levels that the trial lacks, which may be typos."""
    variables: dict[str, pd.Categorical] = {}
    for matrix in problem.matrices.values():
        if matrix.n_rows == problem.sample.n:  # The matrix has the rows of both studies.
            variables.update(matrix.levels)
    for name, values in variables.items():
        if len(values.categories) == 1:
            yield f"{name!r} is constant, so it adjusts for nothing."
        not_in_trial = values[has_new_level(values, problem.sample.rows(TRIAL))]
        if len(not_in_trial):
            yield (
                f"{name!r} is {format_values(not_in_trial.unique(), most=3)} in "
                f"{format_count(len(not_in_trial), 'observational row')}, and in no trial row."
            )


def _selection_weight_notes(analysis: Analysis) -> Iterator[str]:
    """Count the observational rows whose selection weight is zero, or was lowered to the cap."""
    n_zero = count_zero_weight_rows(analysis)
    if n_zero:
        yield (
            f"The selection weight is zero for {format_count(n_zero, 'observational row')} with a "
            "level, or a combination of values, that does not occur in the trial or in the same "
            "arm of the trial."
        )
    options = analysis.problem.options
    if options.weight_cap is None:
        return
    # Without a direct effect both arms use the same observational rows, which are counted once.
    arms = ARMS if options.direct_effect else ARMS[:1]
    n_capped_by_split = [
        sum(count_capped_rows(split, arm) for arm in arms) for split in analysis.splits
    ]
    up_to = "up to " if len(analysis.splits) > 1 else ""
    yield (
        f"Selection weights are capped at {options.weight_cap:g}, which lowers the weight of "
        f"{up_to}{format_count(max(n_capped_by_split), 'observational row')}."
    )


def _undetermined_term_notes(submodel: Submodel) -> Iterator[str]:
    """Note the terms of one model whose coefficients its fitting rows do not determine."""
    unpredicted_rows = submodel.unpredictable_rows
    is_glm = submodel.learner is None and submodel.nuisance.solver is None
    # A model that is `only_for_variance` adds precision, and its predictions cannot cause bias.
    if submodel.nuisance.sparse_data.only_for_variance and unpredicted_rows.size:
        cause, _ = explain_undetermined_rows(submodel, unpredicted_rows)
        yield (
            f"{cause}. The {submodel.title} sets that effect to the average. This causes no bias, "
            "because the trial is randomized."
        )
    elif is_glm and submodel.basis.null_directions.size:
        names = np.delete(submodel.matrix.names, submodel.basis.independent_columns).tolist()
        yield (
            f"The {submodel.title} omits {format_values(names, most=3)}. An omitted column is "
            "constant, or collinear with other columns, in the rows that the model is fitted on."
        )


def _harmless_separation_notes(fit: ModelFit, analysis: Analysis) -> Iterator[str]:
    """Note separation by a rare level, if it does no harm and so has raised no warning."""
    sample = analysis.problem.sample
    # Under separation, `separation_sign` is non-zero on the rows whose linear predictor runs to
    # infinity. With cross-fitting it has an axis for the folds, and no note is written.
    if fit.separation_sign is None or fit.separation_sign.ndim != 1:
        return
    if fit.flag_separated_rows(sample.weights).any():
        return
    trial_rows = fit.submodel.rows[fit.submodel.rows < sample.n_rct]
    n_certain = np.count_nonzero(fit.separation_sign[trial_rows])
    if n_certain:
        yield (
            f"The {fit.submodel.title} predicts a probability of 0 or 1 for "
            f"{format_count(n_certain, 'trial row')} with a rare level or combination of values. "
            "This does not give any row an unbounded weight."
        )


def _normalization_notes(analysis: Analysis) -> Iterator[str]:
    """Suggest normalized weights if they would give a much smaller standard error."""
    if not analysis.normalized_se:
        return
    gain = analysis.estimate.se / analysis.normalized_se
    if gain > MIN_NORMALIZATION_GAIN:
        yield (
            f"normalize=True would divide the standard error by about {gain:.1f}. The weights are "
            "not normalized and the mean outcome is far from zero, so a random difference in the "
            "arms' sizes inflates the variance."
        )


def inference_notes(analysis: Analysis, alpha: float) -> Iterator[str]:
    """Yield the notes on how the standard errors and the intervals were computed."""
    method = analysis.method
    problem = analysis.problem
    replicates = analysis.estimate.replicates
    if replicates is not None:
        low, high = map(format_number, percentile_intervals(analysis.estimate, alpha).loc["ate"])
        yield (
            f"The bootstrap used seed {method.seed}. Of its resamples, "
            f"{replicates.separated.sum():,} had separation and are kept, and "
            f"{replicates.failed.sum():,} failed and are excluded. The "
            f"{format_confidence_level(alpha)} percentile interval of the effect is [{low}, "
            f"{high}]."
        )
    if method.fallback_reason:
        yield describe_fallback(method.fallback_reason)
    if problem.options.learners:
        yield f"Every nuisance model is cross-fitted, with seed {method.seed}."
    elif method.cov_type == "plugin" and analysis.equation.efficient and not problem.targets_trial:
        yield (
            "The plug-in standard error is valid only if every model is correctly specified. The "
            "sandwich standard error does not need this assumption."
        )
    yield from _shared_cluster_notes(problem)
    yield from _degrees_of_freedom_notes(analysis)


def describe_fallback(reason: Fallback) -> str:
    """Say why the sandwich variance replaced the default plug-in variance."""
    return (
        f"{FALLBACK_REASONS[reason]}, so the sandwich standard error is used in place of the "
        "default plug-in standard error."
    )


def _shared_cluster_notes(problem: Problem) -> Iterator[str]:
    """Note the cluster labels that occur in both studies."""
    cluster = problem.sample.cluster
    if cluster is None:
        return
    n_distinct = cluster.max() + 1  # The clusters are numbered from 0.
    n_shared = sum(cluster_counts(problem).values()) - n_distinct
    if n_shared:
        yield (
            f"The two frames have {format_count(n_shared, 'cluster label')} in common. Rows with "
            "the same label are treated as one cluster."
        )


def _degrees_of_freedom_notes(analysis: Analysis) -> Iterator[str]:
    """Give the degrees of freedom, if the intervals use the t distribution."""
    # `design_df` comes from the number of clusters or of trial outcomes. A small arm can lower it.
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
    """Give the ratios of the arm means that suit the outcome, or say why they do not exist."""
    try:
        ratios_by_name = suitable_ratios(fits, alpha)
    except FusionError as error:
        yield _explain_missing_ratios(fits, error)
        return
    parts = [" ".join([name, *format_ratio_cells(ratio)]) for name, ratio in ratios_by_name.items()]
    if parts:
        yield "; ".join(parts).capitalize() + "."


def _explain_missing_ratios(fits: FitSet, error: FusionError) -> str:
    """Name any arm whose estimated probability is outside (0, 1), or else quote the error."""
    # The parameters are the effect and then the arm means, so `means` has the shape (fits, 2 arms).
    means = np.array([summary.parameters.values[1:] for summary in fits.summaries])
    is_outside = (abs(means - 0.5) >= 0.5).any(axis=0)
    if not (is_outside.any() and fits.problem.is_probability):
        return str(error)
    arms = [ARM_NAMES[arm] for arm, outside in zip(ARMS, is_outside, strict=True) if outside]
    return (
        f"The {' and '.join(arms)} mean is outside (0, 1). This can happen with an estimator that "
        "uses weights or correction terms. No risk or odds ratio is shown."
    )
