"""How well each learner predicts the rows that it did not see."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.numbers import number
from surrofuse.errors import ARM_NAMES, Doubt, InferenceWarning
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import fit_regression
from surrofuse.fitting.learner_fit import LearnerFit
from surrofuse.fitting.rare_levels import completed
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.quantities import Quantities

RIVALS = {"a constant": 1.02, "the GLM of the same formula": 1.25}
"""By what factor a learner's loss may exceed each rival's."""


def learner_losses(analysis: Analysis) -> pd.DataFrame:
    """Each learner's out-of-fold loss, beside those of a constant and of the GLM."""
    records = []
    for fit, losses in _losses(analysis):
        block, metric = fit.block, "log loss" if fit.block.family.binary else "MSE"
        labels = block.name, ARM_NAMES[block.arm], fit.learner.description, metric
        records.append((*labels, *losses.mean(axis=1)))
    columns = ["nuisance", "arm", "learner", "metric", "loss", "loss_of_constant", "loss_of_glm"]
    return pd.DataFrame(records, columns=columns).set_index(columns[:2])


def learner_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """A learner that is not refitted, or that is clearly worse than doing without it."""
    for name, learner in analysis.problem.options.learners.items():
        if learner.prefitted:
            yield Doubt(
                InferenceWarning,
                "frozen learner",
                name,
                f"The {name} learner is frozen, in whole or in part, so it is not cross-fitted. "
                "If it was fitted on any of these rows, the standard errors are too small. Pass "
                "it unfitted.",
            )
    for fit, (own, *others) in _losses(analysis):
        for (rival, factor), other in zip(RIVALS.items(), others, strict=True):
            excess = own - other
            clear = excess.mean() > 2 * excess.std() / np.sqrt(len(excess))
            if own.mean() > factor * other.mean() and (clear or own.mean() > 2 * other.mean()):
                yield Doubt(
                    InferenceWarning,
                    "poor learner",
                    fit.block.title,
                    f"The learner of the {fit.block.title}, {fit.learner.description}, predicts "
                    f"worse than {rival}: its out-of-fold loss is {number(own.mean())} against "
                    f"{number(other.mean())}. The estimate cannot be trusted with it. Tune or "
                    "regularise it, or leave it out of learners=.",
                )
                break


def _losses(analysis: Analysis) -> Iterator[tuple[LearnerFit, Array]]:
    """Each row's loss under the learner and its rivals, averaged over the splits."""
    for key, fit in analysis.splits[0].blocks.items():
        if isinstance(fit, LearnerFit):
            per_split = [_row_losses(fits, key) for fits in analysis.splits]
            shortest = min(losses.shape[1] for losses in per_split)
            yield fit, np.mean([losses[:, :shortest] for losses in per_split], axis=0)


@np.errstate(all="ignore")
def _row_losses(fits: FittedNuisances, key: tuple[str, int | None]) -> Array:
    fit = fits.blocks[key]
    assert isinstance(fit, LearnerFit) and fits.fold is not None
    block, rows = fit.block, fit.block.rows
    held_out = fits.fold[rows], np.arange(len(rows))
    y = np.broadcast_to(fit.inputs["response"], fit.inputs["weights"].shape)[held_out]
    [glm] = completed([fit_regression(block, fit.inputs, None, False)], fits.weights, True)
    guesses = np.stack(
        [
            Quantities(fits, block.arm, rows).mean(block.name),
            np.full(len(y), y.mean()),
            block.family.mean(glm.predict("eta", rows, block.arm)[held_out]),
        ]
    )
    if not block.family.binary:
        return (y - guesses) ** 2
    guesses = guesses.clip(1e-12, 1 - 1e-12)
    return -y * np.log(guesses) - (1 - y) * np.log1p(-guesses)
