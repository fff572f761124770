"""Comparisons between fits: by information criteria, and by likelihood ratios."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from curemodels._errors import CureDataError, warn
from curemodels.diagnostics.result import IGNORES_CLUSTERS, NOT_AT_MAXIMUM
from curemodels.estimation.core import Array, quiet, thin
from curemodels.inference.coefficients import criteria
from curemodels.inference.fit import Fit
from curemodels.inference.priors import without_priors
from curemodels.prediction.joint.fit import as_fitted
from curemodels.prediction.margins import average_cure


def _count_strata(fit: Fit) -> int:
    strata = fit.study.recipe.strata
    return len(strata.levels or []) if strata else 1


def _are_in_one_order(first: Fit, second: Fit) -> bool:
    """Whether both fits have the same rows in the same places."""
    one, other = first.study.data, second.study.data
    pairs = [(one.response.time, other.response.time), (one.response.status, other.response.status)]
    if not (one.index.equals(other.index) and all(np.array_equal(*pair) for pair in pairs)):
        return False
    return all(c.equals(other.columns[n]) for n, c in one.columns.items() if n in other.columns)


def _outcomes_by_stratum(fit: Fit) -> Array:
    """Sums over each stratum's outcomes, which no order of the rows or of the strata changes."""
    rows = fit.rows
    time = rows.time / np.abs(rows.time).max()
    values = (1.0, rows.status, time, time * rows.status, time**2)
    return np.sort([np.bincount(rows.stratum, rows.weights * v) for v in values])


def _have_same_groups(first: Fit, second: Fit) -> bool:
    """Whether equally many strata hold the same rows, whatever they are called."""
    if not _are_in_one_order(first, second):
        return np.allclose(_outcomes_by_stratum(first), _outcomes_by_stratum(second), 1e-9, 0)
    one, other = (fit.rows.unsort(fit.rows.stratum) for fit in (first, second))
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _event_times_by_stratum(fit: Fit) -> list[tuple[float, ...]]:
    """What is left of the strata after ``remove_data``."""
    times, strata = fit.estimate.times, fit.estimate.strata
    assert strata is not None
    return sorted(map(tuple, np.split(times, np.flatnonzero(np.diff(strata)) + 1)))


def _seem_same_groups(first: Fit, second: Fit) -> bool:
    """The same without the rows: by the strata's event times, and failing that by their text."""
    one, other = _event_times_by_stratum(first), _event_times_by_stratum(second)
    if list(map(len, one)) != list(map(len, other)):
        return False
    if not np.allclose(np.concatenate(one), np.concatenate(other), 1e-9, 0):
        return False
    _, strata_at_time = np.unique(first.estimate.times, return_counts=True)
    if np.mean(strata_at_time == 1) > 0.5:  # most event times name their stratum
        return True
    mine, theirs = (fit.study.recipe.strata for fit in (first, second))
    assert mine is not None and theirs is not None
    if mine.name == theirs.name:
        return True
    doubt = (
        f"Whether {mine.name} and {theirs.name} make the same strata cannot be told from these "
        "tied times without the rows, which remove_data() dropped. Compare the fits before that."
    )
    if set(mine.expression.columns) != set(theirs.expression.columns):
        raise CureDataError(doubt)
    warn(doubt)
    return True


def _check_strata(first: Fit, second: Fit) -> None:
    """Refuse fits to the same outcomes whose baselines belong to different groups of rows."""
    is_same = _count_strata(first) == _count_strata(second)
    if is_same and _count_strata(first) > 1:
        has_rows = first.sample is not None and second.sample is not None
        is_same = (_have_same_groups if has_rows else _seem_same_groups)(first, second)
    if not is_same:
        raise CureDataError(
            "The fits have different strata(), and so different baselines, whose likelihoods "
            "cannot be compared. Give them the same strata, or use results.score()."
        )


def differ_in_background(fits: Iterable[Fit]) -> bool:
    """Whether fits to the same outcomes are net of different hazards, or only some of any."""
    sums = np.array([fit.study.counts.checksum for fit in fits])
    is_same = np.isclose(sums, sums[0], rtol=1e-10, atol=0).all(axis=0)
    return bool(is_same[:-1].all() and not is_same[-1])


def check_whole_background(fit: Fit, name: str) -> None:
    """Refuse a fit whose background is known only at each row's last time."""
    if "background" in fit.traits:
        raise CureDataError(
            f"{name} has a column as its background, and the other fits do not share it. A column "
            "gives no cumulative hazard, and so no likelihood or curve from all causes. Fit with "
            "background=table.match(...), or give every fit the same background."
        )


def _expected_hazard(fit: Fit, name: str) -> float:
    """What a relative likelihood leaves out: the expected hazard while rows are known to live."""
    check_whole_background(fit, name)
    if not (table := fit.study.recipe.population):
        return 0.0
    if (rows := fit.sample) is None:
        raise CureDataError(
            f"{name} is ranked by its full likelihood, which needs the rows that remove_data() "
            "dropped. Compare the fits before that."
        )
    entry = 0 * rows.time if rows.entry is None else np.maximum(rows.entry, 0.0)
    lower = entry if rows.lower is None else np.fmax(rows.lower, entry)
    ends = np.column_stack([entry, np.where(rows.status == 2, lower, rows.time)])
    return float(rows.weights @ np.diff(table.cumulative(rows.population, ends))[:, 0])


def _check_rivals(fits: Mapping[Hashable, Fit], is_full: bool = False) -> None:
    first_key, first = next(iter(fits.items()))
    for key, fit in fits.items():
        name = f"Fit {key!r} ({fit.description.model})"
        fit.require("compare", "compare" if "likelihood" in fit.traits else name)
        is_stepwise = ["step baseline" in f.traits for f in (fit, first)]
        kinds = ["semiparametric" if each else "parametric" for each in is_stepwise]
        if kinds[0] != kinds[1]:
            raise CureDataError(
                f"{name} has a {kinds[0]} likelihood and fit {first_key!r} a {kinds[1]} one, which "
                "cannot be compared. Use results.score() instead, or plot_compare()."
            )
        if not (is_full or fit.study.has_same_outcomes(first.study)):
            raise CureDataError(
                f"{name} and fit {first_key!r} were fitted to different rows or outcomes "
                f"({fit.study.counts.nobs:g} and {first.study.counts.nobs:g} subjects). Drop "
                "incomplete rows first, and use the same time unit, weights and threshold."
            )
        _check_strata(fit, first)


def _free_heights(fit: Fit) -> int:
    """The parameters that a standard step baseline has more than that of a cure model.

    Its last jump in each stratum is free, where a cure model has a coefficient for the height.
    """
    levels, strata = fit.estimate.nuisance, fit.estimate.strata
    if fit.estimator.has_cure or not len(levels):
        return 0
    last = levels[-1:] if strata is None else levels[np.diff(strata, append=-1) != 0]
    return int(np.isfinite(last).sum())


def have_one_scale(fits: Sequence[Fit]) -> bool:
    """Whether the fits' own AICs can be compared, without what `ranking` does to them."""
    try:
        _check_rivals(dict(enumerate(fits)))
    except CureDataError:
        return False
    has_free_heights = {"step baseline" in f.traits and not f.estimator.has_cure for f in fits}
    return len({fit.estimator.scale for fit in fits}) == len(has_free_heights) == 1


def ranking(named: Mapping[Hashable, Fit]) -> pd.DataFrame:
    """The fits by their AIC, on one scale."""
    named = {key: as_fitted(fit) for key, fit in named.items()}
    fits = named.values()
    _check_rivals(named, is_full := differ_in_background(fits))
    has_cure = any(fit.estimator.has_cure for fit in fits)
    scales, rows = {fit.estimator.scale for fit in fits}, []
    for key, fit in named.items():
        name, ranked = fit.description.label, fit
        if len(scales) > 1 and not fit.estimator.discrete:
            if fit.sample is None:
                raise CureDataError(
                    "Fits of different classes or rates are ranked by their discrete likelihoods, "
                    "which needs the rows that remove_data() dropped. Fit both with "
                    "ties='discrete'."
                )
            ranked = fit.refitted(quiet(fit.estimator.comparable)(fit.rows, fit.estimate), fit.rows)
            name += ", by its discrete likelihood"
        if is_full:
            llf = fit.llf - _expected_hazard(fit, f"Fit {key!r}")
            ranked = replace(fit, estimate=replace(fit.estimate, llf=llf))
            name += ", relative" if fit.study.has_background else ", all causes"
        converged = not (fit.estimate.problem or ranked.estimate.problem)
        df = fit.df + (_free_heights(ranked) if has_cure else 0)
        measures = df, ranked.llf, *criteria(ranked, df), average_cure(ranked)[0]
        rows.append((name, fit.study.formula, *measures, converged))
    columns = ["model", "formula", "parameters", "llf", "aic", "bic", "cure", "converged"]
    table = pd.DataFrame(rows, pd.Index(list(named)), columns).sort_values("aic", kind="stable")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    if is_full:
        return table.rename_axis(columns="full likelihoods")
    return table.rename_axis(columns="discrete likelihoods") if len(scales) > 1 else table


def lr_test(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """The likelihood-ratio test against a special case."""
    for each in (fit, restricted):
        each.require("lr_test", "A likelihood-ratio test")
    statistic = 2 * (fit.llf - restricted.llf)
    if not fit.study.has_same_outcomes(restricted.study):
        raise CureDataError(
            "The two fits use different rows or outcomes, so their likelihoods cannot be "
            "compared. Drop the incomplete rows first, and fit both to what is left, with the same "
            "weights and background."
        )
    _check_strata(fit, restricted)
    alike = fit.description.model == restricted.description.model
    if alike and fit.estimator.discrete != restricted.estimator.discrete:
        raise CureDataError(
            "The two fits treat ties differently, so their likelihoods are on different "
            "scales. Give both the same ties=."
        )
    _check_fixed(fit, restricted)
    df = fit.blocks.df - len(fit.fixed) - restricted.blocks.df + len(restricted.fixed)
    larger, smaller = (without_priors(each.estimator) for each in (fit, restricted))
    if df < 1 or not (larger.nests(smaller) and _spans(fit, restricted)):
        raise CureDataError(
            f"The restricted fit is not nested in this one: {_why_not_nested(fit, restricted)}"
        )
    if fit.estimate.problem or restricted.estimate.problem or statistic < -1e-6:
        warn(NOT_AT_MAXIMUM)
    if fit.groups is not None:
        warn(IGNORES_CLUSTERS)
    statistic = max(statistic, 0.0)
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _check_fixed(fit: Fit, restricted: Fit) -> None:
    """Refuse unless the larger fit's fixed values hold in the other, and mean the same there."""
    if not fit.fixed:
        return
    is_alike = without_priors(fit.estimator) == without_priors(restricted.estimator)
    is_alike &= set(restricted.names) <= set(fit.names) and _offsets(fit) == _offsets(restricted)
    if not (is_alike and fit.fixed.items() <= restricted.fixed.items()):
        raise CureDataError(
            f"This fit fixes {', '.join(fit.fixed)}, so the restricted fit must fix the same "
            "values, and differ only by dropping terms or fixing more. Call the test on the larger "
            "fit, or rank the fits with curemodels.compare."
        )


def _offsets(fit: Fit) -> dict[str, list[str]]:
    return {n: d.columns for n, d in fit.study.recipe.others.items() if "offset" in n}


def _why_not_nested(fit: Fit, restricted: Fit) -> str:
    """The reason, and what to do instead."""
    has_steps, other_has_steps = ("step baseline" in each.traits for each in (fit, restricted))
    if has_steps != other_has_steps:
        return "one likelihood is parametric and the other is not. Compare results.score()."
    rank = "Rank the fits with curemodels.compare."
    if fit.estimator.has_cure != restricted.estimator.has_cure:
        if has_steps:
            return (
                "only one has cure, and a free baseline can level off without it, so no "
                f"chi-squared test tells them apart. {rank} For a plateau, see check_follow_up()."
            )
        return (
            "only one has cure, and no cure lies on the edge of a cure model, where the "
            f"chi-squared law fails. {rank} Or use cure_test(), on a mixture that ends in | 1."
        )
    own, other = (without_priors(each.estimator) for each in (fit, restricted))
    is_wider = other.nests(own)
    if not (is_wider or own.nests(other)):
        return f"they differ in their class, kind, link, distribution or other options. {rank}"
    if fit.blocks.df > restricted.blocks.df:
        return f"it has terms, offsets or a distribution that this one does not cover. {rank}"
    has_rows = fit.sample is not None and restricted.sample is not None
    is_larger = fit.blocks.df < restricted.blocks.df
    if is_larger and is_wider and (not has_rows or _spans(restricted, fit)):
        return "it is the larger model. Swap them, as in larger.compare_lr_test(smaller)."
    return f"it has no fewer parameters. {rank}"


def _spans(fit: Fit, other: Fit) -> bool:
    """Whether the other's columns are combinations of these, as age is of bs(age)."""
    if set(other.names) <= set(fit.names) and _offsets(fit) == _offsets(other):
        return True
    rows = thin(np.arange(fit.study.counts.rows), 5000)
    mine, theirs = (r.rows.covariates.take(rows) for r in (fit, other))
    pairs = [[np.empty((0, len(rows))) if c.shape is None else c.shape for c in (mine, theirs)]]
    for large, small in ((mine.incidence, theirs.incidence), (mine.latency, theirs.latency)):
        gap = large.predictor(0 * fit.estimate.params) - small.predictor(0 * other.estimate.params)
        with_offsets = np.vstack([small.columns, gap])
        pairs.append([np.asarray(large.columns), with_offsets])
    for larger, smaller in pairs:
        basis = np.vstack([np.ones(len(rows)), larger]).T
        fitted = basis @ np.linalg.lstsq(basis, smaller.T, rcond=None)[0] if smaller.size else 0
        if (np.abs(smaller.T - fitted) > 1e-6).any():
            return False
    return True
