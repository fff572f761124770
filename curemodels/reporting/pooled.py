"""The table and summary of pooled fits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from curemodels.estimation.core import quiet
from curemodels.inference.coefficients import standard_errors
from curemodels.inference.fit import Fit
from curemodels.inference.pooling import centres, complete_df, pooling_doubts, rubin
from curemodels.reporting.summary import all_doubts, coefficient_sections, model_facts
from curemodels.reporting.tables import CureSummary


@quiet
def pooled_table(fits: Sequence[Fit], alpha: float, exponentiate: bool) -> pd.DataFrame:
    """The pooled coefficients."""
    values, errors = np.array([(fit.params, standard_errors(fit)) for fit in fits]).swapaxes(0, 1)
    found = rubin(centres(fits), errors, complete_df(fits))
    shown = np.exp if exponentiate else np.positive
    value, (lower, upper) = shown(values.mean(axis=0)), shown(found.limits(alpha))
    table = {"estimate": value, "se": found.se * (value if exponentiate else 1)}
    table |= {"t": found.statistics(), "pvalue": found.pvalues()}
    table |= {"ci_lower": lower, "ci_upper": upper, "df": found.df, "fmi": found.fmi}
    return pd.DataFrame(table, fits[0].names)


def pooled_summary(
    fits: Sequence[Fit], alpha: float, exponentiate: bool, title: str | None = None
) -> CureSummary:
    """The summary of pooled fits."""
    first, table = fits[0], pooled_table(fits, alpha, exponentiate)
    facts = [*model_facts(first), ("Imputations", str(len(fits)))]
    doubts = dict.fromkeys(note for fit in fits for note in all_doubts(fit))
    notes = [f"Warning: {note.text}" for note in (*doubts, *pooling_doubts(fits))]
    notes.append(
        "Pooled by Rubin's rules. df is Barnard and Rubin's; fmi is the fraction of missing "
        "information."
    )
    if not np.allclose([fit.study.counts.events for fit in fits], first.study.counts.events):
        notes.append("The weights differ between the data sets; the counts are those of the first.")
    if first.is_corrected:
        notes.append("The limits, t and P allow for the bias of smoothing.")
    if "firth" in first.traits:
        facts.append(("Penalty", "Firth"))
        notes.append("The limits and P are Wald's, from the pooled errors, and not by profile.")
    sections = coefficient_sections(first, table, alpha, exponentiate)
    title = f"{first.description.title}, pooled" if title is None else title
    return CureSummary(title, facts, sections, notes)
