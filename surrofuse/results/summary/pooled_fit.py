"""Build the summary of fits to multiply imputed data, which are pooled by Rubin's rules."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import format_number
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import SOURCE_NAMES, Doubt, format_count
from surrofuse.imputation.missing_cells import ImputationRecord
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import wald_table
from surrofuse.pooling.completed_fits import MAX_STORED_CELLS
from surrofuse.problem.sample import Sample
from surrofuse.results.summary.models_table import models_table
from surrofuse.results.summary.notes import describe_fallback, model_notes
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.single_fit import estimates_table, leading_notes, opening_tables
from surrofuse.sources import OBS, SOURCES

MAX_PREDICTORS_NAMED = 12
"""More predictors than this would fill several lines of a note."""
MAX_DF_SHOWN = 1000
"""With more degrees of freedom than this, the t quantile equals the normal one to two decimals."""


def summarise_pooled_fits(fits: FitSet, doubts: Sequence[Doubt], alpha: float) -> Report:
    """Build a summary like that of a single fit, with the result's warnings (`doubts`) as notes.

    In place of the parts of the variance, it shows what was imputed and the information lost.
    """
    record = FitRecord(fits)
    estimates = fits.parameters
    imputed = fits.imputed  # This is None if the user imputed the data and called `pool`.
    models, formula_notes = models_table(record)

    tables = opening_tables(record, {"Imputations": f"{len(fits):,}"})
    if imputed is not None and imputed.cells:
        tables.append(_imputed_values_table(imputed, fits.problem.sample))
    tables.append(models)
    tables.append(estimates_table(wald_table(estimates, alpha), alpha))
    tables.append(_missing_information_table(estimates))

    notes = leading_notes(fits, record, doubts, alpha)
    if imputed is not None:
        notes += _imputation_notes(record, imputed)
    notes += _too_few_imputations_notes(estimates, len(fits))
    notes += model_notes(record)
    notes += formula_notes
    notes += _fallback_notes(fits)
    return Report("Long-term Treatment Effect, Pooled over Imputations", tables, notes)


def _fallback_notes(fits: FitSet) -> Iterator[str]:
    """Say in which imputations the sandwich variance replaced the default plug-in, and why."""
    if fits.imputed is not None and fits.problem.matrices["outcome"].values.size > MAX_STORED_CELLS:
        # Only the first of these large fits is in memory, and a summary must not refit the others.
        if fits.first.method.fallback_reason:
            note = describe_fallback(fits.first.method.fallback_reason)
            yield f"{note} This describes the first imputation, and each one is judged separately."
        return
    counts = Counter(analysis.method.fallback_reason for analysis in fits)
    for reason, count in counts.items():
        if reason is None:
            continue
        if count == len(fits):
            yield describe_fallback(reason)
        else:
            yield f"In {count} of {len(fits)} imputations: {describe_fallback(reason)}"


def _too_few_imputations_notes(estimates: Estimates, n_imputations: int) -> Iterator[str]:
    """Advise one imputation for each per cent of missing information, if there are fewer."""
    per_cent_missing = int(100 * estimates.missing_information[0])
    if n_imputations >= per_cent_missing:
        return
    effects = [imputation.values[0] for imputation in estimates.imputations]
    if np.ptp(effects) > 0:
        yield (
            f"The fraction of missing information is {per_cent_missing}%. About {per_cent_missing} "
            "imputations are needed for a standard error that changes little with the seed."
        )


def _imputation_notes(record: FitRecord, imputed: ImputationRecord) -> Iterator[str]:
    """Say how the package imputed the missing values, and what that assumes."""
    if not imputed.cells:
        yield "No value needed to be imputed."
        return
    incomplete = imputed.incomplete
    arm = "the arm" if incomplete.options.direct_effect else "the trial's arm"
    *others, last = ["the study", arm, *_name_predictors(imputed)]
    yield (
        f"Values were imputed in {format_count(incomplete.n_incomplete, 'row')} "
        f"({incomplete.n_incomplete / incomplete.n_rows:.1%}) with seed "
        f"{record.analysis.method.seed}, assuming that they are missing at random given "
        f"{', '.join(others)} and {last}. {_describe_convergence(imputed)}"
    )
    # The key is the study, and whether the missing value was the outcome.
    if record.problem.dropped.get((OBS, True)):
        yield (
            "Observational rows with a missing outcome were excluded before imputing. This assumes "
            "that whether the outcome is observed depends only on the outcome model's terms, and "
            "not on an auxiliary column or on which other values are missing."
        )
    for source in imputed.sources_with_shared_arms:
        yield (
            f"An arm of the {SOURCE_NAMES[source]} frame has too few rows for its own imputation "
            "models, so both arms share the same models, with the treatment as a term."
        )


def _name_predictors(imputed: ImputationRecord) -> list[str]:
    """List the predictors of the imputation models. A long list is shortened."""
    predictors = dict.fromkeys(name for names in imputed.predictors.values() for name in names)
    # A column predicts on the scale of its term, so naming both x and log(x) would be repetition.
    repeated_columns = set()
    for column in imputed.incomplete.term_columns:
        if any(f"{function}({column})" in predictors for function in ("log", "sqrt", "C")):
            repeated_columns.add(column)
    names = [name for name in predictors if name not in repeated_columns]
    if len(names) <= MAX_PREDICTORS_NAMED:
        return names
    formula_terms = imputed.term_names.difference(imputed.auxiliary)
    return ["the formulas' terms", *(name for name in names if name not in formula_terms)]


def _describe_convergence(imputed: ImputationRecord) -> str:
    """Say whether the Markov chains that drew the imputed values converged."""
    if imputed.n_sweeps <= 1:
        return "The pattern of missing values is monotone, so the draws needed no iteration."
    if imputed.converged:
        return f"The chains converged within {imputed.n_sweeps} iterations."
    return f"The chains had not converged after {imputed.n_sweeps} iterations."


def _imputed_values_table(imputed: ImputationRecord, sample: Sample) -> Table:
    """Count the imputed values of each column in each study."""
    cells = imputed.cells
    rows = []
    for column in dict.fromkeys(column for _, column in cells):
        row = [column]
        for source in SOURCES:
            n_imputed = cells[source, column].sum() if (source, column) in cells else 0
            row.append(f"{n_imputed:,} ({n_imputed / len(sample.rows(source)):.1%})")
        rows.append(row)
    return Table(["Imputed", "Trial", "Observational"], rows, "lrr")


def _missing_information_table(estimates: Estimates) -> Table:
    """Show what the missing values cost the effect and each arm mean."""
    values = np.array([part.values for part in estimates.imputations])  # (imputations, 3)
    # Subtracting the first row makes the error exactly 0 if all the imputations agree.
    monte_carlo_errors = (values - values[0]).std(axis=0, ddof=1) / np.sqrt(len(values))
    rows = [
        [name, f"{fraction:.1%}", format_number(error, 4), _format_df(df)]
        for name, fraction, error, df in zip(
            PARAMETERS, estimates.missing_information, monte_carlo_errors, estimates.df, strict=True
        )
    ]
    header = ["", "Fraction of missing information", "Monte Carlo error", "Deg. of freedom"]
    return Table(header, rows, "lrrr")


def _format_df(df: float) -> str:
    """Format degrees of freedom, with a decimal only below 100."""
    if df > MAX_DF_SHOWN:
        return f"> {MAX_DF_SHOWN:,}"
    return f"{df:.0f}" if df >= 100 else f"{df:.1f}"
