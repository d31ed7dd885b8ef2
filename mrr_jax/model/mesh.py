"""The engine's inputs that depend on the quadrature."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import product

import numpy as np
from jaxtyping import Float

from mrr_jax.engine import quadrature as rules
from mrr_jax.engine.tensors import LOG_ZERO, Mixing, Points, TableKey
from mrr_jax.errors import ModelError
from mrr_jax.model.capacity import Capacity, grid_length, rounded
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.sketch import Rows, latent_names, sources
from mrr_jax.model.structure import Structure

MOST_KERNEL_ENTRIES = 2e7


def padded_size(structure: Structure) -> int:
    """The length of theta in the engine."""
    return rounded(structure.size, 128)


def kernel_entries(structure: Structure, sizes: list[int]) -> float:
    """The size of the kernel's largest factor between two wholly unmeasured nodes, on these grids."""
    lengths = dict(zip((axis.name for axis in structure.continuous), sizes, strict=True))
    lengths = {axis.name: lengths.get(axis.name, len(axis.context.levels)) for axis in structure.axes}
    largest = 1.0
    for axis in structure.axes:
        used = [x for x in lengths if x == axis.name or x in axis.transition.variables]
        dense = np.prod([float(x) for x in lengths.values()]) ** 2
        own = np.prod([float(lengths[x]) for x in used]) * lengths[axis.name]
        largest = max(largest, dense if axis.transition.correlated else own, dense**0.75 if len(lengths) > 1 else 0)
    return float(largest)


def axis_points(structure: Structure, quadrature: Quadrature, family: Hashable) -> tuple[Points, ...]:
    """Each axis's padded rule, on the scale on which its process runs."""
    if kernel_entries(structure, [grid.m for grid in quadrature.grids]) > MOST_KERNEL_ENTRIES:
        sizes = " x ".join(str(grid.m) for grid in quadrature.grids)
        raise ModelError(f"A grid of {sizes} points would exhaust memory for this model. Use fewer points.")
    grids, points = iter(quadrature.grids), []
    for a, axis in enumerate(structure.axes):
        if axis.process.is_discrete:
            points.append(rules.states(len(axis.context.levels)))
            continue
        grid = next(grids)
        lower, upper = axis.process.to_model_scale(np.array(grid.range))
        length = grid_length((family, a), grid.m) if len(structure.continuous) == 1 else grid.m
        points.append(rules.points(grid.rule, grid.m, lower, upper, length, structure.breaks[axis.name]))
    return tuple(points)


def basis(
    structure: Structure, key: TableKey, rows: Rows | None, capacity: Capacity, points: tuple[Points, ...]
) -> Float[np.ndarray, "#rows outputs width *grid"]:
    """What multiplies a table's entries at each grid point. `rows` is needed only if it is not separable."""
    source, hidden = sources(structure)[key[0]], [a for a in range(len(points)) if key[1] >> a & 1]
    crossed = np.meshgrid(
        *(structure.axes[a].process.to_data_scale(np.asarray(points[a].nodes)) for a in hidden), indexing="ij"
    )
    grid = {structure.axes[a].name: values.ravel() for a, values in zip(hidden, crossed, strict=True)}
    frame, places = {}, np.zeros(1, int)
    if rows is not None and rows.frame is not None:
        estimated = np.ones(len(rows.value), bool) if rows.fixed is None else np.isnan(rows.fixed)
        frame, places = rows.frame, 1 + np.flatnonzero(estimated)
    length = 1 if rows is None else capacity["rows", key]
    result = np.ones((length, len(source.predictors), capacity["width", key], crossed[0].size))
    for output, predictor in enumerate(source.predictors):
        if not isinstance(predictor, int) and len(places):
            parts = [block.basis(frame, len(places), grid, latent_names(structure)) for block in predictor]
            values = np.concatenate(parts, axis=1)
            result[places, output, : values.shape[1]] = values
    return result.reshape(*result.shape[:3], *(len(p.nodes) if a in hidden else 1 for a, p in enumerate(points)))


def bases(
    structure: Structure, inseparable: Mapping[TableKey, Rows], capacity: Capacity, points: tuple[Points, ...]
) -> dict[TableKey, np.ndarray]:
    """The basis of every table that has a hidden axis."""
    keys = [name[1] for name in capacity if isinstance(name, tuple) and name[0] == "rows" and name[1][1]]
    return {key: basis(structure, key, inseparable.get(key), capacity, points) for key in keys}


def _own_effects(
    counts: tuple[int, ...],
) -> tuple[Float[np.ndarray, "points effects"], Float[np.ndarray, " points"]]:
    """The product of Gauss-Hermite rules, without its corners, which have next to no weight."""
    each = [rules.normal_points(count) for count in counts]
    nodes = np.array(list(product(*(x[0] for x in each))))
    log_weights = np.array([sum(x) for x in product(*(x[1] for x in each))], float)
    kept = (nodes**2).sum(axis=1) <= (1 + np.abs(nodes).max(initial=0)) ** 2
    return nodes[kept], log_weights[kept]


def mixing(structure: Structure, normal_points: tuple[int, ...]) -> Mixing | None:
    """Every combination of a latent class and a Gauss-Hermite point for each (1|id) effect."""
    sds = [block.random["id"].start for block in structure.blocks if "id" in block.random]
    if not sds and not structure.shares:
        return None
    nodes, log_weights = _own_effects(normal_points)
    count = structure.spec.mixtures * len(nodes)
    # The engine skips padding, so there is room for the rule to grow without compiling again.
    in_process = any("id" in block.random for axis in structure.axes for block in axis.transition.blocks)
    length = (1024 if len(sds) > 1 else 256 if in_process else 64) if sds else count
    while length < count:
        length *= 4
    latent_class, which = np.divmod(np.arange(length) % count, len(nodes))
    multipliers, is_log_sd = np.ones((length, padded_size(structure))), np.zeros(padded_size(structure))
    multipliers[:, sds], is_log_sd[sds] = nodes[which], 1
    for block in structure.blocks:
        classes = block.design.classes()
        multipliers[:, block.slots] *= (classes < 0) | (classes == latent_class[:, None])
    log_weights = np.where(np.arange(length) < count, log_weights[which], LOG_ZERO)
    logits = np.array([0, *(block.start for block in structure.shares)], np.int32)
    return Mixing(multipliers, is_log_sd, log_weights, latent_class.astype(np.int32), logits)  # type: ignore[arg-type]
