"""Use a learner in place of a GLM.

A learner is a scikit-learn regressor, classifier or pipeline that the user supplies. It is
cross-fitted: a fresh copy is fitted for each fold, and predicts the rows that the fold held out.
scikit-learn is an optional dependency, so it is imported only inside functions.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.errors import FusionError


@dataclass(frozen=True)
class Learner:
    """An unfitted copy of the user's learner, from which each fold makes a further copy."""

    template: Any

    @classmethod
    def from_estimator(cls, estimator: Any) -> Learner:
        """Copy an estimator, so that the original is never fitted and later edits do not matter."""
        from sklearn.base import clone

        try:
            return cls(clone(estimator))
        except (TypeError, RuntimeError, AttributeError):
            raise FusionError(
                f"{estimator!r} cannot be cloned as a scikit-learn estimator. Pass an instance, "
                "such as RandomForestRegressor(), that has get_params."
            ) from None

    @property
    def description(self) -> str:
        """The name of the learner's class, with that of the last step if it is a pipeline."""
        steps = getattr(self.template, "steps", None)
        if not steps:
            return type(self.template).__name__
        last_estimator = steps[-1][1]
        return f"Pipeline({type(last_estimator).__name__})"

    @property
    def prefitted(self) -> bool:
        """Whether any component keeps an earlier fit, whatever rows it is later fitted to."""
        return any(_is_frozen(component) for component in _components(self.template))

    def check_response(self, role: str, binary: bool) -> None:
        """Raise an error if the learner is a classifier and the response is not 0/1."""
        if _is_classifier(self.template) and not binary:
            raise FusionError(
                f"The {role} learner {self.description} is a classifier, but its response is not "
                "0/1. Use a regressor."
            )

    def fit(
        self, features: Any, response: Array, seed: int, weights: Array, groups: Array | None
    ) -> Any:
        """Fit a fresh copy of the learner, and return that scikit-learn estimator.

        `features` is an array or data frame with shape (rows, columns). `groups` gives each row's
        cluster, if there are clusters.
        """
        from sklearn.base import clone

        model = clone(self.template)
        _set_seeds_and_groups(model, seed, groups)
        # Not every learner accepts weights, so they are passed only if they vary.
        keywords = {}
        if np.ptp(weights) != 0:
            keywords[_weight_keyword(model)] = weights
        if _is_classifier(model):
            response = response.astype(int)
        model.fit(features, response, **keywords)
        if _is_classifier(model) and not hasattr(model, "predict_proba"):
            raise FusionError(
                f"The learner {self.description} has no predict_proba, and class labels are not "
                "probabilities. Wrap it in CalibratedClassifierCV."
            )
        return model


def predict_mean(model: Any, features: Array | pd.DataFrame) -> Array:
    """Return a fitted learner's mean for each row. A classifier's is the probability of a 1."""
    if _is_classifier(model):
        # Weighting the classes by their probabilities also works if only one class was observed.
        classes = np.asarray(getattr(model, "classes_", (0, 1)), dtype=float)
        probabilities = np.asarray(model.predict_proba(features))
        return probabilities[:, : len(classes)] @ classes
    return np.asarray(model.predict(features), dtype=float).reshape(len(features))


def _set_seeds_and_groups(model: Any, seed: int, groups: Array | None) -> None:
    """Set each `random_state` that the user left as None, and give group splitters the groups."""
    components = [component for component in _components(model) if not _is_frozen(component)]
    for component in components:
        settings = vars(component)
        if "random_state" in settings and settings["random_state"] is None:
            component.random_state = seed
        # scikit-learn's splitters that need groups have names such as GroupKFold.
        if groups is not None and "Group" in type(settings.get("cv")).__name__:
            component.cv = _SplitterWithGroups(component.cv, groups)


@dataclass
class _SplitterWithGroups:
    """A group splitter that holds its groups, since not every estimator's `fit` passes them on."""

    splitter: Any
    groups: Array

    def split(self, x: Any, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.split(x, y, self.groups)

    def get_n_splits(self, x: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(x, y, self.groups)


def _components(value: Any) -> Iterator[Any]:
    """Yield a learner and every estimator and splitter in its steps, parameter grids and `cv`."""
    if isinstance(value, Mapping):
        yield from _components(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _components(item)
    elif isinstance(value, type) or not hasattr(value, "__dict__"):
        return
    elif hasattr(value, "get_params"):
        yield value
        if not _is_frozen(value):
            yield from _components(value.get_params(deep=False))
    elif hasattr(value, "split"):
        yield value


def _is_frozen(component: Any) -> bool:
    """Say whether cloning returns the same object with its fit, as for a FrozenEstimator."""
    return hasattr(component, "__sklearn_clone__") and component.__sklearn_clone__() is component


def _weight_keyword(model: Any) -> str:
    """Return the keyword of `fit` for row weights. A pipeline passes them to its last step."""
    steps = getattr(model, "steps", None)
    if not steps:
        return "sample_weight"
    step_name, last_estimator = steps[-1]
    return f"{step_name}__{_weight_keyword(last_estimator)}"


def _is_classifier(model: Any) -> bool:
    """Say whether a learner is a classifier.

    scikit-learn's own test reads the estimator's tags. That is not enough, because a class that
    lists ClassifierMixin last among its bases is not tagged as a classifier.
    """
    from sklearn.base import ClassifierMixin, is_classifier

    if isinstance(model, ClassifierMixin) or hasattr(model, "predict_proba"):
        return True
    try:
        return bool(is_classifier(model))
    except AttributeError:
        # The estimator does not inherit from scikit-learn's classes, so it has no tags.
        return False
