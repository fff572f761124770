"""What tables and figures say of random intercepts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import curemodels as cm
from curemodels.graphics.coefficients import estimate_text

MEAN = "mean over levels of centre"


@cache
def trial():
    rng, codes = np.random.default_rng(0), np.arange(800) % 20
    arm = rng.integers(0, 2, 800)
    odds = np.exp(0.5 - arm + rng.normal(0, 0.8, 20)[codes])
    onset = np.where(rng.random(800) < odds / (1 + odds), rng.exponential(size=800), np.inf)
    centre = [f"C{code:02}" for code in codes]
    return pd.DataFrame(
        {"centre": centre, "arm": arm, "time": np.minimum(onset, 12), "status": onset < 12}
    )


@cache
def fit(terms="arm + (1|centre) | arm + (1|centre)"):
    return cm.CoxMixtureCure.from_formula(f"Surv(time, status) ~ {terms}", trial()).fit()


def words(texts):
    return [" ".join(text.get_text().split()) for text in texts]


def test_a_mean_over_levels_is_labelled():
    res, new = fit(), {"arm": 1, "centre": ["C01", "new", None]}
    assert f"cure, {MEAN} in row 1\n" in str(res.get_prediction(new).summary())
    assert repr(res.get_prediction({"arm": [1]})).endswith(f"cure, {MEAN}")
    assert MEAN not in str(res.get_prediction(trial()[:2]).summary())
    assert MEAN not in str(fit("(1|centre) | arm").get_prediction({"arm": [1]}).summary())
    known, unseen = words(res.plot_survival(new).axes[0].get_legend().get_texts())
    assert MEAN in unseen and MEAN not in known
    assert MEAN in res.plot_cure("arm", at={"centre": "new"}).axes[0].get_title("left")
    assert MEAN not in res.plot_cure("arm").axes[0].get_title("left")


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"arm": [1], "centre": ["c01"]}, "'c01'.*meant 'C01'"),
        ({"arm": [1], "centre": ["C 01"]}, "'C 01'.*meant 'C01'"),
        ({"arm": [1], "Centre": ["C01"]}, "'Centre'.*mean over levels"),
        (pd.DataFrame({"arm": [1], "centre": ["C01"]}).set_index("centre"), "reset_index"),
    ],
)
def test_a_slip_is_warned_of(new, message):
    with pytest.warns(cm.CureWarning, match=message):
        fit().predict(new)
    with pytest.warns(cm.CureWarning, match=message):
        fit().get_margeff("arm", data=new)


def test_averages_say_which_levels_they_hold():
    res, held = fit(), "at the fitted levels of centre"
    assert held in str(res.summary()) and held not in str(fit("(1|centre) | arm").summary())
    assert f"cure, {held}\n" in str(res.get_margeff("arm").summary())
    assert f"cure, {MEAN}\n" in str(res.get_margeff("arm", data=trial()[["arm"]]).summary())
    both = res.get_margeff("centre", values=["C01", "new"], data=trial()[["arm"]])
    assert f"{held}, {MEAN} where it is unseen" in str(both.summary())


def test_tables_and_forests_give_the_sd():
    res = fit()
    sd = "sd {:.2f} ({:.2f}, {:.2f})".format(*res.random_sd.iloc[0])
    cells = cm.summary_table({"A": res}, labels={"centre": "Hospital"}).droplevel(0).iloc[:, 0]
    assert cells["Hospital, random intercept"].iloc[0] == f"{sd}, 20 levels"
    assert cells["At the fitted levels of"] == "Hospital"
    other = cm.summary_table({"A": res}, alpha=0.1, exponentiate=True).droplevel(0).iloc[:, 0]
    assert "(95% CI" in other["centre, random intercept (log scale)"].iloc[0]
    assert f"{sd} 20 levels" in words(res.plot_coefficients().axes[0].texts)


def test_the_figure_of_levels_gives_a_scale_or_says_that_the_sd_is_zero():
    incidence, latency = fit().plot_random_effects().axes
    (label,) = words([incidence.xaxis.label])
    assert "Log odds" in label and "positive effect means less cure" in label
    upper = fit().random_sd["ci_upper"].iloc[1]
    assert f"estimated as 0, with an upper 95% limit of {upper:.2g}" in words(latency.texts)[0]
    assert not latency.collections


def test_zero_has_no_sign():
    assert estimate_text(np.array([-1e-5, -0.02, 0.02])) == "0.000 (−0.020, 0.020)"


def test_the_test_of_a_term_shows_its_own_df():
    header, *rows = fit().summary().tables[-1].data
    assert header == ["", "edf", "chi2", "df", "P"]
    chi2, df, p = map(float, rows[1][2:])
    assert stats.chi2.sf(chi2, df) == pytest.approx(p, abs=0.002)
