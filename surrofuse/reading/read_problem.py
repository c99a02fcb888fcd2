"""Turn the two data frames and the formulas into a `Problem`, which holds only arrays.

Every check on the data is made on the way. `read_problem` takes these steps:

1. Parse and check the formulas, and read the columns that they use.
2. Raise an error for missing values, or drop their rows. Rows are dropped once, for all models.
3. Read the outcome of the observational study.
4. Build the design matrix of each nuisance model.
5. Read any outcomes that the trial has.

A nuisance model is one that the estimator needs on the way to the effect, such as the outcome
model or the propensity score. A `Factor` is one expression in a formula, such as `log(x)`. A
`Doubt` is a warning that has not been issued yet. An "excused" row is an observational row that is
kept without an outcome, because it belongs to the target population.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.studies import Studies
from surrofuse.errors import format_values
from surrofuse.formulas.evaluate import absent_level_doubts, unknown_outcome_doubts
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.families import LOGISTIC, Family
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.problem.nuisance import Nuisance, sort_in_fitting_order
from surrofuse.problem.problem import ExcludedRows, Options, Problem
from surrofuse.problem.sample import Sample
from surrofuse.reading.formula_rules import check_formulas
from surrofuse.reading.landmarks import read_follow_up, select_rows_with_follow_up
from surrofuse.reading.matrices import build_matrices, formula_doubts
from surrofuse.reading.missing.early_deaths import find_early_deaths
from surrofuse.reading.missing.flags import flag_column_doubts
from surrofuse.reading.missing.imputable import (
    drop_unimputable_without_outcome,
    imputing_would_work,
)
from surrofuse.reading.missing.refusal import check_complete
from surrofuse.reading.missing.target_population import (
    kept_without_outcome_note,
    population_shift_doubts,
)
from surrofuse.reading.needed_columns import read_needed_columns
from surrofuse.reading.nuisance_formulas import (
    get_outcome_formula,
    list_predictors,
    read_formulas,
)
from surrofuse.reading.outcome import check_family, choose_family, read_outcome
from surrofuse.reading.row_arrays import (
    read_clusters,
    read_known_propensity,
    read_treatment,
    read_variables,
    read_weights,
)
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.survival import check_events, check_follow_up
from surrofuse.reading.trial_outcomes import (
    add_trial_outcomes,
    readable_trial_outcomes,
    restore_dropped_trial_rows,
)
from surrofuse.sources import OBS, SOURCES, TRIAL


class AnalysisInputs(NamedTuple):
    """The formulas and columns of an analysis, before missing predictors are dealt with."""

    rows: SelectedRows
    formulas: dict[Nuisance, Formula]
    """The formulas that the user gave, with the outcome model's first."""
    outcome_columns: tuple[str, ...]
    """The columns that hold the outcome, without any baseline that it is measured from."""


@dataclass(frozen=True)
class OutcomeData:
    """The outcome of the observational study, and the family that it is fitted with."""

    values: Array
    """One value for each kept row of both frames. It is NaN on the trial's rows, and on any
    observational row that is kept without an outcome."""
    family: Family
    notes: tuple[str, ...] = ()
    follow_up: FollowUp | None = None
    """The times and statuses, if the outcome is censored."""

    @property
    def trial_at_risk(self) -> Array | None:
        """Flag the kept trial rows that have surrogates. This is None for an uncensored outcome."""
        if self.follow_up is None:
            return None
        return self.follow_up.measured_at_landmark[: self.follow_up.n_rct]


def read_problem(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options, quantities: type
) -> Problem:
    """Check the formulas and the data, and build everything that fitting needs.

    `texts` has the user's formula for each nuisance model, or None where it was omitted.
    `quantities` becomes the problem's `quantities_class`, and is not used here.
    """
    rows, given_formulas, outcome_columns = read_analysis_inputs(studies, texts, options)
    _handle_missing_values(rows, given_formulas, texts, options)

    outcome_formula = get_outcome_formula(given_formulas)
    outcome_factor = outcome_formula.left_terms[0][0]
    if options.endpoint is None:
        outcome = _read_uncensored_outcome(rows, outcome_factor, options)
    else:
        outcome = _read_censored_outcome(rows, outcome_formula, options.endpoint, options)

    texts_to_fit = _without_known_propensity(texts, options)
    formulas, matrices = build_matrices(rows, texts_to_fit, given_formulas, outcome.trial_at_risk)
    factors = [factor for formula in formulas.values() for factor in formula.factors]

    # The sample may reuse the columns of these matrices. The matrix of a model that is evaluated
    # only in the observational study is left out, because its trial rows are placeholders.
    complete_matrices = [
        matrices[nuisance.name]
        for nuisance in formulas
        if nuisance.name in matrices and nuisance.formula.evaluated_on != OBS
    ]
    sample = _build_sample(rows, outcome, factors, complete_matrices, options)
    sample, trial_doubts = add_trial_outcomes(sample, rows, outcome_formula, outcome.family)
    if options.targets_trial:
        rows.doubts += trial_doubts
    rows.notes += _outcome_notes(sample, outcome_factor)
    whole_trial = restore_dropped_trial_rows(
        sample, rows, outcome_formula, outcome.family, options.known_propensity
    )

    return Problem(
        nuisances={nuisance.name: nuisance for nuisance in sort_in_fitting_order(texts_to_fit)},
        matrices=matrices,
        sample=sample,
        options=options,
        quantities_class=quantities,
        family=outcome.family,
        outcome_name=outcome_factor.code,
        outcome_columns=outcome_columns,
        excluded=_find_excluded_rows(rows, sample, outcome_formula, outcome_columns),
        sample_with_dropped_rows=whole_trial,
        treatment=studies.treatment,
        surrogates=studies.surrogates,
        is_rowwise=_can_be_subsampled(sample, [outcome_factor, *factors]),
        notes=(*outcome.notes, *rows.notes),
        doubts=(*rows.doubts, *formula_doubts(studies, formulas.values(), matrices)),
    )


def read_analysis_inputs(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options
) -> AnalysisInputs:
    """Parse and check the formulas, and read every column that the analysis needs.

    Rows with a missing predictor are still kept afterwards, so that the imputation can start from
    the result too. Rows without an outcome may already have been dropped.
    """
    formulas = read_formulas(_without_known_propensity(texts, options), studies)
    outcome_factor, outcome_columns = check_formulas(formulas, studies, options)
    rows = SelectedRows(studies)
    rows.outcome_names = _outcome_names(formulas, outcome_columns, options)

    if options.endpoint is not None:
        select_rows_with_follow_up(rows, get_outcome_formula(formulas), options.endpoint, options)
    elif options.missing == "impute":
        _select_rows_with_outcome(rows, outcome_factor, outcome_columns, options)
    read_needed_columns(rows, formulas, outcome_factor, texts, options)

    if options.keeps_rows_without_outcome:
        if options.missing == "impute":
            drop_unimputable_without_outcome(rows, options)
        elif options.endpoint is None:
            # In this case alone, the outcome was not read before the other columns.
            rows.excuse_missing_outcomes()
    return AnalysisInputs(rows, formulas, outcome_columns)


def _without_known_propensity(
    texts: Mapping[Nuisance, Any], options: Options
) -> dict[Nuisance, Any]:
    """Leave out the propensity score model if the probabilities of treatment are known."""
    if options.known_propensity is None:
        return dict(texts)
    return {nuisance: text for nuisance, text in texts.items() if not nuisance.formula.may_be_known}


def _outcome_factors(outcome_formula: Formula) -> tuple[Factor, ...]:
    """Return the time and the status of a censored outcome, or else the outcome's expression."""
    return outcome_formula.survival or outcome_formula.left_terms[0]


def _outcome_names(
    formulas: Mapping[Nuisance, Formula], outcome_columns: Iterable[str], options: Options
) -> frozenset[str]:
    """Name the columns and terms in which a missing value means that the outcome is missing."""
    outcome_formula = get_outcome_formula(formulas)
    names = set(outcome_columns)
    for factor in _outcome_factors(outcome_formula):
        names.add(factor.code)
        # The baseline of an outcome such as I(late - early) can be imputed like a covariate. It
        # counts as part of the outcome only in these cases.
        if outcome_formula.survival or factor.columns_allowing_missing or options.missing == "drop":
            names.update(factor.columns)
    return frozenset(names.difference(list_predictors(formulas.values())))


def _select_rows_with_outcome(
    rows: SelectedRows, outcome_factor: Factor, outcome_columns: Iterable[str], options: Options
) -> None:
    """Deal with missing values of an uncensored outcome first, since they are never imputed.

    Their rows are dropped, unless they must stay in the target population.
    """
    # A column is strict unless the expression handles its missing values, as y.fillna(0) does.
    strict_columns = [
        name for name in outcome_columns if name not in outcome_factor.columns_allowing_missing
    ]
    rows.read_columns(strict_columns, [OBS])
    if outcome_factor.columns_allowing_missing:
        rows.read_terms([outcome_factor], [OBS])
    if options.keeps_rows_without_outcome:
        rows.excuse_missing_outcomes()
    rows.drop_without_outcome(options.missing)


def _handle_missing_values(
    rows: SelectedRows,
    formulas: Mapping[Nuisance, Formula],
    nuisances: Iterable[Nuisance],
    options: Options,
) -> None:
    """Raise an error for the missing values or drop their rows, as `options.missing` asks."""
    if options.missing == "impute":
        # The frames have been imputed by now, and the imputation has examined the original ones.
        # This call raises an error if a missing value is left.
        rows.drop_incomplete("impute")
        return
    early_deaths = find_early_deaths(rows, get_outcome_formula(formulas), nuisances, options)
    if options.missing == "raise":
        check_complete(rows, options, early_deaths)
        return

    if early_deaths is not None:
        rows.doubts.append(early_deaths.as_doubt())
    rows.doubts += flag_column_doubts(rows, formulas.values(), "drop")
    if options.population != OBS:
        rows.drop_incomplete("drop")
        return
    # Whether imputation would work can be told only while the incomplete rows are still kept.
    can_impute = early_deaths is None and imputing_would_work(rows, options)
    rows.drop_incomplete("drop")
    rows.doubts += population_shift_doubts(rows, list_predictors(formulas.values()), can_impute)


def _read_uncensored_outcome(rows: SelectedRows, factor: Factor, options: Options) -> OutcomeData:
    """Read an uncensored outcome, and check its family or choose one."""
    table = rows.without_excused_rows().table(factor.columns, [OBS])
    obs_values = read_outcome(factor, table)
    trial_values = np.empty(0)
    if options.targets_trial:
        trial_values = readable_trial_outcomes(rows, factor)

    notes: tuple[str, ...] = ()
    if options.family is None:
        choice = choose_family(obs_values, trial_values, factor.code)
        family = choice.family
        notes = (choice.note,)
        rows.doubts += choice.doubts
    else:
        family = options.family
        check_family(family, obs_values, factor.code)
    rows.doubts += absent_level_doubts(factor, table, "outcome formula")
    rows.doubts += unknown_outcome_doubts(factor, table)

    stacked = np.concatenate([np.full(rows.count_kept(TRIAL), np.nan), obs_values])
    return OutcomeData(rows.insert_excused_rows(stacked, np.nan), family, notes)


def _read_censored_outcome(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, options: Options
) -> OutcomeData:
    """Read Surv(time, status) on the kept rows, and check that an effect can be computed."""
    follow_up = read_follow_up(rows, formula, endpoint, endpoint.sources)
    check_follow_up(follow_up, options)
    check_events(follow_up)
    # Every measure of a censored outcome is modelled as a value between 0 and 1.
    return OutcomeData(follow_up.obs_outcome, options.family or LOGISTIC, follow_up=follow_up)


def _build_sample(
    rows: SelectedRows,
    outcome: OutcomeData,
    factors: list[Factor],
    matrices: list[DesignMatrix],
    options: Options,
) -> Sample:
    """Collect the arrays that all models share, with one value for each kept row."""
    studies = rows.studies
    kept = np.concatenate([rows.kept[source] for source in SOURCES])

    # A numeric variable can share its memory with a column of a design matrix, unless that matrix
    # has placeholders for the trial rows without surrogates.
    at_risk = outcome.trial_at_risk
    has_placeholders = at_risk is not None and not at_risk.all()
    reusable_matrices = [] if has_placeholders else matrices

    return Sample(
        n_rct=rows.count_kept(TRIAL),
        treatment=read_treatment(rows),
        outcome=outcome.values,
        weights=read_weights(rows),
        index=studies.index if kept.all() else studies.index[kept],
        cluster=read_clusters(rows),
        known_propensity=read_known_propensity(rows, options.known_propensity),
        variables=read_variables(rows, factors, reusable_matrices),
        follow_up=outcome.follow_up,
        weighted=studies.weights is not None,
        kept=kept,
        lacks_outcome=rows.flag_excused_rows(),
    )


def _outcome_notes(sample: Sample, outcome_factor: Factor) -> list[str]:
    """Write the summary's notes on missing outcomes, and on a baseline that is also a predictor."""
    notes = []
    if sample.lacks_outcome is not None:
        notes.append(kept_without_outcome_note(sample.lacks_outcome.sum()))
    also_predictors = [name for name in outcome_factor.columns if name in sample.variables]
    if also_predictors:
        notes.append(
            f"{format_values(also_predictors)} is in the endpoint and is also used to predict it."
        )
    return notes


def _find_excluded_rows(
    rows: SelectedRows, sample: Sample, outcome_formula: Formula, outcome_columns: Iterable[str]
) -> dict[str, ExcludedRows]:
    """Sort each study's excluded rows by the reason for their exclusion."""
    names = set()
    for factor in _outcome_factors(outcome_formula):
        names.add(factor.code)
        names.update(factor.columns)
    # A baseline that is also a predictor counts as a covariate, and not as the outcome.
    names.difference_update(sample.variables)
    names.update(outcome_columns)
    return {source: rows.find_excluded(source, names) for source in SOURCES}


def _can_be_subsampled(sample: Sample, factors: Iterable[Factor]) -> bool:
    """Tell whether a simulation may take rows of the arrays, instead of reading them again.

    Each row's terms must depend on that row alone, which rules out `center(x)`. `Sample.take` also
    does not support follow-up times, sampling weights or rows without an outcome.
    """
    is_plain = sample.follow_up is None and not sample.weighted and sample.lacks_outcome is None
    return is_plain and all(factor.rowwise for factor in factors)
