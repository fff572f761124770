"""Predictions pooled over imputed data sets, on a scale that keeps their limits in range."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, UnsupportedError
from curemodels._types import Seed
from curemodels.estimation.core import Array, quiet
from curemodels.formula.study import Study
from curemodels.inference.intervals import SCALES
from curemodels.inference.pooling import rubin
from curemodels.prediction.requests import Prediction, check_times, is_by_row

_CHANCES = ("cure", "survival", "latency", "expected", "overall")
_TIMES = ("quantile", "quantile_all", "time_to_cure", "mean")

Ask = Callable[[str], Sequence[Prediction]]  # each fit's answer to the request, for any ``which``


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
    at_end = [plain.value, plain.se, *plain.limits(alpha), np.nan * value]
    return np.where(np.isfinite(mapped.value), usual, at_end)


@quiet
def _table(
    parts: Sequence[Prediction],
    scales: Array,
    bounds: Array,
    df: float,
    alpha: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    if simultaneous:
        raise UnsupportedError("Pooled predictions have pointwise intervals only.")
    values, errors = np.array([(part.predicted, part.se) for part in parts]).swapaxes(0, 1)
    found, first = np.empty((5, len(scales))), parts[0].summary_frame()
    low, high = bounds
    origin = np.where((scales == "logit") | (scales == "log"), low, 0.0)
    span = np.where((scales == "logit") & (high > low), high - low, 1.0)
    values, errors = (values - origin) / span, errors / span
    for scale in set(scales):
        rows = scales == scale
        found[:, rows] = _pooled(values[:, rows], errors[:, rows], scale, df, alpha)
    found[:4] *= span
    found[[0, 2, 3]] = np.clip(origin + found[[0, 2, 3]], low, high)
    if (endless := np.isposinf(found[0])).any():  # no mean exists, so take the widest limits
        lower = np.min([part.conf_int(alpha)["ci_lower"] for part in parts], axis=0)
        found[[1, 3]] = np.where(endless, np.inf, found[[1, 3]])
        found[2, endless] = lower[endless]
    return pd.DataFrame(found[:4].T, first.index, first.columns).assign(pvalue=found[4])


def _without_tests(*arguments: Any) -> pd.DataFrame:
    return _table(*arguments).drop(columns="pvalue")


def _draws(parts: Sequence[Prediction], count: int, rng: Seed) -> Array:
    generator = np.random.default_rng(rng)
    each = [part.draws(-(-count // len(parts)), generator) for part in parts]
    return generator.permutation(np.vstack(each))[:count]


def given_times(studies: Sequence[Study], given: Any, data: Any) -> Array | None:
    """The time that each row is known to reach in every data set, or one time for all."""
    if given is None:
        return None
    if not is_by_row(given):
        return check_times(given, "given", studies[0])
    return np.asarray(np.min([study.given_by_row(given, data) for study in studies], axis=0))


def _bounds(
    ask: Ask, which: str, parts: Sequence[Prediction], given: Array | None, force: float
) -> Array:
    """The least and the greatest value that each prediction can have.

    ``force`` is the rate of discount, per unit of time.
    """
    index, values = parts[0].predicted.index, np.array([part.predicted for part in parts])
    start = np.zeros(len(index)) if given is None else given.repeat(len(index) // len(given))
    low, high = np.zeros(len(index)), np.full(len(index), 1.0 if which in _CHANCES else np.inf)
    if which in _TIMES:
        low = start
    elif which == "overall":
        high = np.max([part.predicted for part in ask("expected")], axis=0)
    elif which in ("rmst", "life_expectancy", "years_lost"):
        if index.nlevels > 1 and index.names[-1] == "time":
            high = index.get_level_values(-1).to_numpy(dtype=float)
        low = np.minimum(high, start)
        if which != "rmst":  # years lived and years lost add up to the general population's
            lived = -np.expm1(-force * low) / force if force else low
            other = ask("years_lost" if which == "life_expectancy" else "life_expectancy")
            whole = (values + np.array([part.predicted for part in other])).max(axis=0)
            low, high = (lived, whole) if which == "life_expectancy" else (0 * low, whole - lived)
    return np.array([low, high])


def pooled_prediction(
    ask: Ask,
    which: str,
    df: float,
    contrast: str | None = None,
    given: Array | None = None,
    force: float = 0.0,
) -> Prediction:
    """Pool the same request of each fit. With a ``contrast``, they are from ``get_margeff``.

    A value between two bounds pools as the logit of its place between them, and one with a lower
    bound alone as the logarithm of its distance from it.
    """
    parts = ask(which)
    index, is_chance = parts[0].predicted.index, which in _CHANCES
    if not all(part.predicted.index.equals(index) for part in parts):
        raise CureDataError("The fits' rows or levels differ. Give data, or values=[...].")
    bounds = _bounds(ask, which, parts, given, force)
    scales = np.where(np.isfinite(bounds[1]), "logit", "log").astype(object)
    if given is None and not contrast and any((part.predicted < 0).any() for part in parts):
        scales[:], bounds[0] = "linear", -np.inf
    pvalues = None
    if contrast:
        tested = parts[0].pvalues.index
        rows = slice(len(index) - len(tested), None)
        scales[rows] = "log" if contrast == "ratio" else "difference" if is_chance else "linear"
        width = len(index) - 2 * len(tested)  # the rows of one level
        levels = bounds[1, : rows.start].reshape(-1, width)
        least, most = -np.tile(levels[0], len(levels) - 1), levels[1:].ravel()
        bounds[:, rows] = [[0.0], [np.inf]] if contrast == "ratio" else [least, most]
        pvalues = _table(parts, scales, bounds, df, 0.05)["pvalue"].iloc[rows].set_axis(tested)
    return Prediction(
        partial(_without_tests, parts, scales, bounds, df), partial(_draws, parts), pvalues=pvalues
    )
