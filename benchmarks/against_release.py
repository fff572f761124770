"""Time and memory beside an earlier commit: python benchmarks/against_release.py COMMIT

The two trees take turns, each in a fresh process, so that both meet the same load.
"""

import json
import os
import subprocess
import sys
import tempfile

from report import ROOT, table
from timings import growth, measuring

CASES = [
    ("Cox mixture", 1000),
    ("Cox mixture", 100_000),
    ("Cox mixture", 10**6),
    ("Promotion time", 100_000),
    ("Weibull mixture", 100_000),
    ("Additive mixture", 1000),
    ("Kernel mixture, one fit", 1000),
    ("Single index, moments, one fit", 1000),
    ("Cox fit, then 1,000 × 100 intervals", 100_000),
]


def measure(tree, name, rows):
    command = [sys.executable, __file__, "--measure", name, str(rows)]
    return json.loads(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": str(tree)}))


def main(commit):
    with tempfile.TemporaryDirectory() as old:
        packed = subprocess.check_output(["git", "archive", commit, "curemodels"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=packed, check=True)
        rows = []
        for name, size in CASES:
            runs = [[measure(tree, name, size) for tree in (old, ROOT)] for _ in range(2)]
            (then, held), (now, holds) = (min(run[i] for run in runs) for i in (0, 1))
            rows.append(
                [name, f"{size:,}", f"{now:.3g}", f"{now / then:.2f}", f"{holds - held:+.3f}"]
            )
    method = "The frame of a million rows takes 0.096 GB."
    print(table(f"Beside {commit}", method, ["", "Rows", "Seconds", "Ratio", "Peak GB"], rows))


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        measuring.ignore_doubts()
        print(json.dumps(growth.measure(sys.argv[2], [int(sys.argv[3])])[0]))
    else:
        main(sys.argv[1])
