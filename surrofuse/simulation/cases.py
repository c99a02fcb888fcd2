"""The paper's 16 simulation cases. Where its text and its code differ, they follow the code."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_hermitenorm

from surrofuse.arguments import whole_number
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.simulation.scenario import Scenario


@dataclass(frozen=True)
class Case:
    """One case. In the trial, X1, X2 and the unmeasured U are standard normal unless discrete."""

    squares: bool = False
    """S depends on U², X1² and X2² in place of U, X1 and X2."""
    binary: bool = False
    """Y is 0/1, with the continuous case's mean as its log odds."""
    discrete: bool = False
    """X1, X2 and S are 0/1."""
    x_on_s: float = 2.0
    obs_x_mean: float = 1.0
    """The observational mean of X1 and X2. Their SD there is 2, unless they are discrete."""
    obs_u: tuple[float, float] = (0.0, 1.0)
    """The mean and SD of U in the observational study."""
    u_on_y: bool = False
    """U acts on Y, and no longer on the observational treatment."""

    def generate(self, rng: np.random.Generator, n_rct: int, n_obs: int) -> tuple[dict, dict]:
        """Draw both studies. Only the observational one has Y."""
        return self.study(rng, n_rct, trial=True), self.study(rng, n_obs, trial=False)

    def study(self, rng: np.random.Generator, n: int, trial: bool) -> dict[str, Array]:
        """Draw one study."""
        if self.discrete:
            x1, x2 = 1 * (rng.random((2, n)) < (0.5 if trial else self.obs_x_mean))
        else:
            x1, x2 = rng.normal(0 if trial else self.obs_x_mean, 1 if trial else 2, size=(2, n))
        u_mean, u_sd = (0, 1) if trial else self.obs_u
        u = rng.normal(u_mean, u_sd, size=n)
        t = 1 * (rng.random(n) < (0.5 if trial else expit(x1 + x2 + u * (not self.u_on_y))))
        s = self.s_index(x1, x2, u, t)
        s = 1 * (rng.random(n) < expit(s)) if self.discrete else s + rng.normal(size=n)
        columns = {"x1": x1, "x2": x2, "t": t, "s": s}
        if not trial:
            y = self.y_index(x1, x2, u, t, s)
            columns["y"] = 1 * (rng.random(n) < expit(y)) if self.binary else y + rng.normal(size=n)
        return columns

    def s_index(self, x1: Array, x2: Array, u: Array, t: Array | int) -> Array:
        """The mean of S, or its log odds."""
        power = 2 if self.squares else 1
        return u**power + self.x_on_s * (x1**power + x2**power) + t

    def y_index(self, x1: Array, x2: Array, u: Array, t: Array | int, s: Array | int) -> Array:
        """The mean of Y, or its log odds."""
        return t + 3 * (x1 + x2) + s + u * self.u_on_y

    def tau(self) -> float:
        """The true effect in the trial: exactly, or by quadrature."""
        if not (self.binary or self.discrete):
            return 2.0  # 1 directly, and 1 through S
        return self._mean(1) - self._mean(0)

    def _mean(self, t: int) -> float:
        # The trapezoid rule converges geometrically on a smooth integrand with normal tails.
        grid = np.linspace(-6, 6, 121)
        normal = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
        values, chances = (np.arange(2), np.full(2, 0.5)) if self.discrete else (grid, normal)
        x1, x2, u = np.ix_(values, values, grid)
        index = self.s_index(x1, x2, u, t)
        if self.discrete:
            given = [self.y_index(x1, x2, u, t, s) for s in (0, 1)]
            without, with_s = expit(given) if self.binary else given
            mean = without + expit(index) * (with_s - without)
        else:  # average over the noise in S, on a table of the log odds
            noise, weights = roots_hermitenorm(40)
            table = np.linspace(-40, 40, 40_001)
            smoothed = expit(table[:, None] + noise) @ weights / weights.sum()
            mean = np.interp(self.y_index(x1, x2, u, t, index), table, smoothed)
        return float(mean @ normal @ chances @ chances)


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
    """One of the 16 simulation cases of Hu, Zhou and Wu, with its true effect.

    Its frames have the covariates x1 and x2, the treatment t, the surrogate s and, in the
    observational one, the outcome y. In even cases, S depends on squares.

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
        From 1 to 16.

    Returns
    -------
    Scenario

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
    if whole_number("number", number, least=1) not in CASES:
        raise FusionError(f"The paper has no case {number}. Pass a number from 1 to 16.")
    return Scenario(int(number), CASES[number].generate, tau=_tau(number))


@functools.cache
def _tau(number: int) -> float:
    return CASES[number].tau()
