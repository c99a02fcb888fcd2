"""The tests of the assumptions, as tables with their reading."""

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.direct_effect import pooled_direct_effect
from surrofuse.diagnostics.exchangeability import (
    COMPETING_GAPS,
    GAPS,
    both_arms,
    gaps,
    watched_rows,
)
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import other_causes
from surrofuse.display.numbers import number
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import count
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.results.summary.trial_check import not_excluded


class AssumptionTest(Report):
    """A table of tests that prints with its reading.

    Attributes
    ----------
    table : DataFrame
        For each hypothesis, any `estimate` with its `se`, and the `statistic` (a chi-square
        or F ratio), its `df` and its `pvalue`.
    pvalue : float
        That of the joint test, in the last row.
    """

    def __init__(self, title: str, table: pd.DataFrame, notes: list[str]) -> None:
        self.table = table
        self.pvalue = float(table["pvalue"].iloc[-1])
        super().__init__(title, [Table.of(table)], notes)


def direct_effect_report(fits: FitSet) -> AssumptionTest:
    """Whether the outcome depends on the treatment, given X and S."""
    table, sample, sound = pooled_direct_effect(fits)
    notes = [
        f"Score tests on {count(sample.n, 'observational row')}. 'constant' adds the treatment "
        "to the outcome formula, on the link scale; 'any' adds its interactions too.",
        "A small p-value says that the surrogate index would be biased. A large one does not show "
        "that it is safe: see how large an effect the standard error leaves open.",
        "Confounding of the treatment and the outcome, or a wrong form of the outcome formula, "
        "also shows as a direct effect.",
    ]
    if "outcome" in fits.problem.options.learners:
        notes.append("The test fits the formula as a GLM, not with the learner.")
    if 2 * table["df"].max() > (units := sample.units(np.arange(sample.n))):
        notes.append(
            f"{count(units, 'row' if sample.cluster is None else 'cluster')} give a test with so "
            "many degrees of freedom little power, and too few give none. Read 'constant'."
        )
    if not sound:
        notes.append("The model without the treatment separates or did not converge.")
    return AssumptionTest("Test for a direct effect of the treatment", table, notes)


def exchangeability_report(fits: FitSet) -> AssumptionTest:
    """Whether the trial's own outcomes are what the observational study predicts."""
    parts = (
        summary.check if isinstance(summary.check, Estimates) else gaps(fits.analysis(k))
        for k, summary in enumerate(fits.summaries)
    )
    found, problem = Estimates.pooled(parts), fits.problem
    table = interval_table(found, 0.05, "two-sided").rename_axis("gap in")
    table = table.assign(statistic=(table["estimate"] / table["se"]) ** 2, df=1)
    table = table[["estimate", "se", "statistic", "df", "pvalue"]]
    ratio, pvalue = both_arms(found)
    table.loc["both arms"] = np.nan, np.nan, ratio, 2, pvalue
    if competing := COMPETING_GAPS[0] in found.labels:
        ratio, pvalue = both_arms(found, GAPS[:2] + COMPETING_GAPS[:2])
        table = table.loc[[*GAPS, "both arms", *COMPETING_GAPS]]
        table.loc["all causes"] = np.nan, np.nan, ratio, 4, pvalue
    treated, control = (len(watched_rows(problem.sample, arm)) for arm in ARMS)
    gap = "the observed minus the predicted outcome, on the outcome's scale"
    what = "effect"
    if problem.options.endpoint is not None:
        gap = "the log of the observed over the expected events, over each row's own follow-up"
        what = "cause-specific log hazard ratio" if competing else "log hazard ratio"
    notes = [
        f"The gap is {gap}, in {treated:,} treated and {control:,} control trial rows. Its "
        "standard error includes the observational model's error. The statistics are F ratios.",
        f"The difference, {number(found.values[2])}, estimates how much the {what} is "
        "understated, if those rows are a random part of the trial. "
        f"{not_excluded(found, problem, 0.05)}",
        "The test is weak, so a large p-value proves nothing.",
        f"{other_causes(problem).capitalize()} can show as a gap too.",
    ]
    title = "Test of Assumption 3 (mean exchangeability)"
    return AssumptionTest(title, table.astype({"df": int}), notes)
