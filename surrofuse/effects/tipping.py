"""Find the tipping points: the shifts at which the effect, or a limit of its interval, is zero.

A shift is added to the outcome model's linear predictor in one arm of the trial, as `sensitivity`
explains. The "margin" is half the length of the confidence interval. A tipping point is a root of

    limit(shift) = effect(shift) + side · margin(shift),

where the side is 0 for the estimate, −1 for the lower limit and +1 for the upper limit.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy.optimize import brentq

from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.effects.sensitivity import (
    SHIFTED_ARMS,
    effect_intervals,
    effect_slopes,
    is_possible,
    pooled_effect,
    shift_one_arm,
)
from surrofuse.effects.stacks import StackedFits
from surrofuse.errors import FusionError
from surrofuse.fitting.refitting import refit_with_shift
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.variance_methods.bootstrap import StoredResamples
from surrofuse.inference.wald import critical_value, interval_table
from surrofuse.models.families import Linear
from surrofuse.parallel import with_progress

SIDES = {"estimate": 0, "ci_lower": -1, "ci_upper": 1}

N_NODES = 12
"""The number of shifts in each arm between which the effect and the margin are interpolated."""
MAX_INTERPOLATED_RANGE = 4.0
"""The longest range of shifts that so many nodes can follow under a non-linear link."""
INTERPOLATION_TOLERANCE = 1e-6
"""The largest error of an interpolation that is accepted, relative to the margin."""
MAX_KEPT_CELLS = 5_000_000
"""A direct search keeps the bootstrap's fits in memory up to this many resamples times rows."""
MAX_SEARCH_STEPS = 30
MAX_DOUBLINGS = 7
"""A direct search gives up after so many steps in all, or so many doublings of its first guess."""


def tipping_points(
    fits: FitSet,
    alpha: float,
    arms: Sequence[str] = SHIFTED_ARMS,
    columns: Sequence[str] = tuple(SIDES),
) -> pd.DataFrame:
    """Tabulate the tipping points of each arm. A point that no shift reaches is NaN.

    A caller that needs only some of the table saves time by naming its `arms` and `columns`.
    """
    interpolated_arms = arms if _is_worth_interpolating(fits, columns) else ()
    search = _TippingSearch(StackedFits.wrap(fits, len(arms) * N_NODES), alpha, interpolated_arms)
    points = {arm: dict.fromkeys(columns, np.nan) for arm in arms}
    cells = [(arm, column) for arm in arms for column in columns]
    for arm, column in with_progress(cells, "Tipping points", fits.first.method.progress):
        points[arm][column] = search.find_root(arm, SIDES[column])
    return pd.DataFrame(points).T.rename_axis("shifted_arm")


def _is_worth_interpolating(fits: FitSet, columns: Sequence[str]) -> bool:
    """Say whether interpolation is likely to be faster than a direct search.

    A direct search computes about half as many margins for one limit. But it computes them one at
    a time, so it takes a pass over any imputations or bootstrap resamples for each of them.
    """
    n_limits = sum(SIDES[column] != 0 for column in columns)
    return n_limits > 1 or len(fits) > 1 or fits.first.estimate.replicates is not None


class _Interpolation(NamedTuple):
    """Polynomials in one arm's shift that approximate the effect and the squared margin."""

    effect: Chebyshev
    squared_margin: Chebyshev

    def find_root(self, side: int) -> float | None:
        """Return the tipping point, or None unless there is exactly one in the fitted range."""

        def limit(size: Any) -> Any:
            return self.effect(size) + side * np.sqrt(np.abs(self.squared_margin(size)))

        low, high = self.effect.domain
        grid = np.linspace(low, high, 65)
        crossings = np.flatnonzero(np.diff(np.sign(limit(grid))))
        if len(crossings) != 1:
            return None
        k = crossings[0]
        return float(brentq(limit, grid[k], grid[k + 1], xtol=1e-12 * np.ptp(grid)))


class _TippingSearch:
    """The search for one result's tipping points.

    The effect is cheap to compute and the margin is expensive, but both are smooth. So they are
    interpolated over the shifts where the roots should lie, which takes one pass over any bootstrap
    resamples. A root that the interpolation does not determine is searched for directly.
    """

    def __init__(self, fits: FitSet, alpha: float, interpolated_arms: Sequence[str]) -> None:
        self.fits = fits
        self.interpolated_arms = interpolated_arms
        self.alpha = alpha
        self.slopes = effect_slopes(fits.first, functools.partial(pooled_effect, fits))
        self.margin = functools.cache(self._compute_margin)
        self.effect = functools.cache(self._compute_effect)
        self.interpolations = self._interpolate_arms()

    def find_root(self, arm: str, side: int) -> float:
        """Return one tipping point, or NaN if no shift of this arm reaches it."""
        if arm in self.interpolations:
            root = self.interpolations[arm].find_root(side)
            if root is not None:
                return root
        limit = functools.partial(self._exact_limit, arm, side)
        return _search_outwards(limit, self.slopes[arm], precision=1e-4)

    def _exact_limit(self, arm: str, side: int, size: float) -> float:
        """Return the estimate or a limit of its interval under a shift, without interpolation."""
        effect = self.effect(arm, size)
        if side == 0 or np.isnan(effect):
            return effect
        return effect + side * self.margin(arm, size)

    def _compute_effect(self, arm: str, size: float) -> float:
        """Return the effect under a shift of one arm, or NaN if that shift is impossible."""
        shift = shift_one_arm(arm, size)
        if not is_possible(self.fits, shift):
            return np.nan
        return pooled_effect(self.fits, shift)

    def _compute_margin(self, arm: str, size: float) -> float:
        """Return half the length of the interval under a shift of one arm."""
        if size == 0:
            return float(_margins(interval_table(self.fits.parameters, self.alpha))[0])
        analysis = self.fits.first
        shift = shift_one_arm(arm, size)
        resamples = analysis.estimate.replicates if len(self.fits) == 1 else None
        if resamples is None or len(resamples.means) * analysis.problem.sample.n > MAX_KEPT_CELLS:
            return float(_margins(effect_intervals(self.fits, [shift], self.alpha))[0])

        # The resamples' fits are in memory, and only the shifted arm's mean is computed again.
        means = resamples.means.copy()  # This has the shape (resamples, 2 arms).
        column = SHIFTED_ARMS.index(arm)
        means[:, column] = self._resamples.estimate_arm_mean(
            refit_with_shift(analysis.splits[0], shift), ARMS[column]
        )
        with np.errstate(all="ignore"):
            se = np.std((means @ EFFECT)[~resamples.failed], ddof=1)
        return float(critical_value(self.alpha, analysis.df) * se)

    @functools.cached_property
    def _resamples(self) -> StoredResamples:
        """The fit's bootstrap resamples, drawn again with their nuisance models fitted."""
        analysis = self.fits.first
        method = analysis.method
        return StoredResamples(analysis.equation, analysis.splits[0], method.n_boot, method.seed)

    def _interpolate_arms(self) -> dict[str, _Interpolation]:
        """Return an interpolation for each arm in which it is accurate."""
        nodes = self._choose_nodes()
        shifts = []
        for arm, sizes in nodes.items():
            shifts += [shift_one_arm(arm, size) for size in sizes.tolist()]
        try:
            table = effect_intervals(self.fits, shifts, self.alpha)
        except RefitError:
            raise
        except FusionError:
            return {}

        interpolations = {}
        for k, (arm, sizes) in enumerate(nodes.items()):
            arm_table = table.iloc[k * len(sizes) : (k + 1) * len(sizes)]
            interpolation = _interpolate(sizes, arm_table)
            if interpolation is not None:
                interpolations[arm] = interpolation
        return interpolations

    def _choose_nodes(self) -> dict[str, Array]:
        """Return Chebyshev nodes for each arm whose range of shifts can be interpolated."""
        is_linear = isinstance(self.fits.problem.family, Linear)
        max_range = np.inf if is_linear else MAX_INTERPOLATED_RANGE
        # For a single linear fit the squared margin is a quadratic, so fewer nodes are enough.
        n_nodes = 5 if is_linear and len(self.fits) == 1 else N_NODES
        unit_nodes = np.cos(np.linspace(np.pi, 0, n_nodes))
        nodes = {}
        for arm in self.interpolated_arms:
            low, high = self._likely_range(arm)
            if not 0 < high - low < max_range:
                continue
            if np.isfinite([self.effect(arm, low), self.effect(arm, high)]).all():
                nodes[arm] = (low + high) / 2 + (high - low) / 2 * unit_nodes
        return nodes

    def _likely_range(self, arm: str) -> tuple[float, float]:
        """Return the outer tipping points for a fixed margin, widened to allow for it to grow."""
        margin = 1.3 * self.margin(arm, 0.0)
        slope = self.slopes[arm]
        ends = [
            _search_outwards(lambda size: self.effect(arm, size) - margin, slope, precision=0.03),
            _search_outwards(lambda size: self.effect(arm, size) + margin, slope, precision=0.03),
        ]
        return float(np.min(ends)), float(np.max(ends))


def _margins(table: pd.DataFrame) -> Array:
    """Return half the length of each interval in a table of effects."""
    return (table["ci_upper"] - table["ci_lower"]).to_numpy() / 2


def _interpolate(sizes: Array, table: pd.DataFrame) -> _Interpolation | None:
    """Interpolate a table with a row for each shift. Return None if the result is inaccurate."""
    degree = len(sizes) - 1
    squared_margins = _margins(table) ** 2
    effect = Chebyshev.fit(sizes, table["estimate"].to_numpy(), degree)
    squared_margin = Chebyshev.fit(sizes, squared_margins, degree)
    # The last coefficient of a Chebyshev series estimates its error.
    error = max(
        abs(effect.coef[-1]) / squared_margins.min() ** 0.5,
        abs(squared_margin.coef[-1]) / squared_margins.min(),
    )
    if error < INTERPOLATION_TOLERANCE:
        return _Interpolation(effect, squared_margin)
    return None


def _search_outwards(function: Callable[[float], float], slope: float, precision: float) -> float:
    """Find a root of a function of the shift, moving out from 0. Return NaN if there is none.

    `slope` is roughly the function's derivative at 0, and `precision` is relative to the shift.
    """
    at_zero = function(0.0)
    if at_zero == 0:
        return 0.0
    if slope == 0 or np.isnan(slope):
        return np.nan

    near = 0.0  # The furthest shift at which the sign is known not to have changed.
    far = -0.6 * at_zero / slope  # The next shift to try, at first short of the straight-line root.
    impossible = None  # The nearest shift that is known to leave the link's domain.
    for step in range(MAX_SEARCH_STEPS):
        try:
            value = function(far)
        except RefitError:
            raise
        except FusionError:
            value = np.nan
        if value * np.sign(at_zero) <= 0:
            return _root_between(function, near, far, precision * abs(far))
        if np.isnan(value):
            impossible = far
        elif impossible is None and step == MAX_DOUBLINGS:
            break
        else:
            near = far
        # Once the search has left the link's domain, it closes in on the edge of that domain.
        far = 2 * far if impossible is None else (near + impossible) / 2
    return np.nan


def _root_between(function: Callable[[float], float], a: float, b: float, width: float) -> float:
    """Find a root to within `width` by Brent's method, then square its error by a secant step."""
    values: dict[float, float] = {}

    def evaluate_and_record(x: float) -> float:
        values[x] = function(x)
        return values[x]

    root = brentq(evaluate_and_record, a, b, xtol=width)
    if values[root] == 0:
        return float(root)
    on_other_side = [x for x, value in values.items() if value * np.sign(values[root]) <= 0]
    other = min(on_other_side, key=lambda x: abs(x - root))
    return float(root + (other - root) * values[root] / (values[root] - values[other]))
