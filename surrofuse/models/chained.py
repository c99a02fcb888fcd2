"""Imputation by chained equations (van Buuren, 2007), on arrays.

Each incomplete variable is regressed on all the others in turn, and its gaps are drawn again. A
number takes the value of an observed row with a like prediction, so it is always a value that
occurs. A level is drawn from logistic regressions. Each regression is under Bayesian bootstrap
weights, by cluster if there are any, which carries its own uncertainty into the draws.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index, weighted_gram
from surrofuse.models.families import LOGISTIC
from surrofuse.models.glm import GLM
from surrofuse.models.regressors import Regressors

CYCLES, DONORS = 8, 5
RIDGE, LOGISTIC_RIDGE = 1e-3, 0.1
"""On standardised columns. They keep every fit finite, whatever is collinear or separates."""


@dataclass(frozen=True)
class Incomplete:
    """One variable."""

    values: Array
    """Numbers, or the codes of levels. They are NaN in its gaps."""
    is_factor: bool
    exists: Array
    """Flags for the rows that can have it at all. The others are neither fitted nor filled."""

    @property
    def gaps(self) -> Array:
        """Flag the rows to fill."""
        return np.isnan(self.values) & self.exists

    @property
    def seen(self) -> Array:
        """Flag the rows to learn from."""
        return ~np.isnan(self.values) & self.exists

    @cached_property
    def levels(self) -> Array:
        """Those that were seen, the commonest first."""
        levels, sizes = np.unique(self.values[self.seen], return_counts=True)
        return levels[np.argsort(-sizes, kind="stable")]

    @property
    def width(self) -> int:
        """The number of its columns as a predictor."""
        return max(len(self.levels) - 1, 0) if self.is_factor else 1

    def coded(self, values: Array) -> Array:
        """Those columns, standardised, and zero where it does not exist."""
        columns = values[:, None] == self.levels[1:] if self.is_factor else values[:, None]
        own = columns[self.seen]
        if not own.size:
            return np.zeros((len(values), self.width))
        spread = np.where(own.max(axis=0) > own.min(axis=0), own.std(axis=0), np.inf)
        return np.where(self.exists[:, None], (columns - own.mean(axis=0)) / spread, 0)


def at_random(variable: Incomplete, rng: np.random.Generator) -> Array:
    """The values, with each gap filled from any observed row."""
    values, gaps = variable.values.copy(), variable.gaps
    if gaps.any():
        values[gaps] = rng.choice(values[variable.seen], gaps.sum())
    return values


def chain(
    variables: Sequence[Incomplete], weights: Array, units: Index, rng: np.random.Generator
) -> list[Array]:
    """Every variable's values with its gaps filled. `units` numbers the rows' clusters from 0."""
    filled = [at_random(variable, rng) for variable in variables]
    ends = np.cumsum([1, *(variable.width for variable in variables)])
    x = np.hstack([np.ones((len(weights), 1)), *map(Incomplete.coded, variables, filled)])
    targets = [k for k, variable in enumerate(variables) if variable.gaps.any()]
    for _, k in itertools.product(range(CYCLES if len(targets) > 1 else 1), targets):
        variable, own = variables[k], slice(ends[k], ends[k + 1])
        others = np.delete(x, own, axis=1)
        if units.max() + 1 < len(units):
            others = np.hstack([others, _cluster_effects(others, x[:, own], variable.seen, units)])
        drawn = weights * rng.exponential(size=units.max() + 1)[units]
        draw = _draw_levels if variable.is_factor else _match_means
        filled[k][variable.gaps] = draw(variable, others, weights, drawn, rng)
        x[:, own] = variable.coded(filled[k])
    return filled


def _least_squares(x: Array, y: Array, weights: Array) -> Array:
    ridge = np.diag(np.r_[0, np.full(x.shape[1] - 1, RIDGE * weights.mean())])
    return np.linalg.solve(weighted_gram(x, weights) + ridge, (x.T * weights) @ y)


def _cluster_effects(x: Array, y: Array, seen: Array, units: Index) -> Array:
    """The mean residual of the other observed rows of each row's cluster, shrunk by one row."""
    residuals = (y - x @ _least_squares(x[seen], y[seen], np.ones(seen.sum()))) * seen[:, None]
    totals = np.zeros((units.max() + 1, y.shape[1]))
    np.add.at(totals, units, residuals)
    return (totals[units] - residuals) / (np.bincount(units, seen)[units] - seen + 1)[:, None]


def _match_means(
    variable: Incomplete, x: Array, weights: Array, drawn: Array, rng: np.random.Generator
) -> Array:
    """Predictive mean matching, with one of the `DONORS` nearest rows."""
    seen, y = variable.seen, variable.values[variable.seen]
    known, centred = x[seen], (y - y.mean()) / (y.std() or 1)
    means = (known @ _least_squares(known, centred, weights[seen])).round(10)
    wanted = x[variable.gaps] @ _least_squares(known, centred, drawn[seen])
    order = np.argsort(means, kind="stable")
    means, donors = means[order], min(DONORS, len(y))
    window = np.searchsorted(means, wanted)[:, None] + np.arange(-donors, donors)
    inside = (window >= 0) & (window < len(y))
    distance = np.where(inside, np.abs(means[window.clip(0, len(y) - 1)] - wanted[:, None]), np.inf)
    nearest, each = np.argsort(distance, axis=1, kind="stable"), np.arange(len(wanted))
    chosen = means[window[each, nearest[each, rng.integers(donors, size=len(wanted))]]]
    # Rows with the same prediction are equally near, however many they are, so any may give.
    mass = np.r_[0, drawn[seen][order].cumsum()]
    first, last = (np.searchsorted(means, chosen, side) for side in ("left", "right"))
    place = np.searchsorted(mass, rng.uniform(mass[first], mass[last]), "right") - 1
    return y[order][place.clip(first, last - 1)]


def _draw_levels(
    variable: Incomplete, x: Array, weights: Array, drawn: Array, rng: np.random.Generator
) -> Array:
    """Take the levels in turn, each with a logistic regression of it against the later ones."""
    values, rest, wanted = variable.values, variable.seen, x[variable.gaps]
    found, ridge = np.full(len(wanted), np.nan), np.r_[0, np.full(x.shape[1] - 1, LOGISTIC_RIDGE)]
    for level in variable.levels[:-1]:
        scaled = drawn[rest] / drawn[rest].mean()
        fit = GLM.fit(
            LOGISTIC, Regressors(x[rest]), 1.0 * (values[rest] == level), scaled, ridge=ridge
        )
        found[np.isnan(found) & (rng.random(len(wanted)) < LOGISTIC.mean(wanted @ fit.coef))] = (
            level
        )
        rest = rest & (values != level)
    return np.where(np.isnan(found), variable.levels[-1], found)
