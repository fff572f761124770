"""Which rows are used, and how the rows of several inputs are matched."""

import functools
import re
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import curemodels as cm
from tests.formula.helpers import COLON, SHUFFLED, build, fit, same
from tests.formula.test_new_rows import KINDS

WEIGHTS = 1.0 + COLON["site"] % 3
RIGHT = build("node4 + age", weights=WEIGHTS.to_numpy()).fit(
    cov_type="cluster", cov_kwds={"groups": "site"}
)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 5), min_size=6, max_size=6), st.booleans())
def test_shuffling_a_labelled_input_changes_nothing(seeds, as_dict):
    inputs = (
        COLON["time"],
        COLON["status"],
        COLON[["node4", "age"]],
        COLON["age"],
        WEIGHTS,
        COLON["site"],
    )
    time, status, design, age, weights, sites = (
        values.sample(frac=1, random_state=seed) for values, seed in zip(inputs, seeds, strict=True)
    )
    if as_dict:
        data = {"time": time, "status": status, "node4": design["node4"], "age": age}
        model = build("node4 + age", data, weights=weights)
    else:
        model = cm.CoxMixtureCure(cm.Surv(time, status), None, design, weights)
        same(
            model.fit().score((cm.Surv(time, status), None, design)),
            model.fit().score(
                (cm.Surv(COLON["time"], COLON["status"]), None, COLON[["age", "node4"]])
            ),
        )
    res = model.fit(cov_type="cluster", cov_kwds={"groups": sites})
    same(res.summary_frame(), RIGHT.summary_frame())
    same(res.predict().sort_index(), RIGHT.predict())


def test_plain_arrays_are_matched_by_position():
    outcome = cm.Surv(SHUFFLED["time"].to_numpy(), SHUFFLED["status"].to_numpy())
    design, weights = SHUFFLED[["node4", "age"]].to_numpy(), WEIGHTS[SHUFFLED.index]
    model = cm.CoxMixtureCure(outcome, None, design, weights)
    same(model.fit(cov_type="cluster", cov_kwds={"groups": SHUFFLED["site"]}).bse, RIGHT.bse)


@pytest.mark.parametrize(
    "work",
    [
        lambda: cm.Surv(COLON["time"], COLON["status"].set_axis(COLON.index + 1)),
        lambda: build("age", weights=WEIGHTS.set_axis(COLON.index + 1)),
        lambda: build("age", weights=WEIGHTS.set_axis(COLON["site"])),
        lambda: build("age", subset=(COLON["age"] > 50).set_axis(COLON.index + 1)),
        lambda: build("age").fit().bootstrap(5, groups=COLON["site"].set_axis(COLON.index + 1)),
        lambda: build(
            "age",
            {"time": COLON["time"], "status": SHUFFLED["status"], "age": COLON["age"].to_numpy()},
        ),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(work):
    with pytest.raises(cm.CureDataError, match=r"index of .*to_numpy"):
        work()


def test_groups_for_the_rows_used_follow_their_labels():
    model = build("nodes")
    right = model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).bse
    for groups in (SHUFFLED.dropna()["site"], COLON.dropna()["site"].to_numpy(), SHUFFLED["site"]):
        same(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, right)


@pytest.mark.parametrize("as_dict", [False, True])
def test_a_model_owns_its_rows(as_dict):
    data = {name: c.to_numpy().copy() for name, c in COLON.items()} if as_dict else COLON.copy()
    model = build("node4 + age", data, weights=WEIGHTS.to_numpy())
    if as_dict:
        data["site"][:], data["age"][:] = 0, 1
    else:
        data.iloc[:] = data.sort_values("time").to_numpy()
        data.loc[:, "site"] = 0
    same(model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).bse, RIGHT.bse)


GAPPY = COLON.assign(
    nodes=COLON["nodes"].mask(COLON["site"] < 3),
    why=np.array(["withdrew", "moved", None], dtype=object)[COLON["site"] % 7 // 3],
    old=COLON["age"] > 60,
)
CONDITIONS = st.recursive(
    st.sampled_from(
        [
            *(
                "nodes > 3",
                "nodes != 2",
                "why != 'withdrew'",
                "why == 'moved'",
                "old",
                "1 < extent <= 3",
            ),
            *(
                "rx in ['Obs', 'Lev']",
                "rx != ['Obs']",
                "nodes.isna()",
                "age > @limit",
                "`age` > age.mean()",
            ),
        ]
    ),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["&", "|", "and", "or"]), inner),
        st.builds("{}({})".format, st.sampled_from(["~", "not "]), inner),
    ),
    max_leaves=3,
)


@settings(max_examples=80)
@given(
    CONDITIONS, st.sampled_from(["pandas", "nullable", "categories", "polars", "arrow", "records"])
)
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
def test_a_subset_keeps_what_query_keeps(condition, kind):
    limit = 55  # noqa: F841 - the condition reads it
    data = KINDS[kind](GAPPY)
    right = (data if isinstance(data, pd.DataFrame) else GAPPY).query(condition, engine="python")
    if right["status"].nunique() == 2:
        assert list(build("1", data, subset=condition).fit().predict().index) == list(right.index)


def test_a_subset_may_be_written_as_a_term_is():
    limit = 55  # noqa: F841 - the condition reads it
    count = (COLON["age"] > 55).sum()
    for subset in (
        "age > limit",
        "np.log(age) > log(55.5)",
        "Q('age') > 55",
        "center(age) + age.mean() > 55.5",
    ):
        assert build("1", COLON.astype({"age": str}), subset=subset).nobs == count
    assert build("1", subset="index < 100").nobs == 100
    with pytest.raises(cm.CureDataError, match="Did you mean 'age'"):
        build("1", subset="agee > 50")


def fill(x):
    return np.log1p(x.fillna(0))


def high(x):
    return np.where(x > 3, x - 3, 0)


def outside(x):
    return (x < 2) | (x > 5)


NODES, WHY = GAPPY["nodes"].notna(), GAPPY["why"].notna()
EVERYONE = pd.Series(True, GAPPY.index)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("I(nodes.fillna(0)) + I(nodes.isna())", EVERYONE),
        ("np.where(np.isnan(nodes), 0, nodes)", EVERYONE),
        ("np.nan_to_num(nodes) + pd.notna(nodes)", EVERYONE),
        ("I(nodes.where(nodes.notnull(), -1))", EVERYONE),
        ("I(nodes.combine_first(extent))", EVERYONE),
        ("I(nodes.replace(np.nan, 2) > 3)", EVERYONE),
        ("bs(nodes.fillna(nodes.mean()), df=3)", EVERYONE),
        ("np.where(nodes.isna(), 'unknown', np.where(nodes > 3, 'many', 'few'))", EVERYONE),
        ("fill(nodes)", EVERYONE),
        ("C(why.fillna('stayed'))", EVERYONE),
        ("I(why.fillna('moved') == 'moved')", EVERYONE),
        ("I(why.isna())", EVERYONE),
        ("np.where(sex == 1, nodes, 0)", NODES | (GAPPY["sex"] == 0)),
        ("np.select([old, sex == 1], [1, nodes], 0)", NODES | GAPPY["old"] | (GAPPY["sex"] == 0)),
        ("I(old | (nodes > 3))", NODES | GAPPY["old"]),
        ("I(old & (why == 'moved'))", WHY | ~GAPPY["old"]),
        ("I(nodes.fillna(0)) + nodes:age", NODES),
        ("I(center(nodes) + why.isna())", NODES),
        ("I(nodes > 3)", NODES),
        ("I((nodes == 7).astype(int))", NODES),
        ("I(nodes > extent)", NODES),
        ("np.where(nodes > 3, 1, 0)", NODES),
        ("I(nodes.isin([1, 2]))", NODES),
        ("I(~nodes.between(2, 4))", NODES),
        ("np.digitize(nodes, [2, 5])", NODES),
        ("high(nodes)", NODES),
        ("outside(nodes)", NODES),
        ("C((nodes > 2).astype(str))", NODES),
        ("I(why != 'moved')", WHY),
        ("I(why.isin(['moved', 'withdrew']) * age)", WHY),
        ("I(why.str.contains('mov'))", WHY),
        ("I(why.apply(lambda v: 1 if v == 'moved' else 0))", WHY),
    ],
)
@pytest.mark.parametrize("kind", ["pandas", "nullable"])
@pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
@pytest.mark.filterwarnings("ignore:The behavior of array concat")  # pandas 2, of combine_first
def test_a_row_is_dropped_only_if_it_needs_the_missing_value(term, kept, kind):
    res = fit(term, KINDS[kind](GAPPY))
    assert res.predict().index.equals(GAPPY.index[kept])
    same(res.predict(GAPPY), res.predict().reindex(GAPPY.index))
    for row in (0, 1, 190):
        same(res.predict(GAPPY.loc[[row]]), res.predict().reindex([row]))


def test_rows_with_filled_gaps_serve_every_method():
    res = fit("I(nodes.fillna(0)) + rx", GAPPY)
    right = fit("nodes + rx", GAPPY.fillna({"nodes": 0}))
    same(res.params, right.params)
    same(res.get_margeff("rx").summary_frame(), right.get_margeff("rx").summary_frame())
    assert res.plot_diagnostics().axes
    kernel = cm.NonparametricCure.from_formula(
        "Surv(time, status) ~ ns(nodes.fillna(0), df=1)", GAPPY
    )
    assert kernel.fit().predict().notna().all()


@pytest.mark.parametrize(
    ("event", "other", "remedy"), [("'relapse'", "'other'", "'none'"), (1, 2, 0)]
)
def test_a_blank_cause_is_not_dropped_without_a_word(event, other, remedy):
    cause = COLON["status"].map({1: eval(str(event)), 0: eval(str(other))})
    data = COLON.assign(cause=cause.mask((COLON["site"] < 6) & (COLON["status"] == 0)))
    with pytest.warns(cm.CureWarning, match=rf"'cause' is missing.*cause.fillna\({remedy}\)"):
        fit("node4", data, f"time, cause == {event}")
    same(fit("node4", data, f"time, cause.fillna({remedy}) == {event}").params, fit("node4").params)


def grade(nodes):
    return np.select([nodes < 2, nodes >= 2], [1, 2])


def many(nodes):
    return nodes.fillna(0) > 3


def above_median(x):
    return 1.0 * (x > x[x.notna()].median())


def is_unknown(x):
    return x.isna()


def moved(x):
    return x == "moved"


def either(x, y):
    return x.fillna(y)


OWN = types.SimpleNamespace(fill=fill, wrapped=functools.partial(above_median))
FEW_GAPS = COLON.assign(why=GAPPY["why"].fillna("withdrew").mask(COLON["nodes"].isna()))


@pytest.mark.parametrize(
    ("term", "fate"),
    [
        ("above_median(nodes)", "dropped"),
        ("OWN.wrapped(nodes)", "dropped"),
        ("many(nodes)", "dropped"),
        ("moved(why)", "dropped"),
        ("nodes.pipe(high)", "dropped"),
        ("C(grade(nodes))", "kept"),
        ("fill(nodes)", "kept"),
        ("center(OWN.fill(nodes + 1))", "kept"),
        ("is_unknown(nodes)", "kept"),
        ("either(nodes, extent)", "kept"),
        ("nodes.map(lambda v: max(0, v))", "kept"),
    ],
)
def test_a_function_that_gives_a_value_for_a_gap_is_named(term, fate):
    name = "why" if "why" in term else "nodes"
    with pytest.warns(cm.CureWarning, match=f"'{name}' is missing in 18 rows.*were {fate}"):
        model = build(term, FEW_GAPS)
    assert model.nobs == (929 if fate == "kept" else 911)


@pytest.mark.parametrize("term", ["many(nodes)", "fill(nodes)", "moved(why)"])
def test_saying_what_a_gap_means_ends_the_warning(term):
    with pytest.warns(cm.CureWarning) as caught:
        build(term, FEW_GAPS)
    subset, filled = re.search(r'subset="(.*)".*function (\S+),', str(caught[0].message)).groups()
    function, name = term.rstrip(")").split("(")
    assert build(term, FEW_GAPS, subset=subset).nobs == 911
    assert build(f"{function}({filled})", FEW_GAPS).nobs == 929
    assert build("made", FEW_GAPS.assign(made=globals()[function](FEW_GAPS[name]))).nobs == 929


def test_a_function_is_quiet_if_its_value_for_a_gap_does_not_count():
    from numpy import isnan, where  # noqa: F401 - the formula reads them

    def root(x):
        return np.sqrt(x)

    assert build("root(nodes)").nobs == 911
    assert build("fill(nodes) + many(nodes) + nodes").nobs == 911
    assert build("where(isnan(nodes), 1, high(nodes))").nobs == 929


def test_a_function_that_fills_a_new_rows_gap_is_named():
    res, new = fit("fill(nodes)", COLON.dropna()), pd.DataFrame({"nodes": [0, np.nan]})
    with pytest.warns(cm.CureWarning, match=r"'nodes' is missing.*dropna\(subset=\['nodes'\]\)"):
        found = res.predict(new)
    same(found, res.predict(new.dropna(subset=["nodes"])).repeat(2))


@pytest.mark.parametrize(
    ("term", "keeps"),
    [
        ("I((nodes > 3) + (age > 60))", False),
        ("I(nodes.fillna(nodes.groupby(rx).transform('median')))", True),
    ],
)
@pytest.mark.filterwarnings("ignore:The default of observed")  # pandas 2, of the user's groupby
def test_a_gap_survives_only_a_term_that_means_to_handle_it(colon, term, keeps):
    model = cm.CoxMixtureCure.from_formula(f"Surv(time, status) ~ 1 | {term}", colon)
    assert model.nobs == (len(colon) if keeps else colon["nodes"].count())


def test_a_sum_of_conditions_counts_them(colon):
    model = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ I((age > 60) + (sex > 0))", colon)
    assert (model.exog[:, 0] == 1 * (colon["age"] > 60) + colon["sex"]).all()


def test_scores_of_new_rows_use_their_weights(colon):
    data = colon.assign(w=1 + 3 * colon["sex"])
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age", data, weights="w").fit()
    pd.testing.assert_frame_equal(res.score(data), res.score())
