"""What the benchmarks share: the sheep models and their known answers, timing, and checks of results."""

from __future__ import annotations

import json
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mrr_jax as mrr

AGES = {"lamb": 0, "yearling": 1, "adult": 2, "senior": 7}
SURVIVAL = "0 + age_class + age_class:mass"
SHEEP_LOGLIKS = {1: -11121.3372, 2: -11217.3582, 3: -11251.3592, 4: -11154.4248, 5: -11341.7575}
ON_PAPER_GRID = -11121.6225
Results = dict[str, Any]


@dataclass(frozen=True)
class Setting:
    """Where the cases and peers are, where pictures go, and how much to measure."""

    shared: Path
    out: Path
    largest: int
    repeats: int

    def case(self, name: str) -> Path:
        """A data file with known answers."""
        if not (path := self.shared / "cases" / name).exists():
            raise SkippedError(f"{name} is not in {self.shared / 'cases'}; see --shared")
        return path


class SkippedError(Exception):
    """Something that a measurement needs is absent."""


def hardware(setting: Setting) -> Results:
    """Where and when the figures were measured."""
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "date": date.today().isoformat(),
        "processor": named.group(1) if named else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9,
        "device": os.environ.get("MRR_JAX_DEVICE") or jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{name: version(name) for name in ("mrr_jax", "jax", "numpy")},
    }


def sheep_model(number: int) -> mrr.Model:
    """One of the paper's five models."""
    return mrr.Model(
        survival=SURVIVAL,
        recapture="1" if number in (3, 4) else "time",
        recovery="1" if number == 3 else "time",
        covariates={"mass": {2: mrr.AR1(), 5: mrr.RandomWalk(by="age_class")}.get(number, mrr.AR1(by="age_class"))},
        age_classes=AGES,
    )


def check(value: float, expected: float, tolerance: float = 2e-3) -> None:
    """Stop unless a timed result is right."""
    if not abs(value - expected) <= tolerance:
        raise AssertionError(f"A timed result is wrong: {value} where {expected} was expected.")


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The median time of at least three calls, after one that may compile."""
    function()
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds) < budget:
        seconds.append(timed(function)[0])
    return statistics.median(seconds)


def peak_gb() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_json(command: list, **options: Any) -> tuple[float, Results]:
    """Time a program whose output ends in a JSON object."""
    seconds, done = timed(lambda: subprocess.run(list(map(str, command)), capture_output=True, text=True, **options))
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    return seconds, json.loads(done.stdout[done.stdout.index("{") :])
