"""Rows that are the (start, stop] episodes of subjects.

With ``subject=``, a subject has a row for each period in which its covariates were constant, such
as (0, 2] and (2, 5]. `Arrangement` sorts the rows and checks that each starts where the last
stopped. A subject's last episode then stands for it, and the others are kept in `Earlier`. Without
``subject=``, `episodes_in_disguise` warns of rows that look like this.
"""

import contextlib
from dataclasses import dataclass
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
    columns: dict[str, pd.Series]
    positions: Array  # in the user's table

    def __len__(self) -> int:
        return len(self.owner)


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


class Arrangement:
    """Rows in the order of subjects, as they first appear, and of time, without gaps or
    overlaps."""

    def __init__(self, subjects: pd.Series, response: Surv, rows: Array | None = None) -> None:
        self.rows = np.arange(len(response)) if rows is None else rows
        self._given = subjects, response
        subjects, response = subjects.iloc[self.rows], outcomes_at(response, self.rows)
        assert response.entry is not None
        codes, labels = pd.factorize(subjects)
        self.index = pd.Index(np.asarray(labels), name=subjects.name)
        self.order = np.lexsort([response.time, response.entry, codes])
        self.owner = codes[self.order]
        self.is_last = np.diff(self.owner, append=-1) != 0
        self.last, self.early = self.order[self.is_last], self.order[~self.is_last]
        is_first = np.roll(self.is_last, 1)
        self.first, self.next = self.order[is_first], self.order[~is_first]
        stop, start = response.time[self.early], response.entry[self.next]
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

    def of_whole_subjects(self, complete: Array) -> "Arrangement":
        """The subjects all of whose rows are among the ``complete``."""
        subjects, response = self._given
        broken = subjects.isin(subjects.iloc[np.delete(self.rows, complete)])
        return Arrangement(subjects, response, np.flatnonzero(~broken))

    def refuse(self, wrong: Array, fault: str, remedy: str) -> None:
        """Name the subject if any of the earlier episodes is wrong."""
        self._refuse_subjects(np.unique(self.owner[~self.is_last][wrong]), fault, remedy)

    def _refuse_subjects(self, owners: Array, fault: str, remedy: str) -> None:
        if len(owners):
            others = f", as do {len(owners) - 1:,} others" if len(owners) > 1 else ""
            raise CureDataError(
                f"The subject with {self.index.name} {listing(self.index[owners[:1]])} has "
                f"{fault}{others}. {remedy}."
            )

    def check_constant(self, values: Array, what: str, remedy: str) -> None:
        """Refuse numbers, with rows on the last axis, that change within a subject."""
        same = np.isclose(values[..., self.early], values[..., self.next], rtol=1e-12, atol=0)
        self.refuse(np.asarray(~np.atleast_2d(same).all(axis=0)), f"{what} that changes", remedy)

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
        early = {name: take(column, self.early) for name, column in columns.items()}
        return last, Earlier(self.owner[~self.is_last], self.stop, early, positions[self.early])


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
