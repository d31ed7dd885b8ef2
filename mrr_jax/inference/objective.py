"""The log-likelihood of a model on some data and a quadrature, as NumPy functions of the coefficients."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from mrr_jax.data.histories import Histories
from mrr_jax.engine import compiled
from mrr_jax.engine.tensors import Mesh
from mrr_jax.model import mesh as meshes
from mrr_jax.model.chunks import merge_histories, pieces
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.parameters import Theta
from mrr_jax.model.sketch import program
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick, silent

BUDGET = 1.0e6


def _grid_size(structure: Structure, quadrature: Quadrature) -> int:
    states = [len(axis.context.levels) for axis in structure.axes if axis.process.is_discrete]
    return math.prod([*states, *(grid.m for grid in quadrature.grids)])


class Objective:
    """Tensors on the device, and the compiled functions for them. Random time effects count as coefficients.

    Args:
        structure: The model.
        quadrature: Its grids.
        data: Data other than those that the model was bound to, such as a bootstrap replicate.
        share: Whether animals share histories and nodes. Smoothing needs each to have its own.
    """

    def __init__(
        self, structure: Structure, quadrature: Quadrature, data: Histories | None = None, share: bool = True
    ) -> None:
        self.structure, self.share = structure, share
        self.variables = structure.reference.variables if data is None else structure.variables(data)
        self.data = self.variables.data
        self.program, self._size = program(structure), meshes.padded_size(structure)
        self._cut(quadrature)
        self._lay(quadrature)

    def _cut(self, quadrature: Quadrature) -> None:
        rows = np.arange(len(self.data.codes))
        animals, group = merge_histories(self.variables) if self.share else (rows, rows)
        counts = np.bincount(group, np.abs(self.data.counts)) if self.share else np.ones(len(rows))
        self._example, self._cut_for = animals[group], _grid_size(self.structure, quadrature)
        with jax.enable_x64(True):
            self.pieces = [
                replace(piece, chunk=jax.device_put(piece.chunk))
                for piece in pieces(
                    self.structure, self.variables, animals, counts, self._cut_for, BUDGET, self.share
                )
            ]

    def _lay(self, quadrature: Quadrature) -> None:
        structure, self.quadrature = self.structure, quadrature
        self.points = meshes.axis_points(structure, quadrature, self.program.transitions)
        mixing = meshes.mixing(structure, quadrature.normal_points)
        made: dict[int, Mesh] = {}
        self.meshes = []
        for piece in self.pieces:
            key = id(piece if piece.inseparable else piece.capacity)
            if key not in made:
                bases = meshes.bases(structure, piece.inseparable, piece.capacity, self.points)
                with jax.enable_x64(True):
                    made[key] = jax.device_put(Mesh(self.points, bases, mixing))  # type: ignore[arg-type]
            self.meshes.append(made[key])
        self._prepared: dict[tuple, list] = {}

    def on(self, quadrature: Quadrature) -> Objective:
        """The same likelihood on another quadrature. The chunks are kept unless the grid is far larger."""
        if quadrature == self.quadrature:
            return self
        other = copy.copy(self)
        if _grid_size(self.structure, quadrature) > 6 * self._cut_for:
            other._cut(quadrature)
        other._lay(quadrature)
        return other

    def prepare(self, function: Callable) -> list:
        """Start compiling one of the engine's functions in the background."""
        key = function, self.program
        if key not in self._prepared:
            self._prepared[key] = [
                compiled.prepare(function, self.program, piece.chunk, mesh, self._size)
                for piece, mesh in zip(self.pieces, self.meshes, strict=True)
            ]
        return self._prepared[key]

    def padded(self, vector: Theta) -> Theta:
        """A vector at the engine's length."""
        result = np.zeros(self._size)
        result[: len(vector)] = vector
        return result

    def each(self, function: Callable, *vectors: Theta) -> Iterator[Any]:
        """One of the engine's functions on every chunk. If anything underflows, this and later calls work in logs."""
        padded = [self.padded(vector) for vector in vectors]
        for k, (piece, mesh) in enumerate(zip(self.pieces, self.meshes, strict=True)):
            while True:
                with jax.enable_x64(True):
                    result = jax.device_get(self.prepare(function)[k].result()(piece.chunk, mesh, *padded))
                if (
                    self.program.in_logs
                    or np.isfinite(result[0] if isinstance(result, tuple) else result).all()
                ):
                    break
                self.program = replace(self.program, in_logs=True)
            yield result

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The log-likelihood and its gradient."""
        result = sum(self.each(compiled.gradient, theta))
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
        for k, direction in enumerate(directions.T):
            result[1:, k] = sum(self.each(function, theta, direction))[1 : len(theta)]
            tick(f"standard errors, {k + 1} of {directions.shape[1]}")
        return result
