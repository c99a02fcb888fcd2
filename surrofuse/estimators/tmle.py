"""Targeted maximum likelihood estimation (TMLE), which this package adds to the paper's methods.

The docstring of `TMLE` lists the five steps. `nuisances/targeted.py` declares the model of each
step, and `nuisances/trial_targeted.py` has the versions for target_on="trial".
"""

from dataclasses import replace
from typing import Any

from surrofuse.arguments import check_bool, parse_is_trial
from surrofuse.design.fusion_design import FusionDesign, unwrap_design
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, estimator_constructor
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
    """Return the single term of one arm's mean, which is the trial's mean of μ_t(X).

    The doubly robust estimator (the paper's Theorem 1) also has two weighted sums of residuals.
    They are not needed here, because steps 4 and 5 make them vanish.
    """
    return [Term(arm.target, 1.0, arm.target.adjustment)]


def influence_function(arm: Arm) -> list[Term]:
    """Return all three sums of the doubly robust estimator, from which the variance is computed.

    The balancing weights u of step 3 take the place of its weights on the outcome's residuals. They
    are read as `selection_odds`, or as `followed_weight` with target_on="trial". `trial.outcome` is
    the updated prediction μ*_t, and `adjustment` is the prediction of step 5.
    """
    trial = arm.trial
    target = arm.target
    if arm.fits.problem.targets_trial:
        rows = arm.followed  # These are the trial rows with an observed outcome.
        correction = Term(rows, followed_weight(rows), rows.residual)
    else:
        rows = arm.obs
        correction = Term(rows, rows.selection_odds, rows.residual)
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
    advice_if_unstable=(
        "Use fewer terms, or keep only the trial rows that resemble some rows of the observational "
        "study."
    ),
    full_name=FULL_NAME,
)
# The variants have the same terms, but their own names, and the first has its own advice.
TRIAL_EQUATION = replace(
    EQUATION,
    name="TMLE (trial)",
    full_name=f"{FULL_NAME} on the trial's own outcomes",
    advice_if_unstable="Wait for more of the trial's outcomes, or use fewer terms.",
)
NO_DIRECT_EFFECT_EQUATION = replace(
    EQUATION,
    name="TMLE (no direct effect)",
    full_name=f"{FULL_NAME} under no direct effect",
)


class TMLE(Estimator[FusionResults, OnMissing]):
    """Estimate the long-term effect by targeted maximum likelihood estimation (TMLE).

    TMLE is a form of `DoublyRobust` that is more stable in small samples. Let Y be the long-term
    outcome, T the treatment, X the covariates and S the surrogates. The mean outcome under arm t is
    estimated in five steps:

    1. **Propensity.** The propensity score e_t(X) is known, or is estimated in the trial by ridge
       logistic regression.
    2. **Outcome.** One penalised GLM with the linear predictor η(S, X, T) is fitted in the
       observational study. The penalty lets each arm borrow information from the other.
    3. **Balance.** Each observational arm gets weights u ∝ exp(zᵀθ), so that its means of the
       selection terms z match those of the same arm in the trial.
    4. **Target.** The predictions are updated to μ*_t = m(η + ε), where m is the inverse link and ε
       solves Σ_obs u·(Y − m(η + ε)) = 0.
    5. **Adjust.** The adjustment model regresses μ*_t on X in arm t of the trial, with weights
       1/e_t. The estimate τ̂_t is the mean of its predictions over the whole trial.

    The estimate is consistent if both of these conditions hold:

    - The outcome model or the selection terms are correctly specified.
    - The propensity score or the adjustment model is correctly specified.

    The adjustment model is fitted to the outcome model's predictions, so in general it can be
    correct only if the outcome model is correct. A known propensity score always meets the second
    condition. If all the models are correctly specified, TMLE has the same influence function as
    `DoublyRobust`.

    The models are penalised, so their fits always exist, even with more columns than rows. If step
    5 gives an arm mean outside the outcome's range, such as [0, 1] for a risk, the mean is moved to
    the nearer end of the range and a warning is raised.

    Parameters
    ----------
    design : FusionDesign
        The trial and the observational study, with the roles of their columns.
    outcome : str
        The formula of the outcome model, such as "y ~ x1 + x2 + s" or "Surv(time, status) ~ x + s".
        Each term gets a penalised interaction with the treatment. If the formula includes the
        treatment, no interactions are added.
    propensity : str or float
        The probability of treatment in the trial. Give a formula to estimate it, such as
        "t ~ x1 + x2". If it is known, give its value or the name of a column of values.
    selection : str, optional
        The terms that step 3 balances, such as "g ~ s + x1 + x2". By default they are the terms of
        the outcome formula, without the treatment.
    adjustment : str, optional
        The formula of the adjustment model in step 5, such as "~ x1 + x2". By default it has the
        terms of the outcome formula, without the surrogates and the treatment.
    family : str or statsmodels family, optional
        The outcome model's family, such as "binomial" or "poisson". `IPW` lists the choices. By
        default it is binomial for a 0/1 outcome and gaussian otherwise.
    missing : {"raise", "impute", "drop"}, default "raise"
        How to handle missing values: raise an error, use multiple imputation, or exclude the
        incomplete rows. See `IPW`.
    target_on : {"obs", "trial", "rct"}, default "obs"
        Which study's outcomes are used to correct the outcome model, in steps 3 and 4. "obs" uses
        the observational study's. It assumes mean exchangeability: that both studies have the same
        mean outcome, given X, S and T.

        "trial", or its synonym "rct", uses the outcomes observed so far in the trial. The rows with
        an observed outcome are weighted to resemble their whole arm, and one GLM recalibrates the
        outcome model's predictions on those rows. The observational study only supplies the
        predictions, so it may be biased and does not need the treatment. The design does not need a
        surrogate.

        With "trial", the trial's outcomes must be missing at random, given the treatment and the
        selection terms. Some bias remains if the observed outcomes are not a random sample and are
        also few compared with the number of terms. The fit then raises a warning.
    direct_effect : bool, default True
        Whether the treatment may affect the outcome directly, given X and S. False assumes that it
        does not, which is a far stronger assumption than mean exchangeability. The observational
        study's treatment is then ignored, and may be absent.
    population : {"rct", "trial"}, default "rct"
        The population in which to estimate the effect. Both choices mean the trial's. "obs" raises
        an error, so use `DoublyRobust` for the observational population.
    learners : None
        Any other value raises an error. Use `DoublyRobust` for machine-learning models.
    censoring : str, optional
        For a censored outcome, the terms of the censoring model. `IPW` gives the details of this
        parameter and the next four.

        With target_on="trial", the trial's Cox models have by default a single term, which is the
        outcome model's prediction. `censoring` replaces that term in the censoring model, and
        censoring="~ 1" removes it from all of the trial's Cox models.
    horizon : float, optional
        For a censored outcome, the time at which the arms are compared.
    measure : {"risk", "survival", "rmst", "rmtl"}, optional
        For a censored outcome, what to estimate: the risk (the default), the survival probability,
        the restricted mean survival time (RMST) or the restricted mean time lost (RMTL).
    cause : int or str, optional
        For a censored outcome with competing events, the status of the event of interest.
    landmark : float, optional
        For a censored outcome, the time at which the surrogates are measured, if events can occur
        before then.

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

    @estimator_constructor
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
        if not parse_is_trial("population", population) or learners is not None:
            raise FusionError(
                "TMLE estimates the effect in the trial's population, with penalised GLMs. "
                "For population='obs' or learners=, use DoublyRobust. If the observational study "
                "has no treated rows, pass learners= to SurrogateIndex."
            )
        targets_trial = parse_is_trial("target_on", target_on)
        direct_effect = check_bool("direct_effect", direct_effect)
        if targets_trial:
            # The prediction can depend on the treatment only if both observational arms exist.
            direct_effect = direct_effect and unwrap_design(design).has_both_arms(OBS)
            equation = TRIAL_EQUATION
            steps = {
                PROPENSITY: propensity,
                PREDICTION: outcome,
                BALANCE_FOLLOWED: selection,
                RECALIBRATION: None,
                ADJUSTMENT: adjustment,
            }
        else:
            equation = EQUATION if direct_effect else NO_DIRECT_EFFECT_EQUATION
            steps = {
                PROPENSITY: propensity,
                OUTCOME: outcome,
                BALANCE: selection,
                TARGET: None,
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
            targets_trial=targets_trial,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
