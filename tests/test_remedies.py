"""Each message's remedy, typed as the message gives it, leads to the right result."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import curemodels as cm

COLON = cm.datasets.load_colon()
DATA = COLON.dropna().iloc[::2].reset_index(drop=True)
Y = "Surv(time, status)"
START = pd.Timestamp("2001-03-01") + pd.to_timedelta(DATA.id, "D")
END = START + pd.to_timedelta(DATA.time, "D")
CAUSE = pd.Series(np.where(DATA.id % 2, "local", "distant")).where(DATA.status == 1)


def fit(formula, data=DATA, model=cm.ParametricCure, **options):
    return model.from_formula(formula, data, **options).fit()


def message(*arguments, action=fit, **options):
    """The text of the first error or warning; the suite turns warnings into errors."""
    with pytest.raises((TypeError, ValueError, NotImplementedError, cm.CureWarning)) as caught:
        action(*arguments, **options)
    return str(caught.value)


def quoted(pattern, text):
    found = re.search(pattern, text)
    assert found, text
    return found[1]


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)


# The faulty term, the code that the message quotes, what its placeholders stand for, its meaning.
TERMS = [
    ("!sex", r"Write (\S+ == 0\)?)", {"x": "sex"}, DATA.sex == 0),
    ("I(~sex)", r"Write (\S+ == 0\)?)", {"x": "sex"}, DATA.sex == 0),
    ("I(age^2)", r"as in (I\S+),", {}, DATA.age**2),
    ("age**0.5", r"write (I\S+)\.", {"x": "age"}, DATA.age**2),
    ("extent %in% c(1, 2)", r"Write (\S+)", {"x": "extent", "...": "1, 2"}, DATA.extent < 3),
    ("as.numeric(extent)", r"Write (\S+)", {"x": "extent"}, DATA.extent),
    ("I(age > 60 & extent == 3)", r"as in (.*)\.", {"stage": "extent"}, "age > 60 and extent == 3"),
    ("ifelse(age > 60, 1, 0)", r"Write (.*)\.", {"condition, a, b": "age > 60, 1, 0"}, "age > 60"),
    ("pmin(age, 60)", r"Write (.*)\.", {"a, b": "age, 60"}, DATA.age.clip(upper=60)),
    ("pmax(age, 60)", r"Write (.*)\.", {"a, b": "age, 60"}, DATA.age.clip(lower=60)),
    ("relevel(rx, 'Obs')", r"Write (.*)\.", {"x": "rx", "reference": "Obs"}, DATA.rx),
    ("cut(age, 2)", r"Write (.*)\.", {"x": "age", "...": "0, 60, 99"}, "age > 60"),
    ("(sex | surg)", r"write (I.*)\.", {"a | b": "(sex == 1) | (surg == 1)"}, "sex + surg > 0"),
    ("Age", r"mean '(.*)'", {}, DATA.age),
    ("node_count", r"as (`.*`)", {}, DATA.nodes),
]


@pytest.mark.parametrize(("term", "pattern", "names", "meant"), TERMS, ids=[t[0] for t in TERMS])
def test_a_term_is_rewritten(term, pattern, names, meant):
    data = DATA.assign(meant=DATA.eval(meant) if isinstance(meant, str) else meant)
    data["node count"] = data.pop("nodes")
    code = quoted(pattern, message(f"{Y} ~ 1 | {term}", data))
    for placeholder, name in names.items():
        code = code.replace(placeholder, name)
    assert_same(fit(f"{Y} ~ 1 | {code}", data), fit(f"{Y} ~ 1 | meant", data))


# The faulty outcome, its column e, the code that the message quotes, and the outcome it goes in.
OUTCOMES = [
    ("Surv(`e`, time)", DATA.status, r"Write (.*)\.", "{}"),
    ("Surv(time, `e`)", DATA.status + 1, r"(Surv\(time, .*) \.\.\.", "{} 2)"),
    ("Surv(time, censored)", DATA.status, r"write (.*) for the event", "Surv(time, {})"),
    ("Surv(time, `e` != 'none')", CAUSE, r"make the event (.*?),", "Surv(time, {})"),
    ("Surv(time, `e` != 'none')", CAUSE, r"compare (.*?) with", "Surv(time, {} != 'none')"),
    (
        "Surv(time, `e` != 'none')",
        CAUSE.astype("category"),
        r"compare (.*?) with",
        "Surv(time, {} != 'none')",
    ),
    (
        "Surv(time, `e` > 0)",
        DATA.status.replace(0, np.nan),
        r"compare (.*?) with",
        "Surv(time, {})",
    ),
    ("Surv(time, time, `e`, type='interval')", DATA.status, r"missing: (.*)\.", "{}"),
    ("Surv(end, status)", DATA.status, r"as in (.*?), event", "{}, status)"),
]


@pytest.mark.parametrize("name", ["e", "first event"])
@pytest.mark.parametrize(("outcome", "column", "pattern", "frame"), OUTCOMES)
def test_an_outcome_is_rewritten(outcome, column, pattern, frame, name):
    data = DATA.assign(start=START, end=END, censored=1 - DATA.status, **{name: column})
    code = quoted(pattern, message(outcome.replace("`e`", f"`{name}`") + " ~ 1 | node4", data))
    assert_same(fit(frame.format(code) + " ~ 1 | node4", data), fit(f"{Y} ~ 1 | node4"))


@pytest.mark.parametrize("name", ["cause", "first event"])
def test_unknown_outcomes_are_left_out(name):
    known = DATA.id % 15 > 0
    data = DATA.assign(**{name: CAUSE.fillna("none").where(known, "unknown")})
    formula = f"Surv(time, `{name}` != 'none') ~ 1 | node4"
    subset = quoted(r'subset="(.*)"', message(formula, data))
    assert_same(fit(formula, data, subset=subset), fit(f"{Y} ~ 1 | node4", DATA[known]))


AGE = DATA.age.where(DATA.index > 2)
# The faulty column x, the code that the message quotes, and the column that was meant.
COLUMNS = {
    "text": (AGE.astype(object).fillna("refused"), r"with (pd.*?\))\. ", AGE),
    "commas": (
        (AGE + 0.5).map("{:.1f}".format).str.replace(".", ",").replace("nan", "refused"),
        r"with (data.*?\))\. ",
        AGE,
    ),
    "stata": (AGE.astype(object).fillna("refused").astype("category"), r"use (pd.*?);", AGE),
    "case": (DATA.rx.where(DATA.id % 3 > 0, DATA.rx.str.upper()), r"use (data.*)\.", DATA.rx),
    "dates": (START, r"such as (pd.*);", START.dt.year),
    "dates as text": (START.dt.strftime("%Y-%m-%d"), r"such as (pd.*);", START.dt.year),
}


@pytest.mark.parametrize(("column", "pattern", "meant"), COLUMNS.values(), ids=COLUMNS)
def test_a_column_is_converted(column, pattern, meant):
    formula, data = f"{Y} ~ 1 | x", DATA.assign(x=column)
    mended = eval(quoted(pattern, message(formula, data)), {"pd": pd, "data": data})
    assert_same(fit(formula, DATA.assign(x=mended)), fit(formula, DATA.assign(x=meant)))


def test_dates_with_the_day_first_are_parsed():
    data = DATA.assign(x=START.dt.strftime("%d/%m/%Y"))
    text = message(f"{Y} ~ 1 | x", data)
    code = quoted(r"such as (pd.*);", text).replace(")", f", {quoted('add (.*?) if', text)})")
    assert_allclose(eval(code, {"pd": pd, "data": data}), START.dt.year)


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y"])
def test_dates_written_as_numbers_are_parsed(form):
    data = DATA.assign(a=START.dt.strftime(form).astype(int), b=END.dt.strftime(form).astype(int))
    formula = "Surv(b - a, status) ~ 1 | node4"
    code = quoted(r"each with (.*), and subtract", message(formula, data))
    scope = {"pd": pd, "data": data}
    parsed = {c: eval(re.sub(r"data\['.'\]", f"data['{c}']", code), scope) for c in "ab"}
    assert_same(fit(formula, data.assign(**parsed)), fit(f"{Y} ~ 1 | node4"))


TABLE = DATA[["time", "status", "node4"]]
FILES = {
    "semicolons": TABLE.to_csv(index=False, sep=";"),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "title": "Colon trial,,\n\nExported in May,,\n" + TABLE.to_csv(index=False),
    "thousands": TABLE.assign(time=[f"{t:,}".replace(",", ".") for t in TABLE.time]).to_csv(),
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_a_file_is_read_again(text):
    formula = f"{Y} ~ 1 | node4"
    code = quoted(r"(pd\.read_csv\(.*?\))", message(formula, pd.read_csv(io.StringIO(text))))
    data = eval(code.replace("...", "file"), {"pd": pd, "file": io.StringIO(text)})
    assert_same(fit(formula, data), fit(formula))


@pytest.mark.parametrize("term", ["cluster(site)", "(1 | id)", "C(id)"])
def test_clusters_move_to_the_fit(term):
    data = DATA.assign(site=DATA.id % 60)
    code = quoted(r"(fit\(.*?\))", message(f"{Y} ~ 1 | node4 + {term}", data))
    model = cm.ParametricCure.from_formula(f"{Y} ~ 1 | node4", data)
    assert eval(f"model.{code}", {"model": model}).cov_type == "cluster"


@pytest.mark.parametrize("name", ["age", "id", "dose"])
@pytest.mark.parametrize(("pattern", "count"), [(r"as in (I.*?\)) or", 2), (r"or (pd.*)\.", 3)])
def test_a_number_is_cut_into_groups(name, pattern, count):
    data = DATA.assign(dose=DATA.age / 100)
    code = quoted(pattern, message(f"{Y} ~ {name}", data, action=cm.check_follow_up))
    axes = cm.plot_km(f"{Y} ~ {code}", data).axes[0]
    assert len(axes.get_legend().get_texts()) == count


def test_a_threshold_is_raised():
    data = DATA.assign(time=DATA.time / 365.25)
    data.loc[data.time.where(data.status == 1).idxmax(), ["time", "status"]] = 6.1234541, 2
    formula, model = "Surv(time, status, type='mixed') ~ node4", cm.NonparametricCure
    code = quoted(r"Raise it to (.*?),", message(formula, data, model, threshold=3))
    assert float(code) == pytest.approx(6.1234541, rel=1e-4)
    assert fit(formula, data, model, threshold=float(code)).converged


def early(value, data=COLON):
    """The trial with its 20 first events moved to a time at or near zero."""
    first = data.time[data.status == 1].nsmallest(20).index
    return data.assign(time=data.time.astype(float).mask(data.index.isin(first), value))


def cure(results):
    return float(np.ravel(results.predict(DATA[:1], which="cure"))[0])


BOTH = [r"Write (Surv.*?), or Surv", r", or (Surv.*?\))\.(?: |$)"]
JITTER = np.random.default_rng(0).uniform(size=len(COLON))
RECORDS = {
    "days": COLON,
    "years": COLON.assign(time=COLON.time / 365.25),
    "unrounded": COLON.assign(time=COLON.time + JITTER),
}


@pytest.mark.parametrize("pattern", BOTH, ids=["interval", "half"])
@pytest.mark.parametrize("value", [0, 1e-9, 1e-5])
@pytest.mark.parametrize("record", RECORDS)
def test_events_at_or_near_zero_keep_the_plateau(record, value, pattern):
    data = early(value * RECORDS[record].time.max() / 3329, RECORDS[record])
    text = message(f"{Y} ~ 1 | 1", data)
    assert "20 rows" in text
    # Kaplan-Meier levels off at 0.48.
    assert_allclose(cure(fit(f"{quoted(pattern, text)} ~ 1 | 1", data)), 0.48, atol=0.02)


@pytest.mark.parametrize("pattern", BOTH, ids=["interval", "half"])
@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(`follow-up`, `first event`)",
        "Surv(time / 2 + time / 4 + time / 8 + time / 16 + time / 32 + time / 32, status > 0)",
        "Surv(time, recurred)",
    ],
)
def test_events_at_zero_are_mended_however_the_outcome_is_written(outcome, pattern):
    data = early(0)
    data = data.assign(**{"follow-up": data.time, "first event": data.status})
    data["recurred"] = data.status.map({0: "no", 1: "yes"})
    text = message(f"{outcome} ~ 1", data)
    code = quoted(pattern, text)
    code = code.replace("recurred == 1", "recurred == " + quoted("such as (.*?), put", text))
    plain = quoted(pattern, message(f"{Y} ~ 1", data))
    assert_same(fit(f"{code} ~ 1", data), fit(f"{plain} ~ 1", data))


@pytest.mark.parametrize("pattern", BOTH, ids=["interval", "half"])
@pytest.mark.parametrize(("instant", "shape"), [(0.05, 0.8), (0.2, 1.5)])
def test_instant_events_among_timestamps_keep_the_cure(instant, shape, pattern):
    rng, size = np.random.default_rng(3), 8000
    onset = (rng.random(size) > instant) * np.round(20 * rng.weibull(shape, size), 6)
    onset[rng.random(size) < 0.75] = np.inf
    end = rng.uniform(0, 180, size)
    data = pd.DataFrame({"time": np.minimum(onset, end), "status": onset <= end})
    code = quoted(pattern, message(f"{Y} ~ 1", data))
    assert_allclose(cure(fit(f"{code} ~ 1", data)), 0.75, atol=0.02)


def counts_by_period(periods, size):
    """Expected counts, when 60% are cured and the others' times are Weibull of shape 1.5."""
    ends = np.arange(periods + 1)
    survival = 0.6 + 0.4 * np.exp(-((4 * ends / periods) ** 1.5))
    counts = np.append(-np.diff(survival), survival[-1]) * size
    status = np.append(np.ones(periods, int), 0)
    data = pd.DataFrame({"time": np.append(ends[1:], 2 * periods), "status": status, "n": counts})
    return data.round().astype(int).query("n > 0")


@pytest.mark.parametrize(("periods", "size"), [(8, 2000), (18, 20_000), (60, 100_000)])
def test_counts_by_period_are_fitted_as_intervals(periods, size):
    data = counts_by_period(periods, size)
    text = message(f"{Y} ~ 1", data, weights="n")
    assert text == message(f"{Y} ~ 1", data.loc[data.index.repeat(data.n)])
    res = fit(quoted(r"that is (Surv.*\))", text) + " ~ 1", data, weights="n")
    assert_allclose(np.exp(res.params["log_shape"]), 1.5, rtol=0.01)


def test_large_counts_at_exact_times_are_not_grouped():
    data = DATA.assign(time=DATA.time + JITTER[: len(DATA)], n=1000)
    assert fit(f"{Y} ~ 1", data, weights="n").converged
