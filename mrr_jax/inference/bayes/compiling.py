"""Compile the sampler once per shape. A user's priors are part of it, so on disk it goes by its trace."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import jax

from mrr_jax import cache
from mrr_jax.engine import stored
from mrr_jax.engine.compiler_options import options


@lru_cache(maxsize=32)
def _executable(function: Callable, static: Any, tree: Any, shapes: tuple, device: Any) -> Callable:
    # Only lists of arrays go in and out, so that storing the code need not pickle any structure.
    def flat(*leaves: Any) -> list:
        return jax.tree.leaves(function(static, *jax.tree.unflatten(tree, leaves)))

    where = jax.sharding.make_single_device_sharding(device)
    lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*x, sharding=where) for x in shapes))
    name = stored.name(repr((lowered.as_text(), shapes, device, device.device_kind)))
    may_store = jax.process_count() == 1 and device.platform == "cpu" and cache.directory_in_use()
    if may_store and (content := cache.fetch(name)):
        with suppress(Exception):  # a damaged entry is compiled again
            return stored.loads(content, [device])
    result = lowered.compile(options(device.platform))
    if may_store:
        cache.keep(name, stored.dumps(result))
    return result


def compile_for(function: Callable, static: Any, device: Any, *arguments: Any) -> Callable:
    """`function(static, *arguments)` as a function from the arguments' leaves to the result's."""
    leaves, tree = jax.tree.flatten(arguments)
    return _executable(function, static, tree, tuple((x.shape, x.dtype) for x in leaves), device)
