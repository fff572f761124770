"""Results pooled over multiply imputed data sets."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from curemodels._errors import CureDataError, warn_of
from curemodels._types import Constraints
from curemodels.base.combined.combination import Combination
from curemodels.base.interface import ModelInterface
from curemodels.base.results import CureResults
from curemodels.base.validation import Validation
from curemodels.diagnostics import hypotheses
from curemodels.inference import pooling
from curemodels.prediction.pooled import PooledPredictor
from curemodels.reporting.pooled import pooled_summary, pooled_table


class PooledResults(Combination, Validation):
    """One model's fits to imputed data sets, combined by `pool`.

    Predictions are pooled on a scale that keeps their limits possible. A figure's observed curves
    and typical covariates are those of the first data set.
    """

    _saved_as = "pool"
    use_t = True

    def __init__(self, results: list[CureResults], warns: bool = False) -> None:
        self._each, self._fits = results, [each._fit for each in results]
        pooling.check_poolable(self._fits)
        warn_of(pooling.pooling_doubts(self._fits) if warns else [])
        self._predictor = PooledPredictor(tuple(self._fits))

    @property
    def model(self) -> ModelInterface:
        """The model of the first data set, from which statsmodels' tables take their labels."""
        return self._each[0].model

    @property
    def nobs(self) -> float:
        """The number of subjects in one data set; their mean, if the weights differ."""
        nobs = pooling.mean_nobs(self._fits)
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def params(self) -> pd.Series:
        """The mean of the estimates."""
        return self.summary_frame()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which count the variation within and between the data sets."""
        return self.summary_frame()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors; NaN for a coefficient that is fixed."""
        return self.summary_frame()["t"].rename(None)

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

    def summary(
        self, alpha: float = 0.05, exponentiate: bool = False, *, title: str | None = None
    ) -> Summary:
        """The facts of the fits and the pooled tables, as in `CureResults.summary`."""
        return pooled_summary(self._fits, alpha, exponentiate, title)

    def t_test(self, r_matrix: Constraints) -> ContrastResults:
        """Test each of some linear hypotheses, by Rubin's rules.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"incidence_age = 0"``, a matrix R, or (R, q) for ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Its ``df_denom`` has Barnard and Rubin's degrees of freedom for each hypothesis.
        """
        return hypotheses.each_pooled_hypothesis(self._fits, r_matrix)

    def wald_test(self, r_matrix: Constraints, *, scalar: bool = True) -> ContrastResults:
        """Test linear hypotheses jointly, by the F statistic D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Its ``df_denom`` allows for a small sample. One hypothesis gets the p-value of `t_test`.

        References
        ----------
        Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed
        data using moment-based statistics and an F reference distribution. Journal of the American
        Statistical Association 86, 1065-1073.

        Reiter (2007). Small-sample degrees of freedom for multi-component significance tests with
        multiple imputation for missing data. Biometrika 94, 502-508.
        """
        return hypotheses.joint_pooled_hypothesis(self._fits, r_matrix, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each part by `wald_test`, with all of a factor's levels at once.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms, scalar
            As in `CureResults.wald_test_terms`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has the F ``statistic``, ``pvalue``, ``df_constraint`` and ``df_denom``.
        """
        first = self._fits[0]
        tests = hypotheses.term_hypotheses(first, skip_single, extra_constraints, combine_terms)
        return hypotheses.each_pooled_term(self._fits, tests, scalar)

    def __repr__(self) -> str:
        return (
            f"<{len(self._each)} pooled fits of {self._fits[0].description.model}; see summary()>"
        )


def pool(fits: Iterable[CureResults]) -> PooledResults:
    """Combine fits to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of CureResults
        Two or more fits of one model and formula, to the same times and events. Their weights
        may differ, and so may the columns that match them to a life table.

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
    return PooledResults(results, warns=True)
