"""New outcomes for a study's subjects, drawn from a fit."""

import numpy as np

from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.core.kaplan_meier import KaplanMeier, kaplan_meier
from curemodels.inference.fit import Fit
from curemodels.prediction.evaluate import curve_blocks
from curemodels.prediction.quantiles import first_time_below


def _censoring(sample: Sample) -> tuple[KaplanMeier, Array]:
    """The curve of censoring, and its value just before each row's time."""
    curve = kaplan_meier(sample, of_censoring=True)
    return curve, curve.before(sample.time)


@quiet
def redraw(fit: Fit, sample: Sample, rng: np.random.Generator) -> tuple[Array, Array]:
    """Times and event indicators for the rows of ``sample``.

    A censored row keeps its censoring time. One that had the event draws a later one from the
    Kaplan-Meier curve of censoring.
    """
    chance, within, later = rng.random((3, len(sample)))
    event = np.empty(len(sample))
    for rows, curves in curve_blocks(fit, sample.covariates, 1):
        level = (chance[rows, None] - curves.cure) / curves.uncured
        if (time := curves.first_step_below(level)) is None:
            time = first_time_below(curves, level)
        event[rows] = np.where(level > 0, time, np.inf)[:, 0]
    grid = sample.event_times
    if len(grid) > max(sample.event.sum() / 2, 1):
        # A step curve gives ties that the data lack, so each step is spread over its interval.
        gaps = np.diff(grid, prepend=0.0 if grid[0] >= 0 else 2 * grid[0] - grid[1])
        step = np.minimum(np.searchsorted(grid, event), len(grid) - 1)
        event = np.where(grid[step] == event, event - within * gaps[step], event)

    censoring, still_followed = sample.cached("censoring", lambda: _censoring(sample))
    drawn = np.searchsorted(-censoring.survival, -later * still_followed)
    limit = np.where(sample.event, np.append(censoring.times, sample.time[-1])[drawn], sample.time)
    return np.minimum(event, limit), event <= limit
