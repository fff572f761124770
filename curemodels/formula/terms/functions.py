"""The functions that a formula may call without an import.

`BUILT_IN` has them by name: patsy's own, a few of NumPy's, and R's ``factor``, ``strata``,
``offset``, ``poly`` and ``ns``. The last two are patsy's *stateful transforms*: ``memorize_chunk``
takes their constants from the rows of the fit, and ``transform`` applies those to any rows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from scipy.interpolate import BSpline

from curemodels.estimation.core.split import MAX_CELLS
from curemodels.formula.frames.labels import as_text
from curemodels.formula.terms.smooth import Smooth

MAX_COLUMNS = 2_000  # a fit inverts a matrix of this order; more is mostly an ID used as a factor
MAX_LEVELS = 5_000  # of a factor that is kept as codes; its covariance still has this order


@dataclass
class Coded:
    """What ``C(...)`` returns: values that are to be a factor, and how to code them."""

    data: Any
    contrast: Any = None
    levels: Any = None


def factor(x: Any, levels: Any = None, labels: Any = None) -> Coded:
    """R's ``factor``. The first of ``levels`` is the reference, and ``labels`` renames them."""
    if labels is None:
        return Coded(x, None, levels)
    column = pd.Series(x).astype(object)
    levels = sorted(column.dropna().unique()) if levels is None else list(levels)
    if len(labels) != len(levels):
        raise ValueError(f"there are {len(labels)} labels for the {len(levels)} levels {levels}")
    names = dict(zip(levels, labels, strict=True))
    return Coded(column.map(lambda value: names.get(value, value)), None, list(labels))


def strata(*columns: Any) -> Coded:
    """A level for each combination of values."""
    if len(columns) == 1:
        return columns[0] if isinstance(columns[0], Coded) else Coded(columns[0])
    plain = [np.asarray(column.data if isinstance(column, Coded) else column) for column in columns]
    codes, found = pd.factorize(pd.MultiIndex.from_arrays(plain), sort=True)
    names = [", ".join(map(as_text, values)) for values in found]
    return Coded(pd.Series(pd.Categorical.from_codes(codes, names)))


class _Polynomial:
    """R's ``poly``: orthonormal on the rows of the fit, by the three-term recurrence."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, dtype=float)
        if not isinstance(degree, int | np.integer) or not 0 < degree < len(np.unique(x)):
            raise ValueError("the degree must be a whole number below the count of distinct values")
        self.centres, self.norms = np.zeros(degree), np.full(degree + 1, np.sqrt(len(x)))
        before, current = np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])
        for k in range(0 if raw else degree):
            self.centres[k] = x @ current**2
            following = (x - self.centres[k]) * current - self.norms[k] * before
            self.norms[k + 1] = np.linalg.norm(following)
            before, current = current, following / self.norms[k + 1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        if raw:
            return np.asarray(x[:, None] ** np.arange(1, degree + 1))
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            following = (x - centre) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(following / self.norms[k + 1])
        return np.column_stack(columns[2:])


class _NaturalSpline:
    """R's ``ns``: cubic B-splines that are straight beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        x = np.asarray(x, dtype=float)
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            if df is not None and (not isinstance(df, int | np.integer) or df < 1 + intercept):
                raise ValueError(f"df must be a whole number of at least {1 + intercept}")
            shares = np.linspace(0, 1, 2 if df is None else df + 1 - intercept)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.ravel(knots).astype(float))
        if not (np.diff([low, *inner, high]) > 0).all():
            raise ValueError(
                f"the knots {inner[:8].tolist()} must differ, and lie between {low:g} and "
                f"{high:g}; use a smaller df, or give knots=[...]"
            )
        self.knots = np.concatenate([[low] * 4, inner, [high] * 4])

    def memorize_finish(self) -> None:
        pass

    def transform(
        self, x: Any, df: Any = None, knots: Any = None, intercept: bool = False, **_: Any
    ) -> np.ndarray:
        x, ends = np.asarray(x, dtype=float), self.knots[[0, -1]]
        basis = np.eye(len(self.knots) - 4)[:, 0 if intercept else 1 :]
        bends = BSpline(self.knots, basis, 3)(ends, 2)
        spline = BSpline(self.knots, basis @ np.linalg.qr(bends.T, "complete")[0][:, 2:], 3)
        inside = np.clip(x, *ends)
        return np.asarray(spline(inside) + (x - inside)[:, None] * spline(inside, 1))


PATSY_NAMES = frozenset(patsy.builtins.__all__)
BUILT_IN: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in PATSY_NAMES},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    "C": Coded,
    "np": np,
    "pd": pd,
    "factor": factor,
    "as_factor": factor,
    "strata": strata,
    "offset": lambda x: x * 1,
    "poly": patsy.stateful_transform(_Polynomial),
    "ns": patsy.stateful_transform(_NaturalSpline),
    "s": patsy.stateful_transform(Smooth),
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
}


BASES = ("bs", "cr", "cc", "te", "ns", "poly", "s")  # the functions that give several columns


def check_width(function: Any, args: tuple[Any, ...], keywords: Mapping[str, Any]) -> None:
    """Refuse a basis that would be too large, before it is built."""
    if function is BUILT_IN["te"]:
        width = math.prod(np.shape(basis)[1] for basis in args if np.ndim(basis) == 2)
    else:
        sizes = [*args[1:2], *map(keywords.get, ("df", "degree", "k"))]
        counts = [int(size) for size in sizes if isinstance(size, int | float | np.number)]
        width = max([*counts, np.size(keywords.get("knots", 0))])
    rows = len(args[0]) if args and hasattr(args[0], "__len__") else 1
    if width > MAX_COLUMNS or width * rows > MAX_CELLS:
        raise ValueError(
            f"it would have {width:,.0f} columns, and the limit is {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells; ask for a few, such as 4"
        )
