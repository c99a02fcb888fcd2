"""A finished fit, with what is needed to question it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.doubts import find_doubts
from surrofuse.errors import Doubt
from surrofuse.inference.analysis import Analysis


@dataclass(frozen=True)
class Fitted:
    """An analysis, the frames that it was read from, and the doubts about it."""

    analysis: Analysis
    studies: Studies
    doubts: list[Doubt]

    @classmethod
    def of(cls, analysis: Analysis, studies: Studies) -> Fitted:
        """Estimate the variance, and look for doubts."""
        return cls(analysis, studies, find_doubts(analysis))

    def __getstate__(self) -> dict[str, Any]:
        used = self.analysis.problem.sample.variables
        return vars(self) | {"studies": self.studies.keeping(used)}


def pooled_doubts(found: Sequence[Sequence[Doubt]]) -> list[Doubt]:
    """Each imputation's doubts, given once with their count."""
    tally = Counter(doubt for doubts in found for doubt in dict.fromkeys(doubts))
    if len(found) == 1:
        return list(tally)
    return [
        replace(doubt, text=f"In {times} of {len(found)} imputations: {doubt.text}")
        for doubt, times in tally.items()
    ]
