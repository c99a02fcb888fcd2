"""The imputation's models of an outcome, given all the predictors.

An outcome is never imputed. Its likelihood tells the sampler which values of a row's missing
predictors agree with the outcome that the row had. Each model holds the parameters of several
Markov chains, and a case is one row in one chain.
"""

from functools import partial

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import ModelledOutcome
from surrofuse.imputation.sampler.likelihoods import (
    BINOMIAL,
    NORMAL,
    QUASI_POISSON,
    bounded_exp,
    negative_binomial,
)
from surrofuse.imputation.sampler.normal_mixture import NormalMixture, has_heavy_tails
from surrofuse.imputation.sampler.predictor_matrix import RegressionFactory

N_INITIAL_EM_STEPS = 20
"""The first fit of a mixture takes this many steps. Each later fit takes one."""

MIN_OVERDISPERSION = 1e-6
"""The negative binomial density needs a positive α. At this value it is practically Poisson."""


class OutcomeRegression:
    """A generalised linear model of an outcome.

    Parameters
    ----------
    outcome : ModelledOutcome
        The outcome to model.
    new_regression : callable
        Creates a regression on all the predictors.
    """

    def __init__(self, outcome: ModelledOutcome, new_regression: RegressionFactory) -> None:
        self.outcome = outcome
        known = outcome.values[outcome.observed]
        # Rows without the outcome have weight 0, but they still need a finite response.
        self.y = np.where(outcome.observed, outcome.values, known[0])
        n_informative = float(len(known))
        if outcome.likelihood.name == NORMAL.name:
            self.y = (self.y - known.mean()) / known.std()
        elif outcome.likelihood.name == BINOMIAL.name:
            n_informative = min(known.sum(), (1 - known).sum())
        elif outcome.time is not None:
            n_informative = known.sum()
        else:
            # Under a log link, this puts the intercept's estimate near its starting value of 0.
            self._unit = np.abs(known).mean()
            self.y = self.y / self._unit
        self.regression = new_regression(outcome.likelihood, outcome.observed, n_informative)

    def draw_parameters(self, x: Array, weights: Array, rng: np.random.Generator) -> None:
        """Draw the parameters, given `x` of shape (chains, rows, predictors) and row weights."""
        self.regression.draw(x, self.y, weights, rng)

    def log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        """Return the log density of the cases' outcomes up to a constant, or 0 if not observed.

        The arguments are vectors that give each case's linear predictor, row and chain.
        """
        return np.where(self.outcome.observed[rows], self._log_density(eta, rows, chain), 0)

    def _log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        """Return the log density as if every case's outcome were observed."""
        log_density = self.outcome.likelihood.log_density(self.y[rows], eta)
        return log_density / self.regression.dispersion[chain, 0]


class LinearRegression(OutcomeRegression):
    """A linear model. Its errors are normal, unless the first fit shows heavy tails."""

    def __init__(self, outcome: ModelledOutcome, new_regression: RegressionFactory) -> None:
        super().__init__(outcome, new_regression)
        self._is_first_fit = True
        self._mixture: NormalMixture | None = None

    def draw_parameters(self, x: Array, weights: Array, rng: np.random.Generator) -> None:
        """Draw the coefficients and the variance, and update any mixture for the errors."""
        super().draw_parameters(x, weights, rng)
        if not self._is_first_fit and self._mixture is None:
            return
        residuals = (self.y - self.regression.fitted) / np.sqrt(self.regression.mode_dispersion)
        if self._mixture is not None:
            self._mixture.update(residuals, weights, n_steps=1)
        elif has_heavy_tails(residuals, weights):
            self._mixture = NormalMixture(len(residuals))
            self._mixture.update(residuals, weights, n_steps=N_INITIAL_EM_STEPS)
        self._is_first_fit = False

    def _log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        """Return the log density as if every case's outcome were observed."""
        if self._mixture is None:
            return super()._log_density(eta, rows, chain)
        residuals = (self.y[rows] - eta) / np.sqrt(self.regression.dispersion[chain, 0])
        return self._mixture.log_density(residuals, chain)


class CountRegression(OutcomeRegression):
    """A negative binomial model, for counts that may vary more than Poisson counts do.

    The first fit is quasi-Poisson. After each fit, the α of Var(Y) = μ + α·μ² is estimated by the
    method of moments:

        α = Σ w·((Y − μ)² − μ) / (μ + 1)²  /  Σ w·μ² / (μ + 1)².

    The next fit uses that α, so that the coefficients and the missing values are drawn from the
    same model. Otherwise one huge count would dominate the coefficients while hardly constraining
    its own row's missing value, and the two would drift away together.
    """

    def draw_parameters(self, x: Array, weights: Array, rng: np.random.Generator) -> None:
        """Draw the coefficients, and estimate each chain's α."""
        super().draw_parameters(x, weights, rng)
        # Both y and its mean are counts divided by `_unit`.
        mean = bounded_exp(self.regression.fitted)
        mean_plus_one = mean + 1 / self._unit
        excess = ((self.y - mean) ** 2 - mean / self._unit) / mean_plus_one**2
        numerator = (weights * excess).sum(axis=1)
        denominator = (weights * (mean / mean_plus_one) ** 2).sum(axis=1)
        self._alpha = (numerator / denominator).clip(MIN_OVERDISPERSION)
        # Dividing the counts by `_unit` multiplies α by it.
        self.regression.likelihood = negative_binomial(self._unit * self._alpha[:, None])

    def _log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        """Return Y·log(μ) − (Y + 1/α)·log(1 + α·μ) up to a constant, where μ = unit·exp(eta)."""
        likelihood = negative_binomial(self._unit * self._alpha[chain])
        return self._unit * likelihood.log_density(self.y[rows], eta)


class HazardRegression(OutcomeRegression):
    """A Cox model, fitted as a Poisson regression of the event indicator.

    The regression's offset is the log of Breslow's cumulative baseline hazard at the row's time.
    """

    def __init__(self, outcome: ModelledOutcome, new_regression: RegressionFactory) -> None:
        super().__init__(outcome, new_regression)
        assert outcome.time is not None
        self._time_order = np.argsort(outcome.time, kind="stable")
        sorted_times = outcome.time[self._time_order]
        # Both hold positions in the sorted times. The first has an entry for each sorted row, and
        # the second for each row in its original order.
        self._first_tied = np.searchsorted(sorted_times, sorted_times, "left")
        self._last_tied = np.searchsorted(sorted_times, outcome.time, "right") - 1

    def draw_parameters(self, x: Array, weights: Array, rng: np.random.Generator) -> None:
        """Draw the coefficients. The baseline hazard is estimated again before each Newton step."""
        self.regression.draw(x, self.y, weights, rng, partial(self._update_baseline, weights))

    def _update_baseline(self, weights: Array, eta: Array) -> Array:
        """Store and return the log cumulative baseline hazard, of eta's shape (chains, rows)."""
        risks = (weights * bounded_exp(eta))[:, self._time_order]
        risk_from_here_on = risks[:, ::-1].cumsum(axis=1)[:, ::-1]
        risk_set_totals = risk_from_here_on[:, self._first_tied]
        jumps = (weights * self.y)[self._time_order] / (risk_set_totals + 1e-300)
        self._log_baseline = np.log(jumps.cumsum(axis=1)[:, self._last_tied] + 1e-300)
        return self._log_baseline

    def _log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        return super()._log_density(eta + self._log_baseline[chain, rows], rows, chain)


def build_outcome_model(
    outcome: ModelledOutcome, new_regression: RegressionFactory
) -> OutcomeRegression:
    """Return the model that suits an outcome: a time to an event, a count, or anything else."""
    if outcome.time is not None:
        return HazardRegression(outcome, new_regression)
    if outcome.likelihood.name == QUASI_POISSON.name:
        has_fractions = (outcome.values[outcome.observed] % 1).any()
        if not has_fractions:
            return CountRegression(outcome, new_regression)
    if outcome.likelihood.name == NORMAL.name and not outcome.follows_outcomes:
        return LinearRegression(outcome, new_regression)
    return OutcomeRegression(outcome, new_regression)
