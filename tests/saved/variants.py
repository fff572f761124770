"""Each model with clusters, a bootstrap and no rows: python -m tests.saved.variants FOLDER"""

import json
import sys
from pathlib import Path

import curemodels as cm
from tests import common
from tests.saved.freeze import numbers


def fits():
    data = common.small_colon()
    for name in common.MODELS:
        clustered = common.build(name).fit(cov_type="cluster", cov_kwds={"groups": "age"})
        yield f"{name}-cluster", clustered
        yield f"{name}-bootstrap", common.fitted(name).bootstrap(6, "multinomial")
    for name in common.REGRESSIONS:
        for label, res in (("", common.fit(name)), ("-bootstrap", common.fit(name).bootstrap(6))):
            res.remove_data()
            yield f"{name}{label}-bare", res
    yield "yearly", common.fit("CoxMixtureCure", data.assign(time=data["time"] // 365 * 365 + 365))
    yield "threshold", common.fit("PromotionTimeCure", threshold=3000, weights=1 + data["sex"])
    outcome = cm.Surv(data["time"], data["status"])
    yield "arrays", cm.CoxMixtureCure(outcome, data[["age"]], data[["rx", "node4"]]).fit()


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for label, results in fits():
        results.save(folder / f"{label}.curemodel")
        expected[label] = numbers(results)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
