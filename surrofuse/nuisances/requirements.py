"""Refuse an analysis whose rows are too few for its models."""

from __future__ import annotations

from surrofuse.arrays import ARMS, Array
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.nuisances.block import Block
from surrofuse.nuisances.declaration import BOTH
from surrofuse.nuisances.problem import Problem
from surrofuse.nuisances.rare_levels import unpredictable


def check_arms(problem: Problem) -> None:
    """Both arms must have rows in the trial, and under the arm rule in the other study too."""
    for source, name in (("rct", "trial"), ("obs", "observational"))[
        : 1 + problem.options.arm_rule
    ]:
        for arm in ARMS:
            size = len(problem.sample.rows(source, arm))
            if size < 2:
                other = "" if source == "rct" else " SurrogateIndex does not need it."
                raise FusionError(
                    f"The {ARM_NAMES[arm]} arm of {problem.treatment!r} is empty or nearly so in "
                    f"the {name} frame: it has {count(size, 'complete row')}, and needs at least "
                    f"2. Check the coding and any filter.{other}"
                )


def check_block(block: Block, response: Array) -> None:
    """A model needs more rows than coefficients, and must determine what it predicts."""
    fitted_on = block.nuisance.fitted_on
    if block.learner is not None:
        block.learner.check_response(block.name, bool(((response == 0) | (response == 1)).all()))
    elif block.basis.rank == 0 or (fitted_on != BOTH and block.basis.rank >= len(block.rows)):
        source = {"rct": "trial row", "obs": "observational row", "both": "row"}[fitted_on]
        raise FusionError(
            f"The {block.title}, {block.matrix.formula!r}, has "
            f"{count(len(block.matrix.names), 'column')} of rank {block.basis.rank} on "
            f"{count(len(block.rows), source)}. It needs more rows than coefficients, and a "
            "column that is not all zero. Use fewer terms."
        )
    lost = block.predicted[block.undetermined[block.predicted]]
    if lost.size:
        raise unpredictable(block, block.rows, lost)
