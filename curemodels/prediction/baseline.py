"""The baseline: the prediction for a subject whose covariates are all zero."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import warn
from curemodels.estimation.core import Array
from curemodels.inference.fit import Fit
from curemodels.prediction.evaluate import predict, predict_with_limits
from curemodels.prediction.predictor import Answer, Predictor
from curemodels.prediction.quantities import Baseline
from curemodels.prediction.requests import Request, baseline_frame, check_times, undetermined_of
from curemodels.prediction.subjects import SubjectAnswer


class _Baseline(SubjectAnswer):
    """An answer that is labelled by stratum, and that gives no warning for each missing error."""

    def table(self, alpha: float, simultaneous: bool = False) -> Array:
        asked = self.fit, self.covariates, self.request.quantity
        return predict_with_limits(*asked, alpha, simultaneous)


def baseline_answer(fit: Fit, times: Array | None, strata: Array) -> Answer:
    """The baselines of the strata with these codes; by default at the first one's event times."""
    fit.require("baseline")
    zero = fit.study.at_zero()
    times_so_far = _usual_times(fit, 0)
    ended = np.isinf(fit.estimate.nuisance[: len(times_so_far)]).sum()
    latest = predict(fit, zero, Baseline(times_so_far[: -max(ended, 1)][-1:]))
    if not strata[0] and latest.size and not 1e-200 < abs(latest.item()) < 1e200:
        warn(f"The baseline is zero or infinite to rounding: {Baseline.undefined}.")
    if fit.study.recipe.strata:
        zero = replace(zero.take(0 * strata), stratum=strata)
    quantity = Baseline(_usual_times(fit, strata[0]) if times is None else times)
    request = Request("baseline", quantity, None)
    return _Baseline(fit, request, pd.Index(strata), np.arange(len(strata)), zero)


def baseline_table(
    predictor: Predictor, times: Any, alpha: float, simultaneous: bool
) -> pd.DataFrame:
    """The baseline by time, and by any strata."""
    fit, tables = predictor.fit, []
    strata = fit.study.recipe.strata
    times = None if times is None else check_times(times, "times", fit.study)
    for code in range(len(strata.levels or []) if strata else 1):
        answer = predictor.answer(partial(baseline_answer, times=times, strata=np.array([code])))
        table = answer.table(alpha, simultaneous) if fit.errors else answer.values()[None]
        tables.append(baseline_frame(answer.request.quantity.at, table[:, 0]))
    return pd.concat(tables, keys=strata.levels, names=["stratum"]) if strata else tables[0]


def _usual_times(fit: Fit, stratum: int) -> Array:
    times, strata = fit.estimate.times, fit.estimate.strata
    if not len(fit.estimate.nuisance):
        return np.linspace(0, fit.study.time.last, 101)[1:]
    return times if strata is None else times[strata == stratum]


def undetermined_table(fit: Fit) -> pd.DataFrame:
    """The intervals within which the curve falls, by any stratum."""
    fit.require("undetermined")
    table = pd.DataFrame(undetermined_of(fit)._asdict())
    codes, strata = table.pop("stratum"), fit.study.recipe.strata
    return table.set_index(pd.Index(strata.levels, name="stratum")[codes]) if strata else table
