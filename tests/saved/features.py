"""Freeze a small fit of each feature: python -m tests.saved.features FOLDER NAME [NAME ...]

To freeze one more, add it to FITS and name it. FOLDER is in tests/saved, and is named for the
release that first writes the file. A file that exists is never written again.
"""

import datetime
import decimal
import json
import sys
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from dateutil import tz

import curemodels as cm
from curemodels._errors import UnsupportedError
from tests import common

SAVED = Path(__file__).parent
TIMES = [0.5, 1.5]
COX, ODDS, PROMOTION = cm.CoxMixtureCure, cm.OddsMixtureCure, cm.PromotionTimeCure
PARAMETRIC = cm.ParametricCure
OBJECTS = [
    *("a", 1, pd.NA, pd.NaT, b"\x00a", decimal.Decimal("1.10"), uuid.UUID(int=7)),
    *(pd.Timestamp("2020-07-01 12:00", tz="Europe/London"), pd.Timedelta(hours=5)),
    *(datetime.date(2020, 1, 2), datetime.time(3, 4), pd.Period("2020Q1"), pd.Interval(0, 1.5)),
    ("a", datetime.date(2020, 1, 2)),
]


def study(n=90):
    data, rng = common.trial(n, 0, on_cure=0.8, on_hazard=0.3), np.random.default_rng(1)
    time, event = (data["time"] ** 0.7).round(2) + 0.01, data["status"]
    left = (np.floor(4 * time) / 4).where(event, time)
    return data.assign(
        time=time,
        age=data["age"].round(1),
        period=np.where(event, np.ceil(2 * time), np.floor(2 * time)) / 2,
        left=left,
        right=(left + 0.25).where(event, np.inf),
        entry=(time * rng.uniform(0, 0.4, n) * rng.integers(0, 2, n)).round(3),
        expected=rng.integers(1, 9, n) / 1000,
        years=60 + np.arange(n) % 5,
        seen=pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(n) * 5, unit="D"),
        share=rng.integers(2, 9, n) / 4,
        id=np.arange(n),
        region=rng.choice(["north", "south"], n),
        grade=pd.Categorical.from_codes(rng.integers(0, 3, n), ["low", "mid", "high"], True),
        dose=rng.integers(-2, 3, n) / 10,
        written=[f"{value:.1f}".replace(".", ",") for value in rng.uniform(1, 9, n)],
    )


def episodes(data=None):
    """Two for each subject, between which age changes."""
    data = study() if data is None else data
    cut = (data["time"] / 2).round(3)
    first = data.assign(start=0.0, time=cut, status=False)
    return pd.concat([first, data.assign(start=cut, age=data["age"] + 0.5)], ignore_index=True)


def in_sites():
    return study(150).assign(site=np.arange(150) % 50)


def no_treated_events():
    return study().assign(status=lambda data: data["status"] & (data["arm"] == 0))


def life_table():
    cells = pd.MultiIndex.from_product([["north", "south"], [2000, 2001, 2002], range(80)])
    rows = cells.to_frame(index=False, name=["region", "year", "age"])
    rate = 2e-5 * 1.09 ** rows["age"] * 0.9 ** (rows["year"] - 2000)
    rows["rate"] = (rate * np.where(rows["region"] == "north", 1, 2)).round(3) + 0.001
    return cm.LifeTable(rows, year="year", by="region")


def build(cls, terms="age | arm", outcome="time, status", data=None, **options):
    data = study() if data is None else data
    return cls.from_formula(f"Surv({outcome}) ~ {terms}", data, **options)


def in_episodes(cls, terms="age | arm"):
    return build(cls, terms, "start, time, status", episodes(), subject="id")


def bare(res):
    res.remove_data()
    return res


def spline(scale):
    return lambda: build(PARAMETRIC, dist=cm.Spline(2, scale=scale)).fit()


def indexed(index):
    return lambda: build(PARAMETRIC, "1", data=study().set_axis(index(len(study())))).fit()


def days(zone):
    return indexed(lambda n: pd.date_range("2020-03-01", periods=n, tz=zone, unit="us"))


FITS = {
    "doubt": lambda: build(COX, weights="share").fit(),
    "student": lambda: build(COX).fit(use_t=True),
    "entry-spline": lambda: build(
        PARAMETRIC, outcome="entry + 0.01, time + 0.01, status", dist=cm.Spline(2), kind="standard"
    ).fit(),
    "episodes": lambda: in_episodes(COX).fit(),
    "episodes-parametric": lambda: in_episodes(PARAMETRIC).fit(),
    "episodes-strata-odds": lambda: in_episodes(ODDS, "age + strata(region) | arm").fit(),
    "tvc-cuts": lambda: build(COX, "tvc(age, cuts=[0.8]) | arm").fit(),
    "tvc-spline": lambda: build(PARAMETRIC, "tvc(arm, df=1) | arm", dist=cm.Spline(2)).fit(),
    "entry": lambda: build(COX, outcome="entry, time, status").fit(),
    "entry-parametric": lambda: build(PARAMETRIC, outcome="entry, time, status").fit(),
    "strata": lambda: build(COX, "age + strata(region) | arm").fit(),
    "strata-bare": lambda: bare(build(PROMOTION, "age + strata(region)").fit()),
    "offsets": lambda: build(COX, "age + offset(dose + 1) | arm + offset(-dose)").fit(),
    "threshold": lambda: build(COX, threshold=1.8).fit(),
    "discrete-ties": lambda: build(COX, outcome="period, status", ties="discrete").fit(),
    "sampling-weights": lambda: build(COX, weights="share", weight_type="sampling").fit(),
    "life-table-cohort": lambda: build(
        PARAMETRIC,
        background=life_table().match(
            61, 2001.5, by={"region": {"north": 0.6, "south": 0.4}}, smr=1.5
        ),
    ).fit(),
    "life-table": lambda: build(PARAMETRIC, background=life_table().match("years", "seen")).fit(),
    "background": lambda: build(PARAMETRIC, background="expected", kind="promotion").fit(),
    "intervals": lambda: build(PARAMETRIC, outcome="left, right, type='interval'").fit(),
    "cox-standard": lambda: build(COX, "age + arm", kind="standard").fit(),
    "odds-standard": lambda: build(ODDS, "age + arm", kind="standard").fit(),
    "additive-standard": lambda: build(cm.AdditiveMixtureCure, "age + arm", kind="standard").fit(),
    "likelihood-index": lambda: build(cm.SingleIndexCure, "age + dose").fit(method="likelihood"),
    "history": lambda: build(
        COX, outcome="start, time, status", data=episodes(), subject="id", entry="entry"
    ).fit(),
    "step-intervals": lambda: build(COX, outcome="left, right, type='interval'").fit(),
    "standard": lambda: build(PARAMETRIC, "age + arm", kind="standard", dist="lognormal").fit(),
    **{f"spline-{s}": spline(s) for s in ("hazard", "odds", "normal", "time", "bounded")},
    "smooth": lambda: build(COX, "s(age, k=5) | arm + s(dose, k=4)").fit(),
    "shape": lambda: build(PARAMETRIC, shape="arm").fit(),
    "zero": lambda: build(
        PARAMETRIC, outcome="time * (id % 7 > 0), status", zero="region", shape="arm"
    ).fit(),
    "firth": lambda: build(COX).fit(penalty="firth"),
    "firth-bare": lambda: bare(build(PARAMETRIC).fit(penalty="firth")),
    "random-effects": lambda: build(COX, "age + (1|years) | arm + (1|grade)").fit(),
    "many-levels": lambda: build(COX, "age + strata(region) | (1|site)", data=in_sites()).fit(),
    "many-levels-episodes": lambda: build(
        COX, "age + (1|site) | arm", "start, time, status", episodes(in_sites()), subject="id"
    ).fit(),
    "priors": lambda: build(COX, "age + dose | 1").fit(
        prior={
            "cure": scipy.stats.beta(4, 6),
            "latency_age": scipy.stats.norm(0, 0.5),
            "latency_dose": 1,
        }
    ),
    "fixed-cure-bare": lambda: bare(build(PARAMETRIC, "age | 1").fit(prior={"cure": 0.4})),
    "penalty-path": lambda: build(COX, "age + dose | arm + age").fit_regularized("bic", 0.5),
    "penalty-collinear": lambda: build(PARAMETRIC, "age + I(2 * age) | arm").fit_regularized(
        (0.02, 0.05), 0.5
    ),
    "diverging": lambda: build(COX, "age | arm", data=no_treated_events()).fit(cov_type=None),
    "odds": lambda: build(ODDS).fit(),
    "odds-rate": lambda: build(ODDS, rate=0.5, link="probit").fit(cov_type="robust"),
    "single-index": lambda: build(cm.SingleIndexCure, "age + dose").fit(cov_type="robust"),
    "kernel-correction": lambda: build(cm.KernelMixtureCure, "age").fit(cov_kwds={"nrep": 5}),
    "kernel-narrower": lambda: build(cm.NonparametricCure, "age").fit(),
    "transforms": lambda: build(
        PARAMETRIC,
        "standardize(age) + I(dose - dose.mean()) + written + I(scipy.special.expit(dose) > half)"
        " | grade + I(region + '!' == 'north!')",
        eval_env={"half": 0.5, "scipy": scipy},
    ).fit(),
    "dates": lambda: build(PARAMETRIC, "I((seen - seen.min()).dt.days) | arm").fit(),
    "index-levels": indexed(lambda n: [np.arange(n) // 2, np.tile(["a", "b"], n // 2)]),
    "zone-named": days("Europe/London"),
    "zone-dateutil": days("dateutil/Europe/London"),
    "zone-dateutil-utc": days("dateutil/UTC"),
    "zone-dateutil-offset": days(tz.tzoffset("IST", 19800)),
    "index-periods": indexed(lambda n: pd.period_range("2001-01", periods=n, freq="M")),
    "index-objects": indexed(lambda n: pd.Index((OBJECTS * n)[:n], dtype=object)),
    "index-one-level": indexed(lambda n: pd.MultiIndex.from_arrays([np.arange(n)])),
}


def results(res, rows):
    """What a fit says, by name, less what it refuses. ``rows`` are new data."""
    asked = {
        "params": lambda: res.params,
        "bse": lambda: res.bse,
        "limits": lambda: res.conf_int(),
        "llf": lambda: res.llf,
        "nobs": lambda: res.nobs,
        "path": lambda: res.path.iloc[::10],
        "cure": lambda: res.predict(rows),
        "survival": lambda: res.predict(rows, "survival", TIMES),
        "survival errors": lambda: res.get_prediction(rows, "survival", TIMES).se,
        "overall": lambda: res.predict(rows, "overall", TIMES),
        "own survival": lambda: res.predict(None, "survival", TIMES)[:4],
        "residuals": lambda: res.residuals()[:4],
        "own likelihood": lambda: res.model.loglike(res.params),
    }
    found = {}
    for name, ask in asked.items():
        try:
            found[name] = np.asarray(ask(), dtype=float).ravel().tolist()
        except UnsupportedError:
            continue
    return found


def freeze(name, folder):
    """Write a fit, and beside it some new rows and the results that it gave before it was saved."""
    path = folder / f"{name}.curemodel"
    if path.exists():
        raise FileExistsError(f"{path} is frozen. Give the new fit another name.")
    res, new = FITS[name](), study()[:2].drop(columns=["time", "status", "entry", "id"])
    new = new.drop(columns=["period", "left", "right"]).astype({"seen": str, "grade": str})
    rows = new.to_dict("list")
    expected = {"rows": rows, "names": list(res.params.index), "results": results(res, rows)}
    folder.mkdir(exist_ok=True)
    res.save(path)
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CureWarning)
    for label in sys.argv[2:]:
        freeze(label, SAVED / sys.argv[1])
