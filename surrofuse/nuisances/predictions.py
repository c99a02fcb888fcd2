"""The predictions from which an estimator's equation, or a nuisance's inputs, are written."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.dual import Dual, Values, apply, padded, where
from surrofuse.models.families import LOGISTIC, derivative
from surrofuse.nuisances.block import Fit
from surrofuse.nuisances.declaration import Nuisance
from surrofuse.nuisances.follow_up import FollowUp
from surrofuse.nuisances.sample import Sample

if TYPE_CHECKING:
    from surrofuse.nuisances.fitting import Fits

MAX_LOG_ODDS = 200.0
"""Keeps the weights of a separated fit finite, so that a row weight of zero still removes them."""


@dataclass(frozen=True, eq=False)
class Variable:
    """What a dual number's slope is in: a fit's output at some rows, or with no fit, their Y."""

    fit: Fit | None
    output: str
    arm: int | None
    index: Index


@dataclass(frozen=True)
class Rows:
    """Predictions under one arm t, at some rows. Each is computed when it is read."""

    fits: Fits
    arm: int | None
    """None leaves each row in its own arm."""
    index: Index
    differentiate: bool = False
    """Whether to give dual numbers."""
    reader: Nuisance | None = None
    """The nuisance whose inputs these are. It may read only what it declares."""
    out_of_fold: bool = True
    """When cross-fitting, whether each row gets only the fit that left it out."""

    @property
    def sample(self) -> Sample:
        """All the rows."""
        return self.fits.problem.sample

    # Any nuisance, by name

    def eta(self, name: str) -> Values:
        """A nuisance's linear predictor, with its offset."""
        nuisance = self._latest(name)
        eta = self.output(nuisance.name, "eta")
        if nuisance.offset is None:
            return eta
        return eta + nuisance.offset(replace(self, reader=nuisance))

    def mean(self, name: str) -> Values:
        """A nuisance's prediction of its response."""
        family = self.fits.problem.family_of(self._latest(name))
        return apply(family.mean, family.slope, self.eta(name))

    def output(self, name: str, output: str) -> Values:
        """Any output of a nuisance's fit."""
        if self.reader is not None and name not in self.reader.reads:
            raise LookupError(f"Nuisance {self.reader.name!r} must list {name!r} in its reads.")
        fit = self.fits.of(name, self.arm)
        if fit is None:
            treated, control = (replace(self, arm=arm).output(name, output) for arm in (1, 0))
            return where(self.treatment == 1, treated, control)
        values = self._predicted(fit, output)
        if fit.lends and self.arm is not None:
            values = values + self._predicted(self.fits.blocks[name, 1 - self.arm], "lent")
        return values

    def on_trial(self, function: Callable[[Rows], Values], otherwise: float) -> Values:
        """A function of those rows that are the trial's, and a constant on the others."""
        trial = self.index[self.index < self.sample.n_rct]
        return padded(function(replace(self, index=trial)), len(trial), len(self.index), otherwise)

    # The data

    @property
    def treatment(self) -> Array:
        """T."""
        return self.sample.treatment[self.index]

    @property
    def in_trial(self) -> Array:
        """G."""
        return 1.0 * (self.index < self.sample.n_rct)

    @property
    def follow_up(self) -> FollowUp:
        """Every row's, for a censored outcome."""
        assert self.sample.follow_up is not None
        return self.sample.follow_up

    @property
    def at_risk(self) -> Array:
        """1 on the rows that reach the landmark."""
        return 1.0 * self.follow_up.at_risk[self.index]

    @property
    def observed(self) -> Values:
        """Y on observational rows, imputed where it is censored."""
        return self._outcome("imputed")

    @property
    def corrected(self) -> Values:
        """Y again, but where there is censoring with the correction that makes it doubly robust."""
        return self._outcome("corrected")

    # The quantities of the paper's equations

    @property
    def outcome(self) -> Values:
        """μ_t(S, X), as it is in the trial; its own Y for a row that ended before a landmark."""
        family, at_risk = self.fits.problem.family, self.sample.at_risk
        mean = apply(family.mean, family.slope, self.eta("outcome") + self._shift)
        if at_risk is None:
            return mean
        return where(at_risk[self.index], mean, self.follow_up.payoff[self.index])

    @property
    def residual(self) -> Values:
        """Y − μ_t(S, X), on observational rows.

        Under a sensitivity shift it is multiplied by dμ_trial/dμ_obs, so that it still cancels
        the first-order error of the outcome model. A normalized sum past a landmark is a mean over
        those who reach it, so there it is multiplied by their share.
        """
        family, eta, shift = self.fits.problem.family, self.eta("outcome"), self._shift
        residual = self.corrected - apply(family.mean, family.slope, eta)
        if "share_at_risk" in self.fits.problem.nuisances:
            residual = residual * self.mean("share_at_risk")
        if not np.any(shift):
            return residual

        def tilt(eta: Array) -> Array:
            slope = family.slope(eta)
            return np.divide(family.slope(eta + shift), slope, np.ones_like(eta), where=slope != 0)

        return apply(tilt, lambda eta: derivative(tilt, eta), eta) * residual

    @property
    def adjustment(self) -> Values:
        """μ_t(X)."""
        return self.mean("adjustment")

    @property
    def propensity(self) -> Values:
        """e_t(X): the probability of this arm in the trial."""
        known = self.sample.known_propensity
        if known is None:
            return self._bounded("propensity", self._chance_of_arm("propensity"))
        return np.where(self._arms == 1, known[..., self.index], 1 - known[..., self.index])

    @property
    def surrogate_score(self) -> Values:
        """r_t(S, X): the probability of this arm in the trial, given the surrogates too."""
        return self._chance_of_arm("surrogate_score")

    @property
    def selection_odds(self) -> Values:
        """g_t / (1 − g_t), after any cap."""
        cap = self.fits.problem.options.weight_cap
        return self.uncapped_odds if cap is None else np.minimum(self.uncapped_odds, cap)

    @property
    def uncapped_odds(self) -> Values:
        """g_t / (1 − g_t), which is zero on rows of a kind that the trial lacks."""
        odds, outside = np.exp(self._log_odds("selection")), self.outside_trial
        return where(outside, 0.0, odds) if outside.any() else odds

    @property
    def transport(self) -> Values:
        """What carries the trial's followed rows to the target population.

        For its own that is the censoring weight, and for the observational one (1 − π) / π.
        """
        if self.fits.problem.options.population == "rct":
            return self.censoring_weight
        return self._bounded("participation", np.exp(-self._log_odds("participation")))

    @property
    def censoring_weight(self) -> Values:
        """d: one over the chance of staying in the trial until a landmark, or else 1."""
        return 1.0 if self.sample.at_risk is None else self.output("retention", "weight")

    @cached_property
    def outside_trial(self) -> Array:
        """Flag the observational rows of a kind that the trial lacks.

        They have a new level, or a model behind the weights cannot predict them, or it separates
        so that their weight is unbounded. That is so where only the trial's other arm has their
        level: this arm then has no such row for them to stand in for.
        """
        flags = self.fits.problem.new_levels[self.index]
        for fit, own in self._weight_models():
            lacking = self._own(fit.undetermined[..., self.index]) | self._unbounded(fit)
            flags = flags | (own & lacking)
        return flags & (self.index >= self.sample.n_rct)

    @property
    def within_trial(self) -> Array | float:
        """0 on those rows, and 1 on the others."""
        return 1.0 - self.outside_trial if self.outside_trial.any() else 1.0

    def _outcome(self, output: str) -> Values:
        if self.sample.follow_up is None:
            return self._variable(self.sample.outcome[..., self.index], None, "y")
        return self.output("imputation", output) + self._variable(np.zeros(()), None, "y")

    def _latest(self, name: str) -> Nuisance:
        """The nuisance of that name, or a readable one that updates it."""
        nuisances = self.fits.problem.nuisances
        readable = nuisances if self.reader is None else self.reader.reads
        updates = [n for n in nuisances.values() if n.updates == name and n.name in readable]
        return updates[-1] if updates else nuisances[name]

    def _unbounded(self, fit: Fit | None) -> Array:
        if fit is None or fit.limit is None or fit.block.nuisance.unbounded is None:
            return np.zeros(len(self.index), dtype=bool)
        return fit.block.nuisance.unbounded(self._own(fit.limit[..., self.index]), self._arms)

    def _bounded(self, name: str, values: Values) -> Values:
        """Let a held-out row stand for itself alone, if its fold's fit holds it impossible."""
        if self.fits.fold is None:
            return values
        return where(self._unbounded(self.fits.of(name, self.arm)), 1.0, values)

    def _weight_models(self) -> Iterator[tuple[Fit, Array | bool]]:
        """The readable fits behind the weights, and flags for the rows that each one serves."""
        for fit in self.fits:
            block = fit.block
            readable = self.reader is None or block.name in self.reader.reads
            if block.nuisance.unbounded and readable and block.matrix.n == self.sample.n:
                own = block.arm is None or self._arms == block.arm
                if np.any(own):
                    yield fit, own

    @property
    def _arms(self) -> Array | int:
        return self.treatment if self.arm is None else self.arm

    @property
    def _shift(self) -> Array:
        return np.where(self._arms == 1, *self.fits.shift)

    def _chance_of_arm(self, name: str) -> Values:
        return apply(LOGISTIC.mean, LOGISTIC.slope, (2 * self._arms - 1) * self._log_odds(name))

    def _log_odds(self, name: str) -> Values:
        return apply(
            lambda eta: eta.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), lambda eta: 1.0, self.eta(name)
        )

    def _own(self, values: Array) -> Array:
        fold = self.fits.fold
        if fold is None or not self.out_of_fold or values.ndim == 1:
            return values
        return values[fold[self.index], np.arange(len(self.index))]

    def _predicted(self, fit: Fit, output: str) -> Values:
        return self._variable(self._own(fit.predict(output, self.index, self.arm)), fit, output)

    def _variable(self, values: Array, fit: Fit | None, output: str) -> Values:
        if not self.differentiate:
            return values
        return Dual(values, {Variable(fit, output, self.arm, self.index): 1.0})


@dataclass(frozen=True)
class Arm:
    """The groups of rows over which the mean outcome under one arm is summed."""

    fits: Fits
    arm: int
    differentiate: bool = False

    @cached_property
    def trial(self) -> Rows:
        """The trial's rows in this arm."""
        return self.at(self.fits.problem.sample.rows("rct", self.arm))

    @property
    def obs(self) -> Rows:
        """The observational rows in this arm; all of them, where the arm rule does not apply."""
        problem = self.fits.problem
        return self.at(problem.sample.rows("obs", self.arm if problem.options.arm_rule else None))

    @property
    def target(self) -> Rows:
        """Every row of the population whose effect is wanted, whichever arm it is in."""
        problem = self.fits.problem
        return self.at(problem.sample.rows(problem.options.population))

    def at(self, index: Index) -> Rows:
        """Any other rows."""
        return Rows(self.fits, self.arm, index, self.differentiate)
