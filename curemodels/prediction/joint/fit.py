"""The `Fit` of competing causes, and the predictor that asks it about one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from curemodels._capabilities import PARAMETRIC, Traits
from curemodels._errors import CureDataError, Doubt, doubted, listing
from curemodels.estimation.core import Array, Covariates, quiet
from curemodels.inference.blocks import Blocks
from curemodels.inference.bootstrap import bootstrap
from curemodels.inference.fit import Description, Fit, mean_subject
from curemodels.prediction.evaluate import predict
from curemodels.prediction.joint.errors import Independent, Stacked
from curemodels.prediction.joint.estimator import Competing, timeline_of
from curemodels.prediction.joint.floor import ExcessFit
from curemodels.prediction.joint.study import JointCovariates, JointStudy
from curemodels.prediction.predictor import Predictor
from curemodels.prediction.quantities import Failure, Survival
from curemodels.prediction.requests import check_times, is_by_row

# These add the life table themselves.
_OF_EXCESS = ("expected", "overall", "life_expectancy", "years_lost")
_REPLICATES = 200
_LEANING = 0.05  # the share of a lifetime chance that may rest on the end of a step curve
_MEAN_OF = 200  # subjects, which is enough to see such a share


@dataclass(frozen=True)
class JointFit(Fit):
    """Its curves are free of all causes, unless its estimator names one."""

    @property
    def causes(self) -> tuple[Any, ...]:
        """The causes' names, in the order of their curves."""
        return self._competing.causes

    @property
    def _competing(self) -> Competing:
        return cast(Competing, self.estimator)

    @property
    def excess(self) -> Fit | None:
        """The fit that is joined to a life table, if there is one."""
        return self._competing.fits[0] if self._competing.table else None

    @property
    def closed_form(self) -> Any:  # type: ignore[override]
        self.check_errors()
        return self._competing.variances

    @property
    def has_errors(self) -> bool:
        return bool(self.errors and not self.estimate.problem) and (
            self.errors == "bootstrap" or all(fit.has_errors for fit in self._competing.fits)
        )

    @property
    def about(self) -> str:
        cause = self._competing.cause
        if cause is None:
            return ", all causes"
        name = self.causes[cause]
        return f", crude, from {name if isinstance(name, str) else f'cause {name}'}"

    def last_step(self, covariates: Any) -> Array:
        return earliest_last_step(self._competing.fits, covariates)

    def about_cause(self, cause: int | None, given: float | None = None) -> "JointFit":
        """The same fit, whose curves are those of one cause, counted from a given time."""
        traits = self.description.traits.plus({"one cause": cause is not None})
        return replace(
            self,
            estimator=replace(self._competing, cause=cause, given=given),
            description=replace(self.description, traits=traits),
        )

    @cached_property
    def _stand_ins(self) -> tuple[Covariates, Array]:
        """Some subjects who stand for all, and their shares."""
        if self.sample is None:
            means = [mean_subject(fit.study) for fit in self._competing.fits]
            return JointCovariates.of(means), np.ones(1)
        subjects, weights = self.sample.covariates.representatives(self.sample.weights, _MEAN_OF)
        return subjects, weights / weights.sum()

    @quiet
    def lifetime_doubts(self) -> list[Doubt]:
        own, found = self._competing, []
        plain, (subjects, shares) = self.about_cause(own.cause), self._stand_ins
        for number, fit in enumerate(own.fits):
            if not len(fit.estimate.nuisance):
                continue
            # A cure model says that its cause has run out, as far as follow-up can show.
            has_cure = fit.estimator.has_cure
            end = self.study.time.last if has_cure else float(fit.estimate.grid[-1])
            if not has_cure and own.cause in (None, number):
                free = predict(self.about_cause(None), subjects, Survival(np.array([end])))
                share = np.nansum(shares * free[:, 0])
                stake = f"{share:.0%} are still free of every cause then"
            elif own.cause is not None and own.cause != number:
                chances = predict(plain, subjects, Failure(np.array([end, np.inf])))
                so_far, ever = np.nansum(shares[:, None] * chances, axis=0)
                share = 1 - so_far / ever
                stake = f"{share:.0%} of the chance of {self.causes[own.cause]!r} comes later"
            else:
                continue
            if share > _LEANING:
                found += doubted(
                    "step curve ends",
                    f"The step curve of {self.causes[number]!r} counts no events after time "
                    f"{end:g}, yet {stake}, so a lifetime figure leans on that. Ask for "
                    "which='failure' at earlier times, or fit that cause with ParametricCure.",
                )
        return found


def earliest_last_step(fits: Sequence[Fit], covariates: JointCovariates) -> Array:
    """For each subject, the time at which the first of these fits' curves goes flat."""
    ends = (fit.last_step(own) for fit, own in zip(fits, covariates.parts, strict=True))
    return np.asarray(np.min(np.broadcast_arrays(*ends), axis=0))


def have_tied_events(fits: Sequence[Fit]) -> bool:
    """Whether two causes have an event at the same time, as far as the fits still show."""
    own = [f.estimate.grid if f.sample is None else f.sample.event_times for f in fits]
    times = np.concatenate(own)
    return len(np.unique(times)) < len(times)


def _clusters(fits: Mapping[Any, Fit]) -> Array | None:
    """The clusters that any of the fits has, in the user's order."""
    found = {c: f.rows.unsort(f.groups) for c, f in fits.items() if f.groups is not None}
    first = next(iter(found.values()), None)
    if any(not np.array_equal(first, codes) for codes in found.values()):  # type: ignore[arg-type]
        raise CureDataError(
            f"The fits of {listing(found)} have different clusters. Give them the same groups."
        )
    return first


def join(
    fits: Mapping[Any, Fit], table: Any = None, table_cause: str = "", is_tied: bool = False
) -> JointFit:
    """The fit of these causes, and of a life table's if there is one."""
    names = sorted(fits, key=str)  # so that their order changes no digit
    parts = tuple(fits[name] for name in names)
    study = JointStudy.of([fit.study for fit in parts])
    causes = (*names, table_cause) if table else tuple(names)
    estimator = Competing(parts, causes, timeline_of(parts, table, study.time.typical), table)
    estimate, rows = estimator.joined([fit.estimate for fit in parts]), study.sample
    groups = None if rows is None else _clusters(fits)
    groups = None if rows is None or groups is None else groups[rows.order]
    errors = _kind_of_errors(parts, is_tied)
    formula: Any = Independent(parts)
    if len(parts) > 1 and errors in ("robust", "cluster"):
        formula = rows and Stacked(parts, rows, groups)
        errors = errors if rows else None
    replicates = None
    if errors == "bootstrap" and len(parts) == 1:
        replicates = parts[0].replicates
    elif errors == "bootstrap" and (rows is None or estimate.problem):
        errors = None
    elif errors == "bootstrap" and rows is not None:
        done = [len(f.replicates.params) + f.replicates.failed for f in parts if f.replicates]
        count = max(done, default=_REPLICATES)
        replicates = bootstrap(
            estimator, rows, estimate, parts[0].settings, nrep=count, groups=groups
        )
    is_smooth = all(PARAMETRIC in fit.traits for fit in parts)
    traits = Traits("This combination of fits").plus({"joint": True, PARAMETRIC: is_smooth})
    description = Description(traits.model, "Competing causes", "", traits, Blocks(), [], {})
    settings = replace(parts[0].settings, method="newton", penalty=None)
    estimator = replace(estimator, variances=formula)
    known = study, description, estimator, estimate, settings, rows, errors
    return JointFit(*known, groups=groups, replicates=replicates)


def from_all_causes(excess: Fit) -> JointFit:
    """A relative fit, joined to its life table."""
    return join({"excess": excess}, excess.study.recipe.population, "expected")


def as_fitted(fit: Fit) -> Fit:
    """The fit behind one that is joined to a life table; any other as it is."""
    own = (fit.excess or fit) if isinstance(fit, JointFit) else fit
    return own.whole if isinstance(own, ExcessFit) else own


def _kind_of_errors(fits: Sequence[Fit], is_tied: bool) -> str | None:
    kinds = [fit.errors for fit in fits]
    if None in kinds or len(fits) == 1:
        return None if None in kinds else kinds[0]
    kind = "cluster" if "cluster" in kinds else "robust" if is_tied or "robust" in kinds else None
    # A kernel curve has no finite list of unknowns to stack.
    if "bootstrap" in kinds or (kind and any("smoother" in fit.traits for fit in fits)):
        return "bootstrap"
    return kind or "nonrobust"


class JointPredictor(Predictor):
    """Answers for all causes together, or for one."""

    def for_which(self, which: Any) -> Predictor:
        excess = cast(JointFit, self.fit).excess
        is_whole = "one cause" not in self.fit.traits
        return Predictor((excess,)) if excess and is_whole and which in _OF_EXCESS else self

    def of_cause(self, cause: Any, given: Any = None) -> Predictor:
        fit = cast(JointFit, self.fit)
        if cause is None:
            return self
        if isinstance(cause, list | np.ndarray) or cause not in fit.causes:
            raise CureDataError(f"There is no cause {cause!r}. Name one of {listing(fit.causes)}.")
        is_shared = given is not None and not is_by_row(given)
        start = float(check_times(given, "given", fit.study)[0]) if is_shared else None
        return JointPredictor((fit.about_cause(fit.causes.index(cause), start),))
