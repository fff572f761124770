"""What people bring from R and statsmodels works, or is refused with what to write."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import curemodels as cm
from curemodels.formula.terms import algebra
from tests import common
from tests.formula.helpers import COLON, build, fit, same

WHOLE = COLON.astype({"age": int}).assign(old=COLON["age"] > 60)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("age + I(age^2)", r"\*\*"),
        ("age^2", r"\*\*"),
        ("I(np.sqrt(age)^3)", r"\*\*"),
        ("I(2^sex)", r"\*\*"),
        ("(age + sex)^2", r"\*\*"),
        ("(1 + sex | node4)", "random slope"),
        ("(age | rx)", "random slope"),
        ("(1 || site)", "cluster"),
        ("age + cluster(site)", "cov_kwds"),
        ("I(!old)", "== 0"),
        ("I(~sex)", "== 0"),
        ("I(old & extent == 3)", "brackets"),
        ("I(age > 50 & sex == 1)", "brackets"),
        ("I(rx %in% c('Obs'))", "isin"),
        ("ifelse(old, 1, 0)", "np.where"),
        (". - agee", "Did you mean 'age'"),
    ],
)
def test_habits_that_mean_something_else_are_refused(terms, remedy):
    with pytest.raises(cm.CureDataError, match=remedy):
        build(terms, WHOLE)


def remedy_for(*arguments, **options):
    with pytest.raises(cm.CureDataError, match="not a column") as caught:
        build(*arguments, **options)
    return str(caught.value).split("Write ")[1].removesuffix(".")


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(extent in [1, 3])", "extent in [1, 3]"),
        ("I(extent in range(3))", "extent < 3"),
        ("I(rx not in ('Obs', 'Lev'))", "rx == 'Lev+5FU'"),
        ("(rx not in {'Obs'})", "rx != 'Obs'"),
        ("I(rx in 'Obs')", "rx == 'Obs'"),
        ("I('Lev' in rx)", "rx != 'Obs'"),
        ("I(old & (3 not in extent))", "old and extent != 3"),
        ("I(`the arm` in ['Obs'])", "rx == 'Obs'"),
        ("I(np.where(old, extent, 0) in [3])", "old and extent == 3"),
        ("I(extent == c(1, 3))", "extent in [1, 3]"),
        ("I(rx != ['Obs', 'Lev'])", "rx == 'Lev+5FU'"),
        ("I(extent == 1 or 3)", "extent in [1, 3]"),
        ("I(nodes is None)", "nodes.isna()"),
        ("I(old is not True)", "not old"),
        ("I(50 < age <= 70)", "50 < age <= 70"),
        ("I(not sex or extent in [4] and old)", "sex == 0 or (extent == 4 and old)"),
        ("I(1 if rx in ['Obs'] else 0)", "rx == 'Obs'"),
    ],
)
def test_python_for_one_value_is_refused_with_its_form_for_a_column(term, meant):
    data = WHOLE.assign(**{"the arm": WHOLE["rx"]})
    found = build(remedy_for(term, data), data).exog_incidence[:, 1]
    same(found, data.eval(meant, engine="python"))


def test_a_list_of_event_codes():
    data = COLON.assign(cause=COLON["status"] * (1 + COLON["sex"]))
    for event in ("cause in [1, 2]", "cause not in [0]"):
        remedy = remedy_for("node4", data, f"time, {event}")
        same(fit("node4", data, f"time, {remedy}").params, fit("node4").params)


def test_in_still_serves_single_values():
    right = build("extent.isin([1, 3])").exog_incidence
    for term in ("extent.map(lambda v: v in [1, 3])", "np.array([v in [1, 3] for v in extent])"):
        same(build(term).exog_incidence, right)


def test_logic_on_true_and_false_is_kept():
    right = fit("odd", WHOLE.assign(odd=WHOLE["old"] != (WHOLE["sex"] == 1))).params
    same(fit("I(old ^ (sex == 1))", WHOLE).params, right)
    same(fit("I((rx != 'a!^') * sex)", WHOLE, "time, status != 0").params, fit("sex").params)
    with pytest.raises(cm.CureDataError, match="== 0"):
        build("age", response="time, !status")


def test_factors_as_in_r():
    res = fit("factor(extent) + as.factor(sex)")
    same(res.params, fit("C(extent) + C(sex)").params)
    assert res.params.index[-1] == "incidence_as.factor(sex)[T.1]"
    named = fit("factor(sex, levels=c(1, 0), labels=c('man', 'woman'))").params
    assert named.index[1].endswith("[T.woman]")
    same(named.iloc[1], -fit("sex").params.iloc[1])


# From R 4.2: splines::ns and stats::poly on this x, with predict() for the values beyond it.
X = [1, 2, 4, 7, 11, 16, 22, 29]


@pytest.mark.parametrize(
    ("term", "x", "right"),
    [
        ("ns(x, df=3)", 2, [-0.0506001696853, 0.135165869430, -0.0838960568876]),
        ("ns(x, 3)", -3, [0.206921066973, -0.545519176564, 0.338598109592]),
        ("ns(x, df=3)", 40, [-1.058514774495, 0.540629860031, 1.517884914463]),
        ("poly(x, 2)", 16, [0.168408267427, -0.455748578623]),
        ("poly(x, degree=2)", 40, [1.06658569371, 2.69530946724]),
        ("poly(x, 2, raw=TRUE)", 3, [3, 9]),
        (
            "ns(x, knots=c(5, 12), Boundary.knots=c(2, 25), intercept=TRUE) - 1",
            29,
            [0, -0.54041013269, 0.448733413752, 1.091676718938],
        ),
    ],
)
def test_bases_are_those_of_r(term, x, right):
    data = {"time": range(1, 9), "status": [1, 1, 0, 1, 1, 0, 0, 0], "x": X}
    design = build(term, data)._study.recipe.incidence
    assert_allclose(design.matrix({"x": pd.Series([x])}, 1)[-len(right) :, 0], right, atol=1e-10)


def test_the_callers_own_name_wins():
    def poly(x, degree):
        return x**degree

    factor = 2  # noqa: F841 - a number cannot be what the formula calls
    same(fit("poly(age, 2) + factor(sex)").llf, fit("I(age**2) + sex").llf)


def test_a_dot_is_every_other_column():
    data = COLON[["time", "status", "age", "sex", "node4"]].rename(columns={"sex": "is male"})
    same(fit(".", data).params, fit("age + sex + node4").params)
    same(fit("(. - age)**2", data).params, fit("sex * node4").params)
    same(fit(". - `is male`", data.assign(w=2), weights="w").params, fit("age + node4").params)


def test_the_intervals_of_r():
    kind = COLON["status"] * (1 + COLON.index % 3)
    data = COLON.assign(kind=kind, time2=(COLON["time"] + 90).where(kind == 3))
    data = data.assign(
        left=data["time"].where(kind != 2, 0),
        right=np.select([kind == 0, kind == 3], [np.inf, data["time2"]], data["time"]),
    )

    def llf(response):
        return cm.ParametricCure.from_formula(f"{response} ~ 1", data).fit().llf

    right = llf("Surv(left, right, type='interval')")
    same(llf("Surv(left, time2=right, type='interval2')"), right)
    for frame in (data, data.fillna({"time2": 0})):
        with pytest.raises(cm.CureDataError, match="R's codes") as caught:
            cm.ParametricCure.from_formula("Surv(time, time2, kind, type='interval') ~ 1", frame)
        same(llf(str(caught.value).split("missing: ")[1].rstrip(".")), right)


@pytest.mark.parametrize(
    ("term", "subset"),
    [
        ("C(grade, Treatment(1))", None),
        ("C(grade, Sum(1))", None),
        ("C(extent, Treatment(1))", "extent > 1"),
    ],
)
def test_a_dropped_level_does_not_move_the_reference(term, subset):
    data = COLON.assign(grade=pd.Categorical(COLON["rx"], ["None", "Obs", "Lev", "Lev+5FU"]))
    with pytest.raises(cm.CureDataError, match=r"(grade|extent).*reference 1 means.*Treatment\("):
        build(term, data, subset=subset)
    same(fit("C(rx, Treatment(2))").params, fit("C(grade, Treatment('Obs'))", data).params)


SUMS = st.recursive(
    st.sampled_from(["a", "b", "c", "log(d)", "0", "1", "-1"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("++-*/:"), inner),
        st.builds("({})".format, inner),
        st.builds("({})**{}".format, inner, st.integers(1, 3)),
    ),
    max_leaves=7,
)


@settings(max_examples=400)
@given(SUMS)
def test_terms_expand_as_patsys_do(text):
    try:
        right = [
            tuple(f.code for f in t.factors)
            for t in patsy.ModelDesc.from_formula(text).rhs_termlist
        ]
    except patsy.PatsyError:
        return
    side = algebra.expand(text, [])
    assert (list(side.terms), side.intercept) == ([term for term in right if term], () in right)


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(2100, 2000))).add_prefix("g")
WIDE = WIDE.assign(time=np.arange(1, 2101), status=np.arange(2100) < 900)


def genes(count, sign=" + "):
    return sign.join(WIDE.columns[:count])


@pytest.mark.parametrize(
    "terms",
    [
        f"({genes(30)})**6",
        genes(22, " * "),
        f"({genes(2000)}):({genes(2000)})",
        ".**2",
        "bs(g0, df=200000)",
        "cr(g0, 200000)",
        "poly(g0, 2050)",
        "te(cr(g0, df=50), cr(g1, df=50))",
        f"I({genes(2000)})",
        f"{genes(2000)} + log(g0",
        f"{genes(2000)} + 3",
    ],
    ids=range(11),
)
def test_limits_come_before_work(terms):
    with pytest.raises(cm.CureDataError, match=r"limit is 2,000|too long|Cannot read") as caught:
        build(terms, WIDE)
    assert len(str(caught.value)) < 350


def test_a_sum_of_2000_terms_works():
    assert len(build(genes(2000), WIDE).exog_names) == 2001


@pytest.mark.parametrize("kind", ["CoxMixtureCure", "ParametricCure"])
def test_link_objects_nest(kind):
    links = sm.families.links
    for first, second in ((links.Cauchy(), links.Cauchy()), (links.Probit(), "probit")):
        large, small = (
            common.fit(kind, None, "1 | node4 + age", link=first),
            common.fit(kind, None, "1 | node4", link=second),
        )
        same(large.compare_lr_test(small)[0], 2 * (large.llf - small.llf))
    with pytest.raises(cm.CureDataError, match="not nested"):
        large.compare_lr_test(common.fit(kind, None, "1 | node4", link=links.Cauchy()))


def test_a_link_that_turns_back_keeps_the_meaning_of_signs():
    res = common.fit("PromotionTimeCure", COLON, "node4", link=sm.families.links.Sqrt())
    assert res.params["incidence_node4"] > 0
    same(res.predict(), common.fit("PromotionTimeCure", COLON, "node4").predict())


@pytest.mark.parametrize("kind", common.REGRESSIONS)
@pytest.mark.parametrize("resampled", [False, True])
def test_removing_the_data_keeps_every_summary(kind, resampled, tmp_path):
    res = common.fit(kind).bootstrap(12) if resampled else common.fit(kind)
    res.save(tmp_path / "fit", remove_data=True)
    assert str(cm.load(tmp_path / "fit").summary(alpha=0.2)) == str(res.summary(alpha=0.2))


def test_single_tables_keep_labels_as_text():
    label = "<b>,a_$&"
    summary = fit(
        "C(arm, Treatment('Lev'))", COLON.assign(arm=COLON["rx"].replace("Obs", label))
    ).summary()
    table = summary.tables[1]
    assert "&lt;b&gt;,a_$&amp;" in table.as_html()
    assert table._repr_html_() == table.as_html()
    assert r"\textless{}b\textgreater{},a\_\$\&" in table.as_latex_tabular()
    assert pd.read_csv(io.StringIO(table.as_csv()), header=1).iloc[1, 0].endswith(f"[T.{label}]")
    assert r"\textasciitilde{}" in summary.tables[0].as_latex_tabular()
