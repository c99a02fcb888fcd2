"""The shortest interval that covers for any bias up to a bound (Armstrong and Kolesár, 2021).

With an unbiased estimate a, and another b whose bias is at most B::

    estimate(w)   = (1 − w)·a + w·b,  with standard error s(w)
    half-width(w) = s(w) · the (1 − alpha) quantile of |N(w·B/s(w), 1)|

The w in [0, 1] with the least half-width is taken. It depends on the variances, and not on how far
apart a and b happen to be, which is why the interval keeps its coverage.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq, minimize_scalar

from surrofuse.arguments import plain_repr
from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.inference.estimates import Estimates
from surrofuse.parallel import with_progress

COLUMNS = ["weight", "estimate", "se", "ci_lower", "ci_upper"]
MOST_BOUNDS = 100_000
"""So many take a few minutes."""
STOPS_HELPING = 0.98
"""The share of the trusted interval's length at which the default bounds end."""
SEARCH_TOLERANCE = 1e-6
"""How closely the best weight is located before it is refined."""
INVERSE_DF_STEP = 1e-5
"""The step in 1/df for the numerical derivative of the t distribution's tails."""


@dataclass(frozen=True)
class Borrower:
    """Two estimates of one effect, the trusted one first."""

    pair: Estimates
    alpha: float

    def se(self, weight: float) -> float:
        """The standard error s(w) of the combined estimate."""
        mix = np.array([1 - weight, weight])
        return float(np.sqrt(max(mix @ self.pair.covariance @ mix, 1e-300)))

    def half_width(self, weight: float, bound: float) -> float:
        """With finite degrees of freedom, t takes the normal's place."""
        df = self._df(weight)
        se = self.se(weight)
        bias = weight * bound / se if weight else 0.0

        def missed(beyond: float) -> float:
            return special.stdtr(df, -beyond) + special.stdtr(df, -beyond - 2 * bias) - self.alpha

        one_sided, two_sided = -special.stdtrit(df, [self.alpha, self.alpha / 2])
        return se * (bias + brentq(missed, one_sided - 0.01, two_sided + 0.01))

    def weight(self, bound: float) -> float:
        """The one with the least half-width."""
        if bound == np.inf:
            return 0.0
        width = partial(self.half_width, bound=bound)
        options = {"xatol": SEARCH_TOLERANCE}
        inner = minimize_scalar(width, bounds=(0, 1), method="bounded", options=options)
        best = min((1.0, self._refine_weight(float(inner.x), bound)), key=width)
        return best if width(best) < (1 - 1e-12) * width(0.0) else 0.0

    def _df(self, weight: float) -> float:
        """Return the degrees of freedom of the combined estimate, as a finite number."""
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
        v = (H + wB)/s. The derivative follows by implicit differentiation of that equation.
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

    def at(self, bound: float) -> list[float]:
        """The values of `COLUMNS`."""
        weight = self.weight(bound)
        estimate, margin = (
            float(self.pair.values @ [1 - weight, weight]),
            self.half_width(weight, bound),
        )
        return [weight, estimate, self.se(weight), estimate - margin, estimate + margin]

    def table(self, bounds: Array) -> pd.DataFrame:
        """A row for each bound."""
        rows = map(self.at, with_progress(bounds, "Bounds", None))
        return pd.DataFrame(rows, pd.Index(bounds, name="max_bias"), COLUMNS)

    def default_bounds(self) -> Array:
        """Round steps from 0 to where borrowing has stopped helping."""
        end, enough = self.pair.se[0], STOPS_HELPING * self.half_width(0, 0)
        while self.half_width(self.weight(end), end) < enough:
            end *= 1.2
        power = 10 ** np.floor(np.log10(end / 12))
        step = next(k * power for k in (1, 2, 2.5, 5, 10) if k * power >= end / 12)
        return np.array([float(f"{k * step:.12g}") for k in range(int(np.ceil(end / step)) + 1)])

    def breakdown(self) -> float:
        """The least bound at which the interval contains zero."""
        low, high = self.at(0)[-2:]
        if low <= 0 <= high:
            return 0.0

        def clearance(bound: float) -> float:
            return self.at(bound)[-2] if low > 0 else -self.at(bound)[-1]

        bounds = [0, *self.pair.se[0] * np.r_[np.geomspace(0.05, 20, 30), 1e2, 1e4, 1e6]]
        for near, far in itertools.pairwise(bounds):
            if clearance(far) <= 0:
                return float(brentq(clearance, near, far, xtol=1e-9 * far))
        return np.inf


def _tail_slope(limits: Array, df: float) -> float:
    """Return the derivative by 1/df of the t distribution's summed tails beyond some limits."""
    low = max(1 / df - INVERSE_DF_STEP, 1e-10)
    high = 1 / df + INVERSE_DF_STEP
    change = special.stdtr(1 / high, -limits) - special.stdtr(1 / low, -limits)
    return float(change.sum() / (high - low))


def read_bounds(max_bias: Any) -> Array:
    """The argument, as sorted numbers."""
    bounds = np.asarray(max_bias)
    if bounds.dtype.kind not in "iuf" or not bounds.size or not (bounds >= 0).all():
        raise FusionError(
            f"max_bias={plain_repr(max_bias)} cannot be used. Pass the largest bias to allow for, "
            "in the effect's units: a number of 0 or more, or a list of them."
        )
    if len(bounds := np.unique(bounds.astype(float))) > MOST_BOUNDS:
        raise FusionError(
            f"max_bias has {len(bounds):,} bounds, and each takes a search of its own. Pass at "
            f"most {MOST_BOUNDS:,}: the interval is smooth in the bound, so a few dozen show it."
        )
    return bounds
