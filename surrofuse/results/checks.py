"""The checks that every result offers, with their plots. Each is worked out in a lower layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.arrays import ARMS
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.diagnostics.overlap import score_values, with_selection
from surrofuse.display.check_plots import (
    balance_plot,
    overlap_plot,
    sensitivity_plot,
    variance_plot,
)
from surrofuse.effects.sensitivity import (
    omit_covariates,
    shift_scale,
    shifted_effects,
    shifted_surface,
)
from surrofuse.effects.tipping import tipping_points
from surrofuse.errors import ARM_NAMES, Doubt, OverlapWarning
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.pooled_statistics import averaged
from surrofuse.literals import Score
from surrofuse.problem.sample import FOLLOWED
from surrofuse.results.report.checks import labelled_balance
from surrofuse.results.report.estimates import capitalised
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import name_of_target
from surrofuse.results.views.assumption_tests import (
    AssumptionTest,
    direct_effect_report,
    exchangeability_report,
)
from surrofuse.results.views.overlap import Overlap
from surrofuse.results.views.tipping_sentence import tipping_sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Checks:
    """Overlap, sensitivity analyses, tests of the assumptions, and the parts of the variance."""

    _fits: tuple[DiagnosedAnalysis, ...]
    _analyses: list[Analysis]
    _doubts: list[Doubt]

    def overlap(self) -> Overlap:
        """Examine positivity (Assumption 2): whether the two studies overlap, in each arm.

        Returns
        -------
        Overlap
            It prints a verdict and the worst terms, and has the frames `scores`, `weights`,
            `outside` and `balance`.
        """
        return Overlap(self._analyses, any(d.category is OverlapWarning for d in self._doubts))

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
        return shifted_effects(self._analyses, treated, control, alpha)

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
        return tipping_points(self._analyses, alpha)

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
        return tipping_sentence(self._analyses, alpha)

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
        return pd.DataFrame([each.components for each in self._analyses]).mean()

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
        return averaged(list(map(omit_covariates, self._analyses)))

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
        return direct_effect_report(self._analyses)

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
            self._analyses[0].equation.reduced_by,
            name_of_target(self._analyses[0].problem),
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
        names = {ARM_NAMES[arm]: self._fits[0].studies.arm_name(arm) for arm in ARMS}
        scores = score_values(with_selection(self._analyses[0]))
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
        on_trial = self._analyses[0].problem.target_on == FOLLOWED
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
        frame = shifted_surface(self._analyses, treated, control, alpha)
        return sensitivity_plot(frame, shift_scale(self._analyses[0]), alpha, ax)
