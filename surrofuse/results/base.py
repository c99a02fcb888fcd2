"""What every result answers, pooled or not. Each method hands its question to a lower layer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd

from surrofuse.arguments import between, known_keywords, one_of
from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import score_values, with_selection
from surrofuse.diagnostics.result_warnings import doubts_about
from surrofuse.display.check_plots import (
    balance_plot,
    overlap_plot,
    sensitivity_plot,
    variance_plot,
)
from surrofuse.display.numbers import capitalised
from surrofuse.effects.curve import estimate_curve
from surrofuse.effects.ratios import hazard_ratio, odds_ratio, ratio_doubts, risk_ratio
from surrofuse.effects.sensitivity import (
    omit_covariates,
    shift_scale,
    shifted_effects,
    shifted_surface,
)
from surrofuse.effects.subgroups import Levels, estimate_subgroups, expressions
from surrofuse.effects.tipping import tipping_points
from surrofuse.effects.trial.trial_only import trial_only
from surrofuse.errors import ARM_NAMES, Doubt, FusionError, OverlapWarning, warn_of
from surrofuse.inference.arm_means import percentile_intervals
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.pooled_statistics import averaged
from surrofuse.inference.wald import interval_table, p_values, wald_table, wald_test
from surrofuse.literals import Alternative, IntervalMethod, Score
from surrofuse.parallel import with_progress
from surrofuse.results.report.write import write_report
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import name_source_of_v_obs
from surrofuse.results.views.assumption_tests import (
    AssumptionTest,
    direct_effect_report,
    exchangeability_report,
)
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.overlap import Overlap, labelled_balance
from surrofuse.results.views.subgroups import Subgroups
from surrofuse.results.views.tipping_sentence import tipping_sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results:
    """The estimates, the effects derived from them, and the checks."""

    def __init__(self, fits: FitSet) -> None:
        self._fits = fits
        self._estimates = fits.parameters
        self._doubts = doubts_about(fits)
        self.cov_type = self._fits.first.method.cov_type
        self.family = self._fits.problem.family.description
        self.nobs = self._fits.problem.sample.n

    @property
    def params(self) -> pd.Series:
        """The estimates of `ate`, `mean_treated` and `mean_control`."""
        return pd.Series(self._estimates.values, PARAMETERS, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `ate`, `mean_treated` and `mean_control`."""
        return pd.Series(self._estimates.se, PARAMETERS)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero. `test` gives one-sided ones."""
        return pd.Series(p_values(self.tvalues, self._estimates.df), PARAMETERS)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. It has rank 2, since `ate` is the means' difference.

        Returns
        -------
        DataFrame
            Three by three, labelled as `params` is.
        """
        return pd.DataFrame(self._estimates.covariance, PARAMETERS, PARAMETERS, copy=True)

    @known_keywords
    def conf_int(self, alpha: float = 0.05, method: IntervalMethod = "normal") -> pd.DataFrame:
        """Confidence intervals for the effect and the arm means.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"normal", "percentile"}, default "normal"
            "normal" is the estimate ± a quantile times its standard error. The quantile is
            from the t distribution if `df_inference` is finite. "percentile" needs the bootstrap.

        Returns
        -------
        DataFrame
            A row for each of `params`, with its limits in the columns 0 and 1.

        Raises
        ------
        FusionError
            If "percentile" is asked of a fit without resamples, or of a pooled one.
        """
        if one_of("method", method, get_args(IntervalMethod)) == "normal":
            return self.summary_frame(alpha).iloc[:, -2:].set_axis([0, 1], axis=1)
        if len(self._fits) > 1:
            raise FusionError("Rubin's rules pool no percentiles. Use method='normal'.")
        return percentile_intervals(self._fits.first.estimate, alpha)

    @known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's table of estimates.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each of `params`, with the columns of statsmodels' `t_test`. The statistic is
            labelled "t" with clusters, imputations or target_on="trial", and "z" otherwise. The
            labels never depend on the sizes of the arms, so that a script can rely on them. If an
            arm is small, the p-values and intervals come from the t distribution
            under either label.

        Raises
        ------
        FusionError
            If `alpha` is not strictly between 0 and 1.
        """
        use_t = len(self._fits) > 1 or self._fits.first.design_df < float("inf")
        return wald_table(self._estimates, alpha, use_t)

    @known_keywords
    def test(self, value: float = 0.0, alternative: Alternative = "two-sided") -> pd.Series:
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

        Raises
        ------
        FusionError
            If the value is not a finite number, or the alternative is not known.
        """
        return wald_test(self._estimates.take(["ate"]), value, alternative)

    @known_keywords
    def risk_ratio(self, alpha: float = 0.05) -> pd.Series:
        """The treated mean divided by the control mean, with an interval made on the log scale.

        If the formula takes the outcome's logarithm, as in `log(y)`, `log10(y / baseline)` or
        `I(log(y) - log(baseline))`, the result is the ratio of geometric means, and the Series is
        named "ratio_of_geometric_means". A column that already holds logarithms cannot be
        recognised, so write the logarithm in the formula.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Series
            `estimate`, `se_log`, `ci_lower`, `ci_upper` and the two-sided `pvalue` against 1.

        Raises
        ------
        FusionError
            If an arm's mean is not positive, or an arm has no events.

        Warns
        -----
        OutcomeWarning
            If the formula transforms the outcome so that the ratio may depend on its unit or its
            zero, as `log1p(y)` and `center(y)` do.
        """
        warn_of(ratio_doubts(self._fits.problem))
        return risk_ratio(self._fits, alpha)

    @known_keywords
    def odds_ratio(self, alpha: float = 0.05) -> pd.Series:
        """The marginal odds ratio of a binary outcome, with an interval made on the log scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Series
            `estimate`, `se_log`, `ci_lower`, `ci_upper` and the two-sided `pvalue` against 1.

        Raises
        ------
        FusionError
            If the arm means are not probabilities strictly between 0 and 1, or an arm has no
            events.
        """
        ratio = odds_ratio(self._fits, alpha)
        warn_of(ratio_doubts(self._fits.problem))
        return ratio

    @known_keywords
    def hazard_ratio(self, alpha: float = 0.05) -> pd.Series:
        """The ratio of the arms' cumulative hazards at the horizon, log(1 − F₁) / log(1 − F₀).

        It is the usual hazard ratio only if the hazards are proportional. With competing events F
        is the cause's cumulative incidence, so it is Fine and Gray's subdistribution hazard ratio,
        and not the cause-specific one.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        Series
            `estimate`, `se_log`, `ci_lower`, `ci_upper` and the two-sided `pvalue` against 1.

        Raises
        ------
        FusionError
            If the measure is not a risk or a survival probability, or an arm has no events.
        """
        return hazard_ratio(self._fits, alpha)

    @known_keywords
    def trial_only(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the same effect from the trial's own outcomes, with no outcome model.

        The estimate is the difference of the arms' means, or of their Kaplan-Meier or
        Aalen-Johansen estimates. It allows for sampling weights and clusters, and includes the rows
        that the fit dropped for a missing covariate or surrogate. It assumes that outcomes are
        missing, or censored, completely at random within each arm.

        Known probabilities of treatment are always used as inverse probability weights. With a
        propensity formula, the arms are weighted by the fitted propensity score only if a test
        shows that allocation depends on its terms (p < 0.005). Otherwise the comparison is
        unadjusted, and is biased if allocation did differ. `summary` says which was done. If the
        trial's design gave some strata another allocation ratio, pass the known probabilities.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        Series
            `estimate`, `se`, `ci_lower`, `ci_upper` and the two-sided `pvalue`.

        Raises
        ------
        FusionError
            If an arm has under two outcomes, or no one who is followed to the horizon.
        """
        table = interval_table(trial_only(self._fits).estimates, alpha, "two-sided")
        return table.loc["ate"].rename("trial_only")

    @known_keywords
    def curve(self, times: Any = None, alpha: float = 0.05) -> Curve:
        """Estimate a censored outcome's arm means and effect at several horizons.

        Parameters
        ----------
        times : list of float, optional
            The horizons. By default ten even steps from any landmark up to this fit's.
        alpha : float, default 0.05

        Returns
        -------
        Curve
            It prints, and has `plot` and a `table`, in which each row is what a fit at that horizon
            gives.

        Raises
        ------
        FusionError
            If the outcome is not censored, or a time is negative or past an arm's follow-up.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.censored_scenario().design(200, 800, seed=1)
        >>> options = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
        >>> sf.TMLE(design, **options).fit().curve([1, 3, 5]).table.iloc[:, :4].round(3)
              mean_treated  mean_control  estimate     se
        time
        1.0          0.136         0.146    -0.011  0.034
        3.0          0.251         0.339    -0.088  0.044
        5.0          0.365         0.525    -0.160  0.053
        """
        between("alpha", alpha, 0, 1)
        found = estimate_curve(self._fits, times)
        warn_of(doubt for doubt in found.doubts if doubt not in self._doubts)
        return Curve(self._fits, found, alpha, self._doubts)

    @known_keywords
    def subgroups(self, by: str | Sequence[str], alpha: float = 0.05) -> Subgroups:
        """Estimate the effect within each level of a baseline variable.

        The models are fitted once, on all rows, and the estimator's sums run over the subgroup's.
        `TMLE` balances, targets and adjusts within it. The covariance counts the shared fits. With
        missing="impute", values are imputed afresh if the grouping was no predictor of them.

        Parameters
        ----------
        by : str or list of str
            A column, or an expression such as "age >= 65". It need not be in any formula.
        alpha : float, default 0.05

        Returns
        -------
        Subgroups
            It prints, and has `table`, `pvalue` and `plot`.

        Raises
        ------
        FusionError
            If a variable is not measured at baseline, or is continuous and not cut.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.subgroups("x1 > 0").table.round(2)
                estimate    se  ci_lower  ci_upper  n_rct
        x1 > 0
        False       2.27  0.42      1.45      3.10    100
        True        2.24  0.32      1.61      2.87    100
        """
        between("alpha", alpha, 0, 1)
        progress = self._fits.progress
        found = [*map(self._levels_of, with_progress(expressions(by), "Variables", progress))]
        warn_of(doubt for levels in found for doubt in levels.doubts)
        return Subgroups(self._fits, found, not isinstance(by, str), alpha)

    def _levels_of(self, text: str) -> Levels:
        return estimate_subgroups(self._fits, text)

    def overlap(self) -> Overlap:
        """Examine positivity (Assumption 2): whether the two studies overlap, in each arm.

        Returns
        -------
        Overlap
            It prints a verdict and the worst terms, and has the frames `scores`, `weights`,
            `outside` and `balance`.
        """
        return Overlap(self._fits, any(d.category is OverlapWarning for d in self._doubts))

    @known_keywords
    def sensitivity(
        self, treated: Any = 0.0, control: Any = 0.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the effect if mean exchangeability (Assumption 3) fails by a given amount.

        ::

            link(E[Y | X, S, T = t, trial]) = link(E[Y | X, S, T = t, observational]) + shift_t

        For a fit that assumes no direct effect, a shift in the treated arm is such an effect.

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
            log link can take a risk past 1, and where a shift is too large to compute with.

        Raises
        ------
        FusionError
            For a fit with target_on="trial", which assumes nothing that a shift could breach.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> table = fit.sensitivity(treated=[-1, 0, 1], control=0.5)
        >>> (table["estimate"] - fit.params["ate"]).round(6).tolist()
        [-1.5, -0.5, 0.5]
        """
        return shifted_effects(self._fits, treated, control, alpha)

    @known_keywords
    def tipping_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """The shift, in one arm alone, that brings the estimate or its interval to zero.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        DataFrame
            For each shifted arm, the shift at which the `estimate`, `ci_lower` and `ci_upper` are
            zero. NaN means that no shift gets there, as can happen with a bounded outcome.

        Raises
        ------
        FusionError
            For a fit with target_on="trial", which assumes nothing that a shift could breach.
        """
        return tipping_points(self._fits, alpha)

    @known_keywords
    def tipping_sentence(self, alpha: float = 0.05) -> str:
        """The tipping points in plain words, for a report to quote.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        str

        Raises
        ------
        FusionError
            For a fit with target_on="trial", which assumes nothing that a shift could breach.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> print(fit.tipping_sentence())
        The estimated effect is 2.258, and its 95% interval excludes zero. ... The interval would
        reach zero if, in the trial, its treated patients' mean outcome were 1.726 lower, or ...
        """
        return tipping_sentence(self._fits, alpha)

    def test_exchangeability(self) -> AssumptionTest:
        """Test mean exchangeability (Assumption 3) on the trial rows that have the outcome.

        Give the trial frame the outcome column, missing where it is unknown. Whether it is known
        must not depend on its value. For a censored outcome the trial's events are compared with
        the number expected over each row's own follow-up, so no row need reach the horizon. A row's
        follow-up stops once its expected number reaches a bound, so that one survivor with an
        extreme covariate cannot decide the test.

        Returns
        -------
        AssumptionTest
            It prints as a report, and has `table` and the joint `pvalue`.

        Raises
        ------
        FusionError
            If an arm of the trial has too few outcomes.

        Examples
        --------
        >>> import surrofuse as sf
        >>> rct, obs = sf.simulation.paper_case(1).draw(seed=1)
        >>> rct["y"] = 2 + rct.eval("t + 3 * (x1 + x2) + s").head(60)  # a breach of 2
        >>> followed = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
        >>> fit = sf.IPW(followed, outcome="y ~ x1 + x2 + s", propensity=0.5).fit()
        >>> fit.test_exchangeability().table[["estimate", "se", "pvalue"]].round(3)
                    estimate     se  pvalue
        gap in
        treated        2.114  0.099   0.000
        control        2.072  0.101   0.000
        difference     0.042  0.141   0.767
        both arms        NaN    NaN   0.000
        """
        return exchangeability_report(self._fits)

    @property
    def variance_components(self) -> pd.Series:
        """The plug-in decomposition n1·SE² = V1 − V2 + V_obs, whatever `cov_type` is.

        V1 is the trial variance of w·h. V2 is what estimating the propensity, or adjusting for X,
        removes from it. V_obs is the observational study's part: ρB1ᵀI⁻¹B1 for `IPW`. For
        `TMLE(target_on="trial")` it is the part of the trial's own outcomes instead.
        """
        return pd.DataFrame([each.components for each in self._fits]).mean()

    def omit_covariates(self) -> pd.DataFrame:
        """Put a scale on the shifts: leave each covariate out of the outcome and selection models.

        Returns
        -------
        DataFrame
            For each covariate, the `estimate` without it, the `change`, and the shift in either arm
            that would move the estimate as much, to first order.

        Raises
        ------
        FusionError
            For a fit with target_on="trial", which assumes nothing that a shift could breach.
        """
        return averaged(list(map(omit_covariates, self._fits)))

    def test_direct_effect(self) -> AssumptionTest:
        """Test whether Y depends on T given X and S. If it does, the surrogate index is biased.

        Returns
        -------
        AssumptionTest
            It prints as a report, and has `table` and the joint `pvalue`.

        Raises
        ------
        FusionError
            If the observational study lacks the treatment or an arm.
        """
        return direct_effect_report(self._fits)

    @known_keywords
    def plot_variance(self, ax: Axes | None = None) -> Axes:
        """Plot the plug-in decomposition V1 − V2 + V_obs.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        return variance_plot(
            self.variance_components,
            self._fits.first.equation.reduced_by,
            name_source_of_v_obs(self._fits.problem),
            ax,
        )

    @known_keywords
    def plot_overlap(self, ax: Axes | None = None, *, score: Score = "selection") -> Axes:
        """Plot a score's distribution by arm and source.

        Parameters
        ----------
        ax : Axes, optional
        score : {"selection", "propensity", "participation"}, default "selection"
            The last is for population="obs".

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If the fit has no such score, or matplotlib is not installed.
        """
        names = {ARM_NAMES[arm]: self._fits.studies.arm_name(arm) for arm in ARMS}
        scores = score_values(with_selection(self._fits.first))
        entries = [(kind, capitalised(names.get(arm, arm)), by, v) for kind, arm, by, v in scores]
        return overlap_plot(entries, score, ax)

    @known_keywords
    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Plot the standardised differences between sources, before and after weighting.

        Of more than 30 terms, it shows those with the largest differences.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        balance = labelled_balance(self.overlap().balance, Estimand.of(self._fits))
        on_trial = self._fits.problem.targets_trial
        return balance_plot(balance, "those with an outcome" if on_trial else "observational", ax)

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

        Raises
        ------
        FusionError
            If a grid has under two shifts, the fit has target_on="trial", or matplotlib is not
            installed.
        """
        frame = shifted_surface(self._fits, treated, control, alpha)
        return sensitivity_plot(frame, shift_scale(self._fits.problem), alpha, ax)

    @known_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        alpha: float = 0.05,
        *,
        title: str | None = None,
        endpoint: str | None = None,
        also: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write the whole analysis as a Word file, or as one self-contained web page.

        It has the result, the methods, the flow of participants, Table 1, the estimates, any curve,
        the overlap, the check, the sensitivity analysis, every warning and the formulas, but no
        patient's row. A part that fails says why. If the write fails, an existing file is left as
        it was. The design's `labels` and `time_unit` word it.

        Parameters
        ----------
        path : str or Path
            It ends in ".docx", which needs the "word" extra, or in ".html".
        alpha : float, default 0.05
        title : str, optional
        endpoint : str, optional
            What to call the outcome or its event. "death from any cause" gives "the risk of death
            from any cause at 5 years".
        also : dict, optional
            More sections, by heading: other fits, and what `borrow`, `subgroups`, `curve` and
            `compare` return. Each gets its methods, its table and its figure.

        Returns
        -------
        Path

        Raises
        ------
        FusionError
            If the path or an argument cannot be used, or a part of `also` is from other data.
        OSError
            If the file is read-only, or cannot be written.
        """
        if isinstance(also, Mapping):
            also = {
                heading: fits_of(addition) if isinstance(addition, Results) else addition
                for heading, addition in also.items()
            }
        return write_report(self._fits, path, alpha, title, endpoint, also)


def fits_of(results: Results) -> FitSet:
    """What a result holds, for the functions that combine results."""
    return results._fits


def doubts_of(results: Results) -> list[Doubt]:
    """The doubts that its fit raised."""
    return results._doubts
