"""What the summary of pooled fits says."""

from collections.abc import Sequence

import numpy as np

from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.numbers import number
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.errors import Doubt
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import wald_table
from surrofuse.reading.selected_rows import SOURCES
from surrofuse.results.check_words import check_notes
from surrofuse.results.notes import model_notes, ratio_notes, with_pointer
from surrofuse.results.summary import estimates_table, follow_up_table, header_table, models_table


def summarise_pooled(fits: Sequence[Fitted], doubts: Sequence[Doubt], alpha: float) -> Report:
    """As for one fit, with what was imputed and its cost in place of the variance's parts."""
    analyses, first = [fit.analysis for fit in fits], fits[0]
    problem, estimates, m = first.analysis.problem, parameters_of(analyses), len(fits)
    models, terms = models_table(first.analysis)
    tables = [header_table(first.analysis, {"Imputations": f"{m:,}"})]
    tables += [follow_up_table(problem)] if problem.options.endpoint else []
    tables += [imputed_table(first)] if first.imputed and first.imputed.cells else []
    tables += [models, estimates_table(wald_table(estimates, alpha), alpha), _cost(estimates)]
    notes = [
        *map(str, doubts),
        *terms,
        *with_pointer(problem),
        *check_notes(fits, alpha),
        *(first.imputed.notes if first.imputed else ()),
        "Rubin's rules assume values missing at random, and a sound imputation model. The Monte "
        "Carlo error is how far the estimate would vary with another seed.",
    ]
    if m < 100 * estimates.missing_information[0]:
        notes.append(
            "For a standard error that another run would repeat, use about as many imputations "
            "as the percentage of missing information."
        )
    notes += [*model_notes(first.analysis), *ratio_notes(analyses, alpha)]
    return Report("Long-term Treatment Effect, Pooled over Imputations", tables, notes)


def imputed_table(fit: Fitted) -> Table:
    """How many values were filled in, by column and frame."""
    cells, sample = fit.imputed.cells if fit.imputed else {}, fit.analysis.problem.sample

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
        [name, f"{share:.1%}", number(error, 4), f"{df:.4g}"] for name, share, error, df in columns
    ]
    return Table(
        ["", "Fraction of missing information", "Monte Carlo error", "Deg. of freedom"],
        rows,
        "lrrr",
    )
