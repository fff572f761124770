"""Do Firth's intervals cover in small samples, and pooled ones when a covariate has gaps?"""

import numpy as np
from report import table
from scipy import special

import curemodels as cm
from studies import censor, percent, repeat, unless_cured

SMALL_SAMPLES, SMALL_N = 500, 50
GAP_SAMPLES, GAP_N, IMPUTATIONS = 1000, 400, 10
FORMULA = "Surv(time, status) ~ x | arm + x"
TRUE = {"incidence_Intercept": 0.0, "incidence_arm": 1.5, "incidence_x": 0.5, "latency_x": 0.5}
HEADER = ["Intercept", "Arm", "x, incidence", "x, latency"]
MODELS = {
    "Cox mixture": cm.CoxMixtureCure,
    "Odds mixture": cm.OddsMixtureCure,
    "Promotion time": cm.PromotionTimeCure,
    "Weibull mixture": cm.ParametricCure,
}


def _sample(rng, n, kind):
    """Rows drawn from the model's own law, and its coefficients."""
    arm, x, true = np.arange(n) % 2, rng.normal(size=n), np.array(list(TRUE.values()))
    predictor, hazard = true[0] + true[1] * arm + true[2] * x, rng.exponential(size=n)
    if kind is cm.PromotionTimeCure:
        share = hazard / np.exp(predictor)
        times = np.where(share < 1, -np.log1p(-np.minimum(share, 1 - 1e-12)), np.inf)
    else:
        level = np.expm1(np.minimum(hazard, 700)) if kind is cm.OddsMixtureCure else hazard
        times = unless_cured(rng, predictor, level)
    times = times / np.exp(true[3] * x)
    if kind is cm.OddsMixtureCure:  # exponential at x = 0, as in the others
        times = np.log1p(times)
    if kind is cm.ParametricCure:  # a log time ratio
        true[3] *= -1
    return censor(rng, times, 12, arm=arm, x=x), true


def _covers(limits, true):
    lower, upper = np.asarray(limits).T
    return (lower <= true) & (true <= upper)


def _small_trial(rng, kind):
    data, true = _sample(rng, SMALL_N, kind)
    model = kind.from_formula(FORMULA, data)
    plain, res = model.fit(cov_type=None), model.fit(penalty="firth")
    limits = res.conf_int().loc[list(TRUE)]
    return [not plain.converged, not res.converged, *_covers(limits, true)]


def firth():
    rows = []
    for name, kind in MODELS.items():
        plain, failed, *covered = np.transpose(repeat(_small_trial, SMALL_SAMPLES, kind))
        rows.append([name, int(plain.sum()), int(failed.sum()), *map(percent, covered)])
    yield table(
        "Firth's penalty",
        f"""This is the coverage of 95% profile-likelihood intervals in {SMALL_SAMPLES} samples of
        {SMALL_N} rows from each model. The incidence has the predictor 1.5 arm + 0.5 x, with two
        equal arms and a normal x, which also has a slope of 0.5 in the latency. The baseline is
        exponential with mean 1, and censoring is uniform up to 12. A fit fails if an estimate is
        infinite or it does not converge for another reason, and then counts as a miss.""",
        ["", "Plain fits failed", "Firth fits failed", *HEADER],
        rows,
    )


def _imputations(rng, data, has_product):
    """Draws of x from a Bayesian linear regression on the arm, the event and Nelson-Aalen's."""
    by_time = data.sort_values("time")
    hazard = (by_time["status"] / np.arange(len(data), 0, -1)).cumsum().sort_index()
    design = np.column_stack([np.ones(len(data)), data["arm"], data["status"], hazard])
    if has_product:
        design = np.column_stack([design, data["status"] * hazard])
    seen, x = data["x"].notna().to_numpy(), data["x"].to_numpy()
    inverse = np.linalg.inv(design[seen].T @ design[seen])
    slopes = inverse @ design[seen].T @ x[seen]
    squares = np.sum((x[seen] - design[seen] @ slopes) ** 2)
    for _ in range(IMPUTATIONS):
        variance = squares / rng.chisquare(seen.sum() - len(slopes))
        mean = design @ rng.multivariate_normal(slopes, variance * inverse)
        yield data.assign(x=np.where(seen, x, rng.normal(mean, np.sqrt(variance))))


def _gap_trial(rng):
    data, true = _sample(rng, GAP_N, cm.CoxMixtureCure)
    is_lost = rng.random(GAP_N) < special.expit(-1.75 + data["status"] + 0.5 * data["arm"])
    gaps = data.assign(x=data["x"].mask(is_lost))

    def fit(rows):
        return cm.CoxMixtureCure.from_formula(FORMULA, rows).fit()

    def covered(res):
        cure = res.get_prediction({"arm": [0], "x": [0]}).summary_frame().iloc[:, 2:]
        return _covers(np.vstack([res.conf_int().loc[list(TRUE)], cure]), [*true, 0.5])

    pooled = [cm.pool(map(fit, _imputations(rng, gaps, product))) for product in (True, False)]
    return is_lost.mean(), [covered(res) for res in (fit(data), fit(gaps), *pooled)]


def imputation():
    lost, covered = zip(*repeat(_gap_trial, GAP_SAMPLES), strict=True)
    names = ["Nothing missing", "Incomplete rows dropped", "Pooled", "Pooled, without the product"]
    yield table(
        "Imputation and pooling",
        f"""This is the coverage of 95% intervals in {GAP_SAMPLES:,} samples of {GAP_N} rows from
        the Cox mixture above. x is missing in {np.mean(lost):.0%} of the rows, more often after an
        event and in the second arm. It is imputed {IMPUTATIONS} times, by a Bayesian linear
        regression on the arm, the event, the Nelson-Aalen estimate of the cumulative hazard, and
        the product of the last two. Cure is for the first arm at x = 0.""",
        ["", *HEADER, "Cure"],
        [
            [name, *map(percent, flags)]
            for name, flags in zip(names, np.transpose(covered, (1, 2, 0)), strict=True)
        ],
    )
