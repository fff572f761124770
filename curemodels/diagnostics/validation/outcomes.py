"""The outcomes against which predictions are judged, with one row for each subject."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, warn
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.formula import checks, episodes, reading
from curemodels.formula.frames.labels import Computed
from curemodels.formula.frames.table import UserTable
from curemodels.formula.response import Surv, enters_late, lacks_outcome, outcomes_at
from curemodels.formula.rows import RowFilter
from curemodels.formula.study import Study
from curemodels.formula.threshold import censored_after
from curemodels.inference.fit import Fit
from curemodels.prediction.joint.study import JointStudy


def read_outcomes(fit: Fit, data: Any) -> tuple[Sample, Any, Array | None]:
    """The complete rows of ``data``, or those of the fit; and ``data`` as ``predict`` takes it.

    The sample's ``order`` is each row's place among the predictions. With competing fits its event
    is that of any cause, and the last result has, by place, the number of the cause or -1.
    """
    fit.require("score", "A score or a calibration plot")
    study = fit.study
    if isinstance(study, JointStudy) and len(study.parts) > 1:
        if data is None:
            return fit.rows, None, study.causes()
        sample, causes = _of_all_causes(fit, study, data)
        return sample, data, causes
    if data is None:
        return fit.rows, None, None
    own = study.parts[0] if isinstance(study, JointStudy) else study
    return *_new_rows(fit, own, data), None


def _of_all_causes(fit: Fit, study: JointStudy, data: Any) -> tuple[Sample, Array]:
    """The rows that are complete for every cause's fit, and by place their causes."""
    if any(part.formula is None for part in study.parts):
        raise CureDataError(
            "Arrays hold the outcome of one cause only. To score new rows, fit every cause with "
            "from_formula(); or leave out data, to score the fitted rows."
        )
    each = [_new_rows(fit, part, data)[0] for part in study.parts]
    if not len(places := reduce(np.intersect1d, (own.order for own in each))):
        raise CureDataError("No row to score is complete in both outcome and covariates.")
    columns = []
    for own in each:
        rows = np.intersect1d(own.order, places, return_indices=True)[1]
        entry = np.zeros(len(own)) if own.entry is None else own.entry
        columns.append(np.array([own.status, own.time, entry, own.weights])[:, rows])
    status, times, entries, weights = np.swapaxes(columns, 0, 1)
    for name, values in {"times": times, "entry times": entries, "weights": weights}.items():
        if not np.allclose(values, values[0], rtol=1e-7, atol=0):
            raise CureDataError(
                f"The causes' fits read different {name} from the rows to score. Give every fit "
                "the same columns, with the time of the first event of any cause."
            )
    if (shared := status.sum(axis=0) > 1).any():
        raise CureDataError(
            f"{shared.sum():,} rows to score have an event of more than one cause. Keep the one "
            "that came first."
        )
    causes = np.full(places[-1] + 1, -1)
    causes[places] = np.where(status.any(axis=0), status.argmax(axis=0), -1)
    sample = Sample.sort(
        times[0],
        status.max(axis=0),
        weights[0],
        Covariates.none(len(places)),
        entry=None if each[0].entry is None else entries[0],
        sampled=study.counts.sampled,
    )
    sample.order[:] = places[sample.order]
    return sample, causes


def _new_rows(fit: Fit, study: Study, data: Any) -> tuple[Sample, Any]:
    population = study.recipe.population
    if study.formula is not None:
        known, response, weights = _by_subject(study, data)
    elif isinstance(data, tuple) and isinstance(data[0], Surv):
        response, designs, _ = reading.match_arrays(*data, *[None] * (3 - len(data)))
        known, data = np.flatnonzero(~lacks_outcome(response)), tuple(designs)
        response, weights = outcomes_at(response, known), np.ones(len(known))
        fit.traits.plus({"inexact times": (response.status == 2).any()}).require("score", "A score")
        _warn_of_episodes(response, None, known)
    else:
        raise CureDataError("A model built from arrays scores (endog, exog, exog_incidence).")
    study.warn_if_unweighted()
    if response.in_days and not study.time.in_days:
        study.times(pd.Timedelta(0), response.names[-2])
    if not study.time.may_be_negative:
        checks.check_times(response)
    _, complete, covariates = study.read(data, "all")
    rows, mine, theirs = np.intersect1d(complete, known, return_indices=True)
    if not len(rows):
        raise CureDataError("No row to score is complete in both outcome and covariates.")
    response = censored_after(outcomes_at(response, theirs), study.time.threshold)
    covariates = covariates.take(mine)
    sample = Sample.sort(
        response.time,
        response.status,
        weights[theirs],
        covariates,
        entry=response.entry if enters_late(response) else None,
        background=population and population.background(covariates.population, response),
        sampled=study.counts.sampled,
    )
    sample.order[:] = rows[sample.order]
    return sample, data


def _by_subject(study: Study, data: Any) -> tuple[Array, Surv, Array]:
    """The places of the subjects who have an outcome, those outcomes, and their weights."""
    known, response, weights = reading.new_outcomes(study.recipe, data)
    table, name = study.recipe.table(data), study.recipe.subject
    if not (name and (everyone := study.recipe.arrangement(table))):
        _warn_of_episodes(response, table, known)
        return known, response, weights
    subjects = episodes.read_subjects(table[name], name)
    entries = episodes.read_entries(RowFilter(table), _entry_column(study, table), name)
    is_known = np.isin(np.arange(len(table)), known)
    is_known &= True if entries is None else entries.notna().to_numpy()
    whole = np.flatnonzero(~subjects.isin(subjects[~is_known]).to_numpy()[known])
    known, response, weights = known[whole], outcomes_at(response, whole), weights[whole]
    own = episodes.Arrangement(subjects.iloc[known], response)
    own.check_constant(weights, "a weight", "Give each subject one weight")
    last = outcomes_at(response, own.last)
    last.entry = own.starts if entries is None else own.entries(entries.iloc[known], response)
    return everyone.index.get_indexer(own.index), last, weights[own.last]


def _entry_column(study: Study, table: UserTable) -> str | None:
    """The column that was the fit's ``entry=``, if it had one."""
    if study.dataset is None:
        if study.traits["entry"]:
            warn(
                "remove_data() dropped the name of any entry= column, so each subject counts as at "
                "risk from its first episode. If some were seen only later, use the full fit."
            )
        return None
    start, name = study.recipe.outcome.expressions[0], study.dataset.response.names[0]
    if name == (start.columns[0] if start.is_column else Computed.of(start.code)):
        return None
    if name not in table:
        raise CureDataError(
            f"The fit has entry={name!r}, so the rows to score need that column too. Add it, with "
            "0 for a subject who was seen from the start."
        )
    return str(name)


def _warn_of_episodes(response: Surv, table: UserTable | None, positions: Array) -> None:
    if episodes.episodes_in_disguise(response, table, positions):
        warn(
            "The rows to score look like episodes, but each counts as a subject. Fit a formula "
            "with subject= the name of a column, and keep that column in the rows to score."
        )
