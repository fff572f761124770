"""The covariate paths that give a term one coefficient for each period.

Such a term has a copy of its columns for each period, which is zero outside it. The copies are
centred before they are cut, which a free baseline takes up. So the origin of a covariate, such as
a calendar year, cannot make the hazard leap at a cut.
"""

from dataclasses import replace

import numpy as np

from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.numerics import TIE_TOLERANCE, numbered
from curemodels.estimation.core.sample import CovariatePaths
from curemodels.formula.changing.terms import changing_terms
from curemodels.formula.terms.design import Design


def all_cuts(design: Design) -> Array:
    """The times at which any coefficient changes."""
    return np.unique([cut for term in design.terms for cut in term.cuts])


def _in_force(design: Design, z: Array, times: Array) -> Array:
    """Make each copy zero, in place, unless its period holds the subject's time."""
    for term, places in (each for each in changing_terms(design) if each[0].cuts):
        period = np.searchsorted(term.cuts, times)
        for number, columns in enumerate(places):
            z[columns] = np.where(period == number, z[columns], 0.0)
    return z


def in_periods(design: Design, subjects: Covariates) -> Covariates:
    """Subjects whose copies are all alike, with an episode for each period besides their own."""
    if not len(cuts := all_cuts(design)):
        return subjects
    size, paths = subjects.size, subjects.paths
    owner, stop = np.repeat(np.arange(size), len(cuts)), np.tile(cuts, size)
    if paths:
        owners, place = numbered(paths.count)
        stops = paths.stop[paths.first[owners] + place]
        keys = np.unique(np.append(owner, owners) + 1j * np.append(stop, stops))
        owner, stop = keys.real.astype(np.intp), keys.imag.copy()
    during = subjects.take(owner).until(stop)
    offset = np.zeros(len(owner)) if during.z_offset is None else during.z_offset
    count = np.bincount(owner, minlength=size)
    early = _in_force(design, during.z, stop)
    paths = CovariatePaths(np.cumsum(count) - count, count, stop, early, offset)
    last = _in_force(design, subjects.z.copy(), np.full(size, np.inf))
    return replace(subjects, z=last, paths=paths)


def at_exit(design: Design, z: Array, times: Array) -> Array:
    """The design, with each copy kept only for the subjects whose time ends in its period."""
    return _in_force(design, z, times / (1 + TIE_TOLERANCE))


def as_followed(design: Design, subjects: Covariates, times: Array) -> Covariates:
    """The periods up to each subject's own time, as a likelihood needs them."""
    if not len(all_cuts(design)):
        return subjects
    # A time that passes a cut only by rounding belongs to the period that ends there.
    return in_periods(design, subjects).until(times / (1 + TIE_TOLERANCE))


def continued(design: Design, subjects: Covariates) -> Covariates:
    """Subjects whose paths were stopped, with their last covariates in all the later periods."""
    if not len(all_cuts(design)) or subjects.paths is None:
        return subjects

    def alike(z: Array) -> Array:
        z = z.copy()
        for _, places in changing_terms(design):
            z[places] = z[places].sum(axis=0)
        return z

    paths = replace(subjects.paths, z=alike(subjects.paths.z))
    return in_periods(design, replace(subjects, z=alike(subjects.z), paths=paths))
