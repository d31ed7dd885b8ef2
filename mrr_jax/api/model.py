"""A model, before it meets data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mrr_jax.api.fit import Fit
from mrr_jax.api.options import generator, is_mixed, measuring, whole_number
from mrr_jax.api.warning import warn
from mrr_jax.data.histories import Histories
from mrr_jax.errors import ConvergenceWarning, GridWarning
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.likelihood.quadrature import Grid
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.simulation import simulate, with_new_curves, with_placeholders
from mrr_jax.model.specification import Specification
from mrr_jax.report.cautions import convergence_problem, grid_problem
from mrr_jax.support.collector import collector_paused
from mrr_jax.support.progress import progress_line

if TYPE_CHECKING:
    from mrr_jax.api.likelihood import Likelihood, Params

# A grid that the user chose, such as the paper's, is allowed this much error without a Python warning.
_TOLERATED_ERROR = 1.0


def _warn_of_problems(estimate: Estimate) -> None:
    """Only a failed search and a poor grid are issued. The other cautions wait in the summary."""
    if estimate.problem:
        warn(convergence_problem(estimate), ConvergenceWarning)
    inaccuracy = grid_problem(estimate)
    is_tolerated = estimate.quadrature.is_given and estimate.quadrature_error < _TOLERATED_ERROR
    if inaccuracy and not is_tolerated:
        warn(inaccuracy, GridWarning)


class Model(Specification):
    """A mark-recapture-recovery model. It is immutable, and can be fitted to any number of data sets.

    Args:
        survival: The formula for surviving a unit of time, such as "0 + age_class + age_class:mass".
        recapture: The formula for being seen alive.
        recovery: The formula for being found dead. By default "1" if the data have recoveries, else left out.
        fidelity: The formula for staying, through a unit of time, where animals are recaptured: Burnham's F. An
            animal that leaves never returns, but can still be found dead. By default none leaves.
        covariates: The process of each time-varying covariate. One that a formula uses defaults to `AR1()`, or to
            `States()` if it has labels. A known covariate needs none. `Trait()` sums over a factor, such as sex, that
            is fixed for life but unknown for some animals.
        age_classes: The age at which each level of `age_class` starts.
        fixed: Probabilities (`{"recapture": {2001: 0.0}, "recovery": 1.0}`) or coefficients
            (`{"survival:mass": 0.2}`) that are not estimated. A probability can also be fixed for a state or a
            group: `{"recapture": {"site=C": 0.0}}`.
        links: "logit" (the default), "probit", "cloglog" or "loglog", by probability.
        correlated: Whether the innovations of two continuous covariates are correlated.
        mixtures: The number of latent classes, 2 or 3, that the factor `mixture` stands for in formulas.
    """

    def fit(
        self,
        data: Histories,
        *,
        grid: Grid | Mapping[str, Grid] | None = None,
        method: str = "full",
        start: Params | None = None,
        max_iterations: int = 2000,
        progress: bool | None = None,
        device: str | None = None,
        precision: str = "float64",
    ) -> Fit[Model]:
        """Maximise the likelihood. A failure to converge gives a `ConvergenceWarning`, and shows in the summary.

        Args:
            data: The histories.
            grid: The quadrature; by default one is chosen and verified.
            method: "full", or "trinomial" to use only the occasion after each measured release.
            start: Starting values for some or all coefficients. They are rarely needed.
            max_iterations: The most BFGS steps to take.
            progress: Whether to show progress; by default, in a terminal or notebook if the fit is long.
            device: "cpu", "gpu", "gpu:1", or several that share the animals: "gpu:0,1", "gpu:all". What
                follows from the fit runs there too. By default MRR_JAX_DEVICE, or else a GPU if JAX has one.
            precision: "mixed" climbs most of the way in float32, and then finishes in float64.
        """
        bound = BoundModel(self, data, method, device)
        mixed = is_mixed(bound, precision)
        bound.check_estimable()
        most_iterations = whole_number(max_iterations, "max_iterations=", least=0)
        with progress_line("Fitting", progress) as tick:
            with collector_paused():
                from mrr_jax.fitting.maximise import maximise  # noqa: PLC0415 - loads JAX

            estimate = maximise(bound, grid, start, most_iterations, tick, mixed)
        _warn_of_problems(estimate)
        return Fit(bound, estimate)

    def likelihood(
        self,
        data: Histories,
        *,
        grid: Grid | Mapping[str, Grid] | None = None,
        method: str = "full",
        device: str | None = None,
    ) -> Likelihood:
        """The log-likelihood as a function of the coefficients. The options are those of `fit`."""
        bound = BoundModel(self, data, method, device)
        from mrr_jax.api.likelihood import Likelihood  # noqa: PLC0415 - loads JAX

        return Likelihood(bound, grid)

    def simulate(
        self,
        design: Histories,
        params: Params,
        *,
        seed: int | np.random.Generator | None = None,
        measured: float | Mapping[str, float] | None = None,
    ) -> Histories:
        """Simulate histories at given coefficients.

        Args:
            design: The study: each animal's marking occasion, age and attributes, and the surveys. It needs no
                recaptures, nor any values of a covariate that is in `covariates`.
            params: Every coefficient, by name.
            seed: The same seed gives the same data.
            measured: The chance that an encounter is measured, overall or by covariate. By default, as in `design`.
        """
        # A design has no recoveries to show that the model needs them, so the coefficients' names must.
        names = params.keys() if hasattr(params, "keys") else ()
        has_recovery = any(str(name).startswith("recovery:") for name in names)
        model = replace(self, recovery="1") if has_recovery and self.recovery is None else self
        bound = with_placeholders(model, design)
        theta = bound.theta(params)
        random = generator(seed)
        return simulate(bound, with_new_curves(bound, theta, random), random, measuring(bound, measured)).data
