"""The shifts at which an estimate, or an end of its interval, is zero."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy.optimize import brentq

from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.effects.sensitivity import (
    ARM_SHIFTS,
    effect_at,
    effects_under,
    is_possible,
    rates,
)
from surrofuse.effects.stacks import Stacks
from surrofuse.errors import FusionError
from surrofuse.fitting.refitting import shifted
from surrofuse.inference.bootstrap import KeptResamples
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.wald import critical_value, interval_table
from surrofuse.models.families import Linear
from surrofuse.parallel import with_progress

SIDES = {"estimate": 0, "ci_lower": -1, "ci_upper": 1}
NODES, PRECISION = 12, 1e-6
WIDEST = 4.0
"""The longest range of shifts, under a link that bends, that so many nodes can follow."""
MAX_KEPT = 5_000_000
"""The most resamples times rows whose fits are kept in memory for a direct search."""


def tipping_points(fits: FitSet, alpha: float) -> pd.DataFrame:
    """For each shifted arm, where the estimate and each end of its interval is zero."""
    search = _Search(Stacks.of(fits, 2 * NODES), alpha)
    points = {arm: dict.fromkeys(SIDES, np.nan) for arm in ARM_SHIFTS}
    wanted = [(arm, side) for arm in ARM_SHIFTS for side in SIDES]
    for arm, side in with_progress(wanted, "Tipping points", fits.first.method.progress):
        points[arm][side] = search.root(arm, SIDES[side])
    return pd.DataFrame(points).T.rename_axis("shifted_arm")


class _Search:
    """The estimate is cheap to evaluate, and its interval's margin dear, but both are smooth.

    So they are interpolated over the shifts where the roots should lie, from one pass over any
    resamples. A root that this does not pin down is searched for directly.
    """

    def __init__(self, fits: FitSet, alpha: float) -> None:
        self.fits = fits
        self.alpha = alpha
        self.rates = rates(fits.first, functools.partial(effect_at, fits))
        self.margin = functools.cache(self._margin)
        self.effect = functools.cache(self._effect)
        self.curves = self._curves()

    def root(self, arm: str, side: int) -> float:
        if arm in self.curves:
            effect, square = self.curves[arm]

            def limit(size: Any) -> Any:
                return effect(size) + side * np.sqrt(np.abs(square(size)))

            grid = np.linspace(effect.domain[0], effect.domain[1], 65)
            crossings = np.flatnonzero(np.diff(np.sign(limit(grid))))
            if len(crossings) == 1:
                return float(brentq(limit, *grid[crossings[0] :][:2], xtol=1e-12 * np.ptp(grid)))
        return _zero_of(functools.partial(self._exact, arm, side), self.rates[arm], 1e-4)

    def _effect(self, arm: str, size: float) -> float:
        shift = ARM_SHIFTS[arm](size)
        return effect_at(self.fits, shift) if is_possible(self.fits, shift) else np.nan

    def _exact(self, arm: str, side: int, size: float) -> float:
        if side == 0 or np.isnan(self.effect(arm, size)):
            return self.effect(arm, size)
        return self.effect(arm, size) + side * self.margin(arm, size)

    def _margin(self, arm: str, size: float) -> float:
        """Half the interval's length."""
        analysis, shift = self.fits.first, ARM_SHIFTS[arm](size)
        draws = analysis.estimate.replicates if len(self.fits) == 1 else None
        if not size:
            return float(_margins(interval_table(self.fits.parameters, self.alpha))[0])
        if draws is None or len(draws.means) * analysis.problem.sample.n > MAX_KEPT:
            return float(_margins(effects_under(self.fits, [shift], self.alpha))[0])
        means, place = draws.means.copy(), list(ARM_SHIFTS).index(arm)
        means[:, place] = self._kept.mean(shifted(analysis.splits[0], shift), ARMS[place])
        with np.errstate(all="ignore"):
            se = np.std((means @ EFFECT)[~draws.failed], ddof=1)
        return float(critical_value(self.alpha, analysis.df) * se)

    @functools.cached_property
    def _kept(self) -> KeptResamples:
        analysis, method = self.fits.first, self.fits.first.method
        return KeptResamples(analysis.equation, analysis.splits[0], method.n_boot, method.seed)

    def _curves(self) -> dict[str, tuple[Chebyshev, Chebyshev]]:
        linear = isinstance(self.fits.problem.family, Linear)
        quadratic = linear and len(self.fits) == 1  # as the margin's square then is
        unit = np.cos(np.linspace(np.pi, 0, 5 if quadratic else NODES))
        nodes = {}
        for arm in ARM_SHIFTS:
            low, high = self._range(arm)
            smooth = 0 < high - low < (np.inf if linear else WIDEST)
            if smooth and np.isfinite([self.effect(arm, low), self.effect(arm, high)]).all():
                nodes[arm] = (low + high) / 2 + (high - low) / 2 * unit
        shifts = [ARM_SHIFTS[arm](size) for arm, sizes in nodes.items() for size in sizes.tolist()]
        try:
            effects = effects_under(self.fits, shifts, self.alpha)
        except RefitError:
            raise
        except FusionError:
            return {}
        curves = {}
        found = np.stack([effects["estimate"], _margins(effects) ** 2])
        for place, (arm, sizes) in enumerate(nodes.items()):
            values = found[:, place * len(unit) :][:, : len(unit)]
            effect, square = (Chebyshev.fit(sizes, each, len(sizes) - 1) for each in values)
            error = max(
                abs(effect.coef[-1]) / values[1].min() ** 0.5,
                abs(square.coef[-1]) / values[1].min(),
            )
            if error < PRECISION:
                curves[arm] = effect, square
        return curves

    def _range(self, arm: str) -> tuple[float, float]:
        """The roots if the standard error stayed as it is, with room for it to change."""
        margin = 1.3 * self.margin(arm, 0.0)

        def moved(by: float, size: float) -> float:
            return self.effect(arm, size) + by

        ends = [
            _zero_of(functools.partial(moved, by), self.rates[arm], 0.03)
            for by in (-margin, margin)
        ]
        return float(np.min(ends)), float(np.max(ends))


def _margins(table: pd.DataFrame) -> Array:
    """Half of each interval's length."""
    return (table["ci_upper"] - table["ci_lower"]).to_numpy() / 2


def _zero_of(function: Callable[[float], float], rate: float, precision: float) -> float:
    """Search outwards from the straight-line guess. NaN means that no shift reaches zero."""
    start = function(0.0)
    if start == 0 or not abs(rate) > 0:
        return 0.0 if start == 0 else np.nan
    near, far, beyond = 0.0, -0.6 * start / rate, None
    for step in range(30):
        try:
            value = function(far)
        except RefitError:
            raise
        except FusionError:
            value = np.nan
        if value * np.sign(start) <= 0:
            return _root_between(function, near, far, precision * abs(far))
        if np.isnan(value):  # the shift has left the link's domain, so close in on its edge
            beyond = far
        elif beyond is None and step == 7:
            break
        else:
            near = far
        far = 2 * far if beyond is None else (near + beyond) / 2
    return np.nan


def _root_between(function: Callable[[float], float], a: float, b: float, width: float) -> float:
    """Brent's method down to that width, and then a secant step, which squares the error."""
    values: dict[float, float] = {}
    root = brentq(lambda x: values.setdefault(x, function(x)), a, b, xtol=width)
    if values[root] == 0:
        return float(root)
    across = (x for x, value in values.items() if value * np.sign(values[root]) <= 0)
    other = min(across, key=lambda x: abs(x - root))
    return float(root + (other - root) * values[root] / (values[root] - values[other]))
