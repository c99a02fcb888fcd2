"""Record how a fit computes its variance, as the user chose it in `fit`."""

from dataclasses import dataclass
from enum import Enum, auto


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
