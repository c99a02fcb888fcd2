"""The words in which an estimator's equation, and a nuisance's inputs, are written."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.dual import Values, apply, where
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.rows import Rows
from surrofuse.models.families import LOGISTIC, derivative
from surrofuse.nuisances.unbounded_weights import one_if_impossible, outside_trial
from surrofuse.problem.follow_up import FollowUp
from surrofuse.sources import FOLLOWED, OBS, TRIAL

MAX_LOG_ODDS = 200.0
"""Keeps the weights of a separated fit finite, so that a row weight of zero still removes them."""


class Quantities(Rows):
    """The paper's quantities under one arm t, at some rows. Each is computed when it is read."""

    # The data

    @property
    def follow_up(self) -> FollowUp:
        """Every row's, for a censored outcome."""
        return self.sample.survival

    @property
    def at_risk(self) -> Array:
        """1 on the rows that reach the landmark."""
        return 1.0 * self.follow_up.at_risk[self.index]

    @property
    def followed(self) -> Array:
        """1 on the trial rows whose outcome is known."""
        return 1.0 * np.isin(self.index, self.sample.followed(), kind="table")

    @property
    def observed(self) -> Values:
        """Y on observational rows or on the trial's that have it, imputed where it is censored."""
        return self._outcome("imputed")

    @property
    def pseudo_outcome(self) -> Values:
        """Y again, but where there is censoring with the correction that makes it doubly robust."""
        return self._outcome("pseudo_outcome")

    # The quantities of the paper's equations

    @property
    def outcome(self) -> Values:
        """μ_t(S, X), as it is in the trial; its own Y for a row that ended before a landmark."""
        family, at_risk = self.fits.problem.family, self.sample.at_risk
        mean = apply(family.mean, family.slope, self.eta("outcome") + self._shift)
        if at_risk is None:
            return mean
        return where(at_risk[self.index], mean, self.follow_up.outcome[self.index])

    @property
    def residual(self) -> Values:
        """Y − μ_t(S, X), on rows that have Y.

        Under a sensitivity shift it is multiplied by dμ_trial/dμ_obs, so that it still cancels
        the first-order error of the outcome model. A normalized sum past a landmark is a mean over
        those who reach it, so there it is multiplied by their share.
        """
        family, eta, shift = self.fits.problem.family, self.eta("outcome"), self._shift
        residual = self.pseudo_outcome - apply(family.mean, family.slope, eta)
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
        """The adjustment μ_t(X)."""
        return self.mean("adjustment")

    @property
    def propensity(self) -> Values:
        """e_t(X): the probability of this arm in the trial."""
        known = self.sample.known_propensity
        if known is None:
            return one_if_impossible(self, "propensity", self._chance_of_arm("propensity"))
        return np.where(self.arms == 1, known[..., self.index], 1 - known[..., self.index])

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
        """What carries the trial's uncensored rows to the target population.

        For its own that is the censoring weight, and for the observational one (1 − π) / π.
        """
        if self.fits.problem.options.population == TRIAL:
            return self.censoring_weight
        return one_if_impossible(self, "participation", np.exp(-self._log_odds("participation")))

    @property
    def censoring_weight(self) -> Values:
        """d: one over the chance of staying in the trial until a landmark, or else 1."""
        return 1.0 if self.sample.at_risk is None else self.output("retention", "weight")

    @cached_property
    def outside_trial(self) -> Array:
        """Flag the observational rows of a kind that the trial lacks."""
        return outside_trial(self)

    @property
    def within_trial(self) -> Array | float:
        """0 on the rows that lie outside the trial, and 1 on the others."""
        return 1.0 - self.outside_trial if self.outside_trial.any() else 1.0

    def _outcome(self, output: str) -> Values:
        sample, own = self.sample, self.index.size and self.index[-1] < self.sample.n_rct
        if sample.follow_up is not None:
            imputed = self.output("trial_imputation" if own else "imputation", output)
            return imputed + self.variable(np.zeros(()), None, "y")
        y = sample.trial_outcome if own and sample.trial_outcome is not None else sample.outcome
        return self.variable(y[..., self.index], None, "y")

    @property
    def _shift(self) -> Array:
        return np.where(self.arms == 1, *self.fits.shift)

    def _chance_of_arm(self, name: str) -> Values:
        return apply(LOGISTIC.mean, LOGISTIC.slope, (2 * self.arms - 1) * self._log_odds(name))

    def _log_odds(self, name: str) -> Values:
        return apply(
            lambda eta: eta.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), lambda eta: 1.0, self.eta(name)
        )


@dataclass(frozen=True)
class Arm:
    """The groups of rows over which the mean outcome under one arm is summed."""

    fits: FittedNuisances
    arm: int
    differentiate: bool = False

    @cached_property
    def trial(self) -> Quantities:
        """The trial's rows in this arm."""
        return self.at(self.fits.problem.sample.rows(TRIAL, self.arm))

    @property
    def obs(self) -> Quantities:
        """The observational rows in this arm; all of them, if there is no direct effect."""
        return self.at(self.fits.problem.rows(OBS, self.arm))

    @property
    def followed(self) -> Quantities:
        """The trial's rows in this arm whose outcome is known."""
        return self.at(self.fits.problem.rows(FOLLOWED, self.arm))

    @property
    def target(self) -> Quantities:
        """Every row of the population whose effect is wanted, whichever arm it is in."""
        problem = self.fits.problem
        return self.at(problem.sample.rows(problem.options.population))

    def at(self, index: Index) -> Quantities:
        """Any other rows."""
        return Quantities(self.fits, self.arm, index, self.differentiate)
