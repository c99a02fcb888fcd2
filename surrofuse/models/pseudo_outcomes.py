"""Impute a censored outcome from the event hazards, and correct it by the hazard of censoring.

At the times u_k a row has the hazards a_k of the cause, b_k of other causes and c_k of censoring.
An event of the cause at u_k gives it the outcome y(u_k), and anything else gives it 0::

    q_k = a_k·y(u_k) + (1 − a_k − b_k)·q_{k+1}           its expected outcome, if at risk at u_k
    Ỹ   = Y if that is seen, and q_{k+1} if it was censored at u_k
    Y*  = q_1 + Σ_{k at risk} [ 1{event}·Y + 1{no event}·q_{k+1} − q_k ] / G_k

where G_k = Π_{j<k} (1 − c_j), but at least `FLOOR`. Y* is the augmented IPCW pseudo-outcome: it has
the right mean if either the event models or the censoring model is right. Arrays here have the
times first and the rows last, and are made for a few rows at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index

FLOOR = 0.05
"""No row's censoring weight passes 20, which trades a little bias for a bounded variance."""
CELLS = 2**17
"""Times by replicates by rows, in one piece: few enough to stay in the processor's cache."""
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
    y: Array
    """The outcome y(u) of an event at each time."""
    last: Index
    """A row is at risk at the first `last` times."""
    ended: Array
    """Whether a row has an event of any cause, at the last time that it is at risk."""
    censored: Array
    """Whether a row is censored before the horizon."""
    outcome: Array
    """Y, where that is seen."""

    @cached_property
    def imputed(self) -> Array:
        """The imputed outcome Ỹ."""
        values = self._seen()
        for piece in self._pieces(np.flatnonzero(self.censored), from_exit=True):
            values[..., piece.rows] = piece.at(piece.q, piece.last)
        return values

    @property
    def pseudo_outcome(self) -> Array:
        """The pseudo-outcome Y*."""
        return self._pseudo[0]

    @property
    def floored(self) -> Array:
        """Flag the rows whose chance of remaining uncensored was raised to the floor."""
        return self._pseudo[1]

    def member(self, k: int) -> ExpectedOutcomes:
        """The k-th replicate alone, with whatever has been worked out for it."""
        hazards = {name: Hazard(h.eta[k], h.log_baseline[k]) for name, h in self.hazards.items()}
        own = replace(self, hazards=hazards)
        if "imputed" in vars(self):
            vars(own)["imputed"] = self.imputed[k]
        if "_pseudo" in vars(self):
            vars(own)["_pseudo"] = self.pseudo_outcome[k], self.floored[k]
        return own

    def derivatives(self, by_imputed: Array | None, by_pseudo: Array | None) -> dict[str, Hazard]:
        """Given some functions' derivatives by each Ỹ and Y*, those by each model's predictions."""
        k = next(outer.shape[:-1] for outer in (by_imputed, by_pseudo) if outer is not None)
        found = {
            name: Hazard(np.zeros((*k, len(self.last))), np.zeros((*k, len(self.y))))
            for name in self.hazards
        }
        jobs = (
            (
                by_imputed,
                self._pieces(np.flatnonzero(self.censored), True),
                _Piece.imputed_by_log_hazard,
            ),
            (by_pseudo, self._pieces(self._censorable), _Piece.pseudo_by_log_hazard),
        )
        for outer, pieces, inner in jobs:
            for piece in pieces if outer is not None else ():
                assert outer is not None
                for name, slopes in inner(piece):
                    times, own = piece.times[: len(slopes)], outer[..., piece.rows]
                    found[name].eta[..., piece.rows] += own * slopes.sum(axis=0)[..., None, :]
                    found[name].log_baseline[..., times] += own @ np.moveaxis(slopes, 0, -1)
        return found

    @cached_property
    def _pseudo(self) -> tuple[Array, Array]:
        values = self._seen()
        floored = np.zeros(values.shape, dtype=bool)
        for piece in self._pieces(self._censorable):
            values[..., piece.rows] = piece.q[0] + piece.increments.sum(axis=0)
            floored[..., piece.rows] = piece.floored
        return values, floored

    @property
    def _censorable(self) -> Index:
        """Every row, unless no one is censored; the sum in Y* then collapses to Y."""
        censoring = self.censored.any() or np.isfinite(self.hazards["censoring"].log_baseline).any()
        return np.arange(len(self.last) * censoring)

    def _seen(self) -> Array:
        return np.zeros_like(self.hazards["event"].eta) + self.outcome

    @cached_property
    def _times(self) -> Index:
        """The times that matter: those with any hazard, or with a row's own event."""
        steps = np.vstack([np.atleast_2d(h.log_baseline) for h in self.hazards.values()])
        return np.union1d(np.flatnonzero(np.isfinite(steps).any(axis=0)), self.last[self.ended] - 1)

    def _pieces(self, rows: Index, from_exit: bool = False) -> Iterator[_Piece]:
        """Rows that exit close together share a piece, which then skips the times it can.

        Ỹ needs only those from the first exit on, and G only those up to the last.
        """
        rows = rows[np.argsort(self.last[rows], kind="stable")]
        replicates = self.hazards["event"].eta.size // len(self.last)
        size = max(CELLS // (len(self._times) + 1), 1024) // replicates + 1
        for start in range(0, len(rows), size):
            first = np.searchsorted(self._times, self.last[rows[start]]) if from_exit else 0
            yield _Piece(self, self._times[first:], rows[start : start + size])


class _Piece:
    """The recursions for a few rows. They work in place, since fresh memory is the main cost."""

    def __init__(self, whole: ExpectedOutcomes, times: Index, rows: Index) -> None:
        self.whole, self.times, self.rows = whole, times, rows
        self.last = np.searchsorted(times, whole.last[rows])
        shape = (*whole.hazards["event"].eta.shape[:-1], len(rows))
        self.y = whole.y[times].reshape(-1, *[1] * len(shape))
        self.q = q = np.empty((len(times) + 1, *shape))
        self.stay = stay = 1 - self.hazard("event", out=q[:-1])
        if "competing" in whole.hazards:
            stay -= self.hazard("competing")
        self.excess = None
        """a + b where that passes 1, if it ever does. Both are then divided by it."""
        if stay.min(initial=0) < 0:
            self.excess = np.maximum(1 - stay, 1)
            q[:-1] /= self.excess
            np.maximum(stay, 0, out=stay)
        q[-1] = 0
        if (self.y != 1).any():
            q[:-1] *= self.y
        for now, stays, later in zip(q[-2::-1], stay[::-1], q[:0:-1], strict=True):
            now += stays * later

    def hazard(self, name: str, stop: int | None = None, out: Array | None = None) -> Array:
        model = self.whole.hazards[name]
        baseline = np.exp(model.log_baseline[..., self.times[:stop]]).T
        return np.multiply(baseline[..., None], np.exp(model.eta[..., self.rows]), out=out)

    def at(self, values: Array, time: Index) -> Array:
        return values[time, ..., np.arange(len(time))].T

    @cached_property
    def inverse(self) -> Array:
        """1 / G_k while at risk and 0 after, up to the last of these rows' exits."""
        first, stop = self.last[0], self.last[-1]
        chance = np.empty((stop, *self.q.shape[1:]))
        chance[:1] = 1
        steps = self.hazard("censoring", max(stop - 1, 0), out=chance[1:])
        if np.subtract(1, steps, out=steps).min(initial=0) < 0:
            np.maximum(steps, 0, out=steps)
        for earlier, now in itertools.pairwise(steps):
            now *= earlier
        if chance[-1:].min(initial=1) < FLOOR:
            np.maximum(chance, FLOOR, out=chance)
        np.reciprocal(chance, out=chance)
        chance[first:] *= np.arange(first, stop).reshape(self.y[first:stop].shape) < self.last
        return chance

    @property
    def floored(self) -> Array | bool:
        """G falls with time, so it is least at a row's last."""
        return bool(self.last[-1]) and self.at(self.inverse, self.last - 1) >= 1 / FLOOR

    @cached_property
    def events(self) -> tuple[Index, Index]:
        """The time and the place of each row that has one."""
        places = np.flatnonzero(self.whole.ended[self.rows])
        return self.last[places] - 1, places

    @cached_property
    def increments(self) -> Array:
        """The terms of the sum in Y*."""
        (time, place), stop = self.events, len(self.inverse)
        change = self.q[1 : stop + 1] - self.q[:stop]
        outcome = self.whole.outcome[self.rows[place]]
        change[time, ..., place] = (outcome - self.q[time, ..., place].T).T
        return np.multiply(change, self.inverse, out=change)

    def imputed_by_log_hazard(self) -> Iterator[tuple[str, Array]]:
        by_q = np.zeros_like(self.q)
        by_q[self.last, ..., np.arange(len(self.rows))] = 1
        yield from self.through_q(by_q)

    def pseudo_by_log_hazard(self) -> Iterator[tuple[str, Array]]:
        (time, place), stop, by_q = self.events, len(self.inverse), np.empty_like(self.q)
        by_q[0], by_q[1 : stop + 1], by_q[stop + 1 :] = 1, self.inverse, 0
        by_q[time + 1, ..., place] = 0
        by_q[:stop] -= self.inverse
        yield from self.through_q(by_q)

        later = self.increments[1:]  # c_k is in G at every later time, unless that is floored
        if np.any(self.floored):
            later *= self.inverse[1:] < 1 / FLOOR
        for after, now in itertools.pairwise(later[::-1]):
            now += after
        c = self.hazard("censoring", len(later))
        if c.max(initial=0) >= 1:
            c[c >= 1] = 0
        later *= c
        yield "censoring", np.divide(later, np.subtract(1, c, out=c), out=later)

    def through_q(self, by_q: Array) -> Iterator[tuple[str, Array]]:
        """Run the recursion for q in reverse, for the derivatives by log a_k and log b_k."""
        for now, stays, later in zip(by_q[:-1], self.stay, by_q[1:], strict=True):
            later += now * stays
        hazards = {name: self.hazard(name) for name in MODELS[:2] if name in self.whole.hazards}
        slopes = {name: (self.y if name == "event" else 0) - self.q[1:] for name in hazards}
        for name, hazard in hazards.items():
            if self.excess is not None:
                hazard /= self.excess
            slopes[name] *= hazard
            slopes[name] *= by_q[:-1]
        if self.excess is not None:  # there a + b stays 1
            both = sum(slopes.values()) * (self.excess > 1)
            slopes = {name: slope - hazards[name] * both for name, slope in slopes.items()}
        yield from slopes.items()
