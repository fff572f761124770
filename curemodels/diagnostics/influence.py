"""How far each row moves the coefficients."""

import numpy as np
import pandas as pd

from curemodels._errors import warn
from curemodels._progress import watch
from curemodels.diagnostics.result import check_columns
from curemodels.estimation.core import Array, quiet
from curemodels.inference.fit import Fit

_LAST_EVENTS, _LARGEST = 6, 4  # so many rows of each kind are refitted


class Influence:
    """Each row's effect on the coefficients, from `get_influence`."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def summary_frame(self) -> pd.DataFrame:
        """The table, by row.

        Returns
        -------
        DataFrame
            ``dfb_<parameter>`` is the estimate less that without the row, in standard errors.
            ``cooks_d`` is the squared distance between the two fits in those errors, for each
            parameter.
        """
        return self._table.copy()

    def __repr__(self) -> str:
        return f"The most influential rows:\n{self._table.nlargest(5, 'cooks_d')!r}"


@quiet
def influence(fit: Fit) -> Influence:
    """One Newton step for most rows, and refits where a step falls short.

    Leaving out one of the last events moves the zero tail, which no derivative sees.
    """
    sample, estimate, estimator = fit.rows, fit.estimate, fit.estimator
    to_user, names, index = fit.blocks.to_user, fit.names, fit.study.data.index
    fit.require("influence")
    check_columns(fit)
    covariance = fit.standardised_covariance()
    fit.traits.plus({"singular": not np.isfinite(covariance).all()}).require("influence")
    linear, size = estimator.linearise(sample, estimate), len(estimate.params)
    change = linear.influence(np.eye(linear.scores.shape[1], size)) * sample.weights[:, None]
    precision, free = np.linalg.pinv(covariance, hermitian=True), np.diag(fit.cov_params) > 0

    def distance() -> Array:
        return np.asarray(((change @ precision) * change).sum(axis=1) / max(free.sum(), 1))

    last = np.flatnonzero(sample.status > 0)[-_LAST_EVENTS:]
    if sample.stratum is not None:  # each has a zero tail, of which the smallest matter most
        events = np.flatnonzero(sample.event)[::-1]
        _, ends, counts = np.unique(sample.stratum[events], return_index=True, return_counts=True)
        last = np.union1d(last, events[ends[np.argsort(counts)[:20]]])
    failed = []
    for row in watch(np.union1d(last, np.argsort(distance())[-_LARGEST:]), "refits"):
        rest = sample.take(np.delete(np.arange(len(sample)), row))
        if not rest.status.any():
            continue
        refit = estimator.fit(rest, estimator.for_refits(fit.settings), estimate)
        change[row] = estimate.params - refit.params
        failed += [index[sample.order[row]]] if refit.problem else []
    if failed:
        warn(f"Without any one of the rows {failed} the fit does not converge: it rests on each.")
    se = np.sqrt(np.diag(fit.cov_params))
    table = np.column_stack([change @ to_user.T / np.where(se > 0, se, np.inf), distance()])
    columns = [*(f"dfb_{name}" for name in names), "cooks_d"]
    return Influence(pd.DataFrame(sample.unsort(table), index, columns))
