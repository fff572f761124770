"""The results of any cure model."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from curemodels._errors import UnsupportedError, warn
from curemodels.base import storage
from curemodels.base.plotting import PlottingResults
from curemodels.base.summary import summarise
from curemodels.base.uncertainty import with_errors
from curemodels.estimation.numerics import Array
from curemodels.inference.averages import Averages
from curemodels.inference.delta import CoefficientsOnly
from curemodels.inference.quantities import Cure


class CureResults(PlottingResults):
    """A fitted cure model, as returned by every model's ``fit``.

    In a notebook, the bare object shows its summary.
    """

    def summary(self, alpha: float = 0.05, exponentiate: bool = False) -> Summary:
        """The facts of the fit, and a table for each part that says what its coefficients mean.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show odds, hazard or time ratios in place of their logarithms.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self, alpha, exponentiate)

    def _cure_summary(self, alpha: float = 0.05) -> Array:
        """The average cure fraction; with its error and limits if it has an incidence model."""
        if not self._cure:
            modelled = self._has_errors and bool(self.model._study.recipe.incidence.terms)
            self._cure = self._average_cure(modelled)
        value, *errors = self._cure
        found = (
            Averages(Cure(np.zeros(1)), []).table(self._some_curves(), value, errors[0], alpha)
            if errors
            else value
        )
        return found.ravel()

    @property
    def bandwidth(self) -> pd.Series:
        """A kernel model's bandwidth for each smoothed covariate or index, in its units."""
        return pd.Series(self.model._bandwidths(self._fitted.estimate), dtype=float)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<Results of {repr(self.model)[1:-1]}{state}; see summary()>"

    def bootstrap(
        self,
        nrep: int = 1000,
        weights: str | Callable[[np.random.Generator, int], Array] = "bayesian",
        groups: Any = None,
        rng: Any = 0,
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
            The number of processes. Inside ``joblib.parallel_config(backend="dask")`` the
            cluster does the work.
        progress : bool, optional
            By default, a bar appears after two seconds in a terminal or notebook.

        Returns
        -------
        CureResults
            New results with the same estimates, whose errors, intervals and predictions come
            from their ``replicates``.
        """
        keywords = {
            "nrep": nrep,
            "weights": weights,
            "groups": groups,
            "rng": rng,
            "n_jobs": n_jobs,
            "progress": progress,
        }
        fitted, notes = with_errors(self._fitted, self.model._study, "bootstrap", keywords)
        for note in notes:
            warn(note)
        return CureResults(self.model, fitted, self._notes, notes)

    def remove_data(self) -> None:
        """Drop every array that describes single subjects, in place.

        The summary, and predictions for new data, remain. So do the distinct event times of a
        semiparametric baseline. Kernel models refuse, since their curves are made from the rows.
        """
        fitted = self._fitted
        if fitted.estimator.needs_sample:
            raise UnsupportedError(
                f"{type(self.model).__name__} needs the rows of the fit, from which it computes "
                "every curve, so they cannot be removed."
            )
        self._cure_summary()
        stored = fitted.stored
        if stored is None and fitted.errors not in (None, "bootstrap"):
            stored = CoefficientsOnly(fitted.covariance())
        groups = None if fitted.groups is None else np.unique(fitted.groups)
        self._fitted = replace(fitted, sample=None, stored=stored, groups=groups)
        self.model = self.model._without_rows()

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
        results = self
        if remove_data:
            results = CureResults(self.model, self._fitted, self._notes, self._error_notes)
            results._cure = self._cure
            results.remove_data()
        storage.write(results, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], functions: dict[str, Any] | None = None
    ) -> "CureResults":
        """The same as `curemodels.load`."""
        *arguments, cure = storage.read(path, functions or {})
        results = cls(*arguments)
        results._cure = cure
        return results


def load(path: str | os.PathLike[str], functions: dict[str, Any] | None = None) -> CureResults:
    """Read results that `CureResults.save` wrote.

    Loading runs no code from the file. Predicting evaluates the stored formula, which is Python,
    so open only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Your own functions that the formula calls, by name; and your own ``"link"`` or ``"dist"``.

    Returns
    -------
    CureResults

    Raises
    ------
    CureDataError
        If the file is damaged, is from a newer release, or needs a function that is not given.
    """
    return CureResults.load(path, functions)
