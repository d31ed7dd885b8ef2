"""Fits with standard errors, at default settings, of the models that people fit.

Each row has a new process, and so has the other checkout if there is one. They and TMB take turns, as a machine's
speed drifts.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mrr_jax as mrr
from benchmarks import studies, tmb
from benchmarks.common import (
    LONG_FIT,
    Results,
    Setting,
    check,
    check_fit,
    median_seconds,
    medians,
    peak_gb,
    require,
    sheep_model,
    timed,
)
from benchmarks.processes import apart, process


@dataclass(frozen=True)
class Row:
    """A model, its data, and what it is compared with."""

    what: str
    model: Callable[[], mrr.Model]
    data: Callable[[Setting], Path] = studies.sheep
    suits_a_grid: bool = True  # or a fine one would be too large, and the check is on more Gauss-Hermite points
    on_paper_bins: bool = False
    has_tmb: bool = False
    has_plain: bool = False  # whether it is compared with survival `mass` on the same data
    is_cold: bool = False


def _following(survival: str, covariate: str, mean: str, **more: str) -> Callable[[], mrr.Model]:
    return lambda: mrr.Model(survival=survival, covariates={covariate: mrr.Process(mean=mean)}, **more)


_FINER = 20  # Gauss-Hermite points: over twice those that a fit starts with
_SHORT_STEP = 0.05  # in standard errors: the log-likelihood is a parabola so far,
_MOST_MISFIT = 0.005  # to well within this share
ROWS = {
    "sheep": Row("Sheep model 1", lambda: sheep_model(1), has_tmb=True),
    "paper_bins": Row("Sheep model 1 on the paper's bins", lambda: sheep_model(1), on_paper_bins=True, has_tmb=True),
    "cold": Row("Sheep model 1, first fit in a new process with no cache", lambda: sheep_model(1), is_cold=True),
    "years": Row(
        "Year effects in survival and recapture",
        lambda: mrr.Model(survival="mass + (1|time)", recapture="1 + (1|time)"),
    ),
    "individual": Row("An individual effect in the process", _following("mass", "mass", "mass + (1|id)")),
    "turtles": Row(
        "Turtles, with time in the process and in recapture",
        _following("length", "length", "length + time", recapture="time"),
        studies.turtles,
        suits_a_grid=False,
    ),
    "own_number": Row(
        "An animal's own number in survival and in the process",
        _following("mass + x", "mass", "mass + x"),
        studies.sheep_with_own_number,
    ),
    "flocks": Row("100 flocks", lambda: sheep_model(1), studies.hundred_flocks),
    "two": Row(
        "Two independent covariates",
        lambda: mrr.Model(survival="mass + load"),
        studies.sheep_with_load,
        suits_a_grid=False,
    ),
    "smooth": Row("A smooth of mass", lambda: mrr.Model(survival="s(mass)"), has_plain=True),
    "sites": Row(
        "50 site effects", lambda: mrr.Model(survival="mass + (1|site)"), studies.sheep_at_sites, has_plain=True
    ),
}
_PLAIN = Row("The plain model", lambda: mrr.Model(survival="mass"))
_PAPER_BINS = mrr.Grid(50, rule="paper")

# What follows, down to `measure`, runs in a row's own process, which keeps its latest fit of each model here.
_fits: dict[str, mrr.Fit] = {}


def _fit(name: str, data: mrr.Histories) -> float:
    row = _PLAIN if name == "plain" else ROWS[name]
    fit = row.model().fit(data, grid=_PAPER_BINS if row.on_paper_bins else None, progress=False)
    require(fit.converged and np.isfinite(fit.se).any(), f"{row.what} did not converge to a fit with standard errors.")
    _fits[name] = fit
    return fit.loglik


def _first_fit(name: str, path: Path) -> Results:
    data = mrr.read(path)
    seconds, loglik = timed(lambda: _fit(name, data))
    return {"fit_s": seconds, "loglik": loglik}


def _turn(name: str, budget: float) -> Results:
    """The median of as many compiled fits as the budget allows, and at least one."""
    first = _fits[name]
    seconds: list[float] = []
    while not seconds or sum(seconds) < budget:
        took, loglik = timed(lambda: _fit(name, first.data))
        check(loglik, first.loglik)
        seconds.append(took)
    return {"fit_s": statistics.median(seconds), "loglik": loglik, "peak_gb": peak_gb() or np.nan}


def _gradient_seconds(name: str, budget: float) -> float:
    fit = _fits[name]
    likelihood = fit.model.likelihood(fit.data, grid=fit.grid)
    params = fit.params
    return median_seconds(lambda: check(likelihood.value_and_grad(params)[0], fit.loglik), budget)


def _check_errors(fit: mrr.Fit) -> None:
    """A step of z standard errors, in any direction, must lower the log-likelihood by z * z / 2."""
    has_error = np.isfinite(fit.se.to_numpy())
    covariance = fit.vcov.to_numpy()[np.ix_(has_error, has_error)]
    weights = np.random.default_rng(0).normal(size=has_error.sum()) / fit.se.to_numpy()[has_error]
    step = np.zeros(len(has_error))
    step[has_error] = _SHORT_STEP * covariance @ weights / np.sqrt(weights @ covariance @ weights)
    likelihood = fit.model.likelihood(fit.data, grid=fit.grid)
    behind, here, ahead = (likelihood.value(fit.params + k * step) for k in (-1, 0, 1))
    ratio = np.sqrt((2 * here - ahead - behind) / _SHORT_STEP**2)
    require(
        abs(ratio - 1) < _MOST_MISFIT, f"The standard errors are {ratio:.3f} times what the log-likelihood implies."
    )


def _check(name: str) -> None:
    fit = _fits[name]
    _check_errors(fit)
    if ROWS[name].on_paper_bins:
        from benchmarks.baselines import by_the_papers_method  # loads JAX, which a first fit must do for itself

        check(fit.loglik, by_the_papers_method(fit), what="Against the paper's method in NumPy, the log-likelihood")
    else:
        check_fit(fit, studies.FINE_GRID if ROWS[name].suits_a_grid else mrr.Grid(_FINER, rule="hermite"))


def _tmb_grid(name: str, path: Path) -> list[float]:
    """Chosen in a process of its own: what that compiles could change the sizes that timed fits are padded to."""
    if ROWS[name].on_paper_bins:
        return []
    return tmb.equally_accurate(sheep_model(1).fit(mrr.read(path)))


def _cold_fit(name: str, path: Path, checkout: Path | None) -> Results:
    with process(checkout) as call:
        result = call(_first_fit, name, path)
        if checkout is None:
            call(_check, name)
    return result


def _take_turns(runners: dict[str, Callable[[], Results]], repeats: int, *, all_repeat: bool) -> dict[str, Results]:
    """Each runner's medians. One whose fit is long has a single turn, unless all repeat."""
    turns: dict[str, list[Results]] = {who: [] for who in runners}
    for _ in range(repeats):
        for who, run in runners.items():
            if all_repeat or not turns[who] or turns[who][0]["fit_s"] < LONG_FIT:
                turns[who].append(run())
    return {who: medians(found) | {"turns": len(found)} for who, found in turns.items()}


def _runners(setting: Setting, name: str, path: Path, stack: ExitStack) -> tuple[dict[str, Callable], Callable]:
    """Who takes turns at compiled fits, each after a fit that compiles; and the way into our process."""
    ours = stack.enter_context(process(here=setting.quick))
    first_fit_s = ours(_first_fit, name, path)["fit_s"]
    runners = {"ours": lambda: ours(_turn, name, setting.budget) | {"first_fit_s": first_fit_s}}
    if setting.against:
        theirs = stack.enter_context(process(setting.against))
        try:
            theirs(_first_fit, name, path)
        except mrr.ModelError as error:
            print(f"The other checkout is skipped in {name}, as it refuses the model: {error}", flush=True)
        else:
            runners["against"] = lambda: theirs(_turn, name, setting.budget)
    if ROWS[name].has_plain:
        plain = stack.enter_context(process(here=setting.quick))
        plain(_first_fit, "plain", path)
        runners["plain"] = lambda: plain(_turn, "plain", setting.budget)
    return runners, ours


def measure(setting: Setting, name: str) -> Results:
    """One row of the table."""
    row = ROWS[name]
    path = row.data(setting)
    result: Results = {"what": row.what}
    if row.is_cold:
        runners = {"ours": lambda: _cold_fit(name, path, None)}
        if setting.against:
            runners["against"] = lambda: _cold_fit(name, path, setting.against)
        found = _take_turns(runners, setting.repeats, all_repeat=True)
    else:
        with ExitStack() as stack:
            runners, ours = _runners(setting, name, path, stack)
            if row.has_tmb and tmb.is_installed():
                grid = apart(_tmb_grid, name, path, here=setting.quick)
                result["tmb_grid"] = grid
                runners["tmb"] = lambda: tmb.run(setting, path, grid)
            found = _take_turns(runners, setting.repeats, all_repeat=row.has_tmb)
            if row.has_tmb:
                result["gradient_s"] = ours(_gradient_seconds, name, setting.budget)
                result["tmb"] = {"skipped": tmb.ABSENT}  # until its figures replace this
            ours(_check, name)
    result |= found.pop("ours") | found
    for who, title in {"tmb": "TMB", "against": "the other checkout"}.items():
        if who in found:
            check(result["loglik"], found[who]["loglik"], what=f"Against {title}, the maximum")
            result[who]["speed_up"] = found[who]["fit_s"] / result["fit_s"]
    if row.has_plain:
        result["over_plain"] = result["fit_s"] / found["plain"]["fit_s"]
    return result
