"""What a fit or its results advise, typed as a user would type it, works and stays quiet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm
from tests import common
from tests.test_remedies import DATA, Y, cure, fit, message, quoted

FORMULA = f"{Y} ~ age | node4"
YEARLY = DATA.assign(time=np.ceil(DATA.time / 365))
ENTRY = "Surv(time * (id % 2) / 10, time, status)"
INTERVAL = "Surv(time - status, time.where(status == 1), type='interval')"
ROW = DATA[:1]


def cox(formula=FORMULA, data=DATA, **options):
    return fit(formula, data, cm.CoxMixtureCure, **options)


def typed(code, results):
    """Run a line on some results, and return its value."""
    return eval(code, {"results": results, "model": results.model, "data": ROW, "cm": cm})


def refusal(code, results):
    return message(code, results, action=typed)


def numbers(value):
    """What a user would read from an answer."""
    if hasattr(value, "summary_frame"):
        value = value.summary_frame()
    elif hasattr(value, "axes") and hasattr(value, "savefig"):
        value = value.axes[0].dataLim.get_points()
    found = np.asarray(getattr(value, "pvalue", getattr(value, "bse", value)), dtype=float)
    assert found.size
    return found


COX, ADDITIVE, KERNEL = "CoxMixtureCure", "AdditiveMixtureCure", "KernelMixtureCure"
BERAN, PROMOTION = "NonparametricCure", "PromotionTimeCure"
# The model, what it refuses, the code that the message quotes, and the line that goes around it.
REFUSALS = [
    (COX, "results.predict(data, 'survival')", r"as (.*)\.", "results.predict(data, 'rmst', {})"),
    (COX, "results.predict(data, times=9)", r"use (given=)\.", "results.predict(data, {}9)"),
    (
        COX,
        "results.predict(data, times=8)",
        r"use (which=.*?)\.",
        "results.predict(data, {}, times=8)",
    ),
    (
        COX,
        "results.predict(data, 'hazard', 99)",
        r"Use (.*?),",
        "results.predict(data, {}, times=99)",
    ),
    (COX, "model.predict()", r"Use (.*)\.", "{}"),
    (COX, "model.score_obs(results.params)", r"use (.*)\.", "model.{}"),
    (COX, "model.hessian_factor(results.params)", r"Use (.*)\)\.", "model.{}results.params)"),
    (COX, "results.t_test_pairwise('rx')", r"Use (.*?\()", "results.{}'rx')"),
    (
        COX,
        "results.get_margeff('age')",
        r"with (.*)\.\.\.",
        "results.get_margeff('age', {}50, 60])",
    ),
    (
        COX,
        "results.get_margeff('rx', which='quantile')",
        r"Use (.*?),",
        "results.get_margeff('rx', {}, times=999)",
    ),
    (COX, "cm.compare([results])", r"second\), (.*)fits", "cm.{}[results]).aic"),
    (
        COX,
        "results.plot_survival(cm.datasets.load_colon()[:40].dropna())",
        r"or (\S+) in place of data",
        "results.plot_survival({}'rx')",
    ),
    (
        COX,
        "results.plot_residuals('latency', 'age')",
        r"; (.*) is",
        "results.plot_residuals({}, 'age')",
    ),
    (ADDITIVE, "results.aic", r"compare (.*)\.", "{}"),
    (ADDITIVE, "cm.compare(results, results)", r"Use (.*) instead", "{}"),
    (PROMOTION, "results.latency_test()", r"Use (.*)\)\.", "results.{}nrep=3)"),
    (KERNEL, "results.baseline()", r"Use (.*)\.\.\.", "results.{}999)"),
    (BERAN, "results.wald_test_terms()", r"Use (.*)variable", "results.{}'node4')"),
    (BERAN, "results.plot_coefficients()", r"Use (.*)\.", "results.{}"),
    (BERAN, "results.get_influence()", r"See (.*)\.", "results.{}"),
]


@pytest.mark.parametrize(
    ("name", "code", "pattern", "line"), REFUSALS, ids=[r[1] for r in REFUSALS]
)
def test_a_refusal_names_a_call_that_answers(name, code, pattern, line):
    results = common.fitted(name)
    remedy = line.format(quoted(pattern, refusal(code, results)))
    assert np.isfinite(numbers(typed(remedy, results))).all()


@pytest.mark.parametrize(
    ("code", "pattern", "line"),
    [
        ("results.aic", r"or (wald.*?\))", "results.{}.table.pvalue"),
        ("results.aic", r"compare (.*)\.", "{}"),
        ("results.fit_test()", r"has (latency.*?)\)", "results.{}nrep=20)"),
        ("results.fit_test()", r"has (plot.*)\.", "results.{}"),
        ("model.baseline(results.params)", r"Use (.*)\.", "{}"),
    ],
)
def test_sampling_weights_leave_something_to_use(code, pattern, line):
    results = cox(weights="age", weight_type="sampling")
    remedy = line.format(quoted(pattern, refusal(code, results)))
    assert np.isfinite(numbers(typed(remedy, results))).all()


@pytest.mark.parametrize(
    ("cov_type", "code"),
    [
        (None, "results.bse"),
        ("nonrobust", "results.replicates"),
        ("nonrobust", "results.get_prediction(data, 'survival', [99, 999], simultaneous=True)"),
    ],
)
def test_the_bootstrap_is_kept(cov_type, code):
    scope = {"results": cm.CoxMixtureCure.from_formula(FORMULA, DATA).fit(cov_type=cov_type)}
    text = refusal(f"{code}.summary_frame()", scope["results"])
    exec(quoted(r"[Uu]se (results = .*)\)\.", text) + "nrep=20)", scope)
    assert np.isfinite(numbers(typed(code, scope["results"]))).all()


def test_failed_replicates_are_avoided():
    rare = [*DATA.index[DATA.status == 1][:3], DATA.time.idxmax()]
    results = cox(f"{Y} ~ 1 | rare", DATA.assign(rare=DATA.index.isin(rare)))
    text = refusal("results.bootstrap(20, weights='multinomial')", results)
    assert (
        len(typed(f"results.{quoted(r'use (.*).[.]', text)}, nrep=20)", results).replicates) == 20
    )


@pytest.mark.parametrize("outcome", [ENTRY, INTERVAL, "Surv(time, status, type='mixed')"])
def test_another_class_fits_the_outcome(outcome):
    text = message(f"{outcome} ~ node4 + nodes", model=cm.AdditiveMixtureCure)
    for name in quoted(r"Use (.*)\.", text).replace(" or ", ", ").split(", "):
        model = getattr(cm, name).from_formula(f"{outcome} ~ nodes + age", DATA)
        assert model.fit(cov_type=None).converged


@pytest.mark.parametrize("model", [cm.ParametricCure, cm.AdditiveMixtureCure])
def test_whole_years_go_to_a_model_for_ties(model):
    name = quoted(r"[Uu]se (\w+Cure)", message(f"{Y} ~ node4 | 1", YEARLY, model))
    found, daily = fit(f"{Y} ~ 1", YEARLY, getattr(cm, name)), cox(f"{Y} ~ 1")
    assert_allclose(cure(found), cure(daily), atol=0.02)


def test_whole_years_become_intervals():
    code = quoted(r"with (Surv.*?\))", message(f"{Y} ~ 1", YEARLY))
    data = YEARLY.assign(left=YEARLY.time - YEARLY.status, right=YEARLY.time[YEARLY.status == 1])
    assert_allclose(cure(fit(f"{code} ~ 1", data)), cure(fit(f"{Y} ~ 1")), atol=0.02)


def test_nothing_is_advised_that_refuses_the_outcome():
    short = DATA.assign(status=DATA.status * (DATA.time < 400), time=DATA.time.clip(upper=400))
    assert "See check_follow_up()" in message(f"{Y} ~ 1", short)
    assert not cm.check_follow_up(f"{Y} ~ 1", short).verdict.iloc[0].startswith("Long")
    assert "See check_follow_up()" in message(f"{ENTRY} ~ 1", short)
    assert not cm.check_follow_up(f"{ENTRY} ~ 1", short).verdict.iloc[0].startswith("Long")
    text = message(f"{INTERVAL} ~ 1", short)
    assert "no plateau" in text
    assert "See check_follow_up()" in text
    assert not cm.check_follow_up(f"{INTERVAL} ~ 1", short).verdict.iloc[0].startswith("Long")
    text = message(f"{ENTRY} ~ 1", YEARLY)
    assert "tied" in text
    assert "CoxMixtureCure" not in text


def test_fits_with_different_ties_are_made_alike():
    larger = cox(data=YEARLY)
    smaller = cm.CoxMixtureCure.from_formula(f"{Y} ~ age | 1", YEARLY, ties="breslow").fit()
    keyword = quoted(r"same (\w+)=", message(smaller, action=larger.compare_lr_test))
    pair = [cox(f, YEARLY, **{keyword: "discrete"}) for f in (FORMULA, f"{Y} ~ age | 1")]
    assert pair[0].compare_lr_test(pair[1])[2] == 1


def test_a_class_without_ties_is_not_told_to_set_them():
    larger, parametric = cox(ties="discrete"), fit(f"{Y} ~ 1")
    assert "not nested" in message(parametric, action=larger.compare_lr_test)


def test_fits_without_rows_are_compared():
    def bare(**options):
        for model in (cm.CoxMixtureCure, cm.PromotionTimeCure):
            results = fit(FORMULA, DATA, model, **options)
            results.remove_data()
            yield results

    ties = quoted(r"ties='(\w+)'", message(*bare(), action=cm.compare))
    assert np.isfinite(cm.compare(*bare(ties=ties)).aic).all()


@pytest.mark.parametrize("ties", ["auto", "discrete"])
def test_the_pseudo_method_is_replaced(ties):
    model = cm.CoxMixtureCure.from_formula(f"{Y} ~ node4 | 1", YEARLY, ties=ties)
    with pytest.raises((NotImplementedError, Warning)) as caught:
        model.fit(method="pseudo", cov_type=None)
    assert model.fit(method=quoted(r"se method='(\w+)'", str(caught.value))).converged


@pytest.mark.parametrize("first", [{"model": cm.CoxMixtureCure}, {}, {"kind": "promotion"}])
def test_the_test_of_cure_is_reached(first):
    ending = quoted(r"ends in (\| 1)", refusal("results.cure_test()", fit(FORMULA, **first)))
    assert fit(f"{Y} ~ age {ending}").cure_test().pvalue < 0.001


def test_unequal_follow_up_is_mended():
    rng = np.random.default_rng(0)
    group = np.arange(2000) % 2
    event = np.where(rng.random(2000) < 0.6, rng.exponential(size=2000), np.inf)
    seen = rng.uniform(0, np.where(group, 1, 9))
    data = pd.DataFrame({"time": np.minimum(event, seen), "status": event < seen, "group": group})
    text = message(f"{Y} ~ group", data, cm.NonparametricCure)
    end, groups = float(quoted(r"threshold=(.*?),", text)), data[:2]
    found = fit(f"{Y} ~ group", data, cm.NonparametricCure, threshold=end).predict(groups)
    assert_allclose(found, 0.4 + 0.6 * np.exp(-end), atol=0.06)
    other = fit(f"{Y} ~ 1 | group", data, getattr(cm, quoted(r"use (\w+)\.", text)))
    assert_allclose(other.predict(groups), 0.4, atol=0.1)


def test_an_index_is_given_a_strong_first_term():
    def index(terms):
        return common.fit("SingleIndexCure", terms=terms)

    assert "Put a strong continuous term first" in message("age + nodes", action=index)
    assert index("nodes + age").converged
    name = quoted(r"use (\w+)\.", message("sex + node4", action=index))
    assert common.fit(name, terms="sex + node4").converged


def test_a_far_covariate_is_centred():
    data = DATA.assign(year=20_000 + 2 * DATA.node4)
    assert "centre them" in refusal("results.baseline()", cox(f"{Y} ~ year | 1", data))
    assert (cox(f"{Y} ~ center(year) | 1", data).baseline().estimate > 0).all()


def test_a_function_is_passed_again(tmp_path):
    def halved(x):
        return x / 2

    results = cm.CoxMixtureCure.from_formula(f"{Y} ~ 1 | halved(age)", DATA).fit()
    results.save(path := tmp_path / "fit")
    code = quoted(r"again: (.*)\.", message(path, action=lambda p: cm.load(p).predict(ROW)))
    loaded = eval(code.replace("...", "f"), {"curemodels": cm, "path": path, "f": halved})
    assert_allclose(loaded.predict(ROW), results.predict(ROW))


@pytest.mark.parametrize("name", common.STEPWISE)
def test_a_trend_test_gets_its_latency_terms(name):
    message = refusal("results.ph_test()", common.fit(name, terms="1"))
    assert 0 < common.fit(name, terms=quoted(r"as in ~ (.*)\.", message)).ph_test().pvalue < 1
