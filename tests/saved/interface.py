"""A release's public interface, as plain data: python -m tests.saved.interface FILE"""

import inspect
import json
import sys

import curemodels as cm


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


def interface():
    """By public name, the arguments of what can be called, with their kinds and defaults."""
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age", cm.datasets.load_colon()).fit()
    outputs = [res, res.get_prediction(), res.latency_test(2), res.summary(), res.model.endog]
    owners = {type(found).__name__: found for found in outputs}
    owners |= {name: getattr(cm, name) for name in cm.__all__ if name.endswith("Cure")}
    owners |= {"cm": cm, "datasets": cm.datasets, "simulate": cm.simulate}
    found = {}
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            if not name.startswith("_"):
                is_property = isinstance(inspect.getattr_static(owner, name), property)
                found[f"{label}.{name}"] = None if is_property else _describe(getattr(owner, name))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
