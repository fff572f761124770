"""What the public functions take."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Tabular(Protocol):
    """A polars frame, an Arrow table or the like."""

    @property
    def columns(self) -> Any: ...


class InverseLink(Protocol):
    """A link object, such as those of statsmodels."""

    def inverse(self, z: np.ndarray, /) -> np.ndarray: ...


class Family(Protocol):
    """A distribution of the user's own."""

    logsf: Callable[..., np.ndarray]
    logpdf: Callable[..., np.ndarray]


Data = pd.DataFrame | pd.Series | Tabular | Mapping[str, Any] | Sequence[Any] | np.ndarray
Values = ArrayLike | pd.Series | pd.DataFrame
ColumnLike = str | ArrayLike | pd.Series
Times = ArrayLike | datetime.timedelta | Sequence[datetime.timedelta]
Seed = int | np.random.Generator | None
Namespace = int | Mapping[str, Any]
LinkLike = str | InverseLink | Callable[..., Any]
Bandwidth = str | ArrayLike | Mapping[str, float]
Constraints = str | ArrayLike | tuple[ArrayLike, ArrayLike]


class _Unstated(str):
    """A default that can be told from the same word, typed by the user."""


UNSTATED: str = _Unstated("frequency")  # the default weight_type


# Matplotlib is loaded only when something is drawn.
if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:
    Axes = Figure = Any
