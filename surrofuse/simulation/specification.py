"""An estimator with its options but without data, so that a simulation can fit it to each draw."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from surrofuse.arguments import KeywordError, check_keywords
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError, FusionWarning, did_you_mean, raise_warnings
from surrofuse.estimators.base import Estimator, choose_variance_method, get_equation_and_problem
from surrofuse.formulas.scope import ScopedText
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import VarianceMethod
from surrofuse.models.registry import resolve_model
from surrofuse.problem.problem import Problem
from surrofuse.results.base import get_doubts
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.pooled_results import PooledResults


class Specification:
    """An estimator with all its options but no design, for `run_study` and `run_draws`.

    Parameters
    ----------
    estimator : class
        `TMLE`, `IPW`, `DoublyRobust` or `SurrogateIndex`.
    cov_type : {"plugin", "sandwich", "bootstrap"}, optional
        How the variance is estimated, as for the estimator's `fit`.
    small_sample : bool, default True
        Whether to make the small-sample corrections, as for the estimator's `fit`.
    n_boot : int, optional
        The number of bootstrap resamples for each draw.
    n_imputations : int, optional
        With missing="impute", the number of imputations for each draw.
    **options
        The keyword arguments of the estimator, such as `outcome`. Their names are checked at once.
    """

    def __init__(
        self,
        estimator: type[Estimator],
        *,
        cov_type: str | None = None,
        small_sample: bool = True,
        n_boot: int | None = None,
        n_imputations: int | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(estimator, type) and issubclass(estimator, Estimator)):
            raise FusionError(
                f"{estimator!r} is not an estimator class. Pass TMLE, IPW, DoublyRobust or "
                "SurrogateIndex itself, without calling it."
            )
        _check_option_names(estimator, options)
        self._estimator: Any = estimator
        self._cov_type = cov_type
        self._small_sample = small_sample
        self._n_boot = n_boot
        self._n_imputations = n_imputations
        self._options_text = ", ".join(f"{name}={value!r}" for name, value in options.items())
        self._options = _make_self_contained(options)

    def __repr__(self) -> str:
        return f"Specification({self._estimator.__name__}, {self._options_text})"

    @check_keywords
    def fit(
        self,
        design: FusionDesign,
        *,
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> FusionResults | PooledResults:
        """Fit the estimator to one design, with its full results and warnings.

        Parameters
        ----------
        design : FusionDesign
            The data, which may be real or come from a scenario's `design`.
        seed : int or numpy.random.Generator, optional
            The seed of any resamples, folds or imputations, as for the estimator's `fit`.
        n_jobs : int, optional
            The number of joblib workers, as for the estimator's `fit`.
        progress : bool, optional
            Whether to show a progress bar, as for the estimator's `fit`.

        Returns
        -------
        FusionResults or PooledResults
            The results, which are a `PooledResults` if the estimator has missing="impute".

        Raises
        ------
        FusionError
            If the options do not suit the design, or the models cannot be fitted.

        Examples
        --------
        >>> import surrofuse as sf
        >>> ipw = sf.simulation.Specification(sf.IPW, outcome="y ~ x1 + x2 + s", propensity=0.5)
        >>> fit = ipw.fit(sf.simulation.paper_case(5).design(seed=0))
        >>> print(f"{fit.params['ate']:.2f}")
        1.62
        """
        results = fit_without_warnings(self, design, seed, n_jobs, progress)
        # The warnings are raised here, so that they point to the user's line.
        raise_warnings(get_doubts(results))
        return results


def _check_option_names(estimator: type[Estimator], options: Mapping[str, Any]) -> None:
    """Raise an error if an option is unknown to the estimator, or a required one is missing."""
    signature = inspect.signature(estimator)
    try:
        # None takes the place of the design.
        signature.bind(None, **options)
    except TypeError as error:
        unknown_names = [name for name in options if name not in signature.parameters]
        hints = "".join(did_you_mean(name, signature.parameters) for name in unknown_names)
        raise KeywordError(f"{estimator.__name__} cannot be created: {error}.{hints}") from None


def _make_self_contained(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the options that also works in a worker process.

    A worker has neither the caller's variables, which a formula may use, nor the names that the
    caller registered for families and learners. So both are looked up now.
    """
    contained = dict(options)
    for name, value in options.items():
        if isinstance(value, str) and "~" in value:
            contained[name] = ScopedText.capture(value)
    if options.get("family") is not None:
        contained["family"] = resolve_model("family", options["family"])
    if isinstance(options.get("learners"), dict):
        contained["learners"] = {
            role: resolve_model(f"learners[{role!r}]", learner)
            for role, learner in options["learners"].items()
        }
    return contained


def prepare_fit(
    specification: Specification, design: FusionDesign
) -> tuple[Equation, Problem, VarianceMethod]:
    """Return the estimator's equation, its models and data, and its method for the variance."""
    equation, problem = get_equation_and_problem(
        specification._estimator(design, **specification._options)
    )
    method = choose_variance_method(
        equation,
        problem,
        specification._cov_type,
        specification._small_sample,
        specification._n_boot,
    )
    return equation, problem, method


def uses_imputation(specification: Specification) -> bool:
    """Check whether missing values are imputed. A draw then needs several fits, and no batching."""
    return bool(specification._options.get("missing") == "impute")


def fit_without_warnings(
    specification: Specification,
    design: FusionDesign,
    seed: int | np.random.Generator | None,
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> Any:
    """Return the results of the estimator's own `fit`, with the warnings of that fit suppressed."""
    estimator = specification._estimator(design, **specification._options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FusionWarning)
        return estimator.fit(
            specification._cov_type,
            small_sample=specification._small_sample,
            n_boot=specification._n_boot,
            n_imputations=specification._n_imputations,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
