"""``s(x, k)``: a natural cubic spline, whose penalty is the integral of its squared curvature.

The k knots are at quantiles of the distinct values. The constant is left to the intercept, and the
other k - 1 columns are those of Demmler and Reinsch: centred and orthonormal over the rows of the
fit, with a diagonal penalty. The first is the straight line, which is free, and each later one
bends more. A penalty of any size is then harmless to the arithmetic.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

_KNOTS, _MOST_KNOTS = 10, 100
_NEAREST = 1e-7  # of the range; knots any nearer put the curvature beyond double precision


def _knots(x: np.ndarray, k: Any) -> np.ndarray:
    if not isinstance(k, int | np.integer) or not 3 <= k <= _MOST_KNOTS:
        raise ValueError(f"k must be a whole number from 3 to {_MOST_KNOTS}, as in k={_KNOTS}")
    if not np.isfinite(x).all():
        raise ValueError("some values are infinite or undefined; set those to missing")
    if len(values := np.unique(x)) < k:
        remedy = f"write k={len(values)} or less" if len(values) > 2 else "write it without s()"
        raise ValueError(f"it has {len(values)} distinct values, too few for k={k}; {remedy}")
    knots = np.quantile(values, np.linspace(0, 1, k))
    if np.diff(knots).min() < _NEAREST * np.ptp(knots):
        raise ValueError(
            "most values lie in a tiny part of their range; correct any outliers, or take logs"
        )
    return np.asarray(knots)


def _curves(knots: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """At x, the splines with these heights at the knots. They are straight beyond the ends."""
    spline, inside = CubicSpline(knots, heights, bc_type="natural"), x.clip(knots[0], knots[-1])
    found, is_beyond = spline(inside), x != inside
    found[is_beyond] += (x - inside)[is_beyond, None] * spline(inside[is_beyond], 1)
    return np.asarray(found)


class Smooth:
    """A stateful transform. It learns the knots, and each column's heights there and roughness."""

    def memorize_chunk(self, x: Any, k: Any = _KNOTS, *more: Any, **others: Any) -> None:
        usage = "s() takes one variable and a number of knots, as in s(x, k=10)"
        if "by" in others:
            raise ValueError(
                "s() has no by=; for a curve in each group, write C(g) * ns(x, df=3), or for a "
                "slope of a number g that changes with x, g * ns(x, df=3)"
            )
        if others:
            raise ValueError(f"{usage}; leave out {', '.join(f'{name}=' for name in others)}")
        if more or np.ndim(k) or np.ndim(x) != 1:
            raise ValueError(f"{usage}; for two variables, write s(x) + s(z)")
        x = np.asarray(x, dtype=float)
        self.knots = _knots(x, k)
        # On a range of one, so that the variable's unit changes nothing.
        knots, x = ((v - self.knots[0]) / np.ptp(self.knots) for v in (self.knots, x))
        # Splines by their second derivatives at the inner knots, which are linear in between.
        gaps, inner = np.diff(knots), np.eye(k)[:, 1:-1]
        penalty = np.diag(gaps[:-1] + gaps[1:]) / 3
        penalty += (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
        differences = np.diff(np.diff(np.eye(k), axis=0) / gaps[:, None], axis=0)
        bent = inner @ np.linalg.solve(differences @ inner, penalty)
        heights = np.column_stack([np.ones(k), knots, inner])
        # With these heights the columns are orthonormal, and the first two span the lines.
        upper = np.linalg.qr(_curves(knots, heights, x), "r") / np.sqrt(len(x))
        heights = heights @ np.linalg.inv(upper)
        mapped = upper[2:, 2:] @ bent[1:-1] @ np.linalg.inv(linalg.cholesky(penalty))
        directions, sizes, _ = np.linalg.svd(mapped)
        heights = np.column_stack([heights[:, 1], heights[:, 2:] @ directions])
        self.heights = heights * np.where(heights[-1] < 0, -1, 1)
        self.roughness = np.append(0.0, sizes**-2.0)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, k: Any = None) -> np.ndarray:
        return _curves(self.knots, self.heights, np.asarray(x, dtype=float))

    @classmethod
    def restored(cls, learnt: Mapping[str, Mapping[str, Any]]) -> "Smooth":
        """The spline of a smooth term, from what its expression learnt."""
        spline = cls()
        vars(spline).update(next(state for state in learnt.values() if "roughness" in state))
        return spline


def penalty_of(learnt: Mapping[str, Mapping[str, Any]]) -> np.ndarray:
    """The penalty of a smooth term, from the same."""
    return np.diag(Smooth.restored(learnt).roughness)
