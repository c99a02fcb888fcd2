"""Blocks fitted by the survival models, with their steps of the chain rule."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index, span
from surrofuse.fitting.submodel import Block, ModelFit, Slopes
from surrofuse.models.cox import RIDGE, Breslow, Cox
from surrofuse.models.glm import Derivatives
from surrofuse.models.pseudo_outcomes import MODELS, ExpectedOutcomes, Hazard


def _spread(block: Block, values: Array, rows: Index) -> Array:
    """Values on the fitting rows, at other rows; 0 where those are not among them."""
    if rows is block.rows:
        return values
    everywhere = np.zeros((*values.shape[:-1], block.problem.sample.n))
    everywhere[..., span(block.rows)] = values
    return everywhere[..., rows]


def _joined(several: Sequence[Slopes], output: str, rows: Index | slice) -> Array:
    """Several estimates' derivatives by one output, with each one's two arm means in turn."""
    return np.concatenate([slopes[output, None][..., rows] for slopes in several], axis=-2)


@dataclass(frozen=True, eq=False)
class CoxFit(ModelFit):
    """A Cox model, with the outputs 'eta' for each row and 'log_baseline' for each time."""

    block: Block
    cox: Cox
    status: int

    @classmethod
    def fit(
        cls,
        status: int,
        block: Block,
        inputs: Mapping[str, Array],
        near: ModelFit | None,
        polish: bool,
    ) -> CoxFit:
        """Fit the hazard of one status."""
        start = near.cox if isinstance(near, CoxFit) else None
        sets = start.sums.sets if start else block.follow_up.risk_sets(block.rows, status)
        ridge = RIDGE if block.ridge is None else block.ridge.item()
        return cls(block, Cox.fit(block.regressors, sets, inputs["weights"], start, ridge), status)

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """The linear predictor, or the log of the baseline's steps."""
        if output == "eta":
            return _spread(self.block, self.cox.sums.eta, rows)
        with np.errstate(divide="ignore"):
            return np.log(self.cox.sums.hazard)

    def member(self, k: int, block: Block) -> CoxFit:
        """The k-th replicate alone, as a fit of `block`."""
        return CoxFit(block, self.cox.member(k), self.status)

    def derivatives_of(
        self, several: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """Through the coefficients and through the baseline, with one information for all."""
        x, times = self.block.regressors, slice(self.cox.sums.sets.n_times)
        by_eta = _joined(several, "eta", self.block.rows)
        found = self.cox.influence(x, by_eta @ x.values, _joined(several, "log_baseline", times))
        return [Derivatives(part, {}) for part in np.split(found, len(several), axis=-2)]

    @property
    def converged(self) -> Array:
        """Whether Newton's method ended at the optimum."""
        return self.cox.converged

    @property
    def depends_on_arm(self) -> bool:
        """False, since a Cox model predicts each row in its own arm."""
        return False

    @cached_property
    def limit(self) -> Array | None:
        """Under a monotone likelihood, the sign of the infinity to which each row's η runs."""
        sign = self.cox.infinite
        return _spread(self.block, sign, np.arange(self.block.matrix.n)) if sign.any() else None


@dataclass(frozen=True, eq=False)
class ImputationFit(ModelFit):
    """The outputs 'imputed' and 'pseudo_outcome' of the Cox models. It has no coefficients."""

    block: Block
    imputation: ExpectedOutcomes

    @classmethod
    def fit(
        cls, block: Block, inputs: Mapping[str, Array], near: ModelFit | None, polish: bool
    ) -> ImputationFit:
        """Take each Cox model's predictions."""
        rows, follow_up = block.rows, block.follow_up
        hazards = {
            name: Hazard(inputs[f"{name} eta"], inputs[f"{name} log_baseline"])
            for name in MODELS
            if f"{name} eta" in inputs
        }
        seen = follow_up.ended[rows], follow_up.censored[rows], follow_up.outcome[rows]
        return cls(
            block,
            ExpectedOutcomes(
                hazards, follow_up.outcome_of_event(rows), follow_up.last(rows), *seen
            ),
        )

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """The imputed outcome Ỹ, or the pseudo-outcome Y*."""
        return _spread(self.block, getattr(self.imputation, output), rows)

    def member(self, k: int, block: Block) -> ImputationFit:
        """The k-th replicate alone, as a fit of `block`."""
        return ImputationFit(block, self.imputation.member(k))

    def derivatives_of(
        self, several: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """Back to the Cox models' predictions, in one pass over the rows and times."""
        rows = self.block.rows
        by_imputed, by_pseudo = (
            _joined(several, output, rows) if (output, None) in several[0] else None
            for output in ("imputed", "pseudo_outcome")
        )
        found = self.imputation.derivatives(by_imputed, by_pseudo)
        return [
            Derivatives(
                np.zeros((2, len(rows))),
                {
                    f"{name} {part}": values[..., k : k + 2, :]
                    for name, by in found.items()
                    for part, values in vars(by).items()
                },
            )
            for k in range(0, 2 * len(several), 2)
        ]


@dataclass(frozen=True, eq=False)
class KaplanMeierFit(ModelFit):
    """The censoring weight: one over the chance of not being censored, or 0 for a row that was.

    An observational row gets that of the trial's rows that are at risk at the landmark.
    """

    block: Block
    sums: Breslow

    @classmethod
    def fit(
        cls, block: Block, inputs: Mapping[str, Array], near: ModelFit | None, polish: bool
    ) -> KaplanMeierFit:
        """The product-limit estimate in one arm of the trial."""
        sets, weights = block.follow_up.trial_risk_sets(block.rows), inputs["weights"]
        return cls(block, Breslow(sets, weights, np.zeros_like(weights)))

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """The censoring weight of each of the rows."""
        sets, in_trial = self.sums.sets, rows < self.block.problem.sample.n_rct
        log_weights = -np.log(self._stays)
        own = _spread(self.block, np.exp(sets.so_far(log_weights)) * ~sets.event, rows)
        return np.where(in_trial, own, np.exp(log_weights.sum(axis=-1, keepdims=True)))

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """Through the hazard of censoring at each time."""
        sample, sums = self.block.problem.sample, self.sums
        weight = self.predict("weight", np.arange(sample.n), None)
        by_log = slopes["weight", None] * weight[..., None, :]
        later = sums.sets.at_risk(by_log[..., self.block.rows])
        later = later + by_log[..., sample.n_rct :].sum(axis=-1, keepdims=True)
        return Derivatives(sums.influence(later * (sums.hazard / self._stays)[..., None, :]), {})

    @property
    def _stays(self) -> Array:
        return np.where(self.sums.hazard < 1, 1 - self.sums.hazard, 1)
