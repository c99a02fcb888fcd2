"""Extend any estimator to a censored outcome, which is written as Surv(time, status).

A censored outcome needs an endpoint, which says what to estimate: a measure, such as the risk, at
a time horizon. It may also have a landmark, which is the time at which the surrogates are measured.
It needs further nuisance models too, such as Cox models for the event and for censoring.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from surrofuse.errors import FusionError
from surrofuse.formulas.parse import has_survival_outcome
from surrofuse.nuisances.censored import declare_censoring_nuisances
from surrofuse.problem.nuisance import Arms, LeftSide, Nuisance
from surrofuse.problem.problem import Options
from surrofuse.reading.survival import read_endpoint
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class CensoredKeywords:
    """An estimator's keywords for a censored outcome, unchecked. Each is None if not given."""

    censoring: Any
    horizon: Any
    measure: Any
    cause: Any
    landmark: Any

    def given_names(self) -> list[str]:
        """Return the names of the keywords that the user gave."""
        return [name for name, value in vars(self).items() if value is not None]


def add_censoring(
    formulas: Mapping[Nuisance, Any],
    options: Options,
    keywords: CensoredKeywords | None,
    augmented: bool,
) -> tuple[Mapping[Nuisance, Any], Options]:
    """Return the formulas and options with a censored outcome's models and endpoint added.

    They are returned unchanged for any other outcome. `keywords` is None if the estimator does not
    support a censored outcome. `augmented` says whether the estimator uses the censoring model to
    correct the outcomes that the event model imputes, as the efficient estimators do.
    """
    has_censored_outcome = any(
        nuisance.formula.left is LeftSide.OUTCOME and has_survival_outcome(formula)
        for nuisance, formula in formulas.items()
    )
    if not has_censored_outcome:
        given = [] if keywords is None else keywords.given_names()
        if given:
            raise FusionError(
                f"{given[0]}= is for a censored outcome. Write Surv(time, status) on the left of "
                f"the outcome formula, or remove {given[0]}=."
            )
        return formulas, options

    if keywords is None:
        raise FusionError("This estimator does not support a censored outcome. Use TMLE.")
    _check_model_options(options)
    endpoint = read_endpoint(keywords.horizon, keywords.measure, keywords.cause, keywords.landmark)
    if endpoint.landmark is not None:
        _check_landmark_is_allowed(formulas, options)
    censoring_formulas = declare_censoring_nuisances(endpoint, keywords.censoring, options)
    endpoint = replace(endpoint, uses_pseudo_outcomes=augmented)
    return {**formulas, **censoring_formulas}, replace(options, endpoint=endpoint)


def _check_model_options(options: Options) -> None:
    """Raise an error for machine-learning models, or for a family that is not binomial."""
    if options.learners:
        raise FusionError(
            "learners= cannot be used with a censored outcome. The Cox models are not "
            "cross-fitted, and the variance would omit their error. For a flexible model, use "
            "splines in the formulas."
        )
    if options.family is not None and not options.family.binary:
        raise FusionError(
            "A censored outcome is modelled by its value at the horizon, which lies in [0, 1]. The "
            f"{options.family.name} family is not suitable for such values. Omit family=, or pass "
            "a binomial family."
        )


def _check_landmark_is_allowed(formulas: Mapping[Nuisance, Any], options: Options) -> None:
    """Raise an error for the options that cannot be combined with a landmark."""
    # With adjust_on="trial", each arm's adjustment model is fitted on the rows of both arms.
    adjusts_on_both_arms = any(nuisance.arms is Arms.COUNTERFACTUAL for nuisance in formulas)
    if options.population != TRIAL or adjusts_on_both_arms:
        raise FusionError(
            "landmark= cannot be used with population='obs' or adjust_on='trial', because the "
            "trial's events before the landmark describe only the trial's population and the arm "
            "in which they occur. Remove one of these arguments."
        )
