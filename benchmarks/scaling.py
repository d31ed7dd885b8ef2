"""Cost against animals, occasions, grid points and coefficients, on simulated flocks."""

from __future__ import annotations

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mrr_jax as mrr
from benchmarks.common import SURVIVAL, Results, Setting, check, median_seconds, peak_gb, sheep_model, timed

_SLOPE, _TRUE_SLOPE = "survival:age_class[lamb]:mass", 0.34
_GRID = mrr.Grid(32, range=(0, 40))
# Each animal's own number is in survival and in the process, so no kernel and no "never seen again" is shared.
HARD = replace(
    sheep_model(1),
    survival=f"{SURVIVAL} + x",
    covariates={"mass": mrr.Process(mean=f"{SURVIVAL} + x", sd="age_class")},
)


def _write(path: Path, animals: int) -> None:
    data = mrr.datasets.flock(n_animals=animals, seed=1)
    animal, t = np.nonzero(data.codes)
    columns = {
        "id": animal + 1,
        "year": data.times[t],
        "status": np.where(data.codes[animal, t] == 1, "alive", "dead"),
        "mass": data.covariates["mass"][animal, t].round(4),
        "x": np.random.default_rng(1).normal(size=animals).round(6)[animal],
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def _measure(path: Path, is_hard: bool, with_fit: bool) -> Results:
    """Reading, building and a gradient; then perhaps the whole fit. Compilation is left out."""
    model = HARD if is_hard else sheep_model(1)
    mrr.read(pd.DataFrame({"ch": ["111", "101"]}))  # imports the readers
    read, data = timed(lambda: mrr.read(path))
    model.likelihood(data.subset(np.arange(0, data.n_animals, data.n_animals // 50)), grid=_GRID)  # loads JAX
    build, likelihood = timed(lambda: model.likelihood(data, grid=_GRID))
    result = {"animals": data.n_animals, "read_s": read, "build_s": build}
    result["gradient_s"] = median_seconds(lambda of=likelihood: of.value_and_grad(of.start), 0.5)
    del likelihood
    if with_fit:
        if data.n_animals < 50_000:
            model.fit(data)
        result["fit_s"], fit = timed(lambda: model.fit(data))
        check(fit.params[_SLOPE], _TRUE_SLOPE, 4 * fit.se[_SLOPE] * fit.converged)
        check(fit.grid_error, 0, 1e-3)
    return result | {"peak_gb": peak_gb()}


def _apart(function, *arguments):
    """Call in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def animals(setting: Setting) -> Results:
    """From a file to a fit, for flocks of 1,344 animals and up by tens. The hard case stops ten times sooner."""
    results: Results = {"shared": [], "hard": []}
    with tempfile.TemporaryDirectory() as folder:
        for size in [n for n in (1344, 13_440, 134_400, 1_344_000) if n <= setting.largest]:
            _apart(_write, path := Path(folder) / "flock.csv", size)
            results["shared"].append(_apart(_measure, path, False, True))
            if size <= max(1344, setting.largest // 10):
                results["hard"].append(_apart(_measure, path, True, size == 1344))
    return results


def _gradient(model: mrr.Model, data: mrr.Histories, grid: mrr.Grid = _GRID) -> float:
    likelihood = model.likelihood(data, grid=grid)
    start = likelihood.start
    return median_seconds(lambda: likelihood.value_and_grad(start), 0.5)


def shapes(setting: Setting) -> Results:
    """One thing grows at a time, from sheep model 1 on a flock of 1,344. Each size is larger than any compiled."""
    flock, results = mrr.datasets.flock(seed=1), {}
    results["coefficients"] = []
    for model in (
        sheep_model(3),
        sheep_model(4),
        sheep_model(1),
        replace(sheep_model(1), survival=f"{SURVIVAL} + time + cohort"),
    ):
        likelihood = model.likelihood(flock, grid=_GRID)
        hessian = median_seconds(lambda of=likelihood: of.hessian(of.start))
        results["coefficients"].append(
            {
                "coefficients": len(likelihood.names),
                "gradient_s": _gradient(model, flock),
                "hessian_s": hessian,
            }
        )
    results["points"] = [
        {"points": m, "gradient_s": _gradient(sheep_model(1), flock, replace(_GRID, m=m))} for m in (32, 64, 128, 256)
    ]
    results["occasions"] = [
        {"occasions": n, "gradient_s": _gradient(sheep_model(3), mrr.datasets.flock(n_occasions=n, seed=1))}
        for n in (25, 50, 131, 300)
    ]
    return results


def _estimates(setting: Setting) -> tuple[float, pd.Series]:
    fit = sheep_model(1).fit(mrr.read(setting.case("sheep_like.csv")))
    return fit.loglik, fit.params


def quadrature(setting: Setting) -> Results:
    """Each rule's error in the log-likelihood at sheep model 1's estimates, and the time of one value."""
    data, model = mrr.read(setting.case("sheep_like.csv")), sheep_model(1)
    # Fitted apart, or the smaller grids would be padded to the sizes that the fit compiled.
    (loglik, params), wide = _apart(_estimates, setting), (-4.0, 42.0)
    rules = {"paper, its range": ("paper", None), "paper, wide range": ("paper", wide)}
    rules |= {"Gauss-Legendre": ("legendre", wide), "uniform": ("uniform", wide)}
    results: Results = {name: [] for name in rules}
    for m in (16, 24, 32, 48, 64, 96, 160):
        for name, (rule, bounds) in rules.items():
            likelihood = model.likelihood(data, grid=mrr.Grid(m, rule=rule, range=bounds))
            seconds = median_seconds(lambda of=likelihood: of.value(params), 0.2)
            results[name].append({"points": m, "value_s": seconds, "error": likelihood.value(params)})
    exact = model.likelihood(data, grid=mrr.Grid(160, range=(-15, 55))).value(params)
    check(loglik, exact, 1e-3)
    return {name: [row | {"error": abs(row["error"] - exact)} for row in rows] for name, rows in results.items()}
