"""Whether a latency effect changes with time (Schoenfeld 1982; Grambsch and Therneau 1994)."""

import numpy as np
import pandas as pd
from scipy import special

from curemodels._errors import UnsupportedError
from curemodels.diagnostics.result import Finding, warn_unless_converged
from curemodels.estimation.core import Array, quiet
from curemodels.estimation.stepwise.estimator import StepEstimator
from curemodels.estimation.stepwise.likelihood import StepLikelihood
from curemodels.inference.fit import Fit
from curemodels.inference.sandwich import independent_units


def _likelihood(fit: Fit) -> tuple[StepLikelihood, Array]:
    estimator, estimate = fit.estimator, fit.estimate
    assert isinstance(estimator, StepEstimator)
    likelihood = estimator.likelihood(fit.rows)
    return likelihood, likelihood.point(estimate.params, estimate.nuisance)


@quiet
def schoenfeld(fit: Fit) -> pd.DataFrame:
    """Each event's covariates less their mean among the uncured at risk."""
    likelihood, point = _likelihood(fit)
    chain, visits, sample = likelihood.chain(point), likelihood.visits, fit.rows
    means = np.nan_to_num(chain.exposed(chain.pieces.covariates.z) / chain.exposed(np.ones((1, 1))))
    values = chain.by_subject((chain.terms.gap * (visits.rows.z - means[:, visits.slot])).T)
    values = sample.unsort(values * fit.study.z_scaling.scale)
    table = pd.DataFrame(values, fit.study.data.index, fit.study.recipe.latency.columns)
    return table[sample.unsort(sample.event)]


def _trend_scores(fit: Fit) -> tuple[Array, Array, Array]:
    """The score for a trend in each latency effect, each row's efficient part in it, and the
    observed information on the trend that is left once all else is estimated."""
    likelihood, point = _likelihood(fit)
    sample, line, chain = fit.rows, likelihood.timeline, likelihood.chain(point)
    rank = (np.cumsum(sample.deaths) - sample.deaths / 2) / sample.deaths.sum() - 0.5
    course = line.slotted(rank[np.searchsorted(sample.event_times, line.times[line.is_step])])
    scores, bend, cross = chain.effects(course)
    scores, linear = chain.by_subject(scores.T), likelihood.linearise(point)
    shift = linear.solve(cross.T)
    efficient = scores + linear.scores @ shift  # their sum holds off the maximum too
    return sample.weights @ efficient, efficient, -bend - cross @ shift


@quiet
def ph_test(fit: Fit) -> Finding:
    """A score test for effects that follow the rank of the event time."""
    warn_unless_converged(fit)
    terms, (score, parts, variance) = fit.study.recipe.latency.column_terms, _trend_scores(fit)
    if len(fit.rows.starts) < 3 or not np.isfinite(parts).all():
        raise UnsupportedError("There are too few event times, or no errors, to test for a trend.")
    # The empirical variance is noisy and rejects too often, so it serves only where it must.
    robust = fit.rows.sampled or fit.groups is not None or fit.errors == "robust"
    robust = robust or np.linalg.eigvalsh(variance)[0] <= 0
    if robust:
        parts = independent_units(fit.rows, fit.groups) @ parts
        variance = parts.T @ parts

    def test(chosen: Array) -> tuple[float, int, float]:
        own = score[chosen]
        statistic = float(own @ np.linalg.pinv(variance[np.ix_(chosen, chosen)]) @ own)
        return statistic, len(own), float(special.chdtrc(len(own), statistic))

    rows = {term: test(np.array(terms) == term) for term in terms}
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "pvalue"])
    statistic, df, pvalue = test(np.ones(len(terms), dtype=bool))
    return Finding(
        statistic,
        pvalue,
        "no latency effect changes with time",
        f"{'robust ' if robust else ''}score test, chi-squared({df})",
        table.rename_axis("term").sort_values("pvalue", kind="stable"),
    )
