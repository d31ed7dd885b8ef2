"""Effective samples per second of both samplers, on simulated data from the paper's scenario 3.

    python benchmarks/bayes.py [--animals 500] [--draws 1000] [--warmup 300] [--chains 4] [--output FILE]

Prints one JSON object. Each method runs twice from the same seed, with no cache on disk: `first_seconds`
includes compilation, and `seconds` does not. Both include warm-up and diagnostics. Rates are for the
coefficient with the smallest bulk effective size. The exit status is 1 if a posterior disagrees with the fit.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import arviz  # noqa: F401  (loaded here, so that neither method is charged for it)
import numpyro  # noqa: F401

import mrr_jax as mrr


def measure(fit: mrr.Fit, method: str, **settings: int) -> dict[str, Any]:
    """One method's timings, diagnostics and distance from maximum likelihood."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        posterior = fit.sample(seed=1, method=method, progress=False, **settings)
        seconds.append(time.perf_counter() - start)
    table, check = posterior.summary(), posterior.cross_check()
    return {
        "first_seconds": seconds[0],
        "seconds": seconds[1],
        "ess": table.ess.min(),
        "ess_per_second": table.ess.min() / seconds[1],
        "ess_per_second_with_compilation": table.ess.min() / seconds[0],
        "tail_ess_per_second": table.ess_tail.min() / seconds[1],
        "largest_r_hat": table.r_hat.max(),
        "divergences": posterior.divergences,
        "largest_shift": check["shift"].abs().max(),
        "largest_sd_difference": (check.sd_ratio - 1).abs().max(),
        "disagrees": check.index[check.disagrees].tolist(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in {"animals": 500, "draws": 1000, "warmup": 300, "chains": 4}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--output", type=Path, help="also write the JSON to this file")
    settings = vars(parser.parse_args())
    output, animals = settings.pop("output"), settings.pop("animals")
    model = mrr.Model(survival="mass", covariates={"mass": mrr.Process(mean="mass + sin(2*pi*(Time+2)/10)")})
    fit = model.fit(mrr.datasets.scenario(3, n_animals=animals, seed=1), progress=False)
    methods = {method: measure(fit, method, **settings) for method in ("grid", "impute")}
    machine = {"processor": platform.machine(), "cores": os.cpu_count(), "python": platform.python_version()}
    machine |= {name: version(name) for name in ("jax", "numpyro", "arviz")}
    text = json.dumps({"animals": animals, **settings, **methods, "machine": machine}, indent=2)
    print(text)
    if output:
        output.write_text(text + "\n", encoding="utf-8")
    return int(any(result["disagrees"] for result in methods.values()))


if __name__ == "__main__":
    sys.exit(main())
