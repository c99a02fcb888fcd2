"""The results of IPW, which add the pieces of Theorem 3."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from surrofuse.arrays import weighted_gram
from surrofuse.errors import ARM_NAMES
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.influence import direct_influence
from surrofuse.results.fusion_results import FusionResults


class IPWResults(FusionResults):
    """`FusionResults`, with the pieces of V_obs = ρ·B1ᵀI(κ)⁻¹B1 and V2 → B2ᵀI(γ)⁻¹B2.

    Vectors and matrices are labelled by term, as in "x1 [treated]" for a fit in one arm.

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
        """ρ = n1/n0."""
        sample = self._analysis.problem.sample
        return sample.n_rct / sample.n_obs

    @property
    def B1(self) -> pd.Series:
        """The trial mean of w·∂h/∂κ: how the estimate moves with the outcome's coefficients."""
        return self._pieces["outcome"][0].rename("B1")

    @property
    def B2(self) -> pd.Series | None:
        """Minus the estimate's derivative by the propensity's coefficients; None if it is known."""
        pieces = self._pieces.get("propensity")
        return None if pieces is None else -pieces[0].rename("B2")

    @property
    def outcome_information(self) -> pd.DataFrame:
        """I(κ): the outcome model's Fisher information for each observational row."""
        return self._pieces["outcome"][1] / self._analysis.problem.sample.n_obs

    @property
    def propensity_information(self) -> pd.DataFrame | None:
        """I(γ): the propensity model's Fisher information for each trial row; None if known."""
        pieces = self._pieces.get("propensity")
        return None if pieces is None else pieces[1] / self._analysis.problem.sample.n_rct

    @cached_property
    def _pieces(self) -> dict[str, tuple[pd.Series, pd.DataFrame]]:
        """Each role's gradient and total information, for the user's own columns."""
        fits = self._analysis.splits[0]
        slopes = direct_influence(self._analysis.equation, fits).slopes
        parts: dict[str, list] = {}
        for fit in (fit for fit in fits if isinstance(fit, RegressionFit)):
            block, glm, kept = fit.block, fit.glm, fit.block.matrix.as_shown(fit.block.basis.kept)
            weights = glm.weights * glm.family.fisher(glm.eta(block.regressors))
            fisher = weighted_gram(block.matrix.values[np.ix_(block.rows, kept)], weights)
            fisher /= glm.dispersion(block.regressors)
            arm = "" if block.arm is None else f" [{ARM_NAMES[block.arm]}]"
            labels = [block.matrix.names[j] + arm for j in kept]
            on_basis = EFFECT @ fit.gradient(slopes[fit])
            gradient = pd.Series(np.linalg.solve(block.basis.transform[kept].T, on_basis), labels)
            parts.setdefault(block.name, []).append((gradient, fisher))
        pieces = {}
        for role, entries in parts.items():
            gradients, informations = zip(*entries, strict=True)
            joined = pd.concat(gradients)
            pieces[role] = (
                joined,
                pd.DataFrame(block_diag(*informations), joined.index, joined.index),
            )
        return pieces
