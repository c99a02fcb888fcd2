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
from surrofuse.imputation.sampler.inputs import Role, Stratum, TermFunction
from surrofuse.imputation.sampler.likelihoods import Likelihood
from surrofuse.imputation.sampler.posterior import BayesianRegression, Prior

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
    n_fixed : int
        The number of predictors whose coefficients are not random effects.
    """

    def __init__(self, stratum: Stratum) -> None:
        values = np.array([variable.start for variable in stratum.variables])
        rows = np.arange(len(stratum.weights))
        complete = np.hstack([block.values for block in stratum.complete])
        groups = [complete, *(compute(values, rows) for compute in stratum.terms)]
        # A worker may receive the arrays in another memory order, which would change the rounding.
        x = np.ascontiguousarray(np.hstack(groups))
        x[~np.isfinite(x)] = 0
        centres, units = _centres_and_units(x)
        x -= centres
        x /= units
        roles, block_numbers = _describe_columns(stratum, x.shape[1])
        # Among redundant columns the earlier ones are kept, so the levels of a site, for example,
        # come last. Otherwise they could displace a covariate that describes the site.
        is_last = (roles == Role.MANY_LEVELS) | (roles == Role.OUTCOME_SUMMARY)
        order = np.argsort(is_last, kind="stable")
        kept = np.sort(order[independent_columns(x[:, order])])
        self.start = x[:, kept]
        self._roles = roles[kept]
        self._block_numbers = block_numbers[kept]
        self.n_fixed = np.count_nonzero(self._roles != Role.MANY_LEVELS)

        # These say where each group of columns ends, with and without the redundant columns.
        ends_in_x = np.cumsum([group.shape[1] for group in groups])
        self._ends = np.searchsorted(kept, ends_in_x)
        self.n_complete = int(self._ends[0])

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
        follows_outcomes: bool = False,
    ) -> BayesianRegression:
        """Create a regression on the complete predictors and the first `n_variables`' terms.

        A predictor that is redundant among the `observed` rows is excluded, because only imputed
        values could determine its coefficient. A random effect is kept, and follows its prior.
        `n_informative` counts the rows, the events or the rarer of two responses.
        """
        roles = self._roles[: self._ends[n_variables]]
        is_random = roles == Role.MANY_LEVELS
        is_fixed = ~is_random
        if not follows_outcomes:
            is_fixed &= roles != Role.OUTCOME_SUMMARY
        fixed = np.flatnonzero(is_fixed)
        fixed = fixed[independent_columns(self.start[np.ix_(observed, fixed)])]
        columns = np.union1d(fixed, np.flatnonzero(is_random))
        prior = self._prior(columns, likelihood, n_informative)
        return BayesianRegression(likelihood, columns, prior, n_chains, clusters)

    def _prior(self, columns: Index, likelihood: Likelihood, n_informative: float) -> Prior:
        """Return the prior of a regression on some columns.

        The prior tightens as the number of slopes, p, approaches n = `n_informative`. Its precision
        is multiplied by 1 + p²/n, so that at p = n all the prior variances add up to about that of
        a single slope. For the analysis's own predictors, p does not count the auxiliary ones. So
        adding auxiliary columns never shrinks the slopes on which the analysis depends.
        """
        roles = self._roles[columns]
        n_analysis = np.count_nonzero(roles == Role.ANALYSIS)
        is_auxiliary = roles == Role.AUXILIARY
        n_slopes = np.where(is_auxiliary, n_analysis + is_auxiliary.sum(), n_analysis)
        precisions = (1 + n_slopes**2 / max(n_informative, 1)) / likelihood.prior_sd**2
        precisions[roles == Role.UNPENALISED] = FLAT_PRIOR_PRECISION

        block_numbers = self._block_numbers[columns]
        random_blocks = np.unique(block_numbers[roles == Role.MANY_LEVELS])
        random_terms = [np.flatnonzero(block_numbers == number) for number in random_blocks]
        return Prior(precisions, tuple(random_terms))


def _describe_columns(stratum: Stratum, n_columns: int) -> tuple[Array, Index]:
    """Return each column's role and the number of its block. The varying columns are one block."""
    roles = [block.role for block in stratum.complete] + [Role.ANALYSIS]
    widths = [block.values.shape[1] for block in stratum.complete]
    widths.append(n_columns - stratum.n_complete)
    block_numbers = np.repeat(np.arange(len(widths)), widths)
    return np.array(roles)[block_numbers], block_numbers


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
