"""How far the estimate moves if Assumption 3 fails."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from surrofuse.arguments import between, finite_numbers
from surrofuse.arrays import ARMS, Array
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis, Estimate, analyse
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.parameters import effect_table
from surrofuse.inference.wald import critical_value
from surrofuse.models.families import Linear, Logistic
from surrofuse.nuisances.declaration import Terms
from surrofuse.nuisances.fitting import NO_SHIFT, Shift
from surrofuse.nuisances.predictions import Arm

ARM_SHIFTS: dict[str, Callable[[float], Shift]] = {
    "treated": lambda shift: (shift, 0.0),
    "control": lambda shift: (0.0, shift),
}


def shifted_effects(analysis: Analysis, treated: Any, control: Any, alpha: float) -> pd.DataFrame:
    """The estimate and its interval for each pair of shifts."""
    between("alpha", alpha, 0, 1)
    grids = finite_numbers("treated", treated), finite_numbers("control", control)
    shifts: Any = list(itertools.product(*(grid.ravel().tolist() for grid in grids)))
    frame = pd.DataFrame(shifts, columns=["treated", "control"])
    possible = np.array([is_possible(analysis, shift) for shift in shifts])
    estimates = analysis.estimates(list(itertools.compress(shifts, possible)))
    return frame.join(effect_table(estimates, analysis.df, alpha).set_axis(frame.index[possible]))


def is_possible(analysis: Analysis, shift: Shift) -> bool:
    """Whether a shift keeps the trial's means in the family's range, which some links do not."""
    family = analysis.problem.family
    for arm, size in zip(ARMS, shift, strict=True):
        if size and not isinstance(family, Linear | Logistic):
            eta = Arm(analysis.splits[0], arm).trial.eta("outcome")
            with np.errstate(all="ignore"):
                before, after = (family.impossible(family.mean(at)) for at in (eta, eta + size))
            if (after & ~before).any():
                return False
    return True


def tipping_points(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """The shift in one arm at which the estimate, and each end of its interval, is zero."""
    quantile = float(critical_value(alpha, analysis.df))
    quiet = replace(analysis, method=replace(analysis.method, progress=False))

    @functools.cache
    def estimate_at(shift: Shift) -> Estimate:
        return quiet.estimates([shift])[0]

    def limit(arm: str, side: int, size: float) -> float:
        if not is_possible(analysis, ARM_SHIFTS[arm](size)):
            return np.nan
        if side == 0:
            return _effect(analysis, ARM_SHIFTS[arm](size))
        estimate = estimate_at(ARM_SHIFTS[arm](size))
        return float(estimate.effect + side * quantile * estimate.se)

    sides = {"estimate": 0, "ci_lower": -1, "ci_upper": 1}
    points = {
        arm: {
            name: _zero_of(functools.partial(limit, arm, side), rate)
            for name, side in sides.items()
        }
        for arm, rate in rates(analysis).items()
    }
    return pd.DataFrame(points).T.rename_axis("shifted_arm")


def omit_covariates(analysis: Analysis) -> pd.DataFrame:
    """Refit without each covariate in the models that Assumption 3 is about: outcome, selection.

    It stays in the other models, where leaving it out would only add the trial's chance imbalance.
    """
    problem = analysis.problem
    models = {
        name: matrix
        for name, matrix in problem.matrices.items()
        if problem.nuisances[name].terms is Terms.TREATMENT
    }
    estimates = {}
    for column in problem.sample.variables:
        if column not in problem.surrogates and any(m.has(column) for m in models.values()):
            fewer = {name: matrix.without(column) for name, matrix in models.items()}
            reduced = replace(problem, matrices={**problem.matrices, **fewer})
            estimates[column] = _effect(analyse(analysis.equation, reduced, analysis.method))
    frame = pd.Series(estimates, dtype=float).rename_axis("omitted").to_frame("estimate")
    frame["change"] = frame["estimate"] - _effect(analysis)
    for arm, rate in rates(analysis).items():
        frame[f"as_{arm}_shift"] = frame["change"] / rate
    return frame


def default_grid(analysis: Analysis) -> Array:
    """Shifts that reach about to where the estimate is zero."""
    rate = np.mean(np.abs(list(rates(analysis).values())))
    reach = (abs(analysis.estimate.effect) + 2 * analysis.estimate.se) / max(rate, 1e-300)
    bounded = analysis.problem.family.can_separate
    return np.linspace(-1, 1, 11) * (min(reach, 3) if bounded else reach)


def shift_scale(analysis: Analysis) -> str:
    """The unit of a shift, in words."""
    link = type(analysis.problem.family.glm.link).__name__.lower()
    return {"identity": "outcome's units", "logit": "log odds"}.get(link, f"{link} scale")


def rates(analysis: Analysis) -> dict[str, float]:
    """How fast the estimate moves with a small shift in each arm."""
    problem = analysis.problem
    eta = Arm(analysis.splits[0], 1).trial.eta("outcome")
    size = float(np.abs(eta).mean()) or 1.0
    step = 0.01 * (size if isinstance(problem.family, Linear) else min(size, 1.0))
    return {
        arm: (_effect(analysis, shift(step)) - _effect(analysis, shift(-step))) / (2 * step)
        for arm, shift in ARM_SHIFTS.items()
    }


def _effect(analysis: Analysis, shift: Shift = NO_SHIFT) -> float:
    with np.errstate(all="ignore"):
        return float(analysis.shifted(shift).means().mean(axis=0) @ EFFECT)


def _zero_of(function: Callable[[float], float], rate: float) -> float:
    """Search outwards from the straight-line guess. NaN means that no shift reaches zero."""
    start = function(0.0)
    if start == 0 or not abs(rate) > 0:
        return 0.0 if start == 0 else np.nan
    near, far, beyond = 0.0, -0.6 * start / rate, None
    for step in range(30):
        try:
            value = function(far)
        except FusionError:
            value = np.nan
        if value * np.sign(start) <= 0:
            return float(brentq(function, near, far, xtol=1e-9 * abs(far)))
        if np.isnan(value):  # the shift has left the link's domain, so close in on its edge
            beyond = far
        elif beyond is None and step == 7:
            break
        else:
            near = far
        far = 2 * far if beyond is None else (near + beyond) / 2
    return np.nan
