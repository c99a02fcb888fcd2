"""Write a report's sentences on the result, and its table of estimates.

Both give the two arm means and their difference. If the trial has enough observed outcomes, they
also give the trial-only estimate, which makes no use of the observational study. All the means and
differences are rounded by the standard error of the main effect, so they have the same decimals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.ratios import suitable_ratios
from surrofuse.effects.trial.allocation import Weighting
from surrofuse.effects.trial.trial_only import TrialOnly, trial_only
from surrofuse.errors import FusionError, format_count
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.trial_check import allocation_sentences
from surrofuse.results.views.base import table_title

ARM_MEANS = PARAMETERS[1:]
"""The labels of the treated arm's and the control arm's mean. The effect's label is "ate"."""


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

    # A reported mean is the modelled mean times this slope, plus a constant.
    _, slope = problem.intercept_and_slope
    upper_bound = abs(slope) if problem.family.binary else np.inf
    for name in ARM_MEANS:
        mean = table.loc[name, "estimate"]
        se = table.loc[name, "se"]
        limits = np.array([table.loc[name, "ci_lower"], table.loc[name, "ci_upper"]])
        if se == 0:
            limits = np.full(2, np.nan)
        elif upper_bound < np.inf and se < min(mean, upper_bound - mean):
            limits = _logit_interval(mean, limits, upper_bound)
        table.loc[name, ["ci_lower", "ci_upper"]] = np.clip(limits, 0, upper_bound)
    return table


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
        try:
            return trial_only(self.fits)
        except RefitError:
            # A fit that cannot be reproduced puts every estimate in doubt, so it is not hidden.
            raise
        except FusionError:
            return None

    @property
    def trial_alone_adjective(self) -> str:
        """The adjective for the trial-only estimate, which says whether it is weighted."""
        if self.trial_alone is None or self.trial_alone.allocation.weighting is Weighting.NONE:
            return "unadjusted"
        return "inverse-probability-weighted"

    def result_sentences(self) -> Iterator[str]:
        """Yield a sentence on the fit's result, and another on any trial-only result."""
        estimand = self.estimand
        treated = self._format_estimate(self.table.loc["mean_treated"])
        control = self._format_estimate(self.table.loc["mean_control"])
        yield (
            f"The estimated {estimand.quantity} was {treated} in the arm '{estimand.arm_name(1)}' "
            f"and {control} in the arm '{estimand.arm_name(0)}', a difference of "
            f"{self._format_difference(self.effect)}."
        )

        trial = self.trial_alone
        if trial is not None:
            trial_effect = interval_table(trial.estimates, self.alpha, "two-sided").loc["ate"]
            yield (
                f"In the trial alone, the {self.trial_alone_adjective} difference in "
                f"{trial.method} ({format_count(trial.n_rows, self.record.row_noun)}) was "
                f"{self._format_difference(trial_effect)}."
            )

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
            note = "No ratio is given: an arm has no events, or an estimate at or past a bound."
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
            f"The hazard ratio is the ratio of the cumulative {hazards} at the horizon. It is the "
            "usual one if those hazards are proportional."
        )

    def _interval_notes(self) -> Iterator[str]:
        """Explain how `_bounded_table` changed the arms' intervals, if it did."""
        family = self.record.problem.family
        lower_limits = self.table.loc[list(ARM_MEANS), "ci_lower"]
        if family.binary:
            yield (
                "Each arm's interval is made on the logit scale, or is cut at a bound that lies "
                "within one standard error (SE)."
            )
        elif family.can_separate and (lower_limits == 0).any():
            yield "An arm's interval is cut at 0, below which no mean count can lie."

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
            f"Trial only: the {self.trial_alone_adjective} {trial.method} of the {rows} with "
            f"{observed}. They assume that {assumption} within each arm.",
            *allocation_sentences(trial, self.record.row_noun, format_p_for_journal),
        ]
        return " ".join(sentences)
