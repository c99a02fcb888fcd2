"""Rows whose weight would be unbounded, or 0/0, because the trial has none like them."""

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values, where
from surrofuse.fitting.rows import Rows
from surrofuse.fitting.submodel import ModelFit


def outside_trial(rows: Rows) -> Array:
    """Flag the observational rows of a kind that the trial lacks.

    They have a new level, or a model behind the weights cannot predict them, or it separates so
    that their weight is unbounded. That is so where only the trial's other arm has their level:
    this arm then has no such row for them to stand in for.
    """
    flags = rows.fits.problem.new_levels[rows.index]
    for fit, own in _weight_models(rows):
        lacking = rows.held_out(fit.undetermined[..., rows.index]) | _unbounded(rows, fit)
        flags = flags | (own & lacking)
    return flags & (rows.index >= rows.sample.n_rct)


def one_if_impossible(rows: Rows, name: str, values: Values) -> Values:
    """Let a held-out row stand for itself alone, if its fold's fit holds it impossible."""
    if rows.fits.fold is None:
        return values
    return where(_unbounded(rows, rows.fits.of(name, rows.arm)), 1.0, values)


def _unbounded(rows: Rows, fit: ModelFit | None) -> Array:
    if fit is None or fit.limit is None or fit.block.nuisance.sparse_data.unbounded is None:
        return np.zeros(len(rows.index), dtype=bool)
    return fit.block.nuisance.sparse_data.unbounded(
        rows.held_out(fit.limit[..., rows.index]), rows.arms
    )


def _weight_models(rows: Rows) -> Iterator[tuple[ModelFit, Array | bool]]:
    """The readable fits behind the weights, and flags for the rows that each one serves."""
    for fit in rows.fits:
        block = fit.block
        readable = rows.reader is None or block.name in rows.reader.reads
        if block.nuisance.sparse_data.unbounded and readable and block.matrix.n == rows.sample.n:
            own = block.arm is None or rows.arms == block.arm
            if np.any(own):
                yield fit, own
