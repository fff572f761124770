"""A cure model as a scikit-learn estimator. It needs the ``sklearn`` extra.

`CureEstimator` turns scikit-learn's X and y into a model's arrays, fits it, and keeps the ordinary
results in ``results_``. Outcomes and survival functions have scikit-survival's form, so that its
scorers work too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from curemodels._errors import CureDataError, brief, warn
from curemodels._types import Times, Values
from curemodels.base.model import CureModel
from curemodels.base.results import CureResults
from curemodels.diagnostics.accuracy import concordance
from curemodels.estimation.core import Covariates, Sample, quiet
from curemodels.formula.response import Surv, typical_time
from curemodels.inference.regularized import read_alpha
from curemodels.models.cox_mixture import CoxMixtureCure

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "curemodels.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["CureEstimator"]


def _outcomes(y: Any, rows: int) -> Surv:
    if y is None:
        raise CureDataError("CureEstimator requires y to be passed, but the target y is None.")
    y = y.to_records(index=False) if isinstance(y, pd.DataFrame) else np.asarray(y)
    if len(names := list(y.dtype.names or ())) != 2 or y.shape != (rows,):
        raise CureDataError(
            f"y must be a structured array with an event and a time for each of the {rows} rows, "
            "as from np.rec.fromarrays([event, time]), or sksurv.util.Surv.from_arrays(event, "
            "time)."
        )
    if not np.isin(y[names[0]], (0, 1)).all() or pd.isna(y[names[1]]).any():
        raise CureDataError(
            f"The first field of y, {names[0]!r}, must be the event, as true or false; and the "
            f"second, {names[1]!r}, the time, with none missing."
        )
    return Surv(y[names[1]], y[names[0]] == 1, names=names[::-1])


class _SurvivalTable:
    """The survival of some rows. A scorer asks each for the same times, so the last are kept."""

    def __init__(self, results: CureResults, rows: pd.DataFrame) -> None:
        self._results, self._rows = results, rows
        self._last = np.empty(0), np.empty((len(rows), 0))

    def at(self, times: np.ndarray) -> np.ndarray:
        known, table = self._last
        if not np.array_equal(times, known):
            table = np.array(self._results.predict(self._rows, "survival", times))
            self._last = times.copy(), table
        return table


class _SurvivalFunction:
    """One row's survival, with the attributes of scikit-survival's ``StepFunction``."""

    a, b, domain = 1.0, 0.0, (0.0, np.inf)

    def __init__(self, table: _SurvivalTable, row: int, times: np.ndarray) -> None:
        self._table, self._row, self.x = table, row, times

    @property
    def y(self) -> np.ndarray:
        return np.asarray(self(self.x))

    def __call__(self, times: ArrayLike) -> Any:
        values = self._table.at(np.ravel(times))[self._row].copy()
        return values.reshape(np.shape(times))[()]


class CureEstimator(BaseEstimator):
    """A cure model for pipelines, searches and cross-validation.

    Parameters
    ----------
    model : class
        One of the model classes. The columns of X serve as its terms do in a formula without a bar.
    alpha : float, pair of float, "cv" or "bic"
        The strength of the elastic net, as in `CureModel.fit_regularized`; 0 gives the plain fit.
    l1_ratio : float
        From 0, the ridge, to 1, the lasso.
    options : dict, optional
        The options of the model class, such as ``{"dist": "lognormal"}``.
    terms : str, optional
        The right side of a formula in the columns of X, such as ``"s(age) + (1|centre)"``, in
        place of all columns as they are. A level that the fit did not see gets the average.

    Attributes
    ----------
    results_ : CureResults
        The fit, without standard errors. Columns that do not vary are left out of it.
    horizon_ : float or None
        Under ``kind="standard"``, the fit's mean event time, at which `predict` takes the risk.
    unique_times_ : ndarray
        The distinct times of the fit's rows.
    n_features_in_ : int
    feature_names_in_ : ndarray
        If X was a frame.

    Examples
    --------
    >>> import curemodels as cm, numpy as np
    >>> colon = cm.datasets.load_colon()
    >>> X, y = colon[["age", "node4"]], np.rec.fromarrays([colon["status"] == 1, colon["time"]])
    >>> CureEstimator().fit(X, y).predict(X[:2]).round(2).tolist()
    [0.73, 0.45]
    """

    def __init__(
        self,
        model: type[CureModel] = CoxMixtureCure,
        alpha: float | tuple[float, float] | str = 0.0,
        l1_ratio: float = 1.0,
        options: Mapping[str, Any] | None = None,
        terms: str | None = None,
    ) -> None:
        self.model, self.alpha, self.l1_ratio, self.options = model, alpha, l1_ratio, options
        self.terms = terms

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _checked_options(self) -> dict[str, Any]:
        """The options of the model class. scikit-learn wants such checks left until `fit`."""
        if not (isinstance(self.model, type) and issubclass(self.model, CureModel)):
            is_built = isinstance(self.model, CureModel)
            name = type(self.model).__name__ if is_built else "CoxMixtureCure"
            given = "a built model" if is_built else brief(repr(self.model))
            raise TypeError(
                f"model must be a model class, not {given}. Write CureEstimator(curemodels.{name}),"
                " and give its options in options=."
            )
        if not isinstance(self.options, Mapping | None):
            raise TypeError(
                f"options must be a dict, such as {{'link': 'probit'}}, not {self.options!r}."
            )
        if "penalty" in (options := dict(self.options or {})):
            raise ValueError(
                "CureEstimator has no penalty option, and no Firth fit. To keep the estimates "
                "finite, use a light ridge, such as alpha=0.01, l1_ratio=0."
            )
        return options

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """The columns under the names of the fit. A frame's labels stay factors."""
        has_labels = isinstance(X, pd.DataFrame) and any(t.kind not in "biuf" for t in X.dtypes)
        least = {} if has_labels else {"ensure_min_samples": 1 + reset}
        checked = validate_data(self, X, reset=reset, skip_check_array=has_labels, **least)
        frame = pd.DataFrame(checked)
        if (gaps := frame.isna().any()).any():
            raise CureDataError(f"Column {gaps.idxmax()!r} of X has NaN. Put an imputer first.")
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])])
        return frame.set_axis(list(names), axis=1).reset_index(drop=True)

    def fit(
        self, X: Values, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "CureEstimator":
        """Fit the model.

        Parameters
        ----------
        X : array_like or DataFrame
            The covariates, without gaps.
        y : structured array
            The event, and then the time, as scikit-survival has them.
        sample_weight : array_like, optional
            Frequency weights.

        Returns
        -------
        CureEstimator
        """
        options, is_plain = self._checked_options(), read_alpha(self.alpha)[0] == 0
        frame = self._frame(X, True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        outcomes = _outcomes(y, len(frame))
        if weights is not None and (weights.shape != (len(frame),) or not weights.any()):
            raise CureDataError(
                "sample_weight needs one number for each row, and not all weights may be zero."
            )
        varies = (frame if weights is None else frame[weights != 0]).nunique() > 1
        options = {"weight_type": "frequency", **options}  # as scikit-learn means them
        if self.terms is None:
            model = self.model(outcomes, frame.loc[:, varies], weights=weights, **options)
        elif not isinstance(self.terms, str) or "Surv(" in self.terms:
            raise ValueError("terms is the text after a formula's ~, such as 'age + (1|centre)'.")
        else:
            data = frame.assign(y_time_=outcomes.time, y_event_=outcomes.status)
            formula = f"Surv(y_time_, y_event_) ~ {self.terms}"
            model = self.model.from_formula(formula, data, weights=weights, eval_env={}, **options)
        if is_plain:
            self.results_ = model.fit(cov_type=None)
        else:
            self.results_ = model.fit_regularized(self.alpha, self.l1_ratio)
        self.unique_times_ = np.unique(outcomes.time)
        self._columns = list(frame.columns)
        counts = np.ones(len(frame)) if weights is None else weights
        is_standard = options.get("kind") == "standard"
        self.horizon_ = typical_time(outcomes, counts) if is_standard else None
        return self

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients, with a row for each part of the model and a column for each of X.

        The incidence comes before the latency, and signs are those of ``results_.params``. There
        are no intercepts, and a column that does not vary has zeros.
        """
        check_is_fitted(self)
        if self.terms is not None:
            raise AttributeError("With terms= there is no coef_. Read results_.params.")
        places, rows = {name: j for j, name in enumerate(self._columns)}, []
        for prefix in ("incidence_", "latency_", "index_"):
            found = []
            for name, value in self.results_.params.items():
                column = name.removeprefix(prefix)
                term = column if column in places else column.rpartition("[T.")[0]
                if name.startswith(prefix) and term in places:
                    found.append((places[term], value))
            if len(values := dict(found)) < len(found):
                raise AttributeError(
                    "A column of labels has several coefficients, so there is no coef_. Put a "
                    "OneHotEncoder(drop='first', sparse_output=False) first, or read "
                    "results_.params."
                )
            if values:
                rows.append([values.get(j, 0.0) for j in range(len(places))])
        if not rows:
            raise AttributeError("This fit has no coefficient for any column of X, so no coef_.")
        return np.array(rows)

    def predict(self, X: Values) -> np.ndarray:
        """Each row's chance of being uncured, which serves as its risk.

        Under ``kind="standard"`` nobody is cured, so it is the chance of the event by ``horizon_``.
        """
        check_is_fitted(self)
        if self.horizon_ is not None:
            return 1 - self.predict_survival(X, [self.horizon_])[:, 0]
        return np.asarray(1 - self.results_.predict(self._frame(X, False)))

    def predict_survival(self, X: Values, times: Times) -> np.ndarray:
        """Each row's chance of being event-free, with a column for each of ``times``."""
        check_is_fitted(self)
        return np.array(self.results_.predict(self._frame(X, False), "survival", times))

    def predict_survival_function(self, X: Values, return_array: bool = False) -> np.ndarray:
        """Each row's survival curve, in the form that scikit-survival's scorers take.

        Parameters
        ----------
        X : array_like or DataFrame
            The covariates.
        return_array : bool
            Give the values at ``unique_times_``, with a column for each, in place of functions.

        Returns
        -------
        ndarray
            For each row, a function that takes any times and gives what `predict_survival` does.
            Its ``x`` is ``unique_times_``, and its ``y`` the survival there.
        """
        check_is_fitted(self)
        if return_array:
            return self.predict_survival(X, self.unique_times_)
        rows = self._frame(X, False)
        table = _SurvivalTable(self.results_, rows)
        return np.array([_SurvivalFunction(table, i, self.unique_times_) for i in range(len(rows))])

    def score(self, X: Values, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance between `predict` and the outcomes.

        In a cure model it ranks the rows by their chance of cure alone, and gives no credit for
        the latency. ``results_.score`` ranks them by survival, which counts both parts.
        Rows for which a kernel model has no prediction are left out, with a warning.
        """
        risk = self.predict(X)
        outcomes = _outcomes(y, len(risk))
        weights = np.ones(len(risk)) if sample_weight is None else np.asarray(sample_weight, float)
        sample = Sample.sort(outcomes.time, outcomes.status, weights, Covariates.none(len(risk)))
        risk = risk[sample.order]
        if not (known := ~np.isnan(risk)).all():
            if not known.any():
                raise CureDataError("All the rows to score lie outside the data of the fit.")
            warn(f"{(~known).sum()} rows lie outside the data of the fit, and are not scored.")
            sample, risk = sample.take(known), risk[known]
        if not sample.event.any():
            raise CureDataError("The rows to score have no events, so nothing can be ranked.")
        return quiet(concordance)(sample, 1 - risk)
