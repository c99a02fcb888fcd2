"""Hold one fitted estimator, from which a result computes everything that it reports.

An `Analysis` has the estimator's equation, its fitted nuisance models and a variance method. A
split is one set of those models, and there is one split unless cross-fitting is repeated. A variant
is the same analysis under a sensitivity shift, or within a subgroup. "The paper's formula" is the
plug-in variance of Hu, Zhou and Wu, which assumes that the models are correctly specified.

Several data sets with the same layout, such as imputed or simulated ones, can be analysed as one
stack. Arrays then have a leading axis over the data sets, which is written "..." in a shape.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import Shift, SubmodelKey
from surrofuse.fitting.refitting import refit_in_subgroup, refit_with_shift
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.arm_means import ArmMeans, require_usable
from surrofuse.inference.crossfit import cross_fit
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.fitted_equation import FittedEquation
from surrofuse.inference.method import Fallback, VarianceMethod
from surrofuse.inference.small_samples.satterthwaite import DegreesOfFreedom, satterthwaite_df
from surrofuse.inference.small_samples.small_arms import has_small_arm
from surrofuse.inference.trial_outcome_variance import effective_outcome_count
from surrofuse.inference.units import cluster_counts
from surrofuse.inference.variance import (
    ArmPair,
    analytic_estimate,
    estimate_pairs,
    estimate_variants,
)
from surrofuse.inference.variance_methods.variance_check import contradicts_model_variance
from surrofuse.inference.variance_parts import plugin_influence, variance_components
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.nuisance import find_dependents
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class Analysis(FittedEquation):
    """A fitted estimator, which computes its estimate on demand and caches it."""

    # The estimate.

    @cached_property
    def estimate(self) -> ArmMeans:
        """The arm means and their covariance. A variant computes them only if they are used."""
        return estimate_variants(self, [self])[0]

    def with_variance(self, means: Array) -> Analysis:
        """Return a copy whose `estimate` is ready, given the result of `self.compute_means()`."""
        estimates = estimate_pairs(self, [self], [means], [ArmPair(treated=0, control=0)])
        return self.with_estimate(next(estimates))

    def with_estimate(self, estimate: ArmMeans) -> Analysis:
        """Return a copy whose `estimate` is the given one, which was computed elsewhere."""
        copy = replace(self)
        # A cached property keeps its value in the instance's dictionary, so this fills the caches.
        vars(copy)["estimate"] = require_usable(estimate)
        if "contradicts_model_variance" in vars(self):
            vars(copy)["contradicts_model_variance"] = self.contradicts_model_variance
        return copy

    @cached_property
    def parameters(self) -> Estimates:
        """The labelled effect and arm means, without the covariance's columns for each row."""
        return replace(self.estimate.to_estimates(self.parameter_df), source=None)

    @cached_property
    def variance_components(self) -> pd.Series:
        """The parts of n1·SE² = V1 − V2 + V_obs and their total, averaged over the splits."""
        return variance_components(self)

    @property
    def row_influence(self) -> Array:
        """Each row's influence on the effect, with shape (n_rows,).

        It comes from this fit's variance method. The bootstrap has none, so it uses the plug-in's.
        """
        if self.estimate.row_influence is None:
            return plugin_influence(self) / self.problem.sample.n
        return EFFECT @ self.estimate.row_influence

    @cached_property
    def normalized_se(self) -> float | None:
        """The plug-in standard error that `normalize=True` would give.

        It is None except for an unnormalized weighting estimator with a known propensity score.
        """
        options = self.problem.options
        if self.equation.efficient or options.normalize or options.known_propensity is None:
            return None
        method = replace(self.method, cov_type="plugin")
        return float(analytic_estimate(replace(self.normalized(), method=method)).se)

    # The degrees of freedom.

    @property
    def df(self) -> float:
        """The degrees of freedom of the effect. They are infinite for the normal distribution."""
        return float(self.parameter_df[0])

    @cached_property
    def parameter_df(self) -> Array:
        """The degrees of freedom of the effect and the two arm means, with shape (..., 3)."""
        df = np.full((*self.problem.sample.weights.shape[:-1], 3), self.design_df)
        if not self.corrects_for_small_arms or self.small_arm_df is None:
            return df
        # In a stack, only some of the data sets may have a small arm.
        is_small = has_small_arm(self.problem)[..., None]
        return np.where(is_small, np.minimum(df, self.small_arm_df.parameters), df)

    @cached_property
    def design_df(self) -> float:
        """The degrees of freedom that the numbers of clusters and of trial outcomes allow.

        The counts are each study's clusters and, with `target_on="trial"`, each arm's effective
        number of outcomes. The result is the smallest count minus 1, or infinity if none applies.
        """
        counts = [np.inf]
        if self.clustered:
            counts.extend(cluster_counts(self.problem).values())
        if self.problem.targets_trial:
            counts.extend(max(effective_outcome_count(self.splits[0], arm), 2) for arm in ARMS)
        return min(counts) - 1.0

    @property
    def corrects_for_small_arms(self) -> bool:
        """Whether a small arm lowers the degrees of freedom.

        A user who asks for the paper's formula, or for small_sample=False, gets exactly that.
        """
        asked_for_paper = self.uses_papers_formula and not self.method.is_default
        return self.method.small_sample and not asked_for_paper

    @cached_property
    def small_arm_df(self) -> DegreesOfFreedom | None:
        """The Welch-Satterthwaite degrees of freedom, or None if no arm is small."""
        if not has_small_arm(self.problem).any():
            return None
        return satterthwaite_df(self.equation, self.splits[0])

    # When the sandwich replaces the plug-in variance.

    @cached_property
    def contradicts_model_variance(self) -> Array:
        """Whether the standard error assumes a variance function that the residuals contradict."""
        if self.equation.efficient or not self.uses_papers_formula:
            return np.asarray(False)
        return contradicts_model_variance(self.first_plugin_covariance, self.splits[0])

    def check_fallback_reasons(self) -> dict[Fallback, Array]:
        """Say, for each reason to replace a default plug-in variance, whether the reason applies.

        A stack has one flag for each data set. The result is empty for any other variance.
        """
        if not (self.uses_papers_formula and self.method.is_default):
            return {}
        return {
            Fallback.SEPARATION: self.splits[0].separated,
            Fallback.MODEL_VARIANCE: self.contradicts_model_variance,
            Fallback.SMALL_ARM: has_small_arm(self.problem) & self.method.small_sample,
        }

    def with_sandwich(self, reason: Fallback) -> Analysis:
        """Return the analysis with the sandwich in place of its default plug-in variance."""
        return replace(
            self, method=replace(self.method, cov_type="sandwich", fallback_reason=reason)
        )

    # Modified analyses.

    def shifted(self, shift: Shift) -> Analysis:
        """Return the analysis under a violation of mean exchangeability between the studies.

        `shift` has a number for each arm, which is added to the outcome model's linear predictor.
        """
        return replace(self, splits=tuple(refit_with_shift(split, shift) for split in self.splits))

    def within_subgroup(self, subgroup: Array, also: Collection[str] = ()) -> Analysis:
        """Return the analysis of a subgroup, given as a factor of shape (n_rows,) on the weights.

        The estimator's sums are restricted to the subgroup. A nuisance model is refitted there if
        its declaration says so, if `also` names it, or if it depends on a model that `also` names.
        """
        return replace(
            self, splits=tuple(refit_in_subgroup(split, subgroup, also) for split in self.splits)
        )

    def normalized(self) -> Analysis:
        """Return the analysis with each of the equation's terms divided by its total weight."""
        problem = replace(self.problem, options=replace(self.problem.options, normalize=True))
        return replace(self, splits=tuple(replace(split, problem=problem) for split in self.splits))

    def with_endpoint(self, endpoint: Endpoint) -> Analysis:
        """Return the analysis of a time-to-event outcome at another time horizon."""
        method = replace(self.method, progress=False)
        return fit_analysis(
            self.equation, self.problem.with_endpoint(endpoint), method, self.fits_for_any_horizon
        )

    @property
    def fits_for_any_horizon(self) -> dict[SubmodelKey, ModelFit]:
        """The fits that do not depend on the time horizon, and so can be reused at another one."""
        nuisances = self.problem.nuisances.values()
        # Only the survival models have their own solver. Those that are fitted on all the trial's
        # rows end when the surrogates are measured, and the others reach the horizon.
        depend_on_horizon = {
            nuisance.name
            for nuisance in nuisances
            if nuisance.solver is not None and nuisance.fitted_on != TRIAL
        }
        dependents = find_dependents(nuisances, depend_on_horizon)
        depend_on_horizon |= {nuisance.name for nuisance in dependents}
        return {
            (name, arm): fit
            for (name, arm), fit in self.splits[0].submodel_fits.items()
            if name not in depend_on_horizon
        }


def fit_analysis(
    equation: Equation,
    problem: Problem,
    method: VarianceMethod,
    existing_fits: Mapping[SubmodelKey, ModelFit] | None = None,
    is_simulated: bool = False,
) -> Analysis:
    """Fit a problem's nuisance models, and return the analysis with its final variance method.

    If any model is a machine-learning model, they are all cross-fitted. Otherwise the fits in
    `existing_fits` are reused, and only the other models are fitted. `is_simulated` says that the
    data are one of a simulation's many draws.
    """
    if problem.options.learners:
        splits = cross_fit(problem, method.seed, method.n_jobs, method.progress)
        return Analysis(equation, splits, method)
    fits = fit_nuisances(
        problem, progress=method.progress, existing_fits=existing_fits, is_simulated=is_simulated
    )
    analysis = Analysis(equation, (fits,), method)
    for reason, applies in analysis.check_fallback_reasons().items():
        if applies:
            return analysis.with_sandwich(reason)
    return analysis
