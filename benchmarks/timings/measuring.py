"""Clocks, peak memory, and the rows of a table of ratios."""

import multiprocessing
import pkgutil
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import curemodels as cm

RATIO_HEADER = ["", "Seconds", "Beside", "Seconds", "Ratio"]


def seconds(work):
    """The least time of up to 15 runs, which stop once they have taken a second and a half."""
    times = []
    while len(times) < 15 and sum(times) < 1.5:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def figure(number):
    """Three significant digits, without an exponent."""
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def ratio_row(label, ours, peer, theirs):
    if theirs is None:
        return [label, figure(ours), peer, "not installed", ""]
    return [label, figure(ours), peer, figure(theirs), figure(ours / theirs)]


def peak_gigabytes():
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) / 1e6 for x in lines if x.startswith("VmHWM")), float("nan"))


def ignore_doubts():
    warnings.simplefilter("ignore", cm.CureWarning)


def in_fresh_process(function, *arguments):
    """Call it where nothing else has raised the peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), ignore_doubts) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def time_shares(stages):
    """Yield a dict that ends up with each stage's share of the time, and that of "The rest".

    A stage is one or more functions of curemodels, named where they are looked up. Time in a stage
    that another one calls counts for the inner one alone.
    """
    shares, running = dict.fromkeys([*stages, "The rest"], 0.0), ["The rest"]
    start = last = time.perf_counter()

    def charge():
        nonlocal last
        before, last = last, time.perf_counter()
        shares[running[-1]] += last - before

    def timed(label, function):
        def call(*args, **kwargs):
            charge()
            running.append(label)
            try:
                return function(*args, **kwargs)
            finally:
                charge()
                running.pop()

        return call

    with ExitStack() as patches:
        for label, names in stages.items():
            for name in [names] if isinstance(names, str) else names:
                path, attribute = f"curemodels.{name}".rsplit(".", 1)
                owner = pkgutil.resolve_name(path)
                clocked = timed(label, getattr(owner, attribute))
                patches.enter_context(mock.patch.object(owner, attribute, clocked))
        yield shares
        charge()
    shares.update({label: spent / (last - start) for label, spent in shares.items()})
