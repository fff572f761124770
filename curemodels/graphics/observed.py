"""Curves that need no model, on each scale of a figure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from curemodels._capabilities import refusal
from curemodels._errors import is_number
from curemodels.estimation.competing.aalen_johansen import aalen_johansen
from curemodels.estimation.core import Array, Sample, quiet, thin
from curemodels.estimation.core.kaplan_meier import KaplanMeier
from curemodels.estimation.smooth_hazard import smooth_hazard
from curemodels.estimation.stepwise.visits.turnbull import turnbull
from curemodels.graphics import style
from curemodels.inference.fit import Fit
from curemodels.population.net import pohar_perme
from curemodels.prediction.joint.estimator import Competing
from curemodels.prediction.joint.fit import JointFit
from curemodels.prediction.joint.study import JointStudy

_NAMES = {"failure": "1 − {}", "cumhaz": "−log {}"}


class Observed(NamedTuple):
    """An estimator without a model: its name, and each group's times and values."""

    name: str
    curves: Sequence[tuple[Array, Array]]
    drawstyle: str = "steps-post"
    boxes: Sequence[Array] = ()  # for each group, those of `open_boxes`


def steps(sample: Sample, for_log_time: bool = False) -> tuple[Array, Array, Array]:
    """The times, values and errors of a curve, from the start of follow-up to its end."""
    curve = turnbull(sample)
    count = len(curve.times)
    kept = thin(np.arange(count), style.MOST_POINTS)
    if for_log_time and count > style.MOST_POINTS:  # the first steps are then the widest
        kept = np.unique(np.geomspace(1, count, style.MOST_POINTS).round().astype(int) - 1)
    survival, se = np.append(1.0, curve.survival[kept]), np.append(0.0, curve.se[kept])
    times = np.concatenate([[min(sample.time[0], 0.0)], curve.times[kept], sample.time[-1:]])
    return times, np.append(survival, survival[-1]), np.append(se, se[-1])


@quiet
def on_scale(which: str, survival: Array) -> Array:
    """Survival as the curve that ``which`` names, with NaN where that is infinite."""
    if which in ("cumhaz", "loglog"):
        values = 0.0 - np.log(survival) if which == "cumhaz" else np.log(-np.log(survival))
        return np.where(np.isfinite(values), values, np.nan)
    return 1 - survival if which == "failure" else survival


def open_boxes(sample: Sample) -> Array:
    """Where Turnbull's curve is not determined: rows of starts, ends, and survival at both."""
    curve = turnbull(sample)
    opens = curve.times if curve.opens is None else curve.opens
    boxes = np.array([opens, curve.times, curve.before(curve.times), curve.survival])
    return boxes[:, opens < curve.times]


def draw_boxes(ax: Any, boxes: Array, colour: Any, is_named: bool) -> None:
    """Hatch such boxes, so that they look unlike bands. One of infinite height is left out."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba

    boxes = boxes[:, np.isfinite(boxes).all(axis=0)]
    if boxes.size:
        look: dict[str, Any] = {"facecolor": "none", "linewidth": 0.5, "hatch": "//////"}
        look |= {"edgecolor": to_rgba(colour, 0.5), "label": "Not determined" if is_named else None}
        corners = boxes[[[0, 2], [1, 2], [1, 3], [0, 3]]].transpose(2, 0, 1)
        ax.add_collection(PolyCollection(list(corners), **look), autolim=False)


def boxes_on_scale(which: str, sample: Sample) -> Array:
    """`open_boxes` for the curve that ``which`` names."""
    boxes = open_boxes(sample)
    return np.vstack([boxes[:2], on_scale(which, boxes[2:])])


def check_bandwidth(bandwidth: Any, is_smoothed: bool, remedy: str) -> None:
    """Refuse a bandwidth that is no length of time, or that nothing would use."""
    if bandwidth is None:
        return
    if not (is_number(bandwidth) and 0 < bandwidth < np.inf):
        raise ValueError(
            f"bandwidth must be a positive number, in the unit of the time axis, not {bandwidth!r}."
        )
    if not is_smoothed:
        raise ValueError(f"bandwidth is for the smoothed hazard. Add {remedy}, or leave it out.")


def net_or_crude(fit: Fit, sample: Sample) -> KaplanMeier:
    """Pohar Perme's curve beside a life table, or else Kaplan-Meier's or Turnbull's."""
    population = fit.study.recipe.population
    return pohar_perme(sample, population, sample.time[-1:]) if population else turnbull(sample)


def cause_of(fit: Fit) -> Any:
    """The name of the one cause that a joint fit's curves are about, or None."""
    if not (isinstance(fit, JointFit) and isinstance(fit.estimator, Competing)):
        return None
    return None if fit.estimator.cause is None else fit.causes[fit.estimator.cause]


def own_fit(fit: Fit) -> Fit | None:
    """The fit of that one cause, if it has any."""
    joint = fit.estimator
    if not isinstance(joint, Competing) or joint.cause is None:
        return None
    return dict(enumerate(joint.fits)).get(joint.cause)


def ends_in_cause(fit: Fit) -> Array | None:
    """Whether each row used ends in the fit's one cause; None if the rows do not tell."""
    study, cause = fit.study, cause_of(fit)
    if cause is None or not (isinstance(fit, JointFit) and isinstance(study, JointStudy)):
        return None
    # Beside a life table, nobody's cause of death is known.
    is_known = len(study.parts) == len(fit.causes)
    return study.causes() == fit.causes.index(cause) if is_known else None


def _incidence_steps(sample: Sample, is_cause: Array) -> tuple[Array, Array]:
    """Aalen and Johansen's curve, from the start of follow-up to its end."""
    values = aalen_johansen(sample, is_cause[sample.order]).values
    times = np.append(min(sample.time[0], 0.0), sample.event_times)
    kept = thin(np.arange(len(times)), style.MOST_POINTS)
    return np.append(times[kept], sample.time[-1]), np.append(values[kept], values[-1])


def observed_curves(
    fit: Fit, which: str, samples: list[Sample], wanted: bool | None, bandwidth: float | None = None
) -> Observed | None:
    """The groups' curves without a model, if such curves can be compared with the fit's."""
    if wanted is False:
        return None
    if cause_of(fit) is not None:
        if which == "failure" and (is_cause := ends_in_cause(fit)) is not None:
            return Observed("Aalen-Johansen", [_incidence_steps(s, is_cause) for s in samples])
        if wanted:
            raise refusal("km")
        return None
    rows, name = fit.rows, _NAMES.get(which, "{}")
    is_known, is_crude = not rows.has_intervals, rows.background is None
    is_of_survival = which in ("survival", *_NAMES)
    if is_known and is_of_survival and fit.study.recipe.population:
        found = [net_or_crude(fit, sample) for sample in samples]
        curves = [(thin(c.times, 2000), on_scale(which, thin(c.survival, 2000))) for c in found]
        return Observed(name.format("Pohar Perme"), curves)
    if (is_known or rows.entry is None) and (is_of_survival if is_crude else which == "overall"):
        curves = [(times, on_scale(which, values)) for times, values, _ in map(steps, samples)]
        if is_known:
            return Observed(name.format("Kaplan-Meier"), curves)
        boxes = [boxes_on_scale(which, sample) for sample in samples]
        return Observed(name.format("Turnbull"), curves, boxes=boxes)
    if is_known and is_crude and which == "hazard":
        curves = [smooth_hazard(sample, bandwidth)[:2] for sample in samples]
        return Observed("Smoothed hazard", curves, "default")
    if wanted:
        raise refusal("km")
    return None
