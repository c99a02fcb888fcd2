"""Any nuisance's predictions at some rows, as arrays or as dual numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.dual import Dual, Values, apply, padded, where
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class Variable:
    """What a dual number's slope is in: a fit's output at some rows, or with no fit, their Y."""

    fit: ModelFit | None
    output: str
    arm: int | None
    index: Index


@dataclass(frozen=True)
class Rows:
    """Some rows, under one arm t."""

    fits: FittedNuisances
    arm: int | None
    """None leaves each row in its own arm."""
    index: Index
    differentiate: bool = False
    """Whether to give dual numbers."""
    reader: Nuisance | None = None
    """The nuisance whose inputs these are. It may read only what it declares."""
    out_of_fold: bool = True
    """When cross-fitting, whether each row gets only the fit that left it out."""

    @property
    def sample(self) -> Sample:
        """All the rows."""
        return self.fits.problem.sample

    def eta(self, name: str) -> Values:
        """A nuisance's linear predictor, with its offset."""
        nuisance = self._latest(name)
        eta = self.output(nuisance.name, "eta")
        if nuisance.offset is None:
            return eta
        return eta + nuisance.offset(replace(self, reader=nuisance))

    def mean(self, name: str) -> Values:
        """A nuisance's prediction of its response."""
        family = self.fits.problem.family_of(self._latest(name))
        return apply(family.mean, family.slope, self.eta(name))

    def output(self, name: str, output: str) -> Values:
        """Any output of a nuisance's fit."""
        if self.reader is not None and name not in self.reader.reads:
            raise LookupError(f"Nuisance {self.reader.name!r} must list {name!r} in its reads.")
        fit = self.fits.of(name, self.arm)
        if fit is None:
            treated, control = (replace(self, arm=arm).output(name, output) for arm in (1, 0))
            return where(self.treatment == 1, treated, control)
        values = self._predicted(fit, output)
        if fit.lends and self.arm is not None:
            values = values + self._predicted(self.fits.blocks[name, 1 - self.arm], "lent")
        return values

    def on_trial(self, function: Callable[[Any], Values], otherwise: float) -> Values:
        """A function of those rows that are the trial's, and a constant on the others."""
        trial = self.index[self.index < self.sample.n_rct]
        return padded(function(replace(self, index=trial)), len(trial), len(self.index), otherwise)

    @property
    def treatment(self) -> Array:
        """The treatment T."""
        return self.sample.treatment[self.index]

    @property
    def in_trial(self) -> Array:
        """The indicator G of the trial."""
        return 1.0 * (self.index < self.sample.n_rct)

    @property
    def arms(self) -> Array | int:
        """The arm that each row is taken to be in."""
        return self.treatment if self.arm is None else self.arm

    def held_out(self, values: Array) -> Array:
        """Of each fold's values, those from the fit that left the row out."""
        fold = self.fits.fold
        if fold is None or not self.out_of_fold or values.ndim == 1:
            return values
        return values[fold[self.index], np.arange(len(self.index))]

    def variable(self, values: Array, fit: ModelFit | None, output: str) -> Values:
        """Values that the sandwich follows back to that output of that fit."""
        if not self.differentiate:
            return values
        return Dual(values, {Variable(fit, output, self.arm, self.index): 1.0})

    def _latest(self, name: str) -> Nuisance:
        """The nuisance of that name, or a readable one that updates it."""
        nuisances = self.fits.problem.nuisances
        readable = nuisances if self.reader is None else self.reader.reads
        updates = [n for n in nuisances.values() if n.updates == name and n.name in readable]
        return updates[-1] if updates else nuisances[name]

    def _predicted(self, fit: ModelFit, output: str) -> Values:
        values = self.held_out(fit.predict(output, self.index, self.arm))
        fixed = self.fits.problem.nuisances[fit.block.name].fixed
        return values if fixed else self.variable(values, fit, output)
