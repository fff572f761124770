"""Parametric cure models."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from curemodels._capabilities import Traits
from curemodels._errors import CureDataError, Doubt, check_choice, doubted
from curemodels._types import UNSTATED, ColumnLike, Family, LinkLike, Values
from curemodels.base.model import CureModel
from curemodels.diagnostics.changing.constancy import rising_survival
from curemodels.diagnostics.doubts import general, parametric
from curemodels.estimation.core import Array, Estimate, Sample, links, quiet
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.parametric import distributions
from curemodels.estimation.parametric.changing import ChangingSpline, Effect
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.estimation.parametric.knots import Spline, placed
from curemodels.estimation.parametric.optimisers import SCIPY_METHODS
from curemodels.estimation.parametric.splines import family_of
from curemodels.formula.changing.terms import changing_terms
from curemodels.formula.dataset import CleanData
from curemodels.formula.response import Surv
from curemodels.formula.study import Study
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Block, Blocks
from curemodels.inference.fit import Fit
from curemodels.models._meanings import incidence_meaning
from curemodels.population.matching import Match
from curemodels.prediction.requests import unseen_start


def _link(link: LinkLike | None, kind: str) -> links.Link:
    if kind == "standard":
        if link is not None:
            raise ValueError("kind='standard' has no incidence part, and so no link. Leave it out.")
        return links.Certain()
    named = links.PROBABILITY_LINKS if kind == "mixture" else links.RATE_LINKS
    return links.resolve(next(iter(named)) if link is None else link, named)


class ParametricCure(CureModel):
    r"""A cure model with a named distribution, which extrapolates beyond follow-up.

    .. math:: \text{mixture: } S = 1 - p + p S_u, \qquad
        \text{promotion: } S = \exp\{-\theta (1 - S_u)\}

    Latency terms act on the log time of :math:`S_u`; for the Gompertz, on its log hazard. Without
    a bar, a formula's terms serve both parts of a mixture, and only the incidence of a promotion
    model.

    ``fit`` takes ``method="newton"``, or one of SciPy's optimisers by its name in statsmodels:
    ``"bfgs"``, ``"lbfgs"``, ``"cg"``, ``"ncg"``, ``"nm"`` or ``"powell"``. Newton's method then
    finishes the search, so that convergence and errors mean the same.

    Parameters
    ----------
    endog : Surv
        Outcomes with right, left or interval censoring, and delayed entry.
    exog : array_like, optional
        The latency design. An intercept is added if it has none.
    exog_incidence : array_like, optional
        The incidence design; by default ``exog``. An intercept is added if it has none.
    weights : array_like, optional
        Frequency weights.
    dist : str or object
        "exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma" or "gompertz".
        Or a `Spline`. Or an object with ``logsf(time, location, *shapes)``, ``logpdf`` likewise,
        and the names of its unconstrained ``shapes``.
    kind : {"mixture", "promotion", "standard"}
        The form of the model. In a standard one nobody is cured, and the terms of both sides of a
        bar act on the latency.
    link : str or object, optional
        For a mixture "logit" (the default), "probit" or "cloglog"; for a promotion model "exp"
        (the default) or "softplus".
    background : object, str or array_like, optional
        For relative survival, a life table from `LifeTable.match`, or each row's expected hazard
        at its own time. Curves are then of relative survival and the excess hazard.
    weight_type : {"frequency", "sampling"}
        With survey or propensity weights, each row is one subject and the errors are robust.
        Fractional weights draw a warning unless this is given.
    shape : str, optional
        Terms for the family's first shape parameter, such as ``"rx + age"``.
    subject : str or array_like, optional
        With ``Surv(start, stop, event)``, the column that says whose episode each row is. Latency
        covariates may then change from one episode to the next, in the exponential, Weibull and
        Gompertz families, or a spline on the hazard scale.
    entry : str or array_like, optional
        With episodes that start at time 0, when each subject came into view. What came before is
        then a known history, and not time at risk.

    Examples
    --------
    >>> import curemodels as cm
    >>> colon = cm.datasets.load_colon()
    >>> model = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", colon, dist="lognormal")
    >>> res = model.fit()
    >>> res.predict(colon.head(1), which="survival", times=36500).round(2).to_numpy().tolist()
    [[0.46]]
    """

    _title = "Parametric cure model"
    _methods: ClassVar[dict[str, int]] = {"newton": 200, **dict.fromkeys(SCIPY_METHODS, 5000)}
    _without_plateau = (
        "the cure fraction rests on the tail of the family, which the data do not show and the "
        "interval does not doubt. See whether another dist= gives the same"
    )
    _data_options = ("background", "shape", "subject", "entry")
    _estimator: Parametric

    def __init__(
        self,
        endog: Surv,
        exog: Values | None = None,
        exog_incidence: Values | None = None,
        weights: ColumnLike | None = None,
        *,
        dist: str | Spline | Family = "weibull",
        kind: str = "mixture",
        link: LinkLike | None = None,
        background: Match | ColumnLike | None = None,
        weight_type: str = UNSTATED,
        shape: str | None = None,
        subject: ColumnLike | None = None,
        entry: ColumnLike | None = None,
    ) -> None:
        check_choice("kind", kind, ("mixture", "promotion", "standard"))
        self._has_cure, resolved = kind != "standard", _link(link, kind)
        if isinstance(dist, Spline):
            is_bounded = dist.scale == "bounded"
            traits = {"spline": True, "bounded spline": is_bounded}
            traits |= {
                "additive spline": dist.scale in ("hazard", "odds", "normal"),
                "curved spline": is_bounded or dist.df > 1,
                "not proportional": dist.scale != "hazard",
            }
            if dist.scale == "time":  # the information understates the errors if knots are too few
                self._cov_types = ("robust", "nonrobust", "cluster", "bootstrap")
        else:
            family, self._latency_intercept = distributions.resolve(dist), True
            traits = {"not proportional": not family.is_proportional}
        self._option_traits = Traits().plus(traits).plus([kind]).names
        for feature, value in {"shape": shape, kind: kind, "episodes": subject}.items():
            if value is not None:
                self._traits.require(feature)
        if shape is not None and isinstance(endog, Surv):
            raise CureDataError("shape= takes terms, so it needs ParametricCure.from_formula.")
        if shape is not None and not family.shapes:
            raise CureDataError(f"The {family.name} distribution has no shape. Use dist='weibull'.")
        self._centres_offset = isinstance(dist, Spline) and dist.scale in ("time", "bounded")
        self._options = {"dist": dist, "kind": kind, "link": link, "shape": shape}
        by_row: dict[str, Any] = {"background": background, "subject": subject, "entry": entry}
        super().__init__(endog, exog, exog_incidence, weights, weight_type, **by_row)
        if isinstance(dist, Spline):
            if not isinstance(endog, Study):
                dist = placed(dist, self._study.sorted_rows, self.endog_names)
                self._options["dist"] = dist
            changing = changing_terms(self._study.recipe.latency)
            effects = [Effect(term.name, term.spline, at) for term, at in changing if term.spline]
            family = ChangingSpline(dist, effects) if effects else family_of(dist)
        self._estimator = Parametric(family, kind, resolved, self._study.time.typical)
        if isinstance(background, Match):
            years = self._study.time.last / background.year
            self._add_facts({**background.facts, "Follow-up": f"up to {years:.3g} years"})
        elif background is not None:
            name = background if isinstance(background, str) else "given"
            self._add_facts({"Background hazard": f"{name}; predictions are net of it"})

    def _divergence_hint(self) -> Doubt:
        if self._has_cure and self._estimator.can_imitate_cure:
            has_tvc = bool(self._estimator.dist.effects)
            return parametric.imitated_plateau(bool(self._study.counts.episodes), has_tvc)
        return super()._divergence_hint()

    @classmethod
    def _layout(cls, options: dict[str, Any]) -> Layout:
        kind = options.get("kind")
        return "incidence" if kind == "promotion" else "single" if kind == "standard" else "both"

    def _check_response(self, response: Surv) -> None:
        super()._check_response(response)
        if (wrong := (response.time == 0) & (response.status > 0)).any():
            raise CureDataError(
                f"{response.names[-2]!r} has an event at time 0 in {wrong.sum()} rows, where a "
                "continuous distribution has none. "
                + parametric.early_remedy(response, 0, parametric.recording_unit(response))
            )

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        population = dataset.recipe.population
        found = parametric.unsuitable_times(dataset.response, sample)
        return found + (population.doubts(sample) if population else [])

    def _unseen_until(self, sample: Sample) -> float:
        dist = self._options["dist"]
        if sample.entry is None or not isinstance(dist, Spline) or dist.df == 1:
            return 0.0
        # A few early entrants do not pin a curve, so wait for the tenth, or a tenth of them.
        return float(np.sort(sample.entry)[min(9, len(sample) // 10)])

    def _blocks(self) -> Blocks:
        model, dist, study = self._estimator, self._estimator.dist, self._study
        blocks = []
        if model.has_cure:
            blocks.append(self._design_block("incidence", *incidence_meaning(model.link)))
        whose = {"mixture": "Among the uncured", "promotion": "Of the promotion time"}
        meaning = (
            f"{whose.get(model.kind, 'Of everyone')}: {dist.meaning[0].lower()}{dist.meaning[1:]}"
        )
        latency = self._design_block("latency", meaning, dist.ratio)
        words = "Shape", f"Of the {dist.name} distribution, as estimated."
        if dist.breaks:
            words = "Spline", "Its values at the knots, in order."
            if self._options["dist"].scale in ("hazard", "odds", "normal"):  # it is the intercept
                latency = replace(latency, centred_in=("shape", slice(None)))
        units = Scaling(0 * model.units, 1 / model.units)
        blocks += [latency, Block("shape", "", dist.shapes, units, *words)]
        if terms := study.scalings.shape:
            name, scaling = dist.shapes[0], replace(terms, scale=terms.scale / model.units[0])
            ratio = f"ratios of {name[4:]}" if name.startswith("log_") else None
            about = study.recipe.others["shape"], scaling, "Terms on the shape", f"Added to {name}."
            blocks.append(Block("shape terms", f"{name}_", *about, ratio, ("shape", slice(1))))
        return Blocks.of(blocks)

    def _facts(self, estimate: Estimate) -> list[tuple[str, str]]:
        model = self._estimator
        facts = [("Distribution", model.dist.name)]
        if model.dist.breaks:
            facts.append(("Knots", ", ".join(f"{knot:.4g}" for knot in model.dist.breaks)))
        return [
            *facts,
            ("Kind", model.kind),
            *([("Link", model.link.name)] if model.has_cure else []),
        ]

    def _label(self) -> str:
        link = f", {self._estimator.link.name}" if self._options["link"] else ""
        shape = f", shape ~ {self._options['shape']}" if self._options["shape"] else ""
        return f"{self._estimator.dist.name} {self._estimator.kind}{link}{shape}"

    def _doubts(self, fit: Fit) -> list[Doubt]:
        model, estimate = self._estimator, fit.estimate
        found = parametric.gompertz_plateau(model, fit) + parametric.falling_spline(model, estimate)
        if isinstance(model.dist, ChangingSpline):
            found += rising_survival(fit, model.dist.falls(estimate.params, fit.rows.covariates))
        if model.has_cure and (weak := parametric.no_evidence_of_cure(model, fit)):
            found += weak
            if (
                model.can_imitate_cure and estimate.search.direction is None
            ):  # or the failure gives it
                found.append(self._divergence_hint())
        gap = np.inf if estimate.search.rival is None else fit.llf - estimate.search.rival
        if "prior" in fit.traits and estimate.search.rival is not None:  # which counts the priors
            gap = fit.estimator.profile(fit.rows, estimate.params).value - estimate.search.rival
        if gap < 2 and not fit.settings.penalty:
            found += doubted(
                "second maximum",
                f"The likelihood has a second maximum, only {gap:.2g} lower, which the errors do "
                "not count: the data hardly tell an effect on cure from one on timing. Keep each "
                "term on one side of the bar, or transform a skewed one.",
            )
        found += unseen_start(fit.study, 0.0) if model.has_cure else []
        return found + (general.near_separation(fit) if model.is_mixture else [])

    @quiet
    def _by_row(self, params: Any) -> tuple[Array, Array]:
        sample = self._study.sorted_rows
        likelihood = self._estimator.likelihood(sample)
        values, scores = likelihood.by_row(self._standardised(params), len(sample))
        scores = scores @ np.linalg.inv(self._blocks().to_user) * sample.weights[:, None]
        return sample.unsort(values * sample.weights), sample.unsort(scores)

    def loglikeobs(self, params: Values) -> Array:
        """Each row's weighted part of `loglike`."""
        return self._by_row(params)[0]

    def score_obs(self, params: Values) -> Array:
        """Each row's weighted part of `score`."""
        return self._by_row(params)[1]
