"""A prediction for a row depends on that row and on the fit alone."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats  # noqa: F401 - a formula reads it

import curemodels as cm
from tests import common
from tests.formula.helpers import COLON, fit, same

GRADED = COLON.assign(
    grade=pd.Categorical.from_codes(COLON["extent"], list("edcba"), ordered=True),
    seen=pd.Timestamp("1990-01-01") + pd.to_timedelta(COLON.index, unit="D"),
)


def zscore(x):
    return (x - x.mean()) / x.std()


def capped(x):
    return np.minimum(x, x.quantile(0.995))


def filled(x):
    return x.fillna(x.mean())


KEPT = [
    "I(age - age.mean())",
    "I((age - np.mean(age)) / np.std(age))",
    "I(age / max(age))",
    "I(age > age.quantile(0.75))",
    "I(age > np.percentile(age, [25, 75])[1])",
    "I(age - age[sex == 1].median())",
    "I(age - sum(age) / len(age))",
    "I(age - age.describe()['mean'])",
    "I(age.clip(*age.quantile([0.1, 0.9])))",
    "I(age.map(lambda age: age**2) - age.min())",
    "I(np.array([value - age.max() for value in age]))",
    "I(age - rx.map(age.groupby(rx).mean()))",
    "I(rx == rx.mode()[0])",
    "pd.cut(age, age.quantile([0, 0.5, 1]), include_lowest=True)",
    "I(nodes.fillna(nodes.median()))",
    "I((seen - seen.min()).dt.days)",
    "I(np.where(sex == 1, np.ones(len(age)), age))",
    "I(grade.cat.codes)",
    "I(grade > 'c')",
    "patsy.center(age)",
    "scale(age) + poly(nodes, 2)",
    "ns(age, df=3)",
]


@pytest.mark.parametrize("term", KEPT)
@pytest.mark.parametrize("remove_data", [False, True])
def test_summaries_keep_their_value_from_the_fit(term, remove_data, tmp_path):
    res = fit(term, GRADED)
    res.save(tmp_path / "fit", remove_data=remove_data)
    loaded = cm.load(tmp_path / "fit", {"patsy": patsy})
    right = res.predict()
    for rows in (GRADED.loc[right.index].nlargest(3, "age"), GRADED.loc[right.index[[5]]]):
        new = rows.astype({"grade": str})
        same(res.predict(new), right[rows.index])
        same(loaded.predict(new), right[rows.index])


@pytest.mark.parametrize(
    "term",
    [
        "I(age.rank())",
        "C(pd.qcut(age, 4, labels=False))",
        "pd.cut(age, 3)",
        "I(age - age.groupby(rx).transform('mean'))",
        "I(pd.factorize(age)[0])",
        "I(age.astype('category').cat.codes)",
        "I(age.cumsum())",
        "I(age.shift(1, fill_value=60))",
        "stats.zscore(age)",
        "zscore(age)",
        "capped(age)",
    ],
)
@pytest.mark.filterwarnings("ignore:The default of observed")  # pandas 2, of the user's groupby
def test_other_uses_of_other_rows_are_refused(term):
    res = fit(f"{term} + node4")
    for work in (
        lambda: res.predict(COLON[:9]),
        lambda: res.get_prediction(COLON[:1]),
        lambda: res.get_margeff("age", values=[40, 80]),
        lambda: res.score(COLON[:300]),
        lambda: res.plot_cure("age"),
        lambda: res.plot_survival(COLON[:2]),
    ):
        with pytest.raises(cm.CureDataError, match=r"other rows of .*'age'.*as a column"):
            work()
    column = COLON.assign(made=res.model.exog_incidence[:, 1:-1] @ res.params.iloc[1:-1].to_numpy())
    if "node4" in res.params.index[-1]:
        same(
            res.get_margeff("node4").predicted,
            fit("made + node4", column).get_margeff("node4").predicted,
        )


def test_a_filling_that_the_fit_never_showed_is_refused():
    res = fit("filled(age)")
    same(res.predict(COLON[:3]), fit("age").predict(COLON[:3]))
    with pytest.raises(cm.CureDataError, match="other rows of 'age'"):
        res.predict({"age": [30, None, 50, 80]})


def test_cure_does_not_need_the_latency_terms():
    res = common.fit("CoxMixtureCure", COLON, "I(age.rank()) | rx")
    same(res.predict(COLON[:4]), res.predict()[:4])
    assert res.plot_diagnostics().axes


def test_averages_and_scores_use_the_summaries_of_the_fit():
    res = fit("I(age > np.median(age))", response="time / time.max(), status")
    plain = COLON.assign(old=COLON["age"] > COLON["age"].median(), time=COLON["time"] / 3329)
    right, rows = fit("old", plain), COLON.index[COLON["time"] < 2500]
    same(
        res.get_margeff("age", values=[40, 80]).summary_frame(),
        right.get_margeff("old").summary_frame(),
    )
    same(res.score(COLON.loc[rows], [0.2]), right.score(plain.loc[rows], [0.2]))


def test_an_unseen_label_has_no_place_in_an_order():
    with pytest.raises(cm.CureDataError, match="'grade' has the label 'z'"):
        fit("I(grade.cat.codes)", GRADED).predict({"grade": ["z"]})
    res = fit("I(rx == 'Obs')")
    same(res.predict({"rx": ["Placebo"]}), res.predict({"rx": ["Lev"]}))


@pytest.mark.parametrize(
    ("written", "new"),
    [
        (lambda age: (age / 40).map("{:.4g}".format).str.replace(".", ","), ["1,125", "1,175"]),
        (lambda age: (age * 100).map("{:,.1f}".format), ["4,500", "4,700"]),
        (
            lambda age: (age * 100).map("{:_.1f}".format).str.translate({95: ".", 46: ","}),
            ["4.500", "4.700"],
        ),
    ],
)
def test_new_numerals_are_read_as_those_of_the_fit(written, new):
    res = fit("dose", COLON.assign(dose=written(COLON["age"])))
    same(res.predict({"dose": new}), fit("age").predict({"age": [45, 47]}))


def test_a_neighbour_does_not_decide_what_a_comma_means():
    with pytest.raises(cm.CureDataError, match=r"'age'.*'1,125'.*ambiguous"):
        fit("age").predict({"age": ["1,125", "1,5"]})


def test_new_values_take_the_kind_of_the_fit():
    data = COLON.assign(stage=COLON["extent"].map({1: "01", 2: "2a", 3: "2b", 4: "3b"}))
    res = fit("I(stage == '01')", data)
    same(res.predict({"stage": [1]}), res.predict()[data["stage"] == "01"][:1])
    res = fit("I(~old)", COLON.assign(old=COLON["age"] > 60))
    same(res.predict({"old": [1, 0]}), res.predict({"old": [True, False]}))
    with pytest.raises(cm.CureDataError, match=r"'age' held .* but now holds durations"):
        fit("age").predict({"age": [pd.Timedelta(days=20_000)]})


NUMBERS = st.recursive(
    st.sampled_from(["age", "nodes", "nodes.fillna(0)", "extent", "rx.str.len()"]),
    lambda inner: st.one_of(
        st.builds(
            str.format,
            st.sampled_from(
                [
                    *(
                        "({0} - {0}.mean())",
                        "({0} / {0}.max())",
                        "np.sqrt({0}.abs())",
                        "center({0})",
                    ),
                    *("({0} > {0}.median()).astype(float)", "{0}.rank()", "zscore({0})"),
                    *("{0}.groupby(sex).transform('max')", "{0}.where(sex == 1, 0)"),
                ]
            ),
            inner,
        ),
        st.builds("({} + 2 * {})".format, inner, inner),
    ),
    max_leaves=3,
)
KINDS = {
    "pandas": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "categories": lambda d: d.astype({"rx": "category"}),
    "text": lambda d: d.astype(object).map(str),
    "polars": pl.from_pandas,
    "arrow": lambda d: pa.table({name: pa.array(column) for name, column in d.items()}),
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
}


@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_any_rows_get_their_own_predictions():
    compared, kinds = [], st.sampled_from(list(KINDS))

    @settings(max_examples=60)
    @given(NUMBERS, kinds, kinds, st.lists(st.integers(0, 309), min_size=1, max_size=12))
    def run(term, kind, new_kind, rows):
        compared.append(compare_predictions(term, kind, new_kind, rows))

    run()
    assert sum(compared) > len(compared) / 2


def compare_predictions(term, kind, new_kind, rows):
    """Whether there were predictions to compare, and no refusal of a kind that is expected."""
    data = COLON[::3].reset_index(drop=True)
    try:
        res = fit(f"I({term}) + node4", KINDS[kind](data))
    except cm.CureDataError as error:
        assert "constant" in str(error) or "collinear" in str(error) or "NaN" in str(error)
        return False
    try:
        found = res.predict(KINDS[new_kind](data.iloc[rows]))
    except cm.CureDataError as error:
        assert "other rows of '" in str(error)
        assert any(word in term for word in ("rank", "zscore", "groupby"))
        return False
    same(found, res.predict().reindex(rows))
    return True
