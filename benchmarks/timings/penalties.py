"""The elastic net, profile limits and Firth's penalty."""

import importlib.metadata
import importlib.util
import os
from functools import partial

import numpy as np
import pandas as pd
from report import table
from scipy import special

import curemodels as cm
from curemodels.inference.regularized import _folds
from timings.measuring import (
    seconds,
)
from timings.samples import BOTH, CENTRAL, TRIAL, study


def _wide_study(noise, n=600):
    """A Weibull mixture with two effects in each part, among columns of noise."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4 + noise))).add_prefix("g")
    event = rng.weibull(1.5, n) * np.exp(-(0.8 * data["g2"] - 0.6 * data["g3"]).to_numpy() / 1.5)
    event[rng.random(n) > special.expit(0.5 + data["g0"] - 0.8 * data["g1"])] = np.inf
    limit = rng.uniform(0, 20, n)
    return data.assign(time=np.minimum(event, limit), status=event <= limit).sort_values("time")


def _coxnet(data, folds, **options):
    """scikit-survival's coefficients at the best cross-validated likelihood of the sorted rows."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    x = data.drop(columns=["time", "status"]).to_numpy()
    y = data[["status", "time"]].to_records(index=False)

    def likelihood(rows, slopes):
        risk = x[rows] @ slopes
        return y["status"][rows] @ (risk - np.logaddexp.accumulate(risk[::-1])[::-1])

    whole = CoxnetSurvivalAnalysis(l1_ratio=1.0, **options).fit(x, y)
    scores = np.zeros(len(whole.alphas_))
    for train in (folds != fold for fold in np.unique(folds)):
        net = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=whole.alphas_).fit(x[train], y[train])
        reached = len(net.alphas_)  # a path may stop early
        scores[:reached] += likelihood(slice(None), net.coef_) - likelihood(train, net.coef_)
        scores[reached:] = -np.inf
    return whole.coef_[:, scores.argmax()]


def _elastic_net():
    data = _wide_study(noise=20 if TRIAL in os.environ else 700)

    def work():
        return cm.CoxMixtureCure.from_formula("Surv(time, status) ~ .", data).fit_regularized("cv")

    res, ours, folds = work(), seconds(work), np.empty(len(data), int)
    folds[res._fit.rows.order] = _folds(res._fit.rows, 5, 0)
    true = res.params[["incidence_g0", "incidence_g1", "latency_g2", "latency_g3"]]
    found = [("Cox mixture", ours, res.params[1:], true)]
    alphas = res.path.index
    paths = {
        "a path as long as ours": {
            "n_alphas": len(alphas),
            "alpha_min_ratio": alphas[-1] / alphas[0],
        },
        "its default path": {},
    }
    for name, options in paths.items() if importlib.util.find_spec("sksurv") else ():
        peer = partial(_coxnet, data, folds, **options)
        slopes = peer()
        found.append((f"Coxnet, {name}", seconds(peer), slopes, slopes[:4]))
    return table(
        "The elastic net",
        """The data have 600 rows, four true effects and 700 columns of noise. The Cox mixture runs
        from ``Surv(time, status) ~ .`` to the lasso with ``alpha="cv"``, and has every column in
        both parts. scikit-survival's ``CoxnetSurvivalAnalysis`` has no cure part. It uses the same
        five folds and the same kind of score.""",
        ["", "Seconds", "Ours over it", "Coefficients kept", "True effects kept"],
        [
            [name, f"{taken:.3g}", f"{ours / taken:.3g}", *map(np.count_nonzero, kept)]
            for name, taken, *kept in found
        ],
    )


def _fit_and_profile(model):
    return model.fit().conf_int(method="profile")


def penalties():
    yield _elastic_net()
    rows = []
    for name, kind in {**CENTRAL, "Weibull mixture": cm.ParametricCure}.items():
        for n in (200, 10_000):
            model = kind.from_formula(f"Surv(time, status) ~ {BOTH}", study(n))
            one, firth = (seconds(partial(model.fit, penalty=p)) for p in (None, "firth"))
            each = (seconds(partial(_fit_and_profile, model)) - one) / len(model.exog_names)
            rows.append([name, f"{n:,}", *(f"{x:.3g}" for x in (one, each / one, firth / one))])
    yield table(
        "Profile limits and Firth's penalty",
        """Each model has 5 + 5 covariates, and is already built. The last two columns count plain
        fits: for both limits of one coefficient, and for a Firth fit without its profiles.""",
        ["", "Rows", "One fit, seconds", "Profile limits", "Firth"],
        rows,
    )
