"""The turtle model in JAGS, as such models are usually fitted: every true length and fate is sampled.

One chain runs until every parameter has 400 effective draws, or the time is up. It is given every advantage: it
starts at our estimates, and the time to compile its graph is left out. JAGS uses one core, so its time is its CPU time.
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import mrr_jax as mrr
from benchmarks import studies
from benchmarks.common import PEERS, Results, Setting, SkippedError, check, check_fit, median_seconds
from benchmarks.growth import finer
from benchmarks.studies import turtle_model

_WANTED = 400
_BLOCK = 2**14  # JAGS reads a pipe in blocks, and acts on none of one until it is full
_ADAPTATION = 500  # iterations that tune the samplers, and are dropped
_ROUND = 250  # iterations between looks at the draws: about a minute
_FULL_MINUTES = 10  # under a shorter limit, both of those shrink in proportion
_LEAST_ROUND = 20  # enough to estimate an effective size at all
_MIXED = 100  # effective draws, from which a posterior's mean and sd can be trusted


def _as_r(values: dict) -> str:
    """R's dump format, which the `jags` command reads."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, float)
        numbers = ", ".join("NA" if np.isnan(x) else f"{x:.10g}" for x in array.ravel(order="F"))
        vector = f"c({numbers})"
        lines.append(f'"{name}" <- ' + (f"structure({vector}, .Dim = c{array.shape})" if array.ndim > 1 else vector))
    return "\n".join(lines) + "\n"


def _estimates(fit: mrr.Fit, centre: float) -> dict[str, float]:
    """Our estimates, in the terms of the JAGS model."""
    params = fit.params.rename(lambda name: name.removesuffix(":Intercept"))
    return {
        "intercept": params["survival"] + params["survival:length"] * centre,
        "slope": params["survival:length"],
        "recapture": 1 / (1 + np.exp(-params["recapture"])),
        "mean_asymptote": params["length.asymptote"],
        "mean_first": params["length.initial"],
        "loading": params["length.initial.id_loading"],
        "rate": np.exp(params["length.rate"]),
        "sd_asymptote": np.exp(params["length.asymptote.id_sd"]),
        "sd_first": np.exp(params["length.initial_sd"]),
        "sd_process": np.exp(params["length.sd"]),
        "sd_error": np.exp(params["length.error_sd"]),
    }


def _write_inputs(folder: Path, fit: mrr.Fit) -> dict[str, float]:
    """The model, its data and its starting values. Returns the parameters' starting values."""
    data = fit.data
    lengths = data.covariates["length"]
    t = np.arange(data.n_occasions)
    is_marked = t >= data.first[:, None]
    is_known_alive = is_marked & (t <= data.last[:, None])
    animal, occasion = np.nonzero(~np.isnan(lengths))
    estimates = _estimates(fit, np.nanmean(lengths))
    known = {
        "n": len(lengths),
        "occasions": data.n_occasions,
        "first": data.first + 1,
        "centre": np.nanmean(lengths),
        "alive": np.where(is_known_alive, 1, np.nan),
        "seen": np.where(t > data.first[:, None], data.codes, np.nan),
        "measured": lengths[animal, occasion],
        "animal": animal + 1,
        "occasion": occasion + 1,
    }
    size = np.full(lengths.shape, np.nan)
    size[is_marked] = fit.impute()["length_mean"]
    asymptote = estimates["mean_asymptote"] + fit.individual_effects()["estimate"].to_numpy()
    starts = {"size": size, "asymptote": asymptote, "alive": np.where(is_marked & ~is_known_alive, 0, np.nan)}
    shutil.copy(PEERS / "turtles.bug", folder / "model.bug")
    (folder / "data.R").write_text(_as_r(known), encoding="utf-8")
    seed = '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n'
    (folder / "starts.R").write_text(_as_r(estimates | starts) + seed, encoding="utf-8")
    return estimates


class _Jags:
    """The `jags` command, driven through its standard input."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with (folder / "log").open("w", encoding="utf-8") as log:
            self._process = subprocess.Popen(
                [shutil.which("jags")], stdin=subprocess.PIPE, stdout=log, stderr=log, cwd=folder, encoding="utf-8"
            )

    def run(self, *commands: str) -> None:
        """Run the commands and wait for them. A last one writes a file, which shows that they are done."""
        done = self._folder / "done"
        done.unlink(missing_ok=True)
        self._process.stdin.write("\n".join([*commands, 'samplers to "done"', " " * _BLOCK]))
        self._process.stdin.flush()
        while not done.exists():
            log = (self._folder / "log").read_text(encoding="utf-8")
            if "error" in log.lower().replace("sd_error", "") or self._process.poll() is not None:
                raise RuntimeError(f"JAGS failed:\n{log[-2000:]}")
            time.sleep(0.1)

    def cpu_seconds(self) -> float:
        """What it has used so far. Without `ps`, as on Windows, it is the time on the clock."""
        if not shutil.which("ps"):
            return time.perf_counter()
        elapsed = subprocess.check_output(["ps", "-o", "time=", "-p", str(self._process.pid)], encoding="utf-8")
        return sum(float(part) * 60**k for k, part in enumerate(reversed(elapsed.split(":"))))

    def draws(self) -> pd.DataFrame:
        """All that was monitored."""
        self.run("coda *")
        index = pd.read_csv(self._folder / "CODAindex.txt", sep=r"\s+", names=["name", "first", "last"])
        values = np.loadtxt(self._folder / "CODAchain1.txt", usecols=1)
        return pd.DataFrame({name: values[first - 1 : last] for name, first, last in index.itertuples(index=False)})

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def _sample(folder: Path, names: list[str], minutes: float) -> tuple[float, pd.DataFrame, pd.Series]:
    """The seconds used, the draws, and each parameter's effective number of them."""
    import arviz

    share = min(minutes / _FULL_MINUTES, 1)
    jags = _Jags(folder)
    try:
        jags.run(
            'model in "model.bug"',
            'data in "data.R"',
            "compile",
            'parameters in "starts.R"',
            "initialize",
        )
        began = jags.cpu_seconds()
        jags.run(f"update {max(round(share * _ADAPTATION), _LEAST_ROUND)}", *(f"monitor {name}" for name in names))
        while True:
            jags.run(f"update {max(round(share * _ROUND), _LEAST_ROUND)}")
            used = jags.cpu_seconds() - began
            draws = jags.draws()
            effective = draws.apply(lambda column: float(arviz.ess(column.to_numpy()[None])))
            if effective.min() >= _WANTED or used >= 60 * minutes:
                break
    finally:
        jags.close()
    return used, draws, effective


def jags(setting: Setting) -> Results:
    """A compiled fit with standard errors, and then the chain."""
    if not (shutil.which("jags") and find_spec("arviz")):
        raise SkippedError("it needs JAGS (apt-get install jags) and ArviZ (pip install '.[bayes]')")
    data = mrr.read(studies.turtles(setting))
    fit = turtle_model().fit(data)
    check_fit(fit, finer(fit))
    fit_s = median_seconds(lambda: check(turtle_model().fit(data).loglik, fit.loglik), setting.budget)
    with tempfile.TemporaryDirectory() as name:
        estimates = _write_inputs(Path(name), fit)
        seconds, draws, effective = _sample(Path(name), list(estimates), setting.jags_minutes)
    # A short chain understates its own spread, so it is judged by our standard error.
    check(draws["slope"].mean(), estimates["slope"], 4 * fit.se["survival:length"], "The chain's survival slope")
    shifts = (draws.mean() - pd.Series(estimates)) / draws.std()
    for name in effective.index[effective >= _MIXED]:
        check(shifts[name], 0, 1, f"In posterior sds, the distance from our estimate of {name}")
    return {
        "fit_s": fit_s,
        "jags_s": seconds,
        "finished": bool(effective.min() >= _WANTED),
        "draws": len(draws),
        "effective_draws": effective.round().sort_values().to_dict(),
        "largest_shift_in_sds": shifts.abs().max(),
    }
