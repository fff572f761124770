"""What `get_prediction` and `get_margeff` return."""

from collections.abc import Callable

import pandas as pd
from statsmodels.iolib.summary import Summary

from curemodels._errors import check_count
from curemodels._types import Seed
from curemodels.estimation.core import Array, quiet
from curemodels.prediction.predictor import Answer
from curemodels.reporting.tables import prediction_summary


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
        self._compute, self._draw, self._simultaneous = compute, draw, simultaneous
        self._pvalues, self._name, self._default = pvalues, name, compute(0.05, simultaneous)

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


def labelled(answer: Answer, simultaneous: bool = False) -> Prediction:
    """An answer, as the user gets it."""
    pvalues = None
    if contrasts := answer.contrasts():
        tested = answer.request.index(answer.index[contrasts[0]])
        pvalues = pd.Series(answer.pvalues().ravel(), tested, name="pvalue")
    return Prediction(answer.frame, answer.draws, simultaneous, pvalues, answer.request.name)
