"""A fit to all causes under the population's hazard, and its rank beside relative fits."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import curemodels as cm

RATES = pd.DataFrame({"age": range(105), "rate": 4e-5 * 1.095 ** np.arange(105)})
TABLE = cm.LifeTable(RATES, age="age", rate="rate").match("age", date=None, unit="years")
ROWS = pd.DataFrame({"age": [45.25, 70.5, 88.0], "arm": [0, 1, 1]})
TIMES = [0.5, 4, 15, 30]
MODELS = [
    {"dist": "lognormal", "kind": "standard"},
    {"dist": "weibull"},
    pytest.param({"dist": "loglogistic", "kind": "promotion"}, marks=pytest.mark.slow),
    pytest.param({"dist": cm.Spline(df=3), "kind": "standard"}, marks=pytest.mark.slow),
    pytest.param({"dist": "gompertz", "kind": "standard"}, marks=pytest.mark.slow),
    pytest.param({"dist": "exponential", "kind": "standard"}, marks=pytest.mark.slow),
]


@functools.cache
def study():
    rng, n = np.random.default_rng(1), 400
    arm, age = rng.integers(0, 2, n), rng.uniform(40, 70, n)
    death = np.where(rng.random(n) < 0.4 + 0.1 * arm, np.inf, 1.5 * rng.weibull(1.3, n))
    death, end = np.minimum(death, rng.exponential(70, n)), rng.uniform(6, 12, n)
    time = np.minimum(death, end)
    columns = {"time": time, "died": death < end, "arm": arm, "age": age, "w": 1 + arm}
    return pd.DataFrame(columns).assign(entry=time * rng.uniform(0, 0.3, n))


def fit(outcome="time, died", **options):
    return cm.ParametricCure.from_formula(f"Surv({outcome}) ~ arm", study(), **options).fit()


def rate(age, times):
    return RATES["rate"].to_numpy()[np.minimum(np.add.outer(age, times), 104).astype(int)]


def by_brute_force(res, step=0.002):
    """Survival at the ends of short steps, over each of which the greater hazard counts."""
    edges = np.arange(0, 80 + step / 2, step)
    own = np.diff(np.asarray(res.predict(ROWS, "cumhaz", edges)), axis=1)
    greater = np.maximum(own, step * rate(ROWS["age"].to_numpy(), edges[1:] - step / 2))
    return edges, np.exp(-np.cumsum(np.pad(greater, [(0, 0), (1, 0)]), axis=1))


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_the_hazard_is_the_greater_of_the_two(options):
    res = fit(**options)
    both, (edges, survival) = res.overall(TABLE), by_brute_force(res)
    at = np.searchsorted(edges, np.array(TIMES) - 1e-9)
    assert_allclose(both.predict(ROWS, "survival", TIMES), survival[:, at], rtol=2e-5)
    greater = np.maximum(res.predict(ROWS, "hazard", TIMES), rate(ROWS["age"].to_numpy(), TIMES))
    assert_allclose(both.predict(ROWS, "hazard", TIMES), greater)
    area = (survival[:, 1:] + survival[:, :-1]).sum(axis=1) * edges[1] / 2
    assert_allclose(both.predict(ROWS, "life_expectancy"), area, rtol=2e-5)
    assert_allclose(np.ravel(both.predict(ROWS, "rmst", 80)), area, rtol=1e-4)


@pytest.mark.parametrize("options", MODELS[:1] + MODELS[2:4])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_errors_are_those_of_differences_in_the_parameters(options):
    res = fit(**options)
    own = res._fit

    def asked(params):
        moved = replace(own, estimate=replace(own.estimate, params=params))
        both = type(res)(res.model, moved).overall(TABLE)
        found = [both.get_prediction(ROWS, w, TIMES) for w in ("survival", "hazard", "rmst")]
        found += [
            both.get_prediction(ROWS, "years_lost"),
            both.get_margeff("arm", "rmst", 30, data=ROWS),
        ]
        found += [both.get_prediction(ROWS, "failure", 20, given=2, cause="excess")]
        found += [both.get_margeff(None, "hazard", 5, data=ROWS)]
        found += [both.get_margeff("arm", "life_expectancy", data=ROWS)]
        return np.vstack([each.summary_frame().to_numpy()[:, :2] for each in found]).T

    centre = own.estimate.params
    steps = 1e-4 * np.eye(len(centre))
    slopes = np.array([asked(centre + h)[0] - asked(centre - h)[0] for h in steps]) / 2e-4
    expected = np.sqrt(np.einsum("pi,pq,qi->i", slopes, own.standardised_covariance(), slopes))
    assert_allclose(asked(centre)[1], expected, rtol=0.01, atol=1e-7)


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_is_saved_with_its_table(tmp_path, remove_data):
    both = fit().overall(TABLE)
    both.save(tmp_path / "fit", remove_data)
    again = cm.load(tmp_path / "fit")
    tables = [r.get_prediction(ROWS, "rmst", 30).summary_frame() for r in (both, again)]
    assert_allclose(*tables)
    assert ("needs the rows" in str(again.summary())) == remove_data


def test_the_summary_says_when_the_population_takes_over():
    data, times = study().assign(age=60.0), np.arange(1, 40, 0.001)
    model = cm.ParametricCure.from_formula("Surv(time, died) ~ 1", data, **MODELS[0])
    res = model.fit()
    last = times[np.ravel(res.predict(data[:1], "hazard", times)) > rate(60.0, times)][-1]
    text = str(res.overall(TABLE).summary()).split("takes over")[1].split("after ")[1]
    assert_allclose(float(text.split()[0]), last, atol=0.01)


def test_a_relative_fit_answers_the_same_line():
    res = fit(background=TABLE)
    for which in ("life_expectancy", "years_lost", "expected"):
        assert_allclose(res.overall().predict(ROWS, which, 20), res.predict(ROWS, which, 20))


def test_columns_that_the_fit_lacks_have_a_remedy():
    res = cm.ParametricCure.from_formula(
        "Surv(time, died) ~ arm", study().drop(columns="age")
    ).fit()
    with pytest.raises(cm.CureDataError, match=r"matched on 'age'.*remove_data"):
        res.overall(TABLE)
    res.remove_data()
    found = (each.overall(TABLE).predict(ROWS, "rmst", 30) for each in (res, fit()))
    assert_allclose(*found)
    with pytest.raises(TypeError, match="matched life table"):
        res.overall("age")


def test_full_likelihoods_are_those_of_the_curves_from_all_causes():
    data, options = study(), {"outcome": "entry, time, died", "weights": "w"}
    relative, plain = fit(**options, background=TABLE), fit(**options)
    ahead = {"data": data, "horizon": 0, "given": "time"}
    hazard = np.ravel(relative.predict(which="hazard", **ahead)) + np.diag(
        rate(data["age"].to_numpy(), data["time"].to_numpy())
    )
    alive = [
        np.diag(relative.predict(data, "overall", data[t].to_numpy())) for t in ("time", "entry")
    ]
    llf = data["w"] @ (data["died"] * np.log(hazard) + np.log(alive[0] / alive[1]))
    table = cm.compare({"relative": relative.overall(), "plain": plain.overall(TABLE)})
    assert_allclose(table.loc[["relative", "plain"], "llf"], [llf, plain.llf])
    assert table.columns.name == "full likelihoods"
    assert table.equals(cm.compare({"relative": relative, "plain": plain}))
    assert cm.compare(relative, relative.overall())["llf"].tolist() == [relative.llf] * 2


def test_a_column_of_hazards_has_no_full_likelihood():
    fits = fit(background=np.full(400, 0.01)), fit()
    for compare in (cm.compare, cm.plot_compare):
        with pytest.raises(cm.CureDataError, match="no cumulative hazard"):
            compare(*fits)


def test_relative_fits_are_drawn_from_all_causes_beside_the_others():
    plain, relative, ax = fit(), fit(background=TABLE), Figure().subplots()
    cm.plot_compare(plain, relative, plain.overall(TABLE), times=TIMES, ax=ax)
    mean = relative.predict(study(), "overall", TIMES).mean()
    assert_allclose(ax.lines[1].get_ydata(), mean, rtol=1e-6)
    assert ax.get_ylabel() == "Survival, all causes"


def test_an_average_without_a_floor_warns_far_beyond_follow_up():
    relative = fit(background=TABLE)
    mean = cm.average([fit(), relative], weights=[1, 1])
    mean.predict(ROWS, "rmst", 5)
    with pytest.warns(cm.CureWarning, match="keep too many alive"):
        mean.predict(ROWS, "rmst", 40)
    mean.overall(TABLE).predict(ROWS, "rmst", 40)
    both = (relative.overall(table).predict(ROWS, "survival", 20) for table in (None, TABLE))
    assert_allclose(*both)
