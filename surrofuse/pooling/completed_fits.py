"""The fits to the data sets that missing="impute" completed.

A fit's matrices and fitted values take several times the memory of its data frames. So of a large
fit only the imputed values and a summary are kept, and the model is fitted again when it is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.diagnosed import diagnose
from surrofuse.diagnostics.fit_set import FitSet, FitSummary, RefitError
from surrofuse.errors import FusionError
from surrofuse.imputation.missing_cells import ImputationRecord
from surrofuse.inference.analysis import Analysis, fit_analysis
from surrofuse.inference.equation import CONTRASTS, Equation
from surrofuse.inference.method import VarianceMethod
from surrofuse.parallel import one_blas_thread

MAX_STORED_CELLS = 40_000
"""A fit whose outcome matrix has at most this many cells takes a few MB, and is always kept."""
MAX_CACHED_CELLS = 2_000_000
"""Larger fits are cached once they have been refitted. The cache holds this many cells, which is
about 200 MB, and at most two fits more."""
REFIT_TOLERANCE = 1e-4
"""How far a refit may be from the stored estimate, in standard errors. It allows for rounding on
another machine."""


class CompletedFit(NamedTuple):
    """What is kept of the fit to one completed data set."""

    summary: FitSummary
    analysis: Analysis | None
    """None if the analysis is too large to keep."""


@dataclass(frozen=True)
class CompletedDataFitter:
    """All that is needed to fit any one completed data set. It is sent to parallel workers."""

    imputed: ImputationRecord
    equation: Equation
    method: VarianceMethod
    n_cells: int
    """The number of cells in the outcome model's design matrix."""

    def analyse(self, k: int) -> Analysis:
        """Read the k-th completed data set, and fit its nuisance models."""
        problem = self.imputed.incomplete.read_completed(self.imputed.completed(k))
        return fit_analysis(self.equation, problem, self.method)

    def fit(self, k: int) -> CompletedFit:
        """Fit the k-th completed data set, with its variance and its diagnostics."""
        analysis = self.analyse(k)
        fit = diagnose(
            analysis.with_variance(analysis.compute_means()), self.imputed.incomplete_studies
        )
        # The first analysis describes all the fits, so it is kept whatever its size.
        is_kept = k == 0 or self.n_cells <= MAX_STORED_CELLS
        return CompletedFit(FitSummary.from_fit(fit), fit.analysis if is_kept else None)


class CompletedFits(FitSet):
    """The fits to all the completed data sets, of which a bounded number are in memory."""

    def __init__(
        self, fitter: CompletedDataFitter, fits: Sequence[CompletedFit], progress: bool | None
    ) -> None:
        super().__init__([fit.summary for fit in fits], fitter.imputed, progress)
        self._fitter = fitter
        self._stored = [fit.analysis for fit in fits]
        self._cache: dict[int, Analysis] = {}

    def given_studies(self, k: int) -> Studies:
        """Return the data with their missing values, which are the same for every fit."""
        return self._fitter.imputed.incomplete_studies

    def analysis(self, k: int) -> Analysis:
        """Return the k-th analysis, from memory if it is there."""
        stored = self._stored[k]
        if stored is not None:
            return stored
        if k not in self._cache:
            # A full cache drops its newest entry. Work goes through the fits in order, so dropping
            # the oldest would always drop the one that the next pass needs first.
            if (len(self._cache) - 1) * self._fitter.n_cells >= MAX_CACHED_CELLS:
                self._cache.popitem()
            self._cache[k] = self.refit(k)
        return self._cache[k]

    def refit(self, k: int) -> Analysis:
        """Fit the k-th data set again, and raise an error unless that gives the stored estimate.

        The formulas are evaluated again, so they see any change to a function that they call.
        """
        try:
            # The first fit also used one thread, so the two agree to the last digit.
            with one_blas_thread():
                analysis = self._fitter.analyse(k)
        except FusionError as error:
            raise _refit_error(f"the fit now fails ({error})") from error
        stored = self.summaries[k].parameters
        arm_means = analysis.compute_means().mean(axis=0)  # This averages any cross-fitting splits.
        values = CONTRASTS @ arm_means  # These are the effect and the two arm means.
        if not (np.abs(values - stored.values) <= REFIT_TOLERANCE * stored.se.max()).all():
            raise _refit_error(
                f"it now gives the arm means {values[1]:.6g} and {values[2]:.6g}, where it first "
                f"gave {stored.values[1]:.6g} and {stored.values[2]:.6g}"
            )
        return analysis

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cached fits."""
        return vars(self) | {"_cache": {}}


def _refit_error(what_happened: str) -> RefitError:
    """Build the error for a refit that failed or that gave another estimate."""
    return RefitError(
        f"This needs the model to be fitted to an imputed data set again, but {what_happened}. "
        "A function or variable that a formula uses may have changed since fit(), or a learner may "
        "draw random numbers without a seed. Undo the change, or create and fit the model again."
    )
