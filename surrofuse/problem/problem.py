"""An analysis that is ready to fit: its models, their design matrices, the rows and the options.

A nuisance model is a model that the estimator needs, such as the propensity score or the outcome
regression. A "source" is one of the groups of rows that `surrofuse.sources` names, and an arm is
1 (treated), 0 (control) or None (both). Row weights have the shape (..., rows), where any leading
axis runs over resamples, folds or stacked data sets.

A time-to-event outcome is evaluated at a time horizon. It may also have a landmark, which is the
time at which the surrogates are measured. A row whose follow-up ends earlier has no surrogates.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, slice_if_consecutive
from surrofuse.errors import Doubt
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.families import Family
from surrofuse.models.learners import Learner
from surrofuse.models.linalg.ridge import Whitening
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.problem.nuisance import Arms, LeftSide, Nuisance
from surrofuse.problem.sample import Sample
from surrofuse.sources import BOTH, OBS, TRIAL, TRIAL_WITH_OUTCOME

ONE_ARM_ADVICE = (
    "If no one in that study received the treatment, use TMLE(target_on='trial'), which needs some "
    "observed outcomes in the trial. You can also use TMLE(direct_effect=False) or SurrogateIndex, "
    "which assume that the treatment acts only through the surrogates."
)
"""The advice in an error message about an observational study that does not have both arms."""


class ExcludedRows(NamedTuple):
    """The positions of the excluded rows in one study's data frame. Each row has one reason."""

    without_outcome: Index
    before_landmark: Index
    """The observational rows that were no longer at risk at the landmark."""
    incomplete: Index
    """The rows that lacked a value other than the outcome."""


@dataclass(frozen=True)
class Options:
    """The keyword arguments of an estimator, after they have been checked."""

    family: Family | None = None
    """The outcome's GLM family. If it is None, the family is chosen from the outcome's values."""
    known_propensity: float | str | None = None
    """A known probability of treatment, or the name of a column of them. If None, it is fitted."""
    normalize: bool = False
    """Whether weighted sums are divided by the sum of their weights."""
    missing: str = "raise"
    """What to do about missing values: "raise", "drop" or "impute"."""
    direct_effect: bool = True
    """Whether the treatment may affect the outcome other than through the surrogates. If not, the
    observational study's models ignore the treatment, and all its rows are used for each arm."""
    targets_trial: bool = False
    """Whether outcomes observed in the trial correct the outcome model (`target_on="trial"`)."""
    population: str = TRIAL
    """The study in whose population the effect is estimated: `TRIAL` or `OBS`."""
    weight_cap: float | None = None
    """An upper limit on the observational rows' weights."""
    learners: Mapping[str, Learner] = field(default_factory=dict)
    """The machine-learning models that replace GLMs, under the names of the nuisance models."""
    n_folds: int = 5
    """The number of folds for cross-fitting the machine-learning models."""
    n_repeats: int = 1
    """How often the cross-fitting is repeated with new folds."""
    endpoint: Endpoint | None = None
    """The horizon, measure, cause and landmark of a time-to-event outcome."""

    @property
    def keeps_rows_without_outcome(self) -> bool:
        """Whether observational rows without an outcome stay, as part of the target population."""
        return self.population == OBS and self.missing != "raise"


@dataclass(frozen=True)
class Problem:
    """Everything that is needed to fit one estimator to one data set, as arrays."""

    nuisances: Mapping[str, Nuisance]
    """The nuisance models' declarations, by name and in the order of fitting."""
    matrices: Mapping[str, DesignMatrix]
    """Each model's design matrix. It has only the trial's rows if the model needs no others."""
    sample: Sample
    options: Options
    quantities_class: type
    """The class whose instances are passed to the declarations' functions, such as `response`. It
    is defined in `nuisances/quantities.py`, a later layer that this one may not import."""
    family: Family
    """The outcome's GLM family."""
    outcome_name: str
    treatment: str
    """The name of the treatment column."""
    surrogates: tuple[str, ...]
    """The names of the surrogate columns."""
    is_rowwise: bool
    """Whether `take` gives the same problem as reading a subsample's data would. Each term's value
    in a row must depend on that row alone, unlike a spline's. There must also be no censoring, no
    sampling weights and no observational row without an outcome."""
    notes: tuple[str, ...] = ()
    """The notes for the summary that arose while the data were read."""
    doubts: tuple[Doubt, ...] = ()
    """The warnings that arose while the data were read."""
    outcome_columns: tuple[str, ...] = ()
    """The columns that hold the outcome. For a change from baseline, the baseline is not listed."""
    subgroup: Array | None = None
    """In a subgroup analysis, each row's factor in the estimator's sums. It is 0 for other rows."""
    excluded: Mapping[str, ExcludedRows] = field(default_factory=dict)
    """The rows of each study that were excluded for a missing value or at the landmark."""
    sample_with_dropped_rows: Sample | None = None
    """If trial rows were dropped for a missing covariate or surrogate, a sample that has them."""

    @property
    def dropped(self) -> dict[tuple[str, bool], int]:
        """The numbers of rows dropped for a missing value, by study and by whether it was Y."""
        counts = {}
        for source, rows in self.excluded.items():
            counts[source, True] = len(rows.without_outcome)
            counts[source, False] = len(rows.incomplete)
        return counts

    # The outcome.

    @property
    def outcome_model(self) -> Nuisance:
        """The declaration of the outcome model."""
        return next(
            nuisance
            for nuisance in self.nuisances.values()
            if nuisance.formula.left is LeftSide.OUTCOME
        )

    @property
    def endpoint_name(self) -> str:
        """The outcome's name. For a time to an event, it includes the measure and the horizon."""
        endpoint = self.options.endpoint
        if endpoint is None:
            return self.outcome_name
        name = self.outcome_name
        if endpoint.cause is not None:
            name += f", cause {endpoint.cause}"
        return f"{name}, {endpoint.measure} at {endpoint.horizon:g}"

    @property
    def intercept_and_slope(self) -> tuple[float, float]:
        """The intercept a and slope b for which a reported mean is a + b·E[modelled outcome]."""
        if self.options.endpoint is None:
            return (0.0, 1.0)
        return self.options.endpoint.intercept_and_slope

    @property
    def is_probability(self) -> bool:
        """Whether the reported means are probabilities."""
        endpoint = self.options.endpoint
        return self.family.binary and (endpoint is None or endpoint.is_probability)

    @property
    def targets_trial(self) -> bool:
        """Whether the outcomes observed in the trial correct the outcome model."""
        return self.options.targets_trial

    @property
    def outcome_source(self) -> str:
        """The rows whose outcomes the estimate relies on: `OBS` or `TRIAL_WITH_OUTCOME`."""
        return TRIAL_WITH_OUTCOME if self.targets_trial else OBS

    @property
    def trusted_outcomes(self) -> Array:
        """The outcomes in the rows of `outcome_source`, with shape (..., those rows).

        For a time to an event, these are the values Y of `follow_up.py`. A censored row has Y = 0.
        """
        sample = self.sample
        if self.targets_trial:
            return np.asarray(sample.trial_outcome)[sample.trial_rows_with_outcome()]
        return sample.outcome[..., slice_if_consecutive(sample.obs_rows_with_outcome())]

    def follow_up_for(self, source: str) -> FollowUp:
        """Return the times and statuses that a model which is fitted on this source uses."""
        if source == TRIAL_WITH_OUTCOME and self.sample.trial_follow_up is not None:
            return self.sample.trial_follow_up
        return self.sample.required_follow_up

    # The rows and their weights.

    def rows(self, source: str, arm: int | None) -> Index:
        """Return the positions of a source's rows that are used to estimate an arm's mean.

        For `OBS`, these are only the rows that have an outcome.
        """
        sample = self.sample
        if source == OBS and arm is None:
            return sample.obs_rows_with_outcome()
        if source == TRIAL_WITH_OUTCOME:
            return sample.trial_rows_with_outcome(arm)
        if self.options.direct_effect or source == TRIAL or arm is None:
            return sample.rows(source, arm)
        # Without a direct effect, all the observational rows are used for each arm.
        if source == BOTH:
            return np.r_[sample.rows(TRIAL, arm), sample.rows(OBS)]
        return sample.rows(OBS)

    def estimator_rows(self, source: str, arm: int | None) -> Index:
        """Return the same positions as `rows`, but only within the subgroup if there is one."""
        return self.in_subgroup(self.rows(source, arm))

    def in_subgroup(self, rows: Index) -> Index:
        """Keep those of the rows that are in the subgroup, or all of them if there is none."""
        if self.subgroup is None:
            return rows
        return rows[self.subgroup[rows] > 0]

    def source_arms(self, source: str) -> tuple[int | None, ...]:
        """Return the arms into which a source is split, or (None,) if it is not split."""
        if source == OBS and not self.options.direct_effect:
            return (None,)
        return ARMS

    def estimator_weights(self, weights: Array) -> Array:
        """Return the row weights for the estimator's sums, which are 0 outside any subgroup."""
        if self.subgroup is None:
            return weights
        return weights * self.subgroup

    def fitting_weights(self, nuisance: Nuisance, weights: Array) -> Array:
        """Return the row weights with which a nuisance model is fitted.

        A model that may use surrogates gives no weight to a row that ended before the landmark, or
        to an observational row without an outcome. The selection model is one of these. Its odds
        must reweight exactly the rows that have a residual so that they resemble the trial, and in
        this way the odds also correct for which outcomes are missing.
        """
        if nuisance.formula.may_use_surrogates:
            if self.sample.lacks_outcome is not None:
                weights = weights * ~self.sample.lacks_outcome
            if self.sample.measured_at_landmark is not None:
                weights = weights * self.sample.measured_at_landmark
        if nuisance.by_subgroup:
            return self.estimator_weights(weights)
        return weights

    # The nuisance models.

    def model_arms(self, nuisance: Nuisance) -> tuple[int | None, ...]:
        """Return the arms in which a model is fitted, or (None,) for a single fit across both."""
        if nuisance.arms in (Arms.POOLED, Arms.INTERACTED):
            return (None,)
        if nuisance.arms is Arms.BY_FORMULA and (
            not self.options.direct_effect
            or self.matrices[nuisance.name].uses_column(self.treatment)
        ):
            return (None,)
        return ARMS

    def model_family(self, nuisance: Nuisance) -> Family:
        """Return the GLM family with which a model is fitted."""
        if nuisance.family is None:
            return self.family
        if isinstance(nuisance.family, Family):
            return nuisance.family
        return nuisance.family(self.family)

    def readers(self, name: str) -> list[Nuisance]:
        """List the models that directly use the predictions of the named model."""
        return [nuisance for nuisance in self.nuisances.values() if name in nuisance.reads]

    def whitening(self, name: str) -> Whitening:
        """Return the transformation that standardises and decorrelates a model's columns.

        It is computed from all the rows of the model's matrix, even in a subgroup analysis.
        """
        nuisance = self.nuisances[name]
        matrix = self.matrices[name]
        # Models share a whitening if their matrices are the same array in memory, and their rows
        # have the same weights. Those weights depend on the terms that a model may use.
        address = matrix.values.ctypes.data
        key = (address, matrix.values.shape, nuisance.formula.terms)
        if key not in self._whitenings:
            without_subgroup = replace(nuisance, by_subgroup=False)
            weights = self.fitting_weights(without_subgroup, self.sample.weights)
            matrix = matrix.with_intercept()
            self._whitenings[key] = Whitening.from_matrix(
                matrix.values, weights[..., : matrix.n_rows], matrix.shares_numeric_variable
            )
        return self._whitenings[key]

    @property
    def weight_matrices(self) -> list[DesignMatrix]:
        """The design matrices of the models that give the observational rows their weights.

        These are the models that declare `has_unbounded_weight` and are evaluated in both studies.
        """
        return [
            matrix
            for name, matrix in self.matrices.items()
            if self.nuisances[name].sparse_data.has_unbounded_weight
            and matrix.n_rows == self.sample.n
        ]

    @cached_property
    def new_levels(self) -> Array:
        """Flags for the rows with a level, in any of `weight_matrices`, that the trial lacks."""
        flags = np.zeros(self.sample.n, dtype=bool)
        for matrix in self.weight_matrices:
            flags |= matrix.has_unseen_level(self.sample.rows(TRIAL))
        return flags

    # Modified copies.

    def take(self, rows: Index) -> Problem:
        """Return the problem for the subsample at the given positions, with the trial's first.

        Use this only if `is_rowwise` is true and there is no subgroup. If `rows` has the shape
        (subsamples, size), the subsamples are stacked into one problem.
        """
        sample = self.sample.take(rows)
        matrices = {}
        for name, matrix in self.matrices.items():
            trial_only = matrix.n_rows < self.sample.n
            matrices[name] = matrix.take(rows, sample.n_rct, trial_only)
        return replace(self, sample=sample, matrices=matrices)

    def with_endpoint(self, endpoint: Endpoint) -> Problem:
        """Return the problem with its time-to-event outcome evaluated at another horizon."""
        whole_trial = None
        if self.sample_with_dropped_rows is not None:
            whole_trial = self.sample_with_dropped_rows.with_endpoint(endpoint)
        return self.with_changes(
            sample=self.sample.with_endpoint(endpoint),
            options=replace(self.options, endpoint=endpoint),
            sample_with_dropped_rows=whole_trial,
        )

    def with_changes(self, **changes: Any) -> Problem:
        """Copy the problem as `dataclasses.replace` does, but reuse the cached whitenings.

        The changes must leave the design matrices and the row weights as they are.
        """
        changed = replace(self, **changes)
        changed._whitenings.update(self._whitenings)
        return changed

    @cached_property
    def _whitenings(self) -> dict[tuple, Whitening]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the caches. A memory address as a key is invalid in another process."""
        caches = ("_whitenings", "new_levels")
        return {name: value for name, value in vars(self).items() if name not in caches}
