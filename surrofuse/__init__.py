"""Estimate a treatment's long-term effect from a trial's surrogates and an observational study.

The method is that of Hu, Zhou and Wu. The public names are listed in `__all__`, here and in
`surrofuse.simulation`. Every other module is internal and may change.

>>> import surrofuse as sf
>>> rct, obs = sf.simulation.paper_case(1).draw(n_rct=200, n_obs=500, seed=1)
>>> design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
>>> sf.TMLE(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
<FusionResults: TMLE, ate = ...>
"""

from surrofuse import simulation
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    FusionError,
    FusionWarning,
    InferenceWarning,
    InputWarning,
    OutcomeWarning,
    OverlapWarning,
    SeparationWarning,
)
from surrofuse.estimators.doubly_robust import DoublyRobust
from surrofuse.estimators.ipw import IPW
from surrofuse.estimators.surrogate_index import SurrogateIndex
from surrofuse.estimators.tmle import TMLE
from surrofuse.models.registry import register_model
from surrofuse.results.borrow import borrow
from surrofuse.results.compare import compare
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.pooled_results import PooledResults, pool

__version__ = "0.4.0"

__all__ = [
    "IPW",
    "TMLE",
    "AssumptionWarning",
    "ConvergenceWarning",
    "DoublyRobust",
    "FusionDesign",
    "FusionError",
    "FusionResults",
    "FusionWarning",
    "InferenceWarning",
    "InputWarning",
    "OutcomeWarning",
    "OverlapWarning",
    "PooledResults",
    "SeparationWarning",
    "SurrogateIndex",
    "borrow",
    "compare",
    "pool",
    "register_model",
    "simulation",
]
