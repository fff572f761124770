"""Arrays that carry their first and second derivatives through NumPy arithmetic.

A parametric likelihood is then written once, as a formula, and its derivatives are exact.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from curemodels.estimation.core import Array
from curemodels.estimation.core.links import RATE_LINKS, Derivatives, log_normal_cdf


class Jet(np.lib.mixins.NDArrayOperatorsMixin):
    """A value of shape (n,), with a gradient (v, n) and Hessian (v, v, n) in v variables."""

    def __init__(self, value: Array, gradient: Array, hessian: Any) -> None:
        self.value, self.gradient, self.hessian = value, gradient, hessian

    @classmethod
    def variables(cls, values: list[Array]) -> list["Jet"]:
        """The variables that derivatives are taken in."""
        unit, flat = np.eye(len(values))[:, :, None], np.zeros((len(values), len(values), 1))
        return [cls(np.atleast_1d(value), unit[j], flat) for j, value in enumerate(values)]

    def through(self, function: Derivatives) -> "Jet":
        """The chain rule, from f, f' and f'' here: gradient f' g, Hessian f'' g g' + f' H."""
        value, slope, curvature = function
        outer = (curvature * self.gradient)[:, None] * self.gradient
        return Jet(value, slope * self.gradient, outer + slope * self.hessian)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if ufunc in _UNARY:
            return self.through(_UNARY[ufunc](self.value))
        return _OTHERS[ufunc](*inputs) if ufunc in _OTHERS else NotImplemented


def value_of(x: Any) -> Array:
    """The value of a jet or of an array."""
    return x.value if isinstance(x, Jet) else np.asarray(x)


def _add(a: Any, b: Any) -> Jet:
    if not isinstance(a, Jet):
        a, b = b, a
    if not isinstance(b, Jet):
        return Jet(a.value + b, a.gradient, a.hessian)
    return Jet(a.value + b.value, a.gradient + b.gradient, a.hessian + b.hessian)


def _multiply(a: Any, b: Any) -> Jet:
    if not isinstance(a, Jet):
        a, b = b, a
    if not isinstance(b, Jet):
        return Jet(a.value * b, a.gradient * b, a.hessian * b)
    cross = a.gradient[:, None] * b.gradient
    hessian = a.hessian * b.value + b.hessian * a.value + cross + cross.swapaxes(0, 1)
    return Jet(a.value * b.value, a.gradient * b.value + b.gradient * a.value, hessian)


def _logaddexp(a: Any, b: Any) -> Jet:
    # Weighing each side by its share stays exact when the other is hugely negative.
    value = np.logaddexp(value_of(a), value_of(b))
    shares = [np.exp(value_of(side) - value) for side in (a, b)]
    gap = a - b
    mean = a * shares[0] + b * shares[1]
    outer = (shares[0] * shares[1] * gap.gradient)[:, None] * gap.gradient
    return Jet(value, mean.gradient, mean.hessian + outer)


_exp = RATE_LINKS["exp"].smooth
_UNARY: dict[Any, Callable[[Array], Derivatives]] = {
    np.exp: _exp,
    np.expm1: lambda x: Derivatives(np.expm1(x), *_exp(x)[1:]),
    np.log: lambda x: Derivatives(np.log(x), 1 / x, -1 / x**2),
    special.log_ndtr: log_normal_cdf,
    special.gammaln: lambda x: Derivatives(
        special.gammaln(x), special.digamma(x), special.polygamma(1, x)
    ),
}
_OTHERS: dict[Any, Callable[..., Jet]] = {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, -b),
    np.negative: lambda a: Jet(-a.value, -a.gradient, -a.hessian),
    np.multiply: _multiply,
    np.logaddexp: _logaddexp,
}


def apply(function: Callable[[Array], Derivatives], x: Any) -> Any:
    """A function that gives its own derivatives, of a jet or an array."""
    return x.through(function(x.value)) if isinstance(x, Jet) else function(np.asarray(x)).value


def differenced(function: Callable[..., Array], *arguments: Any) -> Any:
    """A function without closed-form derivatives, of jets or arrays, by central differences."""
    if not isinstance(arguments[0], Jet):
        return function(*arguments)
    # The fourth root of rounding error balances it with the truncation of a second difference.
    h, unit = 1e-4, np.eye(len(arguments))

    def at(shift: Array) -> Array:
        return function(*(a.value + h * s for a, s in zip(arguments, shift, strict=True)))

    value = at(0 * unit[0])
    sides = [(at(direction), at(-direction)) for direction in unit]
    seconds = [up - 2 * value + down for up, down in sides]
    parts = [
        a.through(Derivatives(value, (up - down) / (2 * h), second / h**2))
        for a, (up, down), second in zip(arguments, sides, seconds, strict=True)
    ]
    hessian = sum(part.hessian for part in parts)
    for i, j in itertools.combinations(range(len(arguments)), 2):
        both = at(unit[i] + unit[j]) - 2 * value + at(-unit[i] - unit[j])
        mixed = (both - seconds[i] - seconds[j]) / (2 * h**2)
        cross = (mixed * arguments[i].gradient)[:, None] * arguments[j].gradient
        hessian = hessian + cross + cross.swapaxes(0, 1)
    return Jet(value, np.asarray(sum(part.gradient for part in parts)), hessian)
