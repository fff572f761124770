"""The part of the results that is about coefficients: estimates, errors and tests."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from curemodels._errors import CureDataError, UnsupportedError, check_choice, warn
from curemodels.estimation.numerics import Array, quiet, thin
from curemodels.formula.terms.syntax import linear_constraints
from curemodels.inference import intervals
from curemodels.inference.fitted import Fitted

if TYPE_CHECKING:
    from curemodels.base.model import CureModel


class CoefficientResults(LikelihoodModelResults):
    """Estimates, errors and tests, under the names that statsmodels gives them."""

    use_t = False
    scale = 1.0

    def __init__(
        self, model: "CureModel", fitted: Fitted, notes: list[str], error_notes: list[str]
    ) -> None:
        self.model, self._fitted = model, fitted
        self._notes, self._error_notes = notes, error_notes  # about the estimate, and its errors
        self._cure: list[Array] = []  # the average cure fraction, and its error or replicates

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; results cannot be changed."""
        raise UnsupportedError("Results cannot be reinitialised. Fit the model again.")

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.model.exog_names, dtype=float)

    @cached_property
    def _covariance(self) -> Array:
        matrix = self.model._to_user()
        covariance = matrix @ self._fitted.covariance() @ matrix.T
        return np.asarray((covariance + covariance.T) / 2)

    @property
    def _has_errors(self) -> bool:
        return self._fitted.errors is not None and bool(np.isfinite(self._covariance).all())

    @property
    def params(self) -> pd.Series:
        """The estimates, incidence first. A positive incidence coefficient means less cure."""
        return self._labelled(self.model._to_user() @ self._fitted.estimate.params)

    @property
    @quiet
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._labelled(np.sqrt(np.diag(self._covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors; NaN for a coefficient that is fixed."""
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._labelled(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as `cov_params`, since there is no scale parameter."""
        return self.cov_params()

    @property
    def replicates(self) -> pd.DataFrame:
        """The bootstrap estimates, one row for each replicate that succeeded."""
        if self._fitted.replicates is None:
            raise UnsupportedError(
                "These results have no replicates. Use results = results.bootstrap()."
            )
        values = self._fitted.replicates.params @ self.model._to_user().T
        return pd.DataFrame(values, columns=self.model.exog_names)

    @property
    def cov_type(self) -> str | None:
        """The kind of errors of the coefficients."""
        return self._fitted.errors if self._fitted.replicates is None else "bootstrap"

    @property
    def converged(self) -> bool:
        """Whether the fit reached a proper solution."""
        return not self._fitted.estimate.problem

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the search converged, and in how many iterations."""
        return {"converged": self.converged, "iterations": self._fitted.estimate.iterations}

    @property
    def nobs(self) -> float:
        """The number of subjects: the rows used, or the sum of their weights."""
        return self.model.nobs

    @property
    def df_model(self) -> int:
        """The number of parameters, less one for the intercept."""
        return self.model.df_model

    @property
    def df_resid(self) -> float:
        """The number of subjects less the number of parameters."""
        return self.model.df_resid

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        if self._fitted.estimate.llf is None:
            raise self.model._no_likelihood()
        return self._fitted.estimate.llf

    def _check_likelihood(self, what: str) -> None:
        if self.model._study.sampled:
            raise UnsupportedError(
                f"{what} needs a true likelihood, which a fit with sampling weights does not have. "
                "Use wald_test() or wald_test_terms(), or compare results.score()."
            )

    @property
    def aic(self) -> float:
        """Akaike's criterion. A nonparametric baseline is not counted among the parameters."""
        self._check_likelihood("AIC")
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of subjects as the sample size."""
        self._check_likelihood("BIC")
        return -2 * self.llf + float(np.log(self.nobs)) * len(self.params)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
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
        names = self.model.exog_names
        matrix = np.array(self._covariance if cov_p is None else cov_p) * (scale or 1.0)
        if r_matrix is not None:
            return (
                np.asarray(r_matrix) @ matrix @ np.transpose(r_matrix if other is None else other)
            )
        frame = pd.DataFrame(matrix, names, names)
        if column is None:
            return frame
        return (frame.iloc if np.asarray(column).dtype.kind == "i" else frame.loc)[column, column]

    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"basic", "percentile", "bc", "normal"}, optional
            By default "basic" for bootstrapped results and "normal" for others, which have no
            replicates for the other three. "bc" is the bias-corrected percentile interval.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        if method is None:
            method = "normal" if self._fitted.replicates is None else "basic"
        check_choice("method", method, ("basic", "percentile", "bc", "normal"))
        params = self.params.to_numpy()
        if method == "normal" or len(self.replicates) < 2:
            limits = intervals.wald(
                params, self.bse.to_numpy(), intervals.critical_value(alpha), "linear"
            )
        else:
            limits = intervals.from_replicates(params, self.replicates.to_numpy(), alpha, method)
        return pd.DataFrame(np.column_stack(limits), index=self.model.exog_names)

    @quiet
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
        shown = np.exp if exponentiate else np.positive
        table = pd.DataFrame({"estimate": shown(self.params)})
        if self.cov_type is None:
            return table
        limits = shown(self.conf_int(alpha))
        se = self.bse * table["estimate"] if exponentiate else self.bse
        return table.assign(
            se=se, z=self.tvalues, pvalue=self.pvalues, ci_lower=limits[0], ci_upper=limits[1]
        )

    def _as_arrays(self) -> LikelihoodModelResults:
        """Plain results on which statsmodels' own tests can work."""
        if not len(self.params):
            raise UnsupportedError("There are no coefficients to test. Use get_margeff(variable).")
        plain = LikelihoodModelResults(self.model, self.params.to_numpy(), self._covariance)
        plain.df_resid = self.df_resid
        return plain

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses.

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
        return self._as_arrays().t_test(
            linear_constraints(r_matrix, self.model.exog_names), cov_p, use_t
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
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
        plain = self._as_arrays()
        matrix, values = linear_constraints(r_matrix, self.model.exog_names)
        if invcov is None:
            # statsmodels takes a rank, which a covariate's units would otherwise decide.
            spread = np.sqrt(np.diag(self.cov_params(matrix, cov_p=cov_p)))
            if not (spread > 0).all():
                raise UnsupportedError(
                    "The hypothesis concerns a parameter that is fixed or has no error."
                )
            matrix, values = matrix / spread[:, None], values / spread
        return plain.wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)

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
            For each text, one test of all terms whose names contain it: ``["rx"]`` tests ``rx``
            in both parts together.
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` is a DataFrame.
        """
        self._as_arrays()
        terms = np.array(
            [part.prefix + term for part in self.model._parts() for term in part.terms], dtype=str
        )
        free, identity = self.bse.to_numpy() != 0, np.eye(len(terms))
        tests = [(str(term), identity[(terms == term) & free]) for term in dict.fromkeys(terms)]
        tests = [(name, rows) for name, rows in tests if len(rows) > skip_single]
        for text in combine_terms or []:
            if not (chosen := (np.char.find(terms, text) >= 0) & free).any():
                raise ValueError(f"No term contains {text!r}; the terms are {', '.join(terms)}.")
            tests.append((text, identity[chosen]))
        tests += list(extra_constraints or [])
        found = [self.wald_test(rows, scalar=scalar) for _, rows in tests]
        table = pd.DataFrame(
            [(test.statistic, float(test.pvalue), int(test.df_denom)) for test in found],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available; use `get_margeff` or `t_test`."""
        raise UnsupportedError(
            "A factor may act on both parts of a cure model, so its levels have no one contrast. "
            "Use get_margeff(variable), or t_test() on the coefficients of one part."
        )

    def compare_lr_test(self, restricted: "CoefficientResults") -> tuple[float, float, int]:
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
        for results in (self, restricted):
            results._check_likelihood("A likelihood-ratio test")
        statistic = 2 * (self.llf - restricted.llf)
        alike = type(self.model) is type(restricted.model)
        if alike and self._fitted.estimator.discrete != restricted._fitted.estimator.discrete:
            raise CureDataError(
                "The two fits treat ties differently, so their likelihoods are on different "
                "scales. Give both the same ties=."
            )
        if not self.model._study.has_same_outcomes(restricted.model._study):
            raise CureDataError(
                "The two fits use different rows or outcomes, so their likelihoods cannot be "
                "compared. Drop the incomplete rows first, and fit both to what is left."
            )
        df = len(self.params) - len(restricted.params)
        if df < 1 or not (self.model._nests(restricted.model) and self._spans(restricted)):
            raise CureDataError(
                "The restricted fit is not nested in this one. Call the larger model's "
                "compare_lr_test, or use curemodels.compare for models that are not nested."
            )
        if not (self.converged and restricted.converged) or statistic < -1e-6:
            warn("One of the two fits is not at its maximum, so the test cannot be trusted.")
        if self._fitted.groups is not None:
            warn("A likelihood-ratio test ignores clusters. Use wald_test instead.")
        statistic = max(statistic, 0.0)
        return statistic, float(stats.chi2.sf(statistic, df)), df

    def _spans(self, other: "CoefficientResults") -> bool:
        """Whether the other's columns are combinations of these, as age is of bs(age)."""
        if set(other.model.exog_names) <= set(self.model.exog_names):
            return True
        rows = thin(np.arange(self.model._study.rows), 5000)
        mine, theirs = (r._fitted.rows.covariates.take(rows) for r in (self, other))
        for large, small in zip(mine, theirs, strict=True):
            basis = np.vstack([np.ones(len(rows)), large]).T
            if (
                small.size
                and np.abs(small.T - basis @ np.linalg.lstsq(basis, small.T, rcond=None)[0]).max()
                > 1e-6
            ):
                return False
        return True
