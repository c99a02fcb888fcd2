"""The fits behind one result: a single fit, or one fit for each imputed data set.

A large fit takes much memory, so a set may keep only a summary of each fit, and fit the model again
when its analysis is needed. Code that works on a set should therefore follow two rules. Read what
the fits have in common from `first`, and what is stored from `parameters` and `summaries`. Loop
over the analyses one at a time, and never collect them in a list.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.errors import Doubt, FusionError
from surrofuse.imputation.missing_cells import ImputationRecord
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.parallel import with_progress
from surrofuse.problem.problem import Problem


class RefitError(FusionError):
    """Fitting a model again did not reproduce its stored estimate.

    Code that catches a `FusionError` in order to skip one estimate must let this error through,
    because it puts every estimate in doubt.
    """


class FitSummary(NamedTuple):
    """The small part of a fit, which is always kept in memory."""

    parameters: Estimates
    """The effect and the two arm means."""
    doubts: list[Doubt]
    exchangeability_check: Estimates | str | None
    """The comparison with the trial's observed outcomes, as in `DiagnosedAnalysis`."""

    @classmethod
    def from_fit(cls, fit: DiagnosedAnalysis) -> "FitSummary":
        """Summarise a finished fit."""
        return cls(fit.analysis.parameters, fit.doubts, fit.exchangeability_check)


class FitSet(ABC):
    """One or more fits of the same model. Iterating over the set yields each fit's analysis.

    Attributes
    ----------
    summaries : tuple of FitSummary
        One summary for each fit.
    imputed : ImputationRecord or None
        The record of the imputation, if the package imputed the missing values itself.
    progress : bool or None
        Whether work on the whole set shows a progress bar, as the user asked in `fit`.
    """

    def __init__(
        self,
        summaries: Sequence[FitSummary],
        imputed: ImputationRecord | None,
        progress: bool | None,
    ) -> None:
        self.summaries = tuple(summaries)
        self.imputed = imputed
        self.progress = progress

    @abstractmethod
    def analysis(self, k: int) -> Analysis:
        """Return the k-th analysis, which may mean fitting the model again."""

    @abstractmethod
    def given_studies(self, k: int) -> Studies:
        """Return the k-th fit's data as the user gave them, with any missing values."""

    def completed_studies(self, k: int, only: str | None = None) -> Studies:
        """Return the k-th fit's data with its imputed values, in both sources or in `only` one."""
        if self.imputed is None:
            return self.given_studies(k)
        return self.imputed.completed(k, only)

    def __len__(self) -> int:
        return len(self.summaries)

    def __iter__(self) -> Iterator[Analysis]:
        return map(self.analysis, range(len(self)))

    def positions_with_progress(self) -> Iterator[int]:
        """Yield 0, 1, ... for the fits, with a progress bar if there are several."""
        return with_progress(range(len(self)), "Imputations", len(self) > 1 and self.progress)

    @property
    def first(self) -> Analysis:
        """The first analysis. It is always in memory, and all fits share its equation."""
        return self.analysis(0)

    @property
    def problem(self) -> Problem:
        """The first fit's problem, whose formulas and options all fits share."""
        return self.first.problem

    @property
    def studies(self) -> Studies:
        """The first fit's data as given, whose roles and labels all fits share."""
        return self.given_studies(0)

    @cached_property
    def parameters(self) -> Estimates:
        """The effect and the arm means, pooled by Rubin's rules if there are several fits."""
        return Estimates.pool(summary.parameters for summary in self.summaries)


class StoredFits(FitSet):
    """Fits that are all kept in memory: the result of a plain `fit`, or the input of `pool`."""

    def __init__(self, fits: Sequence[DiagnosedAnalysis]) -> None:
        summaries = [FitSummary.from_fit(fit) for fit in fits]
        super().__init__(summaries, imputed=None, progress=fits[0].analysis.method.progress)
        self._fits = tuple(fits)

    def analysis(self, k: int) -> Analysis:
        """Return the k-th analysis."""
        return self._fits[k].analysis

    def given_studies(self, k: int) -> Studies:
        """Return the k-th fit's data."""
        return self._fits[k].studies
