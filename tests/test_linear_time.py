"""Each approximation for large samples against its exact path; size limits; progress."""

import io
import itertools
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from curemodels import _progress
from curemodels.estimation.additive import equations, estimator, peaks, risk_sets
from curemodels.estimation.kernel import binned, estimators, gaussian, index_criteria, single_index
from curemodels.estimation.stepwise import areas
from curemodels.prediction import areas as mean_times

# The awkward samples raise doubts, which are not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
awkward = pytest.mark.parametrize("case", ["plain", "ties", "weights", "skewed", "outliers"])


def study(n, case="plain"):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3, n)).T, columns=["a", "b", "c"])
    event = rng.weibull(1.5, n) * np.exp((0.3 * data["a"] - 0.2 * data["b"]).to_numpy())
    event[rng.random(n) > special.expit(0.5 + 0.8 * data["a"] - 0.5 * data["b"])] = np.inf
    limit = rng.uniform(0, 12, n)
    data = data.assign(time=np.minimum(event, limit), status=event <= limit, w=1)
    changes = {
        "plain": {},
        "ties": {"time": np.ceil(data["time"] * 250) / 250},
        "weights": {"w": rng.integers(1, 6, n)},
        "skewed": {"a": np.exp(data["a"])},
        "outliers": {
            "a": data["a"].mask(data.index < 2, 25),
            "b": data["b"].replace(data["b"][2], -40),
        },
    }
    return data.assign(**changes[case], arm=rng.integers(0, 2, n))


def build(kind, terms, data, **options):
    return kind.from_formula(f"Surv(time, status) ~ {terms}", data, weights="w", **options)


@pytest.fixture
def both(monkeypatch):
    """Do some work with a size limit out of reach, and then at zero; only then may `fast` run."""

    def run(work, limit, fast):
        calls, function = [], getattr(*fast)
        monkeypatch.setattr(*fast, lambda *args: calls.append(1) or function(*args))
        monkeypatch.setattr(*limit, np.inf)
        exact = work()
        assert not calls
        monkeypatch.setattr(*limit, 0)
        approximate = work()
        assert calls
        return exact, approximate

    return run


def assert_fits_agree(exact, fast):
    assert exact.converged and fast.converged and np.isfinite(exact.bse).all()
    assert (np.abs(fast.params - exact.params) <= 0.02 * exact.bse).all()
    assert_allclose(fast.bse, exact.bse, rtol=0.01)


def assert_predictions_agree(*predictions):
    exact, fast = (one.summary_frame() for one in predictions)
    assert_allclose(fast["predicted"], exact["predicted"], rtol=1e-6, atol=1e-7)
    assert_allclose(fast["se"], exact["se"], rtol=0.01, equal_nan=False)


INTERPOLATED = (risk_sets, "MOST_EXACT_PAIRS"), (risk_sets, "_interpolation")
BINNED = (estimators, "MOST_EXACT_PAIRS"), (binned.Binned, "plateau")
LOW_RANK = (index_criteria, "MOST_PAIRED_ROWS"), (gaussian.LowRank, "__call__")
SHORT_RULE = (areas, "MOST_EXACT_STEPS"), (areas, "_spread_out")


@awkward
def test_additive_mixture(case, both):
    model = build(cm.AdditiveMixtureCure, "a + b", study(1200, case))
    exact, fast = both(
        lambda: [model.fit(cov_type=c) for c in ("nonrobust", "robust")], *INTERPOLATED
    )
    for pair in zip(exact, fast, strict=True):
        assert_fits_agree(*pair)


@awkward
def test_additive_sums_are_those_of_the_whole_matrix(case, both):
    fit = build(cm.AdditiveMixtureCure, "a + b", study(1200, case)).fit()._fit
    rows, y = fit.rows, np.exp(-fit.estimate.nuisance)
    found = equations.Equations(rows, fit.estimator.unit, fit.estimate.params, y, solve=False)
    odds = np.exp(found.predictor - np.outer(found.grid, found.slope)) * y[:, None]
    matrix = np.log1p(odds) * (rows.time >= rows.event_times[:, None])
    weights, ones = rows.weights[:, None], np.ones((len(y), 1))

    def function(factor, y):
        return [np.log1p(factor * y)]

    def work():
        sets = risk_sets.RiskSets(rows, found.predictor, found.slope, found.grid)
        return sets.sums(function, y, [weights])[0], sets.spread(function, y, ones)

    for sums, spread in both(work, *INTERPOLATED):
        assert_allclose(sums, matrix @ weights, rtol=1e-6)
        assert_allclose(spread, matrix.T @ ones, rtol=1e-6, atol=1e-6)


@awkward
def test_additive_curves_find_the_same_peaks_on_the_hull(case, monkeypatch):
    data = study(500, case)
    res, tables = build(cm.AdditiveMixtureCure, "a + b", data).fit(), []
    for is_scanned in (True, False):
        for module in (peaks, estimator):
            monkeypatch.setattr(module, "is_scanned", lambda *sizes, answer=is_scanned: answer)
        peaks._ancestors.cache_clear()
        tables.append(res.get_prediction(data[:60], "survival", np.linspace(0, 9, 28)))
        assert bool(peaks._ancestors.cache_info().misses) != is_scanned
    assert_allclose(*(table.summary_frame() for table in tables), atol=1e-9)


@awkward
def test_kernel_mixture(case, both):
    data = study(2500, case)

    def work():
        return build(cm.KernelMixtureCure, "a", data, bandwidth=0.45).fit(cov_type="robust")

    assert_fits_agree(*both(work, *BINNED))


@pytest.mark.parametrize("kernel", ["biweight", "gaussian"])
def test_kernel_mixture_with_a_factor_and_its_bootstrap(kernel, both):
    data = study(2000)

    def work():
        model = build(cm.KernelMixtureCure, "a + arm", data, kernel=kernel, bandwidth=0.6)
        return model.fit(cov_kwds={"nrep": 5})

    assert_fits_agree(*both(work, *BINNED))


@awkward
def test_single_index(case, both):
    data = study(500, case)

    def work():
        return build(cm.SingleIndexCure, "a + b + c", data, bandwidth=1).fit(cov_type="robust")

    assert_fits_agree(*both(work, *LOW_RANK))


def test_single_index_with_its_default_errors(both):
    def work():
        model = build(cm.SingleIndexCure, "a + b + c", study(500), bandwidth=1)
        return model.fit(cov_kwds={"nrep": 10})

    assert_fits_agree(*both(work, *LOW_RANK))


def test_single_index_replicates_of_a_large_sample_may_stop_sooner(monkeypatch):
    res = build(cm.SingleIndexCure, "a + b + c", study(5100), bandwidth=1).fit(cov_type=None)
    fast = res.bootstrap(8)
    monkeypatch.setattr(single_index, "MOST_PAIRED_ROWS", np.inf)
    exact = res.bootstrap(8)
    assert not exact.bse.equals(fast.bse)
    assert_fits_agree(exact, fast)


@pytest.mark.parametrize("case", ["plain", "skewed", "outliers"])
def test_smoothing_along_one_index_is_the_whole_kernel(case):
    index, rng = 5 * study(600, case)[["a"]].to_numpy().T, np.random.default_rng(1)
    fast, exact = gaussian.gaussian_smoother(index), gaussian.Smoother(index)
    left, right = rng.random((2, 600, 3))
    assert type(fast) is not type(exact)
    assert_allclose(fast(right), exact(right), rtol=1e-6)
    assert_allclose(fast.slopes(left, right), exact.slopes(left, right), atol=1e-5)


@awkward
@pytest.mark.parametrize("kind", [cm.CoxMixtureCure, cm.PromotionTimeCure])
def test_restricted_means(kind, case, both):
    data = study(1500, case)
    res = build(kind, "a + b", data).fit()
    work = partial(res.get_prediction, data[:20], "rmst", [0.7, 3, 11])
    assert_predictions_agree(*both(work, *SHORT_RULE))


@awkward
def test_average_restricted_mean_of_many_subjects(case, both, monkeypatch):
    """Among many subjects the errors also use fewer times, and merge those who are alike."""
    data = study(2200, case)
    res, asked = build(cm.CoxMixtureCure, "a + b + arm", data).fit(), []
    for_many = mean_times.RestrictedMean.for_many

    def choose(self, count):
        asked.append(for_many(self, 10**6 if areas.MOST_EXACT_STEPS == 0 else 0))
        return asked[-1]

    monkeypatch.setattr(mean_times.RestrictedMean, "for_many", choose)
    work = partial(res.get_margeff, "arm", "rmst", 3, data=data[:1200])
    assert_predictions_agree(*both(work, *SHORT_RULE))
    assert [quantity.is_rough for quantity in asked] == [False, True]


def says_approximation(res):
    return "Approximation" in str(res.summary())


@pytest.mark.parametrize(
    ("kind", "terms", "digits", "method", "fast", "expected"),
    [
        (cm.AdditiveMixtureCure, "a", {}, "newton", INTERPOLATED[1], True),
        (cm.AdditiveMixtureCure, "a", {"time": 1}, "newton", INTERPOLATED[1], False),
        (cm.KernelMixtureCure, "a", {}, "newton", BINNED[1], True),
        (cm.KernelMixtureCure, "a", {"a": 1}, "newton", BINNED[1], False),
        (cm.KernelMixtureCure, "a + b", {}, "newton", BINNED[1], False),
        (cm.KernelMixtureCure, "a + centre", {}, "newton", BINNED[1], False),
        (cm.SingleIndexCure, "a + b", {}, "moments", LOW_RANK[1], True),
        (cm.SingleIndexCure, "a + b", {}, "least_squares", LOW_RANK[1], False),
    ],
)
def test_summary_names_an_approximation_in_use(
    kind, terms, digits, method, fast, expected, monkeypatch, tmp_path
):
    calls, function = [], getattr(*fast)
    monkeypatch.setattr(*fast, lambda *args: calls.append(1) or function(*args))
    data = study(5100).round(digits).assign(centre=pd.Categorical(np.arange(5100) % 20))
    small = build(kind, terms, data[:300]).fit(method=method, cov_type=None)
    assert not calls and not says_approximation(small)
    large = build(kind, terms, data).fit(method=method, cov_type=None)
    assert bool(calls) == says_approximation(large) == expected
    large.save(tmp_path / "fit")
    assert says_approximation(cm.load(tmp_path / "fit")) == expected


@pytest.mark.parametrize(
    ("terms", "bandwidth", "remedy"),
    [("a + b", 0.3, "one continuous covariate"), ("a", 1e-4, "widen the bandwidth")],
)
def test_kernel_mixture_refuses_to_smooth_all_pairs(terms, bandwidth, remedy, monkeypatch):
    data = study(51_000)
    with monkeypatch.context() as patch:
        patch.delattr(estimators.Nonparametric, "beran")  # no smoothing may come first
        with pytest.raises(cm.CureDataError, match=f"limit is 2,500,000,000.*{remedy}.*round"):
            build(cm.KernelMixtureCure, terms, data, bandwidth=bandwidth).fit()
    for formula, rows in (("a", data), (terms, data.round({"a": 0, "b": 0}))):
        assert (
            build(cm.KernelMixtureCure, formula, rows, bandwidth=0.3).fit(cov_type=None).converged
        )


def test_single_index_refuses_before_it_searches(monkeypatch):
    monkeypatch.delattr(single_index, "_search")
    with pytest.raises(cm.CureDataError, match=r"limit is 50,000.*CoxMixtureCure"):
        build(cm.SingleIndexCure, "a + b", study(50_001)).fit()
    with pytest.raises(cm.CureDataError, match=r"limit is 5,000.*One index"):
        build(cm.SingleIndexCure, "a + b + c", study(5001), n_indices=2).fit()


def test_moments_of_many_columns_are_refused_for_least_squares(monkeypatch):
    monkeypatch.setattr(index_criteria, "MOST_PAIRED_ROWS", 100)
    monkeypatch.setattr(gaussian, "_MOST_RANK", 50)
    model = build(cm.SingleIndexCure, "a + b + c", study(300), bandwidth=1)
    with pytest.raises(cm.CureDataError, match="Use method='least_squares'"):
        model.fit()
    assert model.fit(method="least_squares", cov_type=None).converged


def test_index_test_is_refused_for_fit_test(monkeypatch):
    monkeypatch.setattr("curemodels.diagnostics.index.MOST_PAIRED_ROWS", 100)
    res = build(cm.SingleIndexCure, "a + b", study(200), bandwidth=1).fit(cov_type=None)
    with pytest.raises(NotImplementedError, match=r"at most 100 rows.*fit_test"):
        res.index_test()
    assert 0 < res.fit_test(5).pvalue <= 1


def test_curves_of_every_row_are_refused_where_each_reads_all_rows():
    data = study(142_000)
    res = build(cm.KernelMixtureCure, "a + arm", data, bandwidth=0.3).fit(cov_type="robust")
    for work in (
        res.residuals,
        res.fit_test,
        partial(res.predict, which="survival", times=1),
        partial(res.get_prediction, which="rmst", times=1),
    ):
        with pytest.raises(cm.CureDataError, match=r"too large a task.*fewer points"):
            work()
    assert np.isfinite(res.predict(data[:5], "survival", 1)).all(axis=None)
    assert np.isfinite(res.predict()).all()


def test_additive_areas_of_very_many_subjects_are_refused_for_a_sample(monkeypatch):
    monkeypatch.setattr("curemodels.prediction.evaluate._MOST_STEPS", 50_000)
    monkeypatch.setattr("curemodels.prediction.evaluate._WIDE", 100)
    data = study(500)
    res = build(cm.AdditiveMixtureCure, "a + arm", data).fit()
    with pytest.raises(cm.CureDataError, match="Give a sample of the subjects as data"):
        res.get_margeff("arm", "rmst", 3)
    assert (res.get_margeff("arm", "rmst", 3, data=data[:20]).summary_frame()["se"] > 0).all()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def _fit(kind, **options):
    return build(kind, "a + b", study(150)).fit(**options)


@pytest.mark.parametrize(
    ("label", "work"),
    [
        ("Newton steps", lambda: _fit(cm.AdditiveMixtureCure)),
        ("blocks of rows", lambda: _fit(cm.KernelMixtureCure, cov_type=None)),
        ("starts", lambda: _fit(cm.SingleIndexCure, cov_type=None)),
        ("index_test", lambda: _fit(cm.SingleIndexCure, cov_type=None).index_test(3)),
        ("latency_test", lambda: _fit(cm.CoxMixtureCure).latency_test(3)),
        ("fit_test", lambda: _fit(cm.CoxMixtureCure).fit_test(3)),
        ("refits", lambda: _fit(cm.CoxMixtureCure).get_influence()),
        ("profiles", lambda: _fit(cm.CoxMixtureCure).conf_int(method="profile")),
        ("blocks of subjects", lambda: _fit(cm.CoxMixtureCure).predict(which="rmst", times=2)),
    ],
)
def test_only_long_work_shows_progress(label, work, monkeypatch):
    def shown(stream, seconds_a_step):
        clock = itertools.count(step=seconds_a_step)
        monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
        monkeypatch.setattr(sys, "stderr", stream)
        work()
        return stream.getvalue()

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert label in shown(Terminal(), 1.5)
    assert not shown(Terminal(), 1e-5)


@pytest.mark.parametrize("in_notebook", [False, True])
def test_a_notebook_shows_progress_and_a_log_file_does_not(in_notebook, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    if not in_notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    assert list(_progress.watch(range(3), "counting")) == [0, 1, 2]
    assert ("counting" in capsys.readouterr().err) == in_notebook
