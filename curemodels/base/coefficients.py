"""The part of the results that is about coefficients: estimates, errors and tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from curemodels._capabilities import refusal
from curemodels._types import ColumnLike, Constraints, Values
from curemodels.base.interface import ModelInterface
from curemodels.diagnostics import hypotheses
from curemodels.diagnostics.comparison import lr_test
from curemodels.diagnostics.null import null_fit, null_test
from curemodels.inference import coefficients
from curemodels.inference.fit import Fit
from curemodels.inference.shrunk import smooth_table


class Coefficients:
    """Estimates, errors and tests, under the names that statsmodels gives them."""

    scale = 1.0

    _fit: Fit
    model: ModelInterface

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; results cannot be changed."""
        raise refusal("initialize")

    @property
    def use_t(self) -> bool:
        """Whether p-values and Wald limits come from Student's distribution, as `fit` was asked."""
        return self._fit.settings.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, settings=replace(self._fit.settings, use_t=bool(value)))

    @property
    def params(self) -> pd.Series:
        """The estimates, incidence first. A positive incidence coefficient means less cure."""
        return self._fit.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return coefficients.standard_errors(self._fit)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors; NaN for a coefficient that is fixed."""
        return coefficients.z_values(self._fit)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution; under Firth's penalty, by profile."""
        return coefficients.p_values(self._fit)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as `cov_params`, since there is no scale parameter."""
        return self.cov_params()

    @property
    def replicates(self) -> pd.DataFrame:
        """The bootstrap estimates, one row for each replicate that succeeded."""
        return coefficients.replicate_table(self._fit)

    @property
    def smooths(self) -> pd.DataFrame:
        """For each ``s()`` term: ``edf``, and the ``statistic`` and ``pvalue`` of no effect.

        One effective degree of freedom is a straight line. The test is approximate, and is NaN
        for a fit without errors.
        """
        return smooth_table(self._fit)

    @property
    def path(self) -> pd.DataFrame:
        """After `CureModel.fit_regularized`, the estimates at each alpha, from the largest down.

        A pair of alphas keeps its ratio along the path, and the index holds the larger.
        """
        return coefficients.path_table(self._fit)

    @property
    def alpha(self) -> float | tuple[float, float]:
        """After `CureModel.fit_regularized`, the alpha of these estimates.

        If the incidence and the latency have different alphas, it is that pair.
        """
        return coefficients.chosen_alpha(self._fit)

    @property
    def _results(self) -> LikelihoodModelResults:
        """What statsmodels' ``MICE`` expects behind labelled results."""
        return hypotheses.as_arrays(self._fit)

    @property
    def cov_type(self) -> str | None:
        """The kind of errors of the coefficients."""
        return self._fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the fit reached a proper solution."""
        return not self._fit.estimate.problem

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the search converged, and in how many iterations."""
        return {"converged": self.converged, "iterations": self._fit.estimate.search.iterations}

    @property
    def nobs(self) -> float:
        """The number of subjects: the rows used, or the sum of their weights."""
        return self.model.nobs

    @property
    def df_model(self) -> float:
        """The number of parameters, less one for the intercept."""
        return self.model.df_model + self._fit.df - self._fit.blocks.df

    @property
    def df_resid(self) -> float:
        """The number of subjects less the number of parameters."""
        return self.model.df_resid - self._fit.df + self._fit.blocks.df

    @property
    def llf(self) -> float:
        """The maximised log-likelihood. It omits any background's cumulative hazard."""
        return self._fit.llf

    @property
    def llnull(self) -> float:
        """That of the same model without terms. Intercepts, offsets and strata stay."""
        return null_fit(self._fit).llf

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all terms together: ``2 * (llf - llnull)``."""
        return null_test(self._fit)[0]

    @property
    def llr_pvalue(self) -> float:
        """Its p-value; NaN if the model has no terms."""
        return null_test(self._fit)[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion. A nonparametric baseline is not counted among the parameters."""
        return coefficients.criteria(self._fit)[0]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of subjects as the sample size."""
        return coefficients.criteria(self._fit)[1]

    def cov_params(
        self,
        r_matrix: Constraints | None = None,
        column: int | ColumnLike | None = None,
        scale: float | None = None,
        cov_p: Values | None = None,
        other: Values | None = None,
    ) -> Any:
        """The covariance of the estimates.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ covariance @ other.T``; ``other`` is ``r_matrix`` by default.
        column : int, str or list, optional
            Give only these rows and columns.
        scale : float, optional
            A factor to multiply by.
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.

        Returns
        -------
        DataFrame, or an array with ``r_matrix``
        """
        return coefficients.covariance_of(self._fit, r_matrix, column, scale, cov_p, other)

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"basic", "percentile", "bc", "normal", "profile"}, optional
            By default "basic" for bootstrapped results and "normal" for others, which have no
            replicates for the other three. "bc" is the bias-corrected percentile interval.
            "profile" gives the values that a likelihood-ratio test would not reject, and is the
            default under Firth's penalty. A limit that does not exist is infinite.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        return coefficients.confidence_limits(self._fit, alpha, method)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The table of coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Exponentiate the estimates and limits, and scale the errors to match. `summary` says
            in which blocks that gives a ratio.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``; only
            the first after ``cov_type=None``.
        """
        return coefficients.coefficient_table(self._fit, alpha, exponentiate)

    def t_test(
        self, r_matrix: Constraints, cov_p: Values | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses.

        For a `KernelMixtureCure` that smooths, ``coef`` in the table is the estimate corrected for
        the bias of smoothing, on which the test rests. It differs from ``params``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"incidence_age = 0"``, a matrix R, or (R, q) for ``R @ params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.
        use_t : bool, optional
            Use Student's distribution in place of the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_t = self.use_t if use_t is None else use_t
        return hypotheses.each_hypothesis(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Constraints,
        cov_p: Values | None = None,
        invcov: Values | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        asked = r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        return hypotheses.joint_hypothesis(self._fit, *asked)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each part, with all of a factor's levels at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms that have one column.
        extra_constraints : list of (name, hypothesis), optional
            Further rows.
        combine_terms : list of str, optional
            For each name, one test of all terms that use that variable or factor, in every part:
            ``["age"]`` tests ``age``, ``log(age)`` and ``age:sex``, but not ``stage``.
            ``"latency_age"`` keeps to one part, and ``"latency"`` is a whole part.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` is a DataFrame.
        """
        tests = hypotheses.term_hypotheses(self._fit, skip_single, extra_constraints, combine_terms)
        return hypotheses.each_term(self._fit, tests, scalar)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; use `get_margeff` or `t_test`."""
        raise refusal("t_test_pairwise")

    def compare_lr_test(self, restricted: "Coefficients") -> tuple[float, float, int]:
        """The likelihood-ratio test against a simpler fit to the same rows.

        Parameters
        ----------
        restricted : CureResults
            A fit that is a special case of this one.

        Returns
        -------
        statistic : float
        pvalue : float
        df : int
        """
        return lr_test(self._fit, restricted._fit)
