"""Do the intervals of relative survival cover, in a registry with deaths of other causes?"""

import numpy as np
from report import table
from scipy import special

import curemodels as cm
from studies import mean_and_error, percent, repeat, statistic_and_error

SAMPLES, N, TIMES = 1000, 2000, [5, 10]
STAGES = {"local": 0, "spread": 1}
NAMES = ["Cure", "Net survival at 5, model", *(f"Net survival at {t}, Pohar Perme" for t in TIMES)]


def _cure(spread):
    return special.expit(1 - 2 * spread)


def _net(times, spread):
    uncured = np.exp(-((np.asarray(times) / np.exp(0.8 - 0.5 * spread)) ** 1.2))
    return _cure(spread) + (1 - _cure(spread)) * uncured


def _years_lost(data, rates, step=0.002):
    """Each stage's true mean over these patients, by the midpoint rule and not by the package."""
    grid, times = rates["rate"].to_numpy().reshape(2, 110, 20), np.arange(step / 2, 80, step)
    age, year = ((data[name].to_numpy()[:, None] + times).astype(int) for name in ("age", "year"))
    is_male = (data["sex"] == "male").to_numpy(dtype=int)[:, None]
    met = step * grid[is_male, age.clip(0, 109), (year - 2000).clip(0, 19)]
    expected = np.exp(met / 2 - met.cumsum(axis=1)).mean(axis=0)
    return [step * expected @ (1 - _net(times, spread)) for spread in STAGES.values()]


def _trial(rng, background, standard, lost):
    data = cm.simulate.registry(N, rng=rng)
    formula = data.attrs["formula"]
    res = cm.ParametricCure.from_formula(formula, data, background=background).fit()
    net = cm.net_survival(formula, data, background, TIMES).to_numpy().reshape(2, -1, 4)
    stages, spread = {"stage": list(STAGES)}, np.array(list(STAGES.values()))
    found = [
        (res.get_prediction(stages).summary_frame(), _cure(spread)),
        (res.get_prediction(stages, "survival", 5).summary_frame(), _net(5, spread)),
        *((net[:, j], _net(time, spread)) for j, time in enumerate(TIMES)),
        (res.get_margeff("stage", "years_lost", data=standard).summary_frame()[:2], lost),
    ]
    return np.vstack([np.column_stack([truth, limits]) for limits, truth in found])


def _error_over_spread(found):
    return found[:, 0].mean() / found[:, 1].std()


def intervals():
    rates = cm.simulate.population_rates()
    background = cm.LifeTable(rates, year="year", by="sex").match()
    standard = cm.simulate.registry(100)
    trials = repeat(_trial, SAMPLES, background, standard, _years_lost(standard, rates))
    results = np.transpose(trials, (1, 2, 0))
    labels = [(name, stage) for name in (*NAMES, "Mean years lost") for stage in STAGES]
    rows = [
        [
            *label,
            f"{truth.mean():.3f}",
            mean_and_error(value - truth, 4),
            statistic_and_error(_error_over_spread, np.column_stack([se, value - truth]), 2),
            percent((lower <= truth) & (truth <= upper)),
        ]
        for label, (truth, value, se, lower, upper) in zip(labels, results, strict=True)
    ]
    yield table(
        "Life tables: a simulated registry",
        f"""A Weibull mixture is fitted, with the true life table, to each of {SAMPLES:,} samples of
        {N:,} patients from ``simulate.registry``. Pohar Perme's estimator, ``net_survival``, needs
        no model. Times are in years. Mean years lost is the average of ``get_margeff`` over a fixed
        set of 100 patients. "Error / spread" is the mean standard error over the standard deviation
        of the estimates, and is ideally 1. Coverage is of 95% intervals.""",
        ["", "Stage", "Truth", "Bias", "Error / spread", "Coverage"],
        rows,
    )
