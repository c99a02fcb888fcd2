"""The surrogate index of Athey, Chetty, Imbens and Kang, which the paper uses for comparison."""

from collections.abc import Mapping
from typing import Any

from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError
from surrofuse.estimators.base import Estimator, estimator_constructor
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
    """Return the three sums of one arm's mean, for the efficient form of `SurrogateIndex`.

    The observational treatment is not used. Every observational row enters both arms' means, and is
    weighted by its surrogate score, which is its probability of being in that arm given S and X.
    The rest is as in `doubly_robust`: `outcome` is h, `adjustment` is h_t and `residual` is Y − h.
    """
    trial = arm.trial
    obs = arm.obs
    target = arm.target
    odds_of_arm = obs.selection_odds * obs.surrogate_score
    return [
        Term(trial, trial.transport / trial.propensity, trial.outcome - trial.adjustment),
        Term(target, 1.0, target.adjustment),
        Term(obs, obs.transport * odds_of_arm / obs.propensity, obs.residual),
    ]


class SurrogateIndex(Estimator[FusionResults, OnMissing]):
    """Estimate the part of the effect that passes through the surrogates.

    This estimator does not need the treatment in the observational study. It is biased if the
    treatment has a direct effect, which is one that does not pass through the surrogates.

    Let Y be the long-term outcome, T the treatment, X the covariates, S the surrogates and e the
    propensity score. G is 1 in the trial and 0 in the observational study. The surrogate index is
    the outcome model h(S,X) = E[Y | S, X, G = 0]. The index form of the estimator is::

        τ̂ = mean over the trial of (T/e − (1 − T)/(1 − e)) · h

    If you give `surrogate_score` (r) and `selection` (g), or if you give `learners`, you get the
    efficient form. For a trial of n1 rows it is::

        n1·τ̂ = Σ_trial [ T(h − h_1)/e − (1 − T)(h − h_0)/(1 − e) + h_1 − h_0 ]
              + Σ_obs     g/(1 − g) · (r − e)/(e(1 − e)) · (Y − h)

    Here h_t(X) is the regression of h, in arm t of the trial, on the terms of the outcome formula
    without the surrogates.

    Parameters
    ----------
    design : FusionDesign
        The trial and the observational study, with the roles of their columns.
    outcome : str
        The formula of the outcome model, such as "y ~ x1 + x2 + s" or "Surv(time, status) ~ x + s".
        It may not include the treatment. The model is fitted once for both arms, and so are the Cox
        models of a censored outcome.
    propensity : str or float
        The probability of treatment in the trial. Give a formula to estimate it, such as
        "t ~ x1 + x2". If it is known, give its value or the name of a column of values. For the
        efficient form, such a column must be in both data frames.
    surrogate_score : str, optional
        For the efficient form, the formula of the surrogate score r = P(T = 1 | S, X, G = 1), such
        as "t ~ s + x1 + x2". With `learners`, it has the terms of the outcome formula by default.
    selection : str, optional
        For the efficient form, the formula of the selection model g = P(G = 1 | S, X), such as
        "g ~ s + x1 + x2". With `learners`, it has the terms of the outcome formula by default.
    family : str or statsmodels family, optional
        The outcome model's family, such as "binomial" or "poisson". `IPW` lists the choices. By
        default it is binomial for a 0/1 outcome and gaussian otherwise.
    normalize : bool, default False
        Whether to divide each weighted sum by the sum of its weights, in place of the sample size.
    missing : {"raise", "impute", "drop"}, default "raise"
        How to handle missing values: raise an error, use multiple imputation, or exclude the
        incomplete rows. See `IPW`.
    weight_cap : float, optional
        For the efficient form, an upper limit on the selection weights g/(1 − g).
    learners : dict, optional
        Machine-learning models to use in place of GLMs. Each key is "outcome", "selection",
        "surrogate_score", "propensity" or "adjustment" (the regressions h_t). Each value is a
        scikit-learn estimator, or a name given to `register_model`. The formulas still define the
        features. All the nuisance models are then cross-fitted, including those that remain GLMs.
        The efficient form is always used, because the index form would keep the learner's bias.
    n_folds : int, default 5
        The number of folds for cross-fitting. The folds are stratified by study, and by arm in the
        trial. No cluster is divided between folds.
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
    >>> index = sf.SurrogateIndex(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2")
    >>> index.fit()  # it misses the direct effect, which is half of case 1's 2
    <FusionResults: Surrogate index, ate = 1.402, SE 0.222 (plugin)>
    """

    @estimator_constructor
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
        learners: Mapping[str, Any] | None = None,
        n_folds: int = 5,
        n_repeats: int = 1,
        censoring: str | None = None,
        horizon: float | None = None,
        measure: Measure | None = None,
        cause: int | str | None = None,
        landmark: float | None = None,
    ) -> None:
        has_learners = learners not in (None, {})
        efficient_keywords = (surrogate_score, selection, weight_cap)
        is_efficient = has_learners or any(value is not None for value in efficient_keywords)

        formulas: dict[Nuisance, Any]
        if not is_efficient:
            formulas = {TRIAL_PROPENSITY: propensity, OUTCOME: outcome}
            equation = Equation(
                "Surrogate index",
                weighted_outcome,
                efficient=False,
                full_name="the surrogate index",
                authors=AUTHORS,
            )
        elif not has_learners and (surrogate_score is None or selection is None):
            raise FusionError(
                "The efficient form needs both surrogate_score= and selection=. Give both of them. "
                "For the index form, give neither of them and no weight_cap."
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
            learners=learners,
            n_folds=n_folds,
            n_repeats=n_repeats,
            direct_effect=False,
            censored=CensoredKeywords(censoring, horizon, measure, cause, landmark),
        )
