"""Times and events from a drawn Kaplan-Meier curve, after Guyot et al. (2012)."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array

SLIP = 0.004  # how far a click may miss its time, as a share of the axis
_SKEWS = [0.0, *(sign * size for size in (0.15, 0.3, 0.5, 0.75, 1, 1.5) for sign in (1, -1))]


class Steps(NamedTuple):
    """A survival curve that is 1 before its first time, and level between its times."""

    time: Array
    survival: Array

    def at(self, times: Array | float) -> Array:
        """The curve, after any fall at those times."""
        return np.asarray(np.append(1.0, self.survival)[np.searchsorted(self.time, times, "right")])


def isotonic(values: Array) -> Array:
    """The nearest sequence that never falls, by pooling adjacent violators."""
    means: list[float] = []
    sizes: list[int] = []
    for mean in values.tolist():
        size = 1
        while means and means[-1] > mean:
            before = sizes.pop()
            mean, size = (means.pop() * before + mean * size) / (before + size), before + size
        means.append(mean)
        sizes.append(size)
    return np.repeat(means, sizes)


def monotone(time: Array, survival: Array) -> Steps:
    """The curve through noisy points."""
    # Time alone would swap the two corners of a step, so height has a small say in the order.
    order = np.lexsort((-survival, time / time.max() - 0.25 * survival))
    time, survival = isotonic(time[order]), np.clip(-isotonic(-survival[order]), 0, 1)
    gaps = np.diff(np.unique(time))
    if len(gaps) >= 50 and np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.5) > 0.8:
        # Evenly spaced points trace the line, so its falls lie between them and not at them.
        places = np.arange(4 * len(time) - 3) / 4
        time, survival = (np.interp(places, np.arange(len(v)), v) for v in (time, survival))
    return Steps(np.maximum(time, time[time > 0].min() / 2), survival)


class _Stretch(NamedTuple):
    """The time from one number at risk to the next, with the points in it."""

    start: float
    stop: float
    points: list[list[float]]
    count: int
    level: float  # of the rebuilt curve, at the start
    power: float  # above 1, the censorings come early

    def censorings(self, number: int) -> Array:
        shares = (np.arange(1, number + 1) / (number + 1)) ** self.power
        return np.asarray(self.start + (self.stop - self.start) * shares)

    def events(self, censored: int, most: int) -> tuple[list[float], float]:
        """At most so many event times, and the rebuilt curve after them."""
        gone, level = self.censorings(censored).tolist(), self.level
        found: list[float] = []
        for time, survival in self.points:
            left = self.count - len(found) - bisect_left(gone, time)
            if left <= 0 or level <= 0:
                break
            if (number := min(round(left * (1 - survival / level)), most - len(found))) > 0:
                found += [time] * number
                level *= 1 - number / left
        return found, level

    def censored(self, leaving: int) -> int:
        """The censorings with which so many leave in all."""
        return bisect_left(range(leaving), leaving, key=lambda c: c + self.total(c))

    def total(self, censored: int) -> int:
        return len(self.events(censored, self.count)[0])


def ends_level(curve: Steps, subjects: float) -> bool:
    """Whether the last point marks the end of follow-up, and not just the last fall."""
    before = curve.at(curve.time[-1] * (1 - SLIP))
    return bool(before - curve.survival[-1] < max(0.5 / subjects, 0.004))


def _rows(
    curve: Steps, times: Array, counts: list[int], total: int | None, skew: float
) -> tuple[Array, Array]:
    events: list[float] = []
    censored: list[float] = []
    points, level, rate, last = np.column_stack(curve), 1.0, 0.0, curve.time[-1]
    stops = [*times[1:], np.inf]
    for start, stop, count, after in zip(times, stops, counts, [*counts[1:], 0], strict=True):
        inside = points[(start <= curve.time) & (curve.time < stop)].tolist()
        is_open = stop == np.inf
        if is_open or (not after and start < last < stop and ends_level(curve, counts[0])):
            stop = max(start, last)
        part = _Stretch(start, stop, inside, count, level, np.exp(skew))
        if is_open:
            number = part.censored(max(count - 1, 0))  # one stays to the end
            if total is not None and count > counts[0] / 4:
                wanted = len(events) - total
                number = bisect_left(range(number), wanted, key=lambda c: -part.total(c))
            else:
                number = min(number, round(rate * (stop - start)))
            found, level = part.events(number, count - number)
            censored += [*part.censorings(number), *[stop] * (count - number - len(found))]
        else:
            number = part.censored(count - after)
            found, level = part.events(number, count - after)
            number = count - after - len(found)
            censored += list(part.censorings(number))
            rate = number / (stop - start)
        events += found
    return np.array(events), np.array(censored)


def rebuild(
    curve: Steps, times: Array, counts: list[int], total: int | None
) -> tuple[Array, Array]:
    """Sorted times and their statuses, which meet the numbers at risk.

    To come near a total of events, the censorings move earlier or later within their stretches.
    """
    tried = []
    for skew in _SKEWS:
        tried.append(_rows(curve, times, counts, total, skew))
        if total is None or len(tried[-1][0]) == total:
            break
    events, censored = min(tried, key=lambda rows: abs(len(rows[0]) - (total or 0)))
    time = np.append(events, censored)
    order = np.argsort(time, kind="stable")
    return time[order], (order < len(events)).astype(np.int64)


def product_limit(time: Array, status: Array) -> Steps:
    """The Kaplan-Meier curve of sorted rows, in which events come first in a tie."""
    return Steps(time, np.cumprod(1 - status / np.arange(len(time), 0, -1)))


def distance(curve: Steps, time: Array, survival: Array) -> Array:
    """How far points lie above the curve, or below it. One on the upright of a step is on it."""
    slip = SLIP * time.max()
    return np.asarray(survival - np.clip(survival, curve.at(time + slip), curve.at(time - slip)))
