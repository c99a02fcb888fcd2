"""Measure how well each learner predicts held-out rows, and warn of one that predicts poorly.

A learner is a machine-learning model that replaces a nuisance model's GLM. It is cross-fitted: the
rows are split into folds, and each fold is predicted by a fit to the others. The split may be
repeated. The loss is the log loss for a binary response, and otherwise the squared error. Mean
losses use any sampling weights, because the learners are fitted with those weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import format_number
from surrofuse.errors import ARM_NAMES, Doubt, InferenceWarning
from surrofuse.fitting.fitted_nuisances import FittedNuisances, SubmodelKey
from surrofuse.fitting.glm_fit import fit_regression
from surrofuse.fitting.learner_fit import LearnerFit
from surrofuse.fitting.rare_levels import fill_undetermined_coefficients
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.quantities import Quantities

MAX_RATIO_TO_CONSTANT = 1.02
MAX_RATIO_TO_GLM = 1.25
"""A learner's loss may be these multiples of the loss of a constant, and of the GLM's loss."""


class _Losses(NamedTuple):
    """The losses of three ways to predict. Each array has the shape (fitting rows,).

    The learner's and the GLM's are out of fold. The constant is the mean of all the fitting rows.
    """

    learner: Array
    constant: Array
    glm: Array
    weights: Array
    """The rows' sampling weights."""

    def average(self, row_losses: Array) -> float:
        """Return the weighted mean of one of the three arrays of losses."""
        return float(np.average(row_losses, weights=self.weights))


def tabulate_learner_losses(analysis: Analysis) -> pd.DataFrame:
    """Tabulate each learner's mean out-of-fold loss, with those of a constant and of the GLM."""
    records = []
    for fit, losses in _losses_by_learner(analysis):
        submodel = fit.submodel
        metric = "log loss" if submodel.family.binary else "MSE"
        means = map(losses.average, (losses.learner, losses.constant, losses.glm))
        records.append(
            (submodel.name, ARM_NAMES[submodel.arm], fit.learner.description, metric, *means)
        )
    columns = ["nuisance", "arm", "learner", "metric", "loss", "loss_of_constant", "loss_of_glm"]
    return pd.DataFrame(records, columns=columns).set_index(["nuisance", "arm"])


def learner_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn of a learner that was already fitted, or is clearly worse than a simpler model."""
    for name, learner in analysis.problem.options.learners.items():
        if learner.prefitted:
            message = (
                f"The {name} learner is frozen (already fitted), in whole or in part, so it is not "
                "cross-fitted. If it was fitted on any of these rows, the standard errors are too "
                "small. Pass an unfitted model."
            )
            yield Doubt(InferenceWarning, "frozen learner", name, message)

    for fit, losses in _losses_by_learner(analysis):
        if _is_clearly_worse(losses, losses.constant, MAX_RATIO_TO_CONSTANT):
            rival = "a constant"
            rival_loss = losses.average(losses.constant)
        elif _is_clearly_worse(losses, losses.glm, MAX_RATIO_TO_GLM):
            rival = "the GLM of the same formula"
            rival_loss = losses.average(losses.glm)
        else:
            continue
        learner_loss = losses.average(losses.learner)
        message = (
            f"The learner of the {fit.submodel.title}, {fit.learner.description}, predicts worse "
            f"than {rival}: its out-of-fold loss is {format_number(learner_loss)} against "
            f"{format_number(rival_loss)}. The estimate cannot be trusted with this learner. "
            "Tune or regularise the learner, or remove it from learners=."
        )
        yield Doubt(InferenceWarning, "poor learner", fit.submodel.title, message)


def _is_clearly_worse(losses: _Losses, rival: Array, max_ratio: float) -> bool:
    """Say whether the learner's loss exceeds `max_ratio` times a rival's, and not just by chance.

    `rival` has the rival's loss in each row. The excess must be over two standard errors, unless
    the learner's mean loss is more than twice the rival's.
    """
    learner_loss = losses.average(losses.learner)
    rival_loss = losses.average(rival)
    mean_excess = learner_loss - rival_loss
    deviations = losses.learner - rival - mean_excess
    standard_error = np.linalg.norm(losses.weights * deviations) / losses.weights.sum()
    significant = mean_excess > 2 * standard_error
    doubled = learner_loss > 2 * rival_loss
    return bool(learner_loss > max_ratio * rival_loss and (significant or doubled))


def _losses_by_learner(analysis: Analysis) -> Iterator[tuple[LearnerFit, _Losses]]:
    """Yield each fitted learner with its rows' losses, averaged over the repeated splits."""
    for key, fit in analysis.splits[0].submodel_fits.items():
        if isinstance(fit, LearnerFit):
            yield fit, _average_over_splits(analysis, key)


def _average_over_splits(analysis: Analysis, key: SubmodelKey) -> _Losses:
    """Average each row's losses over the splits in which the submodel was fitted on that row.

    The splits can differ in their fitting rows. For example, the selection model excludes an
    observational row whose level is absent from the trial's rows in the other folds.
    """
    sample = analysis.problem.sample
    totals = np.zeros((3, sample.n))
    n_splits = np.zeros(sample.n)
    for fits in analysis.splits:
        rows = fits.submodel_fits[key].submodel.rows
        totals[:, rows] += _out_of_fold_losses(fits, key)
        n_splits[rows] += 1
    is_used = n_splits > 0
    learner, constant, glm = totals[:, is_used] / n_splits[is_used]
    return _Losses(learner, constant, glm, sample.weights[is_used])


@np.errstate(all="ignore")
def _out_of_fold_losses(fits: FittedNuisances, key: SubmodelKey) -> Array:
    """Return one split's losses for the learner, a constant and the GLM, with shape (3, rows)."""
    fit = fits.submodel_fits[key]
    assert isinstance(fit, LearnerFit) and fits.fold is not None
    submodel = fit.submodel
    rows = submodel.rows
    # From an array of shape (folds, rows), this index takes each row's value in its own fold.
    held_out = (fits.fold[rows], np.arange(len(rows)))
    y = np.broadcast_to(fit.inputs["response"], fit.inputs["weights"].shape)[held_out]

    # The GLM is cross-fitted on the same folds, with the usual rule for levels that a fold lacks.
    [glm] = fill_undetermined_coefficients(
        [fit_regression(submodel, fit.inputs, start_from=None)], fits.weights, cross_fitted=True
    )
    by_glm = submodel.family.mean(glm.predict("eta", rows, submodel.arm)[held_out])
    by_learner = Quantities(fits, submodel.arm, rows).mean(submodel.name)
    by_constant = np.full(len(y), np.average(y, weights=fits.problem.sample.weights[rows]))
    predictions = np.stack([by_learner, by_constant, by_glm])
    if not submodel.family.binary:
        return (y - predictions) ** 2
    predictions = predictions.clip(1e-12, 1 - 1e-12)
    return -y * np.log(predictions) - (1 - y) * np.log1p(-predictions)
