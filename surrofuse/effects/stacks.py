"""Vary the analyses of many completed data sets at once.

Imputations share their rows, and differ only in some cells of their matrices. So they are
replicates with a matrix each, as simulated studies are, and one run of the estimator's code gives
them all at another horizon or under a shift. Each imputation's own fit stays the authority: it
joins a stack only if the stack reproduces its estimate, and is otherwise varied alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import Shift
from surrofuse.fitting.stacking import can_stack, has_full_rank, is_regular, member_of, stacked
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.arm_means import ArmMeans
from surrofuse.inference.shift_grid import estimate_shifts
from surrofuse.inference.variance import analytic_estimate
from surrofuse.problem.follow_up import Endpoint

Value = TypeVar("Value")

STACKED_CELLS = 160_000
"""Imputations times the cells of the outcome matrix, counting at least ten columns to a row."""
FEWEST = 8
"""Fewer than so many fit in a stack only where arithmetic, and not Python, takes the time."""
FEWEST_VARIANTS, FEWEST_FITS = 3, 16
"""Making a stack costs about two variants, so it pays only for so many, and so many in all."""
ROUNDING = 1e-8
"""How far a stack may be from an imputation's own fit, as a share of its standard errors."""


@dataclass(frozen=True)
class Stack:
    """Some analyses, and all of them as one. An analysis that is varied alone has no `whole`."""

    members: tuple[Analysis, ...]
    whole: Analysis | None = None

    @property
    def progress(self) -> bool | None:
        """Whether the work on this stack shows a bar of its own."""
        return (self.whole or self.members[0]).method.progress

    def means(self, shift: Shift) -> Array:
        """Each member's arm means under a shift."""
        means = (self.whole or self.members[0]).shifted(shift).means()
        return np.atleast_2d(means.mean(axis=0))

    def effects(self, shifts: Sequence[Shift]) -> Array:
        """The effect and its standard error, in the shape (members, shifts, 2)."""
        estimates = estimate_shifts(self.whole or self.members[0], shifts)
        found = np.array([(each.effect, each.se) for each in estimates])
        return found.reshape(len(shifts), 2, len(self.members)).transpose(2, 0, 1)

    @np.errstate(all="ignore")
    def until(self, endpoint: Endpoint) -> list[Analysis]:
        """Each member at another horizon. One that separates there, or fails, is fitted alone."""
        if self.whole is None:
            return [self.members[0].until(endpoint)]
        problem, done = self.whole.problem.until(endpoint), self.whole.untimed_fits
        fits = fit_nuisances(problem, check=False, done=done)
        estimate = analytic_estimate(replace(self.whole, splits=(fits,)))
        sound, found = fits.converged & ~fits.separated & estimate.varies, []
        for k, member in enumerate(self.members):
            if sound[k] and not member.method.fell_back:
                own = member_of(fits, k, member.problem.until(endpoint), member.untimed_fits)
                found.append(replace(member, splits=(own,)).with_estimate(estimate.member(k)))
            else:
                found.append(member.until(endpoint))
        return found


Placed = tuple[list[int], Stack]
"""A stack, after the places of its members among all the analyses."""


class Stacks(FitSet):
    """A set of fits that keeps its stacks, for as long as one piece of work holds the set."""

    def __init__(self, fits: FitSet, variants: int) -> None:
        super().__init__(fits.summaries, fits.imputed, fits.progress)
        self._fits = fits
        self._alone = variants < FEWEST_VARIANTS or variants * len(fits) < FEWEST_FITS
        # None stands for an analysis that is varied alone. Keeping such an analysis here would
        # keep every large fit in memory.
        self._made: dict[int, Placed | None] = {}

    @classmethod
    def of(cls, fits: FitSet, variants: int) -> Stacks:
        """Return the same fits, ready for work that will vary each about `variants` times."""
        return fits if isinstance(fits, cls) else cls(fits, variants)

    def analysis(self, k: int) -> Analysis:
        """Return the k-th analysis."""
        return self._fits.analysis(k)

    def given_studies(self, k: int) -> Studies:
        """Return the k-th fit's data as the user gave them."""
        return self._fits.given_studies(k)

    def each(self, work: Callable[[Stack], Iterable[Value]]) -> list[Value]:
        """What `work` gives for each member of each stack, in the order of the analyses."""
        found: dict[int, Value] = {}
        for place in self.positions_with_progress():
            if place not in found:
                found.update(self._work_on_stack_with(place, work))
        return [found[place] for place in range(len(self))]

    def _work_on_stack_with(
        self, place: int, work: Callable[[Stack], Iterable[Value]]
    ) -> dict[int, Value]:
        """Apply `work` to the stack that holds one analysis, and return its values by position."""
        if place not in self._made:
            piece = next(piece for piece in self._pieces if place in piece)
            progress = len(self._pieces) == 1 and self.progress
            for places, stack in self._stacked(piece, progress):
                placed = None if stack.whole is None else (places, stack)
                self._made.update(dict.fromkeys(places, placed))
        places, stack = self._made[place] or ([place], Stack((self.analysis(place),)))
        return dict(zip(places, work(stack), strict=True))

    @cached_property
    def _pieces(self) -> list[list[int]]:
        """The places of the analyses, in runs that are small enough to stack."""
        problem, places = self.problem, np.arange(len(self))
        cells = max(problem.matrices[problem.outcome.name].values.size, 10 * problem.sample.n)
        size = STACKED_CELLS // cells
        alone = self._alone or size < FEWEST or self.first.method.cov_type == "bootstrap"
        number = len(self) if alone else -(-len(self) // size)
        return [piece.tolist() for piece in np.array_split(places, number)]

    def _stacked(self, places: list[int], progress: bool | None) -> Iterator[Placed]:
        """One stack of as many as it reproduces, and the others alone."""
        members, whole = tuple(map(self.analysis, places)), None
        served = np.array([len(members) > 1 and is_regular(each.splits[0]) for each in members])
        if served.all():
            whole, served = _as_one(members)
        if whole is not None and served.all():
            method = replace(whole.method, progress=progress)
            yield places, Stack(members, replace(whole, method=method))
            return
        yield from (([places[k]], Stack((members[k],))) for k in np.flatnonzero(~served))
        if served.any():
            yield from self._stacked([places[k] for k in np.flatnonzero(served)], progress)


@np.errstate(all="ignore")
def _as_one(members: Sequence[Analysis]) -> tuple[Analysis | None, Array]:
    """The analyses as one, if they can be, and flags for those that it reproduces."""
    none = np.zeros(len(members), dtype=bool)
    if not can_stack(problems := [member.problem for member in members]):
        return None, none
    try:
        fits = fit_nuisances(stacked(problems), check=False)
        whole = replace(members[0], splits=(fits,))
        estimate = analytic_estimate(whole)
    except (FusionError, np.linalg.LinAlgError):  # a singular matrix can overflow what reads it
        return None, none
    same = [_agree(estimate.member(k), member.estimate) for k, member in enumerate(members)]
    return whole, has_full_rank(fits) & fits.converged & ~fits.separated & same


def _agree(stacked: ArmMeans, own: ArmMeans) -> bool:
    variance = np.trace(own.covariance)
    return bool(
        (np.abs(stacked.means - own.means) <= ROUNDING * variance**0.5).all()
        and (np.abs(stacked.covariance - own.covariance) <= ROUNDING * variance).all()
    )
