"""The targeted estimator: this package's own addition to the paper, for trials of real size."""

from dataclasses import replace
from typing import Any

from surrofuse.arguments import flag, is_trial
from surrofuse.design.fusion_design import FusionDesign, studies_of
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, specification
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.inference.equation import Equation, Term
from surrofuse.literals import Measure, OnMissing, Study
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.targeted import ADJUSTMENT, BALANCE, OUTCOME, PROPENSITY, TARGET
from surrofuse.nuisances.trial_targeted import (
    BALANCE_FOLLOWED,
    PREDICTION,
    RECALIBRATION,
    followed_weight,
)
from surrofuse.results.fusion_results import FusionResults
from surrofuse.sources import OBS


def adjusted_mean(arm: Arm) -> list[Term]:
    """The trial's mean of μ_t(X). Steps 4 and 5 have made Theorem 1's other two sums vanish."""
    return [Term(arm.target, 1.0, arm.target.adjustment)]


def influence_function(arm: Arm) -> list[Term]:
    """Theorem 1 at these fits. The balancing weights stand for g_t / ((1 − g_t)·e_t)."""
    trial, target = arm.trial, arm.target
    if arm.fits.problem.targets_trial:
        correction = Term(rows := arm.followed, followed_weight(rows), rows.residual)
    else:
        correction = Term(rows := arm.obs, rows.selection_odds, rows.residual)
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        correction,
    ]


FULL_NAME = "targeted maximum likelihood estimation (TMLE)"
EQUATION = Equation(
    "TMLE",
    adjusted_mean,
    efficient=True,
    influence_terms=influence_function,
    bounded=True,
    if_unstable="Use fewer terms, or keep the trial's rows that the observational study covers.",
    full_name=FULL_NAME,
)


class TMLE(Estimator[FusionResults, OnMissing]):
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
    target_on : {"obs", "trial", "rct"}, default "obs"
        Whose outcomes steps 3 and 4 use. With "trial", or "rct", the other study only supplies a
        prediction: the trial's rows that have the outcome are balanced to their arm, and one GLM
        recalibrates the prediction on them. That study may then be biased, and needs no treatment,
        and the design needs no surrogate. A blank outcome in the trial must be missing at random
        given T and the selection terms. If those rows are both selected and few for the terms,
        some bias remains, and the fit warns. With a censored outcome the prediction is the one
        term of the trial's Cox models. `censoring` gives the censoring model other terms in its
        place, and censoring="~ 1" takes it out of them all.
    direct_effect : bool, default True
        False assumes that the treatment acts on the outcome only through X and S, which is far
        stronger than mean exchangeability. The observational treatment is then ignored, and may be
        absent.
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

    @specification
    def __init__(
        self,
        design: FusionDesign,
        *,
        outcome: str,
        propensity: str | float,
        selection: str | None = None,
        adjustment: str | None = None,
        family: Any = None,
        missing: OnMissing = "raise",  # type: ignore[assignment]
        target_on: Study = "obs",
        direct_effect: bool = True,
        population: Study = "rct",
        learners: None = None,
        censoring: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: int | str | None = None,
        landmark: float | None = None,
    ) -> None:
        if not is_trial("population", population) or learners is not None:
            raise FusionError(
                "TMLE estimates the effect in the trial's population, with penalised GLMs. "
                "For population='obs' or learners=, use DoublyRobust."
            )
        on_trial = is_trial("target_on", target_on)
        direct_effect, equation = flag("direct_effect", direct_effect), EQUATION
        if on_trial:
            direct_effect &= studies_of(design).has_both_arms(OBS)
            advice = "Wait for more of the trial's outcomes, or use fewer terms."
            equation = replace(
                EQUATION,
                name="TMLE (trial)",
                full_name=f"{FULL_NAME} on the trial's own outcomes",
                if_unstable=advice,
            )
        elif not direct_effect:
            equation = replace(
                EQUATION,
                name="TMLE (no direct effect)",
                full_name=f"{FULL_NAME} under no direct effect",
            )
        steps = {
            PROPENSITY: propensity,
            PREDICTION if on_trial else OUTCOME: outcome,
            BALANCE_FOLLOWED if on_trial else BALANCE: selection,
            RECALIBRATION if on_trial else TARGET: None,
            ADJUSTMENT: adjustment,
        }
        super().__init__(
            design,
            equation,
            steps,
            family=family,
            normalize=True,
            missing=missing,
            direct_effect=direct_effect,
            targets_trial=on_trial,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
