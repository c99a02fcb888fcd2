"""Compute a variant of many imputations' analyses at once, to save time.

A variant is the same analysis at another time horizon, or under a sensitivity shift. Imputed data
sets have the same rows, and differ only in some cells of their design matrices. So their matrices
can be stacked along a leading axis, as those of simulated studies are, and one run of the
estimator's code then gives the variant for all of them. An imputation joins a stack only if the
stack reproduces the imputation's own estimate. Otherwise its variants are computed separately.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import Shift
from surrofuse.fitting.stacking import (
    can_join_stack,
    extract_from_stack,
    flag_full_rank,
    have_same_layout,
    stack_problems,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.arm_means import ArmMeans
from surrofuse.inference.shift_grid import estimate_shifts
from surrofuse.inference.variance import analytic_estimate
from surrofuse.problem.follow_up import Endpoint

Value = TypeVar("Value")

MAX_STACK_CELLS = 160_000
"""The limit on a stack's imputations times the cells of the outcome model's matrix."""
MIN_STACK_CAPACITY = 8
"""Do not stack if fewer imputations than this fit within that limit. With data so large, the time
goes into arithmetic and not into Python's overhead, so stacking gains nothing."""
MIN_VARIANTS_PER_FIT = 3
MIN_VARIANTS_IN_ALL = 16
"""Building a stack costs about as much as two variants, so it pays only from these numbers on."""
AGREEMENT_TOLERANCE = 1e-8
"""How far a stack may be from an imputation's own fit, as a share of its standard errors."""


@dataclass(frozen=True)
class Stack:
    """Some analyses whose variants are computed together."""

    members: tuple[Analysis, ...]
    joined: Analysis | None = None
    """All the members as one analysis with a leading axis. It is None if there is one member."""

    @property
    def _analysis(self) -> Analysis:
        """The analysis that does the computing for all the members."""
        return self.members[0] if self.joined is None else self.joined

    @property
    def progress(self) -> bool | None:
        """Whether the work on this stack shows a progress bar of its own."""
        return self._analysis.method.progress

    def shifted_means(self, shift: Shift) -> Array:
        """Return the arm means under a shift, with shape (members, 2 arms)."""
        means_by_split = self._analysis.shifted(shift).compute_means()
        return np.atleast_2d(means_by_split.mean(axis=0))

    def shifted_effects(self, shifts: Sequence[Shift]) -> Array:
        """Return the effect and its standard error, with shape (members, shifts, 2)."""
        estimates = estimate_shifts(self._analysis, shifts)
        by_shift = np.array([(estimate.effect, estimate.se) for estimate in estimates])
        return by_shift.reshape(len(shifts), 2, len(self.members)).transpose(2, 0, 1)

    @np.errstate(all="ignore")
    def at_horizon(self, endpoint: Endpoint) -> list[Analysis]:
        """Return each member's analysis at another horizon.

        A member is fitted again by itself if its models separate or fail at that horizon, or if its
        default variance was replaced by the sandwich.
        """
        if self.joined is None:
            return [self.members[0].with_endpoint(endpoint)]
        problem = self.joined.problem.with_endpoint(endpoint)
        fits = fit_nuisances(problem, check=False, existing_fits=self.joined.fits_for_any_horizon)
        estimate = analytic_estimate(replace(self.joined, splits=(fits,)))
        succeeded = fits.converged & ~fits.separated & estimate.has_positive_se

        analyses = []
        for k, member in enumerate(self.members):
            if succeeded[k] and not member.method.fallback_reason:
                member_fits = extract_from_stack(
                    fits, k, member.problem.with_endpoint(endpoint), member.fits_for_any_horizon
                )
                analysis = replace(member, splits=(member_fits,))
                analyses.append(analysis.with_estimate(estimate.select_replicate(k)))
            else:
                analyses.append(member.with_endpoint(endpoint))
        return analyses


class _PlacedStack(NamedTuple):
    """A stack, with the positions of its members in the whole set of fits."""

    positions: list[int]
    stack: Stack


class StackedFits(FitSet):
    """A set of fits that builds its stacks when they are first needed, and then keeps them.

    It lives only as long as one task, such as a report, so a result never holds a stack.
    """

    def __init__(self, fits: FitSet, variants: int) -> None:
        super().__init__(fits.summaries, fits.imputed, fits.progress)
        self._fits = fits
        self._has_enough_variants = (
            variants >= MIN_VARIANTS_PER_FIT and variants * len(fits) >= MIN_VARIANTS_IN_ALL
        )
        # None stands for an analysis that shares no stack. Keeping such an analysis here would
        # keep every large fit in memory.
        self._stack_at: dict[int, _PlacedStack | None] = {}

    @classmethod
    def wrap(cls, fits: FitSet, n_variants: int) -> StackedFits:
        """Return the same fits, ready for a task that needs about `n_variants` variants of each."""
        return fits if isinstance(fits, cls) else cls(fits, n_variants)

    def analysis(self, k: int) -> Analysis:
        """Return the k-th analysis."""
        return self._fits.analysis(k)

    def given_studies(self, k: int) -> Studies:
        """Return the k-th fit's data as the user gave them."""
        return self._fits.given_studies(k)

    def map_stacks(self, work: Callable[[Stack], Iterable[Value]]) -> list[Value]:
        """Call `work` on each stack, and return its values, one for each member, in fit order."""
        values: dict[int, Value] = {}
        for position in self.positions_with_progress():
            if position not in values:
                values.update(self._work_on_stack_at(position, work))
        return [values[position] for position in range(len(self))]

    def _work_on_stack_at(
        self, position: int, work: Callable[[Stack], Iterable[Value]]
    ) -> dict[int, Value]:
        """Call `work` on the stack that holds one analysis, and return its values by position."""
        if position not in self._stack_at:
            batch = next(batch for batch in self._batches if position in batch)
            progress = self.progress if len(self._batches) == 1 else False
            for built in self._build_stacks(batch, progress):
                kept = None if built.stack.joined is None else built
                self._stack_at.update(dict.fromkeys(built.positions, kept))
        placed = self._stack_at[position]
        if placed is None:
            placed = _PlacedStack([position], Stack((self.analysis(position),)))
        return dict(zip(placed.positions, work(placed.stack), strict=True))

    @cached_property
    def _batches(self) -> list[list[int]]:
        """The positions of the analyses, in consecutive groups that are small enough to stack."""
        problem = self.problem
        # A row counts as at least ten cells, however few columns the matrix has.
        n_cells = max(
            problem.matrices[problem.outcome_model.name].values.size, 10 * problem.sample.n
        )
        capacity = MAX_STACK_CELLS // n_cells
        is_bootstrap = self.first.method.cov_type == "bootstrap"
        n_batches = len(self)
        if self._has_enough_variants and capacity >= MIN_STACK_CAPACITY and not is_bootstrap:
            n_batches = math.ceil(len(self) / capacity)
        return [batch.tolist() for batch in np.array_split(np.arange(len(self)), n_batches)]

    def _build_stacks(self, positions: list[int], progress: bool | None) -> Iterator[_PlacedStack]:
        """Yield one stack of as many analyses as possible, and a stack of one for each other."""
        members = tuple(self.analysis(position) for position in positions)
        if len(members) == 1:
            yield _PlacedStack(positions, Stack(members))
            return
        is_stackable = np.array([can_join_stack(member.splits[0]) for member in members])
        if is_stackable.all():
            joined, is_stackable = _join(members)
            if joined is not None and is_stackable.all():
                joined = replace(joined, method=replace(joined.method, progress=progress))
                yield _PlacedStack(positions, Stack(members, joined))
                return

        for k in np.flatnonzero(~is_stackable):
            yield _PlacedStack([positions[k]], Stack((members[k],)))
        remaining = [positions[k] for k in np.flatnonzero(is_stackable)]
        if remaining:
            yield from self._build_stacks(remaining, progress)


@np.errstate(all="ignore")
def _join(members: Sequence[Analysis]) -> tuple[Analysis | None, Array]:
    """Fit the analyses as one, and flag the members whose own estimates that fit reproduces.

    The flags have the shape (members,). If the joint fit cannot be made, it is None.
    """
    none_reproduced = np.zeros(len(members), dtype=bool)
    problems = [member.problem for member in members]
    if not have_same_layout(problems):
        return None, none_reproduced
    try:
        fits = fit_nuisances(stack_problems(problems), check=False)
        joined = replace(members[0], splits=(fits,))
        estimate = analytic_estimate(joined)
    except (FusionError, np.linalg.LinAlgError):
        # One member's singular matrix can cause an overflow in the code that uses it.
        return None, none_reproduced
    agrees = [
        _agree(estimate.select_replicate(k), member.estimate) for k, member in enumerate(members)
    ]
    return joined, flag_full_rank(fits) & fits.converged & ~fits.separated & agrees


def _agree(from_stack: ArmMeans, original: ArmMeans) -> bool:
    """Tell whether two estimates have the same means and covariance, up to rounding error."""
    variance = np.trace(original.covariance)
    mean_errors = np.abs(from_stack.means - original.means)
    covariance_errors = np.abs(from_stack.covariance - original.covariance)
    return bool(
        (mean_errors <= AGREEMENT_TOLERANCE * variance**0.5).all()
        and (covariance_errors <= AGREEMENT_TOLERANCE * variance).all()
    )
