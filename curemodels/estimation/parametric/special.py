"""Special functions of the gamma and Gompertz families, stable in the tails and at zero shape."""

import math

import numpy as np
from scipy import special

from curemodels.estimation.core import Array
from curemodels.estimation.core.links import Derivatives


def exp_remainder(order: int, x: Array) -> Derivatives:
    """(exp(x) less the first ``order`` terms of its series) / x ** order."""
    x = np.minimum(x, 700.0)
    small, top = np.abs(x) < 0.5, order + 2
    # Near zero go down from a series; elsewhere go up from exp. Neither way loses digits.
    series = [1 / math.factorial(top + j) for j in range(13, -1, -1)]
    down = [np.polyval(series, np.where(small, x, 0))]
    up = [np.exp(x)]
    for k in range(top):
        down.insert(0, down[0] * x + 1 / math.factorial(top - 1 - k))
        up.append((up[-1] - 1 / math.factorial(k)) / np.where(small, 1.0, x))
    a, b, c = (np.where(small, down[k], up[k]) for k in range(order, top + 1))
    return Derivatives(a, a - order * b, a - 2 * order * b + order * (order + 1) * c)


def stirling_error(q: Array) -> Derivatives:
    """log Gamma(a) less Stirling's formula, at a = 1 / q ** 2, as a function of q."""
    small = np.abs(q) < 0.2
    terms = [0, 0, 1 / 12, 0, 0, 0, -1 / 360, 0, 0, 0, 1 / 1260, 0, 0, 0, -1 / 1680]
    series = np.polynomial.Polynomial(terms)  # Stirling's, for where the difference cancels
    safe = np.where(small, 1.0, q)
    a = safe**-2.0
    value = special.gammaln(a) - (a - 0.5) * np.log(a) + a - 0.5 * np.log(2 * np.pi)
    first = special.digamma(a) - np.log(a) + 0.5 / a
    second = special.polygamma(1, a) - 1 / a - 0.5 / a**2
    exact = (value, -2 * first * a / safe, 4 * second * a**3 + 6 * first * a**2)
    return Derivatives(*(np.where(small, series.deriv(k)(q), exact[k]) for k in range(3)))


def log_gamma_tail(a: Array, log_x: Array, upper: bool) -> Array:
    """The logarithm of a regularised incomplete gamma function, where that would underflow too."""
    a, log_x = np.broadcast_arrays(a, np.minimum(log_x, 700.0))
    x = np.exp(log_x)
    low = x < a  # which of the two tails is the smaller, roughly
    tail = np.empty(x.shape)
    tail[low], tail[~low] = special.gammainc(a[low], x[low]), special.gammaincc(a[~low], x[~low])
    logarithm = np.log(tail)
    if (far := (tail < 1e-280) | (log_x < -600)).any():
        leading = np.where(low, a * (a + 1 - x) / (a + 1), x + 1 - a)
        logarithm = np.where(far, a * log_x - x - special.gammaln(a) - np.log(leading), logarithm)
    return np.where(low == upper, np.log1p(-np.exp(logarithm)), logarithm)


def log_gengamma_survival(w: Array, q: Array) -> Array:
    """The log survival of Prentice's generalised gamma at standardised log time ``w``."""
    shape = float(np.ravel(q)[0])
    if abs(shape) < 2e-3:  # near the lognormal, a saddlepoint formula is exact to rounding
        root = w * np.sqrt(2 * exp_remainder(2, shape * w).value)
        return special.log_ndtr(-root - shape / 3 + shape**2 * w / 36)
    a = np.float64(shape) ** -2.0
    return log_gamma_tail(np.asarray(a), np.log(a) + shape * w, upper=shape > 0)
