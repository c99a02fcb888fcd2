"""Combine a trusted estimate with a more precise one whose bias is bounded.

The method is the shortest interval of Armstrong and Kolesár (2021), which keeps its coverage for
any bias up to the bound. Let a be an unbiased estimate, and b another whose bias is at most B::

    estimate(w)   = (1 − w)·a + w·b,  with standard error s(w)
    half-width(w) = s(w) · the (1 − alpha) quantile of |N(w·B/s(w), 1)|

The weight w in [0, 1] with the smallest half-width is chosen. It depends on the variances, and not
on how far apart a and b happen to be, which is why the interval keeps its coverage.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq, minimize_scalar

from surrofuse.arguments import describe_value
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.estimates import Estimates
from surrofuse.parallel import with_progress

MAX_BOUNDS = 100_000
"""The limit on the number of bounds in one table. A table this long takes a few minutes."""
NO_GAIN_RATIO = 0.98
"""The default bounds end where the interval is this share of the trusted interval's length."""
SEARCH_TOLERANCE = 1e-6
"""How closely the best weight is located before it is refined."""
INVERSE_DF_STEP = 1e-5
"""The step in 1/df for the numerical derivative of the t distribution's tails."""


class CombinedInterval(NamedTuple):
    """The combined estimate for one bound on the bias. The fields are the table's columns."""

    weight: float
    estimate: float
    se: float
    ci_lower: float
    ci_upper: float


@dataclass(frozen=True)
class Borrower:
    """The shortest intervals from two estimates of one effect, for any bound on the bias."""

    pair: Estimates
    """The trusted estimate a and the other estimate b, with their joint covariance."""
    alpha: float

    def se(self, weight: float) -> float:
        """Return the standard error s(w) of the combined estimate."""
        mix = np.array([1 - weight, weight])
        return float(np.sqrt(max(mix @ self.pair.covariance @ mix, 1e-300)))

    def half_width(self, weight: float, bound: float) -> float:
        """Return the half-width, from the t distribution if the degrees of freedom are finite."""
        df = self._df(weight)
        se = self.se(weight)
        # The bias is in standard errors. A weight of 0 has none, even if the bound is infinite.
        bias = weight * bound / se if weight else 0.0

        def excess_error_rate(z: float) -> float:
            """Return the probability that the half-width se·(bias + z) misses, minus alpha."""
            return special.stdtr(df, -z) + special.stdtr(df, -z - 2 * bias) - self.alpha

        # As the bias grows from 0, the root falls from the two-sided to the one-sided critical
        # value. The margin of 0.01 keeps a root at either end inside the bracket.
        one_sided, two_sided = -special.stdtrit(df, [self.alpha, self.alpha / 2])
        return se * (bias + brentq(excess_error_rate, one_sided - 0.01, two_sided + 0.01))

    def best_weight(self, bound: float) -> float:
        """Return the weight that gives the smallest half-width."""
        if bound == np.inf:
            return 0.0
        width = partial(self.half_width, bound=bound)
        options = {"xatol": SEARCH_TOLERANCE}
        interior = minimize_scalar(width, bounds=(0, 1), method="bounded", options=options)
        # That search never tries the ends. A weight of 0 wins any tie within rounding error.
        best = min((1.0, self._refine_weight(float(interior.x), bound)), key=width)
        if width(best) < (1 - 1e-12) * width(0.0):
            return best
        return 0.0

    def _df(self, weight: float) -> float:
        """Return the combined degrees of freedom: 1/df = (1 − w)/df_a + w/df_b, at most 1e10."""
        inverse_df = (1 - weight) / self.pair.df[0] + weight / self.pair.df[1]
        return 1 / max(inverse_df, 1e-10)

    def _refine_weight(self, weight: float, bound: float) -> float:
        """Move a nearly optimal weight to the root of the half-width's derivative.

        The half-width is flat at its minimum, so comparing its values finds the weight to only
        about 8 digits. The derivative crosses zero there, and its root has full precision.
        """
        slope = partial(self._half_width_slope, bound=bound)
        low = max(weight - 10 * SEARCH_TOLERANCE, 0.0)
        high = min(weight + 10 * SEARCH_TOLERANCE, 1.0)
        if not slope(low) < 0 < slope(high):  # The minimum is at 0 or at 1.
            return weight
        return float(brentq(slope, low, high, xtol=1e-15))

    def _half_width_slope(self, weight: float, bound: float) -> float:
        """Return the derivative of the half-width H by the weight w.

        H solves F(-u) + F(-v) = alpha, where F is the t distribution function, u = (H - wB)/s and
        v = (H + wB)/s. With f for the density, implicit differentiation at a fixed df gives

            H' = [f(u)·(u·s' + B) + f(v)·(v·s' − B)] / [f(u) + f(v)].
        """
        se = self.se(weight)
        df = self._df(weight)
        mix = np.array([1 - weight, weight])
        se_slope = mix @ self.pair.covariance @ [-1, 1] / se

        directions = np.array([-1, 1])
        limits = (self.half_width(weight, bound) + directions * weight * bound) / se  # u and v
        with np.errstate(over="ignore"):
            log_kernel = -(df + 1) / 2 * np.log1p(limits**2 / df)
        density = np.exp(log_kernel - special.betaln(0.5, df / 2)) / np.sqrt(df)
        through_bias_and_se = density @ (limits * se_slope - directions * bound)

        # The degrees of freedom change with the weight too, unless both estimates have the same.
        inverse_df_slope = 1 / self.pair.df[1] - 1 / self.pair.df[0]
        through_df = se * inverse_df_slope * _tail_slope(limits, df)
        return float((through_bias_and_se + through_df) / density.sum())

    def interval(self, bound: float) -> CombinedInterval:
        """Return the shortest interval for one bound on the bias."""
        weight = self.best_weight(bound)
        estimate = float(self.pair.values @ [1 - weight, weight])
        margin = self.half_width(weight, bound)
        se = self.se(weight)
        return CombinedInterval(weight, estimate, se, estimate - margin, estimate + margin)

    def table(self, bounds: Array) -> pd.DataFrame:
        """Tabulate the shortest interval for each bound."""
        rows = [self.interval(bound) for bound in with_progress(bounds, "Bounds", None)]
        return pd.DataFrame(rows, pd.Index(bounds, name="max_bias"))

    def default_bounds(self) -> Array:
        """Return round bounds, in equal steps from 0 to where borrowing has stopped helping."""
        no_gain_width = NO_GAIN_RATIO * self.half_width(0, 0)
        end = self.pair.se[0]
        while self.half_width(self.best_weight(end), end) < no_gain_width:
            end *= 1.2

        # Take the smallest round step that reaches the end in at most 12 steps.
        min_step = end / 12
        power_of_ten = 10 ** np.floor(np.log10(min_step))
        round_steps = [factor * power_of_ten for factor in (1, 2, 2.5, 5, 10)]
        step = min(step for step in round_steps if step >= min_step)
        n_steps = int(np.ceil(end / step))
        return np.array([float(f"{k * step:.12g}") for k in range(n_steps + 1)])

    def breakdown(self) -> float:
        """Return the smallest bound at which the interval contains zero.

        The bound is bracketed on a grid, and is taken as infinite if it is beyond the grid's end.
        """
        unbiased = self.interval(0)
        if unbiased.ci_lower <= 0 <= unbiased.ci_upper:
            return 0.0

        def distance_from_zero(bound: float) -> float:
            interval = self.interval(bound)
            return interval.ci_lower if unbiased.ci_lower > 0 else -interval.ci_upper

        in_standard_errors = np.r_[np.geomspace(0.05, 20, 30), 1e2, 1e4, 1e6]
        bounds = [0, *(self.pair.se[0] * in_standard_errors)]
        for near, far in itertools.pairwise(bounds):
            if distance_from_zero(far) <= 0:
                return float(brentq(distance_from_zero, near, far, xtol=1e-9 * far))
        return np.inf


def _tail_slope(limits: Array, df: float) -> float:
    """Return the derivative by 1/df of the t distribution's summed tails beyond some limits."""
    low = max(1 / df - INVERSE_DF_STEP, 1e-10)
    high = 1 / df + INVERSE_DF_STEP
    change = special.stdtr(1 / high, -limits) - special.stdtr(1 / low, -limits)
    return float(change.sum() / (high - low))


def check_max_bias(max_bias: Any) -> Array:
    """Check the argument `max_bias`, and return its distinct values in increasing order."""
    bounds = np.asarray(max_bias)
    if bounds.dtype.kind not in "iuf" or not bounds.size or not (bounds >= 0).all():
        raise FusionError(
            f"max_bias={describe_value(max_bias)} cannot be used. Pass the largest bias to allow "
            "for, in the effect's units: a number of 0 or more, or a list of them."
        )
    bounds = np.unique(bounds.astype(float))
    if len(bounds) > MAX_BOUNDS:
        raise FusionError(
            f"max_bias has {len(bounds):,} bounds, and each needs a separate search. Pass at most "
            f"{MAX_BOUNDS:,}. The interval changes smoothly with the bound, so a few dozen bounds "
            "are enough."
        )
    return bounds
