"""An equation, its fitted nuisances and a variance method: all that a result is made from."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import Key, Shift
from surrofuse.fitting.refitting import shifted, within
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.arm_means import ArmMeans, checked
from surrofuse.inference.crossfit import cross_fit
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.fitted_equation import FittedEquation
from surrofuse.inference.method import Fallback, Method
from surrofuse.inference.small_samples.satterthwaite import DegreesOfFreedom, satterthwaite
from surrofuse.inference.small_samples.small_arms import has_small_arm
from surrofuse.inference.trial_outcome_variance import effective_outcomes
from surrofuse.inference.units import cluster_counts
from surrofuse.inference.variance import (
    ArmPair,
    analytic_estimate,
    estimate_pairs,
    estimate_variants,
)
from surrofuse.inference.variance_check import contradicts_model_variance
from surrofuse.inference.variance_parts import plugin_influence, variance_components
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.nuisance import downstream
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class Analysis(FittedEquation):
    """A fitted estimator. It caches its estimate, and makes variants of itself."""

    @property
    def df(self) -> float:
        """The degrees of freedom of the effect. They are infinite for the normal distribution."""
        return float(self.parameter_df[0])

    @cached_property
    def parameter_df(self) -> Array:
        """The degrees of freedom of the effect, the treated mean and the control mean."""
        df = np.full((*self.problem.sample.weights.shape[:-1], 3), self.design_df)
        if not self.corrects_for_small_arms or self.small_arm_df is None:
            return df
        # In a stack, only some of the replicates may have a small arm.
        is_small = has_small_arm(self.problem)[..., None]
        return np.where(is_small, np.minimum(df, self.small_arm_df.parameters), df)

    @property
    def corrects_for_small_arms(self) -> bool:
        """Whether a small arm lowers the degrees of freedom.

        A user who asks for the paper's formula, or for small_sample=False, gets exactly that.
        """
        asked_for_paper = self.uses_papers_formula and not self.method.by_default
        return self.method.small_sample and not asked_for_paper

    @cached_property
    def small_arm_df(self) -> DegreesOfFreedom | None:
        """The Welch-Satterthwaite degrees of freedom, or None if no arm is small."""
        if not has_small_arm(self.problem).any():
            return None
        return satterthwaite(self.equation, self.splits[0])

    @cached_property
    def design_df(self) -> float:
        """The degrees of freedom that the number of clusters, or of trial outcomes, allows."""
        problem = self.problem
        counts = [np.inf, *(cluster_counts(problem).values() if self.clustered else ())]
        if problem.targets_trial:
            counts += [max(effective_outcomes(self.splits[0], arm), 2) for arm in ARMS]
        return min(counts) - 1.0

    def shifted(self, shift: Shift) -> Analysis:
        """The analysis under a breach of mean exchangeability."""
        return replace(self, splits=tuple(shifted(split, shift) for split in self.splits))

    def within(self, subgroup: Array, also: Collection[str] = ()) -> Analysis:
        """The analysis with the estimator's sums, and `also` some fits, on a subgroup."""
        return replace(self, splits=tuple(within(split, subgroup, also) for split in self.splits))

    def until(self, endpoint: Endpoint) -> Analysis:
        """The analysis at another horizon."""
        method = replace(self.method, progress=False)
        return analyse(self.equation, self.problem.until(endpoint), method, self.untimed_fits)

    @property
    def untimed_fits(self) -> dict[Key, ModelFit]:
        """The fits that never see the follow-up to the horizon, and so serve any other."""
        nuisances = self.problem.nuisances.values()
        timed = {n.name for n in nuisances if n.solver is not None and n.fitted_on != TRIAL}
        timed |= {nuisance.name for nuisance in downstream(nuisances, timed)}
        return {key: fit for key, fit in self.splits[0].blocks.items() if key[0] not in timed}

    def with_variance(self, means: Array) -> Analysis:
        """The analysis with its `estimate` in place: its own `means`, and their covariance."""
        return self.with_estimate(next(estimate_pairs(self, [self], [means], [ArmPair(0, 0)])))

    def with_estimate(self, estimate: ArmMeans) -> Analysis:
        """The analysis with its `estimate` in place, where that has been worked out already."""
        done = replace(self)
        vars(done)["estimate"] = checked(estimate)
        if "contradicts_model_variance" in vars(self):
            vars(done)["contradicts_model_variance"] = self.contradicts_model_variance
        return done

    @cached_property
    def estimate(self) -> ArmMeans:
        """The arm means and their covariance. A variant works them out only if it is asked."""
        return estimate_variants(self, [self])[0]

    @cached_property
    def parameters(self) -> Estimates:
        """The effect and the arm means."""
        return replace(self.estimate.labelled(self.parameter_df), source=None)

    @cached_property
    def components(self) -> pd.Series:
        """V1, V2, V_obs and their total, averaged over the splits."""
        return variance_components(self)

    @property
    def row_influence(self) -> Array:
        """Each row's influence on the effect, by this fit's own method unless it resamples."""
        rows = self.estimate.rows
        return plugin_influence(self) / self.problem.sample.n if rows is None else EFFECT @ rows

    @cached_property
    def normalized_se(self) -> float | None:
        """For plain sums with a known propensity, the standard error if they were normalized."""
        options = self.problem.options
        if self.equation.efficient or options.normalize or options.known_propensity is None:
            return None
        method = replace(self.method, cov_type="plugin")
        return float(analytic_estimate(replace(self.normalized(), method=method)).se)

    def normalized(self) -> Analysis:
        """The analysis with each of the equation's sums divided by its weights."""
        problem = replace(self.problem, options=replace(self.problem.options, normalize=True))
        return replace(self, splits=tuple(replace(fits, problem=problem) for fits in self.splits))

    @cached_property
    def contradicts_model_variance(self) -> Array:
        """Whether the variance trusts a variance function that the residuals contradict."""
        if self.equation.efficient or not self.uses_papers_formula:
            return np.asarray(False)
        return contradicts_model_variance(self.first_plugin, self.problem)

    def fallbacks(self) -> dict[Fallback, Array]:
        """For each reason to replace a default plug-in variance, whether the reason applies.

        A stack has one flag for each replicate. The result is empty for any other variance.
        """
        if not (self.uses_papers_formula and self.method.by_default):
            return {}
        return {
            Fallback.SEPARATION: self.splits[0].separated,
            Fallback.MODEL_VARIANCE: self.contradicts_model_variance,
            Fallback.SMALL_ARM: has_small_arm(self.problem) & self.method.small_sample,
        }

    def with_sandwich(self, reason: Fallback) -> Analysis:
        """The analysis with the sandwich in place of its default plug-in variance."""
        return replace(self, method=replace(self.method, cov_type="sandwich", fell_back=reason))


def analyse(
    equation: Equation, problem: Problem, method: Method, done: Mapping[Key, ModelFit] | None = None
) -> Analysis:
    """Fit a problem's nuisances but for any that are `done`; with learners, by cross-fitting."""
    if problem.options.learners:
        splits = cross_fit(problem, method.seed, method.n_jobs, method.progress)
        return Analysis(equation, splits, method)
    analysis = Analysis(
        equation, (fit_nuisances(problem, progress=method.progress, done=done),), method
    )
    for reason, applies in analysis.fallbacks().items():
        if applies:
            return analysis.with_sandwich(reason)
    return analysis
