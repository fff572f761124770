"""What a user asks to have predicted, checked and labelled."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from curemodels._capabilities import PARAMETRIC
from curemodels._errors import (
    CureDataError,
    Doubt,
    check_choice,
    doubted,
    listing,
    warn_of,
)
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import is_after
from curemodels.estimation.stepwise.visits.undetermined import Undetermined, undetermined
from curemodels.formula.study import Study
from curemodels.inference import intervals
from curemodels.inference.fit import Fit
from curemodels.population.matching import PER_YEAR
from curemodels.prediction.all_causes import Expected, LifeExpectancy, Overall, YearsLost
from curemodels.prediction.areas import Mean, RestrictedMean
from curemodels.prediction.quantiles import Quantile, QuantileOfAll, TimeToCure
from curemodels.prediction.quantities import (
    CumulativeHazard,
    Cure,
    Failure,
    Hazard,
    Latency,
    Quantity,
    Survival,
    Uncured,
)
from curemodels.prediction.smoothed import Censoring, Index

_OF_THE_UNCURED = " of the uncured"
_SLIGHT = 0.05  # a fall of the curve, or a share of the typical time, that may be left open
QUANTITIES: dict[str, type[Quantity]] = {
    kind.which: kind
    for kinds in (
        (Cure, Survival, Latency, CumulativeHazard, RestrictedMean, Quantile, TimeToCure, Hazard),
        (QuantileOfAll, Mean, Expected, Overall, LifeExpectancy, YearsLost, Index, Censoring),
        (Failure, Uncured),
    )
    for kind in kinds
}


@dataclass(frozen=True)
class Request:
    """What to predict. ``columns`` labels the times or shares, or is None for a single value."""

    name: str
    quantity: Quantity
    columns: pd.Index | None
    title: str | None = None  # what a table says of itself, where its name is not obvious
    remarks: Sequence[str] = ()  # for summaries and figures; too long for a frame's header

    def index(self, index: pd.Index) -> pd.Index:
        """One label per entry of ``index``, or per (entry, column)."""
        if self.columns is None:
            return index
        repeated = index.repeat(len(self.columns))
        levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
        inner = np.tile(self.columns.to_numpy(), len(index))
        return pd.MultiIndex.from_arrays([*levels, inner], names=[*index.names, self.columns.name])

    def noting(self, *phrases: str) -> "Request":
        """The same request, whose table also says for whom, or given what."""
        said = [phrase for phrase in phrases if phrase]
        return replace(self, title=", ".join([self.title or self.name, *said])) if said else self

    def frame(self, index: pd.Index, table: Array) -> pd.DataFrame:
        """The values, errors and limits of each."""
        columns = pd.Index(intervals.COLUMNS, name=self.title)
        return pd.DataFrame(table.reshape(4, -1).T, self.index(index), columns)


def check_times(values: Any, name: str, study: Study) -> Array:
    """One or more times as floats."""
    column = study.times(values, name)
    if column.empty or column.hasnans:
        raise CureDataError(f"{name} must be one or more numbers, none of them missing.")
    times = column.to_numpy(dtype=float)
    if not study.time.may_be_negative and (times < 0).any():
        raise CureDataError(
            f"{name} must not be negative, but has {listing(times[times < 0].tolist())}."
        )
    return np.asarray(times)


def baseline_frame(times: Array, table: Array) -> pd.DataFrame:
    """A baseline's estimate by time, with any error and limits."""
    columns = ["estimate", *intervals.COLUMNS[1 : len(table)]]
    return pd.DataFrame(table.T, pd.Index(times, name="time"), columns)


def is_by_row(given: Any) -> bool:
    """Whether ``given`` has a time for each row, and not one for all."""
    return isinstance(given, str | pd.Series) or np.size(given) != 1


def _check_discount(discount: float, which: str) -> float:
    if not (isinstance(discount, numbers.Real) and 0 <= discount < 1):
        raise ValueError(f"discount is one yearly rate, such as 0.035 for 3.5%, not {discount!r}.")
    if discount and not QUANTITIES[which].takes_discount:
        others = listing(name for name, kind in QUANTITIES.items() if kind.takes_discount)
        raise ValueError(f"which={which!r} takes no discount; {others} do.")
    return float(discount)


def table_of(fit: Fit, quantity: Quantity) -> Any:
    """The life table that this prediction reads, if it reads one."""
    joined = getattr(fit.estimator, "table", None)
    return joined or (fit.study.recipe.population if isinstance(quantity, Expected) else None)


def _year(fit: Fit, unit: str | None, discount: float) -> float:
    """The length of a year in the fit's time, as far as a discount needs it."""
    table = fit.study.recipe.population or getattr(fit.estimator, "table", None)
    known = table.unit if table else "days" if fit.study.time.in_days else None
    if unit is not None:
        check_choice("unit", unit, PER_YEAR)
    if unit and known and unit != known:
        raise ValueError(
            f"The fit's time is in {known}, not {unit}, and predictions stay in it. Leave unit out."
        )
    if discount and not (known or unit):
        raise ValueError(
            f"discount is a yearly rate, and the fit does not know the unit of "
            f"{fit.study.time.name!r}. Add unit='years', 'months', 'weeks' or 'days'."
        )
    return PER_YEAR[known or unit or "years"]


def _columns(
    kind: type[Quantity], times: Any, q: Any, study: Study
) -> tuple[Array, pd.Index | None]:
    """The times or shares at which to predict, and their labels if the user gave them."""
    asked = f"which={kind.which!r}"
    if times is None and kind.columns in ("times", "finite times"):
        raise ValueError(f"{asked} needs times, such as times=[1, 5].")
    if times is not None and kind.columns in ("", "q"):
        by_then = " For the chance of the event by a time, use which='failure'."
        raise ValueError(
            f"{asked} takes no times.{by_then if issubclass(kind, Cure) else ''} To condition on "
            "a time, use given=."
        )
    if q is not None and kind.columns != "q":
        raise ValueError(f"{asked} takes no q; the quantiles and 'time_to_cure' do.")
    if times is not None:
        at = check_times(times, "times", study)
        if kind.columns == "finite times" and np.isinf(at).any():
            raise CureDataError(f"{asked} needs finite times.")
        return at, pd.Index(
            np.ravel(times) if np.asarray(times).dtype.kind in "iu" else at, name="time"
        )
    if q is None:
        return np.array([np.inf if kind.columns == "any times" else kind.default_q]), None
    at = np.ravel(np.asarray(q, dtype=float))
    if not (len(at) and ((at > 0) & (at < 1)).all()):
        raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
    return at, pd.Index(at, name=kind.q_title)


def unseen_start(study: Study, given: float) -> list[Doubt]:
    """A warning if a prediction from this time on needs a spline where nobody was seen."""
    # A small part of the time to a typical event holds too little hazard to matter.
    if study.time.unseen_until - given <= 0.05 * study.time.typical:
        return []
    start = f"{study.time.unseen_until:.3g}"
    return doubted(
        "unseen start",
        f"Hardly anyone was seen before time {start}, so nothing holds the spline there, and a "
        f"chance that counts from earlier can be far off. Use predict() with given={start}; for "
        f"averages and figures, subtract {start} from the entry and exit times.",
    )


def undetermined_of(fit: Fit) -> Undetermined:
    """Where a step curve that is fitted to intervals is not determined."""
    if "undetermined" not in fit.memo:
        fit.memo["undetermined"] = undetermined(fit.estimator, fit.estimate, fit.rows)
    return cast(Undetermined, fit.memo["undetermined"])


def _between_visits(fit: Fit, kind: type[Quantity], at: Array, given: float | None) -> list[Doubt]:
    """A warning if a prediction depends much on where, within intervals, the curve falls."""
    if fit.traits.refusal("undetermined") or not fit.sample or fit.estimate.llf is None:
        return []
    _, left, right, fall = undetermined_of(fit)
    read = np.append([given or 0.0], at if "times" in kind.columns else [])
    is_inside = is_after(read[:, None], left) & is_after(right, read[:, None]) & (fall > _SLIGHT)
    remedy = "A curve with a shape, from ParametricCure, says more; see also undetermined()."
    if is_inside.any():
        time, j = np.argwhere(is_inside)[0]
        return doubted(
            "between visits",
            f"The curve is not determined at time {read[time]:g}: it falls by {fall[j]:.2f} "
            f"somewhere in ({left[j]:g}, {right[j]:g}], and is taken to fall at the end. Ask at "
            f"either end. {remedy}",
        )
    end = at.max() if "times" in kind.columns else np.inf
    slack = np.sum(fall * (np.minimum(right, end) - np.minimum(left, end))) / max(fall.sum(), 1e-9)
    is_timing = kind.is_time or issubclass(kind, RestrictedMean | Mean)
    if is_timing and slack > _SLIGHT * min(end, fit.study.time.typical):
        return doubted(
            "between visits",
            f"Each event is taken to come as late as the visits allow, and on average may have "
            f"come up to {slack:.2g} sooner, so this time is an upper bound. {remedy}",
        )
    return []


def _horizons(kind: type[Quantity], horizon: Any, times: Any, study: Study) -> Any:
    """The horizons, once they are known to stand in the place of times."""
    if times is not None:
        raise ValueError("Give times, counted from zero, or horizon, counted from given; not both.")
    if kind.columns in ("", "q"):
        raise ValueError(
            f"which={kind.which!r} takes no horizon. For the chance of the event within one, use "
            "which='failure'."
        )
    found = study.times(horizon, "horizon")
    if found.empty or found.hasnans:
        raise CureDataError("horizon must be one or more numbers, none of them missing.")
    if (found < 0).any():
        raise CureDataError(
            f"horizon counts forward from the given time, so it cannot be negative; it has "
            f"{listing(found[found < 0].tolist())}."
        )
    return horizon


def request_for(
    fit: Fit,
    which: str,
    times: Any = None,
    given: Any = None,
    q: Any = None,
    discount: float = 0.0,
    horizon: Any = None,
    unit: str | None = None,
    is_drawn: bool = False,
) -> Request:
    """Check the arguments of ``predict``. A figure shows for itself where a curve is open."""
    check_choice("which", which, QUANTITIES)
    kind, study, discount = QUANTITIES[which], fit.study, _check_discount(discount, which)
    if horizon is not None:
        times = _horizons(kind, horizon, times, study)
    at, columns = _columns(kind, times, q, study)
    fit.require(which, f"which={which!r}")
    if kind is Index:
        if given is not None:
            raise ValueError("which='index' depends on the covariates alone, so it takes no given.")
        at, columns = np.arange(len(fit.blocks)), Index.labels(fit)
    by_row = given is not None and is_by_row(given)
    if given is not None:  # for one time in each row, `Quantity.of` reads the subjects
        given = 0.0 if by_row else float(check_times(given, "given", study)[0])
    if horizon is not None and columns is not None:
        at, columns = at + (given or 0.0), columns.rename("horizon")
    # A hazard is local, unless it depends on who is left uncured; and a fit with cure has warned.
    if not by_row and not issubclass(kind, (Expected, Cure)):
        warn_of(unseen_start(study, max(given or 0.0, at.min() if kind is Hazard else 0.0)))
    name, population = kind.title or which, study.recipe.population
    # ParametricCure keeps the names that it was released with.
    if not fit.estimator.has_cure and PARAMETRIC not in fit.traits:
        name = name.removesuffix(_OF_THE_UNCURED)
        if columns is not None:
            columns = columns.rename(str(columns.name).removesuffix(_OF_THE_UNCURED))
    if population:  # the name then says which deaths count
        name = (kind.relative_title or f"{name}, relative").format(population.unit)
    if np.isinf(at).any() or kind.is_lifetime:
        warn_of(fit.lifetime_doubts())
    doubts = fit.doubts_at(at) if "times" in kind.columns else []
    warn_of(doubts + ([] if by_row or is_drawn else _between_visits(fit, kind, at, given)))
    if fit.about:  # among several causes, those who escape one are not all cured
        name = kind.q_title if q is not None and kind.title else name
        name = name.replace("of the uncured", "of those who fail") + fit.about
    quantity = kind(at, given, population, discount, is_ahead=by_row and horizon is not None)
    quantity = replace(quantity, year=_year(fit, unit, discount), table=table_of(fit, quantity))
    if discount:
        name += f", discounted at {100 * discount:g}% a year"
    is_titled = population or fit.about or discount
    return Request(name, quantity, columns, name if is_titled else None)
