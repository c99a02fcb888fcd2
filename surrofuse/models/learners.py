"""A scikit-learn regressor, classifier or pipeline in the place of a GLM."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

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

    def check_response(self, role: str, binary: bool) -> None:
        """Refuse a classifier that cannot give this nuisance's conditional mean."""
        if not _is_classifier(self.template):
            return
        if not binary:
            raise FusionError(
                f"The {role} learner {self.description} is a classifier, but its response is not "
                "0/1. Use a regressor."
            )
        if not hasattr(self.template, "predict_proba"):
            raise FusionError(
                f"The {role} learner {self.description} has no predict_proba, and class labels "
                "are not probabilities. Wrap it in CalibratedClassifierCV."
            )

    def fit(self, features: Array, response: Array, seed: int) -> Any:
        """Fit a fresh copy. Random states that the user left open are set from the seed."""
        from sklearn.base import clone

        model = clone(self.template)
        open_states = {
            name: seed
            for name, value in model.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        }
        model.set_params(**open_states)
        model.fit(features, response.astype(int) if _is_classifier(model) else response)
        return model


def predict_mean(model: Any, features: Array) -> Array:
    """A fitted learner's conditional mean: for a classifier, the probability of a 1."""
    if _is_classifier(model):
        classes = np.asarray(model.classes_, dtype=float)
        return model.predict_proba(features)[:, : len(classes)] @ classes
    return np.asarray(model.predict(features), dtype=float).reshape(len(features))


def _is_classifier(model: Any) -> bool:
    from sklearn.base import is_classifier

    try:
        return bool(is_classifier(model))
    except AttributeError:  # an estimator that does not inherit scikit-learn's tags
        return hasattr(model, "predict_proba")
