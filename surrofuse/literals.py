"""The values that each option takes, for type checkers and for the checks at run time."""

from typing import TYPE_CHECKING, Literal, TypeVar

AdjustOn = Literal["arm", "trial"]
Alternative = Literal["two-sided", "larger", "smaller"]
CovType = Literal["plugin", "sandwich", "bootstrap"]
IntervalMethod = Literal["normal", "percentile"]
Measure = Literal["risk", "survival", "rmst", "rmtl"]
Missing = Literal["raise", "drop", "impute"]
Score = Literal["selection", "propensity", "participation"]
Study = Literal["rct", "trial", "obs"]
"""The first two are spellings of the trial."""

# An estimator's type carries its `missing`, which decides what `fit` returns.
if TYPE_CHECKING:  # only the checker needs the default, which `typing` has from Python 3.13
    import typing_extensions

    OnMissing = typing_extensions.TypeVar(
        "OnMissing", bound=Missing, default=Literal["raise"], covariant=True
    )
else:
    OnMissing = TypeVar("OnMissing", bound=Missing, covariant=True)
