"""Dropout from the trial that depends on more than its censoring weights allow for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.extrapolation import MATERIAL
from surrofuse.diagnostics.overlap import numeric_columns
from surrofuse.errors import ARM_NAMES, Doubt, InputWarning
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.units import sum_within_units
from surrofuse.models.cox import Breslow
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL

BEFORE_LANDMARK = 0.0005
"""In each arm, so that one sound fit in a thousand is warned of."""
BETWEEN_SUBGROUPS = 0.01
"""Lax, since all that follows is a subgroup's own Kaplan-Meier weights, which are valid too."""
BEYOND_THE_SCORE, PROGNOSTIC = 0.005, 0.05
"""Bias needs both: terms that predict dropout, and that predict the event too."""


class ScoreTest(NamedTuple):
    """The score test for adding some columns to a Cox model. With no terms, the log-rank test."""

    pvalue: float
    direction: Array
    """One Newton step in their coefficients."""
    strongest: int
    """The column with the largest score, in its own SDs."""
    gain: float = 0.0
    """The score times that step."""


def score_test(
    sample: Sample, rows: Index, sums: Breslow, new: Array, old: Array | None = None
) -> ScoreTest:
    """Test the `new` columns, given the `old` ones that the model has.

    The model's own variance misleads with weights, clusters or one event in a rare level, and the
    robust one where a level has no events. So the smaller statistic is taken.
    """
    k, spread = 0 if old is None else old.shape[1], new.std(axis=0)
    x = (new - new.mean(axis=0)) / np.where(
        spread > 1e-12 * np.abs(new).max(axis=0), spread, np.inf
    )
    x = x if old is None else np.hstack([old, x])
    information = sums.system(Regressors(x))[1]
    partial = np.eye(x.shape[1])[:, k:]
    partial[:k] = -np.linalg.pinv(information[:k, :k]) @ information[:k, k:]
    information = partial.T @ information @ partial
    units = sum_within_units(partial.T @ sums.score_residuals(x), sample, rows)
    values, vectors = np.linalg.eigh(information)
    kept = values > 1e-8 * max(sums.events.sum(), 1e-300)
    if not kept.any():
        return ScoreTest(1.0, np.zeros(new.shape[1]), 0)
    root, score = vectors[:, kept] / np.sqrt(values[kept]), units.sum(axis=1)
    white, each = score @ root, root.T @ units
    by_model = white @ white * np.mean(sums.weights) / np.mean(sums.weights**2)
    statistic = min(by_model, white @ np.linalg.pinv(each @ each.T) @ white)
    direction = root @ white / np.where(spread > 0, spread, np.inf)
    pvalue = float(special.chdtrc(kept.sum(), statistic))
    return ScoreTest(pvalue, direction, int(np.abs(score).argmax()), white @ white)


def dropout_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Dropout by the covariates before a landmark, or by more than the score in the trial."""
    if analysis.problem.sample.at_risk is not None:
        yield from _before_the_landmark(analysis.problem)
    if analysis.problem.targets_trial and analysis.problem.options.endpoint is not None:
        yield from _beyond_the_score(analysis)


def dropout_differs(problem: Problem, subgroup: Array) -> bool:
    """Whether a subgroup drops out of the trial before the landmark unlike the rest of its arm."""
    sample = problem.sample
    for rows in (sample.rows(TRIAL, arm) for arm in ARMS if sample.at_risk is not None):
        sums = Breslow(sample.survival.trial_risk_sets(rows), sample.weights[rows], 0.0 * rows)
        if score_test(sample, rows, sums, 1.0 * (subgroup[rows, None] > 0))[0] < BETWEEN_SUBGROUPS:
            return True
    return False


def _before_the_landmark(problem: Problem) -> Iterator[Doubt]:
    sample, follow_up = problem.sample, replace(problem.sample.survival, unmeasured=False)
    baseline = {k: v for k, v in sample.variables.items() if k not in problem.surrogates}
    if not baseline or not follow_up.censored[: sample.n_rct].any():
        return
    names, columns = zip(*numeric_columns(baseline), strict=True)
    for arm in ARMS:
        rows = sample.rows(TRIAL, arm)
        sums = Breslow(follow_up.trial_risk_sets(rows), sample.weights[rows], 0.0 * rows)
        test = score_test(sample, rows, sums, np.column_stack([each[rows] for each in columns]))
        if test.pvalue < BEFORE_LANDMARK:
            yield Doubt(
                InputWarning,
                "dropout before the landmark",
                None,
                f"In the trial's {ARM_NAMES[arm]} arm, censoring before the landmark depends on "
                f"the covariates, most on {names[test.strongest]!r} (p<0.001). The censoring "
                "weights are the whole arm's, so the estimate may be biased. If that column only "
                "marks when patients enrolled, leave it out of the formulas. Otherwise use an "
                "earlier landmark, or subgroups() by it, which weights each level on its own.",
            )


def _beyond_the_score(analysis: Analysis) -> Iterator[Doubt]:
    fits, sample = analysis.splits[0], analysis.problem.sample
    terms = analysis.problem.matrices["outcome"].without(analysis.problem.treatment)
    for arm in ARMS:
        censoring, event = (fits.blocks[name, arm] for name in ("trial_censoring", "trial_event"))
        assert isinstance(censoring, CoxFit) and isinstance(event, CoxFit)
        if censoring.block.nuisance.formula.exists:  # the user has named its terms
            return
        rows, score = event.block.rows, event.block.regressors.values
        dropout = score_test(sample, rows, censoring.cox.sums, terms.values[rows], score)
        if dropout.pvalue >= BEYOND_THE_SCORE:
            continue
        along = terms.values[rows] @ dropout.direction[:, None]
        events = score_test(sample, rows, event.cox.sums, along, score)
        # To first order the bias is the censored rows' excess of that direction, times what it adds
        # to their chance of the event, and times their weight in the pseudo-outcome.
        censored, weights = event.block.follow_up.censored[rows], sample.weights[rows]
        chance = np.mean(Quantities(fits, arm, rows).observed[censored])
        bias = dropout.gain * events.direction.item() * chance * (1 - chance) / weights.sum()
        bias *= analysis.problem.scale[1] / (1 - censored.mean() / 2)
        if events.pvalue < PROGNOSTIC and abs(bias) > MATERIAL * analysis.estimate.se:
            yield Doubt(
                InputWarning,
                "selective dropout",
                arm,
                f"In the trial's {ARM_NAMES[arm]} arm, censoring and the event both depend on "
                f"terms that the prognostic score misses, most on "
                f"{terms.names[dropout.strongest]!r}, which biases the estimate. Name the terms on "
                "which censoring depends, as in censoring='~ .'.",
            )
