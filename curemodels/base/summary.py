"""What a fit's summary says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from curemodels.base.tables import Block, CureSummary

if TYPE_CHECKING:
    from curemodels.base.results import CureResults


def number(value: float) -> str:
    """A figure with at least three significant digits."""
    if value == 0 or 0.01 <= abs(value) < 1e4:
        return f"{value:.4f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 0.01 else f"{value:.3e}"


def _count(value: float) -> str:
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.2f}"


def _row(label: str, entry: pd.Series) -> list[str]:
    if entry.get("se") == 0 and "z" in entry and np.isnan(entry["z"]):
        return [label, number(entry["estimate"]), "fixed", "", "", "", ""]
    formats = {"z": "{:.2f}".format, "pvalue": lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"}
    return [label, *(formats.get(name, number)(value) for name, value in entry.items())]  # type: ignore[operator]


def _errors(results: "CureResults") -> str:
    fitted, names = results._fitted, results.model._error_names
    clusters = "" if fitted.groups is None else f", {fitted.groups.max() + 1} clusters"
    if fitted.replicates is None:
        return (
            "none"
            if fitted.errors is None
            else f"{fitted.errors} ({names[fitted.errors]}{clusters})"
        )
    if not len(fitted.replicates.params) and not fitted.replicates.failed:
        return "none"
    failed, scheme = fitted.replicates.failed, fitted.replicates.scheme
    count = len(fitted.replicates.params) + failed
    how = names.get("bootstrap", f"{scheme} weights")
    return f"bootstrap ({how}{clusters}, {count} replicates, {failed} failed)"


def _facts(results: "CureResults", alpha: float) -> list[tuple[str, str]]:
    model, fitted = results.model, results._fitted
    study, estimate = model._study, fitted.estimate
    facts = [
        ("Model", type(model).__name__),
        ("Formula", " ".join((study.formula or "none (built from arrays)").split())),
        *model._facts(estimate),
        *study.facts.items(),
        ("Rows used", str(study.rows)),
        ("Rows dropped", str(study.dropped)),
    ]
    if study.nobs != study.rows:
        facts.append(("Sum of weights", _count(study.nobs)))
    facts.append(("Events", _count(study.events)))
    if study.in_days:
        facts.append(("Time unit", "days"))
    cure, *others = results._cure_summary(alpha)
    text = f"{cure:.4f}"
    if others:
        text += f" ({100 * (1 - alpha):g}% interval {others[1]:.4f} to {others[2]:.4f})"
    if results._cure_sample_size:
        text += f" (over {results._cure_sample_size:,} evenly spread rows)"
    facts.append(("Average cure fraction", text))
    if estimate.llf is not None and not study.sampled:
        facts += [
            ("Log-likelihood", f"{results.llf:.3f}"),
            ("AIC, BIC", f"{results.aic:.2f}, {results.bic:.2f}"),
        ]
    effort = (
        f" ({fitted.settings.method}, {estimate.iterations} iterations)"
        if len(estimate.params)
        else ""
    )
    facts.append(("Converged", ("yes" if results.converged else "NO") + effort))
    return [*facts, ("Standard errors", _errors(results))]


def summarise(results: "CureResults", alpha: float, exponentiate: bool) -> CureSummary:
    """The summary of any model's results."""
    table = results.summary_frame(alpha, exponentiate)
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = ["", "exp(coef)" if exponentiate else "coef", "std err", "z", "P>|z|", *limits]
    blocks = []
    for part in results.model._parts():
        caption = part.meaning
        if exponentiate:
            caption += f" Exponentiated: {part.ratio or 'not a ratio in this part'}."
        if rows := [_row(c, table.loc[n]) for c, n in zip(part.columns, part.names, strict=True)]:
            blocks.append(Block(part.title, caption, header[: len(rows[0])], rows))
    derived = results.model._derived(results.summary_frame(alpha, exponentiate=True))
    if derived is not None and len(derived):
        rows = [
            _row(str(name), entry)
            for name, entry in derived.drop(columns=["z", "pvalue"], errors="ignore").iterrows()
        ]
        rows = [[*row[:3], "", "", *row[3:]] if len(row) > 2 else row for row in rows]
        blocks.append(
            Block(
                "Shape on its natural scale",
                "",
                ["", "estimate", "std err", "", "", *limits][: len(rows[0])],
                rows,
            )
        )
    notes = [
        f"Warning: {note}"
        for note in results.model._study.notes + results._notes + results._error_notes
    ]
    if results.cov_type == "bootstrap" and results.converged and blocks:
        notes.append(
            "The coefficients' limits are basic bootstrap intervals; z and P use the normal law."
        )
    return CureSummary(results.model._title, _facts(results, alpha), blocks, notes)
