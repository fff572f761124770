"""The power of a planned trial, and what its planner should be warned of."""

from dataclasses import replace

import numpy as np
from scipy import special

from curemodels._errors import Doubt, doubted
from curemodels.estimation.core import Array, quiet
from curemodels.inference.intervals import critical_value
from curemodels.planning.plan import Plan

_MOST_UNSEEN = 0.05  # of the uncured, beyond the longest follow-up; the limit of RECeUS
_SAVING = 0.05  # the share of the subjects that another length of follow-up must save
_FEW = 10  # events, or cured subjects, in an arm; with fewer no statistic is normal


@quiet
def effect(plan: Plan, test: str) -> float:
    """The mean of the test's normal statistic, over the root of the number of subjects."""
    return plan.logrank_effect() if test == "logrank" else plan.cure_effect()


def power_of(effects: Array | float, sizes: Array | float, alpha: float) -> Array:
    """The chance of rejecting, on either side."""
    mean, z = np.sqrt(sizes) * effects, critical_value(alpha)
    return np.asarray(special.ndtr(mean - z) + special.ndtr(-mean - z))


def by_follow_up(plan: Plan, test: str, lengths: Array) -> Array:
    """The `effect` under each of some lengths of follow-up."""
    return np.array([effect(replace(plan, follow_up=length), test) for length in lengths])


def fading_power(plan: Plan, up_to: float = 1.0) -> list[Doubt]:
    """A warning if the log-rank test loses by follow-up, up to a multiple of the planned one."""
    if plan.hazard_ratio == 1:  # the hazards then never cross
        return []
    lengths = max(plan.follow_up, plan.end * (up_to > 1)) * up_to * np.linspace(0, 1, 9)[1:]
    if not lengths[0]:
        return []
    # A follow-up at which the test favours the other arm is no way to save subjects.
    effects = by_follow_up(plan, "logrank", lengths) * np.sign(effect(plan, "logrank"))
    squares = np.maximum(effects, 0) ** 2
    if not (squares.any() and (saved := 1 - squares[-1] / squares.max()) > _SAVING):
        return []
    fewer = f"{saved:.0%} fewer" if saved < 0.99 else "far fewer"
    return doubted(
        "fading power",
        "Longer follow-up lowers the power of the log-rank test, since one arm's events only come "
        f"later and the hazards cross. A follow-up of {lengths[squares.argmax()]:.3g} needs "
        f"{fewer} subjects than one of {lengths[-1]:.3g}, but shows less of cure.",
    )


def favoured(plan: Plan) -> str:
    """The arm that the log-rank test tends to find better."""
    return "treated" if effect(plan, "logrank") < 0 else "controls"


def against_cure(plan: Plan) -> list[Doubt]:
    """A warning if the log-rank test favours the arm in which fewer are cured."""
    if not effect(plan, "logrank") * (plan.cure[1] - plan.cure[0]) > 0:
        return []
    return doubted(
        "against cure",
        f"The log-rank test favours the {favoured(plan)}, of whom fewer are cured, because their "
        "events come later. Its power is that of finding them better. To show the difference in "
        "cure, follow for longer, or use test='cure'.",
    )


def short_for_cure(plan: Plan) -> list[Doubt]:
    """A warning if so many of the uncured outlast the study that they pass for cured."""
    left = np.exp(-plan.exposure(np.array([plan.end])))[:, 0]
    if left.max() <= _MOST_UNSEEN or not max(plan.cure):
        return []
    enough = plan.time_of(-np.log([_MOST_UNSEEN]) / min(plan.hazard_ratio, 1))[0] - plan.accrual
    arm = ("controls", "treated")[left.argmax()]
    digit = 10 ** np.floor(np.log10(enough) - 1)
    return doubted(
        "delay",
        f"Follow-up is too short to tell cure from delay: even among the first to enter, "
        f"{left.max():.0%} of the uncured {arm} are event-free at the end. A Cox mixture counts "
        "them as cured, and a Weibull mixture must extrapolate. A "
        f"claim of cure needs follow_up={np.ceil(enough / digit) * digit:g} at the very least, and "
        "a longer one needs far fewer subjects.",
    )


def plan_doubts(plan: Plan, test: str, size: float) -> list[Doubt]:
    """Those that bear on a size or a power for this test."""
    found = against_cure(plan) + fading_power(plan) if test == "logrank" else short_for_cure(plan)
    counts = {"events": plan.events(plan.end)}
    counts |= {"cured subjects": plan.shares[:, 0] * plan.cure} if test == "cure" else {}
    for name, shares in counts.items():
        if (fewest := size * shares.min()) < _FEW:
            found += doubted(
                "small trial",
                f"With {size:g} subjects, one arm has about {fewest:.1f} {name}, too few for the "
                "normal approximation. Check the power on trials from simulate().",
            )
    return found
