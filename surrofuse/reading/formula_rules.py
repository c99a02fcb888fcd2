"""What each nuisance's formula may name. Breaking these rules would change the estimand."""

from collections.abc import Mapping

from surrofuse.design.columns import spelled
from surrofuse.design.studies import Studies
from surrofuse.errors import FusionError, listing
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.problem.nuisance import Left, Nuisance, Terms
from surrofuse.problem.problem import Options
from surrofuse.sources import TRIAL


def check_formulas(
    formulas: Mapping[Nuisance, Formula], studies: Studies, options: Options
) -> tuple[Factor, tuple[str, ...]]:
    """Refuse a wrong left-hand side, or a column that a formula may not use.

    Return the outcome, and the columns that hold it.
    """
    [main] = [
        formula for nuisance, formula in formulas.items() if nuisance.formula.left is Left.OUTCOME
    ]
    outcome = _outcome_factor(main, studies)
    # In I(gfr5 / gfr0) the baseline gfr0 is a fair covariate; gfr5 is what the trial lacks.
    trial = studies.frames[TRIAL]
    unseen = [
        name for name in outcome.columns if name not in trial or trial[name].isna().mean() > 0.5
    ]
    named = {name for formula in formulas.values() for name in formula.columns}
    if not unseen and named.issuperset(outcome.columns):
        unseen = list(outcome.columns)
    if main.survival:  # with a landmark the trial has these too, but they are no covariates
        time, status = main.survival
        unseen += [*status.columns, *time.columns * time.bare]

    for nuisance, formula in formulas.items():
        _check_left(nuisance.formula.left, formula, studies)
        banned = dict.fromkeys(unseen, ("the outcome", "It cannot predict itself."))
        banned[studies.source] = ("the source indicator", "No model may depend on the source.")
        if nuisance.formula.terms is Terms.BASELINE:
            why = "That model takes baseline covariates only; a surrogate comes after treatment."
            banned |= dict.fromkeys(studies.surrogates, ("a surrogate", why))
        if nuisance.formula.terms is not Terms.TREATMENT:
            banned[studies.treatment] = ("the treatment", "That model may not depend on it.")
        elif not options.direct_effect:
            why = "This fit pools the observational rows, so it can estimate no direct effect."
            banned[studies.treatment] = ("the treatment", why)
        for name in (name for name in formula.columns if name in banned):
            what, why = banned[name]
            raise FusionError(
                f"The {formula.title} has {name!r}, which is {what}, on its right-hand side. "
                f"{why} Remove it from that formula."
            )

    if not studies.surrogates and not options.targets_trial:
        raise FusionError(
            "The design's surrogates is empty, so the trial would say nothing about the effect. "
            "Name at least one surrogate column; if surviving to a landmark is the only one, add "
            "a column that says so. Only TMLE(target_on='trial') needs none."
        )
    if studies.surrogates and not set(studies.surrogates) & set(main.columns):
        raise FusionError(
            f"The {main.title} has no surrogate, so the trial would say nothing "
            f"about the effect. Add {listing(studies.surrogates)} to its right-hand side."
            + (" To do without, pass surrogates=[]." if options.targets_trial else "")
        )
    return outcome, tuple(dict.fromkeys(unseen or sorted(set(outcome.columns) - named)))


def _outcome_factor(formula: Formula, studies: Studies) -> Factor:
    """The outcome formula's left-hand side."""
    if len(formula.left) != 1 or len(formula.left[0]) != 1:
        raise FusionError(
            f"The {formula.title} needs one outcome on its left-hand side. "
            "Write y ~ ..., or put arithmetic inside I(...), as in I(y - baseline) ~ ...."
        )
    factor = formula.left[0][0]
    columns = set(factor.columns)
    if columns & {studies.treatment, studies.source} or columns <= set(studies.surrogates):
        raise FusionError(
            f"The {formula.title} has {factor.code!r} on its left-hand side, which is the "
            "treatment, a surrogate or the source indicator. Put the long-term outcome there."
        )
    return factor


def _check_left(left: Left, formula: Formula, studies: Studies) -> None:
    if left is Left.OUTCOME or not formula.left:
        return
    factors = [factor for term in formula.left for factor in term]
    fix = "Leave that side empty: the response comes from the other models."
    if left is not Left.EMPTY:
        of_treatment = left is Left.TREATMENT
        wanted = studies.treatment if of_treatment else studies.source
        if len(factors) == 1 and factors[0].bare and factors[0].columns == (wanted,):
            return
        what = "treatment" if of_treatment else "source indicator"
        fix = f"Put the {what} there: {spelled(wanted)} ~ ...."
    raise FusionError(
        f"The {formula.title} has {listing(factor.code for factor in factors)} on its "
        f"left-hand side. {fix}"
    )
