"""Row look-ups. Each costs a loop to compile and, in the gradient, a scatter, so narrow ones are made together."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Key = TypeVar("Key")
_NARROW = 8


def take(rows: Float[Array, "rows *rest"], index: Int[Array, "*lanes"]) -> Float[Array, "..."]:
    """The rows at positions that are known to exist."""
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(rows: Float[Array, "rows *rest"], index: Int[Array, "*lanes"], values: Array) -> Float[Array, "rows *rest"]:
    """The transpose of `take`."""
    return rows.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take_many(requests: Mapping[Key, tuple[Array, Int[Array, "..."]]]) -> dict[Key, Array]:
    """`take` for each pair of rows and positions."""
    groups: dict[tuple[int, ...], list[Key]] = {}
    found = {}
    for key, (rows, index) in requests.items():
        if math.prod(rows.shape[1:]) <= _NARROW:
            groups.setdefault(rows.shape[1:], []).append(key)
        else:
            found[key] = take(rows, index)
    for rest, keys in groups.items():
        tables = {id(requests[key][0]): requests[key][0] for key in keys}
        starts = dict(zip(tables, accumulate(map(len, tables.values()), initial=0), strict=False))
        indices = [requests[key][1].ravel() + starts[id(requests[key][0])] for key in keys]
        taken = take(jnp.concatenate(list(tables.values())), jnp.concatenate(indices))
        for key, part in zip(keys, jnp.split(taken, list(accumulate(map(len, indices)))[:-1]), strict=True):
            found[key] = part.reshape(requests[key][1].shape + rest)
    return found
