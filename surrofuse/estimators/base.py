"""Define the base class of the estimators, which checks their options and fits them.

An estimator is an equation for the mean outcome under each arm, together with the nuisance models
whose predictions the equation uses, such as the outcome model and the propensity score.

Creating an estimator reads the data and the formulas into a `Problem`, so that bad input raises an
error at once. Calling `fit` then fits the models and returns the results. A learner is a
machine-learning model that takes the place of a nuisance model's GLM.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Generic, Literal, TypeVar, cast, get_args, overload

import numpy as np

from surrofuse.arguments import (
    Function,
    check_between,
    check_bool,
    check_choice,
    check_integer,
    check_keywords,
    check_n_jobs,
    describe_value,
    resolve_seed,
)
from surrofuse.design.fusion_design import FusionDesign, unwrap_design
from surrofuse.diagnostics.diagnosed import diagnose
from surrofuse.errors import FusionError, raise_warnings, to_python_scalar
from surrofuse.estimators.endpoint import CensoredKeywords, add_censoring
from surrofuse.imputation.missing_cells import IncompleteAnalysis, find_missing_cells
from surrofuse.imputation.starting_values import problem_with_starting_values
from surrofuse.inference.analysis import fit_analysis
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import VarianceMethod, check_cov_type
from surrofuse.literals import CovType, Missing, OnMissing
from surrofuse.models.registry import outcome_family, read_learners
from surrofuse.nuisances.quantities import Quantities
from surrofuse.pooling.impute_and_fit import MultipleImputation
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Options, Problem
from surrofuse.reading.read_problem import read_problem
from surrofuse.results.base import get_doubts
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.pooled_results import PooledResults

Result = TypeVar("Result", bound=FusionResults)
Seed = int | np.random.Generator | np.random.RandomState | None

DEFAULT_N_BOOT = 1000


def estimator_constructor(init: Function) -> Function:
    """Decorate an `__init__`, so that it checks its keywords and records them for `repr`."""
    # The type variable is only for type checkers. `help` should show the allowed values instead.
    if init.__annotations__.get("missing") is OnMissing:
        init.__annotations__["missing"] = Missing
    checked_init = check_keywords(init)

    @functools.wraps(init)
    def recording_init(self: "Estimator[Any, Any]", *args: Any, **keywords: Any) -> None:
        checked_init(self, *args, **keywords)
        self._arguments = {
            name: _format_argument(value) for name, value in keywords.items() if name != "design"
        }

    return cast(Function, recording_init)


def _format_argument(value: Any) -> str:
    """Format a value as the user would type it."""
    link = getattr(value, "link", None)
    if link:  # The value is a statsmodels family, which has no readable repr of its own.
        return f"{type(value).__name__}({type(link).__name__}())"
    return repr(to_python_scalar(value))


class Estimator(Generic[Result, OnMissing]):
    """An estimator that has read its data and is ready to be fitted.

    A subclass passes its `equation`, and `formulas`, which maps the declaration of each nuisance
    model to the user's formula for it. The other keywords are the fields of `Options`, as the user
    gave them. `targets_trial` is True for TMLE's target_on="trial". `censored` has the keywords for
    a censored outcome, and is None if the estimator does not support one.

    The two type parameters are the class of the results and the value of `missing`. They let a type
    checker work out what `fit` returns.
    """

    _results_class: type[Any] = FusionResults

    def __init__(
        self,
        design: FusionDesign,
        equation: Equation,
        formulas: Mapping[Nuisance, Any],
        *,
        family: Any = None,
        normalize: Any = False,
        missing: Any = "raise",
        weight_cap: Any = None,
        learners: Any = None,
        n_folds: Any = 5,
        n_repeats: Any = 1,
        population: str = "rct",
        direct_effect: bool = True,
        targets_trial: bool = False,
        censored: CensoredKeywords | None = None,
    ) -> None:
        studies = unwrap_design(design)
        known_propensity = _read_known_propensity(formulas)
        fitted_models = [
            nuisance.name
            for nuisance in formulas
            if known_propensity is None or not nuisance.formula.may_be_known
        ]
        learners = read_learners(learners, fitted_models)
        if check_integer("n_repeats", n_repeats, least=1) > 1 and not learners:
            raise FusionError(
                "n_repeats= repeats the cross-fitting splits, so it needs learners=. Pass "
                "learners=, or remove n_repeats=."
            )
        options = Options(
            family=None if family is None else outcome_family(family),
            known_propensity=known_propensity,
            normalize=check_bool("normalize", normalize),
            missing=check_choice("missing", missing, get_args(Missing)),
            direct_effect=direct_effect,
            targets_trial=targets_trial,
            population=population,
            weight_cap=None
            if weight_cap is None
            else check_between("weight_cap", weight_cap, low=0),
            learners=learners,
            n_folds=check_integer("n_folds", n_folds, least=2),
            n_repeats=n_repeats,
        )
        formulas, options = add_censoring(formulas, options, censored, equation.efficient)

        self.design = design
        self._equation = equation
        self._incomplete: IncompleteAnalysis | None = None
        if missing == "impute":
            # `fit` will impute the missing cells. Until then they hold rough starting values.
            self._incomplete = find_missing_cells(studies, formulas, options, Quantities)
            self._problem = problem_with_starting_values(self._incomplete)
        else:
            self._problem = read_problem(studies, formulas, options, Quantities)
        # `estimator_constructor` replaces these by the user's keywords, if a subclass uses it.
        self._arguments = {
            nuisance.name: repr(formula)
            for nuisance, formula in formulas.items()
            if formula is not None
        }

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={text}" for name, text in self._arguments.items())
        return f"{type(self).__name__}({arguments})"

    # These signatures tell a type checker that the results are pooled only with missing="impute".

    @overload
    def fit(
        self: "Estimator[Result, Literal['raise', 'drop']]",
        cov_type: CovType | None = ...,
        *,
        small_sample: bool = ...,
        n_boot: int | None = ...,
        seed: Seed = ...,
        n_jobs: int | None = ...,
        progress: bool | None = ...,
        n_imputations: None = ...,
        auxiliary: None = ...,
    ) -> Result: ...

    @overload
    def fit(
        self: "Estimator[Result, Literal['impute']]",
        cov_type: CovType | None = ...,
        *,
        small_sample: bool = ...,
        n_boot: int | None = ...,
        seed: Seed = ...,
        n_jobs: int | None = ...,
        progress: bool | None = ...,
        n_imputations: int | None = ...,
        auxiliary: str | Sequence[str] | None = ...,
    ) -> PooledResults: ...

    @overload
    def fit(
        self,
        cov_type: CovType | None = ...,
        *,
        small_sample: bool = ...,
        n_boot: int | None = ...,
        seed: Seed = ...,
        n_jobs: int | None = ...,
        progress: bool | None = ...,
        n_imputations: int | None = ...,
        auxiliary: str | Sequence[str] | None = ...,
    ) -> Result | PooledResults: ...

    @check_keywords
    def fit(
        self,
        cov_type: CovType | None = None,
        *,
        small_sample: bool = True,
        n_boot: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        n_imputations: int | None = None,
        auxiliary: str | Sequence[str] | None = None,
    ) -> FusionResults | PooledResults:
        """Fit the nuisance models, and estimate the effect and its variance.

        Parameters
        ----------
        cov_type : {"plugin", "sandwich", "bootstrap"}, optional
            How to estimate the variance. "plugin" is the paper's formula, which is valid only if
            the models are correctly specified. "sandwich" and "bootstrap" do not need that, and
            they allow for clusters.

            The default is "plugin" for `IPW` and the index form of `SurrogateIndex`. It is
            "sandwich" for the other estimators, and for any estimator with clusters, sampling
            weights or a censored outcome. A default "plugin" is replaced by "sandwich" if a model
            has separation, if the residuals contradict the outcome model's variance, or if an arm
            is small. The summary then says so.

            With `learners` (machine-learning models), "plugin" is the default and the only valid
            choice. It then means the variance of the influence function, which allows for clusters.
        small_sample : bool, default True
            Whether to correct the sandwich for leverage and for sparse binary outcomes, and the
            degrees of freedom for a small arm.
        n_boot : int, optional
            The number of bootstrap resamples, which is 1,000 by default. If you give `n_boot`
            without a `cov_type`, the bootstrap is used.
        seed : int, numpy.random.Generator or RandomState, optional
            The seed for the resamples, the cross-fitting folds, the learners and the imputations.
            By default a seed is drawn at random, and the summary shows it.
        n_jobs : int, optional
            The number of parallel joblib workers for the resamples, the cross-fitting splits or
            the imputations. Use -1 for all cores. The results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default a bar appears after two seconds.
        n_imputations : int, optional
            With missing="impute", the number of imputed data sets, which can be at most 1,000. By
            default it is about the percentage of rows that are incomplete, but at least 20 and at
            most 100.
        auxiliary : str or list of str, optional
            With missing="impute", columns that are in no formula, but help to predict the missing
            values or to explain why they are missing. A column is used in each study whose data
            frame has it, and may have missing values itself.

        Returns
        -------
        FusionResults or PooledResults
            The results, which are a `PooledResults` if the estimator has missing="impute".

        Raises
        ------
        FusionError
            If more than a few rows need a prediction that a model cannot give, for example because
            they have a category that is absent from the rows on which the model was fitted.
        """
        equation = self._equation
        problem = self._problem
        method = choose_variance_method(equation, problem, cov_type, small_sample, n_boot)
        if progress is not None:
            progress = check_bool("progress", progress)
        method = replace(
            method, seed=resolve_seed(seed), n_jobs=check_n_jobs(n_jobs), progress=progress
        )

        if self._incomplete is None:
            _check_no_imputation_keywords(n_imputations, auxiliary)
            analysis = fit_analysis(equation, problem, method)  # 1. Fit the nuisance models.
            means = analysis.compute_means()  # 2. Evaluate the estimator's equation at those fits.
            analysis = analysis.with_variance(means)  # 3. Estimate the variance.
            diagnosed = diagnose(analysis, unwrap_design(self.design))  # 4. Run the diagnostics.
            results = self._results_class(diagnosed)
        else:
            # This takes the same four steps for each imputed data set.
            imputation = MultipleImputation.from_arguments(
                self._incomplete, equation, method, n_imputations, auxiliary
            )
            results = PooledResults(
                imputation.impute_and_fit(self._incomplete, problem), imputation
            )
        raise_warnings(get_doubts(results))
        return results


def get_equation_and_problem(estimator: Estimator[Any, Any]) -> tuple[Equation, Problem]:
    """Return an estimator's equation and problem, so that a simulation can fit many at once."""
    return estimator._equation, estimator._problem


def choose_variance_method(
    equation: Equation, problem: Problem, cov_type: Any, small_sample: Any, n_boot: Any
) -> VarianceMethod:
    """Check the arguments of `fit` that concern the variance, and fill in their defaults."""
    is_default = cov_type is None
    if is_default:
        cov_type = _default_cov_type(equation, problem) if n_boot is None else "bootstrap"
    check_cov_type(cov_type)
    if problem.options.learners and cov_type != "plugin":
        reasons = {
            "sandwich": (
                "a machine-learning model has no estimating equation, which the sandwich needs"
            ),
            "bootstrap": "resampling repeats rows, which distorts a learner's fit and would "
            "put copies of a row on both sides of a split",
        }
        raise FusionError(
            f"cov_type={cov_type!r} is not valid with learners: {reasons[cov_type]}. Omit cov_type "
            "to get the variance of the influence function, which allows for clusters."
        )
    if n_boot is None:
        n_boot = DEFAULT_N_BOOT
    return VarianceMethod(
        cov_type=cov_type,
        is_default=is_default,
        small_sample=check_bool("small_sample", small_sample),
        n_boot=check_integer("n_boot", n_boot, least=2),
    )


def _default_cov_type(equation: Equation, problem: Problem) -> str:
    """Return the covariance type to use if the user gave neither `cov_type` nor `n_boot`."""
    if problem.options.learners:
        return "plugin"
    sample = problem.sample
    is_clustered = sample.cluster is not None
    is_censored = sample.follow_up is not None
    if equation.efficient or is_clustered or sample.weighted or is_censored:
        return "sandwich"
    return "plugin"


def _check_no_imputation_keywords(n_imputations: Any, auxiliary: Any) -> None:
    """Raise an error if `fit` was given a keyword that needs missing="impute"."""
    if n_imputations is None and auxiliary is None:
        return
    keyword = "auxiliary" if n_imputations is None else "n_imputations"
    raise FusionError(
        f"{keyword}= needs missing='impute'. Pass missing='impute' to the estimator, or remove "
        f"{keyword}=."
    )


def _read_known_propensity(formulas: Mapping[Nuisance, Any]) -> float | str | None:
    """Return the known propensity score or the name of its column, or None if it is estimated."""
    # The propensity score is the only model whose values may be given in place of a formula.
    values = [value for nuisance, value in formulas.items() if nuisance.formula.may_be_known]
    if not values:
        return None
    propensity = values[0]
    if isinstance(propensity, str):
        is_formula = "~" in propensity
        return None if is_formula else str(propensity)
    if isinstance(propensity, Real):
        return check_between("propensity", propensity, 0, 1)
    raise FusionError(
        f"propensity={describe_value(propensity)} cannot be used. Pass a formula, a probability, "
        "or the name of a column of probabilities. If you have a probability for each row, add the "
        "values to the data as a column, so that they stay aligned with the rows."
    )
