"""The summary of an average of fits."""

from collections.abc import Sequence

import pandas as pd

from curemodels.inference.fit import Fit
from curemodels.reporting.summary import all_doubts
from curemodels.reporting.tables import CureSummary, Section

_TELLING = 0.01  # the least weight at which a fit's warnings are repeated


def averaged_summary(
    fits: Sequence[Fit], weights: pd.Series, source: str, about: str
) -> CureSummary:
    """The fits from the heaviest down."""
    counts, rows, notes = fits[0].study.counts, [], []
    for (name, weight), fit in sorted(
        zip(weights.items(), fits, strict=True), key=lambda e: -e[0][1]
    ):
        label = name if isinstance(name, str) else f"{name}: {fit.description.label}"
        rows.append([label, "no" if fit.estimate.problem else "yes", f"{weight:.4f}"])
        notes += [f"Warning of {name!r}: {d.text}" for d in all_doubts(fit) if weight > _TELLING]
    facts = [
        ("Subjects", f"{counts.nobs:g}"),
        ("Events", f"{counts.events:g}"),
        ("Weights", source),
    ]
    notes.append(
        "The weights judge the fits within follow-up only. Intervals hold the doubt between these "
        "fits, and not that all of them may be wrong later."
    )
    section = Section("Fits", "", ["", "converged", "weight"], rows)
    return CureSummary(f"Average of fits{about}", facts, [section], notes)
