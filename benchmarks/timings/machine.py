"""The hardware and the versions."""

import importlib.metadata
import importlib.util
import os
import platform
from pathlib import Path

from report import table


def machine():
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    name = next((x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine())
    rows = [["Processor", f"{name}, {os.cpu_count()} cores"], ["Python", platform.python_version()]]
    if hasattr(os, "sysconf"):
        rows.insert(
            1,
            [
                "Memory",
                f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB",
            ],
        )
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    rows += [
        [p, installed[p]]
        for p in ("numpy", "scipy", "pandas", "statsmodels", "surpyval")
        if p in installed
    ]
    yield table(
        "Hardware and versions",
        """The figures on this page come from shared machines of this kind, whose speed varies by
        half from day to day. Each table comes from one run, so compare seconds only within a
        table.""",
        ["", ""],
        rows,
    )
