"""Several fits side by side, as a table of text for a manuscript."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from curemodels._errors import CureDataError, listing, warn
from curemodels.diagnostics.comparison import have_one_scale
from curemodels.estimation.core import quiet
from curemodels.estimation.parametric.estimator import Parametric
from curemodels.formula.recipe import Recipe
from curemodels.formula.terms.design import Design, Term
from curemodels.graphics.coefficients import estimate_text, random_label, sd_texts
from curemodels.graphics.labels import bare_name, conditions, readable_rows
from curemodels.inference.blocks import Block
from curemodels.inference.coefficients import coefficient_table, criteria
from curemodels.inference.fit import Fit
from curemodels.inference.intervals import confidence, critical_value
from curemodels.inference.pooling import pooling_doubts
from curemodels.inference.shrunk import shrunk_tests
from curemodels.prediction.margins import average_cure
from curemodels.prediction.subjects import groupings
from curemodels.reporting.pooled import pooled_table
from curemodels.reporting.priors import priors_text
from curemodels.reporting.summary import all_doubts
from curemodels.reporting.tables import pvalue_text
from curemodels.reporting.text_frame import TextFrame

_WHOSE = {"mixture": " among the uncured", "promotion": " of the promotion time"}


class Row(NamedTuple):
    """One fit's line of the table."""

    heading: str
    term: frozenset[str]  # its variables, which keep the rows of a term together
    label: str
    estimate: str
    pvalue: str = ""


class Labels:
    """The user's names for variables and levels, and which of them have found a use."""

    def __init__(self, names: Mapping[Any, str] | None) -> None:
        names = {} if names is None else names
        if not isinstance(names, Mapping) or not all(isinstance(v, str) for v in names.values()):
            raise TypeError(
                "labels must be a dict that gives a text for a variable, a level or a pair of "
                "them, as in {'sex': 'Sex', 'Obs': 'Observation', ('sex', 1): 'Male'}."
            )
        self.names, self.used, self.variables = names, set[Any](), dict[str, None]()

    def _first(self, keys: Sequence[Any], default: Any) -> str:
        found = [key for key in keys if key in self.names]
        self.used.update(found)
        return self.names[found[0]] if found else str(default)

    def variable(self, code: str) -> str:
        """The name of a factor of the formula."""
        self.variables[bare_name(code)] = None
        return self._first([code, bare_name(code)], bare_name(code))

    def level(self, code: str, level: Any) -> str:
        """The name of one of its levels."""
        return self._first([(code, level), (bare_name(code), level), level], level)

    def warn_of_unused(self) -> None:
        """Warn, and do not refuse, since one dict may serve all the tables of a paper."""
        if unused := [key for key in self.names if key not in self.used]:
            warn(
                f"The labels for {listing(unused)} match no variable or level of these fits, whose "
                f"variables are {listing(self.variables, 12) or 'none'}. Correct them or leave "
                "them out. A column of numbers has levels only as C(name)."
            )


def _pieces(design: Design) -> Iterator[Term]:
    """Each product of factors as a term of its own, without the intercept."""
    for term in design.without_intercept().terms:
        if term.penalty is not None:
            yield term
            continue
        start = 0
        for piece in term.pieces:
            width = math.prod(
                design.factors[f].width if m is None else m.shape[1] for f, m in piece
            )
            yield replace(term, columns=term.columns[start : start + width], pieces=[piece])
            start += width


def _renamed(design: Design, labels: Labels) -> Design:
    """The same design under the user's names, from which the forest's labels then follow."""
    # In quotes no label is read as code, and the place keeps two equal labels apart.
    names = {c: f"Q({labels.variable(c)!r}, {place})" for place, c in enumerate(design.factors)}
    factors = {
        names[code]: replace(f, levels=f.levels and [labels.level(code, v) for v in f.levels])
        for code, f in design.factors.items()
    }
    terms = [
        replace(term, pieces=[[(names[code], m) for code, m in piece] for piece in term.pieces])
        for term in design.terms
    ]
    return Design(factors, terms)


def _labelled(design: Design, term: Term) -> Iterator[tuple[str, str | None]]:
    """A label and a column for each row of a term; a reference level has no column."""
    alone = Recipe(Design(design.factors, [term]), Design({}, []), {})
    for label, column in readable_rows(alone, term.columns):
        if label == column:  # a contrast keeps its own name, such as rx[S.Obs]
            for name, _ in term.pieces[0]:
                label = label.replace(f"{design.factors[name].name}[", f"{bare_name(name)}[")
        yield label, column


def _nesting(term: Term) -> list[str]:
    """In sex + sex:rx a product is an effect within each sex, and in sex * rx a change of one."""
    names = [bare_name(name) for name, matrix in term.pieces[0] if _has_all_levels(matrix)]
    return [] if _is_intercepts(term) else [f"within {name}" for name in names]


def _has_all_levels(matrix: np.ndarray | None) -> bool:
    return matrix is not None and matrix.shape[0] == matrix.shape[1]


def _is_intercepts(term: Term) -> bool:
    """Whether each level has a column, as in ``0 + rx``, so that none is compared with another."""
    return all(_has_all_levels(matrix) for _, matrix in term.pieces[0])


def _heading(fit: Fit, block: Block, exponentiate: bool, is_intercepts: bool) -> str:
    """What the numbers are. Fits share a part of the table only if this is the same."""
    is_latency = block.name == "latency"
    part = "Without cure" if is_latency and not fit.estimator.has_cure else block.name.capitalize()
    if "zero" in fit.blocks:
        part = block.title if block.name == "zero" else f"{part}, after time 0"
    if block.ratio and not is_intercepts:
        scale = block.ratio if exponentiate else f"log {block.ratio}"
        if is_latency and isinstance(fit.estimator, Parametric):  # the others' ratios say whose
            scale += _WHOSE.get(fit.estimator.kind, "")
    else:
        meaning = block.scale_name.replace(": ", ", ") or "coefficients"
        scale = meaning[0].lower() + meaning[1:]
        if is_intercepts:  # only the incidence's meaning names a scale, and not a comparison
            scale = "intercept of each level" + (
                f", as {scale}" if block.name == "incidence" else ""
            )
        scale += " (not exponentiated)" if exponentiate else ""
    return f"{part}: {scale}" + (", net of the background" if fit.study.has_background else "")


@quiet
def _coefficient_rows(
    fits: Sequence[Fit], alpha: float, exponentiate: bool, labels: Labels
) -> Iterator[Row]:
    fit = fits[0]
    if not fit.names:
        return
    table = pooled_table(fits, alpha, False) if fits[1:] else coefficient_table(fit, alpha)
    numbers = table.filter(["estimate", "ci_lower", "ci_upper"])
    pvalues = table.get("pvalue", pd.Series(np.nan, table.index))
    shrunk, sds = shrunk_tests(fit), sd_texts(fit, alpha)
    for block in fit.blocks.values():
        if not isinstance(block.design, Design):  # shapes and knots are no effects
            continue
        design = _renamed(block.design, labels)
        held = conditions(design)
        for term in _pieces(design):
            if term.penalty is not None:
                edf, _, p, _ = shrunk.loc[block.prefix + term.name]
                heading = _heading(fit, block, exponentiate, False)
                label, text = labels.variable(term.name), f"{edf:.1f} edf"
                if sd := sds.get(block.prefix + term.name):
                    label = random_label(label, exponentiate and bool(block.ratio))
                    text = ", ".join(sd)
                tested = "" if np.isnan(p) else pvalue_text(p)
                yield Row(heading, frozenset([term.name]), label, text, tested)
                continue
            heading = _heading(fit, block, exponentiate, _is_intercepts(term))
            is_ratio = exponentiate and block.ratio and not _is_intercepts(term)
            variables = frozenset(bare_name(name) for name, _ in term.pieces[0])
            places = ", ".join(filter(None, [*_nesting(term), held.get(term.columns[0])]))
            condition = f" ({places})" if places else ""
            for label, column in _labelled(design, term):
                if column is None:
                    yield Row(heading, variables, label, "reference")
                    continue
                values, p = numbers.loc[block.prefix + column], pvalues[block.prefix + column]
                text = estimate_text(np.exp(values.to_numpy()) if is_ratio else values.to_numpy())
                tested = "" if np.isnan(p) else pvalue_text(p)
                yield Row(heading, variables, label + condition, text, tested)


def _count(values: list[float]) -> str:
    return f"{np.mean(values):,.2f}".removesuffix(".00")


def _facts(fits: Sequence[Fit], alpha: float, aic: str, labels: Labels) -> dict[str, str]:
    """The counts and measures of a fit, or of pooled ones; empty where it has none."""
    fit, is_pooled, cure = fits[0], len(fits) > 1, ""
    if fit.estimator.has_cure and is_pooled:
        cure = estimate_text(np.array([np.mean([average_cure(each)[0] for each in fits])]))
    elif fit.estimator.has_cure:
        found = average_cure(fit, alpha)
        cure = estimate_text(found[[0, 2, 3]] if len(found) > 1 else found)
    doubts = [doubt for each in fits for doubt in all_doubts(each)]
    codes = [d.code or "see summary" for d in doubts + (pooling_doubts(fits) if is_pooled else [])]
    codes = ["not converged", *codes] if fit.estimate.problem else codes
    penalty = fit.settings.penalty or ""
    held = groupings(fit.study.recipe, fit.study.cure_needs).values() if cure else []
    return {
        "Subjects": _count([each.study.counts.nobs for each in fits]),
        "Events": _count([each.study.counts.events for each in fits]),
        "Average cure fraction": cure,
        "At the fitted levels of": ", ".join(labels.variable(factor.name) for factor in held),
        aic: f"{criteria(fit)[0]:.1f}".replace("-", "−") if _has_aic(fits) else "",
        "Imputations": str(len(fits)) if is_pooled else "",
        "Penalty": "Firth" if penalty == "firth" else penalty,
        "Priors": priors_text(fit),
        "Errors": "" if fit.cov_type in (None, "nonrobust") else str(fit.cov_type),
        "Warnings": "; ".join(dict.fromkeys(codes)),
    }


def _has_aic(fits: Sequence[Fit]) -> bool:
    return len(fits) == 1 and not fits[0].traits.refusal("aic")


def _aic_label(results: Mapping[str, Sequence[Fit]]) -> str:
    """Numbers side by side invite a comparison, so say when it would be wrong."""
    rivals = [fits[0] for fits in results.values() if _has_aic(fits)]
    return "AIC" if len(rivals) < 2 or have_one_scale(rivals) else "AIC (not comparable)"


def _by_label(name: str, rows: Sequence[Row]) -> dict[tuple[str, str], Row]:
    found: dict[tuple[str, str], Row] = {}
    for row in rows:
        if found.setdefault((row.heading, row.label), row) is not row:
            raise CureDataError(
                f"Two rows of {name!r} would both be called {row.label!r}. Give each variable and "
                "level a name of its own in labels=."
            )
    return found


def _row_order(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """By part and then by term, each in the order in which the fits first have it."""
    parts: dict[str, dict[frozenset[str], list[str]]] = {}
    for row in rows:
        parts.setdefault(row.heading, {}).setdefault(row.term, []).append(row.label)
    headings = sorted(parts, key=lambda heading: not heading.startswith("Incidence"))
    keys = ((h, label) for h in headings for term in parts[h].values() for label in term)
    return list(dict.fromkeys(keys))


def manuscript_table(
    results: Mapping[str, Sequence[Fit]],
    alpha: float,
    exponentiate: bool,
    names: Mapping[Any, str] | None,
) -> TextFrame:
    """The table. Each result is one fit, or the fits that it pools."""
    critical_value(alpha)
    labels, aic = Labels(names), _aic_label(results)
    rows = {n: list(_coefficient_rows(f, alpha, exponentiate, labels)) for n, f in results.items()}
    facts = {name: _facts(fits, alpha, aic, labels) for name, fits in results.items()}
    keys = _row_order([row for each in rows.values() for row in each])
    shown = [fact for fact in next(iter(facts.values())) if any(f[fact] for f in facts.values())]
    columns = {}
    for name, fits in results.items():
        found = _by_label(name, rows[name])
        has_errors = fits[0].cov_type is not None
        title = f"Estimate ({confidence(alpha)} CI)" if has_errors else "Estimate"
        columns[name, title] = [found[key].estimate if key in found else "" for key in keys]
        columns[name, title] += [facts[name][fact] for fact in shown]
        if any(row.pvalue for row in rows[name]):
            columns[name, "P"] = [found[key].pvalue if key in found else "" for key in keys]
            columns[name, "P"] += [""] * len(shown)
    labels.warn_of_unused()
    index = pd.MultiIndex.from_tuples([*keys, *(("Fit", fact) for fact in shown)])
    return TextFrame(columns, index)
