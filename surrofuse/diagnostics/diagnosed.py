"""A finished fit, with what is needed to question it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.exchangeability import gaps, has_trial_outcomes
from surrofuse.diagnostics.fit_warnings import find_doubts
from surrofuse.errors import Doubt, FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates


@dataclass(frozen=True)
class DiagnosedAnalysis:
    """An analysis, the frames that it was read from, and the doubts about it."""

    analysis: Analysis
    studies: Studies
    doubts: list[Doubt]
    check: Estimates | str | None
    """The gaps in the trial's unused outcomes; why they give none; or None if there are none."""

    def __getstate__(self) -> dict[str, Any]:
        matrices = self.analysis.problem.matrices.values()
        used = {name for matrix in matrices for uses in matrix.uses for name in uses}
        return vars(self) | {"studies": self.studies.keeping(used)}


def diagnose(analysis: Analysis, studies: Studies) -> DiagnosedAnalysis:
    """Look for doubts about an estimate, and check it against any unused outcomes of the trial."""
    doubts, problem = find_doubts(analysis), analysis.problem
    if problem.targets_trial or not has_trial_outcomes(problem.sample):
        return DiagnosedAnalysis(analysis, studies, doubts, None)
    try:
        return DiagnosedAnalysis(analysis, studies, doubts, gaps(analysis))
    except (FusionError, np.linalg.LinAlgError) as error:
        return DiagnosedAnalysis(analysis, studies, doubts, str(error))


def pooled_doubts(found: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """Each imputation's doubts, given once with their count."""
    tally = Counter(doubt for doubts in found for doubt in dict.fromkeys(doubts))
    if len(found) == 1:
        return list(tally)
    return [
        replace(doubt, text=f"In {times} of {len(found)} imputations: {doubt.text}")
        for doubt, times in tally.items()
    ]
