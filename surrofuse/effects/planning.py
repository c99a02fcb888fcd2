"""Plan a study from a fitted one. Each source's part of the variance falls as one over its size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from surrofuse.arguments import between, one_of, plain_repr
from surrofuse.arrays import Array
from surrofuse.display.numbers import number
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.variance_parts import trial_outcomes_share, trial_share
from surrofuse.inference.wald import ALTERNATIVES, critical_value


@dataclass(frozen=True, repr=False)
class TrialSize:
    """The smallest trial that reaches a target.

    Attributes
    ----------
    n_rct : int or None
        None if no trial is large enough.
    n_obs : float
        The observational size that was assumed.
    se : float
        The standard error that the target needs.
    floor : float
        The standard error with an infinite trial, which is the observational part alone.
    least_n_obs : int
        The observational size below which no trial is large enough.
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
                f"{given}, a trial of {self.n_rct:,} gives a standard error of {number(self.se)}."
            )
        return (
            f"No trial is large enough: the target needs a standard error of {number(self.se)}.\n"
            f"{given}, their part of the variance sets a floor of {number(self.floor)}.\n"
            f"It takes at least {self.least_n_obs:,} of them to bring the target within reach."
        )


@dataclass(frozen=True)
class Forecast:
    """SE² = trial / n1 + obs / n0 + followed / m, with the present sizes as defaults."""

    trial: float
    obs: float
    followed: float
    n_rct: int
    n_obs: int
    n_followed: int
    """m, for a fit that is targeted on the trial, and otherwise 0."""

    @classmethod
    def of(cls, analysis: Analysis) -> Forecast:
        """Split a fit's variance between its sources."""
        sample, share = analysis.problem.sample, trial_share(analysis)
        variance, n1, n0 = float(analysis.estimate.se) ** 2, sample.n_rct, sample.n_obs
        n0 += (
            sample.follow_up.left_out if sample.follow_up else 0
        )  # a new study would have them too
        own, m = min(trial_outcomes_share(analysis), share), len(sample.followed())
        m *= analysis.problem.targets_trial
        return cls(
            (share - own) * variance * n1,
            (1 - share) * variance * n0,
            own * variance * m,
            n1,
            n0,
            m,
        )

    def se(self, n_rct: Any, n_obs: Any, n_followed: Any) -> Any:
        """The standard error at other sizes, which may be arrays."""
        sizes = _size("n_rct", n_rct, self.n_rct), _size("n_obs", n_obs, self.n_obs)
        if n_followed is None:
            return _unwrap(np.sqrt(self._per_trial_row / sizes[0] + self.obs / sizes[1]))
        if not self.n_followed:
            raise FusionError(
                "n_followed= is for a fit that uses the trial's own outcomes. Fit "
                "TMLE(target_on='trial'), or remove it."
            )
        if ((m := _size("n_followed", n_followed, 0)) > sizes[0]).any():
            raise FusionError("n_followed exceeds the trial's rows. Lower it, or raise n_rct.")
        return _unwrap(np.sqrt(self.trial / sizes[0] + self.obs / sizes[1] + self.followed / m))

    @property
    def _per_trial_row(self) -> float:
        """The trial's whole part, if the same share of it is followed."""
        return self.trial + self.followed * self.n_rct / max(self.n_followed, 1)

    def trial_size(self, se: float, n_obs: Any) -> TrialSize:
        """The trial that gives that standard error."""
        size = self.n_obs if n_obs is None else n_obs
        if not (isinstance(size, float) and size == np.inf):
            size = between("n_obs", size, low=0)
        room = se**2 - self.obs / size
        n_rct = max(math.ceil(self._per_trial_row / room), 4) if room > 0 else None
        return TrialSize(n_rct, size, se, math.sqrt(self.obs / size), int(self.obs / se**2) + 1)


def power_of(signal: Any, alpha: float, alternative: str) -> Any:
    """The power of the Wald test when the effect is `signal` standard errors."""
    two_sided = one_of("alternative", alternative, ALTERNATIVES) == "two-sided"
    bar = critical_value(alpha, np.inf, sides=1 + two_sided)
    above, below = ndtr(signal - bar), ndtr(-signal - bar)
    return _unwrap({"two-sided": above + below, "larger": above, "smaller": below}[alternative])


def se_for_power(effect: float, power: float, alpha: float, alternative: str) -> float:
    """The standard error at which the test has that power."""
    between("power", power, between("alpha", alpha, 0, 1), 1)
    sign = np.sign(between("effect", effect))
    if power_of(50 * sign, alpha, alternative) < power:
        raise FusionError(
            f"No study has that power for effect={effect} with alternative={alternative!r}. "
            "Pass an effect that is not zero, on the side that is tested."
        )
    return abs(effect) / brentq(lambda z: power_of(sign * z, alpha, alternative) - power, 0, 50)


def _size(name: str, value: Any, default: int) -> Array:
    sizes = np.asarray(default if value is None else value)
    if sizes.dtype.kind not in "iuf" or not (sizes > 0).all():
        raise FusionError(f"{name}={plain_repr(value)} cannot be used. Pass a positive size.")
    return sizes


def _unwrap(values: Any) -> Any:
    return float(values) if np.ndim(values) == 0 else values
