"""The part of the results that checks the fit."""

from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError, check_choice, warn
from curemodels.base.margins import MarginResults
from curemodels.base.requests import check_times
from curemodels.diagnostics import accuracy, latency, overall, proportional, residuals
from curemodels.diagnostics.influence import Influence, influence
from curemodels.diagnostics.result import HypothesisTest
from curemodels.estimation.numerics import Array, weighted_quantiles
from curemodels.estimation.sample import Sample
from curemodels.formula import checks, reading
from curemodels.formula.response import Surv
from curemodels.formula.threshold import censored_after


class CheckingResults(MarginResults):
    """Residuals, tests and scores for any model."""

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self._fitted.rows.unsort(values), self.model._study.data.index, name=name)

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warn("The fit did not converge, so this test of it cannot be trusted.")

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals of the rows used.

        Parameters
        ----------
        kind : str
            ``"cox_snell"``
                The cumulative hazard at the row's time: a censored unit exponential if the model
                is right.
            ``"martingale"``
                The event indicator less that.
            ``"deviance"``
                The martingale residual, made more symmetric.
            ``"latency"``
                The cumulative hazard of the uncured; weigh it by `posterior_uncured`.
            ``"schoenfeld"``
                For each event, its latency covariates less their mean among the uncured at risk.
                A trend over time means that the effect changes; see `ph_test`.

        Returns
        -------
        Series or DataFrame
            Always finite: where a curve has reached zero, its last finite hazard stands in. Under
            discrete ties, an event takes the mean hazard of its period. Schoenfeld residuals have
            a row for each event and a column for each latency coefficient.
        """
        check_choice("kind", kind, (*residuals.KINDS, "schoenfeld"))
        if kind == "schoenfeld":
            study, rows = self.model._study, self._fitted.rows
            values = rows.unsort(proportional.schoenfeld(self._fitted).T * study.z_scaling.scale)
            table = pd.DataFrame(values, study.data.index, study.recipe.latency.columns)
            return table[rows.unsort(rows.event)]
        return self._by_row(residuals.residuals(self._fitted, self._fitted.rows, kind), kind)

    @property
    def posterior_uncured(self) -> pd.Series:
        """Each row's chance of being uncured, given its outcome: 1 after an event."""
        return self._by_row(
            residuals.posterior_uncured(self._fitted, self._fitted.rows), "posterior_uncured"
        )

    def fit_test(self, nrep: int = 200, rng: Any = 0, n_jobs: int | None = 1) -> HypothesisTest:
        """Test the whole model, and each term, by cumulative martingale residuals.

        The residuals are summed over time and along each covariate. The largest sum is compared
        with those of data simulated from the fit, and refitted.

        Parameters
        ----------
        nrep : int
            The number of simulated data sets.
        rng : int or numpy.random.Generator
            The seed.
        n_jobs : int
            The number of processes.

        Returns
        -------
        HypothesisTest
            Its ``terms`` has a p-value for each term, and for a parametric model one for the
            shape in time.
        """
        study, columns = self.model._study, {}
        for design in (study.recipe.incidence, study.recipe.latency):
            matrix = design.matrix(study.data.columns, study.rows)
            for term, name, values in zip(design.column_terms, design.columns, matrix, strict=True):
                columns[name] = overall.Column(term, name, values)
        columns.pop("Intercept", None)
        self._warn_unless_converged()
        if self._fitted.groups is not None:
            warn("fit_test simulates independent subjects, so it ignores the clusters.")
        return overall.fit_test(
            self._fitted, list(columns.values()), study.time_label, nrep, rng, n_jobs
        )

    def latency_test(self, nrep: int = 1000, rng: Any = 0) -> HypothesisTest:
        """Test the latency model of a Cox, additive or parametric mixture, without refitting.

        Parameters
        ----------
        nrep : int
            The number of multiplier draws.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        HypothesisTest
        """
        self._warn_unless_converged()
        return latency.latency_test(self._fitted, nrep, rng, self.model._study.time_label)

    def ph_test(self) -> HypothesisTest:
        """Test whether each latency effect is the same at all times.

        It is a score test for an effect that grows or fades with the rank of the event time, for
        the Cox mixture and promotion time. It allows for weights and clusters.

        Returns
        -------
        HypothesisTest
            Of all terms together; its ``terms`` has the test of each.
        """
        self._warn_unless_converged()
        return proportional.ph_test(self._fitted, self.model._study.recipe.latency.column_terms)

    def get_influence(self) -> Influence:
        """Measure how far each row moves the coefficients.

        The last six events and the four most influential rows are refitted without the row. For
        the others, one Newton step stands in for the refit.

        Returns
        -------
        Influence
            Its ``summary_frame()`` has a row for each row used.
        """
        model = self.model
        return influence(self._fitted, model._to_user(), model.exog_names, model._study.data.index)

    def index_test(self, nrep: int = 200, rng: Any = 0) -> HypothesisTest:
        """Test that the indices of a `SingleIndexCure` carry all that the covariates say.

        Parameters
        ----------
        nrep : int
            The number of wild bootstrap draws.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        HypothesisTest
        """
        self._warn_unless_converged()
        return self.model._index_test(self._fitted, nrep, rng)

    def cure_test(self) -> HypothesisTest:
        """Test that nobody is cured, in a parametric mixture with a constant incidence.

        Returns
        -------
        HypothesisTest
        """
        return self.model._cure_test(self._fitted)

    def score(self, data: Any = None, times: Any = None) -> pd.DataFrame:
        """Measure how well the predictions match the outcomes.

        Parameters
        ----------
        data : DataFrame or dict, optional
            Rows with outcomes and covariates; by default those of the fit. They are weighted if
            they have the fit's column of weights. A model built from
            arrays takes ``(endog, exog, exog_incidence)``.
        times : array_like, optional
            By default the quartiles of the event times.

        Returns
        -------
        DataFrame
            By time: ``brier``, the squared error of survival, weighted for censoring;
            ``concordance``, Harrell's, ranking by that survival; and ``cure_auc``, the same at
            all times, for which a censored row counts as uncured by `posterior_uncured`.
        """
        sample = self._fitted.plain_rows("A score") if data is None else self._scored_rows(data)
        if times is not None:
            return accuracy.score(
                self._fitted,
                sample,
                check_times(times, "times", self.model._study, self.model._negative_times),
            )
        events = sample.take(sample.event & (sample.time < sample.time[-1]))
        if not len(events):
            raise CureDataError("The rows to score have no events before follow-up ends.")
        quartiles = weighted_quantiles(events.time, events.weights, np.array([0.25, 0.5, 0.75]))
        return accuracy.score(self._fitted, sample, np.unique(quartiles))

    def _scored_rows(self, data: Any) -> Sample:
        study = self.model._study
        if not study.is_plain:
            raise UnsupportedError(
                "Scores need a fit to right-censored outcomes, and nothing more."
            )
        if study.formula is not None:
            known, response, weights = reading.new_outcomes(study.recipe, data)
        elif isinstance(data, tuple) and isinstance(data[0], Surv):
            response, designs, _ = reading.match_arrays(*data)
            known, data = np.flatnonzero(~response._missing()), tuple(designs)
            response, weights = response._take(known), np.ones(len(known))
        else:
            raise CureDataError("A model built from arrays scores (endog, exog, exog_incidence).")
        if response.in_days and not study.in_days:
            study.times(pd.Timedelta(0), response.names[-2])
        if not self.model._negative_times:
            checks.check_times(response)
        _, complete, covariates = study.read(data)
        _, mine, theirs = np.intersect1d(complete, known, return_indices=True)
        if not len(mine):
            raise CureDataError("No row to score is complete in both outcome and covariates.")
        response = censored_after(response._take(theirs), self.model._options.get("threshold"))
        return Sample.sort(response.time, response.status, weights[theirs], *covariates.take(mine))
