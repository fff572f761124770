"""Seeded repetitions of one task, spread through joblib."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from curemodels._errors import check_count
from curemodels._progress import Progress

_T = TypeVar("_T")
Grouped = Callable[[list[np.random.Generator]], list[_T]]


def repeat(
    task: Callable[[np.random.Generator], _T],
    count: int,
    rng: Any,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    label: str = "bootstrap",
) -> list[_T]:
    """Run ``task`` ``count`` times."""
    return repeat_in_groups(partial(_each, task), count, 1, rng, n_jobs, progress, label)


def _each(task: Callable[[np.random.Generator], _T], rngs: list[np.random.Generator]) -> list[_T]:
    return [task(rng) for rng in rngs]


def repeat_in_groups(
    task: Grouped[_T],
    count: int,
    group: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[_T]:
    """The same, for a task that takes the streams of a ``group`` of repetitions at once.

    Repetition i draws from a stream of its own, so the results do not depend on who runs it. A
    worker receives the task, and the data inside it, once for each batch of repetitions.
    """
    check_count("nrep", count, 2)
    seed = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    backend, configured = joblib.parallel.get_active_backend()
    if n_jobs in (1, None):  # the default, which gives way to joblib.parallel_config
        # Someone who set up a cluster means all of it to be used.
        n_jobs = configured or (-1 if type(backend).__name__ == "DaskDistributedBackend" else 1)
    workers = joblib.effective_n_jobs(n_jobs)
    with Progress(label, count, progress) as bar:
        results: list[_T] = []
        if workers == 1:
            for i in range(0, count, group):
                results += _batch(task, seed, range(i, min(i + group, count)), group)
                bar.update(len(results) - i)
            return results
        size = group * math.ceil(count / (8 * workers * group))
        batches = (range(start, min(start + size, count)) for start in range(0, count, size))
        if type(backend).__name__ == "MultiprocessingBackend":  # plain pickle takes no closure
            task = joblib.wrap_non_picklable_objects(task, keep_wrapper=False)
        jobs = (joblib.delayed(_batch)(task, seed, batch, group) for batch in batches)
        form = "generator" if getattr(backend, "supports_return_generator", False) else "list"
        run = joblib.Parallel(n_jobs=n_jobs, return_as=form, batch_size=1, max_nbytes=None)
        for part in run(jobs):
            results += part
            bar.update(len(part))
        return results


def _batch(task: Grouped[_T], seed: list[int], numbers: range, group: int) -> list[_T]:
    rngs = [np.random.default_rng([*seed, i]) for i in numbers]
    with np.errstate(all="ignore"):
        return [found for i in range(0, len(rngs), group) for found in task(rngs[i : i + group])]
