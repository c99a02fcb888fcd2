"""Present the tests of two assumptions as tables, with notes on how to interpret them.

- No direct effect: given the covariates X and the surrogates S, the outcome does not depend on the
  treatment. The surrogate index needs this assumption. It is tested in the observational study.
- Mean exchangeability (Assumption 3 of the paper): given X, S and the treatment, the mean outcome
  is the same in both studies. It is tested on the trial rows that have an observed outcome. A "gap"
  is the difference between their outcomes and the observational study's predictions for them.

The tests themselves are computed in `surrofuse.diagnostics`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.diagnostics.direct_effect import run_direct_effect_tests
from surrofuse.diagnostics.exchangeability import (
    COMPETING_GAP_LABELS,
    GAP_LABELS,
    estimate_gaps,
    joint_gap_test,
    testable_trial_rows,
)
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import describe_other_gap_causes
from surrofuse.display.numbers import format_number
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import format_count
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.trial_check import describe_largest_possible_bias

ALPHA = 0.05
"""The note on the bias that the trial cannot exclude is based on a 95% interval."""


class AssumptionTest(Report):
    """A table of hypothesis tests, which prints with notes on how to interpret them.

    Attributes
    ----------
    table : DataFrame
        One row for each hypothesis, with the test `statistic` (a chi-square or an F ratio), its
        degrees of freedom `df` and its `pvalue`. A test of a single parameter also has that
        parameter's `estimate` and `se`.
    pvalue : float
        The P value of the joint test, which is in the table's last row.
    """

    def __init__(self, title: str, table: pd.DataFrame, notes: list[str]) -> None:
        self.table = table
        self.pvalue = float(table["pvalue"].iloc[-1])
        super().__init__(title, [Table.from_frame(table)], notes)


def direct_effect_test(fits: FitSet) -> AssumptionTest:
    """Test whether the outcome depends on the treatment, given the covariates and surrogates."""
    # `sample` has only the observational rows that the tests use.
    table, sample, null_model_converged = run_direct_effect_tests(fits)
    notes = [
        (
            f"These are score tests on {format_count(sample.n, 'observational row')}. 'constant' "
            "adds the treatment to the outcome formula, on the link scale. 'any' also adds the "
            "treatment's interactions."
        ),
        (
            "A small p-value indicates that the surrogate index would be biased. A large p-value "
            "does not show that it is unbiased, so use the standard error to judge how large a "
            "direct effect is still plausible."
        ),
        (
            "Confounding of the treatment and the outcome, or a misspecified outcome model, also "
            "appears as a direct effect."
        ),
    ]
    if "outcome" in fits.problem.options.learners:
        notes.append("The test fits the formula as a GLM, not with the learner.")

    n_independent_units = sample.count_units(np.arange(sample.n))
    if n_independent_units < 2 * table["df"].max():
        unit = "row" if sample.cluster is None else "cluster"
        notes.append(
            f"With {format_count(n_independent_units, unit)}, a test with so many degrees of "
            "freedom has little or no power. Use the row 'constant' instead."
        )
    if not null_model_converged:
        notes.append("The model without the treatment has separation or did not converge.")
    return AssumptionTest("Test for a direct effect of the treatment", table, notes)


def exchangeability_test(fits: FitSet) -> AssumptionTest:
    """Test whether the trial's observed outcomes are what the observational study predicts."""
    pooled_gaps = Estimates.pool(_gaps_by_fit(fits))
    table = _exchangeability_table(pooled_gaps)
    notes = _exchangeability_notes(pooled_gaps, fits.problem)
    return AssumptionTest("Test of Assumption 3 (mean exchangeability)", table, notes)


def _gaps_by_fit(fits: FitSet) -> Iterator[Estimates]:
    """Yield each fit's gaps: in the treated arm, in the control arm, and their difference.

    Any competing events have three more gaps, in the same order.
    """
    for k, summary in enumerate(fits.summaries):
        if isinstance(summary.exchangeability_check, Estimates):
            yield summary.exchangeability_check
        else:
            # The fit stored no gaps. If there are none to compute, this call raises an error.
            yield estimate_gaps(fits.analysis(k))


def _has_competing_events(pooled_gaps: Estimates) -> bool:
    return COMPETING_GAP_LABELS[0] in pooled_gaps.labels


def _exchangeability_table(pooled_gaps: Estimates) -> pd.DataFrame:
    """Tabulate a test of each gap, and joint tests that the gaps in both arms are zero."""
    table = interval_table(pooled_gaps, ALPHA, "two-sided").rename_axis("gap in")
    table = table.assign(statistic=(table["estimate"] / table["se"]) ** 2, df=1)
    table = table[["estimate", "se", "statistic", "df", "pvalue"]]

    # A joint test has no estimate and no standard error.
    f_ratio, pvalue = joint_gap_test(pooled_gaps)
    table.loc["both arms"] = np.nan, np.nan, f_ratio, 2, pvalue
    if _has_competing_events(pooled_gaps):
        # The first two labels of each cause are its arms. The third is their difference.
        f_ratio, pvalue = joint_gap_test(pooled_gaps, GAP_LABELS[:2] + COMPETING_GAP_LABELS[:2])
        table = table.loc[[*GAP_LABELS, "both arms", *COMPETING_GAP_LABELS]]
        table.loc["all causes"] = np.nan, np.nan, f_ratio, 4, pvalue
    return table.astype({"df": int})


def _exchangeability_notes(pooled_gaps: Estimates, problem: Problem) -> list[str]:
    """Explain what the gaps are, and what the test can and cannot show."""
    if problem.options.endpoint is None:
        definition = "the observed minus the predicted outcome, on the outcome's scale"
        effect = "effect"
    else:
        definition = (
            "the log of the observed divided by the expected number of events, during each row's "
            "own follow-up"
        )
        effect = "log hazard ratio"
        if _has_competing_events(pooled_gaps):
            effect = "cause-specific log hazard ratio"

    n_treated = len(testable_trial_rows(problem.sample, 1))
    n_control = len(testable_trial_rows(problem.sample, 0))
    difference = pooled_gaps.values[GAP_LABELS.index("difference")]
    return [
        (
            f"The gap is {definition}, in {n_treated:,} treated and {n_control:,} control trial "
            "rows. Its standard error includes the uncertainty of the observational model. The "
            "statistics are F ratios."
        ),
        (
            f"The difference, {format_number(difference)}, estimates how much the {effect} is "
            "understated, if those rows are a random sample of the trial. "
            f"{describe_largest_possible_bias(pooled_gaps, problem, ALPHA)}"
        ),
        "The test has low power, so a large p-value does not show that the assumption holds.",
        f"{describe_other_gap_causes(problem).capitalize()} can also cause a gap.",
    ]
