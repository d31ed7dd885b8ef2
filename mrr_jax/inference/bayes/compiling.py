"""Compile the sampler once per shape. A user's priors are part of it, so on disk it goes by its trace."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax

from mrr_jax.engine.executables import Source, executable


@lru_cache(maxsize=32)
def _executable(function: Callable, static: Any, tree: Any, shapes: tuple, device: Any) -> Callable:
    # Only lists of arrays go in and out, so that storing the code need not pickle any structure.
    def flat(*leaves: Any) -> list:
        return jax.tree.leaves(function(static, *jax.tree.unflatten(tree, leaves)))

    where = jax.sharding.make_single_device_sharding(device)
    arguments = tuple(jax.ShapeDtypeStruct(*x, sharding=where) for x in shapes)
    return executable(Source(flat, arguments, [device]))


def compile_for(function: Callable, static: Any, device: Any, *arguments: Any) -> Callable:
    """`function(static, *arguments)` as a function from the arguments' leaves to the result's."""
    leaves, tree = jax.tree.flatten(arguments)
    return _executable(function, static, tree, tuple((x.shape, x.dtype) for x in leaves), device)
