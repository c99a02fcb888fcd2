"""What `fit` returns: a result, with what only a single fit has."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd

from surrofuse.arguments import between, finite_numbers, known_keywords
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.diagnostics.fit_set import StoredFits
from surrofuse.diagnostics.learner_checks import learner_losses
from surrofuse.display.check_plots import bootstrap_plot
from surrofuse.display.numbers import number
from surrofuse.display.printable import Report
from surrofuse.effects.planning import Forecast, TrialSize, power_of, se_for_power
from surrofuse.errors import FusionError
from surrofuse.inference.equation import CONTRASTS, EFFECT, PARAMETERS
from surrofuse.inference.variance_parts import plugin_influence
from surrofuse.literals import Alternative, IntervalMethod
from surrofuse.results.base import Results
from surrofuse.results.summary.single_fit import summarise_fit
from surrofuse.results.views.nuisance_models import fitted_models

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FusionResults(Results):
    """The results of a fit: estimates, checks, plots and a summary. `fit` makes them.

    Results can be pickled, for the same version of the package to read. They hold the analysed
    rows, so share a pickle only with those who may see the data.

    Attributes
    ----------
    cov_type : str
    family : str
        The outcome's family and link.
    nobs : int
        The rows used, from both studies.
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
        effect, se = number(self.params["ate"]), number(self.bse["ate"])
        name = self._analysis.equation.name
        return f"<{type(self).__name__}: {name}, ate = {effect}, SE {se} ({self.cov_type})>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "nuisance"}

    @property
    def replicates(self) -> pd.DataFrame | None:
        """Each bootstrap resample's estimates, or None for another `cov_type`.

        The columns `separated` and `failed` flag resamples. A failed one's estimates are NaN.
        """
        draws = self._analysis.estimate.replicates
        if draws is None:
            return None
        frame = pd.DataFrame(draws.means @ CONTRASTS.T, columns=PARAMETERS)
        return frame.assign(separated=draws.separated, failed=draws.failed)

    @property
    def influence(self) -> pd.Series:
        """Each row's influence value φ for the effect, indexed as `FusionDesign.data` is.

        It is the plug-in one whatever `cov_type` is: that of Theorem 1 for the efficient
        estimators, and of Theorem 3 for the others. Leaving a row out moves the estimate by
        about −φ/n.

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

    @cached_property
    def nuisance(self) -> dict[str, dict[str, Any]]:
        """The fitted statsmodels results, by role and then by "treated", "control" or "pooled".

        With learners, each entry is a list instead, with one fitted learner or statsmodels result
        for each fold of the first split.
        """
        return fitted_models(self._analysis.splits[0])

    @property
    def learner_losses(self) -> pd.DataFrame | None:
        """Each learner's out-of-fold loss beside a constant's and the GLM's, or None."""
        learners = self._analysis.problem.options.learners
        return learner_losses(self._analysis) if learners else None

    @known_keywords
    def forecast_se(self, n_rct: Any = None, n_obs: Any = None, n_followed: Any = None) -> Any:
        """The standard error of the effect to expect at other sample sizes.

        The trial's part of this fit's variance is scaled by n1/`n_rct`, and the observational
        part by n0/`n_obs`. Clusters are taken to keep their sizes.

        Parameters
        ----------
        n_rct, n_obs : number or array, optional
            The present sizes by default. Either may be infinite.
        n_followed : number or array, optional
            For `TMLE(target_on="trial")`, how many of the trial's rows have the outcome; if it is
            censored, with as much follow-up as now. By default the present share.

        Returns
        -------
        float or array
            In the shape that the sizes broadcast to.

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

    @known_keywords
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
        """The chance of rejecting no effect, by the normal approximation.

        Parameters
        ----------
        effect : number or array
            The true effect to plan for. The variance is taken to stay as in this fit.
        n_rct, n_obs, n_followed : number or array, optional
            As for `forecast_se`.
        alpha : float, default 0.05
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"

        Returns
        -------
        float or array
            In the shape that the effect and the sizes broadcast to.

        Raises
        ------
        FusionError
            If the effect is not finite, or `forecast_se` would refuse a size.
        """
        signal = finite_numbers("effect", effect) / self._forecast.se(n_rct, n_obs, n_followed)
        return power_of(signal, alpha, alternative)

    @known_keywords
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
        """The smallest trial that reaches a power, or a standard error.

        Parameters
        ----------
        effect : float, optional
            The true effect to plan for. Give this or `se`.
        power : float, default 0.8
        se : float, optional
            The standard error to reach.
        n_obs, alpha, alternative
            As for `power`.

        Returns
        -------
        TrialSize
            It prints as a sentence. Its `n_rct` is None when the observational part alone exceeds
            the target.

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
        return self._forecast.trial_size(between("se", se, low=0), n_obs)

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast.of(self._analysis)

    @known_keywords
    def plot_bootstrap(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the bootstrap distribution of the effect, with both kinds of interval.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If the fit has no resamples, or matplotlib is not installed.
        """
        effects = self._analysis.estimate.resamples("This plot").usable @ EFFECT
        limits = {
            m: self.conf_int(alpha, m).loc["ate"].to_numpy() for m in get_args(IntervalMethod)
        }
        return bootstrap_plot(effects, self.params["ate"], limits, alpha, ax)

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the fit: its models, estimates and variance, and notes in order of importance.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Report
            It prints, renders in Jupyter, and has `as_text`, `as_html` and `as_latex`.

        Raises
        ------
        FusionError
            If `alpha` is not strictly between 0 and 1.
        """
        return summarise_fit(self._fits, self._doubts, alpha)


def diagnosed_fit(results: FusionResults) -> DiagnosedAnalysis:
    """Return the single fit that a result holds, so that `pool` can combine it with others."""
    return results._diagnosed
