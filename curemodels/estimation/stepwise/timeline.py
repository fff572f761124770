"""Where each row meets a step baseline, of which each stratum has its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.numerics import TIE_TOLERANCE, order_of_codes, stratified, tail_sum


class Timeline:
    """The baseline's slots: for each stratum, one that is fixed at zero, and one for each step.

    If the curve ``ends_at_zero``, in all strata or in those marked, their last step is infinite,
    and has no slot. A row belongs to the slot of the latest event time at or before its own.
    ``zeros`` indexes the fixed slots, and ``free`` the others, which are the K unknown levels;
    ``size`` counts both.
    """

    def __init__(self, sample: Sample, ends_at_zero: bool | Array) -> None:
        self.sample = sample
        self.times, self.strata, self.keys = sample.event_times, None, sample.event_times
        counts = np.array([len(self.times)])
        if (stratum := sample.stratum) is not None:
            # Whole numbers sort much faster than the keys.
            self._steps = np.sort((stratum * (len(self.times) + 1) + sample.step)[sample.event])
            self._steps = self._steps[np.diff(self._steps, prepend=-1) > 0]
            self.strata, step = np.divmod(self._steps, len(self.times) + 1)
            self.times = self.times[step - 1]
            self.keys = stratified(self.strata, self.times)
            counts = np.bincount(self.strata, minlength=stratum.max() + 1)
        self._ends, self._counts = np.cumsum(counts), counts
        self._free = np.maximum(counts - ends_at_zero, 0)
        self.zeros = np.cumsum(self._free + 1) - self._free - 1
        self.size = int(self._free.sum() + len(counts))
        self.free: Any = slice(1, None)  # a slice copies nothing
        if self.strata is not None:
            self.free = np.delete(np.arange(self.size), self.zeros)
        self.is_step = np.ones(len(self.times), dtype=bool)  # for each event time
        self.is_step[self._ends[counts > 0] - 1] = (self._free == counts)[counts > 0]

    def locate(self, times: Array, rows: Covariates) -> tuple[Array, Array, Array]:
        """Each time's slot, and whether it is at or after an infinite step, or after the last."""
        stratum = 0 if rows.stratum is None else rows.stratum
        near = times * (1 + TIE_TOLERANCE)
        is_own, pooled = times is self.sample.time, self.sample.event_times
        step = self.sample.step if is_own else np.searchsorted(pooled, near, "right")
        if self.strata is not None:
            step = np.searchsorted(self._steps, stratum * (len(pooled) + 1) + step, "right")
            step -= (self._ends - self._counts)[stratum]
        last = np.where(self._counts, self.times[self._ends - 1], -np.inf)[stratum]
        free = self._free[stratum]
        slot = self.zeros[stratum] + np.minimum(step, free)
        return slot, step > free, times > last * (1 + TIE_TOLERANCE)

    def slotted(self, values: Array, at_zero: float = 0.0) -> Array:
        """Values of the free steps, in their slots."""
        found = np.full(self.size, at_zero)
        found[self.free] = values
        return found

    def _by_stratum(self, function: Callable[[Array], Array], values: Array) -> Array:
        if self.strata is None:
            return function(values)
        return np.concatenate([function(p) for p in np.split(values, self.zeros[1:], -1)], -1)

    def cumulative(self, values: Array) -> Array:
        """Sums over each stratum's slots so far."""
        return self._by_stratum(np.cumsum, values)

    def remaining(self, values: Array) -> Array:
        """Sums over each stratum's slots from here on, along the last axis."""
        return self._by_stratum(tail_sum, values)

    def jumps(self, levels: Array) -> Array:
        """The jumps of a baseline that is given at the free steps."""
        slotted = self.slotted(levels)
        slotted[1:] -= slotted[:-1]
        return np.asarray(slotted[self.free])

    def pooled(self, function: Callable[[Sample], Array]) -> Array:
        """A function of each stratum's outcomes, at its event times."""
        if self.strata is None:
            return function(self.sample)
        parts = self.sample.by_stratum
        return np.concatenate([function(part) for part in parts if part.event.any()])


class LikelihoodRows:
    """The likelihood's rows, in the order of their slots: each exit, and each late entry.

    To divide by survival at entry is to add a row that is censored then, with a negative weight.

    Each has its ``owner`` in the sample, a ``sign`` (-1 for an entry), a signed weight and a
    ``slot``. ``ended`` marks those at or after an infinite step, ``beyond`` those after the last.
    """

    def __init__(self, sample: Sample, timeline: Timeline) -> None:
        rows, event, sign = sample.covariates, sample.event, np.ones(len(sample))
        places, owner = timeline.locate(sample.time, rows), np.arange(len(sample))
        if sample.entry is not None:
            entries = timeline.locate(sample.entry, rows)
            late = np.flatnonzero(~np.isin(entries[0], timeline.zeros) | entries[1] | entries[2])
            places = tuple(np.append(a, b[late]) for a, b in zip(places, entries, strict=True))  # type: ignore[assignment]
            owner, sign = np.append(owner, late), np.append(sign, -np.ones(len(late)))
            event = np.append(event, np.zeros(len(late), dtype=bool))
        self.weights = sample.weights
        if sample.entry is not None or timeline.strata is not None:
            order = order_of_codes(places[0])
            places = tuple(part[order] for part in places)  # type: ignore[assignment]
            owner, sign, event = owner[order], sign[order], event[order]
            rows, self.weights = rows.take(owner), sign * sample.weights[owner]
            if sample.entry is not None:
                rows = rows.until(np.where(sign < 0, sample.entry[owner], np.inf))
        self.rows, self.owner, self.sign, self.event = rows, owner, sign, event
        self.slot, self.ended, self.beyond = places
