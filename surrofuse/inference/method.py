"""How a fit computes its variance, as the user chose it in `fit`."""

from dataclasses import dataclass
from enum import Enum, auto


class Fallback(Enum):
    """A reason why the sandwich replaces a default plug-in variance."""

    SEPARATION = auto()
    MODEL_VARIANCE = auto()
    SMALL_ARM = auto()


@dataclass(frozen=True)
class Method:
    """The arguments of `fit`, once they have been checked."""

    cov_type: str
    small_sample: bool
    n_boot: int
    by_default: bool = False
    """Whether `cov_type` was left to the package."""
    fell_back: Fallback | None = None
    """Why the sandwich replaces a default plug-in variance, if it does."""
    seed: int = 0
    n_jobs: int | None = 1
    progress: bool | None = False
