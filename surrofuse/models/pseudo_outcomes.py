"""Impute a censored outcome from the event hazards, and correct it with the hazard of censoring.

At each time u_k up to the horizon, Cox models give a row the hazard a_k of the cause of interest,
b_k of competing causes and c_k of censoring. An event of the cause at u_k gives the row the outcome
Y = y(u_k), and otherwise Y = 0. Then::

    q_k = a_k·y(u_k) + (1 − a_k − b_k)·q_{k+1}     the expected Y of a row at risk at u_k
    G_k = Π_{j<k} (1 − c_j)                        the probability of being uncensored until u_k
    Ỹ   = Y if Y is observed, and q_{k+1} if the row was censored at u_k
    Y*  = q_1 + Σ_{k at risk} [ 1{event at u_k}·Y + 1{no event at u_k}·q_{k+1} − q_k ] / G_k

After the last time, q is 0. G_k is truncated below at a floor. Ỹ is the imputed outcome. Y* is the
pseudo-outcome of augmented inverse probability of censoring weighting. It has the mean of Y if the
event models are correctly specified, or if the censoring model is and no G_k is truncated.

In the shapes below, "..." is an optional axis of replicates, such as bootstrap resamples. A name
such as `by_q` means the derivative of some quantity by q.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index

MIN_UNCENSORED_PROBABILITY = 0.05
"""The floor of G_k. No censoring weight exceeds 20, which trades a little bias for a bounded
variance."""

BATCH_CELLS = 2**17
"""Rows are processed in batches. A batch's arrays have about this many entries, which is few enough
to stay in the processor's cache."""

HAZARD_MODELS = ("event", "competing", "censoring")
"""The names of the Cox models for a_k, b_k and c_k. The model "competing" is optional."""


@dataclass(frozen=True)
class Hazard:
    """A Cox model's predictions. Row i's hazard at time k is exp(log_baseline[k] + eta[i])."""

    eta: Array
    """The linear predictor, with shape (..., rows)."""
    log_baseline: Array
    """The log of the baseline hazard, with shape (..., times). It is −∞ where no event occurs."""


class _PseudoOutcomes(NamedTuple):
    """Y*, and flags for the rows whose G_k was truncated. Both have the shape (..., rows)."""

    values: Array
    floored: Array


@dataclass(frozen=True)
class ExpectedOutcomes:
    """Ỹ, Y* and their derivatives, computed on demand from the rows' follow-up and hazards."""

    hazards: Mapping[str, Hazard]
    """The predictions of each Cox model, by its name."""
    event_outcome: Array
    """The outcome y(u_k) of an event of the cause at each time, with shape (times,)."""
    n_times_at_risk: Index
    """The number of times at which each row is at risk. These are the first times."""
    has_event: Array
    """Whether each row has an event of any cause, at the last time that it is at risk."""
    censored: Array
    """Whether each row is censored before the horizon."""
    outcome: Array
    """Each row's Y, if it is observed."""

    @cached_property
    def imputed(self) -> Array:
        """The imputed outcome Ỹ, with shape (..., rows)."""
        values = self._copy_observed_outcomes()
        for batch in self._batches_for_imputed():
            values[..., batch.rows] = batch.imputed()
        return values

    @property
    def pseudo_outcome(self) -> Array:
        """The pseudo-outcome Y*, with shape (..., rows)."""
        return self._pseudo_outcomes.values

    @property
    def floored(self) -> Array:
        """Flags for the rows whose probability of remaining uncensored was raised to the floor."""
        return self._pseudo_outcomes.floored

    def select_replicate(self, k: int) -> ExpectedOutcomes:
        """Return replicate k alone, with any values that have already been computed for it."""
        hazards = {
            name: Hazard(hazard.eta[k], hazard.log_baseline[k])
            for name, hazard in self.hazards.items()
        }
        single = replace(self, hazards=hazards)
        # A cached property stores its value in the instance's dictionary.
        if "imputed" in vars(self):
            vars(single)["imputed"] = self.imputed[k]
        if "_pseudo_outcomes" in vars(self):
            cached = _PseudoOutcomes(self.pseudo_outcome[k], self.floored[k])
            vars(single)["_pseudo_outcomes"] = cached
        return single

    def derivatives(self, by_imputed: Array | None, by_pseudo: Array | None) -> dict[str, Hazard]:
        """Apply the chain rule from Ỹ and Y* back to the predictions of each Cox model.

        The arguments are the derivatives of some functions by each row's Ỹ and Y*, with shape
        (..., functions, rows). One of them may be None. Each `Hazard` in the result holds the
        derivatives by `eta`, as (..., functions, rows), and by `log_baseline`, as (..., functions,
        times).
        """
        given = by_pseudo if by_imputed is None else by_imputed
        assert given is not None
        totals = {}
        for name in self.hazards:
            by_log_baseline = np.zeros((*given.shape[:-1], len(self.event_outcome)))
            totals[name] = Hazard(np.zeros(given.shape), by_log_baseline)

        if by_imputed is not None:
            for batch in self._batches_for_imputed():
                for name, by_log_hazard in batch.differentiate_imputed():
                    batch.add_derivatives(totals[name], by_imputed, by_log_hazard)
        if by_pseudo is not None:
            for batch in self._batches_for_pseudo_outcome():
                for name, by_log_hazard in batch.differentiate_pseudo_outcome():
                    batch.add_derivatives(totals[name], by_pseudo, by_log_hazard)
        return totals

    @cached_property
    def _pseudo_outcomes(self) -> _PseudoOutcomes:
        """Y* and the flags for truncation, which come from one pass over the rows."""
        values = self._copy_observed_outcomes()
        floored = np.zeros(values.shape, dtype=bool)
        for batch in self._batches_for_pseudo_outcome():
            values[..., batch.rows] = batch.pseudo_outcome()
            floored[..., batch.rows] = batch.floored()
        return _PseudoOutcomes(values, floored)

    def _copy_observed_outcomes(self) -> Array:
        """Return a new array with shape (..., rows) that holds Y for every replicate."""
        return np.zeros_like(self.hazards["event"].eta) + self.outcome

    @cached_property
    def _active_times(self) -> Index:
        """The positions of the times at which any hazard is positive, or any row has its event."""
        log_baselines = [np.atleast_2d(hazard.log_baseline) for hazard in self.hazards.values()]
        has_hazard = np.isfinite(np.vstack(log_baselines)).any(axis=0)
        event_times = self.n_times_at_risk[self.has_event] - 1
        return np.union1d(np.flatnonzero(has_hazard), event_times)

    def _batches_for_imputed(self) -> Iterator[_RowBatch]:
        """Yield the censored rows, with only the times after each batch's earliest exit."""
        for rows in self._group_by_exit_time(np.flatnonzero(self.censored)):
            first_time = np.searchsorted(self._active_times, self.n_times_at_risk[rows[0]])
            yield _RowBatch(self, self._active_times[first_time:], rows)

    def _batches_for_pseudo_outcome(self) -> Iterator[_RowBatch]:
        """Yield every row, or none if there is no censoring, since Y* then reduces to Y."""
        if self.censored.any() or np.isfinite(self.hazards["censoring"].log_baseline).any():
            for rows in self._group_by_exit_time(np.arange(len(self.censored))):
                yield _RowBatch(self, self._active_times, rows)

    def _group_by_exit_time(self, rows: Index) -> Iterator[Index]:
        """Sort the rows by their last time at risk, and yield them in batches.

        Rows that exit close together can skip the same times. Ỹ needs only the times after the
        batch's first exit, and G_k only the times up to its last exit.
        """
        rows = rows[np.argsort(self.n_times_at_risk[rows], kind="stable")]
        n_replicates = self.hazards["event"].eta.size // len(self.n_times_at_risk)
        # The recursions loop over the times in Python, so each time needs enough cells to be worth
        # a call of numpy.
        cells_per_time = max(BATCH_CELLS // (len(self._active_times) + 1), 1024)
        batch_size = cells_per_time // n_replicates + 1
        for start in range(0, len(rows), batch_size):
            yield rows[start : start + batch_size]


class _RowBatch:
    """The recursions over time, for some rows that are sorted by their last time at risk.

    The arrays have the shape (times, ..., rows), for only this batch's times and rows. They are
    updated in place, because allocating memory is the main cost. Time is counted from 0 here, so a
    row that is at risk at n times is last at risk at time n − 1.
    """

    def __init__(self, data: ExpectedOutcomes, times: Index, rows: Index) -> None:
        """Compute q_k, by the backward recursion. `times` and `rows` are positions in `data`."""
        self.data = data
        self.times = times
        self.rows = rows
        # This counts only the batch's own times, and so can index the batch's arrays.
        self.n_times_at_risk = np.searchsorted(times, data.n_times_at_risk[rows])
        replicate_shape = data.hazards["event"].eta.shape[:-1]
        self.event_outcome = data.event_outcome[times, None]
        if replicate_shape:
            self.event_outcome = self.event_outcome[:, None]

        # The array q first holds a_k, then a_k·y(u_k) and finally q_k. It has one extra time.
        q = np.empty((len(times) + 1, *replicate_shape, len(rows)))
        q[-1] = 0
        event_hazard = self._hazard("event", out=q[:-1])
        event_free = 1 - event_hazard
        if "competing" in data.hazards:
            event_free -= self._hazard("competing")

        # Wherever a_k + b_k exceeds 1, both hazards are divided by that sum.
        self.hazard_divisor = None
        if event_free.min(initial=0) < 0:
            self.hazard_divisor = np.maximum(1 - event_free, 1)
            event_hazard /= self.hazard_divisor
            np.maximum(event_free, 0, out=event_free)

        if (self.event_outcome != 1).any():
            q[:-1] *= self.event_outcome
        backwards = zip(q[-2::-1], event_free[::-1], q[:0:-1], strict=True)
        for q_now, event_free_now, q_next in backwards:
            q_now += event_free_now * q_next
        self.q = q
        self.event_free = event_free
        """The probability 1 − a_k − b_k of no event at each time."""

    def imputed(self) -> Array:
        """Return Ỹ for censored rows, as (..., rows). It is q at the time after the row's exit."""
        return _take_at_times(self.q, self.n_times_at_risk)

    def pseudo_outcome(self) -> Array:
        """Return Y*, with shape (..., rows)."""
        return self.q[0] + self._corrections().sum(axis=0)

    def floored(self) -> Array | bool:
        """Flag the rows whose G_k was truncated. G_k is smallest at a row's last time at risk."""
        if self.n_times_at_risk[-1] == 0:
            return False
        return (
            _take_at_times(self._censoring_weights, self.n_times_at_risk - 1)
            >= 1 / MIN_UNCENSORED_PROBABILITY
        )

    def differentiate_imputed(self) -> Iterator[tuple[str, Array]]:
        """Yield each event model's name, and the derivatives of Ỹ by its log hazards."""
        by_q = np.zeros_like(self.q)
        by_q[self.n_times_at_risk, ..., np.arange(len(self.rows))] = 1
        yield from self._differentiate_through_q(by_q).items()

    def differentiate_pseudo_outcome(self) -> Iterator[tuple[str, Array]]:
        """Yield each model's name, and the derivatives of Y* by its log hazards."""
        weights = self._censoring_weights
        n_times = len(weights)
        event_times, event_rows = self._events

        # Y* starts from the first q. Each time at risk then adds q_{k+1}/G_k, unless the row has
        # its event at that time, and subtracts q_k/G_k.
        by_q = np.empty_like(self.q)
        by_q[0] = 1
        by_q[1 : n_times + 1] = weights
        by_q[n_times + 1 :] = 0
        by_q[event_times + 1, ..., event_rows] = 0
        by_q[:n_times] -= weights
        yield from self._differentiate_through_q(by_q).items()
        yield "censoring", self._differentiate_through_censoring()

    def add_derivatives(self, total: Hazard, by_outcome: Array, by_log_hazard: Array) -> None:
        """Add this batch's part of the chain rule to one Cox model's `total`, in place.

        `by_outcome` holds some functions' derivatives by Ỹ or Y*, as (..., functions, all rows).
        `by_log_hazard` holds the derivatives of that outcome, as (times, ..., batch's rows), and
        may lack the last times. A log hazard is η plus the log baseline, so we sum over times for η
        and over rows for the baseline.
        """
        times = self.times[: len(by_log_hazard)]
        by_outcome = by_outcome[..., self.rows]
        total.eta[..., self.rows] += by_outcome * by_log_hazard.sum(axis=0)[..., None, :]
        total.log_baseline[..., times] += by_outcome @ np.moveaxis(by_log_hazard, 0, -1)

    def _hazard(self, name: str, n_times: int | None = None, out: Array | None = None) -> Array:
        """Return one model's hazards, at all the batch's times or at only the first `n_times`."""
        model = self.data.hazards[name]
        baseline = np.exp(model.log_baseline[..., self.times[:n_times]]).T
        return np.multiply(baseline[..., None], np.exp(model.eta[..., self.rows]), out=out)

    @cached_property
    def _events(self) -> tuple[Index, Index]:
        """The time and the row of each event, as positions in this batch."""
        event_rows = np.flatnonzero(self.data.has_event[self.rows])
        return self.n_times_at_risk[event_rows] - 1, event_rows

    @cached_property
    def _censoring_weights(self) -> Array:
        """1/G_k while a row is at risk and 0 afterwards, up to the batch's last exit."""
        first_exit = self.n_times_at_risk[0]
        last_exit = self.n_times_at_risk[-1]
        uncensored = np.empty((last_exit, *self.q.shape[1:]))
        uncensored[:1] = 1

        # After the first time, the array holds c_{k−1}, then 1 − c_{k−1} and finally G_k.
        factors = self._hazard("censoring", max(last_exit - 1, 0), out=uncensored[1:])
        np.subtract(1, factors, out=factors)
        if factors.min(initial=0) < 0:
            np.maximum(factors, 0, out=factors)
        for product_so_far, factor in itertools.pairwise(factors):
            factor *= product_so_far
        if uncensored[-1:].min(initial=1) < MIN_UNCENSORED_PROBABILITY:
            np.maximum(uncensored, MIN_UNCENSORED_PROBABILITY, out=uncensored)

        weights = np.reciprocal(uncensored, out=uncensored)
        # Every row is at risk until the first exit, so only later times need zeros.
        column_shape = self.event_outcome[first_exit:last_exit].shape
        later_times = np.arange(first_exit, last_exit).reshape(column_shape)
        at_risk = later_times < self.n_times_at_risk
        weights[first_exit:] *= at_risk
        return weights

    def _corrections(self) -> Array:
        """Return the terms of the sum in Y* as a new array, up to the batch's last exit."""
        weights = self._censoring_weights
        n_times = len(weights)
        changes = self.q[1 : n_times + 1] - self.q[:n_times]

        # At a row's event, its observed outcome takes the place of q_{k+1}. This indexing gives the
        # shape (events, ...), and the transposes let it broadcast with the outcomes.
        event_times, event_rows = self._events
        outcomes = self.data.outcome[self.rows[event_rows]]
        q_at_event = self.q[event_times, ..., event_rows].T
        changes[event_times, ..., event_rows] = (outcomes - q_at_event).T
        return np.multiply(changes, weights, out=changes)

    def _differentiate_through_q(self, by_q: Array) -> dict[str, Array]:
        """Turn an outcome's direct derivatives by each q_k into those by log a_k and log b_k.

        This overwrites `by_q`. The recursion for q gives

            ∂q_k/∂q_{k+1} = 1 − a_k − b_k
            ∂q_k/∂log a_k = a_k·(y(u_k) − q_{k+1})
            ∂q_k/∂log b_k = b_k·(0 − q_{k+1}).
        """
        # Each q also acts through the q before it, so the total derivatives accumulate forwards.
        forwards = zip(by_q[:-1], self.event_free, by_q[1:], strict=True)
        for by_q_now, event_free_now, by_q_next in forwards:
            by_q_next += by_q_now * event_free_now

        outcome_of_cause: dict[str, Array | int] = {"event": self.event_outcome}
        if "competing" in self.data.hazards:
            outcome_of_cause["competing"] = 0
        hazards = {name: self._hazard(name) for name in outcome_of_cause}
        derivatives = {}
        for name, hazard in hazards.items():
            if self.hazard_divisor is not None:
                hazard /= self.hazard_divisor
            derivatives[name] = outcome_of_cause[name] - self.q[1:]
            derivatives[name] *= hazard
            derivatives[name] *= by_q[:-1]
        if self.hazard_divisor is None:
            return derivatives

        # Where the hazards were divided by their sum, log a′ = log a − log(a + b). A rise in log a
        # then also lowers both log a′ and log b′ by a′ times as much, and likewise for b.
        through_divisor = sum(derivatives.values()) * (self.hazard_divisor > 1)
        return {name: derivatives[name] - hazards[name] * through_divisor for name in hazards}

    def _differentiate_through_censoring(self) -> Array:
        """Return the derivatives of Y* by log c_k, for the times before the batch's last exit.

        Every later term of the sum in Y* has the factor 1/(1 − c_k), unless its G was truncated.
        So the derivative is c_k/(1 − c_k) times the sum of those later terms.
        """
        later_terms = self._corrections()[1:]
        if np.any(self.floored()):
            later_terms *= self._censoring_weights[1:] < 1 / MIN_UNCENSORED_PROBABILITY
        for sum_after, term in itertools.pairwise(later_terms[::-1]):
            term += sum_after

        hazard = self._hazard("censoring", len(later_terms))
        if hazard.max(initial=0) >= 1:
            # Such a hazard was capped at 1, so a small change in it has no effect.
            hazard[hazard >= 1] = 0
        later_terms *= hazard
        one_minus_hazard = np.subtract(1, hazard, out=hazard)
        return np.divide(later_terms, one_minus_hazard, out=later_terms)


def _take_at_times(values: Array, times: Index) -> Array:
    """Return `values[times[i], ..., i]` for each row i, with shape (..., rows)."""
    return values[times, ..., np.arange(len(times))].T
