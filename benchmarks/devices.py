"""Time mixed precision against float64, and batched refits against the host's, on a simulated flock.

    python benchmarks/devices.py [--device gpu] [--animals 1344] [--replicates 32] [--output x.json]

`first_seconds` includes compiling, with no cache; `seconds` is the best of the later runs. The exit
status is 1 if two ways of fitting disagree.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mrr_jax as mrr
from mrr_jax.fitting import batched
from mrr_jax.fitting.refitting import refit, refitter
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.runtime import devices

MOST_DIFFERENCE = 0.01  # in standard errors
MODEL = mrr.Model(
    survival="0 + age_class + age_class:mass",
    recapture="time",
    recovery="time",
    covariates={"mass": mrr.AR1(by="age_class")},
    age_classes={"lamb": 0, "yearling": 1, "adult": 2, "senior": 7},
)


def timed(call: Callable[[], Any], repeats: int) -> tuple[Any, dict[str, float]]:
    """The call's result and its times. Results are NumPy, so the device has finished when it returns."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, {"first_seconds": seconds[0], "seconds": min(seconds[1:])}


def precisions(model: mrr.Model, data: mrr.Histories, repeats: int) -> tuple[mrr.Fit, dict[str, Any]]:
    """A whole fit and one gradient in each precision. The mixed fit reuses the code compiled for float64."""
    exact, exact_times = timed(lambda: model.fit(data), repeats)
    mixed, mixed_times = timed(lambda: model.fit(data, precision="mixed"), repeats)
    theta = exact._estimate.theta
    likelihood = LogLikelihood(exact._bound, exact._estimate.quadrature, theta)
    for times, one, fit in ((exact_times, likelihood, exact), (mixed_times, likelihood.in_float32(), mixed)):
        times["gradient_seconds"] = timed(lambda one=one: one.value_and_grad(theta), 10 * repeats)[1]["seconds"]
        times |= {"gradient_dtype": one._evaluator.program.dtype, "iterations": fit._estimate.iterations}
    difference = float(((mixed.params - exact.params).abs() / exact.se).max())
    return exact, {
        "float64": exact_times,
        "mixed": mixed_times,
        "most_difference_in_se": difference,
        "agree": exact.converged and mixed.converged and difference < MOST_DIFFERENCE,
    }


def refits(fit: mrr.Fit, replicates: int, repeats: int) -> dict[str, Any]:
    """Parametric bootstrap replicates, one by one and in batches. Simulating them is not timed."""
    bound, estimate = fit._bound, fit._estimate
    datasets = [fit.simulate(seed=seed) for seed in range(replicates)]
    host, host_times = timed(lambda: [refit(bound, estimate, data) for data in datasets], repeats)
    fitter = refitter(bound, estimate)
    left = []

    def from_device(data: mrr.Histories, start: Any) -> Any:
        left.append(start is None or start.theta is None)
        return fitter.maximum(data, start)

    many, many_times = timed(lambda: batched.refit_each(fitter, from_device, datasets, batched=True), repeats)
    # On a boundary a coefficient is arbitrary, so compare heights: z standard errors cost z * z / 2.
    pairs = list(zip(host, many, strict=True))
    falls = np.array([abs(a.loglik - b.loglik) for a, b in pairs])
    grids = np.array([a.grid_error + b.grid_error if a.quadrature != b.quadrature else 0 for a, b in pairs])
    return {
        "replicates": replicates,
        "host": host_times,
        "batched": many_times | {"left_to_host": sum(left) // (1 + repeats)},
        "batched_is_default": batched.is_default(),
        "most_difference_in_loglik": float(falls.max()),
        "on_different_grids": int((grids > 0).sum()),
        "agree": bool((falls < MOST_DIFFERENCE**2 / 2 + grids).all()),
    }


def main() -> int:
    """Run both comparisons, and print or write one JSON object."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="cpu, gpu or gpu:1; by default MRR_JAX_DEVICE")
    for name, default in (("animals", 1344), ("occasions", 25), ("replicates", 32), ("repeats", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--small", action="store_true", help="the paper's scenario 3 in place of the flock")
    parser.add_argument("--output", type=Path)
    options = parser.parse_args()
    if min(options.replicates, options.repeats) < 1:
        parser.error("--replicates and --repeats must be at least 1")
    if options.device:
        os.environ[devices.VARIABLE] = options.device
    try:
        found = devices.find()
    except mrr.ModelError as error:
        parser.error(str(error))
    if options.small:
        model, data = mrr.Model(survival="mass"), mrr.datasets.scenario(3, n_animals=options.animals, seed=1)
    else:
        model, data = (
            MODEL,
            mrr.datasets.flock(n_animals=options.animals, n_occasions=options.occasions, seed=1),
        )
    fit, by_precision = precisions(model, data, options.repeats)
    result = {
        "devices": [f"{device.platform}: {device.device_kind}" for device in found],
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
        "versions": {"jax": jax.__version__, "numpy": np.__version__, "mrr_jax": mrr.__version__},
        "data": {"animals": int(data.n_animals), "occasions": data.n_occasions, "parameters": fit.n_params},
        "precision": by_precision,
        "refits": refits(fit, options.replicates, options.repeats),
    }
    print(text := json.dumps(result, indent=2))
    if options.output:
        options.output.write_text(text + "\n", encoding="utf-8")
    return 0 if result["precision"]["agree"] and result["refits"]["agree"] else 1


if __name__ == "__main__":
    sys.exit(main())
