"""A release's public interface, as plain data: python -m tests.saved.interface RELEASE"""

import functools
import inspect
import json
import sys
import warnings
from pathlib import Path

import curemodels as cm
from curemodels.sklearn import CureEstimator
from tests.saved import features


def _describe(member):
    if not (inspect.isroutine(member) or inspect.isclass(member)):
        return None
    try:
        parameters = inspect.signature(member).parameters.values()
    except ValueError:
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def _is_sklearns(owner, name):
    """What the estimator inherits changes with scikit-learn's version."""
    if not isinstance(owner, CureEstimator):
        return False
    return name.endswith("_request") or name not in {*vars(CureEstimator), *vars(owner)}


def interface():
    """By public name, the arguments of what can be called, with their kinds and defaults."""
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age", cm.datasets.load_colon()).fit()
    outputs = [res, res.get_prediction(), res.latency_test(2), res.summary(), res.model.endog]
    outputs += [res.get_influence(), cm.pool([res, res]), features.life_table()]
    outputs += [cm.Spline(2), CureEstimator()]
    line = cm.ParametricCure.from_formula("Surv(time, status) ~ 1", cm.datasets.load_colon()).fit()
    outputs += [cm.Trial(), cm.average([line, line]), line.equation()]
    outputs += [line.overall(features.life_table().match(60, 2001, by={"region": "north"}))]
    owners = {type(found).__name__: found for found in outputs}
    owners |= {name: getattr(cm, name) for name in cm.__all__ if name.endswith("Cure")}
    owners |= {"cm": cm, "datasets": cm.datasets, "simulate": cm.simulate}
    owners |= {"margins": res.get_margeff("age", values=[50, 60])}
    found = {"sklearn.CureEstimator": _describe(CureEstimator)}
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            if not name.startswith("_") and not _is_sklearns(owner, name):
                member = inspect.getattr_static(owner, name)
                is_property = isinstance(member, property | functools.cached_property)
                found[f"{label}.{name}"] = None if is_property else _describe(getattr(owner, name))
    return found


def tables():
    """By call, the names of the index and the columns of the table that it returns."""
    data, formula, times = features.study(), "Surv(time, status) ~ arm", features.TIMES
    cox, weibull = (features.build(kind).fit() for kind in (features.COX, features.PARAMETRIC))
    pooled, match = cm.pool([cox, cox]), features.life_table().match("years", "seen")
    found = {
        "summary_frame": cox.summary_frame(),
        "summary_frame, exponentiated": cox.summary_frame(exponentiate=True),
        "conf_int": cox.conf_int(),
        "cov_params": cox.cov_params(),
        "wald_test_terms": cox.wald_test_terms().table,
        "replicates": cox.bootstrap(3).replicates,
        "path": features.FITS["penalty-path"]().path,
        "predict, survival": cox.predict(data, "survival", times),
        "get_prediction": cox.get_prediction(data).summary_frame(),
        "get_prediction, survival": cox.get_prediction(data, "survival", times).summary_frame(),
        "get_prediction.conf_int": cox.get_prediction(data).conf_int(),
        "get_margeff": cox.get_margeff("arm").summary_frame(),
        "get_margeff, survival": cox.get_margeff("arm", "survival", times).summary_frame(),
        "baseline": cox.baseline(),
        "baseline, parametric": weibull.baseline(times),
        "baseline, strata": features.FITS["strata"]().baseline(),
        "residuals, schoenfeld": cox.residuals("schoenfeld"),
        "ph_test.terms": cox.ph_test().terms,
        "get_influence": cox.get_influence().summary_frame(),
        "score": cox.score(times=times),
        "compare": cm.compare(weibull),
        "pool.summary_frame": pooled.summary_frame(),
        "pool.conf_int": pooled.conf_int(),
        "pool.get_prediction": pooled.get_prediction(data[:2]).summary_frame(),
        "pool.get_margeff": pooled.get_margeff("arm").summary_frame(),
        "check_follow_up": cm.check_follow_up(formula, data),
        "net_survival": cm.net_survival(formula, data, match, times=times),
    }
    smooth, random = (features.FITS[name]() for name in ("smooth", "random-effects"))
    found |= {
        "forecast": cox.forecast(data[:5], times),
        "smooths": smooth.smooths,
        "random_sd": random.random_sd,
        "random_effects": random.random_effects,
        "undetermined": features.FITS["step-intervals"]().undetermined(),
        "cumulative_incidence": cm.cumulative_incidence(formula, data, times=times),
    }
    for name in ("colon", "colon_deaths", "gbsg", "melanoma", "stanford"):
        found[f"load_{name}"] = getattr(cm.datasets, f"load_{name}")()
    for name in ("promotion_time", "cox_mixture", "additive_mixture", "kernel_mixture"):
        found[f"simulate.{name}"] = getattr(cm.simulate, name)(20)
    for name in ("single_index", "registry", "loans"):
        found[f"simulate.{name}"] = getattr(cm.simulate, name)(20)
    found["simulate.population_rates"] = cm.simulate.population_rates()
    return {
        call: {"index": list(table.index.names), "columns": list(map(str, table.columns))}
        for call, table in found.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CureWarning)
    for listing in (interface, tables):
        lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in listing().items()]
        with Path(__file__).with_name(f"{listing.__name__}-{sys.argv[1]}.json").open("x") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")
