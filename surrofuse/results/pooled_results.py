"""Define the result of fits to multiply imputed data, and `pool`, which combines such fits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from surrofuse.arguments import check_integer, check_keywords
from surrofuse.design.fusion_design import FusionDesign, wrap_in_design
from surrofuse.diagnostics.fit_set import FitSet, StoredFits
from surrofuse.diagnostics.imputation import tabulate_observed_and_imputed
from surrofuse.diagnostics.result_warnings import imputation_doubts
from surrofuse.display.imputation_plot import imputation_plot
from surrofuse.display.numbers import format_number
from surrofuse.display.printable import Report
from surrofuse.effects.subgroups import SubgroupEffects
from surrofuse.errors import FusionError, raise_warnings
from surrofuse.inference.equation import PARAMETERS
from surrofuse.pooling.impute_and_fit import MultipleImputation
from surrofuse.pooling.poolable import check_poolable
from surrofuse.results.base import Results
from surrofuse.results.fusion_results import FusionResults, diagnosed_fit
from surrofuse.results.summary.pooled_fit import summarise_pooled_fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledResults(Results):
    """The pooled results of fits to multiply imputed data.

    `pool` returns this object, and so does `fit` if the estimator has missing="impute". Estimates,
    ratios, curves, subgroups and tests are pooled by Rubin's rules. The data frames of `overlap`
    are averaged over the imputations, and `plot_overlap` and `nuisance` show the first imputation.

    Attributes
    ----------
    df_inference : Series
        The degrees of freedom for each of `params`. They are Rubin's, or Barnard and Rubin's if the
        individual fits have finite degrees of freedom.
    fmi : Series
        The fraction of missing information for each of `params`.
    n_imputations : int
        The number of imputed data sets.
    cov_type : str
        How the first fit's covariance was computed: "plugin", "sandwich" or "bootstrap".
    family : str
        The family and link of the first fit's outcome model.
    nobs : int
        The number of rows that the first fit used, from both studies.
    """

    def __init__(self, fits: FitSet, imputation: MultipleImputation | None = None) -> None:
        super().__init__(fits)
        self._imputation = imputation
        self.n_imputations = len(fits)
        self.df_inference = pd.Series(self._estimates.df, PARAMETERS, copy=True)
        self.fmi = pd.Series(self._estimates.missing_information, PARAMETERS)

    def __repr__(self) -> str:
        effect = format_number(self.params["ate"])
        se = format_number(self.bse["ate"])
        return f"<PooledResults: {self.n_imputations} imputations, ate = {effect}, SE {se}>"

    def _estimate_subgroups(self, variable: str) -> SubgroupEffects:
        """Estimate the effect in each level of one variable, imputing again if that is needed."""
        if self._imputation is None:  # The user imputed the data and called `pool`.
            return super()._estimate_subgroups(variable)
        return self._imputation.estimate_subgroups(self._fits, variable)

    @check_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the pooled fit, with what was imputed and the fraction of missing information.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Report
            An object that prints as text and displays as HTML in Jupyter. It has `tables`, and the
            methods `as_text`, `as_html`, `as_latex` and `as_csv`.

        Raises
        ------
        FusionError
            If `alpha` is not strictly between 0 and 1.
        """
        return summarise_pooled_fits(self._fits, self._doubts, alpha)

    @check_keywords
    def completed(self, k: int) -> FusionDesign:
        """Return one of the completed data sets, as a design.

        If you fit the same model to each completed data set and combine the fits with `pool`, you
        get this result's numbers. Rows that the analysis excluded keep their missing values. Such a
        fit therefore needs missing="drop" if some observational outcomes are missing.

        Parameters
        ----------
        k : int
            The number of the imputation, from 0 to `n_imputations` − 1.

        Returns
        -------
        FusionDesign
            A design whose `data` has the imputed values in place of the missing values.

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
        if check_integer("k", k, least=0) >= self.n_imputations:
            raise FusionError(
                f"k={k} cannot be used, since there are {self.n_imputations} imputations. Pass an "
                f"integer from 0 to {self.n_imputations - 1}."
            )
        return wrap_in_design(self._fits.completed_studies(k))

    @check_keywords
    def plot_imputations(self, column: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot the imputed values and the observed values, in each study and arm.

        The two distributions can differ for a good reason, if the probability that a value is
        missing depends on other columns. Look for imputed values that are implausible.

        Parameters
        ----------
        column : str, optional
            The column to plot. By default every imputed column has its own panel.
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes of the first panel.

        Raises
        ------
        FusionError
            If `column` was not imputed, the result came from `pool`, or matplotlib is not
            installed.
        """
        return imputation_plot(tabulate_observed_and_imputed(self._fits, column), ax)


@check_keywords
def pool(fits: Iterable[FusionResults]) -> PooledResults:
    """Combine fits of the same model to several imputed data sets, by Rubin's rules.

    For m imputed data sets::

        estimate = mean of the m estimates
        variance = mean of their variances + (1 + 1/m) · variance of the estimates

    Parameters
    ----------
    fits : list of FusionResults
        One fit for each imputed data set, all with the same estimator, formulas and options.

    Returns
    -------
    PooledResults
        The pooled estimates, with most of the methods of a single fit's results.

    Raises
    ------
    FusionError
        If there are fewer than two fits, or they differ in anything other than their data.

    Warns
    -----
    InferenceWarning
        If all the fits have the same estimates. This happens if missing values were replaced by a
        mean or a prediction, and not by random draws.
    """
    fit_list = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(fit_list) < 2 or not all(isinstance(fit, FusionResults) for fit in fit_list):
        raise FusionError(
            "pool() takes a list of at least 2 results of fit(), one for each imputed data set."
        )
    fit_set = StoredFits([diagnosed_fit(fit) for fit in fit_list])
    check_poolable(fit_set)
    results = PooledResults(fit_set)
    raise_warnings(imputation_doubts(fit_set))
    return results
