"""The result of fits on multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from surrofuse.arguments import known_keywords, whole_number
from surrofuse.design.fusion_design import FusionDesign, design_of
from surrofuse.diagnostics.fit_set import FitSet, StoredFits
from surrofuse.diagnostics.imputation import observed_and_imputed
from surrofuse.diagnostics.result_warnings import imputation_doubts
from surrofuse.display.imputation_plot import imputation_plot
from surrofuse.display.numbers import number
from surrofuse.display.printable import Report
from surrofuse.effects.subgroups import Levels
from surrofuse.errors import FusionError, warn_of
from surrofuse.inference.equation import PARAMETERS
from surrofuse.pooling.impute_and_fit import MultipleImputation
from surrofuse.pooling.poolable import check_poolable
from surrofuse.results.base import Results
from surrofuse.results.fusion_results import FusionResults, diagnosed_fit
from surrofuse.results.summary.pooled_fit import summarise_pooled_fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def __init__(self, fits: FitSet, imputation: MultipleImputation | None = None) -> None:
        super().__init__(fits)
        self._imputation = imputation
        self.n_imputations = len(fits)
        self.df_inference = pd.Series(self._estimates.df, PARAMETERS, copy=True)
        self.fmi = pd.Series(self._estimates.missing_information, PARAMETERS)

    def __repr__(self) -> str:
        effect, se = number(self.params["ate"]), number(self.bse["ate"])
        return f"<PooledResults: {self.n_imputations} imputations, ate = {effect}, SE {se}>"

    def _levels_of(self, text: str) -> Levels:
        if self._imputation is None:
            return super()._levels_of(text)
        return self._imputation.subgroups(self._fits, text)

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the pooled fit, with what was imputed and the information that it held.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        Report
            It prints, and has `as_text`, `as_html` and `as_latex`.

        Raises
        ------
        FusionError
            If `alpha` is not strictly between 0 and 1.
        """
        return summarise_pooled_fits(self._fits, self._doubts, alpha)

    @known_keywords
    def completed(self, k: int) -> FusionDesign:
        """One of the completed data sets, as a design.

        Fitting the same model to each, and pooling the fits with `pool`, gives this result's
        numbers. Rows that the analysis left out keep their blanks, so a fit to it needs
        missing="drop" if the observational study lacks some outcomes.

        Parameters
        ----------
        k : int
            Which one, from 0 to `n_imputations` − 1.

        Returns
        -------
        FusionDesign
            Its `data` has the imputed values in place.

        Raises
        ------
        FusionError
            If there is no such imputation.

        Examples
        --------
        >>> import surrofuse as sf
        >>> rct, obs = sf.simulation.paper_case(1).draw(seed=1)
        >>> rct.loc[:19, "s"] = None
        >>> design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
        >>> options = {"outcome": "y ~ x1 + x2 + s", "propensity": 0.5}
        >>> fit = sf.TMLE(design, missing="impute", **options).fit(n_imputations=5, seed=1)
        >>> fit
        <PooledResults: 5 imputations, ate = 2.184, SE 0.261>
        >>> sf.pool(sf.TMLE(fit.completed(k), **options).fit() for k in range(5))
        <PooledResults: 5 imputations, ate = 2.184, SE 0.261>
        """
        if whole_number("k", k, least=0) >= self.n_imputations:
            raise FusionError(
                f"k={k} cannot be used, since there are {self.n_imputations} imputations. Pass an "
                f"integer from 0 to {self.n_imputations - 1}."
            )
        return design_of(self._fits.completed_studies(k))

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
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes
            The first panel.

        Raises
        ------
        FusionError
            If `column` was not imputed, or the result came from `pool`.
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

    Returns
    -------
    PooledResults

    Raises
    ------
    FusionError
        If there are fewer than two fits, or they differ in more than their data.

    Warns
    -----
    InferenceWarning
        If the fits are all the same, as they are after filling in a mean or a prediction.
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(fit, FusionResults) for fit in given):
        raise FusionError("pool() takes a list of at least 2 results of fit(), one an imputation.")
    parts = StoredFits([diagnosed_fit(fit) for fit in given])
    check_poolable(parts)
    results = PooledResults(parts)
    warn_of(imputation_doubts(parts))
    return results
