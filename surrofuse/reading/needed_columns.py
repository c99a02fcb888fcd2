"""Read each column that an analysis uses, from the data frames that need it and from no other.

A "source" is one of the two studies. A column that a source does not need may be absent from its
frame, or may have missing values there, and no row is dropped for it.
"""

from collections.abc import Iterable, Mapping

from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.problem.nuisance import LeftSide, Nuisance
from surrofuse.problem.problem import ONE_ARM_ADVICE, Options
from surrofuse.reading.matrices import evaluation_sources
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS, SOURCES, TRIAL


def read_needed_columns(
    rows: SelectedRows,
    formulas: Mapping[Nuisance, Formula],
    outcome_factor: Factor,
    nuisances: Iterable[Nuisance],
    options: Options,
) -> None:
    """Read the treatment, the formulas' columns, and any known propensity, clusters and weights.

    The columns are stored in `rows`, which raises an error if a frame lacks one. `nuisances` are
    all the estimator's models, including a propensity score that is known and has no formula.
    """
    studies = rows.studies
    # Without a direct effect the observational rows are pooled, so their treatment is not used.
    treatment_sources = SOURCES if options.direct_effect else (TRIAL,)
    rows.read_columns([studies.treatment], treatment_sources, f"Add it. {ONE_ARM_ADVICE}")
    _read_formula_columns(rows, formulas, outcome_factor)
    if isinstance(options.known_propensity, str):
        _read_propensity_column(rows, options.known_propensity, nuisances)
    if studies.cluster is not None:
        _read_cluster_column(rows, studies.cluster)
    if studies.weights is not None:
        rows.read_columns([studies.weights], studies.sources_with(studies.weights))


def _read_formula_columns(
    rows: SelectedRows, formulas: Mapping[Nuisance, Formula], outcome_factor: Factor
) -> None:
    """Read the predictors of every formula, and the outcome unless it is censored.

    The time and the status of a censored outcome have been read already.
    """
    for nuisance, formula in formulas.items():
        advice = (
            f"The {nuisance.name} formula needs the column in that frame, and a Python variable of "
            "the same name is never used instead. Add the column, correct the name, or remove the "
            "term."
        )
        rows.read_terms(formula.factors, evaluation_sources(nuisance), advice)
        if nuisance.formula.left is LeftSide.OUTCOME and not formula.survival:
            rows.read_terms([outcome_factor], [OBS], advice)


def _read_propensity_column(rows: SelectedRows, name: str, nuisances: Iterable[Nuisance]) -> None:
    """Read the known probabilities of treatment, wherever the estimator evaluates them."""
    advice = (
        "If propensity= is text without a '~', it names a column of known probabilities of "
        "treatment. Add that column. For an observational row, give the probability that the trial "
        "would have used."
    )
    for nuisance in nuisances:
        if nuisance.formula.may_be_known:
            rows.read_columns([name], evaluation_sources(nuisance), advice)


def _read_cluster_column(rows: SelectedRows, name: str) -> None:
    """Read the cluster labels as identifiers, except where a formula has already read them."""
    by_source = rows.columns.setdefault(name, {})
    for source in SOURCES:
        if source not in by_source:
            by_source[source] = rows.studies.cluster_labels(source)
    # This marks the column as one that may have no missing values.
    rows.read_columns([name], SOURCES)
