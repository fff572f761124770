"""The part of the results that is about subjects: predictions, margins and the baseline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, check_choice, listing, warn
from curemodels.base.coefficients import CoefficientResults
from curemodels.estimation.numerics import Array, quiet, thin
from curemodels.estimation.sample import Covariates
from curemodels.formula.cleaning import clean_column
from curemodels.inference import intervals
from curemodels.inference.quantities import QUANTITIES, Baseline, Cure, Quantity

_DEFAULT_Q = {"quantile": 0.5, "time_to_cure": 0.95}
_Q_LABELS = {"quantile": "quantile of the uncured", "time_to_cure": "chance of being cured"}


class Prediction:
    """Predictions with their uncertainty, from `get_prediction` or `get_margeff`."""

    def __init__(
        self, compute: Callable[[float, bool], pd.DataFrame], simultaneous: bool = False
    ) -> None:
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

    def __repr__(self) -> str:
        return repr(self._default)

    def _repr_html_(self) -> str:
        return str(self._default._repr_html_())


@dataclass(frozen=True)
class _Request:
    """What to predict. ``columns`` labels the times or shares, or is None for a single value."""

    name: str
    quantity: Quantity
    columns: pd.Index | None

    def frame(self, index: pd.Index, table: Array) -> pd.DataFrame:
        """One row per entry of ``index``, or per (entry, column)."""
        if self.columns is not None:
            repeated = index.repeat(len(self.columns))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            inner = np.tile(self.columns.to_numpy(), len(index))
            index = pd.MultiIndex.from_arrays(
                [*levels, inner], names=[*index.names, self.columns.name]
            )
        return pd.DataFrame(table.reshape(4, -1).T, index, intervals.COLUMNS)


def check_times(values: Any, name: str, negative: bool = False) -> Array:
    """One or more times as floats; timedeltas count as days."""
    column = clean_column(
        pd.Series(values if np.ndim(values) == 1 else np.ravel(values)), name, "number"
    )
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind == "M" or column.empty or column.hasnans:
        raise CureDataError(f"{name} must be one or more numbers, none of them missing.")
    times = column.to_numpy(dtype=float)
    if not negative and (times < 0).any():
        raise CureDataError(
            f"{name} must not be negative, but has {listing(times[times < 0].tolist())}."
        )
    return np.asarray(times)


def baseline_frame(times: Array, table: Array) -> pd.DataFrame:
    """A baseline's estimate, error and limits by time."""
    return pd.DataFrame(table.T, pd.Index(times, name="time"), ["estimate", *intervals.COLUMNS[1:]])


class PredictionResults(CoefficientResults):
    """Predictions for any model, from its curves."""

    def _request(self, which: str, times: Any, given: Any, q: Any) -> _Request:
        check_choice("which", which, QUANTITIES)
        negative = self.model._negative_times
        if given is not None:
            if np.size(given) != 1:
                raise ValueError("given must be a single time, which applies to every row.")
            given = float(check_times(given, "given", negative)[0])
        by_time = which != "cure" and which not in _DEFAULT_Q
        if by_time and times is None:
            raise ValueError(f"which={which!r} needs times, such as times=[1, 5].")
        if times is not None and not by_time:
            raise ValueError(f"which={which!r} takes no times. To condition on a time, use given=.")
        if q is not None and which not in _DEFAULT_Q:
            raise ValueError(f"which={which!r} takes no q; 'quantile' and 'time_to_cure' do.")
        columns = None
        if by_time:
            at = check_times(times, "times", negative)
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
        name = "median of the uncured" if which == "quantile" else which
        return _Request(name, QUANTITIES[which](at, given), columns)

    def _subjects(self, data: Any, request: _Request) -> tuple[pd.Index, Array, Covariates]:
        cure_alone = request.name == "cure" and request.quantity.given is None
        return self.model._study.read(
            data, not (cure_alone and self.model._study.recipe.incidence.terms)
        )

    def _undefined(self, values: Array, request: _Request) -> Array:
        """Find the predictions that do not exist, and say why they do not."""
        absent = np.isnan(values) | (np.isposinf(values) & request.quantity.is_time)
        if absent.any():
            causes = [request.quantity.undefined]
            if self._fitted.estimator.needs_sample:
                causes.insert(
                    0, "the covariates lie outside the data, with no neighbours to smooth over"
                )
            warn(f"{absent.sum()} of {absent.size} predictions are NaN: {'; or '.join(causes)}.")
        return absent

    def predict(
        self,
        data: Any = None,
        which: str = "cure",
        times: Any = None,
        given: float | None = None,
        q: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for each row of ``data``.

        Parameters
        ----------
        data : DataFrame or dict, optional
            By default the rows of the fit. A model built from arrays also takes the pair
            ``(exog, exog_incidence)``. A row with a missing covariate gets NaN.
        which : str
            ``"cure"``
                The chance of never having the event.
            ``"survival"``, ``"cumhaz"``, ``"hazard"``
                Of everyone, cured or not, at ``times``. Only parametric models have a hazard.
            ``"latency"``
                The survival of the uncured at ``times``.
            ``"rmst"``
                The mean event-free time from zero up to ``times``.
            ``"quantile"``
                The time by which a share ``q`` of the uncured have the event; by default half.
            ``"time_to_cure"``
                When the chance of being cured first reaches ``q``, by default 0.95.
        times : float or array_like, optional
            In the unit of the fit.
        given : float, optional
            Condition on no event by this time. All times still count from zero.
        q : float or array_like, optional
            Shares between 0 and 1.

        Returns
        -------
        Series or DataFrame
            Indexed like ``data``; with ``times`` or ``q``, one column for each.
        """
        request = self._request(which, times, given, q)
        index, rows, covariates = self._subjects(data, request)
        found = self._fitted.predict(covariates, request.quantity)
        found[self._undefined(found, request)] = np.nan
        values = np.full((len(index), found.shape[1]), np.nan)
        values[rows] = found
        if request.columns is None:
            return pd.Series(values[:, 0], index, name=request.name)
        return pd.DataFrame(values, index, request.columns)

    def get_prediction(
        self,
        data: Any = None,
        which: str = "cure",
        times: Any = None,
        given: float | None = None,
        q: Any = None,
        simultaneous: bool = False,
    ) -> Prediction:
        """Predict, with standard errors and intervals.

        The errors count the baseline's uncertainty as well as the coefficients'. Bootstrapped
        results give percentile intervals of their replicates.

        Parameters
        ----------
        data, which, times, given, q
            As in `predict`.
        simultaneous : bool
            Give a band that holds at all of a row's times at once; with one value per row, at
            all rows at once. It needs bootstrapped results.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each row of ``data``, or each (row, time).
        """
        request = self._request(which, times, given, q)
        return Prediction(
            partial(self._table, request, *self._subjects(data, request)), simultaneous
        )

    def _table(
        self,
        request: _Request,
        index: pd.Index,
        rows: Array,
        covariates: Covariates,
        alpha: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        found = self._fitted.table(covariates, request.quantity, alpha, simultaneous)
        absent = self._undefined(found[0], request)
        if (np.isnan(found[1:]) & ~absent).any():
            warn("Some intervals are NaN: the fit gives no error for those predictions.")
        found[:, absent] = np.nan
        table = np.full((4, len(index), found.shape[2]), np.nan)
        table[:, rows] = found
        return request.frame(index, table)

    def get_margeff(
        self, variable: str, which: str = "cure", times: Any = None, values: Any = None
    ) -> Prediction:
        """The average prediction if everyone had each level of ``variable``, and the differences.

        The other covariates keep their values, and count as fixed: the intervals are for these
        subjects, not for a population that they were drawn from.

        Parameters
        ----------
        variable : str
            A column that the formula uses, such as the treatment arm.
        which : {"cure", "survival", "latency", "cumhaz", "rmst", "hazard"}
            As in `predict`.
        times : float or array_like, optional
            As in `predict`.
        values : array_like, optional
            The levels, with the reference first. Needed for a number with over 20 values.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has a row for each level, then one such as ``"B - A"`` for
            each difference from the first; with ``times``, for each (row, time).
        """
        if which in _DEFAULT_Q:
            raise UnsupportedError(f"An average of which={which!r} describes nobody. Use 'rmst'.")
        request, study = self._request(which, times, None, None), self.model._study
        levels = study.data.levels(variable) if values is None else list(values)
        scenarios = [
            study.covariates(study.data.with_value(variable, level), study.rows) for level in levels
        ]
        each = np.eye(len(levels))
        weights, contrasts = study.data.weights, np.vstack([each, each[1:] - each[0]])
        if self._fitted.estimator.needs_sample:
            totals = sum(self._fitted.predict(s, request.quantity).sum(axis=1) for s in scenarios)
            if not (known := ~np.isnan(totals)).any():
                raise CureDataError(f"Those values of {variable!r} lie outside the data.")
            if not known.all():
                warn(
                    f"{(~known).sum()} rows are left out of the averages: at some level of "
                    f"{variable!r} they lie outside the data."
                )
                scenarios, weights = [s.take(known) for s in scenarios], weights[known]
        found = self._fitted.averages(scenarios, weights, request.quantity, contrasts)
        self._undefined(found[0], request)
        labels = [*levels, *(f"{level} - {levels[0]}" for level in levels[1:])]
        index = pd.Index(labels, name=variable, dtype=object)
        return Prediction(partial(self._margins, request, index, len(levels), *found))

    def _margins(
        self,
        request: _Request,
        index: pd.Index,
        count: int,
        value: Array,
        errors: Array,
        alpha: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        if simultaneous:
            raise UnsupportedError("Averages have pointwise intervals only.")
        return request.frame(index, self._limits(request.quantity, count, value, errors, alpha))

    @quiet
    def _limits(
        self, quantity: Quantity, count: int, value: Array, errors: Array, alpha: float
    ) -> Array:
        """Intervals for ``count`` averages, and then for differences between them."""
        if errors.ndim > value.ndim:
            return np.array(
                [
                    value,
                    intervals.spread(errors),
                    *intervals.from_replicates(value, errors, alpha, "percentile"),
                ]
            )
        curves, z = self._some_curves(), intervals.critical_value(alpha)
        levels = quantity.interval(curves, value[:count], errors[:count], z)[1:]
        scale = "linear" if quantity.scale(curves) == "log" else "difference"
        differences = intervals.wald(value[count:], errors[count:], z, scale)
        return np.array([value, errors, *np.concatenate([levels, differences], axis=1)])

    @quiet
    def _average_cure(self, alpha: float | None = None) -> Array:
        """The mean chance of cure; with ``alpha``, also its error and limits."""
        rows, quantity = self._fitted.rows, Cure(np.zeros(1))
        covariates, weights = rows.covariates, rows.weights
        if self._averages_a_sample:
            picked = thin(np.lexsort(covariates.z), 2000)
            covariates, weights = covariates.take(picked), weights[picked]
        elif len(covariates.x):  # cure depends on the incidence part alone
            covariates = Covariates(
                covariates.x, np.broadcast_to(covariates.z[:, :1], covariates.z.shape)
            )
        if alpha is None:
            cure = self._fitted.predict(covariates, quantity)[:, 0]
            known = ~np.isnan(cure)
            return np.array([cure[known] @ weights[known] / weights[known].sum()])
        value, errors = self._fitted.averages([covariates], weights, quantity, np.eye(1))
        return self._limits(quantity, 1, value, errors, alpha).ravel()

    @property
    def _averages_a_sample(self) -> bool:
        """Whether smoothing at every row would make the summary wait."""
        recipe = self.model._study.recipe
        return (
            self.model._study.rows > 5000
            and bool(recipe.latency.terms)
            and not recipe.incidence.terms
        )

    def baseline(
        self, times: Any = None, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The baseline, where all covariates are zero.

        It is the cumulative hazard of the uncured in a mixture model, and the distribution
        function of the promotion time in a promotion time model.

        Parameters
        ----------
        times : array_like, optional
            By default the event times; for a parametric model, 100 times across follow-up.
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            Give a band that holds at all times at once. It needs bootstrapped results.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, by time; only the first
            after ``cov_type=None``.
        """
        at = (
            self._usual_times()
            if times is None
            else check_times(times, "times", self.model._negative_times)
        )
        request, zero = _Request("baseline", Baseline(at), None), self.model._study.at_zero()
        value = self._fitted.predict(zero, request.quantity)
        latest = self._fitted.predict(zero, Baseline(self._usual_times()[:-1][-1:]))
        if latest.size and not 1e-200 < abs(latest.item()) < 1e200:
            warn(f"The baseline is zero or infinite to rounding: {request.quantity.undefined}.")
        if self._fitted.errors is None:
            return pd.DataFrame({"estimate": value[0]}, pd.Index(at, name="time"))
        return baseline_frame(
            at, self._fitted.table(zero, request.quantity, alpha, simultaneous)[:, 0]
        )

    def _some_curves(self) -> Any:
        """One subject's curves, to learn what kind they are."""
        fitted = self._fitted
        return fitted.estimator.curves(fitted.estimate, self.model._study.at_zero(), fitted.sample)

    def _usual_times(self) -> Array:
        estimate = self._fitted.estimate
        if len(estimate.nuisance):
            return estimate.times
        return np.linspace(0, self.model._study.last_time, 101)[1:]
