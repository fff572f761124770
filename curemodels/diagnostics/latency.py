"""The supremum test of a mixture's latency model (Han et al. 2021, section 5.2)."""

from typing import Any

import numpy as np

from curemodels._errors import UnsupportedError, check_count
from curemodels._progress import watch
from curemodels.diagnostics import result
from curemodels.diagnostics.residuals import period_starts, within_period
from curemodels.estimation.core import Array, Sample, chunks, quiet, thin
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.numerics import BLOCK_CELLS, weighted_quantiles
from curemodels.inference.delta import partials
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units


def _corners(sample: Sample) -> Array:
    """For each point z at which the process is taken, which rows have all covariates below it."""
    z = np.array([column for column in sample.z if np.ptp(column) > 0]).reshape(-1, len(sample))
    below = [np.ones(len(sample), dtype=bool)]
    levels = np.linspace(0, 1, max(100 // max(len(z), 2), 4) + 1)[1:-1]
    for column in z:
        cuts = np.union1d(weighted_quantiles(column, sample.weights, levels), column.min())
        below += [column <= cut for cut in cuts if cut < column.max()]
    if len(z) > 1:
        below += [(z <= point[:, None]).all(axis=0) for point in thin(np.unique(z.T, axis=0), 100)]
    return np.array(below, dtype=float)


class _Process:
    """Phi(t; z) on a grid, and its first-order response to a change in the case weights."""

    def __init__(self, fit: Fit, sample: Sample) -> None:
        curves = fit.estimator.curves(fit.estimate, sample.covariates, sample)
        assert isinstance(curves, RegressionCurves)
        self.sample, self.curves, self.below = sample, curves, _corners(sample)
        self.linearisation = fit.estimator.linearise(sample, fit.estimate)
        self.times = thin(sample.event_times[:-1], 50)  # the hazard may be infinite at the last
        self.ends = np.searchsorted(sample.time, self.times, side="right")

        own = sample.time[:, None]
        self.own = self._hazard(own)
        p, q = curves.link.logs(curves.incidence[:, 0])
        odds = np.exp(p.value - q.value - self.own[0]) * (curves.latency(own)[:, 0] > 0)
        self.uncured = np.where(sample.event, 1.0, 1 - 1 / (1 + odds))
        self.odds_slope = np.asarray(sample.x) * (p.slope - q.slope)
        self.met, self.sources = self.own[0], [(np.ones((len(sample), 1)), self.own)]
        if fit.estimator.discrete:  # an event meets only a part of its period's hazard
            before = self._hazard(period_starts(sample))
            gap, event = np.maximum(self.own[0] - before[0], 0.0), sample.event
            self.met = np.where(event, before[0] + within_period(gap), self.met)
            slope = np.where(event, (within_period(gap + 1e-5) - within_period(gap)) / 1e-5, 1.0)
            self.sources = [(slope[:, None], self.own), (1 - slope[:, None], before)]

    def _hazard(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """The hazard of the uncured, its derivatives in the predictor, the shapes and the
        baseline, and the baseline's step."""
        found = partials(self.curves, lambda curves: curves.cumulative_hazard(times))
        on_latency = np.hstack([found.location, *found.shapes])
        parts = self.curves.cumulative_hazard(times), on_latency, found.level
        value, on_params, on_level = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in parts)
        return value[:, 0], on_params, on_level, self.curves.steps("baseline", times)[:, 0]

    def paths(self, changes: Array, refitted: bool) -> Array:
        """The process (time, corner, draw) under weights ``changes``, and the refit they cause."""
        sample, p, size = self.sample, self.sample.incidence.place.stop, self.linearisation.size
        moved = np.zeros((size + len(self.curves.levels) + 1, changes.shape[1]))
        if refitted:
            response = self.linearisation.response(changes)
            moved[: len(response) + 1] = np.insert(response, size, 0.0, axis=0)
        split = p + sample.latency.size
        location, shapes, levels = (moved[p:split].T @ sample.z).T, moved[split:size], moved[size:]
        location = np.ascontiguousarray(location)
        weights, uncured = sample.weights[:, None], self.uncured[:, None]

        def change(on_params: Array, on_level: Array, step: Array, start: int = 0) -> Array:
            """That of a hazard, in the rows from ``start`` on. Each stratum is at its own step."""
            found = on_params[start:, :1] * location[start:]
            if len(shapes):
                found += on_params[start:, 1:] @ shapes
            if len(levels) > 1:
                found += on_level[start:] * levels[step if len(step) == 1 else step[start:]]
            return np.asarray(found)

        own_change = sum(factor * change(*hazard[1:]) for factor, hazard in self.sources)
        odds_change = self.odds_slope.T @ moved[:p] - own_change
        share = changes * uncured + weights * uncured * (1 - uncured) * odds_change
        finished = changes * sample.event[:, None] - share * self.met[:, None]
        finished -= weights * uncured * own_change
        exposed = weights * uncured

        paths = np.empty((len(self.times), len(self.below), changes.shape[1]))
        past, start = np.zeros(paths.shape[1:]), 0
        for path, time, end in zip(paths, self.times, self.ends, strict=True):
            past += self.below[:, start:end] @ finished[start:end]
            hazard, on_params, on_level, step = self._hazard(np.array([[time]]))
            waiting = change(exposed * on_params, exposed * on_level, step, end)
            waiting += hazard[end:, None] * share[end:]
            path[:] = past - self.below[:, end:] @ waiting
            start = end
        return paths / np.sqrt(sample.weights.sum())


@quiet
def latency_test(fit: Fit, nrep: int, rng: Any) -> result.Finding:
    """Compare the largest cumulative residual of the uncured with multiplier draws of it."""
    fit.require("latency_test")
    check_count("nrep", nrep, 2)
    result.check_columns(fit)
    result.warn_unless_converged(fit)
    sample = fit.rows
    if not sample.latency.size or len(sample.starts) < 2:
        raise UnsupportedError(
            "With no latency terms, or a single event time, there is nothing to test."
        )
    process, generator = _Process(fit, sample), np.random.default_rng(rng)
    observed = process.paths(sample.weights[:, None], refitted=False)[..., 0]
    corner = int(np.abs(observed).max(axis=0).argmax())
    units = independent_units(sample, fit.groups)
    largest = np.empty(nrep)
    kept: list[Array] = []
    for part in watch(chunks(nrep, np.clip(4 * BLOCK_CELLS / len(sample), 8, 500)), "latency_test"):
        normal = generator.standard_normal((part.stop - part.start, units.shape[0]))
        paths = process.paths(units.T @ normal.T, refitted=True)
        largest[part] = np.abs(paths).max(axis=(0, 1))
        kept += list(paths[:, corner, : result.KEPT_PATHS - len(kept)].T)
    if not np.isfinite(largest).all():
        raise UnsupportedError(
            "The fit has no usable errors, so its residuals cannot be resampled."
        )
    statistic = np.abs(observed).max()
    labels = fit.study.time_label, "Cumulative residual of the uncured"
    drawn = result.Process(process.times, observed[:, corner], np.array(kept), *labels)
    pvalue = float(result.resampling_pvalue(statistic, largest))
    hypothesis, method = "the latency model is right", f"supremum, {nrep} multiplier draws"
    return result.Finding(float(statistic), pvalue, hypothesis, method, paths={"Latency": drawn})
