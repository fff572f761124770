"""Intervals and ph_test on data as people record them: in whole periods, or from a survey."""

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from studies import mean_and_error, percent, repeat, unless_cured

N, SAMPLES = 500, 1000
MODELS = {"Cox mixture": cm.CoxMixtureCure, "Promotion time": cm.PromotionTimeCure}
UNITS = {"months": 1 / 12, "quarters": 1 / 4, "years": 1.0}
SHAPE, SCALE, EFFECT = 1.3, 2.0, 0.7
HEADER = ["Intercept", "Incidence x", "Latency z", "Cure", "Survival", "Mean latency z"]


def _study(rng, name, size=N, unit=None, shapes=(SHAPE, SHAPE), rounded_up=False):
    """Times in years. Unequal shapes in the two arms make their hazards cross."""
    x, z = rng.normal(size=size), rng.integers(0, 2, size)
    if name == "Promotion time":
        share = rng.exponential(size=size) / np.exp(0.5 * x)
        hazard = -np.log1p(-share, where=share < 1, out=np.full(size, -np.inf))
    else:
        hazard = unless_cured(rng, 0.5 * x, rng.exponential(size=size))
    event = SCALE * (hazard * np.exp(-EFFECT * z)) ** (1 / np.take(shapes, z))
    limit = rng.uniform(1, 20, size)
    if unit and not rounded_up:
        limit = np.floor(limit / unit) * unit
    time = np.minimum(event, limit)
    if unit:
        time = np.ceil(time / unit - 1e-9) * unit
    return pd.DataFrame({"time": time, "status": event <= limit, "x": x, "z": z})


def _survey(rng, name):
    """A sample whose chances of selection depend on the outcome."""
    data = _study(rng, name, 3 * N)
    early = data["status"] & (data["time"] < 1)
    chance = np.where(data["status"], 0.3 + 0.2 * (data["x"] > 0) + 0.3 * early * data["z"], 0.2)
    return data.assign(weight=1 / chance)[rng.random(len(data)) < chance]


def _fit(name, data, **options):
    kind = {**MODELS, "Weibull mixture": cm.ParametricCure}[name]
    return kind.from_formula("Surv(time, status) ~ z | x", data, **options).fit()


def _covers(name, res):
    """Whether each interval holds the truth, and then the estimate of the latency effect."""
    effect = -EFFECT / SHAPE if name == "Weibull mixture" else EFFECT
    truth = pd.Series({"incidence_Intercept": 0, "incidence_x": 0.5, "latency_z": effect})
    limits = res.conf_int().loc[truth.index]
    covered = list((limits[0] <= truth) & (truth <= limits[1]))
    for failed, request in ((1, {}), (-np.expm1(-1), {"which": "survival", "times": SCALE})):
        value = np.exp(-failed) if name == "Promotion time" else 1 - special.expit(0) * failed
        lower, upper = res.get_prediction({"x": 0, "z": 0}, **request).conf_int().iloc[0]
        covered.append(lower <= value <= upper)
    return [*covered, res.params["latency_z"]]


def _cells(found):
    *covered, effect = np.array(found, dtype=float).T
    return [*map(percent, covered), mean_and_error(effect)]


def _tied_trial(rng, name, unit, ties, rounded_up):
    data = _study(rng, name, unit=UNITS[unit], rounded_up=rounded_up)
    return _covers(name, _fit(name, data, ties=ties))


def ties():
    cases = [(unit, "auto", False) for unit in UNITS]
    cases += [("years", "auto", True), ("years", "breslow", False)]
    yield table(
        "Coverage with tied times",
        f"""This is the coverage of 95% intervals in {SAMPLES:,} samples of {N} rows, flagged fits
        included. The latency is Weibull with shape {SHAPE} and scale {SCALE:g} years, a binary z
        has log hazard ratio {EFFECT}, and censoring is uniform from 1 to 20 years. An event is
        recorded at the end of its period, and a censored subject at the end of the last whole
        period. In the rows marked "rounded up", censoring too is recorded at the end of the period
        in which it fell, which overstates follow-up. A normal x acts on the incidence. Cure and
        survival at two years are for x = z = 0. The last column is the mean estimate of the log
        hazard ratio.""",
        ["Model", "Times in", "ties", *HEADER],
        [
            [name, unit + ", rounded up" * up, rule, *_cells(found)]
            for name in MODELS
            for unit, rule, up in cases
            for found in [repeat(_tied_trial, SAMPLES, name, unit, rule, up)]
        ],
    )


def _survey_trial(rng, name, weighted):
    options = {"weights": "weight", "weight_type": "sampling"} if weighted else {}
    return _covers(name, _fit(name, _survey(rng, name), **options))


def sampling_weights():
    cases = [(name, True) for name in (*MODELS, "Weibull mixture")] + [("Cox mixture", False)]
    yield table(
        "Coverage with sampling weights",
        f"""This is the coverage of 95% intervals in {SAMPLES:,} surveys, each drawn from {3 * N:,}
        subjects of the design above, with exact times. A censored subject is selected with chance
        0.2, and one with an event with chance 0.3 to 0.8, according to x, z and the time. The
        weight is the inverse of that chance. The Weibull coefficient acts on log time, and its true
        value is {-EFFECT / SHAPE:.3f}. The last row shows what ignoring the weights does.""",
        ["Model", "Weights", *HEADER],
        [
            [name, "sampling" if used else "none", *_cells(found)]
            for name, used in cases
            for found in [repeat(_survey_trial, SAMPLES, name, used)]
        ],
    )


def _ph_trial(rng, name, recorded, shapes):
    if recorded == "exact, from a survey":
        res = _fit(name, _survey(rng, name), weights="weight", weight_type="sampling")
    else:
        res = _fit(name, _study(rng, name, unit=UNITS.get(recorded), shapes=shapes))
    return res.ph_test().pvalue <= 0.05


def ph_test():
    rows = []
    for name in MODELS:
        for recorded in ("exact", "months", "years", "exact, from a survey"):
            level = percent(repeat(_ph_trial, SAMPLES, name, recorded, (SHAPE, SHAPE)))
            crossing = (
                [] if "survey" in recorded else repeat(_ph_trial, 500, name, recorded, (1.6, 1))
            )
            rows.append([name, recorded, level, percent(crossing) if crossing else ""])
    yield table(
        "ph_test",
        f"""``ph_test`` asks whether hazards are proportional. The designs are those of the tables
        on tied times and sampling weights. There are {SAMPLES:,} samples of a true model, and 500
        in which the Weibull shape is 1.6 in one arm and 1 in the other. Months and years are fitted
        by the discrete likelihood.""",
        ["Model", "Times", "Proportional hazards", "Crossing hazards"],
        rows,
    )
