"""The scan over occasions, from the last back, with its derivative.

All vectors of a kind live in one pool, which each step reads at any rows and writes in place. Autodiff would
copy the pool at every step, and store every kernel. This derivative runs through the occasions the other way,
redoes each step from the finished pools, and so stores nothing else. Higher derivatives are autodiff's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrr_jax.engine.gathering import add_at, take
from mrr_jax.engine.tensors import StepType

Pools = dict[int, Float[Array, "rows *grid"]]
Targets = dict[StepType, Int[Array, "occasions blocks lanes"]]
# From (labels, constants, inputs, the vectors at the targets) of one occasion to its vectors by kind.
Step = Callable[[Any, Any, Any, dict[StepType, Array]], Pools]


def _lanes(targets: Targets) -> dict[int, int]:
    """The rows that each occasion adds to each kind's pool."""
    return {kind: sum(x.shape[1] * x.shape[2] for step, x in targets.items() if step[0] == kind) for kind, _ in targets}


def _occasions(targets: Targets) -> Int[Array, " occasions"]:
    return jnp.arange(len(next(iter(targets.values()))), dtype=jnp.int32)


def _ahead(pools: Pools, targets: dict[StepType, Array]) -> dict[StepType, Array]:
    return {step: take(pools[step[1]], index) for step, index in targets.items()}


def plain_sweep(step: Step, targets: Targets, labels: Any, constants: Any, inputs: Any, leaves: Pools) -> Pools:
    """Each kind's pool: its `leaves`, then its lanes of each occasion. `labels` and `inputs` are by occasion."""
    lanes, occasions = _lanes(targets), _occasions(targets)

    def occasion(pools: Pools, now: tuple) -> tuple[Pools, None]:
        t, target, label, given = now
        vectors = step(label, constants, given, _ahead(pools, target))
        return pools | {
            kind: jax.lax.dynamic_update_slice_in_dim(
                pools[kind], u, len(leaves[kind]) + t * lanes[kind], 0, allow_negative_indices=False
            )
            for kind, u in vectors.items()
        }, None

    empty = {
        kind: jnp.pad(u, [(0, len(occasions) * lanes.get(kind, 0))] + [(0, 0)] * (u.ndim - 1))
        for kind, u in leaves.items()
    }
    return jax.lax.scan(occasion, empty, (occasions, targets, labels, inputs), reverse=True)[0]


sweep = partial(jax.custom_vjp, nondiff_argnums=(0,))(plain_sweep)


def _forward(
    step: Step, targets: Targets, labels: Any, constants: Any, inputs: Any, leaves: Pools
) -> tuple[Pools, tuple]:
    pools = plain_sweep(step, targets, labels, constants, inputs, leaves)
    return pools, (targets, labels, constants, inputs, pools)


def _backward(step: Step, saved: tuple, pulls: Pools) -> tuple:
    targets, labels, constants, inputs, pools = saved
    lanes, occasions = _lanes(targets), _occasions(targets)
    n_leaves = {kind: len(pool) - len(occasions) * lanes.get(kind, 0) for kind, pool in pools.items()}

    def rows(pulls: Pools, t: Array) -> Pools:
        return {
            kind: jax.lax.dynamic_slice_in_dim(pulls[kind], n_leaves[kind] + t * n, n, allow_negative_indices=False)
            for kind, n in lanes.items()
        }

    # The occasion's own rows are carried apart, or XLA would copy the pool to read them after the update.
    def occasion(carried: tuple[Pools, Pools, Any], now: tuple) -> tuple[tuple, Any]:
        (pulls, own, on_constants), (t, target, label, given) = carried, now
        _, pull_back = jax.vjp(partial(step, label), constants, given, _ahead(pools, target))
        more, on_inputs, on_ahead = pull_back(own)
        pulls = dict(pulls)
        for (_, kind), index, pull in ((x, target[x], on_ahead[x]) for x in target):
            pulls[kind] = add_at(pulls[kind], index, pull)
        following = rows(pulls, jnp.minimum(t + 1, len(occasions) - 1))
        return (pulls, following, jax.tree.map(jnp.add, on_constants, more)), on_inputs

    start = pulls, rows(pulls, occasions[0]), jax.tree.map(jnp.zeros_like, constants)
    (pulls, _, on_constants), on_inputs = jax.lax.scan(occasion, start, (occasions, targets, labels, inputs))
    return None, None, on_constants, on_inputs, {kind: pull[: n_leaves[kind]] for kind, pull in pulls.items()}


sweep.defvjp(_forward, _backward)
