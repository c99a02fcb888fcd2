"""Cross-fit the nuisance models: each row is predicted by models fitted without that row's fold.

Cross-fitting is used when a learner, which is a machine-learning model, replaces a GLM. A training
set is the whole sample with the weight zero on one fold. So all the folds are fitted together, with
row weights of shape (n_folds, n_rows). A split is one random division of the rows into folds.
"""

import functools

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, format_count
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.requirements import check_arms
from surrofuse.inference.units import sum_by_unit
from surrofuse.nuisances.quantities import Quantities
from surrofuse.parallel import random_stream, run_pieces
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.problem import Problem
from surrofuse.sources import BOTH, OBS, TRIAL

CERTAIN_LOG_ODDS = 27.0
"""Log odds beyond ±27 stand for a probability of 0 or 1. The value is just inside the bound at
which a learner's probabilities are clipped."""

Stratum = tuple[str, int | None]
"""A study and one of its arms, or None for the whole study."""


def cross_fit(
    problem: Problem, seed: int, n_jobs: int | None, progress: bool | None
) -> tuple[FittedNuisances, ...]:
    """Return the fitted nuisance models of each of the `n_repeats` splits."""
    check_arms(problem)
    repeats = range(problem.options.n_repeats)
    # With several splits, the bar that counts the splits is the only one.
    progress_within_split = progress if len(repeats) == 1 else False
    work = functools.partial(_fit_split, problem, seed, progress_within_split)
    sizes = [1 for _ in repeats]
    return tuple(run_pieces(work, repeats, sizes, label="Splits", n_jobs=n_jobs, progress=progress))


def _fit_split(problem: Problem, seed: int, progress: bool | None, repeat: int) -> FittedNuisances:
    """Draw the folds of one split, and fit the nuisance models without each fold."""
    rng = random_stream(seed, repeat)
    n_folds = problem.options.n_folds
    fold = _assign_folds(problem, rng)
    in_training_set = fold != np.arange(n_folds)[:, None]
    weights = in_training_set * problem.sample.weights
    learner_seed = int(rng.integers(2**30))
    fits = fit_nuisances(problem, weights, fold=fold, seed=learner_seed, progress=progress)
    for name in problem.options.learners:
        _check_finite_weights(fits, problem.nuisances[name])
    return fits


def _assign_folds(problem: Problem, rng: np.random.Generator) -> Index:
    """Return each row's fold, with shape (n_rows,). The rows of a cluster are in the same fold.

    The folds are stratified, so that each fold gets its share of every stratum.
    """
    sample = problem.sample
    n_folds = problem.options.n_folds
    strata = _list_strata(problem)
    _check_fold_count(problem, strata)

    # A row that is in none of the strata, because it has no outcome, gets a further number.
    stratum = np.full(sample.n, len(strata))
    for number, (source, arm) in enumerate(strata):
        stratum[problem.rows(source, arm)] = number

    if sample.cluster is not None:
        in_stratum = stratum == np.unique(stratum)[:, None]
        cluster_sizes = sum_by_unit(in_stratum.astype(float), sample).T
        random_order = rng.permutation(len(cluster_sizes))
        return _assign_clusters(cluster_sizes, random_order, n_folds)[sample.cluster]

    # Sort the shuffled rows by stratum, and then give them to the folds in turn.
    random_order = rng.permutation(sample.n)
    sorted_rows = random_order[np.argsort(stratum[random_order], kind="stable")]
    fold = np.empty(sample.n, dtype=int)
    fold[sorted_rows] = np.arange(sample.n) % n_folds
    return fold


def _list_strata(problem: Problem) -> list[Stratum]:
    """List the arms of each study, with the observational study first and the control arm first.

    If the estimator does not use the observational treatment, that study is a single stratum.
    """
    return [
        (source, arm) for source in (OBS, TRIAL) for arm in reversed(problem.source_arms(source))
    ]


def _assign_clusters(sizes: Array, order: Index, n_folds: int) -> Index:
    """Return each cluster's fold, given its numbers of rows, with shape (n_clusters, n_strata).

    The clusters are taken in `order`. Each joins the fold that so far holds the smallest share of
    the strata in which the cluster has rows. A stratum counts by the cluster's own share of it.
    """
    shares = sizes / sizes.sum(axis=0)
    fold_shares = np.zeros((n_folds, sizes.shape[1]))
    fold = np.empty(len(sizes), dtype=int)
    for cluster in order:
        # The small second term breaks a tie in favour of the emptier fold.
        crowding = fold_shares @ shares[cluster] + 1e-9 * fold_shares.sum(axis=1)
        fold[cluster] = np.argmin(crowding)
        fold_shares[fold[cluster]] += shares[cluster]
    return fold


def _check_fold_count(problem: Problem, strata: list[Stratum]) -> None:
    """Check that every fold can have a unit (a cluster, or else a row) from each stratum."""
    sample = problem.sample
    n_folds = problem.options.n_folds
    n_units = [sample.count_units(problem.rows(source, arm)) for source, arm in strata]
    fewest = min(n_units)
    if fewest >= n_folds:
        return
    source, arm = strata[n_units.index(fewest)]
    place = f"the {SOURCE_NAMES[source]} frame"
    if arm is not None:
        place = f"the {ARM_NAMES[arm]} arm of {place}"
    unit = "row" if sample.cluster is None else "cluster"
    fix = f"Use fewer folds, such as n_folds={fewest}."
    if fewest < 2:
        fix = "Cross-fitting needs at least 2 folds, so remove learners=."
    raise FusionError(
        f"n_folds={n_folds} is too many: {place} has {format_count(fewest, unit)}. {fix}"
    )


def _check_finite_weights(fits: FittedNuisances, nuisance: Nuisance) -> None:
    """Raise an error if a learner's probability of 0 or 1 gives some row an infinite weight."""
    options = fits.problem.options
    policy = nuisance.sparse_data
    is_capped = policy.is_odds and options.weight_cap is not None
    if policy.has_unbounded_weight is None or is_capped:
        # The model either gives no weights, or gives weights that have an upper limit.
        return

    # A model's odds weight only the observational rows.
    source = OBS if policy.is_odds else BOTH
    # Without a direct effect an observational row is used in both arms, but it is counted once.
    has_infinite_weight = np.zeros(fits.problem.sample.n, dtype=bool)
    for arm in ARMS:
        rows = Quantities(fits, arm, fits.problem.rows(source, arm))
        log_odds = rows.eta(nuisance.name)
        # This is +1 where the probability is 1, −1 where it is 0, and 0 elsewhere.
        limit = np.sign(log_odds) * (np.abs(log_odds) > CERTAIN_LOG_ODDS)
        is_infinite = policy.has_unbounded_weight(limit, arm)
        # An observational row whose selection odds are zero has no weight in any case.
        has_weight = (rows.uncapped_odds > np.exp(-CERTAIN_LOG_ODDS)) | (rows.in_trial == 1)
        has_infinite_weight[rows.index] |= is_infinite & has_weight
    n_infinite = int(has_infinite_weight.sum())
    if n_infinite:
        other_fix = ", or weight_cap=" if policy.is_odds else ""
        raise FusionError(
            f"The {nuisance.name} learner {options.learners[nuisance.name].description} gives a "
            f"probability of 0 or 1 in {format_count(n_infinite, 'row')}, whose weight is then "
            "infinite. Use a smoother learner (a larger min_samples_leaf, or "
            f"CalibratedClassifierCV){other_fix}."
        )
