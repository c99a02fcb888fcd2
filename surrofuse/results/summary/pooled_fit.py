"""What the summary of pooled fits says."""

from collections.abc import Iterator, Sequence

import numpy as np

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import number
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import SOURCE_NAMES, Doubt, count
from surrofuse.imputation.missing_cells import Imputed
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import wald_table
from surrofuse.results.summary.models_table import models_table
from surrofuse.results.summary.notes import model_notes
from surrofuse.results.summary.record import Record
from surrofuse.results.summary.single_fit import estimates_table, leading_notes, opening_tables
from surrofuse.sources import OBS, SOURCES

MOST_NAMED = 12
"""More predictors than this would fill several lines of a note."""
MANY_DF = 1000
"""Past so many degrees of freedom, the t quantile is the normal one to two decimals."""


def summarise_pooled(fits: FitSet, doubts: Sequence[Doubt], alpha: float) -> Report:
    """A fit's summary, with what was imputed and its cost in place of the variance's parts."""
    record = Record(fits)
    m = len(fits)
    estimates, (models, terms) = fits.parameters, models_table(record)
    tables = opening_tables(record, {"Imputations": f"{m:,}"})
    tables += [imputed_table(fits)] if fits.imputed and fits.imputed.cells else []
    tables += [models, estimates_table(wald_table(estimates, alpha), alpha), _cost(estimates)]
    notes = leading_notes(fits, record, doubts, alpha)
    if fits.imputed:
        left_out = bool(record.problem.dropped.get((OBS, True)))
        notes += _imputation_notes(fits.imputed, fits.first.method.seed, left_out)
    if m < (wanted := int(100 * estimates.missing_information[0])) and _differ(estimates):
        notes.append(
            f"The missing values held {wanted}% of the information, so about {wanted} imputations "
            "would give a standard error that another seed repeats."
        )
    notes += [*model_notes(record), *terms]
    return Report("Long-term Treatment Effect, Pooled over Imputations", tables, notes)


def _differ(estimates: Estimates) -> bool:
    return bool(np.ptp([part.values[0] for part in estimates.imputations]) > 0)


def _imputation_notes(record: Imputed, seed: int, left_out: bool) -> Iterator[str]:
    if not record.cells:
        yield "No value needed to be imputed."
        return
    gaps = record.gaps
    predictors = dict.fromkeys(name for names in record.predictors.values() for name in names)
    # A column is a predictor on its term's scale, so to name both would say it twice.
    wrapped = ("log({})", "sqrt({})", "C({})")
    bare = {n for n in gaps.in_terms if any(form.format(n) in predictors for form in wrapped)}
    shown = [name for name in predictors if name not in bare]
    if len(shown) > MOST_NAMED:
        formula_terms = record.term_names.difference(record.auxiliary)
        shown = ["the formulas' terms", *(name for name in shown if name not in formula_terms)]
    chains = "The pattern of blanks is monotone, so the draws needed no iteration."
    if record.sweeps > 1:
        verb = "settled" if record.settled else "had not settled"
        chains = f"The chains {verb} within {record.sweeps} sweeps."
    *others, last = [
        "the study",
        "the arm" if gaps.options.direct_effect else "the trial's arm",
        *shown,
    ]
    yield (
        f"Values were imputed in {count(gaps.n_incomplete, 'row')} "
        f"({gaps.n_incomplete / gaps.n_rows:.1%}) with seed {seed}, assuming that they are missing "
        f"at random given {', '.join(others)} and {last}. {chains}"
    )
    if left_out:
        yield (
            "Observational rows without the outcome were left out before imputing. That assumes "
            "that having it depends only on the outcome model's terms, and not on an auxiliary "
            "column or on which values are missing."
        )
    for source in record.shared_arms:
        yield (
            f"An arm of the {SOURCE_NAMES[source]} frame has too few rows for imputation models of "
            "its own, so both arms share them, with the treatment as a term."
        )


def imputed_table(fits: FitSet) -> Table:
    """How many values were filled in, by column and frame."""
    cells, sample = fits.imputed.cells if fits.imputed else {}, fits.problem.sample

    def cell(source: str, name: str) -> str:
        filled = cells[source, name].sum() if (source, name) in cells else 0
        return f"{filled:,} ({filled / len(sample.rows(source)):.1%})"

    names = dict.fromkeys(name for _, name in cells)
    rows = [[name, *(cell(source, name) for source in SOURCES)] for name in names]
    return Table(["Imputed", "Trial", "Observational"], rows, "lrr")


def _cost(estimates: Estimates) -> Table:
    values = np.array([part.values for part in estimates.imputations])
    errors = (values - values[0]).std(axis=0, ddof=1) / np.sqrt(len(values))
    columns = zip(PARAMETERS, estimates.missing_information, errors, estimates.df, strict=True)
    rows = [
        [name, f"{share:.1%}", number(error, 4), _degrees(df)] for name, share, error, df in columns
    ]
    return Table(
        ["", "Fraction of missing information", "Monte Carlo error", "Deg. of freedom"],
        rows,
        "lrrr",
    )


def _degrees(df: float) -> str:
    return f"> {MANY_DF:,}" if df > MANY_DF else f"{df:.0f}" if df >= 100 else f"{df:.1f}"
