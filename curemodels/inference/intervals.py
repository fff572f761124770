"""Intervals from standard errors and from bootstrap replicates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from curemodels.estimation.core import Array, quiet

COLUMNS = ["predicted", "se", "ci_lower", "ci_upper"]


class Scale(NamedTuple):
    """An increasing map onto the whole line, on which an estimate is nearer to normal."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    slope: Callable[[Array], Array]


SCALES = {
    "linear": Scale(lambda v: v, lambda v: v, np.ones_like),
    "log": Scale(np.log, np.exp, lambda v: 1 / v),
    "logit": Scale(special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
    "loglog": Scale(
        lambda p: -np.log(-np.log(p)), lambda v: np.exp(-np.exp(-v)), lambda p: -1 / (p * np.log(p))
    ),
    "cloglog": Scale(
        lambda p: np.log(-np.log1p(-p)),
        lambda v: -np.expm1(-np.exp(v)),
        lambda p: -1 / ((1 - p) * np.log1p(-p)),
    ),
    "difference": Scale(np.arctanh, np.tanh, lambda d: 1 / (1 - d * d)),
}


def critical_value(alpha: float) -> float:
    """The two-sided normal critical value."""
    if isinstance(alpha, str):
        raise ValueError(
            f"alpha, which comes first, is a number such as 0.05 for 95%, not {alpha!r}. Give any "
            "other argument by name, as in conf_int(method='profile')."
        )
    if alpha is None or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95%, not {alpha!r}.")
    return float(-special.ndtri(alpha / 2))


def confidence(alpha: float) -> str:
    """The confidence level in words, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def whitened(values: Array, covariance: Array, redundant: float) -> Array:
    """The values as independent standard ones, whose sum of squares is Wald's chi-square.

    An eigenvalue of the correlations below ``redundant`` marks a repeated hypothesis, which is
    dropped. So no covariate's units decide how many are left.
    """
    spread = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > redundant
    return np.asarray(values / spread @ axes[:, kept] / np.sqrt(variances[kept]))


@quiet
def wald(
    value: Array, se: Array, z: float, scale: str, reach: float = np.inf
) -> tuple[Array, Array]:
    """A normal interval on ``scale``. An estimate at the end of its range has no width.

    A finite ``reach`` is for a probability whose error does not vanish at 1: the interval goes at
    most ``reach * z * se`` below it, and at 1 exactly that far.
    """
    mapping = SCALES[scale]
    centre, half = mapping.forward(value), z * se * mapping.slope(value)
    fixed = (np.isinf(centre) | (se == 0)) & ~np.isnan(se)
    lower = np.minimum(mapping.backward(centre - half), value)
    upper = np.maximum(mapping.backward(centre + half), value)
    lower = np.where(fixed, value, lower)
    if np.isfinite(reach):
        lower = np.maximum(np.where(value == 1, 0.0, lower), value - reach * z * se)
    return lower, np.where(fixed, value, upper)


@quiet
def quantiles(replicates: Array, levels: Array | float) -> Array:
    """Quantiles over the first axis, ignoring NaN and allowing infinite replicates."""
    ordered = np.sort(replicates, axis=0)
    place = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) * levels
    below = np.take_along_axis(ordered, np.floor(place).astype(int)[None], 0)[0]
    above = np.take_along_axis(ordered, np.ceil(place).astype(int)[None], 0)[0]
    return np.where(below == above, below, below + (place % 1) * (above - below))


@quiet
def spread(replicates: Array) -> Array:
    """The standard deviation of the finite replicates, over the first axis."""
    finite = np.isfinite(replicates)
    count = finite.sum(axis=0)
    mean = np.where(finite, replicates, 0.0).sum(axis=0) / count
    squares = np.square(np.where(finite, replicates - mean, 0.0)).sum(axis=0)
    return np.sqrt(squares / np.maximum(count - 1, 0))


def from_replicates(
    value: Array, replicates: Array, alpha: float, method: str
) -> tuple[Array, Array]:
    """A basic, percentile, bias-corrected or normal bootstrap interval."""
    z = critical_value(alpha)
    if method == "normal":
        return wald(value, spread(replicates), z, "linear")
    bias: Array | float = 0.0
    if method == "bc":
        share = ((replicates < value).mean(axis=0) + (replicates <= value).mean(axis=0)) / 2
        edge = 0.5 / len(replicates)
        bias = special.ndtri(np.clip(share, edge, 1 - edge))
    lower, upper = (quantiles(replicates, special.ndtr(2 * bias + side)) for side in (-z, z))
    return (2 * value - upper, 2 * value - lower) if method == "basic" else (lower, upper)


@quiet
def band(value: Array, replicates: Array, alpha: float, scale: str) -> tuple[Array, Array]:
    """Limits that hold at once along the last axis, from the largest standardised deviation."""
    mapping = SCALES[scale]
    centre, mapped = mapping.forward(value), mapping.forward(replicates)
    se = spread(mapped)
    deviation = np.abs(mapped - centre) / se
    usable = np.isfinite(deviation) & (se > 1e-12 * np.abs(centre))
    z = quantiles(np.where(usable, deviation, 0.0).max(axis=-1), 1 - alpha)[..., None]
    lower, upper = from_replicates(value, replicates, alpha, "percentile")
    lower = np.fmin(lower, mapping.backward(centre - z * se))
    return lower, np.fmax(upper, mapping.backward(centre + z * se))
