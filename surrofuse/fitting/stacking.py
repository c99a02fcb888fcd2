"""Join problems that differ only in their matrices' values, and take their fits apart again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Key
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.linalg.basis import Basis
from surrofuse.problem.problem import Problem


def is_regular(fits: FittedNuisances) -> bool:
    """Whether no model is singular or separates, and no option needs one fit at a time."""
    problem, sample = fits.problem, fits.problem.sample
    if problem.options.learners or problem.targets_trial or problem.subgroup is not None:
        return False
    if sample.weighted or sample.cluster is not None or fits.separated:
        return False
    return not any(basis.null.size for basis in _bases(fits))


def can_stack(problems: Sequence[Problem]) -> bool:
    """Whether they have the same rows, outcomes and columns."""
    shared = _shared(problems[0])
    return all(
        np.array_equal(own, theirs, equal_nan=np.asarray(own).dtype.kind == "f")
        for problem in problems[1:]
        for own, theirs in zip(_shared(problem), shared, strict=True)
    )


def _shared(problem: Problem) -> list[Any]:
    """What a stack takes from its first problem."""
    sample, follow_up = problem.sample, problem.sample.follow_up
    found = [sample.n_rct, sample.treatment, sample.outcome, sample.weights, problem.new_levels]
    found += [sample.known_propensity, *(matrix.names for matrix in problem.matrices.values())]
    if follow_up is not None:
        found += [follow_up.time, follow_up.status, follow_up.unmeasured]
    return found


def stacked(problems: Sequence[Problem]) -> Problem:
    """One problem, with each of those as a replicate."""
    first, joined = problems[0], dict[tuple[int, ...], Array]()

    def together(arrays: list[Array]) -> Array:
        """Models that share their columns go on sharing them."""
        if (key := tuple(map(id, arrays))) not in joined:
            joined[key] = np.stack(arrays)
        return joined[key]

    def matrix(each: list[Matrix]) -> Matrix:
        under = {arm: together([m.under(arm) for m in each]) for arm in each[0].counterfactual}
        values = together([m.values for m in each])
        return replace(each[0], values=values, counterfactual=under, unnested=None)

    sample = replace(
        first.sample,
        weights=np.tile(first.sample.weights, (len(problems), 1)),
        outcome=np.tile(first.sample.outcome, (len(problems), 1)),
        variables={},
        trial_outcome=None,
        trial_follow_up=None,
    )
    matrices = {name: matrix([p.matrices[name] for p in problems]) for name in first.matrices}
    return replace(first, sample=sample, matrices=matrices, whole_trial=None)


def has_full_rank(fits: FittedNuisances) -> Array:
    """Flag the replicates that determine all their coefficients. A stack fits no others."""
    return np.all([basis.transform.any(axis=(-2, -1)) for basis in _bases(fits)], axis=0)


def _bases(fits: FittedNuisances) -> list[Basis]:
    return [fit.block.basis for fit in fits if fit.block.nuisance.formula.exists]


def member_of(
    fits: FittedNuisances, k: int, problem: Problem, own: Mapping[Key, ModelFit]
) -> FittedNuisances:
    """The k-th replicate's fits as those of its own `problem`, but for any that it has already."""
    blocks = dict(own)
    for key, fit in fits.blocks.items():
        if key not in blocks:
            block = Block(problem, fit.block.nuisance, fit.block.arm, fit.block.rows)
            if "basis" in vars(fit.block):  # the coefficients are on that basis
                vars(block)["basis"] = Basis.given(fit.block.basis.transform[k])
            blocks[key] = fit.member(k, block)
    return FittedNuisances(problem, problem.sample.weights, blocks)
