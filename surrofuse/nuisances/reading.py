"""The one place where frames become matrices. Every check on the data happens on the way."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import Parts, kind, partly_labelled, spelled, stack, unusable
from surrofuse.design.studies import Studies
from surrofuse.errors import SOURCE_NAMES, FusionError, FusionWarning, InputWarning, count, listing
from surrofuse.formulas.evaluate import Table
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula, read_formula
from surrofuse.formulas.matrix import Matrix, build_matrix
from surrofuse.nuisances.declaration import BOTH, Arms, Left, Nuisance, Terms, in_order
from surrofuse.nuisances.formula_rules import check_formulas
from surrofuse.nuisances.outcome import choose_family, read_outcome, read_trial_outcome
from surrofuse.nuisances.problem import Options, Problem
from surrofuse.nuisances.sample import Sample

SOURCES = ("rct", "obs")


def read_problem(studies: Studies, texts: Mapping[Nuisance, Any], options: Options) -> Problem:
    """Check the formulas and the columns that they use, drop rows once, and build every matrix."""
    fitted = [nuisance for nuisance in texts if not _known(nuisance, options)]
    formulas = {
        nuisance: read_formula(nuisance.name, texts[nuisance], studies, nuisance.example)
        for nuisance in sorted(fitted, key=lambda nuisance: nuisance.left is not Left.OUTCOME)
        if nuisance.has_formula and (texts[nuisance] is not None or nuisance.inherits is None)
    }
    outcome = check_formulas(formulas, studies, options.arm_rule)
    columns = _read_columns(studies, formulas, outcome, options, texts)
    kept, notes = _complete_rows(columns, studies, options.missing)
    if notes:
        columns = {
            name: {s: part[kept[s]].reset_index(drop=True) for s, part in parts.items()}
            for name, parts in columns.items()
        }
    sizes = {source: int(flags.sum()) for source, flags in kept.items()}

    def table(names: tuple[str, ...], sources: tuple[str, ...]) -> Table:
        parts = {name: {source: columns[name][source] for source in sources} for name in names}
        return Table(parts, sizes["rct"] * ("rct" in sources), sum(sizes[s] for s in sources))

    observed = table(outcome.columns, ("obs",))
    y = read_outcome(outcome, observed)
    family, family_notes, warnings = choose_family(options.family, y, outcome.code)
    crossed = {name for n in fitted if n.arms is Arms.COUNTERFACTUAL for name in n.reads}
    matrices: dict[str, Matrix] = {}
    for nuisance in dict.fromkeys([*formulas, *fitted]):
        if not nuisance.has_formula:
            matrices[nuisance.name] = Matrix.intercept(sum(sizes.values()))
            continue
        if nuisance not in formulas:
            formulas[nuisance] = _inherited(nuisance, formulas, matrices, studies)
        formula, both_arms = formulas[nuisance], nuisance.name in crossed
        own = table(formula.columns, _sources(nuisance))
        matrices[nuisance.name] = build_matrix(formula, own, studies.treatment, both_arms)
    trial_outcome, outcome_notes = read_trial_outcome(outcome, studies, kept["rct"], observed, y)
    unrecorded, n = np.full(studies.sizes[1], np.nan), sum(sizes.values())
    arms = [np.asarray(studies.arms.get(source, unrecorded))[kept[source]] for source in SOURCES]
    sample = Sample(
        n_rct=sizes["rct"],
        treatment=np.concatenate(arms),
        outcome=np.concatenate([np.full(sizes["rct"], np.nan), y]),
        weights=np.ones(n),
        index=studies.index[np.concatenate(list(kept.values()))] if notes else studies.index,
        cluster=None if studies.cluster is None else _clusters(studies, kept),
        known_propensity=_known_propensity(options.known_propensity, columns, n),
        variables=_variables(formulas.values(), columns, studies.treatment),
        trial_outcome=trial_outcome,
    )
    if reused := [name for name in outcome.columns if name in sample.variables]:
        outcome_notes.append(
            f"{listing(reused)} is in the endpoint and is also used to predict it."
        )
    return Problem(
        nuisances={nuisance.name: nuisance for nuisance in in_order(fitted)},
        matrices=matrices,
        sample=sample,
        options=options,
        family=family,
        outcome_name=outcome.code,
        treatment=studies.treatment,
        surrogates=studies.surrogates,
        rowwise=outcome.rowwise and all(f.rowwise for v in formulas.values() for f in v.factors),
        notes=(*family_notes, *notes, *outcome_notes),
        warnings=(*warnings, *_doubts(studies, formulas.values(), matrices)),
    )


def _known(nuisance: Nuisance, options: Options) -> bool:
    return nuisance.may_be_known and options.known_propensity is not None


def _sources(nuisance: Nuisance) -> tuple[str, ...]:
    return SOURCES if nuisance.reaches == BOTH else (nuisance.reaches,)


def _inherited(
    nuisance: Nuisance,
    formulas: Mapping[Nuisance, Formula],
    matrices: Mapping[str, Matrix],
    studies: Studies,
) -> Formula:
    """The formula of a nuisance that was given none: the terms of another's that it may use."""
    [formula] = [formula for n, formula in formulas.items() if n.name == nuisance.inherits]
    banned = [studies.treatment, *studies.surrogates * (nuisance.terms is Terms.BASELINE)]
    left = spelled(studies.source) if nuisance.left is Left.SOURCE else ""
    return formula.without(banned, matrices[formula.role].categorical, nuisance.name, left)


def _doubts(
    studies: Studies, formulas: Iterable[Formula], matrices: Mapping[str, Matrix]
) -> Iterator[FusionWarning]:
    """Signs that a formula or a column is not what was meant. Each term is named once."""
    seen: dict[str, str] = {}
    for formula in formulas:
        for doubt in (*formula.doubts, *matrices[formula.role].doubts):
            seen.setdefault(doubt.split(" of the ")[0], doubt)
        for name in (factor.columns[0] for factor in formula.factors if factor.bare):
            for source in studies.sources_with(name):
                if labelled := partly_labelled(studies.frames[source][name]):
                    seen[name] = (
                        f"Column {name!r} has numbers, and labels for some ({listing(labelled)}), "
                        "so each value is fitted as a level. If it is a measurement, read the file "
                        f"with convert_categoricals=False; if not, write C({spelled(name)})."
                    )
    return map(InputWarning, seen.values())


def _read_columns(
    studies: Studies,
    formulas: Mapping[Nuisance, Formula],
    outcome: Factor,
    options: Options,
    declared: Iterable[Nuisance],
) -> dict[str, dict[str, pd.Series]]:
    """Read each used column from the sources that it is needed in, and from no other."""
    columns: dict[str, dict[str, pd.Series]] = {}

    def read(names: tuple[str, ...], sources: tuple[str, ...], advice: str) -> None:
        for name in names:
            parts = columns.setdefault(name, {})
            for source in (source for source in sources if source not in parts):
                parts[source] = studies.column(name, source, advice)

    read(
        (studies.treatment,),
        SOURCES if options.arm_rule else SOURCES[:1],
        "Only SurrogateIndex can do without the treatment there: add the column, or use that.",
    )
    for nuisance, formula in formulas.items():
        advice = (
            f"The {nuisance.name} formula needs it there, and never reads a variable of yours in "
            "its place. Add the column, correct the name, or remove the term."
        )
        read(formula.columns, _sources(nuisance), advice)
        if nuisance.left is Left.OUTCOME:
            read(outcome.columns, ("obs",), advice)
    for nuisance in declared:
        if nuisance.may_be_known and isinstance(options.known_propensity, str):
            advice = (
                "A propensity without '~' names a column of known probabilities. Add it; on an "
                "observational row it is the probability that the trial would have used."
            )
            read((options.known_propensity,), _sources(nuisance), advice)
    if studies.cluster is not None:
        parts = columns.setdefault(studies.cluster, {})
        parts |= {source: studies.clusters(source) for source in SOURCES if source not in parts}
    return {name: {s: parts[s] for s in SOURCES if s in parts} for name, parts in columns.items()}


def _complete_rows(
    columns: Mapping[str, Parts], studies: Studies, missing: str
) -> tuple[dict[str, Array], list[str]]:
    """Flag the rows to keep in each source, and say what was dropped."""
    kept, notes = {}, []
    for source, frame in studies.frames.items():
        where = SOURCE_NAMES[source]
        gaps = {name: unusable(parts[source]) for name, parts in columns.items() if source in parts}
        lost = np.logical_or.reduce(list(gaps.values()))
        kept[source] = ~lost
        if not lost.any():
            continue
        by_column = ", ".join(
            f"{name!r} in {count(gap.sum(), 'row')}" for name, gap in gaps.items() if gap.any()
        )
        problem = f"The {where} frame has missing or infinite values: {by_column}."
        if lost.all():
            raise FusionError(f"{problem} No row is complete. Fill them in, or drop the terms.")
        if missing == "raise":
            empty = frame[lost].isna().all(axis=1).sum()
            cause = f" It has {count(empty, 'empty row')}; dropna(how='all') removes them."
            raise FusionError(
                f"{problem}{cause if empty else ''} Fill them in, or pass missing='drop' to leave "
                f"{count(lost.sum(), 'row')} out of every model."
            )
        dropped = count(lost.sum(), f"{where} row")
        notes.append(f"Dropped {dropped} with missing or infinite values: {by_column}.")
    return kept, notes


def _known_propensity(
    known: float | str | None, columns: Mapping[str, Parts], n: int
) -> Array | None:
    if not isinstance(known, str):
        return None if known is None else np.full(n, known)
    values = np.asarray(stack(known, columns[known], as_labels=False))
    for source, part in columns[known].items():
        cells = np.asarray(part)
        bad = (cells <= 0) | (cells >= 1) if kind(part) == "numbers" else np.full(len(cells), True)
        if bad.any():
            raise FusionError(
                f"Known propensity {known!r} has {listing(pd.unique(cells[bad]), most=3)} in "
                f"{count(bad.sum(), 'row')} of the {SOURCE_NAMES[source]} frame. It must be the "
                "probability of treatment, strictly between 0 and 1."
            )
    return values.astype(float)


def _clusters(studies: Studies, kept: Mapping[str, Array]) -> Index:
    name, parts = str(studies.cluster), {s: studies.clusters(s)[kept[s]] for s in SOURCES}
    for source, part in parts.items():
        if part.nunique() < 2:
            raise FusionError(
                f"Cluster column {name!r} has 1 cluster in the {SOURCE_NAMES[source]} frame, and "
                "a variance needs at least 2. Use finer clusters, or give each row its own label."
            )
    return pd.factorize(stack(name, parts, as_labels=True, case_matters=True), sort=True)[0]


def _variables(
    formulas: Iterable[Formula], columns: Mapping[str, Parts], treatment: str
) -> dict[str, Array | pd.Categorical]:
    factors = [factor for formula in formulas for factor in formula.factors]
    variables = {}
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        if name != treatment:
            column = stack(name, columns[name], as_labels=True)
            labels = all(name in factor.labels for factor in factors if name in factor.columns)
            numeric = column.dtype.kind == "f" and not labels
            if kind(column) != "dates":
                variables[name] = column.to_numpy() if numeric else pd.Categorical(column)
    return variables
