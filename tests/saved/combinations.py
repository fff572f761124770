"""Freeze a combination of fits: python -m tests.saved.combinations NAME ..."""

import json
import sys
import warnings
from pathlib import Path

import curemodels as cm
from tests.prediction import test_floor
from tests.prediction.test_competing import ROWS, both, one, relative, study

# One folder deeper than the files of single fits, whose tests take every file at their depth.
FOLDER = Path(__file__).parent / "release-0.3" / "combinations"
COMBINATIONS = {
    "pool": lambda: cm.pool(
        [one("cox", "relapse", study().assign(age=study(seed=s)["age"])) for s in (1, 2)]
    ),
    "competing": lambda: both("cox", "standard cox", 0.25),
    "average": lambda: cm.average(
        {"cox": one("cox", "relapse", study()), 2: one("weibull", "relapse", study())}, [1, 3]
    ),
    "overall": lambda: relative().overall(),
    "floor": lambda: test_floor.fit().overall(test_floor.TABLE),
}
CAUSES = {"competing": "relapse", "overall": "excess", "floor": "excess"}


def results(res, name):
    rows = test_floor.ROWS if name == "floor" else ROWS.assign(years=60)
    found = res.get_prediction(rows, "failure", [1, 2], cause=CAUSES.get(name))
    return found.summary_frame().to_numpy().tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CureWarning)
    FOLDER.mkdir(exist_ok=True)
    for label in sys.argv[1:]:
        if (path := FOLDER / f"{label}.curemodel").exists():
            raise FileExistsError(f"{path} is frozen. Give the new combination another name.")
        combined = COMBINATIONS[label]()
        combined.save(path)
        path.with_suffix(".json").write_text(json.dumps(results(combined, label)) + "\n")
