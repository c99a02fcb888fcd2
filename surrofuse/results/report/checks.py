"""A report's sections on overlap, and on the check against the trial's own outcomes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from surrofuse.diagnostics.exchangeability import COMPETING_GAPS, GAPS, watched_rows
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import BALANCED
from surrofuse.diagnostics.result_warnings import pooled_check
from surrofuse.display.check_plots import balance_plot
from surrofuse.display.document import Item, Picture
from surrofuse.display.numbers import TO, effect_cells, level, p_words, ratio_cells
from surrofuse.display.tables import Page, Table
from surrofuse.errors import count
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.results.summary.record import Record
from surrofuse.results.summary.trial_check import not_excluded, shared_gaps
from surrofuse.results.views.overlap import Overlap, grade_of, labelled_balance
from surrofuse.sources import TRIAL


def overlap_section(overlap: Overlap, record: Record) -> Iterator[Item]:
    """How well the rows whose outcomes are trusted cover the trial, once they are weighted."""
    units, about = f"{record.unit}s", record.estimand
    whose = f"trial {units} with the outcome" if record.targets_trial else f"observational {units}"
    balance = labelled_balance(overlap.balance, about)
    left = balance["after"].abs()
    why = "" if "selection" in record.models else "For this check only, "
    trial = "whole trial" if record.targets_trial else "trial"
    start = f"{why}the {whose} were weighted to resemble the {trial}."
    if "participation" in record.models:
        start += " The trial was also weighted to resemble the observational study."
    most = f"{left.max():.{3 if abs(left.max() - BALANCED) < 0.005 else 2}f}"
    most = f"{most}, for {left.idxmax()[1]}" if left.max() >= 0.01 else "under 0.01"
    mean = " These are averages over the imputations." if record.n_fits > 1 else ""
    yield (
        f"{start[0].upper()}{start[1:]} Overlap was {grade_of(overlap)}: after weighting, "
        f"{(left > BALANCED).sum()} of {count(len(left), 'standardised difference')} exceeded "
        f"{BALANCED}, and the largest was {most}.{mean}"
    )
    rows = [
        [
            about.arm(int(arm == "treated")),
            f"{row['rows']:,.0f}",
            f"{row['ess']:,.0f}",
            f"{row['largest_share']:.1%}",
        ]
        for (arm, source), row in overlap.weights.iterrows()
        if source != "trial"
    ]
    header = ["Arm of the trial", units.capitalize(), "Effective sample size", "Largest weight"]
    yield Page(f"Weights of the {whose}", [Table(header, rows, "lrrr")])
    caption = (
        "Standardised differences before and after weighting. The grey band spans 0.1 each way."
    )
    caption += " The 30 largest are shown." if len(balance) > 30 else ""
    other = "those with the outcome" if record.targets_trial else "observational"
    size = 6.5, 1.3 + 0.22 * min(len(balance), 30)
    yield Picture.of(partial(balance_plot, balance, other), size, caption)


def check_section(fits: FitSet, record: Record, alpha: float) -> Iterator[Item]:
    """What the trial's outcomes say of a fit that did not use them."""
    found, problem = pooled_check(fits), record.problem
    if found is None:
        return
    if not isinstance(found, Estimates):
        yield "The trial's own long-term outcomes were too few, or not in a form, to check against."
        return
    table, size = interval_table(found, alpha, "two-sided"), len(watched_rows(problem.sample, None))
    who, ci = count(size, f"trial {record.unit}"), f"{level(alpha)} CI"
    who += (
        ", which served only to impute,"
        if record.flow[TRIAL].imputed
        else ", which the estimate did not use,"
    )
    if problem.options.endpoint is None:
        estimate, _, interval = effect_cells(gap := table.loc[GAPS[2]], form=TO)
        seen = (
            f"We compared the outcomes of {who} with those that "
            "the observational study predicts. The difference between the arms, observed minus "
            f"predicted, was {estimate} ({ci} {interval}; {p_words(gap['pvalue'])})."
        )
    else:
        after = " after the landmark" if problem.sample.at_risk is not None else ""
        seen = (
            f"We compared the events{after} of {who} with those "
            "that the observational study's Cox models predict."
        )
        for label, of in ((GAPS[2], ""), (COMPETING_GAPS[2], " of the competing events")):
            if label in table.index:
                gap = table.loc[label]
                estimate, interval = ratio_cells(
                    {**np.exp(gap.clip(upper=700)), "se_log": gap["se"]}, TO
                )
                seen += (
                    f" The observed hazard ratio{of} was {estimate} times the predicted one "
                    f"({ci} {interval}; {p_words(gap['pvalue'])})."
                )
    bound = not_excluded(found, problem, alpha, record.estimand.wording, "these data")
    yield " ".join([seen, bound, *shared_gaps(found, problem)])
    yield "This check is weak: it can reveal a biased study, but cannot show that one is sound."
