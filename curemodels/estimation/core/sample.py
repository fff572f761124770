"""A study as arrays, sorted by time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core.numerics import (
    TIE_TOLERANCE,
    Array,
    chunks,
    combination_key,
    tail_sum,
)


@dataclass(frozen=True)
class Paths:
    """The episodes before each subject's last, which lie in order from ``first`` on."""

    first: Array
    count: Array
    stop: Array
    z: Array
    offset: Array

    def take(self, rows: Any) -> "Paths":
        """Some of the subjects, who share the one table of episodes."""
        return replace(self, first=self.first[rows], count=self.count[rows])


class Changes(NamedTuple):
    """Each change of latency covariates, twice: as it was, with sign 1, and as it became, with -1.

    By time t, a subject has met the hazard that its last covariates give, plus the signed sum of
    the hazards that these give by the earlier of t and ``time``.
    """

    owner: Array
    place: Array  # among the owner's entries
    time: Array
    sign: Array
    covariates: "Covariates"


@dataclass(frozen=True)
class Covariates:
    """Transposed designs of the incidence (``x``) and latency (``z``) parts.

    ``extras`` holds by name whatever else a subject's prediction needs, subjects last.
    """

    x: Array
    z: Array
    extras: dict[str, Array] = field(default_factory=dict)
    paths: Paths | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.z))

    @property
    def size(self) -> int:
        """The number of subjects."""
        return int(self.x.shape[1])

    def predictor(self, part: str, coefficients: Array) -> Array:
        """The linear predictor of ``"x"`` or of ``"z"``, with any offset."""
        value = coefficients @ getattr(self, part)
        return value + self.extras[name] if (name := f"{part}_offset") in self.extras else value

    def having(self, **extras: Array) -> "Covariates":
        """The same subjects, with more that is known of them."""
        return replace(self, extras={**self.extras, **extras})

    def without(self, name: str) -> "Covariates":
        """The same subjects, less something that is known of them."""
        return replace(self, extras={n: v for n, v in self.extras.items() if n != name})

    def take(self, rows: Any) -> "Covariates":
        """Some of the subjects."""
        extras = {name: values[..., rows] for name, values in self.extras.items()}
        paths = self.paths and self.paths.take(rows)
        return Covariates(self.x[:, rows], self.z[:, rows], extras, paths)

    def _during(self, owner: Array, episode: Array) -> "Covariates":
        """Some subjects, each with the covariates of one episode, counted from zero."""
        assert self.paths is not None
        own, is_early = replace(self, paths=None).take(owner), episode < self.paths.count[owner]
        places = (self.paths.first[owner] + episode)[is_early]
        own.z[:, is_early] = self.paths.z[:, places]
        if "z_offset" in own.extras:
            own.extras["z_offset"][is_early] = self.paths.offset[places]
        return own

    def until(self, times: Array) -> "Covariates":
        """These subjects, each staying as it was in the episode that holds its own time."""
        if (paths := self.paths) is None:
            return self
        owner = np.repeat(np.arange(self.size), paths.count)
        place = np.arange(len(owner)) - (np.cumsum(paths.count) - paths.count)[owner]
        has_ended = paths.stop[paths.first[owner] + place] < times[owner]
        count = np.bincount(owner[has_ended], minlength=self.size)
        return replace(self._during(np.arange(self.size), count), paths=replace(paths, count=count))

    def changes(self) -> Changes:
        """How the subjects' latency covariates changed."""
        assert self.paths is not None
        count = 2 * self.paths.count
        owner = np.repeat(np.arange(self.size), count)
        place = np.arange(len(owner)) - (np.cumsum(count) - count)[owner]
        episode, is_after = np.divmod(place, 2)
        time = self.paths.stop[self.paths.first[owner] + episode]
        return Changes(
            owner, place, time, 1.0 - 2 * is_after, self._during(owner, episode + is_after)
        )

    def distinct(self) -> tuple["Covariates", Array]:
        """The distinct subjects, and which of them each subject is."""
        columns = [c for part in (*self, *self.extras.values()) for c in np.atleast_2d(part)]
        columns += [np.where(self.paths.count, self.paths.first, -1)] if self.paths else []
        order = np.argsort(combination_key(columns, self.size))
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
        others = [row for values in self.extras.values() for row in np.atleast_2d(values)[::-1]]
        order = np.lexsort([*others, *self.x, *self.z]) if height is None else np.argsort(height)
        middles = (np.arange(most) + 0.5) / most * weights.sum()
        return self.take(order[np.searchsorted(np.cumsum(weights[order]), middles)]), np.ones(most)


@dataclass(frozen=True)
class Sample:
    """Outcomes, case weights and designs. ``order`` says where each row stood before sorting.

    ``status`` is 0 for censored, 1 for an event at ``time``, and 2 for one between ``lower``
    (or the start) and ``time``. If ``sampled``, a row is one subject whatever its weight.
    """

    time: Array
    status: Array
    weights: Array
    x: Array
    z: Array
    order: Array
    lower: Array | None = None
    entry: Array | None = None
    background: Array | None = None
    sampled: bool = False
    extras: dict[str, Array] = field(default_factory=dict)
    paths: Paths | None = None

    @classmethod
    def sort(
        cls, time: Array, status: Array, weights: Array, covariates: Covariates, **others: Any
    ) -> "Sample":
        """Sort by time, and make ties of times that differ by rounding. Reorders x and z."""
        (x, z), order = covariates, np.argsort(time)
        time = time[order]
        new = np.append(True, np.diff(time) > TIE_TOLERANCE * np.abs(time[1:]))
        if not new.all():
            # Within a tie, events come first and the user's order holds.
            tie, tied = np.cumsum(new) - 1, np.flatnonzero(~(new & np.append(new[1:], True)))
            rows = order[tied]
            order[tied] = rows[np.argsort((2 * tie[tied] + (status[rows] != 1)) * len(time) + rows)]
            time = time[new][tie]
        for column in (*x, *z):
            column[:] = column.take(order)
        extra = {name: v[order] if np.ndim(v) else v for name, v in others.items()}
        extra["extras"] = {name: v[..., order] for name, v in covariates.extras.items()}
        extra["paths"] = covariates.paths and covariates.paths.take(order)
        return cls(time, status[order].astype(np.int8), weights[order], x, z, order, **extra)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Any) -> "Sample":
        """Some of the rows, which must stay in order."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        taken: dict[str, Any] = {n: a[..., rows] for n, a in parts.items() if np.ndim(a)}
        taken["paths"] = self.paths and self.paths.take(rows)
        return replace(self, **taken, extras={n: v[..., rows] for n, v in self.extras.items()})

    def reweighted(self, weights: Array) -> "Sample":
        """The same rows under other positive weights, sharing what weights do not affect."""
        sample = replace(self, weights=weights)
        vars(sample).update(event=self.event, starts=self.starts, step=self.step, reach=self.reach)
        return sample

    def unsort(self, values: Array) -> Array:
        """Put one value per row back in the user's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    @property
    def is_plain(self) -> bool:
        """Whether the outcomes are right-censored and nothing more."""
        others = self.entry, self.background, self.paths
        return all(other is None for other in others) and not (self.status == 2).any()

    @property
    def is_simple(self) -> bool:
        """Whether, besides, there is one baseline and no offset."""
        return self.is_plain and not self.extras.keys() & {"stratum", "x_offset", "z_offset"}

    @property
    def counts(self) -> Array:
        """How many subjects each row is."""
        return np.ones(len(self)) if self.sampled else self.weights

    @property
    def squares(self) -> Array:
        """For each row, the sum of its subjects' squared weights."""
        return self.weights**2 if self.sampled else self.weights

    @property
    def covariates(self) -> Covariates:
        """The designs."""
        return Covariates(self.x, self.z, self.extras, self.paths)

    @cached_property
    def scratch(self) -> dict[str, Any]:
        """Where an estimator may keep what it derives from these rows."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "scratch"}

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

    @cached_property
    def reach(self) -> Array:
        """The largest absolute value in each design column."""
        return np.array([max(column.max(), -column.min()) for column in (*self.x, *self.z)])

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
