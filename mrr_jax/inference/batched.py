"""Refit many data sets at once on the device. The host then tests each end as it would its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mrr_jax import devices
from mrr_jax.data.histories import Histories
from mrr_jax.engine import compiled
from mrr_jax.engine.climbing import Start, climb_many
from mrr_jax.inference.estimate import Estimate
from mrr_jax.inference.fitting import refit, resumed
from mrr_jax.inference.impossible import check_possible
from mrr_jax.inference.objective import ACCELERATOR_BUDGET, Objective
from mrr_jax.inference.search import Search
from mrr_jax.model.capacity import rounded
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

# A batch has one size however many data sets are given, so that it compiles once. Give a multiple of this.
MOST_AT_ONCE = 32
_AT_ONCE_ON_CPU = 8


def is_default(structure: Structure | None = None) -> bool:
    """Whether `refit_many` is preferred to `refit` on the structure's device, or else on the default one."""
    found = devices.find(structure.device if structure else None)
    return len(found) == 1 and devices.is_accelerator(found[0])  # on a CPU it is slower: see docs/performance.md


def _batch_size(original: Objective) -> int:
    if not original.placement.is_wide:
        return _AT_ONCE_ON_CPU
    lanes = sum(map(math.prod, original.pieces[-1].chunk.lanes().values()))
    room = ACCELERATOR_BUDGET / (lanes * (original.width(original.quadrature) + 8))
    return min(MOST_AT_ONCE, 2 ** int(np.log2(max(room, 1))))


def _start(search: Search) -> Start:
    """Coordinates in which the estimate's covariance is the identity, at padded sizes."""
    theta, directions = search.surface.objective.padded(search.theta), search.scale
    if search.inverse is not None:
        variances, axes = np.linalg.eigh(search.inverse)
        directions = directions @ axes * np.sqrt(np.abs(variances))

    def padded(matrix: np.ndarray, *shape: int) -> Any:
        return np.pad(matrix, [(0, wanted - size) for wanted, size in zip(shape, matrix.shape, strict=True)])

    size, free, bounded = len(theta), rounded(directions.shape[1], 16), search.edges.bounded(search.theta)
    return Start(
        theta,  # type: ignore[arg-type]
        padded(directions, size, free),
        padded(search.scale, size, free),
        padded(bounded, rounded(len(bounded), 256, 1), size),
    )


@jax.jit
def _stack(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *trees)


def _climb(original: Objective, start: Start, searches: Sequence[Search], size: int) -> list[tuple[Theta, int]]:
    """Where each search ends on the device, and its number of steps."""
    filled = [*searches, *[searches[0]] * (size - len(searches))]
    objectives = [search.surface.objective for search in filled]
    # The margin is so that the host, whose sums round differently, also finds the slope small enough.
    tolerances = original.placement.hold(np.array([search.tolerance / 2 for search in filled]))
    with jax.enable_x64(True):
        tensors = _stack([_stack(one.inputs) for one in objectives])
        function = compiled.prepare_call(climb_many, original.program, start, *tensors, tolerances).result()
        thetas, steps = jax.device_get(function(start, *tensors, tolerances))
    return [(thetas[k, : original.structure.size].copy(), int(steps[k])) for k in range(len(searches))]


def _finish(search: Search, estimate: Estimate, theta: Theta, steps: int) -> Estimate | None:
    """The host's test of slope, boundaries and grid; None if the device's end led nowhere."""
    assert search.verifier is not None
    # The device does not watch the grid, and one that is too coarse for the process has false peaks.
    if not search.verifier.resolves(theta, estimate.quadrature):
        return None
    search.theta, search.iterations = theta, steps
    if search.climb():
        return None
    search.put_classes_in_order()
    return search.result("", None, estimate.grid_was_given)


def _has_shape_of(objective: Objective, original: Objective) -> bool:
    def shapes(inputs: tuple) -> tuple:
        leaves, tree = jax.tree.flatten(inputs)
        return tree, [leaf.shape for leaf in leaves]

    return list(map(shapes, objective.inputs)) == [shapes(original.inputs[-1])] * len(original.inputs)


def refit_many(structure: Structure, estimate: Estimate, datasets: Sequence[Histories]) -> list[Estimate]:
    """What `refit` gives for each data set, to within its tolerance; and what it raises.

    `refit` itself takes whatever the device cannot: data that outgrow the tensors of the structure's own, a
    climb that fails, models with (1|time), and animals that are sharded over devices.
    """
    results: dict[int, Estimate | None] = {}
    if datasets and structure.size == structure.public.stop and len(devices.find(structure.device)) == 1:
        original = Objective(structure, estimate.quadrature)
        size, start = _batch_size(original), original.placement.hold(_start(resumed(estimate, original)))
        waiting: dict[int, Search] = {}
        for k, data in enumerate(datasets):
            objective = Objective(structure, estimate.quadrature, data, like=original.pieces)
            if _has_shape_of(objective, original):
                check_possible(objective, estimate.theta)
                waiting[k] = resumed(estimate, objective)
            if waiting and (len(waiting) == size or k == len(datasets) - 1):
                ends = _climb(original, start, list(waiting.values()), size)
                for (position, search), end in zip(waiting.items(), ends, strict=True):
                    results[position] = _finish(search, estimate, *end)
                waiting = {}
    return [results.get(k) or refit(structure, estimate, data) for k, data in enumerate(datasets)]
