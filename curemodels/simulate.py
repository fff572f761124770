"""Samples from the designs of the five papers, a registry and a bank, and draws from a fit.

Each design returns a DataFrame with the outcome and the covariates. Its ``attrs`` hold the
``formula`` to fit and the true ``params``. ``rng`` is a seed or a NumPy generator.
"""

import numpy as _np
import pandas as _pd
from scipy import special as _special

from curemodels._errors import check_choice as _check_choice
from curemodels._types import Seed as _Seed
from curemodels.base.results import CureResults as _CureResults
from curemodels.estimation.core import Array as _Array
from curemodels.prediction.redraw import redraw as _redraw

__all__ = [
    "additive_mixture",
    "cox_mixture",
    "from_fit",
    "kernel_mixture",
    "loans",
    "population_rates",
    "promotion_time",
    "registry",
    "single_index",
]


def _study(
    event: _Array, censoring: _Array, terms: str, params: dict[str, float], **covariates: _Array
) -> _pd.DataFrame:
    """The censored outcomes and the covariates, with the formula and the true parameters."""
    outcome = {"time": _np.minimum(event, censoring), "status": (event <= censoring).astype(int)}
    frame = _pd.DataFrame({**outcome, **covariates})
    frame.attrs.update(formula=f"Surv(time, status) ~ {terms}", params=params)
    return frame


def _unless_cured(rng: _np.random.Generator, uncured: _Array, times: _Array) -> _Array:
    return _np.where(rng.random(len(times)) < uncured, times, _np.inf)


def promotion_time(
    n: int = 200,
    *,
    alpha: float = 0.9162,
    censoring_rate: float = 0.72,
    baseline: str = "exponential",
    rng: _Seed = 0,
) -> _pd.DataFrame:
    """The design of Portier, El Ghouch and Van Keilegom (2017, section 7).

    Parameters
    ----------
    n : int
        The number of rows.
    alpha : float
        ``z1`` is uniform on [alpha, alpha + 1] and ``z2`` is 0 or 1. The default cures 20%.
    censoring_rate : float
        The rate of exponential censoring. The default censors 40%.
    baseline : {"exponential", "uniform"}
        The promotion time distribution: the paper's case 1 or 2.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
    """
    _check_choice("baseline", baseline, ("exponential", "uniform"))
    rng = _np.random.default_rng(rng)
    z1, z2 = rng.uniform(alpha, alpha + 1, n), rng.integers(0, 2, n)
    share = rng.exponential(size=n) / _np.exp(3 - 2 * z1 + z2)
    event = _np.full(n, _np.inf)
    event[share < 1] = share[share < 1] if baseline == "uniform" else -_np.log1p(-share[share < 1])
    params = {"incidence_Intercept": 3.0, "incidence_z1": -2.0, "incidence_z2": 1.0}
    return _study(event, rng.exponential(1 / censoring_rate, n), "z1 + z2", params, z1=z1, z2=z2)


def cox_mixture(n: int = 300, *, follow_up: float = 4.0, rng: _Seed = 0) -> _pd.DataFrame:
    """The design of Sugimoto and Hamasaki (2006, section 6).

    Two equal groups have 38% and 50% cured, and the baseline hazard is 1.

    Parameters
    ----------
    n : int
        The number of rows.
    follow_up : float
        Censoring is uniform up to this time. The paper's 4 is too short to show a plateau.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
    """
    rng = _np.random.default_rng(rng)
    group, beta = _np.arange(n) % 2, float(0.5 * _np.log(0.5))
    latency = rng.exponential(size=n) / _np.exp(beta * group)
    event = _unless_cured(rng, _special.expit(0.5 - 0.5 * group), latency)
    params = {"incidence_Intercept": 0.5, "incidence_group": -0.5, "latency_group": beta}
    return _study(event, rng.uniform(0, follow_up, n), "group", params, group=group)


def additive_mixture(
    n: int = 200, *, setting: str = "I", follow_up: float = 3.0, link: str = "logit", rng: _Seed = 0
) -> _pd.DataFrame:
    """The designs of Han, He, Sun, Song and Xu (2021, section 6).

    The hazard of the uncured is 2t + 0.5 z, where ``z`` is 0 or 1.

    Parameters
    ----------
    n : int
        The number of rows.
    setting : {"I", "II"}
        The incidence coefficient of ``z`` is -1 or -0.5.
    follow_up : float
        Censoring is uniform up to this time: 3 or 5 in the paper.
    link : {"logit", "probit"}
        The true incidence link: the paper's simulation 1 or 2.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
    """
    _check_choice("setting", setting, ("I", "II"))
    _check_choice("link", link, ("logit", "probit"))
    rng = _np.random.default_rng(rng)
    z, slope = rng.integers(0, 2, n), -1.0 if setting == "I" else -0.5
    latency = _np.sqrt(z / 16 + rng.exponential(size=n)) - z / 4
    uncured = (_special.expit if link == "logit" else _special.ndtr)(1 + slope * z)
    params = {"incidence_Intercept": 1.0, "incidence_z": slope, "latency_z": 0.5}
    event = _unless_cured(rng, uncured, latency)
    return _study(event, rng.uniform(0, follow_up, n), "z", params, z=z)


def kernel_mixture(
    n: int = 300, *, cure: float = 0.2, gamma2: float = 0.0, rng: _Seed = 0
) -> _pd.DataFrame:
    """The design of Patilea and Van Keilegom (preprint, section 5).

    ``x`` is uniform on [-1, 1]. The uncured are exponential with rate
    exp(0.5 + 0.5 x + gamma2 / (1 + 2 x**2)), and all fail by a fixed time.

    Parameters
    ----------
    n : int
        The number of rows.
    cure : {0.2, 0.3}
        The average cure fraction.
    gamma2 : float
        Zero gives a Cox model for the uncured; the paper also uses 1 and 2.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
    """
    if cure not in (0.2, 0.3):
        raise ValueError(f"cure must be 0.2 or 0.3, not {cure!r}.")
    intercept, mean_censoring = (1.75, 1.65) if cure == 0.2 else (1.1, 1.45)
    rng = _np.random.default_rng(rng)

    def mean(x: _Array) -> _Array:
        return _np.exp(-(0.5 + 0.5 * x + gamma2 / (1 + 2 * x**2)))

    x = rng.uniform(-1, 1, n)
    end = -_np.log(0.03) * mean(_np.linspace(-0.999, 0.999, 1000)).mean()
    latency = _np.minimum(rng.exponential(mean(x)), end)
    event = _unless_cured(rng, _special.expit(intercept + 2 * x), latency)
    params = {"incidence_Intercept": intercept, "incidence_x": 2.0}
    return _study(event, rng.exponential(mean_censoring, n), "x", params, x=x)


def single_index(n: int = 200, *, censoring: float = 0.4, rng: _Seed = 0) -> _pd.DataFrame:
    """The design of Li and Patilea (2015, section VI.1).

    The time is 5 (x1 + x2 + x3)**2 plus normal noise, so it may be negative. Nobody is cured.

    Parameters
    ----------
    n : int
        The number of rows.
    censoring : {0.4, 0.8}
        The share of rows that are censored, roughly.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
    """
    if censoring not in (0.4, 0.8):
        raise ValueError(f"censoring must be 0.4 or 0.8, not {censoring!r}.")
    rng = _np.random.default_rng(rng)
    x1, noise = rng.normal(size=(2, n))
    x2, x3 = 0.2 * x1 + _np.sqrt(0.96) * noise, rng.binomial(1, 0.4, n)
    index, spread = x1 + x2 + x3, 20.3 if censoring == 0.4 else 5.8
    limit = spread * rng.random(n) * _np.exp(_np.sqrt(_np.abs(index) / 5)) - 3
    params = {"index_x1": 1.0, "index_x2": 1.0, "index_x3": 1.0}
    event = 5 * index**2 + rng.normal(size=n)
    return _study(event, limit, "x1 + x2 + x3", params, x1=x1, x2=x2, x3=x3)


def _gompertz(age: _Array, year: _Array, is_male: _Array) -> _Array:
    return _np.exp(-10.4 + 0.095 * age - 0.015 * (year - 2000) + 0.45 * is_male)


def population_rates() -> _pd.DataFrame:
    """The made-up life table of `registry`. It describes no real population.

    The yearly hazard is exp(-10.4 + 0.095 age - 0.015 (year - 2000)), and exp(0.45) times that for
    men.

    Returns
    -------
    DataFrame
        The ``rate`` for each ``sex``, ``age`` from 0 to 109 and ``year`` from 2000 to 2019.
    """
    is_male, age, year = _np.mgrid[:2, :110, 2000:2020].reshape(3, -1)
    sex, rate = _np.where(is_male, "male", "female"), _gompertz(age, year, is_male)
    return _pd.DataFrame({"sex": sex, "age": age, "year": year, "rate": rate})


def registry(n: int = 5000, *, rng: _Seed = 0) -> _pd.DataFrame:
    """A cancer registry whose patients also die of other causes, at `population_rates`.

    Patients aged 40 to 85 are diagnosed from 2000 to 2015 and followed to the start of 2020.
    73% of those with local disease are cured, and 27% of those whose disease has spread. The
    disease kills the others at Weibull times, with shape 1.2 and a scale of 2.2 or 1.3 years.

    Parameters
    ----------
    n : int
        The number of rows.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
        ``time`` in years, ``status`` for death of any cause, ``stage``, ``sex``, and the exact
        ``age`` and decimal ``year`` at diagnosis.
    """
    rng = _np.random.default_rng(rng)
    age, year = rng.uniform(40, 85, n), rng.uniform(2000, 2015, n)
    is_male, spread = rng.random(n) < 0.5, rng.random(n) < 0.4
    latency = rng.weibull(1.2, n) * _np.exp(0.8 - 0.5 * spread)
    death = _unless_cured(rng, _special.expit(2 * spread - 1), latency)
    now = _np.zeros(n)
    while (now < 20).any():  # from each birthday or new year to the next
        whole_age, whole_year = _np.floor([age + now + 1e-9, year + now + 1e-9])
        other = now + rng.exponential(1 / _gompertz(whole_age, whole_year, is_male))
        now = _np.minimum(whole_age - age, whole_year - year) + 1
        death = _np.where(other < now, _np.minimum(death, other), death)
    params = {
        "incidence_Intercept": -1.0,
        "incidence_stage[T.spread]": 2.0,
        "latency_Intercept": 0.8,
        "latency_stage[T.spread]": -0.5,
        "log_shape": float(_np.log(1.2)),
    }
    stage, sex = _np.where(spread, "spread", "local"), _np.where(is_male, "male", "female")
    return _study(death, 2020 - year, "stage", params, stage=stage, sex=sex, age=age, year=year)


def loans(
    n: int = 2000,
    *,
    late: float = 0.4,
    layoffs: float = 0.2,
    regions: int = 3,
    rate: float = 0.0,
    rng: _Seed = 0,
    history: bool = False,
) -> _pd.DataFrame:
    """Loans as episodes, with late entry and strata. Fit them with ``subject="loan"``.

    The log odds that a loan will ever default are 0.5 - secured. Those that will have the
    baseline exp(t / s) - 1, where s runs from 2 to 4 years over the regions, and the relative risk
    exp(0.7 jobless - 0.4 score). Each is followed for up to 14 years from its entry.

    Parameters
    ----------
    n : int
        The number of loans that are seen.
    late : float
        The share of loans that are bought at an age of up to 3 years. Those that default before
        then are never seen.
    layoffs : float
        The yearly rate at which borrowers become jobless, for good, once their loan is seen.
    regions : int
        The number of strata.
    rate : float
        As in `OddsMixtureCure`. At 0 the hazards are proportional.
    rng : int or numpy.random.Generator
        The seed.
    history : bool
        Start each loan's first episode at 0, and add the column ``seen_from``, its age when it was
        bought. Fit these with ``entry="seen_from"``.

    Returns
    -------
    DataFrame
        One or two rows for each ``loan``: ``start`` and ``stop`` in years since it was made,
        ``default``, ``jobless``, ``score``, ``secured`` and ``region``.
    """
    if not (0 <= late <= 1 and layoffs >= 0 and rate >= 0 and regions >= 1):
        raise ValueError(
            "late must lie from 0 to 1, layoffs and rate be at least 0, and regions at least 1."
        )
    rng = _np.random.default_rng(rng)
    size = 4 * n + 100  # so that n are left after the early defaults
    score, secured = rng.normal(size=size), rng.integers(0, 2, size)
    region = rng.integers(0, regions, size)
    scale = _np.linspace(2, 4, regions)[region]
    entry = rng.uniform(0, 3, size) * (rng.random(size) < late)
    layoff = entry + (rng.exponential(1 / layoffs, size) if layoffs else _np.inf)
    hazard = rng.exponential(size=size)
    level = (_np.expm1(rate * hazard) / rate if rate else hazard) * _np.exp(0.4 * score)
    before = _np.minimum(level, _np.expm1(_np.minimum(layoff / scale, 700)))
    latency = scale * _np.log1p(before + (level - before) * _np.exp(-0.7))
    event = _unless_cured(rng, _special.expit(0.5 - secured), latency)
    end = entry + rng.uniform(0, 14, size)
    stop, default = _np.minimum(event, end), (event <= end).astype(int)
    seen = _np.flatnonzero(event > entry)[:n]
    loan = _np.repeat(_np.arange(n), 1 + (layoff < stop)[seen])
    row, jobless = seen[loan], _np.diff(loan, prepend=-1) == 0
    is_last = _np.diff(loan, append=n) != 0
    columns = {
        "loan": loan + 1,
        "start": _np.where(jobless, layoff[row], entry[row]),
        "stop": _np.where(is_last, stop[row], layoff[row]),
        "default": default[row] * is_last,
        "jobless": jobless.astype(int),
        "score": score[row],
        "secured": secured[row],
        "region": region[row] + 1,
    }
    frame = _pd.DataFrame(columns)
    if history:
        frame = frame.assign(start=frame["start"].where(jobless, 0.0), seen_from=entry[row])
    params = {"incidence_Intercept": 0.5, "incidence_secured": -1.0}
    params |= {"latency_jobless": 0.7} if layoffs else {}
    terms = "jobless + score" if layoffs else "score"
    terms += " + strata(region)" if regions > 1 else ""
    formula = f"Surv(start, stop, default) ~ {terms} | secured"
    frame.attrs.update(formula=formula, params={**params, "latency_score": -0.4})
    return frame


def from_fit(results: _CureResults, *, rng: _Seed = 0) -> _pd.DataFrame:
    """New outcomes for the rows of a fit, drawn from that fit.

    A censored row keeps its censoring time, and the others draw a later one from the
    Kaplan-Meier curve of censoring.

    Parameters
    ----------
    results : CureResults
        A fit to right-censored outcomes.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
        ``time`` and ``status``, indexed like the rows used.
    """
    fit = results._fit
    fit.require("simulation", "A simulated outcome")
    sample = fit.rows
    time, event = _redraw(fit, sample, _np.random.default_rng(rng))
    outcome = {"time": sample.unsort(time), "status": sample.unsort(event).astype(int)}
    return _pd.DataFrame(outcome, fit.study.data.index)
