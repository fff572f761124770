"""Whether a latency effect changes with time (Schoenfeld 1982; Grambsch and Therneau 1994)."""

import numpy as np
import pandas as pd
from scipy import special

from curemodels._errors import UnsupportedError
from curemodels.diagnostics.result import Finding, warn_unless_converged
from curemodels.estimation.core import Array, quiet
from curemodels.estimation.core.numerics import tail_sum
from curemodels.estimation.stepwise.likelihood import StepEstimator, StepLikelihood, by_level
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
    sample, (terms, risk, _) = fit.rows, likelihood.state(point)
    exposed = -sample.weights * terms.hazard * risk
    means = np.nan_to_num(sample.at_risk(sample.z * exposed) / sample.at_risk(exposed))
    values = (terms.gap * (sample.z - means[:, sample.step - 1])).T * fit.study.z_scaling.scale
    table = pd.DataFrame(
        sample.unsort(values), fit.study.data.index, fit.study.recipe.latency.columns
    )
    return table[sample.unsort(sample.event)]


def _trend_scores(fit: Fit) -> tuple[Array, Array, Array]:
    """The score for a trend in each latency effect, each row's efficient part in it, and the
    observed information on the trend that is left once all else is estimated."""
    likelihood, point = _likelihood(fit)
    sample, (t, risk, hazard) = fit.rows, likelihood.state(point)
    jumps, deaths, step = point[likelihood.size :], sample.deaths, likelihood.step
    rank = ((np.cumsum(deaths) - deaths / 2) / deaths.sum() - 0.5)[: len(jumps)]
    # How the trend moves a row's cumulative hazard and the logarithm of its jump.
    a, b = risk * np.append(0.0, np.cumsum(jumps * rank))[step], np.append(0.0, rank)[step]
    gap_gap, inc_gap, hazard_gap = (0.0 if v is None else v for v in t[-3:])
    on_hazard, on_gap = t.hazard_hazard * a + hazard_gap * b, hazard_gap * a + gap_gap * b
    scores, weighted = sample.z * (t.hazard * a + t.gap * b), sample.z * sample.weights

    def summed(values: Array) -> Array:
        return np.array([likelihood.by_step(row * values) for row in weighted])

    on_jumps = summed(on_gap) / jumps + rank * tail_sum(summed(t.hazard * risk))
    slopes = [
        (weighted * (t.inc_hazard * a + inc_gap * b)) @ sample.x.T,
        (weighted * (on_hazard * hazard + on_gap + t.hazard * a)) @ sample.z.T,
        summed(on_hazard * risk) + by_level(on_jumps),
    ]
    linear, cross = likelihood.linearise(point), np.hstack(slopes).T
    shift = linear.solve(cross)
    bend = t.hazard * risk * np.append(0.0, np.cumsum(jumps * rank**2))[step]
    information = -(weighted * (on_hazard * a + on_gap * b + bend)) @ sample.z.T - cross.T @ shift
    return scores @ sample.weights, scores.T + linear.scores @ shift, information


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
