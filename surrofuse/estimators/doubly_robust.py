"""The efficient, doubly robust estimator (section 4.1 of the paper)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from surrofuse.arguments import is_trial, one_of
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, specification
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.inference.equation import Equation, Term
from surrofuse.literals import AdjustOn, Measure, OnMissing, Study
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import (
    ADJUSTMENT,
    OUTCOME,
    PARTICIPATION,
    PROPENSITY,
    SELECTION,
)
from surrofuse.problem.nuisance import Arms, Nuisance
from surrofuse.results.fusion_results import FusionResults
from surrofuse.sources import BOTH, OBS, TRIAL


def doubly_robust(arm: Arm) -> list[Term]:
    """Theorem 1, solved for τ_t. `transport` is 1 for the trial's population, with no landmark."""
    trial, obs, target = arm.trial, arm.obs, arm.target
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        Term(obs, obs.transport * obs.selection_odds / obs.propensity, obs.residual),
    ]


class DoublyRobust(Estimator[FusionResults, OnMissing]):
    """Correct the trial's predicted outcomes with reweighted observational residuals.

    This is the augmented inverse probability weighted (AIPW) estimator, for two studies::

        n1·τ̂_t = Σ_trial [ 1{T=t} · (μ_t(S,X) − μ_t(X)) / e_t + μ_t(X) ]
                + Σ_obs     1{T=t} · g_t/(1 − g_t) · (Y − μ_t(S,X)) / e_t

    τ̂ = τ̂_1 − τ̂_0 is consistent when any one pair is right: μ_t(S,X) and μ_t(X); μ_t(S,X)
    and e; or g_t and e. When all are right it attains the efficiency bound.

    Parameters
    ----------
    design : FusionDesign
    outcome, propensity, family, normalize, missing
        As for `IPW`. A column of known propensities must be in both frames.
    selection : str, optional
        The formula of g_t = P(G = 1 | S, X, T = t), such as "g ~ s + x1 + x2". Like `outcome`,
        it is fitted in each arm separately unless it names the treatment. By default it has the
        outcome's terms without T.
    adjustment : str, optional
        The formula of μ_t(X), such as "~ x1 + x2", fitted by least squares to the trial's
        μ_t(S,X). By default it has the outcome's terms without S and T.
    adjust_on : {"arm", "trial"}, default "arm"
        Fit μ_t(X) on the trial rows of arm t, as its definition asks, or on all trial rows,
        as the authors' code does.
    population : {"rct", "trial", "obs"}, default "rct"
        Whose effect to estimate; the first two are the trial's. "obs" needs the paper's stronger
        Assumptions 4 and 5. Both residual terms are then weighted by (1 − π)/π, μ_t(X) is summed
        over the observational rows, and the divisor is n0. Under missing="drop" or "impute", rows
        that lack only the outcome stay in that sum, in n0 and in the fit of π.
    participation : str, optional
        For population="obs", the formula of π = P(G = 1 | X). By default it has the selection
        formula's terms without S and T.
    weight_cap : float, optional
        An upper limit on the selection weights g_t/(1 − g_t). It trades bias for variance.
    learners : dict, optional
        scikit-learn estimators, or their registered names, by nuisance: "outcome", "selection",
        "propensity", "adjustment" or "participation". The formulas still build the features.
        Every nuisance is then cross-fitted, and those not named stay GLMs.
    n_folds : int, default 5
        The folds for cross-fitting, stratified by source and arm, with clusters kept whole.
    n_repeats : int, default 1
        How many random splits to average. Their spread is added to the variance.
    censoring, horizon, measure, cause, landmark
        For a censored outcome, as for `IPW`.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(
    ...     design,
    ...     outcome="y ~ x1 + x2 + s",
    ...     propensity="t ~ x1 + x2",
    ...     selection="g ~ s + x1 + x2",
    ... ).fit()
    >>> fit.conf_int().round(2)  # the true effect in the paper's case 1 is 2
                     0     1
    ate           1.73  2.79
    mean_treated  0.23  2.26
    mean_control -1.98 -0.05
    """

    @specification
    def __init__(
        self,
        design: FusionDesign,
        *,
        outcome: str,
        propensity: str | float,
        selection: str | None = None,
        adjustment: str | None = None,
        adjust_on: AdjustOn = "arm",
        population: Study = "rct",
        participation: str | None = None,
        family: Any = None,
        normalize: bool = False,
        missing: OnMissing = "raise",  # type: ignore[assignment]
        weight_cap: float | None = None,
        learners: Mapping[str, Any] | None = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        censoring: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: int | str | None = None,
        landmark: float | None = None,
    ) -> None:
        formulas: dict[Nuisance, Any] = {
            PROPENSITY: propensity,
            OUTCOME: outcome,
            SELECTION: selection,
        }
        adjusting = ADJUSTMENT
        if one_of("adjust_on", adjust_on, get_args(AdjustOn)) == "trial":
            adjusting = replace(adjusting, arms=Arms.COUNTERFACTUAL)
        if not (in_trial := is_trial("population", population)):
            formulas[PARTICIPATION] = participation
            adjusting = replace(adjusting, formula=replace(adjusting.formula, reaches=BOTH))
        elif participation is not None:
            raise FusionError("participation= needs population='obs'. Pass that, or remove it.")
        super().__init__(
            design,
            Equation(
                "Doubly robust",
                doubly_robust,
                efficient=True,
                full_name="the doubly robust (augmented inverse probability weighted) estimator",
            ),
            formulas | {adjusting: adjustment},
            family=family,
            normalize=normalize,
            missing=missing,
            weight_cap=weight_cap,
            learners=learners,
            n_folds=n_folds,
            n_repeats=n_repeats,
            population=TRIAL if in_trial else OBS,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
