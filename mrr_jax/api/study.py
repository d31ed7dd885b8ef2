"""Simulation studies: bias, precision, coverage, power and model choice."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.analysis.predict.delta_method import normal_quantile
from mrr_jax.analysis.replicates.job import replicate_seed
from mrr_jax.analysis.replicates.running import run
from mrr_jax.analysis.studies import performance
from mrr_jax.analysis.studies.study import Analysis, StudyJob, comparable_groups
from mrr_jax.api.model import Model
from mrr_jax.api.options import replicate_count
from mrr_jax.api.replicates import master_seed, plan_of
from mrr_jax.api.warning import warn
from mrr_jax.data.histories import Histories
from mrr_jax.errors import FitWarning, ModelError, listing, suggestion
from mrr_jax.support.display import Section, Summary
from mrr_jax.support.from_r import is_number

Models = Model | Mapping[str, Model | tuple[Model, Mapping[str, Any]]]
_FIT_OPTIONS = ("method", "grid", "device")
_SHOWN = ["truth", "n", "bias", "bias_mcse", "sd", "width", "coverage", "power"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `study` returns. It is immutable.

    Attributes:
        seed: The seed that repeats the study, also if none was given.
        level: The intervals' nominal coverage.
    """

    seed: int
    level: float
    _estimates: pd.DataFrame
    _fits: pd.DataFrame
    _models: pd.DataFrame
    _performance: pd.DataFrame

    @property
    def seeds(self) -> list[int]:
        """The seed that `simulate` was given for each data set, to make one again."""
        return [replicate_seed(self.seed, number) for number in range(self._fits["replicate"].nunique())]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row per data set, model and coefficient: estimate, se, lower, upper, and why any is NaN."""
        return self._estimates.copy()

    @property
    def fits(self) -> pd.DataFrame:
        """A row per data set and model: loglik, n_params, aic, delta_aic, boundary and failure."""
        return self._fits.copy()

    @property
    def models(self) -> pd.DataFrame:
        """By model: n_failed, n_boundary, and `aic_choice`, the share of `n_compared` data sets won.

        A model is compared only with its `rivals`, whose likelihoods are of the same data, and only where all
        of them were fitted.
        """
        return self._models.copy()

    @property
    def performance(self) -> pd.DataFrame:
        """By model and coefficient: bias, relative bias and its quantiles, width, coverage and power.

        `power` is the share of all data sets whose interval excludes 0. The rest are over the `n` data sets
        that gave an estimate. A column that ends in `_mcse` is a Monte Carlo standard error.
        """
        return self._performance.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason not to take a figure at face value, as in the summary."""
        return tuple(message for model in self._models.index for message in self._warnings_of(model))

    def _warnings_of(self, model: str) -> Iterator[str]:
        n = len(self.seeds)
        n_failed = self._models["n_failed"][model]
        if n_failed:
            reasons = self._fits.loc[(self._fits["model"] == model) & (self._fits["failure"] != ""), "failure"]
            yield (
                f"{n_failed} of {n} fits of '{model}' failed and are left out. The commonest reason: "
                f"{reasons.mode().iloc[0]}"
            )
        n_fitted = n - n_failed
        n_estimates = self._performance["n"].get(model, {})
        lacking = [f"{name} ({n_fitted - count})" for name, count in n_estimates.items() if count < n_fitted]
        if lacking:
            yield (
                f"Some fits of '{model}' gave no estimate (a boundary, confounding or no data) of: "
                f"{listing(lacking)}. Bias, width and coverage leave those out, and so look better than they are."
            )

    def summary(self) -> Summary:
        """The main figures: text when printed, HTML in a notebook."""
        opening = f"{len(self.seeds)} simulated data sets from seed {self.seed}; {100 * self.level:g}% intervals."
        sections = [Section("", (opening,))]
        if self.warnings:
            sections.append(Section("Warnings", self.warnings))
        sections.append(Section("Models", (), self._models.reset_index()))
        sections.append(Section("Coefficients", (), self._performance[_SHOWN].reset_index()))
        return Summary("Simulation study", tuple(sections))

    def __repr__(self) -> str:
        failed = self._models["n_failed"].sum()
        return f"<Study: {len(self.seeds)} data sets, {len(self._models)} models, {failed} failed fits>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _analyses(models: Models) -> dict[str, Analysis]:
    named = {"model": models} if isinstance(models, Model) else models
    example = "{'full': model, 'trinomial': (model, {'method': 'trinomial'})}"
    if not isinstance(named, Mapping) or not named or not all(isinstance(name, str) for name in named):
        raise ModelError(f"The models must be a Model, or a dict of them by name such as {example}.")
    analyses = {}
    for name, entry in named.items():
        model, options = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, {})
        if not isinstance(model, Model) or not isinstance(options, Mapping):
            raise ModelError(f"'{name}' must be a Model, or a Model and the options of its fit: {example}.")
        for option in options.keys() - set(_FIT_OPTIONS):
            raise ModelError(f"'{name}' cannot take the option '{option}'. {suggestion(option, _FIT_OPTIONS)}")
        analyses[name] = Analysis(model, **options)
    return analyses


def _check_simulator(simulate: Any) -> None:
    try:
        inspect.signature(simulate).bind(seed=0)
    except TypeError:
        raise ModelError(
            "simulate must be a function that takes seed= alone and returns Histories, such as fit.simulate "
            "or lambda seed: model.simulate(design, params, seed=seed)."
        ) from None


def _true_values(truth: Any, names: list[str]) -> dict[str, float]:
    if truth is not None and not (hasattr(truth, "keys") and len(truth)):
        raise ModelError("truth= must give coefficients by name, such as fit.params or {'survival:mass': 0.2}.")
    values = {} if truth is None else dict(truth)
    for name, value in values.items():
        if name not in names:
            raise ModelError(f"truth= names '{name}', which none of the models has. {suggestion(name, names)}")
        if not is_number(value) or not math.isfinite(value):
            raise ModelError(f"The true value of '{name}' must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def _coefficients_to_judge(
    coefficients: list[tuple[str, str]], models: list[str], true_values: dict[str, float]
) -> list[tuple[str, str]]:
    """The distinct pairs of model and coefficient, model by model: those with a true value, or else all."""
    distinct = [(model, name) for model, name in dict.fromkeys(coefficients) if not true_values or name in true_values]
    return [(model, name) for wanted in models for model, name in distinct if model == wanted]


def study(
    simulate: Callable[..., Histories],
    models: Models,
    n: int = 200,
    *,
    truth: Mapping[str, float] | pd.Series | None = None,
    seed: int | np.random.Generator | None = None,
    level: float = 0.95,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batched: bool | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `n` data sets and fit every model to each. The result's `warnings` are also issued.

    Args:
        simulate: Called as `simulate(seed=...)` for each data set, such as `fit.simulate`.
        models: A model, or several by name. `(model, {"method": "trinomial"})` adds `method`, `grid` or
            `device`.
        n: The number of data sets.
        truth: The true values of the coefficients to be judged. Without it, all are shown, with no bias or
            coverage.
        seed: The same seed gives the same study, wherever it runs.
        level: The nominal coverage of the Wald intervals.
        workers: The number of local processes to start.
        executor: A `concurrent.futures` executor to use in their place. It is left running.
        checkpoint: A file that keeps finished data sets, from which the same call resumes.
        batched: Whether to fit many data sets at once on the device; by default, where that is faster.
        progress: Whether to show progress; by default, in a terminal or notebook if it takes long.
    """
    _check_simulator(simulate)
    n = replicate_count(n, "The number of data sets")
    z = normal_quantile(level)
    plan = plan_of(n, workers, executor, checkpoint, batched, progress)
    job = StudyJob(simulate, _analyses(models), master_seed(seed, checkpoint))

    # Binding the models to trial data sets names their coefficients, so that a slip in `truth` shows at once.
    trials = job.trial()
    coefficients = [
        (model, name) for model, by_data_set in trials.items() for bound in by_data_set.values() for name in bound.names
    ]
    true_values = _true_values(truth, list(dict.fromkeys(name for _, name in coefficients)))
    groups = comparable_groups(trials)
    model_names = list(groups)

    records = run(job, n, plan, "Study")
    estimates = performance.estimates_table(records, model_names, z)
    fits = performance.fits_table(records, groups)
    coefficients += zip(estimates["model"], estimates["coefficient"], strict=True)  # the trials may lack a level
    judged = _coefficients_to_judge(coefficients, model_names, true_values)
    result = Study(
        job.seed,
        level,
        estimates,
        fits,
        performance.models_table(fits, groups),
        performance.performance_table(estimates, judged, true_values, n),
    )
    for message in result.warnings:
        warn(message, FitWarning)
    return result
