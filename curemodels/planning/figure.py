"""The four figures of a planned trial."""

from typing import Any

import numpy as np

from curemodels.graphics import style
from curemodels.planning.plan import Plan
from curemodels.planning.power import by_follow_up, effect, power_of

_ARMS, _TESTS = ("Control", "Treated"), {"logrank": "Log-rank test", "cure": "Test of cure"}


def trial_figure(plan: Plan, size: float, alpha: float) -> Any:
    """Survival, events, and power by size and by follow-up. A grey line marks the plan."""
    figure = style.new_figure(9.0, 6.4)
    curves, events, by_size, by_length = figure.subplots(2, 2).ravel()
    times, sizes = np.linspace(0, 2 * plan.end, 201), np.linspace(0, 2 * size, 101)
    lengths = np.linspace(0.02, 1, 40) * (plan.end + plan.follow_up)
    counts = size * np.array([plan.events(end) for end in times[::2]]).T
    for number, arm in enumerate(_ARMS):
        style.curve(curves, times, plan.survival(times)[[number]], number, False, arm)
        style.curve(events, times[::2], counts[[number]], number, False, arm)
    style.curve(events, times[::2], counts.sum(axis=0)[None], 6, False, "Both arms")
    for number, (test, name) in enumerate(_TESTS.items(), 2):
        if test == "logrank" or plan.has_cure_test:
            power = power_of(effect(plan, test), sizes, alpha)
            style.curve(by_size, sizes, power[None], number, False, name)
            effects = by_follow_up(plan, test, lengths)
            power, is_reversed = power_of(effects, size, alpha), effects * effect(plan, test) < 0
            style.curve(
                by_length, lengths, np.where(is_reversed, np.nan, power)[None], number, False, name
            )
            if is_reversed.any():
                other = "controls" if effects[is_reversed][0] > 0 else "treated"
                power = np.where(is_reversed, power, np.nan)
                style.curve(by_length, lengths, power[None], 4, False, f"{name}, for the {other}")
    subjects, level = f"{size:,.0f} subjects", f"two-sided {100 * alpha:g}%"
    panels = [
        (curves, plan.end, "Time since entry", "Event-free", "Assumed survival"),
        (events, plan.end, "Time since the first entry", "Expected events", f"Events, {subjects}"),
        (by_size, size, "Subjects in both arms", "Power", f"Power by size, {level}"),
        (by_length, plan.follow_up, "Follow-up after accrual", "Power", f"Power, {subjects}"),
    ]
    for ax, planned, *labels in panels:
        ax.axvline(planned, color=style.GREY, linewidth=0.8, label="As planned" * (ax is curves))
        ax.locator_params("x", nbins=6)
        ax.set(xlim=(0, None), ylim=(0, 1.4 * counts.sum(axis=0).max() if ax is events else 1.02))
        ax.legend(loc="best", frameon=False, fontsize="small")
        style.finish(ax, *labels)
    return figure
