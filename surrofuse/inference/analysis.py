"""An equation, its fitted nuisances and a variance method: all that a result is made from."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import starmap, zip_longest
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array
from surrofuse.errors import FusionError
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Key, Shift
from surrofuse.fitting.refitting import shifted, within
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.arm_means import ArmMeans, checked
from surrofuse.inference.bootstrap import bootstrap
from surrofuse.inference.crossfit import cross_fit
from surrofuse.inference.equation import EFFECT, Equation, arm_means
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.plugin import by_source, plugin, weighting_variance
from surrofuse.inference.sandwich import contributions, sandwich
from surrofuse.inference.small_samples.satterthwaite import DegreesOfFreedom, satterthwaite
from surrofuse.inference.small_samples.small_arms import has_small_arm
from surrofuse.inference.trial_outcome_variance import effective_outcomes, followed_share
from surrofuse.inference.units import (
    Covariance,
    by_unit,
    cluster_counts,
    source_means,
)
from surrofuse.inference.variance_check import contradicts_model_variance
from surrofuse.parallel import with_progress
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.nuisance import downstream
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL

Item = TypeVar("Item")
TOGETHER = 1_000_000
"""Variants times rows whose sandwiches are worked out together."""


class Fallback(Enum):
    """A reason why the sandwich replaces a default plug-in variance."""

    SEPARATION = auto()
    MODEL_VARIANCE = auto()
    SMALL_ARM = auto()


@dataclass(frozen=True)
class Method:
    """The arguments of `fit`, once they have been checked."""

    cov_type: str
    small_sample: bool
    n_boot: int
    by_default: bool = False
    """Whether `cov_type` was left to the package."""
    fell_back: Fallback | None = None
    """Why the sandwich replaces a default plug-in variance, if it does."""
    seed: int = 0
    n_jobs: int | None = 1
    progress: bool | None = False
    overall_progress: bool | None = False
    """As the user gave it. An imputation's own fits have no bars, but the work on them all has."""


@dataclass(frozen=True)
class Analysis:
    """A fitted estimator."""

    equation: Equation
    splits: tuple[FittedNuisances, ...]
    """One set of fits, or one for each repeated split of cross-fitting."""
    method: Method

    @property
    def problem(self) -> Problem:
        """The rows, matrices and options."""
        return self.splits[0].problem

    @property
    def clustered(self) -> bool:
        """Whether there are clusters, and the variance respects them."""
        return self.problem.sample.cluster is not None and not self.uses_papers_formula

    @property
    def uses_papers_formula(self) -> bool:
        """Whether the variance is the paper's plug-in formula, which trusts the fitted GLMs."""
        return self.method.cov_type == "plugin" and not self.problem.options.learners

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

    @np.errstate(all="ignore")
    def means(self) -> Array:
        """Each split's arm means: the equation under unit weights."""
        unit = self.problem.sample.weights
        return np.stack([arm_means(self.equation, split, unit) for split in self.splits])

    def with_variance(self, means: Array) -> Analysis:
        """The analysis with its `estimate` in place: its own `means`, and their covariance."""
        return self.with_estimate(next(self._with_covariances([self], [means], [(0, 0)])))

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
        return self.estimates_of([self])[0]

    @cached_property
    def parameters(self) -> Estimates:
        """The effect and the arm means."""
        return replace(self.estimate.labelled(self.parameter_df), source=None)

    def effects(self, means: Sequence[ArmMeans], labels: Iterable[Hashable]) -> Estimates:
        """The effects in some variants of this analysis, jointly."""
        return Estimates.joined([each.labelled(self.df, ["ate"]) for each in means], labels)

    def estimates(self, shifts: Sequence[Shift]) -> Iterator[ArmMeans]:
        """The estimate and its covariance under each sensitivity shift, a few at a time.

        An arm's mean depends on its own shift alone, so a grid of them needs only its diagonal.
        """
        sides = [list(dict.fromkeys(side)) for side in zip(*shifts, strict=True)]
        if not shifts or max(map(len, sides)) == len(shifts) or not self._arms_apart:
            for batch in self._in_batches(shifts):
                yield from self.estimates_of([self.shifted(shift) for shift in batch])
            return
        diagonal = [self.shifted(pair) for pair in zip_longest(*sides, fillvalue=0.0)]
        pairs = [(sides[0].index(treated), sides[1].index(control)) for treated, control in shifts]
        yield from self._with_covariances(diagonal, [each.means() for each in diagonal], pairs)

    def _in_batches(self, variants: Sequence[Item]) -> Iterable[Sequence[Item]]:
        """As many at once as bounded memory allows. Resamples are drawn once for them all."""
        size = max(TOGETHER // self.problem.sample.weights.size, 1)
        size += len(variants) * (self.method.cov_type == "bootstrap")
        batches = [variants[start : start + size] for start in range(0, len(variants), size)]
        return with_progress(batches, "Variances", self.method.progress)

    @property
    def _arms_apart(self) -> bool:
        problem = self.problem
        readers = downstream(problem.nuisances.values(), {"outcome"})
        return all(None not in problem.arms(nuisance) for nuisance in readers)

    def estimates_of(self, variants: Sequence[Analysis]) -> list[ArmMeans]:
        """The arm means of some `shifted` or `within` variants, which share any resamples."""
        means, pairs = [each.means() for each in variants], [(k, k) for k in range(len(variants))]
        return list(self._with_covariances(variants, means, pairs))

    @np.errstate(all="ignore")
    def _with_covariances(
        self, variants: Sequence[Analysis], means: list[Array], pairs: Sequence[tuple[int, int]]
    ) -> Iterator[ArmMeans]:
        """Each pair takes its treated mean from one variant, and its control mean from another."""
        method = self.method
        if method.cov_type != "bootstrap" or not variants:
            parts = [p for some in self._in_batches(variants) for p in self._contributions_of(some)]

            @np.errstate(all="ignore")
            def paired(i: int, j: int) -> ArmMeans:
                both = _mixed(means[i], means[j], -1), _mixed(parts[i], parts[j], -2)
                return checked(variants[i]._from(*both))

            return starmap(paired, pairs)
        draws = bootstrap(
            self.equation,
            self.splits[0],
            [variant.splits[0] for variant in variants],
            n_boot=method.n_boot,
            seed=method.seed,
            n_jobs=method.n_jobs,
            progress=method.progress,
        )
        draws = [draws[i].with_control_of(draws[j]) for i, j in pairs]
        if min(len(replicates.usable) for replicates in draws) < 2:
            raise FusionError(
                f"Fewer than 2 of the {method.n_boot:,} resamples could be estimated: they lack an "
                "arm, or a model does not converge. Use cov_type='sandwich'."
            )
        estimates = [
            checked(ArmMeans(_mixed(means[i], means[j], -1)[0], (replicates.factor,), replicates))
            for (i, j), replicates in zip(pairs, draws, strict=True)
        ]
        return iter(estimates)

    def trial_share(self) -> float:
        """The trial's share of the effect's variance. A bootstrap borrows the sandwich's."""
        parts = [self._covariance(self._contributions(fits)) for fits in self.splits]
        total = sum(EFFECT @ part.matrix @ EFFECT for part in parts)
        return float(sum(part.trial_part for part in parts) / total)

    @cached_property
    def followed_share(self) -> float:
        """The variance share of the trial's residuals, which falls as more outcomes are known."""
        return followed_share(self.equation, self.splits[0]) if self.problem.targets_trial else 0.0

    @cached_property
    def components(self) -> pd.Series:
        """V1, V2, V_obs and their total, averaged over the splits."""
        v1, v2, v_obs = self._components()
        return pd.Series({"V1": v1, "V2": v2, "V_obs": v_obs, "total": v1 - v2 + v_obs})

    def _components(self) -> tuple[float, float, float]:
        """The spread between splits scales all three alike, so that they add up to n1·SE²."""
        n1, problem = self.problem.sample.n_rct, self.problem
        parts = [plugin(self.equation, fits) for fits in self.splits]
        trial = n1 * float(np.mean([part.trial_part for part in parts]))
        obs = n1 * float(np.mean([((EFFECT @ np.hstack(p.factors[1:])) ** 2).sum() for p in parts]))
        if problem.targets_trial:  # then the last part is that of the trial's outcomes
            total, obs = trial + obs, (trial + obs) * self.followed_share
            trial = total - obs
        if not self.equation.efficient and problem.sample.known_propensity is not None:
            return trial, 0.0, obs
        v1 = float(np.mean([weighting_variance(self.equation, split) for split in self.splits]))
        spread = n1 * float(np.var(self.means() @ EFFECT)) if len(self.splits) > 1 else 0
        scale = 1 + spread / (trial + obs) if spread else 1
        return scale * v1, scale * (v1 - trial), scale * obs

    @property
    def row_influence(self) -> Array:
        """Each row's influence on the effect, by this fit's own method unless it resamples."""
        rows = self.estimate.rows
        return self.influence() / self.problem.sample.n if rows is None else EFFECT @ rows

    @cached_property
    def normalized_se(self) -> float | None:
        """For plain sums with a known propensity, the standard error if they were normalized."""
        options = self.problem.options
        if self.equation.efficient or options.normalize or options.known_propensity is None:
            return None
        method = replace(self.method, cov_type="plugin")
        return float(replace(self.normalized(), method=method).analytic().se)

    def normalized(self) -> Analysis:
        """The analysis with each of the equation's sums divided by its weights."""
        problem = replace(self.problem, options=replace(self.problem.options, normalize=True))
        return replace(self, splits=tuple(replace(fits, problem=problem) for fits in self.splits))

    @cached_property
    def contradicts_model_variance(self) -> Array:
        """Whether the variance trusts a variance function that the residuals contradict."""
        if self.equation.efficient or not self.uses_papers_formula:
            return np.asarray(False)
        return contradicts_model_variance(self._plugin, self.problem)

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

    @cached_property
    @np.errstate(all="ignore")
    def _plugin(self) -> Covariance:
        """The plug-in covariance of the first split."""
        return plugin(self.equation, self.splits[0])

    def influence(self) -> Array:
        """φ for the effect, averaged over the splits."""
        rows = np.mean([plugin(self.equation, split).rows for split in self.splits], axis=0)
        return self.problem.sample.n * EFFECT @ rows

    @np.errstate(all="ignore")
    def analytic(self) -> ArmMeans:
        """The estimate with its plug-in or sandwich covariance, which may not be finite."""
        return self._from(self.means(), [self._contributions(fits) for fits in self.splits])

    def _from(self, means: Array, contributions: list[list[Array]]) -> ArmMeans:
        parts = list(map(self._covariance, contributions))
        if len(parts) == 1:
            return ArmMeans(means[0], parts[0].factors, None, parts[0].rows)
        factors = [(means - means.mean(axis=0)).T, *(f for part in parts for f in part.factors)]
        rows = np.mean([part.rows for part in parts], axis=0)
        return ArmMeans(
            means.mean(axis=0), tuple(f / len(parts) ** 0.5 for f in factors), None, rows
        )

    def _contributions(self, fits: FittedNuisances) -> list[Array]:
        """The rows' influence and then the covariance's factors, each with a row for each arm."""
        if self.method.cov_type != "plugin":
            return contributions(self.equation, [fits], self.method.small_sample)[0]
        part = self._plugin if fits is self.splits[0] else plugin(self.equation, fits)
        sample = self.problem.sample
        if not self.clustered:
            return [part.rows, *part.factors]
        rows = part.rows - source_means(part.rows, sample)
        return [rows, by_unit(rows, sample)]

    def _contributions_of(self, variants: Sequence[Analysis]) -> list[list[list[Array]]]:
        """The rows' influence and the covariance's factors, for each split of each variant."""
        if self.method.cov_type == "plugin":
            return [
                [variant._contributions(fits) for fits in variant.splits] for variant in variants
            ]
        fits = [variant.splits[0] for variant in variants]
        return [[part] for part in contributions(self.equation, fits, self.method.small_sample)]

    def _covariance(self, parts: list[Array]) -> Covariance:
        if self.method.cov_type == "plugin" and not self.clustered:
            return by_source(parts[1], parts[2:], parts[0])
        return sandwich(parts, self.splits[0])


Analyses = Sequence[Analysis]
"""One analysis, or one for each imputation. The first describes them all."""


def in_turn(items: Sequence[Item], method: Method) -> Iterable[Item]:
    """One item for each imputation, under a progress bar if there are several."""
    return with_progress(items, "Imputations", len(items) > 1 and method.overall_progress)


def parameters_of(analyses: Analyses) -> Estimates:
    """The effect and the arm means, pooled if there are several."""
    return Estimates.pooled(analysis.parameters for analysis in analyses)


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


def _mixed(treated: Any, control: Any, axis: int) -> Any:
    """The treated arm's part of one array, or of each in a list, with the control's of another."""
    if treated is control:
        return treated
    if isinstance(treated, list):
        return [_mixed(a, b, axis) for a, b in zip(treated, control, strict=True)]
    return np.stack([treated.take(0, axis), control.take(1, axis)], axis)
