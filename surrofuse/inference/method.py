"""Record how a fit computes its variance, as the user chose it in `fit`."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, get_args

from surrofuse.arguments import check_choice
from surrofuse.errors import FusionError, format_values
from surrofuse.literals import CovType

_ROBUST_ADVICE = (
    "The equivalent is cov_type='sandwich', which is robust to unequal variances and allows for "
    "every fitted model. It has a small-sample correction unless you pass small_sample=False."
)
_STATSMODELS_COV_TYPES = {
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3", "robust"), _ROBUST_ADVICE),
    "cluster": (
        "The equivalent is cov_type='sandwich', with the clusters named on the design: "
        "FusionDesign(..., cluster='id')."
    ),
    "nonrobust": (
        "The nearest equivalent is cov_type='plugin', which assumes that the models are correctly "
        "specified."
    ),
}
"""Advice for a `cov_type` that a user of statsmodels may type from habit, in lower case."""


class Fallback(Enum):
    """A reason why the sandwich replaces a default plug-in variance."""

    SEPARATION = auto()
    """A model separates, so the plug-in variance is near zero or enormous."""
    MODEL_VARIANCE = auto()
    """The residuals contradict the variance function that the outcome model assumes."""
    SMALL_ARM = auto()
    """An arm is so small that it needs the sandwich's small-sample corrections."""


@dataclass(frozen=True)
class VarianceMethod:
    """The arguments of `fit`, once they have been checked."""

    cov_type: str
    """The variance method: "plugin", "sandwich" or "bootstrap"."""
    small_sample: bool
    """Whether to make the small-sample corrections."""
    n_boot: int
    """The number of resamples, which only the bootstrap uses."""
    is_default: bool = False
    """Whether the user left the choice of `cov_type` to the package."""
    fallback_reason: Fallback | None = None
    """Why the sandwich replaces a default plug-in variance, if it does."""
    seed: int = 0
    """The seed of the bootstrap's resamples, or of the folds of cross-fitting."""
    n_jobs: int | None = 1
    progress: bool | None = False


def check_cov_type(cov_type: Any) -> None:
    """Raise an error for an unknown `cov_type`. For one of statsmodels', name the equivalent."""
    choices = get_args(CovType)
    if isinstance(cov_type, str) and cov_type.lower() in _STATSMODELS_COV_TYPES:
        advice = _STATSMODELS_COV_TYPES[cov_type.lower()]
        raise FusionError(f"cov_type={cov_type!r} is not one of {format_values(choices)}. {advice}")
    check_choice("cov_type", cov_type, choices)
