"""The one predictor: a question is put to each fit, and their answers become one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from curemodels._capabilities import refusal
from curemodels.estimation.core import Array
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import whitened
from curemodels.inference.pooling import joint_test
from curemodels.prediction.requests import Request


class Interaction(NamedTuple):
    """For each column, k differences between the contrasts of subgroups."""

    gaps: Array  # (columns, k); over imputations, (columns, imputations, k)
    covariances: Array  # (columns, k, k), or likewise
    doubt: str
    complete_df: float = np.inf  # if nothing were missing

    def pvalues(self) -> Array:
        """Wald's test that all k are zero; over imputations, the test D1."""
        columns = zip(self.gaps, self.covariances, strict=True)
        return np.array([_wald(*each, self.complete_df) for each in columns])


def _wald(gaps: Array, covariance: Array, complete_df: float) -> float:
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    if not (np.isfinite(gaps).all() and np.isfinite(covariance).all() and (variances > 0).all()):
        return np.nan
    if gaps.ndim > 1:
        statistic, count, df = joint_test(gaps, covariance, complete_df)
        return float(special.fdtrc(count, df, statistic))
    white = whitened(gaps, covariance, 1e-8)  # less is the rounding of a repeated difference
    return float(special.chdtrc(len(white), white @ white))


@dataclass
class Answer:
    """What a fit says of some rows, which are subjects or averages. Each method computes anew.

    Arrays end in the shape (rows, columns), where the columns are the request's times or shares.
    """

    fit: Fit
    request: Request
    index: pd.Index  # of the rows

    def values(self) -> Array:
        """The predictions."""
        raise NotImplementedError

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        """The predictions, errors, lower and upper limits, along a first axis."""
        raise NotImplementedError

    def frame(self, alpha: float, simultaneous: bool = False) -> pd.DataFrame:
        """`table`, with its labels."""
        return self.request.frame(self.index, self.table(alpha, simultaneous))

    def band(self, alpha: float, simultaneous: bool = False) -> Array:
        """`table` as exactly as a figure needs it; or the predictions alone, if there is none."""
        raise NotImplementedError

    def _check_pointwise(self, simultaneous: bool, trait: str, asked: str) -> None:
        """Refuse a simultaneous band, which an answer with this trait does not have."""
        if simultaneous:
            self.fit.traits.plus([trait]).require("band", asked)

    def draws(self, count: int, rng: Any) -> Array:
        """The predictions of drawn fits, flattened to one row for each."""
        raise NotImplementedError

    def bounds(self) -> Array:
        """The least and the greatest value that each prediction can have."""
        raise NotImplementedError

    def contrasts(self) -> tuple[Array, str] | None:
        """Which rows are contrasts, and the scale on which they are tested; None for subjects."""
        return None

    def pvalues(self) -> Array:
        """Each contrast's test of no effect."""
        return np.empty(0)

    def interactions(self) -> dict[str, Interaction]:
        """By each column that makes subgroups, how their contrasts differ."""
        return {}


Question = Callable[[Fit], Answer]


@dataclass(frozen=True)
class Predictor:
    """Answers questions from one fit. A subclass combines the answers of several."""

    fits: tuple[Fit, ...]

    @property
    def fit(self) -> Fit:
        """The first fit, which labels tables and figures."""
        return self.fits[0]

    def of_cause(self, cause: Any, given: Any = None) -> "Predictor":
        """The predictor for one of several causes, among those who are free of all at ``given``."""
        if cause is not None:
            raise refusal("cause")
        return self

    def for_which(self, which: Any) -> "Predictor":
        """The predictor that answers ``which``. Beside a life table, the excess answers some."""
        return self

    def answer(self, question: Question) -> Answer:
        """What the fits say."""
        return question(self.fit)
