"""Distributions made of a natural cubic spline in log time (Royston and Parmar 2002).

With s the spline and eta the latency predictor, survival S is given on each scale by

    hazard    log(-log S)       = s(log t) + eta
    odds      logit(1 - S)      = s(log t) + eta
    normal    probit(1 - S)     = s(log t) + eta
    time      log(-log S)       = s(log t - eta)
    bounded   log(1 - S)        = s(log t) exp(-eta),  with s = 0 from the last knot on.

The shapes are the spline's values at its knots, so they do not depend on the unit of time.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PPoly

from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.split import stacked
from curemodels.estimation.parametric.distributions import LogLogistic, LogNormal, Weibull
from curemodels.estimation.parametric.family import Distribution, Point, Variable
from curemodels.estimation.parametric.knots import Spline

_EARLIER = "A positive coefficient means earlier events."
# By scale: the family of a straight line, and what the latency terms mean.
_SCALES = {
    "hazard": (Weibull(), f"Log hazard ratios. {_EARLIER}", "hazard ratios"),
    "odds": (LogLogistic(), f"Log odds ratios of the event. {_EARLIER}", "odds ratios"),
    "normal": (LogNormal(), f"Shifts in the probit of the event. {_EARLIER}", None),
    "time": (Weibull(), Distribution.meaning, Distribution.ratio),
    "bounded": (Weibull(), f"Minus the log of a power on the distribution. {_EARLIER}", None),
}


def _natural(knots: Array) -> PPoly:
    """For each knot, the spline that is 1 there and 0 at the others, and straight beyond them."""
    inner = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    ends = np.zeros((4, 2, len(knots)))
    ends[2], ends[3] = inner(knots[[0, -1]], 1), inner(knots[[0, -1]])
    ends[3, 0] -= ends[2, 0]
    pieces = np.concatenate([ends[:, :1], inner.c, ends[:, 1:]], axis=1)
    return PPoly(pieces, np.concatenate([[knots[0] - 1], knots, [knots[-1] + 1]]))


def _evaluations(times: list[Array], density: bool) -> list[tuple[Array, int]]:
    """Times and orders of derivative: the spline at each time, and its slope for a density."""
    return [(time, 0) for time in times] + ([(times[0], 1)] if density else [])


class SplineFamily(Distribution):
    """A transform of survival is the spline plus the latency predictor."""

    is_flexible = True

    def __init__(self, spline: Spline) -> None:
        assert spline.knots is not None
        self.spline, self.breaks = spline, tuple(spline.knots)
        self.knots = np.log(self.breaks)
        self.basis = self._basis()
        self.line, self.meaning, self.ratio = _SCALES[spline.scale]
        self.name = f"{spline.scale} spline ({spline.df} df)"
        self.shapes = tuple(f"spline{j}" for j in range(self.basis.c.shape[-1]))

    def _basis(self) -> PPoly:
        return _natural(self.knots)

    def first_point(self, mean: float, spread: float, columns: int) -> Array:
        location, log_shape = self.line.start(mean, spread)
        slope = np.exp(-log_shape if self.spline.scale == "normal" else log_shape)
        return np.append(np.zeros(columns), (self.knots - location) * slope)

    def with_failure_scaled(self, shapes: Array, share: float) -> Array:
        """The shapes whose distribution function at the knots is ``share`` times as high."""
        failed = -share * np.expm1(self.line.logsf(np.ones(1), -shapes, 0.0))
        if self.spline.scale in ("odds", "normal"):
            inverse = special.logit if self.spline.scale == "odds" else special.ndtri
            return np.asarray(inverse(failed))
        return np.asarray(np.log(-np.log1p(-failed)))

    def nests(self, other: Distribution) -> bool:
        if not isinstance(other, SplineFamily):
            return self.line.nests(other)
        if other.spline.df == 1 and not other.is_bounded:
            return self.nests(other.line)
        shared = np.isclose(other.knots[:, None], self.knots, rtol=0, atol=1e-9).any(axis=1)
        return other.spline.scale == self.spline.scale and bool(shared.all())

    def _curve(self, shapes: Any) -> PPoly:
        return PPoly.construct_fast(self.basis.c @ np.ravel(shapes), self.basis.x)

    def _turns(self, curve: PPoly) -> Array:
        """In order, the knots and the points between them at which the spline turns."""
        return np.union1d(self.knots, self._stationary(curve.c[:3, 1:-1]))

    def _stationary(self, cubics: Array) -> Array:
        """Two points in each span of the knots, which include any at which its cubic is flat.

        The first axis of ``cubics`` has the coefficients of the powers 3, 2 and 1.
        """
        a, b, c = 3 * cubics[0], 2 * cubics[1], cubics[2]
        half = -(b + np.copysign(np.sqrt(np.maximum(b * b - 4 * a * c, 0.0)), b)) / 2
        with np.errstate(all="ignore"):
            roots = np.nan_to_num([half / a, c / half])
        return np.asarray(self.knots[:-1] + roots.clip(0, np.diff(self.knots)))

    def has_curves(self, shapes: Array) -> bool:
        return bool(self._curve(shapes)(self.knots[0], 1) > 0)

    def decreasing_span(self, shapes: Array) -> tuple[float, float] | None:
        """Times between which the spline falls the furthest, if it does."""
        curve = self._curve(shapes)
        points = np.concatenate([self.basis.x[:1], self._turns(curve), self.basis.x[-1:]])
        values = curve(points)
        drop = np.maximum.accumulate(values) - values
        if drop.max() < 1e-6:
            return None
        end = int(drop.argmax())
        start = np.exp(points[values[:end].argmax()]) if self.has_curves(shapes) else 0.0
        return float(start), np.inf if end == len(points) - 1 else float(np.exp(points[end]))

    def _rising(self, place: Array, shapes: Any) -> tuple[Array, Array]:
        """The spline's highest value so far, and its slope, which make a valid curve."""
        curve = self._curve(shapes)
        turns, value = self._turns(curve), curve(place)
        peaks = np.append(-np.inf, np.maximum.accumulate(curve(turns)))
        peak = peaks[np.searchsorted(turns, place)]
        return np.maximum(value, peak), np.maximum(curve(place, 1), 0) * (value >= peak - 1e-12)

    def _values(self, time: Array, location: Any, shapes: Any) -> list[Any]:
        """The `variables` at any times, as plain arrays."""
        value, slope = self._rising(np.log(time), shapes)
        return [value + location, slope]

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return self.points(self._values(time, location, shapes), [time])[0].logsf

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        at = self.points(self._values(time, location, shapes), [time])[0]
        return at.logpdf() + np.log(at.slope)

    def _spline(self, params: Array, rows: Covariates, time: Array, order: int) -> Variable:
        """The spline at log ``time``, or its derivative of that ``order``."""
        design, place = self.basis(np.log(time), order).T, rows.family
        return Variable(params[place] @ design, np.arange(len(params))[place], design)

    def _variable(self, params: Array, rows: Covariates, time: Array, order: int) -> Variable:
        """The transform of survival at ``time``, or its slope in log time."""
        spline = self._spline(params, rows, time, order)
        if order:
            return spline
        return spline.plus(Variable.of(rows.latency, params))

    def variables(
        self, params: Array, rows: Covariates, times: list[Array], units: Array, density: bool
    ) -> list[Variable]:
        return [self._variable(params, rows, *at) for at in _evaluations(times, density)]

    def points(self, values: list[Any], times: list[Array]) -> list[Point]:
        slope = values[-1] if len(values) > len(times) else None
        pairs = zip(times, values, strict=False)
        return [self._point(time, transform, slope) for time, transform in pairs]

    def _point(self, time: Array, transform: Any, slope: Any) -> Point:
        # The straight line's family, at time 1 with unit shape, is a function of the transform.
        line, at = self.line, (np.ones(1), -transform, 0.0)
        return Point(lambda: line.logsf(*at), lambda: line.logpdf(*at) - np.log(time), slope)


class TimeSpline(SplineFamily):
    """The log cumulative hazard is the spline at log time less the latency predictor."""

    def _values(self, time: Array, location: Any, shapes: Any) -> list[Any]:
        return list(self._rising(np.log(time) - location, shapes))

    def slopes(self, params: Array, rows: Sample) -> Array:
        """The spline's slope at each row's time. An event needs a positive one."""
        place = np.log(rows.time) - rows.latency.predictor(params)
        return np.asarray(self._curve(params[rows.covariates.family])(place, 1))

    def _variable(self, params: Array, rows: Covariates, time: Array, order: int) -> Variable:
        # With B the basis at log t - z'b and g the shapes, the variable is g'B. Its gradient in
        # (b, g) is (-z g'B', B), and its Hessian has the blocks z z' g'B'', -z B' and zero.
        latency, shapes = rows.latency, params[rows.family]
        place = np.log(time) - latency.predictor(params)
        basis, slopes = self.basis(place, order).T, self.basis(place, order + 1).T
        own = slice(latency.place.start, rows.family.stop)

        def curvature(weights: Array) -> Array:
            found, at = np.zeros((len(params), len(params))), latency.place
            second = self._curve(shapes)(place, order + 2)
            found[at, at] = latency.products(latency, weights * second)
            found[at, rows.family] = latency.scaled(-weights) @ slopes.T
            found[rows.family, at] = found[at, rows.family].T
            return found[own, own]

        design = stacked(latency.scaled(-(shapes @ slopes)), basis)
        return Variable(shapes @ basis, np.arange(len(params))[own], design, curvature)


class _BoundedPoint(Point):
    """A distribution that is known by its logarithm, which may reach zero or pass it."""

    def __init__(self, logcdf: Any, logpdf: Any, slope: Any) -> None:
        super().__init__(lambda: np.log(-np.expm1(np.minimum(logcdf, 0.0))), logpdf, slope)
        self.logcdf = logcdf

    def minus_cdf(self) -> Any:
        return -np.exp(self.logcdf)

    def log_mixture(self, log_p: Any, log_q: Any) -> Any:
        return np.log(np.exp(log_q) - np.exp(log_p) * np.expm1(self.logcdf))

    def log_fall(self, earlier: Any) -> Any:
        if earlier is None:
            return self.logcdf
        return self.logcdf + np.log(-np.expm1(earlier.logcdf - self.logcdf))


class BoundedSpline(SplineFamily):
    """The log distribution function is the spline times exp(-predictor) (Andersson et al. 2011)."""

    is_flexible, is_bounded = False, True

    def _basis(self) -> PPoly:
        # The value at the last knot is zero, and that at the one before makes the slope zero there.
        whole = _natural(self.knots)
        slopes = whole.c[2, -1]
        pieces = whole.c[..., :-2] - whole.c[..., -2:-1] * (slopes[:-2] / slopes[-2])
        pieces[:, -1] = 0.0
        return PPoly(pieces, whole.x)

    def first_point(self, mean: float, spread: float, columns: int) -> Array:
        # A spline that is concave at every knot rises all the way.
        curvatures = self.basis(self.knots[1:-1], 2)
        values = np.linalg.solve(curvatures, -np.ones(len(curvatures)))
        middle = min(mean, (self.knots[0] + self.knots[-1]) / 2 + spread, self.knots[-2])
        return np.append(np.zeros(columns), values * -0.75 / self._curve(values)(middle))

    def nests(self, other: Distribution) -> bool:
        return other.is_bounded and other.breaks[-1] == self.breaks[-1] and super().nests(other)

    def _values(self, time: Array, location: Any, shapes: Any) -> list[Any]:
        value, slope = self._rising(np.log(time), shapes)
        return [location, np.minimum(value, 0.0), slope * (value < 0)]

    def variables(
        self, params: Array, rows: Covariates, times: list[Array], units: Array, density: bool
    ) -> list[Variable]:
        splines = [self._spline(params, rows, *at) for at in _evaluations(times, density)]
        return [Variable.of(rows.latency, params), *splines]

    def points(self, values: list[Any], times: list[Array]) -> list[Point]:
        location, *splines = values
        slope = splines[-1] if len(splines) > len(times) else None
        logs = [value * np.exp(-location) for value in splines[: len(times)]]

        def logpdf() -> Any:
            return logs[0] - location - np.log(times[0])

        return [_BoundedPoint(log, logpdf, slope) for log in logs]


def family_of(spline: Spline) -> SplineFamily:
    """The distribution of a spline whose knots are placed."""
    return {"time": TimeSpline, "bounded": BoundedSpline}.get(spline.scale, SplineFamily)(spline)
