"""The log-likelihood of a model on some data and a quadrature, as NumPy functions of the coefficients."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mrr_jax.data.histories import Histories
from mrr_jax.engine import compiled
from mrr_jax.engine.tensors import WIDE_POINTS, Mesh
from mrr_jax.inference.placement import placement
from mrr_jax.inference.threads import in_order
from mrr_jax.model import mesh as meshes
from mrr_jax.model.chunks import Piece, merge_histories, pieces
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.parameters import Theta
from mrr_jax.model.sketch import program
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick, silent

# The numbers in a chunk. A CPU wants them in its cache; an accelerator wants as many as its memory allows.
# Twice the CPU's would need over 32 MB for a Hessian, which the C library maps afresh, and slowly, at every call.
BUDGET = 5.5e5
ACCELERATOR_BUDGET = 3.2e7


def _is_finite(result: Any) -> bool:
    return bool(np.isfinite(result[0] if isinstance(result, tuple) else result).all())


class Objective:
    """Tensors on the device, and the compiled functions for them. Random time effects count as coefficients.

    Args:
        structure: The model, and the name of its device.
        quadrature: Its grids.
        data: Data other than those that the model was bound to, such as a bootstrap replicate.
        share: Whether animals share histories and nodes. Smoothing needs each to have its own.
        like: Pieces whose number and capacity to keep to, if these data fit.
    """

    def __init__(
        self,
        structure: Structure,
        quadrature: Quadrature,
        data: Histories | None = None,
        share: bool = True,
        like: Sequence[Piece] = (),
    ) -> None:
        self.structure, self.share, self.placement = structure, share, placement(structure.device)
        self.variables = structure.reference.variables if data is None else structure.variables(data)
        self.data = self.variables.data
        is_mixture = bool(quadrature.normal_points or structure.shares)
        self.program = replace(program(structure), wide=self.placement.is_wide and is_mixture)
        self._may_use_logs = True
        self._size = meshes.padded_size(structure)
        self._is_queued = self.placement.is_wide or len(self.placement.devices) > 1
        self._cut(quadrature, like)
        self._lay(quadrature)

    def width(self, quadrature: Quadrature) -> int:
        """The points that are held at once for a node at which nothing was measured."""
        structure = self.structure
        states = [len(axis.context.levels) for axis in structure.axes if axis.process.is_discrete]
        size = math.prod([*states, *(grid.m for grid in quadrature.grids)])
        mixing = meshes.mixing(structure, quadrature.normal_points) if self.program.wide else None
        return size if mixing is None else (size + 8) * min(len(mixing.log_weights), WIDE_POINTS)

    def _cut(self, quadrature: Quadrature, like: Sequence[Piece] = ()) -> None:
        rows, place = np.arange(len(self.data.codes)), self.placement
        animals, group = merge_histories(self.variables) if self.share else (rows, rows)
        counts = np.bincount(group, np.abs(self.data.counts)) if self.share else np.ones(len(rows))
        self._example, self._cut_for = animals[group], self.width(quadrature)
        budget = ACCELERATOR_BUDGET if place.is_wide else BUDGET
        how = self._cut_for, budget, self.share, len(place.devices), like
        self.pieces = [
            replace(piece, chunk=place.hold(piece.chunk))
            for piece in pieces(self.structure, self.variables, animals, counts, *how)
        ]
        self._rounds = place.rounds(self.pieces)
        self._chunks = [place.join([self.pieces[k].chunk for k in members]) for members in self._rounds]

    def _lay(self, quadrature: Quadrature) -> None:
        structure, self.quadrature, place = self.structure, quadrature, self.placement
        # Processes must pad alike, so what one has done alone must not bear on what they do together.
        family = program(structure), tuple(self.pieces[-1].capacity.items()), len(place.devices)
        self.points = meshes.axis_points(structure, quadrature, family)
        mixing = meshes.mixing(structure, quadrature.normal_points)
        made: dict[int, Mesh] = {}
        self.meshes = []
        for piece in self.pieces:
            key = id(piece if piece.inseparable else piece.capacity)
            if key not in made:
                bases = meshes.bases(structure, piece.inseparable, piece.capacity, self.points)
                made[key] = place.hold(Mesh(self.points, bases, mixing))  # type: ignore[arg-type]
            self.meshes.append(made[key])
        self.inputs = [
            (chunk, place.join([self.meshes[k] for k in members]))
            for chunk, members in zip(self._chunks, self._rounds, strict=True)
        ]
        self._prepared: dict[tuple, list] = {}

    def on(self, quadrature: Quadrature) -> Objective:
        """The same likelihood on another quadrature. The chunks are kept unless the grid is far larger."""
        if quadrature == self.quadrature:
            return self
        other = copy.copy(self)
        if self.width(quadrature) > 6 * self._cut_for:
            other._cut(quadrature)
        other._lay(quadrature)
        return other

    def in_float32(self) -> Objective:
        """The same likelihood with float32 on the grid and float64 sums: for steering, never for results."""
        other = copy.copy(self)
        other.program = self.program if self.program.in_logs else replace(self.program, dtype="float32")
        return other

    def without_logs(self) -> Objective:
        """The same likelihood, but NaN where it underflows. Logs must be compiled, and are tens of times slower."""
        other = copy.copy(self)
        other._may_use_logs = self.program.dtype != "float64"
        return other

    @property
    def _is_final(self) -> bool:
        """Whether a result stands even if it is not finite."""
        return self.program.in_logs or not self._may_use_logs

    def prepare(self, function: Callable) -> list:
        """Start compiling one of the engine's functions in the background."""
        key = function, self.program
        if key not in self._prepared:
            self._prepared[key] = [
                self.placement.prepare(function, self.program, chunk, mesh, self._size) for chunk, mesh in self.inputs
            ]
        return self._prepared[key]

    def padded(self, vector: Theta) -> Theta:
        """A vector at the engine's length."""
        result = np.zeros(self._size)
        result[: len(vector)] = vector
        return result

    def _take_more_care(self) -> None:
        """Go from float32 to float64, and from there to logs."""
        is_rough = self.program.dtype != "float64"
        self.program = replace(self.program, dtype="float64", in_logs=not is_rough)

    def _queued(self, function: Callable, arguments: Sequence[Sequence[Theta]]) -> list[list]:
        """The results by set of vectors and by piece, for one wait."""
        padded = [[self.padded(vector) for vector in vectors] for vectors in arguments]
        while True:
            ready = zip(self.prepare(function), self.inputs, strict=True)
            calls = [partial(future.result(), *inputs) for future, inputs in ready]
            results = []
            for rounds in self.placement.run(calls, padded):
                found: dict[int, Any] = {}
                for members, parts in zip(self._rounds, rounds, strict=True):
                    found.update(zip(members, parts[: len(members)], strict=True))
                results.append([found[k] for k in range(len(self.pieces))])
            if self._is_final or all(_is_finite(part) for parts in results for part in parts):
                return results
            self._take_more_care()

    def _threaded(self, function: Callable, arguments: Sequence[Sequence[Theta]]) -> Iterator[Any]:
        """The results for each set of vectors in turn, piece by piece."""

        def call(ready: list, task: tuple[list[Theta], int]) -> Any:
            vectors, k = task
            with jax.enable_x64(True):
                result = ready[k].result()(*self.inputs[k], *vectors)
            return jax.device_get(result) if isinstance(result, tuple) else np.asarray(result)

        padded = [[self.padded(vector) for vector in vectors] for vectors in arguments]
        tasks, done = list(product(padded, range(len(self.inputs)))), 0
        while done < len(tasks):
            for result in in_order(partial(call, self.prepare(function)), tasks[done:]):
                if not (self._is_final or _is_finite(result)):
                    self._take_more_care()
                    break
                done += 1
                yield result

    def _results(self, function: Callable, arguments: Sequence[Sequence[Theta]]) -> Iterator[Any]:
        """After an underflow, calls take more care."""
        if not self._is_queued:
            return self._threaded(function, arguments)
        batches = [arguments] if self.placement.is_wide else [[vectors] for vectors in arguments]
        return (part for batch in batches for parts in self._queued(function, batch) for part in parts)

    def each(self, function: Callable, *vectors: Theta) -> Iterator[Any]:
        """One of the engine's functions on every chunk."""
        return self._results(function, [vectors])

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The log-likelihood and its gradient."""
        result: Any = sum(self.each(compiled.gradient, theta))
        return float(result[0]), np.concatenate([[0], result[1 : len(theta)]])

    def per_animal(self, theta: Theta) -> Float[np.ndarray, " rows"]:
        """The log-likelihood of one animal of each row of the data."""
        values = np.empty(len(self._example))
        for piece, result in zip(self.pieces, self.each(compiled.per_animal, theta), strict=True):
            values[piece.animals] = result[: len(piece.animals)]
        return values[self._example]

    def value(self, theta: Theta) -> float:
        """The log-likelihood, from a program that compiles faster than the gradient's."""
        return float(self.per_animal(theta) @ np.abs(self.data.counts))

    def along(
        self,
        function: Callable,
        theta: Theta,
        directions: Float[np.ndarray, "coefficients k"],
        tick: Tick = silent,
    ) -> Float[np.ndarray, "coefficients k"]:
        """`compiled.curvature` or `compiled.skew` for each direction."""
        result = np.zeros(directions.shape)
        parts = self._results(function, [(theta, direction) for direction in directions.T])
        for k in range(directions.shape[1]):
            result[1:, k] = sum(part[1 : len(theta)] for part in islice(parts, len(self.pieces)))
            tick(f"standard errors, {k + 1} of {directions.shape[1]}")
        return result
