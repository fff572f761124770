"""What a user asks to have predicted, and the table that answers."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from curemodels._errors import (
    CureDataError,
    Doubt,
    UnsupportedError,
    check_choice,
    check_count,
    doubted,
    listing,
    warn,
)
from curemodels._types import Seed
from curemodels.estimation.core import Array
from curemodels.estimation.core.numerics import quiet
from curemodels.formula.study import Study
from curemodels.inference import intervals
from curemodels.prediction.all_causes import ALL_CAUSES
from curemodels.prediction.areas import Mean, RestrictedMean
from curemodels.prediction.quantiles import Quantile, QuantileOfAll, TimeToCure
from curemodels.prediction.quantities import (
    CumulativeHazard,
    Cure,
    Hazard,
    Latency,
    Quantity,
    Survival,
)
from curemodels.reporting.tables import prediction_summary

QUANTITIES: dict[str, type[Quantity]] = {
    "cure": Cure,
    "survival": Survival,
    "latency": Latency,
    "cumhaz": CumulativeHazard,
    "rmst": RestrictedMean,
    "quantile": Quantile,
    "time_to_cure": TimeToCure,
    "hazard": Hazard,
    "quantile_all": QuantileOfAll,
    "mean": Mean,
}
_DEFAULT_Q = {"quantile": 0.5, "quantile_all": 0.5, "time_to_cure": 0.95}
_NAMES = {
    "quantile": "median of the uncured",
    "quantile_all": "median",
    "mean": "mean of the uncured",
}
_AREAS = ("life_expectancy", "years_lost")
_RELATIVE_NAMES = {
    "survival": "relative survival",
    "latency": "relative survival of the uncured",
    "hazard": "excess hazard",
    "cumhaz": "cumulative excess hazard",
    "expected": "expected survival of the general population",
    "overall": "survival from all causes",
    "life_expectancy": "life expectancy in {}, from all causes",
    "years_lost": "{} of life lost",
}
_Q_LABELS = {
    "quantile_all": "quantile",
    "quantile": "quantile of the uncured",
    "time_to_cure": "chance of being cured",
}


class Prediction:
    """Predictions with their uncertainty, from `get_prediction` or `get_margeff`."""

    def __init__(
        self,
        compute: Callable[[float, bool], pd.DataFrame],
        draw: Callable[[int, Seed], Array],
        simultaneous: bool = False,
        pvalues: pd.Series | None = None,
        name: str = "",
    ) -> None:
        self._name = name
        self._pvalues, self._draw = pvalues, draw
        self._compute, self._simultaneous = compute, simultaneous
        self._default = compute(0.05, simultaneous)

    @property
    def predicted(self) -> pd.Series:
        """The predictions."""
        return self._default["predicted"].copy()

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._default["se"].copy()

    @property
    def pvalues(self) -> pd.Series:
        """For each contrast of `get_margeff`, the p-value of no effect."""
        if self._pvalues is None:
            raise AttributeError("Only the contrasts of get_margeff() have p-values.")
        return self._pvalues.copy()

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool | None = None) -> pd.DataFrame:
        """The table of predictions and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool, optional
            Override the choice made in `get_prediction`.

        Returns
        -------
        DataFrame
            Columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        if alpha == 0.05 and simultaneous in (None, self._simultaneous):
            return self._default.copy()
        return self._compute(alpha, self._simultaneous if simultaneous is None else simultaneous)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of `summary_frame`, with any `pvalues`, as statsmodels prints its tables.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return prediction_summary(self._name, self.summary_frame(alpha), self._pvalues, alpha)

    @quiet
    def draws(self, n: int = 1000, rng: Seed = 0) -> pd.DataFrame:
        """Draw all the predictions together, as a probabilistic sensitivity analysis needs.

        Each draw comes from one set of parameters, so each drawn curve is a valid curve. The same
        seed gives the same parameters for any prediction of one fit. Bootstrapped results draw
        their replicates, and repeat them only once all are used.

        Parameters
        ----------
        n : int
            The number of draws.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each row of `summary_frame`.
        """
        check_count("n", n, 1)
        return pd.DataFrame(self._draw(n, rng), columns=self._default.index).rename_axis("draw")

    def __repr__(self) -> str:
        return repr(self._default)

    def _repr_html_(self) -> str:
        return str(self._default._repr_html_())


@dataclass(frozen=True)
class Request:
    """What to predict. ``columns`` labels the times or shares, or is None for a single value."""

    name: str
    quantity: Quantity
    columns: pd.Index | None
    is_titled: bool = False  # whether tables show the name
    weights: str | None = None  # the column by which other rows were averaged, which tables name

    def index(self, index: pd.Index) -> pd.Index:
        """One label per entry of ``index``, or per (entry, column)."""
        if self.columns is None:
            return index
        repeated = index.repeat(len(self.columns))
        levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
        inner = np.tile(self.columns.to_numpy(), len(index))
        return pd.MultiIndex.from_arrays([*levels, inner], names=[*index.names, self.columns.name])

    def frame(self, index: pd.Index, table: Array) -> pd.DataFrame:
        """The values, errors and limits of each."""
        title = self.name if self.is_titled else None
        if self.weights is not None:
            title = f"{self.name}, weighted by {self.weights}"
        columns = pd.Index(intervals.COLUMNS, name=title)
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
    """A baseline's estimate, error and limits by time."""
    return pd.DataFrame(table.T, pd.Index(times, name="time"), ["estimate", *intervals.COLUMNS[1:]])


def is_by_row(given: Any) -> bool:
    """Whether ``given`` has a time for each row, and not one for all."""
    return isinstance(given, str | pd.Series) or np.size(given) != 1


def _check_discount(discount: float, which: str) -> float:
    if not (isinstance(discount, numbers.Real) and 0 <= discount < 1):
        raise ValueError(f"discount is one yearly rate, such as 0.035 for 3.5%, not {discount!r}.")
    if discount and which not in _AREAS:
        raise ValueError(f"which={which!r} takes no discount; {listing(_AREAS)} do.")
    return float(discount)


def _name(which: str, study: Study) -> str:
    """What a prediction is called. Beside a life table, it says which deaths count."""
    name, population = _NAMES.get(which, which), study.recipe.population
    if population is None or which == "cure":
        return name
    return _RELATIVE_NAMES.get(which, f"{name}, relative").format(population.unit)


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


def request_for(
    which: str, times: Any, given: Any, q: Any, study: Study, discount: float = 0.0
) -> Request:
    """Check the arguments of ``predict``."""
    check_choice("which", which, {**QUANTITIES, **ALL_CAUSES})
    discount, population = _check_discount(discount, which), study.recipe.population
    if which in ALL_CAUSES and population is None:
        raise UnsupportedError(
            f"which={which!r} needs a life table. Fit ParametricCure with "
            "background=table.match(...), from a LifeTable."
        )
    by_row = given is not None and is_by_row(given)
    if given is not None:
        given = 0.0 if by_row else float(check_times(given, "given", study)[0])
    is_lifelong = which in _AREAS and times is None
    by_time = not (which in ("cure", "mean") or which in _DEFAULT_Q or is_lifelong)
    if by_time and times is None:
        raise ValueError(f"which={which!r} needs times, such as times=[1, 5].")
    if times is not None and not by_time:
        raise ValueError(f"which={which!r} takes no times. To condition on a time, use given=.")
    if q is not None and which not in _DEFAULT_Q:
        raise ValueError(f"which={which!r} takes no q; the quantiles and 'time_to_cure' do.")
    columns = None
    if by_time:
        at = check_times(times, "times", study)
        if which in ("rmst", "hazard") and np.isinf(at).any():
            raise CureDataError(f"which={which!r} needs finite times.")
        columns = pd.Index(
            np.ravel(times) if np.asarray(times).dtype.kind in "iu" else at, name="time"
        )
    else:
        at = np.ravel(np.asarray(_DEFAULT_Q.get(which, 0.5) if q is None else q, dtype=float))
        if not (len(at) and ((at > 0) & (at < 1)).all()):
            raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
        columns = None if q is None else pd.Index(at, name=_Q_LABELS[which])
    # A hazard is local, unless it depends on who is left uncured; and a fit with cure has warned.
    if not by_row and which not in ("expected", "cure"):
        first = at.min() if which == "hazard" else 0.0
        for doubt in unseen_start(study, max(given or 0.0, first)):
            warn(doubt)
    if which not in ALL_CAUSES:
        return Request(_name(which, study), QUANTITIES[which](at, given), columns, bool(population))
    at = np.full(1, np.inf) if is_lifelong else at
    quantity = ALL_CAUSES[which](at, given, population=population, discount=discount)
    return Request(_name(which, study), quantity, columns, True)
