"""Sheep model 1 and its relatives, in this process and as whole commands, and the same model in TMB."""

from __future__ import annotations

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import mrr_jax as mrr
from benchmarks.common import (
    AGES,
    ON_PAPER_GRID,
    SHEEP_LOGLIKS,
    SURVIVAL,
    Results,
    Setting,
    SkippedError,
    check,
    median_seconds,
    run_json,
    sheep_model,
    timed,
)

_MODEL_1 = [
    *(
        "--survival",
        SURVIVAL,
        "--recapture",
        "time",
        "--recovery",
        "time",
        "--covariate",
        "mass=ar1:age_class",
    ),
    *("--age-classes", ",".join(f"{name}={age}" for name, age in AGES.items())),
]


def tmb(setting: Setting) -> Results:
    """The peer, unchanged: once with its C++ build, then again with that build in place."""
    script, data = setting.shared / "peers/tmb/sheep.R", setting.case("sheep_like.csv")
    has_tmb = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode
    )
    if not (has_tmb and script.exists()):
        raise SkippedError("it needs peers/tmb, and R with TMB: apt-get install r-base-dev r-cran-tmb r-cran-rcppeigen")
    with tempfile.TemporaryDirectory() as build:
        runs = [
            run_json(["Rscript", script, data], env=os.environ | {"TMPDIR": build}) for _ in range(1 + setting.repeats)
        ]
    for _, printed in runs:
        check(printed["loglik"], ON_PAPER_GRID)
    return {
        "gradient_s": statistics.median(printed["gradient_s"] for _, printed in runs),
        "fit_s": statistics.median(printed["fit_s"] + printed["hessian_s"] for _, printed in runs),
        "first_run_s": runs[0][0],
        "later_run_s": statistics.median(seconds for seconds, _ in runs[1:]),
    }


def compiled(setting: Setting) -> Results:
    """A value and gradient, and a whole fit with its grid check and Hessian, once compiled."""
    data, model = mrr.read(setting.case("sheep_like.csv")), sheep_model(1)
    fit = model.fit(data)
    likelihood, params = model.likelihood(data, grid=fit.grid), fit.params
    return {
        "grid_points": fit.grid.m,
        "gradient_s": median_seconds(lambda: check(likelihood.value_and_grad(params)[0], SHEEP_LOGLIKS[1]), 2),
        "hessian_s": median_seconds(lambda: likelihood.hessian(params)),
        "fit_s": median_seconds(lambda: check(model.fit(data).loglik, SHEEP_LOGLIKS[1]), 4),
    }


def _first_and_later(setting: Setting, case: str, arguments: list[str], loglik: float) -> Results:
    command = [Path(sys.executable).with_name("mrr-jax"), "fit", setting.case(case), *arguments, "--json"]
    first, later = [], []
    for _ in range(setting.repeats):
        with tempfile.TemporaryDirectory() as cache:
            for times in (first, later):
                seconds, printed = run_json(command, env=os.environ | {"MRR_JAX_CACHE_DIR": cache})
                check(printed["loglik"], loglik)
                times.append(seconds)
    return {"first_run_s": statistics.median(first), "later_run_s": statistics.median(later)}


def commands(setting: Setting) -> Results:
    """The whole command, with an empty cache and then with the cache that this leaves."""
    return {
        "sheep": _first_and_later(setting, "sheep_like.csv", _MODEL_1, SHEEP_LOGLIKS[1]),
        "cjs_large": _first_and_later(
            setting, "cjs_large.csv", ["--survival", "time + x", "--recapture", "time"], -103316.3867 / 2
        ),
        "portal": _first_and_later(setting, "portal.csv", ["--survival", "mass"], -8938.0270),
    }


def five_models(setting: Setting) -> Results:
    """The paper's five models, one after another, in a process that has compiled nothing."""
    data, seconds = mrr.read(setting.case("sheep_like.csv")), []
    for number, loglik in SHEEP_LOGLIKS.items():
        took, fit = timed(lambda number=number: sheep_model(number).fit(data))
        check(fit.loglik, loglik)
        seconds.append(took)
    return {"each_s": seconds, "all_over_first": sum(seconds) / seconds[0]}
