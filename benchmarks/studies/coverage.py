"""Do 95% intervals cover 95% of the time?"""

import numpy as np
from report import table
from scipy import integrate, optimize, special

import curemodels as cm
from studies import censor, model, percent, repeat, unless_cured

N, SAMPLES = 400, 1000


def _with_latency(rng):
    x, z = rng.normal(size=N), rng.integers(0, 2, N)
    share = np.minimum(rng.exponential(size=N) / np.exp(0.5 * x), 1)
    event = np.where(share < 1, 1 - (1 - share) ** np.exp(-0.5 * z), np.inf)
    data = censor(rng, event, 3, x=x, z=z)
    truth = {"incidence_Intercept": 0, "incidence_x": 0.5, "latency_z": 0.5}
    data.attrs.update(formula="Surv(time, status) ~ z | x", params=truth)
    return data


def _weibull(rng):
    x = rng.normal(size=N)
    data = censor(rng, unless_cured(rng, 0.5 + x, np.exp(0.3 * x) * rng.weibull(1.5, N)), 8, x=x)
    truth = {
        "incidence_Intercept": 0.5,
        "incidence_x": 1,
        "latency_Intercept": 0,
        "latency_x": 0.3,
        "log_shape": np.log(1.5),
    }
    data.attrs.update(formula="Surv(time, status) ~ x", params=truth)
    return data


def _mixture(predictor, hazard):
    return lambda t: special.expit(-predictor) + special.expit(predictor) * np.exp(-hazard(t))


def _kernel(rng):
    return cm.simulate.kernel_mixture(N, cure=0.3, rng=rng)


_COX = {"group": 0}, _mixture(0.5, lambda t: t), 1.0
_KERNEL = {"x": 0.0}, _mixture(1.1, lambda t: np.exp(0.5) * t), 0.5

# name: model, data, a subject, its true survival, a time, options of fit
DESIGNS = {
    "Promotion time": (
        cm.PromotionTimeCure,
        lambda rng: cm.simulate.promotion_time(N, rng=rng),
        {"z1": 1.5, "z2": 0},
        lambda t: np.exp(np.expm1(-t)),
        1.0,
        {},
    ),
    "Promotion time, with latency": (
        cm.PromotionTimeCure,
        _with_latency,
        {"x": 0, "z": 0},
        lambda t: np.exp(-min(t, 1)),
        0.5,
        {},
    ),
    "Cox mixture": (
        cm.CoxMixtureCure,
        lambda rng: cm.simulate.cox_mixture(N, follow_up=12, rng=rng),
        *_COX,
        {},
    ),
    "Cox mixture, robust": (
        cm.CoxMixtureCure,
        lambda rng: cm.simulate.cox_mixture(N, follow_up=12, rng=rng),
        *_COX,
        {"cov_type": "robust"},
    ),
    "Additive mixture": (
        cm.AdditiveMixtureCure,
        lambda rng: cm.simulate.additive_mixture(N, follow_up=5, rng=rng),
        {"z": 1},
        _mixture(0, lambda t: t * t + t / 2),
        0.6,
        {},
    ),
    "Weibull mixture": (
        cm.ParametricCure,
        _weibull,
        {"x": 0},
        _mixture(0.5, lambda t: t**1.5),
        1.0,
        {},
    ),
    "Nonparametric": (cm.NonparametricCure, _kernel, *_KERNEL, {}),
    "Kernel mixture, robust": (cm.KernelMixtureCure, _kernel, *_KERNEL, {"cov_type": "robust"}),
    "Kernel mixture, bootstrap": (cm.KernelMixtureCure, _kernel, *_KERNEL, {}),
    "Cox mixture, follow-up too short": (
        cm.CoxMixtureCure,
        lambda rng: cm.simulate.cox_mixture(N, rng=rng),
        *_COX,
        {},
    ),
}


def _trial(rng, name):
    kind, design, subject, survival, time, options = DESIGNS[name]
    data = design(rng)
    res = model(kind, data).fit(**options)
    truth, limits = np.array([data.attrs["params"][n] for n in res.params.index]), res.conf_int()
    covered = list((limits[0] <= truth) & (truth <= limits[1]))
    cure = survival(1e6)
    targets = [
        (cure, {}),
        (survival(time), {"which": "survival", "times": time}),
        (integrate.quad(survival, 0, time)[0], {"which": "rmst", "times": time}),
        (optimize.brentq(lambda t: survival(t) - (1 + cure) / 2, 0, 50), {"which": "quantile"}),
        (
            optimize.brentq(lambda t: cure / survival(t) - 0.8, 0, 50),
            {"which": "time_to_cure", "q": 0.8},
        ),
    ]
    for value, request in targets[: 2 if res.cov_type == "bootstrap" else None]:
        lower, upper = res.get_prediction(subject, **request).conf_int().iloc[0]
        covered.append(lower <= value <= upper)
    return len(truth), covered


def intervals():
    rows = []
    for name in DESIGNS:
        found = repeat(_trial, SAMPLES, name)
        size = found[0][0]
        shown = [percent(flags) for flags in np.transpose([covered for _, covered in found])]
        if DESIGNS[name][1] is _kernel:  # their coefficients and cure have studies of their own
            shown[: size + 1] = ["see below"] * (size + 1)
            shown, size = shown[max(size - 1, 0) :], min(size, 1)
        rows.append([name, ", ".join(shown[:size]), *shown[size:], *[""] * (size + 5 - len(shown))])
    yield table(
        "Coverage of 95% intervals",
        f"""Each model is fitted to {SAMPLES:,} samples of {N} rows, flagged fits included.
        Predictions are for one central subject. Survival and the restricted mean are at a time near
        the median of the uncured, and "Median" is that median. The time to cure is when a survivor
        has an 80% chance of being cured. "Robust" rows use sandwich standard errors. The Cox
        mixture has the design of Sugimoto and Hamasaki (2006), with censoring on [0, 12]. In the
        last row censoring is on their [0, 4], when 2% to 6% of the uncured are still event-free and
        the model counts them as cured. The kernel models use cross-validated bandwidths, and the
        bootstrap has its default 200 replicates.""",
        [
            "Model",
            "Each coefficient",
            "Cure",
            "Survival",
            "Restricted mean",
            "Median",
            "Time to cure",
        ],
        rows,
    )
