"""The inverse probability weighted (IPW) estimator, from section 4.2 of the paper."""

from typing import Any

from surrofuse.design.fusion_design import FusionDesign
from surrofuse.estimators.base import Estimator, estimator_constructor
from surrofuse.estimators.endpoint import CensoredKeywords
from surrofuse.inference.equation import Equation, Term
from surrofuse.literals import Measure, OnMissing
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import OUTCOME, TRIAL_PROPENSITY
from surrofuse.results.ipw_results import IPWResults


def weighted_outcome(arm: Arm) -> list[Term]:
    """Return the single term of arm t's mean, n1·τ̂_t = Σ_trial 1{T = t} · h / e_t.

    Here h is the predicted outcome, and e_t is the probability of arm t. The censoring weight is 1
    unless a censored outcome has a landmark, before which trial rows can be censored.
    """
    trial = arm.trial
    return [Term(trial, weight=trial.censoring_weight / trial.propensity, value=trial.outcome)]


class IPW(Estimator[IPWResults, OnMissing]):
    """Estimate the long-term effect by inverse probability weighting (IPW).

    An outcome model is fitted in the observational study, and predicts the long-term outcome of
    each trial participant. The arms' predictions are then compared, with inverse probability
    weights::

        τ̂ = mean over the trial of (T/e − (1 − T)/(1 − e)) · h(X, S, T)

    Here T is the treatment, X the covariates, S the surrogates, h the outcome model and e the
    propensity score. The estimate is consistent if both h and e are correctly specified. An
    estimated propensity score gives a smaller variance than the true one.

    Parameters
    ----------
    design : FusionDesign
        The trial and the observational study, with the roles of their columns.
    outcome : str
        The formula of the outcome model, such as "y ~ x1 + x2 + s". The model is fitted separately
        in each arm. If the formula includes the treatment, it is fitted once, as written.

        For a censored outcome, write "Surv(time, status) ~ ...", with status 0 for a censored
        row. If the status has labels, name the censored one: Surv(time, state, censored="alive").
    propensity : str or float
        The probability of treatment in the trial. Give a formula to estimate it, such as
        "t ~ x1 + x2". If it is known, give its value or the name of a column of values.

        In this formula and those of the other nuisance models, "." stands for all the terms of the
        outcome formula that the model may use.
    family : str or statsmodels family, optional
        The outcome model's family: "binomial", "gaussian", "poisson", "gamma", "probit", "firth", a
        name given to `register_model`, or any statsmodels family. By default it is binomial for a
        0/1 outcome and gaussian otherwise.
    normalize : bool, default False
        Whether to divide each arm's weighted sum by the sum of its weights, in place of the size of
        the trial. Without normalization, the estimate changes if a constant is added to the
        outcome.
    missing : {"raise", "impute", "drop"}, default "raise"
        How to handle missing values in the columns that the models use. "raise" raises an error.
        "impute" uses multiple imputation for the covariates and the surrogates, and pools the fits.
        "drop" excludes an incomplete row from every model.
    censoring : str, optional
        For a censored outcome, the terms on which censoring may depend, such as "~ x + s". By
        default they are the terms of the outcome formula.
    horizon : float, optional
        For a censored outcome, the time at which the arms are compared.
    measure : {"risk", "survival", "rmst", "rmtl"}, optional
        For a censored outcome, what to estimate in each arm. "risk", the default, is the
        probability of the event by the horizon, and "survival" is the probability of no event.
        "rmst" is the restricted mean survival time (RMST) up to the horizon, and "rmtl" is the
        restricted mean time lost (RMTL) to the event.
    cause : int or str, optional
        For a censored outcome with competing events, the status of the event of interest.
    landmark : float, optional
        For a censored outcome, the time at which the surrogates are measured. Give it if events can
        occur before then. The trial's data must then have the time and the status up to the
        landmark. Only the rows that are still at risk at the landmark need surrogates.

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

    _results_class = IPWResults

    @estimator_constructor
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
