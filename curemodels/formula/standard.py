"""The standardised designs that estimators see, for the rows of a fit and for any others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from curemodels._errors import CureDataError, brief
from curemodels.estimation.core import Array, Covariates
from curemodels.estimation.core.sample import Paths
from curemodels.estimation.core.scaling import Scaling
from curemodels.formula import checks
from curemodels.formula.dataset import Dataset
from curemodels.formula.episodes import Earlier
from curemodels.formula.recipe import Recipe
from curemodels.formula.terms.design import Design

TO_NET = " To keep all the terms, use fit_regularized(alpha='cv')."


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
    offsets = recipe.others.get("z_offset", Design({}, []))
    z, offset = (
        design.matrix(earlier.columns, len(earlier)) for design in (recipe.latency, offsets)
    )
    return z, offset.sum(axis=0)


def with_paths(subjects: Covariates, earlier: Earlier, z: Array, offset: Array) -> Covariates:
    """The subjects with those of their earlier episodes after which something changes."""
    owner, own = earlier.owner, np.vstack([z, offset])
    last = np.vstack([subjects.z, subjects.extras.get("z_offset", np.zeros(subjects.size))])
    following = np.where(np.diff(owner, append=-1) == 0, np.roll(own, -1, axis=1), last[:, owner])
    if not (kept := (own != following).any(axis=0)).any():
        return subjects
    count = np.bincount(owner[kept], minlength=subjects.size)
    paths = Paths(np.cumsum(count) - count, count, earlier.stop[kept], z[:, kept], offset[kept])
    return replace(subjects, paths=paths)


def _episode_weights(dataset: Dataset, earlier: Earlier) -> Array:
    """A subject's weight, shared by the length of its episodes, so that cuts change nothing."""
    owner, time = earlier.owner, dataset.response.time
    is_first = np.diff(owner, prepend=-1) != 0
    share = (earlier.stop - np.where(is_first, 0.0, np.roll(earlier.stop, 1))) / np.maximum(
        time[owner], 1e-300
    )
    shares = np.append(1 - np.bincount(owner, share, len(time)), share)
    return np.asarray(
        np.maximum(shares, 1e-12) * np.append(dataset.weights, dataset.weights[owner])
    )


def learn(
    dataset: Dataset,
    scale_latency: Callable[[Array, Design, Array], Scaling],
    centres_offset: bool,
    has_slopes: bool,
) -> tuple[Covariates, dict[str, Any]]:
    """The designs of the rows used, and the fields of a `Study` that say how they were scaled."""
    recipe, columns, weights, earlier = (
        dataset.recipe,
        dataset.columns,
        dataset.weights,
        dataset.earlier,
    )
    x, z = (design.matrix(columns, len(dataset)) for design in (recipe.incidence, recipe.latency))
    extras = recipe.extras(columns, len(dataset))
    scaled: dict[str, Any] = {
        "x_scaling": standardise(
            x, recipe.incidence, weights, "incidence", recipe.incidence.has_intercept
        )
    }
    if "shape" in extras:
        scaled["shape_scaling"] = standardise(
            extras["shape"], recipe.others["shape"], weights, "shape"
        )
    centre = 0.0
    if centres_offset and "z_offset" in extras:
        centre = scaled["offset_centre"] = float(np.average(extras["z_offset"], weights=weights))
        extras["z_offset"] -= centre
    if earlier:
        early, offset = earlier_designs(recipe, earlier)
        z, weights = np.hstack([z, early]), _episode_weights(dataset, earlier)
    scaled["z_scaling"] = scale_latency(z, recipe.latency, weights)
    faults = [checks.collinearity(x, recipe.incidence.columns, "incidence")]
    faults += [checks.collinearity(z, recipe.latency.columns, "latency")] if has_slopes else []
    if recipe.strata and not faults[-1]:  # a baseline takes up whatever is constant in its stratum
        codes = np.append(
            extras["stratum"], extras["stratum"][earlier.owner] if earlier else np.empty(0, int)
        )
        within = np.array(
            [c - (np.bincount(codes, c) / np.bincount(codes))[codes] for c in z]
        ).reshape(z.shape)
        for name in np.compress(
            np.abs(within).max(axis=1, initial=0) < 1e-9, recipe.latency.columns
        )[:1]:
            raise CureDataError(
                f"The latency term {brief(name)} is constant within each of {recipe.strata.name}, "
                "whose baselines take up its effect. Remove one of the two."
            )
    if "shape" in extras:
        faults.append(checks.collinearity(extras["shape"], recipe.others["shape"].columns, "shape"))
    scaled["singular"] = next((fault + TO_NET for fault in faults if fault), "")
    if not earlier:
        return Covariates(x, z, extras), scaled
    subjects = Covariates(x, z[:, : len(dataset)].copy(), extras)
    return with_paths(subjects, earlier, z[:, len(dataset) :], offset - centre), scaled
