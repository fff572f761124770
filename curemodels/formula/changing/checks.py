"""What a model and its data must offer an effect that changes with time."""

from dataclasses import replace

import numpy as np

from curemodels._capabilities import Traits
from curemodels._errors import CureDataError, brief
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.core.numerics import TIE_TOLERANCE
from curemodels.estimation.core.split import MAX_CELLS
from curemodels.estimation.parametric.knots import placed
from curemodels.formula.changing.periods import all_cuts
from curemodels.formula.changing.terms import changing_terms, period_names
from curemodels.formula.dataset import CleanData
from curemodels.formula.terms.design import Design, Term


def _periods(term: Term, times: Array) -> Array:
    return np.searchsorted(term.cuts, times / (1 + TIE_TOLERANCE))


def _check_events(term: Term, dataset: CleanData) -> None:
    response = dataset.response
    events = response.time[response.status > 0]
    counts = np.bincount(_periods(term, events), minlength=len(term.cuts) + 1)
    if not counts.all():
        empty = int(counts.argmin())
        raise CureDataError(
            f"{brief(term.name)} has no event in the period {period_names(term.cuts)[empty]}, so "
            f"nothing shows its effect there. The events run from {events.min():g} to "
            f"{events.max():g}, in the unit of {response.names[-2]!r}. Remove or move the cut at "
            f"{term.cuts[min(empty, len(term.cuts) - 1)]:.10g}."
        )


def checked(dataset: CleanData, traits: Traits) -> CleanData:
    """The same rows, with the knots of any changing effects placed among their events."""
    design = dataset.recipe.latency
    if not changing_terms(design):
        return dataset
    terms = []
    for term in design.terms:
        if term.cuts:
            traits.require("tvc cuts", brief(term.name))
            _check_events(term, dataset)
        elif term.spline:
            own = traits.plus({"episodes": dataset.earlier is not None})
            own.require("tvc spline", brief(term.name))
            try:
                spline = placed(term.spline, dataset.sorted(), dataset.response.names[-2])
            except CureDataError as error:
                cause = str(error).replace(", or dist='exponential'", "")
                raise CureDataError(f"{brief(term.name)}: {cause}") from None
            term = replace(term, spline=spline)
        terms.append(term)
    if (cells := len(all_cuts(design)) * len(design.columns) * len(dataset)) > MAX_CELLS:
        raise CureDataError(
            f"The periods of tvc() would need {cells:,} cells, and the limit is {MAX_CELLS:,}. Use "
            "fewer cuts, or the same ones for every term."
        )
    recipe = replace(dataset.recipe, latency=replace(design, terms=terms))
    return replace(dataset, recipe=recipe)


def is_copy(design: Design) -> Array:
    """Which columns repeat others, until time tells them apart."""
    found = np.zeros(len(design.columns), dtype=bool)
    for term, places in changing_terms(design):
        found[places[1:] if term.cuts else places] = True
    return found


def check_contrasts(design: Design, followed: Covariates, times: Array) -> None:
    """Refuse a column that is the same for all who are followed into some period."""
    for term, places in changing_terms(design):
        if not term.cuts:
            continue
        changes = followed.changes()
        is_end = changes.sign > 0
        z = np.hstack([followed.z[places.ravel()], changes.covariates.z[places.ravel()][:, is_end]])
        period = _periods(term, np.append(times, changes.time[is_end]))
        for j, name in enumerate(term.columns):
            if np.ptp(z[j, period == j // places.shape[1]]) < 1e-9:
                raise CureDataError(
                    f"The latency term {brief(name)} is the same for all who are followed into "
                    f"that period, so it compares nobody. Remove or move a cut of {term.name}."
                )


def uncentred(design: Design, z: Array, scaling: Scaling) -> Scaling:
    """Give a spline's standardised copies their zero back, in place.

    The baseline has other knots, so it could not take up their centring.
    """
    at = [j for term, places in changing_terms(design) if term.spline for j in places.ravel()]
    if not at:
        return scaling
    center, scale = scaling.center.copy(), scaling.scale.copy()
    size = np.hypot(center[at], scale[at])
    z[at] = (z[at] * scale[at, None] + center[at, None]) / size[:, None]
    center[at], scale[at] = 0.0, size
    return replace(scaling, center=center, scale=scale)
