import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import curemodels as cm
from tests import common
from tests.population.helpers import constant, fit, fitted, hazard_met, patients

NEW = patients()[:3]
ONE = {"age": [60.0]}


def exponential(background):
    """A fit without covariates, its chance of cure, and the rate of the uncured."""
    res = fit(formula="Surv(time, status) ~ 1", background=background, dist="exponential")
    return res, special.expit(-res.params.iloc[0]), np.exp(-res.params.iloc[1])


def area(rate, start, end):
    return (np.exp(-rate * start) - np.exp(-rate * end)) / rate


@pytest.mark.parametrize("discount", [0, 0.035])
@pytest.mark.parametrize("end", [None, 8])
def test_areas_under_a_constant_table_on_paper(discount, end):
    res, cure, rate = exponential(constant(0.03))
    force, last = 0.03 + np.log1p(discount), end or 150
    lived = cure * area(force, 0, last) + (1 - cure) * area(force + rate, 0, last)
    for which, value in ("life_expectancy", lived), ("years_lost", area(force, 0, last) - lived):
        assert_allclose(res.predict(ONE, which, end, discount=discount), value, rtol=1e-7)


def test_areas_count_from_zero_under_given():
    res, cure, rate = exponential(constant(0.03))
    force = np.log1p(0.035)
    later = cure * area(0.03 + force, 2, 150) + (1 - cure) * area(0.03 + force + rate, 2, 150)
    alive = np.exp(-0.06) * (cure + (1 - cure) * np.exp(-2 * rate))
    found = res.predict(ONE, "life_expectancy", given=2, discount=0.035)
    assert_allclose(found, area(force, 0, 2) + later / alive, rtol=1e-7)


def test_life_expectancy_under_a_stepped_table_on_paper():
    table = cm.LifeTable({"age": ["0-79", "80+"], "rate": [0.01, 0.12]})
    res, cure, rate = exponential(table.match())

    def mean(excess):  # the hazard steps up after 3.3 years
        first = 0.01 + excess
        return area(first, 0, 3.3) + np.exp(-3.3 * first) * area(0.12 + excess, 0, 146.7)

    found = res.predict({"age": [76.7]}, "life_expectancy")
    assert_allclose(found, cure * mean(0) + (1 - cure) * mean(rate), rtol=1e-7)


def test_overall_survival_is_expected_times_relative():
    res, times = fitted(), [2, 9, 30]
    expected = np.exp([-hazard_met(row, times) for row in NEW.itertuples()])
    overall = expected * res.predict(NEW, "survival", times).to_numpy()
    assert_allclose(res.predict(NEW, "expected", times), expected)
    assert_allclose(res.predict(NEW, "overall", times), overall)
    assert_allclose(res.predict(NEW, "overall", times, given=2), overall / overall[:, :1])
    assert (res.get_prediction(NEW, "expected", times).summary_frame()["se"] == 0).all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.get_prediction(NEW, "overall", [3, 12], given=1),
        lambda r: r.get_prediction(NEW, "life_expectancy", discount=0.035),
        lambda r: r.get_prediction(NEW, "years_lost", [5, 30], given=1.5),
        lambda r: r.get_margeff("stage", "years_lost", data=NEW),
        lambda r: r.get_margeff("sex", "life_expectancy", data=NEW, contrast="ratio"),
    ],
)
def test_errors_match_finite_differences(ask):
    res = fitted()

    def values(params):
        # So wide a tolerance accepts the start as the solution.
        moved = res.model.fit(start_params=params, maxiter=0, tol=1e9)
        return ask(moved).summary_frame()["predicted"]

    slopes = common.derivative(values, res.params, 1e-4)
    se = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    assert_allclose(ask(res).summary_frame()["se"], se, rtol=1e-3)


def test_draws_spread_as_the_errors_say():
    prediction = fitted().get_prediction(NEW[:1], "years_lost")
    assert_allclose(prediction.draws(200).std(), prediction.summary_frame()["se"], rtol=0.15)


def test_draws_of_an_average_are_the_averages_of_the_subjects_draws():
    res, rows = fitted(), patients()[:12]
    drawn = res.get_margeff("stage", "years_lost", data=rows, discount=0.035).draws(6, 0)
    own = res.get_prediction(rows.assign(stage="spread"), "years_lost", discount=0.035).draws(6, 0)
    assert_allclose(drawn["spread"], own.mean(axis=1), rtol=1e-5)
    assert_allclose(drawn.iloc[:, 2], drawn.iloc[:, 1] - drawn.iloc[:, 0])


def test_an_average_over_many_is_the_mean_of_exact_predictions():
    res, many = fitted(), patients(2050).assign(stage="spread")
    ours = res.get_margeff("stage", "years_lost", 25, data=many).summary_frame().iloc[1]
    assert ours["predicted"] == pytest.approx(
        res.predict(many, "years_lost", 25).mean().item(), rel=1e-5
    )
    # A twentieth of the subjects, who are averaged exactly, have nearly the same relative error.
    few = res.get_margeff("stage", "years_lost", 25, data=many.sort_values("age")[10::20])
    exact = few.summary_frame().iloc[1]
    assert ours["se"] / ours["predicted"] == pytest.approx(
        exact["se"] / exact["predicted"], rel=0.01
    )


@pytest.mark.parametrize(
    ("which", "label", "observed"),
    [
        ("survival", "Relative survival", "Pohar Perme"),
        ("overall", "Survival from all causes", "Kaplan-Meier"),
    ],
)
def test_plots_say_which_curve_they_draw(which, label, observed):
    (ax,) = fitted().plot_survival(which=which).axes
    assert ax.get_ylabel() == label
    assert observed in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_brier_score_is_of_survival_from_all_causes():
    data = patients()  # nobody is censored in the first five years
    overall = fitted().predict(data, "overall", 4).to_numpy().ravel()
    brier = np.mean(((data["time"] > 4) - overall) ** 2)
    assert_allclose(fitted().score(times=[4])["brier"], brier)
    assert_allclose(fitted().score(data, [4])["brier"], brier)


def test_all_causes_need_a_table():
    with pytest.raises(NotImplementedError, match=r"table\.match"):
        common.fitted("ParametricCure").predict(which="years_lost")
