"""Rows that are the (start, stop] episodes of subjects.

With ``subject=``, a subject has a row for each period in which its covariates were constant, such
as (0, 2] and (2, 5]. `Arrangement` sorts the rows and checks that each starts where the last
stopped. A subject's last episode then stands for it, and the others are kept in `Earlier`. Without
``subject=``, `episodes_in_disguise` warns of rows that look like this.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import COX, Traits
from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import TIE_TOLERANCE, is_after
from curemodels.formula.frames.cleaning import as_series, clean_column, take
from curemodels.formula.frames.table import UserTable
from curemodels.formula.response import Surv, outcomes_at, read_time_column
from curemodels.formula.rows import RowFilter


@dataclass
class Earlier:
    """The episodes before each subject's last, in the order of their owners and then of time."""

    owner: Array
    stop: Array
    columns: Mapping[str, pd.Series]
    positions: Array  # in the user's table

    def __len__(self) -> int:
        return len(self.owner)


@dataclass(eq=False)
class EarlierColumns(Mapping[str, pd.Series]):
    """The columns of earlier episodes. One that never changes is repeated only when it is read."""

    last: dict[str, pd.Series]
    changing: dict[str, pd.Series]
    owner: Array

    def __getitem__(self, name: str) -> pd.Series:
        return self.changing[name] if name in self.changing else take(self.last[name], self.owner)

    def __contains__(self, name: object) -> bool:
        return name in self.last

    def __iter__(self) -> Iterator[str]:
        return iter(self.last)

    def __len__(self) -> int:
        return len(self.last)


def read_subjects(values: Any, name: str) -> pd.Series:
    """The column that says whose episode each row is."""
    column = clean_column(values, name, "text")
    if column.hasnans:
        raise CureDataError(
            f"The subject {name!r} is missing in {column.isna().sum()} rows, so an episode may be "
            "lost. Fill it in, or drop all rows of those subjects."
        )
    return column.rename(name)


def read_entries(rows: RowFilter, entry: Any, subject: Any) -> pd.Series | None:
    """For each row, when its subject came into view. Rows that lack it leave ``rows``."""
    if entry is None:
        return None
    if subject is None:
        raise CureDataError(
            "entry= goes with episodes, so it needs subject=. With one row for each subject, write "
            "Surv(entry, time, event)."
        )
    name = entry if isinstance(entry, str) else "entry"
    times = read_time_column(rows.raw(rows.table.per_row(entry, "entry"), name), name)
    rows.drop(name, np.isnan(times))
    return pd.Series(times, name=name)


def is_by_subject(values: Any, subjects: pd.Index) -> bool:
    """Whether the values are labelled by subject, and not by row."""
    index = values.index if isinstance(values, pd.Series) else None
    return index is not None and index.name == subjects.name and index.is_unique


def of_subjects(values: pd.Series, subjects: pd.Index, name: str) -> pd.Series:
    """Each subject's value."""
    if len(absent := subjects.difference(values.index)):
        raise CureDataError(f"{name} has no value for {subjects.name} {listing(absent)}. Add it.")
    return values.loc[subjects]


def whole_subjects(rows: RowFilter, response: Surv, subjects: pd.Series) -> Surv:
    """Drop from ``rows`` every subject who has lost an episode, and give the outcomes left."""
    traits = {"intervals": response.type != "right", "no start": response.entry is None}
    Traits(COX, frozenset([COX])).plus(traits).require("episodes", repr(subjects.name))
    if rows.keep.all():
        return response
    broken = rows.keep & subjects.isin(subjects[~rows.keep]).to_numpy()
    if not broken.any():
        return response
    lost = subjects[broken].unique()
    rows.note(
        "dropped subjects",
        f"Subjects were dropped whole, {len(lost):,} in all, such as {subjects.name} "
        f"{listing(lost, 3)}, since some of their episodes lack "
        f"{listing(rows.gaps) or 'a weight'}. To keep them, fill in those values, as by carrying "
        "the last one forward.",
    )
    response = outcomes_at(response, np.flatnonzero(~broken[rows.keep]))
    rows.keep &= ~broken
    return response


def _order_of(codes: Array, start: Array, stop: Array) -> Array | slice:
    """The order by subject, start and stop; a slice, which copies nothing, if they are in it."""

    def is_in_order(order: Array | slice) -> bool:
        rises, times = np.diff(codes[order]), start[order]
        return bool(((rises > 0) | ((rises == 0) & (times[1:] > times[:-1]))).all())

    if is_in_order(slice(None)):
        return slice(None)
    # One key sorts much faster than three, and serves unless two starts are tied in it.
    with np.errstate(all="ignore"):
        order = np.argsort(codes + start / (3 * np.abs(start).max()))
    return order if is_in_order(order) else np.lexsort([stop, start, codes])


class Arrangement:
    """Rows in the order of subjects, as they first appear, and of time, without gaps or
    overlaps."""

    def __init__(self, subjects: pd.Series, response: Surv, rows: Array | None = None) -> None:
        self._given, self._rows = (subjects, response), rows
        if rows is not None:
            subjects, response = subjects.iloc[rows], outcomes_at(response, rows)
        assert response.entry is not None
        codes, labels = pd.factorize(subjects)
        self.index = pd.Index(np.asarray(labels), name=subjects.name)
        self._order = _order_of(codes, response.entry, response.time)
        self._codes = None if isinstance(self._order, slice) else codes
        places, codes = np.arange(len(codes))[self._order], codes[self._order]
        self._is_early = np.diff(codes, append=-1) == 0
        self.last, self.early = places[~self._is_early], places[self._is_early]
        self.first = places[~np.roll(self._is_early, 1)]
        self.owner = codes[self._is_early]  # of each earlier episode
        stop, start = response.time[self.early], response.entry[places[np.roll(self._is_early, 1)]]
        del places, codes
        slack = TIE_TOLERANCE * np.abs(stop)

        def refuse_join(wrong: Array, fault: str, remedy: str) -> None:
            if wrong.any():
                times = f"stops at {stop[wrong][0]:g}, and the next starts at {start[wrong][0]:g}"
                self.refuse(wrong, f"{fault} (one episode {times})", remedy)

        gap, overlap = start > stop + slack, start < stop - slack
        refuse_join(gap, "a gap", "Start each episode at the last stop, or add the missing one")
        refuse_join(overlap, "an overlap", "Drop doubled rows, and start each at the last stop")
        cut = "Keep each subject's rows up to its first event, and mark the event on the last alone"
        self.refuse(response.status[self.early] > 0, "an event before its last episode", cut)
        self.stop = stop
        self.starts = response.entry[self.first]  # of each subject's first episode

    @cached_property
    def rows(self) -> Array:
        """Which of the given rows are arranged."""
        return np.arange(len(self._is_early)) if self._rows is None else self._rows

    def of_whole_subjects(self, complete: Array) -> "Arrangement":
        """The subjects all of whose rows are among the ``complete``."""
        subjects, response = self._given
        broken = subjects.isin(subjects.iloc[np.delete(self.rows, complete)])
        return Arrangement(subjects, response, np.flatnonzero(~broken))

    def refuse(self, wrong: Array, fault: str, remedy: str) -> None:
        """Name the subject if any of the earlier episodes is wrong."""
        self._refuse_subjects(np.unique(self.owner[wrong]), fault, remedy)

    def _refuse_subjects(self, owners: Array, fault: str, remedy: str) -> None:
        if len(owners):
            others = f", as do {len(owners) - 1:,} others" if len(owners) > 1 else ""
            raise CureDataError(
                f"The subject with {self.index.name} {listing(self.index[owners[:1]])} has "
                f"{fault}{others}. {remedy}."
            )

    def _changes(self, values: Array) -> bool:
        """Whether the values, with rows on the last axis, differ at all within some subject."""
        if self._codes is not None:  # this is quicker than putting the values in order
            return bool((values[..., self.last].take(self._codes, -1) != values).any())
        return bool(((values[..., 1:] != values[..., :-1]) & self._is_early[:-1]).any())

    def check_constant(self, values: Array, what: str, remedy: str) -> None:
        """Refuse numbers, with rows on the last axis, that change within a subject."""
        if self._changes(values):  # perhaps only by rounding
            following = values[..., self._order][..., np.roll(self._is_early, 1)]
            same = np.isclose(values[..., self.early], following, rtol=1e-12, atol=0)
            wrong = np.asarray(~np.atleast_2d(same).all(axis=0))
            self.refuse(wrong, f"{what} that changes", remedy)

    def entries(self, given: pd.Series, response: Surv) -> Array:
        """When each subject came into view, which must be within its episodes."""
        name, times = repr(given.name), given.to_numpy()
        self.check_constant(times, f"an entry {name}", "Give each subject one time of entry")
        entry, end = times[self.last], response.time[self.last]
        early = np.flatnonzero(is_after(self.starts, entry))
        remedy = "Add the episodes from time 0, and give the entry in the unit of their times"
        self._refuse_subjects(early, f"an entry {name} before its first episode", remedy)
        late = np.flatnonzero((entry > end) | ((entry == end) & (response.status[self.last] > 0)))
        remedy = "Such a subject was never seen at risk, so leave it out with subset="
        self._refuse_subjects(late, f"an entry {name} at or after its exit", remedy)
        return np.asarray(entry)

    def split(
        self, columns: dict[str, pd.Series], positions: Array
    ) -> tuple[dict[str, pd.Series], Earlier]:
        """The columns of the last episodes, and the earlier episodes."""
        last = {name: take(column, self.last) for name, column in columns.items()}
        changing = {}
        for name, column in columns.items():
            values = (column.cat.codes if column.dtype == "category" else column).values
            if not isinstance(values, np.ndarray) or self._changes(values):
                changing[name] = take(column, self.early)
        early = EarlierColumns(dict(last), changing, self.owner)
        return last, Earlier(self.owner, self.stop, early, positions[self.early])


def _share_joined(subjects: Array, start: Array, stop: Array, event: Array) -> float:
    """How many of a subject's neighbouring rows are one episode and the next."""
    order = np.lexsort([start, subjects])
    pairs = np.diff(subjects[order]) == 0
    joined = (np.isclose(start[order][1:], stop[order][:-1], atol=0) & ~event[order][:-1])[pairs]
    return float(joined.mean()) if len(joined) >= 3 else 0.0


def _meet_too_often(start: Array, stop: Array, event: Array) -> bool:
    """Whether more rows start where another is censored than ties explain, beside true entries."""
    late = start[start > 0]
    ends, counts = np.unique(stop[~event], return_counts=True)
    matched = late[np.isin(late, ends)]
    by_chance = counts[np.searchsorted(ends, matched)].sum() / len(start)
    in_turn = ((start[1:] == stop[:-1]) & ~event[:-1]).sum()
    if in_turn > max(0.2 * len(late), 3 * by_chance + 2):
        return True
    tied, distinct = np.mean(counts > 1), len(np.unique(matched))
    return bool(distinct >= 5 and distinct > (0.2 + 4 * tied) * len(late))


def episodes_in_disguise(response: Surv, table: UserTable | None, positions: Array) -> list[Doubt]:
    """A warning if rows that are fitted as separate subjects look like episodes."""
    start, stop, event = response.entry, response.time, response.status > 0
    if start is None or response.type != "right":
        return []
    if np.isin(start[start > 0], stop[~event]).sum() < 3:
        return []
    named, grouped = None, False
    for name in table.names[:40] if table else []:
        with contextlib.suppress(TypeError, CureDataError):
            codes, labels = pd.factorize(as_series(table[name], name).iloc[positions])  # type: ignore[index]
            may_be_ids = len(codes) / 1000 <= codes.max() + 1 < len(codes)  # up to 1,000 rows each
            if may_be_ids and _share_joined(codes, start, stop, event) > 0.8:
                grouped = True
                # A measurement may tell subjects apart too, but is not their label.
                if labels.dtype.kind != "f" or not np.any(labels.to_numpy(float) % 1):
                    named = name
                    break
    if not (grouped or _meet_too_often(start, stop, event)):
        return []
    return doubted(
        "episodes in disguise",
        "Many rows start just where another is censored, like the episodes of one subject. As "
        "separate subjects they give a wrong cure fraction. If they are episodes, add "
        f"subject={named or 'id'!r}" + ("." if named else ", with your column of subjects."),
    )
