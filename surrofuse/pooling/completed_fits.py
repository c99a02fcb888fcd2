"""The fits to completed data sets, kept as their imputed cells and made again when asked for.

A fit holds several times its frames, in matrices and fitted values. Its estimates take next to
nothing, and are all that a summary needs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis, diagnose
from surrofuse.imputation.missing_cells import Imputed
from surrofuse.inference.analysis import Analysis, Method, analyse
from surrofuse.inference.equation import Equation
from surrofuse.inference.estimates import Estimates
from surrofuse.parallel import one_blas_thread

SMALL = 40_000
"""A fit whose outcome matrix has no more cells than this takes a few MB, and is kept from the
start."""
REMEMBERED = 2_000_000
"""Larger fits are kept once they have been asked for, up to so many cells in all: some 200 MB."""


class CompletedFits:
    """Makes the fit to any one of the completed data sets, and remembers a bounded few.

    Parameters
    ----------
    record : Imputed
    equation : Equation
    method : Method
    cells : int
        The size of the outcome model's matrix.
    """

    def __init__(self, record: Imputed, equation: Equation, method: Method, cells: int) -> None:
        self.record, self.equation, self.cells = record, equation, cells
        self.method = replace(method, n_jobs=1, progress=False)
        self._kept: dict[int, Analysis] = {}
        self._last: dict[int, Analysis] = {}

    def fit(self, k: int) -> Analysis:
        """The k-th, from its frames."""
        return analyse(self.equation, self.record.gaps.read(self.record.completed(k)), self.method)

    def analysis(self, k: int) -> Analysis:
        """The k-th, from memory if it is there."""
        if k not in self._kept and k not in self._last:
            self._last = {}
            room = k == 0 or len(self._kept) * self.cells < REMEMBERED
            with one_blas_thread():  # as it was first fitted, to the last digit
                (self._kept if room else self._last)[k] = self.fit(k)
        return self._kept[k] if k in self._kept else self._last[k]

    def summarised(self, k: int) -> tuple[Any, ...]:
        """What a worker sends back. The first fit describes them all, so it comes whole."""
        analysis = self.fit(k)
        fit = diagnose(analysis.with_variance(analysis.means()), self.record.given)
        whole = fit.analysis if k == 0 or self.cells <= SMALL else None
        return whole, fit.analysis.parameters, fit.doubts, fit.check

    def fitted(self, k: int, summary: tuple[Any, ...]) -> DiagnosedAnalysis:
        """The k-th as a result holds it, from what `summarised` gave."""
        whole, parameters, doubts, check = summary
        analysis = whole or cast(Analysis, _AnalysisOnDemand(self, k, parameters))
        studies = replace(self.record.given, frames=_FramesOnDemand(self.record, k))
        return DiagnosedAnalysis(analysis, studies, doubts, check, self.record)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "_last": {}}


@dataclass(frozen=True, eq=False)
class _AnalysisOnDemand:
    """Stands for an `Analysis`. Asking it for anything but its `parameters` makes that again."""

    fits: CompletedFits
    k: int
    parameters: Estimates

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "fits":  # pickle asks before the fields are set
            raise AttributeError(name)
        return getattr(self.fits.analysis(self.k), name)


@dataclass(frozen=True, eq=False)
class _FramesOnDemand(Mapping[str, pd.DataFrame]):
    """The frames of one completed data set, which are filled in each time that they are read."""

    record: Imputed
    k: int

    def __getitem__(self, source: str) -> pd.DataFrame:
        return self.record.completed(self.k, source).frames[source]

    def __iter__(self) -> Iterator[str]:
        return iter(self.record.given.frames)

    def __len__(self) -> int:
        return len(self.record.given.frames)
