"""Write a report's sentences on the result, and its table of estimates.

Both give the two arm means and their difference. If the trial has enough observed outcomes, they
also give the trial-only estimate, which makes no use of the observational study. All the means and
differences are rounded by the standard error of the main effect, so they have the same decimals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_p_for_journal,
    format_p_value,
    format_ratio_cells,
    format_to_spread,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.outcome_scale import Scale, outcome_scale
from surrofuse.effects.ratios import risk_ratio, suitable_ratios
from surrofuse.effects.trial.allocation import Weighting
from surrofuse.effects.trial.curves import trial_follow_up
from surrofuse.effects.trial.trial_only import TrialOnly, trial_only
from surrofuse.errors import FusionError, format_count
from surrofuse.inference.equation import ARM_MEANS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.report.flow import (
    count_analysed,
    flag_known_outcomes,
    has_binary_outcome,
    observed_outcomes,
)
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.models_table import STUDY_NAMES
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.trial_check import allocation_sentences
from surrofuse.results.views.base import table_title
from surrofuse.sources import OBS, TRIAL


def _bounded_table(estimates: Estimates, problem: Problem, alpha: float) -> pd.DataFrame:
    """Tabulate the effect and the arm means, with each arm's interval inside its possible range.

    A risk lies between 0 and 1, and a restricted mean time between 0 and the horizon. Their
    intervals are made on the logit scale. That scale fails within one standard error of a bound,
    where the interval would span the whole range, so there the plain interval is cut at the bound.
    The interval of a mean count is cut at 0.
    """
    table = interval_table(estimates, alpha, "two-sided")
    # The families in which separation can occur are the bounded ones: binary outcomes and counts.
    if not problem.family.can_separate:
        return table

    upper_bound = _upper_bound(problem)
    for name in ARM_MEANS:
        mean = table.loc[name, "estimate"]
        se = table.loc[name, "se"]
        limits = np.array([table.loc[name, "ci_lower"], table.loc[name, "ci_upper"]])
        if se == 0:
            limits = np.full(2, np.nan)
        elif _suits_logit_scale(mean, se, upper_bound):
            limits = _logit_interval(mean, limits, upper_bound)
        table.loc[name, ["ci_lower", "ci_upper"]] = np.clip(limits, 0, upper_bound)
    return table


def _upper_bound(problem: Problem) -> float:
    """Return the largest possible mean of an arm, in a family whose means cannot be negative."""
    # A reported mean is the modelled mean times this slope, plus a constant.
    _, slope = problem.intercept_and_slope
    return abs(slope) if problem.family.binary else np.inf


def _suits_logit_scale(mean: float, se: float, upper_bound: float) -> bool:
    """Say whether a mean has two finite bounds, and is over one standard error from each."""
    return upper_bound < np.inf and se < min(mean, upper_bound - mean)


def _logit_interval(mean: float, limits: Array, upper_bound: float) -> Array:
    """Convert the two limits of a plain interval to those of an interval on the logit scale.

    Let p be the mean as a share of its upper bound. By the delta method, a distance d from p
    becomes the distance d / (p·(1 − p)) from logit(p).
    """
    p = mean / upper_bound
    logit_distances = (limits - mean) / upper_bound / (p * (1 - p))
    return upper_bound * special.expit(special.logit(p) + logit_distances)


@dataclass(frozen=True)
class Findings:
    """One fit's estimates and the trial-only estimates, which several report sections share."""

    fits: FitSet
    record: FitRecord
    alpha: float
    shows_trial_alone: bool = True

    @property
    def estimand(self) -> Estimand:
        """The words for the outcome, the arms and the effect."""
        return self.record.estimand

    @cached_property
    def table(self) -> pd.DataFrame:
        """The effect and the arm means, with their standard errors, intervals and P values."""
        return _bounded_table(self.fits.parameters, self.record.problem, self.alpha)

    @property
    def effect(self) -> pd.Series:
        """The effect's row of the table."""
        return self.table.loc["ate"]

    @cached_property
    def trial_alone(self) -> TrialOnly | None:
        """The trial-only estimates, or None if the trial's outcomes do not allow any."""
        if not self.shows_trial_alone:
            return None
        try:
            return trial_only(self.fits)
        except RefitError:
            # A fit that cannot be reproduced puts every estimate in doubt, so it is not hidden.
            raise
        except FusionError:
            return None

    def has_same_trial_alone(self, other: "Findings") -> bool:
        """Say whether two fits have the same trial-only estimates."""
        if self.trial_alone is None or other.trial_alone is None:
            return False
        own = self.trial_alone.estimates
        others = other.trial_alone.estimates
        return np.allclose([own.values, own.se], [others.values, others.se], rtol=1e-9, atol=0)

    def without_trial_alone(self) -> "Findings":
        """Return the findings without any trial-only estimates."""
        return replace(self, shows_trial_alone=False)

    @cached_property
    def relative_change(self) -> pd.Series | None:
        """The ratio of the arms' means, for an outcome that is an amount and cannot be negative."""
        problem = self.record.problem
        outcomes = problem.trusted_outcomes
        if self.estimand.endpoint is not None or outcome_scale(problem).kind is not Scale.PLAIN:
            return None
        if outcomes.min() < 0 or len(np.unique(outcomes)) <= 2:
            return None
        try:
            return risk_ratio(self.fits, self.alpha)
        except FusionError:
            return None

    @property
    def trial_alone_adjective(self) -> str:
        """The adjective for the trial-only estimate, which says whether it is weighted."""
        if self.trial_alone is None or self.trial_alone.allocation.weighting is Weighting.NONE:
            return "unadjusted"
        return "inverse-probability-weighted"

    def result_sentences(self) -> Iterator[str]:
        """Yield sentences on the fit's result, its relative size, and any trial-only result."""
        estimand = self.estimand
        treated = self._format_estimate(self.table.loc["mean_treated"])
        control = self._format_estimate(self.table.loc["mean_control"])
        yield (
            f"The estimated {estimand.quantity} was {treated} in {estimand.arm_in_sentence(1)} "
            f"and {control} in {estimand.arm_in_sentence(0)}, a difference of "
            f"{self._format_difference(self.effect)}."
        )
        yield from self._describe_relative_effect()
        yield from self._describe_events()

        trial = self.trial_alone
        if trial is not None:
            trial_effect = interval_table(trial.estimates, self.alpha, "two-sided").loc["ate"]
            rows = format_count(trial.n_rows, self.record.row_noun)
            yield (
                f"In the trial alone, the {self.trial_alone_adjective} difference in "
                f"{self._name_method(trial)} ({rows}) was "
                f"{self._format_difference(trial_effect)}."
            )

    def _name_method(self, trial: TrialOnly) -> str:
        """Name what the trial-only estimate compares. The mean of a 0/1 outcome is a proportion."""
        return "proportions" if has_binary_outcome(self.record) else trial.method

    def _describe_relative_effect(self) -> Iterator[str]:
        """Give the ratio of geometric means of a logged outcome, or an amount's relative change."""
        level = format_confidence_level(self.alpha)
        if outcome_scale(self.record.problem).kind is Scale.LOG:
            ratio, interval = format_ratio_cells(risk_ratio(self.fits, self.alpha), INTERVAL_FORMAT)
            yield f"The ratio of geometric means was {ratio} ({level} CI {interval})."
        elif self.relative_change is not None:
            change, interval = _format_percentage_change(self.relative_change)
            yield (
                f"Relative to {self.estimand.arm_in_sentence(0)}, this is a change of {change} "
                f"({level} CI {interval})."
            )

    def _describe_events(self) -> Iterator[str]:
        """Count a binary outcome's events in the study whose outcomes the estimate relies on."""
        record = self.record
        if not has_binary_outcome(record):
            return
        source = TRIAL if record.targets_trial else OBS
        events = count_analysed(record, source, observed_outcomes(record) == 1)
        known = count_analysed(record, source, flag_known_outcomes(record))

        def describe_share(arm: int | None) -> str:
            return f"{events[arm]:,} of {format_count(known[arm], record.row_noun)}"

        if record.flow[source].by_arm:
            shares = " and ".join(
                f"{describe_share(arm)} in {self.estimand.arm_in_sentence(arm)}" for arm in ARMS
            )
        else:
            shares = describe_share(None)
        yield f"In the {STUDY_NAMES[source]}, {shares} had this outcome."

    def _format_estimate(self, row: pd.Series) -> str:
        """Format the estimate in a row of a table, with its unit if it has one."""
        estimate = format_effect_cells(row, self.effect["se"]).estimate
        if self.estimand.unit:
            return f"{estimate} {self.estimand.unit}"
        return estimate

    def _format_difference(self, row: pd.Series) -> str:
        """Format a difference for a sentence: "0.52 years (95% CI 0.11 to 0.93; P = 0.013)"."""
        interval = format_effect_cells(row, self.effect["se"], INTERVAL_FORMAT).interval
        return (
            f"{self._format_estimate(row)} ({format_confidence_level(self.alpha)} CI {interval}; "
            f"{format_p_for_journal(row['pvalue'])})"
        )

    def estimates_page(self) -> Page:
        """Return the table of the arm means, their difference and ratios, with its notes."""
        estimand = self.estimand
        rows = self._format_rows(self.table, format_heading(estimand.measure), "Difference")
        notes = [f"The difference is {estimand.contrast}."]

        ratio_rows, ratio_notes = self._ratio_rows_and_notes()
        rows += ratio_rows
        notes += ratio_notes
        if self.relative_change is not None:
            change, interval = _format_percentage_change(self.relative_change)
            p_value = format_p_value(self.relative_change["pvalue"])
            rows.append(["Relative change", change, "", interval, p_value])
            notes.append("The relative change and its P value are those of the ratio of the means.")
        notes += self._interval_notes()

        trial = self.trial_alone
        if trial is not None:
            trial_table = _bounded_table(trial.estimates, self.record.problem, self.alpha)
            rows += self._format_rows(trial_table, "Trial only", "Trial only, difference")
            notes.append(self._trial_alone_note(trial))
        if estimand.n_imputations:
            fraction = self.fits.parameters.missing_information[0]
            notes.append(
                f"The fraction of missing information about the difference was {fraction:.1%}."
            )

        notes.append("CI, confidence interval; SE, standard error.")

        title = table_title(f"estimated {estimand.quantity}", estimand.unit)
        header = ["", "Estimate", "SE", f"{format_confidence_level(self.alpha)} CI", "P"]
        return Page(title, [Table(header, rows, "lrrrr")], notes)

    def _format_rows(
        self, table: pd.DataFrame, mean_label: str, difference_label: str
    ) -> list[Sequence[str]]:
        """Format a row for each arm's mean, and a row for the difference with its P value."""
        se = self.effect["se"]
        rows: list[Sequence[str]] = []
        for arm, name in zip(ARMS, ARM_MEANS, strict=True):
            label = f"{mean_label}, {self.estimand.arm_name(arm)}"
            rows.append([label, *format_effect_cells(table.loc[name], se, INTERVAL_FORMAT), ""])
        difference = table.loc["ate"]
        cells = format_effect_cells(difference, se, INTERVAL_FORMAT)
        rows.append([difference_label, *cells, format_p_value(difference["pvalue"])])
        return rows

    def _ratio_rows_and_notes(self) -> tuple[list[Sequence[str]], list[str]]:
        """Format a row for each ratio that suits the outcome, and return any notes on them."""
        try:
            ratio_by_label = suitable_ratios(self.fits, self.alpha)
        except RefitError:
            raise
        except FusionError:
            note = (
                "No ratio is given, because an arm had no events or an estimate at the limit of "
                "its range."
            )
            return [], [note]

        rows: list[Sequence[str]] = []
        notes = []
        for label, ratio in ratio_by_label.items():
            estimate, interval = format_ratio_cells(ratio, INTERVAL_FORMAT)
            rows.append([label, estimate, "", interval, format_p_value(ratio["pvalue"])])
            if ratio.name == "hazard_ratio":
                notes.append(self._hazard_ratio_note())
        return rows, notes

    def _hazard_ratio_note(self) -> str:
        """Define the hazard ratio, which does not come from a Cox model."""
        has_competing_events = any(
            period.status_counts.competing for period in self.record.follow_up
        )
        hazards = "subdistribution hazards" if has_competing_events else "hazards"
        return (
            f"The hazard ratio is the ratio of the cumulative {hazards} at the time of the "
            "estimate. It equals the usual hazard ratio if those hazards are proportional."
        )

    def _interval_notes(self) -> Iterator[str]:
        """Explain how `_bounded_table` changed the arms' intervals, if it did."""
        family = self.record.problem.family
        lower_limits = self.table.loc[list(ARM_MEANS), "ci_lower"]
        if family.binary and self._has_only_logit_intervals():
            yield "Each arm's interval was computed on the logit scale."
        elif family.binary:
            yield (
                "Each arm's interval was computed on the logit scale, or was truncated if the "
                "estimate lay within one standard error of the limit of its range."
            )
        elif family.can_separate and (lower_limits == 0).any():
            yield "An arm's interval was truncated at 0."

    def _has_only_logit_intervals(self) -> bool:
        """Say whether every arm's interval in the table of estimates is on the logit scale."""
        tables = [self.table]
        if self.trial_alone is not None:
            tables.append(interval_table(self.trial_alone.estimates, self.alpha))
        arms = pd.concat(tables).loc[list(ARM_MEANS)]
        upper_bound = _upper_bound(self.record.problem)
        return all(
            _suits_logit_scale(arm.estimate, arm.se, upper_bound) for arm in arms.itertuples()
        )

    def _trial_alone_note(self, trial: TrialOnly) -> str:
        """Describe the rows, the assumption and any weights of the trial-only estimates."""
        if self.estimand.endpoint is None:
            observed = "the outcome"
            assumption = "any missing outcomes are missing completely at random"
        else:
            observed = "follow-up"
            assumption = "censoring is completely at random"
        rows = format_count(trial.n_rows, f"trial {self.record.row_noun}")
        sentences = [
            f"Trial only: the {self.trial_alone_adjective} {self._name_method(trial)} of the "
            f"{rows} with {observed}. They assume that {assumption} within each arm.",
        ]
        n_restored = trial.n_rows + trial.n_excluded - self._count_analysed_with_outcome()
        if n_restored > 0:
            sentences.append(
                "They need no outcome model, so they do not exclude the "
                f"{format_count(n_restored, self.record.row_noun)} with missing values whom the "
                "main estimate excludes."
            )
        sentences += allocation_sentences(trial, self.record.row_noun, format_p_for_journal)
        return " ".join(sentences)

    def _count_analysed_with_outcome(self) -> int:
        """Count the trial rows of the fit itself that have an outcome, or any follow-up."""
        sample = self.record.problem.sample
        if sample.trial_follow_up is None:
            return len(sample.trial_rows_with_outcome())
        _, rows = trial_follow_up(sample, None)
        return len(rows)


def _format_percentage_change(ratio: pd.Series) -> tuple[str, str]:
    """Format a ratio as a change in per cent, such as "4.2%", and format its interval likewise."""
    se = 100 * ratio["estimate"] * ratio["se_log"]
    change, lower, upper = (
        format_to_spread(100 * (ratio[column] - 1), se) + "%"
        for column in ("estimate", "ci_lower", "ci_upper")
    )
    return change, INTERVAL_FORMAT.format(lower, upper)
