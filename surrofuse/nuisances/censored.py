"""Declare the extra nuisance models that a censored time-to-event outcome needs.

- Cox models estimate the hazards of the event, of any competing events, and of censoring.
- An "imputation" step uses those hazards to give every row an outcome at the time horizon.
- A landmark is an optional time at which the surrogates are measured. With one, the trial's rows
  are also weighted for censoring before that time.

The Cox models are fitted on the observational study (`OBS`). With `target_on="trial"`, a second set
is fitted on the trial's rows that have follow-up (`TRIAL_WITH_OUTCOME`). Their names start with
"trial_".
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Submodel
from surrofuse.fitting.survival_fits import CoxFit, ExpectedOutcomesFit, KaplanMeierFit
from surrofuse.models.families import LEAST_SQUARES
from surrofuse.models.pseudo_outcomes import HAZARD_MODELS
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.trial_targeted import prognostic_score_column
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING, Endpoint
from surrofuse.problem.nuisance import (
    NO_FORMULA,
    AllowedTerms,
    Arms,
    FormulaPolicy,
    Nuisance,
    RowFunction,
    SparseDataPolicy,
)
from surrofuse.problem.problem import Options
from surrofuse.problem.sample import max_rare_rows
from surrofuse.sources import OBS, TRIAL, TRIAL_WITH_OUTCOME

MAX_EXACTLY_FITTED_SHARE = 0.05
"""The censoring model may fit the censoring of this share of its rows exactly, with no warning."""

RETENTION = Nuisance(
    "retention",
    fitted_on=TRIAL,
    response=None,
    arms=Arms.EACH,
    solver=KaplanMeierFit.fit,
    formula=NO_FORMULA,
)
"""The inverse of the Kaplan-Meier probability of not being censored before the landmark."""

SHARE_AT_RISK = Nuisance(
    "share_at_risk",
    fitted_on=TRIAL,
    response=attrgetter("at_risk"),
    family=LEAST_SQUARES,
    arms=Arms.EACH,
    weights=inverse_propensity,
    reads=("retention", "propensity"),
    by_subgroup=True,
    formula=NO_FORMULA,
)
"""The probability of reaching the landmark without an event, in each arm of the trial."""


def declare_censoring_nuisances(
    endpoint: Endpoint, censoring_formula: Any, options: Options
) -> Mapping[Nuisance, Any]:
    """Return the declarations to add to any estimator's, each with the user's formula or None."""
    formulas: dict[Nuisance, Any]
    if options.targets_trial:
        # Only the trial's outcomes are corrected for censoring, so the user's formula is for the
        # trial. The observational models only supply a prediction, and are held fixed.
        obs_models = _declare_survival_models(endpoint, OBS, None)
        formulas = {replace(nuisance, fixed=True): None for nuisance in obs_models}
        formulas |= _declare_survival_models(endpoint, TRIAL_WITH_OUTCOME, censoring_formula)
    else:
        formulas = _declare_survival_models(endpoint, OBS, censoring_formula)
    if endpoint.landmark is not None:
        formulas[RETENTION] = None
        if options.normalize:
            # Normalized weights give a mean residual among the rows that reach the landmark. That
            # mean must then be multiplied by the share of the trial's rows that do.
            formulas[SHARE_AT_RISK] = None
    return formulas


def _declare_survival_models(
    endpoint: Endpoint, source: str, censoring_formula: Any
) -> dict[Nuisance, Any]:
    """Declare the Cox models of `OBS` or `TRIAL_WITH_OUTCOME`, and their imputation step."""
    prefix = "trial_" if source == TRIAL_WITH_OUTCOME else ""
    formulas: dict[Nuisance, Any] = {}
    imputation_inputs: dict[str, RowFunction] = {}
    for model, status in zip(HAZARD_MODELS, (CAUSE, COMPETING, CENSORED), strict=True):
        has_competing_risks = endpoint.cause is not None
        if status == COMPETING and not has_competing_risks:
            continue
        name = prefix + model
        formula = censoring_formula if status == CENSORED else None
        cox_model = _declare_cox_model(name, status, source, has_user_formula=formula is not None)
        formulas[cox_model] = formula
        imputation_inputs[f"{model} eta"] = partial(_linear_predictor, name)
        imputation_inputs[f"{model} log_baseline"] = partial(_log_baseline_hazard, name, source)

    imputation = Nuisance(
        prefix + "imputation",
        fitted_on=source,
        response=None,
        arms=Arms.BY_FORMULA if source == OBS else Arms.EACH,
        reads=tuple(nuisance.name for nuisance in formulas),
        solver=ExpectedOutcomesFit.fit,
        extra_inputs=imputation_inputs,
        by_subgroup=source == TRIAL_WITH_OUTCOME,
        formula=NO_FORMULA,
    )
    formulas[imputation] = None
    return formulas


def _declare_cox_model(name: str, status: int, source: str, has_user_formula: bool) -> Nuisance:
    """Declare the Cox model for the hazard of one status.

    Without a formula from the user, an observational model has the outcome model's terms. A trial
    model then has one term, the prognostic score, which is the outcome model's prediction.
    """
    obs_model = Nuisance(
        name,
        fitted_on=OBS,
        response=None,
        arms=Arms.BY_FORMULA,
        solver=partial(CoxFit.fit, status),
        formula=FormulaPolicy(
            AllowedTerms.TREATMENT,
            example="~ x1 + x2 + s",
            shares_matrix_with="outcome",
            evaluated_on=OBS,
        ),
        sparse_data=SparseDataPolicy(
            separation_matters=partial(_flag_infinite_hazards, status),
            remedy=(
                "The model has too few events for its terms. Use fewer terms, or pool the arms by "
                "adding the treatment to the formula."
            ),
        ),
    )
    if source == OBS:
        return obs_model
    trial_model = replace(
        obs_model,
        fitted_on=TRIAL_WITH_OUTCOME,
        arms=Arms.EACH,
        reads=("outcome",),
        by_subgroup=True,
    )
    if has_user_formula:
        return replace(trial_model, formula=replace(obs_model.formula, evaluated_on=TRIAL))
    return replace(trial_model, formula=NO_FORMULA, columns=prognostic_score_column)


def _flag_infinite_hazards(
    status: int, separation_sign: Array, submodel: Submodel, weights: Array
) -> Array:
    """Flag the censored rows whose fitted hazard is infinite, if there are more than a few.

    Only censored rows matter, since theirs are the outcomes to impute. A hazard of zero is not
    flagged, because it is a fair estimate for a level without events. A censoring model with only a
    handful of dropouts may fit just those rows exactly, and the event models can still impute them.

    The arrays have the shape (..., rows). `separation_sign` is +1 where the log hazard tends to +∞.
    """
    n_rows = len(submodel.rows)
    max_rows = max_rare_rows(n_rows)
    if status == CENSORED:
        max_rows = max(max_rows, MAX_EXACTLY_FITTED_SHARE * n_rows)
    flags = (separation_sign > 0) & (weights > 0) & submodel.follow_up.censored
    are_many = flags.sum(axis=-1, keepdims=True) > max_rows
    return flags & are_many


def _linear_predictor(name: str, rows: Quantities) -> Values:
    """Return the named Cox model's linear predictor, with shape (..., rows)."""
    return rows.output(name, "eta")


def _log_baseline_hazard(name: str, source: str, rows: Quantities) -> Values:
    """Return the named Cox model's log baseline hazard, with shape (..., times)."""
    # This output has a value for each time, so the times take the place of the rows.
    n_times = len(rows.fits.problem.follow_up_for(source).grid)
    return replace(rows, index=np.arange(n_times)).output(name, "log_baseline")
