"""The fits that a censored outcome needs: Cox models, expected outcomes and censoring weights.

Each class fits a submodel, which is one nuisance model in one arm or in both. It predicts its named
outputs, and takes its step of the chain rule for the sandwich variance. That step starts from the
`Slopes`, which are the derivatives of the two estimated arm means with respect to the predictions.
Their keys are (output, None), where None says that each row is in its own arm. A name such as
`by_eta` holds derivatives with respect to η, with shape (..., arm means, rows).

In a shape, "..." is an optional axis of replicates, such as bootstrap resamples. The `fit` methods
have the arguments of a declaration's `solver`, although they do not need all of them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index, slice_if_consecutive
from surrofuse.fitting.submodel import ModelFit, Slopes, Submodel
from surrofuse.models.cox import DEFAULT_RIDGE, BreslowSums, Cox
from surrofuse.models.glm import Derivatives
from surrofuse.models.pseudo_outcomes import HAZARD_MODELS, ExpectedOutcomes, Hazard


@dataclass(frozen=True, eq=False)
class CoxFit(ModelFit):
    """A Cox model, whose hazard for a row at a time is exp(log_baseline + eta).

    Its outputs are "eta" for each row, and "log_baseline" for each time.
    """

    submodel: Submodel
    cox: Cox
    status: int
    """The status whose hazard is modelled: the cause of interest, another cause, or censoring."""

    @classmethod
    def fit(
        cls,
        status: int,
        submodel: Submodel,
        inputs: Mapping[str, Array],
        start_from: ModelFit | None,
    ) -> CoxFit:
        """Fit the hazard of one status. A refit reuses the risk sets of `start_from`."""
        if isinstance(start_from, CoxFit):
            original = start_from.cox
            risk_sets = original.sums.risk_sets
        else:
            original = None
            risk_sets = submodel.follow_up.risk_sets(submodel.rows, status)
        # A Cox model has a ridge of its own only if its single column is the prognostic score.
        ridge = DEFAULT_RIDGE if submodel.ridge is None else submodel.ridge.item()
        cox = Cox.fit(submodel.regressors, risk_sets, inputs["weights"], original, ridge)
        return cls(submodel, cox, status)

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return "eta" with shape (..., rows), or "log_baseline" with shape (..., times)."""
        if output == "eta":
            return _values_at_rows(self.submodel, self.cox.sums.eta, rows)
        with np.errstate(divide="ignore"):
            return np.log(self.cox.sums.baseline_hazard)

    def select_replicate(self, k: int, submodel: Submodel) -> CoxFit:
        """Return replicate k alone, as a fit of the given submodel."""
        return CoxFit(submodel, self.cox.select_replicate(k), self.status)

    def derivatives_by_estimate(
        self, slopes_by_estimate: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """Apply the chain rule through the coefficients and the baseline hazard to the weights.

        The estimates are handled together, so that the information matrix is computed only once.
        """
        x = self.submodel.regressors
        all_times = slice(self.cox.sums.risk_sets.n_times)
        by_eta = _join_slopes(slopes_by_estimate, "eta", self.submodel.rows)
        by_log_baseline = _join_slopes(slopes_by_estimate, "log_baseline", all_times)
        by_coef = by_eta @ x.values
        influence = self.cox.influence(x, by_coef, by_log_baseline)
        parts = np.split(influence, len(slopes_by_estimate), axis=-2)
        return [Derivatives(part, {}) for part in parts]

    @property
    def converged(self) -> Array:
        """Whether Newton's method ended at the optimum."""
        return self.cox.converged

    @property
    def depends_on_arm(self) -> bool:
        """False, since a Cox model predicts each row in its own arm."""
        return False

    @cached_property
    def separation_sign(self) -> Array | None:
        """If the likelihood is monotone, +1 or −1 for each row whose η tends to +∞ or −∞."""
        signs = self.cox.divergence_sign
        if not signs.any():
            return None
        return _values_at_rows(self.submodel, signs, np.arange(self.submodel.matrix.n_rows))


@dataclass(frozen=True, eq=False)
class ExpectedOutcomesFit(ModelFit):
    """The outcomes that the Cox models imply for censored data. It has no coefficients.

    Its output "imputed" is Ỹ, which is the outcome Y, or its expected value for a censored row.
    Its output "pseudo_outcome" is Y*, the augmented inverse probability of censoring weighted
    outcome. `models/pseudo_outcomes.py` gives the equations.
    """

    submodel: Submodel
    expected_outcomes: ExpectedOutcomes

    @classmethod
    def fit(
        cls,
        submodel: Submodel,
        inputs: Mapping[str, Array],
        start_from: ModelFit | None,
    ) -> ExpectedOutcomesFit:
        """Combine the rows' follow-up with the Cox models' outputs, which are in `inputs`."""
        rows = submodel.rows
        follow_up = submodel.follow_up
        hazards = {
            name: Hazard(inputs[f"{name} eta"], inputs[f"{name} log_baseline"])
            for name in HAZARD_MODELS
            if f"{name} eta" in inputs
        }
        expected_outcomes = ExpectedOutcomes(
            hazards,
            follow_up.event_outcomes_on_grid(rows),
            follow_up.count_times_at_risk(rows),
            follow_up.has_any_event[rows],
            follow_up.censored[rows],
            follow_up.outcome[rows],
        )
        return cls(submodel, expected_outcomes)

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return "imputed" or "pseudo_outcome" at some rows, with shape (..., rows)."""
        return _values_at_rows(self.submodel, getattr(self.expected_outcomes, output), rows)

    def select_replicate(self, k: int, submodel: Submodel) -> ExpectedOutcomesFit:
        """Return replicate k alone, as a fit of the given submodel."""
        return ExpectedOutcomesFit(submodel, self.expected_outcomes.select_replicate(k))

    def derivatives_by_estimate(
        self, slopes_by_estimate: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """Apply the chain rule back to the Cox models' outputs, in one pass for all estimates."""
        rows = self.submodel.rows
        by_output = {
            output: _join_slopes(slopes_by_estimate, output, rows)
            for output in ("imputed", "pseudo_outcome")
            if (output, None) in slopes_by_estimate[0]
        }
        by_hazard = self.expected_outcomes.derivatives(
            by_output.get("imputed"), by_output.get("pseudo_outcome")
        )

        derivatives = []
        for estimate in range(len(slopes_by_estimate)):
            # The joined slopes have two arm means for each estimate.
            arm_means = slice(2 * estimate, 2 * estimate + 2)
            by_input = {}
            for name, by_model in by_hazard.items():
                by_input[f"{name} eta"] = by_model.eta[..., arm_means, :]
                by_input[f"{name} log_baseline"] = by_model.log_baseline[..., arm_means, :]
            # Nothing is estimated here, so the row weights have no effect of their own.
            by_log_weight = np.zeros((2, len(rows)))
            derivatives.append(Derivatives(by_log_weight, by_input))
        return derivatives


@dataclass(frozen=True, eq=False)
class KaplanMeierFit(ModelFit):
    """The weights that correct one arm of the trial for censoring before the landmark.

    The landmark is the time at which the surrogates are measured. If c_k is the hazard of censoring
    at the k-th time, the output "weight" is 0 for a censored trial row, and otherwise

        1 / Π_k (1 − c_k),

    over the times at which the row is at risk. An observational row gets the product over all the
    times, which is the weight of the trial's rows that reach the landmark.
    """

    submodel: Submodel
    sums: BreslowSums
    """The sums of a Cox model without terms. Its "event" is censoring, so its hazard is c_k."""

    @classmethod
    def fit(
        cls,
        submodel: Submodel,
        inputs: Mapping[str, Array],
        start_from: ModelFit | None,
    ) -> KaplanMeierFit:
        """Estimate the hazard of censoring in one arm of the trial."""
        risk_sets = submodel.follow_up.trial_risk_sets(submodel.rows)
        weights = inputs["weights"]
        return cls(submodel, BreslowSums(risk_sets, weights, np.zeros_like(weights)))

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return the censoring weights at some rows, with shape (..., rows)."""
        risk_sets = self.sums.risk_sets
        log_factors = -np.log(self._uncensored_probability)
        is_uncensored = ~risk_sets.has_event
        trial_weights = np.exp(risk_sets.sum_while_at_risk(log_factors)) * is_uncensored
        weight_at_landmark = np.exp(log_factors.sum(axis=-1, keepdims=True))
        in_trial = rows < self.submodel.problem.sample.n_rct
        return np.where(
            in_trial, _values_at_rows(self.submodel, trial_weights, rows), weight_at_landmark
        )

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """Apply the chain rule through the hazard of censoring at each time to the row weights."""
        sample = self.submodel.problem.sample
        censoring_weights = self.predict("weight", np.arange(sample.n), None)
        by_log_prediction = slopes["weight", None] * censoring_weights[..., None, :]
        # The factor 1 / (1 − c_k) is in the weight of each trial row that is at risk at time k, and
        # of every observational row. The derivative of its log by log c_k is c_k / (1 − c_k).
        from_trial = self.sums.risk_sets.sum_over_risk_sets(
            by_log_prediction[..., self.submodel.rows]
        )
        from_obs = by_log_prediction[..., sample.n_rct :].sum(axis=-1, keepdims=True)
        censoring_odds = self.sums.baseline_hazard / self._uncensored_probability
        by_log_hazard = (from_trial + from_obs) * censoring_odds[..., None, :]
        return Derivatives(self.sums.influence(by_log_hazard), {})

    @property
    def _uncensored_probability(self) -> Array:
        """The values 1 − c_k, with shape (..., times). A 0 becomes 1, so weights stay finite."""
        return np.where(self.sums.baseline_hazard < 1, 1 - self.sums.baseline_hazard, 1)


def _values_at_rows(submodel: Submodel, values: Array, rows: Index) -> Array:
    """Look up values of shape (..., fitting rows) at the given rows. Any other row gets 0."""
    if rows is submodel.rows:
        return values
    on_all_rows = np.zeros((*values.shape[:-1], submodel.problem.sample.n))
    on_all_rows[..., slice_if_consecutive(submodel.rows)] = values
    return on_all_rows[..., rows]


def _join_slopes(slopes_by_estimate: Sequence[Slopes], output: str, rows: Index | slice) -> Array:
    """Join several estimates' slopes for one output, into the shape (..., 2 · estimates, rows)."""
    parts = [slopes[output, None][..., rows] for slopes in slopes_by_estimate]
    return np.concatenate(parts, axis=-2)
