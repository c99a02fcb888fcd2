"""Run the checks on a finished analysis, and keep what they find together with the analysis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.exchangeability import estimate_gaps, has_trial_outcomes
from surrofuse.diagnostics.fit_warnings import collect_fit_doubts
from surrofuse.errors import Doubt, FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates


@dataclass(frozen=True)
class DiagnosedAnalysis:
    """An analysis, the data frames that it was read from, and the warnings about it."""

    analysis: Analysis
    studies: Studies
    doubts: list[Doubt]
    exchangeability_check: Estimates | str | None
    """The gaps between the trial's observed outcomes and the observational study's predictions.
    If they cannot be estimated, this is the error message that says why. It is None if the trial
    has no outcomes, or if the estimate itself uses them."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle any unused columns that could identify participants."""
        used_columns: set[str] = set()
        for matrix in self.analysis.problem.matrices.values():
            used_columns.update(*matrix.data_columns)
        return vars(self) | {"studies": self.studies.without_identifying_columns(used_columns)}


def diagnose(analysis: Analysis, studies: Studies) -> DiagnosedAnalysis:
    """Collect an analysis's warnings, and compare it with any trial outcomes that it left out."""
    doubts = collect_fit_doubts(analysis)
    problem = analysis.problem
    if problem.targets_trial or not has_trial_outcomes(problem.sample):
        return DiagnosedAnalysis(analysis, studies, doubts, exchangeability_check=None)
    try:
        return DiagnosedAnalysis(
            analysis, studies, doubts, exchangeability_check=estimate_gaps(analysis)
        )
    except (FusionError, np.linalg.LinAlgError) as error:
        # The comparison is only a check, so its failure must not stop the fit.
        return DiagnosedAnalysis(analysis, studies, doubts, exchangeability_check=str(error))


def pool_doubts(doubts_by_imputation: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """Return each distinct warning once, with the number of imputations in which it arose."""
    tally: Counter[Doubt] = Counter()
    for doubts in doubts_by_imputation:
        distinct_doubts = list(dict.fromkeys(doubts))
        tally.update(distinct_doubts)
    n_imputations = len(doubts_by_imputation)
    if n_imputations == 1:
        return list(tally)
    return [
        replace(doubt, text=f"In {times} of {n_imputations} imputations: {doubt.text}")
        for doubt, times in tally.items()
    ]
