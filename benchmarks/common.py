"""What the benchmarks share: the settings, the sheep models, timing, and checks of results."""

from __future__ import annotations

import json
import os
import platform
import re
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
TOLERANCE = 2e-3  # between two log-likelihoods, each of which is promised to 0.001
LONG_FIT = 5.0  # seconds, above which a fit is timed only once
PEERS = Path(__file__).with_name("peers")
Results = dict[str, Any]


@dataclass(frozen=True)
class Setting:
    """The command's options, which its --help explains."""

    out: Path
    quick: bool = False
    repeats: int = 3
    largest: int = 1_344_000
    sheep: Path | None = None
    turtles: Path | None = None
    against: Path | None = None
    jags_minutes: float = 1.0

    def sized(self, full: Any, quick: Any) -> Any:
        """The value for this kind of run."""
        return quick if self.quick else full

    @property
    def budget(self) -> float:
        """The seconds for which a short call is repeated in one turn."""
        return self.sized(1.0, 0.0)


class WrongAnswerError(AssertionError):
    """A timed result failed its check."""


class SkippedError(Exception):
    """Something that a measurement needs is absent."""


def _memory_gb() -> float | None:
    if not hasattr(os, "sysconf"):  # Windows
        return None
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9


def hardware(setting: Setting) -> Results:
    """Where and when the figures were measured."""
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text(encoding="utf-8")) if info.exists() else None
    return {
        "date": date.today().isoformat(),
        "processor": named.group(1) if named else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": _memory_gb(),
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


def require(is_right: bool, otherwise: str) -> None:
    """Stop unless a timed result is right."""
    if not is_right:
        raise WrongAnswerError(otherwise)


def check(value: float, expected: float, tolerance: float = TOLERANCE, what: str = "The log-likelihood") -> None:
    """Stop unless a timed result is near what was expected. NaN is near nothing."""
    require(abs(value - expected) <= tolerance, f"{what} is {value}, and not within {tolerance:.3g} of {expected}.")


def check_fit(fit: mrr.Fit, other: mrr.Grid) -> None:
    """Stop unless the fit converged, and another quadrature gives its log-likelihood at its estimates."""
    require(fit.converged, "The fit did not converge.")
    expected = fit.model.likelihood(fit.data, grid=other).value(fit.params)
    # With a smooth, `loglik` is given the fitted curve, while a likelihood integrates the curve out.
    ours = fit.model.likelihood(fit.data, grid=fit.grid).value(fit.params) if len(fit.edf) else fit.loglik
    check(ours, expected, what=f"Against {other.m} {other.rule} points, the log-likelihood")


def medians(turns: list[Results]) -> Results:
    """The median of each figure."""
    return {key: statistics.median(turn[key] for turn in turns) for key in turns[0]}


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


def peak_gb() -> float | None:
    """This process's peak resident memory; None on Windows, which lacks `resource`."""
    try:
        import resource
    except ImportError:
        return None
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def run_json(command: list, **options: Any) -> tuple[float, Results]:
    """Time a program whose output ends in a JSON object."""
    seconds, done = timed(
        lambda: subprocess.run(
            list(map(str, command)), capture_output=True, encoding="utf-8", errors="replace", **options
        )
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    return seconds, json.loads(done.stdout[done.stdout.index("{") :])
