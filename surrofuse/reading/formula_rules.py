"""Check which columns each formula uses. Breaking these rules would change the estimand.

Each nuisance model (the outcome model, the propensity score, and so on) declares in its `formula`
attribute what its left-hand side must be, and whether its right-hand side may have surrogates or
the treatment. No formula may have the outcome as a predictor. The same is true of the source
indicator, which is the column that says which study a row belongs to.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from surrofuse.design.columns import name_in_formula
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError, format_values
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.problem.nuisance import AllowedTerms, LeftSide, Nuisance
from surrofuse.problem.problem import Options
from surrofuse.reading.nuisance_formulas import get_outcome_formula, list_predictors
from surrofuse.sources import TRIAL

MAX_BASELINE_MISSING = 0.5
"""A column of the outcome is taken for a baseline only if the trial lacks at most this share."""


class OutcomeDefinition(NamedTuple):
    """The left-hand side of the outcome formula."""

    factor: Factor
    """The whole expression, such as `y` or `I(late - early)`."""
    columns: tuple[str, ...]
    """The columns that hold the outcome, without any baseline that it is measured from."""


class ForbiddenPredictor(NamedTuple):
    """The words of an error message about a column that a formula may not use."""

    role: str
    reason: str


def check_formulas(
    formulas: Mapping[Nuisance, Formula], studies: Studies, options: Options
) -> OutcomeDefinition:
    """Check both sides of every formula, and return the outcome and the columns that hold it."""
    outcome_formula = get_outcome_formula(formulas)
    outcome_factor = _read_outcome_factor(outcome_formula, studies)
    predictors = set(list_predictors(formulas.values()))
    outcome_columns = _find_outcome_columns(outcome_formula, outcome_factor, predictors, studies)

    for nuisance, formula in formulas.items():
        _check_left_side(formula, nuisance.formula.left, studies)
        forbidden = _forbidden_predictors(nuisance.formula.terms, outcome_columns, studies, options)
        _check_right_side(formula, forbidden)
    _check_has_surrogate(outcome_formula, studies, options)
    return OutcomeDefinition(outcome_factor, outcome_columns)


def _read_outcome_factor(formula: Formula, studies: Studies) -> Factor:
    """Return the left-hand side of the outcome formula, after checking that it is one outcome."""
    # Each term is a tuple of factors, as a:b is (a, b). The outcome is one term with one factor.
    if len(formula.left_terms) != 1 or len(formula.left_terms[0]) != 1:
        raise FusionError(
            f"The {formula.title} needs one outcome on its left-hand side. "
            "Write y ~ ..., or put arithmetic inside I(...), as in I(y - baseline) ~ ...."
        )
    factor = formula.left_terms[0][0]
    columns = set(factor.columns)
    has_treatment_or_source = studies.treatment in columns or studies.study_indicator in columns
    if has_treatment_or_source or columns.issubset(studies.surrogates):
        raise FusionError(
            f"The {formula.title} has {factor.code!r} on its left-hand side, which is the "
            "treatment, a surrogate or the source indicator. Put the long-term outcome there."
        )
    return factor


def _find_outcome_columns(
    formula: Formula, outcome_factor: Factor, predictors: set[str], studies: Studies
) -> tuple[str, ...]:
    """Tell the columns that hold the long-term outcome from any baseline in the same expression.

    In I(gfr5 / gfr0), the baseline gfr0 is a valid covariate. The outcome gfr5 is recognised as the
    column that the trial lacks, entirely or in most rows. If the trial has every column, the
    outcome is in those that no formula uses as a predictor.
    """
    trial = studies.frames[TRIAL]
    columns = [
        name
        for name in outcome_factor.columns
        if name not in trial or trial[name].isna().mean() > MAX_BASELINE_MISSING
    ]
    if not columns and predictors.issuperset(outcome_factor.columns):
        # They cannot all be baselines, so the check of the predictors will raise an error.
        columns = list(outcome_factor.columns)
    if formula.survival:
        # With a landmark the trial has the time and the status too, but they are not covariates.
        time, status = formula.survival
        columns += status.columns
        if time.is_plain_column:
            columns += time.columns
    if not columns:
        columns = sorted(set(outcome_factor.columns) - predictors)
    return tuple(dict.fromkeys(columns))


def _check_left_side(formula: Formula, expected: LeftSide, studies: Studies) -> None:
    """Raise an error if a formula other than the outcome's has a wrong left-hand side.

    An empty left-hand side is always accepted.
    """
    if expected is LeftSide.OUTCOME or not formula.left_terms:
        return
    factors = [factor for term in formula.left_terms for factor in term]
    if expected is LeftSide.EMPTY:
        fix = "Leave that side empty, because the response is computed from the other models."
    elif expected is LeftSide.TREATMENT:
        if _is_just_column(factors, studies.treatment):
            return
        fix = f"Put the treatment there: {name_in_formula(studies.treatment)} ~ ...."
    else:
        if _is_just_column(factors, studies.study_indicator):
            return
        fix = f"Put the source indicator there: {name_in_formula(studies.study_indicator)} ~ ...."
    raise FusionError(
        f"The {formula.title} has {format_values(factor.code for factor in factors)} on its "
        f"left-hand side. {fix}"
    )


def _is_just_column(factors: list[Factor], name: str) -> bool:
    """Tell whether the factors are the named column alone, with no function around it."""
    return len(factors) == 1 and factors[0].is_plain_column and factors[0].columns == (name,)


def _forbidden_predictors(
    allowed: AllowedTerms, outcome_columns: Iterable[str], studies: Studies, options: Options
) -> dict[str, ForbiddenPredictor]:
    """Return the columns that a model may not use as predictors, each with the reason.

    `allowed` says whether the model takes baseline covariates only, surrogates too, or also the
    treatment.
    """
    forbidden = {}
    for name in outcome_columns:
        forbidden[name] = ForbiddenPredictor(
            "the outcome", "The outcome cannot be used to predict itself."
        )
    forbidden[studies.study_indicator] = ForbiddenPredictor(
        "the source indicator", "No model may use that indicator as a predictor."
    )
    if allowed is AllowedTerms.BASELINE:
        reason = (
            "That model may use only baseline covariates, and a surrogate is measured after "
            "treatment."
        )
        for name in studies.surrogates:
            forbidden[name] = ForbiddenPredictor("a surrogate", reason)
    if allowed is not AllowedTerms.TREATMENT:
        reason = "That model may not use the treatment as a predictor."
        forbidden[studies.treatment] = ForbiddenPredictor("the treatment", reason)
    elif not options.direct_effect:
        reason = "This fit assumes no direct effect, and pools the observational arms."
        forbidden[studies.treatment] = ForbiddenPredictor("the treatment", reason)
    return forbidden


def _check_right_side(formula: Formula, forbidden: Mapping[str, ForbiddenPredictor]) -> None:
    """Raise an error for the first forbidden column among a formula's predictors."""
    for name in formula.columns:
        if name in forbidden:
            role, reason = forbidden[name]
            raise FusionError(
                f"The {formula.title} has {name!r}, which is {role}, on its right-hand side. "
                f"{reason} Remove the column from that formula."
            )


def _check_has_surrogate(outcome_formula: Formula, studies: Studies, options: Options) -> None:
    """Raise an error if the outcome formula has no surrogate.

    A design with no surrogates at all is accepted if the fit uses the trial's own outcomes.
    """
    if not studies.surrogates and not options.targets_trial:
        raise FusionError(
            "The design has no surrogates, so the trial would give no information about the "
            "effect. Name at least one surrogate column. If survival to a landmark time is the "
            "only surrogate, add a column that records it. Only TMLE(target_on='trial') can be "
            "used without a surrogate."
        )
    if studies.surrogates and set(studies.surrogates).isdisjoint(outcome_formula.columns):
        message = (
            f"The {outcome_formula.title} has no surrogate, so the trial would give no information "
            f"about the effect. Add {format_values(studies.surrogates)} to its right-hand side."
        )
        if options.targets_trial:
            message += " To fit without a surrogate, pass surrogates=[] to the design."
        raise FusionError(message)
