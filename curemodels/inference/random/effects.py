"""What a fit says of its random intercepts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from curemodels._capabilities import refusal
from curemodels._errors import Doubt, doubted
from curemodels.estimation.core import Array, Covariates, Estimate, Settings
from curemodels.estimation.core.paths import PathCurves
from curemodels.estimation.marginal import Averaging, MarginalCurves, normal_rule, steepness
from curemodels.inference.blocks import Blocks
from curemodels.inference.fit import Fit, mean_subject
from curemodels.inference.random.terms import RandomTerm, random_terms

_FEW_EVENTS = 5  # for each level; with fewer, Laplace's approximation understates the variance
_WIDEST = 1e3  # a limit for a standard deviation beyond this is no limit


def _limits(effects: Array, covariance: Array, strength: float) -> list[float]:
    """95% likelihood-ratio limits for a standard deviation, with the other strengths held.

    In the axes of the effects' covariance, let h be the data's information and g their score at
    zero. Twice the log marginal likelihood of a variance v is Σ v g² / (1 + v h) - log(1 + v h).
    """
    variances, axes = np.linalg.eigh(covariance)
    information = 1 / variances - strength
    # The intercept, and any term that is constant within levels, leave axes with no information.
    known = information > 1e-6 * information.max()
    information, scores = information[known], (effects @ axes / variances)[known]

    def twice(sd: float) -> float:
        grown = 1 + sd**2 * information
        return float((sd**2 * scores**2 / grown - np.log(grown)).sum())

    best = strength**-0.5
    cut = twice(best) - special.chdtri(1, 0.05)

    def limit(end: float, otherwise: float) -> float:
        if twice(end) >= cut:
            return otherwise
        return float(optimize.brentq(lambda sd: twice(sd) - cut, end, best))

    return [limit(0.0, 0.0), limit(_WIDEST, np.inf)]


def with_sd_limits(blocks: Blocks, estimate: Estimate, settings: Settings) -> Settings:
    """The settings with those limits, while the information is still at hand."""
    factors, limits = estimate.search.factorisation, []
    for term in random_terms(blocks):
        if estimate.problem or factors is None:
            limits += [np.nan, np.nan]
            continue
        units = blocks.to_user.diagonal()[term.place]
        covariance = factors.inverse[term.place, term.place] * units * units[:, None]
        effects = units * estimate.params[term.place]
        limits += _limits(effects, covariance, settings.strengths[term.number])
    return replace(settings, sd_limits=tuple(limits))


def _required(fit: Fit, asked: str) -> list[RandomTerm]:
    fit.require("random results", asked)
    return random_terms(fit.blocks)


def sd_table(fit: Fit) -> pd.DataFrame:
    """Each term's standard deviation, with its limits."""
    terms = _required(fit, "random_sd")
    lower, upper = np.reshape(fit.settings.sd_limits, (-1, 2)).T
    index = pd.MultiIndex.from_tuples([(t.part, t.column) for t in terms], names=["part", "factor"])
    estimates = [term.sd(fit.settings) for term in terms]
    return pd.DataFrame({"estimate": estimates, "ci_lower": lower, "ci_upper": upper}, index)


def effect_table(fit: Fit) -> pd.DataFrame:
    """Each level's effect, with its error."""
    terms, params = _required(fit, "random_effects"), fit.params.to_numpy()
    errors = np.sqrt(np.diag(fit.cov_params)) if fit.has_errors else np.full(len(params), np.nan)
    both = np.column_stack([params, errors])
    rows = [both[term.place] * (term.sd(fit.settings) > 0) + 0.0 for term in terms]
    keys = [(term.part, term.column, level) for term in terms for level in term.levels]
    # Levels in order of appearance keep the index sorted by its codes, which pandas' look-ups need.
    codes, levels = zip(
        *(pd.factorize(np.array(k, object)) for k in zip(*keys, strict=True)), strict=True
    )
    index = pd.MultiIndex([list(each) for each in levels], codes, names=["part", "factor", "level"])
    return pd.DataFrame(np.vstack(rows), index, ["estimate", "se"])


def terms_with_sd(fit: Fit) -> list[tuple[RandomTerm, Array]]:
    """Any random intercepts, each with its row of `sd_table`."""
    terms = random_terms(fit.blocks)
    return list(zip(terms, sd_table(fit).to_numpy(), strict=True)) if terms else []


def sd_facts(fit: Fit) -> list[tuple[str, str]]:
    """A line of the summary for each term."""
    facts = []
    for term, (sd, lower, upper) in terms_with_sd(fit):
        limits = "" if np.isnan(lower) else f" (95% interval {lower:.3g} to {upper:.3g})"
        text = f"sd {sd:.3g}{limits}, {len(term.levels):,} levels"
        facts.append((f"{term.part.capitalize()} {term.shrunk.term.name}", text))
    return facts


def small_groups(fit: Fit) -> list[Doubt]:
    """A warning for each factor whose levels have too few events."""
    found, events = [], fit.study.counts.events
    for name, count in {t.column: len(t.levels) for t in random_terms(fit.blocks)}.items():
        if events < _FEW_EVENTS * count:
            found += doubted(
                "small groups",
                f"The {count:,} groups of {name!r} have only {events / count:.1f} events each on "
                "average, so the variance between them is understated, and intervals may be too "
                "narrow. For effects averaged over groups, drop the random effect and use "
                f"fit(cov_type='cluster', cov_kwds={{'groups': {name!r}}}).",
            )
    return found


def over_levels(fit: Fit, curves: Any, covariates: Covariates) -> Any:
    """The curves, averaged over the effects that these subjects' levels leave unknown."""
    for term in random_terms(fit.blocks) if covariates.paths else []:
        is_new, changes = term.codes(covariates) < 0, curves.changes
        if ((term.codes(changes.covariates) < 0) != is_new[changes.owner]).any():
            raise refusal("average over levels", repr(term.column))
    if covariates.unseen is None or not covariates.unseen.any():
        return curves
    terms = random_terms(fit.blocks)
    variances = np.array(
        [[t.sd(fit.settings) ** 2 * (t.part == p) for t in terms] for p in ("incidence", "latency")]
    )
    spreads = np.sqrt(variances @ covariates.unseen)
    # The rules follow from the fit alone, so that no row depends on those beside it.
    widest = np.sqrt(variances.sum(axis=1)) * spreads.any(axis=1)
    if widest[1]:
        subject = mean_subject(fit.study)
        shape = None if subject.shape is None else 0 * subject.shape
        subject = Covariates(subject.x, subject.z, shape=shape)
        widest[1] *= steepness(fit.estimator.curves(fit.estimate, subject, None))
    rules = tuple(map(normal_rule, widest))
    if covariates.paths:
        averaging = Averaging(fit.estimator, variances, rules)
        return PathCurves(averaging, fit.estimate, covariates, curves.changes)
    return MarginalCurves(curves, spreads[..., None], rules)
