"""Predictions pooled over imputed data sets, on a scale that keeps their limits in range."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError
from curemodels._types import Seed
from curemodels.estimation.core import Array, quiet
from curemodels.inference.intervals import SCALES
from curemodels.inference.pooling import rubin
from curemodels.prediction.requests import Prediction

_CHANCES = ("cure", "survival", "latency", "expected", "overall")
_RANGES = {"logit": (0, 1), "log": (0, np.inf), "difference": (-1, 1), "linear": (-np.inf, np.inf)}


@quiet
def _pooled(values: Array, errors: Array, scale: str, df: float, alpha: float) -> Array:
    """The value, error, limits and p-value. At an end of the range, the plain scale serves."""
    mapping = SCALES[scale]
    mapped, plain = (
        rubin(mapping.forward(values), errors * mapping.slope(values), df),
        rubin(values, errors, df),
    )
    value = mapping.backward(mapped.value)
    usual = [
        value,
        mapped.se / mapping.slope(value),
        *mapping.backward(mapped.limits(alpha)),
        mapped.pvalues(),
    ]
    at_end = [plain.value, plain.se, *plain.limits(alpha).clip(*_RANGES[scale]), np.nan * value]
    return np.where(np.isfinite(mapped.value), usual, at_end)


def _table(
    parts: Sequence[Prediction], scales: Array, df: float, alpha: float, simultaneous: bool = False
) -> pd.DataFrame:
    if simultaneous:
        raise UnsupportedError("Pooled predictions have pointwise intervals only.")
    values, errors = np.array([(part.predicted, part.se) for part in parts]).swapaxes(0, 1)
    found, first = np.empty((5, len(scales))), parts[0].summary_frame()
    for scale in set(scales):
        rows = scales == scale
        found[:, rows] = _pooled(values[:, rows], errors[:, rows], scale, df, alpha)
    return pd.DataFrame(found[:4].T, first.index, first.columns).assign(pvalue=found[4])


def _without_tests(*arguments: Any) -> pd.DataFrame:
    return _table(*arguments).drop(columns="pvalue")


def _draws(parts: Sequence[Prediction], count: int, rng: Seed) -> Array:
    generator = np.random.default_rng(rng)
    each = [part.draws(-(-count // len(parts)), generator) for part in parts]
    return generator.permutation(np.vstack(each))[:count]


def pooled_prediction(
    parts: Sequence[Prediction], which: str, df: float, contrast: str | None = None
) -> Prediction:
    """Pool the same request of each fit. With a ``contrast``, they are from ``get_margeff``."""
    index, is_chance = parts[0].predicted.index, which in _CHANCES
    if not all(part.predicted.index.equals(index) for part in parts):
        raise CureDataError("The fits' rows or levels differ. Give data, or values=[...].")
    is_negative = any((part.predicted < 0).any() and not contrast for part in parts)
    scales = np.full(
        len(index), "logit" if is_chance else "linear" if is_negative else "log", object
    )
    pvalues = None
    if contrast:
        tested = parts[0].pvalues.index
        rows = slice(len(index) - len(tested), None)
        scales[rows] = "log" if contrast == "ratio" else "difference" if is_chance else "linear"
        pvalues = _table(parts, scales, df, 0.05)["pvalue"].iloc[rows].set_axis(tested)
    return Prediction(
        partial(_without_tests, parts, scales, df), partial(_draws, parts), pvalues=pvalues
    )
