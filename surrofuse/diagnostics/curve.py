"""The effect on a censored outcome at many horizons, with a simultaneous band."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, finite_numbers, known_keywords
from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics import report_plots
from surrofuse.diagnostics.censoring import censoring_warnings
from surrofuse.diagnostics.separation import model_warnings
from surrofuse.diagnostics.wild_fit import wild_fit
from surrofuse.errors import ARM_NAMES, FusionError
from surrofuse.inference.analysis import Analysis, analyse, effect_covariance
from surrofuse.inference.parameters import effect_table
from surrofuse.inference.wald import simultaneous_critical_value
from surrofuse.nuisances.follow_up import MEASURES, FollowUp
from surrofuse.nuisances.survival_reading import check_follow_up, read_endpoint
from surrofuse.parallel import with_progress
from surrofuse.tables import Report, Table, level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TIMES = 10


class Curve(Report):
    """The arm means and the effect over time. It prints, and has `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        Indexed by time, with `mean_treated`, `mean_control`, the effect's `estimate` and `se`, its
        pointwise `ci_lower` and `ci_upper`, its simultaneous `band_lower` and `band_upper`, and the
        observational rows `at_risk_treated` and `at_risk_control`.
    critical_value : float
        The band is the estimate ± this times `se`. It holds the effect at all the times at once.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.censored_scenario().design(200, 800, seed=1)
    >>> model = sf.IPW(design, outcome="Surv(time, status) ~ x + s", propensity="t ~ x", horizon=5)
    >>> model.fit().curve([2, 4]).critical_value > 1.96
    True
    """

    def __init__(self, analysis: Analysis, times: Any, alpha: float) -> None:
        follow_up = analysis.problem.sample.follow_up
        if follow_up is None:
            raise FusionError(
                "A curve needs a censored outcome: outcome='Surv(time, status) ~ ...'."
            )
        between("alpha", alpha, 0, 1)
        times = _default_times(follow_up) if times is None else finite_numbers("times", times)
        times, estimates = np.unique(times), []
        flagged: dict[str, list[float]] = {}
        for time in with_progress(times, "Horizons", analysis.method.progress):
            at = _at_horizon(analysis, follow_up, float(time))
            estimates.append(at.estimate)
            for warning in (*model_warnings(at), *censoring_warnings(at), *wild_fit(at)):
                flagged.setdefault(type(warning).__name__, []).append(time)

        covariance = effect_covariance(estimates)
        self.critical_value = simultaneous_critical_value(covariance, alpha, analysis.df)
        index, sample = pd.Index(times, name="time"), analysis.problem.sample
        means = pd.DataFrame([e.means for e in estimates], index, ["mean_treated", "mean_control"])
        table = means.join(effect_table(estimates, analysis.df, alpha).set_axis(index))
        table["band_lower"] = table["estimate"] - self.critical_value * table["se"]
        table["band_upper"] = table["estimate"] + self.critical_value * table["se"]
        self._times = {ARM_NAMES[arm]: follow_up.time[sample.rows("obs", arm)] for arm in ARMS}
        for arm, followed in self._times.items():
            table[f"at_risk_{arm}"] = (followed[:, None] >= times).sum(axis=0)
        self.table, self._endpoint, self._alpha = table, follow_up.endpoint, alpha

        notes = [
            f"Each row is the fit at that horizon. The {level(alpha)} band holds the effect at all "
            f"{len(times)} times at once; its critical value is {self.critical_value:.2f}.",
            *(
                f"A fit raises {name} at {', '.join(f'{t:g}' for t in dict.fromkeys(at))}. Fit at "
                "that horizon for the details."
                for name, at in flagged.items()
            ),
        ]
        shown = table.iloc[:, :8].rename(columns=lambda name: name.removeprefix("mean_"))
        shown = shown.rename(index=lambda time: f"{time:g}")
        title = f"Effect on the {MEASURES[follow_up.endpoint.measure]}, by horizon"
        super().__init__(title, [Table.of(shown)], notes)

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both arms' curves, their difference, and the numbers at risk. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            It keeps the arms' curves, and gives up the lower part of its place to the rest.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.censored_scenario().design(200, 800, seed=1)
        >>> options = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
        >>> ax = sf.IPW(design, **options).fit().curve([1, 3, 5]).plot()
        """
        return report_plots.curve(self.table, self._times, self._endpoint, self._alpha, ax)


def _default_times(follow_up: FollowUp) -> Array:
    """Even steps up to the horizon, from the first event on."""
    start, obs = follow_up.endpoint.landmark or 0.0, slice(follow_up.n_rct, None)
    times = np.linspace(start, follow_up.endpoint.horizon, DEFAULT_TIMES + 1)[1:]
    first = follow_up.time[obs][follow_up.payoff[obs] > 0].min()
    return np.append(times[:-1][times[:-1] > first], times[-1])


def _at_horizon(analysis: Analysis, follow_up: FollowUp, horizon: float) -> Analysis:
    problem, old = analysis.problem, follow_up.endpoint
    if horizon == old.horizon:
        return analysis
    endpoint = read_endpoint(horizon, old.measure, old.cause, old.landmark)
    moved = replace(follow_up, endpoint=endpoint)
    check_follow_up(moved, problem.sample.treatment)
    outcome = np.where(problem.sample.in_trial, np.nan, moved.payoff)
    sample = replace(problem.sample, follow_up=moved, outcome=outcome)
    problem = replace(problem, sample=sample, options=replace(problem.options, endpoint=endpoint))
    return analyse(analysis.equation, problem, replace(analysis.method, progress=False))
