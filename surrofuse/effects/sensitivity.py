"""How far the estimate moves if Assumption 3 fails."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, finite_numbers
from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.effects.stacks import Stack, Stacks
from surrofuse.errors import FusionError
from surrofuse.fitting.fitted_nuisances import NO_SHIFT, Shift
from surrofuse.inference.analysis import Analysis, analyse
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.models.families import Linear, Logistic
from surrofuse.nuisances.quantities import Arm
from surrofuse.parallel import with_progress
from surrofuse.problem.nuisance import Terms
from surrofuse.problem.problem import Problem

ARM_SHIFTS: dict[str, Callable[[float], Shift]] = {
    "treated": lambda shift: (shift, 0.0),
    "control": lambda shift: (0.0, shift),
}
POOLED_TOGETHER = 64
"""A table of shifts needs no covariance between them, which would grow as their number squared."""


def check_shiftable(problem: Problem) -> None:
    """A shift is a breach of an assumption about the observational study."""
    if problem.targets_trial:
        raise FusionError(
            "With target_on='trial' the estimate assumes nothing of the observational study, so "
            "there is no shift to try: the trial's own outcomes would undo it. For how much a "
            "bounded bias in that study would matter, use borrow(), or ask a fit with "
            "target_on='obs'."
        )


def shifted_effects(fits: FitSet, treated: Any, control: Any, alpha: float) -> pd.DataFrame:
    """The estimate and its interval for each pair of shifts."""
    between("alpha", alpha, 0, 1)
    check_shiftable(fits.problem)
    grids = finite_numbers("treated", treated), finite_numbers("control", control)
    shifts: Any = list(itertools.product(*(grid.ravel().tolist() for grid in grids)))
    frame = pd.DataFrame(shifts, columns=["treated", "control"])
    possible = np.array([is_possible(fits, shift) for shift in shifts])
    effects = _effects_or_nan(fits, list(itertools.compress(shifts, possible)), alpha)
    return frame.join(effects.set_axis(frame.index[possible]))


def _effects_or_nan(fits: FitSet, shifts: Sequence[Shift], alpha: float) -> pd.DataFrame:
    """Return `effects_under` the shifts, with NaN for each shift that is too large to compute.

    The fit itself succeeded, so a failure here is caused by a shift: the predictions overflow, or
    they lose all their variation to rounding. Shifts are computed together because they share
    much work, so the ones that fail are found by halving the list.
    """
    try:
        return effects_under(fits, shifts, alpha)
    except RefitError:
        raise
    except FusionError:
        if len(shifts) <= 1:
            columns = ["estimate", "se", "ci_lower", "ci_upper"]
            return pd.DataFrame(np.nan, range(len(shifts)), columns)
    middle = len(shifts) // 2
    halves = [shifts[:middle], shifts[middle:]]
    return pd.concat([_effects_or_nan(fits, half, alpha) for half in halves])


def effects_under(fits: FitSet, shifts: Sequence[Shift], alpha: float) -> pd.DataFrame:
    """The effect and its interval under each shift, pooled over any imputations."""
    moved = np.array([shift != NO_SHIFT for shift in shifts], dtype=bool)
    wanted = list(itertools.compress(shifts, moved))

    def effects(stack: Stack) -> Iterator[tuple[Array, float]]:
        for each, under in zip(stack.members, stack.effects(wanted), strict=True):
            own = np.tile([each.estimate.effect, each.estimate.se], (len(shifts), 1))
            own[moved] = under
            yield own, each.df

    found, tables = Stacks.of(fits, len(wanted)).each(effects), []
    for start in range(0, max(len(shifts), 1), POOLED_TOGETHER):
        run = slice(start, start + POOLED_TOGETHER)
        labels = range(len(shifts))[run]
        parts = (Estimates.of(labels, own[run, 0], np.diag(own[run, 1]), df) for own, df in found)
        tables.append(interval_table(Estimates.pooled(parts), alpha))
    return pd.concat(tables)


def is_possible(fits: FitSet, shift: Shift) -> bool:
    """Whether a shift keeps the trial's means in the family's range, which some links do not."""
    family = fits.problem.family
    shifted_arms = [(arm, size) for arm, size in zip(ARMS, shift, strict=True) if size]
    if not shifted_arms or isinstance(family, Linear | Logistic):
        return True
    for analysis in fits:
        for arm, size in shifted_arms:
            eta = Arm(analysis.splits[0], arm).trial.eta("outcome")
            with np.errstate(all="ignore"):
                before, after = (family.impossible(family.mean(at)) for at in (eta, eta + size))
            if (after & ~before).any():
                return False
    return True


def omit_covariates(analysis: Analysis) -> pd.DataFrame:
    """Refit without each covariate in the models that Assumption 3 is about: outcome, selection.

    It stays in the other models, where leaving it out would only add the trial's chance imbalance.
    """
    check_shiftable(problem := analysis.problem)
    models = {
        name: matrix
        for name, matrix in problem.matrices.items()
        if problem.nuisances[name].formula.terms is Terms.TREATMENT
    }
    estimates = {}
    quiet = replace(analysis.method, progress=False)
    for column in with_progress(problem.sample.variables, "Covariates", analysis.method.progress):
        if column not in problem.surrogates and any(m.has(column) for m in models.values()):
            fewer = {name: matrix.without(column) for name, matrix in models.items()}
            reduced = replace(problem, matrices={**problem.matrices, **fewer})
            estimates[column] = _single_effect(analyse(analysis.equation, reduced, quiet))
    frame = pd.Series(estimates, dtype=float).rename_axis("omitted").to_frame("estimate")
    frame["change"] = frame["estimate"] - _single_effect(analysis)
    for arm, rate in rates(analysis, partial(_single_effect, analysis)).items():
        frame[f"as_{arm}_shift"] = frame["change"] / rate
    return frame


def shift_reach(fits: FitSet) -> float:
    """A shift that takes the estimate about two standard errors past zero."""
    # It only chooses a grid, so one imputation's rate will do.
    by_arm = rates(fits.first, partial(_single_effect, fits.first))
    rate = np.mean(np.abs(list(by_arm.values())))
    fitted = fits.parameters
    reach = (abs(fitted.values[0]) + 2 * fitted.se[0]) / max(rate, 1e-300)
    return float(min(reach, 3) if fits.problem.family.can_separate else reach)


def shifted_surface(fits: FitSet, treated: Any, control: Any, alpha: float) -> pd.DataFrame:
    """`shifted_effects` on a grid that contours can be drawn on."""
    grids = [
        np.linspace(-1, 1, 11) * shift_reach(fits) if grid is None else grid
        for grid in (treated, control)
    ]
    if min(len(np.unique(grid)) for grid in grids) < 2:
        raise FusionError("A contour needs at least 2 shifts in each of treated= and control=.")
    return shifted_effects(fits, grids[0], grids[1], alpha)


def shift_link(problem: Problem) -> str:
    """Return the name of the link on whose scale a shift is made, such as "identity" or "logit"."""
    return type(problem.family.glm.link).__name__.lower()


def shift_scale(problem: Problem) -> str:
    """The unit of a shift, in words."""
    link = shift_link(problem)
    return {"identity": "outcome's units", "logit": "log odds"}.get(link, f"{link} scale")


def rates(analysis: Analysis, effect_under: Callable[[Shift], float]) -> dict[str, float]:
    """Return how fast `effect_under` moves with a small shift in each arm.

    `analysis` only sets the size of that small shift.
    """
    problem = analysis.problem
    check_shiftable(problem)
    eta = Arm(analysis.splits[0], 1).trial.eta("outcome")
    size = float(np.abs(eta).mean()) or 1.0
    step = 0.01 * (size if isinstance(problem.family, Linear) else min(size, 1.0))
    return {
        arm: (effect_under(shift(step)) - effect_under(shift(-step))) / (2 * step)
        for arm, shift in ARM_SHIFTS.items()
    }


@np.errstate(all="ignore")
def _single_effect(analysis: Analysis, shift: Shift = NO_SHIFT) -> float:
    """Return one analysis's estimate under a shift, without its variance."""
    return float((Stack((analysis,)).means(shift) @ EFFECT)[0])


def effect_at(fits: FitSet, shift: Shift) -> float:
    """The estimate alone, under a shift."""
    with np.errstate(all="ignore"):
        return float(np.mean(Stacks.of(fits, 1).each(lambda stack: stack.means(shift) @ EFFECT)))
