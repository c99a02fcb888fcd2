"""Warn of an estimate with a few influential observations, or with an outsize standard error."""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.display.numbers import number
from surrofuse.errors import Doubt, OverlapWarning
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.quantities import Quantities
from surrofuse.sources import FOLLOWED, TRIAL

FEW_ROWS, MOST_OF_THE_VARIANCE = 3, 0.75
INFLATED, UNUSABLE = 3.0, 10.0
"""Multiples of the standard error that plain means of the same rows would have."""


def unstable_estimate(analysis: Analysis) -> Iterator[Doubt]:
    """At most one warning, which names the rows behind it."""
    sample, estimate = analysis.problem.sample, analysis.estimate
    squares = analysis.row_influence**2
    top = np.argpartition(-squares, FEW_ROWS)[:FEW_ROWS]
    top = top[np.argsort(-squares[top])]
    top = top[squares[top] >= 0.05 * squares[top[0]]]
    share = squares[top].sum() / max(squares.sum(), 1e-300)

    # Resamples have their own warnings, and plain sums far from zero their own note.
    se = np.sqrt(squares.sum()) if estimate.replicates else float(estimate.se)
    unit = abs(analysis.problem.scale[1])
    plain = unit * plain_se(analysis)
    outcomes = analysis.problem.trusted_outcomes
    spread = unit * (1 if analysis.problem.family.binary else np.ptp(outcomes))
    ratio = min(se, analysis.normalized_se or np.inf) / plain
    size = f"standard error, {number(se)}, is {se / plain:.3g} times that of plain means"
    fewest = min(sample.n_rct, len(analysis.problem.rows(analysis.problem.outcome_source, None)))
    if ratio > UNUSABLE or (analysis.problem.family.binary and se > spread / 2):
        verdict = f"The estimate is unusable: its {size}. "
    elif abs(estimate.effect) > spread and not analysis.normalized_se:
        verdict = "The estimate is unusable: the effect exceeds the outcome's whole range. "
    elif ratio > INFLATED:
        verdict = f"The estimate is unstable, as the models have too many terms: its {size}. "
    elif share > MOST_OF_THE_VARIANCE and fewest >= 10 * FEW_ROWS:
        verdict = "The estimate is unstable: it rests on a few influential observations. "
    else:
        return
    yield Doubt(
        OverlapWarning,
        "unstable estimate",
        None,
        f"{verdict}{share:.0%} of the variance comes from {sample.named(top)}"
        f"{_extreme_variable(analysis, top[0])}. {analysis.equation.if_unstable}",
        sample.named(top),
    )


def plain_se(analysis: Analysis) -> float:
    """The standard error with no weights and no adjustment, were the studies alike.

    The trial then contributes the variance that the outcome model explains, and the observational
    study the rest. Each gets at least a tenth, in case the model fits by accident.
    """
    problem, sample, fits = analysis.problem, analysis.problem.sample, analysis.splits[0]
    source = problem.outcome_source
    known = Quantities(fits, None, problem.rows(source, None))
    variance, unexplained = known.observed.var(), 1.0
    if source != FOLLOWED:  # the observational study may explain nothing of the trial's outcomes
        with np.errstate(all="ignore"):
            share = np.var(known.observed - known.mean("outcome")) / variance
        unexplained = np.clip(np.nan_to_num(share), 0.1, 0.9)
    if problem.family.binary:  # risks may be nearer a half in the trial
        risk = np.nan_to_num(Quantities(fits, None, sample.rows(TRIAL)).outcome).clip(0, 1).mean()
        variance = max(variance, risk * (1 - risk))
    trial = sum(1 / sample.effective_size(sample.rows(TRIAL, arm)) for arm in ARMS)
    other = sum(1 / sample.effective_size(problem.rows(source, arm)) for arm in ARMS)
    other *= 2 / len(problem.arms_of(source))  # rows that serve both arms are half of each
    if sample.follow_up is not None:  # a censored row tells less than one whose outcome is known
        other /= max(1 - problem.follow_up_of(source).censored[known.index].mean(), 0.1)
    return float(np.sqrt(variance * ((1 - unexplained) * trial + unexplained * other)))


def _extreme_variable(analysis: Analysis, row: int) -> str:
    scores = {
        name: abs(values[row] - np.nanmean(values)) / (np.nanstd(values) or np.inf)
        for name, values in analysis.problem.sample.variables.items()
        if isinstance(values, np.ndarray) and row < len(values)
    }
    name = max(scores, key=scores.__getitem__, default=None)
    if name is None or not scores[name] > 3:
        return ""
    return f"; the first lies {scores[name]:.0f} standard deviations out in {name!r}"
