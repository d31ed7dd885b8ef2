"""A chunk's log-likelihood and its derivatives, for any engine. These are the functions that get compiled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float

from mrr_jax.likelihood.copies import ChunkOfCopies
from mrr_jax.likelihood.program import Program

Vector = Float[Array, " coefficients"]
Scalar = Float[Array, ""]


def per_animal(program: Program, chunk: Any, points: Any, theta: Vector) -> Float[Array, " animals"]:
    """Each animal's log-likelihood."""
    if isinstance(chunk, ChunkOfCopies):
        return chunk.summed(theta, program.per_animal(theta, chunk.copies, points))
    return program.per_animal(theta, chunk, points)


def total(program: Program, chunk: Any, points: Any, theta: Vector) -> Scalar:
    """Their sum, with each history counted as often as it occurs."""
    return (chunk.counts * per_animal(program, chunk, points, theta)).sum()


def value_and_grad(program: Program, chunk: Any, points: Any, theta: Vector) -> tuple[Scalar, Vector]:
    """The total and its gradient."""
    return jax.value_and_grad(partial(total, program, chunk, points))(theta)


def value_grad_and_fates(program: Program, chunk: Any, points: Any, theta: Vector) -> tuple[Scalar, Vector, Array]:
    """The same, and the expected number of animals with each fate, which the gradient computes on its way."""
    zeros, with_probe = program.fate_probe(chunk)

    def probed(theta: Vector, probe: Array) -> Scalar:
        return total(program, with_probe(probe), points, theta)

    value, (gradient, fates) = jax.value_and_grad(probed, argnums=(0, 1))(theta, zeros)
    return value, gradient, fates


def hvp(program: Program, chunk: Any, points: Any, theta: Vector, direction: Vector) -> Vector:
    """The Hessian-vector product H v: how the gradient changes along a direction."""
    gradient = jax.grad(partial(total, program, chunk, points))
    _, change = jax.jvp(gradient, (theta,), (direction,))
    return change


def third_derivative(program: Program, chunk: Any, points: Any, theta: Vector, direction: Vector) -> Vector:
    """The gradient of v' H v, which is also how H v changes along v."""
    _, change = jax.jvp(lambda at: hvp(program, chunk, points, at, direction), (theta,), (direction,))
    return change


@dataclass(frozen=True)
class AlongEach:
    """One of the last two functions, for a direction in each row of a matrix."""

    function: Callable

    def __call__(
        self, program: Program, chunk: Any, points: Any, theta: Vector, directions: Float[Array, "k coefficients"]
    ) -> Float[Array, "k coefficients"]:
        return jax.vmap(partial(self.function, program, chunk, points, theta))(directions)
