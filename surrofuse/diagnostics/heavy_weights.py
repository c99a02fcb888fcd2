"""Doubts about weights that fall on a few rows."""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import Array
from surrofuse.diagnostics.overlap import selection_weights, term_weights, with_selection
from surrofuse.errors import ARM_NAMES, Doubt, OverlapWarning, count_of
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.standard import SELECTION
from surrofuse.sources import TRIAL

FEW_ROWS = 3
HANDFUL, SMALL_SHARE = 15, 0.05
"""Extreme weights have an effective sample size under both: so many rows, and this share."""


def weight_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """At most one for each arm of each study."""
    advice = f"See overlap(). {analysis.equation.if_unstable}"
    own = [entry for split in analysis.splits for entry in term_weights(analysis, split)]
    for place, (arm, source, weight) in enumerate([*own, *_selection_weights(analysis)]):
        few, rows = (
            min(FEW_ROWS, len(weight) // 10 + 1),
            count_of(len(weight), source),
        )
        if len(weight) <= 4 or not weight.any():
            continue
        shares = weight / weight.sum()
        heaviest, effective = np.partition(shares, -few)[-few:].sum(), 1 / (shares @ shares)
        if heaviest > 0.5 and place < len(own):
            text = f"{heaviest:.0%} of the weight falls on {few} of {rows}. {advice}"
        elif effective < min(HANDFUL, SMALL_SHARE * len(weight)):
            text = (
                f"the {rows} have an effective sample size of {effective:.0f} once weighted like "
                "the trial's, so the estimate rests on the outcome model's extrapolation. See "
                "overlap()."
            )
        else:
            continue
        yield Doubt(
            OverlapWarning, "heavy weights", (arm, source), f"For the {ARM_NAMES[arm]} arm, {text}"
        )


def _selection_weights(analysis: Analysis) -> list[tuple[int, str, Array]]:
    """The selection weights that an estimator without any would need, if the studies differ."""
    fits, problem = analysis.splits[0], analysis.problem
    if SELECTION.name in problem.nuisances or problem.subgroup is not None:
        return []
    for block in (fit.block for fit in fits if fit.block.nuisance is problem.outcome):
        centre = block.matrix.values[problem.sample.measured(TRIAL, block.arm)].mean(axis=0)
        # Normal columns at a squared Mahalanobis distance d leave a share exp(−d) of the rows.
        distance = len(block.rows) * ((centre @ block.basis.transform) ** 2).sum() - 1
        if len(block.rows) * np.exp(-2 * distance) < 5 * HANDFUL:
            return list(selection_weights(with_selection(analysis)))
    return []
