"""Distributions of the time to the event. Their formulas work on arrays and on jets alike."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from curemodels._errors import listing
from curemodels.estimation.core import Array
from curemodels.estimation.parametric import special as stable
from curemodels.estimation.parametric.family import Distribution
from curemodels.estimation.parametric.jet import apply, differenced

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Exponential(Distribution):
    """Mean exp(location)."""

    name = "exponential"
    is_proportional = True

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return -time * np.exp(-location)

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return self.logsf(time, location) - location

    def start(self, mean: float, spread: float) -> list[float]:
        return [mean + np.euler_gamma]


class Weibull(Distribution):
    """Survival exp(-(t / exp(location)) ** shape)."""

    name, shapes, special_cases = "weibull", ("log_shape",), ("exponential",)
    is_proportional = True

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return -np.exp((np.log(time) - location) * np.exp(shapes[0]))

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = (np.log(time) - location) * np.exp(shapes[0])
        return w - np.exp(w) + (shapes[0] - np.log(time))

    def start(self, mean: float, spread: float) -> list[float]:
        return [mean + 0.45 * spread, np.log(1.28 / spread)]


class LogNormal(Distribution):
    """Log time is normal with mean location and standard deviation sigma."""

    name, shapes = "lognormal", ("log_sigma",)

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return special.log_ndtr((location - np.log(time)) * np.exp(-shapes[0]))

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = (np.log(time) - location) * np.exp(-shapes[0])
        return -0.5 * w * w - (shapes[0] + np.log(time) + _LOG_ROOT_2PI)

    def start(self, mean: float, spread: float) -> list[float]:
        return [mean, np.log(spread)]


class LogLogistic(Distribution):
    """Survival 1 / (1 + (t / exp(location)) ** shape)."""

    name, shapes = "loglogistic", ("log_shape",)

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return -np.logaddexp(0.0, (np.log(time) - location) * np.exp(shapes[0]))

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = (np.log(time) - location) * np.exp(shapes[0])
        return w - 2 * np.logaddexp(0.0, w) + (shapes[0] - np.log(time))

    def start(self, mean: float, spread: float) -> list[float]:
        return [mean, np.log(1.81 / spread)]


class Gamma(Distribution):
    """Scale exp(location)."""

    name, shapes, special_cases = "gamma", ("log_shape",), ("exponential",)

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = np.log(time) - location
        return differenced(lambda w, s: stable.log_gamma_tail(np.exp(s), w, True), w, shapes[0])

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w, shape = np.log(time) - location, np.exp(shapes[0])
        return shape * w - np.exp(w) - (special.gammaln(shape) + np.log(time))

    def start(self, mean: float, spread: float) -> list[float]:
        shape = (1 + np.sqrt(1 + 2 * spread**2)) / (2 * spread**2)
        return [mean - special.digamma(shape), np.log(shape)]


class GeneralisedGamma(Distribution):
    """Prentice's form: lognormal at Q = 0, Weibull at Q = 1 and gamma at Q = sigma."""

    name, shapes = "gengamma", ("log_sigma", "Q")
    special_cases = ("exponential", "weibull", "lognormal", "gamma")

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = (np.log(time) - location) * np.exp(-shapes[0])
        return differenced(stable.log_gengamma_survival, w, shapes[1])

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        w = (np.log(time) - location) * np.exp(-shapes[0])
        constant = shapes[0] + apply(stable.stirling_error, shapes[1]) + _LOG_ROOT_2PI
        remainder = apply(partial(stable.exp_remainder, 2), shapes[1] * w)
        return -w * w * remainder - (constant + np.log(time))

    def start(self, mean: float, spread: float) -> list[float]:
        return [mean + 0.25 * spread, np.log(0.94 * spread), 0.5]


class Gompertz(Distribution):
    """Hazard exp(location + shape * t)."""

    name, shapes, special_cases = "gompertz", ("shape",), ("exponential",)
    is_proportional = True
    meaning = "Log hazard ratios. A positive coefficient means earlier events."
    ratio = "hazard ratios"

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        growth = apply(partial(stable.exp_remainder, 1), shapes[0] * time)  # (exp(x) - 1) / x
        return -np.exp(location) * (time * growth)

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return location + shapes[0] * time + self.logsf(time, location, *shapes)

    def start(self, mean: float, spread: float) -> list[float]:
        return [-mean - np.euler_gamma, 0.1 * np.exp(-mean - spread**2)]

    def shape_units(self, time_unit: float) -> Array:
        return np.array([1 / time_unit])


class UserDistribution(Distribution):
    """The user's object, with derivatives by central differences."""

    meaning = "Effects on the location of your distribution."
    ratio = None

    def __init__(self, source: Any) -> None:
        self.source = source
        self.name = str(getattr(source, "name", type(source).__name__))
        self.shapes = tuple(getattr(source, "shapes", ()))

    def logsf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return differenced(partial(self.source.logsf, time), location, *shapes)

    def logpdf(self, time: Array, location: Any, *shapes: Any) -> Any:
        return differenced(partial(self.source.logpdf, time), location, *shapes)

    def start(self, mean: float, spread: float) -> list[float]:
        return list(getattr(self.source, "start", super().start)(mean, spread))


DISTRIBUTIONS = {
    family.name: family()
    for family in (Exponential, Weibull, LogNormal, LogLogistic, Gamma, GeneralisedGamma, Gompertz)
}


def resolve(dist: Any) -> Distribution:
    """The family with this name, or one that wraps the user's object."""
    if isinstance(dist, str) and dist in DISTRIBUTIONS:
        return DISTRIBUTIONS[dist]
    source = dist() if isinstance(dist, type) else dist
    if not (hasattr(source, "logsf") and hasattr(source, "logpdf")) or hasattr(source, "rvs"):
        raise ValueError(
            f"dist must be one of {listing(DISTRIBUTIONS, 7)}, Spline(...), or an object with the "
            "methods logsf(time, location, *shapes) and logpdf(time, location, *shapes); not "
            f"{dist!r}."
        )
    return UserDistribution(source)
