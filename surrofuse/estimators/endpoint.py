"""What a censored outcome adds to any estimator, and what it cannot be combined with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from surrofuse.errors import FusionError
from surrofuse.formulas.parse import is_censored
from surrofuse.nuisances.censored import censoring_nuisances
from surrofuse.problem.nuisance import Arms, Left, Nuisance
from surrofuse.problem.problem import Options
from surrofuse.reading.survival import read_endpoint
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class CensoredKeywords:
    """The keywords of a censored outcome, as the user gave them."""

    censoring: Any
    horizon: Any
    measure: Any
    cause: Any
    landmark: Any


def with_censoring(
    formulas: Mapping[Nuisance, Any],
    options: Options,
    keywords: CensoredKeywords | None,
    augmented: bool,
) -> tuple[Mapping[Nuisance, Any], Options]:
    """If the outcome is Surv(time, status), add its nuisances and its endpoint."""
    if not any(is_censored(text) for n, text in formulas.items() if n.formula.left is Left.OUTCOME):
        for name in (
            name
            for name, value in (vars(keywords) if keywords else {}).items()
            if value is not None
        ):
            raise FusionError(
                f"{name}= is for a censored outcome. Write Surv(time, status) on the left of the "
                "outcome formula, or remove it."
            )
        return formulas, options
    if keywords is None:
        raise FusionError("This estimator takes no censored outcome. Use TMLE.")
    if options.learners:
        raise FusionError(
            "learners= cannot be used with a censored outcome: its Cox models are not "
            "cross-fitted, and the variance would leave out their error. Use splines in the "
            "formulas."
        )
    if options.family is not None and not options.family.binary:
        raise FusionError(
            "A censored outcome is modelled by its value at the horizon, in [0, 1], which the "
            f"{options.family.name} family does not suit. Leave family= out, or pass a binomial "
            "one."
        )
    endpoint = read_endpoint(keywords.horizon, keywords.measure, keywords.cause, keywords.landmark)
    counterfactual = any(nuisance.arms is Arms.COUNTERFACTUAL for nuisance in formulas)
    if endpoint.landmark is not None and (options.population != TRIAL or counterfactual):
        raise FusionError(
            "landmark= cannot be used with population='obs' or adjust_on='trial': the trial's "
            "early events speak only for their own population and arm. Remove one of them."
        )
    added = censoring_nuisances(endpoint, keywords.censoring, options)
    return {**formulas, **added}, replace(options, endpoint=replace(endpoint, augmented=augmented))
