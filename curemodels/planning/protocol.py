"""A planned trial, in words for its protocol."""

from curemodels.planning.plan import Plan
from curemodels.planning.power import fading_power, short_for_cure


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 0.001 or not share else "under 0.1%"


def protocol(plan: Plan) -> list[str]:
    """The assumptions, what follows from them, and any warnings, as paragraphs."""
    (control, treated), ratio = map(_percent, plan.cure), plan.hazard_ratio
    law = "exponential" if plan.shape == 1 else f"Weibull with shape {plan.shape:.3g}"
    medians = f"{plan.median:.3g} in both arms"
    if ratio != 1:
        medians = (
            f"{plan.median:.3g} for controls and {plan.median / ratio ** (1 / plan.shape):.3g} for "
            f"the treated, a hazard ratio of {ratio:.3g}"
        )
    entry = (
        f"enter at an even rate over a period of {plan.accrual:g}"
        if plan.accrual
        else "all enter at once"
    )
    lost = (
        f"{_percent(plan.dropout)} are lost in each unit of time, unrelated to outcome"
        if plan.dropout
        else "Nobody is lost to follow-up"
    )
    hidden, seen = map(_percent, plan.hidden()), plan.events(plan.end).sum()
    return [
        f"Subjects are randomised {plan.allocation:g}:1 to treatment and control. {control} of the "
        f"controls and {treated} of the treated are assumed to be cured. Among the uncured, the "
        f"time to the event is {law}, with a median of {medians}. Subjects {entry}, and the "
        f"analysis comes {plan.follow_up:g} after the last has entered, at time {plan.end:g}. "
        f"{lost}.",
        f"By then {_percent(seen)} of all subjects are expected to have been seen to have the "
        f"event, and however long the trial runs, {_percent(plan.events(float('inf')).sum())}. Of "
        f"the uncured, {next(hidden)} of the controls and {next(hidden)} of the treated are still "
        "event-free at the end.",
        *(f"Note: {doubt.text}" for doubt in fading_power(plan) or fading_power(plan, 3)),
        *(f"Note: {doubt.text}" for doubt in short_for_cure(plan)),
    ]
