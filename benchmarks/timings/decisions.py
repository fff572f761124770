"""What the step after the fit costs."""

from functools import partial

import numpy as np
from report import table

import curemodels as cm
from timings.measuring import RATIO_HEADER, in_fresh_process, peak_gigabytes, ratio_row, seconds
from timings.samples import BOTH, X, Z, fit, study


def _forecast(name, n):
    data, rng = study(n), np.random.default_rng(1)
    whole = partial(fit, getattr(cm, name), BOTH, data)
    one_fit, res = seconds(whole), whole()
    book = data[X + Z].assign(
        age=rng.uniform(0, 2, len(data)), balance=rng.lognormal(size=len(data))
    )
    work = partial(res.forecast, book, np.arange(1, 13) / 12, "age", "balance")
    return seconds(work), one_fit, peak_gigabytes()


def forecast_time(n=1_000_000):
    rows = []
    for name in ("CoxMixtureCure", "ParametricCure"):
        ours, one_fit, peak = in_fresh_process(_forecast, name, n)
        rows.append([*ratio_row(name, ours, "one fit", one_fit), f"{peak:.2f}"])
    yield table(
        "A forecast",
        f"""The book has {n:,} rows with 5 + 5 covariates, each with its own age and balance, and
        the forecast is at 12 horizons. The peak of memory includes the data and the fit.""",
        [*RATIO_HEADER, "Peak GB"],
        rows,
    )


def _incidence(n):
    """The seconds for one Cox mixture fit, and for joining two and averaging an incidence."""
    data = study(n)
    death = np.random.default_rng(1).exponential(10 * np.exp(data["x0"] / 2))
    died, time = death < data["time"], np.minimum(death, data["time"])
    data = data.assign(time=time, status=data["status"] * ~died)
    whole = partial(fit, cm.CoxMixtureCure, BOTH, data)
    other = fit(cm.CoxMixtureCure, " + ".join(X), data.assign(status=died), {"kind": "standard"})
    fits, times = {"relapse": whole(), "death": other}, np.linspace(0.3, 3, 10)
    average = lambda: cm.competing(fits).get_margeff(None, "failure", times, cause="relapse")  # noqa: E731
    return seconds(whole), seconds(average)


def competing_time(n=100_000):
    (one_fit, ours), (_, smaller) = _incidence(n), _incidence(n // 10)
    yield table(
        "Competing causes",
        f"""A Cox mixture with 5 + 5 covariates is joined to Cox's model with 5, on {n:,} rows
        without ties. The time is that of joining them, and of the average incidence at ten times
        with its interval.""",
        RATIO_HEADER,
        [
            ratio_row("Average incidence", ours, "one Cox mixture fit", one_fit),
            ratio_row("Average incidence", ours, "a tenth of the rows", smaller),
        ],
    )


_ARMS = "Surv(time / 365.25, status) ~ rx"


def _appraise(rows, population):
    families = [
        "exponential",
        "weibull",
        "lognormal",
        "loglogistic",
        "gamma",
        "gengamma",
        "gompertz",
    ]
    relative = {"background": population}
    kinds = {"standard": {}, "mixture": relative, "promotion": relative}
    fits = [
        cm.ParametricCure.from_formula(_ARMS, rows, dist=dist, kind=kind, **options).fit()
        for dist in families
        for kind, options in kinds.items()
    ]
    cm.compare(*fits)
    mean = cm.average(fits).overall(population)
    mean.get_margeff("rx", "life_expectancy", discount=0.035).draws(1000)


def appraisal_time():
    rows = cm.datasets.load_colon_deaths().query("rx != 'Lev'")[:600]
    rates = cm.LifeTable(cm.simulate.population_rates(), year="year", by="sex")
    population = rates.match(60, 2005, by={"sex": {"male": 0.5, "female": 0.5}})
    ours = seconds(lambda: _appraise(rows, population))
    one = seconds(lambda: cm.ParametricCure.from_formula(_ARMS, rows).fit())
    yield table(
        "An appraisal",
        """Seven families in three kinds are fitted to 600 rows of two arms, ranked, averaged and
        held to the population's mortality. Each arm's discounted life expectancy gets its interval
        and 1,000 draws.""",
        RATIO_HEADER,
        [ratio_row("The whole analysis", ours, "one Weibull mixture", one)],
    )


def trial_time():
    colon = cm.datasets.load_colon()
    one = seconds(lambda: fit(cm.CoxMixtureCure, "rx + node4", colon))
    design = {"cure": (0.3, 0.45), "hazard_ratio": 0.8, "follow_up": 6, "dropout": 0.05}
    rows = []
    for test in ("logrank", "cure"):
        ours = seconds(lambda test=test: cm.Trial(**design).sample_size(test=test))
        rows.append(ratio_row(f"``test={test!r}``", ours, "one fit of the colon trial", one))
    yield table(
        "A sample size", "The time includes the checks behind its warnings.", RATIO_HEADER, rows
    )
