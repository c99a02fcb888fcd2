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
from surrofuse.imputation.sampler.conditionals import ColumnModel, OutcomeModel
from surrofuse.imputation.sampler.inputs import Stratum
from surrofuse.imputation.sampler.posterior import Clusters
from surrofuse.imputation.sampler.predictor_matrix import ImputationMatrix

WIDER = 2.5
"""A move can reach about as far as its ellipse is wide, and an outcome may call for a value that
lies several standard deviations out."""
MOST_FIRST_MOVES, NO_RISE = 40, 0.01
"""Each move about halves a row's distance from where it belongs, so 40 reach any precision. They
stop once one raises the mean log-likelihood by less than the second, or 2% of a normal variance."""
MOST_SHRINKS = 14
"""By then a slice's bracket is about a thousandth of the ellipse. A row that is left stays put."""
AT_ONCE = 1500
"""Proposals to evaluate together. With fewer, Python's overhead outweighs the arithmetic."""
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
            self._start_rows()
        else:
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

    def _start_rows(self) -> None:
        """Draw from the columns' models alone, then move until the likelihood stops rising."""
        cases, shape = np.arange(len(self.row)), (len(self.columns), len(self.row))

        def proposal(cases: Index, _: Array) -> tuple[Array, Array, Array]:
            return self._evaluate(cases, self.rng.standard_normal((shape[0], len(cases))))

        self._slice(proposal, cases, cases, np.full(len(cases), -np.inf))
        before = -np.inf
        for _ in range(MOST_FIRST_MOVES if self.informed.any() else 0):
            if not (now := self._move_rows()) > before + NO_RISE:
                break
            before = now

    def _move_rows(self) -> float:
        """One slice move for every case. Return their mean log-likelihood before it.

        The ellipse is `WIDER` than the scores' own distribution, and the likelihood makes up for
        that (Nishihara, Murray and Adams, 2014).
        """
        scores, likelihood = self._current()
        width = np.where(self.informed[:, self.row], WIDER, 1.0)
        other, excess = width * self.rng.standard_normal(scores.shape), (1 - width**-2) / 2

        def proposal(cases: Index, angle: Array) -> tuple[Array, Array, Array]:
            new = scores[:, cases] * np.cos(angle) + other[:, cases] * np.sin(angle)
            values, varying, found = self._evaluate(cases, new)
            return values, varying, found - (excess[:, cases] * new**2).sum(axis=0)

        cases = np.arange(len(self.row))
        self._slice(proposal, cases, cases, likelihood - (excess * scores**2).sum(axis=0))
        return float(likelihood.mean())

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
        """Move each block of cases to the first of its angles whose likelihood is in the slice."""
        threshold = likelihood - self.rng.exponential(size=len(likelihood))
        brackets, left = _Brackets(len(likelihood), self.rng), MOST_SHRINKS
        while len(cases) and left:
            tries = min(max(AT_ONCE // len(cases), 1), left)
            waiting, place = np.unique(blocks, return_inverse=True)
            angles = brackets.next_angles(waiting, tries)
            values, varying, found = proposal(np.tile(cases, tries), angles[:, place].ravel())
            sums = [np.bincount(place, each) for each in found.reshape(tries, -1)]
            inside = (np.array(sums) > threshold[waiting])[:, place]
            moved = inside.any(axis=0)
            chosen = (inside.argmax(axis=0) * len(cases) + np.arange(len(cases)))[moved]
            chain, row = self.chain[cases[moved]], self.row[cases[moved]]
            self.values[:, chain, row] = values[:, chosen]
            self.x[chain, row, self.matrix.n_complete :] = varying[chosen]
            cases, blocks, left = cases[~moved], blocks[~moved], left - tries

    def monitored(self) -> Array:
        """Every regression's estimates from the completed data, and their standard errors."""
        parts = [each.monitored() for model in self.models for each in model.regressions]
        return np.concatenate([np.zeros((2, len(self.x), 0)), *map(np.array, parts)], axis=-1)

    def imputed(self) -> list[Array]:
        """For each variable, the values in its gaps: a row for each chain."""
        return [values[:, gaps] for values, gaps in zip(self.values, self.missing, strict=True)]


class _Brackets:
    """The angles that slice sampling tries in turn. An angle of 0 is the current state.

    The first is anywhere on the ellipse, and each shrinks the bracket around 0 for the next. That
    does not depend on the likelihood, so several can be tried at once.
    """

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self.rng, self.angle = rng, rng.uniform(0, 2 * np.pi, size)
        self.low, self.high = self.angle - 2 * np.pi, self.angle.copy()

    def next_angles(self, blocks: Index, tries: int) -> Array:
        """A row for each try, and a column for each of the blocks."""
        angle, low, high = self.angle[blocks], self.low[blocks], self.high[blocks]
        angles = self.rng.random((tries, len(blocks)))
        for row in angles:
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle, row[:] = low + (high - low) * row, angle
        self.angle[blocks], self.low[blocks], self.high[blocks] = angle, low, high
        return angles
