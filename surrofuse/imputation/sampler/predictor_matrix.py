"""The predictors of one stratum's imputation models: standardised, and none of them redundant."""

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import Stratum
from surrofuse.imputation.sampler.posterior import BayesianRegression, Clusters, Likelihood

REDUNDANT = 1e-9
"""A column is redundant if earlier ones leave less than this share of its sum of squares."""
FLAT = 1e-4
"""The prior precision of an intercept or of the treatment: next to none, but never singular."""


class ImputationMatrix:
    """The complete predictors, and then those that each incomplete variable adds.

    Parameters
    ----------
    stratum : Stratum
    """

    def __init__(self, stratum: Stratum) -> None:
        values, rows = (
            np.array([v.start for v in stratum.variables]),
            np.arange(len(stratum.weights)),
        )
        parts = [stratum.complete, *(terms(values, rows) for terms in stratum.terms)]
        raw = np.hstack(parts)
        raw[~np.isfinite(raw)] = 0
        low, high = raw.min(axis=0), raw.max(axis=0)
        # An indicator is coded ±1, or the prior would let a rare level have a huge effect.
        two_valued = ((raw == low) | (raw == high)).all(axis=0)
        centre, unit = raw.mean(axis=0), np.where(two_valued, (high - low) / 2, raw.std(axis=0))
        unit[high - low <= 1e-12 * np.abs(high)] = np.inf
        centre[0], unit[0] = 0, 1
        raw -= centre
        raw /= unit
        kept = independent_columns(raw)
        self.start = raw[:, kept]
        """With the values that the gaps start from."""
        edges = np.cumsum([part.shape[1] for part in parts])
        self._ends = np.searchsorted(kept, edges)
        self.n_complete = int(self._ends[0])
        self._unpenalised = np.searchsorted(kept, stratum.unpenalised)
        self._terms = stratum.terms
        self._added = [
            (own - edge, centre[own], unit[own])
            for own, edge in zip(np.split(kept, self._ends)[1:-1], edges, strict=False)
        ]

    def update(self, variable: int, varying: Array, values: Array, rows: Index) -> Array:
        """Put a variable's predictors in `varying`, and flag the rows in which all are finite."""
        raw, (columns, centre, unit) = self._terms[variable](values, rows), self._added[variable]
        finite = np.asarray(np.isfinite(raw).all(axis=1))
        own = slice(*self._ends[variable : variable + 2] - self.n_complete)
        varying[:, own] = np.where(finite[:, None], (raw[:, columns] - centre) / unit, 0)
        return finite

    def regression(
        self,
        n_chains: int,
        clusters: Clusters | None,
        n_earlier: int,
        likelihood: Likelihood,
        observed: Array,
        n_informative: float,
    ) -> BayesianRegression:
        """One on the predictors that so many variables determine.

        A predictor that does not vary among the `observed` rows is left out, since only imputed
        values could speak of it. The prior tightens as the p predictors come near the number of
        informative rows, n: its precision is times 1 + p²/n, so that at p = n the coefficients'
        prior variances add up to that of one.
        """
        columns = independent_columns(self.start[observed, : self._ends[n_earlier]])
        tightness = 1 + (len(columns) - 1) ** 2 / max(n_informative, 1)
        penalty = np.where(columns < self._unpenalised, FLAT, tightness / likelihood.prior_sd**2)
        return BayesianRegression(likelihood, columns, penalty, n_chains, clusters)


def independent_columns(x: Array) -> Index:
    """The columns that are no linear combination of earlier ones, by Gaussian elimination."""
    gram = x.T @ x
    least, kept = REDUNDANT * np.diag(gram), []
    for j in range(len(gram)):
        if gram[j, j] > least[j]:
            kept.append(j)
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return np.array(kept, dtype=int)
