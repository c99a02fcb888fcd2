"""The shifts at which an estimate, or an end of its interval, is zero."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy.optimize import brentq

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.sensitivity import ARM_SHIFTS, effect_at, is_possible, rates, shift_scale
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, Estimate
from surrofuse.inference.bootstrap import KeptResamples
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.wald import critical_value
from surrofuse.models.families import Linear
from surrofuse.parallel import with_progress
from surrofuse.tables import level, number

SIDES = {"estimate": 0, "ci_lower": -1, "ci_upper": 1}
NODES, PRECISION = 12, 1e-6
WIDEST = 4.0
"""The longest range of shifts, under a link that bends, that so many nodes can follow."""
MAX_KEPT = 5_000_000
"""The most resamples times rows whose fits are kept in memory for a direct search."""


def tipping_points(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """For each shifted arm, where the estimate and each end of its interval is zero."""
    search = _Search(analysis, float(critical_value(alpha, analysis.df)))
    points = {arm: dict.fromkeys(SIDES, np.nan) for arm in ARM_SHIFTS}
    wanted = [(arm, side) for arm in ARM_SHIFTS for side in SIDES]
    for arm, side in with_progress(wanted, "Tipping points", analysis.method.progress):
        points[arm][side] = search.root(arm, SIDES[side])
    return pd.DataFrame(points).T.rename_axis("shifted_arm")


def tipping_sentence(analysis: Analysis, alpha: float) -> str:
    """The same, in words that a report can quote."""
    points, estimate = tipping_points(analysis, alpha), analysis.estimate
    significant = abs(estimate.effect) > critical_value(alpha, analysis.df) * estimate.se
    near_end = "ci_lower" if estimate.effect > 0 else "ci_upper"
    goals = {near_end: f"interval would {'reach' if significant else 'exclude'} zero"}
    goals["estimate"] = "estimate itself would be zero"
    sentences = [
        f"The estimated effect is {number(float(estimate.effect))}, and its {level(alpha)} "
        f"interval {'excludes' if significant else 'includes'} zero. This assumes that patients "
        "with the same covariates, surrogates and treatment fare alike in the trial and the "
        "observational study."
    ]
    for column, goal in goals.items():
        ways = [
            f"its {arm} patients' {_change(analysis, size)}"
            for arm, size in points[column].dropna().items()
        ]
        if ways:
            sentences.append(f"The {goal} if, in the trial, {', or '.join(ways)}.")
        else:
            sentences.append(f"There is no such difference in one arm alone at which the {goal}.")
    return " ".join(sentences)


def _change(analysis: Analysis, size: float) -> str:
    scale, endpoint = shift_scale(analysis), analysis.problem.options.endpoint
    times, by = (
        f"{np.exp(min(size, 700)):.3g} times as high",
        f"{number(abs(size))} {'higher' if size > 0 else 'lower'}",
    )
    if scale == "log odds":
        what = "the outcome" if endpoint is None else "the event"
        what = "their share of time lost" if endpoint and endpoint.measure != "risk" else what
        return f"odds of {what} were {times}"
    on_scale = {"log scale": times, "outcome's units": by}.get(scale, f"{by} on the {scale}")
    return f"mean outcome were {on_scale}"


class _Search:
    """The estimate is cheap to evaluate, and its standard error dear, but both are smooth.

    So they are interpolated over the shifts where the roots should lie, from one pass over any
    resamples. A root that this does not pin down is searched for directly.
    """

    def __init__(self, analysis: Analysis, quantile: float) -> None:
        self.analysis, self.quantile, self.rates = analysis, quantile, rates(analysis)
        self.se = functools.cache(self._se)
        self.effect = functools.cache(self._effect)
        self.curves = self._curves()

    def root(self, arm: str, side: int) -> float:
        if arm in self.curves:
            effect, variance = self.curves[arm]

            def limit(size: Any) -> Any:
                return effect(size) + side * self.quantile * np.sqrt(np.abs(variance(size)))

            grid = np.linspace(effect.domain[0], effect.domain[1], 65)
            crossings = np.flatnonzero(np.diff(np.sign(limit(grid))))
            if len(crossings) == 1:
                return float(brentq(limit, *grid[crossings[0] :][:2], xtol=1e-12 * np.ptp(grid)))
        return _zero_of(functools.partial(self._exact, arm, side), self.rates[arm], 1e-4)

    def _effect(self, arm: str, size: float) -> float:
        shift = ARM_SHIFTS[arm](size)
        return effect_at(self.analysis, shift) if is_possible(self.analysis, shift) else np.nan

    def _exact(self, arm: str, side: int, size: float) -> float:
        if side == 0 or np.isnan(self.effect(arm, size)):
            return self.effect(arm, size)
        return self.effect(arm, size) + side * self.quantile * self.se(arm, size)

    def _se(self, arm: str, size: float) -> float:
        analysis, shift = self.analysis, ARM_SHIFTS[arm](size)
        draws = analysis.estimate.replicates
        if not size:
            return float(analysis.estimate.se)
        if draws is None or len(draws.means) * analysis.problem.sample.n > MAX_KEPT:
            return float(analysis.estimates([shift])[0].se)
        means, place = draws.means.copy(), list(ARM_SHIFTS).index(arm)
        means[:, place] = self._kept.mean(analysis.splits[0].shifted(shift), ARMS[place])
        with np.errstate(all="ignore"):
            return float(np.std((means @ EFFECT)[~draws.failed], ddof=1))

    @functools.cached_property
    def _kept(self) -> KeptResamples:
        analysis, method = self.analysis, self.analysis.method
        return KeptResamples(analysis.equation, analysis.splits[0], method.n_boot, method.seed)

    def _curves(self) -> dict[str, tuple[Chebyshev, Chebyshev]]:
        linear = isinstance(self.analysis.problem.family, Linear)  # then the variance is quadratic
        unit = np.cos(np.linspace(np.pi, 0, 5 if linear else NODES))
        nodes = {}
        for arm in ARM_SHIFTS:
            low, high = self._range(arm)
            smooth = 0 < high - low < (np.inf if linear else WIDEST)
            if smooth and np.isfinite([self.effect(arm, low), self.effect(arm, high)]).all():
                nodes[arm] = (low + high) / 2 + (high - low) / 2 * unit
        shifts = [ARM_SHIFTS[arm](size) for arm, sizes in nodes.items() for size in sizes.tolist()]
        try:
            estimates = iter(self.analysis.estimates(shifts))
        except FusionError:
            return {}
        curves = {}
        for arm, sizes in nodes.items():
            found: list[Estimate] = [next(estimates) for _ in sizes]
            values = np.array([(estimate.effect, estimate.se**2) for estimate in found]).T
            effect, variance = (Chebyshev.fit(sizes, each, len(sizes) - 1) for each in values)
            error = max(
                abs(effect.coef[-1]) / values[1].min() ** 0.5,
                abs(variance.coef[-1]) / values[1].min(),
            )
            if error < PRECISION:
                curves[arm] = effect, variance
        return curves

    def _range(self, arm: str) -> tuple[float, float]:
        """The roots if the standard error stayed as it is, with room for it to change."""
        margin = 1.3 * self.quantile * float(self.analysis.estimate.se)

        def moved(by: float, size: float) -> float:
            return self.effect(arm, size) + by

        ends = [
            _zero_of(functools.partial(moved, by), self.rates[arm], 0.03)
            for by in (-margin, margin)
        ]
        return float(np.min(ends)), float(np.max(ends))


def _zero_of(function: Callable[[float], float], rate: float, precision: float) -> float:
    """Search outwards from the straight-line guess. NaN means that no shift reaches zero."""
    start = function(0.0)
    if start == 0 or not abs(rate) > 0:
        return 0.0 if start == 0 else np.nan
    near, far, beyond = 0.0, -0.6 * start / rate, None
    for step in range(30):
        try:
            value = function(far)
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
