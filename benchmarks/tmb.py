"""Build and run peers/sheep.R, and choose the grid on which it is as accurate as we are."""

from __future__ import annotations

import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np

import mrr_jax as mrr
from benchmarks.common import PEERS, TOLERANCE, Results, Setting, SkippedError, run_json

ABSENT = "it needs R with TMB: apt-get install r-base-dev r-cran-tmb r-cran-rcppeigen"
_POINTS = (24, 28, 32, 48, 64)  # the first is enough for the simulated sheep
_MARGINS = np.arange(0.5, 2.1, 0.25)  # beyond the least and the greatest mass, in sds of mass


def is_installed() -> bool:
    """Whether R can load TMB."""
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode


def equally_accurate(fit: mrr.Fit) -> list[float]:
    """The script's M, LOWER and UPPER: the fewest points that reach our log-likelihood, on their best range.

    Our uniform rule stands in for the script's, which is the same. The search is not charged to TMB.
    """
    mass = fit.data.covariates["mass"]
    lowers = np.nanmin(mass) - _MARGINS * np.nanstd(mass)
    uppers = np.nanmax(mass) + _MARGINS * np.nanstd(mass)
    for m in _POINTS:
        errors = {}
        for bounds in product(lowers.round(1).tolist(), uppers.round(1).tolist()):
            value = fit.model.likelihood(fit.data, grid=mrr.Grid(m, range=bounds)).value(fit.params)
            errors[bounds] = abs(value - fit.loglik)
        best = min(errors, key=errors.get)
        if errors[best] < TOLERANCE / 2:  # the other half is for TMB's search
            return [m, *best]
    raise SkippedError(f"no grid of up to {_POINTS[-1]} points is accurate enough for TMB on these data")


def run(setting: Setting, data: Path, grid: list[float]) -> Results:
    """One run, on the paper's bins if `grid` is empty. The C++ is built once in each output folder."""
    build = setting.out / "tmb"
    source = build / "sheep.cpp"
    build_seconds = build / "build_seconds"
    if not (build_seconds.exists() and source.read_bytes() == (PEERS / "sheep.cpp").read_bytes()):
        shutil.rmtree(build, ignore_errors=True)
        build.mkdir(parents=True)
        shutil.copyfile(PEERS / "sheep.cpp", source)
    seconds, printed = run_json(["Rscript", PEERS / "sheep.R", data, *grid], cwd=build)
    if not build_seconds.exists():
        build_seconds.write_text(str(printed["compile_s"]), encoding="utf-8")
    later_run_s = seconds - printed["compile_s"] - printed["extra_s"]
    return {
        "loglik": printed["loglik"],
        "gradient_s": printed["gradient_s"],
        "fit_s": printed["tape_s"] + printed["search_s"] + printed["hessian_s"],
        "first_run_s": later_run_s + float(build_seconds.read_text(encoding="utf-8")),
        "later_run_s": later_run_s,
    }
