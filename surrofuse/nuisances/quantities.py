"""The quantities in which the estimators' equations and the nuisance models' inputs are written.

The notation is that of the paper by Hu, Zhou and Wu. X are the covariates, S the surrogates, T the
treatment and Y the long-term outcome. G is 1 in the trial and 0 in the observational study. For an
arm t,

    μ_t(S, X) = E[Y | S, X, T = t]                  is the outcome model,
    μ_t(X)    = E[μ_t(S, X) | X, T = t, G = 1]      is the adjustment model,
    e_t(X)    = P(T = t | X, G = 1)                 is the propensity score,
    g_t(S, X) = P(G = 1 | S, X, T = t)              is the selection model,
    π(X)      = P(G = 1 | X)                        is the participation model.

A time-to-event outcome may have a landmark, which is the time at which the surrogates are measured.
A row whose follow-up ends earlier has no surrogates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.dual import Values, apply_elementwise, where
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.rows import Rows
from surrofuse.models.families import LOGISTIC, numerical_derivative
from surrofuse.nuisances.unbounded_weights import flag_rows_outside_trial, one_if_impossible
from surrofuse.problem.follow_up import FollowUp
from surrofuse.sources import OBS, TRIAL, TRIAL_WITH_OUTCOME

MAX_LOG_ODDS = 200.0
"""This limit keeps a separated fit's weights finite, so that a row weight of 0 removes them."""


class Quantities(Rows):
    """The paper's quantities at some rows, under one arm t. Each is computed when it is read.

    A quantity has the shape (..., rows), where "..." runs over any resamples or folds. For the
    sandwich variance it is a dual number, which is an array that carries its derivatives.

    The base class gives the rows' positions `index` and their assumed `arms`. Its methods `eta`,
    `mean` and `output` give a named model's linear predictor, its mean, or another of its outputs.
    """

    # The data.

    @property
    def follow_up(self) -> FollowUp:
        """For a time-to-event outcome, the times and statuses of the whole sample."""
        return self.sample.required_follow_up

    @property
    def at_risk(self) -> Array:
        """An indicator, 1 or 0, of reaching the landmark and having the surrogates measured."""
        return self.follow_up.measured_at_landmark[self.index].astype(float)

    @property
    def followed(self) -> Array:
        """An indicator, 1 or 0, of being a trial row whose outcome was observed."""
        return np.isin(self.index, self.sample.trial_rows_with_outcome(), kind="table").astype(
            float
        )

    @property
    def observed(self) -> Values:
        """The outcome Y, on rows that have one. A censored row gets its expected outcome."""
        return self._outcome_values(if_censored="imputed")

    @property
    def pseudo_outcome(self) -> Values:
        """The outcome Y, with a doubly robust correction for censoring if there is any."""
        return self._outcome_values(if_censored="pseudo_outcome")

    # The quantities of the paper's equations.

    @property
    def outcome(self) -> Values:
        """The predicted outcome μ_t(S, X) in the trial, after any sensitivity shift.

        A row whose follow-up ended before the landmark has its own Y instead.
        """
        family = self.fits.problem.family
        prediction = apply_elementwise(family.mean, family.slope, self.eta("outcome") + self._shift)
        has_surrogates = self.sample.measured_at_landmark
        if has_surrogates is None:
            return prediction
        return where(has_surrogates[self.index], prediction, self.follow_up.outcome[self.index])

    @property
    def residual(self) -> Values:
        """The residual Y − μ_t(S, X) of the unshifted outcome model, on rows that have Y.

        A sensitivity analysis assumes that the trial's linear predictor is η + shift. The residual
        is then multiplied by dμ_trial/dμ_obs, so that it still cancels the first-order error of the
        outcome model.
        """
        family = self.fits.problem.family
        eta = self.eta("outcome")
        residual = self.pseudo_outcome - apply_elementwise(family.mean, family.slope, eta)
        if "share_at_risk" in self.fits.problem.nuisances:
            # With normalized weights and a landmark, the sum of the residuals is a mean over the
            # rows that reach the landmark. It must be multiplied by the share of rows that do.
            residual = residual * self.mean("share_at_risk")
        shift = self._shift
        if not np.any(shift):
            return residual

        def slope_ratio(eta: Array) -> Array:
            """Return dμ_trial/dμ_obs, or 1 where μ_obs does not change with η."""
            slope = family.slope(eta)
            shifted_slope = family.slope(eta + shift)
            return np.divide(shifted_slope, slope, out=np.ones_like(eta), where=slope != 0)

        return (
            apply_elementwise(slope_ratio, lambda eta: numerical_derivative(slope_ratio, eta), eta)
            * residual
        )

    @property
    def adjustment(self) -> Values:
        """The adjustment model's prediction μ_t(X)."""
        return self.mean("adjustment")

    @property
    def propensity(self) -> Values:
        """The propensity score e_t(X), which is the probability of this arm in the trial.

        If a cross-fitted model gives a row's arm the probability 0, the row gets 1 instead.
        """
        known = self.sample.known_propensity
        if known is None:
            return one_if_impossible(self, "propensity", self._probability_of_arm("propensity"))
        return np.where(self.arms == 1, known[..., self.index], 1 - known[..., self.index])

    @property
    def surrogate_score(self) -> Values:
        """The surrogate score r_t(S, X) = P(T = t | S, X, G = 1)."""
        return self._probability_of_arm("surrogate_score")

    @property
    def selection_odds(self) -> Values:
        """The odds g_t / (1 − g_t) that weight an observational row, up to any `weight_cap`."""
        cap = self.fits.problem.options.weight_cap
        if cap is None:
            return self.uncapped_odds
        return np.minimum(self.uncapped_odds, cap)

    @property
    def uncapped_odds(self) -> Values:
        """The odds g_t / (1 − g_t) before any cap. They are 0 on the rows `outside_trial`."""
        odds = np.exp(self._log_odds("selection"))
        if not self.outside_trial.any():
            return odds
        return where(self.outside_trial, 0.0, odds)

    @property
    def transport(self) -> Values:
        """The weight that makes the trial's uncensored rows represent the target population.

        For the trial's own population, this is the censoring weight. For the observational study's
        population, it is (1 − π) / π.
        """
        if self.fits.problem.options.population == TRIAL:
            return self.censoring_weight
        return one_if_impossible(self, "participation", np.exp(-self._log_odds("participation")))

    @property
    def censoring_weight(self) -> Values:
        """The inverse probability of not being censored before the landmark, or 1 without one."""
        if self.sample.measured_at_landmark is None:
            return 1.0
        return self.output("retention", "weight")

    @cached_property
    def outside_trial(self) -> Array:
        """Flags for the observational rows that are unlike any trial row, as with a new level."""
        return flag_rows_outside_trial(self)

    @property
    def within_trial(self) -> Array | float:
        """An indicator that is 0 on the rows `outside_trial`, and 1 on all the others."""
        if not self.outside_trial.any():
            return 1.0
        return 1.0 - self.outside_trial

    def _outcome_values(self, if_censored: str) -> Values:
        """Return Y, or for a time-to-event outcome the named output of the imputation step.

        The rows must all be in one study, because each study's outcomes are stored separately.
        """
        sample = self.sample
        # The positions increase and the trial's come first, so only the last needs to be checked.
        all_in_trial = self.index.size > 0 and self.index[-1] < sample.n_rct
        if sample.follow_up is not None:
            model = "trial_imputation" if all_in_trial else "imputation"
            # The added zero stands for Y, so that derivatives with respect to Y exist here too.
            return self.output(model, if_censored) + self.track(np.zeros(()), None, "y")
        y = sample.outcome
        if all_in_trial and sample.trial_outcome is not None:
            y = sample.trial_outcome
        return self.track(y[..., self.index], None, "y")

    @property
    def _shift(self) -> Array:
        """What a sensitivity analysis adds to the outcome model's linear predictor in each row."""
        treated_shift, control_shift = self.fits.shift
        return np.where(self.arms == 1, treated_shift, control_shift)

    def _probability_of_arm(self, name: str) -> Values:
        """Return the probability of each row's arm, from the named logistic model of T."""
        # The log odds of the control arm are minus those of the treated arm.
        sign = 2 * self.arms - 1
        return apply_elementwise(LOGISTIC.mean, LOGISTIC.slope, sign * self._log_odds(name))

    def _log_odds(self, name: str) -> Values:
        """Return the named model's clipped linear predictor. Derivatives ignore the clipping."""
        return apply_elementwise(
            lambda eta: eta.clip(-MAX_LOG_ODDS, MAX_LOG_ODDS), lambda eta: 1.0, self.eta(name)
        )


@dataclass(frozen=True)
class Arm:
    """The groups of rows over which an estimator sums, for the mean outcome under one arm."""

    fits: FittedNuisances
    arm: int
    """1 for the treated arm, and 0 for the control arm."""
    differentiate: bool = False
    """Whether the quantities are dual numbers."""

    @cached_property
    def trial(self) -> Quantities:
        """The trial's rows in this arm."""
        return self.at(self.fits.problem.sample.rows(TRIAL, self.arm))

    @property
    def obs(self) -> Quantities:
        """The observational rows in this arm, or all of them with `direct_effect=False`."""
        return self.at(self.fits.problem.rows(OBS, self.arm))

    @property
    def followed(self) -> Quantities:
        """The trial's rows in this arm whose outcome was observed."""
        return self.at(self.fits.problem.rows(TRIAL_WITH_OUTCOME, self.arm))

    @property
    def target(self) -> Quantities:
        """All the rows of the target population, in both arms, as if they were in this arm."""
        problem = self.fits.problem
        return self.at(problem.sample.rows(problem.options.population))

    def at(self, index: Index) -> Quantities:
        """Return the quantities at the given positions, as if those rows were in this arm."""
        return Quantities(self.fits, self.arm, index, self.differentiate)
