"""The paper's 16 simulation cases, with their true effects.

X1 and X2 are covariates, U is unmeasured, T is the treatment, S the surrogate and Y the long-term
outcome. In case 1, with standard normal errors ε,

    S = U + 2·(X1 + X2) + T + ε_S,
    Y = T + 3·(X1 + X2) + S + ε_Y.

In the trial, X1, X2 and U are standard normal, and P(T = 1) is ½. In the observational study, X1
and X2 have mean 1 and standard deviation (SD) 2, and P(T = 1) is expit(X1 + X2 + U). The fields of
`Case` say how the other cases differ.

Where the paper's text and its authors' code disagree, the cases follow the code.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_hermitenorm

from surrofuse.arguments import check_integer
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.simulation.scenario import Scenario


@dataclass(frozen=True)
class Case:
    """One simulation case. The defaults give case 1."""

    squares: bool = False
    """Whether S depends on U², X1² and X2² in place of U, X1 and X2."""
    binary: bool = False
    """Whether Y is 0 or 1. The mean of the continuous Y is then its log odds."""
    discrete: bool = False
    """Whether X1, X2 and S are 0 or 1. The mean of the continuous S is then its log odds."""
    x_on_s: float = 2.0
    """The coefficient of X1 and X2 in the equation for S."""
    obs_x_mean: float = 1.0
    """The mean of X1 and X2 in the observational study."""
    obs_u: tuple[float, float] = (0.0, 1.0)
    """The mean and SD of U in the observational study."""
    u_on_y: bool = False
    """Whether U is added to Y. It then has no effect on the observational study's treatment."""

    def generate(self, rng: np.random.Generator, n_rct: int, n_obs: int) -> tuple[dict, dict]:
        """Draw the trial and the observational study."""
        return self.draw_study(rng, n_rct, trial=True), self.draw_study(rng, n_obs, trial=False)

    def draw_study(self, rng: np.random.Generator, n: int, trial: bool) -> dict[str, Array]:
        """Draw the columns of one study with n rows. Only the observational study has Y."""
        x1, x2 = self._draw_covariates(rng, n, trial)
        u_mean, u_sd = (0, 1) if trial else self.obs_u
        u = rng.normal(u_mean, u_sd, size=n)
        if trial:
            propensity = 0.5
        elif self.u_on_y:
            propensity = expit(x1 + x2)
        else:
            propensity = expit(x1 + x2 + u)
        t = _draw_bernoulli(rng, propensity, n)
        s = _draw_response(rng, self._surrogate_predictor(x1, x2, u, t), is_binary=self.discrete)
        columns = {"x1": x1, "x2": x2, "t": t, "s": s}
        if not trial:
            predictor = self._outcome_predictor(x1, x2, u, t, s)
            columns["y"] = _draw_response(rng, predictor, is_binary=self.binary)
        return columns

    def tau(self) -> float:
        """Return the true effect in the trial, exactly or by numerical integration."""
        if not (self.binary or self.discrete):
            # The direct effect is 1, and the effect through S is also 1.
            return 2.0
        return self._true_mean(1) - self._true_mean(0)

    def _draw_covariates(self, rng: np.random.Generator, n: int, trial: bool) -> Array:
        """Draw X1 and X2, with shape (2, n)."""
        if self.discrete:
            probability = 0.5 if trial else self.obs_x_mean
            return _draw_bernoulli(rng, probability, (2, n))
        if trial:
            return rng.normal(0, 1, size=(2, n))
        return rng.normal(self.obs_x_mean, 2, size=(2, n))

    def _surrogate_predictor(self, x1: Array, x2: Array, u: Array, t: Array | int) -> Array:
        """Return the mean of S, or its log odds if S is binary."""
        power = 2 if self.squares else 1
        return u**power + self.x_on_s * (x1**power + x2**power) + t

    def _outcome_predictor(
        self, x1: Array, x2: Array, u: Array, t: Array | int, s: Array | int
    ) -> Array:
        """Return the mean of Y, or its log odds if Y is binary."""
        predictor = t + 3 * (x1 + x2) + s
        return predictor + u if self.u_on_y else predictor

    def _true_mean(self, t: int) -> float:
        """Return the trial's mean of Y under arm t, by integrating over a grid of X1, X2 and U."""
        # An even grid is enough, because the trapezoid rule converges geometrically on a smooth
        # integrand with normal tails.
        normal_grid = np.linspace(-6, 6, 121)
        density = np.exp(-(normal_grid**2) / 2)
        normal_weights = density / density.sum()
        if self.discrete:
            x_grid: Array = np.arange(2)
            x_weights = np.full(2, 0.5)
        else:
            x_grid = normal_grid
            x_weights = normal_weights
        x1, x2, u = np.ix_(x_grid, x_grid, normal_grid)

        # The mean of Y given X1, X2 and U has one axis for each of the three.
        s_predictor = self._surrogate_predictor(x1, x2, u, t)
        if self.discrete:
            means_given_s = [self._outcome_predictor(x1, x2, u, t, s) for s in (0, 1)]
            if self.binary:
                means_given_s = expit(means_given_s)
            mean_if_s0, mean_if_s1 = means_given_s
            mean = mean_if_s0 + expit(s_predictor) * (mean_if_s1 - mean_if_s0)
        else:
            # Y is binary here, and the error in S adds standard normal noise to its log odds.
            mean = _expit_averaged_over_noise(self._outcome_predictor(x1, x2, u, t, s_predictor))
        return float(mean @ normal_weights @ x_weights @ x_weights)


def _draw_bernoulli(
    rng: np.random.Generator, probability: Array | float, shape: int | tuple[int, ...]
) -> Array:
    """Draw integers that are 1 with the given probability, and otherwise 0."""
    return (rng.random(shape) < probability).astype(int)


def _draw_response(rng: np.random.Generator, predictor: Array, is_binary: bool) -> Array:
    """Draw from a logistic model, or from a linear model with standard normal errors."""
    if is_binary:
        return _draw_bernoulli(rng, expit(predictor), len(predictor))
    return predictor + rng.normal(size=len(predictor))


def _expit_averaged_over_noise(log_odds: Array) -> Array:
    """Return E[expit(log_odds + ε)] for standard normal ε, by interpolating in a table."""
    noise, weights = roots_hermitenorm(40)
    table_log_odds = np.linspace(-40, 40, 40_001)
    table_means = expit(table_log_odds[:, None] + noise) @ weights / weights.sum()
    return np.interp(log_odds, table_log_odds, table_means)


CASES = {
    1: Case(),
    2: Case(squares=True),
    3: Case(obs_u=(1, 2)),
    4: Case(obs_u=(1, 2), squares=True),
    5: Case(discrete=True, x_on_s=-2, obs_x_mean=0.5),
    6: Case(discrete=True, x_on_s=-2, obs_x_mean=0.5, squares=True),
    7: Case(binary=True),
    8: Case(binary=True, squares=True, obs_x_mean=0),
    9: Case(binary=True, obs_u=(1, 2)),
    10: Case(binary=True, obs_u=(1, 2), squares=True, obs_x_mean=0),
    11: Case(binary=True, discrete=True, obs_x_mean=0.3),
    12: Case(binary=True, discrete=True, obs_x_mean=0.3, squares=True),
    13: Case(u_on_y=True),
    14: Case(u_on_y=True, squares=True),
    15: Case(binary=True, u_on_y=True),
    16: Case(binary=True, u_on_y=True, squares=True),
}


def paper_case(number: int) -> Scenario:
    """Return one of the 16 simulation cases of Hu, Zhou and Wu, with its true effect.

    Both studies have the covariates x1 and x2, the treatment t and the surrogate s. The
    observational study also has the outcome y. In the even-numbered cases, S depends on the squares
    of the covariates and of the unmeasured variable U.

    ======  ==========  ==========================================================
    Cases   Outcome     Design
    ======  ==========  ==========================================================
    1, 2    continuous  An unmeasured U confounds T and S
    3, 4    continuous  As 1 and 2, with U distributed differently in each study
    5, 6    continuous  X and S are 0/1
    7-12    binary      As 1 to 6
    13, 14  continuous  U acts on S and Y, but not on T
    15, 16  binary      As 13 and 14
    ======  ==========  ==========================================================

    Parameters
    ----------
    number : int
        The number of the case, from 1 to 16.

    Returns
    -------
    Scenario
        The case, from which data can be drawn.

    Raises
    ------
    FusionError
        If there is no such case.

    Examples
    --------
    >>> import surrofuse as sf
    >>> sf.simulation.paper_case(5)
    Scenario(5, tau=1.133)
    """
    if check_integer("number", number, least=1) not in CASES:
        raise FusionError(f"The paper has no case {number}. Pass a number from 1 to 16.")
    return Scenario(int(number), CASES[number].generate, tau=_cached_true_effect(number))


@functools.cache
def _cached_true_effect(number: int) -> float:
    return CASES[number].tau()
