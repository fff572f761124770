"""A spline family in which some latency effects are splines in log time, too.

With B_1, ..., B_k the natural splines that are 1 at one later knot each and 0 at the others, the
transform of survival is

    s(log t) + z'b + x Σ_j d_j B_j(log t).

So x's own coefficient in b is its effect at the first knot, and d_j is the change by knot j.
The latency design ends in a copy of x for each d_j.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from curemodels.estimation.core import Array, Covariates, chunks
from curemodels.estimation.parametric.curves import MixtureCurves, ParametricPromotionCurves
from curemodels.estimation.parametric.family import Variable
from curemodels.estimation.parametric.knots import Spline
from curemodels.estimation.parametric.splines import SplineFamily


class Effect(NamedTuple):
    """A term whose effect changes."""

    name: str
    spline: Spline
    places: Array  # (later knots, the term's columns), in the latency design


def covers(effects: Sequence[Effect], others: Sequence[Effect]) -> bool:
    """Whether each of the other effects is one of these, on some of its knots."""
    knots = {effect.name: np.log(effect.spline.knots or ()) for effect in effects}
    return all(
        np.isclose(np.log(knot), knots.get(other.name, []), rtol=0, atol=1e-9).any()
        for other in others
        for knot in other.spline.knots or ()
    )


class OwnSplines(SplineFamily):
    """The curves of subjects who each have a spline of their own: each shape is a column."""

    def _heights(self, place: Array, values: Array, order: int = 0) -> Array:
        return np.asarray((self.basis(place, order) @ values[:, :, None])[..., 0])

    def _own_turns(self, values: Array) -> Array:
        """For each subject, the knots and the points between them at which its spline turns."""
        turns = self._stationary(values @ self.basis.c[:3, 1:-1].transpose(0, 2, 1))
        knots = np.broadcast_to(self.knots, values.shape)
        return np.sort(np.hstack([knots, *turns]), axis=1)

    def falls(self, values: Array) -> Array:
        """Whether each subject's spline falls anywhere."""
        ends = np.broadcast_to(self.basis.x[[0, -1]], (len(values), 2))
        points = np.hstack([ends[:, :1], self._own_turns(values), ends[:, 1:]])
        return np.asarray(np.diff(self._heights(points, values)).min(axis=1) < -1e-6)

    def _rising(self, place: Array, shapes: Any) -> tuple[Array, Array]:
        values = np.hstack(shapes)
        value, turns = self._heights(place, values), self._own_turns(values)
        level = np.where(place < self.knots[0], np.minimum(value, values[:, :1]), value)
        for turn, height in zip(turns.T, self._heights(turns, values).T, strict=True):
            level = np.where(turn[:, None] < place, np.maximum(level, height[:, None]), level)
        return level, np.maximum(self._heights(place, values, 1), 0) * (value >= level - 1e-12)


class ChangingSpline(SplineFamily):
    """The family. Its shapes are the spline of a subject whose changing covariates are zero."""

    def __init__(self, spline: Spline, effects: Sequence[Effect]) -> None:
        super().__init__(spline)
        self.effects = tuple(effects)
        if spline.scale == "hazard":
            self.ratio = "ratios of cumulative hazards"
            self.meaning = self.meaning.replace("hazard ratios", self.ratio)
            self.meaning += " A constant effect is also a log hazard ratio."
        self.bases = [SplineFamily(effect.spline).basis for effect in effects]
        self.copies = slice(effects[0].places.min(), effects[-1].places.max() + 1)
        # A natural spline is also one on any more knots, so each subject has one on all of them.
        knots = np.unique(np.concatenate([self.breaks, *(e.spline.knots or () for e in effects)]))
        knots = knots[np.diff(np.log(knots), prepend=-np.inf) >= 1e-6]
        self.whole = OwnSplines(Spline(knots=knots.tolist(), scale=spline.scale))

    def _courses(self, log_time: Array, order: int = 0) -> Array:
        """What multiplies each copy, of shape (copies, times)."""
        each = zip(self.bases, self.effects, strict=True)
        return np.vstack([b(log_time, order).T[1:].repeat(e.places.shape[1], 0) for b, e in each])

    def _variable(self, params: Array, rows: Covariates, time: Array, order: int) -> Variable:
        if not rows.latency.size:  # the model without terms
            return super()._variable(params, rows, time, order)
        latency = rows.latency
        columns = latency.columns * (order == 0)
        columns[self.copies] = latency.columns[self.copies] * self._courses(np.log(time), order)
        own = latency._replace(columns=columns, offset=None if order else latency.offset)
        return self._spline(params, rows, time, order).plus(Variable.of(own, params))

    # Zero may lie far from the data, so only the subjects' own splines can be judged.
    def has_curves(self, shapes: Array) -> bool:
        return True

    def decreasing_span(self, shapes: Array) -> None:
        return None

    def at_knots(self, copies: Array, params: Array) -> Array:
        """Each subject's spline at all the knots, from the d_j and the shapes, laid end to end."""
        changes, shapes = np.split(params, [len(copies)])
        knots = self.whole.knots
        return np.asarray(self.basis(knots) @ shapes + (copies.T * changes) @ self._courses(knots))

    def falls(self, params: Array, rows: Covariates) -> Array:
        """Whether each subject's survival would rise at some time."""
        own = np.append(params[rows.latency.place][self.copies], params[rows.family])
        values = self.at_knots(rows.z[self.copies], own)
        return np.concatenate([self.whole.falls(values[p]) for p in chunks(rows.size, 4096)])

    def curves(self, plain: MixtureCurves, params: Array) -> "MixtureCurves":
        """The curves, from those that would hold if the copies were ordinary terms."""
        rows = plain.covariates
        if not rows.latency.size:
            return plain
        # The d_j lie just before the shapes, and count among them: neither acts through location.
        steady = replace(rows, z=rows.z[: self.copies.start])
        own = np.append(params[rows.latency.place][self.copies], params[rows.family])
        fields = plain.link, steady, plain.incidence, steady.latency.predictor(params)[:, None], own
        is_promotion = isinstance(plain, ParametricPromotionCurves)
        kind = _ChangingPromotionCurves if is_promotion else _ChangingCurves
        rest = plain.grid, plain.levels, self.whole, plain.units
        return kind(*fields, *rest, self, rows.z[self.copies])


@dataclass(frozen=True)
class _ChangingCurves(MixtureCurves):
    family: ChangingSpline
    copies: Array

    has_predictors = False

    @cached_property
    def own_shapes(self) -> list[Array]:
        return list(self.family.at_knots(self.copies, self.shapes).T[:, :, None])


@dataclass(frozen=True)
class _ChangingPromotionCurves(ParametricPromotionCurves, _ChangingCurves):
    has_predictors = False
