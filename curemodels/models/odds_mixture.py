"""The proportional odds mixture cure model."""

import numbers
from typing import Any

import numpy as np

from curemodels._types import UNSTATED, ColumnLike, LinkLike, Values
from curemodels.estimation.core.estimator import Estimate
from curemodels.formula.response import Surv
from curemodels.models._mixture import StepMixture


class OddsMixtureCure(StepMixture):
    r"""A binary regression for who is uncured, and proportional odds for when they fail.

    .. math:: S(t \mid x, z) = 1 - p + p \{1 + r \Lambda(t) e^{z'\beta}\}^{-1/r},
        \quad p = g^{-1}(x'\gamma)

    It suits effects that fade with time. ``fit`` takes ``method="newton"`` or ``"em"``.

    Parameters
    ----------
    endog, exog, exog_incidence, weights
        As in `CoxMixtureCure`.
    rate : float
        The constant r. At 1 the odds of the event are proportional among the uncured, and at 0
        their hazards are.
    link, zero_tail, ties, threshold, weight_type, subject, entry
        As in `CoxMixtureCure`.
    kind : {"mixture", "standard"}
        In the standard model nobody is cured: it is the proportional odds model. The terms of
        both sides of a bar then act on the odds.

    References
    ----------
    Zeng and Lin (2006). Efficient estimation of semiparametric transformation models for counting
    processes. Biometrika 93, 627-640.

    Examples
    --------
    >>> import curemodels as cm
    >>> formula = "Surv(time, status) ~ age + node4 | rx + node4"
    >>> res = cm.OddsMixtureCure.from_formula(formula, cm.datasets.load_colon()).fit()
    >>> print(f"{res.params['latency_node4']:.3f}")
    0.928
    """

    _title = "Odds mixture cure model"
    _standard_title = "Proportional odds model"

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        rate: float = 1.0,
        link: LinkLike = "logit",
        zero_tail: bool = True,
        ties: str = "auto",
        threshold: float | None = None,
        weight_type: str = UNSTATED,
        subject: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        kind: str = "mixture",
    ) -> None:
        if not (isinstance(rate, numbers.Real) and 0 <= float(rate) < np.inf):
            raise ValueError(f"rate must be a number of at least 0, such as 1, not {rate!r}.")
        self._options = {"rate": float(rate)}
        shared: dict[str, Any] = {"threshold": threshold, "weight_type": weight_type}
        shared |= {"subject": subject, "entry": entry, "kind": kind}
        self._set_up((endog, exog, exog_incidence, weights), link, zero_tail, ties, **shared)

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        return [("Rate", f"{self._estimator.rate:g}"), *super()._facts(estimate)]
