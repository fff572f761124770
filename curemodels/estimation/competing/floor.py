"""What a fitted hazard h has in excess of the population's hazard p, which is max(h - p, 0).

Time is cut where the greater of the two changes: where they cross, or where p steps past h at a
birthday or new year. Between such *switches* the excess is nothing, or the difference of two
cumulative hazards, so no integral is needed. A small change in h moves the switches, but that
alters the excess only to the second order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Covariates, Estimate, Estimator, Sample
from curemodels.estimation.core.curves import Curves, LinearForm
from curemodels.estimation.core.numerics import times_or_zero

_BESIDE = 1e-8  # years, to either side of a birthday
_YEARS = np.concatenate([np.geomspace(1e-6, 10, 50), np.geomspace(11, 1e4, 30)])
_REFINEMENTS = 3  # of a crossing, whose error the excess has only squared


class ExcessCurves(Curves):
    """Survival under the excess alone. Its plateau is no cure, so its latency is all of it."""

    def __init__(self, fitted: Curves, table: Any, keys: Array) -> None:
        self.fitted, self.table, self.keys = fitted, table, keys
        self.grid, self.nodes, self.scale = fitted.grid, fitted.nodes, fitted.scale

    @property
    def cure(self) -> Array:
        return np.zeros_like(self.fitted.cure)

    def _gap(self, times: Array) -> Array:
        """log(h / p). A hazard that cannot be computed has overflowed."""
        expected = np.maximum(self.table.hazard(self.keys[..., None], times), 1e-300)
        ratio = np.fmin(self.fitted.hazard(times) / expected, 1e100)
        return np.asarray(np.log(np.maximum(ratio, 1e-100)))

    @cached_property
    def stretches(self) -> tuple[Array, Array]:
        """Each subject's switches from time zero on, and whether h is the greater after each."""
        year, breaks = self.table.year, self.table.rates.breaks(self.keys)
        inside = self.grid[(self.grid > _YEARS[0] * year) & (self.grid < 150 * year)]
        shared = np.tile(np.append(_YEARS, inside / year), (len(breaks), 1))
        probes = np.hstack([shared, breaks - _BESIDE, breaks + _BESIDE])
        probes = np.sort(np.maximum(probes, _YEARS[0]), axis=1) * year
        gaps = self._gap(probes)
        is_switch = np.diff(gaps > 0, axis=1)
        count = is_switch.sum(axis=1, keepdims=True)
        before = np.argsort(~is_switch, axis=1, kind="stable")[:, : count.max()]
        rows = np.arange(len(probes))[:, None]
        a, b, at_a, at_b = (each[rows, before + k] for each in (probes, gaps) for k in (0, 1))
        is_real = np.arange(before.shape[1]) < count
        for done in range(_REFINEMENTS + 1):  # by false position
            found = np.where(is_real, a + (b - a) * at_a / (at_a - at_b), a)
            if done == _REFINEMENTS or not (is_real & (b - a > 4 * _BESIDE * year)).any():
                break
            gap = self._gap(found)
            is_early = (gap > 0) == (at_a > 0)
            a, at_a = np.where(is_early, found, a), np.where(is_early, gap, at_a)
            b, at_b = np.where(is_early, b, found), np.where(is_early, at_b, gap)
        # Those with fewer switches repeat time zero, so that every row ends in its last stretch.
        starts = np.sort(np.hstack([np.zeros(count.shape), found * is_real]), axis=1)
        passed = np.cumsum(starts > 0, axis=1)
        return starts, (gaps[:, :1] > 0) ^ (passed % 2 == 1)

    def _stretch_of(self, times: Array) -> tuple[Array, Array]:
        """The row and the column of `stretches` for each time."""
        starts = self.stretches[0]
        column = sum((times >= s[:, None] for s in starts.T[1:]), np.zeros((len(starts), 1), int))
        return np.arange(len(starts))[:, None], column

    def survival(self, times: Array) -> Array:
        starts, is_fitted = self.stretches
        times = np.broadcast_to(np.maximum(times, 0.0), (len(starts), times.shape[1]))
        both = np.hstack([starts, times])
        expected = self.table.cumulative(self.keys, np.minimum(both, 1e6 * self.table.year))
        lead = -np.log(self.fitted.survival(both)) - expected
        at_starts, at_times = lead[:, : starts.shape[1]], lead[:, starts.shape[1] :]

        def gained(start: Array, end: Array, counts: Array) -> Array:
            return np.where(np.isposinf(end), np.inf, np.where(counts, end - start, 0.0).clip(0))

        whole = gained(at_starts[:, :-1], at_starts[:, 1:], is_fitted[:, :-1])
        so_far, own = np.cumsum(np.hstack([starts[:, :1], whole]), axis=1), self._stretch_of(times)
        return np.exp(-so_far[own] - gained(at_starts[own], at_times, is_fitted[own]))

    def latency(self, times: Array) -> Array:
        return self.survival(times)

    def hazard(self, times: Array) -> Array:
        excess = self.fitted.hazard(times) - self.table.hazard(self.keys[..., None], times)
        return np.asarray(np.maximum(excess, 0.0))

    def in_fitted(self, form: LinearForm) -> LinearForm:
        """The same change, as a form in the fit's own curves."""
        starts, is_fitted = self.stretches
        shape = len(starts), *form.times.shape[1:]
        times, none = np.broadcast_to(form.times, shape), np.zeros(shape[:2])
        flat = times.reshape(len(starts), -1)
        if not flat.size:
            return form._replace(on_cure=none)
        if form.curve == "hazard":
            on_hazard = form.on_curve * (self.hazard(flat) > 0).reshape(shape)
            return form._replace(on_cure=none, on_curve=on_hazard)
        # Log survival changes as the fit's does, summed over the stretches in which h counts.
        on_log = times_or_zero(self.survival(flat).reshape(shape), form.on_curve)
        counts = np.broadcast_to(is_fitted[self._stretch_of(flat)], flat.shape).reshape(shape)
        later = [(on_log * (times >= s[:, None, None])).sum(axis=-1) for s in starts.T]
        signs = -np.diff(1.0 * is_fitted, axis=1, prepend=0.0)[:, None]
        weights = np.concatenate([on_log * counts, np.stack(later, axis=-1) * signs], axis=-1)
        times = np.concatenate([times, np.repeat(starts[:, None], shape[1], axis=1)], axis=-1)
        own = self.fitted.survival(times.reshape(len(starts), -1)).reshape(times.shape)
        return LinearForm(none, times, np.where(own > 1e-100, weights / own, 0.0), "survival")


@dataclass(frozen=True)
class Excess(Estimator):
    """A model of all causes, whose curves are its excess over a life table."""

    fitted: Estimator
    table: Any
    whole: Any  # the fit of that model

    def curves(self, estimate: Estimate, covariates: Covariates, sample: Sample | None) -> Curves:
        fitted = self.fitted.curves(estimate, covariates, sample)
        return ExcessCurves(fitted, self.table, covariates.population)

    def blocks(self, estimate: Estimate, covariates: Covariates, width: int) -> Iterator[Any]:
        return super().blocks(estimate, covariates, width + 4000)  # for the search for switches

    def distinct(self, covariates: Covariates, width: int = 1) -> tuple[Covariates, Any]:
        return covariates.distinct()
