"""Test in the observational study whether the treatment T has a direct effect on the outcome.

A direct effect is one that remains given the covariates X and the surrogates S. The null model is a
GLM of the outcome formula without T, fitted to both arms together. Two robust score tests extend
it: "constant" adds T, and "any" adds T and its interaction with every term. A score test needs only
the null model, so it still works where a model with T would separate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import ARMS, Array, inverse_root, row_dots, weighted_gram
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.pooled_statistics import pool_chi_squares
from surrofuse.inference.small_samples.sandwich_corrections import MAX_LEVERAGE
from surrofuse.inference.units import sum_by_unit
from surrofuse.models.families import Family
from surrofuse.models.firth import AugmentedBinomial
from surrofuse.models.glm import FittedGLM
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS


class DirectEffectTests(NamedTuple):
    """The results of the two tests."""

    table: pd.DataFrame
    """One row for each test. The row "constant" also has T's coefficient and standard error."""
    sample: Sample
    """The rows that the tests use."""
    has_finite_optimum: bool
    """Whether the null model has a finite optimum."""


class _OutcomeGLM(NamedTuple):
    """An unpenalised GLM of the outcome, fitted to all the rows of `sample`."""

    family: Family
    sample: Sample
    x: Array
    """An orthonormal basis of the model's columns, with shape (rows, rank)."""
    eta: Array
    """The linear predictor, with shape (rows,)."""
    has_finite_optimum: bool


def run_direct_effect_tests(fits: FitSet) -> DirectEffectTests:
    """Test each fit, and pool the results over any imputations.

    T's coefficient is pooled by Rubin's rules, and the chi-square statistics by the D2 rule.
    """
    results = list(map(_test_direct_effect, fits))
    if len(results) == 1:
        return results[0]
    table = results[0].table.copy()

    constant_rows = [result.table.loc["constant"] for result in results]
    coefficient = Estimates.pool(
        Estimates.from_source([0], [row["estimate"]], np.array([[row["se"]]]), np.inf)
        for row in constant_rows
    )
    table.loc["constant", ["estimate", "se"]] = [coefficient.values[0], coefficient.se[0]]

    for test_name, df in table["df"].items():
        statistics = np.array([result.table.loc[test_name, "statistic"] for result in results])
        table.loc[test_name, ["statistic", "pvalue"]] = pool_chi_squares(statistics, df)
    return DirectEffectTests(
        table, results[0].sample, all(result.has_finite_optimum for result in results)
    )


def _test_direct_effect(analysis: Analysis) -> DirectEffectTests:
    """Run both score tests on the observational rows of one analysis."""
    problem = analysis.problem
    if min(len(problem.sample.rows(OBS, arm)) for arm in ARMS) < 2:
        raise FusionError(
            f"A direct effect can be tested only if the observational frame has both arms of "
            f"{problem.treatment!r}. Add the treatment to that frame."
        )
    rows = problem.sample.obs_rows_with_outcome()
    rows = rows[np.isfinite(problem.sample.treatment[rows])]
    sample = problem.sample.take(rows)
    # A censored outcome is replaced by its doubly robust pseudo-outcome. Errors in the Cox models
    # have little effect on that, so the tests treat it as observed.
    sample = replace(sample, outcome=Quantities(analysis.splits[0], None, rows).pseudo_outcome)

    columns = problem.matrices["outcome"].drop_terms_using(problem.treatment).values[rows]
    family = problem.family
    if isinstance(family, AugmentedBinomial):
        # The tests use the ordinary likelihood, without Firth's penalty.
        family = family.base
    null_model = _fit_glm(family, columns, sample)

    t = sample.treatment[:, None]
    records = {
        "constant": (*_estimate_coefficient(null_model, t), *_score_test(null_model, t)),
        "any": (np.nan, np.nan, *_score_test(null_model, np.hstack([t, t * null_model.x]))),
    }
    table = pd.DataFrame(
        records.values(),
        index=pd.Index(records, name="direct effect"),
        columns=["estimate", "se", "statistic", "df", "pvalue"],
    )
    return DirectEffectTests(table, sample, null_model.has_finite_optimum)


def _fit_glm(family: Family, columns: Array, sample: Sample) -> _OutcomeGLM:
    """Regress the sample's outcome on `columns`, which has shape (rows, columns)."""
    x = columns @ Basis.from_rows(columns, columns).transform
    fit = FittedGLM.fit(family, Regressors(x), sample.outcome, sample.weights)
    return _OutcomeGLM(family, sample, x, x @ fit.coef, fit.has_finite_optimum)


def _partial_out(model: _OutcomeGLM, x: Array, z: Array) -> tuple[Array, Array, Array]:
    """Regress the columns `z` on the columns `x`, with the model's working weights.

    Return the residuals, of the same shape as `z`. Also return each row's score for the linear
    predictor, and 1 minus its leverage in `x`, for the HC2 correction. Both have shape (rows,).
    """
    sample = model.sample
    working_weights = sample.weights * model.family.fisher(model.eta)
    x = x @ inverse_root(weighted_gram(x, working_weights))
    score = sample.weights * model.family.score(sample.outcome, model.eta)
    z_residuals = z - x @ ((x.T * working_weights) @ z)
    leverage = (working_weights * row_dots(x, x)).clip(0, MAX_LEVERAGE)
    return z_residuals, score, 1 - leverage


def _estimate_coefficient(null_model: _OutcomeGLM, t: Array) -> tuple[float, float]:
    """Add the column `t`, of shape (rows, 1), and return its coefficient and robust standard error.

    Both are NaN if the larger model separates, or if `t` is collinear with the other columns.
    """
    sample = null_model.sample
    columns = np.hstack([null_model.x, t])
    model = _fit_glm(null_model.family, columns, sample)
    if not model.has_finite_optimum or model.x.shape[1] == null_model.x.shape[1]:
        return np.nan, np.nan
    # A row's influence on the coefficient depends only on the part of t that the other columns do
    # not explain, as in the Frisch-Waugh-Lovell theorem.
    t_residuals, score, one_minus_leverage = _partial_out(model, null_model.x, t)
    information = (sample.weights * model.family.fisher(model.eta)) @ t_residuals**2
    influence = t_residuals.T * score / np.sqrt(one_minus_leverage) / information
    # The model was fitted on a basis, so the coefficient is recovered from the linear predictor.
    coefficient = np.linalg.lstsq(columns, model.eta, rcond=None)[0][-1]
    return coefficient, float(np.linalg.norm(sum_by_unit(influence, sample)))


def _score_test(null_model: _OutcomeGLM, z: Array) -> tuple[float, int, float]:
    """Test the added columns `z`, and return the chi-square statistic, its df and its p-value.

    `z` has shape (rows, columns). The statistic is Uᵀ V⁻¹ U. Here U is the score of `z` after the
    null model's columns are partialled out, and V is its robust (HC2) covariance.
    """
    all_columns = np.hstack([null_model.x, z])
    independent = Basis.from_rows(all_columns, all_columns).independent_columns
    # The null model's columns come first, and are all independent.
    new_columns = all_columns[:, independent[null_model.x.shape[1] :]]
    if new_columns.shape[1] == 0:
        # The outcome formula's terms determine the treatment, so there is nothing to test.
        return np.nan, 0, np.nan
    residuals, score, one_minus_leverage = _partial_out(null_model, null_model.x, new_columns)

    # A unit is a cluster, or a row if there are no clusters.
    unit_scores = sum_by_unit(residuals.T * score / np.sqrt(one_minus_leverage), null_model.sample)
    df, n_units = unit_scores.shape
    if not 0 < df < n_units - 1:
        # The scores' covariance matrix would be singular, or nearly so.
        return np.nan, df, np.nan
    whitened_score = residuals.T @ score @ inverse_root(unit_scores @ unit_scores.T)
    statistic = (whitened_score**2).sum()
    return statistic, df, special.chdtrc(df, statistic)
