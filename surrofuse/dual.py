"""Dual numbers: arrays that carry their derivatives through row-by-row arithmetic.

An estimator's equation, and a nuisance model's response, weights and offset, are written as if for
plain arrays. When the same code runs on dual numbers, it also gives each row's derivative with
respect to each prediction that was used. This is forward-mode automatic differentiation. The
sandwich variance needs these derivatives, so no estimator or model has to supply them by hand.

For example, the derivative of 1/e with respect to e is −1/e²:

>>> import numpy as np
>>> propensity = Dual(np.array([0.5, 0.25]), {"e": 1.0})
>>> weight = 1 / propensity
>>> weight.value
array([2., 4.])
>>> weight.slopes["e"]
array([ -4., -16.])
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from surrofuse.arrays import Array

Values: TypeAlias = Any
"""One number for each row: an array, a `Dual`, or a scalar that all rows share."""

_PARTIAL_DERIVATIVES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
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
"""The supported numpy functions, each with its derivative with respect to each of its arguments."""


class Dual(NDArrayOperatorsMixin):
    """An array with its derivatives, which supports arithmetic as a numpy array does.

    Attributes
    ----------
    value : array
        The numbers, with shape (..., rows).
    slopes : mapping
        For each variable that the numbers depend on, the derivative of each row's number with
        respect to the same row's value of that variable. Any hashable object can be a variable.
    """

    def __init__(self, value: Array, slopes: Mapping[Any, Any]) -> None:
        self.value = value
        self.slopes = slopes

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any) -> Any:
        """Evaluate and differentiate a function. numpy calls this for `a * b`, `np.exp(a)`, etc."""
        if method != "__call__" or ufunc not in _PARTIAL_DERIVATIVES:
            return NotImplemented
        values = [get_value(argument) for argument in arguments]
        result = ufunc(*values)
        partials = [
            (argument, derivative(*values))
            for argument, derivative in zip(arguments, _PARTIAL_DERIVATIVES[ufunc], strict=True)
            if isinstance(argument, Dual)
        ]
        return _chain_rule(result, partials)


def get_value(values: Values) -> Any:
    """Return the numbers without any derivatives."""
    return values.value if isinstance(values, Dual) else values


def get_slopes(values: Values) -> Mapping[Any, Any]:
    """Return the derivatives with respect to each variable. A plain array has none."""
    return values.slopes if isinstance(values, Dual) else {}


def apply_elementwise(
    function: Callable[[Array], Array], slope: Callable[[Array], Any], x: Values
) -> Values:
    """Apply an elementwise function, whose derivative is `slope`, to an array or a dual number."""
    if not isinstance(x, Dual):
        return function(x)
    return _chain_rule(function(x.value), [(x, slope(x.value))])


def where(flags: Array, chosen: Values, otherwise: Values) -> Values:
    """Choose each row's value as `numpy.where` does, and keep the derivatives of that value."""
    value = np.where(flags, get_value(chosen), get_value(otherwise))
    slopes: dict[Hashable, Any] = {}
    for branch, is_chosen in ((chosen, flags), (otherwise, ~flags)):
        for variable, slope in get_slopes(branch).items():
            slopes[variable] = slopes.get(variable, 0) + np.where(is_chosen, slope, 0)
    return Dual(value, slopes) if slopes else value


def pad_rows(values: Values, length: int, size: int, filler: float) -> Values:
    """Extend values of shape (..., length) to (..., size), by appending the constant `filler`.

    The derivatives are zero in the appended rows.
    """

    def pad(array: Any, constant: float) -> Array:
        """Extend one plain array, or a scalar that the given rows share."""
        extended = np.full((*np.shape(array)[:-1], size), constant)
        extended[..., :length] = array
        return extended

    slopes = {variable: pad(slope, 0.0) for variable, slope in get_slopes(values).items()}
    if not slopes:
        return pad(values, filler)
    return Dual(pad(values.value, filler), slopes)


def _chain_rule(value: Array, partials: list[tuple[Dual, Any]]) -> Dual:
    """Attach derivatives to the value of a function f, by df/dv = Σ_a (∂f/∂a)·(da/dv).

    `partials` pairs each argument a that is a dual number with ∂f/∂a.
    """
    slopes: dict[Hashable, Any] = {}
    for argument, partial in partials:
        for variable, slope in argument.slopes.items():
            term = partial * slope
            if variable in slopes:
                slopes[variable] = slopes[variable] + term
            else:
                slopes[variable] = term
    return Dual(value, slopes)
