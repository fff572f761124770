"""A planned trial, in words for its protocol."""

from fractions import Fraction

from curemodels.planning.plan import Plan
from curemodels.planning.power import (
    against_cure,
    effect,
    fading_power,
    favoured,
    power_of,
    short_for_cure,
)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 0.001 or not share else "under 0.1%"


def _size(plan: Plan, size: int, alpha: float) -> str:
    """What a trial of this size can expect."""
    treated, events = round(size * plan.shares[1, 0]), size * plan.events(plan.end)
    text = (
        f"With {size:,} subjects, {treated:,} treated and {size - treated:,} controls, "
        f"{events.sum():,.0f} events are expected, {events[1]:,.0f} of them among the treated. At "
        f"the two-sided {_percent(alpha)} level, the log-rank test has "
        f"{_percent(float(power_of(effect(plan, 'logrank'), size, alpha)))} power"
    )
    if plan.cure[0] != plan.cure[1] or plan.hazard_ratio != 1:
        text += f", in favour of the {favoured(plan)}"
    if plan.has_cure_test:
        power = _percent(float(power_of(effect(plan, "cure"), size, alpha)))
        text += f"; Wald's test of the difference in cure, from a Weibull mixture, has {power}"
    return text + "."


def protocol(plan: Plan, size: int | None = None, alpha: float = 0.05, unit: str = "") -> list[str]:
    """The assumptions, what follows from them, and any warnings, as paragraphs."""
    (control, treated), ratio = map(_percent, plan.cure), plan.hazard_ratio
    law = "exponential" if plan.shape == 1 else f"Weibull with shape {plan.shape:.3g}"
    each, unit = unit.removesuffix("s") or "unit of time", f" {unit}".rstrip()
    medians = f"{plan.median:.3g}{unit} in both arms"
    if ratio != 1:
        medians = (
            f"{plan.median:.3g}{unit} for controls and "
            f"{plan.median / ratio ** (1 / plan.shape):.3g}{unit} for the treated, a hazard "
            f"ratio of {ratio:.3g}"
        )
    entry = (
        f"enter at an even rate over a period of {plan.accrual:g}{unit}"
        if plan.accrual
        else "all enter at once"
    )
    lost = (
        f"{_percent(plan.dropout)} are lost in each {each}, unrelated to outcome, which is "
        f"{_percent(1 - (1 - plan.dropout) ** plan.end)} over the whole study"
        if plan.dropout
        else "Nobody is lost to follow-up"
    )
    arms = Fraction(plan.allocation).limit_denominator(10)
    is_simple = abs(arms - plan.allocation) < 1e-9
    ratio_of_arms = (
        f"{arms.numerator}:{arms.denominator}" if is_simple else f"{plan.allocation:.3g}:1"
    )
    hidden, seen = map(_percent, plan.hidden()), plan.events(plan.end).sum()
    fading = fading_power(plan) or fading_power(plan, 3)
    return [
        f"Subjects are randomised {ratio_of_arms} to treatment and control. {control} of the "
        f"controls and {treated} of the treated are assumed to be cured. Among the uncured, the "
        f"time to the event is {law}, with a median of {medians}. Subjects {entry}, and the "
        f"analysis comes {plan.follow_up:g}{unit} after the last has entered, and "
        f"{plan.end:g}{unit} after the first. {lost}.",
        f"By then {_percent(seen)} of all subjects are expected to have been seen to have the "
        f"event, and however long the trial runs, {_percent(plan.events(float('inf')).sum())}. Of "
        f"the uncured, {next(hidden)} of the controls and {next(hidden)} of the treated are still "
        "event-free at the end.",
        *([] if size is None else [_size(plan, size, alpha)]),
        *(f"Note: {doubt.text}" for doubt in against_cure(plan) + fading + short_for_cure(plan)),
    ]
