"""Whether a hazard ratio changes with time (Schoenfeld 1982; Grambsch and Therneau 1994)."""

from itertools import compress

import numpy as np
import pandas as pd
from scipy import linalg, special

from curemodels._errors import UnsupportedError
from curemodels.diagnostics.result import Finding, check_columns, term_table, warn_unless_converged
from curemodels.estimation.core import Array, Sample, quiet
from curemodels.estimation.stepwise.estimator import StepEstimator
from curemodels.estimation.stepwise.likelihood import StepLikelihood
from curemodels.estimation.stepwise.promotion import PromotionTime
from curemodels.estimation.stepwise.trends import ProportionalHazards
from curemodels.formula.study import Study
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units

_DEPENDENT = 1e-10  # of the largest variance; less is rounding, as where dummies sum to one


def _compares_subjects(study: Study) -> Array:
    """Which incidence columns are more than the intercepts of the strata."""
    strata, terms = study.recipe.strata, study.recipe.incidence.column_terms
    intercepts = {"Intercept", strata.name} if strata else {"Intercept"}
    return np.array([term not in intercepts for term in terms], dtype=bool)


def _require(fit: Fit, feature: str) -> None:
    """Refuse unless terms multiply the hazard: the latency's, or else those of promotion time."""
    has_terms = bool(fit.study.recipe.latency.terms)
    if not has_terms and isinstance(fit.estimator, PromotionTime):
        has_terms = bool(_compares_subjects(fit.study).any())
    fit.traits.plus({"no hazard ratios": not has_terms}).require(feature)
    check_columns(fit)


def _risk_sets(fit: Fit) -> ProportionalHazards:
    assert isinstance(fit.estimator, PromotionTime)
    return ProportionalHazards(fit.estimator, fit.rows, fit.estimate)


def _likelihood(fit: Fit) -> tuple[StepLikelihood, Array]:
    estimator, estimate = fit.estimator, fit.estimate
    assert isinstance(estimator, StepEstimator)
    likelihood = estimator.likelihood(fit.rows)
    return likelihood, likelihood.point(estimate.params, estimate.nuisance)


def _latency_residuals(fit: Fit) -> Array:
    likelihood, point = _likelihood(fit)
    chain, visits = likelihood.chain(point), likelihood.visits
    means = np.nan_to_num(chain.exposed(chain.pieces.covariates.z) / chain.exposed(np.ones((1, 1))))
    return chain.by_subject(
        (chain.terms.gap * (np.asarray(visits.rows.z) - means[:, visits.slot])).T
    )


@quiet
def schoenfeld(fit: Fit) -> pd.DataFrame:
    """Each event's covariates less their mean among those at risk, weighted by their hazards."""
    _require(fit, "schoenfeld")
    study, sample = fit.study, fit.rows
    if study.recipe.latency.terms:
        values = _latency_residuals(fit) * study.scalings.latency.scale
        columns = study.recipe.latency.columns
    else:
        chosen = _compares_subjects(study)
        values = _risk_sets(fit).schoenfeld(chosen) * study.scalings.incidence.scale[chosen]
        columns = list(compress(study.recipe.incidence.columns, chosen))
    table = pd.DataFrame(sample.unsort(values), study.data.index, columns)
    return table[sample.unsort(sample.event)]


def _ranks(sample: Sample, times: Array) -> Array:
    """The ranks of some event times among all events, from -1/2 to 1/2."""
    rank = (np.cumsum(sample.deaths) - sample.deaths / 2) / sample.deaths.sum() - 0.5
    return np.asarray(rank[np.searchsorted(sample.event_times, times)])


def _incidence_trends(fit: Fit) -> tuple[list[str], Array, Array]:
    """As `_latency_trends`, for the terms of promotion time without latency terms."""
    risk_sets, chosen = _risk_sets(fit), _compares_subjects(fit.study)
    terms = list(compress(fit.study.recipe.incidence.column_terms, chosen))
    return terms, *risk_sets.trend_scores(chosen, _ranks(fit.rows, risk_sets.timeline.times))


def _latency_trends(fit: Fit) -> tuple[list[str], Array, Array]:
    """Each latency column's term, each row's efficient score for a trend in its effect, and the
    observed information on the trends that is left once all else is estimated."""
    likelihood, point = _likelihood(fit)
    line, chain = likelihood.timeline, likelihood.chain(point)
    course = line.slotted(_ranks(fit.rows, line.times[line.is_step]))
    scores, curvature, *crossed = chain.effects(course)
    cross = np.hstack(crossed)
    scores, linear = chain.by_subject(np.asarray(scores).T), likelihood.linearise(point)
    shift = linear.solve(cross.T)
    efficient = scores + linear.scores @ shift  # their sum holds off the maximum too
    return fit.study.recipe.latency.column_terms, efficient, -curvature - cross @ shift


@quiet
def ph_test(fit: Fit) -> Finding:
    """A score test for effects that follow the rank of the event time."""
    _require(fit, "ph_test")
    warn_unless_converged(fit)
    has_latency = bool(fit.study.recipe.latency.terms)
    terms, parts, variance = _latency_trends(fit) if has_latency else _incidence_trends(fit)
    score = fit.rows.weights @ parts
    if len(fit.rows.starts) < 3 or not np.isfinite(parts).all():
        raise UnsupportedError("There are too few event times, or no errors, to test for a trend.")
    # The empirical variance is noisy and rejects too often, so it serves only where it must.
    robust = fit.rows.sampled or fit.groups is not None or fit.errors == "robust"
    robust = robust or (has_latency and np.linalg.eigvalsh(variance)[0] <= 0)
    if robust:
        parts = independent_units(fit.rows, fit.groups) @ parts
        variance = parts.T @ parts

    def test(chosen: Array) -> tuple[float, int, float]:
        own, block = score[chosen], variance[np.ix_(chosen, chosen)]
        inverse, df = linalg.pinvh(block, rtol=_DEPENDENT, return_rank=True)
        statistic = float(own @ inverse @ own)
        return statistic, int(df), float(special.chdtrc(df, statistic))

    table = term_table({term: test(np.array(terms) == term) for term in dict.fromkeys(terms)})
    statistic, df, pvalue = test(np.ones(len(terms), dtype=bool))
    hypothesis = f"no {'latency effect' if has_latency else 'hazard ratio'} changes with time"
    method = f"{'robust ' if robust else ''}score test, chi-squared({df})"
    verdict = Finding.verdict + (
        "\nTo let an effect change, write tvc(x, cuts=[...]) in place of x, before the bar of a "
        "Cox or odds mixture."
    )
    return Finding(statistic, pvalue, hypothesis, method, table, verdict=verdict)
