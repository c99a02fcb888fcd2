"""What every result answers, pooled or not. Each method hands its question to a lower layer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from surrofuse.arguments import between, known_keywords, one_of
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.effects.curve import estimate_curve
from surrofuse.effects.ratios import hazard_ratio, odds_ratio, ratio_doubts, risk_ratio
from surrofuse.effects.subgroups import Levels, estimate_subgroups, expressions
from surrofuse.effects.trial.trial_only import trial_only
from surrofuse.errors import Doubt, FusionError, warn_of
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.arm_means import percentile_intervals
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.wald import interval_table, p_values, wald_table, wald_test
from surrofuse.literals import Alternative, IntervalMethod
from surrofuse.parallel import with_progress
from surrofuse.results.checks import Checks
from surrofuse.results.report.write import Analysed, Reporter
from surrofuse.results.summary.trial_check import doubts_about
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.subgroups import Subgroups


class Results(Checks):
    """The estimates, the effects derived from them, and the checks."""

    def __init__(self, fits: Sequence[DiagnosedAnalysis]) -> None:
        self._fits = tuple(fits)
        self._analyses = [fit.analysis for fit in fits]
        self._estimates = parameters_of(self._analyses)
        self._doubts = doubts_about(fits)
        self.cov_type = self._analyses[0].method.cov_type
        self.family = self._analyses[0].problem.family.description
        self.nobs = self._analyses[0].problem.sample.n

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
        return percentile_intervals(self._analyses[0].estimate, alpha)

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
        use_t = len(self._fits) > 1 or self._analyses[0].design_df < float("inf")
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
        warn_of(ratio_doubts(self._analyses[0].problem))
        return risk_ratio(self._analyses, alpha)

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
        ratio = odds_ratio(self._analyses, alpha)
        warn_of(ratio_doubts(self._analyses[0].problem))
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
        return hazard_ratio(self._analyses, alpha)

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
        found = estimate_curve(self._analyses, times)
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
        progress = self._fits[0].analysis.method.overall_progress
        found = [*map(self._levels_of, with_progress(expressions(by), "Variables", progress))]
        warn_of(doubt for levels in found for doubt in levels.doubts)
        return Subgroups(self._fits, found, not isinstance(by, str), alpha)

    def _levels_of(self, text: str) -> Levels:
        return estimate_subgroups(self._fits, text)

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
        return self._reporter.write(path, alpha, title, endpoint, also, _analysed)

    @cached_property
    def _reporter(self) -> Reporter:
        return Reporter(Analysed(self._fits, self._doubts))


def _analysed(thing: Any) -> Analysed | None:
    return Analysed(thing._fits, thing._doubts) if isinstance(thing, Results) else None


def fits_of(results: Results) -> tuple[DiagnosedAnalysis, ...]:
    """What a result holds, for the functions that combine results."""
    return results._fits


def doubts_of(results: Results) -> list[Doubt]:
    """The doubts that its fit raised."""
    return results._doubts
