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
from curemodels.formula.response import Surv, outcomes_at
from curemodels.formula.study import Study
from curemodels.formula.terms.syntax import Layout
from curemodels.inference.blocks import Block, Blocks
from curemodels.inference.fit import Fit
from curemodels.models._meanings import NO_LINK, incidence_meaning
from curemodels.models._parameters import with_shared_parameters
from curemodels.population.matching import Match
from curemodels.prediction.requests import unseen_start

_TO_ZERO = (
    "They are too many to come from rounding, so give them a chance of their own: add zero= to "
    "from_formula, with the terms that you compare, or zero='1' if there are none. Or did they "
    "only come early? "
)


def _link(link: LinkLike | None, kind: str) -> links.Link:
    if kind == "standard":
        if link is not None:
            raise ValueError(NO_LINK)
        return links.Certain()
    named = links.PROBABILITY_LINKS if kind == "mixture" else links.RATE_LINKS
    return links.resolve(next(iter(named)) if link is None else link, named)


@with_shared_parameters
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
    Shared: weights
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
    Shared: weight_type
    shape : str, optional
        Terms for the family's first shape parameter, such as ``"rx + age"``.
    subject : str or array_like, optional
        With ``Surv(start, stop, event)``, the column that says whose episode each row is. Latency
        covariates may then change from one episode to the next, in the exponential, Weibull and
        Gompertz families, or a spline on the hazard scale.
    Shared: entry
    zero : str, optional
        Terms for the log odds of the event at time 0, such as ``"arm"``, or ``"1"`` for none. The
        rest of the model then describes those who do not have it then. Predictions, cure among
        them, are of everyone.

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
    _data_options = ("background", "shape", "zero", "subject", "entry")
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
        zero: str | None = None,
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
        traits |= {kind: True, "zero": zero is not None}
        self._option_traits = Traits().plus(traits).names
        for feature, value in {"shape": shape, kind: kind, "episodes": subject}.items():
            if value is not None:
                self._traits.require(feature)
        for name, text in {"shape": shape, "zero": zero}.items():
            if text is not None and isinstance(endog, Surv):
                raise CureDataError(
                    f"{name}= takes terms, so it needs ParametricCure.from_formula."
                )
        self._has_background = background is not None
        if self._has_background:
            self._traits.require("background", "background=")
        if shape is not None and not family.shapes:
            raise CureDataError(f"The {family.name} distribution has no shape. Use dist='weibull'.")
        self._centres_offset = isinstance(dist, Spline) and dist.scale in ("time", "bounded")
        self._options = {"dist": dist, "kind": kind, "link": link, "shape": shape}
        self._options |= {} if zero is None else {"zero": zero}
        by_row: dict[str, Any] = {"background": background, "subject": subject, "entry": entry}
        super().__init__(endog, exog, exog_incidence, weights, weight_type, **by_row)
        if self._study.traits["random effects"]:
            self._traits.require("random effects")
        if isinstance(dist, Spline):
            if not isinstance(endog, Study):
                dist = placed(dist, self._study.sorted_rows, self.endog_names)
                self._options["dist"] = dist
            changing = changing_terms(self._study.recipe.latency)
            effects = [Effect(term.name, term.spline, at) for term, at in changing if term.spline]
            family = ChangingSpline(dist, effects) if effects else family_of(dist)
        columns = () if zero is None else tuple(self._study.recipe.others["zero"].columns)
        self._estimator = Parametric(family, kind, resolved, self._study.time.typical, zero=columns)
        rows = self._study.sample
        if zero is not None and rows is not None and rows.has_intervals:
            count = ((rows.status == 2) & (rows.lower == 0) & (rows.time > 0)).sum()
            self._add_facts({"Intervals from 0": f"{count:,}, whose events came after time 0"})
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
        name, events = response.names[-2], response.status > 0
        instant = events & (response.time == 0)
        has_later = (events & ~instant).any()
        if "zero" in self._traits:
            if not instant.any():
                raise CureDataError(
                    f"{name!r} has no event at time 0, so zero= has nothing to fit. Leave it out, "
                    "or give the events that came at once a time of exactly 0."
                )
            if not has_later:
                raise CureDataError(
                    f"{name!r} has no event after time 0, so there is no curve to fit. Use a "
                    "logistic regression, such as statsmodels' logit."
                )
        elif instant.any():
            unit, offer = parametric.recording_unit(response), ""
            if has_later and response.type != "mixed" and not self._has_background:
                step = parametric.recording_unit(outcomes_at(response, np.flatnonzero(~instant)))
                offer = _TO_ZERO if unit > step else ""  # it is widened if they are too many
            raise CureDataError(
                f"{name!r} has an event at time 0 in {instant.sum()} rows, where a continuous "
                f"distribution has none. {offer}{parametric.early_remedy(response, 0, unit)}"
            )

    def _data_doubts(self, dataset: CleanData, sample: Sample) -> list[Doubt]:
        population = dataset.recipe.population
        found = parametric.unsuitable_times(dataset.response, sample.after_zero)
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
        meaning = f"{dist.meaning[0].lower()}{dist.meaning[1:]}"
        meaning = f"{whose.get(model.kind, 'Of everyone')}: {meaning}"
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
        if study.scalings.zero:
            rest = " Of those without the event at time 0."
            blocks = [replace(block, meaning=block.meaning + rest) for block in blocks]
            meaning = "Log odds of the event at time 0. A positive coefficient means more of them."
            about = study.recipe.others["zero"], study.scalings.zero, "Event at time 0", meaning
            blocks.append(Block("zero", "zero_", *about, "odds ratios"))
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
            *([("Event at time 0", f"zero ~ {self._options['zero']}")] if model.zero else []),
        ]

    def _label(self) -> str:
        link = f", {self._estimator.link.name}" if self._options["link"] else ""
        terms = (f", {n} ~ {text}" for n in ("shape", "zero") if (text := self._options.get(n)))
        return f"{self._estimator.dist.name} {self._estimator.kind}{link}{''.join(terms)}"

    def _doubts(self, fit: Fit) -> list[Doubt]:
        model, estimate = self._estimator, fit.estimate
        found = parametric.gompertz_plateau(model, fit) + parametric.falling_spline(model, estimate)
        if isinstance(model.dist, ChangingSpline):
            found += rising_survival(fit, model.dist.falls(estimate.params, fit.rows.covariates))
        if model.has_cure and (weak := parametric.no_evidence_of_cure(model, fit)):
            found += weak
            has_diverged = estimate.search.direction is not None  # and that failure gives the hint
            if model.can_imitate_cure and not has_diverged:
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
        found += parametric.omitted_from_zero(fit)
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
