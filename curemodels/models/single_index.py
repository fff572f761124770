"""The single-index cure model."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from curemodels._errors import CureDataError, Doubt, check_choice, check_count, doubted
from curemodels._types import UNSTATED, Bandwidth, ColumnLike, Values
from curemodels.diagnostics.doubts.kernel import faint_link, flat_index
from curemodels.estimation.core import Array, Estimate, Settings
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.kernel.features import FOCUSES
from curemodels.estimation.kernel.gaussian import MOST_PAIRED_ROWS
from curemodels.estimation.kernel.index_likelihood import LikelihoodIndex
from curemodels.estimation.kernel.single_index import SingleIndex
from curemodels.formula.dataset import CleanData
from curemodels.formula.response import Surv
from curemodels.formula.standard import standardise
from curemodels.formula.terms.design import Design
from curemodels.inference.blocks import Block, Blocks
from curemodels.inference.fit import Fit
from curemodels.inference.uncertainty import ERROR_NAMES
from curemodels.models._kernel import KernelModel, read_bandwidth
from curemodels.models._parameters import with_shared_parameters

_MOST_ROWS = 50_000  # for the kernel criteria, whose refits would take hours beyond it
_NARROWEST = 0.005  # of index_bandwidth: a narrower kernel leaves most rows without neighbours


def _check_index_bandwidth(width: Any) -> None:
    if isinstance(width, str):
        is_valid = width == "cv"
    else:
        is_valid = width is None or (not np.ndim(width) and _NARROWEST <= width < np.inf)
    if not is_valid:
        raise ValueError(f"index_bandwidth must be at least {_NARROWEST}, or 'cv'; not {width!r}.")


@with_shared_parameters
class SingleIndexCure(KernelModel):
    r"""Beran's curves along one linear combination of the covariates, or a few.

    .. math:: S(t \mid x) = S(t \mid x'\beta)

    The first continuous term has coefficient 1. Times may be negative, as logarithms are. ``fit``
    takes ``method="moments"``, ``"least_squares"`` or ``"likelihood"``. The last is as a rule the
    most accurate, and takes any number of rows, but only one index of right-censored times. The
    first two have limits of size, which :doc:`/speed` states.

    Parameters
    ----------
    endog : Surv
        Right-censored or three-status outcomes.
    exog, exog_incidence : array_like, optional
        The covariates; the columns of both are used.
    Shared: weights
    n_indices : int
        The number of indices. The first so many continuous terms form an identity block.
    index_bandwidth : float or "cv", optional
        The Gaussian bandwidth of the criterion, in standard deviations of the index; by default
        ``n ** (-1 / (3 + n_indices))``. A weak signal needs a wider one, and the fit then warns.
        ``"cv"`` chooses it by leave-one-out error. ``method="likelihood"`` has no such bandwidth.
    bandwidth : "cv", float or list
        The bandwidth of the curves, in the units of the index.
    kernel : {"biweight", "epanechnikov", "gaussian"}
        The kernel of the curves.
    focus : {"outcome", "events"}
        What the index is chosen to predict: events and censoring alike, as in the paper, or mainly
        the events. ``"events"`` is far more accurate when most rows are censored at random, and
        less so when the covariates act mainly on censoring.
    Shared: threshold, weight_type

    References
    ----------
    Li and Patilea (2015). A dimension reduction approach for conditional Kaplan-Meier
    estimators. Preprint.
    """

    _title = "Single-index cure model"
    _methods: ClassVar[dict[str, int]] = {"moments": 200, "least_squares": 200, "likelihood": 200}
    _cov_types = ("bootstrap", "robust", "cluster")
    _error_names = {**ERROR_NAMES, "bootstrap": "perturbed criterion"}  # noqa: RUF012
    _curve_errors = "nonrobust"  # the index converges faster than the curves: Corollary 5.2
    _negative_times = _has_slopes = True
    _estimator: SingleIndex

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        n_indices: int = 1,
        index_bandwidth: float | str | None = None,
        bandwidth: Bandwidth = "cv",
        kernel: str = "biweight",
        focus: str = "outcome",
        threshold: float | None = None,
        weight_type: str = UNSTATED,
    ) -> None:
        check_choice("focus", focus, FOCUSES)
        check_count("n_indices", n_indices, 1)
        _check_index_bandwidth(index_bandwidth)
        self._options = {"n_indices": n_indices, "index_bandwidth": index_bandwidth}
        self._options |= {"bandwidth": bandwidth, "kernel": kernel}
        if focus != "outcome":
            self._options["focus"] = focus
        super().__init__(endog, exog, exog_incidence, weights, weight_type, threshold=threshold)
        continuous = [i for i, exact in enumerate(self._exact()) if not exact]
        if len(continuous) < n_indices:
            raise CureDataError(
                f"Each index needs a continuous term, but the formula has {len(continuous)} for "
                f"{n_indices}. For factors and two-valued columns alone, use NonparametricCure."
            )
        widths = read_bandwidth(bandwidth, kernel, self._smoothed())
        self._estimator = SingleIndex(
            kernel, widths, (), tuple(continuous[:n_indices]), index_bandwidth, focus
        )

    def _latency_design(self, dataset: CleanData) -> Design:
        return dataset.recipe.latency.without_intercept()

    def _scale_latency(self, z: Array, design: Design, weights: Array) -> Scaling:
        standard = standardise(z.copy(), design, weights, "latency")
        centring = Scaling(standard.center, np.ones(len(z)))
        centring.apply(z)
        return centring

    def _smoothed(self) -> list[str]:
        return ["index", *(f"index{j + 1}" for j in range(1, self._options["n_indices"]))]

    def _blocks(self) -> Blocks:
        design, blocks = self._study.recipe.latency, []
        as_given = self._study.scalings.latency  # centred, and in the user's units
        for name, anchor in zip(self._smoothed(), self._estimator.anchors, strict=True):
            meaning = (
                f"One unit of a term acts as this many units of {design.columns[anchor]}. A sign "
                "does not tell whether cure rises or falls; plot_cure() does."
            )
            blocks.append(Block(name, f"{name}_", design, as_given, name.capitalize(), meaning))
        return Blocks.of(blocks)

    def _bandwidth(self, estimate: Estimate) -> Array:
        return estimate.bandwidth * self._estimator.spread(estimate.params, self._study.sorted_rows)

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        facts = super()._facts(estimate)
        if "focus" in self._options:
            facts.append(("Focus", self._options["focus"]))
        if isinstance(self._estimator.index_bandwidth, str):
            width = self._estimator.criteria(self._study.sorted_rows).bandwidth
            facts.append(("Index bandwidth", f"{width:.3g} (cross-validated)"))
        if estimate.search.method == "moments" and self._study.counts.rows > MOST_PAIRED_ROWS:
            facts.append(("Approximation", "a low-rank kernel between the covariates"))
        return facts

    def _estimator_for(self, settings: Settings) -> SingleIndex:
        if settings.penalty:
            self._traits.require("firth", "penalty='firth'")
        if settings.method == "likelihood":
            return LikelihoodIndex(**vars(self._estimator))
        return self._estimator

    def _default_cov_type(self, method: str) -> str:
        return "robust" if method == "likelihood" else super()._default_cov_type(method)

    def _names_of_errors(self, settings: Settings) -> Mapping[str, str]:
        return ERROR_NAMES if settings.method == "likelihood" else self._error_names

    def _likelihood_refusal(self) -> Exception | None:
        """Why this model cannot be fitted by likelihood, if it cannot."""
        options = {
            "several indices": len(self._estimator.anchors) > 1,
            "focus": "focus" in self._options,
            "index bandwidth": self._estimator.index_bandwidth is not None,
        }
        traits = self._traits.plus(self._study.traits).plus(options)
        return traits.refusal("index likelihood")

    def _check_fit(self, method: str) -> None:
        if method == "likelihood":
            if error := self._likelihood_refusal():
                raise error
            return
        rows, limit = self._study.counts.rows, _MOST_ROWS
        remedy = "One index of right-censored times has no limit with fit(method='likelihood')"
        remedy += "; or use CoxMixtureCure, or NonparametricCure"
        if len(self._estimator.anchors) > 1 and rows <= limit:
            limit = MOST_PAIRED_ROWS
            remedy = "One index takes 50,000, and any number with fit(method='likelihood')"
            remedy += "; or use CoxMixtureCure"
        if rows > limit:
            raise CureDataError(
                f"This fit is too large for {type(self).__name__}: it has {rows:,} rows, and the "
                f"limit is {limit:,}. {remedy}."
            )

    def _has_weak_anchor(self, fit: Fit) -> bool:
        drawn = None if fit.replicates is None else fit.replicates.params
        estimator = self._estimator_for(fit.settings)
        return estimator.has_weak_anchor(fit.rows, fit.estimate.params, drawn)

    def _to_focus(self, fit: Fit) -> str:
        censored = np.average(fit.rows.status == 0, weights=fit.rows.weights)
        is_drowned = bool(censored > 2 / 3 and self._estimator.focus == "outcome")
        is_drowned &= fit.settings.method != "likelihood"
        return f" With {censored:.0%} censored, focus='events' may also help." if is_drowned else ""

    def _error_doubts(self, fit: Fit) -> list[Doubt]:
        if fit.settings.method == "likelihood":
            return faint_link(fit)
        is_rough = fit.replicates is not None and len(fit.replicates.params) < 50
        if not fit.has_errors or is_rough or self._has_weak_anchor(fit):
            return []
        if not (names := flat_index(self._estimator, fit)):
            return []
        width = self._estimator.criteria(fit.rows).bandwidth
        remedy = "Drop the weakest terms"
        if width < 0.7:
            remedy = f"Smooth the criterion with index_bandwidth={min(3 * width, 1):.2g}"
        better = " fit(method='likelihood') often needs less signal."
        if self._likelihood_refusal():
            better = ""
        return doubted(
            "weak signal",
            f"The signal is weak: an index five standard errors away in {', '.join(names[:8])} "
            f"fits about as well, so the errors may be far too small. {remedy}, or use "
            f"CoxMixtureCure.{better}{self._to_focus(fit)}",
        )

    def _doubts(self, fit: Fit) -> list[Doubt]:
        if not self._has_weak_anchor(fit):
            return []
        names = ", ".join(self._study.recipe.latency.columns[i] for i in self._estimator.anchors)
        doubt = (
            f"The first term, {names}, carries little or no signal, so scaling the index by it is "
            "unstable and the coefficients cannot be trusted. Put a strong continuous term first."
        )
        return doubted("weak anchor", doubt + self._to_focus(fit))
