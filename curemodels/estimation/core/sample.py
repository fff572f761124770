"""A study as arrays, sorted by time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from curemodels.estimation.core import numerics
from curemodels.estimation.core.design import DesignMatrix
from curemodels.estimation.core.numerics import (
    TIE_TOLERANCE,
    Array,
    chunks,
    forwarded,
    numbered,
    order_of_codes,
    tail_sum,
)
from curemodels.estimation.core.split import (
    Matrix,
    SplitMatrix,
    is_split,
    keys_of,
    ranges,
    with_columns,
)

_T = TypeVar("_T")


@dataclass(frozen=True)
class CovariatePaths:
    """The episodes before each subject's last, which lie in order from ``first`` on."""

    first: Array
    count: Array
    stop: Array
    z: Matrix
    offset: Array

    def take(self, rows: Any) -> "CovariatePaths":
        """Some of the subjects, who share the one table of episodes."""
        return replace(self, first=self.first[rows], count=self.count[rows])


def columns_at(values: Matrix, places: Any) -> Matrix:
    """``values[..., places]``, by the quicker `np.take` where that serves."""
    is_listed = isinstance(places, np.ndarray) and places.dtype.kind == "i"
    is_listed = is_listed and isinstance(values, np.ndarray)
    # It first copies all of an array that is not contiguous.
    if is_listed and (values.flags.c_contiguous or 2 * places.size > values.shape[-1]):
        return values.take(places, -1)
    return values[..., places]


@dataclass(frozen=True)
class Changes:
    """Each change of latency covariates, twice: as it was, with sign 1, and as it became, with -1.

    By time t, a subject has met the hazard that its last covariates give, plus the signed sum of
    the hazards that these give by the earlier of t and ``time``.

    Each part is built when it is first read, since a chance of cure needs none.
    """

    subjects: "Covariates"
    paths: CovariatePaths

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        return numbered(2 * self.paths.count)

    @property
    def owner(self) -> Array:
        """Each entry's subject."""
        return self._entries[0]

    @property
    def place(self) -> Array:
        """Its place among the owner's entries."""
        return self._entries[1]

    @cached_property
    def time(self) -> Array:
        """When the change came."""
        return np.asarray(self.paths.stop[self.paths.first[self.owner] + (self.place >> 1)])

    @cached_property
    def sign(self) -> Array:
        """1 before it, and -1 after."""
        return np.asarray(1.0 - 2 * (self.place & 1))

    @cached_property
    def covariates(self) -> "Covariates":
        """The subject as it then was."""
        return self.subjects.during(self.owner, (self.place + 1) >> 1)


@dataclass(frozen=True)
class Covariates:
    """All that a prediction needs to know of some subjects, who lie along each last axis."""

    x: Matrix  # (p, n), the incidence design
    z: Matrix  # (q, n), the latency design; with episodes, that of each subject's last
    stratum: Array | None = None  # (n,), the code of each subject's baseline
    x_offset: Any = None  # (n,)
    z_offset: Any = None  # (n,)
    shape: Array | None = None  # (r, n), the design of the terms on a distribution's shape
    population: Any = None  # (3, n), each subject's place in a life table
    given: Array | None = None  # (n,), the time that each is known to reach without the event
    paths: CovariatePaths | None = None
    end: Array | None = None  # (n,), the time after which a forecast counts no event of each
    unseen: Array | None = None  # (random intercepts, n), 1 where a level's effect is unknown
    zero: Array | None = None  # (k, n), the design of the chance of the event at time 0

    @classmethod
    def none(cls, size: int, **known: Any) -> "Covariates":
        """So many subjects, without terms."""
        return cls(np.empty((0, size)), np.empty((0, size)), **known)

    @property
    def size(self) -> int:
        """The number of subjects."""
        return int(self.x.shape[1])

    @property
    def incidence(self) -> DesignMatrix:
        """The incidence block, whose coefficients come first."""
        return DesignMatrix(self.x, slice(0, len(self.x)), self.x_offset)

    @property
    def latency(self) -> DesignMatrix:
        """The latency block, which follows it."""
        start = self.incidence.place.stop
        return DesignMatrix(self.z, slice(start, start + len(self.z)), self.z_offset)

    @property
    def family(self) -> slice:
        """Where the rest lies: a distribution's shapes and any terms on them, or a baseline."""
        return slice(self.latency.place.stop, None if self.zero is None else -len(self.zero))

    @property
    def instant(self) -> DesignMatrix:
        """The block of the event at time 0, whose coefficients come last."""
        assert self.zero is not None
        return DesignMatrix(self.zero, slice(-len(self.zero), None))

    @property
    def strata(self) -> Array:
        """`stratum`, or zeros where all share one baseline."""
        return np.zeros(self.size, dtype=np.intp) if self.stratum is None else self.stratum

    @cached_property
    def reach(self) -> Array:
        """The largest absolute value in each column of the two designs."""
        return np.concatenate([np.abs(ranges(design)).max(axis=0) for design in (self.x, self.z)])

    @cached_property
    def is_coded(self) -> Array:
        """For each column of the two designs, whether it is kept sparse."""
        each = (d.is_coded if is_split(d) else np.zeros(len(d), bool) for d in (self.x, self.z))
        return np.concatenate(list(each))

    @property
    def has_codes(self) -> bool:
        """Whether either design keeps a factor as codes."""
        return is_split(self.x, self.z)

    def arrays(self) -> dict[str, Matrix]:
        """By name, the arrays that these subjects have."""
        known = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return {
            name: values for name, values in known if isinstance(values, np.ndarray | SplitMatrix)
        }

    def take(self, rows: Any) -> "Covariates":
        """Some of the subjects."""
        taken = {name: columns_at(values, rows) for name, values in self.arrays().items()}
        return Covariates(**taken, paths=self.paths and self.paths.take(rows))

    def during(self, owner: Array, episode: Array) -> "Covariates":
        """Some subjects, each with the covariates of one episode, counted from zero."""
        assert self.paths is not None
        own = replace(self, z=self.z[:0], paths=None).take(owner)
        is_last = episode >= self.paths.count[owner]
        places = np.where(is_last, 0, self.paths.first[owner] + episode)  # any will do for the last
        if is_last.all():
            return replace(own, z=columns_at(self.z, owner))
        if own.z_offset is not None:
            np.copyto(own.z_offset, self.paths.offset[places], where=~is_last)
        early, last = columns_at(self.paths.z, places), columns_at(self.z, owner[is_last])
        return replace(own, z=with_columns(early, is_last, last))

    def until(self, times: Array) -> "Covariates":
        """These subjects, each staying as it was in the episode that holds its own time."""
        if (paths := self.paths) is None:
            return self
        owner, place = numbered(paths.count)
        has_ended = paths.stop[paths.first[owner] + place] < times[owner]
        count = np.bincount(owner[has_ended], minlength=self.size)
        return replace(self.during(np.arange(self.size), count), paths=replace(paths, count=count))

    def changes(self) -> Changes:
        """How the subjects' latency covariates changed."""
        assert self.paths is not None
        return Changes(self, self.paths)

    def distinct(self) -> tuple["Covariates", Array]:
        """The distinct subjects, and which of them each subject is."""
        columns = [c for part in self.arrays().values() for c in keys_of(part)]
        columns += [np.where(self.paths.count, self.paths.first, -1)] if self.paths else []
        order = np.argsort(numerics.combination_key(columns, self.size))
        new = np.arange(self.size) == 0
        for column in columns:
            new[1:] |= np.diff(column[order]) != 0
        which = np.empty(self.size, dtype=np.intp)
        which[order] = np.cumsum(new) - 1
        return self.take(order[new]), which

    def representatives(
        self, weights: Array, most: int, height: Array | None = None
    ) -> tuple["Covariates", Array]:
        """At most ``most`` subjects, with weights, whose mean stands for the mean of all.

        They are the distinct subjects if those are few. Otherwise each is the middle of an equal
        slice of the weight, in the order of ``height`` or of the covariates.
        """
        points, which = self.distinct()
        if points.size <= most:
            return points, np.bincount(which, weights)
        x, z, *rest = self.arrays().values()
        others = [row for values in rest for row in np.atleast_2d(values)[::-1]]
        order = (
            np.lexsort([*others, *keys_of(x), *keys_of(z)])
            if height is None
            else np.argsort(height)
        )
        middles = (np.arange(most) + 0.5) / most * weights.sum()
        return self.take(order[np.searchsorted(np.cumsum(weights[order]), middles)]), np.ones(most)


def _reordered(design: Matrix, order: Array) -> Matrix:
    if is_split(design):
        return design[:, order]
    for column in design:  # in place, since a copy of a large design would double the memory
        column[:] = column.take(order)
    return design


@dataclass(frozen=True)
class Sample:
    """Outcomes, case weights and designs. ``order`` says where each row stood before sorting.

    ``status`` is 0 for censored, 1 for an event at ``time``, and 2 for one between ``lower``
    (or the start) and ``time``. If ``sampled``, a row is one subject whatever its weight.
    """

    time: Array
    status: Array
    weights: Array
    covariates: Covariates
    order: Array
    lower: Array | None = None
    entry: Array | None = None
    background: Array | None = None
    sampled: bool = False

    x: ClassVar[Matrix] = forwarded("covariates.x")
    z: ClassVar[Matrix] = forwarded("covariates.z")
    incidence: ClassVar[DesignMatrix] = forwarded("covariates.incidence")
    latency: ClassVar[DesignMatrix] = forwarded("covariates.latency")
    stratum: ClassVar[Any] = forwarded("covariates.stratum")
    population: ClassVar[Any] = forwarded("covariates.population")
    paths: ClassVar[CovariatePaths | None] = forwarded("covariates.paths")
    reach: ClassVar[Array] = forwarded("covariates.reach")

    @classmethod
    def sort(
        cls, time: Array, status: Array, weights: Array, covariates: Covariates, **others: Any
    ) -> "Sample":
        """Sort by time, and make ties of times that differ by rounding. Reorders x and z."""
        order = np.argsort(time)
        time = time[order]
        new = np.append(True, np.diff(time) > TIE_TOLERANCE * np.abs(time[1:]))
        if not new.all():
            # Within a tie, events come first and the user's order holds.
            tie, tied = np.cumsum(new) - 1, np.flatnonzero(~(new & np.append(new[1:], True)))
            rows = order[tied]
            order[tied] = rows[np.argsort((2 * tie[tied] + (status[rows] != 1)) * len(time) + rows)]
            time = time[new][tie]
        x, z = _reordered(covariates.x, order), _reordered(covariates.z, order)
        covariates = replace(replace(covariates, x=x[:0], z=z[:0]).take(order), x=x, z=z)
        others = {name: v[order] if np.ndim(v) else v for name, v in others.items()}
        return cls(time, status[order].astype(np.int8), weights[order], covariates, order, **others)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def effort(self) -> float:
        """About how many plain rows cost a likelihood as much as these, with their episodes."""
        # A subject counts five times at most, so that a part of a large sample has enough of them.
        return len(self) * (1 if self.paths is None else min(2 + self.paths.count.mean(), 5))

    def take(self, rows: Any) -> "Sample":
        """Some of the rows, which must stay in order."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        taken: dict[str, Any] = {n: a[rows] for n, a in parts.items() if isinstance(a, np.ndarray)}
        return replace(self, **taken, covariates=self.covariates.take(rows))

    def _with_same_times(self, **changes: Any) -> "Sample":
        """A new sample, born with what these rows already know of their event times."""
        sample = replace(self, **changes)
        known = "event", "starts", "step", "event_times", "has_intervals"
        vars(sample).update({name: getattr(self, name) for name in known})
        return sample

    def reweighted(self, weights: Array) -> "Sample":
        """The same rows under other positive weights."""
        return self._with_same_times(weights=weights)

    def having(self, **changes: Any) -> "Sample":
        """The same outcomes with other `Covariates`."""
        return self._with_same_times(covariates=replace(self.covariates, **changes))

    def with_columns(self, is_kept: Array) -> "Sample":
        """The same rows with some of the designs' columns, marked among all parameters."""
        x, on_z = self.x[is_kept[self.incidence.place]], is_kept[self.latency.place]
        paths = self.paths and replace(self.paths, z=self.paths.z[on_z])
        return self.having(x=x, z=self.z[on_z], paths=paths)

    @cached_property
    def by_stratum(self) -> list["Sample"]:
        """Each stratum's outcomes, without covariates."""
        codes, bare = self.covariates.strata, replace(self, covariates=Covariates.none(len(self)))
        order = order_of_codes(codes)
        return [bare.take(rows) for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1])]

    def unsort(self, values: Array) -> Array:
        """Put one value per row back in the user's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    @cached_property
    def has_intervals(self) -> bool:
        """Whether any event's time is not known exactly."""
        return bool((self.status == 2).any())

    @property
    def after_zero(self) -> "Sample":
        """The rows that are left to the curve, if a mass takes the events at time 0."""
        return self if self.covariates.zero is None else self.take(self.time > 0)

    @property
    def is_plain(self) -> bool:
        """Whether the outcomes are right-censored and nothing more."""
        others = self.entry, self.background, self.paths
        return all(other is None for other in others) and not self.has_intervals

    @property
    def is_simple(self) -> bool:
        """Whether, besides, there is one baseline and no offset."""
        others = self.stratum, self.covariates.x_offset, self.covariates.z_offset
        return self.is_plain and all(other is None for other in others)

    @property
    def counts(self) -> Array:
        """How many subjects each row is."""
        return np.ones(len(self)) if self.sampled else self.weights

    @property
    def squares(self) -> Array:
        """For each row, the sum of its subjects' squared weights."""
        return self.weights**2 if self.sampled else self.weights

    @cached_property
    def scratch(self) -> dict[str, Any]:
        """Where an estimator may keep what it derives from these rows."""
        return {}

    def cached(self, key: str, make: Callable[[], _T]) -> _T:
        """What ``make`` derives from these rows. It is made once, and kept in `scratch`."""
        if key not in self.scratch:
            self.scratch[key] = make()
        return self.scratch[key]  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name not in ("scratch", "by_stratum")}

    @cached_property
    def event(self) -> Array:
        """Whether each row ends in an event at a known time."""
        return self.status == 1

    @cached_property
    def starts(self) -> Array:
        """For each distinct event time, the first row that is at risk then."""
        return np.flatnonzero(self.event & np.append(True, np.diff(self.time) > 0))

    @cached_property
    def step(self) -> Array:
        """For each row, the number of distinct event times at or before its time."""
        marks = np.zeros(len(self), dtype=np.intp)
        marks[self.starts] = 1
        return np.cumsum(marks)

    @cached_property
    def event_times(self) -> Array:
        """The distinct event times."""
        return self.time[self.starts]

    @cached_property
    def deaths(self) -> Array:
        """The weighted number of events at each event time."""
        return self.by_step(self.weights * self.event)

    @cached_property
    def tail(self) -> int:
        """The first row that is censored after the last event."""
        return int(np.searchsorted(self.time, self.event_times[-1], side="right"))

    def by_step(self, values: Array) -> Array:
        """Sums over the rows from each event time up to the next."""
        if values.ndim > 1:
            return np.array([self.by_step(v) for v in values]).reshape(-1, len(self.starts))
        return np.bincount(self.step, values)[1:]

    def at_risk(self, values: Array) -> Array:
        """Sums over the risk set of each event time."""
        return tail_sum(self.by_step(values))

    def risk_blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Cover all (event time, row at risk) pairs with small dense blocks.

        Yields the event times, the rows, and a mask of who is *not* at risk among the leading
        rows; the rows after those are at risk throughout.
        """
        for steps in chunks(len(self.starts), np.clip(60_000 // len(self), 8, 96)):
            starts = self.starts[steps]
            yield steps, slice(starts[0], None), np.arange(starts[0], starts[-1]) < starts[:, None]
