import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import curemodels as cm
from curemodels.inference.bootstrap import draw_counts
from curemodels.prediction.evaluate import predict
from curemodels.prediction.quantities import Survival
from tests import common


@pytest.fixture(scope="module")
def pair():
    res = common.build("CoxMixtureCure", cm.datasets.load_colon()).fit(cov_type="robust")
    return res, res.bootstrap(600)


@pytest.mark.parametrize(
    "scheme", ["bayesian", "multinomial", "double", lambda rng, n: rng.poisson(1, n)]
)
@pytest.mark.parametrize("count", [1.0, 4.0])
def test_weights_have_the_moments_of_separate_subjects(scheme, count):
    drawn = draw_counts(scheme, np.random.default_rng(0), np.full(50_000, count))
    assert_allclose([drawn.mean(), drawn.var()], count, rtol=0.04)
    assert drawn.min() >= 0


@pytest.mark.parametrize(
    "kind",
    [
        "PromotionTimeCure",
        "CoxMixtureCure",
        "ParametricCure",
        "KernelMixtureCure",
        "NonparametricCure",
    ],
)
def test_a_replicate_is_a_weighted_fit(small, kind):
    options = {"bandwidth": 15} if kind in common.KERNELS else {}
    res = common.fit(kind, small, **options)
    counts = np.array([0.0, 2.0])[np.arange(len(small)) % 2]

    def fixed(rng, n):
        return counts if n == len(counts) else rng.exponential(size=n)

    boot = res.bootstrap(2, fixed)
    weighted = common.build(kind, small, weights=res._fit.sample.unsort(counts), **options).fit(
        cov_type=None
    )
    assert_allclose(boot.replicates.iloc[0], weighted.params, rtol=1e-4)
    times = [*common.TIMES, 2500]
    assert_allclose(
        boot.get_prediction(small[:3], "survival", times).conf_int()["ci_lower"],
        np.ravel(weighted.predict(small[:3], "survival", times)),
        rtol=1e-4,
    )


def test_bootstrap_agrees_with_the_sandwich(pair, small):
    res, boot = pair
    assert boot.params.equals(res.params) and res.cov_type == "robust"
    assert_allclose(boot.bse, res.bse, rtol=0.12)
    assert_allclose(boot.cov_params(), boot.replicates.cov())
    for ask in (
        lambda r: r.get_prediction(small[:3], "rmst", 1500).se,
        lambda r: r.get_margeff("rx").se,
        lambda r: r.baseline(500)["se"],
    ):
        assert_allclose(ask(boot), ask(res), rtol=0.15)
    assert_allclose(
        boot.get_prediction(small[:3], "quantile").se,
        res.get_prediction(small[:3], "quantile").se,
        rtol=0.3,
    )


def test_four_intervals(pair):
    res, boot = pair
    drawn, estimate = boot.replicates, boot.params.to_numpy()[:, None]
    percentile = drawn.quantile([0.05, 0.95]).T.to_numpy()
    assert_allclose(boot.conf_int(0.1, "percentile"), percentile)
    assert_allclose(boot.conf_int(0.1), 2 * estimate - percentile[:, ::-1])
    assert_allclose(
        boot.conf_int(0.1, "normal"), estimate + np.outer(drawn.std(), stats.norm.ppf([0.05, 0.95]))
    )
    bias = stats.norm.ppf((drawn < boot.params).mean())
    corrected = [
        drawn[n].quantile(stats.norm.cdf(2 * b + stats.norm.ppf([0.05, 0.95])))
        for n, b in zip(drawn, bias, strict=True)
    ]
    assert_allclose(boot.conf_int(0.1, "bc"), corrected)
    with pytest.raises(NotImplementedError, match="no replicates"):
        res.conf_int(method="basic")


def test_simultaneous_bands(pair, small):
    res, boot = pair
    times, row = np.arange(100, 2600, 100), small[:1]
    found = boot.get_prediction(row, "survival", times, simultaneous=True)
    band, pointwise = found.summary_frame(), found.summary_frame(simultaneous=False)
    covariates = boot._fit.study.read(row)[2]
    curves = np.vstack(
        [predict(one, covariates, Survival(times)) for one in boot._fit.each_replicate()]
    )

    def inside(table):
        return (
            ((curves >= table["ci_lower"].to_numpy()) & (curves <= table["ci_upper"].to_numpy()))
            .all(axis=1)
            .mean()
        )

    assert inside(pointwise) < 0.9
    assert inside(band) == pytest.approx(0.95, abs=0.01)
    assert (
        boot.baseline(times, simultaneous=True)["ci_upper"] >= boot.baseline(times)["ci_upper"]
    ).all()
    with pytest.raises(NotImplementedError, match="bootstrap"):
        res.get_prediction(row, "survival", times, simultaneous=True)


def test_groups_resample_clusters(small):
    res = common.fit("PromotionTimeCure", small.loc[small.index.repeat(4)], "node4")
    assert_allclose(res.bootstrap(300, groups="id").bse / res.bootstrap(300).bse, 2, rtol=0.2)


def test_failed_replicates_are_counted(small):
    rare = np.zeros(len(small))
    rare[[small["status"].idxmax(), small["time"].idxmax()]] = 1
    res = common.fit("CoxMixtureCure", small.assign(rare=rare), "1 | rare")
    with pytest.warns(cm.CureWarning, match=r"\d+ of 40 bootstrap replicates failed"):
        boot = res.bootstrap(40, "multinomial")
    assert f"40 replicates, {40 - len(boot.replicates)} failed" in str(boot.summary())


def test_weights_of_the_wrong_variance_warn():
    with pytest.warns(cm.CureWarning, match="variance 0.3"):
        common.fitted("ParametricCure").bootstrap(2, lambda rng, n: rng.random(n))


@pytest.mark.slow
def test_same_replicates_whoever_runs_them():
    res = common.fitted("CoxMixtureCure")
    expected = res.bootstrap(24, rng=7).replicates
    assert not expected.equals(res.bootstrap(24, rng=8).replicates)
    assert_frame_equal(res.bootstrap(24, rng=7, n_jobs=2).replicates, expected, rtol=1e-10)
    assert res.fit_test(9, n_jobs=2).statistic == pytest.approx(res.fit_test(9).statistic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Dask's own, on import
        from distributed import Client, LocalCluster, get_task_stream

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        assert_frame_equal(res.bootstrap(24, rng=7).replicates, expected, rtol=1e-10)
    assert 0 < len(stream.data) < 24  # batches, not replicates


@pytest.mark.parametrize(
    ("configured", "given", "workers"),
    [(2, {}, [2]), (2, {"n_jobs": 3}, [3]), (1, {}, []), (None, {}, [])],
)
def test_the_configuration_of_joblib_is_followed(configured, given, workers):
    started = []

    class Watched(joblib.parallel.ThreadingBackend):
        def configure(self, n_jobs=1, *args, **options):
            started.append(n_jobs)
            return super().configure(n_jobs, *args, **options)

    res = common.fitted("CoxMixtureCure")
    with joblib.parallel_config(backend=Watched(), n_jobs=configured):
        found = res.bootstrap(6, **given).replicates
    assert started == workers
    assert_frame_equal(found, res.bootstrap(6).replicates, rtol=1e-10)


def test_progress(capsys):
    res = common.fitted("ParametricCure")
    res.bootstrap(3)
    assert not capsys.readouterr().err
    res.bootstrap(3, progress=True)
    assert "bootstrap" in capsys.readouterr().err
