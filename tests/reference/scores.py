"""Write scores.json from scikit-survival. Run: python tests/reference/scores.py"""

import json
from pathlib import Path


def main():
    import sksurv
    from sksurv import metrics, util

    import curemodels as cm

    colon, times = cm.datasets.load_colon(), [365, 1095, 1825]
    # scikit-survival weighs an event that ties with a censored time differently, so none do.
    colon["time"] -= 0.5 * colon["status"]
    train, test = colon[::2], colon[1::2]
    res = cm.CoxMixtureCure.from_formula("Surv(time, status) ~ age | rx + node4", train).fit()
    survival = res.predict(test, "survival", times).to_numpy()
    outcome = util.Surv.from_dataframe("status", "time", test)
    found = {
        "source": f"scikit-survival {sksurv.__version__}, through scores.py",
        "times": times,
        "brier": metrics.brier_score(outcome, outcome, survival, times)[1].tolist(),
        "auc": metrics.cumulative_dynamic_auc(outcome, outcome, 1 - survival, times, 1e-13)[
            0
        ].tolist(),
        "concordance": [
            metrics.concordance_index_censored(
                outcome["status"], outcome["time"], 1 - column, tied_tol=1e-13
            )[0]
            for column in survival.T
        ],
    }
    Path(__file__).with_name("scores.json").write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    main()
