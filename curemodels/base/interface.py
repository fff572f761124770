"""The members that statsmodels expects of a model: each is right, or refuses."""

import copy
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from curemodels._capabilities import Traits, refusal
from curemodels._errors import Doubt, listing
from curemodels._types import Values
from curemodels.estimation.core import Array, Estimator, quiet
from curemodels.estimation.core.information import Expansion
from curemodels.formula.changing.periods import at_exit
from curemodels.formula.response import Surv
from curemodels.formula.study import Study
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import Fit


class ModelInterface(GenericLikelihoodModel):
    """A model's names, data and likelihood."""

    _option_traits: frozenset[str] = frozenset()  # see the table of capabilities
    _estimator: Estimator
    _study: Study
    _options: dict[str, Any] = {}  # noqa: RUF012 - the keywords that build the model again

    @property
    def _traits(self) -> Traits:
        return Traits.of(type(self)).plus(self._option_traits)

    def _on(self, study: Study) -> "ModelInterface":
        """The same model, on another form of its study."""
        twin = copy.copy(self)
        twin._study = study
        return twin

    def _identity(self) -> tuple[str, dict[str, Any]]:
        """What a file needs to build the model again: a class's name, and its options."""
        ours = (c for c in type(self).__mro__ if c.__module__.startswith("curemodels.models"))
        return next(ours, type(self)).__name__, self._options

    def _blocks(self) -> Blocks:
        """The blocks of parameters."""
        raise NotImplementedError

    def _error_doubts(self, fit: Fit) -> list[Doubt]:
        """Reasons of the model's own to distrust a fit's errors."""
        return []

    def _standardised(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"Give {len(names)} finite parameters, for {listing(names, 30)}.")
        return np.asarray(np.linalg.solve(self._blocks().to_user, values))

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
        design, data = self._study.recipe.latency, self._study.data
        matrix = np.asarray(design.matrix(data.columns, len(data)))
        return at_exit(design, matrix, data.response.time).T

    @property
    def exog_incidence(self) -> Array:
        """The incidence design of the rows used."""
        design, data = self._study.recipe.incidence, self._study.data
        return np.asarray(design.matrix(data.columns, len(data))).T

    @property
    def weights(self) -> Array:
        """The frequency weights of the rows used."""
        return self._study.data.weights.copy()

    @property
    def endog_names(self) -> str:
        """The name of the time column."""
        return self._study.time.name

    @property
    def exog_names(self) -> list[str]:
        """The names of all parameters."""
        return self._blocks().names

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
        nobs = self._study.counts.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_model(self) -> int:
        """The number of parameters, less one for the intercept."""
        blocks = self._blocks()
        has_intercept = "shape" in blocks or "standard" not in self._traits
        return max(blocks.df - bool(has_intercept), 0)

    @property
    def df_resid(self) -> float:
        """The number of subjects less the number of parameters."""
        return self.nobs - self._blocks().df

    @property
    def k_constant(self) -> int:
        """Whether the incidence part has an intercept."""
        return int(self._study.recipe.incidence.has_intercept)

    def __repr__(self) -> str:
        source, rows = self.formula or "from arrays", self._study.counts.rows
        return f"<{type(self).__name__}: {source}, {rows} rows>"

    @quiet
    def _expansion(self, params: Any) -> Expansion:
        self._traits.require("likelihood")
        return self._estimator.profile(self._study.sorted_rows, self._standardised(params))

    def loglike(self, params: Values) -> float:
        """The log-likelihood at ``params``, with any nonparametric baseline maximised out."""
        return self._expansion(params).value

    def score(self, params: Values) -> Array:
        """The gradient of `loglike`."""
        gradient = self._expansion(params).gradient
        return np.asarray(np.linalg.inv(self._blocks().to_user).T @ gradient)

    def hessian(self, params: Values) -> Array:
        """The second derivatives of `loglike`."""
        information = self._expansion(params).block
        back = np.linalg.inv(self._blocks().to_user)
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
        raise refusal("loglikeobs", type(self).__name__)

    def score_obs(self, params: Values) -> Array:
        """Not available where `loglikeobs` is not."""
        return self.loglikeobs(params)

    def hessian_factor(
        self, params: Values, scale: float | None = None, observed: bool = True
    ) -> NoReturn:
        """Not available; use `hessian`."""
        raise refusal("hessian_factor")

    def expandparams(self, params: Values) -> NoReturn:
        """Not available; parameters cannot be held fixed."""
        raise refusal("expandparams")

    reduceparams = expandparams

    def predict(
        self, params: Values | None = None, exog: Values | None = None, *args: Any, **kwargs: Any
    ) -> NoReturn:
        """Not available; use `CureResults.predict`."""
        raise refusal("model.predict")
