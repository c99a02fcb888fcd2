"""Join the analyses of several imputed data sets into one, so that they are fitted together.

Imputed data sets have the same rows and outcomes, and differ only in the values of their design
matrices. In a stack, each data set is one replicate: the matrices have the shape (data sets, rows,
columns), and the weights and the outcome have the shape (data sets, rows). After fitting, each
data set's fits can be taken out of the stack again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances, SubmodelKey
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.linalg.basis import Basis
from surrofuse.problem.problem import Problem


def can_join_stack(fits: FittedNuisances) -> bool:
    """Check that no option, separation or singular matrix keeps one data set out of a stack."""
    problem = fits.problem
    sample = problem.sample
    if problem.options.learners or problem.targets_trial or problem.subgroup is not None:
        return False
    if sample.weighted or sample.cluster is not None or fits.separated:
        return False
    return not any(basis.null_directions.size for basis in _formula_bases(fits))


def have_same_layout(problems: Sequence[Problem]) -> bool:
    """Check that the problems have the same rows, outcomes and columns."""
    expected_parts = _parts_that_must_agree(problems[0])
    for problem in problems[1:]:
        for part, expected in zip(_parts_that_must_agree(problem), expected_parts, strict=True):
            can_have_nan = np.asarray(part).dtype.kind == "f"
            if not np.array_equal(part, expected, equal_nan=can_have_nan):
                return False
    return True


def _parts_that_must_agree(problem: Problem) -> list[Any]:
    """List the parts of a problem that a stack takes from its first data set only."""
    sample = problem.sample
    parts = [
        sample.n_rct,
        sample.treatment,
        sample.outcome,
        sample.weights,
        problem.new_levels,
        sample.known_propensity,
    ]
    parts += [matrix.names for matrix in problem.matrices.values()]
    if sample.follow_up is not None:
        parts += [sample.follow_up.time, sample.follow_up.status, sample.follow_up.lacks_surrogates]
    return parts


def stack_problems(problems: Sequence[Problem]) -> Problem:
    """Return one problem with each of these as a replicate. They must pass `have_same_layout`."""
    first = problems[0]
    sample = replace(
        first.sample,
        weights=np.tile(first.sample.weights, (len(problems), 1)),
        outcome=np.tile(first.sample.outcome, (len(problems), 1)),
        variables={},
        trial_outcome=None,
        trial_follow_up=None,
    )
    cache: dict[tuple[int, ...], Array] = {}
    matrices = {
        name: _stack_matrices([problem.matrices[name] for problem in problems], cache)
        for name in first.matrices
    }
    return replace(first, sample=sample, matrices=matrices, sample_with_dropped_rows=None)


def _stack_matrices(
    matrices: list[DesignMatrix], cache: dict[tuple[int, ...], Array]
) -> DesignMatrix:
    """Stack one model's design matrices from all the data sets.

    `cache` holds the arrays that were stacked before, so that two models which share an array in
    each data set also share one in the stack.
    """

    def stack_once(arrays: list[Array]) -> Array:
        """Stack the arrays, unless the very same arrays have been stacked already."""
        key = tuple(id(array) for array in arrays)
        if key not in cache:
            cache[key] = np.stack(arrays)
        return cache[key]

    counterfactual = {}
    for arm in matrices[0].counterfactual:
        counterfactual[arm] = stack_once([matrix.values_under_arm(arm) for matrix in matrices])
    values = stack_once([matrix.values for matrix in matrices])
    return replace(matrices[0], values=values, counterfactual=counterfactual, unnested=None)


def flag_full_rank(fits: FittedNuisances) -> Array:
    """Flag the data sets of a stack whose matrices all have full rank. It cannot fit the others."""
    # In a stack, the basis of a singular matrix has a transform of zeros.
    return np.all([basis.transform.any(axis=(-2, -1)) for basis in _formula_bases(fits)], axis=0)


def _formula_bases(fits: FittedNuisances) -> list[Basis]:
    """List the bases of the design matrices, for the models that have a formula."""
    return [fit.submodel.basis for fit in fits if fit.submodel.nuisance.formula.exists]


def extract_from_stack(
    stack: FittedNuisances, k: int, problem: Problem, existing_fits: Mapping[SubmodelKey, ModelFit]
) -> FittedNuisances:
    """Take the fits of data set k out of a stack, as fits of that data set's own `problem`.

    The `existing_fits` of that data set are kept, in place of the stack's fits of the same models.
    The data set must be one that `flag_full_rank` flags.
    """
    submodel_fits = dict(existing_fits)
    for key, fit in stack.submodel_fits.items():
        if key in submodel_fits:
            continue
        submodel = Submodel(problem, fit.submodel.nuisance, fit.submodel.arm, fit.submodel.rows)
        # `basis` is a cached property. If the stack has computed it, the coefficients refer to
        # that basis, so it is put in the new submodel's cache.
        if "basis" in vars(fit.submodel):
            vars(submodel)["basis"] = Basis.from_transform(fit.submodel.basis.transform[k])
        submodel_fits[key] = fit.select_replicate(k, submodel)
    return FittedNuisances(problem, problem.sample.weights, submodel_fits)
