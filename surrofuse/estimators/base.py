"""What the estimators share: reading their options, and `fit`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Generic, Literal, TypeVar, cast, get_args, overload

import numpy as np

from surrofuse.arguments import (
    Function,
    between,
    fixed_seed,
    flag,
    job_count,
    known_keywords,
    one_of,
    plain_repr,
    whole_number,
)
from surrofuse.design.fusion_design import FusionDesign, studies_of
from surrofuse.diagnostics.diagnosed import diagnose
from surrofuse.errors import FusionError, plain, warn_of
from surrofuse.estimators.endpoint import CensoredKeywords, with_censoring
from surrofuse.imputation.missing_cells import find_gaps
from surrofuse.imputation.starting_values import rough_problem
from surrofuse.inference.analysis import analyse
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import Method
from surrofuse.literals import CovType, Missing, OnMissing
from surrofuse.models.registry import outcome_family, read_learners
from surrofuse.nuisances.quantities import Quantities
from surrofuse.pooling.impute_and_fit import MultipleImputation
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Options, Problem
from surrofuse.reading.read_problem import read_problem
from surrofuse.results.base import doubts_of
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.pooled_results import PooledResults

Result = TypeVar("Result", bound=FusionResults)
Seed = int | np.random.Generator | np.random.RandomState | None


def specification(init: Function) -> Function:
    """Make an estimator's `__init__` refuse unknown keywords, and keep the others for `repr`."""
    checked = known_keywords(init)

    @functools.wraps(init)
    def remembering(self: "Estimator[Any, Any]", *args: Any, **keywords: Any) -> None:
        checked(self, *args, **keywords)
        self._given = {name: _as_typed(v) for name, v in keywords.items() if name != "design"}

    return cast(Function, remembering)


def _as_typed(value: Any) -> str:
    link = getattr(value, "link", None)  # a statsmodels family has no repr of its own
    return f"{type(value).__name__}({type(link).__name__}())" if link else repr(plain(value))


class Estimator(Generic[Result, OnMissing]):
    """A specification: an equation and the nuisances that it reads. `fit` gives the results.

    `formulas` has each nuisance's declaration, with the formula that the user gave for it. The
    keywords are the fields of `Options`, as the user gave them, and `censored` has those of a
    censored outcome if the estimator takes one.
    """

    _results: type[Any] = FusionResults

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
        studies = studies_of(design)
        known = next((_known(text) for n, text in formulas.items() if n.formula.may_be_known), None)
        fitted = [n.name for n in formulas if known is None or not n.formula.may_be_known]
        if whole_number("n_repeats", n_repeats, least=1) > 1 and not learners:
            raise FusionError("n_repeats= repeats the splits of learners=. Pass one, or remove it.")
        options = Options(
            family=None if family is None else outcome_family(family),
            known_propensity=known,
            normalize=flag("normalize", normalize),
            missing=one_of("missing", missing, get_args(Missing)),
            direct_effect=direct_effect,
            targets_trial=targets_trial,
            population=population,
            weight_cap=None if weight_cap is None else between("weight_cap", weight_cap, low=0),
            learners=read_learners(learners, fitted),
            n_folds=whole_number("n_folds", n_folds, least=2),
            n_repeats=n_repeats,
        )
        formulas, options = with_censoring(formulas, options, censored, equation.efficient)
        self.design = design
        self._equation = equation
        self._gaps = (
            find_gaps(studies, formulas, options, Quantities) if missing == "impute" else None
        )
        self._problem = (
            rough_problem(self._gaps)
            if self._gaps
            else read_problem(studies, formulas, options, Quantities)
        )
        self._given = {n.name: repr(text) for n, text in formulas.items() if text is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in self._given.items())})"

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

    @known_keywords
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
    ) -> Result | PooledResults:
        """Fit the nuisance models, and estimate the effect and its variance.

        Parameters
        ----------
        cov_type : {"plugin", "sandwich", "bootstrap"}, optional
            "plugin" is the paper's formula, which needs the models to be right. "sandwich" and
            "bootstrap" do not, and they respect clusters. The default is "plugin" for `IPW` and
            the index form of `SurrogateIndex`, and otherwise "sandwich", as it always is with
            clusters, sampling weights or a censored outcome.
            A default "plugin" is replaced by the sandwich if a model separates, if the residuals
            contradict the outcome model's variance, or if an arm is small. The summary says so.
            With learners only "plugin", the influence function's variance, is valid.
        small_sample : bool, default True
            Whether to correct the sandwich for leverage and for sparse binary outcomes, and the
            degrees of freedom for a small arm.
        n_boot : int, optional
            The number of resamples; 1,000 if omitted. Without a `cov_type`, giving it selects
            the bootstrap.
        seed : int, numpy.random.Generator or RandomState, optional
            Seeds the resamples, folds, learners and imputations. If omitted, the summary shows the
            one that was drawn.
        n_jobs : int, optional
            joblib workers for resamples, splits or imputations. It changes no number.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.
        n_imputations : int, optional
            With missing="impute", how many completed data sets to fit. By default about one for
            each per cent of the rows that are incomplete, from 20 to 100. The most is 1,000.
        auxiliary : str or list of str, optional
            With missing="impute", columns in no formula that help to predict the missing values, or
            why they are missing. Each serves in the frames that have it, and may have blanks.

        Returns
        -------
        FusionResults
            Or with missing="impute" a `PooledResults`, as `pool` returns.

        Raises
        ------
        FusionError
            If a model cannot predict more than a few of the rows that it must.
        """
        equation, problem = parts_of(self)
        method = choose_method(equation, problem, cov_type, small_sample, n_boot)
        progress = None if progress is None else flag("progress", progress)
        method = replace(
            method,
            seed=fixed_seed(seed),
            n_jobs=job_count(n_jobs),
            progress=progress,
        )
        if self._gaps is not None:  # the four steps below, for each completed data set
            imputation = MultipleImputation.of(
                self._gaps, equation, method, n_imputations, auxiliary
            )
            results = PooledResults(imputation.fits(self._gaps, problem), imputation)
        elif n_imputations is not None or auxiliary is not None:
            keyword = "auxiliary" if n_imputations is None else "n_imputations"
            raise FusionError(
                f"{keyword}= needs missing='impute'. Pass that to the estimator, or remove it."
            )
        else:
            analysis = analyse(equation, problem, method)  # 1. Fit the nuisance models.
            means = analysis.means()  # 2. Evaluate the estimator's equation at those fits.
            analysis = analysis.with_variance(means)  # 3. Plug-in, sandwich or bootstrap.
            diagnosed = diagnose(analysis, studies_of(self.design))  # 4. Look for doubts.
            results = self._results(diagnosed)
        warn_of(doubts_of(results))
        return results


def parts_of(estimator: Estimator[Any, Any]) -> tuple[Equation, Problem]:
    """What an estimator specifies, for the study runner."""
    return estimator._equation, estimator._problem


def choose_method(
    equation: Equation, problem: Problem, cov_type: Any, small_sample: Any, n_boot: Any
) -> Method:
    """Check how the variance is asked for, and fill in the defaults."""
    learners, by_default = problem.options.learners, cov_type is None
    if cov_type is None:
        sample = problem.sample
        robust = equation.efficient or sample.cluster is not None
        robust |= sample.weighted or sample.follow_up is not None
        cov_type = "sandwich" if robust and not learners else "plugin"
        cov_type = cov_type if n_boot is None else "bootstrap"
    one_of("cov_type", cov_type, get_args(CovType))
    if learners and cov_type != "plugin":
        why = {
            "sandwich": "a learner has no estimating equation to stack",
            "bootstrap": "resampling repeats rows, which distorts a learner's fit and would "
            "put copies of a row on both sides of a split",
        }
        raise FusionError(
            f"cov_type={cov_type!r} is not valid with learners: {why[cov_type]}. Leave "
            "cov_type out for the influence function's variance, which respects clusters."
        )
    return Method(
        cov_type=cov_type,
        by_default=by_default,
        small_sample=flag("small_sample", small_sample),
        n_boot=whole_number("n_boot", 1000 if n_boot is None else n_boot, least=2),
    )


def _known(propensity: Any) -> float | str | None:
    if isinstance(propensity, str):
        return None if "~" in propensity else str(propensity)
    if isinstance(propensity, Real):
        return between("propensity", propensity, 0, 1)
    raise FusionError(
        f"propensity={plain_repr(propensity)} cannot be used. Pass a formula, a probability, or "
        "the name of a column of probabilities; a name cannot fall out of step with the rows."
    )
