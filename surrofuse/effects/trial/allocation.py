"""The weights that make the trial's arms comparable when allocation differs between participants.

Known probabilities of treatment are always used. A propensity formula is often given only to gain
precision in an ordinary trial, so it is used only if a test shows that allocation depends on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import linalg, special

from surrofuse.arrays import Array, Index, row_dots
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.propensity_terms import (
    PropensityTerms,
    propensity_columns,
    propensity_terms,
)
from surrofuse.inference.pooled_statistics import pool_chi_squares
from surrofuse.inference.small_samples.sandwich_corrections import MAX_LEVERAGE
from surrofuse.inference.units import sum_subset_by_unit
from surrofuse.models.families import LOGISTIC
from surrofuse.models.glm import FittedGLM
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL

ALLOCATION_TEST_LEVEL = 0.005
"""The test's nominal level. At most about this share of ordinary trials is weighted by chance."""
SEPARATION_TOLERANCE = 1e-6
"""Under separation, a fitted probability this close to 0 or 1 marks a stratum with only one arm."""


class Weighting(Enum):
    """How the arms are weighted for their allocation."""

    NONE = auto()
    KNOWN = auto()
    FITTED = auto()


@dataclass(frozen=True)
class PropensityFit:
    """A logistic regression of the treatment on the propensity formula, in some trial rows."""

    rows: Index
    x: Regressors
    glm: FittedGLM

    @classmethod
    def fit(cls, sample: Sample, rows: Index, values: Array) -> "PropensityFit":
        """Fit the model on a basis of the columns of `values`, of shape (len(rows), columns)."""
        x = Regressors(values @ Basis.from_rows(values, values).transform)
        return cls(
            rows, x, FittedGLM.fit(LOGISTIC, x, sample.treatment[rows], sample.weights[rows])
        )

    @property
    def residuals(self) -> Array:
        """The treatment T minus the fitted propensity score e(X), with shape (len(rows),).

        A residual's absolute value is the probability of the arm that the row is not in.
        """
        return self.glm.y - special.expit(self.glm.eta(self.x))

    def correct_influence(self, influence: Array, sample: Sample) -> Array:
        """Add the effect of estimating the weights to the influence values of some estimates.

        `influence` and the result have shape (estimates, trial rows). A row's influence is the
        estimate's derivative by the row's log weight. The derivative of that log weight by the
        coefficients is -(T - e)x, so the chain rule gives the gradient below.
        """
        cluster = None
        if sample.cluster is not None:
            cluster = np.unique(sample.cluster[self.rows], return_inverse=True)[1]
        linearised = self.glm.linearise(self.x, cluster)
        gradient = -(influence[:, self.rows] * self.residuals) @ self.x.values
        through_model = linearised.derivatives(gradient, wanted=()).influence

        # The corrected values are residuals from a regression on the likelihood scores (T - e)x.
        # Like any residuals they are too small in a small sample, so they are inflated for their
        # leverage. This is the larger of w·(T - e)²·xᵀI⁻¹x, for the sampling weight w and the
        # information matrix I, and the leverage of the row or its cluster in the logistic model.
        whitened = self.x.values @ linearised.inverse_information_root
        score_leverage = self.glm.weights * self.residuals**2 * row_dots(whitened, whitened)
        unit_leverage = linearised.leverage if cluster is None else linearised.leverage[cluster]
        leverage = np.maximum(score_leverage, unit_leverage)
        corrected = influence.copy()
        corrected[:, self.rows] += through_model
        corrected[:, self.rows] /= np.sqrt(1 - leverage.clip(0, MAX_LEVERAGE))
        return corrected


@dataclass(frozen=True)
class Allocation:
    """The trial's rows, with the weights under which its arms are compared."""

    sample: Sample
    weighting: Weighting
    weights: Array
    """For each trial row, its sampling weight, divided by the probability of its own arm if that
    differs between rows. It is 0 for a row that lacks a term of the fitted propensity score, and
    for a row in a stratum that has only one arm."""
    pvalue: float | None = None
    """The p-value for equal allocation in all rows, or None if there was no test."""
    model: PropensityFit | None = None
    """The fitted propensity score, if the weights come from one."""

    def usable_rows(self, rows: Index) -> Index:
        """Keep only those of the given trial rows that take part in the comparison."""
        return rows[self.weights[rows] > 0]


def find_allocations(fits: FitSet, problems: Sequence[Problem]) -> list[Allocation]:
    """Return the allocation in each imputation. One pooled test decides for them all.

    `problems` has one problem for each imputation, as `distinct_imputations` chooses them.
    """
    samples = [problem.sample_with_dropped_rows or problem.sample for problem in problems]
    if not propensity_columns(problems[0]):
        return [_known_allocation(sample) for sample in samples]

    terms_by_fit = [propensity_terms(fits, k, problem) for k, problem in enumerate(problems)]
    pvalue = _allocation_pvalue(terms_by_fit)
    if pvalue is not None and pvalue < ALLOCATION_TEST_LEVEL:
        return [_fitted_allocation(terms, pvalue) for terms in terms_by_fit]
    return [
        Allocation(sample, Weighting.NONE, sample.weights[: sample.n_rct], pvalue)
        for sample in samples
    ]


def distinct_imputations(fits: FitSet, columns: set[str]) -> list[Problem]:
    """Return a problem for each imputation over which a comparison of the trial's arms must pool.

    `columns` are the data columns that are compared. One imputation is enough if neither these nor
    the propensity formula's columns were imputed in the trial. A large imputed data set is fitted
    again whenever its problem is asked for, so the first problem stands in wherever it can.
    """
    first = fits.problem
    if fits.imputed is not None:
        imputed = {name for source, name in fits.imputed.cells if source == TRIAL}
        if not imputed & columns:
            n_needed = len(fits) if imputed & propensity_columns(first) else 1
            return [first] * n_needed
    return [analysis.problem for analysis in fits]


def _known_allocation(sample: Sample) -> Allocation:
    """Weight by any known probabilities of treatment, if they differ between rows."""
    trial = sample.rows(TRIAL)
    if sample.known_propensity is None or np.ptp(sample.known_propensity[trial]) == 0:
        return Allocation(sample, Weighting.NONE, sample.weights[trial])
    propensity = sample.known_propensity[trial]
    arm_probability = np.where(sample.treatment[trial] == 1, propensity, 1 - propensity)
    return Allocation(sample, Weighting.KNOWN, sample.weights[trial] / arm_probability)


def _fitted_allocation(terms: PropensityTerms, pvalue: float) -> Allocation:
    """Weight by a fitted propensity score, leaving out the strata that have only one arm."""
    sample = terms.sample
    weights = np.zeros(sample.n_rct)
    model = PropensityFit.fit(sample, terms.rows, terms.values)
    if not model.glm.has_finite_optimum:
        comparable = np.abs(model.residuals) > SEPARATION_TOLERANCE
        if not comparable.any():
            return Allocation(sample, Weighting.FITTED, weights, pvalue)
        model = PropensityFit.fit(sample, terms.rows[comparable], terms.values[comparable])
    weights[model.rows] = sample.weights[model.rows] / (1 - np.abs(model.residuals))
    return Allocation(sample, Weighting.FITTED, weights, pvalue, model)


def _allocation_pvalue(imputations: Sequence[PropensityTerms]) -> float | None:
    """Test that the treatment is independent of the terms. Return None if they are constant."""
    statistics, dfs = np.transpose([_score_test(terms) for terms in imputations])
    df = dfs.max()
    if df == 0:
        return None
    if len(statistics) == 1:
        return float(special.chdtrc(df, statistics[0]))
    return float(pool_chi_squares(statistics, df)[1])


def _score_test(terms: PropensityTerms) -> tuple[float, int]:
    """Test that the terms' coefficients are zero, and return Rao's score statistic and its df.

    The score is U = Σ w·(T − mean T)·(x − mean x), and the statistic is UᵀVar(U)⁻¹U.
    """
    sample = terms.sample
    treatment = sample.treatment[terms.rows]
    weights = sample.weights[terms.rows]
    x = terms.values @ Basis.from_rows(terms.values, terms.values).transform
    weighted_x = weights[:, None] * (x - np.average(x, axis=0, weights=weights))
    residuals = treatment - np.average(treatment, weights=weights)

    if _randomized_by_cluster(sample):  # Each cluster then takes the place of its rows.
        weighted_x = sum_subset_by_unit(weighted_x.T, sample, terms.rows).T
        totals = sum_subset_by_unit(np.stack([weights, weights * residuals]), sample, terms.rows)
        weights = totals[0]
        residuals = totals[1] / weights

    # Centring leaves the intercept's direction empty, so keep only the directions that vary. `z`
    # has the shape (rows, df), and its columns are orthonormal.
    directions, lengths, _ = linalg.svd(weighted_x, full_matrices=False)
    z = directions[:, lengths > 1e-8 * weights.mean()]
    score = residuals @ z

    # Each of the two usual variances is too small in some sparse strata: the model-based one if a
    # few rows are all in the smaller arm, and the robust one if they are all in the larger arm. So
    # the test takes the smaller of the two statistics.
    model_based = score @ score / np.average(residuals**2, weights=weights**2)
    robust = score @ np.linalg.pinv((z.T * residuals**2) @ z) @ score
    return float(min(model_based, robust)), z.shape[1]


def _randomized_by_cluster(sample: Sample) -> bool:
    """Tell whether the trial has clusters, and each of them is wholly in one arm."""
    if sample.cluster is None:
        return False
    treated = sample.cluster[sample.rows(TRIAL, 1)]
    control = sample.cluster[sample.rows(TRIAL, 0)]
    return np.intersect1d(treated, control).size == 0
