"""Impute a censored payoff from the hazards of events, and correct it by the hazard of leaving.

At the times u_k a row has the hazards a_k of the cause, b_k of other causes and c_k of leaving::

    q_k = a_k·pay(u_k) + (1 − a_k − b_k)·q_{k+1}         its expected payoff, if at risk at u_k
    Ỹ   = Y if that is seen, and q_{k+1} if it left at u_k
    Y*  = q_1 + Σ_{k at risk} [ 1{event}·Y + 1{no event}·q_{k+1} − q_k ] / G_k

where G_k = Π_{j<k} (1 − c_j), but at least `FLOOR`. Y* has the right mean if either the event
models or the model of leaving is right. Arrays here have the times first and the rows last, and are
made for a few rows at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index

FLOOR = 0.05
CELLS = 2**19
"""Times by replicates by rows, in one piece."""
MODELS = ("event", "competing", "censoring")


@dataclass(frozen=True)
class Hazard:
    """A Cox model's predictions. The hazard is exp(log_baseline + eta)."""

    eta: Array
    log_baseline: Array


@dataclass(frozen=True)
class ExpectedOutcomes:
    """Some rows' follow-up, and their hazards by the names of `MODELS`."""

    hazards: Mapping[str, Hazard]
    pay: Array
    """The payoff of an event at each time."""
    last: Index
    """A row is at risk at the first `last` times."""
    ended: Array
    """Whether it has an event of any cause at the last of them."""
    lost: Array
    """Whether it left then."""
    payoff: Array
    """Y, where that is seen."""

    @cached_property
    def imputed(self) -> Array:
        """Ỹ."""
        values = self._seen()
        for piece in self._pieces(np.flatnonzero(self.lost)):
            values[..., piece.rows] = piece.at(piece.q, piece.last)
        return values

    @property
    def corrected(self) -> Array:
        """Y*."""
        return self._corrected[0]

    @property
    def floored(self) -> Array:
        """Flag the rows whose chance of being followed was raised to the floor."""
        return self._corrected[1]

    def derivatives(
        self, by_imputed: Array | None, by_corrected: Array | None
    ) -> dict[str, Hazard]:
        """Given some functions' derivatives by each Ỹ and Y*, those by each model's predictions."""
        n, n_times = len(self.last), len(self.pay)
        k = max(len(outer) for outer in (by_imputed, by_corrected) if outer is not None)
        found = {name: Hazard(np.zeros((k, n)), np.zeros((k, n_times))) for name in self.hazards}
        jobs = (
            (by_imputed, np.flatnonzero(self.lost), _Piece.imputed_by_log_hazard),
            (by_corrected, self._at_risk_of_leaving, _Piece.corrected_by_log_hazard),
        )
        for outer, rows, inner in jobs:
            for piece in self._pieces(rows) if outer is not None else ():
                assert outer is not None
                for name, slopes in inner(piece):
                    found[name].eta[:, piece.rows] += outer[:, piece.rows] * slopes.sum(axis=0)
                    found[name].log_baseline[:, self._times] += outer[:, piece.rows] @ slopes.T
        return found

    @cached_property
    def _corrected(self) -> tuple[Array, Array]:
        values = self._seen()
        floored = np.zeros(values.shape, dtype=bool)
        for piece in self._pieces(self._at_risk_of_leaving):
            values[..., piece.rows] = piece.q[0] + piece.increments.sum(axis=0)
            floored[..., piece.rows] = (piece.inverse >= 1 / FLOOR).any(axis=0)
        return values, floored

    @property
    def _at_risk_of_leaving(self) -> Index:
        """Every row, unless no one leaves; the sum in Y* then collapses to Y."""
        leaves = self.lost.any() or np.isfinite(self.hazards["censoring"].log_baseline).any()
        return np.arange(len(self.last) * leaves)

    def _seen(self) -> Array:
        return np.zeros_like(self.hazards["event"].eta) + self.payoff

    @cached_property
    def _times(self) -> Index:
        """The times that matter: those with any hazard, or with a row's own event."""
        steps = np.vstack([np.atleast_2d(h.log_baseline) for h in self.hazards.values()])
        return np.union1d(np.flatnonzero(np.isfinite(steps).any(axis=0)), self.last[self.ended] - 1)

    def _pieces(self, rows: Index) -> Iterator[_Piece]:
        replicates = self.hazards["event"].eta.size // len(self.last)
        size = max(CELLS // (len(self._times) + 1), 2048) // replicates + 1
        for start in range(0, len(rows), size):
            yield _Piece(self, self._times, rows[start : start + size])


class _Piece:
    def __init__(self, whole: ExpectedOutcomes, times: Index, rows: Index) -> None:
        self.whole, self.times, self.rows = whole, times, rows
        self.last = np.searchsorted(times, whole.last[rows])
        a, b = self.hazard("event"), self.hazard("competing")
        self.pay = whole.pay[times].reshape(-1, *[1] * (a.ndim - 1))
        total = a + b
        self.capped = total > 1
        if self.capped.any():
            scale = np.maximum(total, 1)
            a, b, total = a / scale, b / scale, total / scale
        self.a, self.b, self.stay = a, b, 1 - total
        self.q = np.zeros((len(times) + 1, *a.shape[1:]))
        np.multiply(a, self.pay, out=self.q[:-1])
        for k in range(len(times) - 1, -1, -1):
            self.q[k] += self.stay[k] * self.q[k + 1]

    def hazard(self, name: str) -> Array:
        if name not in self.whole.hazards:
            return np.zeros(())
        model = self.whole.hazards[name]
        baseline = np.exp(model.log_baseline[..., self.times]).T
        return baseline[..., None] * np.exp(model.eta[..., self.rows])

    def at(self, values: Array, time: Index) -> Array:
        return values[time, ..., np.arange(len(time))].T

    @cached_property
    def leave(self) -> Array:
        return np.minimum(self.hazard("censoring"), 1)

    @cached_property
    def inverse(self) -> Array:
        """1 / G_k while at risk, and 0 after."""
        followed = np.ones_like(self.leave)
        np.subtract(1, self.leave[:-1], out=followed[1:])
        for k in range(2, len(followed)):
            followed[k] *= followed[k - 1]
        at_risk = np.arange(len(followed)).reshape(self.pay.shape) < self.last
        return at_risk / np.maximum(followed, FLOOR, out=followed)

    @cached_property
    def events(self) -> tuple[Index, Index]:
        """The time and the place of each row that has one."""
        places = np.flatnonzero(self.whole.ended[self.rows])
        return self.last[places] - 1, places

    @cached_property
    def increments(self) -> Array:
        """The terms of the sum in Y*."""
        (time, place), change = self.events, self.q[1:] - self.q[:-1]
        payoff = self.whole.payoff[self.rows[place]]
        change[time, ..., place] = (payoff - self.q[time, ..., place].T).T
        return np.multiply(change, self.inverse, out=change)

    def imputed_by_log_hazard(self) -> Iterator[tuple[str, Array]]:
        by_q = np.zeros_like(self.q)
        by_q[self.last, np.arange(len(self.rows))] = 1
        yield from self.through_q(by_q)

    def corrected_by_log_hazard(self) -> Iterator[tuple[str, Array]]:
        (time, place), by_q = self.events, np.ones_like(self.q)
        by_q[1:] = self.inverse
        by_q[time + 1, place] = 0
        by_q[:-1] -= self.inverse
        yield from self.through_q(by_q)

        later = self.increments * (self.inverse < 1 / FLOOR)
        for k in range(len(later) - 2, -1, -1):
            later[k] += later[k + 1]
        slopes = np.zeros_like(later)
        np.divide(
            self.leave[:-1] * later[1:], 1 - self.leave[:-1], slopes[:-1], where=self.leave[:-1] < 1
        )
        yield "censoring", slopes

    def through_q(self, by_q: Array) -> Iterator[tuple[str, Array]]:
        """Run the recursion for q in reverse, for the derivatives by log a_k and log b_k."""
        for k in range(len(self.times)):
            by_q[k + 1] += by_q[k] * self.stay[k]
        by_a = by_q[:-1] * self.a * (self.pay - self.q[1:])
        by_b = -by_q[:-1] * self.b * self.q[1:] if self.b.ndim else np.zeros(())
        if self.capped.any():  # there a + b stays 1
            both = (by_a + by_b) * self.capped
            by_a, by_b = by_a - self.a * both, by_b - self.b * both
        yield "event", by_a
        if "competing" in self.whole.hazards:
            yield "competing", by_b
