import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import curemodels as cm

COLON = cm.datasets.load_colon().assign(years=lambda data: data["time"] / 365.25)
ROW = {"node4": [1], "sex": [0]}


def fit(dist, terms="node4", data=COLON, **options):
    formula = f"Surv(years, status) ~ {terms}"
    return cm.ParametricCure.from_formula(formula, data, dist=dist, **options).fit()


FITS = [fit(dist) for dist in ("lognormal", "loglogistic", "gengamma")]
RIVALS = {"cure": fit("weibull", "node4 + sex"), "none": fit("lognormal", kind="standard")}
HALVES = cm.average(RIVALS, [1, 1])


def test_the_weights_and_the_mean_are_those_by_hand():
    mean, aic = cm.average(FITS), np.array([each.aic for each in FITS])
    assert_allclose(mean.weights, (w := np.exp((aic.min() - aic) / 2)) / w.sum())
    assert_allclose(mean.predict(ROW, "rmst", 30), 9.0352171, atol=1e-6)
    bic = np.array([each.bic for each in FITS])
    assert_allclose(cm.average(FITS, "bic").weights, (w := np.exp((bic[0] - bic) / 2)) / w.sum())


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("asked", [("cure",), ("rmst", [5]), ("hazard", [1]), ("quantile_all",)])
def test_an_average_of_one_fit_is_that_fit(asked, copies):
    rows = {"node4": [0, 1]}  # the first has no median
    ours, its = (r.get_prediction(rows, *asked) for r in (cm.average(FITS[:1] * copies), FITS[0]))
    assert_allclose(ours.summary_frame(0.1), its.summary_frame(0.1), rtol=1e-7)


def test_every_prediction_is_read_from_the_average_curve():
    def curve(t):
        return sum(each.predict(ROW, "survival", t).to_numpy()[0] for each in RIVALS.values()) / 2

    assert_allclose(curve(HALVES.predict(ROW, "quantile_all").item()), 0.5)
    assert_allclose(HALVES.predict(ROW, "survival", 9, given=3), [curve(9) / curve(3)])
    slope = np.diff(np.log(curve([6 - 1e-4, 6 + 1e-4]))) / 2e-4
    assert_allclose(HALVES.predict(ROW, "hazard", 6), [-slope], rtol=1e-6)
    times = np.linspace(0, 20, 4001)
    area = integrate.simpson(curve(times), x=times)
    assert_allclose(HALVES.predict(ROW, "rmst", 20), area, rtol=1e-6)


def test_limits_and_errors_are_those_of_the_draws():
    found = HALVES.get_prediction(ROW, "survival", [3, 30])
    drawn, table = found.draws(1500), found.summary_frame()
    assert_allclose(drawn.std(), table["se"], rtol=0.08)
    for limit, share in ((table["ci_lower"], 0.025), (table["ci_upper"], 0.975)):
        assert_allclose((drawn < limit).mean(), share, atol=0.016)  # four binomial errors
    assert (
        table["se"].iloc[1]
        > [r.get_prediction(ROW, "survival", 30).se.item() for r in RIVALS.values()]
    ).all()
    assert (drawn.iloc[:, 0] >= drawn.iloc[:, 1]).all()
    same_seed = HALVES.get_prediction(ROW, "failure", [3]).draws(1500)
    assert_allclose(same_seed.iloc[:, 0], 1 - drawn.iloc[:, 0])


def test_a_contrast_is_significant_when_its_interval_leaves_out_zero():
    found = cm.average([fit(d, "sex") for d in ("weibull", "lognormal")], [1, 1]).get_margeff("sex")
    limits = found.conf_int(found.pvalues.item()).iloc[-1]
    assert limits.abs().min() < 1e-3 * limits.abs().max()


def test_it_averages_forecasts_draws_and_saves(tmp_path):
    mean = HALVES.get_margeff("node4", "survival", [5])
    each = [r.get_margeff("node4", "survival", [5]).predicted for r in RIVALS.values()]
    assert_allclose(mean.predicted, sum(each) / 2)
    live = pd.DataFrame({"node4": [0, 1] * 20, "sex": 1, "since": 2.0})
    ahead = HALVES.forecast(live, 3, given="since")
    assert_allclose(ahead["expected"], HALVES.predict(live, "failure", 5, given=2).sum())
    assert HALVES.plot_survival(by="node4", times=20).axes[0].collections
    HALVES.save(tmp_path / "mean", remove_data=True)
    loaded = cm.load(tmp_path / "mean")
    assert list(loaded.weights.index) == list(RIVALS) and "given" in str(loaded.summary())
    assert_allclose(loaded.predict(ROW, "rmst", 9), HALVES.predict(ROW, "rmst", 9))


def test_step_curves_average_too():
    fits = [
        k.from_formula("Surv(years, status) ~ node4", COLON).fit()
        for k in (cm.CoxMixtureCure, cm.OddsMixtureCure)
    ]
    mean = cm.average(fits)
    each = np.array([r.predict(ROW, "rmst", 8).to_numpy().item() for r in fits])
    assert_allclose(mean.get_prediction(ROW, "rmst", 8).predicted, each @ mean.weights, rtol=1e-5)


def test_what_cannot_be_averaged():
    with pytest.raises(cm.CureDataError, match="different rows"):
        cm.average([FITS[0], fit("weibull", data=COLON[1:])], [1, 1])
    with pytest.raises(cm.CureDataError, match="none negative"):
        cm.average(FITS, [1, -1, 1])
    with pytest.raises(TypeError, match="list or dict"):
        cm.average(FITS[0])
    with pytest.warns(cm.CureWarning), pytest.warns(Warning, match="maxiter"):
        failed = FITS[0].model.fit(maxiter=1)
        assert cm.average([failed, FITS[1]]).weights.tolist() == [0, 1]
    with pytest.raises(cm.CureDataError, match="weight 0"):
        cm.average([failed, FITS[1]], [1, 1])


def test_relative_and_all_cause_fits_average_from_all_causes(tmp_path):
    table = cm.LifeTable({"age": range(110), "rate": 3e-5 * 1.1 ** np.arange(110)})
    cohort = table.match(age=60)
    relative, plain = fit("weibull", "1", background=cohort), fit("lognormal", "1", kind="standard")
    mean = cm.average([relative, plain], [1, 3])
    by_hand = relative.predict({}, "overall", 9) + 3 * plain.predict({}, "survival", 9)
    assert_allclose(mean.predict({}, "survival", 9), by_hand / 4)
    assert_allclose(
        cm.average([relative, plain]).weights,
        cm.compare(relative, plain)["weight"].sort_index(),
        atol=1e-12,
    )
    with pytest.raises(NotImplementedError, match=r"overall\(background\)"):
        mean.predict({}, "life_expectancy")
    mean.overall(cohort).save(tmp_path / "mean")
    floored, each = cm.load(tmp_path / "mean"), (relative.overall(), plain.overall(cohort))
    years = [r.predict({}, "life_expectancy", discount=0.03).item() for r in each]
    found = floored.get_prediction({}, "life_expectancy", discount=0.03).predicted
    assert_allclose(found, np.average(years, weights=[1, 3]), rtol=1e-5)
    assert_allclose(floored.predict({}, "rmst", 70, discount=0.03), found.item(), rtol=1e-3)
