"""The standardised predictors of one stratum's imputation models, and the priors on their slopes.

A stratum is a set of rows that share their imputation models. Its predictors are laid out as

    [ complete predictors | terms of variable 1 | ... | terms of variable k ],

where the terms of an incomplete variable use that variable and no later one. The model of a
variable has the predictors to the left of its own terms, and the model of an outcome has them all.
The predictors after the complete ones are called varying, as they change with the imputed values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.clusters import ClusterIndex
from surrofuse.imputation.sampler.inputs import Stratum, TermFunction
from surrofuse.imputation.sampler.likelihoods import Likelihood
from surrofuse.imputation.sampler.posterior import BayesianRegression

REDUNDANCY_TOLERANCE = 1e-9
"""A column is redundant if the earlier columns leave less than this share of its sum of squares."""

FLAT_PRIOR_PRECISION = 1e-4
"""The prior precision of an intercept or of the treatment. It is negligible, but it keeps the
information matrix invertible."""

RegressionFactory = Callable[[Likelihood, Array, float], BayesianRegression]
"""`PredictorMatrix.new_regression`, with only `likelihood`, `observed` and `n_informative` left."""


class _VariableTerms(NamedTuple):
    """How to compute one variable's terms, and where they go among the varying predictors."""

    compute: TermFunction
    kept: Index
    """The columns of `compute`'s result that are not redundant."""
    centres: Array
    units: Array
    destination: slice


class PredictorMatrix:
    """The predictors of one stratum, standardised and without redundant columns.

    Parameters
    ----------
    stratum : Stratum
        The stratum's complete predictors, variables and terms.

    Attributes
    ----------
    start : array
        The predictors at the variables' starting values, of shape (rows, predictors).
    n_complete : int
        The number of leading predictors that no imputed value changes.
    """

    def __init__(self, stratum: Stratum) -> None:
        values = np.array([variable.start for variable in stratum.variables])
        rows = np.arange(len(stratum.weights))
        groups = [stratum.complete, *(compute(values, rows) for compute in stratum.terms)]
        x = np.hstack(groups)
        x[~np.isfinite(x)] = 0
        centres, units = _centres_and_units(x)
        x -= centres
        x /= units
        kept = independent_columns(x)
        self.start = x[:, kept]

        # These say where each group of columns ends, with and without the redundant columns.
        ends_in_x = np.cumsum([group.shape[1] for group in groups])
        self._ends = np.searchsorted(kept, ends_in_x)
        self.n_complete = int(self._ends[0])
        self._n_unpenalised = np.searchsorted(kept, stratum.n_unpenalised)

        self._terms = []
        for j, compute in enumerate(stratum.terms):
            first, stop = self._ends[j : j + 2]
            columns = kept[first:stop]
            terms = _VariableTerms(
                compute=compute,
                kept=columns - ends_in_x[j],
                centres=centres[columns],
                units=units[columns],
                destination=slice(first - self.n_complete, stop - self.n_complete),
            )
            self._terms.append(terms)

    def update_terms(self, variable: int, varying: Array, values: Array, rows: Index) -> Array:
        """Write one variable's terms into `varying`, and flag where they are all finite.

        `values` has the shape (variables, m), and belongs to the m `rows`. `varying` has the shape
        (m, varying predictors). Where a term is not finite, zeros are written.
        """
        terms = self._terms[variable]
        raw = terms.compute(values, rows)
        finite = np.asarray(np.isfinite(raw).all(axis=1))
        standardised = (raw[:, terms.kept] - terms.centres) / terms.units
        varying[:, terms.destination] = np.where(finite[:, None], standardised, 0)
        return finite

    def new_regression(
        self,
        n_chains: int,
        clusters: ClusterIndex | None,
        n_variables: int,
        likelihood: Likelihood,
        observed: Array,
        n_informative: float,
    ) -> BayesianRegression:
        """Create a regression on the complete predictors and the first `n_variables`' terms.

        A predictor that is redundant among the `observed` rows is excluded, because only imputed
        values could determine its coefficient.

        The prior tightens as the number of slopes, p, approaches n = `n_informative`, which counts
        the rows, the events or the rarer of two responses. Its precision is multiplied by 1 + p²/n,
        so that at p = n all the prior variances add up to about that of a single slope.
        """
        columns = independent_columns(self.start[observed, : self._ends[n_variables]])
        n_slopes = len(columns) - 1
        tightening = 1 + n_slopes**2 / max(n_informative, 1)
        slope_precision = tightening / likelihood.prior_sd**2
        penalty = np.where(columns < self._n_unpenalised, FLAT_PRIOR_PRECISION, slope_precision)
        return BayesianRegression(likelihood, columns, penalty, n_chains, clusters)


def _centres_and_units(x: Array) -> tuple[Array, Array]:
    """Return what to subtract from each column of (rows, predictors), and what to divide it by."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    centres = x.mean(axis=0)
    # The two values of an indicator are put 2 apart, as in a ±1 coding. Dividing by its standard
    # deviation would let the prior give a rare level a huge effect.
    is_indicator = ((x == low) | (x == high)).all(axis=0)
    units = np.where(is_indicator, (high - low) / 2, x.std(axis=0))
    # A constant column becomes zero, and so redundant. Only the intercept is left as it is.
    units[high - low <= 1e-12 * np.abs(high)] = np.inf
    centres[0] = 0
    units[0] = 1
    return centres, units


def independent_columns(x: Array) -> Index:
    """Find the columns that are not linear combinations of earlier ones, by elimination in xᵀx."""
    gram = x.T @ x
    thresholds = REDUNDANCY_TOLERANCE * np.diag(gram)
    kept = []
    for j in range(len(gram)):
        if gram[j, j] > thresholds[j]:
            kept.append(j)
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return np.array(kept, dtype=int)
