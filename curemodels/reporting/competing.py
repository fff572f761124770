"""The summary of competing causes."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from curemodels.estimation.core import Array, quiet
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence
from curemodels.prediction.averages import Averages
from curemodels.prediction.evaluate import predict
from curemodels.prediction.joint.estimator import Competing
from curemodels.prediction.joint.fit import JointFit, as_fitted
from curemodels.prediction.joint.floor import FEW_ALIVE, ExcessFit
from curemodels.prediction.margins import average_cure, cure_sample_size
from curemodels.prediction.quantities import Cure
from curemodels.reporting.manuscript import manuscript_table
from curemodels.reporting.summary import all_doubts, count_text, error_text, row_facts
from curemodels.reporting.tables import CureSummary, Section

_ERRORS_FROM = 1000  # subjects, whose mean has nearly the same error as that of all
_MEANING = (
    "Crude: the chance of ever failing from this cause first, while the other causes act too. "
    "Net: the chance of ever failing from it if the others were absent; one minus its own fit's "
    "cure fraction."
)


def _has_errors(fit: JointFit) -> bool:
    is_resampled = fit.replicates is not None and len(fit.replicates.params) > 1
    return fit.has_errors and (fit.errors != "bootstrap" or is_resampled)


def _joint_errors(joint: JointFit, fits: Sequence[Fit]) -> str:
    if not _has_errors(joint):
        return "none"
    if len(fits) == 1:
        return "those of the fit; the life table counts as exact"
    clusters = "" if joint.groups is None else f"{joint.groups.max() + 1:,} clusters"
    if joint.replicates is not None:
        failed = joint.replicates.failed
        counts = f"{len(joint.replicates.params) + failed} replicates, {failed} failed"
        return f"the fits resampled together ({', '.join(filter(None, [clusters, counts]))})"
    if joint.errors == "nonrobust":
        return "from independent fits"
    is_asked = any(fit.errors == "robust" for fit in fits)
    reason = clusters or ("a fit's robust errors" if is_asked else "tied times")
    return f"one sandwich for all fits, because of {reason}"


@quiet
def _crude_cure(fit: JointFit, most: int | None) -> tuple[Array, Array | None, bool]:
    """The mean chance of never having a cause, its error or replicates, and if all rows count."""
    subjects, weights, cure = fit.rows.covariates, fit.rows.weights, Cure(np.zeros(1))
    if most:
        subjects, weights = subjects.representatives(weights, most)
    each = predict(fit, subjects, cure)
    known = ~np.isnan(each[:, 0])
    value = weights[None, known] @ each[known] / weights[known].sum()
    if not (_has_errors(fit) and known.any()):
        return value, None, bool(known.all())
    some, weights = subjects.take(known).representatives(weights[known], _ERRORS_FROM)
    rough, errors = Averages.of(cure, [some], weights).with_errors(fit)
    if errors.ndim > rough.ndim:  # replicates, which move with their centre
        errors = np.clip(errors + value - rough, 0, 1)
    return value, errors, bool(known.all())


def _chance(cure: Array) -> str:
    """One minus a chance of cure, with any limits."""
    estimate, *limits = (f"{1 - v:.4f}" for v in (cure[0], *cure[:1:-1]))
    is_known = limits and not np.isnan(cure).any()
    return f"{estimate} ({', '.join(limits)})" if is_known else estimate


def _lifetime(
    joint: JointFit, fits: Mapping[Any, Fit], causes: Sequence[Any], alpha: float
) -> tuple[Section, list[str]]:
    """Each cause's crude and net chance, and the notes that they need."""
    crude, net, notes = ["Crude"], ["Net"], []
    most = min(filter(None, map(cure_sample_size, fits.values())), default=None)
    for cause in causes:
        fit, own = fits.get(cause), joint.about_cause(joint.causes.index(cause))
        has_cure = fit is not None and fit.estimator.has_cure
        net.append(_chance(average_cure(fit, alpha)) if fit and has_cure else "1 (no cure)")
        if joint.sample is None:
            crude.append("needs the rows")
            continue
        if (key := f"crude cure of {cause!r}") not in joint.memo:
            joint.memo[key] = _crude_cure(own, most)
        found, errors, is_whole = joint.memo[key]
        if errors is not None:
            found = Averages(Cure(np.zeros(1)), []).table(own.some_curves, found, errors, alpha)
        crude.append(_chance(found.ravel()))
        notes += [f"Warning: {doubt.text}" for doubt in own.lifetime_doubts()]
        if not is_whole:
            notes.append("Some rows have no prediction, and are left out of the crude chances.")
    if joint.sample is None:
        notes.append(
            "The rows were removed. For a crude chance, use get_margeff(None, 'uncured', "
            f"data=data, cause={causes[0]!r})."
        )
    over = f"{most:,} evenly spread rows" if most else "the rows"
    caption = f"Means over {over}, with any {confidence(alpha)} intervals. {_MEANING}"
    section = Section(
        "Lifetime chance", caption, ["", *map(str, causes)], [crude, net], is_even=True
    )
    return section, list(dict.fromkeys(notes))


def _coefficients(fits: Mapping[Any, Fit], alpha: float, exponentiate: bool) -> list[Section]:
    """The table for a manuscript, by heading. Each P joins its estimate, to keep causes aligned."""
    table = manuscript_table(
        {cause: [fit] for cause, fit in fits.items()}, alpha, exponentiate, None
    )
    parts: dict[str, list[list[str]]] = {}
    for (heading, label), cells in zip(table.index, table.to_numpy(), strict=True):
        texts = dict.fromkeys(fits, "")
        for (cause, title), cell in zip(table.columns, cells, strict=True):
            is_p = title == "P" and cell
            texts[cause] += f", P{'' if cell[0] == '<' else '='}{cell}" if is_p else cell
        if heading != "Fit":
            parts.setdefault(heading, []).append([label, *texts.values()])
    header = ["", *map(str, fits)]
    return [Section(heading, "", header, rows, is_even=True) for heading, rows in parts.items()]


def _takeover(excess: ExcessFit) -> str:
    """From when the population's hazard is the greater."""
    if excess.sample is None:
        return "needs the rows"
    times, weights = excess.takeovers()
    if not (ever := np.isfinite(times)).any():
        return f"not while {FEW_ALIVE:.1%} are alive"
    order = np.argsort(times)[: ever.sum()]
    times, total = times[order], np.cumsum(weights[order])
    first, middle, last = times[[0, np.searchsorted(total, total[-1] / 2), -1]]
    text = f"after {middle:.4g} {excess.study.recipe.population.unit}"
    text += f" (median; from {first:.4g} to {last:.4g})" if first < last else ""
    return text if ever.all() else f"{text}, in {total[-1] / weights.sum():.1%} of the rows"


def competing_summary(
    joint: JointFit, causes: Sequence[Any], alpha: float, exponentiate: bool, title: str | None
) -> CureSummary:
    """The summary, with the causes in the user's order. A life table's has no fit."""
    parts = dict(zip(joint.causes, cast(Competing, joint.estimator).fits, strict=False))
    fits = {cause: parts[cause] for cause in causes if cause in parts}
    floored = joint.excess if isinstance(joint.excess, ExcessFit) else None
    fits = {"all causes": as_fitted(joint)} if floored else fits
    sections = _coefficients(fits, alpha, exponentiate)
    facts = row_facts(joint.study)
    if len(fits) > 1:
        facts += [(f"Events of {c}", count_text(f.study.counts.events)) for c, f in fits.items()]
    if censored := joint.study.dataset and joint.study.dataset.competing:
        facts.append(("Other outcomes", f"{censored} are censored, so chances are net of them"))
    notes = []
    for cause, fit in fits.items():
        formula = " ".join((fit.study.formula or "built from arrays").split())
        facts += [(f"Model of {cause}", fit.description.title), (f"Formula of {cause}", formula)]
        facts.append((f"Errors of {cause}", error_text(fit)))
        if fit.estimate.problem:
            notes.append(f"Warning, {cause}: The fit did not converge.")
        notes += [f"Warning, {cause}: {doubt.text}" for doubt in all_doubts(fit)]
    if floored:
        table = floored.study.recipe.population
        facts += [fact for fact in table.facts.items() if fact[0] != "Background hazard"]
        facts.append(("Population takes over", _takeover(floored)))
        notes.append(
            "The hazard is the greater of the fit's and the population's, which takes over when it "
            "stays the greater. Coefficients and errors are the fit's own; the life table counts "
            "as exact."
        )
        name = "Death from all causes, at no less than the population's hazard"
        return CureSummary(title or name, facts, sections, notes)
    facts.append(("Errors of crude chances", _joint_errors(joint, list(fits.values()))))
    lifetime, doubts = _lifetime(joint, fits, causes, alpha)
    notes += doubts
    if len(fits) < len(causes):
        notes.append(
            "'excess' is death from the disease, and 'expected' death from other causes, by the "
            "life table. The data do not show which of them a death was."
        )
    if sections:
        notes.append(
            "Coefficients are each fit's own, on that cause alone, and are not "
            "effects on the crude chance: get_margeff(variable, 'uncured', cause=...) gives "
            "those. summary_frame() also has the intercepts and shapes."
        )
    name = "Competing causes" if len(fits) > 1 else "Death from all causes"
    return CureSummary(title or name, facts, [lifetime, *sections], notes)
