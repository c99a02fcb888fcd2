"""What `fit` returns. Each method documents a question, and hands it to a lower layer."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, finite_numbers, known_keywords, one_of
from surrofuse.design.studies import Studies
from surrofuse.diagnostics import assumptions, planning, plots, sensitivity, tipping
from surrofuse.diagnostics.curve import Curve
from surrofuse.diagnostics.fit_warnings import find_warnings
from surrofuse.diagnostics.learner_checks import learner_losses
from surrofuse.diagnostics.overlap import Overlap
from surrofuse.diagnostics.subgroups import Subgroups
from surrofuse.errors import FusionError, FusionWarning, OverlapWarning
from surrofuse.inference import parameters
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import CONTRASTS, PARAMETERS
from surrofuse.inference.wald import p_values
from surrofuse.results.summary import summarise
from surrofuse.tables import Report, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FusionResults:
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
        The degrees of freedom of tests and intervals: infinite, or with clusters one less than
        their number in the source that has fewer.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> fit
    <FusionResults: Doubly robust, ate = ..., SE ... (sandwich)>
    """

    def __init__(self, analysis: Analysis, studies: Studies) -> None:
        self._analysis = analysis
        self._studies = studies
        self._estimate = analysis.estimate
        self._warnings = find_warnings(analysis)
        self.cov_type = analysis.method.cov_type
        self.family = analysis.problem.family.description
        self.nobs = analysis.problem.sample.n
        self.df_inference = analysis.df

    def __repr__(self) -> str:
        effect, se = number(float(self._estimate.effect)), number(float(self._estimate.se))
        name = self._analysis.equation.name
        return f"<{type(self).__name__}: {name}, ate = {effect}, SE {se} ({self.cov_type})>"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "nuisance"}
        return state | {"_studies": self._studies.keeping(self._analysis.problem.sample.variables)}

    # The estimates, under statsmodels' names

    @property
    def params(self) -> pd.Series:
        """The estimates of `ate`, `mean_treated` and `mean_control`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.params.index)
        ['ate', 'mean_treated', 'mean_control']
        """
        return pd.Series(CONTRASTS @ self._estimate.means, PARAMETERS)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> bool((fit.bse > 0).all())
        True
        """
        return pd.Series(np.sqrt(np.diag(self.cov_params()).clip(0)), PARAMETERS)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.tvalues.equals(fit.params / fit.bse)
        True
        """
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero. `test` gives one-sided ones.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> bool(fit.pvalues["ate"] < 0.05)
        True
        """
        return p_values(self.tvalues, self.df_inference)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """Each bootstrap resample's estimates, or None for another `cov_type`.

        The columns `separated` and `failed` flag resamples. A failed one's estimates are NaN.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> model = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .")
        >>> list(model.fit(cov_type="bootstrap", n_boot=100, seed=1).replicates)
        ['ate', 'mean_treated', 'mean_control', 'separated', 'failed']
        """
        draws = self._estimate.replicates
        if draws is None:
            return None
        frame = pd.DataFrame(draws.means @ CONTRASTS.T, columns=PARAMETERS)
        return frame.assign(separated=draws.separated, failed=draws.failed)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. It has rank 2, since `ate` is the means' difference.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.cov_params().shape
        (3, 3)
        """
        covariance = CONTRASTS @ self._estimate.covariance @ CONTRASTS.T
        return pd.DataFrame(covariance, PARAMETERS, PARAMETERS)

    @known_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Confidence intervals, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"normal", "percentile"}, default "normal"
            "normal" is the estimate ± a quantile times its standard error; with clusters the
            quantile is the t distribution's. "percentile" needs the bootstrap.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> low, high = fit.conf_int(alpha=0.1).loc["ate"]
        >>> bool(low < fit.params["ate"] < high)
        True
        """
        if one_of("method", method, ("normal", "percentile")) == "normal":
            return self.summary_frame(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)
        return parameters.percentile_intervals(self._estimate, alpha)

    @known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's table of estimates, with the columns of statsmodels' `t_test`.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.summary_frame())
        ['coef', 'std err', 'z', 'P>|z|', 'Conf. Int. Low', 'Conf. Int. Upp.']
        """
        return parameters.wald_table(self._estimate, self.df_inference, alpha)

    @known_keywords
    def test(self, value: float = 0.0, alternative: str = "two-sided") -> pd.Series:
        """Test whether the effect equals a value.

        Parameters
        ----------
        value : float, default 0
            The effect under the null hypothesis.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"

        Returns
        -------
        Series
            `estimate`, `se`, `statistic` and `pvalue`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> bool(fit.test(1.0, alternative="larger")["pvalue"] < 0.05)
        True
        """
        return parameters.test(self._estimate, self.df_inference, value, alternative)

    @known_keywords
    def risk_ratio(self, alpha: float = 0.05) -> pd.Series:
        """The treated mean over the control mean, with an interval made on the log scale.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Series
            `estimate`, `se_log`, `ci_lower`, `ci_upper` and the two-sided `pvalue` against 1.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> binary_fit = sf.IPW(design, outcome="I(y > 0) ~ s", propensity="t ~ x1 + x2").fit()
        >>> ratio = binary_fit.risk_ratio()
        >>> bool(ratio["ci_lower"] < ratio["estimate"] < ratio["ci_upper"])
        True
        """
        return parameters.risk_ratio(self._analysis, alpha)

    @known_keywords
    def odds_ratio(self, alpha: float = 0.05) -> pd.Series:
        """The marginal odds ratio of a binary outcome, with an interval made on the log scale.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Series
            As for `risk_ratio`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> binary_fit = sf.IPW(design, outcome="I(y > 0) ~ s", propensity="t ~ x1 + x2").fit()
        >>> list(binary_fit.odds_ratio().index)
        ['estimate', 'se_log', 'ci_lower', 'ci_upper', 'pvalue']
        """
        return parameters.odds_ratio(self._analysis, alpha)

    # The variance and the fitted models

    @property
    def variance_components(self) -> pd.Series:
        """The plug-in decomposition n1·SE² = V1 − V2 + V_obs, whatever `cov_type` is.

        V1 is the trial variance of w·h. V2 is what estimating the propensity, or adjusting for X,
        removes from it. V_obs is the observational study's part: ρB1ᵀI⁻¹B1 for `IPW`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.variance_components.index)
        ['V1', 'V2', 'V_obs', 'total']
        """
        return self._analysis.components.copy()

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
        >>> model = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .")
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> se = ((fit.influence**2).mean() / fit.nobs) ** 0.5
        >>> bool(abs(se - model.fit(cov_type="plugin").bse["ate"]) < 1e-12)
        True
        """
        index = self._analysis.problem.sample.index
        return pd.Series(self._analysis.influence(), index, name="influence")

    @cached_property
    def nuisance(self) -> dict[str, dict[str, Any]]:
        """The fitted statsmodels results, by role and then by "treated", "control" or "pooled".

        With learners, each entry is a list instead, with one fitted learner or statsmodels result
        for each fold of the first split.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.nuisance["outcome"]["treated"].params.index)
        ['Intercept', 'x1', 'x2', 's']
        """
        return self._analysis.splits[0].export()

    @property
    def learner_losses(self) -> pd.DataFrame | None:
        """Each learner's out-of-fold loss beside a constant's and the GLM's, or None.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.learner_losses is None
        True
        """
        learners = self._analysis.problem.options.learners
        return learner_losses(self._analysis) if learners else None

    # Other horizons and subgroups

    @known_keywords
    def curve(self, times: Any = None, alpha: float = 0.05) -> Curve:
        """Estimate a censored outcome's arm means and effect at several horizons.

        Parameters
        ----------
        times : list of float, optional
            The horizons, after any landmark. By default ten even steps up to this fit's.
        alpha : float, default 0.05

        Returns
        -------
        Curve
            It prints, and has `table` and `plot`. Each row is what a fit at that horizon gives.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.censored_scenario().design(200, 800, seed=1)
        >>> options = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
        >>> sf.TMLE(design, **options).fit().curve([1, 3, 5]).table.index.tolist()
        [1.0, 3.0, 5.0]
        """
        return Curve(self._analysis, times, alpha)

    @known_keywords
    def subgroups(self, by: str | Sequence[str], alpha: float = 0.05) -> Subgroups:
        """Estimate the effect within each level of a baseline variable.

        The models are fitted once, on all rows, and the estimator's sums run over the subgroup's.
        `TMLE` balances, targets and adjusts within it. The covariance counts the shared fits.

        Parameters
        ----------
        by : str or list of str
            A column, or an expression such as "age >= 65". It need not be in any formula.
        alpha : float, default 0.05

        Returns
        -------
        Subgroups
            It prints, and has `table`, `pvalue` and `plot`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.subgroups("x1 > 0").table)
        ['estimate', 'se', 'ci_lower', 'ci_upper', 'n_rct']
        """
        return Subgroups(self._analysis, self._studies, by, alpha)

    # Checks and planning

    def overlap(self) -> Overlap:
        """Examine Assumption 2, by arm.

        Returns
        -------
        Overlap
            Prints a verdict and the worst terms, and has the frames `scores`, `weights`, `outside`
            and `balance`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.overlap().balance)
        ['before', 'after']
        """
        return Overlap(self._analysis, any(isinstance(w, OverlapWarning) for w in self._warnings))

    @known_keywords
    def sensitivity(
        self, treated: Any = 0.0, control: Any = 0.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the effect if Assumption 3 fails by a given amount.

        ::

            link(E[Y | X, S, T = t, trial]) = link(E[Y | X, S, T = t, observational]) + shift_t

        Parameters
        ----------
        treated, control : float or list of float, default 0
            The shifts, on the link scale. Every pair from the two lists is tried.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            `treated`, `control`, `estimate`, `se`, `ci_lower` and `ci_upper`, under this fit's
            `cov_type`. They are NaN where a shift would make a trial row's mean impossible, as a
            log link can take a risk past 1.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> table = fit.sensitivity(treated=[-1, 0, 1], control=0.5)
        >>> (table["estimate"] - fit.params["ate"]).round(6).tolist()
        [-1.5, -0.5, 0.5]
        """
        return sensitivity.shifted_effects(self._analysis, treated, control, alpha)

    @known_keywords
    def tipping_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shift, in one arm alone, that brings the estimate or its interval to zero.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            For each shifted arm, the shift at which the `estimate`, `ci_lower` and `ci_upper` are
            zero. NaN means that no shift gets there, as can happen with a bounded outcome.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> shift = fit.tipping_points().loc["treated", "ci_lower"]
        >>> bool(abs(fit.sensitivity(treated=shift).loc[0, "ci_lower"]) < 1e-6)
        True
        """
        return tipping.tipping_points(self._analysis, alpha)

    @known_keywords
    def tipping_sentence(self, alpha: float = 0.05) -> str:
        """The tipping points in plain words, for a report to quote.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        str

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> print(fit.tipping_sentence())
        The estimated effect is 2.258, and its 95% interval excludes zero. ... The interval would
        reach zero if, in the trial, its treated patients' mean outcome were 1.726 lower, or ...
        """
        return tipping.tipping_sentence(self._analysis, alpha)

    def omit_covariates(self) -> pd.DataFrame:
        """Put a scale on the shifts: leave each covariate out of the outcome and selection models.

        Returns
        -------
        DataFrame
            The `estimate` without it, the `change`, and the shift in either arm that would move
            the estimate as much, to first order.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(fit.omit_covariates().index)
        ['x1', 'x2']
        """
        return sensitivity.omit_covariates(self._analysis)

    def test_direct_effect(self) -> assumptions.AssumptionTest:
        """Test whether Y depends on T given X and S. If it does, the surrogate index is biased.

        Returns
        -------
        AssumptionTest
            Prints as a report, and has `table` and the joint `pvalue`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.test_direct_effect().pvalue < 0.05  # case 1 has a direct effect of 1
        True
        """
        return assumptions.direct_effect(self._analysis)

    def test_exchangeability(self) -> assumptions.AssumptionTest:
        """Test Assumption 3 on the trial rows that have the outcome.

        Give the trial frame the outcome column, missing where it is unknown. Whether it is known
        must not depend on its value.

        Returns
        -------
        AssumptionTest
            Prints as a report, and has `table` and the joint `pvalue`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> rct, obs = sf.simulation.paper_case(1).draw(seed=1)
        >>> rct["y"] = 2 + rct.eval("t + 3 * (x1 + x2) + s").head(60)  # a breach of 2
        >>> followed = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
        >>> fit = sf.IPW(followed, outcome="y ~ x1 + x2 + s", propensity=0.5).fit()
        >>> fit.test_exchangeability().pvalue < 0.05
        True
        """
        return assumptions.exchangeability(self._analysis)

    @known_keywords
    def forecast_se(self, n_rct: Any = None, n_obs: Any = None) -> Any:
        """The standard error of the effect to expect at other sample sizes.

        The trial's part of this fit's variance is scaled by n1/`n_rct`, and the observational
        part by n0/`n_obs`. Clusters are taken to keep their sizes.

        Parameters
        ----------
        n_rct, n_obs : number or array, optional
            The present sizes by default. Either may be infinite.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> round(fit.forecast_se(n_rct=800, n_obs=2000) / float(fit.bse["ate"]), 6)
        0.5
        """
        return self._forecast.se(n_rct, n_obs)

    @known_keywords
    def power(
        self,
        effect: Any,
        *,
        n_rct: Any = None,
        n_obs: Any = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
    ) -> Any:
        """The chance of rejecting no effect, by the normal approximation.

        Parameters
        ----------
        effect : number or array
            The true effect to plan for. The variance is taken to stay as in this fit.
        n_rct, n_obs : number or array, optional
            As for `forecast_se`.
        alpha : float, default 0.05
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.power(0.5, n_rct=800) > fit.power(0.5)
        True
        """
        signal = finite_numbers("effect", effect) / self._forecast.se(n_rct, n_obs)
        return planning.power_of(signal, alpha, alternative)

    @known_keywords
    def trial_size(
        self,
        effect: float | None = None,
        *,
        power: float = 0.8,
        se: float | None = None,
        n_obs: float | None = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
    ) -> planning.TrialSize:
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
            Its `n_rct` is None when the observational part alone exceeds the target.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.power(1.0, n_rct=fit.trial_size(1.0, power=0.9).n_rct) >= 0.9
        True
        >>> fit.trial_size(0.1)
        No trial is large enough: ...
        """
        if (effect is None) == (se is None):
            raise FusionError("Give one target: effect= with its power, or se=.")
        if effect is not None:
            se = planning.se_for_power(effect, power, alpha, alternative)
        return self._forecast.trial_size(between("se", se, low=0), n_obs)

    @cached_property
    def _forecast(self) -> planning.Forecast:
        return planning.Forecast.of(self._analysis)

    # Plots. Each takes `ax` and returns it, and none calls `show`

    @known_keywords
    def plot_overlap(self, ax: Axes | None = None, *, score: str = "selection") -> Axes:
        """Plot a score's distribution by arm and source.

        Parameters
        ----------
        ax : Axes, optional
        score : {"selection", "propensity", "participation"}, default "selection"
            The last is for population="obs".

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> ax = fit.plot_overlap()
        """
        return plots.overlap(self._analysis, score, ax)

    @known_keywords
    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Plot the standardised differences between sources, before and after weighting.

        Of more than 30 terms, it shows those with the largest differences.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> ax = fit.plot_balance()
        """
        return plots.balance(self.overlap().balance, ax)

    @known_keywords
    def plot_variance(self, ax: Axes | None = None) -> Axes:
        """Plot the plug-in decomposition V1 − V2 + V_obs.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> ax = fit.plot_variance()
        """
        return plots.variance(self._analysis, ax)

    @known_keywords
    def plot_bootstrap(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot the bootstrap distribution of the effect, with both kinds of interval.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> model = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .")
        >>> ax = model.fit(cov_type="bootstrap", n_boot=200, seed=1).plot_bootstrap()
        """
        return plots.bootstrap(self._analysis, alpha, ax)

    @known_keywords
    def plot_sensitivity(
        self,
        ax: Axes | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Plot contours of the estimate over the shifts of `sensitivity`.

        Parameters
        ----------
        ax : Axes, optional
        treated, control : list of float, optional
            The grids. By default they reach about to where the estimate is zero.
        alpha : float, default 0.05

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> ax = fit.plot_sensitivity(treated=[-2, 0, 2], control=[-2, 0, 2])
        """
        return plots.sensitivity(self._analysis, treated, control, alpha, ax)

    # The summary

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Report
            It prints, renders in Jupyter, and has `as_text`, `as_html` and `as_latex`.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> print(fit.summary())
        Long-term Treatment Effect
        ===...
        Estimator:  Doubly robust ...
        """
        return summarise(self._analysis, self._warnings, alpha)


def analysis_of(results: FusionResults) -> Analysis:
    """What a result holds, for the functions that combine results."""
    return results._analysis


def warnings_of(results: FusionResults) -> list[FusionWarning]:
    """The warnings that its fit raised."""
    return results._warnings
