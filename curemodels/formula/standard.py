"""The standardised designs that estimators see, for the rows of a fit and for any others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from curemodels._errors import CureDataError, brief
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.design import Scaling
from curemodels.estimation.core.sample import CovariatePaths, columns_at
from curemodels.estimation.core.split import is_split, keys_of, side_by_side, stacked
from curemodels.formula import checks
from curemodels.formula.changing import periods
from curemodels.formula.changing.checks import check_contrasts, is_copy, uncentred
from curemodels.formula.dataset import CleanData
from curemodels.formula.episodes import Earlier
from curemodels.formula.recipe import Recipe
from curemodels.formula.terms.design import Design


@dataclass(frozen=True)
class Scalings:
    """How each block's columns were standardised."""

    incidence: Scaling
    latency: Scaling
    shape: Scaling | None = None
    offset_centre: float = 0.0  # taken off the latency's offset, for a baseline to absorb
    zero: Scaling | None = None

    def apply(self, subjects: Covariates) -> Covariates:
        """Standardise some subjects' designs, in place."""
        self.incidence.apply(subjects.x)
        self.latency.apply(subjects.z)
        if self.shape and subjects.shape is not None:
            self.shape.apply(subjects.shape)
        if self.zero and subjects.zero is not None:
            self.zero.apply(subjects.zero)
        if subjects.z_offset is not None:
            subjects.z_offset[:] -= self.offset_centre
        return subjects


def standardise(
    matrix: Array, design: Design, weights: Array, part: str, center: bool = True
) -> Scaling:
    """Check a design, and standardise it in place."""
    checks.check_constant(matrix, design.columns, part)
    scaling = Scaling.of(matrix, weights, design.has_intercept, center)
    scaling.apply(matrix)
    return scaling


def earlier_designs(recipe: Recipe, earlier: Earlier) -> tuple[Array, Array]:
    """The latency design and offset of the earlier episodes, in the user's units."""
    z = recipe.latency.matrix(earlier.columns, len(earlier))
    if "z_offset" not in recipe.others:
        return z, np.zeros(len(earlier))  # which take no memory until they are written to
    return z, recipe.others["z_offset"].matrix(earlier.columns, len(earlier)).sum(axis=0)


def with_paths(subjects: Covariates, earlier: Earlier, z: Array, offset: Array) -> Covariates:
    """The subjects with those of their earlier episodes after which something changes."""
    owner, kept = earlier.owner, np.zeros(len(earlier), dtype=bool)
    for key in (*keys_of(z), offset):
        kept[:-1] |= key[1:] != key[:-1]
    ends = np.flatnonzero(np.diff(owner, append=-1))  # these are followed by a subject's last
    early, last = np.split(keys_of(side_by_side(z[:, ends], subjects.z[:, owner[ends]])), 2, axis=1)
    last_offset = 0.0 if subjects.z_offset is None else subjects.z_offset[owner[ends]]
    kept[ends] = (early != last).any(axis=0) | (offset[ends] != last_offset)
    if not kept.any():
        return subjects
    stop = earlier.stop
    if not kept.all():
        places = np.flatnonzero(kept)
        owner, stop, z, offset = (columns_at(part, places) for part in (owner, stop, z, offset))
    count = np.bincount(owner, minlength=subjects.size)
    z = z if is_split(z) else np.ascontiguousarray(z)
    paths = CovariatePaths(np.cumsum(count) - count, count, stop, z, offset)
    return replace(subjects, paths=paths)


def _episode_weights(dataset: CleanData, earlier: Earlier) -> Array:
    """A subject's weight, shared by the length of its episodes, so that cuts change nothing."""
    owner, time = earlier.owner, dataset.response.time
    is_first = np.diff(owner, prepend=-1) != 0
    lengths = earlier.stop - np.where(is_first, 0.0, np.roll(earlier.stop, 1))
    share = lengths / np.maximum(time[owner], 1e-300)
    shares = np.append(1 - np.bincount(owner, share, len(time)), share)
    return np.maximum(shares, 1e-12) * np.append(dataset.weights, dataset.weights[owner])


def _check_within_strata(recipe: Recipe, z: Array, codes: Array) -> None:
    """Refuse a latency term that is constant in each stratum, whose baseline takes it up."""
    for name, column in compress(
        zip(recipe.latency.columns, z, strict=True), recipe.latency.is_free
    ):
        means = np.bincount(codes, column) / np.bincount(codes)
        if recipe.strata and np.abs(column - means[codes]).max() < 1e-9:
            raise CureDataError(
                f"The latency term {brief(name)} is constant within each of {recipe.strata.name}, "
                "whose baselines take up its effect. Remove one of the two."
            )


def _collinearity(matrix: Array, design: Design, part: str) -> str | None:
    """Among the columns that no penalty holds, and that are no copies for tvc()."""
    free = design.is_free & ~is_copy(design)
    names = list(compress(design.columns, free))
    matrix = matrix if free.all() else matrix[free]
    if is_split(matrix) and part == "latency" and not design.has_intercept:
        # Codes are not centred, so the constant that the baseline takes up must be a column.
        matrix, names = stacked(np.ones((1, matrix.shape[1])), matrix), ["the baseline", *names]
    return checks.collinearity(matrix, names, part)


def learn(
    dataset: CleanData,
    scale_latency: Callable[[Array, Design, Array], Scaling],
    centres_offset: bool,
    has_slopes: bool,
) -> tuple[Covariates, Scalings, str]:
    """The designs of the rows used, how they were scaled, and why any of them is singular."""
    recipe, weights, earlier, size = dataset.recipe, dataset.weights, dataset.earlier, len(dataset)
    subjects, design = recipe.covariates(dataset.columns, size), recipe.incidence
    incidence = standardise(subjects.x, design, weights, "incidence", design.has_intercept)
    centre, z = 0.0, subjects.z
    others = {n: getattr(subjects, n) for n in ("shape", "zero") if n in recipe.others}
    scaled = {n: standardise(matrix, recipe.others[n], weights, n) for n, matrix in others.items()}
    if centres_offset and subjects.z_offset is not None:
        centre = float(np.average(subjects.z_offset, weights=weights))
        subjects.z_offset[:] -= centre
    if earlier:
        weights = _episode_weights(dataset, earlier)
        z, offset = earlier_designs(recipe, earlier)
        z = side_by_side(subjects.z, z)
    latency = uncentred(recipe.latency, z, scale_latency(z, recipe.latency, weights))
    scalings = Scalings(incidence, latency, offset_centre=centre, **scaled)
    faults = [_collinearity(subjects.x, design, "incidence")]
    faults += [_collinearity(z, recipe.latency, "latency")] if has_slopes else []
    if subjects.stratum is not None and not faults[-1]:
        before = subjects.stratum[earlier.owner if earlier else slice(0)]
        _check_within_strata(recipe, z, np.append(subjects.stratum, before))
    faults += [checks.collinearity(v, recipe.others[n].columns, n) for n, v in others.items()]
    if earlier:
        subjects = replace(subjects, z=columns_at(z, np.arange(size)))
        subjects = with_paths(subjects, earlier, z[:, size:], offset - centre if centre else offset)
    subjects = periods.as_followed(recipe.latency, subjects, dataset.response.time)
    check_contrasts(recipe.latency, subjects, dataset.response.time)
    return subjects, scalings, next(filter(None, faults), "")
