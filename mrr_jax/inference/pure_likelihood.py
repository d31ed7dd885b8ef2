"""The log-likelihood as pure JAX functions. They are pytrees, so their data can enter `jit` as arguments."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from mrr_jax import devices
from mrr_jax.engine import recursion
from mrr_jax.engine.chunk import Chunk
from mrr_jax.engine.executables import tracing_settings
from mrr_jax.engine.tensors import Mesh, Program
from mrr_jax.errors import ModelError
from mrr_jax.inference.objective import Objective
from mrr_jax.model.chunks import merge_histories
from mrr_jax.model.working import Scales


def _sharding(name: str | None) -> jax.sharding.Sharding | None:
    """The named device; of several, this process's first."""
    if name is None:
        return None
    own = [device for device in devices.find(name) if device.process_index == jax.process_index()]
    return jax.sharding.make_single_device_sharding(own[0])


def _moved(vector: Float[Array, " coefficients"], device: str | None) -> Float[Array, " coefficients"]:
    """The vector on the named device. Inside the user's `jit` the data are constants, so this alone places the work."""
    sharding = _sharding(device)
    if sharding is None:
        return vector
    try:
        return jax.lax.with_sharding_constraint(vector, sharding)  # unlike device_put, it holds the gradient there too
    except ValueError:  # the user has put the vector on another device
        return jax.device_put(vector, sharding)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tensors:
    """An objective's chunks. Those that share shapes and a mesh are stacked, so that they are traced once."""

    groups: tuple[tuple[Chunk, Mesh], ...]
    places: Int[Array, " rows"]  # where each row of the data is among all the chunks' animals
    program: Program = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    device: str | None = field(metadata={"static": True})  # None if the user named none, and so JAX chooses

    @staticmethod
    def of(objective: Objective) -> Tensors:
        """The tensors of an objective, in the arithmetic that it has needed so far."""
        members: dict[tuple, list] = {}
        for piece, mesh in zip(objective.pieces, objective.meshes, strict=True):
            leaves, tree = jax.tree.flatten(piece.chunk)
            members.setdefault((id(mesh), tree, *(x.shape for x in leaves)), []).append((piece, mesh))
        examples, history = merge_histories(objective.variables)
        groups, places, start = [], np.zeros(len(history), int), 0
        for group in members.values():
            chunks = [piece.chunk for piece, _ in group]
            groups.append((jax.tree.map(lambda *leaves: np.stack(leaves), *chunks), jax.device_get(group[0][1])))
            for piece, _ in group:
                places[piece.animals] = start + np.arange(len(piece.animals))
                start += len(piece.chunk.counts)
        size = len(objective.padded(np.zeros(0)))
        device = objective.structure.device or os.environ.get(devices.VARIABLE) or None
        with jax.enable_x64(True):
            held, rows = jax.device_put((tuple(groups), places[examples[history]]), _sharding(device))
        return Tensors(held, rows, objective.program, size, device)

    def _each(self, function: Callable, theta: Float[Array, " coefficients"]) -> Float[Array, " results"]:
        theta, results = jnp.pad(theta, (0, self.size - len(theta))), []
        for chunks, mesh in self.groups:
            one = partial(function, self.program, theta, mesh=mesh)
            if len(chunks.counts) == 1:
                results.append(one(jax.tree.map(lambda x: x[0], chunks)))
            else:  # without the checkpoint, a gradient would hold every chunk's intermediates at once
                results.append(jax.lax.map(jax.checkpoint(one, prevent_cse=False), chunks))
        return jnp.concatenate([result.reshape(-1) for result in results])

    def total(self, theta: Float[Array, " coefficients"]) -> Float[Array, ""]:
        """The log-likelihood at a full `theta`; NaN if it needs log arithmetic."""
        return self._each(recursion.log_likelihood, theta).sum()

    def per_animal(self, theta: Float[Array, " coefficients"]) -> Float[Array, " rows"]:
        """The same for one animal of each row of the data."""
        return self._each(recursion.per_animal, theta)[self.places]


@partial(jax.jit, static_argnums=0)
def _without_underflow(function: Callable, tensors: Tensors, theta: Float[Array, " coefficients"]) -> Array:
    fast = function(tensors, theta)
    if tensors.program.in_logs:
        return fast
    in_logs = replace(tensors, program=replace(tensors.program, in_logs=True))
    # The checkpoint spares the usual branch from filling the other's intermediates with zeros.
    slow = jax.checkpoint(partial(function, in_logs), prevent_cse=False)
    return jax.lax.cond(jnp.isfinite(fast).all(), lambda _: fast, slow, theta)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PureLikelihood:
    """The log-likelihood of the public coefficients, as `Likelihood.jax_function` returns it."""

    tensors: Tensors
    count: int = field(metadata={"static": True})
    per_animal: bool = field(metadata={"static": True})
    scales: Scales = field(metadata={"static": True})

    def __call__(self, coefficients: ArrayLike) -> Float[Array, "*rows"]:
        if jnp.result_type(float) != jnp.float64:
            raise ModelError(
                "The likelihood needs float64, which is off in JAX. Start with "
                "jax.config.update('jax_enable_x64', True), or run your code inside "
                "`with jax.enable_x64(True):`."
            )
        if hasattr(coefficients, "keys") or (vector := jnp.asarray(coefficients, float)).shape != (self.count,):
            raise ModelError(
                f"The function takes an array of {self.count} coefficients in the order of "
                "`likelihood.names`, such as fit.params.to_numpy(). For several at once, use jax.vmap."
            )
        function = Tensors.per_animal if self.per_animal else Tensors.total
        with tracing_settings():
            reported = jnp.concatenate([np.arange(2.0), _moved(vector, self.tensors.device)])
            return _without_underflow(function, self.tensors, self.scales.traced_working(jnp, reported))
