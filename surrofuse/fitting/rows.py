"""Look up the fitted nuisance models' predictions at a set of rows.

The predictions have the shape (..., rows), where "..." is an optional axis of replicates, such as
bootstrap resamples or folds. They are plain arrays, or dual numbers when the sandwich variance is
computed. A dual number is an array that carries its derivatives through later arithmetic.

`Quantities` in `nuisances/quantities.py` adds the quantities that the estimators' equations use.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.dual import Dual, Values, apply_elementwise, pad_rows, where
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.nuisance import Nuisance
from surrofuse.problem.sample import Sample


@dataclass(frozen=True, eq=False)
class DualVariable:
    """What a dual number is differentiated with respect to: one output of a fit, at some rows."""

    fit: ModelFit | None
    """If this is None, the variable is the rows' observed outcome Y."""
    output: str
    arm: int | None
    """The arm that the rows were assumed to be in."""
    index: Index
    """The positions of the rows."""


@dataclass(frozen=True)
class Rows:
    """Some rows of the sample, with the models' predictions for them under one arm."""

    fits: FittedNuisances
    arm: int | None
    """The arm that the rows are assumed to be in: 1, 0, or None for each row's own arm."""
    index: Index
    """The positions of the rows, in increasing order, so that the trial's rows come first."""
    differentiate: bool = False
    """Whether the predictions are dual numbers."""
    reader: Nuisance | None = None
    """The model whose inputs are being computed, if any. It may use only the models that its
    declaration lists in `reads`."""
    out_of_fold: bool = True
    """When cross-fitting, whether each row gets only the prediction of the fit that left it out.
    Otherwise it gets one prediction from each fold's fit."""

    # The data.

    @property
    def sample(self) -> Sample:
        """The whole sample that the rows belong to."""
        return self.fits.problem.sample

    @property
    def treatment(self) -> Array:
        """The treatment T that each row received."""
        return self.sample.treatment[self.index]

    @property
    def in_trial(self) -> Array:
        """The indicator G, which is 1 for a trial row and 0 for an observational row."""
        return (self.index < self.sample.n_rct).astype(float)

    @property
    def arms(self) -> Array | int:
        """The arm that each row is assumed to be in."""
        return self.treatment if self.arm is None else self.arm

    # The predictions.

    def eta(self, name: str) -> Values:
        """Return the named model's linear predictor η, including any offset and later update."""
        nuisance = self._latest_update(name)
        eta = self.output(nuisance.name, "eta")
        if nuisance.offset is None:
            return eta
        return eta + nuisance.offset(replace(self, reader=nuisance))

    def mean(self, name: str) -> Values:
        """Return the named model's predicted mean, which is the inverse link of η."""
        family = self.fits.problem.model_family(self._latest_update(name))
        return apply_elementwise(family.mean, family.slope, self.eta(name))

    def output(self, name: str, output: str) -> Values:
        """Return one output of the named model's fit, such as "eta", without any offset."""
        if self.reader is not None and name not in self.reader.reads:
            raise LookupError(
                f"The nuisance model {self.reader.name!r} must list {name!r} in its reads."
            )
        fit = self.fits.get_fit(name, self.arm)
        if fit is None:
            # Each arm has its own fit, and each row is in its own arm.
            if_treated = replace(self, arm=1).output(name, output)
            if_control = replace(self, arm=0).output(name, output)
            return where(self.treatment == 1, if_treated, if_control)
        values = self._predict(fit, output)
        if fit.lends_to_other_arm and self.arm is not None:
            # The output "lent" has the effects of the rare levels that this arm lacks. Either both
            # arms' fits have that output, or neither has.
            other_arms_fit = self.fits.submodel_fits[name, 1 - self.arm]
            values = values + self._predict(other_arms_fit, "lent")
        return values

    def on_trial(self, function: Callable[[Any], Values], otherwise: float) -> Values:
        """Evaluate a function on those rows that are in the trial. The others get `otherwise`."""
        trial_rows = self.index[self.index < self.sample.n_rct]
        trial_values = function(replace(self, index=trial_rows))
        return pad_rows(trial_values, len(trial_rows), len(self.index), otherwise)

    def held_out(self, values: Array) -> Array:
        """Select each row's value from the fit that left it out, going from (folds, rows) to rows.

        The values are returned unchanged unless out-of-fold predictions are wanted.
        """
        fold = self.fits.fold
        if fold is None or not self.out_of_fold or values.ndim == 1:
            return values
        return values[fold[self.index], np.arange(len(self.index))]

    def track(self, values: Array, fit: ModelFit | None, output: str) -> Values:
        """If derivatives are wanted, turn the values into a variable to differentiate by."""
        if not self.differentiate:
            return values
        return Dual(values, {DualVariable(fit, output, self.arm, self.index): 1.0})

    def _latest_update(self, name: str) -> Nuisance:
        """Return the last readable model that updates the named one, or else the named one.

        For example, TMLE's targeting step updates the outcome model.
        """
        nuisances = self.fits.problem.nuisances
        readable = nuisances if self.reader is None else self.reader.reads
        for nuisance in reversed(list(nuisances.values())):
            if nuisance.updates == name and nuisance.name in readable:
                return nuisance
        return nuisances[name]

    def _predict(self, fit: ModelFit, output: str) -> Values:
        """Return an output of one fit. A `fixed` model counts as known, so has no derivatives."""
        values = self.held_out(fit.predict(output, self.index, self.arm))
        if self.fits.problem.nuisances[fit.submodel.name].fixed:
            return values
        return self.track(values, fit, output)
