"""The weighted average of rival fits to one outcome (Buckland, Burnham and Augustin 1997).

Every prediction is read from the average curve, S = Σ w_k S_k. Its uncertainty is a mixture: pick
a fit by its weight, and then take that fit's own. So the limits solve Σ w_k F_k(θ) = α / 2 and
1 - α / 2, where F_k is the distribution that gives fit k its limits (Turek and Fletcher 2012).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from curemodels._capabilities import PARAMETRIC, Traits, refusal
from curemodels._errors import Doubt, doubted
from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, Sample, quiet
from curemodels.estimation.core.curves import Budget, Curves
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import Description, Fit
from curemodels.inference.intervals import SCALES, critical_value
from curemodels.prediction.evaluate import curves_of
from curemodels.prediction.joint.fit import JointFit, JointPredictor, earliest_last_step
from curemodels.prediction.joint.study import RivalStudies
from curemodels.prediction.predictor import Answer, Interaction, Predictor, Question


@dataclass(frozen=True)
class AverageCurves(Curves):
    """The curves of a population in which each fit holds for a share of the subjects."""

    parts: list[Curves]
    weights: Array
    grid: Array
    nodes: int = 1

    @property
    def budget(self) -> Budget:
        return Budget(200, min(1000, *(part.budget.subjects for part in self.parts)))

    def _mean(self, values: Iterator[Array]) -> Array:
        return np.asarray(sum(w * v for w, v in zip(self.weights, values, strict=True)))

    @cached_property
    def cure(self) -> Array:
        return self._mean(part.cure for part in self.parts)

    @cached_property
    def uncured(self) -> Array:
        return self._mean(part.uncured for part in self.parts)

    def latency(self, times: Array) -> Array:
        return self._mean(p.uncured * p.latency(times) for p in self.parts) / self.uncured

    def survival(self, times: Array) -> Array:
        return np.minimum(self._mean(part.survival(times) for part in self.parts), 1.0)

    def hazard(self, times: Array) -> Array:
        left = [np.maximum(part.survival(times), 1e-300) for part in self.parts]
        falls = (s * part.hazard(times) for s, part in zip(left, self.parts, strict=True))
        return self._mean(falls) / self._mean(iter(left))


@dataclass(frozen=True)
class Average(Estimator):
    """The fits and their weights, which sum to 1."""

    fits: tuple[Fit, ...]
    weights: Array

    @property
    def has_cure(self) -> bool:  # type: ignore[override]
        return any(fit.estimator.has_cure for fit in self.fits)

    @property
    def table(self) -> Any:
        """A life table that is joined to one of the fits, which tells the unit of time."""
        return next(filter(None, (getattr(f.estimator, "table", None) for f in self.fits)), None)

    def curves(self, estimate: Estimate, covariates: Any, sample: Sample | None) -> Curves:
        parts = list(map(curves_of, self.fits, covariates.parts))
        return AverageCurves(parts, self.weights, estimate.grid, max(p.nodes for p in parts))

    def blocks(self, estimate: Estimate, covariates: Any, width: int) -> Iterator[Any]:
        first = self.fits[0]  # it may have limits of its own
        return first.estimator.blocks(first.estimate, covariates.parts[0], width * len(self.fits))

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        return covariates.distinct()


@dataclass(frozen=True)
class AverageFit(Fit):
    """It gives values alone. Their errors come from the fits."""

    @property
    def _fits(self) -> tuple[Fit, ...]:
        return self.estimator.fits  # type: ignore[attr-defined, no-any-return]

    @cached_property
    def traits(self) -> Traits:
        each = [fit.traits.names for fit in self._fits]
        # What one fit cannot do, the average cannot; but what it can do takes them all.
        able = {PARAMETRIC, "life table", "standard", "smoother"} - frozenset.intersection(*each)
        return Traits(self.description.model, frozenset.union(*each) - able | {"average"})

    @property
    def about(self) -> str:
        return next((fit.about for fit in self._fits if fit.about), "")

    def lifetime_doubts(self) -> list[Doubt]:
        return list(dict.fromkeys(doubt for fit in self._fits for doubt in fit.lifetime_doubts()))

    def doubts_at(self, times: Array) -> list[Doubt]:
        has_table = [
            f.study.has_background or getattr(f.estimator, "table", None) for f in self._fits
        ]
        if all(has_table) or not any(has_table) or times.max() <= 2 * self.study.time.last:
            return []
        return doubted(
            "no floor",
            "Some fits of this average know nothing of the population's mortality, so far beyond "
            "follow-up they keep too many alive. Use its overall(background).",
        )

    def last_step(self, covariates: Any) -> Array:
        return earliest_last_step(self._fits, covariates)


def _mixture_limit(tables: Array, weights: Array, tail: float, z: float) -> Array:
    """Where the mixture's lower tail is ``tail``. Each fit's law is a normal on either side of its
    value, which meets its limits. ``tables`` has the shape (4, fits, ...)."""
    value, lower, upper = tables[0], tables[2], tables[3]
    own: Array = lower if tail < 0.5 else upper

    def below(at: Array) -> Array:
        spread = np.where(at < value, value - lower, upper - value) / z
        chance = special.ndtr(np.nan_to_num((at - value) / spread, nan=0.0))
        # Beside an infinite value, only the lower limit is known.
        return np.tensordot(weights, np.where(np.isinf(value), (at >= lower) * tail, chance), 1)

    low, high = own.min(axis=0), np.where(np.isinf(own), value, own).max(axis=0)
    high = np.where(np.isinf(high), np.where(np.isinf(own), low, own).max(axis=0), high)
    is_endless = np.isinf(own.max(axis=0)) & (below(high) < tail * (1 - 1e-9))
    for _ in range(50):
        middle = (low + high) / 2
        is_low = below(middle) < tail
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.where(is_endless, np.inf, high)


@dataclass
class AveragedAnswer(Answer):
    """The ``whole`` average's values, with the uncertainty of each of its ``parts``."""

    whole: Answer
    parts: list[Answer]
    weights: Array

    def values(self) -> Array:
        return self.whole.values()

    @quiet
    def _mixed(self, value: Array, tables: list[Array], alpha: float) -> Array:
        each, z = np.swapaxes(tables, 0, 1), critical_value(alpha)
        gaps = np.where(each[0] == value, 0.0, each[0] - value)
        se = np.sqrt(np.tensordot(self.weights, each[1] ** 2 + gaps**2, 1))
        lower, upper = (
            _mixture_limit(each, self.weights, t, z) for t in (alpha / 2, 1 - alpha / 2)
        )
        return np.array([value, se, np.minimum(lower, value), np.maximum(upper, value)])

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        self._check_pointwise(simultaneous, "averaged", "Averages of fits")
        return self._mixed(self.values(), [part.table(alpha) for part in self.parts], alpha)

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        self._check_pointwise(simultaneous, "averaged", "Averages of fits")
        values, bands = self.whole.band(alpha), [part.band(alpha) for part in self.parts]
        return self._mixed(values[0], bands, alpha) if min(map(len, bands)) > 1 else values

    def draws(self, count: int, rng: Any) -> Array:
        generator = np.random.default_rng(rng)
        picks = generator.choice(len(self.parts), count, p=self.weights)
        seeds, found = generator.integers(2**63, size=len(self.parts)), []
        for part, own, seed in zip(self.parts, np.bincount(picks), seeds, strict=False):
            found += [part.draws(int(own), seed)] if own else []
        return np.vstack(found)[np.argsort(np.argsort(picks, kind="stable"))]

    def bounds(self) -> Array:
        return self.whole.bounds()

    def contrasts(self) -> tuple[Array, str] | None:
        return self.parts[0].contrasts()

    @quiet
    def pvalues(self) -> Array:
        rows, scale = self.contrasts() or ([], "linear")
        values = SCALES[scale].forward(np.array([part.values()[rows] for part in self.parts]))
        halves = np.array([part.pvalues() for part in self.parts]) / 2
        below = np.tensordot(self.weights, np.where(values > 0, halves, 1 - halves), 1)
        above = np.tensordot(self.weights, np.where(values > 0, 1 - halves, halves), 1)
        return np.asarray(2 * np.minimum(below, above))

    def interactions(self) -> dict[str, Interaction]:
        each, found = [part.interactions() for part in self.parts], {}
        for name in each[0]:
            gaps = np.array([own[name].gaps for own in each])
            mean = np.tensordot(self.weights, gaps, 1)
            within = np.array([own[name].covariances for own in each])
            between = (gaps - mean)[..., None] * (gaps - mean)[..., None, :]
            doubt = max(own[name].doubt for own in each)
            found[name] = Interaction(mean, np.tensordot(self.weights, within + between, 1), doubt)
        return found


@dataclass(frozen=True)
class AveragePredictor(Predictor):
    """Answers from the average of its fits."""

    weights: Array

    @cached_property
    def fit(self) -> Fit:
        fits = self.fits
        grid = np.unique(np.concatenate([fit.estimate.grid for fit in fits]))
        steps = np.concatenate([fit.estimate.nuisance for fit in fits])
        name = "An average of fits"
        description = Description(name, name, "average", Traits(), Blocks(), [], {})
        study, estimator = RivalStudies.of([f.study for f in fits]), Average(fits, self.weights)
        settings = replace(fits[0].settings, strengths=(), term_df=(), priors=())
        estimate = Estimate(np.empty(0), grid, steps)
        return AverageFit(study, description, estimator, estimate, settings, study.sample)

    def for_which(self, which: Any) -> Predictor:
        each = (
            JointPredictor((f,)) if isinstance(f, JointFit) else Predictor((f,)) for f in self.fits
        )
        fits = tuple(predictor.for_which(which).fit for predictor in each)
        if all(fit is own for fit, own in zip(fits, self.fits, strict=True)):
            return self
        tables = [fit.study.recipe.population for fit in fits]
        if not all(table and table.is_like(tables[0]) for table in tables):
            raise refusal("one life table", f"which={which!r}")
        return AveragePredictor(fits, self.weights)

    def answer(self, question: Question) -> Answer:
        whole, parts = question(self.fit), [question(fit) for fit in self.fits]
        return AveragedAnswer(self.fit, whole.request, whole.index, whole, parts, self.weights)
