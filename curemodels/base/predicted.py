"""What `get_prediction` and `get_margeff` return."""

import html
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from curemodels._errors import check_count, warn
from curemodels._types import Axes, Figure, Seed
from curemodels.estimation.core import Array, quiet
from curemodels.graphics.subgroups import contrast_figure, value_figure
from curemodels.prediction.predictor import Answer, Interaction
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
        *,
        answer: Answer | None = None,
    ) -> None:
        self._answer, self._remarks = answer, answer.request.remarks if answer else ()
        self._compute, self._draw, self._simultaneous = compute, draw, simultaneous
        self._pvalues, self._name, self._default = pvalues, name, compute(0.05, simultaneous)

    @property
    def _label(self) -> str:
        return ", ".join([str(self._default.columns.name or self._name), *self._remarks])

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

    @cached_property
    def _interactions(self) -> dict[str, Interaction]:
        return self._answer.interactions() if self._answer else {}

    def _interaction_table(self) -> pd.DataFrame:
        """The p-values by grouping and time, after any warnings about them."""
        for test in self._interactions.values():
            if test.doubt:
                warn(test.doubt)
        columns = self._answer.request.columns if self._answer and self._interactions else None
        pvalues = [test.pvalues() for test in self._interactions.values()]
        return pd.DataFrame(pvalues, pd.Index(list(self._interactions), name="by"), columns)

    @property
    def interaction_pvalue(self) -> float | pd.Series:
        """The p-value that the contrasts of `get_margeff` are equal at all levels of ``by``.

        It is Wald's test of the differences, or of the log ratios. With several times, or several
        columns in ``by``, it is a Series with a test for each.
        """
        if not self._interactions:
            raise AttributeError(
                "Only contrasts by subgroup have a test of interaction, as in "
                "get_margeff('arm', by='sex')."
            )
        table = self._interaction_table()
        if table.size == 1:
            return float(table.to_numpy().item())
        index = table.index if table.shape[1] == 1 else table.columns
        if min(table.shape) > 1:
            index = pd.MultiIndex.from_product([table.index, table.columns])
        return pd.Series(table.to_numpy().ravel(), index, name="interaction_pvalue")

    def plot(self, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Draw a forest of the contrasts, with any tests of interaction; or else of the values.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, contrasts = self.summary_frame(alpha), self._answer and self._answer.contrasts()
        tests, name = self._interaction_table(), self._label
        if self._answer is None or not contrasts or not contrasts[0].any():
            return value_figure(table, name, alpha, ax)
        rows = np.repeat(contrasts[0], len(table) // len(contrasts[0]))
        is_ratio, is_timed = contrasts[1] == "log", self._answer.request.columns is not None
        return contrast_figure(table[rows], tests, name, is_ratio, is_timed, alpha, ax)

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
        table, tests = self.summary_frame(alpha), self._interaction_table()
        return prediction_summary(self._label, table, self._pvalues, tests, alpha)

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
        return repr(self._default) + (f"\n{self._label}" if self._remarks else "")

    def _repr_html_(self) -> str:
        label = f"<p>{html.escape(self._label)}</p>" if self._remarks else ""
        return str(self._default._repr_html_()) + label


def labelled(answer: Answer, simultaneous: bool = False) -> Prediction:
    """An answer, as the user gets it."""
    pvalues = None
    if contrasts := answer.contrasts():
        tested = answer.request.index(answer.index[contrasts[0]])
        pvalues = pd.Series(answer.pvalues().ravel(), tested, name="pvalue")
    name = answer.request.name
    return Prediction(answer.frame, answer.draws, simultaneous, pvalues, name, answer=answer)
