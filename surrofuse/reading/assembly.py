"""The one place where frames become matrices. Every check on the data happens on the way."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import partly_labelled, spelled
from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, InputWarning, listing
from surrofuse.fitting.declaration import Arms, Nuisance, in_order
from surrofuse.fitting.formula_policy import Left, Terms
from surrofuse.fitting.problem import Options, Problem
from surrofuse.fitting.sample import BOTH, OBS, Sample
from surrofuse.formulas.building import build_matrix
from surrofuse.formulas.evaluate import absent_levels
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, read_formula
from surrofuse.formulas.inheritance import expand_dot, has_dot, without
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import LOGISTIC
from surrofuse.reading.followed_rows import read_follow_up, select_followed
from surrofuse.reading.formula_rules import check_formulas
from surrofuse.reading.outcome import choose_family, read_outcome, read_trial_outcome
from surrofuse.reading.selected_rows import SOURCES, SelectedRows
from surrofuse.reading.survival import check_follow_up


def read_problem(
    studies: Studies, texts: Mapping[Nuisance, Any], options: Options, quantities: type
) -> Problem:
    """Check the formulas and the columns that they use, drop rows once, and build every matrix."""
    known = options.known_propensity
    fitted = [nuisance for nuisance in texts if known is None or not nuisance.formula.may_be_known]
    [first] = [nuisance for nuisance in fitted if nuisance.formula.left is Left.OUTCOME]
    main = read_formula(first.name, texts[first], studies, first.formula.example)
    formulas = {first: main}
    for nuisance in (each for each in fitted if each.formula.exists and each is not first):
        if has_dot(texts[nuisance]):
            formulas[nuisance] = _with_dot(nuisance, texts, main, (), studies)
        elif texts[nuisance] is not None or not (
            nuisance.formula.inherits or nuisance.formula.shares
        ):
            formulas[nuisance] = read_formula(
                nuisance.name, texts[nuisance], studies, nuisance.formula.example
            )
    outcome, outcome_columns = check_formulas(formulas, studies, options.arm_rule)

    rows = SelectedRows(studies)
    rows.notes += studies.notes
    for source in SOURCES:
        rows.kept[source] &= studies.row_weights(source) != 0
    reached, left_out = None, 0
    if options.endpoint is not None:
        reached, left_out = select_followed(rows, main, options.endpoint, options.missing)
    _read_columns(rows, formulas, outcome, options, texts)
    rows.drop_incomplete(options.missing, reached)

    n_rct, treatment = rows.size("rct"), rows.treatment()
    follow_up, doubts = None, tuple[Doubt, ...]()
    if options.endpoint is None:
        observed = rows.table(outcome.columns, ["obs"])
        y = read_outcome(outcome, observed)
        rows.doubts += absent_levels(outcome, observed, "outcome formula")
        family, family_notes, doubts = choose_family(options.family, y, outcome.code)
        trial_outcome, notes = read_trial_outcome(outcome, studies, rows.kept["rct"], observed, y)
    else:
        follow_up = replace(read_follow_up(rows, main, options.endpoint), left_out=left_out)
        check_follow_up(follow_up)
        y, family, family_notes, notes = (
            follow_up.payoff[n_rct:],
            options.family or LOGISTIC,
            [],
            [],
        )
        trial_outcome = "The outcome is censored. Compare the trial's own Kaplan-Meier curves."

    at_risk = None if follow_up is None else follow_up.at_risk[:n_rct]
    matrices = _matrices(rows, {each: texts[each] for each in fitted}, formulas, at_risk)
    sample = Sample(
        n_rct=n_rct,
        treatment=treatment,
        outcome=np.concatenate([np.full(n_rct, np.nan), y]),
        weights=rows.weights(),
        index=studies.index[rows.positions]
        if len(treatment) < len(studies.index)
        else studies.index,
        cluster=rows.clusters(),
        known_propensity=rows.known_propensity(known),
        variables=rows.variables(
            [f for formula in formulas.values() for f in formula.factors],
            matrices.values() if at_risk is None or at_risk.all() else (),
        ),
        trial_outcome=trial_outcome,
        follow_up=follow_up,
        weighted=studies.weights is not None,
        kept=np.concatenate([rows.kept[source] for source in SOURCES]),
    )
    if reused := [name for name in outcome.columns if name in sample.variables]:
        notes.append(f"{listing(reused)} is in the endpoint and is also used to predict it.")
    factors = [outcome, *(factor for formula in formulas.values() for factor in formula.factors)]
    return Problem(
        nuisances={nuisance.name: nuisance for nuisance in in_order(fitted)},
        matrices=matrices,
        sample=sample,
        options=options,
        quantities=quantities,
        family=family,
        outcome_name=outcome.code,
        outcome_columns=outcome_columns,
        treatment=studies.treatment,
        surrogates=studies.surrogates,
        rowwise=all(f.rowwise for f in factors) and follow_up is None and not sample.weighted,
        notes=(*family_notes, *rows.notes, *notes),
        doubts=(*doubts, *rows.doubts, *_doubts(studies, formulas.values(), matrices)),
    )


def _sources(nuisance: Nuisance) -> tuple[str, ...]:
    return SOURCES if nuisance.formula.reaches == BOTH else (nuisance.formula.reaches,)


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
        SOURCES if options.arm_rule else SOURCES[:1],
        "Only SurrogateIndex can do without the treatment there: add the column, or use that.",
    )
    for nuisance, formula in formulas.items():
        advice = (
            f"The {nuisance.name} formula needs it there, and never reads a variable of yours in "
            "its place. Add the column, correct the name, or remove the term."
        )
        rows.read_terms(formula.factors, _sources(nuisance), advice)
        if nuisance.formula.left is Left.OUTCOME and not formula.survival:
            rows.read_terms([outcome], ["obs"], advice)
    for nuisance in declared:
        if nuisance.formula.may_be_known and isinstance(options.known_propensity, str):
            advice = (
                "A propensity without '~' names a column of known probabilities. Add it; on an "
                "observational row it is the probability that the trial would have used."
            )
            rows.read([options.known_propensity], _sources(nuisance), advice)
    if studies.cluster is not None:
        parts = rows.columns.setdefault(studies.cluster, {})
        parts |= {source: studies.clusters(source) for source in SOURCES if source not in parts}
        rows.read([studies.cluster], SOURCES)
    if studies.weights is not None:
        rows.read([studies.weights], studies.sources_with(studies.weights))


def _matrices(
    rows: SelectedRows,
    fitted: Mapping[Nuisance, Any],
    formulas: dict[Nuisance, Formula],
    at_risk: Array | None,
) -> dict[str, Matrix]:
    """Build each nuisance's matrix. An omitted formula is added to `formulas`."""
    studies, n = rows.studies, len(rows.positions)
    crossed = {name for n in fitted if n.arms is Arms.COUNTERFACTUAL for name in n.reads}
    matrices: dict[str, Matrix] = {}
    for nuisance in dict.fromkeys([*formulas, *fitted]):
        name = nuisance.name
        if not nuisance.formula.exists:
            matrices[name] = Matrix.intercept(n)
            continue
        if nuisance not in formulas and nuisance.formula.shares:
            shared = matrices[nuisance.formula.shares]
            matrices[name] = replace(shared, formula="~" + shared.formula.split("~", 1)[1])
            continue
        if nuisance not in formulas:
            [source] = [each for n, each in formulas.items() if n.name == nuisance.formula.inherits]
            formulas[nuisance] = _inherited(
                nuisance, source, matrices[source.role].categorical, studies
            )
        elif has_dot(fitted[nuisance]):  # only now is it known which factors nest others
            main = next(iter(formulas.values()))
            nesting = matrices[main.role].categorical
            formulas[nuisance] = _with_dot(nuisance, fitted, main, nesting, studies)
        formula = formulas[nuisance]
        measured = at_risk if nuisance.formula.has_surrogates else None
        table = rows.table(formula.columns, _sources(nuisance), measured)
        matrices[name] = build_matrix(formula, table, studies, name in crossed)
        if nuisance.formula.reaches == OBS:  # the trial's rows are never used, and repeat another
            places = np.r_[np.zeros(rows.size("rct"), dtype=int), : table.n_rows]
            matrices[name] = replace(matrices[name].take(places, 0, trial_only=False), levels={})
        elif measured is not None and not measured.all():
            # A trial row without surrogates has no weight in this model. It repeats another row.
            places = np.r_[measured.cumsum().clip(1) - 1, table.n_rct : table.n_rows]
            matrices[name] = matrices[name].take(places, len(measured), trial_only=False)
    return matrices


def _inherited(
    nuisance: Nuisance, source: Formula, categorical: Collection[str], studies: Studies
) -> Formula:
    """The terms of another formula that a nuisance takes: those that it may use, without T."""
    banned = [*studies.surrogates * (nuisance.formula.terms is Terms.BASELINE)]
    banned += [] if nuisance.formula.shares else [studies.treatment]
    left = {Left.SOURCE: studies.source, Left.TREATMENT: studies.treatment}.get(
        nuisance.formula.left
    )
    return without(source, banned, categorical, nuisance.name, spelled(left) if left else "")


def _with_dot(
    nuisance: Nuisance,
    texts: Mapping[Nuisance, Any],
    outcome: Formula,
    categorical: Collection[str],
    studies: Studies,
) -> Formula:
    terms = _inherited(nuisance, outcome, categorical, studies)
    [source] = [text for each, text in texts.items() if each.formula.left is Left.OUTCOME]
    left = terms.text.split("~")[0].strip()
    return expand_dot(nuisance.name, texts[nuisance], studies, terms, source, left)


def _doubts(
    studies: Studies, formulas: Iterable[Formula], matrices: Mapping[str, Matrix]
) -> Iterator[Doubt]:
    """Signs that a formula or a column is not what was meant."""
    for formula in formulas:
        yield from (*formula.doubts, *matrices[formula.role].doubts)
        for name in (factor.columns[0] for factor in formula.factors if factor.bare):
            for source in studies.sources_with(name):
                if labelled := partly_labelled(studies.frames[source][name]):
                    text = (
                        f"Column {name!r} has numbers, and labels for some ({listing(labelled)}), "
                        "so each value is fitted as a level. If it is a measurement, read the file "
                        f"with convert_categoricals=False; if not, write C({spelled(name)})."
                    )
                    yield Doubt(InputWarning, "partly labelled", name, text)
