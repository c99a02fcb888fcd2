"""A scikit-learn regressor, classifier or pipeline in the place of a GLM."""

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
    """An unfitted copy of the user's learner. Each fold fits a further copy."""

    template: Any

    @classmethod
    def copy_of(cls, estimator: Any) -> Learner:
        """Copy an estimator, so that the caller's is never fitted and cannot change later."""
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
        """The learner's class, or that of a pipeline's last step."""
        steps = getattr(self.template, "steps", None)
        return f"Pipeline({type(steps[-1][1]).__name__})" if steps else type(self.template).__name__

    @property
    def prefitted(self) -> bool:
        """Whether some part of it keeps an earlier fit, whatever rows it is given."""
        return any(map(_is_frozen, _parts(self.template)))

    def check_response(self, role: str, binary: bool) -> None:
        """Refuse a classifier for a response that is not 0/1."""
        if _is_classifier(self.template) and not binary:
            raise FusionError(
                f"The {role} learner {self.description} is a classifier, but its response is not "
                "0/1. Use a regressor."
            )

    def fit(
        self, features: Any, response: Array, seed: int, weights: Array, groups: Array | None
    ) -> Any:
        """Fit a fresh copy. Random states that the user left open are set from the seed.

        Any splitter within it that asks for groups gets `groups`.
        """
        from sklearn.base import clone

        model = clone(self.template)
        for part in [part for part in _parts(model) if not _is_frozen(part)]:
            if vars(part).get("random_state", 0) is None:
                part.random_state = seed
            if groups is not None and "Group" in type(vars(part).get("cv")).__name__:
                part.cv = _Grouped(part.cv, groups)
        weighted = {} if np.ptp(weights) == 0 else {_weight_keyword(model): weights}
        model.fit(features, response.astype(int) if _is_classifier(model) else response, **weighted)
        if _is_classifier(model) and not hasattr(model, "predict_proba"):
            raise FusionError(
                f"The learner {self.description} has no predict_proba, and class labels are not "
                "probabilities. Wrap it in CalibratedClassifierCV."
            )
        return model


@dataclass
class _Grouped:
    """A group splitter with its groups, which not every estimator's `fit` would pass on."""

    splitter: Any
    groups: Array

    def split(self, x: Any, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.split(x, y, self.groups)

    def get_n_splits(self, x: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(x, y, self.groups)


def predict_mean(model: Any, features: Array | pd.DataFrame) -> Array:
    """A fitted learner's conditional mean: for a classifier, the probability of a 1."""
    if _is_classifier(model):
        classes = np.asarray(getattr(model, "classes_", (0, 1)), dtype=float)
        return np.asarray(model.predict_proba(features))[:, : len(classes)] @ classes
    return np.asarray(model.predict(features), dtype=float).reshape(len(features))


def _parts(value: Any) -> Iterator[Any]:
    """Every estimator and splitter within a learner: in its steps, its grids and its `cv`."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif isinstance(value, type) or not hasattr(value, "__dict__"):
        return
    elif hasattr(value, "get_params"):
        yield value
        if not _is_frozen(value):
            yield from _parts(value.get_params(deep=False))
    elif hasattr(value, "split"):
        yield value


def _is_frozen(part: Any) -> bool:
    return hasattr(part, "__sklearn_clone__") and part.__sklearn_clone__() is part


def _weight_keyword(model: Any) -> str:
    steps = getattr(model, "steps", None)
    return f"{steps[-1][0]}__{_weight_keyword(steps[-1][1])}" if steps else "sample_weight"


def _is_classifier(model: Any) -> bool:
    """The tags alone will not do: a class that lists its mixin last has none."""
    from sklearn.base import ClassifierMixin, is_classifier

    if isinstance(model, ClassifierMixin) or hasattr(model, "predict_proba"):
        return True
    try:
        return bool(is_classifier(model))
    except AttributeError:  # an estimator that does not inherit scikit-learn's tags
        return False
