"""One block of the stacked equations: a nuisance in one arm, or across both."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, span, take_rows, times
from surrofuse.errors import ARM_NAMES
from surrofuse.formulas.matrix import Matrix, with_products
from surrofuse.models.families import Family
from surrofuse.models.glm import Derivatives
from surrofuse.models.learners import Learner
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors, regressors
from surrofuse.models.linalg.ridge import Whitening
from surrofuse.models.linalg.sparse import FEWEST_COLUMNS
from surrofuse.problem.follow_up import FollowUp
from surrofuse.problem.nuisance import Arms, Columns, Nuisance, Predicts
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS, TRIAL

HUGE_CELLS = 4_000_000

Slopes = Mapping[tuple[str, int | None], Array]
"""The arm means' derivative by each of a fit's predictions, by output and by the arm assumed."""


@dataclass(frozen=True, eq=False)
class Block:
    """Where one model is fitted. A resample is the same block under other row weights."""

    problem: Problem
    nuisance: Nuisance
    arm: int | None
    rows: Index
    """The rows that it is fitted on."""
    used: Array | None = None
    """If each replicate has its own matrix, flags for the rows that each is fitted on."""
    columns: Columns | None = None
    constants: Any = None
    """What the declaration's `constants` gave in the point fit."""

    @property
    def name(self) -> str:
        """The nuisance's."""
        return self.nuisance.name

    @property
    def title(self) -> str:
        """How a message names the fit."""
        where = "" if self.arm is None else f" in the {ARM_NAMES[self.arm]} arm"
        return f"{self.name} model{where}"

    @property
    def interacted(self) -> bool:
        """Whether each of the formula's columns is also taken times T − ½."""
        named = self.problem.matrices[self.name].has(self.problem.treatment)
        return (
            self.nuisance.arms is Arms.INTERACTED
            and self.problem.options.direct_effect
            and not named
        )

    @cached_property
    def matrix(self) -> Matrix:
        """The formula's columns. An `interacted` model has each twice, but that is never kept."""
        if self.columns is not None:
            return self.columns.matrix
        matrix = self.problem.matrices[self.name]
        return matrix.with_intercept() if self.nuisance.ridge else matrix

    def expanded(self, values: Array, rows: Index) -> Array:
        """Some rows of the formula's columns, as the model has them."""
        return (
            with_products(values, self.problem.sample.treatment[rows])
            if self.interacted
            else values
        )

    def times(self, beta: Array, rows: Index, arm: int | None) -> Array:
        """The model's columns at some rows, times its coefficients."""
        values = self.matrix.under(arm)

        def part(own: Array) -> Array:
            if own.ndim == 1 and 8 * len(rows) > len(values):  # cheaper than copying the rows
                return (values @ own)[span(rows)]
            return times(values[..., span(rows), :], own)

        if not self.interacted:
            return part(beta)
        main, products = np.split(beta, 2, axis=-1)
        return part(main) + (self.problem.sample.treatment[rows] - 0.5) * part(products)

    def project(self, by_row: Array, arm: int | None) -> Array:
        """The transpose of `times`: sums over every row of each of the model's columns."""
        by_row, values = by_row[..., : self.matrix.n], self.matrix.under(arm)
        if not self.interacted:
            return by_row @ values
        centred = self.problem.sample.treatment - 0.5
        return np.concatenate([by_row @ values, (by_row * centred) @ values], axis=-1)

    @property
    def whitening(self) -> Whitening:
        """The whitening of the formula's columns."""
        return self.problem.whitening(self.name)

    @cached_property
    def ridge(self) -> Array | None:
        """The penalty on each coordinate. A resample keeps that of the whole sample."""
        if self.nuisance.ridge is None:
            return None if self.columns is None else self.columns.ridge
        return self.whitening.penalties(self.nuisance.ridge(self), self.interacted)

    @property
    def m(self) -> Array:
        """The number of rows whose outcomes correct its arm: observational, or the trial's."""
        problem = self.problem
        weights = problem.counted(self.nuisance, problem.sample.weights)
        return np.count_nonzero(
            weights[..., problem.rows(problem.outcome_source, self.arm)], axis=-1
        )

    @property
    def family(self) -> Family:
        """The declaration's, or else the outcome's."""
        return self.problem.family_of(self.nuisance)

    @property
    def follow_up(self) -> FollowUp:
        """Every row's, for a censored outcome."""
        return self.problem.follow_up_of(self.nuisance.fitted_on)

    @property
    def learner(self) -> Learner | None:
        """What stands in for the GLM, if anything."""
        return self.problem.options.learners.get(self.name)

    @cached_property
    def predicted(self) -> Index:
        """The rows that it must be able to predict."""
        sample, predicts = self.problem.sample, self.nuisance.sparse_data.predicts
        if predicts is Predicts.TRIAL:
            both = any(r.arms is Arms.COUNTERFACTUAL for r in self.problem.readers(self.name))
            return sample.measured(TRIAL, None if both else self.arm)
        if predicts is Predicts.TARGET:
            return sample.rows(TRIAL if self.problem.options.population == TRIAL else "both")
        return self.rows[:0]

    @cached_property
    def basis(self) -> Basis:
        """The span of the matrix on the fitting rows, or under a ridge its whitened columns."""
        if self.columns is not None:
            return Basis.given(self.columns.transform)
        if self.nuisance.ridge:
            return self.whitening.basis(self.interacted)
        return Basis.of(self._values(), self.matrix.values)

    @property
    def regressors(self) -> Regressors:
        """The fitting rows on that basis."""
        if (kept := vars(self).get("_regressors")) is None:
            kept = regressors(self._values(), self.basis.transform)
            if not self.is_huge:
                vars(self)["_regressors"] = kept
        return kept

    @property
    def is_huge(self) -> bool:
        """Whether the regressors are better made again than kept, as all blocks' would add up."""
        dear = self.nuisance.solver or (self.nuisance.ridge and self.nuisance.fitted_on == OBS)
        narrow = self.basis.rank < FEWEST_COLUMNS and not dear
        return narrow and len(self.rows) * self.basis.rank > HUGE_CELLS

    @cached_property
    def undetermined(self) -> Array:
        """Flag the rows whose prediction the fitting rows do not determine."""
        if self.learner is not None:
            return self.matrix.unseen(self.rows)
        if self.ridge is not None:
            return np.zeros(self.matrix.n, dtype=bool)
        return np.logical_or.reduce([self.basis.undetermined(v) for v in self.matrix.versions])

    @property
    def unpredicted(self) -> Index:
        """The rows that the block must predict, although its own rows do not determine them."""
        rows = self.predicted
        return rows[self.undetermined[rows] & (self.problem.sample.weights[rows] > 0)]

    def flags(self, rows: Index) -> Array:
        """Positions as flags on the matrix's rows."""
        flags = np.zeros(self.matrix.n, dtype=bool)
        flags[rows] = True
        return flags

    def _values(self) -> Array:
        values = self.expanded(take_rows(self.matrix.values, self.rows), self.rows)
        return values if self.used is None else values * self.used[..., None]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_regressors"}


class ModelFit:
    """A fitted block. Its arrays have a leading replicate axis if its weights had one."""

    block: Block

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """One of its outputs, such as the linear predictor 'eta', with the rows put in `arm`."""
        raise NotImplementedError

    def member(self, k: int, block: Block) -> "ModelFit":
        """The k-th replicate alone, as a fit of `block`."""
        raise NotImplementedError

    @property
    def lends(self) -> bool:
        """Whether the fit has an output 'lent': its part in the other arm's linear predictor."""
        return False

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """One step of the chain rule: from its predictions back to the `wanted` inputs."""
        raise NotImplementedError

    def derivatives_of(
        self, several: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """The chain rule's step for several estimates, which a costly fit may take together."""
        return [self.derivatives(slopes, wanted) for slopes in several]

    @property
    def depends_on_arm(self) -> bool:
        """Whether a row's prediction changes with the arm that it is put in."""
        return bool(self.block.matrix.counterfactual)

    @property
    def converged(self) -> Array:
        """Whether the fit's iterations ended at a solution."""
        return np.asarray(True)

    @property
    def undetermined(self) -> Array:
        """Flag the rows whose prediction its rows do not determine."""
        return self.block.undetermined

    @property
    def limit(self) -> Array | None:
        """Under separation, the sign of the infinity to which each row's η runs, or 0."""
        return None

    def separated_rows(self, weights: Array) -> Array:
        """Flag the rows in which separation matters."""
        if self.limit is None or self.block.nuisance.fixed:
            return np.zeros((*weights.shape[:-1], 0), dtype=bool)
        reached = weights[..., : self.limit.shape[-1]]
        return self.block.nuisance.sparse_data.separates(self.limit, self.block, reached)
