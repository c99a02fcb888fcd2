"""Define the results of `IPW`, which also give the terms of the paper's Theorem 3."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from surrofuse.arrays import weighted_gram
from surrofuse.errors import ARM_NAMES
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import Slopes
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.variance_methods.influence import direct_influence
from surrofuse.results.fusion_results import FusionResults


class _VarianceTerms(NamedTuple):
    """What the variance formula needs from one model with p coefficients."""

    gradient: pd.Series
    """The derivative of the estimated effect by the coefficients, of shape (p,)."""
    information: pd.DataFrame
    """The Fisher information summed over the model's rows, of shape (p, p)."""


class IPWResults(FusionResults):
    """The results of inverse probability weighting (IPW), with the terms of its variance.

    It has everything that `FusionResults` has. By the paper's Theorem 3, the variance for a trial
    of n1 rows is::

        n1·SE² = V1 − V2 + V_obs,   V_obs = ρ·B1ᵀI(κ)⁻¹B1,   V2 → B2ᵀI(γ)⁻¹B2 in large samples

    where κ is the outcome model's coefficients and γ is the propensity model's. Vectors and
    matrices are labelled by term. For a model that is fitted in each arm, a label also names the
    arm, as in "x1 [treated]".

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> import numpy as np
    >>> fit = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2").fit()
    >>> v_obs = fit.rho * fit.B1 @ np.linalg.solve(fit.outcome_information, fit.B1)
    >>> print(f"{v_obs:.4f}", f"{fit.variance_components['V_obs']:.4f}")
    3.4636 3.4636
    """

    @property
    def rho(self) -> float:
        """The ratio ρ of the number of trial rows to the number of observational rows."""
        sample = self._analysis.problem.sample
        return sample.n_rct / sample.n_obs

    @property
    def B1(self) -> pd.Series:
        """The derivative of the estimated effect by the outcome model's coefficients κ.

        It is the trial mean of w·∂h/∂κ, where h is the predicted outcome and w is its inverse
        probability weight, which is negative in the control arm.
        """
        return self._terms["outcome"].gradient.rename("B1")

    @property
    def B2(self) -> pd.Series | None:
        """Minus the derivative of the estimated effect by the propensity model's coefficients γ.

        It is None if the propensity score is known.
        """
        if "propensity" not in self._terms:
            return None
        return -self._terms["propensity"].gradient.rename("B2")

    @property
    def outcome_information(self) -> pd.DataFrame:
        """The outcome model's Fisher information I(κ), per observational row."""
        return self._terms["outcome"].information / self._analysis.problem.sample.n_obs

    @property
    def propensity_information(self) -> pd.DataFrame | None:
        """The propensity model's Fisher information I(γ), per trial row.

        It is None if the propensity score is known.
        """
        if "propensity" not in self._terms:
            return None
        return self._terms["propensity"].information / self._analysis.problem.sample.n_rct

    @cached_property
    def _terms(self) -> dict[str, _VarianceTerms]:
        """The gradient and the information of each regression model, by the model's name."""
        fits = self._analysis.splits[0]  # IPW is never cross-fitted, so it has one set of fits.
        slopes = direct_influence(self._analysis.equation, fits).slopes
        terms_by_model = defaultdict(list)
        for fit in fits:
            if isinstance(fit, RegressionFit):
                terms_by_model[fit.submodel.name].append(_compute_terms(fit, slopes[fit]))
        return {name: _join_arms(by_arm) for name, by_arm in terms_by_model.items()}


def _compute_terms(fit: RegressionFit, slopes: Slopes) -> _VarianceTerms:
    """Return one fit's gradient and information, for the columns of the user's formula.

    `slopes` has the derivatives of the two arm means by the fit's predictions.
    """
    submodel = fit.submodel
    glm = fit.glm
    # Redundant columns are omitted, and the others are put in the order that the user expects.
    columns = submodel.matrix.in_display_order(submodel.basis.independent_columns)
    arm_suffix = "" if submodel.arm is None else f" [{ARM_NAMES[submodel.arm]}]"
    labels = [submodel.matrix.names[j] + arm_suffix for j in columns]

    working_weights = glm.weights * glm.family.fisher(glm.eta(submodel.regressors))
    information = weighted_gram(
        submodel.matrix.values[np.ix_(submodel.rows, columns)], working_weights
    )
    information /= glm.dispersion(submodel.regressors)

    # The model was fitted on an orthonormal basis X·A of the columns X, where A is `transform`.
    # By the chain rule, the gradient on the basis is Aᵀ times the gradient on the columns.
    gradient_on_basis = EFFECT @ fit.gradient(slopes)
    gradient = np.linalg.solve(submodel.basis.transform[columns].T, gradient_on_basis)
    return _VarianceTerms(pd.Series(gradient, labels), pd.DataFrame(information, labels, labels))


def _join_arms(by_arm: list[_VarianceTerms]) -> _VarianceTerms:
    """Join a model's fits in the arms. They share no rows, so the information is block diagonal."""
    gradient = pd.concat([terms.gradient for terms in by_arm])
    information = block_diag(*(terms.information.to_numpy() for terms in by_arm))
    return _VarianceTerms(gradient, pd.DataFrame(information, gradient.index, gradient.index))
