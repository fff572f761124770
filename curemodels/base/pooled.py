"""Results pooled over multiply imputed data sets."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.iolib.summary import Summary

from curemodels._errors import CureDataError, warn
from curemodels._types import ColumnLike, Data, Times
from curemodels.base.results import CureResults
from curemodels.inference import pooling
from curemodels.prediction.pooled import pooled_prediction
from curemodels.prediction.requests import Prediction
from curemodels.reporting.pooled import pooled_summary, pooled_table


class PooledResults:
    """One model's fits to imputed data sets, combined by `pool`."""

    def __init__(self, results: list[CureResults]) -> None:
        self._each, self._fits = results, [each._fit for each in results]
        pooling.check_poolable(self._fits)
        for doubt in pooling.pooling_doubts(self._fits):
            warn(doubt)
        self._df = pooling.complete_df(self._fits[0])

    @property
    def params(self) -> pd.Series:
        """The mean of the estimates."""
        return self.summary_frame()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which count the variation within and between the data sets."""
        return self.summary_frame()["se"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from Student's distribution."""
        return self.summary_frame()["pvalue"].rename(None)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the pooled estimates."""
        count, estimates = len(self._each), pd.DataFrame([each.params for each in self._each])
        return (
            sum(each.cov_params() for each in self._each) / count
            + (1 + 1 / count) * estimates.cov()
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1, at the level one minus ``alpha``."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The table of coefficients.

        Parameters
        ----------
        alpha, exponentiate
            As in `CureResults.summary_frame`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``t``, ``pvalue``, ``ci_lower`` and ``ci_upper``; Barnard
            and Rubin's degrees of freedom, ``df``; and the fraction of missing information,
            ``fmi``.
        """
        return pooled_table(self._fits, alpha, exponentiate)

    def summary(self, alpha: float = 0.05, exponentiate: bool = False) -> Summary:
        """The facts of the fits and the pooled tables, as in `CureResults.summary`."""
        return pooled_summary(self._fits, alpha, exponentiate)

    def get_prediction(
        self,
        data: Data | None = None,
        which: str = "cure",
        times: Times | None = None,
        given: Times | ColumnLike | None = None,
        q: ArrayLike | None = None,
        *,
        discount: float = 0.0,
    ) -> Prediction:
        """Pool `CureResults.get_prediction`: chances as logits, and the rest as logarithms."""
        parts = [
            r.get_prediction(data, which, times, given, q, discount=discount) for r in self._each
        ]
        return pooled_prediction(parts, which, self._df)

    def get_margeff(
        self,
        variable: str,
        which: str = "cure",
        times: Times | None = None,
        values: ArrayLike | None = None,
        *,
        contrast: str = "difference",
        data: Data | None = None,
        discount: float = 0.0,
    ) -> Prediction:
        """Pool `CureResults.get_margeff`, with each contrast on the scale of its interval."""
        options: dict[str, Any] = {"contrast": contrast, "data": data, "discount": discount}
        parts = [r.get_margeff(variable, which, times, values, **options) for r in self._each]
        return pooled_prediction(parts, which, self._df, contrast)

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def __repr__(self) -> str:
        return (
            f"<{len(self._each)} pooled fits of {self._fits[0].description.model}; see summary()>"
        )


def pool(fits: Iterable[CureResults]) -> PooledResults:
    """Combine fits to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of CureResults
        Two or more fits of one model and formula, to the same outcomes.

    Returns
    -------
    PooledResults

    Raises
    ------
    CureDataError
        If the terms, models or outcomes differ, or a fit has no errors.

    Warns
    -----
    CureWarning
        If the fits are identical, or still dropped rows for missing values.

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika
    86, 948-955.
    """
    results = list(fits) if isinstance(fits, Iterable) else [fits]
    if not all(isinstance(each, CureResults) for each in results):
        raise TypeError("pool takes a list of fitted results, as in pool([first, second]).")
    if len(results) < 2:
        raise CureDataError("pool needs at least two fits, one for each imputed data set.")
    return PooledResults(results)
