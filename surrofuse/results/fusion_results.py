"""Define what `fit` returns for a single fit. `base.py` has what pooled results share with it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd

from surrofuse.arguments import check_between, check_finite_numbers, check_keywords
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.diagnostics.fit_set import StoredFits
from surrofuse.diagnostics.learner_checks import tabulate_learner_losses
from surrofuse.display.check_plots import bootstrap_plot
from surrofuse.display.numbers import format_number
from surrofuse.display.printable import Report
from surrofuse.effects.planning import Forecast, TrialSize, se_for_power, wald_power
from surrofuse.errors import FusionError
from surrofuse.inference.equation import CONTRASTS, EFFECT, PARAMETERS
from surrofuse.inference.variance_parts import plugin_influence
from surrofuse.literals import Alternative, IntervalMethod
from surrofuse.results.base import Results
from surrofuse.results.summary.single_fit import summarise_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FusionResults(Results):
    """The results of a fit, with its estimates, diagnostics, plots and summary.

    An estimator's `fit` method returns this object. It can be pickled, and then read by the same
    version of the package. It holds the analysed rows, so share a pickle only with people who may
    see the data.

    Attributes
    ----------
    cov_type : str
        How the covariance was computed: "plugin", "sandwich" or "bootstrap".
    family : str
        The outcome model's family and link.
    nobs : int
        The number of rows that were used, from both studies.
    df_inference : float
        The degrees of freedom for the test and the interval of the effect. They are usually
        infinite, which means the normal distribution. With clusters they are the number of
        clusters in the study that has fewer, minus one. With target_on="trial" they are the
        effective number of outcomes in the arm that has fewer, minus one. If an arm is small, they
        are at most the Welch-Satterthwaite degrees of freedom.
    """

    def __init__(self, fit: DiagnosedAnalysis) -> None:
        super().__init__(StoredFits([fit]))
        self._diagnosed = fit
        self._analysis = fit.analysis
        self.df_inference = fit.analysis.df

    def __repr__(self) -> str:
        effect = format_number(self.params["ate"])
        se = format_number(self.bse["ate"])
        name = self._analysis.equation.name
        return f"<{type(self).__name__}: {name}, ate = {effect}, SE {se} ({self.cov_type})>"

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The estimates from each bootstrap resample, or None if the bootstrap was not used.

        The columns `separated` and `failed` flag the resamples in which a model had separation, or
        could not be fitted. The estimates of a failed resample are NaN.
        """
        replicates = self._analysis.estimate.replicates
        if replicates is None:
            return None
        frame = pd.DataFrame(replicates.means @ CONTRASTS.T, columns=PARAMETERS)
        return frame.assign(separated=replicates.separated, failed=replicates.failed)

    @property
    def influence(self) -> pd.Series:
        """Each row's influence value φ for the effect, with the index of `FusionDesign.data`.

        Leaving a row out changes the estimate by about −φ/n, where n is `nobs`. The values come
        from the plug-in influence function, whatever the fit's `cov_type` is. That function is
        given by the paper's Theorem 1 for the efficient estimators, and by its Theorem 3 for the
        others.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.influence.abs().nlargest(3).round(1)  # the rows that matter most
        453    63.5
        596    53.8
        511    37.1
        Name: influence, dtype: float64
        """
        index = self._analysis.problem.sample.index
        return pd.Series(plugin_influence(self._analysis), index, name="influence")

    @property
    def learner_losses(self) -> pd.DataFrame | None:
        """The out-of-fold loss of each machine-learning model, or None if the fit has none.

        For comparison, the table also has the losses of a constant prediction and of the GLM.
        """
        if not self._analysis.problem.options.learners:
            return None
        return tabulate_learner_losses(self._analysis)

    @check_keywords
    def forecast_se(self, n_rct: Any = None, n_obs: Any = None, n_followed: Any = None) -> Any:
        """Forecast the standard error of the effect at other sample sizes.

        If this fit has n1 trial rows and n0 observational rows, the trial's part of its variance is
        multiplied by n1/`n_rct`, and the observational part by n0/`n_obs`. The forecast assumes
        that any clusters keep their sizes.

        Parameters
        ----------
        n_rct : number or array, optional
            The size of the trial, which may be infinite. By default it is the present size.
        n_obs : number or array, optional
            The size of the observational study, which may be infinite. By default it is the
            present size.
        n_followed : number or array, optional
            For `TMLE(target_on="trial")`, the number of trial rows with an observed outcome. For a
            censored outcome, these rows are assumed to have as much follow-up as they have now. By
            default their share of the trial stays the same.

        Returns
        -------
        float or array
            The standard error, in the shape that the sizes broadcast to.

        Raises
        ------
        FusionError
            If a size is not positive, or `n_followed` exceeds `n_rct` or does not apply to the fit.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> round(fit.forecast_se(n_rct=800, n_obs=2000) / float(fit.bse["ate"]), 6)
        0.5
        """
        return self._forecast.se(n_rct, n_obs, n_followed)

    @check_keywords
    def power(
        self,
        effect: Any,
        *,
        n_rct: Any = None,
        n_obs: Any = None,
        n_followed: Any = None,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
    ) -> Any:
        """Compute the power to reject the hypothesis of no effect, by the normal approximation.

        Parameters
        ----------
        effect : number or array
            The true effect to plan for. The variance is assumed not to change with the effect.
        n_rct : number or array, optional
            The size of the trial. By default it is the present size.
        n_obs : number or array, optional
            The size of the observational study. By default it is the present size.
        n_followed : number or array, optional
            The number of trial rows with an observed outcome, as in `forecast_se`.
        alpha : float, default 0.05
            The significance level of the test.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            The alternative hypothesis: that the effect is non-zero, positive or negative.

        Returns
        -------
        float or array
            The power, in the shape that the effect and the sizes broadcast to.

        Raises
        ------
        FusionError
            If the effect is not finite, or a size is not valid for `forecast_se`.
        """
        effects = check_finite_numbers("effect", effect)
        se = self._forecast.se(n_rct, n_obs, n_followed)
        return wald_power(effects / se, alpha, alternative)

    @check_keywords
    def trial_size(
        self,
        effect: float | None = None,
        *,
        power: float = 0.8,
        se: float | None = None,
        n_obs: float | None = None,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
    ) -> TrialSize:
        """Find the smallest trial that has a given power, or a given standard error.

        Parameters
        ----------
        effect : float, optional
            The true effect to plan for. Give either `effect` or `se`.
        power : float, default 0.8
            The power to reach for that effect.
        se : float, optional
            The standard error to reach.
        n_obs : float, optional
            The size of the observational study, which may be infinite. By default it is the
            present size.
        alpha : float, default 0.05
            The significance level of the test.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            The alternative hypothesis: that the effect is non-zero, positive or negative.

        Returns
        -------
        TrialSize
            An object that prints as a sentence. Its `n_rct` is the size of the trial. That is None
            if the observational study's part of the variance alone exceeds the target.

        Raises
        ------
        FusionError
            Unless exactly one of `effect` and `se` is given.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.trial_size(1.0, power=0.9)
        With 500 observational rows, a trial of 127 gives a standard error of 0.308.
        >>> fit.trial_size(0.1)
        No trial is large enough: ...
        """
        if (effect is None) == (se is None):
            raise FusionError("Give one target: effect= with its power, or se=.")
        if effect is not None:
            se = se_for_power(effect, power, alpha, alternative)
        return self._forecast.trial_size(check_between("se", se, low=0), n_obs)

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast.from_analysis(self._analysis)

    @check_keywords
    def plot_bootstrap(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the bootstrap distribution of the effect, with its normal and percentile intervals.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If the fit did not use the bootstrap, or matplotlib is not installed.
        """
        replicates = self._analysis.estimate.require_replicates("This plot")
        effects = replicates.usable @ EFFECT  # The arm means have the shape (resamples, 2).
        limits = {
            method: self.conf_int(alpha, method).loc["ate"].to_numpy()
            for method in get_args(IntervalMethod)
        }
        return bootstrap_plot(effects, self.params["ate"], limits, alpha, ax)

    @check_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the fit's models, estimates and variance, with notes in order of importance.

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
        return summarise_fit(self._fits, self._doubts, alpha)


def diagnosed_fit(results: FusionResults) -> DiagnosedAnalysis:
    """Return the single fit that a result holds, so that `pool` can combine it with others."""
    return results._diagnosed
