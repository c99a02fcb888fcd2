"""The one place where frames become matrices. Every check on the data happens on the way."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import partly_labelled, spelled
from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, FusionError, InputWarning, count, listing
from surrofuse.fitting.declaration import Arms, Nuisance, in_order
from surrofuse.fitting.follow_up import Endpoint, FollowUp
from surrofuse.fitting.formula_policy import Left, Terms
from surrofuse.fitting.problem import Options, Problem
from surrofuse.fitting.sample import BOTH, Sample
from surrofuse.formulas.building import build_matrix
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, read_formula
from surrofuse.formulas.inheritance import expand_dot, has_dot, without
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import LOGISTIC
from surrofuse.reading.formula_rules import check_formulas
from surrofuse.reading.outcome import choose_family, read_outcome, read_trial_outcome
from surrofuse.reading.selected_rows import SOURCES, SelectedRows
from surrofuse.reading.survival import check_follow_up, read_status, read_times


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
        rows.kept[source] &= studies.row_weights(source) > 0
    excused, left_out = dict[str, Array](), 0
    if options.endpoint is not None and options.endpoint.landmark is not None:
        excused, left_out = _keep_to_landmark(rows, main, options.endpoint, options.missing)
    _read_columns(rows, formulas, outcome, options, texts)
    rows.drop_incomplete(options.missing, excused)

    n_rct, treatment = rows.size("rct"), rows.treatment()
    follow_up, doubts = None, tuple[Doubt, ...]()
    if options.endpoint is None:
        observed = rows.table(outcome.columns, ["obs"])
        y = read_outcome(outcome, observed)
        family, family_notes, doubts = choose_family(options.family, y, outcome.code)
        trial_outcome, notes = read_trial_outcome(outcome, studies, rows.kept["rct"], observed, y)
    else:
        follow_up = replace(_follow_up(rows, main, options.endpoint), left_out=left_out)
        check_follow_up(follow_up, treatment)
        y, family, family_notes, notes = (
            follow_up.payoff[n_rct:],
            options.family or LOGISTIC,
            [],
            [],
        )
        trial_outcome = "The outcome is censored. Compare the trial's own Kaplan-Meier curves."

    at_risk = None if follow_up is None else follow_up.at_risk[:n_rct]
    matrices = _matrices(rows, {each: texts[each] for each in fitted}, formulas, at_risk)
    weights, obs_weight = rows.weights()
    sample = Sample(
        n_rct=n_rct,
        treatment=treatment,
        outcome=np.concatenate([np.full(n_rct, np.nan), y]),
        weights=weights,
        obs_weight=obs_weight,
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
        doubts=(*doubts, *_doubts(studies, formulas.values(), matrices)),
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
        rows.read(formula.columns, _sources(nuisance), advice)
        if nuisance.formula.left is Left.OUTCOME:
            rows.read(outcome.columns, ["obs"], advice)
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


def _follow_up(rows: SelectedRows, formula: Formula, endpoint: Endpoint) -> FollowUp:
    """The trial's rows get a time of 0 and no event, unless there is a landmark."""
    (time, status), n_rct = formula.survival, rows.size("rct")
    sources = SOURCES[endpoint.landmark is None :]
    unread = np.zeros(n_rct * (endpoint.landmark is None), dtype=int)
    times = read_times(time, rows.table(time.columns, sources))
    codes = read_status(status, rows.table(status.columns, sources), endpoint)
    return FollowUp(endpoint, np.r_[unread, times], np.r_[unread, codes], n_rct)


def _keep_to_landmark(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, missing: str
) -> tuple[dict[str, Array], int]:
    """Leave out the observational rows that do not reach it. The trial's need no surrogates."""
    advice = "With a landmark, the trial needs the time and the status too, up to the landmark."
    rows.read([name for factor in formula.survival for name in factor.columns], SOURCES, advice)
    rows.drop_incomplete(missing)
    follow_up, early = _follow_up(rows, formula, endpoint), np.zeros(rows.studies.sizes[0], bool)
    trial, obs = np.split(follow_up.at_risk, [follow_up.n_rct])
    if not obs.any():
        raise FusionError(
            f"No observational row is at risk at landmark={endpoint.landmark:g}. Use an earlier "
            "one, in the same unit as the times."
        )
    early[rows.kept["rct"]] = ~trial
    rows.kept["obs"][rows.kept["obs"]] = obs
    rows.notes.append(
        f"Left out {count((~obs).sum(), 'observational row')} not at risk at the landmark. The "
        "trial's own events count until then, and its later follow-up is never used."
    )
    return dict.fromkeys(rows.studies.surrogates, early), int((~obs).sum())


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
        if measured is not None and not measured.all():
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
