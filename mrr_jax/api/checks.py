"""The checks of a fit that simulate or refit. `Fit` documents their options."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrr_jax.analysis.without_data import simulation_caution, with_stand_ins
from mrr_jax.api.options import as_list, check_level, generator, replicate_count
from mrr_jax.api.requirements import (
    require_continuous_covariate,
    require_full_method,
    undetermined_coefficients,
    warn_undetermined,
    warn_unless_converged,
)
from mrr_jax.api.warning import warn
from mrr_jax.errors import ConvergenceWarning, FitWarning, ModelError, listing
from mrr_jax.fitting.estimate import Estimate
from mrr_jax.likelihood.quadrature import Grid
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.parameters import Theta
from mrr_jax.support.from_r import is_number
from mrr_jax.support.progress import progress_line
from mrr_jax.support.rule_names import HERMITE

if TYPE_CHECKING:
    from mrr_jax.analysis.diagnostics.goodness import GoodnessOfFit

# By the number of continuous covariates. Two take a grid of m x m points, so their m is smaller.
_DEFAULT_GRID_SIZES = {1: (10, 20, 30, 50, 100, 150), 2: (10, 15, 20, 30)}
# Gauss-Hermite points are tried at these multiples of the fit's own. Each number of them is compiled apart.
_HERMITE_MULTIPLES = (0.5, 1, 2)
_USUAL_HERMITE_POINTS = 8  # stands in for the fit's own, if it was made on a fixed grid
_FEWEST_POINTS = 2  # that a `Grid` takes


def theta_to_simulate(bound: BoundModel, estimate: Estimate) -> Theta:
    """The estimate with a stand-in for any coefficient without data, and a warning if that can matter."""
    caution = simulation_caution(bound, estimate)
    if caution:
        warn(caution, FitWarning)
    return with_stand_ins(bound, estimate)


def growth_check(
    bound: BoundModel,
    estimate: Estimate,
    seed: int | np.random.Generator | None,
    replicates: int,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    level: float = 0.95,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The table of `Fit.growth_check`."""
    check_level(level)
    shares = as_list(quantiles, "quantiles")
    replicates = replicate_count(replicates, "replicates=", least=2)
    if not shares or not all(is_number(share) and 0 <= float(share) <= 1 for share in shares):
        raise ModelError(f"quantiles= must be numbers from 0 to 1, not {quantiles!r}.")
    require_continuous_covariate(bound, "growth check")
    warn_unless_converged(estimate, "growth check")
    from mrr_jax.analysis.diagnostics import growth  # noqa: PLC0415 - loads JAX

    theta = theta_to_simulate(bound, estimate)
    with progress_line("Simulating", progress, replicates) as tick:
        return growth.growth_check(bound, theta, shares, replicates, level, generator(seed), tick)


def _default_rule(bound: BoundModel, estimate: Estimate) -> str:
    """The paper's, but not with measurement error: the process sd may then be far narrower than its bins, or 0."""
    quadrature = estimate.quadrature
    has_error = any(covariate.error for covariate in bound.continuous)
    return HERMITE if quadrature.is_hermite and (has_error or quadrature.is_given) else "paper"


def _default_sizes(estimate: Estimate, rule: str) -> list[int]:
    quadrature = estimate.quadrature
    if rule != HERMITE:
        return list(_DEFAULT_GRID_SIZES[len(quadrature.grids)])
    own = max(grid.m for grid in quadrature.grids) if quadrature.is_hermite else _USUAL_HERMITE_POINTS
    return sorted({max(_FEWEST_POINTS, round(multiple * own)) for multiple in _HERMITE_MULTIPLES})


def _grids_to_try(
    bound: BoundModel, estimate: Estimate, m: Iterable[int] | None, rule: str, grid_range: tuple[float, float] | None
) -> list[dict[str, Grid]]:
    """For each size, a grid by covariate."""
    if rule == HERMITE and grid_range is not None:
        raise ModelError("Gauss-Hermite points go where they are needed. Leave the range out, or choose another rule.")
    quadrature = estimate.quadrature
    ranges = {}
    for covariate, fitted_grid in zip(bound.continuous, quadrature.grids, strict=True):
        keeps_range = grid_range is None and quadrature.is_given and fitted_grid.rule == rule
        ranges[covariate.name] = fitted_grid.range if keeps_range else grid_range
    sizes = _default_sizes(estimate, rule) if m is None else as_list(m, "m")
    if not sizes:
        raise ModelError("m= needs at least one size of grid, such as [20, 50].")
    return [{name: Grid(size, rule=rule, range=ends) for name, ends in ranges.items()} for size in sizes]


def convergence(
    bound: BoundModel,
    estimate: Estimate,
    m: Iterable[int] | None,
    rule: str | None = None,
    grid_range: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The table of `Fit.convergence`."""
    require_continuous_covariate(bound, "grid to refine")
    warn_unless_converged(estimate, "grid to refine")
    grids = _grids_to_try(bound, estimate, m, _default_rule(bound, estimate) if rule is None else rule, grid_range)
    from mrr_jax.analysis.diagnostics.convergence import convergence as refit_on  # noqa: PLC0415 - loads JAX

    with progress_line("Refitting", progress, len(grids)) as tick:
        table, problems = refit_on(bound, estimate, grids, tick)
    if problems:
        reasons = listing(f"m = {size} ({problem})" for size, problem in problems.items())
        warn(f"These refits did not converge: {reasons}.", ConvergenceWarning)
    undetermined = undetermined_coefficients(bound, estimate)
    if len(undetermined):
        table[undetermined] = np.nan
        warn_undetermined(bound, estimate, f"{len(undetermined)} columns of this table")
    return table


def goodness_of_fit(
    bound: BoundModel, estimate: Estimate, replicates: int, random: np.random.Generator, progress: bool | None
) -> GoodnessOfFit:
    """The result of `Fit.goodness_of_fit`."""
    require_full_method(bound, "bootstrap goodness of fit")
    warn_unless_converged(estimate, "bootstrap goodness of fit")
    from mrr_jax.analysis.diagnostics import goodness  # noqa: PLC0415 - loads JAX

    with progress_line("Goodness of fit", progress, replicates) as tick:
        result = goodness.goodness_of_fit(bound, estimate, replicates, random, tick)
    failures = result.failures
    if failures:
        message = f"{len(failures)} of {replicates} replicates failed and are left out. The first: {failures[0]}"
        warn(message, ConvergenceWarning)
    undetermined = result.table.index[result.table["statistic"].isna()]
    if len(undetermined):
        warn_undetermined(bound, estimate, f"the forecasts behind the statistics for {listing(undetermined)}")
    return result
