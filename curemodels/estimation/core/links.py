"""Links from the incidence predictor to the chance of being uncured, or to a mean count."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from curemodels._errors import listing
from curemodels.estimation.core.numerics import Array

_GRID = np.linspace(-12, 12, 193)


class Derivatives(NamedTuple):
    """A function's value and its first two derivatives."""

    value: Array
    slope: Array
    curvature: Array

    def log(self) -> "Derivatives":
        """The same for its logarithm."""
        slope = self.slope / self.value
        return Derivatives(np.log(self.value), slope, self.curvature / self.value - slope**2)


class Link:
    """The user's link: a statsmodels link object, or its inverse as a plain function."""

    name = "custom"

    def __init__(self, source: Any = None) -> None:
        self.source = source

    def __eq__(self, other: object) -> bool:
        """Whether both are the same function, however they were given."""
        if not isinstance(other, Link):
            return NotImplemented
        with np.errstate(all="ignore"):
            return bool(np.allclose(self.mean(_GRID), other.mean(_GRID), 1e-9, equal_nan=True))

    def __hash__(self) -> int:
        return 0

    def mean(self, predictor: Array) -> Array:
        """The inverse link."""
        return np.asarray(getattr(self.source, "inverse", self.source)(predictor), dtype=float)

    def complement(self, predictor: Array) -> Array:
        """One minus the mean."""
        return 1 - self.mean(predictor)

    def smooth(self, predictor: Array) -> Derivatives:
        """The mean and its derivatives."""
        value, h = self.mean(predictor), 1e-4
        up, down = self.mean(predictor + h), self.mean(predictor - h)
        exact = getattr(self.source, "inverse_deriv", None)
        slope = exact(predictor) if exact else (up - down) / (2 * h)
        # Where a link turns back, as a square does, a coefficient's sign would lose its meaning.
        rising = np.where(up < down, np.nan, value)
        return Derivatives(rising, slope, (up - 2 * value + down) / h**2)

    def logs(self, predictor: Array) -> tuple[Derivatives, Derivatives]:
        """The logarithms of the mean and of its complement."""
        mean = self.smooth(predictor)
        return mean.log(), Derivatives(1 - mean.value, -mean.slope, -mean.curvature).log()

    def start(self, mean: float) -> float:
        """Roughly, the predictor that gives this mean."""
        distance = np.abs(np.log(self.smooth(_GRID).value / mean))
        return float(_GRID[np.argmin(np.nan_to_num(distance, nan=np.inf))])


class _Logit(Link):
    name = "logit"

    def mean(self, predictor: Array) -> Array:
        return special.expit(predictor)

    def complement(self, predictor: Array) -> Array:
        return special.expit(-predictor)

    def logs(self, predictor: Array) -> tuple[Derivatives, Derivatives]:
        odds, is_likely = np.exp(-np.abs(predictor)), predictor > 0  # of the rarer outcome
        shared, total = np.log1p(odds), 1 + odds
        log_p, log_q = np.minimum(predictor, 0) - shared, -np.maximum(predictor, 0) - shared
        p, q = np.maximum(odds, is_likely) / total, np.maximum(odds, ~is_likely) / total
        curvature = -p * q
        return Derivatives(log_p, q, curvature), Derivatives(log_q, -p, curvature)


class _Probit(Link):
    name = "probit"

    def mean(self, predictor: Array) -> Array:
        return special.ndtr(predictor)

    def complement(self, predictor: Array) -> Array:
        return special.ndtr(-predictor)

    def logs(self, predictor: Array) -> tuple[Derivatives, Derivatives]:
        other = log_normal_cdf(-predictor)
        return log_normal_cdf(predictor), Derivatives(other.value, -other.slope, other.curvature)


class _CLogLog(Link):
    name = "cloglog"

    def mean(self, predictor: Array) -> Array:
        return -np.expm1(-np.exp(predictor))

    def complement(self, predictor: Array) -> Array:
        return np.exp(-np.exp(predictor))

    def logs(self, predictor: Array) -> tuple[Derivatives, Derivatives]:
        rate = np.exp(np.clip(predictor, -300, 100))
        slope = rate / np.expm1(rate)
        log_p = Derivatives(np.log(-np.expm1(-rate)), slope, slope * (1 - rate - slope))
        return log_p, Derivatives(-rate, -rate, -rate)


class _Exp(Link):
    name = "exp"

    def mean(self, predictor: Array) -> Array:
        return np.exp(predictor)

    def smooth(self, predictor: Array) -> Derivatives:
        value = np.exp(predictor)
        return Derivatives(value, value, value)


class _Softplus(Link):
    name = "softplus"

    def mean(self, predictor: Array) -> Array:
        return np.logaddexp(0, predictor)

    def smooth(self, predictor: Array) -> Derivatives:
        slope = special.expit(predictor)
        return Derivatives(self.mean(predictor), slope, slope * (1 - slope))


class Certain(Link):
    """Everyone has the event, whatever the predictor."""

    name = "none"

    def mean(self, predictor: Array) -> Array:
        return np.ones_like(predictor)

    def logs(self, predictor: Array) -> tuple[Derivatives, Derivatives]:
        zeros = np.zeros_like(predictor)
        return Derivatives(zeros, zeros, zeros), Derivatives(zeros - np.inf, zeros, zeros)


def log_normal_cdf(x: Array) -> Derivatives:
    """The logarithm of the standard normal distribution function."""
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    return Derivatives(special.log_ndtr(x), ratio, -ratio * (x + ratio))


PROBABILITY_LINKS: dict[str, Link] = {link.name: link for link in (_Logit(), _Probit(), _CLogLog())}
RATE_LINKS: dict[str, Link] = {link.name: link for link in (_Exp(), _Softplus())}


def resolve(link: Any, named: dict[str, Link]) -> Link:
    """The link with this name, or one that wraps the user's object."""
    if isinstance(link, str) and link in named:
        return named[link]
    if isinstance(link, type):
        link = link()
    if not (callable(link) or hasattr(link, "inverse")):
        raise ValueError(
            f"link must be one of {listing(named)}, a statsmodels link or a function, not {link!r}."
        )
    wrapped = Link(link)
    with np.errstate(all="ignore"):
        probe = wrapped.mean(np.array([0.5, 1.0, 1.5]))
    highest = 1 if named is PROBABILITY_LINKS else np.inf
    if not (0 < probe[0] < probe[1] < probe[2] < highest):
        raise ValueError(
            f"The inverse of link must increase and stay between 0 and {highest}, so that a "
            "positive coefficient means less cure; at 0.5, 1 and 1.5 it is "
            f"{listing(probe.tolist())}."
        )
    return next((known for known in named.values() if known == wrapped), wrapped)
