"""Whether a latency effect changes with time (Schoenfeld 1982; Grambsch and Therneau 1994)."""

import numpy as np
import pandas as pd
from scipy import special

from curemodels._errors import UnsupportedError
from curemodels.diagnostics.result import HypothesisTest
from curemodels.estimation.numerics import Array, quiet, tail_sum
from curemodels.estimation.stepwise import StepEstimator, StepLikelihood, by_level
from curemodels.inference.fitted import Fitted
from curemodels.inference.sandwich import independent_units


def _likelihood(fitted: Fitted) -> tuple[StepLikelihood, Array]:
    estimator, estimate = fitted.estimator, fitted.estimate
    if not isinstance(estimator, StepEstimator) or estimate.llf is None or not len(fitted.rows.z):
        raise UnsupportedError(
            "This needs latency terms that act on a free baseline hazard. Fit CoxMixtureCure by "
            "maximum likelihood, with terms before the bar; or use fit_test()."
        )
    likelihood = estimator.likelihood(fitted.rows)
    return likelihood, likelihood.point(estimate.params, estimate.nuisance)


@quiet
def schoenfeld(fitted: Fitted) -> Array:
    """Each event's covariates less their mean among the uncured at risk, as columns."""
    likelihood, point = _likelihood(fitted)
    sample, (terms, risk, _) = fitted.rows, likelihood.state(point)
    exposed = -sample.weights * terms.hazard * risk
    means = np.nan_to_num(sample.at_risk(sample.z * exposed) / sample.at_risk(exposed))
    return np.asarray(terms.gap * (sample.z - means[:, sample.step - 1]))


def _trend_scores(fitted: Fitted) -> tuple[Array, Array, Array]:
    """The score for a trend in each latency effect, each row's efficient part in it, and the
    observed information on the trend that is left once all else is estimated."""
    likelihood, point = _likelihood(fitted)
    sample, (t, risk, hazard) = fitted.rows, likelihood.state(point)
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
def ph_test(fitted: Fitted, terms: list[str]) -> HypothesisTest:
    """A score test for effects that follow the rank of the event time."""
    score, parts, variance = _trend_scores(fitted)
    if len(fitted.rows.starts) < 3 or not np.isfinite(parts).all():
        raise UnsupportedError("There are too few event times, or no errors, to test for a trend.")
    # The empirical variance is noisy and rejects too often, so it serves only where it must.
    robust = fitted.rows.sampled or fitted.groups is not None or fitted.errors == "robust"
    robust = robust or np.linalg.eigvalsh(variance)[0] <= 0
    if robust:
        parts = independent_units(fitted.rows, fitted.groups) @ parts
        variance = parts.T @ parts

    def test(chosen: Array) -> tuple[float, int, float]:
        own = score[chosen]
        statistic = float(own @ np.linalg.pinv(variance[np.ix_(chosen, chosen)]) @ own)
        return statistic, len(own), float(special.chdtrc(len(own), statistic))

    rows = {term: test(np.array(terms) == term) for term in terms}
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "df", "pvalue"])
    statistic, df, pvalue = test(np.ones(len(terms), dtype=bool))
    return HypothesisTest(
        statistic,
        pvalue,
        "no latency effect changes with time",
        f"{'robust ' if robust else ''}score test, chi-squared({df})",
        table.rename_axis("term").sort_values("pvalue", kind="stable"),
    )
