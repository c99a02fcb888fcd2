"""Multiple imputation that is compatible with the outcome model, by Markov chains on arrays.

With complete columns C, incomplete ones V1, ..., Vk and an outcome Y, the joint distribution is

    p(V1 | C) · p(V2 | V1, C) ··· p(Vk | V1, ..., Vk−1, C) · p(Y | V1, ..., Vk, C)

and each factor is a regression on those of the formulas' terms that its conditions determine. The
last is the outcome model itself, with its transforms and interactions, which is what makes the
imputation substantive-model-compatible (Bartlett, Seaman, White and Carpenter, 2015).

A sweep of data augmentation (Tanner and Wong, 1987) has two steps.

1. Draw each regression's parameters, given the completed data.
2. Draw each row's missing values together, given the parameters. They are written as quantiles at
   standard normal scores, and elliptical slice sampling (Murray, Adams and MacKay, 2010) moves the
   scores. It needs no tuning, and never accepts a value at which a term is not finite.

A missing value with nothing observed after it in its row tells nothing about the parameters, so
step 1 leaves it out. If all are of that kind the pattern is monotone, and one sweep is exact.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from surrofuse.arrays import Array, Index, row_dots
from surrofuse.models.conditionals import ColumnModel, OutcomeModel
from surrofuse.models.imputation_data import Stratum
from surrofuse.models.imputation_matrix import ImputationMatrix
from surrofuse.models.posterior import Clusters

FIRST_MOVES = 4
"""Slice moves in the first sweep. Each about halves a row's distance from where it belongs."""
MOST_SHRINKS = 14
"""By then a slice's bracket is about a thousandth of the ellipse. A row that is left stays put."""
ROWS_A_PREDICTOR = 5
"""With so many complete rows for each predictor, the chains start from the fit to those rows."""

Proposal = Callable[[Index, Array], tuple[Array, Array, Array]]
"""From some cases and an angle for each: their values, varying predictors and log-likelihood."""


class Chains:
    """Several chains for one stratum, run as one stack.

    A case is one incomplete row in one chain. Arrays of cases have the chains one after another.

    Parameters
    ----------
    stratum : Stratum
    n_chains : int
    rng : numpy.random.Generator
    """

    def __init__(self, stratum: Stratum, n_chains: int, rng: np.random.Generator) -> None:
        self.stratum, self.rng, self.sweeps = stratum, rng, 0
        variables, self.matrix = stratum.variables, ImputationMatrix(stratum)
        self.clusters = None if stratum.clusters is None else Clusters(stratum.clusters)
        new = partial(self.matrix.regression, n_chains, self.clusters)
        self.columns = [ColumnModel(v, partial(new, j)) for j, v in enumerate(variables)]
        self.outcomes = [OutcomeModel(y, partial(new, len(variables))) for y in stratum.outcomes]
        self.missing = np.array([variable.missing for variable in variables])
        self.observed = np.array([variable.observed for variable in variables])
        known = np.vstack([self.observed, *(outcome.observed for outcome in stratum.outcomes)])
        self.informed = self.missing & (known[::-1].cumsum(axis=0)[::-1] > 0)[: len(variables)]
        """Flags for the missing values that have something observed after them in their row."""
        self.incomplete = np.flatnonzero(self.missing.any(axis=0))
        self.chain = np.repeat(np.arange(n_chains), len(self.incomplete))
        self.row = np.tile(self.incomplete, n_chains)
        start = np.array([variable.start for variable in variables])
        self.values = np.repeat(start[:, None], n_chains, axis=1)
        self.x = np.repeat(self.matrix.start[None], n_chains, axis=0)

    @property
    def models(self) -> list[ColumnModel | OutcomeModel]:
        """The factors of the joint distribution, in order."""
        return [*self.columns, *self.outcomes]

    def sweep(self) -> None:
        """Draw the parameters, and then the missing values."""
        first, self.sweeps = not self.sweeps, self.sweeps + 1
        self._draw_parameters(first)
        self._prepare_predictors()
        if first:
            self._move_rows(afresh=True)
        for _ in range((FIRST_MOVES if first else 1) if self.informed.any() else 0):
            self._move_rows()
        if self.clusters is not None and self.informed.any():
            self._move_clusters(self.clusters)

    def _draw_parameters(self, first: bool) -> None:
        weights, filled = self.stratum.weights, np.zeros(self.missing.shape[1], dtype=bool)

        def rows_to_fit(observed: Array, informed: Array | bool) -> Array:
            if not first:
                return weights * (observed | informed)
            complete = observed & ~filled  # the values that the gaps start with would mislead
            enough = complete.sum() >= ROWS_A_PREDICTOR * self.x.shape[-1]
            return weights * (complete if enough else observed)

        for j, column in enumerate(self.columns):
            rows = rows_to_fit(self.observed[j], self.informed[j])
            column.draw_parameters(self.x, self.values[j], rows, self.rng)
            filled |= self.missing[j]
        for model in self.outcomes:
            model.draw_parameters(self.x, rows_to_fit(model.outcome.observed, False), self.rng)

    def _prepare_predictors(self) -> None:
        """Split every linear predictor into the part that a case's values move, and the rest."""
        regressions = [each for model in self.models for each in model.regressions]
        ends = np.cumsum([0, *(len(model.regressions) for model in self.models)])
        self._spans = list(map(slice, ends, ends[1:]))
        coef = np.zeros((len(regressions), len(self.x), self.x.shape[-1]))
        for own, regression in zip(coef, regressions, strict=True):
            own[:, regression.columns] = regression.coef
        fixed = self.matrix.n_complete
        eta = coef[..., :fixed] @ self.matrix.start[self.incomplete, :fixed].T
        self._fixed, self._slopes = eta.reshape(len(coef), len(self.row)), coef[..., fixed:]
        if self.clusters is not None:
            cluster = self.clusters.labels[self.row]
            for own, regression in zip(self._fixed, regressions, strict=True):
                own += regression.effects[self.chain, cluster]

    def _eta(self, model: int, fixed: Array, varying: Array, chain: Index) -> Array:
        span = self._spans[model]
        return fixed[span] + row_dots(self._slopes[span].take(chain, axis=1), varying)

    @np.errstate(all="ignore")
    def _evaluate(
        self, cases: Index, scores: Array | None, shift: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The values at some scores, or else as they are; their predictors; and the likelihood.

        That is the log-likelihood of what the row has observed, or NaN if a term is not finite.
        """
        chain, row, fixed = self.chain[cases], self.row[cases], self._fixed[:, cases] + shift
        values, varying = self.values[:, chain, row], self.x[chain, row, self.matrix.n_complete :]
        total = np.zeros(len(cases))
        for j, column in enumerate(self.columns):
            eta = self._eta(j, fixed, varying, chain)
            if j and (observed := self.observed[j, row]).any():
                total += np.where(observed, column.log_density(eta, values[j], chain), 0)
            if scores is not None:
                drawn = column.value_at(eta, scores[j], chain)
                usable = np.isfinite(drawn)
                values[j] = np.where(self.missing[j, row] & usable, drawn, values[j])
                usable &= self.matrix.update(j, varying, values, row)
                total[~usable] = np.nan
        for j, outcome in enumerate(self.outcomes, len(self.columns)):
            total += outcome.log_density(self._eta(j, fixed, varying, chain), row, chain)
        return values, varying, total

    def _current(self) -> tuple[Array, Array]:
        """Every case's normal scores, and its log-likelihood."""
        values, varying, likelihood = self._evaluate(np.arange(len(self.row)), None)
        scores = self.rng.standard_normal(values.shape)
        for j, column in enumerate(self.columns):
            if (informed := self.informed[j, self.row]).any():
                eta = self._eta(j, self._fixed, varying, self.chain)[:, informed]
                own = values[j, informed], self.chain[informed]
                scores[j, informed] = column.score_of(eta, *own, self.rng)
        return scores, likelihood

    def _move_rows(self, afresh: bool = False) -> None:
        """One slice move for every case. `afresh` draws regardless of what comes later in a row."""
        shape = len(self.columns), len(self.row)
        if afresh:
            scores, likelihood = self.rng.standard_normal(shape), np.full(shape[1], -np.inf)
        else:
            scores, likelihood = self._current()
        other = self.rng.standard_normal(shape)

        def proposal(cases: Index, angle: Array) -> tuple[Array, Array, Array]:
            on_ellipse = scores[:, cases] * np.cos(angle) + other[:, cases] * np.sin(angle)
            return self._evaluate(cases, on_ellipse)

        cases = np.arange(shape[1])
        self._slice(proposal, cases, cases, likelihood)

    def _move_clusters(self, clusters: Clusters) -> None:
        """Move the effect of a cluster with nothing observed, and all its rows' values with it.

        Steps 1 and 2 alone would be slow to, since the effect and the values hold each other fast.
        """
        cluster = clusters.labels[self.row]
        blank = clusters.sums(1 * self.observed)[:, cluster] == 0
        cases = np.flatnonzero((blank & self.informed[:, self.row]).any(axis=0))
        if not len(cases):
            return
        effects, other = np.zeros((2, *self._fixed.shape))
        for j, column in enumerate(self.columns):
            for k, regression in enumerate(column.regressions, self._spans[j].start):
                sd, now = np.sqrt(regression.effect_variance), regression.effects
                effects[k] = blank[j] * now[self.chain, cluster]
                other[k] = blank[j] * (sd * self.rng.normal(size=now.shape))[self.chain, cluster]
        scores, likelihood = self._current()

        def proposal(cases: Index, angle: Array) -> tuple[Array, Array, Array]:
            shift = effects[:, cases] * (np.cos(angle) - 1) + other[:, cases] * np.sin(angle)
            return self._evaluate(cases, scores[:, cases], shift)

        blocks = np.unique((self.chain * clusters.count + cluster)[cases], return_inverse=True)[1]
        self._slice(proposal, cases, blocks, np.bincount(blocks, likelihood[cases]))

    def _slice(self, proposal: Proposal, cases: Index, blocks: Index, likelihood: Array) -> None:
        """Elliptical slice sampling. The cases of a block move together, by one angle.

        An angle of 0 is the current state. Each refused angle shrinks the bracket towards it.
        """
        threshold = likelihood - self.rng.exponential(size=len(likelihood))
        angle = self.rng.uniform(0, 2 * np.pi, len(likelihood))
        low, high = angle - 2 * np.pi, angle.copy()
        for _ in range(MOST_SHRINKS):
            values, varying, found = proposal(cases, angle[blocks])
            accepted = (np.bincount(blocks, found, len(angle)) > threshold)[blocks]
            chain, row = self.chain[cases[accepted]], self.row[cases[accepted]]
            self.values[:, chain, row] = values[:, accepted]
            self.x[chain, row, self.matrix.n_complete :] = varying[accepted]
            cases, blocks = cases[~accepted], blocks[~accepted]
            if not len(cases):
                return
            low[blocks] = np.where(angle[blocks] < 0, angle[blocks], low[blocks])
            high[blocks] = np.where(angle[blocks] < 0, high[blocks], angle[blocks])
            angle[blocks] = self.rng.uniform(low[blocks], high[blocks])

    def monitored(self) -> Array:
        """Every regression's estimates from the completed data, and their standard errors."""
        parts = [each.monitored() for model in self.models for each in model.regressions]
        return np.concatenate([np.zeros((2, len(self.x), 0)), *map(np.array, parts)], axis=-1)

    def imputed(self) -> list[Array]:
        """For each variable, the values in its gaps: a row for each chain."""
        return [values[:, gaps] for values, gaps in zip(self.values, self.missing, strict=True)]
