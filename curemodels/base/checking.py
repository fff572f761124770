"""The part of the results that checks the fit."""

import pandas as pd

from curemodels._types import Seed
from curemodels.base.hypothesis import HypothesisTest
from curemodels.diagnostics import overall
from curemodels.diagnostics.changing.constancy import tvc_test
from curemodels.diagnostics.index import index_test
from curemodels.diagnostics.influence import Influence, influence
from curemodels.diagnostics.latency import latency_test
from curemodels.diagnostics.null import cure_test
from curemodels.diagnostics.proportional import ph_test
from curemodels.diagnostics.residuals import by_row, posterior_uncured, residual_table
from curemodels.inference.fit import Fit


class Checks:
    """Residuals and tests for any model."""

    _fit: Fit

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
                Under discrete ties it is weighted as in the score, so that the sum stays zero.
                A trend over time means that the effect changes; see `ph_test`. Promotion time
                without latency terms has them for its other terms, as a Cox model does.

        Returns
        -------
        Series or DataFrame
            Always finite: where a curve has reached zero, its last finite hazard stands in. Under
            discrete ties, an event takes the mean hazard of its period. Schoenfeld residuals have
            a row for each event and a column for each latency coefficient.
        """
        return residual_table(self._fit, kind)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals; see `residuals`."""
        return residual_table(self._fit, "martingale")

    @property
    def posterior_uncured(self) -> pd.Series:
        """Each row's chance of being uncured, given its outcome: 1 after an event."""
        return by_row(self._fit, posterior_uncured(self._fit, self._fit.rows), "posterior_uncured")

    def fit_test(self, nrep: int = 200, rng: Seed = 0, n_jobs: int | None = 1) -> HypothesisTest:
        """Test the whole model, and each term, by cumulative martingale residuals.

        The residuals are summed over time and along each covariate. The largest sum is compared
        with those of data simulated from the fit, and refitted.

        A parametric fit to intervals is tested against Turnbull's curve: the residuals' sum is the
        step that his algorithm would take from the fitted curve. Whole rows are then resampled
        and refitted, so the visits need no model.

        Parameters
        ----------
        nrep : int
            The number of simulated data sets.
        rng : int or numpy.random.Generator
            The seed.
        n_jobs : int
            The number of workers. The default of 1 gives way to ``joblib.parallel_config``; a Dask
            cluster is used whole unless a number is set.

        Returns
        -------
        HypothesisTest
            Its ``terms`` has a p-value for each term, and for a parametric model one for the
            shape in time.
        """
        return HypothesisTest(**vars(overall.fit_test(self._fit, nrep, rng, n_jobs)))

    def latency_test(self, nrep: int = 1000, rng: Seed = 0) -> HypothesisTest:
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
        return HypothesisTest(**vars(latency_test(self._fit, nrep, rng)))

    def ph_test(self) -> HypothesisTest:
        """Test whether each latency effect is the same at all times.

        It is a score test for an effect that grows or fades with the rank of the event time, for
        the Cox mixture and promotion time. It allows for weights and clusters. For promotion time
        without latency terms, it checks the hazard ratios of its terms, among all at risk.
        With ``kind="standard"`` it does so too, and is the usual test for Cox's model. In either
        kind of `OddsMixtureCure` it checks the odds ratios. To let an effect change, write
        ``tvc(x, cuts=[...])`` in place of ``x``; see :ref:`changing-effects`.

        Returns
        -------
        HypothesisTest
            Of all terms together; its ``terms`` has the test of each.
        """
        return HypothesisTest(**vars(ph_test(self._fit)))

    def tvc_test(self) -> HypothesisTest:
        """Test whether the effects that are written with ``tvc()`` are constant over time.

        It is Wald's test, with the fit's own kind of errors. Its p-value is NaN where those cannot
        give one, as with fewer clusters than coefficients.

        Returns
        -------
        HypothesisTest
            Of all such terms together; its ``terms`` has the test of each.
        """
        return HypothesisTest(**vars(tvc_test(self._fit)))

    def get_influence(self) -> Influence:
        """Measure how far each row moves the coefficients.

        The last six events and the four most influential rows are refitted without the row. For
        the others, one Newton step stands in for the refit.

        Returns
        -------
        Influence
            Its ``summary_frame()`` has a row for each row used.
        """
        return influence(self._fit)

    def index_test(self, nrep: int = 200, rng: Seed = 0) -> HypothesisTest:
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
        return HypothesisTest(**vars(index_test(self._fit, nrep, rng)))

    def cure_test(self) -> HypothesisTest:
        """Test that nobody is cured, in a parametric mixture with a constant incidence.

        Returns
        -------
        HypothesisTest
        """
        return HypothesisTest(**vars(cure_test(self._fit)))
