"""What a censored outcome adds: Cox models, an imputation, and a landmark's weights."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Block
from surrofuse.fitting.survival_fits import CoxFit, ImputationFit, KaplanMeierFit
from surrofuse.models.families import LEAST_SQUARES
from surrofuse.models.pseudo_outcomes import MODELS
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.trial_targeted import score_alone
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING, Endpoint
from surrofuse.problem.nuisance import (
    NO_FORMULA,
    Arms,
    FormulaPolicy,
    Nuisance,
    RowFunction,
    SparseData,
    Terms,
)
from surrofuse.problem.problem import Options
from surrofuse.problem.sample import allowance
from surrofuse.sources import FOLLOWED, OBS, TRIAL

MANY_LOST = 0.05
"""The share of its rows whose censoring a Cox model may fit exactly."""


def _many_hazards_run_up(status: int, limit: Array, block: Block, weights: Array) -> Array:
    """Flag the censored rows whose hazard is infinite, since theirs are the outcomes to impute.

    A level with no events has no hazard, which is a fair estimate. And a censoring model with a
    handful of dropouts fits just those rows, which the event models still impute.
    """
    n = len(block.rows)
    flags = (limit > 0) & (weights > 0) & block.follow_up.censored
    most = max(allowance(n), MANY_LOST * n * (status == CENSORED))
    return flags & (flags.sum(axis=-1, keepdims=True) > most)


def _cox(name: str, status: int, source: str, formula: FormulaPolicy) -> Nuisance:
    return Nuisance(
        name,
        fitted_on=source,
        response=None,
        arms=Arms.BY_FORMULA if source == OBS else Arms.EACH,
        solver=partial(CoxFit.fit, status),
        reads=() if source == OBS else ("outcome",),
        columns=None if formula.exists else score_alone,
        by_subgroup=source == FOLLOWED,
        formula=formula,
        sparse_data=SparseData(
            separates=partial(_many_hazards_run_up, status),
            remedy="It has too few events for its terms. Use fewer, or pool the arms by adding T.",
        ),
    )


def _linear_predictor(name: str, rows: Quantities) -> Values:
    return rows.output(name, "eta")


def _log_baseline(name: str, source: str, rows: Quantities) -> Values:
    times = np.arange(len(rows.fits.problem.follow_up_of(source).grid))
    return replace(rows, index=times).output(name, "log_baseline")


def _survival_models(endpoint: Endpoint, source: str, censoring: Any) -> dict[Nuisance, Any]:
    """The Cox models of some rows, and the imputation that reads them.

    The trial's have the prognostic score as their one term, unless `censoring` gives others.
    """
    prefix, declared = ("trial_" if source == FOLLOWED else ""), dict[Nuisance, Any]()
    policy = FormulaPolicy(Terms.TREATMENT, example="~ x1 + x2 + s", shares="outcome", reaches=OBS)
    inputs: dict[str, RowFunction] = {}
    for model, status in zip(MODELS, (CAUSE, COMPETING, CENSORED), strict=True):
        if status != COMPETING or endpoint.cause is not None:
            text, own = censoring if status == CENSORED else None, policy
            if source == FOLLOWED:
                own = NO_FORMULA if text is None else replace(policy, reaches=TRIAL)
            declared[_cox(prefix + model, status, source, own)] = text
            inputs[f"{model} eta"] = partial(_linear_predictor, prefix + model)
            inputs[f"{model} log_baseline"] = partial(_log_baseline, prefix + model, source)
    imputation = Nuisance(
        prefix + "imputation",
        fitted_on=source,
        response=None,
        arms=Arms.BY_FORMULA if source == OBS else Arms.EACH,
        reads=tuple(cox.name for cox in declared),
        solver=ImputationFit.fit,
        extra_inputs=inputs,
        by_subgroup=source == FOLLOWED,
        formula=NO_FORMULA,
    )
    return declared | {imputation: None}


RETENTION = Nuisance(
    "retention",  # the Kaplan-Meier chance of not being censored in the trial before the landmark
    fitted_on=TRIAL,
    response=None,
    arms=Arms.EACH,
    solver=KaplanMeierFit.fit,
    formula=NO_FORMULA,
)


SHARE_AT_RISK = Nuisance(
    "share_at_risk",  # the chance of reaching the landmark under that arm
    fitted_on=TRIAL,
    response=attrgetter("at_risk"),
    family=LEAST_SQUARES,
    arms=Arms.EACH,
    weights=inverse_propensity,
    reads=("retention", "propensity"),
    by_subgroup=True,
    formula=NO_FORMULA,
)


def censoring_nuisances(
    endpoint: Endpoint, censoring: Any, options: Options
) -> Mapping[Nuisance, Any]:
    """The declarations to add to any estimator's, each with its formula."""
    added: dict[Nuisance, Any]
    if options.targets_trial:  # only the trial's outcomes are corrected for censoring
        added = {replace(each, fixed=True): None for each in _survival_models(endpoint, OBS, None)}
        added |= _survival_models(endpoint, FOLLOWED, censoring)
    else:
        added = _survival_models(endpoint, OBS, censoring)
    if endpoint.landmark is not None:
        added |= dict.fromkeys([RETENTION, SHARE_AT_RISK][: 1 + options.normalize])
    return added
