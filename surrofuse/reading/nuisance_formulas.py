"""Find the formula of each nuisance model, whether the user wrote it out or not.

A nuisance model is one that the estimator needs on the way to the effect, such as the outcome
model or the selection model. Its `formula` attribute is not a formula, but the rules for one.
Under those rules a model gets its terms in one of four ways:

- The user writes the formula out.
- The user writes '.' in the formula, which stands for the terms of the outcome formula.
- The formula is omitted, and *inherits* the terms that it may use from another model.
- The formula is omitted, and the model *shares* the design matrix of another model unchanged.

In this file `texts` has the user's formula for each model, or None where it was omitted.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from surrofuse.design.columns import name_in_formula
from surrofuse.design.studies import Studies
from surrofuse.formulas.formula import Formula, read_formula
from surrofuse.formulas.inheritance import expand_dot, has_dot, inherit_terms
from surrofuse.problem.nuisance import AllowedTerms, LeftSide, Nuisance


def read_formulas(texts: Mapping[Nuisance, Any], studies: Studies) -> dict[Nuisance, Formula]:
    """Parse the formulas that the user gave, and put the outcome model's first.

    An omitted formula raises an error, unless its model inherits or shares another's terms.
    """
    outcome_model = _find_outcome_model(texts)
    outcome_formula = read_formula(
        outcome_model.name, texts[outcome_model], studies, outcome_model.formula.example
    )
    formulas = {outcome_model: outcome_formula}
    for nuisance, text in texts.items():
        rules = nuisance.formula
        if nuisance is outcome_model or not rules.exists:
            continue
        has_default = rules.inherits_terms_from or rules.shares_matrix_with
        if has_dot(text):
            # Which factors are categorical is not known until the outcome model's matrix is built.
            # The formula is expanded again then.
            formulas[nuisance] = read_dot_formula(
                nuisance, texts, outcome_formula, categorical=(), studies=studies
            )
        elif text is not None or not has_default:
            formulas[nuisance] = read_formula(nuisance.name, text, studies, rules.example)
    return formulas


def get_outcome_formula(formulas: Mapping[Nuisance, Formula]) -> Formula:
    """Return the formula of the outcome model, which `read_formulas` puts first."""
    return next(iter(formulas.values()))


def list_predictors(formulas: Iterable[Formula]) -> list[str]:
    """List the columns on the right-hand side of any formula, each once."""
    return list(dict.fromkeys(name for formula in formulas for name in formula.columns))


def inherit_formula(
    nuisance: Nuisance, parent: Formula, categorical: Collection[str], studies: Studies
) -> Formula:
    """Build a model's formula from the terms of `parent` that the model may use.

    `categorical` names the categorical factors of `parent`. A term such as `C(t):x` spans `x`, so
    `x` is inherited even though the treatment is not.
    """
    rules = nuisance.formula
    excluded: list[str] = []
    if rules.terms is AllowedTerms.BASELINE:
        excluded += studies.surrogates
    # A model that by default shares another's whole matrix may also have its treatment terms.
    if not rules.shares_matrix_with:
        excluded.append(studies.treatment)

    responses = {LeftSide.SOURCE: studies.study_indicator, LeftSide.TREATMENT: studies.treatment}
    response = responses.get(rules.left)
    left_side = name_in_formula(response) if response else ""
    return inherit_terms(parent, excluded, categorical, nuisance.name, left_side)


def read_dot_formula(
    nuisance: Nuisance,
    texts: Mapping[Nuisance, Any],
    outcome_formula: Formula,
    categorical: Collection[str],
    studies: Studies,
) -> Formula:
    """Parse a formula in which '.' stands for the outcome formula's terms that the model may use.

    `categorical` names the categorical factors of the outcome formula.
    """
    inherited = inherit_formula(nuisance, outcome_formula, categorical, studies)
    # The user's own text carries the functions and constants that the inherited terms may need.
    outcome_text = texts[_find_outcome_model(texts)]
    left_side = inherited.text.split("~")[0].strip()
    return expand_dot(nuisance.name, texts[nuisance], studies, inherited, outcome_text, left_side)


def _find_outcome_model(nuisances: Iterable[Nuisance]) -> Nuisance:
    """Return the one model whose formula has the outcome on its left-hand side."""
    [outcome_model] = [
        nuisance for nuisance in nuisances if nuisance.formula.left is LeftSide.OUTCOME
    ]
    return outcome_model
