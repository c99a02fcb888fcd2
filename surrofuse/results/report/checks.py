"""Write a report's two sections of diagnostics: overlap, and the check against the trial.

The overlap section says how well the rows that supply the outcomes resemble the trial once they are
weighted. These are the observational rows or, if the fit targets the trial (`target_on="trial"`),
the trial rows that have an observed outcome.

The check applies if some trial rows have an outcome that the estimate did not use. In each arm, the
"gap" is the observed minus the predicted outcome. For a censored outcome it is the log of the ratio
of observed to expected events. The difference between the arms' gaps estimates the effect's bias.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.design.prose import arm_heading
from surrofuse.diagnostics.exchangeability import (
    COMPETING_GAP_LABELS,
    GAP_LABELS,
    testable_trial_rows,
)
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import BALANCE_LIMIT
from surrofuse.diagnostics.result_warnings import pool_gaps
from surrofuse.display.check_plots import MAX_BALANCE_ROWS, balance_plot
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_p_for_journal,
    format_ratio_cells,
)
from surrofuse.display.tables import Page, Table
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, format_count, join_words
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.trial_check import describe_largest_possible_bias, shared_gap_notes
from surrofuse.results.views.overlap import (
    FAIR_ESS,
    FAIR_ESS_SHARE,
    Overlap,
    labelled_balance,
    overlap_grade,
)
from surrofuse.results.views.tipping_sentence import MAX_EXPONENT
from surrofuse.sources import TRIAL, TRIAL_WITH_OUTCOME

GAP_DIFFERENCE = GAP_LABELS[2]
COMPETING_GAP_DIFFERENCE = COMPETING_GAP_LABELS[2]
"""The labels of the difference between the arms' gaps, for the outcome and for competing events."""


def overlap_section(overlap: Overlap, record: FitRecord) -> Iterator[DocumentItem]:
    """Yield a paragraph on overlap, a table of the weights, and a figure of the balance."""
    balance = labelled_balance(overlap.balance, record.estimand)
    weights = _weights_by_arm(overlap, record)
    sentences = [
        *_describe_weighting(record),
        _describe_grade(overlap_grade(overlap), balance, weights, record),
        _describe_balance(balance, record),
    ]
    if record.n_fits > 1:
        sentences.append("These are averages over the imputations.")
    yield " ".join(sentences)
    yield _weights_page(weights, record)
    yield _balance_figure(balance, record)


def _name_weighted_rows(record: FitRecord) -> str:
    """Name the rows that are weighted to resemble the trial."""
    if record.targets_trial:
        return f"trial {record.row_noun}s with the outcome"
    return f"observational {record.row_noun}s"


def _describe_weighting(record: FitRecord) -> Iterator[str]:
    """Say which rows were weighted, and which rows they were made to resemble."""
    # If the estimator has no selection model, the weights were fitted only to assess the overlap.
    opening = "The" if "selection" in record.models else "For this check only, the"
    target = "whole trial" if record.targets_trial else "trial"
    yield f"{opening} {_name_weighted_rows(record)} were weighted to resemble the {target}."
    if "participation" in record.models:
        yield "The trial was also weighted to resemble the observational study."


def _weights_by_arm(overlap: Overlap, record: FitRecord) -> dict[int, pd.Series]:
    """Return each arm's row of the table of weights, for the rows that supply the outcomes."""
    source = SOURCE_NAMES.get(record.problem.outcome_source, TRIAL_WITH_OUTCOME)
    return {arm: overlap.weights.loc[(ARM_NAMES[arm], source)] for arm in ARMS}


def _describe_grade(
    grade: str, balance: pd.DataFrame, weights: dict[int, pd.Series], record: FitRecord
) -> str:
    """State the grade of the overlap, with each reason why it is not good."""
    if grade == "good":
        return "Overlap was good."
    reasons = []
    if balance["after"].abs().max() > BALANCE_LIMIT:
        reasons.append("the weights did not balance every variable")
    uneven = [
        f"{row['ess']:,.0f} out of {row['rows']:,.0f} for {record.estimand.arm_in_sentence(arm)}"
        for arm, row in weights.items()
        if row["ess"] < min(FAIR_ESS_SHARE * row["rows"], FAIR_ESS)
    ]
    if uneven:
        reasons.append(f"the weights were uneven (effective sample size {join_words(uneven)})")
    if not reasons:
        reasons.append("the estimate may rest on extreme or few observations (see Limitations)")
    return f"Overlap was {grade}, because {join_words(reasons)}."


def _describe_balance(balance: pd.DataFrame, record: FitRecord) -> str:
    """Describe the standardized differences after weighting."""
    differences = balance["after"].abs()
    largest = differences.max()
    if largest >= 0.01:
        # Near the threshold, two decimals would not show whether the difference exceeds it.
        decimals = 3 if abs(largest - BALANCE_LIMIT) < 0.005 else 2
        _, variable = differences.idxmax()
        largest_text = (
            f"{largest:.{decimals}f}, for {record.estimand.wording.in_sentence(variable)}"
        )
    else:
        largest_text = "below 0.01"
    n_large = (differences > BALANCE_LIMIT).sum()
    return (
        f"After weighting, {n_large or 'none'} of the "
        f"{format_count(len(differences), 'standardized difference')} exceeded {BALANCE_LIMIT}, "
        f"and the largest was {largest_text}."
    )


def _weights_page(weights: dict[int, pd.Series], record: FitRecord) -> Page:
    """Tabulate the weighted rows' number, effective sample size and largest weight, by arm."""
    rows = []
    for arm, row in weights.items():
        arm_name = arm_heading(record.estimand.arm_name(arm))
        rows.append(
            [arm_name, f"{row['rows']:,.0f}", f"{row['ess']:,.0f}", f"{row['largest_share']:.1%}"]
        )
    units = f"{record.row_noun}s".capitalize()
    header = ["Arm of the trial", units, "Effective sample size", "Largest share of the weight"]
    return Page(f"Weights of the {_name_weighted_rows(record)}", [Table(header, rows, "lrrr")])


def _balance_figure(balance: pd.DataFrame, record: FitRecord) -> DocumentItem:
    """Draw the standardized differences before and after weighting."""
    caption = "Standardized differences before and after weighting. The band runs from -0.1 to 0.1."
    if len(balance) > MAX_BALANCE_ROWS:
        caption += f" The {MAX_BALANCE_ROWS} largest are shown."
    compared_with = "those with the outcome" if record.targets_trial else "observational"
    height_inches = 1.3 + 0.22 * min(len(balance), MAX_BALANCE_ROWS)
    return Picture.draw(
        partial(balance_plot, balance, compared_with), (6.5, height_inches), caption
    )


def trial_check_section(fits: FitSet, record: FitRecord, alpha: float) -> Iterator[DocumentItem]:
    """Yield the comparison of the trial's unused outcomes with their predictions, if it has any."""
    gaps = pool_gaps(fits)
    if gaps is None:
        return
    if not isinstance(gaps, Estimates):
        yield "The long-term outcomes recorded in the trial were not sufficient for this check."
        return

    problem = record.problem
    table = interval_table(gaps, alpha, "two-sided")
    if problem.options.endpoint is None:
        comparison = _describe_outcome_gap(table, record, alpha)
    else:
        comparison = _describe_event_gaps(table, record, alpha)
    possible_bias = describe_largest_possible_bias(
        gaps, problem, alpha, record.estimand.wording, "these data", record.row_noun
    )
    sentences = [*comparison, possible_bias]
    if any(shared_gap_notes(gaps, problem)):
        sentences.append(_describe_shared_gap(record))
    yield " ".join(sentences)
    yield (
        "This check has low power. It can reveal bias in the observational study, but cannot show "
        "that there is none."
    )


def describe_suggestive_gap(fits: FitSet, alpha: float) -> Iterator[str]:
    """Yield a limitation if the check's interval excludes agreement with the predictions.

    A warning needs stronger evidence, but a reader who sees this interval expects it to be noted.
    """
    gaps = pool_gaps(fits)
    if not isinstance(gaps, Estimates):
        return
    p_value = interval_table(gaps, alpha, "two-sided").loc[GAP_DIFFERENCE, "pvalue"]
    if p_value < alpha:
        yield (
            "The effect among the outcomes observed in the trial differed from the effect that "
            f"the observational study predicts ({format_p_for_journal(p_value)}), so the estimate "
            "may be biased."
        )


def _describe_shared_gap(record: FitRecord) -> str:
    """Say what follows if the arms have clear gaps that cancel in their difference."""
    finding = "Within the arms, the observed outcomes differed significantly from the predictions"
    if record.estimand.endpoint is None:
        return f"{finding}, so each arm's estimate may be biased even if the difference is not."
    return (
        f"{finding}, so each arm's estimate and their difference may be biased even if the hazard "
        "ratio is not."
    )


def _name_checked_rows(record: FitRecord) -> str:
    """Count the trial rows that have an outcome, and say what use the estimate made of them."""
    n_rows = len(testable_trial_rows(record.problem.sample, None))
    rows = format_count(n_rows, f"trial {record.row_noun}")
    if record.flow[TRIAL].imputed:
        return f"{rows}, which were used only in the imputation,"
    return f"{rows}, which the estimate did not use,"


def _describe_outcome_gap(table: pd.DataFrame, record: FitRecord, alpha: float) -> Iterator[str]:
    """Describe the check of an uncensored outcome. `table` has a row for each gap."""
    yield (
        f"We compared the outcomes of {_name_checked_rows(record)} with those that the "
        "observational study predicts."
    )
    gap = table.loc[GAP_DIFFERENCE]
    cells = format_effect_cells(gap, form=INTERVAL_FORMAT)
    yield (
        f"The difference between the arms, observed minus predicted, was {cells.estimate} "
        f"({format_confidence_level(alpha)} CI {cells.interval}; "
        f"{format_p_for_journal(gap['pvalue'])})."
    )


def _describe_event_gaps(table: pd.DataFrame, record: FitRecord, alpha: float) -> Iterator[str]:
    """Describe the check of a censored outcome. `table` has the gaps, which are log ratios."""
    has_landmark = record.problem.sample.measured_at_landmark is not None
    events = "events after the landmark" if has_landmark else "events"
    yield (
        f"We compared the {events} of {_name_checked_rows(record)} with those that the "
        "observational study's Cox models predict."
    )
    ratio_names = {
        GAP_DIFFERENCE: "hazard ratio",
        COMPETING_GAP_DIFFERENCE: "hazard ratio of the competing events",
    }
    for label, ratio_name in ratio_names.items():
        if label not in table.index:
            continue
        gap = table.loc[label]
        ratio = np.exp(gap.clip(upper=MAX_EXPONENT))
        estimate, interval = format_ratio_cells({**ratio, "se_log": gap["se"]}, INTERVAL_FORMAT)
        yield (
            f"The observed {ratio_name} was {estimate} times the predicted one "
            f"({format_confidence_level(alpha)} CI {interval}; "
            f"{format_p_for_journal(gap['pvalue'])})."
        )
