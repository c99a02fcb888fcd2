"""The surrogate index of Athey, Chetty, Imbens and Kang: the paper's comparator."""

from typing import Any

from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, specification
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.estimators.ipw import weighted_outcome
from surrofuse.inference.equation import Equation, Term
from surrofuse.literals import Measure, OnMissing
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import (
    ADJUSTMENT,
    OUTCOME,
    PROPENSITY,
    SELECTION,
    SURROGATE_SCORE,
    TRIAL_PROPENSITY,
)
from surrofuse.problem.nuisance import Nuisance
from surrofuse.results.fusion_results import FusionResults

AUTHORS = "Athey, Chetty, Imbens and Kang"


def efficient_index(arm: Arm) -> list[Term]:
    """Every observational row enters both arms, by its chance r_t of belonging to each."""
    trial, obs, target = arm.trial, arm.obs, arm.target
    odds_of_arm = obs.selection_odds * obs.surrogate_score
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        Term(obs, obs.transport * odds_of_arm / obs.propensity, obs.residual),
    ]


class SurrogateIndex(Estimator[FusionResults, OnMissing]):
    """Estimate the part of the effect that passes through the surrogates.

    With h(S,X) = E[Y | S, X, G = 0] fitted across arms, the index form is the trial mean of
    (T/e − (1 − T)/(1 − e))·h, and the efficient form is::

        n1·τ̂ = Σ_trial [ T(h − h_1)/e − (1 − T)(h − h_0)/(1 − e) + h_1 − h_0 ]
              + Σ_obs     g/(1 − g) · (r − e)/(e(1 − e)) · (Y − h)

    where h_t(X) is the regression of h on the outcome's terms without S, in arm t of the trial.
    It needs no treatment in the observational study, and is biased by any direct effect.

    Parameters
    ----------
    design : FusionDesign
    outcome, propensity, family, normalize, missing
        As for `IPW`, but `outcome` may not name the treatment and is fitted once.
    surrogate_score : str, optional
        The formula of r = P(T = 1 | S, X, G = 1), such as "t ~ s + x1 + x2".
    selection : str, optional
        The formula of g = P(G = 1 | S, X). With `surrogate_score` it gives the efficient form.
    weight_cap : float, optional
        In the efficient form, an upper limit on the selection weights g/(1 − g).
    censoring, horizon, measure, cause, landmark
        For a censored outcome, as for `IPW`. The Cox models are fitted across the arms too.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> index = sf.SurrogateIndex(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2")
    >>> index.fit()  # it misses the direct effect, which is half of case 1's 2
    <FusionResults: Surrogate index, ate = 1.402, SE 0.222 (plugin)>
    """

    @specification
    def __init__(
        self,
        design: FusionDesign,
        *,
        outcome: str,
        propensity: str | float,
        surrogate_score: str | None = None,
        selection: str | None = None,
        family: Any = None,
        normalize: bool = False,
        missing: OnMissing = "raise",  # type: ignore[assignment]
        weight_cap: float | None = None,
        censoring: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: int | str | None = None,
        landmark: float | None = None,
    ) -> None:
        formulas: dict[Nuisance, Any]
        if surrogate_score is None and selection is None and weight_cap is None:
            formulas = {TRIAL_PROPENSITY: propensity, OUTCOME: outcome}
            equation = Equation(
                "Surrogate index",
                weighted_outcome,
                efficient=False,
                full_name="the surrogate index",
                authors=AUTHORS,
            )
        elif surrogate_score is None or selection is None:
            raise FusionError(
                "The efficient form needs both surrogate_score= and selection=. Give both, or "
                "for the index form give neither, and no weight_cap."
            )
        else:
            formulas = {
                PROPENSITY: propensity,
                SURROGATE_SCORE: surrogate_score,
                OUTCOME: outcome,
                SELECTION: selection,
                ADJUSTMENT: None,
            }
            equation = Equation(
                "Efficient surrogate index",
                efficient_index,
                efficient=True,
                full_name="the efficient surrogate index",
                authors=AUTHORS,
            )
        super().__init__(
            design,
            equation,
            formulas,
            family=family,
            normalize=normalize,
            missing=missing,
            weight_cap=weight_cap,
            direct_effect=False,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
