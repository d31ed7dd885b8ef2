"""Compiled values and derivatives of the log-likelihood, kept for every program and shape seen."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, Float

from mrr_jax.engine import recursion
from mrr_jax.engine.chunk import Chunk
from mrr_jax.engine.executables import Source, executable
from mrr_jax.engine.sharding import Sharded
from mrr_jax.engine.tensors import Mesh, Program

Vector = Float[Array, " coefficients"]


def per_animal(program: Program, chunk: Chunk, mesh: Mesh, theta: Vector) -> Float[Array, " animals"]:
    """Each animal's log-likelihood."""
    return recursion.per_animal(program, theta, chunk, mesh)


def gradient(program: Program, chunk: Chunk, mesh: Mesh, theta: Vector) -> Vector:
    """The gradient, with the value in place of its first entry, which belongs to a constant."""
    value, slope = jax.value_and_grad(partial(recursion.log_likelihood, program))(theta, chunk, mesh)
    return slope.at[0].set(value)


def curvature(program: Program, chunk: Chunk, mesh: Mesh, theta: Vector, direction: Vector) -> Vector:
    """The Hessian times a direction."""
    return jax.jvp(partial(gradient, program, chunk, mesh), (theta,), (direction,))[1]


def skew(program: Program, chunk: Chunk, mesh: Mesh, theta: Vector, direction: Vector) -> Vector:
    """The gradient of the second derivative along a direction."""
    return jax.jvp(lambda x: curvature(program, chunk, mesh, x, direction), (theta,), (direction,))[1]


def smoothed(program: Program, chunk: Chunk, mesh: Mesh, theta: Vector) -> tuple[Array, recursion.Probes]:
    """The log-likelihood and, by step type, the chance that each hidden node is alive at each grid point."""
    probes = {
        step: jnp.zeros(lanes + recursion.grid_shape(step[0], mesh))
        for step, lanes in chunk.lanes().items()
        if step[0] > 0
    }
    return jax.value_and_grad(lambda x: (chunk.counts * recursion.per_animal(program, theta, chunk, mesh, x)).sum())(
        probes
    )


# XLA compiles without the interpreter's lock, so one function can compile while the next is traced.
_compilers = ThreadPoolExecutor(3, "mrr_jax compiler")
_registering = threading.Lock()
_executables: dict[Hashable, Future] = {}


def _compile(function: Callable, program: Program, shapes: tuple) -> Callable:
    leaves, tree = jax.tree.flatten(shapes)
    devices = sorted(leaves[0].sharding.device_set, key=lambda device: device.id)
    homes = [law.moments.__module__ for law in (*program.transitions, *program.initials) if law and law.moments]
    # A function's repr holds its address, and only its name is the same from one process to the next.
    description = re.sub(r" at 0x\w+", "", repr((function, program, tree, leaves, homes)))
    return executable(Source(partial(function, program), shapes, devices), description)


def prepare_call(function: Callable, program: Program, *arguments: Any) -> Future:
    """Start compiling `function(program, *arguments)` for their shapes and devices, if that is not done."""
    leaves, tree = jax.tree.flatten(arguments)
    key = function, program, tree, leaves[0].sharding, tuple(leaf.shape for leaf in leaves)
    with _registering:
        if key not in _executables:
            shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding) for leaf in leaves]
            _executables[key] = _compilers.submit(_compile, function, program, jax.tree.unflatten(tree, shapes))
        return _executables[key]


def prepare(
    function: Callable,
    program: Program,
    chunk: Chunk,
    mesh: Mesh,
    size: int,
    sharding: NamedSharding | None = None,
) -> Future:
    """Start compiling one of the functions above, for one chunk or for chunks spread by `sharding`."""
    shape = (size,) if sharding is None else (sharding.num_devices, size)
    vector = jax.ShapeDtypeStruct(shape, jnp.float64, sharding=chunk.counts.sharding)
    vectors = [vector] * (2 if function in (curvature, skew) else 1)
    return prepare_call(function if sharding is None else Sharded(function, sharding), program, chunk, mesh, *vectors)


def count() -> int:
    """How many programs this process has compiled."""
    return len(_executables)
