"""The result of fits on multiply imputed data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from surrofuse.diagnostics.imputed_values import observed_and_imputed
from surrofuse.display.imputation_plot import imputation_plot
from surrofuse.results.pooled_summary import summarise_pooled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

from collections.abc import Iterable, Sequence

import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.numbers import number
from surrofuse.display.report import Report
from surrofuse.effects.pooling import check_poolable
from surrofuse.errors import FusionError
from surrofuse.inference.equation import PARAMETERS
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.shared import Results, fits_of


class PooledResults(Results):
    """What `pool` returns, and `fit` with missing="impute".

    Estimates, ratios, curves, subgroups and tests are pooled by Rubin's rules, and the overlap's
    frames are averaged. `plot_overlap` shows the first imputation.

    Attributes
    ----------
    df_inference : Series
        Rubin's degrees of freedom, or Barnard and Rubin's where the fits have finite ones.
    fmi : Series
        The fraction of missing information.
    n_imputations : int
    cov_type, family, nobs
        Those of the first fit.
    """

    def __init__(self, fits: Sequence[Fitted]) -> None:
        super().__init__(fits)
        self.n_imputations = len(fits)
        self.df_inference = pd.Series(self._estimates.df, PARAMETERS, copy=True)
        self.fmi = pd.Series(self._estimates.missing_information, PARAMETERS)

    def __repr__(self) -> str:
        effect, se = number(self.params["ate"]), number(self.bse["ate"])
        return f"<PooledResults: {self.n_imputations} imputations, ate = {effect}, SE {se}>"

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the pooled fit, with what was imputed and the information that it held."""
        return summarise_pooled(self._fits, self._doubts, alpha)

    @known_keywords
    def plot_imputations(self, column: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot the imputed values beside the observed, in each study and arm. It needs matplotlib.

        They may rightly differ, where being missing depends on other columns. Look for values that
        make no sense.

        Parameters
        ----------
        column : str, optional
            By default every imputed column has a panel, and the first is returned.
        ax : Axes, optional
        """
        return imputation_plot(observed_and_imputed(self._fits, column), ax)


@known_keywords
def pool(fits: Iterable[FusionResults]) -> PooledResults:
    """Combine the fits of one model to multiply imputed data, by Rubin's rules.

    ::

        estimate = mean of the m estimates
        variance = mean of their variances + (1 + 1/m) · variance of the estimates

    Parameters
    ----------
    fits : list of FusionResults
        One for each imputed data set, with the same estimator, formulas and options.
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(fit, FusionResults) for fit in given):
        raise FusionError("pool() takes a list of at least 2 results of fit(), one an imputation.")
    parts = [fits_of(fit)[0] for fit in given]
    check_poolable(parts)
    return PooledResults(parts)
