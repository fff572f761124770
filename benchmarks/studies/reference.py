"""Agreement with the values in tests/reference, from other software and from direct solutions."""

import json
import re
import sys
import warnings
from collections import defaultdict

import numpy as np
from report import ROOT, table

import curemodels as cm

sys.path.append(str(ROOT))


def _read(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def _gap(pairs):
    """The largest difference of ours from theirs, which is relative for values above 1."""
    return np.max(
        [
            np.max(np.abs(np.ravel(ours) - theirs) / np.maximum(1, np.abs(theirs)))
            for ours, theirs in pairs
        ]
    )


def _model(kind, data, terms, **options):
    return kind.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


# Each of the next four yields a model's name, what is compared, its source, and pairs of values.


def _fits():
    from tests.reference import cases

    for case in cases.CASES:
        yield case["model"], "Fit", case["source"], [row[1:] for row in cases.compare(case)]


def _penalties():
    for case in _read("penalties"):
        data = getattr(cm.datasets, f"load_{case['data']}")()
        model = getattr(cm, case["model"]).from_formula(case["formula"], data, **case["options"])
        res = getattr(model, case.get("method", "fit"))(**case.get("fit", {}))
        found, what = {"params": res.params}, "Elastic net"
        if "profile" in case:
            found.update(bse=res.bse, profile=res.conf_int(method="profile"))
            what = "Firth's penalty, profile limits" if "fit" in case else "Fit, profile limits"
        pairs = [
            (ours.loc[name], value)
            for member, ours in found.items()
            for name, value in case[member].items()
        ]
        if "llf" in case:
            pairs.append((res.llf - case["llf"], 0.0))
        yield case["model"], what, case["source"], pairs


def _survival():
    theirs, colon = _read("survival"), cm.datasets.load_colon()
    source = theirs["source"].split(",")[0]
    model = _model(cm.PromotionTimeCure, colon, "rx + age + node4", ties="breslow")
    res, groups, times = model.fit(), {"groups": colon["id"] % 50}, [365, 1825]
    curve = res.get_prediction({"rx": "Obs", "age": 60, "node4": 1}, "survival", times)
    ours = {
        "robust_se": model.fit(cov_type="robust").bse[1:],
        "cluster_se": model.fit(cov_type="cluster", cov_kwds=groups).bse[1:],
        "cox_survival": curve.predicted,
        "cox_survival_se": curve.se,
        "martingale": res.residuals("martingale")[:5],
        "deviance": res.residuals("deviance")[:5],
        "concordance": res.score(times=1000)["concordance"],
    }
    what = "Robust and cluster errors, curves, residuals, concordance"
    yield "PromotionTimeCure", what, source, [(ours[name], theirs[name]) for name in ours]

    local = _model(cm.NonparametricCure, colon, "age", bandwidth=10).fit()
    curve = local.get_prediction({"age": 55}, "survival", times)
    mean = _model(cm.NonparametricCure, colon, "1").fit().get_prediction(colon[:1], "rmst", 1825)
    ours = {
        "beran_survival": curve.predicted,
        "beran_se": curve.se,
        "km_rmst": [*mean.predicted, *mean.se],
    }
    what = "Curves, restricted mean, their errors"
    yield "NonparametricCure", what, source, [(ours[name], theirs[name]) for name in ours]


def _scores():
    theirs, colon = _read("scores"), cm.datasets.load_colon()
    colon["time"] -= 0.5 * colon["status"]  # as scores.py does, so that no event ties with a loss
    res = _model(cm.CoxMixtureCure, colon[::2], "age | rx + node4").fit()
    ours = res.score(colon[1::2], theirs["times"])
    pairs = [(ours[name], theirs[name]) for name in ("brier", "concordance", "auc")]
    yield "CoxMixtureCure", "Brier score, concordance, AUC", theirs["source"].split(",")[0], pairs


def _in_words(source):
    source = re.sub(r"direct dense solution of the \w+ equations", "direct solution", source)
    return source.replace("params:", "coefficients:")


def agreement():
    gaps = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model, what, source, pairs in (*_fits(), *_penalties(), *_survival(), *_scores()):
            gaps[model, what, _in_words(source)].append(_gap(pairs))
    yield table(
        "Reference values",
        """These are all the cases in ``tests/reference``, and the test suite checks each. They use
        the colon, melanoma and breast cancer data that come with the package; a few add made-up
        entry times, intervals, weights or background rates. A direct solution comes from a separate
        program that solves the model's equations with full matrices. A fit is compared on whichever
        of its coefficients, standard errors, log-likelihood, baseline and predictions the source
        gives. The difference is the largest of them all, and is relative for values above 1.""",
        ["Model", "Compared", "Source", "Cases", "Difference"],
        [[*labels, len(found), f"{np.max(found):.0e}"] for labels, found in sorted(gaps.items())],
    )
