"""Put chunks on one device or on several, and run the engine's functions on all of them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from mrr_jax import devices
from mrr_jax.engine import compiled, sharding
from mrr_jax.engine.chunk import Chunk
from mrr_jax.engine.tensors import Mesh, Program
from mrr_jax.errors import ModelError
from mrr_jax.model.chunks import Piece
from mrr_jax.model.parameters import Theta

_OUT_OF_STEP = (
    "The processes that share this fit have different {}. Each must run the same script on the same data, "
    "with the same seeds and versions, on the same kind of machine."
)


class Placement:
    """All chunks on one device. A *round* is one call of compiled code, which here takes one chunk."""

    def __init__(self, found: Sequence[jax.Device]) -> None:
        self.devices, self.is_wide = tuple(found), devices.is_accelerator(found[0])

    def rounds(self, pieces: Sequence[Piece]) -> list[list[int]]:
        """Which pieces each round takes."""
        return [[k] for k in range(len(pieces))]

    def hold(self, tree: Any) -> Any:
        """A chunk or a mesh, as it is kept between calls."""
        with jax.enable_x64(True):
            return jax.device_put(tree, self.devices[0])

    def join(self, trees: Sequence[Any]) -> Any:
        """A round's argument, from what `hold` gave for each of its pieces."""
        return trees[0]

    def prepare(self, function: Callable, program: Program, chunk: Chunk, mesh: Mesh, size: int) -> Future:
        """Start compiling a function for a round."""
        return compiled.prepare(function, program, chunk, mesh, size)

    def run(self, calls: Sequence[Callable], arguments: Sequence[Sequence[Theta]]) -> list[list[list]]:
        """The results by set of vectors, round and piece. All is queued before anything is waited for."""
        with jax.enable_x64(True):
            placed = jax.device_put(arguments, self.devices[0])
            return jax.device_get([[[call(*vectors)] for call in calls] for vectors in placed])


class ShardedPlacement(Placement):
    """Each round takes one chunk per device, and every process gets every chunk's result."""

    def __init__(self, found: Sequence[jax.Device]) -> None:
        super().__init__(found)
        self._sharding = sharding.over(found)

    def rounds(self, pieces: Sequence[Piece]) -> list[list[int]]:
        alike: dict[int, list[int]] = {}
        for k, piece in enumerate(pieces):
            alike.setdefault(id(piece.capacity), []).append(k)
        n = len(self.devices)
        rounds = [group[k : k + n] for group in alike.values() for k in range(0, len(group), n)]
        self._check_same([np.array(members) for members in rounds])
        return rounds

    def hold(self, tree: Any) -> Any:
        return tree

    def join(self, trees: Sequence[Any]) -> Any:
        self._check_same(trees)
        # A device that is left over repeats a chunk, and its result is not used.
        with jax.enable_x64(True):
            return sharding.spread([*trees, *[trees[0]] * (len(self.devices) - len(trees))], self._sharding)

    def _check_same(self, tree: Any) -> None:
        """Processes with different data would add up parts of different likelihoods."""
        if self._sharding.is_fully_addressable:
            return
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(tree):
            rounded = leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf
            digest.update(repr(leaf.shape).encode() + rounded.tobytes())
        everyone = sharding.gather(np.frombuffer(digest.digest(), np.uint8), self._sharding)
        if (everyone != everyone[0]).any():
            raise ModelError(_OUT_OF_STEP.format("data, models or grids"))

    def prepare(self, function: Callable, program: Program, chunk: Chunk, mesh: Mesh, size: int) -> Future:
        future = compiled.prepare(function, program, chunk, mesh, size, self._sharding)
        if not self._sharding.is_fully_addressable:
            future.result()  # XLA tunes GPU code across processes, so all must compile in the same order
        return future

    def run(self, calls: Sequence[Callable], arguments: Sequence[Sequence[Theta]]) -> list[list[list]]:
        n, wait = len(self.devices), (lambda x: x) if self.is_wide else jax.block_until_ready
        with jax.enable_x64(True):
            placed = sharding.spread([arguments] * n, self._sharding)
            outputs = jax.device_get([[wait(call(*vectors)) for call in calls] for vectors in placed])
        for rounds in outputs:
            if not all(np.allclose(x, x[0], 1e-9, 1e-9, equal_nan=True) for x in rounds[0][1]):
                raise ModelError(_OUT_OF_STEP.format("coefficients"))
        return [[_unstack(results, n) for results, _ in rounds] for rounds in outputs]


def _unstack(tree: Any, length: int) -> list:
    leaves, layout = jax.tree.flatten(tree)
    return [jax.tree.unflatten(layout, [leaf[k] for leaf in leaves]) for k in range(length)]


def placement(name: str | None) -> Placement:
    """The placement for a device's name."""
    found = devices.find(name)
    return Placement(found) if len(found) == 1 else ShardedPlacement(found)
