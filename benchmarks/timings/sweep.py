"""How every public method grows with the rows, the levels, the strata and the times asked for."""

import ctypes
import gc
import os
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
from report import table

import curemodels as cm
from curemodels._errors import KeywordError, UnsupportedError
from timings.measuring import figure, in_fresh_process, peak_gigabytes
from timings.samples import TRIAL, study

COX, WEIBULL = cm.CoxMixtureCure, cm.ParametricCure
LIMIT = 15  # for ten times the size
TICK = 0.002  # seconds, below which a time is mostly noise


class Size(NamedTuple):
    rows: int = 2000
    levels: int = 10
    strata: int = 0
    times: int = 10


AXES = {
    "Rows": (Size(), Size(rows=20_000)),
    "Levels": (Size(), Size(levels=100)),
    "Strata": (Size(levels=0, strata=10), Size(levels=0, strata=100)),
    "Times": (Size(), Size(times=100)),
}


class Case:
    """Data of one size, and the fits to them of one model with one kind of errors."""

    def __init__(self, model, errors, at, folder):
        self.model, self.errors, self.path = model, errors, Path(folder) / "fit.cure"
        data, rng = study(at.rows), np.random.default_rng(1)
        n = len(data)
        death = rng.exponential(6, n)
        self.data = data.assign(
            g=np.arange(n) % min(at.levels or at.strata, n // 20),
            group=np.arange(n) % max(at.levels // 2, 2),  # over 50 groups are refused
            arm=rng.integers(2, size=n),
            w=rng.uniform(0.5, 2, n),
            age=rng.uniform(40, 70, n),
            year=2005.0,
            sex=rng.choice(["male", "female"], n),
            so_far=rng.uniform(0, 1, n),
            first=np.minimum(data["time"], death),
            cause=np.where(death < data["time"], 2, data["status"]),
        )
        self.few, self.some = self.data[:10], self.data[: n // 40]
        self.times = np.linspace(0.1, 2, at.times)
        self.live = self.data.drop(columns=["time", "status", "first", "cause"])
        self.factor = "strata(g)" if at.strata else "C(g)"
        self.terms = f"arm + z0 + {self.factor} | arm + x0"
        self.by_group = "Surv(time, status) ~ C(group)", self.data
        self.by_arm = "Surv(time, status) ~ C(arm)", self.data
        self.weights = {"weights": "w", "weight_type": "sampling"} if errors == "sampling" else {}

    def build(self, terms=None, response="time, status", **options):
        formula = f"Surv({response}) ~ {terms or self.terms}"
        return self.model.from_formula(formula, self.data, **self.weights, **options)

    def fit(self, *arguments, **options):
        keywords = {"cluster": {"groups": self.data.index // 4}, "bootstrap": {"nrep": 3}}
        kind = "robust" if self.weights else self.errors
        return self.build(*arguments, **options).fit(cov_type=kind, cov_kwds=keywords.get(kind))

    @cached_property
    def res(self):
        return self.fit()

    @cached_property
    def smaller(self):
        return self.fit(f"arm + {self.factor} | arm + x0")

    @cached_property
    def narrow(self):
        """Without the factor, so that the groups can grow while the coefficients do not."""
        return self.fit("arm + z0 | arm + x0")

    @cached_property
    def grouped(self):
        return self.fit("C(group) | x0")

    @cached_property
    def smooth(self):
        return self.fit(f"s(z0, k=5) + {self.factor} | x0")

    @cached_property
    def random(self):
        return self.fit("z0 + (1|g) | x0")

    @cached_property
    def changing(self):
        if self.model is WEIBULL:
            return self.fit(f"tvc(z0, df=1) + {self.factor} | x0", dist=cm.Spline(2))
        return self.fit(f"tvc(z0, cuts=[1]) + {self.factor} | x0")

    @cached_property
    def constant(self):
        return self.fit(f"z0 + {self.factor} | 1")

    @cached_property
    def visits(self):
        self.data["left"] = left = np.floor(4 * self.data["time"]) / 4
        self.data["right"] = np.where(self.data["status"], left + 0.25, np.inf)
        return self.fit("z0 | x0", "left, right, type='interval'")

    @cached_property
    def curve(self):
        times = np.linspace(0, 5, 10 * len(self.times))
        return {"time": times, "survival": 0.4 + 0.6 * np.exp(-times)}

    @cached_property
    def background(self):
        return cm.LifeTable(cm.simulate.population_rates(), year="year", by="sex").match()

    @cached_property
    def relative(self):
        return self.fit(background=self.background)

    @cached_property
    def causes(self):
        """Nobody escapes death, and a fit that sought their share would have no errors to time."""
        death = self.fit(f"arm + z0 + {self.factor}", "first, cause == 2", kind="standard")
        return {1: self.fit(response="first, cause == 1"), 2: death}

    @cached_property
    def competing(self):
        return cm.competing(self.causes)

    @cached_property
    def average(self):
        return cm.average([self.res, self.smaller], [0.5, 0.5])

    @cached_property
    def pool(self):
        return cm.pool([self.res, self.res])

    @cached_property
    def saved(self):
        self.res.save(path := self.path.with_name(f"{id(self)}.cure"))
        return path


# Each work is an expression in the attributes of a Case, so that its fits can be made before the
# clock starts. One that names `times` is also run at more of them.
CURVES = ("survival", "failure", "latency", "cumhaz", "hazard")
EVERY_ERROR = {
    "fit": ["fit()"],
    "summary, tests of coefficients": [
        "res.summary(), res.summary_frame(), res.conf_int(), res.cov_params()",
        "res.t_test('latency_z0'), res.wald_test('latency_z0'), res.f_test('latency_z0')",
        "res.wald_test_terms()",
    ],
    "get_prediction: cure, uncured": [
        "res.get_prediction(data, 'cure').se, res.get_prediction(data, 'uncured').se",
    ],
    "get_prediction: given": ["res.get_prediction(data, 'cure', given='so_far').se"],
    "get_prediction: horizon": [
        "res.get_prediction(few, 'failure', given='so_far', horizon=times).se",
    ],
    "get_prediction: curves": [f"res.get_prediction(few, '{w}', times).se" for w in CURVES],
    "get_prediction: rmst": ["res.get_prediction(few[:2], 'rmst', times[::5]).se"],
    "get_prediction: each row's survival": ["res.get_prediction(data, 'survival', 1).se"],
    "get_prediction: mean": ["res.get_prediction(some, 'mean').se"],
    "get_prediction: quantiles": [
        f"res.get_prediction(few, '{w}', q=times[::5] / 5).conf_int()"
        for w in ("quantile", "quantile_all", "time_to_cure")
    ],
    "simultaneous bands": [
        "res.get_prediction(few[:1], 'survival', times, simultaneous=True).conf_int()",
    ],
    "draws": ["res.get_prediction(few, 'survival', times).draws(5)"],
    "baseline": ["res.baseline()", "res.baseline(times)"],
    "get_margeff": [
        "res.get_margeff('arm').summary()",
        "res.get_margeff('arm', 'survival', times[::5]).summary()",
    ],
    "ph_test, tvc_test": ["res.ph_test()", "changing.tvc_test()"],
    "save, load": ["res.save(path), res.save(path, remove_data=True)", "cm.load(saved)"],
    "competing": ["cm.competing(causes).get_prediction(few, 'failure', times, cause=1).se"],
    "average": ["average.get_prediction(few, 'survival', times).se, average.summary()"],
    "pool": ["pool.get_prediction(few, 'survival', times).se, pool.summary()"],
}
TWO_ERRORS = {
    "get_prediction: each row's median": ["res.get_prediction(data, 'quantile').conf_int()"],
    "get_margeff: rmst": ["res.get_margeff('arm', 'rmst', 2, data=some).summary()"],
    "get_margeff: each level": ["res.get_margeff('g', 'survival', 1).summary()"],
    "get_margeff: by": ["narrow.get_margeff('arm', 'survival', 1, by='group').plot()"],
    "forecast": ["res.forecast(live, times[5::10], 'so_far')"],
    "latency_test": ["res.latency_test(10)"],
}
ONE_ERROR = {
    "fit_regularized, plot_path": ["build().fit_regularized([0.1, 0.01], cv=2).plot_path()"],
    "the model's likelihood": [
        *(f"res.model.{name}(res.params)" for name in ("loglike", "score", "hessian")),
        "res.model.loglikeobs(res.params), res.model.score_obs(res.params)",
        "isinstance(res.model, cm.CoxMixtureCure) and res.model.baseline(res.params)",
    ],
    "conf_int: profile": ["grouped.conf_int(method='profile')"],
    "predict": [f"res.predict(data, '{w}', times)" for w in ("survival", "rmst")],
    "life tables": [
        f"relative.get_prediction(few, '{w}', times).se"
        for w in ("expected", "overall", "life_expectancy", "years_lost")
    ],
    "overall": ["res.overall(background).get_prediction(few, 'survival', times).se"],
    "residuals": [
        "res.posterior_uncured, res.fittedvalues",
        *(f"res.residuals('{k}')" for k in ("cox_snell", "martingale", "deviance", "latency")),
        "res.residuals('schoenfeld')",
    ],
    "undetermined": ["visits.undetermined()"],
    "get_influence": ["res.get_influence().summary_frame()"],
    "bootstrap": ["res.bootstrap(3)"],
    "fit_test": ["res.fit_test(3).plot()"],
    "cure_test": ["constant.cure_test()"],
    "compare": ["cm.compare(res, smaller), res.compare_lr_test(smaller), res.llr_pvalue"],
    "score": ["res.score(data, times)", "res.score(data, given='so_far', horizon=times)"],
    "equation, summary_table": ["res.equation()", "cm.summary_table([res, smaller])"],
    "plot_survival": ["res.plot_survival(by='arm', times=times, at_risk=True)"],
    "plot_survival: adjusted": ["res.plot_survival(by='arm', times=times[::5], adjusted=True)"],
    "plot_survival: each level": ["narrow.plot_survival(by='group', times=times)"],
    "plot_cure": ["res.plot_cure('x0')"],
    "plot_baseline": ["res.plot_baseline()"],
    "plot_coefficients": ["res.plot_coefficients()"],
    "plot_calibration": ["res.plot_calibration(data, 1)"],
    "plot_diagnostics": ["res.plot_diagnostics()"],
    "plot_residuals": ["res.plot_residuals('martingale', 'z0')"],
    "plot_influence": ["res.plot_influence()"],
    "plot_probability": ["res.plot_probability()"],
    "plot_effect": ["smooth.plot_effect('z0'), smooth.smooths"],
    "plot_random_effects": ["random.plot_random_effects(), random.random_sd"],
    "plot_compare": ["cm.plot_compare(res, smaller, by='arm', times=times)"],
    "competing: averages, forecast, score": [
        "competing.get_margeff('arm', 'failure', times[5::10], cause=1, data=some).se",
        "competing.forecast(live[: len(some)], times[5::10], cause=1)",
        "competing.score(some, times[::5], cause=1), competing.summary()",
    ],
    "plot_incidence": ["competing.plot_incidence(few[:1], times=times)"],
    "simulate.from_fit": ["cm.simulate.from_fit(res)"],
}
NO_FIT = {
    "check_follow_up": ["cm.check_follow_up(*by_group, **weights)"],
    "covariate_test": ["cm.covariate_test('Surv(time, status) ~ x0 + C(g)', data, 100)"],
    "plot_km": ["cm.plot_km(*by_group, **weights)", "cm.plot_km(*by_arm, which='hazard')"],
    "cumulative_incidence": [
        "cm.cumulative_incidence('Surv(first, cause) ~ C(group)', data, times=times, **weights)",
    ],
    "net_survival": ["cm.net_survival(*by_group, background, times, **weights)"],
    "reconstruct": ["cm.reconstruct(curve, len(data)).summary(), times"],
    "Trial": ["cm.Trial().events(len(data), times), cm.Trial().simulate(len(data))"],
}
# A parametric sandwich is one matrix, so that robust and sampling errors cost what clusters do.
PLAN = {
    (COX, "nonrobust"): EVERY_ERROR | TWO_ERRORS | ONE_ERROR | NO_FIT,
    (COX, "robust"): EVERY_ERROR,
    (COX, "cluster"): EVERY_ERROR | TWO_ERRORS,
    (COX, "sampling"): EVERY_ERROR
    | {k: NO_FIT[k] for k in ("check_follow_up", "cumulative_incidence")},
    (COX, "bootstrap"): EVERY_ERROR,
    (WEIBULL, "nonrobust"): EVERY_ERROR | TWO_ERRORS | ONE_ERROR,
    (WEIBULL, "cluster"): EVERY_ERROR,
    (WEIBULL, "bootstrap"): EVERY_ERROR,
}


def clock(work, case):
    """CPU-seconds, and the megabytes that the work adds to the process at its peak."""
    code = compile(work, "work", "eval")
    names = {name: getattr(case, name) for name in code.co_names if name in dir(case)}
    gc.collect(1)
    with suppress(OSError, AttributeError, TypeError):  # on Linux, count the peak afresh
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    before, start = peak_gigabytes(), time.process_time()
    eval(code, {"cm": cm, **names})
    taken = time.process_time() - start
    plt.close("all")
    return taken, 1000 * (peak_gigabytes() - before)


def _clocked(work, cases):
    """By size, the `clock` of a work. A size or a model that refuses it is left out."""
    found = {}
    for axis, sizes in AXES.items():
        if axis == "Times" and "times" not in work:
            continue
        with suppress(UnsupportedError, KeywordError):
            for at in sizes:
                if at in cases and at not in found:
                    found[at] = clock(work, cases[at])
    return found


def measure(model, errors):
    """By method, a list of each axis's growth, the larger size's seconds and its megabytes."""
    warnings.simplefilter("ignore")  # small levels and three replicates raise many doubts
    gc.disable()  # a full collection would cost whichever work it fell on a tenth of a second
    sizes = AXES["Times"] if TRIAL in os.environ else {at for two in AXES.values() for at in two}
    growths = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        cases = {at: Case(model, errors, at, folder) for at in sizes}
        plain = {at: case for at, case in cases.items() if not at.strata}
        for name, works in PLAN[model, errors].items():
            for work in works:
                found = _clocked(work, cases if model is COX and name not in NO_FIT else plain)
                growths[name] += [
                    (axis, found[large][0] / max(found[small][0], TICK), *found[large])
                    for axis, (small, large) in AXES.items()
                    if large in found
                ]
    return growths


def sweep():
    growths = defaultdict(list)
    # A BLAS thread that waits counts as CPU time, and only large arrays start one.
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    for model, errors in PLAN:
        with mock.patch.dict(os.environ, one_thread):
            measured = in_fresh_process(measure, model, errors)
        for name, found in measured.items():
            growths[name] += [(*each, f"{model.__name__}, {errors}") for each in found]
    rows, steep = [], []
    for name, found in growths.items():
        if not found and TRIAL not in os.environ:
            raise RuntimeError(f"Every model refused {name}.")
        worst = {axis: (growth, *rest) for axis, growth, *rest in sorted(found)}
        cells = [f"{worst[axis][0]:.1f}" if axis in worst else "" for axis in AXES]
        most = [max((each[k] for each in found), default=0) for k in (2, 3)]
        rows.append([name, *cells, figure(most[0]), f"{most[1]:.0f}"])
        steep += [f"{name} ({a.lower()}; {w[-1]})" for a, w in worst.items() if w[0] > LIMIT]
    yield table(
        "The growth of every method",
        f"""Each figure is how many times the CPU time grows from 2,000 rows to 20,000, from 10
        levels of a latency factor to 100, from 10 strata to 100, or at ten times the times asked
        for. Groups, and the levels of a profile, go from 5 to 50. It is the worst of one run each
        of the Cox and Weibull mixtures, with model-based errors and, where they matter, robust,
        cluster and bootstrap errors and sampling weights. Resampling takes a few replicates.
        Fixed costs keep most figures below 10, and a time under {TICK * 1000:.0f} ms counts as
        that. The last columns have the longest run, and the most memory that a run added to the
        process.""",
        ["", *AXES, "Seconds", "Peak MB"],
        rows,
        f"These grow more than {LIMIT} times: {'; '.join(steep)}." if steep else "",
    )
