"""A report's sentences and table of estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.display.numbers import (
    TO,
    effect_cells,
    heading,
    level,
    p_value,
    p_words,
    ratio_cells,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.ratios import ratios
from surrofuse.effects.trial.allocation import Weighting
from surrofuse.effects.trial.trial_only import TrialOnly, trial_only
from surrofuse.errors import FusionError, count
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.record import Record
from surrofuse.results.summary.trial_check import allocation_sentences


def bounded_table(estimates: Estimates, problem: Problem, alpha: float) -> pd.DataFrame:
    """`interval_table`, with each arm's interval inside the range of a risk or a mean time.

    It is made on the logit scale. Within one standard error of an end that scale fails, since the
    interval would span the whole range, and the plain interval is cut there instead.
    """
    table = interval_table(estimates, alpha, "two-sided")
    top = abs(problem.scale[1]) if problem.family.binary else np.inf
    for name in PARAMETERS[1:] if problem.family.can_separate else ():
        mean, se, *limits = table.loc[name].iloc[:4]
        if top < np.inf and 0 < se < min(mean, top - mean):
            share = mean / top
            steps = (np.array(limits) - mean) / top / (share * (1 - share))
            limits = top * special.expit(special.logit(share) + steps)
        table.loc[name, ["ci_lower", "ci_upper"]] = np.clip(limits, 0, top) if se else np.nan
    return table


@dataclass(frozen=True)
class Findings:
    """One fit's estimates, beside the trial's own."""

    fits: FitSet
    record: Record
    alpha: float

    @property
    def about(self) -> Estimand:
        """The words for the estimates."""
        return self.record.estimand

    @cached_property
    def table(self) -> pd.DataFrame:
        """The effect and the arm means."""
        return bounded_table(self.fits.parameters, self.record.problem, self.alpha)

    @cached_property
    def alone(self) -> TrialOnly | None:
        """What the trial says alone, if it can say anything."""
        try:
            return trial_only(self.fits)
        except RefitError:
            raise
        except FusionError:
            return None

    @property
    def alone_adjustment(self) -> str:
        """The adjective for the trial-only estimate, which says whether it is weighted."""
        if self.alone is None or self.alone.allocation.weighting is Weighting.NONE:
            return "unadjusted"
        return "inverse-probability-weighted"

    def _difference(self, row: pd.Series) -> str:
        estimate, _, interval = effect_cells(row, self.table.loc["ate", "se"], TO)
        unit = self.about.unit and f" {self.about.unit}"
        return f"{estimate}{unit} ({level(self.alpha)} CI {interval}; {p_words(row['pvalue'])})"

    def sentences(self) -> Iterator[str]:
        """The result, and the trial-only result."""
        about, se = self.about, self.table.loc["ate", "se"]
        treated, control = (effect_cells(self.table.loc[name], se)[0] for name in PARAMETERS[1:])
        unit = about.unit and f" {about.unit}"
        yield (
            f"The estimated {about.quantity} was {treated}{unit} in the arm '{about.arm(1)}' and "
            f"{control}{unit} in the arm '{about.arm(0)}', a difference of "
            f"{self._difference(self.table.loc['ate'])}."
        )
        if self.alone is not None:
            own = interval_table(self.alone.estimates, self.alpha, "two-sided").loc["ate"]
            yield (
                f"In the trial alone, the {self.alone_adjustment} difference in "
                f"{self.alone.method} ({count(self.alone.n, self.record.unit)}) was "
                f"{self._difference(own)}."
            )

    def page(self) -> Page:
        """The table, with its ratios and notes."""
        about, problem, notes = self.about, self.record.problem, []
        rows = self._rows(self.table, f"{heading(about.measure)}, {{}}", "Difference")
        has_hazard_ratio = False
        try:
            for label, ratio in ratios(self.fits, self.alpha).items():
                has_hazard_ratio = has_hazard_ratio or ratio.name == "hazard_ratio"
                estimate, interval = ratio_cells(ratio, TO)
                rows.append([label, estimate, "", interval, p_value(ratio["pvalue"])])
        except RefitError:
            raise
        except FusionError:
            notes.append(
                "No ratio is given: an arm has no events, or an estimate at or past a bound."
            )
        notes.insert(0, f"The difference is {about.contrast}.")
        if has_hazard_ratio:
            competing = any(each.fates.competing for each in self.record.follow_up)
            notes.append(
                "The hazard ratio is the ratio of the cumulative "
                f"{'subdistribution ' if competing else ''}"
                "hazards at the horizon. It is the usual one if those hazards are proportional."
            )
        if problem.family.binary:
            notes.append(
                "Each arm's interval is made on the logit scale, or is cut at a bound that lies "
                "within one standard error (SE)."
            )
        elif problem.family.can_separate and (self.table["ci_lower"].iloc[1:] == 0).any():
            notes.append("An arm's interval is cut at 0, below which no mean count can lie.")
        if self.alone is not None:
            own = bounded_table(self.alone.estimates, problem, self.alpha)
            rows += self._rows(own, "Trial only, {}", "Trial only, difference")
            assumption = (
                f"Trial only: the {self.alone_adjustment} {self.alone.method} of the "
                f"{count(self.alone.n, 'trial ' + self.record.unit)} with "
                f"{'follow-up' if about.endpoint else 'the outcome'}. They assume that "
                f"{'censoring is' if about.endpoint else 'any missing outcomes are missing'} "
                "completely at random within each arm."
            )
            weighting = allocation_sentences(self.alone, self.record.unit, p_words)
            notes.append(" ".join([assumption, *weighting]))
        if self.about.n_imputations:
            share = self.fits.parameters.missing_information[0]
            notes.append(
                f"The fraction of missing information about the difference was {share:.1%}."
            )
        table = Table(["", "Estimate", "SE", f"{level(self.alpha)} CI", "P"], rows, "lrrrr")
        return Page(
            heading(f"estimated {about.quantity}", about.unit and f"in {about.unit}"),
            [table],
            notes,
        )

    def _rows(self, table: pd.DataFrame, arm_label: str, label: str) -> list[Sequence[str]]:
        se, start = self.table.loc["ate", "se"], arm_label.partition("{}")[0]
        rows: list[Sequence[str]] = [
            [start + self.about.arm(arm), *effect_cells(table.loc[name], se, TO), ""]
            for arm, name in zip(ARMS, PARAMETERS[1:], strict=True)
        ]
        effect = table.loc["ate"]
        return [*rows, [label, *effect_cells(effect, se, TO), p_value(effect["pvalue"])]]
