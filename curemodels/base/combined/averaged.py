"""The weighted average of rival fits."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib.summary import Summary

from curemodels._errors import CureDataError, check_choice, listing, warn
from curemodels.base.combined.combination import Combination
from curemodels.base.combined.competing import OverallResults
from curemodels.base.results import CureResults, fits_behind, predictor_of
from curemodels.diagnostics.comparison import ranking
from curemodels.inference.fit import Fit
from curemodels.prediction.joint.average import AveragePredictor
from curemodels.prediction.joint.fit import as_fitted
from curemodels.reporting.averaged import averaged_summary

Rival = CureResults | OverallResults
_NO_WEIGHT = 1e-9  # a fit with less changes no digit, and is not asked


def _fitted(results: Rival) -> Fit:
    """The fit that has the likelihood."""
    return as_fitted(fits_behind(results)[0])


class AveragedResults(Combination):
    """Rival fits to the same rows, whose curves `average` has weighted.

    It predicts, averages, forecasts and plots as one fit does. Each prediction is read from the
    average curve. Its error, limits and draws hold the doubt about which fit is right.
    """

    _saved_as = "average"

    def __init__(
        self, results: list[Any], names: Sequence[Hashable], weights: Sequence[float], source: str
    ) -> None:
        self._each, self._names = results, list(names)
        self._options = {"names": self._names, "weights": list(weights), "source": source}
        kept = np.flatnonzero(np.array(weights) > _NO_WEIGHT)
        fits, shares = tuple(fits_behind(results[j])[0] for j in kept), np.array(weights)[kept]
        self._predictor = (
            AveragePredictor(fits, shares / shares.sum())
            if kept[1:].size
            else predictor_of(results[kept[0]])
        )

    @property
    def weights(self) -> pd.Series:
        """Each fit's weight, in the order given. They sum to 1."""
        return pd.Series(self._options["weights"], self._names, name="weight")

    @property
    def fits(self) -> dict[Any, Any]:
        """The results that are averaged, by name."""
        return dict(zip(self._names, self._each, strict=True))

    def overall(self, background: Any = None) -> "AveragedResults":
        """The average of the fits from all causes, with the same weights.

        Parameters
        ----------
        background : object, optional
            As in `CureResults.overall`, for the fits that have no life table of their own.

        Returns
        -------
        AveragedResults
        """
        each = [_from_all_causes(results, background, True) for results in self._each]
        return AveragedResults(each, **self._options)

    def summary(self) -> Summary:
        """Each fit's weight, and the warnings of those that count.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        fits, source = [_fitted(each) for each in self._each], self._options["source"]
        return averaged_summary(fits, self.weights, source, self._predictor.fit.about)

    def __repr__(self) -> str:
        return f"<The average of {len(self._each)} fits; see weights and summary()>"


def _from_all_causes(results: Rival, background: Any = None, is_asked: bool = False) -> Rival:
    if isinstance(results, OverallResults):
        if background is None or _fitted(results).study.has_background:
            return results
        results = results.fits["excess"]
    if _fitted(results).study.has_background:
        return cast(Rival, results.overall())
    return cast(Rival, results.overall(background)) if is_asked else results


def _check_same_rows(fits: Mapping[Hashable, Fit]) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        one, other = first.study, fit.study
        is_same = np.allclose(one.counts.checksum[:-1], other.counts.checksum[:-1], 1e-10, 0)
        if is_same and one.dataset and other.dataset:
            is_same = np.array_equal(one.data.response.time, other.data.response.time)
        if not is_same:
            raise CureDataError(
                f"Fits {first_name!r} and {name!r} are to different rows or outcomes. Fit all to "
                "one frame, without incomplete rows, with the same time, event and weights."
            )


def _weights(fits: Mapping[Hashable, Fit], weights: Any) -> np.ndarray:
    failed = [name for name, fit in fits.items() if fit.estimate.problem]
    if not isinstance(weights, str):
        by_name = isinstance(weights, Mapping | pd.Series)
        found = np.array([weights.get(n, np.nan) for n in fits] if by_name else weights, float)
        if found.shape != (len(fits),) or not (
            np.isfinite(found).all() and found.min() >= 0 < found.max()
        ):
            raise CureDataError(
                f"weights must be 'aic', 'bic', or a number for each of {listing(fits)}, none "
                "negative and not all zero."
            )
        if counted := [n for n, w in zip(fits, found, strict=True) if w and n in failed]:
            raise CureDataError(
                f"{listing(counted)} did not converge. Give such fits the weight 0."
            )
        return found
    check_choice("weights", weights, ("aic", "bic"))
    if len(failed) == len(fits):
        raise CureDataError("None of the fits converged, so there is nothing to average.")
    if failed:
        warn(f"The fits {listing(failed)} did not converge, and get no weight in the average.")
    criterion = ranking({n: fit for n, fit in fits.items() if n not in failed})[weights]
    support = np.exp((criterion.min() - criterion) / 2)
    return np.array([support.get(name, 0.0) for name in fits])


def average(
    fits: Iterable[Rival] | Mapping[Hashable, Rival],
    weights: str | ArrayLike | Mapping[Any, float] = "aic",
) -> AveragedResults:
    """Average the curves of rival fits, so that a result does not rest on one family.

    Parameters
    ----------
    fits : list or dict of results
        Fits to the same rows, or their `CureResults.overall`. Unless all are relative to one
        background, the average is of survival from all causes.
    weights : {"aic", "bic"}, array_like or dict
        Each fit counts by exp(-AIC / 2), or likewise, as `compare` ranks it; one that did not
        converge does not count. Or your own numbers, which need not sum to 1.

    Returns
    -------
    AveragedResults

    References
    ----------
    Turek and Fletcher (2012). Model-averaged Wald confidence intervals. Computational Statistics
    and Data Analysis 56, 2809-2815.

    Examples
    --------
    >>> import curemodels as cm
    >>> data, formula = cm.datasets.load_colon(), "Surv(time, status) ~ 1"
    >>> families = ["lognormal", "loglogistic"]
    >>> fits = {d: cm.ParametricCure.from_formula(formula, data, dist=d).fit() for d in families}
    >>> cm.average(fits).weights.round(2).tolist()
    [0.11, 0.89]
    """
    named = dict(
        fits if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Iterable) else ())
    )
    if not named or not all(isinstance(each, Rival) for each in named.values()):
        raise TypeError("average takes a list or dict of fitted results, as in average([a, b]).")
    own = {name: _fitted(each) for name, each in named.items()}
    _check_same_rows(own)
    found, results = _weights(own, weights), list(named.values())
    first = next(iter(own.values())).study
    is_alike = all(fit.study.has_same_outcomes(first) for fit in own.values())
    if not is_alike or any(isinstance(each, OverallResults) for each in results):
        results = [_from_all_causes(each) for each in results]
    source = weights.upper() if isinstance(weights, str) else "given"
    return AveragedResults(results, list(named), (found / found.sum()).tolist(), source)
