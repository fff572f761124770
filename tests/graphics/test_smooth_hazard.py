"""The smoothed hazard against hazards that are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm
from curemodels.estimation.core import Covariates, Sample
from curemodels.estimation.smooth_hazard import smooth_hazard


def sample_of(onset, end, weights=None, **others):
    weights = np.ones(len(onset)) if weights is None else weights
    none = Covariates.none(len(onset))
    return Sample.sort(np.minimum(onset, end), onset <= end, weights, none, **others)


def weibull(shape, n, rng):
    return sample_of(rng.weibull(shape, n), rng.uniform(0, 2.5, n).clip(max=1.5))


def errors(curve, shape):
    return np.log(curve.hazard / (shape * curve.times ** (shape - 1)))


@pytest.mark.parametrize("shape", [0.5, 1, 2])
def test_it_follows_a_weibull_hazard_from_end_to_end(shape):
    curve = smooth_hazard(weibull(shape, 200_000, np.random.default_rng(0)))
    assert curve.times[0] < 0.02 and curve.times[-1] == 1.5
    assert (np.abs(errors(curve, shape)) < 4 * curve.log_se).all()
    # A plain kernel estimate would be half the truth at an end, which that bound must exclude.
    assert (4 * curve.log_se < np.log(2)).all() and np.median(curve.log_se) < 0.015


@pytest.mark.parametrize("sigma", [1.5, 3])
def test_the_many_early_events_do_not_rule_a_long_tail(sigma):
    law = stats.lognorm(sigma)
    curve = smooth_hazard(sample_of(law.rvs(100_000, np.random.default_rng(0)), np.inf))
    ratio = curve.hazard * law.sf(curve.times) / law.pdf(curve.times)
    # A tenth is allowed for the bias of smoothing, which the errors leave out.
    assert (np.abs(np.log(ratio)) < 0.1 + 4 * curve.log_se).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [False, True])
def test_the_band_covers_at_both_ends_and_between(sampled):
    """Coverage in 100 samples varies by 0.022, and the bound is three times that."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        weights = rng.choice([0.2, 1.8], 1000) if sampled else None
        curve = smooth_hazard(sample_of(rng.exponential(size=1000), 1.5, weights, sampled=sampled))
        covered.append((np.abs(errors(curve, 1)) < 1.96 * curve.log_se)[[0, 100, -1]])
    assert (np.mean(covered, axis=0) > 0.95 - 0.066).all() and np.mean(covered) < 0.99


def test_late_entry_and_a_gap_in_which_nobody_is_at_risk():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 0.5, 20_000) + rng.choice([1, 4], 20_000)
    curve = smooth_hazard(sample_of(entry + rng.exponential(size=20_000), entry + 1, entry=entry))
    is_empty = (curve.times > 2.5) & (curve.times < 4)
    assert np.isnan(curve.hazard[is_empty]).all() and np.isfinite(curve.hazard).sum() > 100
    assert np.nanmax(np.abs(errors(curve, 1)) / curve.log_se) < 4


def test_whole_periods_give_the_chance_in_each():
    periods = np.random.default_rng(0).geometric(0.1, 100_000).astype(float)
    curve = smooth_hazard(sample_of(periods, 12), bandwidth=0.01)
    assert (np.abs(np.log(curve.hazard / 0.1)) < 4 * curve.log_se).all()


def test_counts_are_copies_and_time_has_no_unit():
    rng = np.random.default_rng(0)
    onset, counts = rng.weibull(1.5, 300), rng.integers(1, 3, 300)
    ours = smooth_hazard(sample_of(onset, 2, counts.astype(float)))
    theirs = smooth_hazard(sample_of(365 * onset.repeat(counts), 730))
    assert_allclose(ours, np.array(theirs) * [[1 / 365], [365], [1]], rtol=1e-6)


def test_it_falls_to_nothing_on_a_plateau_and_stops_with_ten_at_risk():
    rng = np.random.default_rng(0)
    onset = np.where(rng.random(2000) < 0.5, rng.uniform(0, 1, 2000), np.inf)
    sample = sample_of(onset, rng.uniform(0, 6, 2000))
    curve = smooth_hazard(sample)
    assert curve.times[-1] == sample.time[-10]
    assert (curve.hazard >= 0).all() and curve.hazard[curve.times > 3].max() < 0.01


def test_all_figures_draw_the_same_curve(colon):
    formula, options = "Surv(time, status) ~ 1", {"which": "hazard", "bandwidth": 200}
    res = cm.ParametricCure.from_formula(formula, colon).fit()
    alone = cm.plot_km(formula, colon, **options).axes[0].lines[0].get_xydata()
    for figure in (res.plot_survival(km=True, **options), cm.plot_compare(res, **options)):
        assert_allclose(figure.axes[0].lines[1].get_xydata(), alone)
    assert len(res.plot_survival(which="hazard").axes[0].lines) == 1
    wide = cm.plot_km(formula, colon, which="hazard", bandwidth=2000).axes[0].lines[0].get_ydata()
    assert np.abs(np.diff(wide, 2)[20:]).sum() < np.abs(np.diff(alone[:, 1], 2)[20:]).sum()


def test_bad_bandwidths_and_too_few_events():
    data = pd.DataFrame({"t": np.arange(1.0, 81), "g": ["a", "b"] * 40})
    data["d"] = (data["g"] == "a") | (data["t"] < 5)
    legend = cm.plot_km("Surv(t, d) ~ g", data, which="hazard").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b (too few events)"]
    with pytest.raises(cm.CureDataError, match=r"'d' has too few events.*which='cumhaz'"):
        cm.plot_km("Surv(t, d) ~ 1", data[:12], which="hazard")
    cm.plot_km("Surv(t, d) ~ 1", data[:12], which="cumhaz")
    for wrong in (0, -1, np.nan, np.inf, "auto", True):
        with pytest.raises(ValueError, match="positive number"):
            cm.plot_km("Surv(t, d) ~ 1", data, which="hazard", bandwidth=wrong)
    with pytest.raises(ValueError, match="Add which='hazard'"):
        cm.plot_km("Surv(t, d) ~ 1", data, bandwidth=3)
