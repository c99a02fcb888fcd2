"""Plan a new study from a fitted one: forecast its standard error and power, or find its size.

The fit's variance is split into parts, each of which falls as one over its number of rows:

    SE² = trial_part / n_rct + obs_part / n_obs + followed_part / n_followed.

"Followed" rows are the trial's rows that have an observed outcome. Their part is zero unless the
estimate uses those outcomes, as it does with `target_on="trial"`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from surrofuse.arguments import check_between, check_choice, describe_value
from surrofuse.arrays import Array
from surrofuse.display.numbers import format_number
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.variance_parts import trial_outcomes_share, trial_share
from surrofuse.inference.wald import ALTERNATIVES, critical_value

MIN_TRIAL_ROWS = 4
"""The smallest trial that is ever proposed."""
MAX_SIGNAL = 50
"""The largest effect, in standard errors, that is searched for a given power."""


@dataclass(frozen=True, repr=False)
class TrialSize:
    """The smallest trial that reaches a target.

    Attributes
    ----------
    n_rct : int or None
        The number of trial rows that is needed, or None if no trial is large enough.
    n_obs : float
        The number of observational rows that was assumed.
    se : float
        The standard error that the target needs.
    floor : float
        The standard error with an infinite trial, which is the observational part alone.
    least_n_obs : int
        The number of observational rows below which no trial is large enough.
    """

    n_rct: int | None
    n_obs: float
    se: float
    floor: float
    least_n_obs: int

    def __repr__(self) -> str:
        size = "unlimited" if self.n_obs == np.inf else f"{self.n_obs:,.0f}"
        given = f"With {size} observational rows"
        if self.n_rct is not None:
            return (
                f"{given}, a trial of {self.n_rct:,} gives a standard error of "
                f"{format_number(self.se)}."
            )
        return (
            "No trial is large enough: the target needs a standard error of "
            f"{format_number(self.se)}.\n"
            f"{given}, the standard error cannot fall below {format_number(self.floor)}.\n"
            f"The target needs at least {self.least_n_obs:,} observational rows."
        )


@dataclass(frozen=True)
class Forecast:
    """The three parts of the variance in the module's equation, and the fitted study's sizes."""

    trial_part: float
    obs_part: float
    followed_part: float
    n_rct: int
    n_obs: int
    n_followed: int
    """This is 0 if the estimate does not use the trial's outcomes."""

    @classmethod
    def from_analysis(cls, analysis: Analysis) -> Forecast:
        """Split a fit's variance into its parts."""
        sample = analysis.problem.sample
        n_obs = sample.n_obs
        if sample.follow_up is not None:
            # A new study would also have rows that end before the surrogates are measured.
            n_obs += sample.follow_up.n_excluded_at_landmark
        n_followed = len(sample.trial_rows_with_outcome()) if analysis.problem.targets_trial else 0

        variance = float(analysis.estimate.se) ** 2
        # These shares of the variance come from all the trial's rows, and from the residuals of its
        # followed rows. The first includes the second. Rounding can take a share just above 1.
        whole_trial_share = min(trial_share(analysis), 1.0)
        followed_share = min(trial_outcomes_share(analysis), whole_trial_share)
        if analysis.problem.targets_trial:
            # This standard error is conditional on the observational study. The variance that no
            # trial row accounts for is the small-sample correction for having few outcomes.
            followed_share += 1 - whole_trial_share
            whole_trial_share = 1.0
        return cls(
            trial_part=max(whole_trial_share - followed_share, 0) * variance * sample.n_rct,
            obs_part=(1 - whole_trial_share) * variance * n_obs,
            followed_part=followed_share * variance * n_followed,
            n_rct=sample.n_rct,
            n_obs=n_obs,
            n_followed=n_followed,
        )

    def se(self, n_rct: Any, n_obs: Any, n_followed: Any) -> Any:
        """Forecast the standard error at other sizes, which may be arrays.

        If a study's size is None, the fitted size is used. If `n_followed` is None, the same share
        of the trial is followed as in the fit.
        """
        n_rct = _check_sizes("n_rct", self.n_rct if n_rct is None else n_rct)
        n_obs = _check_sizes("n_obs", self.n_obs if n_obs is None else n_obs)
        if n_followed is None:
            variance = self._whole_trial_part / n_rct + self.obs_part / n_obs
            return _scalar_or_array(np.sqrt(variance))

        if self.n_followed == 0:
            raise FusionError(
                "n_followed= is for a fit that uses the trial's own outcomes. Fit "
                "TMLE(target_on='trial'), or remove n_followed=."
            )
        n_followed = _check_sizes("n_followed", n_followed)
        if (n_followed > n_rct).any():
            raise FusionError(
                "n_followed exceeds the number of trial rows. Lower n_followed, or raise n_rct."
            )
        variance = self.trial_part / n_rct + self.obs_part / n_obs + self.followed_part / n_followed
        return _scalar_or_array(np.sqrt(variance))

    @property
    def _whole_trial_part(self) -> float:
        """The coefficient of 1/n_rct, if the same share of the trial is always followed."""
        return self.trial_part + self.followed_part * self.n_rct / max(self.n_followed, 1)

    def trial_size(self, se: float, n_obs: Any) -> TrialSize:
        """Find the smallest trial that gives this standard error. `n_obs` may be infinite."""
        if n_obs is None:
            n_obs = self.n_obs
        is_unlimited = isinstance(n_obs, float) and n_obs == np.inf
        if not is_unlimited:
            n_obs = check_between("n_obs", n_obs, low=0)

        obs_variance = self.obs_part / n_obs
        variance_left_for_trial = se**2 - obs_variance
        n_rct = None
        if variance_left_for_trial > 0:
            n_rct = max(math.ceil(self._whole_trial_part / variance_left_for_trial), MIN_TRIAL_ROWS)
        least_n_obs = int(self.obs_part / se**2) + 1
        return TrialSize(n_rct, n_obs, se, floor=math.sqrt(obs_variance), least_n_obs=least_n_obs)


def wald_power(signal: Any, alpha: float, alternative: str) -> Any:
    """Return the power of the Wald test when the true effect is `signal` standard errors."""
    is_two_sided = check_choice("alternative", alternative, ALTERNATIVES) == "two-sided"
    critical = critical_value(alpha, np.inf, sides=2 if is_two_sided else 1)
    above = ndtr(signal - critical)
    below = ndtr(-signal - critical)
    by_alternative = {"two-sided": above + below, "larger": above, "smaller": below}
    return _scalar_or_array(by_alternative[alternative])


def se_for_power(effect: float, power: float, alpha: float, alternative: str) -> float:
    """Return the standard error at which the Wald test has this power against this effect."""
    lowest_power = check_between("alpha", alpha, 0, 1)
    check_between("power", power, lowest_power, 1)
    sign = np.sign(check_between("effect", effect))

    def excess_power(signal: float) -> float:
        return wald_power(sign * signal, alpha, alternative) - power

    if excess_power(MAX_SIGNAL) < 0:
        raise FusionError(
            f"No study has that power for effect={effect} with alternative={alternative!r}. "
            "Pass an effect that is not zero, on the side that is tested."
        )
    return abs(effect) / brentq(excess_power, 0, MAX_SIGNAL)


def _check_sizes(name: str, value: Any) -> Array:
    """Return an argument as an array, or raise an error unless it holds positive numbers."""
    sizes = np.asarray(value)
    if sizes.dtype.kind not in "iuf" or not (sizes > 0).all():
        raise FusionError(f"{name}={describe_value(value)} cannot be used. Pass a positive size.")
    return sizes


def _scalar_or_array(values: Any) -> Any:
    """Turn a NumPy scalar into a Python float, and leave an array as it is."""
    return float(values) if np.ndim(values) == 0 else values
