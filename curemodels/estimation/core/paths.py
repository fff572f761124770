"""The curves of subjects whose latency covariates change from one episode to the next.

If the covariates change from z_j to z_{j+1} at time c_j, and H(t | z) is the cumulative hazard
under constant covariates, then a subject has met

    H(t | z_last) + Σ_j {H(min(t, c_j) | z_j) - H(min(t, c_j) | z_{j+1})}.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from curemodels.estimation.core.covariance import Gradient
from curemodels.estimation.core.curves import Curves, LinearForm
from curemodels.estimation.core.estimator import Estimate, Estimator
from curemodels.estimation.core.numerics import Array, forwarded, times_or_zero
from curemodels.estimation.core.sample import Changes, Covariates

_STEP = 1e-5  # near the cube root of rounding error, which suits a central difference


class PathCurves(Curves):
    """Each subject's curves under its own episodes, of which the last goes on for ever."""

    cure = forwarded("last.cure")
    uncured = forwarded("last.uncured")
    end = forwarded("last.end")

    def __init__(
        self,
        estimator: Estimator,
        estimate: Estimate,
        subjects: Covariates,
        changes: Changes | None = None,
    ) -> None:
        self.estimator, self.estimate, self.covariates = estimator, estimate, subjects
        self.changes = subjects.changes() if changes is None else changes
        self.last = cast(Any, estimator.curves(estimate, subjects, None))
        self.grid, self.nodes, self.scale = self.last.grid, self.last.nodes, self.last.scale
        self.levels = self.last.levels

    @cached_property
    def _earlier(self) -> Any:
        return self.estimator.curves(self.estimate, self.changes.covariates, None)

    def _own(self, times: Array) -> Array:
        """The times of each change's owner."""
        return times if len(times) == 1 else times[self.changes.owner]

    def _summed(self, values: Array) -> Array:
        owner, shape = self.changes.owner, (self.covariates.size, len(values))
        signs = sparse.csr_array((self.changes.sign, (owner, np.arange(len(owner)))), shape)
        return np.asarray(signs @ values)

    def exposure(self, times: Array) -> Array:
        """The sum over the episodes."""
        own = self.last.exposure(times)
        earlier = self._earlier.exposure(np.minimum(self._own(times), self.changes.time[:, None]))
        return np.where(np.isinf(own), own, np.maximum(own + self._summed(earlier), 0.0))

    def latency(self, times: Array) -> Array:
        return np.asarray(self.last.left_after(self.exposure(times), times))

    def hazard(self, times: Array) -> Array:
        own, at = self.last.hazard(times), self._own(times)  # a step curve refuses here
        earlier = self._earlier.rate_at(at) * (at <= self.changes.time[:, None])
        rate, exposure = self.last.rate_at(times) + self._summed(earlier), self.exposure(times)
        found = self.last.hazard_from(np.log(rate) - exposure, exposure)
        return np.where((times == 0) & ((own == 0) | np.isinf(own)), own, found)

    def gradient(self, form: LinearForm) -> Gradient:
        """The form's derivatives: by differences in the coefficients, and exact in the baseline."""
        rows, (m, J) = self.covariates.size, form.times.shape[1:]
        times = form.times.reshape(len(form.times), -1)

        def change(step: Array) -> Array:
            ends = (replace(self.estimate, params=self.estimate.params + h) for h in (step, -step))
            up, down = (PathCurves(self.estimator, e, self.covariates, self.changes) for e in ends)
            moved = getattr(up, form.curve)(times) - getattr(down, form.curve)(times)
            on_curve = times_or_zero(form.on_curve, moved.reshape(rows, m, J)).sum(axis=-1)
            return np.ravel(on_curve + form.on_cure * (up.cure - down.cure)) / (2 * _STEP)

        nudges = _STEP * np.eye(len(self.estimate.params))
        params = np.column_stack([change(step) for step in nudges])
        if not len(self.levels) or not J:
            return Gradient(params, np.zeros((rows * m, 0), dtype=np.intp), np.zeros((rows * m, 0)))
        exposure, changes = self.exposure(times), self.changes
        up, down = (self.last.left_after(exposure + h, times) for h in (_STEP, -_STEP))
        difference = times_or_zero(form.on_curve, (up - down).reshape(rows, m, J))
        rate = difference.reshape(rows, -1) / (2 * _STEP)  # the form's derivative in the exposure
        shape = (rows, m * J, changes.place.max(initial=-1) + 2)
        steps, slopes = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        steps[..., -1] = self.last.steps("latency", times)
        slopes[..., -1] = rate * np.exp(self.last.location)
        cells = changes.owner, slice(None), changes.place
        until = np.minimum(self._own(times), changes.time[:, None])
        steps[cells] = self._earlier.steps("latency", until)
        slopes[cells] = rate[changes.owner] * changes.sign[:, None] * np.exp(self._earlier.location)
        steps, slopes = steps.reshape(rows * m, -1), slopes.reshape(rows * m, -1)
        order = np.argsort(steps, axis=1)
        return Gradient(params, *(np.take_along_axis(part, order, 1) for part in (steps, slopes)))
