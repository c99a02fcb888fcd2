"""Explain why a model cannot predict some rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surrofuse.arrays import Index
from surrofuse.errors import ARM_NAMES, FusionError, count, listing
from surrofuse.formulas.matrix import has_new_level
from surrofuse.models.basis import Basis
from surrofuse.nuisances.block import Block
from surrofuse.nuisances.sample import Sample


def unpredictable(block: Block, fitted: Index, lost: Index) -> FusionError:
    """Name the level or the terms that the `lost` rows have and the `fitted` rows lack."""
    sample, matrix, role, arm = block.problem.sample, block.matrix, block.name, block.arm
    treatment = block.problem.treatment
    others = f"drop those rows, or remove the term from the {role} formula"
    if role == "outcome" and arm is not None:
        others = f"drop those rows, or pool the arms by adding {treatment!r} to the outcome formula"
    elif role != "outcome" and (lost >= sample.n_rct).all():
        others = "drop those rows, or use population='rct', which needs no overlap that way"
    elif role == "adjustment":
        others = "drop those rows, give adjustment= without it, or pass adjust_on='trial'"

    for name, values in matrix.levels.items():
        rows = lost[has_new_level(values, fitted, lost)]
        if rows.size:
            levels = pd.unique(np.asarray(values[rows]))
            one = len(levels) == 1
            return FusionError(
                f"Column {name!r} has level{'' if one else 's'} {listing(levels)} in "
                f"{count(len(rows), _kind_of(rows, sample))} but in no {_kind_of(fitted, sample)}, "
                f"so the {role} model cannot predict them. "
                f"Merge {'that level' if one else 'those levels'}, {others}."
            )
    basis = Basis.of(matrix.values[fitted], matrix.values)
    # Project the lost rows onto the null space, to skip directions that every row shares.
    null = basis.null * basis.scale[:, None]
    part = np.abs(matrix.values[lost] @ basis.null @ null.T).max(axis=0)
    terms = dict.fromkeys(np.array(matrix.terms)[part >= 1e-3 * part.max()].tolist())
    terms.pop("Intercept", None)
    return FusionError(
        f"Term {listing(terms)} is constant or collinear in the "
        f"{count(len(fitted), _kind_of(fitted, sample))} but not in "
        f"{count(len(lost), _kind_of(lost, sample))}, so the {role} model cannot predict them. "
        f"Simplify the term, {others}."
    )


def _kind_of(rows: Index, sample: Sample) -> str:
    """Describe rows by what they share: 'treated trial row'."""
    arms, sources = np.unique(sample.treatment[rows]), np.unique(rows < sample.n_rct)
    words = [ARM_NAMES[int(arms[0])]] if len(arms) == 1 and np.isfinite(arms[0]) else []
    if len(sources) == 1:
        words.append("trial" if sources[0] else "observational")
    return " ".join([*words, "row"])
