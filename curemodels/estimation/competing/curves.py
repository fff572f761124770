"""The curves of subjects who can fail from any of several causes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.competing import cells
from curemodels.estimation.competing.cells import Cells
from curemodels.estimation.core.curves import Budget, Curves, LinearForm
from curemodels.estimation.core.numerics import Array, forwarded, steps_before, times_or_zero

_ENDED = 1e-12  # a latency below this is rounding


@dataclass(frozen=True)
class Timeline:
    """What all subjects' curves share."""

    grid: Array
    nodes: int
    cells: Cells
    error_cells: Cells  # neighbouring steps err alike, so fewer cells give the same variance
    has_ties: bool  # whether two causes step at one time
    is_curved: bool  # whether two are smooth, so that their shares change within a cell


@dataclass(frozen=True)
class LifeTableCurves(Curves):
    """The general population's survival, as a cause that has no error."""

    table: Any
    keys: Array

    def survival(self, times: Array) -> Array:
        finite = np.clip(times, 0.0, 1e6 * self.table.year)
        return np.asarray(np.exp(-self.table.cumulative(self.keys, finite)))

    def hazard(self, times: Array) -> Array:
        return np.asarray(self.table.hazard(self.keys[..., None], times))


@dataclass(frozen=True)
class CompetingCurves(Curves):
    """Survival free of all causes; or for one ``cause``, one minus its cumulative incidence.

    A cause's curve counts from ``given``, among those who are free of every cause until then.
    """

    causes: list[Curves]
    size: int
    timeline: Timeline
    cause: int | None = None
    given: Array | None = None  # a column, of one time or of one for each subject

    scale = "logit"
    grid = forwarded("timeline.grid")
    nodes = forwarded("timeline.nodes")

    @property
    def budget(self) -> Budget:
        most = min(2000, *(each.budget.subjects for each in self.causes))
        return Budget(200, most, 50, gradient_subjects=2000, error_times=30)

    def _each(self, times: Array) -> Array:
        """Each cause's own curve, of shape (causes, subjects, times)."""
        shape = self.size, times.shape[1]
        return np.array([np.broadcast_to(each.survival(times), shape) for each in self.causes])

    def _smooth(self, start: Array, end: Array, at_start: Array, at_end: Array) -> Any:
        if not self.timeline.is_curved:
            return cells.smooth_cell(cells.ratios(at_end, at_start), self.cause or 0)
        middle = np.where(start > 0, np.sqrt(start) * np.sqrt(np.maximum(end, start)), start)
        return cells.halved_cell(at_start, self._each(middle), at_end, self.cause or 0)

    @cached_property
    def _at_edges(self) -> tuple[Array, Array, Array]:
        """Each cause's own curve, S and F."""
        cut, cause = self.timeline.cells, self.cause or 0
        edges = cut.edges[None]
        each = self._each(edges)
        start, end = each[..., :-1], each[..., 1:]
        if cut.is_flat:
            return each, *cells.accumulate(*cells.step_cell(cells.ratios(end, start), cause))
        q, d = self._smooth(edges[:, :-1], edges[:, 1:], start, end)
        if self.timeline.has_ties:  # where one cause alone steps, the two rules agree
            steps = cut.hold_steps(cut.edges)
            at_steps = cells.ratios(end[..., steps], start[..., steps])
            q[:, steps], d[:, steps] = cells.step_cell(at_steps, cause)
        return each, *cells.accumulate(q, d)

    def _chances(self, times: Array) -> tuple[Array, Array]:
        """S and F, from the last edge before each time and the part of a cell after it."""
        edges, (each, *chances) = self.timeline.cells.edges, self._at_edges
        last = steps_before(edges, times) - 1
        survival, failed = (np.take_along_axis(chance, last, 1) for chance in chances)
        if self.timeline.cells.is_flat:
            return survival, failed
        at_edge = np.take_along_axis(each, last[None], 2)
        q, d = self._smooth(edges[last], times, at_edge, self._each(times))
        return survival * q, failed + survival * d

    def _incidence(self, times: Array) -> Array:
        if self.given is None:
            return np.minimum(self._chances(times)[1], 1.0)
        free, failed = self._chances(self.given)
        return np.clip((self._chances(np.maximum(times, self.given))[1] - failed) / free, 0, 1)

    def survival(self, times: Array) -> Array:
        if self.cause is not None:
            return 1 - self._incidence(times)
        return self._chances(times)[0] if self.timeline.has_ties else self._each(times).prod(axis=0)

    @cached_property
    def cure(self) -> Array:
        return self.survival(np.full((1, 1), np.inf))

    def latency(self, times: Array) -> Array:
        # Where the event can no longer come, as after a step curve's end, nobody uncured is left.
        left = np.clip((self.survival(times) - self.cure) / self.uncured, 0.0, 1.0)
        return np.where(self.uncured == 0, 0.0, left)

    def hazard(self, times: Array) -> Array:
        return np.asarray(sum(each.hazard(times) for each in self.causes))

    def summands(self, form: LinearForm) -> list[LinearForm]:
        """The form as a sum of forms in the latency or in the hazard."""
        if form.curve != "density":
            return [form]
        times = form.times[..., 0]
        on_survival = (form.on_curve[..., 0] * self.hazard(times))[..., None]
        in_hazard = form._replace(curve="hazard").scaled(self.survival(times))
        return [in_hazard, LinearForm(form.on_cure, form.times, on_survival, "survival")]

    def _in_survival(self, form: LinearForm) -> tuple[Array, Array]:
        """Times, and weights on `survival` there. Cure is survival at infinity."""
        on_cure = np.broadcast_to(form.on_cure, (self.size, form.on_cure.shape[1]))
        rows, columns = len(form.times), on_cure.shape[1]
        times = np.broadcast_to(form.times, (rows, columns, form.times.shape[2]))
        weights = np.broadcast_to(form.on_curve, (self.size, *times.shape[1:]))
        if form.curve == "latency" and times.size:
            latency = self.latency(times.reshape(rows, -1)).reshape(weights.shape)
            # An ended curve does not move, and a mean's huge late weights would magnify rounding.
            weights = times_or_zero(weights * (latency > _ENDED), 1 / self.uncured[..., None])
            on_cure = on_cure + times_or_zero(weights, latency - 1).sum(axis=-1)
        times = np.concatenate([times, np.full((rows, columns, 1), np.inf)], axis=-1)
        return times, np.concatenate([weights, on_cure[..., None]], axis=-1)

    def by_cause(self, form: LinearForm, count: int) -> list[LinearForm]:
        """The same change, as a form in the curves of each of the first ``count`` causes."""
        if form.curve == "hazard":
            return [form] * count
        times, weights = self._in_survival(form)
        cut, own = self.timeline.error_cells, self.cause
        # Without ties, survival is a product and needs no cells but those between the times.
        edges = cut.edges[:-1] if own is not None or self.timeline.has_ties else cut.edges[:1]
        edges = np.broadcast_to(edges, (*times.shape[:2], len(edges)))
        times = np.concatenate([edges, times], axis=-1)
        weights = np.pad(weights, [(0, 0), (0, 0), (edges.shape[-1], 0)])
        order = np.argsort(times, axis=-1, kind="stable")
        times, weights = (np.take_along_axis(each, order, -1) for each in (times, weights))
        if own is not None and self.given is not None:
            times = np.maximum(times, self.given[..., None])
        flat, shape = times.reshape(len(times), -1), weights.shape
        each = self._each(flat).reshape(-1, *shape)
        is_step = cut.hold_steps(times) & self.timeline.has_ties
        slopes = cells.slopes(each, is_step, weights if own is None else -weights, own)
        forms = []
        for curves, slope in zip(self.causes[:count], slopes, strict=False):
            failed = 1 - np.broadcast_to(curves.latency(flat), (self.size, flat.shape[1]))
            on_cure = times_or_zero(slope, failed.reshape(shape)).sum(axis=-1)
            forms.append(LinearForm(on_cure, times, slope * curves.uncured[..., None]))
        return forms
