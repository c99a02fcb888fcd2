"""Show how the estimate moves if mean exchangeability (the paper's Assumption 3) fails.

That assumption says that E[Y | X, S, T] is the same in the trial and the observational study. A
"shift" is a pair of numbers (δ_treated, δ_control) that replaces it by

    link(E[Y | X, S, T = t, trial]) = link(E[Y | X, S, T = t, observational study]) + δ_t.

Y is the outcome, X the covariates, S the surrogates and T the treatment. If cross-fitting was
repeated, the checks and step sizes here use only its first split into folds, `splits[0]`.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arguments import check_between, check_finite_numbers
from surrofuse.arrays import ARMS, Array
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.effects.stacks import Stack, StackedFits
from surrofuse.errors import FusionError
from surrofuse.fitting.fitted_nuisances import NO_SHIFT, Shift
from surrofuse.inference.analysis import Analysis, fit_analysis
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.models.families import Linear, Logistic
from surrofuse.nuisances.quantities import Arm
from surrofuse.parallel import with_progress
from surrofuse.problem.nuisance import AllowedTerms
from surrofuse.problem.problem import Problem

SHIFTED_ARMS = ("treated", "control")
"""The arms' names, in their order within a shift."""

SHIFTS_PER_BATCH = 64
"""Shifts are pooled in batches, because the size of their covariance matrix grows as the square of
their number, and a table needs only its diagonal."""


class _FitEffects(NamedTuple):
    """One fit's effect and its standard error under some shifts, each with shape (shifts,)."""

    effects: Array
    se: Array
    df: float


def shift_one_arm(arm: str, size: float) -> Shift:
    """Return the shift that moves only the "treated" or only the "control" arm."""
    return (size, 0.0) if arm == "treated" else (0.0, size)


def sensitivity_table(fits: FitSet, treated: Any, control: Any, alpha: float) -> pd.DataFrame:
    """Tabulate the effect and its interval for every pair of a treated and a control shift.

    The row is NaN for a shift that is impossible, or too large to compute.
    """
    check_between("alpha", alpha, 0, 1)
    _check_shiftable(fits.problem)
    treated_sizes = check_finite_numbers("treated", treated).ravel().tolist()
    control_sizes = check_finite_numbers("control", control).ravel().tolist()
    shifts = list(itertools.product(treated_sizes, control_sizes))
    table = pd.DataFrame(shifts, columns=["treated", "control"])
    possible = np.array([is_possible(fits, shift) for shift in shifts])
    effects = _effects_or_nan(fits, list(itertools.compress(shifts, possible)), alpha)
    return table.join(effects.set_axis(table.index[possible]))


def sensitivity_grid(fits: FitSet, treated: Any, control: Any, alpha: float) -> pd.DataFrame:
    """Return `sensitivity_table` on a grid for a contour plot. None stands for a default grid."""
    if treated is None:
        treated = np.linspace(-1, 1, 11) * default_max_shift(fits)
    if control is None:
        control = np.linspace(-1, 1, 11) * default_max_shift(fits)
    if min(len(np.unique(treated)), len(np.unique(control))) < 2:
        raise FusionError("A contour needs at least 2 shifts in each of treated= and control=.")
    return sensitivity_table(fits, treated, control, alpha)


def _check_shiftable(problem: Problem) -> None:
    """Raise an error if the estimate does not assume mean exchangeability."""
    if problem.targets_trial:
        raise FusionError(
            "With target_on='trial', the estimate does not assume that the observational study is "
            "unbiased, so there is no shift to try. The trial's own outcomes would correct any "
            "shift. To see how much a bounded bias in that study would matter, use borrow(), or "
            "call this method on a fit with target_on='obs'."
        )


def is_possible(fits: FitSet, shift: Shift) -> bool:
    """Tell whether a shift keeps the trial's predictions within the range of the outcome's family.

    Only some links can fail this. For example, a log link can take a risk above 1.
    """
    family = fits.problem.family
    sizes_by_arm = {arm: size for arm, size in zip(ARMS, shift, strict=True) if size != 0}
    if not sizes_by_arm or isinstance(family, Linear | Logistic):
        return True
    for analysis in fits:
        for arm, size in sizes_by_arm.items():
            eta = Arm(analysis.splits[0], arm).trial.eta("outcome")
            with np.errstate(all="ignore"):
                impossible_before = family.impossible(family.mean(eta))
                impossible_after = family.impossible(family.mean(eta + size))
            if (impossible_after & ~impossible_before).any():
                return False
    return True


def _effects_or_nan(fits: FitSet, shifts: Sequence[Shift], alpha: float) -> pd.DataFrame:
    """Return the table of `effect_intervals`, with NaN for each shift that is too large to compute.

    The fit itself succeeded, so a failure here is caused by a shift: the predictions overflow, or
    they lose all their variation to rounding. Shifts are computed together because they share
    much work, so the ones that fail are found by halving the list.
    """
    try:
        return effect_intervals(fits, shifts, alpha)
    except RefitError:
        raise
    except FusionError:
        if len(shifts) <= 1:
            columns = ["estimate", "se", "ci_lower", "ci_upper"]
            return pd.DataFrame(np.nan, range(len(shifts)), columns)
    middle = len(shifts) // 2
    halves = [shifts[:middle], shifts[middle:]]
    return pd.concat([_effects_or_nan(fits, half, alpha) for half in halves])


def effect_intervals(fits: FitSet, shifts: Sequence[Shift], alpha: float) -> pd.DataFrame:
    """Tabulate the effect and its interval under each shift, pooled over any imputations."""
    is_nonzero = np.array([shift != NO_SHIFT for shift in shifts], dtype=bool)
    nonzero_shifts = list(itertools.compress(shifts, is_nonzero))

    def estimate_stack(stack: Stack) -> Iterator[_FitEffects]:
        """Yield the effects for each member of a stack of fits, which are computed together."""
        shifted = stack.shifted_effects(nonzero_shifts)
        for member, member_shifted in zip(stack.members, shifted, strict=True):
            # A shift of zero keeps the fit's own estimate and standard error.
            rows = np.tile([member.estimate.effect, member.estimate.se], (len(shifts), 1))
            rows[is_nonzero] = member_shifted
            yield _FitEffects(rows[:, 0], rows[:, 1], member.df)

    by_fit = StackedFits.wrap(fits, len(nonzero_shifts)).map_stacks(estimate_stack)
    tables = []
    # With no shifts there is still one empty batch, which gives the table its columns.
    for start in range(0, max(len(shifts), 1), SHIFTS_PER_BATCH):
        batch = slice(start, start + SHIFTS_PER_BATCH)
        labels = range(len(shifts))[batch]
        pooled = Estimates.pool(
            Estimates.from_source(labels, fit.effects[batch], np.diag(fit.se[batch]), fit.df)
            for fit in by_fit
        )
        tables.append(interval_table(pooled, alpha))
    return pd.concat(tables)


def pooled_effect(fits: FitSet, shift: Shift) -> float:
    """Return the effect under a shift, averaged over any imputations, without its variance."""
    with np.errstate(all="ignore"):
        stacks = StackedFits.wrap(fits, n_variants=1)
        return float(np.mean(stacks.map_stacks(lambda stack: stack.shifted_means(shift) @ EFFECT)))


@np.errstate(all="ignore")
def _single_effect(analysis: Analysis, shift: Shift = NO_SHIFT) -> float:
    """Return one analysis's effect under a shift, without its variance."""
    return float((Stack((analysis,)).shifted_means(shift) @ EFFECT)[0])


def effect_slopes(analysis: Analysis, effect_under: Callable[[Shift], float]) -> dict[str, float]:
    """Return the derivative of `effect_under` by each arm's shift, at zero.

    `analysis` only sets the step of the central difference. The step is 1% of the typical size of
    the trial's linear predictor, so that it follows the outcome's unit. For a model that is not
    linear it is at most 0.01, because the inverse link is curved.
    """
    problem = analysis.problem
    _check_shiftable(problem)
    eta = Arm(analysis.splits[0], 1).trial.eta("outcome")
    typical_eta = float(np.abs(eta).mean())
    if typical_eta == 0:
        typical_eta = 1.0
    if not isinstance(problem.family, Linear):
        typical_eta = min(typical_eta, 1.0)
    step = 0.01 * typical_eta

    slopes = {}
    for arm in SHIFTED_ARMS:
        change = effect_under(shift_one_arm(arm, step)) - effect_under(shift_one_arm(arm, -step))
        slopes[arm] = change / (2 * step)
    return slopes


def default_max_shift(fits: FitSet) -> float:
    """Return the size of a shift that takes the estimate about two standard errors past zero.

    For a probability or a count, the size is at most 3. On a log scale that is a factor of 20.
    """
    # This only chooses a grid, so the slopes of one imputation are enough.
    slopes = effect_slopes(fits.first, partial(_single_effect, fits.first))
    slope = np.mean(np.abs(list(slopes.values())))
    distance = abs(fits.parameters.values[0]) + 2 * fits.parameters.se[0]
    size = distance / max(slope, 1e-300)
    if fits.problem.family.can_separate:  # The outcome is a probability or a count.
        size = min(size, 3)
    return float(size)


def omit_covariates(analysis: Analysis) -> pd.DataFrame:
    """Tabulate how the estimate changes without each covariate, and the shift that does the same.

    The covariate is removed only from the outcome, selection and hazard models, which mean
    exchangeability concerns. Removing it from the others would add the trial's chance imbalance.
    """
    problem = analysis.problem
    _check_shiftable(problem)
    # Those models are the ones whose formulas may use the treatment.
    matrices = {
        name: matrix
        for name, matrix in problem.matrices.items()
        if problem.nuisances[name].formula.terms is AllowedTerms.TREATMENT
    }
    method = replace(analysis.method, progress=False)
    estimates = {}
    for column in with_progress(problem.sample.variables, "Covariates", analysis.method.progress):
        is_used = any(matrix.uses_column(column) for matrix in matrices.values())
        if is_used and column not in problem.surrogates:
            reduced_matrices = {
                name: matrix.drop_terms_using(column) for name, matrix in matrices.items()
            }
            reduced = replace(problem, matrices={**problem.matrices, **reduced_matrices})
            estimates[column] = _single_effect(fit_analysis(analysis.equation, reduced, method))

    table = pd.Series(estimates, dtype=float).rename_axis("omitted").to_frame("estimate")
    table["change"] = table["estimate"] - _single_effect(analysis)
    for arm, slope in effect_slopes(analysis, partial(_single_effect, analysis)).items():
        table[f"as_{arm}_shift"] = table["change"] / slope
    return table


def shift_link(problem: Problem) -> str:
    """Return the name of the link on whose scale a shift is made, such as "identity" or "logit"."""
    return type(problem.family.glm.link).__name__.lower()


def describe_shift_unit(problem: Problem) -> str:
    """Return the unit of a shift in words, such as "log odds"."""
    link = shift_link(problem)
    return {"identity": "outcome's units", "logit": "log odds"}.get(link, f"{link} scale")
