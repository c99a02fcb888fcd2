"""Turn the fitted nuisance models into the objects that the user inspects in `fit.nuisance`.

A GLM becomes a statsmodels results object, and a machine-learning model is returned as it is. The
balancing weights and the Cox models become a `ModelReport`.

A fit's `submodel` holds its rows and its design matrix. The fit's coefficients do not belong to the
columns of that matrix, but to a basis for them, `matrix.values @ basis.transform`. Users expect
coefficients for the columns of their formula, so this file converts them back:

    formula coefficients = basis.transform @ fitted coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import ARM_NAMES, ROW_NAMES, format_count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.learner_fit import LearnerFit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.models.balancing import Balancing
from surrofuse.models.glm import FittedGLM
from surrofuse.models.statsmodels_results import as_statsmodels
from surrofuse.problem.follow_up import CAUSE, CENSORED


class ModelReport(Report):
    """A fitted nuisance model that is not a GLM: the balancing weights, or a Cox model.

    Attributes
    ----------
    params : Series
        The coefficients of the formula's columns.
    table : DataFrame
        The coefficients, with the other columns that the summary shows.
    weights : Series or None
        For balancing weights, the weight of each observational row. The weights sum to 1.
    bse : Series or None
        For a Cox model, the standard errors from its partial likelihood.
    baseline : Series or None
        For a Cox model, Breslow's cumulative hazard at each time, for a row whose columns are all
        zero.
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Sequence[str],
        *,
        weights: pd.Series | None = None,
        baseline: pd.Series | None = None,
    ) -> None:
        self.table = table
        self.params = table["coef"]
        self.bse = table.get("std err")
        self.weights = weights
        self.baseline = baseline
        tables = [Table.from_frame(table)] if len(table) else []
        super().__init__(title, tables, notes)

    def summary(self) -> Report:
        """Return a printable summary of the fit.

        Returns
        -------
        Report
        """
        return self


def present_fitted_models(fits: FittedNuisances) -> dict[str, dict[str, Any]]:
    """Return the models that are shown to the user, by model name and then by arm.

    A cross-fitted model is a list, with one fit for each fold.
    """
    models: dict[str, dict[str, Any]] = {}
    for fit in fits:
        submodel = fit.submodel
        if not submodel.nuisance.listed:
            continue
        by_arm = models.setdefault(submodel.name, {})
        if isinstance(fit, RegressionFit) and submodel.columns is not None:
            # This is the recalibration on the trial's outcomes: one fit with an intercept for each
            # arm. It is shown under both arms.
            for arm in ARMS:
                by_arm[ARM_NAMES[arm]] = _present_regression(fit, intercept_arm=arm)
        else:
            by_arm[ARM_NAMES[submodel.arm]] = _present_model(fit, fits)
    return models


def _present_model(fit: ModelFit, fits: FittedNuisances) -> Any:
    """Return the object that shows one of the `fits`, or a list with one object for each fold."""
    if isinstance(fit, LearnerFit):
        return list(fit.models)
    if isinstance(fit, CoxFit):
        return _present_cox_model(fit)
    if not isinstance(fit, RegressionFit):
        return None
    if fits.fold is None:
        return _present_regression(fit)
    n_folds = len(fits.weights)
    return [_present_regression(_extract_fold(fit, fold)) for fold in range(n_folds)]


def _present_regression(fit: RegressionFit, intercept_arm: int | None = None) -> Any:
    """Return statsmodels results for a GLM, or a `ModelReport` for balancing weights.

    If the model has an intercept for each arm, the one of `intercept_arm` is named "Intercept".
    """
    submodel = fit.submodel
    problem = submodel.problem
    row_labels = problem.sample.index[submodel.rows]
    if isinstance(fit.glm.family, Balancing):
        return _present_balancing_weights(fit, row_labels)

    matrix = submodel.matrix.take(submodel.rows, 0, trial_only=False)
    if submodel.has_treatment_interactions:
        matrix = matrix.with_treatment_interactions(
            problem.treatment, problem.sample.treatment[submodel.rows]
        )

    # The basis keeps only the columns that are not combinations of other columns.
    kept = matrix.in_display_order(submodel.basis.independent_columns)
    names = [matrix.names[j] for j in kept]
    if intercept_arm is not None:
        arm_intercept = f"Intercept[{ARM_NAMES[intercept_arm]}]"
        names = [name.replace(arm_intercept, "Intercept") for name in names]
    columns = pd.DataFrame(matrix.values[:, kept], row_labels, names)

    response_name = matrix.formula.split("~")[0].strip() or "fitted outcome"
    transform = submodel.basis.transform[kept]
    build_columns = partial(matrix.recipe.build_for_new_rows, names)
    return as_statsmodels(
        fit.glm, submodel.regressors, columns, transform, response_name, build_columns
    )


def _present_balancing_weights(fit: RegressionFit, row_labels: pd.Index) -> ModelReport:
    """Report the coefficients of an entropy balancing fit, and the weights that they give."""
    submodel = fit.submodel
    glm = fit.glm
    # The rows with y = 1 are the target of the balancing, and the other rows are weighted. In this
    # family the curvature is (1 − y)·exp(η), which is the balancing weight.
    weights = glm.weights * glm.family.curvature(glm.y, glm.eta(submodel.regressors))
    shares = pd.Series(weights / weights.sum(), row_labels, name="weight")[glm.y < 1]

    table = pd.DataFrame({"coef": submodel.basis.transform @ glm.coef}, submodel.matrix.names)
    table = table.iloc[submodel.matrix.in_display_order(np.arange(len(table)))]
    note = (
        f"The weight of each {ROW_NAMES[submodel.problem.outcome_source].format('row')} has the "
        "exponential of these terms as a factor."
    )
    return ModelReport(f"Balancing weights: {submodel.title}", table, [note], weights=shares)


def _extract_fold(fit: RegressionFit, fold: int) -> RegressionFit:
    """Return one fold of a cross-fitted GLM, as an ordinary fit on that fold's training rows.

    All folds are fitted at once, with weights of shape (folds, rows). The rows that a fold holds
    out have the weight zero.
    """
    glm = fit.glm
    is_training_row = glm.weights[fold] > 0
    submodel = replace(fit.submodel, rows=fit.submodel.rows[is_training_row])

    def on_training_rows(values: Array) -> Array:
        return np.broadcast_to(values, glm.weights.shape)[fold, is_training_row]

    # The new submodel has a new basis. It is orthonormal, so projecting the fold's linear predictor
    # onto it gives the coefficients.
    eta = fit.predict("eta", submodel.rows, None)[fold]
    coef = submodel.regressors.project(eta)
    fold_glm = FittedGLM(
        glm.family,
        on_training_rows(glm.y),
        on_training_rows(glm.weights),
        None if glm.offset is None else on_training_rows(glm.offset),
        coef,
        glm.converged[fold],
        glm.divergence[fold],
    )
    return RegressionFit(submodel, fold_glm)


def _present_cox_model(fit: CoxFit) -> ModelReport:
    """Report a Cox model's coefficients for the formula's columns, and its baseline hazard."""
    submodel = fit.submodel
    values = submodel.matrix.values[submodel.rows]
    kept, transform = _identified_cox_columns(fit, values)

    coef = transform @ fit.cox.coef
    covariance = transform @ fit.cox.covariance(submodel.regressors) @ transform.T
    se = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        columns = {"coef": coef, "exp(coef)": np.exp(coef), "std err": se, "z": coef / se}
        baseline = _baseline_hazard(fit, values, kept, coef)
    table = pd.DataFrame(columns, [submodel.matrix.names[j] for j in kept])

    n_events = int(fit.cox.sums.risk_sets.has_event.sum())
    ending = {CAUSE: "an event", CENSORED: "a censored row"}.get(fit.status, "a competing event")
    notes = [
        (
            f"{format_count(len(submodel.rows), 'row')}, of which {n_events:,} end in {ending} "
            "before the horizon. Breslow's method is used for ties and for the baseline hazard. "
            "The standard errors come from the partial likelihood alone."
        )
    ]
    if not n_events:
        table = table[:0]
        notes.append("With no events, the hazard is zero.")
    elif not fit.cox.has_terms:
        table = table[:0]
        notes.append("With so few events, the model is fitted without its terms.")
    return ModelReport(f"Cox model: {submodel.title}", table, notes, baseline=baseline)


def _identified_cox_columns(fit: CoxFit, values: Array) -> tuple[Index, Array]:
    """Choose the columns that get a coefficient, given that the baseline absorbs any constant.

    `values` is the design matrix, with shape (rows, columns). Return the positions of the chosen
    columns, and the matrix of shape (chosen columns, basis columns) that turns the fitted
    coefficients into theirs.
    """
    submodel = fit.submodel
    basis = submodel.basis
    transform = basis.transform
    kept = submodel.matrix.in_display_order(basis.independent_columns)

    # These are the coefficients of the regression of a column of ones on the formula's columns.
    # The basis is orthonormal, so the coefficients on the basis are just its column sums.
    constant = basis.transform @ submodel.regressors.values.sum(axis=0)
    if np.allclose(values @ constant, 1):
        # The columns span the constant, so the first column that contributes to it is dropped. It
        # is the intercept or, in a formula without one, a factor's first level, which becomes the
        # reference. Subtracting a multiple of `constant` makes its coefficient zero.
        contributes = np.abs(constant * basis.scale)[kept] > 1e-6
        reference = kept[contributes][0]
        transform = transform - np.outer(constant, transform[reference]) / constant[reference]
        kept = kept[kept != reference]
    return kept, transform[kept]


def _baseline_hazard(fit: CoxFit, values: Array, kept: Index, coef: Array) -> pd.Series:
    """Return the cumulative hazard at each time, for a row whose `kept` columns are all zero.

    `values` has shape (rows, columns), and `coef` has one coefficient for each kept column.
    """
    # The fit's linear predictor η differs from the reported x·coef by a constant, which must move
    # into the baseline. It is read from the row with the largest η.
    sums = fit.cox.sums
    row = sums.eta.argmax()
    offset = sums.eta[row] - values[row, kept] @ coef
    times = pd.Index(fit.submodel.follow_up.grid, name="time")
    return pd.Series(
        sums.baseline_hazard.cumsum() * np.exp(offset), times, name="cumulative hazard"
    )
