"""The elastic net, by Newton's method on the coefficients that are not held at zero.

It maximises l(b) - Σ_j (lasso_j |b_j| + ridge_j b_j² / 2) (Zou and Hastie 2005). While no sign
changes, that is, within one orthant, the penalty is smooth. So each step is Newton's, on the
coefficients that are not zero or whose score exceeds lasso_j. One that would cross zero stops there
(Andrew and Gao 2007). The baseline is eliminated as in `information`.

Smooth terms and random effects are in every step, under their own quadratic penalties alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from curemodels.estimation.core import newton
from curemodels.estimation.core.estimator import Estimate, Estimator, Search, Settings
from curemodels.estimation.core.information import Expansion, Held
from curemodels.estimation.core.many_levels import factorise
from curemodels.estimation.core.numerics import Array
from curemodels.estimation.core.sample import Sample
from curemodels.estimation.core.split import ranges, shifted, side_by_side, stacked
from curemodels.estimation.penalties.quadratic import Quadratic, choose_strengths, spent_df

_MOST_NEW = 50  # coefficients that may leave zero in one step, or as many as have left it
COLLAPSED = (
    "the terms are enough to fit every event time exactly, so the likelihood has no top. Use a "
    "larger alpha, or CoxMixtureCure"
)


def _damped_solve(matrix: Array, vector: Array) -> Array:
    """Solve with the matrix, or with a positive definite neighbour; NaN if there is none."""
    for damping in (0.0, *10.0 ** np.arange(-6, 6, 0.5)):
        extra = damping * np.abs(np.diag(matrix)).mean() * np.eye(len(matrix))
        factor, failed = lapack.dpotrf(matrix + extra)
        if not failed and np.diag(factor).min() > 1e-6 * np.diag(factor).max():
            return np.asarray(lapack.dpotrs(factor, vector)[0])
    return np.nan * vector


def _among(terms: Sequence[Quadratic], used: Array) -> list[Quadratic]:
    """The same penalties, placed among the ``used`` coefficients."""
    ends = np.append(0, np.cumsum(used)).tolist()
    return [replace(t, place=slice(ends[t.place.start], ends[t.place.stop])) for t in terms]


class ElasticNet:
    """One sample's walk down the path. ``factors`` multiply alpha, and are 0 for what is free."""

    def __init__(
        self,
        estimator: Estimator,
        sample: Sample,
        factors: Array,
        l1: float,
        terms: Sequence[Quadratic] = (),
        chooses: bool = False,  # the strengths of those terms, with the other columns at zero
    ) -> None:
        self.estimator, self.sample, self.l1 = estimator, sample, l1
        self.terms, self.term_df = terms, np.empty(0)
        self.factors, self.size = factors * sample.weights.sum(), len(factors)
        self.likelihood = estimator.likelihood(sample)
        self.kept = factors == 0  # in every step, even at zero
        self.kept[sample.covariates.family] = True
        self.null = self._null_fit(chooses)
        self.move_to(self.null)
        self.iterations, self.problem = 0, ""

    def move_to(self, estimate: Estimate) -> None:
        """Go on from this estimate."""
        self.point = self.likelihood.point(estimate.params, estimate.nuisance)
        self.value, self.gradient = self.likelihood.slope(self.point)

    def _under(self, penalties: Sequence[Quadratic]) -> Estimator:
        estimator: Any = self.estimator
        return replace(estimator, penalties=tuple(penalties)) if penalties else self.estimator

    def _choose(self, used: Array, others: list[Quadratic], start: Estimate | None) -> Estimate:
        """Choose the terms' strengths in the fit of some columns, under any other penalties."""
        asked = _among(self.terms, used), self.sample.with_columns(used), Settings("newton"), start
        terms, found = choose_strengths(self._under(others), *asked)
        factors = found.search.factorisation
        left = 1 - (spent_df(terms, factors.inverse) if factors else np.zeros(used.sum()))
        self.term_df = np.array([left[term.place].sum() for term in terms])
        self.terms = [replace(a, place=b.place) for a, b in zip(terms, self.terms, strict=True)]
        return found

    def choose_again(self, alpha: float) -> Estimate:
        """Choose the strengths beside the columns that are not zero, and solve under them.

        Each of those is held by the ridge that pulls it as hard as the net (Fan and Li 2001), so
        they may be collinear.
        """
        used = self.kept | (self.params != 0)
        own, factors = self.params[used], alpha * self.factors[used]
        ridge = factors * (1 - self.l1 + self.l1 / np.maximum(np.abs(own), 1e-8))
        start = replace(self.estimate(), params=own)
        if (used != self.kept).any():  # or else they were chosen in this very model
            self._choose(used, [Quadratic(slice(0, len(own)), np.diag(ridge))], start)
        self.solve(alpha, 1e-13)
        return self.estimate()

    def roughness(self, params: Array) -> float:
        """What the terms' own penalties take from the likelihood."""
        each = ((term, params[term.place]) for term in self.terms)
        return float(sum(term.strength * b @ (term.matrix @ b) for term, b in each) / 2)

    def _null_fit(self, chooses: bool) -> Estimate:
        used, incidence = self.kept.copy(), self.sample.incidence
        used[0] |= incidence.size > 0 and not used[incidence.place].any()  # a fit needs one column
        if chooses and self.terms:
            found = self._choose(used, [], None)
        else:
            estimator = self._under(_among(self.terms, used))
            found = estimator.fit(self.sample.with_columns(used), Settings("newton"))
        params = np.zeros(self.size)
        params[used] = found.params
        return replace(found, params=params * (self.factors == 0))

    @property
    def params(self) -> Array:
        """The coefficients so far."""
        return self.point[: self.size]

    @property
    def highest_alpha(self) -> float:
        """The least alpha that keeps all at zero; for a ridge, one that nearly does."""
        penalised = self.factors > 0
        scores = np.abs(self.gradient[penalised]) / self.factors[penalised]
        return float(scores.max(initial=0) / max(self.l1, 0.01))

    def estimate(self) -> Estimate:
        """The estimate so far."""
        search, params = Search(self.iterations, self.problem), self.params + 0.0  # no -0.0
        levels = self.likelihood.levels(self.point)
        return replace(self.null, params=params, nuisance=levels, llf=self.value, search=search)

    @property
    def has_collapsed(self) -> bool:
        """Whether a free shape is closing in on the event times, which no alpha can stop."""
        sample, event = self.sample, self.sample.status > 0
        # A shape has moved far, half the events have a term, and each has gained 2 in likelihood.
        moved = np.abs(self.params - self.null.params)[sample.covariates.family].max(initial=0)
        terms = np.count_nonzero(self.params[sample.latency.place.start :])
        rise = self.value - (self.null.llf or 0.0)
        return bool(moved > 2 and terms > event.sum() / 2 and rise > 2 * (sample.weights @ event))

    def _step(self, lasso: Array, ridge: Array) -> tuple[Array, Array, float]:
        """A Newton step within one orthant, that orthant's signs, and the gain that it promises."""
        params, used = self.params, self.kept | (self.params != 0)
        excess = np.where(used, 0.0, np.abs(self.gradient) - lasso)
        most = max(_MOST_NEW, used.sum()) if self.l1 else self.size
        used[[j for j in np.argsort(-excess)[:most] if excess[j] > 0]] = True
        point = np.append(params[used], self.point[self.size :])
        estimator = self._under(_among(self.terms, used))
        here = estimator.likelihood(self.sample.with_columns(used)).expand(point)
        factors, count = factorise(here, fixed=True), used.sum()
        own, signs = params[used], np.sign(np.where(params != 0, params, self.gradient))
        pull = lasso[used] * signs[used] + ridge[used] * own
        score = factors.profile_score(here.gradient) - pull
        matrix, moving = factors.profile + np.diag(ridge[used]), np.ones(count, dtype=bool)
        change, is_pinned = np.zeros(count), (own == 0) & (lasso[used] > 0)
        unit = np.ones(count) if here.balance is None else here.balance  # for a stiff penalty
        matrix, scaled = matrix * unit * unit[:, None], score * unit
        while moving.any():  # a coefficient may leave zero only on the side of its gradient
            change[moving] = _damped_solve(matrix[np.ix_(moving, moving)], scaled[moving])
            change[moving] *= unit[moving]
            if not (wrong := is_pinned & moving & (change * signs[used] <= 0)).any():
                break
            moving[wrong], change[wrong] = False, 0.0
        alone = factors.solve(here.gradient)
        on_baseline = alone[count:] - factors.shifted(change[:, None])[:, 0]
        step = np.append(np.zeros(self.size), on_baseline)
        step[: self.size][used] = change
        return step, signs, float(change @ score + alone @ here.gradient) / self.likelihood.unit

    def solve(self, alpha: float, tol: float, maxiter: int = 200) -> None:
        """Move to the maximum at ``alpha``."""
        lasso, ridge = alpha * self.l1 * self.factors, alpha * (1 - self.l1) * self.factors

        def penalised(value: float, params: Array) -> float:
            under_net = float(value - lasso @ np.abs(params) - ridge @ params**2 / 2)
            return under_net - self.roughness(params)

        for _ in range(maxiter):
            if self.has_collapsed:
                self.problem = COLLAPSED
                return
            step, signs, gain = self._step(lasso, ridge)
            if not np.isfinite(gain):
                self.problem = newton.STALLED
                return
            change = step[: self.size]
            longest = np.abs(change * self.likelihood.reach).max()
            diverges = gain < newton.FLAT_GAIN and longest > 10 * newton.LONG_DRIFT
            self.problem = newton.DIVERGED if diverges else ""
            if gain < tol or self.problem:
                return
            self.iterations += 1
            slack = newton.VALUE_ROUNDING * abs(self.value) if gain < newton.HIDDEN_GAIN else 0.0
            least = penalised(self.value, self.params) - slack
            # Try to pass the first coefficient that meets zero; failing that, stop on it.
            shrinks = (lasso > 0) & (self.params * change < 0)
            meets = np.min(-self.params / change, where=shrinks, initial=1)
            first = min(1.0, newton.LONGEST_STEP / max(np.abs(change).max(), 1e-300))
            at_zero = [meets * (1 + 1e-12)] if meets < first else []
            for length in sorted([*first * 0.5 ** np.arange(25), *at_zero], reverse=True):
                trial = self.likelihood.move(self.point, length * step)
                trial[: self.size][(lasso > 0) & (trial[: self.size] * signs < 0)] = 0.0
                value, gradient = self.likelihood.slope(trial)
                if penalised(value, trial[: self.size]) > least and np.isfinite(gradient).all():
                    self.point, self.value, self.gradient = trial, value, gradient
                    break
            else:
                self.problem = "" if gain < newton.FLAT_GAIN else newton.STALLED
                return
        self.problem = newton.EXHAUSTED

    def value_on(self, sample: Sample, levels: Array, unseen: Array) -> tuple[float, Array]:
        """The likelihood of these coefficients on other rows, and the baseline that suits them.

        The random effects marked ``unseen`` are integrated out, by Laplace's approximation.
        """
        # Each block becomes one column, its linear predictor, with the coefficient 1. The
        # indicators of unseen levels follow it, no longer centred.
        places, size = (sample.incidence.place, sample.latency.place), len(sample)

        def collapsed(columns: Array, place: slice) -> Array:
            own = columns[unseen[place]]
            return stacked((self.params[place] @ columns)[None], shifted(own, -ranges(own)[0]))

        z = side_by_side(sample.z, sample.paths.z) if sample.paths else sample.z
        x, z = collapsed(sample.x, places[0]), collapsed(z, places[1])
        paths = sample.paths and replace(sample.paths, z=z[:, size:])
        likelihood = self.estimator.likelihood(sample.having(x=x, z=z[:, :size], paths=paths))
        params = np.r_[np.eye(1, len(x))[0], np.eye(1, len(z))[0]]
        free = np.flatnonzero(params == 0)
        params = np.append(params, self.params[sample.covariates.family])
        precision = np.zeros(self.size)
        for term in self.terms:
            precision[term.place] = term.strength * term.matrix.diagonal()
        prior = np.zeros(len(params))
        prior[free] = precision[unseen]
        held = Held(np.eye(len(params))[prior == 0], params[prior == 0])

        def penalty(point: Array) -> Expansion:
            pull = prior * point[: len(prior)]
            return Expansion(-pull @ point[: len(prior)] / 2, -pull, np.diag(prior), held=held)

        likelihood.penalty = penalty if len(free) else None
        start = likelihood.point(params, levels)
        best = newton.maximise(likelihood, start, 50, 1e-4, fixed=not len(free))
        value = best.expansion.value
        if len(free) and best.factorisation:
            information = best.factorisation.profile[np.ix_(free, free)]
            value -= np.linalg.slogdet(information / prior[free])[1] / 2
        return value, likelihood.levels(best.point)
