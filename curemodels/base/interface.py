"""The members that statsmodels expects of a model: each is right, or refuses."""

import copy
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.base.model import GenericLikelihoodModel

from curemodels._errors import UnsupportedError, listing
from curemodels._types import Values
from curemodels.estimation.core import Array, Estimator, quiet
from curemodels.estimation.core.information import Expansion
from curemodels.formula.response import Surv
from curemodels.formula.study import Study
from curemodels.inference.fit import Part, no_likelihood


class ModelInterface(GenericLikelihoodModel):
    """A model's names, data and likelihood."""

    _likelihood: ClassVar[str | None] = "semiparametric"  # only like compares with like
    _estimator: Estimator
    _study: Study
    _options: dict[str, Any] = {}  # noqa: RUF012 - the keywords that build the model again

    def _on(self, study: Study) -> "ModelInterface":
        """The same model, on another form of its study."""
        twin = copy.copy(self)
        twin._study = study
        return twin

    def _identity(self) -> tuple[str, dict[str, Any]]:
        """What a file needs to build the model again: a class's name, and its options."""
        ours = (c for c in type(self).__mro__ if c.__module__.startswith("curemodels.models"))
        return next(ours, type(self)).__name__, self._options

    def _parts(self) -> list[Part]:
        """The blocks of coefficients, in order."""
        raise NotImplementedError

    def _to_user(self) -> Array:
        """The matrix that takes the estimator's coefficients to the reported ones."""
        return np.asarray(
            block_diag(self._study.x_scaling.coefficients(), self._study.z_scaling.coefficients())
        )

    def _standardised(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"Give {len(names)} finite parameters, for {listing(names, 30)}.")
        return np.asarray(np.linalg.solve(self._to_user(), values))

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._study.formula

    @property
    def endog(self) -> Surv:
        """The outcomes of the rows used."""
        return self._study.data.response

    @property
    def exog(self) -> Array:
        """The latency design of the rows used."""
        return self._study.recipe.latency.matrix(self._study.data.columns, self._study.rows).T

    @property
    def exog_incidence(self) -> Array:
        """The incidence design of the rows used."""
        return self._study.recipe.incidence.matrix(self._study.data.columns, self._study.rows).T

    @property
    def weights(self) -> Array:
        """The frequency weights of the rows used."""
        return self._study.data.weights.copy()

    @property
    def endog_names(self) -> str:
        """The name of the time column."""
        return self._study.time_name

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return [name for part in self._parts() for name in part.names]

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look up."""
        names = self.exog_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    @property
    def nobs(self) -> float:
        """The number of subjects: the rows used, or the sum of their weights."""
        nobs = self._study.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_model(self) -> int:
        """The number of parameters, less one for the intercept."""
        return max(len(self.exog_names) - 1, 0)

    @property
    def df_resid(self) -> float:
        """The number of subjects less the number of parameters."""
        return self.nobs - len(self.exog_names)

    @property
    def k_constant(self) -> int:
        """Whether the incidence part has an intercept."""
        return int(self._study.recipe.incidence.has_intercept)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or 'from arrays'}, {self._study.rows} rows>"

    @quiet
    def _expansion(self, params: Any) -> Expansion:
        if self._likelihood is None:
            raise no_likelihood(type(self).__name__)
        return self._estimator.profile(self._study.sorted_rows, self._standardised(params))

    def loglike(self, params: Values) -> float:
        """The log-likelihood at ``params``, with any nonparametric baseline maximised out."""
        return self._expansion(params).value

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        gradient = self._expansion(params).gradient
        return np.asarray(np.linalg.inv(self._to_user()).T @ gradient)

    def hessian(self, params: Values) -> Array:
        """The second derivatives of `loglike`."""
        information = self._expansion(params).block
        back = np.linalg.inv(self._to_user())
        return np.asarray(-back.T @ information @ back)

    def information(self, params: Values) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def nloglike(self, params: Values) -> float:
        """Minus `loglike`."""
        return -self.loglike(params)

    def initialize(self) -> None:
        """Do nothing; the model is ready once it is built."""

    def loglikeobs(self, params: Values) -> Array:
        """Not available where the likelihood is a profile, or there is none."""
        raise UnsupportedError(
            f"{type(self).__name__} has no likelihood that is a sum of separate rows' terms. "
            "For a sandwich, use fit(cov_type='robust')."
        )

    def score_obs(self, params: Values) -> Array:
        """Not available where `loglikeobs` is not."""
        return self.loglikeobs(params)

    def hessian_factor(
        self, params: Values, scale: float | None = None, observed: bool = True
    ) -> NoReturn:
        """Not available; use `hessian`."""
        raise UnsupportedError("A cure model's Hessian is not one weight per row. Use hessian().")

    def expandparams(self, params: Values) -> NoReturn:
        """Not available; parameters cannot be held fixed."""
        raise UnsupportedError("Cure models have no fixed parameters to add or remove.")

    reduceparams = expandparams

    def predict(
        self, params: Values | None = None, exog: Values | None = None, *args: Any, **kwargs: Any
    ) -> NoReturn:
        """Not available; use `CureResults.predict`."""
        raise UnsupportedError("Predictions need the whole fit. Use model.fit().predict(data).")
