"""Lay a sketch out in padded tensors of a given capacity."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from mrr_jax.engine.tensors import END, KNOWN, Chunk, Steps, StepType, Table
from mrr_jax.model.capacity import Capacity, Schedule
from mrr_jax.model.distinct import rank_within
from mrr_jax.model.sketch import Rows, Sketch
from mrr_jax.model.variables import Index

_NOBODY = np.zeros(0, int)


def _placed(values: np.ndarray, places: Index | slice, shape: tuple[int, ...], fill: float = 0) -> Any:
    """An array whose leading dimensions are `shape`, with `values` at these flat places."""
    dtype = np.int32 if values.dtype.kind in "iu" else float
    result = np.full((int(np.prod(shape)), *values.shape[1:]), fill, dtype)
    result[places] = values
    return result.reshape(shape + values.shape[1:])


def _table(rows: Rows, length: int, width: int) -> Table:
    places, wider = slice(1, 1 + len(rows.value)), ((0, 0), (0, 0), (0, width - rows.value.shape[2]))
    coefficient, value = (
        _placed(np.pad(x, wider), places, (length,)) for x in (rows.coefficient, rows.value)
    )
    fixed, interval = (
        None if x is None else _placed(x, places, (length,), 1) for x in (rows.fixed, rows.interval)
    )
    return Table(coefficient, value, fixed, interval)


def _lanes(plan: Schedule, lanes: int) -> Index:
    """Each step's lane within its occasion. A block's lanes all have the same kernel."""
    t, sizes, group = plan.groups
    blocks = -(-sizes // lanes)
    before = np.cumsum(blocks) - blocks
    return (before - before[np.searchsorted(t, t)])[group] * lanes + rank_within(group)


def pack(
    sketch: Sketch, plans: dict[StepType, Schedule], capacity: Capacity, counts: Float[np.ndarray, " animals"]
) -> tuple[Chunk, dict[StepType, Index]]:
    """The chunk, and the flat place in each type's lanes of each of the sketch's members."""
    types = sorted(name[1] for name in capacity if isinstance(name, tuple) and name[0] == "lanes")
    members = {step: sketch.members.get(step, _NOBODY) for step in types}
    flat = [step for step in types if ("blocks", step) not in capacity]
    shapes: dict[StepType, tuple[int, ...]] = {step: (capacity["lanes", step],) for step in flat}
    places = {step: np.arange(len(members[step])) for step in flat}
    # A kind's pool is its leaves (END, then KNOWN) and then, occasion by occasion, its scanned lanes.
    in_pool, in_scan = np.zeros(len(sketch.next), int), np.full(len(sketch.next), -1)
    for kind in {step[0] for step in types if step[0] > KNOWN}:
        leaves = width = 0
        for step in [x for x in ((kind, END), (kind, KNOWN)) if x in members]:
            in_pool[members[step]] = leaves + places[step]
            leaves += capacity["lanes", step]
        scanned = [step for step in types if step[0] == kind and step not in flat]
        for step in scanned:
            shapes[step] = capacity["occasions"], capacity["blocks", step], capacity["lanes", step]
            lane = _lanes(plans[step], shapes[step][2]) if len(members[step]) else _NOBODY
            places[step] = sketch.nodes.t[members[step]] * shapes[step][1] * shapes[step][2] + lane
            in_scan[members[step]] = width + lane
            width += shapes[step][1] * shapes[step][2]
        for step in scanned:
            in_pool[members[step]] = leaves + sketch.nodes.t[members[step]] * width + in_scan[members[step]]

    steps = {}
    for step, nodes in members.items():
        shape, place, following = shapes[step], places[step], sketch.next[nodes]
        target, laws, values = in_pool[following], sketch.laws[nodes], sketch.values[nodes]
        animal = _placed(sketch.nodes.owner[nodes] + 1, place, shape) if step[0] <= KNOWN else None
        kernel, law_place, law_shape = None, place, shape
        if step not in flat:
            target = np.where(in_scan[following] < 0, target, -1 - in_scan[following])
            law_place, law_shape = place // shape[2], shape[:2]
        if ("kernels", step) in capacity:
            which, examples = (plans[step].kernel, plans[step].examples) if len(nodes) else (_NOBODY, _NOBODY)
            kernel, laws, values = _placed(which, law_place, law_shape), laws[examples], values[examples]
            law_place, law_shape = np.arange(len(examples)), (capacity["kernels", step],)
        outcomes = _placed(sketch.outcomes[nodes], place, shape)
        if step not in flat:
            # Idle lanes neither survive nor die, so that nothing in them can grow from step to step.
            idle = _placed(np.zeros(len(nodes)), place, shape, 1) > 0
            outcomes[idle] = 1
        laws, values = (_placed(x, law_place, law_shape) for x in (laws, values))
        steps[step] = Steps(outcomes, laws, values, _placed(target, place, shape), animal, kernel)
    tables = {
        key: _table(rows, capacity["rows", key], capacity["width", key])
        for key, rows in sketch.tables.items()
    }
    weights, constants = (
        _placed(x, slice(len(counts)), (capacity["animals"],)) for x in (counts, sketch.constants)
    )
    return Chunk(tables, steps, weights, constants), places
