"""Refuse an analysis whose rows cannot support its models, and say what they lack."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, FusionError, count, listing
from surrofuse.fitting.submodel import Block
from surrofuse.formulas.matrix import has_new_level
from surrofuse.problem.problem import WITHOUT_BOTH_ARMS, Problem
from surrofuse.problem.sample import Sample, allowance
from surrofuse.sources import BOTH, OBS, TRIAL


def check_arms(problem: Problem) -> None:
    """Refuse a trial without both arms; with a direct effect, an observational study too."""
    for source, name in list(SOURCE_NAMES.items())[: 1 + problem.options.direct_effect]:
        for arm in ARMS:
            size = np.count_nonzero(problem.sample.weights[problem.sample.rows(source, arm)])
            if size < 2:
                other = "" if source == TRIAL else f" {WITHOUT_BOTH_ARMS}"
                raise FusionError(
                    f"The {ARM_NAMES[arm]} arm of {problem.treatment!r} is empty or nearly so in "
                    f"the {name} frame: it has {count(size, 'complete row')}, and needs at least "
                    f"2. Check the coding and any filter.{other}"
                )
    if problem.targets_trial:
        check_followed(problem)


def check_followed(problem: Problem) -> None:
    """To target on the trial, each arm needs some rows with an outcome, up to any horizon."""
    sample, own = problem.sample, problem.sample.trial_follow_up
    if sample.trial_fault:
        raise FusionError(f"target_on='trial' needs the trial's outcomes. {sample.trial_fault}")
    for arm in ARMS:
        rows, name = sample.followed(arm), ARM_NAMES[arm]
        if sample.units(rows) < 2:
            raise FusionError(
                f"target_on='trial' needs {problem.outcome_name!r} in at least 2 rows or clusters "
                f"of each arm of the trial frame, and the {name} arm has it in "
                f"{count(len(rows), 'row')}. Add the outcome to that frame, blank where it is not "
                "known."
            )
        if own is not None and own.stops_short(rows):
            raise FusionError(
                f"No one in the trial's {name} arm is followed to "
                f"horizon={own.endpoint.horizon:g}: its last time is {own.time[rows].max():g}. "
                "Use an earlier horizon; or keep target_on='obs' with a later landmark=, so that "
                "the trial's own events count for as long as it has them."
            )


def check_size(block: Block, inputs: Mapping[str, Array]) -> None:
    """A GLM needs more rows than coefficients, and a learner a response that suits it."""
    nuisance = block.nuisance
    if block.learner is not None:
        response = inputs["response"]
        block.learner.check_response(block.name, bool(((response == 0) | (response == 1)).all()))
        return
    if nuisance.ridge or nuisance.solver or not nuisance.formula.exists:
        return
    may_saturate = nuisance.fitted_on == BOTH or nuisance.sparse_data.only_for_variance
    if block.basis.rank == 0 or (block.basis.rank >= len(block.rows) and not may_saturate):
        source = {TRIAL: "trial row", OBS: "observational row", "both": "row"}[nuisance.fitted_on]
        raise FusionError(
            f"The {block.title}, {block.matrix.formula!r}, has "
            f"{count(len(block.matrix.names), 'column')} of rank {block.basis.rank} on "
            f"{count(len(block.rows), source)}. It needs more rows than coefficients, and a "
            "column that is not all zero. Use fewer terms."
        )


def check_predictions(blocks: Sequence[Block]) -> None:
    """Refuse a nuisance that cannot predict more than a few of the rows that it must."""
    nuisance, problem = blocks[0].nuisance, blocks[0].problem
    sample, lost = problem.sample, [block.unpredicted for block in blocks]
    trial, obs = ([rows[(rows < sample.n_rct) == side] for rows in lost] for side in (True, False))
    if not nuisance.sparse_data.only_for_variance and len(np.unique(np.hstack(trial))) > allowance(
        sample.n_rct
    ):
        worst = int(np.argmax([len(rows) for rows in trial]))
        block, rows = blocks[worst], trial[worst]
        fix = f"or remove the term from the {block.name} formula"
        if nuisance.sparse_data.borrows and block.arm is not None:
            fix = f"or pool the arms by adding {problem.treatment!r} to the {block.name} formula"
    elif min(map(len, obs)) > allowance(sample.n_obs) and (
        len(rows := np.intersect1d(obs[0], obs[-1])) > allowance(sample.n_obs)
    ):
        block, fix = blocks[0], "or use population='rct', which needs no overlap that way"
    else:
        return
    cause, action = what_is_lacking(block, rows)
    raise FusionError(
        f"{cause}, so the {block.name} model cannot predict them. {action}, drop those rows, {fix}."
    )


def what_is_lacking(block: Block, lost: Index) -> tuple[str, str]:
    """Name the levels or terms that some rows have and the fitting rows lack, and the remedy."""
    sample, matrix, fitted = block.problem.sample, block.matrix, block.rows
    causes, left = [], lost
    for name, values in matrix.levels.items():
        new = has_new_level(values, fitted, lost)
        if new.any():
            levels, left = pd.unique(np.asarray(values[lost[new]])), np.setdiff1d(left, lost[new])
            causes.append(
                f"column {name!r} has level{'s' if len(levels) > 1 else ''} {listing(levels)} in "
                f"{count(new.sum(), _kind_of(lost[new], sample))} but in no "
                f"{_kind_of(fitted, sample)}"
            )
            action = "Merge that level" if len(levels) == len(causes) == 1 else "Merge those levels"
    if left.size:
        # Project the rows onto the null space, to skip directions that every row shares.
        null = block.basis.null * block.basis.scale[:, None]
        along = [values[left] @ block.basis.null @ null.T for values in matrix.versions]
        part = np.abs(np.vstack(along)).max(axis=0)
        terms = dict.fromkeys(np.array(matrix.terms)[part >= 1e-3 * part.max()].tolist())
        terms.pop("Intercept", None)
        causes.append(
            f"term {listing(terms)} is constant or collinear in the "
            f"{count(len(fitted), _kind_of(fitted, sample))} but not in "
            f"{count(len(left), _kind_of(left, sample))}"
        )
        action = "Simplify the term"
    cause = "; ".join(causes)
    return cause[0].upper() + cause[1:], action


def _kind_of(rows: Index, sample: Sample) -> str:
    """Describe rows by what they share: 'treated trial row'."""
    arms, sources = np.unique(sample.treatment[rows]), np.unique(rows < sample.n_rct)
    words = [ARM_NAMES[int(arms[0])]] if len(arms) == 1 and np.isfinite(arms[0]) else []
    if len(sources) == 1:
        words.append("trial" if sources[0] else "observational")
    return " ".join([*words, "row"])
