"""What a censored outcome adds: Cox models, an imputation, and a landmark's weights."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.block import Block
from surrofuse.fitting.declaration import Arms, Nuisance, RowFunction
from surrofuse.fitting.follow_up import CAUSE, CENSORED, COMPETING, Endpoint
from surrofuse.fitting.formula_policy import NO_FORMULA, FormulaPolicy, Terms
from surrofuse.fitting.rare_levels import allowance
from surrofuse.fitting.sample import OBS, TRIAL
from surrofuse.fitting.survival_fits import CoxFit, ImputationFit, KaplanMeierFit
from surrofuse.fitting.thin_data import ThinData
from surrofuse.models.families import LEAST_SQUARES
from surrofuse.models.payoffs import MODELS
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity

MANY_LOST = 0.05
"""The share of its rows whose leaving a censoring model may fit exactly."""


def _many_hazards_run_up(status: int, limit: Array, block: Block, weights: Array) -> Array:
    """Flag the lost rows whose hazard is infinite, since theirs are the outcomes to impute.

    A level with no events has no hazard, which is a fair estimate. And a censoring model with a
    handful of losses fits just those rows, which the event models still impute.
    """
    n = len(block.rows)
    flags = (limit > 0) & (weights > 0) & block.follow_up.lost
    most = max(allowance(n), MANY_LOST * n * (status == CENSORED))
    return flags & (flags.sum(axis=-1, keepdims=True) > most)


def _cox(name: str, status: int) -> Nuisance:
    return Nuisance(
        name,
        fitted_on=OBS,
        response=None,
        arms=Arms.RULE,
        solver=partial(CoxFit.fit, status),
        formula=FormulaPolicy(
            terms=Terms.TREATMENT, example="~ x1 + x2 + s", shares="outcome", reaches=OBS
        ),
        thin=ThinData(
            separates=partial(_many_hazards_run_up, status),
            remedy="It has too few events for its terms. Use fewer, or pool the arms by adding T.",
        ),
    )


def _linear_predictor(name: str, rows: Quantities) -> Values:
    return rows.output(name, "eta")


def _log_baseline(name: str, rows: Quantities) -> Values:
    return replace(rows, index=np.arange(len(rows.follow_up.grid))).output(name, "log_baseline")


def _imputation(models: list[str]) -> Nuisance:
    inputs: dict[str, RowFunction] = {}
    for name in models:
        inputs[f"{name} eta"] = partial(_linear_predictor, name)
        inputs[f"{name} log_baseline"] = partial(_log_baseline, name)
    return Nuisance(
        "imputation",
        fitted_on=OBS,
        response=None,
        arms=Arms.EACH,
        reads=tuple(models),
        solver=ImputationFit.fit,
        extra_inputs=inputs,
        formula=NO_FORMULA,
    )


RETENTION = Nuisance(
    "retention",  # the Kaplan-Meier chance of not having left the trial before the landmark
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
    endpoint: Endpoint, censoring: Any, normalize: bool
) -> Mapping[Nuisance, Any]:
    """The declarations to add to any estimator's, each with its formula."""
    models = dict(zip(MODELS, (CAUSE, COMPETING, CENSORED), strict=True))
    if endpoint.cause is None:
        del models["competing"]
    added: dict[Nuisance, Any] = {
        _cox(name, status): censoring if status == CENSORED else None
        for name, status in models.items()
    }
    added[_imputation(list(models))] = None
    if endpoint.landmark is not None:
        added |= dict.fromkeys([RETENTION, SHARE_AT_RISK][: 1 + normalize])
    return added
