"""Present the effect on a time-to-event outcome at several times, as a table and a figure.

The estimate at each time comes from fitting the model again with that time as the horizon. The
landmark, if there is one, is the time at which the surrogates are measured. Until the landmark, the
estimates use only the events that were observed in the trial.

For comparison, the figure also shows the trial's own curves: its Kaplan-Meier curves, or its
Aalen-Johansen curves if there are competing events.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surrofuse.arguments import check_keywords
from surrofuse.arrays import ARMS, Array
from surrofuse.design.prose import arm_heading, label_arm
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.curve_plot import ArmCurves, AtRiskGroup, curve_plot
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    choose_round_times,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_time,
    format_to_spread,
    median_se,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.curve import CurveEstimates
from surrofuse.effects.trial.allocation import (
    Allocation,
    Weighting,
    distinct_imputations,
    find_allocations,
)
from surrofuse.effects.trial.curves import TrialCurve, trial_curves, trial_follow_up
from surrofuse.errors import ARM_NAMES, Doubt, format_count
from surrofuse.inference.equation import ARM_MEANS
from surrofuse.inference.wald import interval_table, simultaneous_critical_value
from surrofuse.problem.follow_up import MEASURES, TIME_ROUNDING_ERROR, Endpoint
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.trial_check import WEIGHT_DESCRIPTIONS
from surrofuse.results.views.base import Caveats, ReportAddition, describe_fit, table_title
from surrofuse.sources import OBS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curve(ReportAddition):
    """The arm means and the effect over time. It prints, and has `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        One row for each time. The columns `mean_treated` and `mean_control` are the arm means, and
        `estimate` and `se` are the effect and its standard error. `ci_lower` and `ci_upper` are the
        pointwise interval, and `band_lower` and `band_upper` are the simultaneous band.

        `at_risk_treated` and `at_risk_control` count the observational rows at risk. If the
        analysis ignores the observational study's arms, there is one column `at_risk_all`. With a
        landmark, only the rows that reach it are counted. With ``target_on="trial"``, the counts
        are of all the trial's rows instead.
    critical_value : float
        The band is `estimate` ± `critical_value` times `se`. With the stated confidence, it
        contains the true effect at all the times at once.
    """

    def __init__(
        self,
        fits: FitSet,
        estimates: CurveEstimates,
        alpha: float,
        fit_doubts: Sequence[Doubt],
    ) -> None:
        problem = fits.problem
        estimand = Estimand.from_fits(fits)
        self._estimands = [estimand]
        self._alpha = alpha
        self._endpoint = problem.follow_up_for(problem.outcome_source).endpoint

        self.critical_value = simultaneous_critical_value(estimates.select_parameter("ate"), alpha)
        effects = _effects_table(estimates, alpha, self.critical_value)
        self.table = effects.assign(**_count_at_risk(problem, estimates.times))
        # The figure and the report use a copy, because the user may change the public table.
        self._table = self.table.copy()

        # A report already lists the fit's warnings, so its section on the curve adds only new ones.
        self._new_doubts = [doubt for doubt in estimates.doubts if doubt not in fit_doubts]
        observed_curves, self._trial_curves_caption = _observed_trial_curves(
            fits, estimates.times[-1]
        )
        self._lines = [_arm_lines(fits, arm, effects, observed_curves.get(arm)) for arm in ARMS]
        self._at_risk = _at_risk_groups(fits, observed_curves)
        self._has_events_at_horizon = _has_events_at_horizon(problem)

        notes = [
            f"Each row is the fit at that horizon. The {format_confidence_level(alpha)} band "
            f"covers the effect at all {len(effects)} times at once; its critical value is "
            f"{self.critical_value:.2f}.",
            *_curve_notes(effects, self._endpoint, estimand.wording),
            *map(str, estimates.doubts),
        ]
        printed = effects.rename(columns=lambda name: name.removeprefix("mean_"))
        printed = printed.rename(index=lambda time: f"{time:g}")
        title = f"Effect on the {MEASURES[self._endpoint.measure]}, by horizon"
        super().__init__(title, [Table.from_frame(printed)], notes)

    @check_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both arms' curves from time 0, their difference, and the numbers at risk.

        Where the trial has follow-up, its Kaplan-Meier curves are drawn too. They are weighted as
        in `trial_only`. This method needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw the arms' curves. These axes shrink, and the other two panels take the
            lower part of their space. By default a new figure is made.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        estimand = self._estimands[0]
        axis_labels = (
            format_heading(estimand.measure, estimand.unit),
            estimand.wording.time_heading,
        )
        # A curve that has only the time 0 still needs an axis of some length.
        axis_end = self._table.index[-1] or 1
        ticks = choose_round_times(axis_end, estimand.wording.year_length)
        landmark = self._endpoint.landmark
        return curve_plot(
            self._table, self._lines, self._at_risk, axis_labels, ticks, landmark, self._alpha, ax
        )

    def _write_section(self, main: Estimand) -> Iterator[DocumentItem]:
        """Yield a report's paragraph, table and figure, worded as the report's main fit is."""
        estimand = self._estimands[0].worded_as(main)
        confidence = format_confidence_level(self._alpha)
        yield (
            f"At each of {format_count(len(self._table), 'time')} we estimated the "
            f"{estimand.quantity_without_horizon} in each arm, and the difference, "
            f"{describe_fit(estimand, main)}."
        )

        title = table_title(
            f"estimated {estimand.quantity_without_horizon}, by time", estimand.unit
        )
        arm_names = [arm_heading(name) for name in estimand.arm_names]
        header = [estimand.wording.time_heading, *arm_names, "Difference", f"{confidence} CI"]
        table = Table(header, _format_report_rows(self._table), "lrrrr")
        notes = [
            f"The difference is {estimand.contrast}.",
            *_curve_notes(self._table, self._endpoint, estimand.wording),
        ]
        yield Page(title, [table], notes)

        caption = [
            f"{title}. The lower panel shows the difference between the arms, with pointwise "
            f"{confidence} confidence intervals and a simultaneous {confidence} confidence band.",
            *self._trial_curves_caption,
        ]
        if self._has_events_at_horizon and self._endpoint.horizon in self._table.index:
            horizon = estimand.wording.format_time(self._endpoint.horizon)
            caption.append(
                f"The numbers at risk at {horizon} include those who had an event at exactly that "
                "time, whom the table of follow-up does not count as event-free."
            )
        yield Picture.draw(self.plot, (6.5, 6.6), " ".join(caption))

    def _list_caveats(self) -> Iterator[Caveats]:
        """Yield the warnings of the fit, and then those that arose only at other times."""
        yield from super()._list_caveats()
        yield Caveats("the estimates at one or more times", self._new_doubts, self._estimands[0])


def _effects_table(estimates: CurveEstimates, alpha: float, critical_value: float) -> pd.DataFrame:
    """Tabulate the arm means, and the effect with its pointwise interval and its band, by time."""
    times = pd.Index(estimates.times, name="time")
    table = pd.DataFrame(
        {name: estimates.select_parameter(name).values for name in ARM_MEANS}, times
    )
    table = table.join(interval_table(estimates.select_parameter("ate"), alpha).set_axis(times))
    table["band_lower"] = table["estimate"] - critical_value * table["se"]
    table["band_upper"] = table["estimate"] + critical_value * table["se"]
    return table


def _count_at_risk(problem: Problem, times: Array) -> dict[str, Array]:
    """Return the table's `at_risk_...` columns. Each has the shape of `times`."""
    # A row whose follow-up ends at one of the times, up to rounding error, is still at risk then.
    cutoffs = times * (1 - TIME_ROUNDING_ERROR)
    columns = {}
    for group, end_times in _end_of_follow_up(problem).items():
        columns[f"at_risk_{group}"] = (end_times[:, None] >= cutoffs).sum(axis=0)
    return columns


def _end_of_follow_up(problem: Problem) -> dict[str, Array]:
    """Return the follow-up time of each row whose outcome the estimate relies on.

    The keys are "treated" and "control", or "all" if the observational study's arms are ignored.
    """
    end_times = {}
    if problem.targets_trial:
        # This takes every trial row. Before a landmark, those that will not reach it are at risk.
        for arm in ARMS:
            follow_up, rows = trial_follow_up(problem.sample, arm)
            end_times[ARM_NAMES[arm]] = follow_up.time[rows]
        return end_times

    follow_up = problem.follow_up_for(OBS)
    for obs_arm in problem.source_arms(OBS):
        group = "all" if obs_arm is None else ARM_NAMES[obs_arm]
        end_times[group] = follow_up.time[problem.rows(OBS, obs_arm)]
    return end_times


def _format_report_rows(table: pd.DataFrame) -> list[list[str]]:
    """Format the time, both arm means, the effect and its interval, with the same decimals."""
    typical_se = median_se(table["se"])
    rows = []
    for time, row in table.iterrows():
        means = [format_to_spread(row[name], typical_se) for name in ARM_MEANS]
        effect = format_effect_cells(row, typical_se, INTERVAL_FORMAT)
        rows.append([format_time(time), *means, effect.estimate, effect.interval])
    return rows


def _curve_notes(table: pd.DataFrame, endpoint: Endpoint, wording: Wording) -> Iterator[str]:
    """Yield a note for each feature of the table that could puzzle a reader."""
    if endpoint.landmark is not None and table.index[0] <= endpoint.landmark:
        yield (
            f"Up to the landmark at {wording.format_time(endpoint.landmark)}, the estimates are "
            "the trial's own, weighted by the inverse of the propensity score."
        )
    if (table["se"] == 0).any():
        yield "Before the first event, the difference and its standard error are zero."

    # A true survival curve never rises. A risk or a restricted mean time never falls.
    changes = table[list(ARM_MEANS)].diff()
    if endpoint.measure == "survival":
        wrong_direction = "rises"
        is_reversal = changes > 1e-9
    else:
        wrong_direction = "falls"
        is_reversal = changes < -1e-9
    if is_reversal.any(axis=None):
        yield (
            f"An arm's curve {wrong_direction} between two times, although the true one cannot. "
            "Each time is estimated separately, so small reversals can occur by chance."
        )


def _observed_trial_curves(fits: FitSet, until: float) -> tuple[dict[int, TrialCurve], list[str]]:
    """Return the trial's own curve in each arm that has one, and a caption's sentences on them.

    If there are several imputations, the curves are those of the first.
    """
    sample = fits.problem.sample
    if sample.trial_follow_up is None:
        return {}, []
    allocation = find_allocations(fits, distinct_imputations(fits, columns=set()))[0]
    curves = trial_curves(allocation, until)
    if not curves:
        return {}, []
    return curves, list(_describe_trial_curves(allocation, sample))


def _describe_trial_curves(allocation: Allocation, analysed: Sample) -> Iterator[str]:
    """Say how the trial's own curves are weighted, and how their rows differ from the fit's."""
    if allocation.weighting is Weighting.NONE:
        yield "The pale steps are the trial's own unadjusted curves."
    else:
        weights = WEIGHT_DESCRIPTIONS[allocation.weighting]
        yield f"The pale steps are the trial's own curves, weighted by {weights}."

    _, analysed_rows = trial_follow_up(analysed, None)
    _, followed_rows = trial_follow_up(allocation.sample, None)
    # The allocation's sample also has the rows that the fit dropped for a missing value.
    n_restored = len(followed_rows) - len(analysed_rows)
    n_unweighted = len(followed_rows) - len(allocation.usable_rows(followed_rows))
    noun = "participant" if analysed.cluster is None else "record"
    if n_restored:
        yield (
            "Those curves need no outcome model, so they and the trial's numbers at risk start "
            f"from all {format_count(len(followed_rows), noun)} with follow-up, including the "
            f"{n_restored:,} excluded from the main analysis for missing values."
        )
    if n_unweighted:
        yield (
            f"They omit {format_count(n_unweighted, noun)} whose probability of treatment could "
            "not be estimated or was 0 or 1."
        )


def _has_events_at_horizon(problem: Problem) -> bool:
    """Say whether any row has an event at exactly the horizon, as happens with rounded times."""
    sample = problem.sample
    groups = [(sample.required_follow_up, sample.obs_rows_with_outcome())]
    if sample.trial_follow_up is not None:
        groups.append(trial_follow_up(sample, None))
    for follow_up, rows in groups:
        is_at_horizon = follow_up.time[rows] == follow_up.endpoint.horizon
        if (follow_up.has_any_event[rows] & is_at_horizon).any():
            return True
    return False


def _arm_lines(
    fits: FitSet, arm: int, table: pd.DataFrame, observed: TrialCurve | None
) -> ArmCurves:
    """Return one arm's estimated curve from time 0, together with the trial's `observed` curve."""
    times = table.index.to_numpy()
    means = table[f"mean_{ARM_NAMES[arm]}"].to_numpy()
    endpoint = fits.problem.sample.required_follow_up.endpoint
    lead_times, lead_values = _lead_in(endpoint, observed, last_time=times[-1])

    is_later = times > lead_times[-1]
    estimated = (np.r_[lead_times, times[is_later]], np.r_[lead_values, means[is_later]])
    observed_line = None if observed is None else (observed.x, observed.y)
    return ArmCurves(
        arm_heading(fits.studies.arm_name(arm)), estimated, len(lead_times), observed_line
    )


def _lead_in(
    endpoint: Endpoint, observed: TrialCurve | None, last_time: float
) -> tuple[Array, Array]:
    """Return the times and the values with which an arm's estimated curve starts.

    Up to a landmark the estimate is the trial's own, so it follows the `observed` curve. Without a
    landmark, there is only the point at time 0.
    """
    end = min(endpoint.landmark or 0.0, last_time)
    if observed is None or end == 0:
        initial_value = 1.0 if endpoint.measure == "survival" else 0.0
        return np.zeros(1), np.full(1, initial_value)

    is_earlier = observed.x < end
    times = np.r_[observed.x[is_earlier], end]
    values = np.r_[observed.y[is_earlier], np.interp(end, observed.x, observed.y)]
    return times, values


def _at_risk_groups(fits: FitSet, observed_curves: dict[int, TrialCurve]) -> list[AtRiskGroup]:
    """List the groups whose numbers at risk the figure shows: the trial's, and then the others."""
    problem = fits.problem
    groups = []
    for arm in ARMS:
        if arm in observed_curves:
            name = f"Trial, {label_arm(fits.studies.arm_name(arm))}"
            groups.append(AtRiskGroup(name, observed_curves[arm].follow_up_times, 0.0))

    # The observational rows enter the analysis at the landmark.
    follow_up = problem.sample.required_follow_up
    entry_time = follow_up.endpoint.landmark or 0.0
    for obs_arm in problem.source_arms(OBS):
        name = "Observational"
        if obs_arm is not None:
            name = f"Obs., {label_arm(fits.studies.arm_name(obs_arm))}"
        groups.append(AtRiskGroup(name, follow_up.time[problem.rows(OBS, obs_arm)], entry_time))
    return groups
