"""The one place where frames become matrices. Every check on the data happens on the way."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from surrofuse.design.studies import Studies
from surrofuse.errors import listing
from surrofuse.formulas.evaluate import absent_levels
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.models.families import LOGISTIC
from surrofuse.problem.nuisance import Left, Nuisance, in_order
from surrofuse.problem.problem import WITHOUT_BOTH_ARMS, Options, Problem
from surrofuse.problem.sample import Sample
from surrofuse.reading.formula_rules import check_formulas
from surrofuse.reading.landmarks import read_follow_up, select_followed
from surrofuse.reading.matrices import build_matrices, formula_doubts, read_formulas, sources_of
from surrofuse.reading.missing.early_deaths import find_early_deaths
from surrofuse.reading.missing.flags import flag_doubts
from surrofuse.reading.missing.imputable import (
    drop_unimputable_without_outcome,
    imputing_would_work,
)
from surrofuse.reading.missing.refusal import check_complete
from surrofuse.reading.missing.target_population import (
    kept_without_outcome_note,
    shifted_population,
)
from surrofuse.reading.outcome import choose_family, read_outcome
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.survival import check_events, check_follow_up
from surrofuse.reading.trial_outcomes import trial_values, whole_trial, with_trial_outcomes
from surrofuse.sources import OBS, SOURCES, TRIAL


def read_problem(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options, quantities: type
) -> Problem:
    """Check the formulas and the columns that they use, drop rows once, and build every matrix."""
    known, endpoint = options.known_propensity, options.endpoint
    rows, formulas, outcome_columns = read_needs(studies, texts, options)
    main = next(iter(formulas.values()))
    _handle_missing_values(rows, formulas, texts, options)
    outcome, fitted = main.left[0][0], _fitted(texts, options)

    n_rct, follow_up, at_risk = rows.size(TRIAL), None, None
    if endpoint is None:
        observed = rows.with_outcome().table(outcome.columns, [OBS])
        y = read_outcome(outcome, observed)
        also = trial_values(rows, outcome) if options.targets_trial else y[:0]
        family, notes, doubts = choose_family(options.family, y, outcome.code, also)
        rows.doubts += [*doubts, *absent_levels(outcome, observed, "outcome formula")]
        y = rows.spread_outcome(np.concatenate([np.full(n_rct, np.nan), y]), np.nan)
    else:
        follow_up = read_follow_up(rows, main, endpoint, endpoint.sources)
        check_follow_up(follow_up, options)
        check_events(follow_up)
        y = follow_up.obs_outcome
        at_risk = follow_up.at_risk[:n_rct]
        family, notes = options.family or LOGISTIC, []

    matrices = build_matrices(rows, fitted, formulas, at_risk)
    factors = [factor for formula in formulas.values() for factor in formula.factors]
    kept = np.concatenate([rows.kept[source] for source in SOURCES])
    sample = Sample(
        n_rct=n_rct,
        treatment=rows.treatment(),
        outcome=y,
        weights=rows.weights(),
        index=studies.index if kept.all() else studies.index[kept],
        cluster=rows.clusters(),
        known_propensity=rows.known_propensity(known),
        variables=rows.variables(
            factors, matrices.values() if at_risk is None or at_risk.all() else ()
        ),
        follow_up=follow_up,
        weighted=studies.weights is not None,
        kept=kept,
        lacks_outcome=rows.lacks_outcome(),
    )
    if sample.lacks_outcome is not None:
        rows.notes.append(kept_without_outcome_note(sample.lacks_outcome.sum()))
    sample, trial_doubts = with_trial_outcomes(sample, rows, main, family)
    rows.doubts += trial_doubts if options.targets_trial else []
    if reused := [name for name in outcome.columns if name in sample.variables]:
        rows.notes.append(f"{listing(reused)} is in the endpoint and is also used to predict it.")
    # A subsample, as the simulations take it, has only the plain arrays of a sample.
    is_plain = follow_up is None and not sample.weighted and sample.lacks_outcome is None
    return Problem(
        nuisances={nuisance.name: nuisance for nuisance in in_order(fitted)},
        matrices=matrices,
        sample=sample,
        options=options,
        quantities=quantities,
        family=family,
        outcome_name=outcome.code,
        outcome_columns=outcome_columns,
        dropped=rows.count_dropped(
            {*outcome_columns, *_names_of(main.survival or [outcome], sample)}
        ),
        whole_trial=whole_trial(sample, rows, main, family, known),
        treatment=studies.treatment,
        surrogates=studies.surrogates,
        rowwise=all(f.rowwise for f in [outcome, *factors]) and is_plain,
        notes=(*notes, *rows.notes),
        doubts=(*rows.doubts, *formula_doubts(studies, formulas.values(), matrices)),
    )


def _handle_missing_values(
    rows: SelectedRows,
    formulas: Mapping[Nuisance, Formula],
    nuisances: Iterable[Nuisance],
    options: Options,
) -> None:
    """Raise an error for the missing values or drop their rows, as `missing` asks."""
    if options.missing == "impute":
        # These are completed frames. `find_gaps` has examined the original ones.
        rows.drop_incomplete("impute")
        return
    early_deaths = find_early_deaths(rows, next(iter(formulas.values())), nuisances, options)
    if options.missing == "raise":
        check_complete(rows, options, early_deaths)
        return

    if early_deaths is not None:
        rows.doubts.append(early_deaths.as_doubt())
    rows.doubts += flag_doubts(rows, formulas.values(), "drop")
    if options.population != OBS:
        rows.drop_incomplete("drop")
        return
    can_impute = early_deaths is None and imputing_would_work(rows, options)
    rows.drop_incomplete("drop")
    rows.doubts += shifted_population(rows, _predictors(formulas), can_impute)


def _predictors(formulas: Mapping[Nuisance, Formula]) -> list[str]:
    """List the columns on the right-hand side of any formula."""
    return list(dict.fromkeys(name for formula in formulas.values() for name in formula.columns))


def _names_of(factors: Iterable[Factor], sample: Sample) -> set[str]:
    """The code and the columns of the outcome's factors, less any baseline that is a covariate."""
    return {name for each in factors for name in (each.code, *each.columns)} - set(sample.variables)


def read_needs(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options
) -> tuple[SelectedRows, dict[Nuisance, Formula], tuple[str, ...]]:
    """The rows with every column that they need, the formulas, and the outcome's columns."""
    formulas = read_formulas(_fitted(texts, options), studies)
    outcome, outcome_columns = check_formulas(formulas, studies, options)
    rows = SelectedRows(studies)
    rows.outcome_names = _outcome_names(formulas, outcome_columns, options)
    if options.endpoint is not None:
        select_followed(rows, next(iter(formulas.values())), options.endpoint, options)
    elif options.missing == "impute":
        rows.read([n for n in outcome_columns if n not in outcome.tolerant], [OBS])
        rows.read_terms([outcome] * bool(outcome.tolerant), [OBS])
        if options.keeps_rows_without_outcome:
            rows.excuse_missing_outcomes()
        rows.drop_without_outcome(options.missing)
    _read_columns(rows, formulas, outcome, options, texts)
    if options.keeps_rows_without_outcome:
        if options.missing == "impute":
            drop_unimputable_without_outcome(rows, options)
        elif options.endpoint is None:
            rows.excuse_missing_outcomes()
    return rows, formulas, outcome_columns


def _outcome_names(
    formulas: Mapping[Nuisance, Formula], outcome_columns: Iterable[str], options: Options
) -> frozenset[str]:
    """Name the columns and terms in which a missing value means that the outcome is missing."""
    main = next(iter(formulas.values()))
    names = set(outcome_columns)
    for factor in main.survival or main.left[0]:
        names.add(factor.code)
        # The baseline of an outcome such as I(late - early) counts too, unless it is imputed.
        if main.survival or factor.tolerant or options.missing == "drop":
            names.update(factor.columns)
    return frozenset(names.difference(_predictors(formulas)))


def _fitted(texts: Mapping[Nuisance, Any], options: Options) -> dict[Nuisance, Any]:
    known = options.known_propensity is not None
    return {n: text for n, text in texts.items() if not (known and n.formula.may_be_known)}


def _read_columns(
    rows: SelectedRows,
    formulas: Mapping[Nuisance, Formula],
    outcome: Factor,
    options: Options,
    declared: Iterable[Nuisance],
) -> None:
    """Read each used column from the sources that it is needed in, and from no other."""
    studies = rows.studies
    rows.read(
        [studies.treatment],
        SOURCES if options.direct_effect else SOURCES[:1],
        f"Add it. {WITHOUT_BOTH_ARMS}",
    )
    for nuisance, formula in formulas.items():
        advice = (
            f"The {nuisance.name} formula needs it there, and never reads a variable of yours in "
            "its place. Add the column, correct the name, or remove the term."
        )
        rows.read_terms(formula.factors, sources_of(nuisance), advice)
        if nuisance.formula.left is Left.OUTCOME and not formula.survival:
            rows.read_terms([outcome], [OBS], advice)
    for nuisance in declared:
        if nuisance.formula.may_be_known and isinstance(options.known_propensity, str):
            advice = (
                "A propensity without '~' names a column of known probabilities. Add it; on an "
                "observational row it is the probability that the trial would have used."
            )
            rows.read([options.known_propensity], sources_of(nuisance), advice)
    if studies.cluster is not None:
        parts = rows.columns.setdefault(studies.cluster, {})
        parts |= {source: studies.clusters(source) for source in SOURCES if source not in parts}
        rows.read([studies.cluster], SOURCES)
    if studies.weights is not None:
        rows.read([studies.weights], studies.sources_with(studies.weights))
