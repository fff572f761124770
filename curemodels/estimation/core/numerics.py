"""Small array tools that several estimators share."""

import functools
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any, TypeVar, cast

import numpy as np
from scipy.linalg import lapack

Array = np.ndarray
_F = TypeVar("_F", bound=Callable[..., Any])

TIE_TOLERANCE = 1e-8  # times that differ by less than this, relatively, are the same time
BLOCK_CELLS = 1_000_000  # the size of a working array, where rows can be taken in blocks


def quiet(function: _F) -> _F:
    """Silence NumPy's floating-point warnings. The caller checks that results are finite."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(_F, wrapper)


def forwarded(path: str) -> Any:
    """A member that is that of one of the object's parts, such as ``"rest.hazard"``."""
    return property(attrgetter(path), doc=f"The same as ``{path}``.")


def numbered(counts: Array) -> tuple[Array, Array]:
    """If group i has ``counts[i]`` entries: each entry's group, and its place within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts)


def chunks(count: int, size: float) -> Iterator[slice]:
    """Consecutive slices that cover ``range(count)``."""
    size = max(1, int(size))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def thin(values: Array, most: int) -> Array:
    """At most ``most`` of the values, evenly spaced by position, with both ends."""
    if len(values) <= most:
        return values
    return values[np.linspace(0, len(values) - 1, most).round().astype(int)]


def evenly_spread(numbers: Array, start: float = 0.0) -> Array:
    """For consecutive whole numbers, shares that fill (0, 1) evenly, by the golden ratio."""
    return (numbers * 0.6180339887 + start) % 1


def subject_count(weights: Array) -> float:
    """How many subjects the rows stand for. Scaling weights down does not make them fewer."""
    return max(weights.sum(), len(weights))


def combination_key(columns: Iterable[Array], size: int) -> Array:
    """One number for each subject, shared by those who agree in every column."""
    key = np.zeros(size)
    for j, column in enumerate(columns):
        key += column * np.exp(np.sin(j + 1.0))  # unrelated weights keep combinations apart
    return key


def order_of_codes(codes: Array) -> Array:
    """A stable order of whole numbers from 0. NumPy sorts short ones in linear time."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max(initial=0))), kind="stable")


def tail_sum(values: Array) -> Array:
    """Sums from each position to the end of the last axis."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def add_at(sums: Array, index: Array, values: Array) -> None:
    """Add each value to ``sums`` at its index, in place."""
    # An unpickled array has its own copy of the dtype, which makes add.at 30 times slower.
    np.add.at(sums, index, values.view(float))


def stratified(strata: Array | int, times: Array) -> Array:
    """Complex numbers, stratum + time * i, so that they sort by stratum and then by time."""
    keys = np.empty(np.broadcast_shapes(np.shape(strata), np.shape(times)), dtype=complex)
    keys.real, keys.imag = strata, times
    return keys


def steps_before(grid: Array, times: Array) -> Array:
    """How many points of ``grid`` are at or before each time, up to rounding."""
    return np.searchsorted(grid, times * (1 + TIE_TOLERANCE * np.sign(times)), side="right")


def step_values(grid: Array, values: Array, times: Array, start: float = 0.0) -> Array:
    """A right-continuous step function at ``times``."""
    return np.concatenate([[start], values])[steps_before(grid, times)]


def is_after(times: Array, limit: float | Array) -> Array:
    """Whether each time is later than ``limit`` by more than rounding."""
    return times > limit * (1 + TIE_TOLERANCE * np.sign(limit))


def times_or_zero(factor: Array, other: Array) -> Array:
    """A product in which zero times infinity, or NaN, is zero."""
    return np.where(factor == 0, 0.0, factor * other)


def recursion(growth: Array, inflow: Array, transposed: bool = False) -> Array:
    """Solve ``y[k] = growth[k] * y[k - 1] + inflow[k]``, or the transposed system."""
    if len(growth) < 2 or not inflow.size:
        return inflow.copy()
    band = np.array([np.ones(len(growth)), np.append(-growth[1:], 0.0)])
    columns = inflow.reshape(len(growth), -1)
    solved, _ = lapack.dtbtrs(band, columns, uplo="L", trans="T" if transposed else "N")
    return solved.reshape(inflow.shape)


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """The smallest values at which the weighted distribution function reaches ``levels``."""
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.minimum(np.searchsorted(share, levels - 1e-9), len(values) - 1)]


def discounted(times: Array, force: float) -> Array:
    """The area under exp(-force * time), from zero to each time."""
    return -np.expm1(-force * times) / force if force else times
