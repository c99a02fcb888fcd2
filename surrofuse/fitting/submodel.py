"""A submodel, which is the unit that is fitted, and the interface that all of its fits share.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. It contributes one
block of the stacked estimating equations. An arm is 1 (treated), 0 (control) or None (both).

A GLM is not fitted on the columns of its design matrix, but on a basis of them. The basis is
orthonormal, or for a model with a ridge penalty it is whitened: its columns have mean 0, variance 1
and no correlation. The "regressors" are the fitting rows, expressed in that basis. A model's
"declaration" is its `Nuisance`, which says how it is to be fitted.

In a shape, "..." is an optional axis of replicates. These are versions of the analysis that are
fitted together: bootstrap resamples, cross-fitting folds, or a stack of data sets.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, matvec, slice_if_consecutive, take_rows
from surrofuse.errors import ARM_NAMES
from surrofuse.formulas.matrix import DesignMatrix, append_treatment_interactions
from surrofuse.models.families import Family
from surrofuse.models.glm import Derivatives
from surrofuse.models.learners import Learner
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors, build_regressors
from surrofuse.models.linalg.ridge import Whitening
from surrofuse.models.linalg.sparse import MIN_SPARSE_COLUMNS
from surrofuse.problem.follow_up import FollowUp
from surrofuse.problem.nuisance import Arms, Columns, MustPredict, Nuisance
from surrofuse.problem.problem import Problem
from surrofuse.sources import BOTH, OBS, TRIAL

MAX_CACHED_CELLS = 4_000_000
"""Regressors with more entries than this may be computed again for each use, to save memory."""

Slopes = Mapping[tuple[str, int | None], Array]
"""The derivatives of the two estimated arm means with respect to a fit's predictions.

Each key has the name of an output, and the arm that the rows were assumed to be in. Each array has
the shape (..., 2, rows), and covers all the rows of the sample.
"""


@dataclass(frozen=True, eq=False)
class Submodel:
    """The rows and columns on which one nuisance model is fitted in one arm, or in both.

    A submodel has no row weights, so all the bootstrap resamples use the same one.
    """

    problem: Problem
    nuisance: Nuisance
    arm: int | None
    rows: Index
    """The positions of the fitting rows."""
    rows_in_use: Array | None = None
    """In a stack of data sets, flags of shape (data sets, fitting rows) for the rows that have a
    weight in each data set. Otherwise it is None."""
    columns: Columns | None = None
    """A design matrix that the declaration built in place of the formula's."""
    constants: Any = None
    """Any values that the declaration computes once, so that every resample uses the same ones."""

    # What is fitted.

    @property
    def name(self) -> str:
        """The name of the nuisance model."""
        return self.nuisance.name

    @property
    def title(self) -> str:
        """The submodel's name in a message, such as "outcome model in the treated arm"."""
        if self.arm is None:
            return f"{self.name} model"
        return f"{self.name} model in the {ARM_NAMES[self.arm]} arm"

    @property
    def family(self) -> Family:
        """The GLM family."""
        return self.problem.model_family(self.nuisance)

    @property
    def learner(self) -> Learner | None:
        """The machine-learning model that replaces the GLM, if there is one."""
        return self.problem.options.learners.get(self.name)

    @property
    def follow_up(self) -> FollowUp:
        """For a time-to-event outcome, the times and statuses, which `rows` can index."""
        return self.problem.follow_up_for(self.nuisance.fitted_on)

    @property
    def n_outcome_rows(self) -> Array:
        """The number of this arm's rows whose outcomes are used, with shape (...).

        They are observational rows, or trial rows with `target_on="trial"`.
        """
        problem = self.problem
        weights = problem.fitting_weights(self.nuisance, problem.sample.weights)
        outcome_rows = problem.rows(problem.outcome_source, self.arm)
        return np.count_nonzero(weights[..., outcome_rows], axis=-1)

    # The columns.

    @cached_property
    def matrix(self) -> DesignMatrix:
        """The design matrix, which has the rows to predict as well as the fitting rows."""
        if self.columns is not None:
            return self.columns.matrix
        matrix = self.problem.matrices[self.name]
        return matrix.with_intercept() if self.nuisance.ridge else matrix

    @property
    def has_treatment_interactions(self) -> bool:
        """Whether the model also has the product of each column with T − ½.

        Those products are not stored in `matrix`, but are computed when they are needed.
        """
        if self.nuisance.arms is not Arms.INTERACTED or not self.problem.options.direct_effect:
            return False
        return not self.problem.matrices[self.name].uses_column(self.problem.treatment)

    def append_interactions(self, values: Array, rows: Index) -> Array:
        """Append any products with T − ½ to some rows of the matrix, (..., rows, columns)."""
        if not self.has_treatment_interactions:
            return values
        return append_treatment_interactions(values, self.problem.sample.treatment[rows])

    def linear_predictor(self, beta: Array, rows: Index, arm: int | None) -> Array:
        """Return Xβ with shape (..., rows), for coefficients β of shape (..., model's columns).

        `arm` sets the treatment in the formula's own terms. Any products with T − ½ use each row's
        own treatment, whatever `arm` is.
        """
        values = self.matrix.values_under_arm(arm)
        if not self.has_treatment_interactions:
            return _multiply_rows(values, rows, beta)
        main_effects, interactions = np.split(beta, 2, axis=-1)
        centred_treatment = self.problem.sample.treatment[rows] - 0.5
        interaction_part = centred_treatment * _multiply_rows(values, rows, interactions)
        return _multiply_rows(values, rows, main_effects) + interaction_part

    def weighted_column_sums(self, weights: Array, arm: int | None) -> Array:
        """Return wᵀX as (..., model's columns), for w with shape (..., the sample's rows)."""
        values = self.matrix.values_under_arm(arm)
        # The trial's rows come first, and the matrix may have only those.
        weights = weights[..., : self.matrix.n_rows]
        if not self.has_treatment_interactions:
            return weights @ values
        centred_treatment = self.problem.sample.treatment - 0.5
        return np.concatenate([weights @ values, (weights * centred_treatment) @ values], axis=-1)

    # The basis, and the penalty on its coefficients.

    @property
    def whitening(self) -> Whitening:
        """The transformation that whitens the formula's columns."""
        return self.problem.whitening(self.name)

    @cached_property
    def basis(self) -> Basis:
        """The basis on which the model is fitted."""
        if self.columns is not None:
            return Basis.from_transform(self.columns.transform)
        if self.nuisance.ridge:
            return self.whitening.basis(self.has_treatment_interactions)
        return Basis.from_rows(self._fitting_values(), self.matrix.values)

    @cached_property
    def ridge(self) -> Array | None:
        """The ridge penalty on each coefficient of the basis, with shape (..., rank), or None.

        A resample keeps the penalty of the whole sample.
        """
        if self.nuisance.ridge is not None:
            return self.whitening.penalties(
                self.nuisance.ridge(self), self.has_treatment_interactions
            )
        if self.columns is not None:
            return self.columns.ridge
        return None

    @property
    def regressors(self) -> Regressors:
        """The fitting rows in the basis, with shape (..., fitting rows, rank)."""
        # This acts as a `cached_property` does, except that a very large value is not stored.
        cache = vars(self)
        if "_regressors" in cache:
            return cache["_regressors"]
        x = build_regressors(self._fitting_values(), self.basis.transform)
        if not self.is_too_large_to_cache:
            cache["_regressors"] = x
        return x

    @property
    def is_too_large_to_cache(self) -> bool:
        """Whether to compute the regressors for each use, since all submodels' memory adds up.

        The regressors are always kept for a model with many columns, for a penalised model of the
        observational study, and for a model with its own solver, such as a Cox model.
        """
        nuisance = self.nuisance
        has_many_columns = self.basis.rank >= MIN_SPARSE_COLUMNS
        is_penalised_obs_model = nuisance.ridge is not None and nuisance.fitted_on == OBS
        if has_many_columns or is_penalised_obs_model or nuisance.solver is not None:
            return False
        return len(self.rows) * self.basis.rank > MAX_CACHED_CELLS

    def _fitting_values(self) -> Array:
        """Return the model's columns at the fitting rows, with zeros in any unused rows."""
        values = self.append_interactions(take_rows(self.matrix.values, self.rows), self.rows)
        if self.rows_in_use is None:
            return values
        return values * self.rows_in_use[..., None]

    # The rows to predict.

    @cached_property
    def rows_to_predict(self) -> Index:
        """The positions of the rows that the submodel must be able to predict.

        The declaration chooses one of three sets. The first is the trial's rows in this arm, or in
        both arms if a later model treats them all as being in one arm. The second is the whole
        trial together with the target population. The third is empty.
        """
        problem = self.problem
        must_predict = self.nuisance.sparse_data.predicts
        if must_predict is MustPredict.TRIAL:
            readers = problem.readers(self.name)
            needs_both_arms = any(reader.arms is Arms.COUNTERFACTUAL for reader in readers)
            return problem.sample.rows_with_surrogates(TRIAL, None if needs_both_arms else self.arm)
        if must_predict is MustPredict.TARGET:
            return problem.sample.rows(TRIAL if problem.options.population == TRIAL else BOTH)
        return self.rows[:0]

    @cached_property
    def undetermined(self) -> Array:
        """Flags for the matrix's rows whose predictions the fitting rows do not determine."""
        if self.learner is not None:
            return self.matrix.has_unseen_level(self.rows)
        if self.ridge is not None:
            # A ridge penalty determines every coefficient.
            return np.zeros(self.matrix.n_rows, dtype=bool)
        # If the formula has the treatment, there may be one version of the matrix for each arm.
        flags_by_arm = [
            self.basis.flag_undetermined_rows(values) for values in self.matrix.prediction_values
        ]
        return np.logical_or.reduce(flags_by_arm)

    @property
    def unpredictable_rows(self) -> Index:
        """The positions of the rows that must be predicted, but are undetermined."""
        rows = self.rows_to_predict
        return rows[self.undetermined[rows] & (self.problem.sample.weights[rows] > 0)]

    def flag_rows(self, rows: Index) -> Array:
        """Return a flag for each of the matrix's rows, which is true at the given positions."""
        flags = np.zeros(self.matrix.n_rows, dtype=bool)
        flags[rows] = True
        return flags

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cached regressors."""
        return {name: value for name, value in vars(self).items() if name != "_regressors"}


def _multiply_rows(values: Array, rows: Index, beta: Array) -> Array:
    """Multiply some rows of a matrix (..., rows, columns) by coefficients (..., columns)."""
    if beta.ndim == 1 and 8 * len(rows) > len(values):
        # Multiplying the whole matrix is cheaper than copying so many of its rows.
        return (values @ beta)[slice_if_consecutive(rows)]
    return matvec(values[..., slice_if_consecutive(rows), :], beta)


class ModelFit:
    """The base class of a fitted submodel, which may be a GLM, a learner or a survival model.

    A fit has named outputs, such as its linear predictor "eta". Its arrays have a leading axis of
    replicates if its weights had one.
    """

    submodel: Submodel

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return an output at some rows, as if they were in `arm`, with shape (..., rows)."""
        raise NotImplementedError

    def select_replicate(self, k: int, submodel: Submodel) -> "ModelFit":
        """Return data set k of a stack, as a fit of that data set's own submodel."""
        raise NotImplementedError

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """Take one step of the chain rule that gives the sandwich variance.

        `slopes` has the arm means' derivatives with respect to this fit's predictions. The result
        has their derivatives with respect to each fitting row's log weight, and with respect to the
        `wanted` inputs, such as "response". Those have the shape (..., 2, fitting rows). A subclass
        may define `derivatives_by_estimate` instead.
        """
        raise NotImplementedError

    def derivatives_by_estimate(
        self, slopes_by_estimate: Sequence[Slopes], wanted: Collection[str]
    ) -> list[Derivatives]:
        """Return `derivatives` for several estimates. A costly fit may compute them together."""
        return [self.derivatives(slopes, wanted) for slopes in slopes_by_estimate]

    @property
    def lends_to_other_arm(self) -> bool:
        """Whether the fit has an output "lent", its effects of levels that the other arm lacks."""
        return False

    @property
    def depends_on_arm(self) -> bool:
        """Whether a row's prediction depends on the arm that it is assumed to be in."""
        return bool(self.submodel.matrix.counterfactual)

    @property
    def converged(self) -> Array:
        """Whether the fit converged, in each replicate."""
        return np.asarray(True)

    @property
    def undetermined(self) -> Array:
        """Flags of shape (..., rows) for the rows whose prediction the fit does not determine."""
        return self.submodel.undetermined

    @property
    def separation_sign(self) -> Array | None:
        """Under separation, +1 or −1 for each row whose linear predictor tends to +∞ or −∞.

        The other rows have 0, and the shape is (..., rows). Without separation this is None.
        """
        return None

    def flag_separated_rows(self, weights: Array) -> Array:
        """Flag the rows in which separation matters, by the rule in the model's declaration.

        `weights` has the shape (..., rows). The result has no rows if nothing is separated, or if
        the model is `fixed`, which means that inference is conditional on it.
        """
        nuisance = self.submodel.nuisance
        if self.separation_sign is None or nuisance.fixed:
            return np.zeros((*weights.shape[:-1], 0), dtype=bool)
        n_matrix_rows = self.separation_sign.shape[-1]
        return nuisance.sparse_data.separation_matters(
            self.separation_sign, self.submodel, weights[..., :n_matrix_rows]
        )
