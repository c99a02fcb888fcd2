"""Join an estimator's equation to its fitted nuisance models, as the input of every variance.

A split is one set of fitted nuisance models. There is one split, unless cross-fitting is repeated.
A learner is a machine-learning model that replaces a GLM.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import Equation, evaluate_equation
from surrofuse.inference.method import VarianceMethod
from surrofuse.inference.variance_methods.covariance import Covariance
from surrofuse.inference.variance_methods.plugin import plugin_covariance
from surrofuse.problem.problem import Problem


@dataclass(frozen=True)
class FittedEquation:
    """An equation, the fitted nuisance models of each split, and the choice of variance."""

    equation: Equation
    splits: tuple[FittedNuisances, ...]
    method: VarianceMethod

    @property
    def problem(self) -> Problem:
        """The rows, matrices and options."""
        return self.splits[0].problem

    @property
    def clustered(self) -> bool:
        """Whether there are clusters, and the variance respects them."""
        return self.problem.sample.cluster is not None and not self.uses_papers_formula

    @property
    def uses_papers_formula(self) -> bool:
        """Whether the variance is Hu, Zhou and Wu's plug-in formula, which trusts the GLMs."""
        return self.method.cov_type == "plugin" and not self.problem.options.learners

    @np.errstate(all="ignore")
    def compute_means(self) -> Array:
        """Return the treated and the control mean of each split, with shape (n_splits, ..., 2)."""
        weights = self.problem.sample.weights
        return np.stack([evaluate_equation(self.equation, split, weights) for split in self.splits])

    @cached_property
    @np.errstate(all="ignore")
    def first_plugin_covariance(self) -> Covariance:
        """The first split's plug-in covariance, cached because it is both checked and reported."""
        return plugin_covariance(self.equation, self.splits[0])
