"""The targeted estimator: this package's own addition to the paper, for trials of real size."""

from typing import Any

from surrofuse.arguments import known_keywords
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.inference.equation import Equation, Term
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.targeted import ADJUSTMENT, BALANCE, OUTCOME, PROPENSITY, TARGET
from surrofuse.results.fusion_results import FusionResults


def adjusted_mean(arm: Arm) -> list[Term]:
    """The trial's mean of μ_t(X). Steps 4 and 5 have made Theorem 1's other two sums vanish."""
    return [Term(arm.target, 1.0, arm.target.adjustment)]


def influence_function(arm: Arm) -> list[Term]:
    """Theorem 1 at these fits. The balancing weights stand for g_t / ((1 − g_t)·e_t)."""
    trial, obs, target = arm.trial, arm.obs, arm.target
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        Term(obs, obs.selection_odds, obs.residual),
    ]


EQUATION = Equation(
    "TMLE",
    adjusted_mean,
    efficient=True,
    influence_terms=influence_function,
    bounded=True,
    if_wild="Use fewer terms, or keep the trial's rows that the observational study covers.",
)


class TMLE(Estimator[FusionResults]):
    """Balance, target and adjust: the doubly robust estimator, made steady in small samples.

    ::

        1. Propensity   e_t(X): known, or a ridge logistic fit in the trial
        2. Outcome      η(S, X, T): one penalised GLM, in which each arm borrows from the other
        3. Balance      weights u ∝ exp(zᵀθ) that match each observational arm to the trial's
        4. Target       ε such that Σ_obs u·(Y − mean(η + ε)) = 0, and μ*_t = mean(η + ε)
        5. Adjust       τ̂_t = trial mean of the regression of μ*_t on X, with weights 1/e_t

    It has the influence function of `DoublyRobust` when every model is right. It is consistent if
    the outcome formula is right, or if the selection terms are. Every fit exists, even with more
    columns than rows. An arm mean that step 5 takes outside the outcome's range, such as [0, 1],
    is put at the nearer end, with a warning.

    Parameters
    ----------
    design : FusionDesign
    outcome : str
        Such as "y ~ x1 + x2 + s". Each term gets a penalised interaction with the treatment,
        unless the formula names the treatment; then it is fitted as written.
    propensity, family, missing
        As for `IPW`.
    selection : str, optional
        The terms to balance, such as "g ~ s + x1 + x2". By default the outcome's, without T.
    adjustment : str, optional
        As for `DoublyRobust`.
    population, learners
        Only `DoublyRobust` has these, and any other value than the default is refused.
    censoring, horizon, measure, cause, landmark
        For a censored outcome, as for `IPW`.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.TMLE(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2").fit()
    >>> fit.conf_int().round(2)  # the true effect in the paper's case 1 is 2
                     0     1
    ate           1.76  2.76
    mean_treated  0.24  2.24
    mean_control -1.99 -0.05
    """

    @known_keywords
    def __init__(
        self,
        design: FusionDesign,
        *,
        outcome: str,
        propensity: str | float,
        selection: str | None = None,
        adjustment: str | None = None,
        family: Any = None,
        missing: str = "raise",
        population: str = "rct",
        learners: None = None,
        censoring: str | None = None,
        horizon: float | None = None,
        measure: str | None = None,
        cause: int | None = None,
        landmark: float | None = None,
    ) -> None:
        if population != "rct" or learners is not None:
            raise FusionError(
                "TMLE estimates the effect in the trial's population, with penalised GLMs. "
                "For population='obs' or learners=, use DoublyRobust."
            )
        steps = {
            PROPENSITY: propensity,
            OUTCOME: outcome,
            BALANCE: selection,
            TARGET: None,
            ADJUSTMENT: adjustment,
        }
        super().__init__(
            design,
            EQUATION,
            steps,
            family=family,
            normalize=True,
            missing=missing,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
