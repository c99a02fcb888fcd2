"""Define the methods that all results share, whether they hold one fit or several pooled fits.

The docstrings here are the API reference. Most methods only pass the result's fits to a function
in a lower layer, which does the work. A "doubt" is a warning that is stored as data, so that it can
be raised once and then repeated in a summary.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surrofuse.arguments import check_between, check_choice, check_keywords
from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import fits_with_selection_model, overlap_scores
from surrofuse.diagnostics.result_warnings import collect_result_doubts
from surrofuse.display.check_plots import (
    balance_plot,
    overlap_plot,
    sensitivity_plot,
    variance_plot,
)
from surrofuse.display.numbers import capitalise_arm_name
from surrofuse.effects.curve import estimate_curve
from surrofuse.effects.hypotheses import run_t_tests, run_wald_test
from surrofuse.effects.ratios import hazard_ratio, odds_ratio, ratio_doubts, risk_ratio
from surrofuse.effects.sensitivity import (
    describe_shift_unit,
    omit_covariates,
    sensitivity_grid,
    sensitivity_table,
)
from surrofuse.effects.subgroups import (
    SubgroupEffects,
    check_subgroup_variables,
    estimate_subgroups,
)
from surrofuse.effects.tipping import tipping_points
from surrofuse.effects.trial.trial_only import trial_only
from surrofuse.errors import ARM_NAMES, Doubt, FusionError, OverlapWarning, raise_warnings
from surrofuse.inference.arm_means import percentile_intervals
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.pooled_statistics import average_tables
from surrofuse.inference.wald import interval_table, p_values, wald_table, wald_test
from surrofuse.literals import Alternative, IntervalMethod, Score
from surrofuse.parallel import with_progress
from surrofuse.results.report.write import write_report
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import name_source_of_v_obs
from surrofuse.results.views.assumption_tests import (
    AssumptionTest,
    direct_effect_test,
    exchangeability_test,
)
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.nuisance_summary import NuisanceFits, collect_nuisance_fits
from surrofuse.results.views.overlap import Overlap, labelled_balance
from surrofuse.results.views.subgroups import Subgroups
from surrofuse.results.views.surrogates import SurrogateEffects
from surrofuse.results.views.tipping_sentence import tipping_sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results:
    """The estimates of a fit, the effects that are derived from them, and the diagnostics."""

    def __init__(self, fits: FitSet) -> None:
        self._fits = fits
        self._estimates = fits.parameters
        self._doubts = collect_result_doubts(fits)
        self.cov_type = self._fits.first.method.cov_type
        self.family = self._fits.problem.family.description
        self.nobs = self._fits.problem.sample.n

    def __getstate__(self) -> dict[str, Any]:
        # A pickle omits the cached `nuisance`, which is built again when it is next read.
        return {name: value for name, value in vars(self).items() if name != "nuisance"}

    @property
    def params(self) -> pd.Series:
        """The estimated effect (`ate`) and arm means (`mean_treated` and `mean_control`)."""
        return pd.Series(self._estimates.values, PARAMETERS, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `ate`, `mean_treated` and `mean_control`."""
        return pd.Series(self._estimates.se, PARAMETERS)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for a true value of zero. Use `test` for a one-sided p-value."""
        return pd.Series(p_values(self.tvalues, self._estimates.df), PARAMETERS)

    @cached_property
    def nuisance(self) -> dict[str, NuisanceFits]:
        """The fitted nuisance models, as in `fit.nuisance["outcome"]["treated"]`.

        The first key is the model's name, and the second is "treated", "control" or "pooled". The
        entry for a GLM is a statsmodels result. `fit.nuisance["outcome"].summary()` shows all of
        one model's fits.

        If the estimator was given `learners` (machine-learning models), each entry is a list. It
        has one fitted learner or statsmodels result for each fold of the first cross-fitting split.

        With multiple imputation, these are the fits to the first imputed data set. They are not
        pooled, so their standard errors do not allow for the missing values.
        """
        return collect_nuisance_fits(self._fits)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame
            A 3 × 3 matrix with the labels of `params`. It has rank 2, because `ate` is the
            difference between the two arm means.
        """
        return pd.DataFrame(self._estimates.covariance, PARAMETERS, PARAMETERS, copy=True)

    @check_keywords
    def conf_int(self, alpha: float = 0.05, method: IntervalMethod = "normal") -> pd.DataFrame:
        """Return confidence intervals for the effect and the arm means.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.
        method : {"normal", "percentile"}, default "normal"
            "normal" gives the estimate ± a quantile times the standard error. The quantile is from
            the t distribution if `df_inference` is finite. "percentile" gives the percentiles of
            the bootstrap estimates, and needs a fit with cov_type="bootstrap".

        Returns
        -------
        DataFrame
            A row for each of `params`. Column 0 has the lower limit, and column 1 the upper limit.

        Raises
        ------
        FusionError
            If the method is "percentile", and the result is pooled or has no bootstrap resamples.
        """
        if check_choice("method", method, get_args(IntervalMethod)) == "normal":
            limits = self.summary_frame(alpha).iloc[:, -2:]  # The limits are the last two columns.
            return limits.set_axis([0, 1], axis=1)
        if len(self._fits) > 1:
            raise FusionError(
                "A percentile interval cannot be pooled by Rubin's rules. Use method='normal'."
            )
        return percentile_intervals(self._fits.first.estimate, alpha)

    @check_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the summary's table of estimates as a data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each of `params`, with the columns of statsmodels' `t_test`. The statistic is
            labelled "t" with clusters, imputations or target_on="trial", and "z" otherwise. The
            labels never depend on the sizes of the arms, so that a script can rely on them. If an
            arm is small, the p-values and intervals use the t distribution under either label.

        Raises
        ------
        FusionError
            If `alpha` is not strictly between 0 and 1.
        """
        use_t = len(self._fits) > 1 or self._fits.first.design_df < float("inf")
        return wald_table(self._estimates, alpha, use_t)

    @check_keywords
    def test(self, value: float = 0.0, alternative: Alternative = "two-sided") -> pd.Series:
        """Test whether the effect equals a given value, with a Wald test.

        Parameters
        ----------
        value : float, default 0
            The effect under the null hypothesis.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            The alternative hypothesis: that the effect differs from `value`, is larger than it, or
            is smaller than it.

        Returns
        -------
        Series
            The `estimate`, its standard error `se`, the test `statistic` and the `pvalue`.

        Raises
        ------
        FusionError
            If `value` is not a finite number, or `alternative` is not one of the choices.
        """
        return wald_test(self._estimates.take(["ate"]), value, alternative)

    @check_keywords
    def t_test(self, hypothesis: Any) -> ContrastResults:
        """Test each of some linear hypotheses about `params`, as statsmodels does.

        A test of the effect, or of one arm's mean, has the degrees of freedom of that parameter's
        own interval. Any other combination has those of the arm with fewer. Infinite degrees of
        freedom give a z test.

        Parameters
        ----------
        hypothesis : str, array or tuple
            Equations in `ate`, `mean_treated` and `mean_control`, such as "ate = 0.5", separated
            by commas. A matrix R with three columns tests R @ params = 0, and a tuple (R, q) tests
            R @ params = q.

        Returns
        -------
        ContrastResults
            statsmodels' results, with `effect`, `sd`, `tvalue`, `pvalue`, `conf_int` and
            `summary_frame`.

        Raises
        ------
        FusionError
            If the hypothesis cannot be read, or the parameters cancel in one of its equations.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> round(float(fit.t_test("ate = 2").pvalue), 2)
        0.34
        """
        return run_t_tests(self._estimates, hypothesis)

    @check_keywords
    def wald_test(self, hypothesis: Any, *, scalar: bool = True) -> ContrastResults:
        """Test several linear hypotheses about `params` jointly, as statsmodels does.

        Since ate = mean_treated − mean_control, at most two equations are independent. An equation
        that follows from the others is ignored. The test is an F test if the fit has finite degrees
        of freedom, and otherwise a chi-square test.

        Parameters
        ----------
        hypothesis : str, array or tuple
            The equations, as for `t_test`.
        scalar : bool, default True
            Whether the statistic is a number, as with this keyword in statsmodels. Otherwise it is
            an array of shape (1, 1).

        Returns
        -------
        ContrastResults
            statsmodels' results, with the `statistic` and the `pvalue`.

        Raises
        ------
        FusionError
            If the hypothesis cannot be read, contradicts itself, or is true by definition.
        """
        return run_wald_test(self._estimates, hypothesis, scalar)

    @check_keywords
    def risk_ratio(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the treated mean divided by the control mean.

        If the formula takes the outcome's logarithm, as in `log(y)`, `log10(y / baseline)` or
        `I(log(y) - log(baseline))`, the result is the ratio of geometric means, and the Series is
        named "ratio_of_geometric_means". A column that already holds logarithms cannot be
        recognised, so write the logarithm in the formula.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Series
            The `estimate`, the standard error of its logarithm (`se_log`), `ci_lower`, `ci_upper`
            and the two-sided `pvalue` for a ratio of 1. The interval is computed on the log scale.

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
        raise_warnings(ratio_doubts(self._fits))
        return risk_ratio(self._fits, alpha)

    @check_keywords
    def odds_ratio(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the marginal odds ratio of a binary outcome, for treated versus control.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Series
            The `estimate`, the standard error of its logarithm (`se_log`), `ci_lower`, `ci_upper`
            and the two-sided `pvalue` for a ratio of 1. The interval is computed on the log scale.

        Raises
        ------
        FusionError
            If the arm means are not probabilities strictly between 0 and 1, or an arm has no
            events.
        """
        ratio = odds_ratio(self._fits, alpha)
        raise_warnings(ratio_doubts(self._fits))
        return ratio

    @check_keywords
    def hazard_ratio(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the ratio of the arms' cumulative hazards at the horizon.

        The ratio is log(1 − F₁) / log(1 − F₀), where F₁ and F₀ are the risks of the event by the
        horizon under treatment and control. It equals the usual hazard ratio only if the hazards
        are proportional. With competing events, F is the cumulative incidence of the event of
        interest. The ratio is then Fine and Gray's subdistribution hazard ratio, and not the
        cause-specific hazard ratio.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Series
            The `estimate`, the standard error of its logarithm (`se_log`), `ci_lower`, `ci_upper`
            and the two-sided `pvalue` for a ratio of 1. The interval is computed on the log scale.

        Raises
        ------
        FusionError
            If the outcome is not censored, an arm has no events, or an estimated risk is not
            strictly between 0 and 1.
        """
        return hazard_ratio(self._fits, alpha)

    @check_keywords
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
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Series
            The `estimate`, its standard error `se`, `ci_lower`, `ci_upper` and the two-sided
            `pvalue`.

        Raises
        ------
        FusionError
            If an arm of the trial has fewer than two observed outcomes, or has no participant who
            is followed up to the horizon.
        """
        table = interval_table(trial_only(self._fits).estimates, alpha, "two-sided")
        return table.loc["ate"].rename("trial_only")

    @check_keywords
    def surrogate_effects(self, alpha: float = 0.05) -> SurrogateEffects:
        """Show whether the treatment changed the surrogates, and whether they predict the outcome.

        The trial's arms are compared in each surrogate, with weights, clusters and allocation
        treated as in `trial_only`. A surrogate is compared on the scale of its own column, even if
        a formula transforms it. With a landmark, only the participants who reached the landmark
        are compared, so the comparison is no longer randomized.

        The outcome model is then fitted to the observational study with and without the
        surrogates. Good prediction does not establish mean exchangeability.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        SurrogateEffects
            A printable object. Its `table` has the effect on each surrogate, and `explained` has
            the share of the outcome's deviance that each of the two models explains.

        Raises
        ------
        FusionError
            If the design has no surrogates.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> fit.surrogate_effects().explained.round(3)
        without_surrogates    0.988
        with_surrogates       0.996
        Name: explained, dtype: float64
        """
        return SurrogateEffects(self._fits, alpha)

    @check_keywords
    def curve(self, times: Any = None, alpha: float = 0.05) -> Curve:
        """Estimate the arm means and the effect of a censored outcome at several time horizons.

        Parameters
        ----------
        times : list of float, optional
            The horizons. By default there are ten equal steps from the landmark, or from time 0, to
            this fit's horizon. Any steps before the first observational event are omitted.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Curve
            A printable object with a `plot` method and a `table`. Each row of the table has the
            estimates that a fit with that horizon would give.

        Raises
        ------
        FusionError
            If the outcome is not censored, or a time is negative or beyond an arm's follow-up.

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
        check_between("alpha", alpha, 0, 1)
        estimates = estimate_curve(self._fits, times)
        raise_warnings(doubt for doubt in estimates.doubts if doubt not in self._doubts)
        return Curve(self._fits, estimates, alpha, self._doubts)

    @check_keywords
    def subgroups(self, by: str | Sequence[str], alpha: float = 0.05) -> Subgroups:
        """Estimate the effect within each level of a baseline variable.

        The models are fitted once, on all rows, and the estimator's sums are then taken over each
        subgroup's rows. `TMLE` also repeats its balancing, targeting and adjustment steps in each
        subgroup. The covariance allows for the models that the subgroups share. With
        missing="impute", the values are imputed again if the subgroup variable was not a predictor
        in the imputation models.

        Parameters
        ----------
        by : str or list of str
            A column or an expression, such as "age >= 65", or a list of them. It does not have to
            be in any formula.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Subgroups
            A printable object with a `table`, a `plot` method, and the `pvalue` of the test that
            the subgroups have the same effect.

        Raises
        ------
        FusionError
            If a variable is not measured at baseline, or is continuous and has not been cut into
            groups.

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
        check_between("alpha", alpha, 0, 1)
        variables = with_progress(check_subgroup_variables(by), "Variables", self._fits.progress)
        by_variable = [self._estimate_subgroups(variable) for variable in variables]
        raise_warnings(doubt for effects in by_variable for doubt in effects.doubts)
        given_as_list = not isinstance(by, str)
        return Subgroups(self._fits, by_variable, given_as_list, alpha)

    def _estimate_subgroups(self, variable: str) -> SubgroupEffects:
        """Estimate the effect in each level of one variable. `PooledResults` overrides this."""
        return estimate_subgroups(self._fits, variable)

    def overlap(self) -> Overlap:
        """Check positivity (Assumption 2), by examining how the two studies overlap in each arm.

        Returns
        -------
        Overlap
            An object that prints a verdict and the least balanced terms. It has the data frames
            `scores`, `weights`, `outside` and `balance`.
        """
        has_warned = any(doubt.category is OverlapWarning for doubt in self._doubts)
        return Overlap(self._fits, has_warned)

    @check_keywords
    def sensitivity(
        self, treated: Any = 0.0, control: Any = 0.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the effect if mean exchangeability (Assumption 3) fails by a given amount.

        Mean exchangeability says that both studies have the same mean outcome Y, given the
        covariates X, the surrogates S and the treatment T. This method allows a shift in arm t::

            link(E[Y | X, S, T = t, trial]) = link(E[Y | X, S, T = t, observational]) + shift_t

        If the fit assumes that the treatment has no direct effect, a shift in the treated arm
        represents a direct effect.

        Parameters
        ----------
        treated : float or list of float, default 0
            The shifts in the treated arm, on the scale of the outcome model's link.
        control : float or list of float, default 0
            The shifts in the control arm. Each is combined with every shift in `treated`.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each pair of shifts, with the columns `treated`, `control`, `estimate`, `se`,
            `ci_lower` and `ci_upper`. The standard errors use this fit's `cov_type`. The results
            are NaN if a shift is too large to compute with, or would give a trial row an impossible
            mean, such as a risk above 1 under a log link.

        Raises
        ------
        FusionError
            If the fit has target_on="trial". Such a fit does not assume mean exchangeability.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> table = fit.sensitivity(treated=[-1, 0, 1], control=0.5)
        >>> (table["estimate"] - fit.params["ate"]).round(6).tolist()
        [-1.5, -0.5, 0.5]
        """
        return sensitivity_table(self._fits, treated, control, alpha)

    @check_keywords
    def tipping_points(self, alpha: float = 0.05) -> pd.DataFrame:
        """Find the shifts at which the estimate or a confidence limit becomes zero.

        A shift is a violation of mean exchangeability, as in `sensitivity`. One arm is shifted at a
        time.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            For each shifted arm, the shifts at which the `estimate`, `ci_lower` and `ci_upper` are
            zero. NaN means that there is no such shift, which can happen with a bounded outcome.

        Raises
        ------
        FusionError
            If the fit has target_on="trial". Such a fit does not assume mean exchangeability.
        """
        return tipping_points(self._fits, alpha)

    @check_keywords
    def tipping_sentence(self, alpha: float = 0.05) -> str:
        """Describe the `tipping_points` in plain words, for use in a report.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        str
            A short paragraph.

        Raises
        ------
        FusionError
            If the fit has target_on="trial". Such a fit does not assume mean exchangeability.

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
        """Test mean exchangeability (Assumption 3) with the outcomes observed in the trial.

        The test compares those outcomes with the predictions from the observational study. The
        trial's data frame must have the outcome column, with missing values where the outcome is
        unknown. Whether an outcome is observed must not depend on its value.

        For a censored outcome, the trial's events are compared with the number that is expected
        during each row's follow-up, so no row has to reach the horizon. A row's follow-up is
        truncated when its expected number of events reaches a limit, so that one survivor with an
        extreme covariate cannot decide the test.

        Returns
        -------
        AssumptionTest
            A printable object with a `table` and the joint `pvalue`.

        Raises
        ------
        FusionError
            If an arm of the trial has too few observed outcomes.

        Examples
        --------
        >>> import surrofuse as sf
        >>> rct, obs = sf.simulation.paper_case(1).draw(seed=1)
        >>> rct["y"] = 2 + rct.eval("t + 3 * (x1 + x2) + s").head(60)  # a shift of 2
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
        return exchangeability_test(self._fits)

    @property
    def variance_components(self) -> pd.Series:
        """The parts of the plug-in variance, n1·SE² = V1 − V2 + V_obs, for a trial of n1 rows.

        V1 is the variance over the trial of the predicted outcome times its inverse probability
        weight. V2 is the amount that is removed from V1 by estimating the propensity score, or by
        adjusting for the covariates. V_obs is the observational study's part, and `IPWResults`
        gives its formula for `IPW`. For `TMLE(target_on="trial")`, V_obs is the part that comes
        from the trial's own outcomes. The entry `total` is n1·SE².

        These are always the parts of the plug-in variance, whatever the fit's `cov_type` is.
        """
        return pd.DataFrame([analysis.variance_components for analysis in self._fits]).mean()

    def omit_covariates(self) -> pd.DataFrame:
        """Refit without each covariate, to judge which shifts in `sensitivity` are plausible.

        The covariate is removed from the outcome and selection models. The change in the estimate
        shows how much bias an unmeasured covariate of similar importance could cause.

        Returns
        -------
        DataFrame
            A row for each covariate, with the `estimate` without it and the `change` from this
            fit's estimate. `as_treated_shift` and `as_control_shift` are the shifts in one arm that
            would cause the same change, to first order.

        Raises
        ------
        FusionError
            If the fit has target_on="trial". Such a fit does not assume mean exchangeability.
        """
        return average_tables([omit_covariates(analysis) for analysis in self._fits])

    def test_direct_effect(self) -> AssumptionTest:
        """Test whether the treatment has a direct effect, which would bias the surrogate index.

        A direct effect means that the outcome depends on the treatment, given the covariates and
        the surrogates.

        Returns
        -------
        AssumptionTest
            A printable object with a `table` and the joint `pvalue`.

        Raises
        ------
        FusionError
            If the observational study has no treatment column, or has only one arm.
        """
        return direct_effect_test(self._fits)

    @check_keywords
    def plot_variance(self, ax: Axes | None = None) -> Axes:
        """Plot the `variance_components`, which are the parts of the plug-in variance.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        return variance_plot(
            self.variance_components,
            self._fits.first.equation.v2_description,
            name_source_of_v_obs(self._fits.problem),
            ax,
        )

    @check_keywords
    def plot_overlap(self, ax: Axes | None = None, *, score: Score = "selection") -> Axes:
        """Plot the distribution of a fitted probability in each arm and study.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        score : {"selection", "propensity", "participation"}, default "selection"
            The model whose probabilities are plotted. Only a fit with population="obs" has a
            participation model.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If the fit has no such score, or matplotlib is not installed.
        """
        # The scores come with the names "treated" and "control", which the user's names replace.
        user_names = {ARM_NAMES[arm]: self._fits.studies.arm_name(arm) for arm in ARMS}
        entries = []
        for score_name, arm_name, source, values in overlap_scores(
            fits_with_selection_model(self._fits.first)
        ):
            label = capitalise_arm_name(user_names.get(arm_name, arm_name))
            entries.append((score_name, label, source, values))
        return overlap_plot(entries, score, ax)

    @check_keywords
    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Plot the standardised differences between the studies, before and after weighting.

        If there are more than 30 terms, the plot shows those with the largest differences.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        balance = labelled_balance(self.overlap().balance, Estimand.from_fits(self._fits))
        targets_trial = self._fits.problem.targets_trial
        weighted_group = "those with an outcome" if targets_trial else "observational"
        return balance_plot(balance, weighted_group, ax)

    @check_keywords
    def plot_sensitivity(
        self,
        ax: Axes | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Plot contours of the estimate against the two shifts of `sensitivity`.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        treated : list of float, optional
            The grid of shifts in the treated arm. By default it is centred on 0, and usually
            reaches a little beyond the shift at which the estimate is zero.
        control : list of float, optional
            The grid of shifts in the control arm, with the same default.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If a grid has fewer than two shifts, the fit has target_on="trial", or matplotlib is not
            installed.
        """
        frame = sensitivity_grid(self._fits, treated, control, alpha)
        return sensitivity_plot(frame, describe_shift_unit(self._fits.problem), alpha, ax)

    @check_keywords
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

        The report has the result, the methods, Table 1, the flow of participants, the estimates and
        any curve over time. It also has the evidence on the surrogates, the overlap, the check
        against the trial's outcomes, the sensitivity analysis and the limitations. Appendices have
        the formulas and the text of every warning. The report contains no participant's row of
        data. Its text uses the design's `labels` and `time_unit`.

        If a section or a figure cannot be made, the rest is still written, and a `FusionWarning`
        gives the reason. If the file cannot be written, any existing file is left unchanged.

        Parameters
        ----------
        path : str or Path
            The file to write. Its name must end in ".html" or ".docx". A Word file needs the
            package's "word" extra.
        alpha : float, default 0.05
            The significance level. Confidence intervals have the level 1 − alpha.
        title : str, optional
            The report's title. By default it names the quantity that was estimated.
        endpoint : str, optional
            The name of the outcome or its event. For example, "death from any cause" gives "the
            risk of death from any cause at 5 years".
        also : dict, optional
            Further sections. Each key is a heading. Each value is another fit, or a result of
            `borrow`, `subgroups`, `curve` or `compare`, and its section says how it differs from
            the main analysis.

        Returns
        -------
        Path
            The file that was written.

        Raises
        ------
        FusionError
            If the path or another argument is not valid, or an entry of `also` is from other data.
        OSError
            If the file is read-only, or cannot be written.
        """
        if isinstance(also, Mapping):
            also = {
                heading: get_fits(addition) if isinstance(addition, Results) else addition
                for heading, addition in also.items()
            }
        return write_report(self._fits, path, alpha, title, endpoint, also)


def get_fits(results: Results) -> FitSet:
    """Return the fits behind a result, for the package's functions that combine results."""
    return results._fits


def get_doubts(results: Results) -> list[Doubt]:
    """Return the warnings about a result, as data."""
    return results._doubts
