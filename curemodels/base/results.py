"""The results of any cure model."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary

from curemodels._types import ColumnLike, Seed
from curemodels.base.checking import Checks
from curemodels.base.coefficients import Coefficients
from curemodels.base.interface import ModelInterface
from curemodels.base.plotting import CheckFigures, Figures
from curemodels.base.prediction import Predictions
from curemodels.base.random import RandomEffects
from curemodels.base.validation import Validation
from curemodels.diagnostics.comparison import ranking
from curemodels.estimation.core import Array
from curemodels.inference.fit import Fit
from curemodels.inference.uncertainty import bootstrapped
from curemodels.prediction.baseline import undetermined_table
from curemodels.prediction.predictor import Predictor
from curemodels.reporting.equation import Equation, equation_of
from curemodels.reporting.summary import summarise
from curemodels.storage import archive
from curemodels.storage.fits import checked, dump_fit, load_fit, without_rows
from curemodels.storage.kinds import Context
from curemodels.storage.schema import COMBINATION

MODELS: dict[str, Any] = {}  # the classes that a file may name
COMBINATIONS: dict[str, Callable[..., Any]] = {}  # and what combines their results


class CureResults(
    Coefficients,
    Predictions,
    Checks,
    Validation,
    Figures,
    CheckFigures,
    RandomEffects,
    LikelihoodModelResults,
):
    """A fitted cure model, as returned by every model's ``fit``.

    In a notebook, the bare object shows its summary.
    """

    def __init__(self, model: ModelInterface, fit: Fit) -> None:
        self.model, self._fit = model, fit

    @property
    def _predictor(self) -> Predictor:  # type: ignore[override]
        return Predictor((self._fit,))

    def summary(
        self, alpha: float = 0.05, exponentiate: bool = False, *, title: str | None = None
    ) -> Summary:
        """The facts of the fit, and a table for each part that says what its coefficients mean.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show odds, hazard or time ratios in place of their logarithms.
        title : str, optional
            In place of the model's name.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self._fit, alpha, exponentiate, title)

    @property
    def bandwidth(self) -> pd.Series:
        """A kernel model's bandwidth for each smoothed covariate or index, in its units."""
        self._fit.require("bandwidth")
        return pd.Series(self._fit.description.bandwidth, copy=True)

    def undetermined(self) -> pd.DataFrame:
        """Where a step curve that is fitted to intervals falls, at times that the data do not show.

        Predictions take each fall to come at the right end. Elsewhere the curve is level.

        Returns
        -------
        DataFrame
            Columns ``left``, ``right`` and ``fall``, that of the subjects' mean survival. With
            strata, it is indexed by them.
        """
        return undetermined_table(self._fit)

    def equation(self) -> Equation:
        """A parametric fit's survival curve, as named cells and formulas for a spreadsheet.

        Returns
        -------
        Equation
            Print it, or use ``to_csv``. It holds the knots in full, and the parameters with their
            covariance and its Cholesky factor.
        """
        return equation_of(self._fit)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<Results of {repr(self.model)[1:-1]}{state}; see summary()>"

    def bootstrap(
        self,
        nrep: int = 1000,
        weights: str | Callable[[np.random.Generator, int], Array] = "bayesian",
        groups: ColumnLike | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> "CureResults":
        """Refit under random case weights.

        Parameters
        ----------
        nrep : int
            The number of replicates. Those that fail are counted and left out.
        weights : {"bayesian", "multinomial", "double"} or callable
            Exponential weights, Efron's resampling, or a resample of a resample. A callable
            ``weights(rng, n)`` returns n weights whose standard deviation equals their mean.
        groups : str or array_like, optional
            Give each cluster one weight. A fit with cluster errors keeps its clusters.
        rng : int or numpy.random.Generator
            The seed. The replicates do not depend on ``n_jobs``.
        n_jobs : int
            The number of workers. The default of 1 gives way to ``joblib.parallel_config``; a Dask
            cluster is used whole unless a number is set.
        progress : bool, optional
            By default, a bar appears after two seconds in a terminal or notebook.

        Returns
        -------
        CureResults
            New results with the same estimates, whose errors, intervals and predictions come
            from their ``replicates``.
        """
        keywords = {"nrep": nrep, "weights": weights, "groups": groups, "rng": rng}
        keywords |= {"n_jobs": n_jobs, "progress": progress}
        return CureResults(self.model, bootstrapped(self._fit, keywords, self.model._error_doubts))

    def overall(self, background: Any = None) -> Any:
        """The fit beside a life table, as one for death from all causes.

        Parameters
        ----------
        background : optional
            For a parametric fit to all causes, a life table from `LifeTable.match`, whose columns
            need not be in the formula. The hazard is then the greater of the fit's and the
            population's. A relative fit adds its own table's hazard to the excess, and takes no
            other.

        Returns
        -------
        CompetingResults
            Its predictions, such as the hazard, the median and ``"life_expectancy"``, are from all
            causes. With ``cause="expected"`` or ``"excess"``, ``"failure"`` is the crude chance of
            death by the population's hazard, or by the rest, which is put down to the disease.
        """
        return COMBINATIONS["overall"]([self], background)

    def remove_data(self) -> None:
        """Drop every array that describes single subjects, in place.

        The summary, and predictions for new data, remain. So do the distinct event times of a
        semiparametric baseline. Kernel models refuse, since their curves are made from the rows.
        """
        self._fit = without_rows(self._fit)
        self.model = self.model._on(self._fit.study)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results to one file of JSON and NumPy arrays; `curemodels.load` reads it.

        Parameters
        ----------
        path : str or path
            The file, which is replaced only once the new one is complete.
        remove_data : bool
            Leave the subjects' rows out of the file, as `remove_data` does. These results
            keep theirs.
        """
        archive.write(self._content(remove_data), path)

    def _content(self, remove_data: bool) -> dict[str, Any]:
        fit = without_rows(self._fit) if remove_data else self._fit
        return dump_fit(fit, *self.model._identity())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], functions: dict[str, Any] | None = None
    ) -> "CureResults":
        """The same as `curemodels.load`."""
        version, content = archive.read(path)
        with archive.understood(path):
            return _restored(content, version, path, functions or {})  # type: ignore[no-any-return]


def _restored(content: Any, version: int, path: Any, functions: dict[str, Any]) -> Any:
    """The results that a file's content describes."""
    if "combination" in content:
        found = COMBINATION.load(content, Context(path, functions, {}))
        members = [_restored(each, version, path, functions) for each in found["members"]]
        return COMBINATIONS[found["combination"]](members, **found["options"])
    saved = load_fit(content, version, path, functions, MODELS)
    model = saved.model(saved.study, None, None, None, **saved.options)
    return CureResults(model, checked(model._record(**saved.fit)))


def load(path: str | os.PathLike[str], functions: dict[str, Any] | None = None) -> CureResults:
    """Read results that `CureResults.save` wrote.

    Loading runs no code from the file. Predicting evaluates the stored formula, which is Python,
    so open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Your own functions that the formula calls, by name; and your own ``"link"``, ``"dist"`` or
        model class.

    Returns
    -------
    CureResults
        Or the combination of fits that was saved, such as pooled results.

    Raises
    ------
    CureDataError
        If the file is damaged, is from a newer release, or needs a function that is not given.
    """
    return CureResults.load(path, functions)


def predictor_of(results: Predictions) -> Predictor:
    """What answers for some results."""
    return results._predictor


def fits_behind(results: Predictions) -> tuple[Fit, ...]:
    """The one fit of plain results, or those of a combination."""
    return predictor_of(results).fits


def compare(*results: CureResults | Mapping[Any, CureResults]) -> pd.DataFrame:
    """Rank fits to the same rows by AIC.

    Parameters
    ----------
    *results : CureResults, or one dict of them by name
        All parametric; or all with a step baseline, with or without cure. Breslow's
        likelihoods of two classes are on different scales, so if the classes or their ties
        differ, each model is refitted by its discrete likelihood, and the table says so. Beside
        a cure model, the height of a standard model's step baseline counts as a parameter.
        Relative fits may stand beside fits to all causes, or have different life tables. All are
        then ranked by their full likelihoods, which hold the expected cumulative hazard, and the
        table says so. A result of `CureResults.overall` is ranked as the fit behind it.

    Returns
    -------
    DataFrame
        Best first, with the ``model``, ``formula``, number of ``parameters``, ``llf``, ``aic``,
        ``bic``, average ``cure`` and ``converged``; then ``delta_aic``, the excess over the least
        AIC, and Akaike's ``weight``, which is ``exp(-delta_aic / 2)`` scaled to sum to 1. The
        index is each fit's name, or its place in the call.

    Raises
    ------
    CureDataError
        If the rows differ, or the likelihoods cannot be compared.
    """
    first = results[0] if len(results) == 1 else None
    named: Mapping[Any, Any] = first if isinstance(first, Mapping) else dict(enumerate(results))
    kinds: Any = CureResults, COMBINATIONS["overall"]
    if not named or not all(isinstance(each, kinds) for each in named.values()):
        raise TypeError(
            "compare takes fitted results, as in compare(first, second), compare(*fits) or "
            "compare({'Weibull': first, 'Spline': second})."
        )
    return ranking({name: fits_behind(each)[0] for name, each in named.items()})
