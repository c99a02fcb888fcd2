"""An estimator and its options, waiting for data."""

import inspect
import warnings
from typing import Any

from surrofuse.arguments import KeywordError
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError, FusionWarning, did_you_mean
from surrofuse.estimators.base import Estimator, choose_method, parts_of
from surrofuse.formulas.scope import ScopedText
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import Method
from surrofuse.models.registry import resolve
from surrofuse.problem.problem import Problem
from surrofuse.results.pooled_results import PooledResults


class Specification:
    """An estimator with everything but its design, for `run_study`.

    Parameters
    ----------
    estimator : class
        `TMLE`, `IPW`, `DoublyRobust` or `SurrogateIndex`.
    cov_type, small_sample, n_boot, n_imputations
        As for the estimator's `fit`.
    **options
        The estimator's own keywords. They are checked against it at once.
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
        signature = inspect.signature(estimator)
        try:
            signature.bind(None, **options)
        except TypeError as error:
            near = "".join(
                did_you_mean(name, signature.parameters)
                for name in options
                if name not in signature.parameters
            )
            raise KeywordError(f"{estimator.__name__} cannot be made: {error}.{near}") from None
        self._estimator: Any = estimator
        self._fit = (cov_type, small_sample, n_boot)
        self._n_imputations = n_imputations
        self._shown = ", ".join(f"{name}={value!r}" for name, value in options.items())
        # A worker process has neither the caller's variables nor the names that were registered.
        self._options = {
            name: ScopedText.capture(value) if isinstance(value, str) and "~" in value else value
            for name, value in options.items()
        }
        if options.get("family") is not None:
            self._options["family"] = resolve("family", options["family"])
        if isinstance(options.get("learners"), dict):
            self._options["learners"] = {
                role: resolve(f"learners[{role!r}]", value)
                for role, value in options["learners"].items()
            }

    def __repr__(self) -> str:
        return f"Specification({self._estimator.__name__}, {self._shown})"


def specified(
    specification: Specification, design: FusionDesign
) -> tuple[Equation, Problem, Method]:
    """All that it takes to fit the estimator to a design."""
    equation, problem = parts_of(specification._estimator(design, **specification._options))
    return equation, problem, choose_method(equation, problem, *specification._fit)


def imputes(specification: Specification) -> bool:
    """Whether each draw takes several fits, and so cannot be batched."""
    return bool(specification._options.get("missing") == "impute")


def pooled_on(specification: Specification, design: FusionDesign, seed: int) -> PooledResults:
    """The result of such a one."""
    model, (cov_type, small_sample, n_boot) = (
        specification._estimator(design, **specification._options),
        specification._fit,
    )
    how = {"small_sample": small_sample, "n_boot": n_boot, "seed": seed, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FusionWarning)
        return model.fit(cov_type, n_imputations=specification._n_imputations, **how)
