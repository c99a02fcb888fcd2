"""Each nuisance's formula, as given or inherited, and its matrix."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.columns import partly_labelled, spelled
from surrofuse.design.missing_codes import find_markers
from surrofuse.design.studies import Studies
from surrofuse.errors import Doubt, InputWarning, listing
from surrofuse.formulas.building import build_matrix
from surrofuse.formulas.formula import Formula, read_formula
from surrofuse.formulas.inheritance import expand_dot, has_dot, without
from surrofuse.formulas.matrix import Matrix
from surrofuse.problem.nuisance import Arms, Left, Nuisance, Terms
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import BOTH, OBS, SOURCES, TRIAL


def read_formulas(fitted: Mapping[Nuisance, Any], studies: Studies) -> dict[Nuisance, Formula]:
    """The formulas that were given, with the outcome's first."""
    [first] = [nuisance for nuisance in fitted if nuisance.formula.left is Left.OUTCOME]
    main = read_formula(first.name, fitted[first], studies, first.formula.example)
    formulas = {first: main}
    for nuisance in (each for each in fitted if each.formula.exists and each is not first):
        text, policy = fitted[nuisance], nuisance.formula
        if has_dot(text):
            formulas[nuisance] = _with_dot(nuisance, fitted, main, (), studies)
        elif text is not None or not (policy.inherits or policy.shares):
            formulas[nuisance] = read_formula(nuisance.name, text, studies, policy.example)
    return formulas


def sources_of(nuisance: Nuisance) -> tuple[str, ...]:
    """The frames that need its columns."""
    return SOURCES if nuisance.formula.reaches == BOTH else (nuisance.formula.reaches,)


def build_matrices(
    rows: SelectedRows,
    fitted: Mapping[Nuisance, Any],
    formulas: dict[Nuisance, Formula],
    at_risk: Array | None,
) -> dict[str, Matrix]:
    """Build each nuisance's matrix. An omitted formula is added to `formulas`."""
    studies, n = rows.studies, len(rows.positions)
    counterfactual = {name for n in fitted if n.arms is Arms.COUNTERFACTUAL for name in n.reads}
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
        table = rows.table(formula.columns, sources_of(nuisance), measured)
        matrices[name] = build_matrix(formula, table, studies, name in counterfactual)
        if nuisance.formula.reaches == OBS:  # the trial's rows are never used, and repeat another
            places = np.r_[np.zeros(rows.size(TRIAL), dtype=int), : table.n_rows]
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


def formula_doubts(
    studies: Studies, formulas: Iterable[Formula], matrices: Mapping[str, Matrix]
) -> Iterator[Doubt]:
    """Signs that a formula or a column is not what was meant."""
    if studies.cluster is not None:
        clusters = {source: studies.clusters(source) for source in SOURCES}
        markers = find_markers(studies.cluster, clusters)
        if markers is not None:
            yield markers.warning()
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
