"""A fit warns if follow-up is too short in one of the groups that it compares."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm

Y, SHORT = "Surv(time, status)", "too short where"


def trial(size, ratio, follow_up=(7, 9), gain=0.0, seed=0):
    """30% are cured, plus ``gain`` under the drug, which multiplies the hazard by ``ratio``."""
    rng, arm = np.random.default_rng(seed), np.arange(size) % 2
    onset = rng.exponential(1 / (np.log(2) * np.where(arm, ratio, 1.0)))
    onset[rng.random(size) < 0.3 + gain * arm] = np.inf
    end = rng.uniform(*follow_up, size)
    data = pd.DataFrame({"time": np.minimum(onset, end), "status": onset <= end, "arm": arm})
    return data.assign(drug=np.where(arm, "new", "old"), noise=rng.normal(size=size))


def fitted(formula, data, model=cm.CoxMixtureCure, cov_type="default", **options):
    """The results, and the text of all their warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cm.CureWarning)
        res = model.from_formula(formula, data, **options).fit(cov_type=cov_type)
    return res, " ".join(str(w.message) for w in caught)


def hidden(text):
    return float(re.search(r"about (\S+)% of that group", text)[1]) / 100


DATA = trial(6000, 0.4)  # the drug hides 5.6%, which is over four standard errors
MODELS = {
    "Cox": (cm.CoxMixtureCure, {}),
    "odds": (cm.OddsMixtureCure, {}),
    "promotion": (cm.PromotionTimeCure, {}),
    "additive": (cm.AdditiveMixtureCure, {}),
    "kernel": (cm.KernelMixtureCure, {}),
    "nonparametric": (cm.NonparametricCure, {}),
    "bounded": (cm.ParametricCure, {"dist": cm.Spline(2, scale="bounded")}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_reads_cure_at_the_last_event_names_the_late_group(name):
    model, options = MODELS[name]
    res, text = fitted(f"{Y} ~ drug", DATA, model, None, **options)
    for said in (text, " ".join(str(res.summary()).split())):
        assert f"{SHORT} drug is new" in said and "where drug is old" in said


def test_the_hidden_share_is_the_true_one():
    _, text = fitted(f"{Y} ~ arm", trial(40_000, 0.4, (8, 8)))
    assert_allclose(hidden(text), 0.7 * 2 ** (-0.4 * 8), rtol=0.15)


@pytest.mark.slow
def test_a_drug_that_only_delays_seldom_claims_cure_in_silence():
    claims = silent = 0
    for seed in range(100):
        res, text = fitted(f"{Y} ~ arm", trial(400, 0.6, (3, 5), seed=seed))
        claim = res.get_margeff("arm").pvalues.item() < 0.05
        claims, silent = claims + claim, silent + (claim and not text)
    assert claims > 10 and silent <= 7


@pytest.mark.parametrize("gain", [0, 0.12])
def test_long_trials_are_quiet(gain):
    trials = (trial(400, 0.6, (12, 18), gain, seed) for seed in range(30))
    assert sum(bool(fitted(f"{Y} ~ arm", data)[1]) for data in trials) <= 3


@pytest.mark.parametrize("terms", ["rx", "age | rx + node4", "rx + sex + age + C(differ) + surg"])
@pytest.mark.parametrize("model", [cm.CoxMixtureCure, cm.PromotionTimeCure, cm.ParametricCure])
def test_the_colon_trial_is_quiet(colon, model, terms):
    assert not fitted(f"{Y} ~ {terms}", colon.dropna(), model)[1]


def test_a_parametric_fit_warns_only_if_it_finds_a_difference():
    assert not fitted(f"{Y} ~ arm", DATA, cm.ParametricCure)[1]
    assert "rests on the tail" in fitted(f"{Y} ~ 1 | arm", DATA, cm.ParametricCure)[1]


@pytest.mark.parametrize("term", ["drug", "arm", "dose", "np.log(dose)", "C(arm)"])
def test_the_remedy_compares_survival(term):
    data = DATA.assign(dose=np.exp(DATA.arm / 2 + DATA.noise / 100))
    res, text = fitted(f"{Y} ~ {term}", data)
    margin = eval(f"res.{re.search(r'with (get_margeff.*[)])', text)[1]}", {"res": res})
    end = float(re.search(r"times=([\d.]+)", text)[1])
    assert 7 < end <= data.time[data.status].max()
    truth = 0.7 * (2 ** (-0.4 * end) - 2**-end)
    assert_allclose(abs(margin.summary_frame().iloc[-1, 0]), truth, atol=0.04)


def test_a_term_of_the_latency_alone_compares_no_cure():
    assert not fitted(f"{Y} ~ arm | 1", DATA)[1]


def test_a_threshold_that_follow_up_reaches_defines_cure():
    assert not fitted(f"{Y} ~ arm", DATA, threshold=6)[1]
    assert SHORT in fitted(f"{Y} ~ arm", DATA, threshold=60)[1]


def test_weights_count_as_rows():
    data = DATA.assign(n=1 + DATA.arm * (DATA.time < 1))
    text = fitted(f"{Y} ~ arm", data, weights="n")[1]
    assert text == fitted(f"{Y} ~ arm", data.loc[data.index.repeat(data.n)])[1]
    assert hidden(text) < hidden(fitted(f"{Y} ~ arm", DATA)[1])


def test_sampling_weights_do_not_enlarge_the_study():
    data = DATA.assign(w=1000.0)
    text = fitted(f"{Y} ~ arm", data, weights="w", weight_type="sampling")[1]
    assert SHORT in text and text == fitted(f"{Y} ~ arm", DATA)[1]


def test_late_entry_leaves_the_hidden_share_as_it_is():
    data = trial(40_000, 0.4, (8, 8))
    data["entry"] = np.random.default_rng(1).uniform(-1, 6, len(data)).clip(0)
    _, text = fitted("Surv(entry, time, status) ~ arm", data.query("entry < time"))
    assert_allclose(hidden(text), 0.7 * 2 ** (-0.4 * 8), rtol=0.25)


def test_each_stratum_has_its_own_clock():
    slow = DATA.assign(time=DATA.time * 50, centre="slow")
    text = fitted(f"{Y} ~ arm + strata(centre) | arm", pd.concat([DATA.assign(centre="a"), slow]))[
        1
    ]
    assert_allclose(hidden(text), hidden(fitted(f"{Y} ~ arm", DATA)[1]), atol=0.01)
