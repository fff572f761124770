"""Covariates that change."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common
from tests.models.dense import (
    OUTCOME,
    PATH,
    SEEDS,
    TERMS,
    TIES,
    assert_derivatives,
    assert_matches_dense,
    assert_same_fit,
    build,
    loans,
)

# Late loans were never jobless before entry, so the past that a fit assumes is the true one.
pytestmark = pytest.mark.filterwarnings("ignore:.*(no episode from|paths start after) time 0")


@pytest.fixture(scope="module")
def res():
    return build(loans()).fit()


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("rate", [0, 1])
def test_fits_and_paths_match_a_dense_likelihood(rate, ties):
    assert_matches_dense(loans(step=0.25), TERMS, rate, ties)


@pytest.mark.parametrize(
    "options",
    [{"ties": "breslow"}, {"ties": "discrete"}, {"kind": cm.ParametricCure}],
    ids=["breslow", "discrete", "weibull"],
)
def test_score_and_hessian(options):
    assert_derivatives(build(loans(), **options))


def test_a_weibull_path_follows_its_formula():
    res = build(loans(), kind=cm.ParametricCure).fit()

    def survival(params, time=2.0):
        intercept, secured, location, jobless, score, log_shape = params
        scales = np.exp(location + jobless * PATH["jobless"].to_numpy() + 0.5 * score)
        rises = np.diff(np.array([0, 0.6, 1.4, time]) ** np.exp(log_shape))
        p = special.expit(intercept + secured)
        return 1 - p + p * np.exp(-rises @ scales ** -np.exp(log_shape))

    found = res.get_prediction(PATH, "survival", 2).summary_frame().iloc[0]
    slope = common.derivative(survival, res.params, 1e-5)
    assert_allclose(found["predicted"], survival(res.params), rtol=1e-9)
    assert_allclose(found["se"], np.sqrt(slope @ res.cov_params() @ slope), rtol=1e-5)


def cut(data, rng):
    """Rows split at random, some at other rows' ends, and shuffled."""
    for _ in range(2):
        at = np.where(
            rng.random(len(data)) < 0.5,
            rng.permutation(data["stop"].to_numpy()),
            rng.uniform(data["start"], data["stop"]),
        )
        inside = (data["start"] < at) & (at < data["stop"])
        early = data.assign(stop=at, default=0)[inside]
        late = data.assign(start=np.where(inside, at, data["start"]))
        data = pd.concat([early, late], ignore_index=True)
    return data.iloc[rng.permutation(len(data))]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {"ties": t}) for kind in ("CoxMixtureCure", "OddsMixtureCure") for t in TIES),
        ("ParametricCure", {}),
    ],
    ids=str,
)
@settings(max_examples=2)
@given(seed=SEEDS, changes=st.booleans())
@example(seed=1, changes=True)
def test_cutting_and_shuffling_change_nothing(kind, options, seed, changes):
    kind, step = getattr(cm, kind), 0.25 if "ties" in options else None
    data = loans(step=step, layoffs=0.2 * changes)
    terms, whole = (TERMS, {"subject": "loan"}) if changes else ("score | secured", {})
    expected = kind.from_formula(OUTCOME + terms, data, **whole, **options).fit(cov_type="robust")
    pieces = cut(data, np.random.default_rng(seed))
    found = build(pieces, terms, kind, **options).fit(cov_type="robust")
    assert len(pieces) > 2 * len(data) and found.nobs == expected.nobs
    assert_same_fit(found, expected)
    assert_allclose(found.residuals().sort_index(), expected.residuals(), atol=1e-6)


def test_new_rows_are_paths_only_with_the_subject_and_both_times(res):
    fixed = res.predict(PATH.drop(columns=["loan", "start", "stop"]), "survival", [0.5, 2])
    assert_frame_equal(res.predict(PATH.drop(columns="loan"), "survival", [0.5, 2]), fixed)
    for column in ("start", "stop"):
        apart = PATH.drop(columns=column).assign(loan=["A", "B", "C"])
        assert_frame_equal(res.predict(apart, "survival", [0.5, 2]), fixed)
    early, late = res.predict(PATH[::-1], "survival", [0.5, 2]).loc["A"]
    assert early == pytest.approx(fixed.iloc[0, 0])
    assert fixed.iloc[1, 1] < late < fixed.iloc[0, 1]
    assert_frame_equal(res.predict(None, "survival", 2), res.predict(loans(), "survival", 2))


@pytest.mark.parametrize("column", ["start", "stop"])
def test_a_repeated_subject_needs_both_times(res, column):
    with pytest.raises(cm.CureDataError, match=f"'loan' repeats.*'{column}'.*leave 'loan' out"):
        res.predict(PATH.drop(columns=column), "survival", 2)


def test_a_repeated_subject_in_the_index_is_refused(res):
    with pytest.raises(cm.CureDataError, match=r"'loan' repeats.*reset_index"):
        res.predict(PATH.set_index("loan"), "survival", 2)


def test_given_may_have_one_value_for_each_subject(res):
    data = loans().eval("seen = loan % 7 / 4")
    seen = data.groupby("loan")["seen"].first()[::-1]
    survival = res.predict(None, "survival", np.arange(7) / 4)
    expected = res.predict() / survival.to_numpy()[np.arange(len(seen)), survival.index % 7]
    for new in (None, data):
        assert_allclose(res.predict(new, given=seen), expected)
        with pytest.raises(cm.CureDataError, match="given has no value for loan 3"):
            res.predict(new, given=seen.drop(3))


def test_groups_may_have_one_value_for_each_subject():
    data = loans().eval("branch = loan % 40")
    found, expected = (
        build(data).fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in (data.groupby("loan")["branch"].first()[::-1], "branch")
    )
    assert_allclose(found.cov_params(), expected.cov_params())


def test_a_term_of_the_stop_time_warns_and_one_of_the_start_does_not():
    with pytest.warns(cm.CureWarning, match="uses an episode's stop time.*Use the start time"):
        res = build(loans(), "jobless + score:np.log1p(stop) | secured").fit()
    assert "stop time" in str(res.summary())
    assert build(loans(), "jobless + score:np.log1p(start) | secured").fit().converged


def test_a_marginal_effect_holds_its_variable_fixed_throughout(res):
    found = res.get_margeff("jobless", "survival", times=2).summary_frame()["predicted"]
    subjects = loans().drop_duplicates("loan")[["score", "secured"]]
    for value in (0, 1):
        expected = res.predict(subjects.assign(jobless=value), "survival", 2).to_numpy().mean()
        assert found.iloc[value] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("row", "column", "value", "fault"),
    [
        (1, "start", 0.7, r"a gap \(one episode stops at 0.6, and the next starts at 0.7\)"),
        (1, "start", 0.5, "an overlap"),
        (0, "default", 1, "an event before its last episode"),
        (2, "secured", 0, "a value of .*secured.* that changes"),
        (2, "region", 2, "a value of .*region.* that changes"),
        (2, "w", 2, "a weight that changes"),
    ],
)
def test_broken_episodes_name_their_subject(row, column, value, fault):
    broken = PATH.assign(loan=999, default=0, w=1)
    broken.loc[row, column] = value
    data = pd.concat([loans(regions=2).assign(w=1), broken], ignore_index=True)
    with pytest.raises(cm.CureDataError, match=f"loan 999 has {fault}"):
        build(data, f"strata(region) + {TERMS}", weights="w")


def test_broken_paths_name_their_subject(res):
    with pytest.raises(cm.CureDataError, match="loan 'A' has a gap"):
        res.predict(PATH.drop(1), "survival", 2)
    with pytest.raises(cm.CureDataError, match=r"loan 'A' has a value of .*secured"):
        res.predict(PATH.assign(secured=[0, 0, 1]), "survival", 2)
    assert res.predict(PATH.assign(jobless=[0, np.nan, 0]), "survival", 2).isna().all(axis=None)


@pytest.mark.parametrize("column", ["jobless", "start", "stop", "default"])
@pytest.mark.parametrize("place", [0, -1])
def test_a_missing_value_drops_the_whole_subject(column, place):
    data = loans()
    loan = data["loan"][data["jobless"] == 1].iloc[0]
    data[column] = data[column].mask(data.index == data.index[data["loan"] == loan][place])
    with pytest.warns(cm.CureWarning, match=f"dropped whole, 1 in all, such as loan {loan},"):
        found = build(data).fit()
    assert_same_fit(found, build(data[data["loan"] != loan]).fit())


def test_a_missing_subject_is_refused():
    data = loans()
    with pytest.raises(cm.CureDataError, match="'loan' is missing in 1 rows"):
        build(data.assign(loan=data["loan"].mask(data.index == 3)))


@pytest.mark.parametrize("step", [None, 0.25])
@pytest.mark.parametrize("shuffled", [False, True])
def test_episodes_without_their_subject_warn(step, shuffled):
    data = loans(step=step)
    data = data.sample(frac=1, random_state=0) if shuffled else data
    with pytest.warns(cm.CureWarning, match="add subject='loan'"):
        res = cm.CoxMixtureCure.from_formula(OUTCOME + TERMS, data).fit()
    assert "subject='loan'" in str(res.summary())
    # A continuous covariate tells the subjects apart; else the rows' order or exact times do.
    for unknown in [["loan"]] + [["loan", "score"]] * (not (step and shuffled)):
        with pytest.warns(cm.CureWarning, match="with your column of subjects"):
            cm.CoxMixtureCure.from_formula(
                OUTCOME + "jobless | 1", data.drop(columns=unknown)
            ).fit()


def doubled():
    """Loans with weights, and the same with a second copy of those that weigh 2."""
    data = loans(step=0.25).eval("w = 1 + loan % 2").eval("original = loan")
    copies = data[data["w"] == 2].eval("loan = loan + 1000")
    return data, pd.concat([data, copies], ignore_index=True)


def test_weights_count_subjects():
    data, copies = doubled()
    found = build(data, weights="w").fit()
    assert_same_fit(found, build(copies).fit())
    assert found.nobs == copies["loan"].nunique()


def test_a_cluster_of_copies_is_a_subject_with_a_sampling_weight():
    data, copies = doubled()
    found = build(copies).fit(cov_type="cluster", cov_kwds={"groups": "original"})
    expected = build(data, weights="w", weight_type="sampling").fit()
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-5)
    with pytest.raises(cm.CureDataError, match="'jobless' changes between episodes"):
        build(data).fit(cov_type="cluster", cov_kwds={"groups": "jobless"})


def test_the_bootstrap_resamples_subjects(res):
    pieces = cut(loans(), np.random.default_rng(0)).sort_values("loan")
    found, expected = (
        fitted.bootstrap(8, weights="multinomial", rng=1) for fitted in (build(pieces).fit(), res)
    )
    assert_allclose(found.replicates, expected.replicates, atol=1e-4)


def test_influence_is_that_of_a_whole_subject(res):
    data, table = loans(), res.get_influence().summary_frame()
    assert list(table.index) == list(data["loan"].unique())
    loan = data["loan"][(data["jobless"] == 1) & (data["default"] == 1)].iloc[0]
    up, down = (
        build(data.assign(w=1 + h * (data["loan"] == loan)), weights="w", weight_type="frequency")
        .fit()
        .params
        for h in (0.01, -0.01)
    )
    assert_allclose(table.loc[loan].iloc[:4] * res.bse.to_numpy(), (up - down) / 0.02, atol=1e-4)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_predicts_along_paths(tmp_path, remove_data):
    res = build(loans(300, regions=2), "jobless + offset(score) + strata(region) | secured").fit()
    res.save(tmp_path / "fit", remove_data=remove_data)
    loaded = cm.load(tmp_path / "fit")
    for new in (PATH, PATH.drop(columns="loan")):
        assert_frame_equal(*(r.predict(new, "survival", [1, 2]) for r in (loaded, res)))
        assert_frame_equal(*(r.get_prediction(new).summary_frame() for r in (loaded, res)))
    if remove_data:  # the baseline's information couples the episodes of each subject
        with pytest.raises(UnsupportedError, match="remove_data"):
            loaded.get_prediction(PATH, "survival", 2).summary_frame()
    else:
        assert_frame_equal(
            *(r.get_prediction(None, "survival", 2).summary_frame() for r in (loaded, res))
        )
    assert str(loaded.summary()) == str(res.summary())


@pytest.mark.parametrize("kind", ["PromotionTimeCure", "AdditiveMixtureCure", *common.KERNELS])
def test_other_models_refuse_episodes(kind):
    with pytest.raises(cm.CureDataError, match=f"{kind} cannot fit episodes"):
        build(loans(), kind=getattr(cm, kind))


def test_refusals(res):
    with pytest.raises(cm.CureDataError, match="need terms that multiply the hazard"):
        build(loans(), kind=cm.ParametricCure, dist="lognormal")
    with pytest.raises(cm.CureDataError, match="subject= is for episodes"):
        cm.CoxMixtureCure.from_formula("Surv(stop, default) ~ score", loans(), subject="loan")
    with pytest.raises(cm.CureDataError, match="'jobless' changes between episodes"):
        res.plot_survival(by="jobless")
    from_zero = build(loans(late=0)).fit()
    for check in (from_zero.fit_test, from_zero.latency_test):
        with pytest.raises(UnsupportedError, match="episodes"):
            check()


def test_the_rival_without_cure_gives_every_episode_the_incidence_terms():
    loans = cm.simulate.loans(300, history=True)
    terms = "Surv(start, stop, default) ~ jobless + score"
    options = {"subject": "loan", "entry": "seen_from"}
    fit = cm.ParametricCure.from_formula(f"{terms} | secured", loans, **options).fit()._fit
    formula = f"{terms} + secured"
    standard = cm.ParametricCure.from_formula(formula, loans, kind="standard", **options).fit()
    with np.errstate(all="ignore"):
        rival = fit.estimator.without_cure(fit.rows, fit.estimate, all_terms=True)
    assert_allclose(rival.llf, standard.llf, rtol=1e-9)
