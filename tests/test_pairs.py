"""Every option works with every other option and every use, or is refused by name.

The package's table of capabilities says which pairs are refused, and with which error and message.
A new option is a line in OPTIONS, with the features that it asks for and the traits that it gives.
A new use is a line in USES, with its features. A new rule that no pair reaches needs a line in
tests/test_capabilities.py.
"""

import functools
import re
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import curemodels as cm
from curemodels._capabilities import RULES, Traits
from curemodels.estimation.penalties.quadratic import Quadratic
from curemodels.inference.random.clusters import Levels
from tests import common

# Some pairs suit these data badly, and say so. A fit that fails is caught by `converged`.
pytestmark = pytest.mark.filterwarnings("ignore::curemodels.CureWarning")


class OwnLogLogistic:
    shapes = ("log_shape",)

    def logsf(self, time, location, log_shape):
        return -np.logaddexp(0, (np.log(time) - location) * np.exp(log_shape))

    def logpdf(self, time, location, log_shape):
        w = (np.log(time) - location) * np.exp(log_shape)
        return log_shape + w - 2 * np.logaddexp(0, w) - np.log(time)


RATES = pd.DataFrame({"age": range(110), "rate": 1e-4 * 1.08 ** np.arange(110)})
TABLE = cm.LifeTable(RATES, age="age", rate="rate")
MODELS = common.MODELS
FORMULA = "Surv({start}{outcome}) ~ {latency}{strata}{offset}{incidence}{cure_offset}"
FIELDS = {"start": "", "outcome": "time, status", "latency": "age", "incidence": " | arm"}
FIELDS |= {"strata": "", "offset": "", "cure_offset": ""}
KERNEL_FIELDS = {"latency": "age + arm", "incidence": ""}


class Option(NamedTuple):
    """Features and traits are lists with commas, of names in the package's table."""

    settings: dict  # keywords, fields of FORMULA or a penalty
    features: str = ""
    traits: str = ""


class Use(NamedTuple):
    check: Callable
    features: str = ""


def spline(scale, traits):
    return Option({"dist": cm.Spline(2, scale=scale)}, "dist", f"spline, curved spline, {traits}")


# Two options that set the same thing are alternatives, and make no pair.
OPTIONS = {
    "hazard spline": spline("hazard", ""),
    "odds spline": spline("odds", "not proportional"),
    "normal spline": spline("normal", "not proportional"),
    "time spline": spline("time", "not proportional"),
    "bounded spline": spline("bounded", "not proportional, bounded spline"),
    "own distribution": Option({"dist": OwnLogLogistic()}, "dist", "not proportional"),
    "shape": Option({"shape": "arm"}, "shape"),
    "zero": Option({"outcome": "time * later, status", "zero": "arm"}, "zero", "zero"),
    "standard": Option({"kind": "standard"}, "standard", "standard"),
    "promotion": Option({"kind": "promotion"}, "promotion", "promotion"),
    "entry": Option({"start": "entry, "}, "entry", "entry"),
    "episodes": Option({"subject": "id"}, "episodes", "episodes"),
    "episodes with entry": Option(
        {"subject": "id", "entry": "seen_from", "start": "start, "}, "episodes", "episodes, entry"
    ),
    "tvc cuts": Option({"latency": "tvc(age, cuts=[0.7, 1.2])"}, "tvc cuts", "tvc cuts, episodes"),
    "tvc spline": Option(
        {"latency": "tvc(age, df=1)", "dist": cm.Spline(2)},
        "dist, tvc spline",
        "spline, curved spline, additive spline, tvc spline",
    ),
    "strata": Option({"strata": " + strata(region)"}, "strata", "strata"),
    "offset": Option(
        {"offset": " + offset(dose)", "cure_offset": " + offset(-dose)"}, "offset", "offset"
    ),
    "intervals": Option(
        {"outcome": "left, right, type='interval'"}, "intervals", "intervals, inexact times"
    ),
    "background": Option({"background": "expected"}, "background", "background"),
    "life table": Option(
        {"background": TABLE.match("years", date=None)}, "background", "life table"
    ),
    "weights": Option({"weights": "count"}),
    "sampling": Option({"weights": "share", "weight_type": "sampling"}, traits="sampling"),
    "ties": Option(
        {"outcome": "period, status", "ties": "discrete"}, "discrete ties", "discrete ties"
    ),
    "threshold": Option({"threshold": 2.5}, "threshold", "threshold"),
    "smooth": Option(
        {"latency": "s(age, k=5)", "cure_offset": " + s(dose, k=4)"}, "shrunk terms", "shrunk terms"
    ),
    "firth": Option({"penalty": "firth"}, "firth", "firth"),
    "elastic net": Option({"penalty": 0.005}, "elastic net", "elastic net"),
    "random effects": Option(
        {"latency": "age + (1|clinic)", "cure_offset": " + (1|clinic)"},
        "shrunk terms, random effects",
        "shrunk terms, random effects",
    ),
    "prior": Option({"prior": {"latency_age": stats.norm(0, 1)}}, "priors, prior", "prior"),
    "fixed value": Option({"prior": {"latency_age": 0.05}}, "priors", "fixed values"),
}

TIMES = np.array([0.5, 1.0, 2.0])
ROWS = pd.DataFrame({"arm": [0, 1], "age": [-0.3, 0.4], "years": [30, 40]})
ROWS = ROWS.assign(region=["north", "south"], dose=[0.1, -0.2])


def study():
    data, rng = common.trial(400, 0, on_cure=0.8, on_hazard=0.0), np.random.default_rng(1)
    # A rising hazard, so that every family has a mean.
    time, event, n = data["time"] ** 0.7, data["status"], len(data)
    period = np.where(event, np.ceil(2 * time), np.floor(2 * time)) / 2
    left = (np.floor(4 * time) / 4).where(event, time)
    return data.assign(
        time=time,
        period=period,
        left=left,
        right=(left + 0.25).where(event, np.inf),
        entry=left * rng.uniform(0, 0.5, n) * rng.integers(0, 2, n),
        expected=rng.uniform(0.0005, 0.002, n),
        years=20 + np.arange(n) % 25,
        count=rng.integers(1, 3, n),
        share=rng.uniform(0.5, 2, n),
        clinic=np.arange(n) % 40,
        quarter=np.arange(n) % 4,
        id=np.arange(n),
        region=rng.choice(["north", "south"], n),
        dose=rng.uniform(-0.2, 0.2, n),
        later=1 - (event & (np.arange(n) % 12 == 0)),
        died=~event & (np.arange(n) % 3 == 0),
    )


def in_episodes(data):
    """Two episodes for each subject but the earliest events, between which age changes."""
    data = data.assign(seen_from=data["entry"])
    cut = (data["entry"] + data["left"]) / 2
    first = data.assign(
        start=0.0, time=cut, period=cut, left=cut, right=np.inf, status=False, died=False
    )
    second = data.assign(start=cut, entry=cut, age=data["age"] + 0.2)
    return pd.concat([first[cut > 0], second], ignore_index=True)


DATA = study()
EPISODES = in_episodes(DATA)


def build(name, *options):
    """The model with these options, and its penalty."""
    settings = {key: value for each in options for key, value in OPTIONS[each].settings.items()}
    defaults = FIELDS | (KERNEL_FIELDS if name in common.KERNELS else {})
    if "subject" in settings:
        defaults["start"] = "start, "
    data = EPISODES if "subject" in settings else DATA
    penalty = settings.pop("penalty", None)
    settings.pop("prior", None)
    formula = FORMULA.format(**{key: settings.pop(key, text) for key, text in defaults.items()})
    return getattr(cm, name).from_formula(formula, data, **settings), penalty


@functools.lru_cache(maxsize=1)
def fitted(name, *options):
    model, penalty = build(name, *options)
    if isinstance(penalty, float):
        return model.fit_regularized(penalty)
    cov_type = "robust" if name in common.KERNELS else "default"
    if {"time spline", "prior"} <= {*options}:  # its default is a sandwich, which a prior refuses
        cov_type = "nonrobust"
    prior = prior_of(*options)
    if prior and "latency_age" not in model._blocks().names:  # another option has taken that term
        prior = {"incidence_arm": prior["latency_age"]}
    return model.fit(cov_type=cov_type, penalty=penalty, prior=prior)


def prior_of(*options):
    return next(filter(None, (OPTIONS[each].settings.get("prior") for each in options)), None)


def has_errors(res):
    """Whether to check intervals. That the elastic net refuses them is a use of its own."""
    return getattr(res, "cov_type", "that of its fits") is not None


def finite(values):
    values = np.asarray(values, dtype=float)
    assert values.size and np.isfinite(values).all()
    return values


def predicted(res, which, times=None, **keywords):
    """A prediction, which must lie in its interval and be the same with and without it."""
    values = res.predict(ROWS, which, times, **keywords).to_numpy().reshape(len(ROWS), -1)
    if not has_errors(res):
        return values
    table = res.get_prediction(ROWS, which, times, **keywords).summary_frame()
    assert_allclose(table["predicted"], values.ravel())
    assert (table["ci_lower"] <= table["predicted"] + 1e-9).all()
    assert (table["predicted"] <= table["ci_upper"] + 1e-9).all()
    finite(table["se"][np.isfinite(table["predicted"])])
    return values


def at(res, which, times, row=None, **keywords):
    return res.predict(
        ROWS if row is None else ROWS[row : row + 1], which, times, **keywords
    ).values


def curves(res):
    assert res.converged
    survival, cure = finite(predicted(res, "survival", TIMES)), predicted(res, "cure")
    assert (np.diff(survival, prepend=1) <= 0).all() and (survival >= cure).all()
    assert (cure >= 0).all()
    assert not has_errors(res) or (res.get_prediction(ROWS, "survival", TIMES).se > 0).all()


def latency(res):
    cure = res.predict(ROWS).to_numpy()[:, None]
    whole = cure + (1 - cure) * predicted(res, "latency", TIMES)
    assert_allclose(whole, at(res, "survival", TIMES))


def cumhaz(res):
    assert_allclose(np.exp(-predicted(res, "cumhaz", TIMES)), at(res, "survival", TIMES))


def hazard(res):
    slope = (at(res, "cumhaz", TIMES + 1e-5) - at(res, "cumhaz", TIMES - 1e-5)) / 2e-5
    assert_allclose(predicted(res, "hazard", TIMES), slope, rtol=1e-5)


def rmst(res):
    grid = np.linspace(0, 2, 1001)
    area = integrate.trapezoid(at(res, "survival", grid), grid)
    assert_allclose(predicted(res, "rmst", 2)[:, 0], area, rtol=2e-3)


def mean(res):
    grid = np.geomspace(1e-4, 1e9, 6000)
    curve = at(res, "latency", grid)
    if (curve[:, -1] > 0).all() and (curve[:, -1] == curve[:, -2]).all():  # steps, and no zero tail
        with pytest.warns(cm.CureWarning, match="does not reach zero"):
            assert res.predict(ROWS, "mean").isna().all()
        return
    area = integrate.trapezoid(curve, grid)
    assert_allclose(predicted(res, "mean")[:, 0], area, rtol=1e-2)


def given(res):
    survival = at(res, "survival", TIMES)
    assert_allclose(predicted(res, "survival", TIMES, given=TIMES[0]), survival / survival[:, :1])


def quantile(res, which, curve):
    for row, (time,) in enumerate(finite(predicted(res, which, q=0.2))):
        assert at(res, curve, time * 1.001, row) <= 0.8 + 1e-9
        assert at(res, curve, np.linspace(0, 0.999 * time, 5), row).min() >= 0.8 - 1e-9


def time_to_cure(res):
    if not res.predict(ROWS).any():
        with pytest.warns(cm.CureWarning, match="never gets that high"):
            assert res.predict(ROWS, "time_to_cure").isna().all()
        return
    for row, (time,) in enumerate(finite(predicted(res, "time_to_cure"))):
        assert at(res, "cure", None, row, given=0.999 * time) <= 0.95
        assert at(res, "cure", None, row, given=1.001 * time) >= 0.95


def margeff(res):
    table = res.get_margeff("arm", "survival", 1).summary_frame()
    data = EPISODES if res.predict().index.name == "id" else DATA
    both = np.hstack([res.predict(data.assign(arm=arm), "survival", 1) for arm in (0, 1)])
    known = ~np.isnan(both).any(axis=1)  # a kernel model leaves out rows without neighbours
    weights = np.ones(len(DATA)) if res.model.weights is None else np.asarray(res.model.weights)
    means = np.average(both[known], axis=0, weights=weights[known])
    assert_allclose(finite(table)[:, 0], [*means, means[1] - means[0]])


def horizon(res):
    """Each row counts from its own time. With a life table, so do the areas from all causes."""
    kinds = [
        "failure",
        "rmst",
        *(["overall", "years_lost"] if "life table" in res._fit.traits else []),
    ]
    for which in kinds:
        found = predicted(res, which, given=[0.25, 0.5], horizon=1)[:, 0]
        alone = [at(res, which, 1 + a, i, given=a).item() for i, a in enumerate([0.25, 0.5])]
        assert_allclose(found, alone, rtol=1e-6)
    assert_allclose(predicted(res, "uncured")[:, 0], 1 - res.predict(ROWS))


def forecast(res):
    rows = ROWS.assign(clinic=[0, 99])  # of any random effect, a known level and an unseen one
    table = res.forecast(rows, [0.5, 1], [0.25, 0.5], weights=[30, 50])
    chances = res.predict(rows, "failure", given=[0.25, 0.5], horizon=[0.5, 1])
    assert_allclose(table["expected"], np.array([30, 50]) @ chances)
    assert not has_errors(res) or (finite(table)[:, 2] < table["expected"]).all()


def subgroups(res):
    found = res.get_margeff("arm", "failure", 1, by="region", weights="share", given=0.25)
    finite(found.summary_frame())
    pvalues(found.interaction_pvalue)


def competing(res, option):
    """Beside a constant hazard, the causes' chances and survival sum to 1."""
    settings = OPTIONS[option].settings
    shared = {
        k: v for k, v in settings.items() if k in ("subject", "entry", "weights", "weight_type")
    }
    start = settings.get("start", "start, " if "subject" in settings else "")
    time = "period" if "ties" in settings else "time"
    rival = cm.ParametricCure.from_formula(
        f"Surv({start}{time}, died) ~ 1",
        EPISODES if "subject" in settings else DATA,
        kind="standard",
        dist="exponential",
        **shared,
    ).fit()
    both = cm.competing({"own": res, "death": rival})
    ask = predicted if has_errors(res) else at
    own = finite(ask(both, "failure", TIMES, given=0.25, cause="own"))
    rest = at(both, "failure", TIMES, given=0.25, cause="death")
    assert_allclose(own + rest + at(both, "survival", TIMES, given=0.25), 1)
    assert (own < at(res, "failure", TIMES, given=0.25) + 1e-12).all()
    assert not has_errors(res) or (both.get_margeff("arm", "failure", 1, cause="own").se > 0).all()


def all_causes(res):
    assert_allclose(at(res.overall(), "survival", TIMES), at(res, "overall", TIMES))
    finite(res.overall().get_prediction(ROWS, "failure", TIMES, cause="expected").summary_frame())


def draws(res):
    drawn = finite(res.get_prediction(ROWS[:1], "survival", TIMES).draws(5, 0))
    assert (np.diff(drawn, prepend=1, append=0) <= 1e-12).all() and (drawn.std(axis=0) > 0).all()


def no_own_variance(levels):
    return np.empty((len(levels.estimate.params), 0)), np.empty(0)


def refitted(res, cov_type, **cov_kwds):
    """The same estimates, with errors of another kind."""
    if not has_errors(res):
        res.bootstrap(**cov_kwds)
    start = None if type(res.model).__name__ in common.KERNELS else res.params  # to save time
    settings = res._fit.settings
    prior = prior_of("prior") if "prior" in res._fit.traits else res._fit.fixed
    other = res.model.fit(
        start, cov_type=cov_type, cov_kwds=cov_kwds, penalty=settings.penalty, prior=prior
    )
    assert other.cov_type == cov_type
    assert_allclose(other.params, res.params, atol=1e-6)
    return other


def errors_of(res):
    return finite(res.get_prediction(ROWS, "survival", 1).se).ravel()


def within(factor, ours, theirs):
    ratios = finite(theirs / ours)
    assert (np.abs(np.log(ratios)) < np.log(factor)).all(), f"the ratios are {ratios}"


def robust(res):
    """Robust errors are near the model's own, and are those of clusters of one subject each.

    A sandwich from some 250 events varies by about 6%, and the bound is four times that.
    """
    ours = errors_of(refitted(res, "robust"))
    within(1.25, errors_of(res), ours)
    if res.nobs == len(DATA):  # or else a row stands for several subjects
        units = "clinic" if "random effects" in res._fit.traits else "id"  # levels stay whole
        singly = errors_of(refitted(res, "cluster", groups=units))
        assert_allclose(singly, ours, rtol=1e-6)


def cluster(res):
    """The 40 clinics are arbitrary, so only chance separates their errors from the others.

    That chance is 1 / sqrt(2 * 39), or 11%, and the bound is four times that on the log scale.
    """
    copies = DATA["count"] if res.nobs > len(DATA) else np.ones(len(DATA))
    inflation = np.sqrt((copies**2).sum() / copies.sum())  # a row's copies share its clinic
    within(1.57, inflation * errors_of(res), errors_of(refitted(res, "cluster", groups="clinic")))


def bootstrap(res):
    """Six random replicates give only the magnitude. The sharp test is `nudged_bootstrap`."""
    theirs = errors_of(refitted(res, "bootstrap", nrep=6))
    within(4, errors_of(res), theirs)


def nudged_bootstrap(res):
    """A sandwich is the derivative of the estimate in the weights, which refits measure.

    Each replicate raises the weight of one of four clusters by a small step. Their standard
    deviation is then step / sqrt(4 - 1) times the clustered error, up to terms of the step's order.
    """
    step, nudges = 0.05, iter(np.eye(4))

    def weights(rng, n):
        return 1 + step * (next(nudges) - 0.25) if n == 4 else rng.exponential(size=n)

    # What a term's penalty adds to each is no function of the weights, so both leave it out.
    with (
        mock.patch.object(Levels, "conditional", property(no_own_variance)),
        mock.patch.object(Quadratic, "drawn", lambda self, rng: self),
        mock.patch.object(Quadratic, "root", lambda self, size: np.empty((0, size))),
    ):
        nudged = errors_of(res.bootstrap(4, weights, groups="quarter")) * np.sqrt(3) / step
        within(1 + step, errors_of(refitted(res, "cluster", groups="quarter")), nudged)


def profile(res):
    """With this many events, profile limits are near Wald's."""
    limits = finite(res.conf_int(method="profile"))
    reach = (limits - res.params.to_numpy()[:, None]) / res.bse.to_numpy()[:, None] / [-1.96, 1.96]
    assert (np.abs(np.log(reach)) < np.log(2)).all()


def pool(res):
    """Fits that agree have no variance between them."""
    pooled = cm.pool([res, res])
    assert_allclose(pooled.params, res.params)
    assert_allclose(pooled.bse, res.bse)
    ours, theirs = (each.get_prediction(ROWS, "survival", 1) for each in (pooled, res))
    assert_allclose(*(each.summary_frame()[["predicted", "se"]] for each in (ours, theirs)))


def residuals(res):
    martingale, hazards = (finite(res.residuals(kind)) for kind in ("martingale", "cox_snell"))
    assert np.isin((martingale + hazards).round(9), [0, 1]).all() and (hazards >= 0).all()
    assert (finite(res.residuals("deviance")) * martingale >= 0).all()


def pvalues(values):
    assert ((finite(values) >= 0) & (finite(values) <= 1)).all()


def plot(res):
    lines = [line.get_ydata() for line in res.plot_survival(by="arm", times=TIMES).axes[0].lines]
    assert len(lines) >= 2 and all((finite(line) <= 1 + 1e-12).all() for line in lines if len(line))


def summary_table(res):
    cells = cm.summary_table(res, exponentiate=True).iloc[:, 0]
    assert cells["Fit"]["Subjects"] == f"{res.nobs:,.0f}" and not cells.str.contains("nan").any()
    assert len(res.params) == 0 or "arm" in cells.index.get_level_values(1)


def failure_plot(res):
    """With and without a model, the chance of the event mirrors survival."""
    figures = (res.plot_survival(times=TIMES, which=which) for which in ("failure", "survival"))
    for ours, theirs in zip(*(figure.axes[0].lines for figure in figures), strict=True):
        assert_allclose(ours.get_ydata(), 1 - theirs.get_ydata(), atol=1e-12)


def cure_plot(res):
    if not res.predict(ROWS).any():  # nobody is cured
        return
    ax = res.plot_cure("age", which="uncured", by="arm").axes[0]
    assert len(ax.lines) == 2 and all(0 < np.nanmean(line.get_ydata()) < 1 for line in ax.lines)


def hazard_plot(res):
    lines = cm.plot_compare(res, which="hazard", times=TIMES, bandwidth=0.5).axes[0].lines
    has_smoothed = not {"inexact times", "background", "life table"} & res._fit.traits.names
    assert len(lines) == 1 + has_smoothed
    assert all((finite(line.get_ydata()) > 0).all() for line in lines)


def probability_plot(res):
    dist = res.model._options["dist"] if isinstance(res.model, cm.ParametricCure) else None
    has_none = isinstance(dist, OwnLogLogistic) or getattr(dist, "scale", "") == "bounded"
    if has_none:
        assert_refused(rules_against(["probability paper"], frozenset()), res.plot_probability)
        return
    line, points = (
        finite(each.get_xydata()).T for each in res.plot_probability().axes[0].lines[:2]
    )
    gap = np.median(np.abs(np.interp(points[0], *line) - points[1]))
    assert (gap < 0.25) == res.predict(ROWS).any()  # a model without cure misses these data


def score(res):
    own = pd.Series(0.25 * (DATA["id"] % 3).to_numpy(), pd.Index(DATA["id"]))
    for asked in ({"times": 1}, {"given": 0.5, "horizon": 1}, {"given": own, "horizon": 1}):
        pvalues(res.score(**asked).drop(columns="cure_auc"))


def calibration_plot(res):
    pvalues(res.plot_calibration(given=0.5, horizon=1, groups=2).axes[0].lines[0].get_xydata())


def save(res):
    with tempfile.TemporaryDirectory() as folder:
        res.save(Path(folder) / "fit")
        loaded = cm.load(Path(folder) / "fit", {"dist": OwnLogLogistic})
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(*(at(each, "survival", TIMES) for each in (loaded, res)))
    if has_errors(res):
        both = (each.get_prediction(ROWS, "survival", 1) for each in (loaded, res))
        assert_allclose(*(each.summary_frame() for each in both))


USES = {
    **{use.__name__: Use(use) for use in (curves, latency, cumhaz, given, time_to_cure)},
    **{use.__name__: Use(use) for use in (plot, save, horizon, forecast)},
    "failure plot": Use(failure_plot),
    "cure plot": Use(cure_plot),
    "hazard plot": Use(hazard_plot, "hazard"),
    "probability plot": Use(probability_plot, "probability plot"),
    **{use.__name__: Use(use, use.__name__) for use in (hazard, rmst, mean, residuals)},
    **{use.__name__: Use(use, use.__name__) for use in (pool, bootstrap)},
    **{use.__name__: Use(use, "errors") for use in (margeff, subgroups, draws)},
    **{use.__name__: Use(use, "errors, empirical errors") for use in (robust, cluster)},
    "nudged bootstrap": Use(nudged_bootstrap, "bootstrap"),
    "summary_table": Use(summary_table),
    "competing": Use(competing, "competing"),
    "all causes": Use(all_causes, "overall()"),
    "profile": Use(profile, "profile"),
    "errors": Use(lambda res: finite(res.conf_int()) if len(res.params) else curves(res), "limits"),
    "quantile": Use(lambda res: quantile(res, "quantile", "latency")),
    "quantile_all": Use(lambda res: quantile(res, "quantile_all", "survival")),
    "overall": Use(lambda res: finite(predicted(res, "overall", TIMES)), "overall"),
    "index": Use(lambda res: finite(predicted(res, "index")), "index"),
    "censoring": Use(lambda res: pvalues(predicted(res, "censoring", TIMES)), "censoring"),
    "baseline": Use(lambda res: finite(res.baseline(TIMES)), "baseline"),
    "latency residuals": Use(lambda res: finite(res.residuals("latency")), "latency residuals"),
    "schoenfeld": Use(lambda res: finite(res.residuals("schoenfeld")), "schoenfeld"),
    "posterior": Use(lambda res: pvalues(res.posterior_uncured), "posterior"),
    "influence": Use(lambda res: finite(res.get_influence().summary_frame()), "influence, errors"),
    **{use.__name__: Use(use, "score") for use in (score, calibration_plot)},
    "compare": Use(lambda res: assert_allclose(cm.compare(res)["aic"], finite(res.aic)), "compare"),
    "wald_test_terms": Use(
        lambda res: pvalues(res.wald_test_terms().table["pvalue"]), "wald_test, errors"
    ),
    "fit_test": Use(lambda res: pvalues(res.fit_test(nrep=3).pvalue), "fit_test"),
    "latency_test": Use(lambda res: pvalues(res.latency_test(nrep=5).pvalue), "latency_test"),
    "tvc_test": Use(lambda res: pvalues(res.tvc_test().pvalue), "tvc_test"),
    "ph_test": Use(lambda res: pvalues(res.ph_test().pvalue), "ph_test"),
}


def split(*lists):
    return {name for names in lists for name in names.split(", ") if name}


def rules_against(features, traits):
    """For each of the features, the first rule that refuses it, which is the one that speaks."""
    lines = (
        [rule for rule in RULES if feature in split(rule.features) and rule.holds_for(traits)]
        for feature in features
    )
    return [rules[0] for rules in lines if rules]


def refusals(name, *choices):
    """The rules by which the package's table refuses these options and uses to a class."""
    given = split(*(OPTIONS[each].traits for each in choices if each in OPTIONS))
    features = split(*((OPTIONS | USES)[each].features for each in choices))
    return rules_against(features, Traits.of(getattr(cm, name)).plus(given).names)


def assert_refused(rules, call, name=r"\w+"):
    """The call ends in the error and the whole message of one of these rules."""
    with pytest.raises(tuple(rule.error for rule in rules)) as caught:
        call()
    for rule in rules:
        text = re.escape(rule.message.format(model="MODEL", asked="ASKED"))
        pattern = text.replace("MODEL", name).replace("ASKED", ".+")
        if isinstance(caught.value, rule.error) and re.fullmatch(pattern, str(caught.value)):
            return caught.value
    raise AssertionError(f"{caught.value!r} is none of {[rule.message for rule in rules]}")


TAKEN = [(name, option) for option in OPTIONS for name in MODELS if not refusals(name, option)]
NOT_TAKEN = [(name, option) for option in OPTIONS for name in MODELS if refusals(name, option)]


def partners(name, option):
    """The class's later options, and the uses, that make a pair with this option."""
    own = [other for taker, other in TAKEN if taker == name]
    for other in own[own.index(option) + 1 :]:
        if option == "elastic net" and prior_of(other):
            continue  # fit_regularized has no prior
        if not OPTIONS[option].settings.keys() & OPTIONS[other].settings.keys():
            yield other
    first_taker = next(taker for taker, other in TAKEN if other == option)
    for use in USES:
        if option == "elastic net" and use in ("robust", "cluster"):
            continue  # fit_regularized has no cov_type
        drawer = "ParametricCure" if USES[use].features else first_taker
        if not use.endswith("plot") or name == drawer:  # one plot of each kind for each option
            yield use


def attempt(name, first, second):
    if second == "competing":
        competing(fitted(name, first), first)
    elif second in USES:
        USES[second].check(fitted(name, first))
    else:
        curves(fitted(name, first, second))


def marked(name, option):
    """The default run keeps the Cox mixture, and three options of the parametric models."""
    is_slow = name != "CoxMixtureCure"
    is_slow &= (name, option) not in {
        ("ParametricCure", o) for o in ("life table", "zero", "shape")
    }
    return pytest.param(name, option, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize(("name", "first"), [marked(*each) for each in TAKEN])
def test_pairs(name, first):
    failures = {}
    for second in partners(name, first):
        call = functools.partial(attempt, name, first, second)
        try:
            if rules := refusals(name, first, second):
                assert_refused(rules, call, name)
            else:
                call()
        except (Exception, pytest.fail.Exception):
            failures[second] = traceback.format_exc(limit=-3)
    if failures:
        details = "\n".join(f"--- {second}\n{text}" for second, text in failures.items())
        pytest.fail(f"{name}, {first} fails with {list(failures)}\n{details}", pytrace=False)


@pytest.mark.parametrize(("name", "option"), NOT_TAKEN)
def test_other_classes_refuse_an_option_by_name(name, option):
    assert_refused(refusals(name, option), lambda: fitted(name, option), name)
