"""The rows that are at risk at a landmark, and what was predicted for them then."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from curemodels._capabilities import refusal
from curemodels._errors import CureDataError, warn
from curemodels.diagnostics.follow_up import thin_until
from curemodels.diagnostics.residuals import posterior_uncured
from curemodels.diagnostics.validation.outcomes import read_outcomes
from curemodels.estimation.core import Array, Covariates, Sample
from curemodels.estimation.core.kaplan_meier import kaplan_meier
from curemodels.estimation.core.numerics import TIE_TOLERANCE, is_after, weighted_quantiles
from curemodels.inference.fit import Fit
from curemodels.prediction.joint.estimator import Competing
from curemodels.prediction.joint.study import JointStudy
from curemodels.prediction.predictor import Answer, Predictor
from curemodels.prediction.requests import Request, check_times, is_by_row, request_for
from curemodels.prediction.subjects import SubjectAnswer, for_subjects


@dataclass
class _Posterior(SubjectAnswer):
    """Each subject's chance of being uncured, given its outcome and its whole path."""

    outcomes: Sample

    def _predict(self, fit: Fit) -> Array:
        return posterior_uncured(fit, replace(self.outcomes, covariates=self.covariates))[:, None]

    def bounds(self) -> Array:
        return np.multiply.outer([0.0, 1.0], np.ones((len(self.index), 1)))


@dataclass(frozen=True)
class Landmark:
    """Rows to judge predictions by. Without ``given`` they are all rows, from time 0."""

    predictor: Predictor
    data: Any
    given: Any
    outcomes: Sample  # in the time of the fit, but in the order of ``sample``
    start: Array  # each row's landmark
    sample: Sample  # the same rows, sorted by the time since the landmark
    causes: Array | None  # of competing fits, by each row's place among the predictions

    @classmethod
    def at(cls, predictor: Predictor, data: Any, given: Any, cause: Any = None) -> "Landmark":
        """Read the outcomes, and keep the rows that are at risk at ``given``."""
        predictor, study = predictor.of_cause(cause, given), predictor.fit.study
        rows, data, causes = read_outcomes(predictor.fit, data)
        if cause is not None and causes is None:
            raise refusal("unseen cause")
        if rows.entry is not None:  # a row that is censored as it enters was never at risk
            rows = rows.take(rows.event | is_after(rows.time, rows.entry))
        if given is None:
            return cls(predictor, data, None, rows, np.zeros(len(rows)), rows, causes)
        if is_by_row(given):
            start = study.given_by_row(given, data)[rows.order]
            if (absent := np.isnan(start)).any():
                name = repr(given) if isinstance(given, str) else "given"
                warn(f"{absent.sum():,} rows have no value of {name}, and are not scored.")
        else:
            start = np.full(len(rows), check_times(given, "given", study)[0])
        is_live = is_after(rows.time, start)
        if rows.entry is not None:
            is_live &= ~is_after(rows.entry, start)
        if not is_live.any():
            raise CureDataError(
                "No row is at risk at given: each has ended by then, or has yet to enter. Give a "
                "time within follow-up, at which the prediction would have been made."
            )
        rows, start = rows.take(is_live), start[is_live]
        since = Sample.sort(
            rows.time - start,
            rows.status,
            rows.weights,
            Covariates.none(len(rows)),
            background=rows.background,
            sampled=rows.sampled,
        )
        rows, start = rows.take(since.order), start[since.order]
        return cls(predictor, data, given, rows, start, since, causes)

    @property
    def cause(self) -> int | None:
        """The number of the cause that is judged, if it is one of several."""
        estimator = self.predictor.fit.estimator
        return estimator.cause if isinstance(estimator, Competing) else None

    @property
    def is_case(self) -> Array:
        """Whether each row ends in the event that is judged."""
        if self.cause is None or self.causes is None:
            return self.sample.event
        return np.asarray(self.causes[self.outcomes.order] == self.cause)

    def _take(self, rows: Array) -> "Landmark":
        outcomes, sample = self.outcomes.take(rows), self.sample.take(rows)
        return replace(self, outcomes=outcomes, start=self.start[rows], sample=sample)

    def check_cases(self) -> None:
        if not self.is_case.any():
            events = "events" if self.cause is None else "events of that cause"
            raise CureDataError(f"The rows to score have no {events}, so nothing can be ranked.")

    def times(self, times: Any, horizon: Any, name: str = "times") -> tuple[pd.Index, Array]:
        """The labels of the times to judge at, and how long after the landmark they are."""
        study, by_row = self.predictor.fit.study, self.given is not None and is_by_row(self.given)
        if times is not None and horizon is not None:
            raise ValueError(f"Give {name} or horizon, not both: horizon counts from given.")
        if times is not None and by_row:
            raise ValueError(f"With a given for each row, use horizon= in place of {name}.")
        self.check_cases()
        is_horizon = horizon is not None or by_row
        name, origin = ("horizon", 0.0) if is_horizon else (name, self.start[0])
        if times is None and horizon is None:
            labels = origin + self._quartiles()
        else:
            labels = check_times(horizon if is_horizon else times, name, study)
        if self.given is not None and not is_after(labels, origin).all():
            least = "0" if is_horizon else f"given, {origin:g}; horizon= counts from given"
            raise CureDataError(f"{name} must be greater than {least}.")
        if is_after(labels, end := origin + self.sample.time[-1]).any():
            raise CureDataError(
                f"{name} must be at or before the end of follow-up in the rows to score, {end:.10g}"
                f"{' after given' if is_horizon else ''}, since nobody's status is known later."
            )
        parts = study.parts if isinstance(study, JointStudy) else [study]
        ahead = labels - origin
        threshold = min(filter(None, (part.time.threshold for part in parts)), default=None)
        if threshold is not None and is_after(self.start.max() + ahead, threshold).any():
            warn(
                "This fit counts no event after its threshold, so later scores cannot be compared "
                f"with those of other fits. Use times of at most {threshold:g}."
            )
        self._check_entry(ahead.max())
        return pd.Index(labels, name="horizon" if is_horizon else "time"), ahead

    def _quartiles(self) -> Array:
        sample = self.sample
        events = sample.take(self.is_case & (sample.time < sample.time[-1]))
        if not len(events):
            raise CureDataError("The rows to score have no events before follow-up ends.")
        return np.unique(weighted_quantiles(events.time, events.weights, np.arange(1, 4) / 4))

    def _check_entry(self, end: float) -> None:
        """Weights make up for late entry only where enough rows are at risk."""
        if (entry := self.sample.entry) is None:
            return
        remedy = (
            "Use a given= by which many have entered; or score each row from its own entry, with "
            "that column as given= and a horizon=."
        )
        if not kaplan_meier(self.sample)(entry.max()) > 0:
            raise CureDataError(
                "Every row at risk has the event before some others enter, so Kaplan-Meier's curve "
                f"falls to zero and gives those no weight. {remedy}"
            )
        if until := thin_until(self.sample, end):
            warn(
                f"Few or none of the rows are at risk just before time {until:.3g}, so the "
                f"observed chance of the event since time 0 may be far off. {remedy}"
            )

    def _ask(self, request: Request, adapt: Callable[[SubjectAnswer], Answer]) -> Array:
        """The predictions for these rows, of shape (rows, columns)."""
        rows = self.outcomes.order

        def question(fit: Fit) -> Answer:
            answer = for_subjects(fit, request, self.data, self.given)
            places = pd.Index(answer.rows).get_indexer(rows)
            assert (places >= 0).all()
            return adapt(replace(answer, rows=rows, covariates=answer.covariates.take(places)))

        return self.predictor.answer(question).values()[rows]

    def _as_known(self, answer: SubjectAnswer) -> Answer:
        """Hold each path at the episode that is in force at the landmark, or that starts then."""
        just_after = np.nextafter(self.start * (1 + TIE_TOLERANCE), np.inf)
        held = answer.covariates.until(just_after)
        return replace(answer, covariates=answer.fit.study.continued(held))

    def _survival_request(self, ahead: Array) -> Request:
        fit = self.predictor.fit
        which = "overall" if fit.study.recipe.population else "survival"
        which = which if self.cause is None else "failure"
        if self.given is None:
            return request_for(fit, which, ahead)
        return request_for(fit, which, given=self.given, horizon=ahead)

    def survival(self, ahead: Array) -> tuple["Landmark", Array]:
        """The rows that have a prediction, and their chances of escaping the event for so long."""
        found = self._ask(self._survival_request(ahead), self._as_known)
        survival = found if self.cause is None else 1 - found
        if (known := ~np.isnan(survival).any(axis=1)).all():
            return self, survival
        warn(f"{(~known).sum()} rows lie outside the data of the fit, and are not scored.")
        kept = self._take(known)
        kept.check_cases()
        return kept, survival[known]

    def cure(self) -> tuple[Array, Array]:
        """The chance of cure at the landmark, and that of being uncured given the outcome."""
        cure = request_for(self.predictor.fit, "cure", given=self.given)
        # A request for survival reads the whole of each row, as the posterior must.
        whole = self._survival_request(self.sample.time[-1:])
        uncured = self._ask(whole, lambda own: _Posterior(**vars(own), outcomes=self.outcomes))
        return self._ask(cure, self._as_known)[:, 0], uncured[:, 0]
