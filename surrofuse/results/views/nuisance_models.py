"""The fitted nuisances, as the user gets to inspect them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import ARM_NAMES, ROW_NAMES, count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.learner_fit import LearnerFit
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.models.balancing import Balancing
from surrofuse.models.glm import GLM
from surrofuse.models.statsmodels_results import as_statsmodels
from surrofuse.problem.follow_up import CAUSE, CENSORED


class ModelReport(Report):
    """A fitted nuisance that is no GLM: the balancing weights, or a Cox model.

    Attributes
    ----------
    params : Series
        The coefficients of the formula's columns.
    table : DataFrame
        They, with whatever else the summary shows of each.
    weights : Series or None
        Of a balancing fit: each observational row's weight. They sum to 1.
    bse : Series or None
        Of a Cox model: the standard errors from its partial likelihood.
    baseline : Series or None
        Of a Cox model: Breslow's cumulative hazard at each time, where every column is zero.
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
        self.table, self.params, self.bse = table, table["coef"], table.get("std err")
        self.weights, self.baseline = weights, baseline
        super().__init__(title, [Table.of(table)] if len(table) else [], notes)

    def summary(self) -> Report:
        """The fit, as a report that prints.

        Returns
        -------
        Report
        """
        return self


def fitted_models(fits: FittedNuisances) -> dict[str, dict[str, Any]]:
    """The listed models by name and arm; when cross-fitting, a list with one for each fold."""
    found: dict[str, dict[str, Any]] = {}
    for fit in (fit for fit in fits if fit.block.nuisance.listed):
        value: Any
        if isinstance(fit, LearnerFit):
            value = list(fit.models)
        elif isinstance(fit, CoxFit):
            value = _cox_report(fit)
        elif isinstance(fit, RegressionFit) and fits.fold is not None:
            value = [_regression(_alone(fit, fold)) for fold in range(len(fits.weights))]
        else:
            value = _regression(fit) if isinstance(fit, RegressionFit) else None
        found.setdefault(fit.block.name, {})[ARM_NAMES[fit.block.arm]] = value
        if isinstance(fit, RegressionFit) and fit.block.columns is not None:
            # One fit recalibrates both arms. Under each, "Intercept" is that arm's own.
            found[fit.block.name] = {ARM_NAMES[a]: _regression(fit, ARM_NAMES[a]) for a in ARMS}
    return found


def _regression(fit: RegressionFit, arm: str = "") -> Any:
    """Statsmodels results, with coefficients for the user's own columns."""
    block, problem = fit.block, fit.block.problem
    labels = problem.sample.index[block.rows]
    if isinstance(fit.glm.family, Balancing):
        return _balancing_report(fit, labels)
    matrix = block.matrix.take(block.rows, 0, trial_only=False)
    if block.interacted:
        matrix = matrix.interacted(problem.treatment, problem.sample.treatment[block.rows])
    kept = matrix.as_shown(block.basis.kept)
    names = [matrix.names[j].replace(f"Intercept[{arm}]", "Intercept") for j in kept]
    columns = pd.DataFrame(matrix.values[:, kept], labels, names)
    name = matrix.formula.split("~")[0].strip() or "fitted outcome"
    transform, build = block.basis.transform[kept], partial(matrix.recipe.build, names)
    return as_statsmodels(fit.glm, block.regressors, columns, transform, name, build)


def _balancing_report(fit: RegressionFit, labels: pd.Index) -> ModelReport:
    block, glm = fit.block, fit.glm
    weights = glm.weights * glm.family.curvature(glm.y, glm.eta(block.regressors))
    shares = pd.Series(weights / weights.sum(), labels, name="weight")[glm.y < 1]
    table = pd.DataFrame({"coef": block.basis.transform @ glm.coef}, block.matrix.names)
    table = table.iloc[block.matrix.as_shown(np.arange(len(table)))]
    note = (
        f"The weight of each {ROW_NAMES[block.problem.outcome_source].format('row')} has the "
        "exponential of these terms as a factor."
    )
    return ModelReport(f"Balancing weights: {block.title}", table, [note], weights=shares)


def _alone(fit: RegressionFit, fold: int) -> RegressionFit:
    """One replicate, as a plain fit on the rows that it used."""
    glm, used = fit.glm, fit.glm.weights[fold] > 0
    block = replace(fit.block, rows=fit.block.rows[used])

    def own(values: Any) -> Any:
        return None if values is None else np.broadcast_to(values, glm.weights.shape)[fold, used]

    coef = block.regressors.project(fit.predict("eta", block.rows, None)[fold])
    inputs = own(glm.y), own(glm.weights), own(glm.offset)
    state = glm.converged[fold], glm.divergence[fold]
    return RegressionFit(block, GLM(glm.family, *inputs, coef, *state))


def _cox_report(fit: CoxFit) -> ModelReport:
    """The coefficients of the user's own columns, and the baseline."""
    block, sums, basis = fit.block, fit.cox.sums, fit.block.basis
    values = block.matrix.values[block.rows]
    # The baseline absorbs a constant. Without an intercept, the first level is the reference.
    constant = basis.transform @ block.regressors.values.sum(axis=0)
    transform, kept = basis.transform, block.matrix.as_shown(basis.kept)
    if np.allclose(values @ constant, 1):
        first = kept[np.abs(constant * basis.scale)[kept] > 1e-6][0]
        transform = transform - np.outer(constant, transform[first]) / constant[first]
        kept = kept[kept != first]
    coef = transform[kept] @ fit.cox.coef
    covariance = transform[kept] @ fit.cox.covariance(block.regressors) @ transform[kept].T
    se = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        columns = {"coef": coef, "exp(coef)": np.exp(coef), "std err": se, "z": coef / se}
        top = sums.eta.argmax()
        baseline = sums.hazard.cumsum() * np.exp(sums.eta[top] - values[top, kept] @ coef)
    table = pd.DataFrame(columns, [block.matrix.names[j] for j in kept])
    what = {CAUSE: "event", CENSORED: "censored row"}.get(fit.status, "competing event")
    events = int(sums.sets.event.sum())
    notes = [
        f"{count(len(block.rows), 'row')}, of which {events:,} end in "
        f"{'an' if what == 'event' else 'a'} {what} before the horizon. Ties and the baseline "
        "are Breslow's. These standard errors are the partial likelihood's own."
    ]
    if not events:
        table, notes = table[:0], [*notes, "With none, its hazard is zero."]
    elif not fit.cox.has_terms:
        table, notes = table[:0], [*notes, "With so few, it is fitted without its terms."]
    times = pd.Index(block.follow_up.grid, name="time")
    cumulative = pd.Series(baseline, times, name="cumulative hazard")
    return ModelReport(f"Cox model: {block.title}", table, notes, baseline=cumulative)
