"""A quantity for each subject, with its error and limits."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from curemodels._errors import CureDataError
from curemodels._progress import watch
from curemodels.estimation.core import Array, Covariates, quiet
from curemodels.estimation.core.curves import Curves
from curemodels.estimation.core.paths import PathCurves
from curemodels.inference import intervals
from curemodels.inference.fit import Fit
from curemodels.inference.random.effects import over_levels
from curemodels.prediction.quantities import Quantity
from curemodels.prediction.smoothed import sizes_behind

_WIDE = 10_000  # a narrower width does not grow with the rows
_MOST_STEPS = 2_000_000_000  # a few minutes of areas under curves with many steps


def width_of(fit: Fit, covariates: Covariates, quantity: Quantity) -> int:
    """About how many numbers one subject needs."""
    grid = fit.estimate.grid
    is_shared = covariates.paths is None and covariates.given is None
    is_short = is_shared and fit.estimator.has_short_rule(fit.estimate)
    return quantity.width(grid[:150] if is_short else grid)


def why_undefined(fit: Fit, quantity: Quantity) -> str:
    """The reasons for which a prediction may not exist."""
    return "; or ".join([*fit.estimator.undefined, quantity.undefined])


def curve_blocks(fit: Fit, covariates: Covariates, width: int) -> Iterator[tuple[Any, Curves]]:
    """The subjects in blocks, with their curves."""
    paths, estimator = covariates.paths, fit.estimator
    is_too_wide = width > _WIDE and covariates.size * width > 3 * _MOST_STEPS
    width *= 1 + 2 * paths.count.max(initial=0) if paths else 1
    blocks = estimator.blocks(fit.estimate, covariates, width)  # it may have a limit of its own
    if is_too_wide:
        raise CureDataError(
            f"This needs the curves of {covariates.size:,} subjects at about {width // 3:,} times "
            f"each, and their product may be {_MOST_STEPS:,}. Give a sample of the subjects as "
            "data."
        )
    for rows in watch(blocks, "blocks of subjects"):
        yield rows, curves_of(fit, covariates.take(rows))


def curves_of(fit: Fit, subjects: Covariates) -> Any:
    """The curves of one block of subjects, along any paths and over any unseen levels."""
    if subjects.paths:
        return over_levels(fit, PathCurves(fit.estimator, fit.estimate, subjects), subjects)
    return over_levels(fit, fit.estimator.curves(fit.estimate, subjects, fit.sample), subjects)


@quiet
def predict(fit: Fit, covariates: Covariates, quantity: Quantity) -> Array:
    """The predictions, of shape (subjects, columns)."""
    width = width_of(fit, covariates, quantity)
    covariates, which = fit.estimator.distinct(covariates, width)
    values = np.empty((covariates.size, len(quantity.at)))
    for rows, curves in curve_blocks(fit, covariates, width):
        values[rows] = quantity.of(covariates, rows).value(curves)
    return values[which]


@quiet
def bounds_of(fit: Fit, covariates: Covariates, quantity: Quantity) -> Array:
    """The least and greatest possible predictions, of shape (2, subjects, columns)."""
    found = np.empty((2, covariates.size, len(quantity.at)))
    for rows, curves in curve_blocks(fit, covariates, width_of(fit, covariates, quantity)):
        found[0, rows], found[1, rows] = quantity.of(covariates, rows).bounds(curves)
    return found


@quiet
def predict_with_limits(
    fit: Fit, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool = False
) -> Array:
    """The predictions, errors, lower and upper limits, of shape (4, subjects, columns)."""
    fit.check_errors()
    if fit.estimate.problem:  # a flat likelihood can make any interval look narrow
        value = predict(fit, covariates, quantity)
        return np.array([value, *[np.full_like(value, np.nan)] * 3])
    if simultaneous:
        fit.require("band")
    distinct, which = covariates.distinct()
    if (centred := fit.centred_for(quantity)) is not fit:
        table = _table_in_closed_form(centred, distinct, quantity, alpha)
        table[0] = predict(fit, distinct, quantity)
        if simultaneous:
            band = _table_from_replicates(centred, distinct, quantity, alpha, simultaneous)
            table[2:] = np.fmin(table[2], band[2]), np.fmax(table[3], band[3])
    elif fit.errors == "bootstrap":
        table = _table_from_replicates(fit, distinct, quantity, alpha, simultaneous)
    else:
        table = _table_in_closed_form(fit, distinct, quantity, alpha)
    width = min(quantity.width(fit.estimate.grid), len(quantity.at))
    for rows, curves in curve_blocks(fit, distinct, width):
        if sizes := sizes_behind(quantity, curves):
            own = quantity.of(distinct, rows)
            table[2:, rows] = own.limits_at_boundary(curves, sizes, table[:, rows], alpha)
    if fit.undersmoothed and not quantity.width(fit.estimate.grid):
        narrow = predict_with_limits(fit.undersmoothed, distinct, quantity, alpha, simultaneous)
        # The limits always hold the estimate. Without near neighbours, its own limits stay.
        limits = np.array([np.minimum(narrow[2], table[0]), np.maximum(narrow[3], table[0])])
        table[2:] = np.where(np.isnan(limits), table[2:], limits)
    return table[:, which]


def _table_in_closed_form(
    fit: Fit, covariates: Covariates, quantity: Quantity, alpha: float
) -> Array:
    # Among competing causes, a subject's own stretch of time is too short for a sandwich's knots.
    is_own = "joint" in fit.traits and covariates.given is not None and fit.errors != "nonrobust"
    passes = covariates.size * (is_own and len(fit.estimate.nuisance) > _WIDE / 2)
    if passes * fit.study.counts.rows > _MOST_STEPS:
        raise CureDataError(
            f"Each of these {passes:,} errors takes a pass over {fit.study.counts.rows:,} rows, "
            f"and their product may be {_MOST_STEPS:,}. Give fewer subjects as data; for their "
            "total, use forecast()."
        )
    z = intervals.critical_value(alpha)
    table = np.empty((4, covariates.size, len(quantity.at)))
    on_params = len(quantity.at) * len(fit.estimate.params) // 4  # each gradient has them all
    width = max(4 * width_of(fit, covariates, quantity), on_params)
    for rows, curves in curve_blocks(fit, covariates, width):
        own = quantity.of(covariates, rows)
        value = own.value(curves)
        parts = [fit.closed_form.variance(curves, form) for form in own.forms(curves, value)]
        se = np.sqrt(np.maximum(np.hstack(parts), 0.0))
        table[:, rows] = value, *own.interval(curves, value, se, z)
    return table


def _table_from_replicates(
    fit: Fit, covariates: Covariates, quantity: Quantity, alpha: float, simultaneous: bool
) -> Array:
    assert fit.replicates is not None
    table = np.empty((4, covariates.size, len(quantity.at)))
    # A band runs along the columns; with a single column, along the subjects.
    across = simultaneous and len(quantity.at) == 1
    cells = len(fit.replicates.params) * len(quantity.at)
    sections = 1 if across else -(-covariates.size * cells // 8_000_000)
    for rows in np.array_split(np.arange(covariates.size), max(min(sections, covariates.size), 1)):
        part = covariates.take(rows)
        if not part.size:
            continue
        value = predict(fit, part, quantity)
        drawn = np.array([predict(one, part, quantity) for one in fit.each_replicate()])
        if simultaneous:
            scale, shape = quantity.scale(fit.some_curves), (1, -1) if across else value.shape
            band = intervals.band(
                value.reshape(shape), drawn.reshape(len(drawn), *shape), alpha, scale
            )
            limits = np.clip(np.reshape(band, (2, *value.shape)), *bounds_of(fit, part, quantity))
        else:
            limits = np.array(intervals.from_replicates(value, drawn, alpha, "percentile"))
        table[:, rows] = value, intervals.spread(drawn), *limits
    return table
