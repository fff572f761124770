"""What only the kernel models predict: the curve of censoring, and the single index."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from curemodels.estimation.core import Array
from curemodels.estimation.core.curves import LinearForm, Sizes
from curemodels.inference.fit import Fit
from curemodels.prediction.quantities import Quantity


class Censoring(Quantity):
    """The chance of still being followed, had the event not come."""

    which, title, axis = "censoring", "still followed", "Chance of still being followed"
    undefined = "nobody like these subjects is followed as long as the given time"

    def value(self, curves: Any) -> Array:
        return np.asarray(
            curves.censoring(self._later(self._times)) / curves.censoring(self._start)
        )

    def forms(self, curves: Any, value: Array) -> Iterator[LinearForm]:
        times = self._later(self._times)
        moving = (times > self._start) / curves.censoring(self._start)
        slopes = np.stack([-value * moving, moving], axis=-1)
        yield LinearForm(np.zeros_like(value), self._from_start(times), slopes, "censoring")

    def limits_at_boundary(
        self, curves: Any, sizes: Sizes, table: Array, alpha: float
    ) -> tuple[Array, Array]:
        """Clopper and Pearson's upper limit, as for survival."""
        size = np.where(table[0] == 0, sizes.at_zero, sizes.start) * curves.censoring(self._start)
        return table[2], np.maximum(table[3], 1 - (alpha / 2) ** (1 / size))


class Index(Quantity):
    """Each index x'β, in the units of its first term. It needs no curves."""

    which, columns, is_chance, can_average = "index", "", False, False

    @staticmethod
    def labels(fit: Fit) -> pd.Index | None:
        """The names of the indices, if there are several."""
        return pd.Index(list(fit.blocks), name="index") if len(fit.blocks) > 1 else None


def sizes_behind(quantity: Quantity, curves: Any) -> Sizes | None:
    """The numbers of subjects behind the curve that a quantity reads."""
    found = curves.censoring_sizes() if isinstance(quantity, Censoring) else curves.sizes()
    return cast(Sizes | None, found)


def along_index(fit: Fit, values: Array) -> Any:
    """Subjects whose one index has these values: all but its first term are zero."""
    zero, anchor = fit.study.at_zero(), np.flatnonzero(fit.estimate.params == 1)[0]
    z = np.repeat(zero.z, len(values), axis=1)
    z[anchor] += values
    return replace(zero.take(np.zeros(len(values), dtype=int)), z=z)
