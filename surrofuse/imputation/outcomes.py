"""What the imputation must see besides the formulas' terms: the outcome, and the study's design.

Without the outcome, imputed values would be unrelated to it, and its model's slopes would shrink.
Rows are counted as in a `Sample`.
"""

from collections.abc import Iterator

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import Outcome
from surrofuse.imputation.sampler.posterior import (
    BINOMIAL,
    GAMMA,
    NORMAL,
    POISSON,
    QUASI_POISSON,
    Likelihood,
)
from surrofuse.models.families import Family
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING
from surrofuse.problem.problem import Problem

FEWEST_OUTCOMES = 10
"""Fewer outcomes than this, or events other than those of interest, would add more noise than
information."""
FEW_STRATA = 10
"""Known probabilities with no more values than this each mark a stratum of the randomization."""


def outcomes_of(problem: Problem, rows: Index) -> list[Outcome]:
    """The outcome in some rows of one study. Each study has its own model of it."""
    sample = problem.sample
    in_trial = rows[0] < sample.n_rct
    if in_trial and sample.trial_outcome is None:
        return []
    y = (np.asarray(sample.trial_outcome) if in_trial else sample.outcome)[rows]
    known = np.isfinite(y)
    if sample.follow_up is None:
        return modelled(_likelihood(problem.family), y, known)
    follow_up = (sample.trial_follow_up if in_trial else None) or sample.follow_up
    horizon = follow_up.endpoint.horizon
    time = np.where(known, follow_up.time[rows], 0.0)
    return list(_hazards(time, follow_up.status[rows], known, horizon))


def modelled(likelihood: Likelihood, y: Array, known: Array) -> list[Outcome]:
    """The outcome to model, unless too few rows have it or they are all alike."""
    if known.sum() < FEWEST_OUTCOMES or np.ptp(y[known]) == 0:
        return []
    return [Outcome(likelihood, y, known)]


def _likelihood(family: Family) -> Likelihood:
    """The family's, with a link under which no linear predictor gives an impossible mean."""
    if family.binary:
        return BINOMIAL
    if not isinstance(family.glm.link, sm.links.Log):
        return NORMAL
    return GAMMA if isinstance(family.glm, sm.Gamma | sm.InverseGaussian) else QUASI_POISSON


def _hazards(time: Array, status: Array, known: Array, horizon: float) -> Iterator[Outcome]:
    """A Cox model of each cause and of censoring, as the analysis has up to the horizon.

    Being missing may depend on later follow-up too. That has models of its own, so the hazards need
    not stay proportional past the horizon.
    """
    for ending in (CAUSE, COMPETING, CENSORED):
        late = time >= horizon if ending == CENSORED else time > horizon
        for at_risk, period, until in ((known, ~late, horizon), (known & late, late, np.inf)):
            event = at_risk & period & (status == ending)
            fewest = 1 if ending == CAUSE and until == horizon else FEWEST_OUTCOMES
            # Where a study closes on one day, its last censored rows tell nothing of themselves.
            if (event & (time < time[known].max(initial=0))).sum() >= fewest:
                yield Outcome(POISSON, 1.0 * event, at_risk, np.minimum(time, until))


def design_predictors(problem: Problem, rows: Index) -> Iterator[tuple[str, Array]]:
    """What else the analysis knows of some rows of one study, by name."""
    sample = problem.sample
    known, in_trial = sample.known_propensity, rows[0] < sample.n_rct
    if known is not None and rows[-1] < len(known) and len(levels := np.unique(known[rows])) > 1:
        p = known[rows, None]
        # An arm's rows are weighted by 1/p or 1/(1 − p), and stratum by stratum if there are few.
        columns = (
            p == levels[1:] if len(levels) <= FEW_STRATA else np.hstack([p, 1 / p, 1 / (1 - p)])
        )
        yield "the known propensity", columns
    if in_trial and sample.at_risk is not None:
        follow_up = sample.survival
        early = sample.at_risk, follow_up.ended, follow_up.outcome > 0, follow_up.outcome
        yield "follow-up to the landmark", np.column_stack(early)[rows]
    elif in_trial and sample.trial_outcome is not None:
        followed = np.isfinite(sample.trial_outcome[rows, None])
        if 0 < followed.mean() < 1:
            yield "whether the outcome is known", followed
    elif not in_trial and sample.lacks_outcome is not None and sample.lacks_outcome[rows].any():
        yield "whether the outcome is known", ~sample.lacks_outcome[rows, None]
