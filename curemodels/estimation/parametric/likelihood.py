"""The parametric log-likelihood, under any censoring, delayed entry and a background hazard."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from curemodels.estimation.core import Array, Sample, chunks
from curemodels.estimation.core.curves import RegressionCurves
from curemodels.estimation.core.information import Expansion
from curemodels.estimation.core.links import Link
from curemodels.estimation.core.newton import Objective
from curemodels.estimation.parametric.distributions import Distribution
from curemodels.estimation.parametric.jet import Jet, apply


class _Uncured:
    """A population's log survival and log density, from those of the family. Nobody is cured."""

    def __init__(self, link: Link, predictor: Jet) -> None:
        pass

    def logsf(self, logsf: Any) -> Any:
        return logsf

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return logpdf

    def log_between(self, earlier: Any, later: Any) -> Any:
        """The log of the fall in survival between two times."""
        return earlier + np.log(-np.expm1(later - earlier))


class _Mixture(_Uncured):
    def __init__(self, link: Link, predictor: Jet) -> None:
        logs: list[Any] = [predictor.through(part) for part in link.logs(predictor.value)]
        self.log_p, self.log_q = logs

    def logsf(self, logsf: Any) -> Any:
        return np.logaddexp(self.log_q, self.log_p + logsf)

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return self.log_p + logpdf

    def log_between(self, earlier: Any, later: Any) -> Any:
        return self.log_p + super().log_between(earlier, later)


class _Promotion(_Uncured):
    def __init__(self, link: Link, predictor: Jet) -> None:
        self.rate = apply(link.smooth, predictor)

    def logsf(self, logsf: Any) -> Any:
        return self.rate * np.expm1(logsf)

    def logpdf(self, logpdf: Any, logsf: Callable[[], Any]) -> Any:
        return np.log(self.rate) + logpdf + self.logsf(logsf())

    def log_between(self, earlier: Any, later: Any) -> Any:
        fall = self.rate * np.exp(super().log_between(earlier, later))
        return self.logsf(earlier) + np.log(-np.expm1(-fall))


_KINDS = {"mixture": _Mixture, "promotion": _Promotion, "uncured": _Uncured}


class Likelihood(Objective):
    """The log-likelihood, as a sum over pieces: blocks of rows with the same kind of term."""

    def __init__(
        self, dist: Distribution, kind: str, link: Link, units: Array, sample: Sample
    ) -> None:
        self.dist, self.kind, self.link, self.units = dist, kind, link, units
        self.unit = float(sample.weights.mean())
        self.reach = np.append(sample.reach, np.ones(len(dist.shapes)))
        zeros = np.zeros(len(sample))
        entry = zeros if sample.entry is None else sample.entry
        lower = np.maximum(entry, zeros if sample.lower is None else sample.lower)
        sample = replace(sample, entry=entry, lower=lower)
        groups = {
            self._censored: (sample.status == 0) & (sample.time > 0),
            self._exact: sample.status == 1,
            self._interval: (sample.status == 2) & (lower > 0),
            self._left: (sample.status == 2) & (lower == 0),
            self._entry: entry > 0,
        }
        self.pieces = [
            (term, rows[part], sample.take(rows[part]))
            for term, mask in groups.items()
            for rows in [np.flatnonzero(mask)]
            for part in chunks(len(rows), 4096)
        ]

    def _logsf(self, time: Any, family: list[Jet]) -> Any:
        return self.dist.logsf(time, *family)

    def _censored(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return kind.logsf(self._logsf(rows.time, family))

    def _entry(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return -kind.logsf(self._logsf(rows.entry, family))

    def _exact(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        density = kind.logpdf(
            self.dist.logpdf(rows.time, *family), lambda: self._logsf(rows.time, family)
        )
        if rows.background is None:
            return density
        return np.logaddexp(density, np.log(rows.background) + self._censored(rows, kind, family))

    def _left(self, rows: Sample, kind: _Uncured, family: list[Jet], earlier: Any = 0.0) -> Jet:
        later = self._logsf(rows.time, family)
        chance = kind.log_between(earlier, later)
        if rows.background is None:
            return chance
        # The event may also be the background's, whose hazard is taken as constant in the interval.
        other = np.log(-np.expm1(-rows.background * (rows.time - rows.lower)))
        return np.logaddexp(chance, other + kind.logsf(later))

    def _interval(self, rows: Sample, kind: _Uncured, family: list[Jet]) -> Jet:
        return self._left(rows, kind, family, self._logsf(rows.lower, family))

    def _terms(self, point: Array) -> Iterator[tuple[Array, Sample, Jet, list[Array]]]:
        """Each piece's rows, its log-likelihood, and the design of each variable in it."""
        for term, positions, rows in self.pieces:
            _, incidence, location, shapes = RegressionCurves.split(point, rows.covariates)
            predictor, place, *others = Jet.variables([incidence[:, 0], location[:, 0], *shapes])
            family = [place, *(s * unit for s, unit in zip(others, self.units, strict=True))]
            found = term(rows, _KINDS[self.kind](self.link, predictor), family)
            yield positions, rows, found, [rows.x, rows.z, *[np.ones((1, len(rows)))] * len(shapes)]

    def expand(self, point: Array) -> Expansion:
        value, gradient, block = 0.0, np.zeros(len(point)), np.zeros((len(point), len(point)))
        for _, rows, term, designs in self._terms(point):
            variable = np.repeat(np.arange(len(designs)), [len(design) for design in designs])
            weighted = np.vstack(designs) * rows.weights
            value += rows.weights @ term.value
            gradient += (weighted * term.gradient[variable]).sum(axis=1)
            block -= np.vstack(
                [d @ (weighted * h[variable]).T for d, h in zip(designs, term.hessian, strict=True)]
            )
        return Expansion(float(value), gradient, (block + block.T) / 2)

    def by_row(self, point: Array, count: int) -> tuple[Array, Array]:
        """Each row's log-likelihood and score, before weighting."""
        values, scores = np.zeros(count), np.zeros((count, len(point)))
        for positions, _, term, designs in self._terms(point):
            values[positions] += term.value
            scores[positions] += np.vstack(
                [d * g for d, g in zip(designs, term.gradient, strict=True)]
            ).T
        return values, scores
