"""Fit two time-varying covariates to a simulated flock, Hessian included, each case in a fresh process.

    python benchmarks/two_covariates.py [independent] [correlated] [--animals 1344] [--occasions 25]

Prints one JSON object per case. `seconds` runs from before the import to the standard errors, with no
cache of compiled code. The exit status is 1 if an answer fails its check.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

CORRELATIONS = {"independent": 0.0, "correlated": -0.4}
# By age class: its first age; survival's intercept and slope per kg; then eta, mu and sigma of mass.
SHEEP = {
    "lamb": (0, -1.9, 0.34, 0.3, 33.0, 1.7),
    "yearling": (1, -1.7, 0.3, 0.35, 26.0, 1.6),
    "adult": (2, 1.5, 0.11, 0.22, 24.5, 1.5),
    "senior": (7, -2.1, 0.2, 0.18, 23.0, 1.6),
}


def truth(years: Any, correlation: float) -> dict[str, float]:
    """The flock's coefficients, with a parasite load around 5 that lowers survival."""
    import numpy as np

    params = {
        **{"mass.initial:Intercept": 12.5, "mass.initial_sd:Intercept": np.log(2.3)},
        **{"load.initial:Intercept": 5.5, "load.initial_sd:Intercept": np.log(1.1)},
        **{"load.mean:Intercept": 2.5, "load.mean:load": 0.5, "load.sd:Intercept": np.log(0.9)},
        "survival:load": -0.3,
    }
    for name, (_, intercept, slope, eta, mu, sigma) in SHEEP.items():
        level = f"age_class[{name}]"
        params |= {f"survival:{level}": intercept, f"survival:{level}:mass": slope}
        params |= {f"mass.mean:{level}": eta * mu, f"mass.mean:{level}:mass": 1 - eta}
        params[f"mass.sd:{level}"] = np.log(sigma)
    for k, year in enumerate(years[1:]):
        params[f"recapture:time[{year}]"] = 2.2 + 0.5 * np.sin(1.7 * k)
        params[f"recovery:time[{year}]"] = 0.8 + 0.9 * np.cos(2.3 * k)
    if correlation:
        params |= dict.fromkeys(["correlation:Intercept", "initial_correlation:Intercept"], np.arctanh(correlation))
    return params


def problem(case: str, animals: int, occasions: int) -> tuple[Any, Any, dict[str, float]]:
    """The model, data simulated from it, and the true coefficients."""
    import numpy as np

    import mrr_jax as mrr

    model = mrr.Model(
        survival="0 + age_class + age_class:mass + load",
        recapture="0 + time",
        recovery="0 + time",
        covariates={"mass": mrr.AR1(by="age_class"), "load": mrr.AR1()},
        age_classes={name: values[0] for name, values in SHEEP.items()},
        correlated=bool(CORRELATIONS[case]),
    )
    years, first = 1985 + np.arange(occasions), np.arange(animals) % (occasions - 1)
    design = mrr.Histories((first[:, None] == np.arange(occasions)).astype(int), times=years)
    params = truth(years, CORRELATIONS[case])
    return model, model.simulate(design, params, seed=1, measured={"mass": 0.62, "load": 0.5}), params


def run(case: str, animals: int, occasions: int) -> dict[str, Any]:
    """Fit one case, and compare the estimates with the coefficients that made the data."""
    began = time.perf_counter()
    model, data, params = problem(case, animals, occasions)
    fit = model.fit(data, progress=False)
    errors = ((fit.params - [params[name] for name in fit.params.index]) / fit.se).dropna()
    seconds = time.perf_counter() - began
    unit = 1 if sys.platform == "darwin" else 1024
    largest, typical = float(errors.abs().max()), float((errors**2).mean() ** 0.5)
    return {
        "case": case,
        "animals": animals,
        "occasions": occasions,
        "seconds": round(seconds, 1),
        "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, 2),
        "loglik": round(fit.loglik, 4),
        "n_params": fit.n_params,
        "grid": {name: grid.m for name, grid in fit.grid.items()},
        "grid_error": fit.grid_error,
        "converged": fit.converged,
        "largest_error_in_se": round(largest, 2),
        "rms_error_in_se": round(typical, 2),
        "correct": fit.converged and fit.grid_error < 1e-3 and largest < 4 and 0.7 < typical < 1.3,
    }


def main() -> None:
    """Run the cases that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help="independent, correlated or, by default, both")
    parser.add_argument("--animals", type=int, default=1344)
    parser.add_argument("--occasions", type=int, default=25)
    options, correct = parser.parse_args(), True
    if set(options.cases) - set(CORRELATIONS):
        parser.error(f"the cases are: {', '.join(CORRELATIONS)}")
    for case in options.cases or CORRELATIONS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            result = fresh.submit(run, case, options.animals, options.occasions).result()
        print(json.dumps(result), flush=True)
        correct &= result["correct"]
    sys.exit(not correct)


if __name__ == "__main__":
    main()
