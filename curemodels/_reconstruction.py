"""Rows from a published curve: reading its points and counts, and judging the result."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, check_count, listing, warn
from curemodels.estimation import reconstruction as guyot
from curemodels.estimation.core import Array
from curemodels.estimation.reconstruction import Steps
from curemodels.formula.frames.cleaning import clean_column, is_numeric
from curemodels.formula.frames.numerals import is_numeral
from curemodels.graphics.checks.reconstruction import plot_rebuilt

_NOISE = 0.03  # more than this is no slip of the hand
_ENOUGH = 20  # with fewer at risk, one event moves the curve too far to judge it


class Reconstruction(pd.DataFrame):
    """The rows of :func:`reconstruct`: a data frame that can be checked against its source.

    Frames derived from it, as by ``assign`` or ``pd.concat``, are plain ones.
    """

    _metadata: ClassVar[list[str]] = ["_points", "_rebuilt", "_counts", "_report"]

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __init__(
        self, time: Array, status: Array, points: Steps, counts: pd.Series, events: int | None
    ) -> None:
        super().__init__({"time": time, "status": status})
        self._points, self._rebuilt = points, guyot.product_limit(time, status)
        left = len(time) - np.searchsorted(time, counts.index)
        self._counts = pd.DataFrame({"given": counts, "rebuilt": left})
        gaps = guyot.distance(self._rebuilt, *points)
        judged = points.time <= max(time[-min(_ENOUGH, len(time))], points.time.min())
        worst = np.argmax(np.where(judged, np.abs(gaps), -1))
        rows = [("at risk", *row) for row in self._counts.itertuples()]
        rows.append(("events", time[-1], np.nan if events is None else events, status.sum()))
        height = points.survival[worst]
        rows.append(("survival", points.time[worst], height, height - gaps[worst]))
        report = pd.DataFrame(rows, columns=["quantity", "time", "given", "rebuilt"])
        self._report = report.assign(difference=report["rebuilt"] - report["given"])

    def summary(self) -> pd.DataFrame:
        """How far the rows, as they were rebuilt, are from what was given.

        Returns
        -------
        DataFrame
            The columns are ``quantity``, ``time``, ``given``, ``rebuilt`` and ``difference``. A row
            for each number ``"at risk"`` is followed by the total of ``"events"``, and by
            ``"survival"`` at the point farthest from the rebuilt curve while twenty are at risk.
            A point may miss a step's time by 0.4% of the axis.
        """
        return self._report.copy()

    def plot_fit(self, ax: Any = None) -> Any:
        """Draw the rebuilt curve over the given points, with both sets of numbers at risk.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        return plot_rebuilt(self._points, self._rebuilt, self._counts, ax)


def reconstruct(curve: Any, at_risk: Any, events: int | None = None) -> Reconstruction:
    """Rebuild one arm's rows from its published Kaplan-Meier curve, as in Guyot et al. (2012).

    Parameters
    ----------
    curve : DataFrame, dict or array
        Digitised points: columns ``time`` and ``survival``, or any two in that order. Survival is
        a share or a percentage. The points may be out of order, doubled and slightly rising.
    at_risk : Series, dict or int
        The numbers at risk by time, from time 0 and in the curve's units, or the first alone.
    events : int, optional
        The total of events.

    Returns
    -------
    Reconstruction
        A data frame of ``time`` and ``status``, which is 1 for an event, with a row for each
        subject. Its ``summary`` and ``plot_fit`` set it beside what was given.

    Examples
    --------
    >>> import curemodels as cm
    >>> curve = {"time": [1, 3, 8], "survival": [75, 50, 50]}
    >>> cm.reconstruct(curve, at_risk={0: 4, 4: 2})["status"].tolist()
    [1, 1, 0, 0]
    """
    points, counts = _read_points(curve), _read_counts(at_risk)
    if events is not None:
        events = int(events) if np.issubdtype(type(events), float) and events % 1 == 0 else events
        check_count("events", events, 0)
        if events > counts.iloc[0]:
            raise CureDataError(
                f"events is {events}, but only {counts.iloc[0]} are at risk at time 0. "
                "Give the events of this arm alone."
            )
    steps = guyot.monotone(*points)
    _check_agreement(steps, counts)
    time, status = guyot.rebuild(steps, counts.index.to_numpy(), counts.tolist(), events)
    rows = Reconstruction(time, status, points, counts, events)
    _doubt(rows, steps, counts, events)
    return rows


def _numbers(values: Any, name: str) -> Array:
    column = clean_column(values, name, "number")
    if not is_numeric(column) or np.isinf(found := column.to_numpy(float, na_value=np.nan)).any():
        raise CureDataError(f"{name!r} must hold finite numbers, not {listing(column, 3)}.")
    return np.asarray(found)


def _read_points(curve: Any) -> Steps:
    if isinstance(curve, pd.Series):
        curve = curve.reset_index()
    elif hasattr(curve, "columns") and not isinstance(curve, pd.DataFrame):
        curve = {name: list(curve[name]) for name in getattr(curve, "column_names", curve.columns)}
    frame = pd.DataFrame(curve if np.iterable(curve) and not isinstance(curve, str) else None)
    frame = frame.dropna(axis=1, how="all") if len(frame) else frame
    names = [str(name).strip().lower() for name in frame.columns]
    if "time" in names and "survival" in names:
        frame = frame.iloc[:, [names.index("time"), names.index("survival")]]
    elif len(names) != 2:
        raise CureDataError(
            "curve must be a table with columns 'time' and 'survival', or just two columns, but "
            f"it has {listing(frame.columns) or 'none'}. Read a digitiser's file with "
            "pd.read_csv(path, header=None), adding sep=';' if it has semicolons."
        )
    elif "surv" in names[0] and "time" not in names[0]:
        frame = frame.iloc[:, ::-1]
    elif names != ["0", "1"] and all(map(is_numeral, names)):  # a point was read as the header
        frame = pd.DataFrame([names, *frame.to_numpy(object).tolist()])
    time, survival = _numbers(frame.iloc[:, 0], "time"), _numbers(frame.iloc[:, 1], "survival")
    if (half := np.isnan(time) != np.isnan(survival)).any():
        raise CureDataError(
            f"The curve's point ({time[half][0]:g}, {survival[half][0]:g}) lacks its time or its "
            "survival. Complete it, or pass curve.dropna()."
        )
    time, survival = np.unique(np.column_stack([time, survival])[~np.isnan(time)], axis=0).T
    if not (time > 0).any():
        raise CureDataError("curve has no point after time 0. Give a point for each of its steps.")
    points = Steps(time, survival / (100 if survival.max() > 2 else 1))
    _check_points(*points)
    return points


def _check_points(time: Array, survival: Array) -> None:
    outside = (np.abs(survival - 0.5) > 0.5 + _NOISE) | (time < -_NOISE * time[-1])
    if outside.any():
        raise CureDataError(
            f"The curve is {survival[outside][0]:.1%} at time {time[outside][0]:g}, which is off "
            "the axes. Check their calibration, and that time is the first column."
        )
    earlier = Steps(time, np.minimum.accumulate(survival)).at(time - 2 * guyot.SLIP * time[-1])
    rises = survival - earlier > _NOISE
    is_incidence = survival[0] < 0.5 and survival[-1] > survival[0]
    if rises.any() or is_incidence:
        place = np.argmax(rises) if rises.any() else -1
        low = np.argmin(survival[:place])
        raise CureDataError(
            f"The curve rises from {survival[low]:.1%} at time {time[low]:g} to "
            f"{survival[place]:.1%} at time {time[place]:g}, and survival cannot rise. "
            + (
                "If it is a cumulative incidence, give 1 minus it, or 100 minus it in percent."
                if is_incidence
                else "Remove the stray point, and give one arm at a time."
            )
        )
    if survival.max() < 0.5:
        raise CureDataError(
            f"The curve starts at {survival[0]:.1%}, at time {time[0]:g}. Check that time is the "
            "first column, and give the points from time 0, where survival is 100%."
        )


def _read_counts(at_risk: Any) -> pd.Series:
    if isinstance(at_risk, int | float | np.number) and not isinstance(at_risk, bool):
        at_risk = {0: at_risk}
    if not isinstance(at_risk, Mapping | pd.Series):
        raise CureDataError(
            "at_risk must be the number at the start, or numbers by time, as in {0: 120, 12: 85}. "
            "From a table, pass table.set_index('time')['at_risk']."
        )
    given = pd.Series(at_risk if isinstance(at_risk, pd.Series) else dict(at_risk))
    times = _numbers(given.index.to_series(), "the times of at_risk")
    counts = pd.Series(_numbers(given, "at_risk"), times).dropna().sort_index()
    if counts.empty or counts.index[0] != 0 or counts.iloc[0] < 1:
        raise CureDataError("at_risk must begin at time 0, with the number of subjects in the arm.")
    before, most = -1.0, np.inf
    for time, count in counts.items():
        if count < 0 or count % 1 or not before < time < np.inf:
            raise CureDataError(
                f"at_risk has {count:g} at time {time:g}. Give one whole number for each time."
            )
        if count > most:
            raise CureDataError(
                f"The number at risk rises from {most:g} to {count:g} at time {time:g}. Check it "
                "against the paper; a curve with late entry cannot be rebuilt."
            )
        before, most = time, count
    return counts.astype(np.int64)


def _check_agreement(curve: Steps, counts: pd.Series) -> None:
    """Refuse a fall of the curve that those who leave cannot account for."""
    times, slip = np.append(counts.index, np.inf), guyot.SLIP * curve.time[-1]
    remedy = "Check that the curve and at_risk are of the same arm, and in the same unit of time."
    starts, stops = np.append(1.0, curve.at(times[1:] + slip)), curve.at(times - slip)
    least = 0.0  # the lowest that survival can be, for each subject who is left
    for place, (time, count) in enumerate(counts.items()):
        if least * count > stops[place] + _NOISE:
            raise CureDataError(
                f"With {count} at risk at time {time:g}, survival there is at least "
                f"{least * count:.1%}, but the curve has {stops[place]:.1%}. {remedy}"
            )
        if count:
            least = max(least, starts[place] / count)
        elif starts[place] - curve.survival[-1] > _NOISE:
            raise CureDataError(
                f"Nobody is at risk at time {time:g}, but the curve falls after it. {remedy}"
            )


def _doubt(rows: Reconstruction, curve: Steps, counts: pd.Series, events: int | None) -> None:
    total, worst = rows.summary().tail(2).itertuples()
    if abs(worst.difference) > _NOISE + 0.5 / len(rows):
        warn(
            f"The rebuilt curve is {worst.rebuilt:.1%} at time {worst.time:g}, where the given one "
            f"is {worst.given:.1%}. Look at plot_fit(), and check the numbers at risk."
        )
    if events is not None and abs(total.difference) > max(2, 0.04 * events):
        warn(
            f"The curve and the numbers at risk give {total.rebuilt:g} events, not {events}. "
            "Check that all three are of the same arm, outcome and follow-up."
        )
    last, known = curve.time[-1], counts.index[counts > 0][-1]
    left = np.sum((rows["time"] == total.time) & (rows["status"] == 0))
    if len(counts) == 1 and events is None:
        warn(
            "With one number at risk and no total of events, nobody is censored before the curve "
            "ends, so intervals will be too narrow. Give events, or later numbers at risk."
        )
    elif len(counts) > 1 and not last / 5 < known < last * 5:
        warn(
            f"The curve ends at time {last:g}, and the numbers at risk at {known:g}. Check that "
            "they have the same unit of time, and give both as far as the figure does."
        )
    elif left > len(rows) / 10 and (known > last or not guyot.ends_level(curve, len(rows))):
        warn(
            f"Nothing was given beyond time {total.time:g}, so {left} subjects are censored there. "
            "If follow-up went on, add the point where the curve ends: cure depends on it."
        )
