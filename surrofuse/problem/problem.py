"""An analysis that is ready to fit: its nuisances, their matrices, the rows and the options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, span
from surrofuse.errors import Doubt
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import Family
from surrofuse.models.learners import Learner
from surrofuse.models.linalg.ridge import Whitening
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.problem.nuisance import Arms, Left, Nuisance
from surrofuse.problem.sample import Sample
from surrofuse.sources import BOTH, FOLLOWED, OBS, TRIAL

WITHOUT_BOTH_ARMS = (
    "If that study never saw the treatment, use TMLE(target_on='trial'), which needs some of the "
    "trial's own outcomes; or TMLE(direct_effect=False) or SurrogateIndex, which assume that the "
    "treatment acts only through the surrogates."
)


@dataclass(frozen=True)
class Options:
    """An estimator's keywords, once they have been checked."""

    family: Family | None = None
    """None lets the outcome's values decide."""
    known_propensity: float | str | None = None
    """A probability, a column of them, or None when a formula estimates it."""
    normalize: bool = False
    missing: str = "raise"
    direct_effect: bool = True
    """Whether the observational models may depend on T. If not, all its rows serve each arm."""
    targets_trial: bool = False
    """Whether the trial's own outcomes correct the outcome model, as target_on="trial" asks."""
    population: str = TRIAL
    weight_cap: float | None = None
    learners: Mapping[str, Learner] = field(default_factory=dict)
    n_folds: int = 5
    n_repeats: int = 1
    endpoint: Endpoint | None = None
    """For a censored outcome."""

    @property
    def keeps_rows_without_outcome(self) -> bool:
        """Whether observational rows without an outcome stay, as part of the target population."""
        return self.population == OBS and self.missing != "raise"


@dataclass(frozen=True)
class Problem:
    """Everything that fitting needs, as arrays."""

    nuisances: Mapping[str, Nuisance]
    """The declarations by name, in the order of fitting."""
    matrices: Mapping[str, Matrix]
    sample: Sample
    options: Options
    quantities: type
    """The subclass of `Rows` in whose words the declarations are written."""
    family: Family
    """The outcome's."""
    outcome_name: str
    treatment: str
    surrogates: tuple[str, ...]
    rowwise: bool
    """Whether every term's value in a row surely depends on that row alone."""
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    outcome_columns: tuple[str, ...] = ()
    """The columns that hold the outcome, without any baseline that it is measured from."""
    subgroup: Array | None = None
    """Each row's part in the estimator's sums, if they run over a subgroup alone."""
    dropped: Mapping[tuple[str, bool], int] = field(default_factory=dict)
    """The rows dropped for a missing value, by source and by whether it was the outcome."""
    whole_trial: Sample | None = None
    """If trial rows were dropped for a covariate or a surrogate, the sample that still has them."""

    @property
    def scale(self) -> tuple[float, float]:
        """A reported mean is the first plus the second times the mean of what is modelled."""
        return (0.0, 1.0) if self.options.endpoint is None else self.options.endpoint.scale

    @property
    def is_chance(self) -> bool:
        """Whether the reported means are probabilities."""
        endpoint = self.options.endpoint
        return self.family.binary and (endpoint is None or endpoint.is_chance)

    @property
    def outcome(self) -> Nuisance:
        """The declaration of the outcome model."""
        return next(n for n in self.nuisances.values() if n.formula.left is Left.OUTCOME)

    @property
    def endpoint_name(self) -> str:
        """The outcome, with the measure and the horizon of a censored one."""
        if (endpoint := self.options.endpoint) is None:
            return self.outcome_name
        cause = "" if endpoint.cause is None else f", cause {endpoint.cause}"
        return f"{self.outcome_name}{cause}, {endpoint.measure} at {endpoint.horizon:g}"

    def summed(self, weights: Array) -> Array:
        """Row weights as they enter the estimator's sums."""
        return weights if self.subgroup is None else weights * self.subgroup

    def rows(self, source: str, arm: int | None) -> Index:
        """The rows that serve an arm, from a source, from both, or from the trial's `FOLLOWED`.

        For `OBS`, these are only the rows that have an outcome.
        """
        sample = self.sample
        if source == OBS and arm is None:
            return sample.with_outcome()
        if source == FOLLOWED:
            return sample.followed(arm)
        if self.options.direct_effect or source == TRIAL or arm is None:
            return sample.rows(source, arm)
        return (
            np.r_[sample.rows(TRIAL, arm), sample.rows(OBS)] if source == BOTH else sample.rows(OBS)
        )

    def summed_rows(self, source: str, arm: int | None) -> Index:
        """The rows that serve an arm and are in the subgroup, if there is one."""
        return self.in_subgroup(self.rows(source, arm))

    def in_subgroup(self, rows: Index) -> Index:
        """Keep those of the rows that are in the subgroup, or all of them if there is none."""
        return rows if self.subgroup is None else rows[self.subgroup[rows] > 0]

    @property
    def targets_trial(self) -> bool:
        """Whether the trial's own outcomes correct the outcome model."""
        return self.options.targets_trial

    @property
    def outcome_source(self) -> str:
        """The rows whose outcomes the estimate finally trusts: `OBS` or `FOLLOWED`."""
        return FOLLOWED if self.targets_trial else OBS

    @property
    def trusted_outcomes(self) -> Array:
        """The outcomes of the rows of `outcome_source`. A censored outcome counts as 0."""
        sample = self.sample
        if not self.targets_trial:
            return sample.outcome[..., span(sample.with_outcome())]
        return np.asarray(sample.trial_outcome)[sample.followed()]

    def arms_of(self, source: str) -> tuple[int | None, ...]:
        """A source's arms; None for all the observational rows, where they serve both."""
        return ARMS if self.options.direct_effect or source != OBS else (None,)

    def follow_up_of(self, source: str) -> FollowUp:
        """The follow-up of a censored outcome, as far as it is used for those rows."""
        own = self.sample.trial_follow_up if source == FOLLOWED else None
        return own or self.sample.survival

    def counted(self, nuisance: Nuisance, weights: Array) -> Array:
        """Give the row weights as they enter a nuisance's fit.

        A model that may use surrogates gives no weight to a row that ended before a landmark, or to
        an observational row without an outcome. The selection odds must carry just the rows with a
        residual to the trial, and so they also correct for which outcomes are missing.
        """
        if nuisance.formula.has_surrogates and self.sample.lacks_outcome is not None:
            weights = weights * ~self.sample.lacks_outcome
        if nuisance.formula.has_surrogates and self.sample.at_risk is not None:
            weights = weights * self.sample.at_risk
        return self.summed(weights) if nuisance.by_subgroup else weights

    def arms(self, nuisance: Nuisance) -> tuple[int | None, ...]:
        """The arms for which a nuisance is fitted. None stands for one fit across both."""
        if nuisance.arms is Arms.BY_FORMULA:
            by_arm = self.options.direct_effect and not self.matrices[nuisance.name].has(
                self.treatment
            )
            return ARMS if by_arm else (None,)
        return (None,) if nuisance.arms in (Arms.POOLED, Arms.INTERACTED) else ARMS

    def family_of(self, nuisance: Nuisance) -> Family:
        """The family that a nuisance is fitted with."""
        family = nuisance.family or self.family
        return family if isinstance(family, Family) else family(self.family)

    def whitening(self, name: str) -> Whitening:
        """The whitening of a nuisance's columns, over all the rows of its matrix."""
        matrix = self.matrices[name]
        key = matrix.values.ctypes.data, matrix.values.shape, self.nuisances[name].formula.terms
        if key not in self._whitenings:
            everyone = replace(self.nuisances[name], by_subgroup=False)
            weights = self.counted(everyone, self.sample.weights)[..., : matrix.n]
            matrix = matrix.with_intercept()
            self._whitenings[key] = Whitening.of(matrix.values, weights, matrix.related)
        return self._whitenings[key]

    @cached_property
    def _whitenings(self) -> dict[tuple, Whitening]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        cached = "_whitenings", "new_levels"
        return {name: value for name, value in vars(self).items() if name not in cached}

    def readers(self, name: str) -> list[Nuisance]:
        """The nuisances that read this one directly."""
        return [nuisance for nuisance in self.nuisances.values() if name in nuisance.reads]

    @property
    def weight_matrices(self) -> list[Matrix]:
        """The matrices of the models behind the observational rows' weights."""
        behind = (
            m for name, m in self.matrices.items() if self.nuisances[name].sparse_data.unbounded
        )
        return [matrix for matrix in behind if matrix.n == self.sample.n]

    @cached_property
    def new_levels(self) -> Array:
        """Flag the rows that have, in a model behind the weights, a level that the trial lacks."""
        flags = np.zeros(self.sample.n, dtype=bool)
        for matrix in self.weight_matrices:
            flags |= matrix.unseen(self.sample.rows(TRIAL))
        return flags

    def take(self, rows: Index) -> Problem:
        """The problem on a subsample, or on one for each row of `rows`."""
        sample, n = self.sample.take(rows), self.sample.n
        matrices = {name: m.take(rows, sample.n_rct, m.n < n) for name, m in self.matrices.items()}
        return replace(self, sample=sample, matrices=matrices)

    def until(self, endpoint: Endpoint) -> Problem:
        """The problem with another horizon."""
        whole = self.whole_trial and self.whole_trial.until(endpoint)
        options = replace(self.options, endpoint=endpoint)
        return self.varied(sample=self.sample.until(endpoint), options=options, whole_trial=whole)

    def varied(self, **changes: Any) -> Problem:
        """`dataclasses.replace`, for changes that leave the whitened columns as they are."""
        moved = replace(self, **changes)
        moved._whitenings.update(self._whitenings)
        return moved
