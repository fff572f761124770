"""Splines, terms on the shape and draws: are the maxima the highest, and do the errors hold?"""

import numpy as np
from report import table
from scipy import special, stats

import curemodels as cm
from curemodels.estimation.core import Estimate, Settings
from curemodels.estimation.parametric.knots import event_times
from studies import censor, percent, repeat, statistic_and_error, unless_cured

STARTS, SAMPLES, N = 20, 500, 500
STUDIES = {
    "colon": "Surv(time, status) ~ node4 | rx + node4",
    "gbsg": "Surv(rfstime, status) ~ hormon | hormon + np.log(nodes)",
    "melanoma": "Surv(time, status == 1) ~ ulcer | ulcer + np.log(thickness)",
    "stanford": "Surv(time, status) ~ age | age",
}
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
OUTCOMES = ["At the best", "Warned", "No maximum", "Beaten"]
SCALES = ["hazard", "odds", "normal", "time", "bounded"]


def _dists(kind):
    scales = SCALES[:-1] if kind == "standard" else SCALES
    return FAMILIES + [cm.Spline(df, scale=scale) for scale in scales for df in range(1, 6)]


def _random_start(rng, estimator, sample):
    """Standardised parameters with a finite likelihood, which owe nothing to the default fit."""
    logs, p, q = np.log(event_times(sample)[0]), len(sample.x), len(sample.z)
    while True:
        mean = logs.mean() + logs.std() * rng.normal()
        own = estimator.dist.first_point(mean, logs.std() * rng.lognormal(0, 0.5), q)
        own[q:] /= estimator.units
        noise = np.repeat([1.0, 0.5, 0.2], [p, q, len(own) - q])
        point = np.append(np.zeros(p), own) + rng.normal(0, noise)
        if estimator.likelihood(sample).expand(point).is_finite:
            return point


def _random_ends(rng, model):
    """For each search: its log-likelihood, if it is a proper maximum, and if a spline falls."""
    estimator, sample = model._estimator, model._study.sorted_rows
    starts = [Estimate(_random_start(rng, estimator, sample)) for _ in range(STARTS)]
    ends = [estimator.fit(sample, Settings("newton", 60), start) for start in starts]
    falls = getattr(estimator.dist, "falls", lambda shapes: None)
    return [(end.llf, not end.problem, bool(falls(estimator.shapes(end)))) for end in ends]


def _searches(rng, study, kind):
    data, found = getattr(cm.datasets, f"load_{study}")(), []
    for dist, own_rng in zip(_dists(kind), rng.spawn(len(_dists(kind))), strict=True):
        model = cm.ParametricCure.from_formula(STUDIES[study], data, dist=dist, kind=kind)
        res, ends = model.fit(), _random_ends(own_rng, model)
        higher = [proper for llf, proper, falls in ends if llf > res.llf + 1e-3 and not falls]
        told = not res.converged or any("bounded" in note.text for note in res._fit.notes)
        if any(higher) or (higher and not told):
            outcome = "Beaten"
        else:
            outcome = "No maximum" if not res.converged else "Warned" if higher else "At the best"
        lower = any(llf < res.llf - 1e-3 for llf, proper, _ in ends if proper)
        found.append([1, *(outcome == name for name in OUTCOMES), lower])
    return np.sum(found, axis=0)


def starts():
    rows = [
        [study, kind, *repeat(_searches, 1, study, kind)[0]]
        for study in STUDIES
        for kind in ("mixture", "promotion", "standard")
    ]
    formulas = "; ".join(f"{study}, ``{formula}``" for study, formula in STUDIES.items())
    yield table(
        "Parametric models: default starts against random ones",
        f"""Each line counts the seven named families, and splines with 1 to 5 degrees of freedom on
        every scale that the kind allows. Each model is fitted from its default starts, and by up to
        60 Newton steps from each of {STARTS} random ones. "At the best": none of those ends more
        than 0.001 higher on the log scale. "Warned": a search that runs off ends higher, and the
        fit says that its cure is not identified. "No maximum": the fit says that it failed, and no
        maximum is higher. Any other fit is "Beaten". A spline that falls is no distribution, and
        beats nothing. The last column counts the models in which some random start stops at a lower
        local maximum. The formulas are: {formulas}.""",
        ["Study", "Kind", "Models", *OUTCOMES, "Lower maxima"],
        rows,
    )


SHARES = np.array([0.25, 0.5, 0.9])  # of the latency distribution, at which survival is checked
SUBJECT = {"x": 0.0, "z": 1}
LAWS = {
    "Weibull": stats.weibull_min(1.5),
    "lognormal": stats.lognorm(0.7),
}


def _covered(res, cure, times, survival):
    """Whether the subject's intervals hold the true cure, and the true survival at each time."""
    limits = np.vstack(
        [
            res.get_prediction(SUBJECT).conf_int(),
            res.get_prediction(SUBJECT, "survival", times).conf_int(),
        ]
    )
    truth = np.append(cure, survival)
    return list((limits[:, 0] <= truth) & (truth <= limits[:, 1]))


def _smooth_trial(rng, kind, law, dist):
    x, z = rng.normal(size=N), rng.integers(0, 2, N)
    if kind == "mixture":
        shares = rng.random(N) / special.expit(0.5 + 0.5 * x)
        survival = 1 - special.expit(0.5) * np.append(1, SHARES)
    else:
        shares = rng.exponential(size=N) / np.exp(0.5 * x)
        survival = np.exp(-np.append(1, SHARES))

    def quantile(share, z):
        if isinstance(dist, cm.Spline):
            return LAWS[law].ppf(share ** np.exp(0.3 * z))
        return np.exp(0.3 * z) * LAWS[law].ppf(share) ** np.exp(-0.4 * z)

    event = np.where(shares < 1, quantile(np.minimum(shares, 1), z), np.inf)
    res = cm.ParametricCure.from_formula(
        "Surv(time, status) ~ z | x",
        censor(rng, event, 15, x=x, z=z),
        dist=dist,
        kind=kind,
        shape=None if isinstance(dist, cm.Spline) else "z",
    ).fit()
    return [*_covered(res, survival[0], quantile(SHARES, 1), survival[1:]), bool(res._fit.notes)]


def coverage():
    bounded = cm.Spline(scale="bounded")
    kinds = ("mixture", "promotion")
    designs = [("Bounded spline", law, kind, bounded) for law in LAWS for kind in kinds]
    designs += [
        ("Shape terms", law, kind, law.lower()) for law, kind in zip(LAWS, kinds, strict=True)
    ]
    rows = [
        [name, law, kind, *map(percent, np.transpose(found))]
        for name, law, kind, dist in designs
        for found in [repeat(_smooth_trial, SAMPLES, kind, law, dist)]
    ]
    yield table(
        "Bounded splines and terms on the shape: coverage",
        f"""This is the coverage of 95% intervals in {SAMPLES:,} samples of {N} rows, flagged fits
        included. About 38% are cured, a normal x acts on the incidence, and censoring is uniform on
        [0, 15]. The true latency is Weibull with shape 1.5 or lognormal with σ = 0.7, each of unit
        scale. For the spline, which has its default knots, a binary z raises that distribution to
        the power exp(-0.3 z); otherwise z moves its log time by 0.3 and its log shape by 0.4.
        Predictions are for x = 0 and z = 1, and survival is at three percentiles of the
        latency.""",
        ["Model", "Truth", "Kind", "Cure", "Survival, 25th", "50th", "90th", "Flagged"],
        rows,
    )


HUMPS, HUMP_SPREAD, MOST_DF = np.array([-1.0, 1.0]), 0.5, 6
HUMPED_SAMPLES, BOOTSTRAPPED, REPLICATES = 500, 40, 100


def _bic(model):
    """From one search, which is much quicker than a whole fit."""
    estimator, sample = model._estimator, model._study.sorted_rows
    logs = np.log(event_times(sample)[0])
    start = Estimate(next(estimator._starts(sample, logs.mean(), logs.std())))
    end = estimator.fit(sample, Settings("newton", 30, 1e-6), start)
    return np.inf if end.problem else len(end.params) * np.log(N) - 2 * end.llf


def _humped_trial(rng, df, errors):
    x, z = rng.normal(size=N), rng.integers(0, 2, N)
    times = np.exp(0.5 * z + rng.normal(rng.choice(HUMPS, N), HUMP_SPREAD))
    data = censor(rng, unless_cured(rng, 0.5 + 0.5 * x, times), 50, x=x, z=z)
    models = [
        cm.ParametricCure.from_formula(
            "Surv(time, status) ~ z | x", data, dist=cm.Spline(k, scale="time")
        )
        for k in ([df] if df else range(1, MOST_DF + 1))
    ]
    model, start = models[0] if df else min(models, key=_bic), None
    places = np.array([-1.0, 0.0, 1.0])
    failed = stats.norm.cdf(places[:, None], HUMPS, HUMP_SPREAD).mean(axis=1)
    survival, found = 1 - special.expit(0.5) * np.append(1, failed), []
    for cov_type in errors:
        options = {"nrep": REPLICATES, "rng": rng} if cov_type == "bootstrap" else None
        res = model.fit(start, cov_type=cov_type, cov_kwds=options)
        start, (lower, upper) = res.params, res.conf_int().loc["latency_z"]
        covered = _covered(res, survival[0], np.exp(0.5 + places), survival[1:])
        found.append([start["latency_z"], res.bse["latency_z"], lower <= 0.5 <= upper, *covered])
    return found


def _error_over_spread(found):
    return np.nanmedian(found[:, 0]) / found[:, 1].std()


def time_scale():
    rows = []
    for df in (None, 3):
        closed = np.array(repeat(_humped_trial, HUMPED_SAMPLES, df, ["nonrobust", "robust"]))
        drawn = np.array(repeat(_humped_trial, BOOTSTRAPPED, df, ["bootstrap"]))
        for errors, found in (
            ("information", closed[:, 0]),
            ("sandwich (default)", closed[:, 1]),
            ("sandwich", closed[:BOOTSTRAPPED, 1]),
            ("bootstrap", drawn[:, 0]),
        ):
            pairs = np.column_stack([np.full(HUMPED_SAMPLES, np.nan), closed[:, 0, 0]])
            pairs[: len(found), 0] = found[:, 1]
            ratio = statistic_and_error(_error_over_spread, pairs, 2)
            rows.append([df or "by BIC", errors, len(found), ratio, *map(percent, found.T[2:])])
    yield table(
        "Splines on the time scale: coverage",
        f"""This is the coverage of 95% intervals in samples of {N} rows from a mixture, flagged
        fits included. About 38% are cured, and censoring is uniform on [0, 50]. The log time of the
        uncured is 0.5 z, for a binary z, plus an error with two humps: an equal mixture of normals
        at -1 and 1, each with standard deviation {HUMP_SPREAD}. The spline has 3 degrees of freedom
        (df), or the Bayesian information criterion (BIC) chooses among 1 to {MOST_DF}. Standard
        errors come from the information matrix, the sandwich formula or the bootstrap. Predictions
        are for one subject with z = 1, and survival is at each hump and between them. The bootstrap
        has {REPLICATES} replicates; the line above it is for the same samples. "Error / spread" is
        the median standard error of the slope of z, over the standard deviation of its
        {HUMPED_SAMPLES} estimates, and is ideally 1.""",
        ["df", "Errors", "Samples", "Error / spread", "Slope", "Cure", "Hump 1", "Dip", "Hump 2"],
        rows,
    )


DRAWS = 5000
# name: the class, its formula and its options
DRAWN = {
    "Weibull mixture": (cm.ParametricCure, "z | x", {}),
    "Weibull mixture, shape terms": (cm.ParametricCure, "z | x", {"shape": "z"}),
    "Bounded spline": (cm.ParametricCure, "z | x", {"dist": cm.Spline(scale="bounded")}),
    "Spline on the time scale": (cm.ParametricCure, "z | x", {"dist": cm.Spline(scale="time")}),
    "Cox mixture": (cm.CoxMixtureCure, "z | x", {}),
    "Promotion time": (cm.PromotionTimeCure, "z | x", {}),
    "Additive mixture": (cm.AdditiveMixtureCure, "z | x", {}),
    "Nonparametric": (cm.NonparametricCure, "x", {}),
    "Kernel mixture": (cm.KernelMixtureCure, "x", {}),
    "Single index": (cm.SingleIndexCure, "x + z", {}),
}


def _spread_of_draws(rng, name):
    kind, terms, options = DRAWN[name]
    x, z = rng.normal(size=N), rng.integers(0, 2, N)
    times = rng.weibull(1.5, N) * np.exp(-0.3 * z)
    data = censor(rng, unless_cured(rng, 0.5 + x, times), 8, x=x, z=z)
    res = kind.from_formula(f"Surv(time, status) ~ {terms}", data, **options).fit()
    predictions = res.get_prediction(SUBJECT), res.get_prediction(SUBJECT, "survival", [0.3, 1.0])
    ratios = np.concatenate([p.draws(DRAWS, rng).std() / p.se for p in predictions])
    return [name, res._fit.errors, *(f"{ratio:.3f}" for ratio in ratios)]


def draws():
    yield table(
        "Draws against standard errors",
        f"""This is the standard deviation of {DRAWS:,} draws of a prediction, over the standard
        error that it reports, and is ideally 1. Each model is fitted, with its default errors, to
        one sample of {N} rows from a Weibull mixture. The simulation error of a ratio is
        {(2 * DRAWS) ** -0.5:.3f}. Where the errors come from a bootstrap, the draws are its
        replicates, so the two agree by construction.""",
        ["Model", "Errors of curves", "Cure", "Survival at 0.3", "Survival at 1"],
        [repeat(_spread_of_draws, 1, name)[0] for name in DRAWN],
    )
