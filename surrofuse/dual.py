"""Dual numbers: arrays that carry their derivatives through row-by-row arithmetic.

An estimator's equation, and a nuisance's response, weights and offset, are written on plain
arrays. Run on dual numbers, the same code also gives each row's derivative by each prediction
that went into it. So no estimator and no nuisance supplies derivatives of its own.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from surrofuse.arrays import Array

Values: TypeAlias = Any
"""One number for each row: an array, a `Dual`, or a scalar that all rows share."""

_PARTIALS: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    np.subtract: (lambda a, b: 1.0, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.true_divide: (lambda a, b: 1 / b, lambda a, b: -a / b / b),
    np.power: (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    np.minimum: (lambda a, b: a < b, lambda a, b: a >= b),
    np.maximum: (lambda a, b: a > b, lambda a, b: a <= b),
    np.negative: (lambda a: -1.0,),
    np.exp: (np.exp,),
    np.log: (np.reciprocal,),
    np.sqrt: (lambda a: 0.5 / np.sqrt(a),),
}


class Dual(NDArrayOperatorsMixin):
    """An array, and each row's slope in each variable that it depends on."""

    def __init__(self, value: Array, slopes: Mapping[Any, Any]) -> None:
        self.value, self.slopes = value, slopes

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any) -> Any:
        if method != "__call__" or ufunc not in _PARTIALS:
            return NotImplemented
        values = [value_of(argument) for argument in arguments]
        pairs = zip(arguments, _PARTIALS[ufunc], strict=True)
        return _chain(ufunc(*values), [(a, d(*values)) for a, d in pairs if isinstance(a, Dual)])


def value_of(values: Values) -> Any:
    """The numbers alone."""
    return values.value if isinstance(values, Dual) else values


def slopes_of(values: Values) -> Mapping[Any, Any]:
    """The slopes by variable; none for a plain array."""
    return values.slopes if isinstance(values, Dual) else {}


def apply(function: Callable[[Array], Array], slope: Callable[[Array], Any], x: Values) -> Values:
    """A function of each row, given with its derivative."""
    if not isinstance(x, Dual):
        return function(x)
    return _chain(function(x.value), [(x, slope(x.value))])


def where(flags: Array, chosen: Values, otherwise: Values) -> Values:
    """`numpy.where`, for dual numbers too."""
    value = np.where(flags, value_of(chosen), value_of(otherwise))
    slopes: dict[Hashable, Any] = {}
    for side, taken in ((chosen, flags), (otherwise, ~flags)):
        for variable, slope in slopes_of(side).items():
            slopes[variable] = slopes.get(variable, 0) + np.where(taken, slope, 0)
    return Dual(value, slopes) if slopes else value


def padded(values: Values, length: int, size: int, filler: float) -> Values:
    """Extend the values of the first `length` rows to `size` rows, with a constant."""

    def pad(array: Any, constant: float) -> Array:
        whole = np.full((*np.shape(array)[:-1], size), constant)
        whole[..., :length] = array
        return whole

    slopes = {variable: pad(slope, 0.0) for variable, slope in slopes_of(values).items()}
    return Dual(pad(values.value, filler), slopes) if slopes else pad(values, filler)


def _chain(value: Array, arguments: list[tuple[Dual, Any]]) -> Dual:
    slopes: dict[Hashable, Any] = {}
    for argument, partial in arguments:
        for variable, slope in argument.slopes.items():
            part = partial * slope
            slopes[variable] = slopes[variable] + part if variable in slopes else part
    return Dual(value, slopes)
