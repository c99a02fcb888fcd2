"""Warn of a model that separates or does not converge, with advice that fits the cause."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.errors import ConvergenceWarning, Doubt, SeparationWarning, count
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.analysis import Analysis
from surrofuse.problem.nuisance import Left

BY_CHANCE = 1e-4
"""Rows that all have one outcome with a smaller chance than this have it for a reason."""


def model_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """One for each fit that has no finite optimum, where that matters."""
    for fits in analysis.splits:
        for fit in (fit for fit in fits if not fit.block.nuisance.fixed):
            rows = np.atleast_2d(fit.separated_rows(fits.weights)).any(axis=0).sum()
            if rows or _loses_rows(analysis, fit):
                yield Doubt(
                    SeparationWarning,
                    "separation",
                    fit.block.title,
                    f"The {fit.block.title} separates: it predicts some rows perfectly, so its "
                    f"coefficients have no finite estimate. {_remedy(fit, analysis)}",
                )
            elif not fit.converged.all():
                yield Doubt(
                    ConvergenceWarning,
                    "no convergence",
                    fit.block.title,
                    f"The {fit.block.title} did not converge, so the estimate cannot be trusted. "
                    "Use fewer terms, or another family or link.",
                )


def _loses_rows(analysis: Analysis, fit: ModelFit) -> bool:
    """A rare level in one arm alone is missing from the other's sum, unless that is normalized."""
    if fit.limit is None or fit.block.nuisance.formula.left is not Left.TREATMENT:
        return False
    options, estimate = analysis.problem.options, analysis.estimate
    if analysis.equation.efficient or options.normalize:
        return False
    share = np.mean(fit.limit[..., fit.block.rows] != 0)
    return bool(
        share * np.abs(estimate.means - analysis.problem.scale[0]).max() > 0.5 * estimate.se
    )


def _remedy(fit: ModelFit, analysis: Analysis) -> str:
    remedy, problem = fit.block.nuisance.sparse_data.remedy, analysis.problem
    if cause := structural_cause(fit):
        remedy = (
            f"{cause}, which is no accident of a small sample: those predictions are right, and a "
            "penalty would bias them. If that is expected, nothing needs to change."
        )
    elif not isinstance(remedy, str):
        remedy = remedy(fit.block, problem.treatment)
    unsafe = analysis.method.cov_type == "plugin" and not problem.options.learners
    return remedy + unsafe * " The plug-in standard error is unreliable here; use the sandwich."


def structural_cause(fit: ModelFit) -> str:
    """Name a surrogate that settles many outcomes, or a covariate that does so in both arms."""
    block, sample = fit.block, fit.block.problem.sample
    if (
        block.nuisance.formula.left is not Left.OUTCOME
        or not isinstance(fit, RegressionFit)
        or sample.follow_up
    ):
        return ""
    for name, values in sample.variables.items():
        if block.matrix.has(name):
            rows = block.rows if name in block.problem.surrogates else sample.with_outcome()
            if settled := _settled(values[rows], sample.outcome[rows]):
                return f"{name!r} alone determines the outcome in {count(settled, 'row')}"
    return ""


def _settled(values: Array | pd.Categorical, y: Array) -> int:
    """How many rows, in whole levels or past a threshold, have one outcome beyond any chance."""
    distinct, cell = np.unique(getattr(values, "codes", values), return_inverse=True)
    sizes, total = np.bincount(cell), 0
    always = {outcome: np.bincount(cell, y == outcome) == sizes for outcome in (0, 1)}
    for outcome, pure in always.items():
        if isinstance(values, pd.Categorical) or len(distinct) <= 2:
            rows = sizes[pure].max(initial=0)
        else:  # a steep slope leaves pure tails too, so a threshold must split the rows in two
            ends = [np.logical_and.accumulate(pure), np.logical_and.accumulate(pure[::-1])[::-1]]
            few_values = len(distinct) <= len(y) / 10
            rows = max(
                sizes[end].sum() * (few_values or always[1 - outcome][~end].all()) for end in ends
            )
        total += rows * (np.mean(y == outcome) ** rows < BY_CHANCE)
    return int(total)
