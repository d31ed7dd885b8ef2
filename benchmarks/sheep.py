"""Sheep model 1 and its relatives, in this process and as whole commands, and the same model in TMB."""

from __future__ import annotations

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import mrr_jax as mrr
from benchmarks.common import (
    AGES,
    ON_PAPER_GRID,
    SHEEP_LOGLIKS,
    SURVIVAL,
    Results,
    Setting,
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
_LARGE = ["--survival", "time + x", "--recapture", "time"]


def _command(setting: Setting, case: str, arguments: list[str], loglik: float) -> Results:
    """The whole command, with an empty cache and then with the cache that this leaves."""
    command, seconds = [Path(sys.executable).with_name("mrr-jax"), "fit", setting.case(case), *arguments, "--json"], {}
    with tempfile.TemporaryDirectory() as cache:
        for key in ("first_run_s", "later_run_s"):
            seconds[key], printed = run_json(command, env=os.environ | {"MRR_JAX_CACHE_DIR": cache})
            check(printed["loglik"], loglik)
    return seconds


def _medians(rounds: list[Results]) -> Results:
    return {key: statistics.median(x[key] for x in rounds) for key in rounds[0]}


def _has_tmb(script: Path) -> bool:
    if not (script.exists() and shutil.which("Rscript")):
        return False
    return not subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode


def _tmb(script: Path, data: Path, build: str) -> Results:
    """The peer, unchanged. Its first run includes its C++ build."""
    key = "later_run_s" if os.listdir(build) else "first_run_s"
    seconds, printed = run_json(["Rscript", script, data], env=os.environ | {"TMPDIR": build})
    check(printed["loglik"], ON_PAPER_GRID)
    return {"gradient_s": printed["gradient_s"], "fit_s": printed["fit_s"] + printed["hessian_s"], key: seconds}


def side_by_side(setting: Setting) -> Results:
    """Sheep model 1 here and in TMB, and two other data sets. They take turns, as a machine's speed drifts."""
    script, path = setting.shared / "peers/tmb/sheep.R", setting.case("sheep_like.csv")
    data, model, has_tmb = mrr.read(path), sheep_model(1), _has_tmb(script)
    fit = model.fit(data)
    likelihood, params = model.likelihood(data, grid=fit.grid), fit.params
    rounds: dict[str, list[Results]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as build:
        first = _tmb(script, path, build) if has_tmb else {}
        for _ in range(setting.repeats):
            if has_tmb:
                rounds["tmb"].append(_tmb(script, path, build) | {"first_run_s": first["first_run_s"]})
            compiled = {
                "gradient_s": median_seconds(lambda: check(likelihood.value_and_grad(params)[0], SHEEP_LOGLIKS[1]), 2),
                "hessian_s": median_seconds(lambda: likelihood.hessian(params)),
                "fit_s": median_seconds(lambda: check(model.fit(data).loglik, SHEEP_LOGLIKS[1])),
            }
            rounds["sheep"].append(compiled | _command(setting, "sheep_like.csv", _MODEL_1, SHEEP_LOGLIKS[1]))
            rounds["cjs_large"].append(_command(setting, "cjs_large.csv", _LARGE, -103316.3867 / 2))
            rounds["portal"].append(_command(setting, "portal.csv", ["--survival", "mass"], -8938.0270))
    absent = {"skipped": "it needs peers/tmb, and R with TMB: apt-get install r-base-dev r-cran-tmb r-cran-rcppeigen"}
    return {"grid_points": fit.grid.m, "tmb": absent} | {name: _medians(x) for name, x in rounds.items()}


def bootstrap(setting: Setting) -> Results:
    """200 parametric replicates of model 3, against one compiled fit."""
    data, model = mrr.read(setting.case("sheep_like.csv")), sheep_model(3)
    fit = model.fit(data)
    seconds, replicates = timed(lambda: fit.bootstrap(200, seed=1, progress=False))
    one = median_seconds(lambda: check(model.fit(data).loglik, SHEEP_LOGLIKS[3]), 4)
    check((replicates.params.std() / fit.se).median(), 1, 0.1)
    return {"replicates_s": seconds, "fit_s": one, "in_fits": seconds / one, "failed": replicates.n_failed}


def five_models(setting: Setting) -> Results:
    """The paper's five models, one after another, in a process that has compiled nothing."""
    data, seconds = mrr.read(setting.case("sheep_like.csv")), []
    for number, loglik in SHEEP_LOGLIKS.items():
        took, fit = timed(lambda number=number: sheep_model(number).fit(data))
        check(fit.loglik, loglik)
        seconds.append(took)
    return {"each_s": seconds, "all_over_first": sum(seconds) / seconds[0]}
