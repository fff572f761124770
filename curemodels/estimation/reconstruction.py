"""Times and events from a drawn Kaplan-Meier curve, after Guyot et al. (2012)."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from curemodels.estimation.core import Array

SLIP = 0.004  # how far a click may miss its time, as a share of the axis
_FEW, _NOISE, _TIE = 50, 0.002, 0.02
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


class _Filled(NamedTuple):
    events: list[float]
    censored: list[float]
    level: float
    misfit: float  # the mean squared distance from the points, and a price for ties


class _Stretch(NamedTuple):
    """The time from one number at risk to the next, with the points in it."""

    start: float
    stop: float
    points: list[list[float]]
    subjects: int
    level: float  # of the rebuilt curve, at the start
    power: float  # above 1, the censorings come early

    def censorings(self, number: int) -> Array:
        shares = (np.arange(1, number + 1) / (number + 1)) ** self.power
        return np.asarray(self.start + (self.stop - self.start) * shares)

    def events(self, censored: int, most: int) -> tuple[list[float], float, float]:
        """At most so many event times, the rebuilt curve after them, and its misfit."""
        gone, level, misfit = self.censorings(censored).tolist(), self.level, 0.0
        found: list[float] = []
        for time, survival in self.points:
            left = self.subjects - len(found) - bisect_left(gone, time)
            if left > 0 and level > 0:
                number = min(round(left * (1 - survival / level)), most - len(found))
                if number > 0:
                    found += [time] * number
                    level *= 1 - number / left
            misfit += (level - survival) ** 2 / len(self.points)
        return found, level, misfit

    def fill(self, leaving: int, censored: int | None) -> _Filled:
        """Rows for those who leave. If the censorings are counted, the rest stay to the end."""
        number = self.censored(leaving) if censored is None else censored
        found, level, misfit = self.events(number, leaving - (censored or 0))
        rest = leaving - len(found)
        spread = rest if censored is None else censored
        gone = [*self.censorings(spread), *[self.stop] * (rest - spread)]
        # Three events among nine make the same step as one among three, which is likelier.
        ties = np.sum(np.diff(found) < SLIP * self.stop)
        return _Filled(found, gone, level, misfit + ties * _TIE**2)

    def censored_for(self, events: int, most: int) -> int:
        """The censorings that leave so many events."""
        return bisect_left(range(most), -events, key=lambda c: -self.total(c))

    def censored(self, leaving: int) -> int:
        """The censorings with which so many leave in all."""
        return bisect_left(range(leaving), leaving, key=lambda c: c + self.total(c))

    def total(self, censored: int) -> int:
        return len(self.events(censored, self.subjects)[0])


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
        number = None
        if is_open:
            number = part.censored(max(count - 1, 0))  # one stays to the end
            if total is not None and count > counts[0] / 4:
                number = part.censored_for(total - len(events), number)
            else:
                number = min(number, round(rate * (stop - start)))
        tried = [part.fill(count - after, number)]
        if count <= _FEW and tried[0].events and len(counts) > 1:
            # Among few subjects, the height of a step tells how many were left.
            for other in (part._replace(power=np.exp(s)) for s in _SKEWS):
                numbers = range(other.censored(count - 1) + 1) if is_open else [None]
                tried += [other.fill(count - after, n) for n in numbers]
        least = min(filled.misfit for filled in tried)
        found, gone, level, _ = next(f for f in tried if f.misfit <= least + _NOISE**2)
        censored += gone
        rate = 0 if is_open else len(gone) / (stop - start)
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
