"""Answers pooled over imputed data sets, on a scale that keeps their limits in range.

A value between two bounds pools as the logit of its place between them, and one with a lower bound
alone as the logarithm of its distance from it. A contrast pools on the scale of its test.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels.estimation.core import Array, quiet
from curemodels.inference.intervals import SCALES
from curemodels.inference.pooling import complete_df, rubin
from curemodels.prediction.predictor import Answer, Interaction, Predictor, Question


def _on_scale(values: Array, errors: Array, scale: str, df: float, alpha: float) -> Array:
    """The value, error, limits and p-value. At an end of the range, the plain scale serves."""
    mapping, plain = SCALES[scale], rubin(values, errors, df)
    mapped = rubin(mapping.forward(values), errors * mapping.slope(values), df)
    value, limits = mapping.backward(mapped.value), mapping.backward(mapped.limits(alpha))
    usual = [value, mapped.se / mapping.slope(value), *limits, mapped.pvalues()]
    at_end = [plain.value, plain.se, *plain.limits(alpha), np.nan * value]
    return np.where(np.isfinite(mapped.value), usual, at_end)


@dataclass
class PooledAnswer(Answer):
    """The answers of all fits to one question, by Rubin's rules."""

    parts: list[Answer]
    df: float  # if nothing were missing

    @cached_property
    def _range(self) -> Array:
        lows, highs = np.swapaxes([part.bounds() for part in self.parts], 0, 1)
        return np.array([lows.min(axis=0), highs.max(axis=0)])

    @quiet
    def _pooled(self, tables: list[Array], alpha: float) -> Array:
        """From each fit's table: the value, error, limits and p-value."""
        (values, errors, lowers, _), (low, high) = np.swapaxes(tables, 0, 1), self._range
        scales = np.select([np.isfinite(high), np.isfinite(low)], ["logit", "log"], "linear")
        scales = scales.astype(object)
        if contrasts := self.contrasts():
            scales[contrasts[0]] = contrasts[1]
        origin = np.where((scales == "logit") | (scales == "log"), low, 0.0)
        span = np.where((scales == "logit") & (high > low), high - low, 1.0)
        values, errors, found = (values - origin) / span, errors / span, np.empty((5, *low.shape))
        for scale in set(scales.ravel()):
            cells = scales == scale
            found[:, cells] = _on_scale(values[:, cells], errors[:, cells], scale, self.df, alpha)
        found[:4] *= span
        found[[0, 2, 3]] = np.clip(origin + found[[0, 2, 3]], low, high)
        endless = np.isposinf(found[0])  # no mean exists, so take the widest limits
        found[1, endless] = found[3, endless] = np.inf
        found[2, endless] = lowers.min(axis=0)[endless]
        return found

    def values(self) -> Array:
        return self._pooled([np.array([part.values()] * 4) for part in self.parts], 0.05)[0]

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        self._check_pointwise(simultaneous, "pooled", "Pooled predictions")
        return self._pooled([part.table(alpha) for part in self.parts], alpha)[:4]

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        self._check_pointwise(simultaneous, "pooled", "Pooled predictions")
        return self._pooled([part.band(alpha) for part in self.parts], alpha)[:4]

    def draws(self, count: int, rng: Any) -> Array:
        generator = np.random.default_rng(rng)
        each = [part.draws(-(-count // len(self.parts)), generator) for part in self.parts]
        return generator.permutation(np.vstack(each))[:count]

    def contrasts(self) -> tuple[Array, str] | None:
        return self.parts[0].contrasts()

    def pvalues(self) -> Array:
        rows, _ = self.contrasts() or ([], "")
        return self._pooled([part.table(0.05) for part in self.parts], 0.05)[4][rows]

    def interactions(self) -> dict[str, Interaction]:
        each, found = [part.interactions() for part in self.parts], {}
        for name, first in each[0].items():
            gaps = np.stack([own[name].gaps for own in each], axis=1)
            covariances = np.stack([own[name].covariances for own in each], axis=1)
            found[name] = Interaction(gaps, covariances, first.doubt, self.df)
        return found


class PooledPredictor(Predictor):
    """Answers from fits to imputed data sets."""

    def answer(self, question: Question) -> Answer:
        first, *others = parts = [question(fit) for fit in self.fits]
        for other in others:
            same_times = np.array_equal(other.request.quantity.at, first.request.quantity.at)
            if not (same_times and other.index.equals(first.index)):
                raise CureDataError("The fits' rows or levels differ. Give data, or values=[...].")
        return PooledAnswer(self.fit, first.request, first.index, parts, complete_df(self.fits))
