"""Quadratic penalties on blocks of coefficients, and the choice of their strengths.

Smooth terms, random effects and normal priors add -½ λ (b - m)' S (b - m) to the log-likelihood.
With H the profile information of all coefficients and V = (H + Σ λ S)⁻¹, the strengths maximise
Laplace's approximation to the marginal likelihood where, for each term,

    λ = (rank S - λ tr(V S)) / b' S b.

Iterating that is the update of Fellner and Schall (Wood and Fasiolo 2017). The diagonal of V H
gives each coefficient's effective degrees of freedom.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Estimate, Sample, Settings
from curemodels.estimation.core.information import Expansion

_SETTLED = 1e-3  # the change in each term's degrees of freedom at which the search stops
# A term with over 50 of them is allowed more, since its strength is then as near.
_SPENT = 1e-3  # a term with fewer penalised degrees of freedom is on its way to none
_STIFFEST = 1e8  # times the sample's weight: a least eigenvalue of λ S that leaves a term nothing
_FIRST = 50.0  # their geometric mean at the start: about 0.15 for each standardised coefficient
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class Quadratic:
    """One term's penalty, on the standardised coefficients at ``place``."""

    place: slice
    matrix: Array  # (k, k), S
    strength: float = 1.0
    centre: Array | float = 0.0

    @cached_property
    def rank(self) -> int:
        """How many directions are penalised."""
        return len(self.axes[0])

    def root(self, size: int) -> Array:
        """R, of shape (rank, size), for which R' R is λ S among all ``size`` coefficients."""
        values, vectors = self.axes
        found = np.zeros((len(values), size))
        found[:, self.place] = (vectors * np.sqrt(self.strength * values)).T
        return found

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The positive eigenvalues of S, and their vectors. A diagonal S keeps its tiny ones."""
        values = self.matrix.diagonal()
        if np.count_nonzero(self.matrix) == np.count_nonzero(values):
            return values[values > 0], np.eye(len(values))[:, values > 0]
        values, vectors = np.linalg.eigh(self.matrix)
        is_kept = values > 1e-12 * values[-1]
        return values[is_kept], vectors[:, is_kept]

    def drawn(self, rng: np.random.Generator) -> "Quadratic":
        """The same penalty about a centre drawn from its own normal law, for a bootstrap.

        Refits then vary by what the penalty hides as well as by the data, as V does.
        """
        values, vectors = self.axes
        shift = vectors @ (rng.standard_normal(len(values)) / np.sqrt(self.strength * values))
        return replace(self, centre=self.centre + shift)

    def on(self, sample: Sample) -> Callable[[Array], Expansion]:
        """The penalty as a function of the point. A subclass may read the sample's weights."""
        return self.expand

    def expand(self, point: Array) -> Expansion:
        """Its value and derivatives, in the coefficients up to its own last."""
        size, gap = self.place.stop, point[self.place] - self.centre
        found, pull = Expansion.zero(size), self.strength * self.matrix @ gap
        found.value, found.gradient[self.place] = -float(gap @ pull) / 2, -pull
        found.block[self.place, self.place] = self.strength * self.matrix
        return found


def combined(
    first: Callable[[Array], Expansion] | None, terms: Sequence[Any], sample: Sample
) -> Callable[[Array], Expansion] | None:
    """The sum of any ``first`` penalty and those of ``terms``, each of which has an ``on``."""
    if not terms:
        return first
    penalties = [term.on(sample) for term in terms] + ([first] if first else [])

    def expand(point: Array) -> Expansion:
        parts = [penalty(point) for penalty in penalties]
        total = Expansion.zero(max(len(part.gradient) for part in parts))
        for part in parts:
            size = len(part.gradient)
            total.value, total.held = total.value + part.value, total.held or part.held
            total.gradient[:size] += part.gradient
            total.block[:size, :size] += part.block
        return total

    return expand


def spent_df(terms: Sequence[Quadratic], covariance: Array) -> Array:
    """For each coefficient, the diagonal of V Σ λ S: what the penalties take from its one df."""
    spent = np.zeros(len(covariance))
    for term in terms:
        own = covariance[term.place, term.place]
        spent[term.place] += term.strength * np.einsum("jk,kj->j", own, term.matrix)
    return spent


def choose_strengths(
    estimator: Any, terms: Sequence[Quadratic], sample: Sample, settings: Settings, start: Any
) -> tuple[list[Quadratic], Estimate]:
    """The terms with the strengths that the data choose, and the fit under them.

    The estimator's own ``penalties``, such as priors, stay as they are.
    """
    units = np.array([1 / term.axes[0].min() for term in terms])
    terms = [replace(t, strength=_FIRST / np.exp(np.log(t.axes[0]).mean())) for t in terms]
    rough = replace(settings, method="newton", tol=max(settings.tol, 1e-6))
    before, (step, steps) = np.full(len(terms), np.inf), np.zeros((2, len(terms)))
    reach = np.full(len(terms), 4.0)  # the longest step in each log strength

    def fit(limits: Settings) -> Estimate:
        penalised = replace(estimator, penalties=(*estimator.penalties, *terms))
        return penalised.fit(sample, limits, start)  # type: ignore[no-any-return]

    for _ in range(_MOST_ROUNDS):
        found = fit(rough)
        if found.problem or found.search.factorisation is None:
            break
        start, spent = found, spent_df(terms, found.search.factorisation.inverse)
        df = np.array([term.rank - spent[term.place].sum() for term in terms])
        if (np.abs(df - before) < _SETTLED * np.maximum(1, df / 50) ** 2).all():
            break
        sizes = np.array([-2 * term.expand(found.params).value for term in terms])  # λ b'Sb
        last, step = step, np.log(np.maximum(df, 1e-300) / np.maximum(sizes, 1e-300))
        # The update creeps where the data say little, so the secant method lengthens it.
        stretch = np.divide(steps, last - step, out=np.ones(len(terms)), where=last != step)
        stretch = np.where(steps == 0, 1.0, np.where(stretch > 0, stretch, np.inf))
        reach[step * last < 0] *= 0.7  # so that no search goes round in a circle
        longest = np.minimum(np.abs(step) + 2 * np.abs(steps), reach)
        steps = np.clip(step * np.clip(stretch, 0.7, 1e6), -longest, longest)
        strengths = np.array([term.strength for term in terms]) * np.exp(steps)
        strengths[(df < _SPENT) & (step >= 0)] = np.inf
        strengths, before = np.minimum(strengths, _STIFFEST * sample.weights.sum() * units), df
        terms = [replace(t, strength=float(s)) for t, s in zip(terms, strengths, strict=True)]
    return terms, fit(settings)
