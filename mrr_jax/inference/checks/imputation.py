"""For each animal and occasion: whether it was alive, and what its covariates were."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from mrr_jax.inference.checks.densities import Densities, moments
from mrr_jax.inference.checks.smoothing import Incomplete, smooth, smoothing_quadrature, spills
from mrr_jax.inference.determinacy import NEGLIGIBLE_SLOPE, has_ridge, undetermined
from mrr_jax.inference.estimate import Estimate
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.parameters import Axis
from mrr_jax.model.reference import last_alive
from mrr_jax.model.structure import Structure

Matrix = Float[np.ndarray, "rows occasions"]
Mask = Bool[np.ndarray, "rows occasions"]

_SUMMARIES = ("mean", "sd", "lower", "upper")
# No grid is widened for an animal that is less likely than this to be alive.
_NEGLIGIBLE = 1e-6
_MOST_WIDENINGS = 3


def _as_measured(axis: Axis, values: Matrix) -> dict[str, Matrix]:
    zero = 0 * values
    if axis.process.is_discrete:
        return {f"{axis.name}[{level}]": zero + (values == k) for k, level in enumerate(axis.context.levels)}
    return {f"{axis.name}_{part}": np.abs(zero) if part == "sd" else values.copy() for part in _SUMMARIES}


def _fill(
    structure: Structure, estimate: Estimate, quadrature: Quadrature, level: float
) -> tuple[Matrix, list[dict[str, Matrix]], Mask]:
    """The chance of being alive, each axis's columns, and the cells for which the grid was too short."""
    data, covariates = structure.data, structure.reference.variables.covariates
    known = np.arange(data.n_occasions) <= last_alive(data.codes, data.last)[:, None]
    alive = np.where(known, 1.0, np.where(data.removed, np.nan, 0)[:, None])
    columns = [_as_measured(axis, covariates[axis.name]) for axis in structure.axes]
    cut_short = np.zeros(alive.shape, bool)
    for batch in smooth(structure, estimate, quadrature):
        cells = batch.row, batch.t
        alive[cells] = np.where(known[cells], 1, np.minimum(batch.alive, 1))
        for a, (nodes, masses) in batch.marginals.items():
            process, found = structure.axes[a].process, masses.T
            if not process.is_discrete:
                bounds = Densities(nodes, masses).quantiles([(1 - level) / 2, (1 + level) / 2])
                found = np.array([*moments(process.to_data_scale(nodes), masses), *map(process.to_data_scale, bounds)])
                found[:, spills(masses)] = np.nan
                cut_short[cells] |= spills(masses)
            for column, values in zip(columns[a].values(), found, strict=True):
                column[cells] = values
    return alive, columns, cut_short & (alive > _NEGLIGIBLE)


def _stacked(alive: Matrix, columns: list[dict[str, Matrix]]) -> Float[np.ndarray, "columns rows occasions"]:
    return np.stack([alive, *(values for own in columns for values in own.values())])


def _blank_undetermined(
    structure: Structure,
    estimate: Estimate,
    quadrature: Quadrature,
    level: float,
    alive: Matrix,
    columns: list[dict[str, Matrix]],
) -> Mask:
    """Put NaN in place of what the data do not determine, and return the cells that had any such value."""

    def recomputed(moved: Estimate) -> Float[np.ndarray, "columns rows occasions"]:
        return _stacked(*_fill(structure, moved, quadrature, level)[:2])

    if not has_ridge(estimate):
        return np.zeros(alive.shape, bool)
    values = _stacked(alive, columns)
    units = [1.0]
    for axis, own in zip(structure.axes, columns, strict=True):
        unit = 1.0 if axis.process.is_discrete else float(np.nanmax(np.abs(structure.data.covariates[axis.name])))
        units += [unit] * len(own)
    moves = undetermined(recomputed, estimate, values, NEGLIGIBLE_SLOPE * np.reshape(units, (-1, 1, 1)))
    alive[moves[0]] = np.nan
    first = 1
    for own in columns:
        # A distribution is known or it is not, even if its sd happens to stay the same.
        unknown = moves[first : first + len(own)].any(axis=0)
        for column in own.values():
            column[unknown] = np.nan
        first += len(own)
    return np.logical_or.reduce(moves)


def impute(structure: Structure, estimate: Estimate, level: float) -> Incomplete:
    """A row per animal and occasion from marking on."""
    for widenings in range(_MOST_WIDENINGS + 1):
        quadrature = smoothing_quadrature(structure, estimate, widenings)
        alive, columns, cut_short = _fill(structure, estimate, quadrature, level)
        if not cut_short.any():
            break
    unknown = _blank_undetermined(structure, estimate, quadrature, level, alive, columns)
    data = structure.data
    row, t = np.nonzero(np.arange(data.n_occasions) >= data.first[:, None])
    table = {"id": data.ids[row], "time": data.times[t], "alive": alive[row, t]}
    for axis, own in zip(structure.axes, columns, strict=True):
        table |= {name: values[row, t] for name, values in own.items()}
        table[f"{axis.name}_measured"] = ~np.isnan(data.covariates[axis.name][row, t])
    if (np.abs(data.counts) != 1).any():
        table["count"] = np.abs(data.counts)[row]
    return Incomplete(pd.DataFrame(table), uncovered=cut_short[row, t], undetermined=unknown[row, t])
