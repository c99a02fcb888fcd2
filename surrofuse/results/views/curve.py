"""A curve, as a table and a figure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.arrays import ARMS
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.curve_plot import ArmLines, AtRisk, curve_plot
from surrofuse.display.document import Item, Picture
from surrofuse.display.numbers import (
    TO,
    capitalised,
    effect_cells,
    heading,
    level,
    round_times,
    rounded,
    time_text,
    typical,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.curve import CurveEstimates
from surrofuse.effects.trial.allocation import Weighting, distinct_imputations, find_allocations
from surrofuse.effects.trial.curves import OwnCurve, trial_curves, trial_follow_up
from surrofuse.errors import ARM_NAMES, Doubt, count
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.wald import interval_table, simultaneous_critical_value
from surrofuse.problem.follow_up import MEASURES, ROUNDING, Endpoint
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.trial_check import WEIGHTED_BY
from surrofuse.results.views.base import Addition, with_estimator
from surrofuse.sources import FOLLOWED, OBS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curve(Addition):
    """The arm means and the effect over time. It prints, and has `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        Indexed by time, with `mean_treated`, `mean_control`, the effect's `estimate` and `se`, its
        pointwise `ci_lower` and `ci_upper`, its simultaneous `band_lower` and `band_upper`, and the
        observational rows `at_risk_treated` and `at_risk_control`, or `at_risk_all` if they have no
        arms. Those count only rows that reach any landmark. Targeted on the trial, they are all of
        the trial's own.
    critical_value : float
        The band is the estimate ± this times `se`. It covers the effect at all the times at once.
    """

    def __init__(
        self,
        fits: FitSet,
        found: CurveEstimates,
        alpha: float,
        told: Sequence[Doubt],
    ) -> None:
        self._about = [Estimand.of(fits)]
        effects, index = found.of("ate"), pd.Index(found.times, name="time")
        self.critical_value = simultaneous_critical_value(effects, alpha)
        table = pd.DataFrame({name: found.of(name).values for name in PARAMETERS[1:]}, index)
        table = table.join(interval_table(effects, alpha).set_axis(index))
        table["band_lower"] = table["estimate"] - self.critical_value * table["se"]
        table["band_upper"] = table["estimate"] + self.critical_value * table["se"]
        problem, source = fits.problem, fits.problem.outcome_source
        follow_up = problem.follow_up_of(source)
        times = {
            "all" if arm is None else ARM_NAMES[arm]: follow_up.time[problem.rows(source, arm)]
            for arm in problem.arms_of(source)
        }
        if source == FOLLOWED:  # before a landmark, those who will not reach it are at risk too
            own = {ARM_NAMES[arm]: trial_follow_up(problem.sample, arm) for arm in ARMS}
            times = {arm: whole.time[rows] for arm, (whole, rows) in own.items()}
        for arm, followed in times.items():
            table[f"at_risk_{arm}"] = (followed[:, None] >= found.times * (1 - ROUNDING)).sum(
                axis=0
            )
        self.table, self._endpoint, self._alpha = table, follow_up.endpoint, alpha
        self._table = table.copy()
        self._untold = [str(doubt.anonymous()) for doubt in found.doubts if doubt not in told]
        own_curves, self._weighting = _own_curves(fits, found.times[-1])
        self._lines, self._at_risk = _figure_parts(fits, table, own_curves)
        notes = [
            f"Each row is the fit at that horizon. The {level(alpha)} band covers the effect at "
            f"all {len(index)} times at once; its critical value is {self.critical_value:.2f}.",
            *_curve_notes(table, self._endpoint, self._about[0].wording),
            *map(str, found.doubts),
        ]
        shown = table.iloc[:, :8].rename(columns=lambda name: name.removeprefix("mean_"))
        shown = shown.rename(index=lambda time: f"{time:g}")
        title = f"Effect on the {MEASURES[self._endpoint.measure]}, by horizon"
        super().__init__(title, [Table.of(shown)], notes)

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both arms' curves from time 0, their difference, and the numbers at risk.

        Where the trial has follow-up, its own Kaplan-Meier curves are drawn over them, weighted as
        in `trial_only`. It needs matplotlib. Axes that are given keep the arms' curves, and give up
        the lower part of their place.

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
        about, landmark = self._about[0], self._endpoint.landmark
        names = heading(about.measure, about.unit), about.wording.time_axis
        ticks = round_times(self._table.index[-1] or 1, about.wording.year)
        lines = self._lines, self._at_risk
        return curve_plot(self._table, *lines, names, ticks, landmark, self._alpha, ax)

    def _section(self, main: Estimand) -> Iterator[Item]:
        about, table, ci = self._about[0].worded_as(main), self._table, level(self._alpha)
        yield (
            f"At each of {count(len(table), 'time')} we estimated the {about.over_time} in each "
            f"arm, and the difference, {with_estimator(about, main)}."
        )
        se = typical(table["se"])
        rows = [
            [
                time_text(time),
                *(rounded(row[name], se) for name in PARAMETERS[1:]),
                *effect_cells(row, se, TO)[::2],
            ]
            for time, row in table.iterrows()
        ]
        header = [about.wording.time_axis, *map(capitalised, about.arms), "Difference", f"{ci} CI"]
        title = heading(f"estimated {about.over_time}, by time", about.unit and f"in {about.unit}")
        notes = [*_curve_notes(table, self._endpoint, about.wording), *self._untold]
        yield Page(title, [Table(header, rows, "lrrrr")], notes)
        caption = f"{title}, and the difference, with its {ci} simultaneous confidence band."
        if any(line.seen is not None for line in self._lines):
            caption += f" {_own_curves_caption(self._weighting)}"
        yield Picture.of(self.plot, (6.5, 6.6), caption)


def _curve_notes(table: pd.DataFrame, endpoint: Endpoint, wording: Wording) -> Iterator[str]:
    if endpoint.landmark is not None and table.index[0] <= endpoint.landmark:
        yield (
            f"Up to the landmark at {wording.time(endpoint.landmark)}, the estimates are the "
            "trial's own, weighted by the propensity."
        )
    if (table["se"] == 0).any():
        yield "Before the first event, the data show no difference and no standard error."
    means = table[list(PARAMETERS[1:])]
    sign, way = (-1, "rises") if endpoint.measure == "survival" else (1, "falls")
    if (sign * means.diff() < -1e-9).any(axis=None):
        yield (
            f"An arm's curve {way} between two times, although the true one cannot. Each time is "
            "estimated on its own, so small reversals are noise."
        )


def _own_curves(fits: FitSet, until: float) -> tuple[dict[int, OwnCurve], Weighting]:
    """Return the trial's own curves, and how they are weighted. Imputed fits show the first's."""
    if fits.problem.sample.trial_follow_up is None:
        return {}, Weighting.NONE
    allocation = find_allocations(fits, distinct_imputations(fits, columns=set()))[0]
    return trial_curves(allocation, until), allocation.weighting


def _own_curves_caption(weighting: Weighting) -> str:
    """Say what the trial's own curves in the figure are."""
    if weighting is Weighting.NONE:
        return "The pale steps are the trial's own unadjusted curves."
    return f"The pale steps are the trial's own curves, weighted by {WEIGHTED_BY[weighting]}."


def _figure_parts(
    fits: FitSet, table: pd.DataFrame, own: dict[int, OwnCurve]
) -> tuple[list[ArmLines], list[AtRisk]]:
    problem, times = fits.problem, table.index.to_numpy()
    follow_up = problem.sample.survival
    landmark, lines, at_risk = follow_up.endpoint.landmark or 0.0, [], []
    for arm in ARMS:
        name, curve = fits.studies.arm_name(arm), own.get(arm)
        x, y = np.zeros(1), np.full(1, float(follow_up.endpoint.measure == "survival"))
        if curve is not None and (landmark := min(landmark, times[-1])):
            # Up to the landmark, the estimate is the trial's own.
            early = curve.x < landmark
            x, y = (
                np.r_[curve.x[early], landmark],
                np.r_[curve.y[early], np.interp(landmark, curve.x, curve.y)],
            )
        later = times > x[-1]
        means = table[f"mean_{ARM_NAMES[arm]}"].to_numpy()[later]
        estimated = np.r_[x, times[later]], np.r_[y, means]
        lines.append(ArmLines(capitalised(name), estimated, len(x), curve and (curve.x, curve.y)))
        at_risk += [AtRisk(f"Trial, {name}", curve.times, 0.0)] if curve else []
    for group in problem.arms_of(OBS):
        name = "Observational" if group is None else f"Obs., {fits.studies.arm_name(group)}"
        at_risk.append(
            AtRisk(
                name, follow_up.time[problem.rows(OBS, group)], follow_up.endpoint.landmark or 0.0
            )
        )
    return lines, at_risk
