"""The efficient, doubly robust estimator, from section 4.1 of the paper."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from surrofuse.arguments import check_choice, parse_is_trial
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, estimator_constructor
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
    """Return the three sums of one arm's mean, as in the equation of `DoublyRobust` (Theorem 1).

    Each `Term` is the rows to sum over, a weight and a value. `trial` and `obs` are each study's
    rows in this arm, and `target` is all the rows of the target population. `outcome` is the
    prediction μ_t(S,X), and `residual` is Y minus that prediction. The weight `transport` is 1 for
    the trial's population, unless a censored outcome has a landmark.
    """
    trial = arm.trial
    obs = arm.obs
    target = arm.target
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        Term(obs, obs.transport * obs.selection_odds / obs.propensity, obs.residual),
    ]


class DoublyRobust(Estimator[FusionResults, OnMissing]):
    """Correct the trial's predicted outcomes with reweighted observational residuals.

    This is the augmented inverse probability weighted (AIPW) estimator for two studies. For a trial
    of n1 rows, it estimates the mean outcome under arm t by::

        n1·τ̂_t = Σ_trial [ 1{T=t} · (μ_t(S,X) − μ_t(X)) / e_t + μ_t(X) ]
                + Σ_obs     1{T=t} · g_t/(1 − g_t) · (Y − μ_t(S,X)) / e_t

    Here Y is the long-term outcome, T the treatment, X the covariates and S the surrogates. G is 1
    in the trial and 0 in the observational study. There are four nuisance models:

    - The outcome model μ_t(S,X) is the mean of Y given S and X, in arm t.
    - The adjustment model μ_t(X) is the mean of μ_t(S,X) given X, in arm t of the trial.
    - The propensity score e_t is the probability of arm t in the trial, given X.
    - The selection model g_t is P(G = 1 | S, X, T = t).

    The estimated effect τ̂_1 − τ̂_0 is consistent if any one of three pairs of models is correctly
    specified: outcome and adjustment, outcome and propensity, or selection and propensity. If all
    four are correctly specified, the estimator attains the efficiency bound.

    Parameters
    ----------
    design : FusionDesign
        The trial and the observational study, with the roles of their columns.
    outcome : str
        The formula of the outcome model, such as "y ~ x1 + x2 + s" or "Surv(time, status) ~ x + s".
        The model is fitted separately in each arm, unless the formula includes the treatment.
    propensity : str or float
        The probability of treatment in the trial. Give a formula to estimate it, such as
        "t ~ x1 + x2". If it is known, give its value or the name of a column of values. Such a
        column must be in both data frames.
    selection : str, optional
        The formula of the selection model, such as "g ~ s + x1 + x2". The model is fitted
        separately in each arm, unless the formula includes the treatment. By default it has the
        terms of the outcome formula, without the treatment.
    adjustment : str, optional
        The formula of the adjustment model, such as "~ x1 + x2". The model is fitted by least
        squares to the trial's predicted outcomes. By default it has the terms of the outcome
        formula, without the surrogates and the treatment.
    adjust_on : {"arm", "trial"}, default "arm"
        The rows on which μ_t(X) is fitted. "arm" uses the trial's rows in arm t, as the definition
        of μ_t(X) requires. "trial" uses all the trial's rows, as the code of the paper's authors
        does.
    population : {"rct", "trial", "obs"}, default "rct"
        The population in which to estimate the effect. "rct" and "trial" both mean the trial's.
        "obs" means the observational study's, and needs the paper's stronger Assumptions 4 and 5.

        With "obs", both residual terms are weighted by (1 − π)/π, where π is the participation
        model. The sum of μ_t(X) is taken over the observational rows, and their number n0 replaces
        n1. With missing="drop" or "impute", a row that lacks only the outcome still counts in that
        sum, in n0 and in the fit of π.
    participation : str, optional
        With population="obs", the formula of the participation model π = P(G = 1 | X). By default
        it has the terms of the selection formula, without the surrogates and the treatment.
    family : str or statsmodels family, optional
        The outcome model's family, such as "binomial" or "poisson". `IPW` lists the choices. By
        default it is binomial for a 0/1 outcome and gaussian otherwise.
    normalize : bool, default False
        Whether to divide each weighted sum by the sum of its weights, in place of the sample size.
    missing : {"raise", "impute", "drop"}, default "raise"
        How to handle missing values: raise an error, use multiple imputation, or exclude the
        incomplete rows. See `IPW`.
    weight_cap : float, optional
        An upper limit on the selection weights g_t/(1 − g_t). A limit lowers the variance, but it
        can add bias.
    learners : dict, optional
        Machine-learning models to use in place of GLMs. Each key is "outcome", "selection",
        "propensity", "adjustment" or "participation". Each value is a scikit-learn estimator, or a
        name given to `register_model`. The formulas still define the features. All the nuisance
        models are then cross-fitted, including those that remain GLMs.
    n_folds : int, default 5
        The number of folds for cross-fitting. The folds are stratified by study and arm, and no
        cluster is divided between folds.
    n_repeats : int, default 1
        The number of random splits into folds. Their estimates are averaged, and the variation
        between them is added to the variance.
    censoring : str, optional
        For a censored outcome, the terms of the censoring model. `IPW` gives the details of this
        parameter and the next four.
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

    @estimator_constructor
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
        adjustment_model = ADJUSTMENT
        if check_choice("adjust_on", adjust_on, get_args(AdjustOn)) == "trial":
            # Each arm's model is then fitted to that arm's predictions for the rows of both arms.
            adjustment_model = replace(adjustment_model, arms=Arms.COUNTERFACTUAL)
        target_population = TRIAL if parse_is_trial("population", population) else OBS
        if target_population == OBS:
            formulas[PARTICIPATION] = participation
            # The adjustment model must then predict the observational rows too.
            on_both_studies = replace(adjustment_model.formula, evaluated_on=BOTH)
            adjustment_model = replace(adjustment_model, formula=on_both_studies)
        elif participation is not None:
            raise FusionError(
                "participation= needs population='obs'. Pass population='obs', or remove "
                "participation=."
            )
        formulas[adjustment_model] = adjustment
        super().__init__(
            design,
            Equation(
                "Doubly robust",
                doubly_robust,
                efficient=True,
                full_name="the doubly robust (augmented inverse probability weighted) estimator",
            ),
            formulas,
            family=family,
            normalize=normalize,
            missing=missing,
            weight_cap=weight_cap,
            learners=learners,
            n_folds=n_folds,
            n_repeats=n_repeats,
            population=target_population,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
