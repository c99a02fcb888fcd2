"""The allowed values of each option, which type checkers and the checks at run time both use."""

from typing import TYPE_CHECKING, Literal, TypeVar

AdjustOn = Literal["arm", "trial"]
Alternative = Literal["two-sided", "larger", "smaller"]
CovType = Literal["plugin", "sandwich", "bootstrap"]
IntervalMethod = Literal["normal", "percentile"]
Measure = Literal["risk", "survival", "rmst", "rmtl"]
Missing = Literal["raise", "drop", "impute"]
Score = Literal["selection", "propensity", "participation"]
Study = Literal["rct", "trial", "obs"]
"""The values "rct" and "trial" both mean the trial, and "obs" the observational study."""

# An estimator's type records its `missing` option in the type variable `OnMissing`. A type checker
# can then tell whether `fit` returns a single result or one that is pooled over imputations.
if TYPE_CHECKING:
    # Only a type checker needs the default, which `typing` does not support before Python 3.13.
    import typing_extensions

    OnMissing = typing_extensions.TypeVar(
        "OnMissing", bound=Missing, default=Literal["raise"], covariant=True
    )
else:
    OnMissing = TypeVar("OnMissing", bound=Missing, covariant=True)
