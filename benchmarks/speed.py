"""Regenerate the manual's Speed page: python benchmarks/speed.py [--trial] [SECTION ...]

Run it on an idle machine. Peers that are not installed (R's survival, surpyval,
scikit-survival) are left out. With --trial, each section runs on a few rows and writes nothing.
"""

import os
import sys
import time
import traceback

from report import run
from timings import (
    decisions,
    features,
    growth,
    machine,
    measuring,
    peers,
    penalties,
    samples,
    smooth,
    sweep,
    visits,
    waiting,
)

SECTIONS = {
    section.__name__: section
    for section in (
        machine.machine,
        growth.linear,
        peers.peers,
        waiting.waiting,
        sweep.sweep,
        growth.growth,
        growth.profile,
        features.resampling,
        features.ties_and_influence,
        features.episodes,
        visits.visits_time,
        features.splines,
        features.index_speed,
        penalties.penalties,
        features.life_tables,
        decisions.forecast_time,
        decisions.competing_time,
        decisions.appraisal_time,
        decisions.trial_time,
        smooth.smooth_time,
        smooth.levels_time,
    )
}


def main(arguments):
    """Run the sections, each whatever became of those before it."""
    names, failed = [name for name in arguments if name != "--trial"], []
    if unknown := set(names) - set(SECTIONS):
        raise SystemExit(f"Unknown section {sorted(unknown)}; choose from {list(SECTIONS)}.")
    if "--trial" in arguments:
        os.environ[samples.TRIAL] = "1"
    for name in names or SECTIONS:
        start = time.perf_counter()
        try:
            if samples.TRIAL in os.environ:
                print(*SECTIONS[name](), sep="\n")
            else:
                run(SECTIONS, [name])
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"Section {name} took {time.perf_counter() - start:.0f} s.\n", flush=True)
    if failed:
        raise SystemExit(f"These sections failed, and keep their old tables: {failed}.")


if __name__ == "__main__":
    measuring.ignore_doubts()
    main(sys.argv[1:])
