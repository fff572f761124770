"""Every option works with every other option and every use, or is refused by name.

A new option is a line in OPTIONS, and a new use a line in USES. Whatever is refused must be listed
in REFUSED, with words of its message. ACCEPTS says which classes take each option and each use.
"""

import functools
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import curemodels as cm
from curemodels._errors import UnsupportedError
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
PARAMETRIC = ["ParametricCure"]
MODELS = common.MODELS
STEPWISE = [*common.STEPWISE, "OddsMixtureCure"]
LIKELIHOODS = PARAMETRIC + STEPWISE
OTHERS = [name for name in MODELS if name not in PARAMETRIC]
FORMULA = "Surv({entry}{outcome}) ~ {latency}{strata}{offset}{incidence}{cure_offset}"
FIELDS = {"entry": "", "outcome": "time, status", "latency": "age", "incidence": " | arm"}
FIELDS |= {"strata": "", "offset": "", "cure_offset": ""}
KERNEL_FIELDS = {"latency": "age + arm", "incidence": ""}

# The classes that take each option, and its keywords, fields of FORMULA or penalty. Two options
# that set the same thing are alternatives, and make no pair.
OPTIONS = {
    "hazard spline": (PARAMETRIC, {"dist": cm.Spline(2, scale="hazard")}),
    "odds spline": (PARAMETRIC, {"dist": cm.Spline(2, scale="odds")}),
    "normal spline": (PARAMETRIC, {"dist": cm.Spline(2, scale="normal")}),
    "time spline": (PARAMETRIC, {"dist": cm.Spline(2, scale="time")}),
    "bounded spline": (PARAMETRIC, {"dist": cm.Spline(2, scale="bounded")}),
    "own distribution": (PARAMETRIC, {"dist": OwnLogLogistic()}),
    "shape": (PARAMETRIC, {"shape": "arm"}),
    "standard": (PARAMETRIC, {"kind": "standard"}),
    "promotion": (PARAMETRIC, {"kind": "promotion"}),
    "entry": (LIKELIHOODS, {"entry": "entry, "}),
    "episodes": (["ParametricCure", "CoxMixtureCure", "OddsMixtureCure"], {"subject": "id"}),
    "strata": (STEPWISE, {"strata": " + strata(region)"}),
    "offset": (LIKELIHOODS, {"offset": " + offset(dose)", "cure_offset": " + offset(-dose)"}),
    "intervals": (PARAMETRIC, {"outcome": "left, right, type='interval'"}),
    "background": (PARAMETRIC, {"background": "expected"}),
    "life table": (PARAMETRIC, {"background": TABLE.match("years", date=None)}),
    "weights": (MODELS, {"weights": "count"}),
    "sampling": (MODELS, {"weights": "share", "weight_type": "sampling"}),
    "ties": (STEPWISE, {"outcome": "period, status", "ties": "discrete"}),
    "threshold": (OTHERS, {"threshold": 2.5}),
    "firth": (LIKELIHOODS, {"penalty": "firth"}),
    "elastic net": (LIKELIHOODS, {"penalty": 0.005}),
}
SPLINES = [option for option in OPTIONS if option.endswith("spline")]
NET = ["background", "life table"]
INFERENCE = ["errors", "draws", "profile", "pool", "influence", "compare", "margeff"]
INFERENCE += ["wald_test_terms", "fit_test", "latency_test", "ph_test", "bootstrap"]

# Options or classes; the options or uses that they refuse; and what the message says.
REFUSED = [
    (SPLINES, ["shape"], "spline has no shape"),
    ([*SPLINES[1:], "own distribution"], ["episodes"], "multiply the hazard"),
    (["episodes"], ["intervals"], "Surv(start, stop, event)"),
    (["bounded spline"], ["standard"], "needs a cured group"),
    ({*OPTIONS, *OTHERS} - {"life table"}, ["overall"], "needs a life table"),
    (["entry", "episodes", "intervals", *NET], ["fit_test", "latency_test"], "from time zero"),
    (["entry", "episodes", "intervals", "background"], ["score"], "from time zero"),
    (["intervals", "background"], ["residuals"], "event at a known time"),
    (["intervals", *NET], ["latency residuals"], "event at a known time"),
    (["background"], ["posterior"], "With a background hazard"),
    (["sampling"], ["compare", "fit_test", "profile"], "sampling weights"),
    (["standard", "promotion", "PromotionTimeCure", *common.KERNELS], ["latency_test"], "mixtures"),
    ({*MODELS} - {*STEPWISE}, ["ph_test", "schoenfeld"], "free baseline hazard"),
    (OTHERS, ["hazard"], "step curve"),
    (["AdditiveMixtureCure", *common.KERNELS], ["compare", "profile"], "no likelihood"),
    (["firth"], ["compare"], "penalty='firth'"),
    (["elastic net"], INFERENCE, "after fit_regularized"),
    (common.KERNELS, ["baseline"], "no baseline"),
    (["NonparametricCure"], ["fit_test"], "assumes nothing"),
    (["NonparametricCure"], ["influence", "wald_test_terms"], "coefficients"),
]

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
        id=np.arange(n),
        region=rng.choice(["north", "south"], n),
        dose=rng.uniform(-0.2, 0.2, n),
    )


def in_episodes(data):
    """Two episodes for each subject but the earliest events, between which age changes."""
    cut = (data["entry"] + data["left"]) / 2
    first = data.assign(start=0.0, time=cut, period=cut, left=cut, right=np.inf, status=False)
    second = data.assign(start=cut, entry=cut, age=data["age"] + 0.2)
    return pd.concat([first[cut > 0], second], ignore_index=True)


DATA = study()
EPISODES = in_episodes(DATA)


@functools.lru_cache(maxsize=1)
def fitted(name, *options):
    settings = {key: value for option in options for key, value in OPTIONS[option][1].items()}
    defaults = FIELDS | (KERNEL_FIELDS if name in common.KERNELS else {})
    if "subject" in settings:
        defaults["entry"] = "start, "
    penalty, data = settings.pop("penalty", None), EPISODES if "subject" in settings else DATA
    formula = FORMULA.format(**{key: settings.pop(key, text) for key, text in defaults.items()})
    model = getattr(cm, name).from_formula(formula, data, **settings)
    if isinstance(penalty, float):
        return model.fit_regularized(penalty)
    return model.fit(cov_type="robust" if name in common.KERNELS else "default", penalty=penalty)


def has_errors(res):
    """Whether to check intervals. That the elastic net refuses them is a use of its own."""
    return res.cov_type is not None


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
    area = integrate.trapezoid(at(res, "latency", grid), grid)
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


def draws(res):
    drawn = finite(res.get_prediction(ROWS[:1], "survival", TIMES).draws(5, 0))
    assert (np.diff(drawn, prepend=1, append=0) <= 1e-12).all() and (drawn.std(axis=0) > 0).all()


def errors(res, cov_type, **cov_kwds):
    if not has_errors(res):
        res.bootstrap(**cov_kwds)
    start = None if type(res.model).__name__ in common.KERNELS else res.params  # to save time
    other = res.model.fit(
        start, cov_type=cov_type, cov_kwds=cov_kwds, penalty=res._fit.settings.penalty
    )
    assert other.cov_type == cov_type
    assert_allclose(other.params, res.params, atol=1e-6)
    ours, theirs = (each.get_prediction(ROWS, "survival", 1).se for each in (res, other))
    assert (np.abs(np.log(finite(theirs / ours))) < np.log(4)).all()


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
    **{use.__name__: use for use in (curves, latency, cumhaz, hazard, rmst, mean, given)},
    **{use.__name__: use for use in (time_to_cure, margeff, draws, residuals, plot, save)},
    **{use.__name__: use for use in (profile, pool)},
    "errors": lambda res: finite(res.conf_int()) if len(res.params) else curves(res),
    "quantile": lambda res: quantile(res, "quantile", "latency"),
    "quantile_all": lambda res: quantile(res, "quantile_all", "survival"),
    "overall": lambda res: finite(predicted(res, "overall", TIMES)),
    "baseline": lambda res: finite(res.baseline(TIMES)),
    "robust": lambda res: errors(res, "robust"),
    "cluster": lambda res: errors(res, "cluster", groups="clinic"),
    "bootstrap": lambda res: errors(res, "bootstrap", nrep=6),
    "latency residuals": lambda res: finite(res.residuals("latency")),
    "schoenfeld": lambda res: finite(res.residuals("schoenfeld")),
    "posterior": lambda res: pvalues(res.posterior_uncured),
    "influence": lambda res: finite(res.get_influence().summary_frame()),
    "score": lambda res: pvalues(res.score(times=1)[["brier", "concordance"]]),
    "compare": lambda res: assert_allclose(cm.compare(res)["aic"], finite(res.aic)),
    "wald_test_terms": lambda res: pvalues(res.wald_test_terms().table["pvalue"]),
    "fit_test": lambda res: pvalues(res.fit_test(nrep=3).pvalue),
    "latency_test": lambda res: pvalues(res.latency_test(nrep=5).pvalue),
    "ph_test": lambda res: pvalues(res.ph_test().pvalue),
}


def causes(name, *features):
    """The words with which a class refuses the last of these features, after the others."""
    *others, last = features
    return [words for who, what, words in REFUSED if {name, *others} & {*who} and last in what]


ACCEPTS = {option: set(names) for option, (names, _) in OPTIONS.items()}
ACCEPTS |= {use: {name for name in MODELS if not causes(name, use)} for use in USES}


def partners(name, option):
    """The class's later options, and the uses, that make a pair with this option."""
    own = [other for other, (names, _) in OPTIONS.items() if name in names]
    for other in own[own.index(option) + 1 :]:
        if not OPTIONS[option][1].keys() & OPTIONS[other][1].keys():
            yield other
    for use in USES:
        if option == "elastic net" and use in ("robust", "cluster"):
            continue  # fit_regularized has no cov_type
        if use != "plot" or name == OPTIONS[option][0][0]:  # one plot for each option
            yield use


def attempt(name, first, second):
    if second in USES:
        USES[second](fitted(name, first))
    else:
        curves(fitted(name, first, second))


@pytest.mark.parametrize(("name", "first"), [(n, o) for o in OPTIONS for n in OPTIONS[o][0]])
def test_pairs(name, first):
    for second in partners(name, first):
        print(second)  # the last line of a failure's output names the pair
        if words := causes(name, first, second):
            refusals = (UnsupportedError, cm.CureDataError)
            with pytest.raises(refusals, match="|".join(map(re.escape, words))):
                attempt(name, first, second)
        else:
            attempt(name, first, second)


@pytest.mark.parametrize(
    ("name", "option"), [(n, o) for o in OPTIONS for n in MODELS if n not in ACCEPTS[o]]
)
def test_other_classes_refuse_an_option_by_name(name, option):
    words = {"elastic net": "fit_regularized", "intervals": "interval"}.get(option, option)
    with pytest.raises(
        (UnsupportedError, cm.CureDataError, TypeError),
        match="|".join([words, *OPTIONS[option][1]]),
    ):
        fitted(name, option)
