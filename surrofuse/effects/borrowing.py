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
        inverse_df = (1 - weight) / self.pair.df[0] + weight / self.pair.df[1]
        df, se = 1 / max(inverse_df, 1e-10), self.se(weight)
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
        inner = minimize_scalar(width, bounds=(0, 1), method="bounded", options={"xatol": 1e-9})
        best = min((1.0, float(inner.x)), key=width)
        return best if width(best) < (1 - 1e-12) * width(0.0) else 0.0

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
