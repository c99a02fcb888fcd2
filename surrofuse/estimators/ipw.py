"""The inverse probability weighted estimator (section 4.2 of the paper)."""

from typing import Any

from surrofuse.design.fusion_design import FusionDesign
from surrofuse.estimators.base import Estimator, specification
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.inference.equation import Equation, Term
from surrofuse.literals import Measure, OnMissing
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import (
    OUTCOME,
    TRIAL_PROPENSITY,
)
from surrofuse.results.ipw_results import IPWResults


def weighted_outcome(arm: Arm) -> list[Term]:
    """n1·τ̂_t = Σ_trial 1{T = t} · h / e_t. The censoring weight is 1 without a landmark."""
    trial = arm.trial
    return [Term(trial, weight=trial.censoring_weight / trial.propensity, value=trial.outcome)]


class IPW(Estimator[IPWResults, OnMissing]):
    """Weight the trial's predicted outcomes by the inverse propensity.

    ::

        τ̂ = mean over the trial of (T/e − (1 − T)/(1 − e)) · h(X, S, T)

    h is the outcome model, fitted on the observational rows. The estimate is consistent when h
    and e are right. An estimated propensity gives a smaller variance than the true one.

    Parameters
    ----------
    design : FusionDesign
    outcome : str
        The formula of h, such as "y ~ x1 + x2 + s". It is fitted in each arm separately,
        unless it names the treatment; then it is fitted once, as written.
    propensity : str or float
        A formula such as "t ~ x1 + x2", a known probability, or the name of a column of them.
        In this and the other formulas, "." stands for the outcome's terms that the model may use.
    family : str or statsmodels family, optional
        "binomial", "gaussian", "poisson", "gamma", "probit", "firth", a name given to
        `register_model`, or any statsmodels family. By default it is binomial for a 0/1
        outcome and gaussian otherwise.
    normalize : bool, default False
        Divide each arm's sum by the sum of its weights, in place of n1. Without it, the
        estimate changes when a constant is added to the outcome.
    missing : {"raise", "impute", "drop"}, default "raise"
        "impute" fills in covariates and surrogates many times over, and pools the fits. "drop"
        leaves a row out of every model if a column that is used is missing in it.
    horizon : float, optional
        With "Surv(time, status) ~ ..." as the outcome, the time at which to compare the arms. The
        status is 0 for censored, or has labels: Surv(time, state, censored="alive").
    measure : {"risk", "survival", "rmst", "rmtl"}, optional
        The chance of the event by the horizon, which is the default; the chance of no event; the
        restricted mean survival time; or the mean time lost to the event.
    cause : int or str, optional
        The status of the event of interest, if there are competing ones.
    censoring : str, optional
        The terms on which censoring may depend, such as "~ x + s". By default the outcome's.
    landmark : float, optional
        When the surrogates are measured, if events can come before that. The trial then needs the
        time and the status up to it, and only rows at risk then need surrogates.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2").fit()
    >>> fit.conf_int().round(2)  # the true effect in the paper's case 1 is 2
                     0     1
    ate           1.88  2.81
    mean_treated  0.42  2.31
    mean_control -1.92 -0.04
    """

    _results = IPWResults

    @specification
    def __init__(
        self,
        design: FusionDesign,
        *,
        outcome: str,
        propensity: str | float,
        family: Any = None,
        normalize: bool = False,
        missing: OnMissing = "raise",  # type: ignore[assignment]
        censoring: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: int | str | None = None,
        landmark: float | None = None,
    ) -> None:
        super().__init__(
            design,
            Equation(
                "IPW",
                weighted_outcome,
                efficient=False,
                full_name="the inverse probability weighted estimator",
            ),
            {TRIAL_PROPENSITY: propensity, OUTCOME: outcome},
            family=family,
            normalize=normalize,
            missing=missing,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
