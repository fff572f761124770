"""What a fit's summary says."""

import numpy as np
import pandas as pd

from curemodels._errors import Doubt
from curemodels.diagnostics.changing.constancy import changing_facts
from curemodels.formula.study import Study
from curemodels.inference.coefficients import coefficient_table, criteria
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence
from curemodels.inference.profiles import is_profiled
from curemodels.inference.random.effects import sd_facts
from curemodels.inference.shrunk import shrunk_tests
from curemodels.prediction.margins import average_cure, cure_sample_size
from curemodels.prediction.subjects import fitted_levels, groupings
from curemodels.reporting.priors import prior_sections, priors_text
from curemodels.reporting.tables import CureSummary, Section, limit_headers, number, pvalue_text


def count_text(value: float) -> str:
    """A count, which weights may have made a fraction."""
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.2f}"


def _row(label: str, entry: pd.Series) -> list[str]:
    if entry.get("se") == 0 and "z" in entry and np.isnan(entry["z"]):
        return [label, number(entry["estimate"]), "fixed", "", "", "", ""]
    formats = {"z": ".2f", "t": ".2f", "fmi": ".2f", "df": ".0f"}
    cells = [label]
    for name, value in zip(entry.index, entry, strict=True):
        as_text = pvalue_text if name == "pvalue" else number
        cells.append(format(value, formats[name]) if name in formats else as_text(value))
    return cells


def all_doubts(fit: Fit) -> list[Doubt]:
    """The doubts about the data, the estimate and the errors."""
    return [*fit.study.notes, *fit.notes, *fit.error_notes]


def error_text(fit: Fit) -> str:
    """Where a fit's errors come from."""
    names = fit.description.error_names
    clusters = "" if fit.groups is None else f", {fit.groups.max() + 1} clusters"
    if fit.replicates is None:
        return "none" if fit.errors is None else f"{fit.errors} ({names[fit.errors]}{clusters})"
    if not len(fit.replicates.params) and not fit.replicates.failed:
        return "none"
    failed, scheme = fit.replicates.failed, fit.replicates.scheme
    count = len(fit.replicates.params) + failed
    how = names.get("bootstrap", f"{scheme} weights")
    return f"bootstrap ({how}{clusters}, {count} replicates, {failed} failed)"


def _penalty(fit: Fit) -> str:
    if "firth" in fit.traits:
        return "Firth"
    path = fit.whole_path
    alphas = " and ".join(dict.fromkeys(f"{a:.4g}" for a in path.alphas[path.chosen] * path.shares))
    how = {"cv": " by cross-validation", "bic": " by BIC", "": ""}[path.criterion]
    return f"elastic net, alpha {alphas}{how}, L1_wt {path.l1:g}"


def _special_terms(study: Study) -> list[tuple[str, str]]:
    """The terms that have no coefficient."""
    others, strata = study.recipe.others, study.recipe.strata
    titles = {"x_offset": "Incidence offset", "z_offset": "Latency offset"}
    found = [(title, " + ".join(others[n].columns)) for n, title in titles.items() if n in others]
    if strata:
        found.append(("Baselines", f"{len(strata.levels or [])}, by {strata.name}"))
    return found


def model_facts(fit: Fit) -> list[tuple[str, str]]:
    """What was fitted, and to which rows."""
    study = fit.study
    return [
        ("Model", fit.description.model),
        ("Formula", " ".join((study.formula or "none (built from arrays)").split())),
        *fit.description.facts,
        *_special_terms(study),
        *([("Priors", priors_text(fit))] if fit.settings.priors else []),
        *(fact for fact in study.facts.items() if fact[0] not in dict(fit.description.facts)),
        *row_facts(study),
    ]


def row_facts(study: Study) -> list[tuple[str, str]]:
    """The counts of rows and events."""
    facts = [
        ("Rows used", str(study.counts.episodes or study.counts.rows)),
        *([("Subjects", str(study.counts.rows))] if study.counts.episodes else []),
        ("Rows dropped", str(study.counts.dropped)),
    ]
    if study.counts.nobs != study.counts.rows:
        facts.append(("Sum of weights", count_text(study.counts.nobs)))
    facts.append(("Events", count_text(study.counts.events)))
    if study.time.in_days:
        facts.append(("Time unit", "days"))
    return facts


def _cure_text(fit: Fit, alpha: float) -> str:
    if not fit.estimator.has_cure:
        return "none; nobody is cured, by assumption"
    cure, *others = average_cure(fit, alpha)
    text = f"{cure:.4f}"
    if "fixed cure" in fit.traits:
        text += " (fixed)"
    elif others:
        text += f" ({confidence(alpha)} interval {others[1]:.4f} to {others[2]:.4f})"
    if size := cure_sample_size(fit):
        text += f" (over {size:,} evenly spread rows)"
    if held := fitted_levels(groupings(fit.study.recipe, fit.study.cure_needs)):
        text += f", {held}"
    return text


def _facts(fit: Fit, alpha: float) -> list[tuple[str, str]]:
    study, estimate, facts = fit.study, fit.estimate, model_facts(fit)
    facts.append(("Average cure fraction", _cure_text(fit, alpha)))
    facts += changing_facts(fit)
    facts += sd_facts(fit)
    if fit.settings.penalty:
        facts.append(("Penalty", _penalty(fit)))
    if estimate.llf is not None and not study.counts.sampled:
        omits = " (omits the background's part)" if study.has_background else ""
        facts.append(("Log-likelihood", f"{fit.llf:.3f}{omits}"))
        if not fit.traits.refusal("aic"):
            rivals = " (for this background only)" if study.has_background else ""
            facts.append(("AIC, BIC", "{:.2f}, {:.2f}".format(*criteria(fit)) + rivals))
    iterations = estimate.search.iterations
    effort = f" ({fit.settings.method}, {iterations} iterations)" if fit.names else ""
    facts.append(("Converged", ("NO" if estimate.problem else "yes") + effort))
    if not fit.is_corrected:
        return [*facts, ("Standard errors", error_text(fit))]
    return [*facts, ("Standard errors", f"jackknife; for curves, {error_text(fit)}")]


def _header(first: str, alpha: float, test: str) -> list[str]:
    return ["", first, "std err", test, test and f"P>|{test}|", *limit_headers(alpha), "df", "fmi"]


def coefficient_sections(
    fit: Fit, table: pd.DataFrame, alpha: float, exponentiate: bool
) -> list[Section]:
    """A table of text for each part."""
    test = "t" if "t" in table or fit.settings.use_t else "z"
    header = _header("exp(coef)" if exponentiate else "coef", alpha, test)
    sections, shrunk = [], fit.blocks.shrunk_names
    for part in fit.blocks.values():
        caption = part.meaning
        if exponentiate:
            caption += f" Exponentiated: {part.ratio or 'not a ratio in this part'}."
        each = zip(part.names, part.columns, strict=True)
        labels = {name: column for name, column in each if name not in shrunk}
        if fit.path and len(labels) > 20 and (zeros := (fit.params[part.names] == 0)).any():
            caption += f" The {zeros.sum():,} coefficients of zero are not shown."
            labels = {name: labels[name] for name in zeros.index[~zeros]}
        if rows := [_row(label, table.loc[name]) for name, label in labels.items()]:
            sections.append(Section(part.title, caption, header[: len(rows[0])], rows))
    return sections + _shrunk_sections(fit)


def _shrunk_sections(fit: Fit) -> list[Section]:
    """A line for each term with a penalty."""
    rows = []
    for term, (edf, chi2, p, df) in shrunk_tests(fit).iterrows():
        test = ["", "", ""] if np.isnan(p) else [f"{chi2:.2f}", f"{df:.2f}", pvalue_text(p)]
        rows.append([str(term), f"{edf:.2f}", *test])
    caption = (
        "Effective degrees of freedom, and an approximate test that the term has no effect, whose "
        "chi2 has its own df."
    )
    header = ["", "edf", "chi2", "df", "P"]
    return [Section("Terms with a penalty", caption, header, rows)] if rows else []


def summarise(fit: Fit, alpha: float, exponentiate: bool, title: str | None = None) -> CureSummary:
    """The summary of any model's results."""
    table = coefficient_table(fit, alpha, exponentiate)
    sections = coefficient_sections(fit, table, alpha, exponentiate)
    shapes = [name for part in fit.blocks.values() if not part.prefix for name in part.names]
    logged = [name for name in shapes if name.startswith("log_")]
    derived = coefficient_table(fit, alpha, True).loc[logged].rename(index=lambda name: name[4:])
    if logged:
        derived = derived.drop(columns=["z", "pvalue"], errors="ignore")
        rows = [_row(str(name), entry) for name, entry in derived.iterrows()]
        rows = [[*row[:3], "", "", *row[3:]] if len(row) > 2 else row for row in rows]
        header = _header("estimate", alpha, "")
        sections.append(Section("Shape on its natural scale", "", header[: len(rows[0])], rows))
    sections += prior_sections(fit)
    notes = [f"Warning: {note.text}" for note in all_doubts(fit)]
    if fit.undersmoothed:
        notes.append(
            "Limits for a subject's cure use half the bandwidth, to lessen the bias of smoothing."
        )
    if fit.is_corrected:
        notes.append(
            "The limits, z and P allow for the bias of smoothing: they are normal, around a "
            "corrected estimate with its jackknife error. So is the interval for cure."
        )
    elif fit.cov_type == "bootstrap" and not fit.estimate.problem and sections:
        notes.append(
            "The coefficients' limits are basic bootstrap intervals; z and P use the normal law."
        )
    if is_profiled(fit):
        notes.append("The limits and P are by profile of the penalised likelihood; z is Wald's.")
    return CureSummary(title or fit.description.title, _facts(fit, alpha), sections, notes)
