"""The equation, read back from its file by a small spreadsheet."""

import csv
import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import curemodels as cm

pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")
DATA = cm.datasets.load_colon().dropna().assign(dose=lambda d: d["age"] / 200)
TIMES = [0, 5, 200, 900, 2500, 20000]
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
SPLINES = [cm.Spline(3, scale=s) for s in ("hazard", "odds", "normal", "time", "bounded")]
EXCEL = {
    "EXP": np.exp,
    "LN": np.log,
    "ABS": abs,
    "MIN": min,
    "MAX": max,
    "TRUE": True,
    "FALSE": False,
    "IF": lambda test, yes, no: yes if test else no,
    "EXACT": lambda a, b: a == b,
    "CHOOSE": lambda i, *values: dict(enumerate(values, 1))[i],
    "NORMSDIST": stats.norm.cdf,
    "GAMMADIST": lambda x, a, b, _: stats.gamma.cdf(x, a, scale=b),
}


def fit(terms, **options):
    return cm.ParametricCure.from_formula(f"Surv(time, status) ~ {terms}", DATA, **options).fit()


def evaluate(rows, inputs):
    cells = {}
    for name, content, *_ in rows:
        assert re.fullmatch(r"[A-Za-z]\w*", name)
        assert not re.fullmatch(r"[A-Za-z]{1,3}\d+|[RrCc]", name)  # those are addresses
        assert not re.search(r"[(=,*/]-[\w.]+\^", content)  # Excel would square the minus
        code = re.sub(r"(?<![<>])=", "==", content.removeprefix("=")).replace("^", "**")
        with np.errstate(all="ignore"):
            cells[name] = inputs.get(name, None)
            if name not in inputs:
                cells[name] = eval(code, {"__builtins__": {}, **EXCEL}, cells)
    return cells


def check(res, tmp_path):
    res.equation().to_csv(tmp_path / "fit.csv")
    with open(tmp_path / "fit.csv", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))[1:]
    new = DATA.groupby("rx", observed=True).head(1)
    for (_, row), wanted in zip(
        new.iterrows(), res.predict(new, "survival", TIMES).to_numpy(), strict=True
    ):
        inputs = {f"x_{name}": value for name, value in row.items()}
        inputs |= {"x_np_log_age": math.log(row["age"]), "x_I_age_60": row["age"] > 60}
        found = [evaluate(rows, {**inputs, "t": np.float64(t)})["survival"] for t in TIMES]
        assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize(
    "kind",
    ["mixture", *(pytest.param(k, marks=pytest.mark.slow) for k in ("promotion", "standard"))],
)
@pytest.mark.parametrize("dist", FAMILIES + SPLINES, ids=str)
def test_each_family_is_rebuilt(dist, kind, tmp_path):
    if kind == "standard" and dist is SPLINES[-1]:
        pytest.skip("a bounded spline needs cure")
    check(fit("rx + age | node4", dist=dist, kind=kind), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("1", {"dist": cm.Spline(1)}),
        ("C(rx, Sum) * age + C(differ, Poly):C(sex) | 0 + rx", {"link": "probit"}),
        ("np.log(age) + I(age > 60) | C(rx, Helmert)", {"link": "cloglog"}),
        ("rx | age", {"kind": "promotion", "link": "softplus"}),
        *(("rx + offset(dose) | age + offset(dose)", {"dist": d}) for d in ["weibull", *SPLINES]),
        *(("rx | 1", {"dist": d, "shape": "rx + age"}) for d in FAMILIES[1:]),
    ],
    ids=str,
)
def test_links_codings_offsets_and_shapes(terms, options, tmp_path):
    check(fit(terms, **options), tmp_path)


def test_the_matrices_in_the_file(tmp_path):
    model = cm.ParametricCure.from_formula("Surv(time, status) ~ rx + age | 1", DATA)
    for res in (model.fit(), model.fit(prior={"latency_age": 0})):
        res.equation().to_csv(tmp_path / "fit.csv")
        table = pd.read_csv(tmp_path / "fit.csv").query("role == 'parameter'")
        factor = table.filter(like="chol_").to_numpy()
        assert_allclose(table.filter(like="cov_"), res.cov_params(), rtol=1e-9)
        assert_allclose(factor @ factor.T, res.cov_params(), atol=1e-12)
        assert not np.triu(factor, 1).any()
    assert model.fit(cov_type=None).equation().covariance.empty


@pytest.mark.parametrize(
    ("terms", "options", "named"),
    [
        ("bs(age, df=3) | 1", {}, r"bs\(age"),
        ("center(age) | 1", {}, r"center\(age"),
        ("1", {"link": lambda x: stats.t.cdf(x, 5)}, "your own link"),
        ("tvc(sex, df=1) | 1", {"dist": cm.Spline(2)}, "tvc"),
    ],
)
def test_what_cannot_be_written_is_named(terms, options, named):
    with pytest.raises(NotImplementedError, match=named):
        fit(terms, **options).equation()
