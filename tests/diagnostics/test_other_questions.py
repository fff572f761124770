"""Right numbers for another question than the one that was asked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common

MIXTURE, PARAMETRIC = cm.CoxMixtureCure.from_formula, cm.ParametricCure.from_formula


@pytest.fixture
def dated(colon):
    start = pd.Timestamp("2000") + pd.to_timedelta(colon.index * 7 % 900, "D")
    end = start + pd.to_timedelta(colon["time"].to_numpy(), "D")
    colon = colon.eval("exit = age + time / 365.25").eval("product = sex * time")
    return colon.assign(
        relapsed=colon["status"] == 1, start=start, end=end, months=(colon["time"] / 30).round()
    )


@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:.*(plateau|ollow-up|tied)")
@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("Surv(time, status) ~ sex + sex:log(time) | 1", "time"),
        ("Surv(time, status) ~ 1 | I(time > 300):sex", "time"),
        ("Surv(time, status) ~ offset(time / 1e4) | 1", "time"),
        ("Surv(time, status) ~ sex:months | 1", "months"),
        ("Surv(time, status) ~ 1 | I(status * sex + node4)", "status"),
        ("Surv(months + 1, status) ~ sex:time | 1", "time"),
        ("Surv(time, status) ~ sex:I(exit - age) | 1", "I(exit - age)"),
        ("Surv(time, status) ~ product | 1", "product"),
        ("Surv(time, status) ~ 1 | relapsed", "relapsed"),
        ("Surv(end - start, status) ~ I(end.dt.month) | 1", "end"),
    ],
)
def test_the_outcome_as_a_term(dated, formula, column):
    with pytest.warns(cm.CureWarning) as caught:
        res = MIXTURE(formula, dated).fit()
    assert f"through {column!r}" in str(caught[0].message)
    assert "gives away" in " ".join(str(res.summary()).split())


def test_the_outcome_as_a_term_of_a_panel():
    exact = cm.simulate.loans(400, late=0, layoffs=0, regions=1)
    exact = exact.assign(total=np.ceil(exact["stop"]).astype(int))
    panel = exact.loc[exact.index.repeat(exact["total"])]
    panel = panel.assign(start=panel.groupby("loan").cumcount()).eval("stop = start + 1")
    panel["default"] *= panel["stop"] == panel["total"]
    outcome = "Surv(start, stop, default) ~ "
    # Every row is a year long, so its stop gives nothing away.
    assert MIXTURE(outcome + "score:log(stop) | 1", panel, subject="loan").fit().converged
    with pytest.warns(cm.CureWarning, match="through 'total'"):
        MIXTURE(outcome + "score:total | 1", panel, subject="loan").fit()


def test_the_origin_of_time_is_a_fair_term(dated):
    assert MIXTURE("Surv(end - start, status) ~ I(start.dt.year) | node4", dated).fit().converged


def test_fractional_weights_warn_until_their_type_is_said(colon):
    data, formula = colon.assign(w=1 / (0.05 + colon["age"] / 200)), "Surv(time, status) ~ node4"
    with pytest.warns(cm.CureWarning, match=r"'w' are not whole.*'sampling'.*'frequency'"):
        res = MIXTURE(formula, data, weights="w").fit()
    assert_allclose(MIXTURE(formula, data, weights="w", weight_type="frequency").fit().bse, res.bse)
    assert (MIXTURE(formula, data, weights="w", weight_type="sampling").fit().bse > res.bse).all()
    for function in (cm.check_follow_up, cm.plot_km):
        with pytest.warns(cm.CureWarning, match="not whole"):
            function(formula, data, weights="w")
        function(formula, data, weights="w", weight_type="frequency")


def test_other_outcomes_are_called_competing():
    melanoma = cm.datasets.load_melanoma()
    with pytest.raises(cm.CureDataError, match=r"competing event.*net chances"):
        MIXTURE("Surv(time, status) ~ ulcer", melanoma)
    with pytest.raises(cm.CureDataError, match=r"Surv\(t0, time, status == "):
        MIXTURE("Surv(t0, time, status) ~ ulcer", melanoma.assign(t0=1))
    for event, is_net in (("status == 1", True), ("status != 2", False)):
        model = cm.ParametricCure.from_formula(
            f"Surv(time, {event}) ~ 1", melanoma, kind="standard"
        )
        assert ("status = 2, 3 are censored" in str(model.fit().summary())) == is_net


def test_a_likelihood_says_that_it_omits_the_background(colon):
    res = PARAMETRIC("Surv(time, status) ~ 1", colon.assign(h=1e-5), background="h").fit()
    assert "omits the background" in str(res.summary())
    assert "background" not in str(common.fitted("ParametricCure").summary())


def test_a_spline_where_nobody_was_seen(tmp_path):
    rng = np.random.default_rng(0)
    entry = rng.uniform(40, 70, 2000)
    death = np.log(np.exp(0.09 * entry) + 0.09 * rng.exponential(size=2000) / 5e-5) / 0.09
    data = {"entry": entry, "age": np.minimum(death, entry + 12), "died": death < entry + 12}
    fitted = PARAMETRIC(
        "Surv(entry, age, died) ~ 1", data, dist=cm.Spline(3), kind="standard"
    ).fit()
    fitted.save(tmp_path / "fit", remove_data=True)
    res = cm.load(tmp_path / "fit")
    for given in (None, 20):
        with pytest.warns(cm.CureWarning, match=r"with given=40\.\d"):
            res.predict({}, "survival", 60, given=given)
    truth = np.exp(-5e-5 / 0.09 * (np.exp(0.09 * 60) - np.exp(0.09 * 40.2)))
    assert_allclose(res.predict({}, "survival", 60, given=40.2), truth, atol=0.025)
    assert (res.predict({}, "hazard", 60) > 0).all(axis=None)


def test_an_average_over_other_rows_says_when_it_is_weighted(colon):
    data = colon.assign(n=1 + colon["sex"])
    res = MIXTURE(common.FORMULA, data, weights="n").fit()
    assert "weighted by n" in repr(res.get_margeff("node4", data=data))
    assert "weighted by n" in str(res.get_margeff("node4", data=data).summary())
    assert "weighted" not in repr(res.get_margeff("node4", data=colon))


def test_an_entry_of_zero_is_no_entry(small, name):
    formula = f"Surv(t0, time, status) ~ {common.TERMS[name]}"
    res = getattr(cm, name).from_formula(formula, small.assign(t0=0)).fit(cov_type=None)
    assert_allclose(res.predict(), common.fitted(name).predict())


def test_checks_take_an_entry_of_zero(colon):
    for check in (cm.check_follow_up, cm.covariate_test):
        pd.testing.assert_frame_equal(
            check("Surv(t0, time, status) ~ rx", colon.assign(t0=0)),
            check("Surv(time, status) ~ rx", colon),
        )
