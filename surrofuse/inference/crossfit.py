"""Cross-fitting: every row is predicted by nuisances that were fitted without its fold.

A fold's training set is one more set of row weights, so the folds are fitted as replicates.
"""

import functools

import numpy as np

from surrofuse.arrays import ARMS, Index
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.requirements import check_arms
from surrofuse.inference.units import by_unit
from surrofuse.nuisances.quantities import Quantities
from surrofuse.parallel import run_pieces, stream
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS

CERTAIN_LOG_ODDS = 27.0
"""Just inside the bound at which a learner's probabilities are clipped."""


def assign_folds(sample: Sample, n_folds: int, rng: np.random.Generator) -> Index:
    """Deal the units to folds, so that each gets its share of every source and arm."""
    cell = (2 * sample.in_trial + sample.treatment).astype(int)
    sizes = by_unit(np.eye(4)[:, cell], sample).T
    _check_fold_count(sample, n_folds, (sizes > 0).sum(axis=0))
    order = rng.permutation(len(sizes))
    fold = np.empty(len(sizes), dtype=int)
    if sample.cluster is None:
        fold[order[np.argsort(cell[order], kind="stable")]] = np.arange(sample.n) % n_folds
        return fold
    shares, load = sizes / sizes.sum(axis=0), np.zeros((n_folds, 4))
    for unit in order:
        fold[unit] = np.argmin(load @ shares[unit] + 1e-9 * load.sum(axis=1))
        load[fold[unit]] += shares[unit]
    return fold[sample.cluster]


def _check_fold_count(sample: Sample, n_folds: int, n_units: Index) -> None:
    """Check that every fold can have a unit from each arm of each source.

    `n_units` has shape (4,). It counts the control and treated units of the observational study,
    and then those of the trial.
    """
    smallest = int(n_units.argmin())
    fewest = int(n_units[smallest])
    if fewest >= n_folds:
        return
    source = ("observational", "trial")[smallest // 2]
    unit = "row" if sample.cluster is None else "cluster"
    fix = f"Use fewer folds, such as n_folds={fewest}."
    if fewest < 2:
        fix = "Cross-fitting needs at least 2, so remove learners=."
    raise FusionError(
        f"n_folds={n_folds} is too many: the {ARM_NAMES[smallest % 2]} arm of the {source} "
        f"frame has {count(fewest, unit)}. {fix}"
    )


def cross_fit(
    problem: Problem, seed: int, n_jobs: int | None, progress: bool | None
) -> tuple[FittedNuisances, ...]:
    """Fit the nuisances on each repeated split."""
    check_arms(problem)
    repeats = range(problem.options.n_repeats)
    work = functools.partial(_split, problem, seed, progress if len(repeats) == 1 else False)
    return tuple(
        run_pieces(
            work, repeats, [1] * len(repeats), label="Splits", n_jobs=n_jobs, progress=progress
        )
    )


def _split(problem: Problem, seed: int, progress: bool | None, repeat: int) -> FittedNuisances:
    rng = stream(seed, repeat)
    fold = assign_folds(problem.sample, problem.options.n_folds, rng)
    training = (fold != np.arange(problem.options.n_folds)[:, None]) * problem.sample.weights
    fits = fit_nuisances(
        problem, training, fold=fold, seed=int(rng.integers(2**30)), progress=progress
    )
    for name in problem.options.learners:
        _check_finite_weights(fits, problem.nuisances[name])
    return fits


def _check_finite_weights(fits: FittedNuisances, nuisance: Nuisance) -> None:
    """Refuse a learner that is certain, and wrong, about a row whose weight divides by it."""
    sample, options = fits.problem.sample, fits.problem.options
    if nuisance.sparse_data.unbounded is None or (
        nuisance.sparse_data.is_odds and options.weight_cap is not None
    ):
        return
    infinite = 0
    for arm in ARMS:
        rows = Quantities(
            fits, arm, sample.rows(OBS if nuisance.sparse_data.is_odds else "both", arm)
        )
        eta = rows.eta(nuisance.name)
        certain = nuisance.sparse_data.unbounded(
            np.sign(eta) * (np.abs(eta) > CERTAIN_LOG_ODDS), arm
        )
        weighted = rows.uncapped_odds > np.exp(-CERTAIN_LOG_ODDS)
        infinite += int((certain & (weighted | (rows.in_trial == 1))).sum())
    if infinite:
        raise FusionError(
            f"The {nuisance.name} learner {options.learners[nuisance.name].description} gives a "
            f"probability of 0 or 1 in {count(infinite, 'row')}, whose weight is then "
            "infinite. Use a smoother learner (a larger min_samples_leaf, or "
            f"CalibratedClassifierCV){', or weight_cap=' if nuisance.sparse_data.is_odds else ''}."
        )
