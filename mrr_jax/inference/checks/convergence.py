"""The estimates on grids of several sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrr_jax.inference.estimate import Estimate
from mrr_jax.inference.fitting import refit
from mrr_jax.inference.verification import Verifier
from mrr_jax.model.grid import Grid
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick


def convergence(
    structure: Structure, estimate: Estimate, grids: Sequence[dict[str, Grid]], tick: Tick
) -> tuple[pd.DataFrame, dict[int, str]]:
    """A row per size of grid, NaN where the refit failed; and the reasons for those failures."""
    verifier = Verifier(structure, estimate.theta, keep_grids=True)
    by_size = {next(iter(grid.values())).m: grid for grid in grids}
    rows, problems = {}, {}
    # From the largest down, so that a smaller grid is padded to a shape that is already compiled.
    for m in sorted(by_size, reverse=True):
        quadrature = replace(estimate.quadrature, grids=verifier.first(estimate.theta, by_size[m]).grids)
        found = refit(structure, replace(estimate, quadrature=quadrature, grid_was_given=True), structure.data)
        rows[m] = np.array([found.loglik, *structure.coefficients(found.theta)])
        if found.problem:
            rows[m][:], problems[m] = np.nan, found.problem
        tick(f"m = {m}")
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["loglik", *structure.names])
    return table.sort_index().rename_axis("m"), problems
