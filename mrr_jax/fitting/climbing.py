"""Many maximisations at once: L-BFGS on the device, vmapped over data sets.

Under vmap a nested line search makes all wait for the slowest, and compiles the likelihood twice. So there is one
loop, and each *turn* of it evaluates one point, and then either takes that step or shortens it.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from mrr_jax.fitting.bfgs import MOST_OVERSHOOT, ROUNDING, SUFFICIENT_DECREASE
from mrr_jax.likelihood.program import digest_of_source
from mrr_jax.likelihood.stacked import Stacked, ValueAndGrad
from mrr_jax.model.layout import N_CONSTANTS

SOURCE_DIGEST = digest_of_source("fitting/climbing.py", "fitting/bfgs.py", "likelihood/stacked.py") + optax.__version__
_MOST_TURNS = 150  # the whole batch waits for its slowest climb, which the host can finish instead
_MEMORY = 30  # the steps that L-BFGS remembers: all of them, in a usual refit
_SHORTEN = 0.3  # the share that is kept of a refused step, in the middle of the range that `bfgs` allows
_SHORTEST = 1e-6  # a climb whose step is refused at this length is stuck
_LEAST_ROOM = 2  # as on the host, a step may change a depth by this, or by half of itself

Position = Float[Array, " directions"]


class Start(NamedTuple):
    """What all the climbs share. Padding is zero."""

    theta: Float[Array, " coefficients"]
    directions: Float[Array, "coefficients directions"]  # along these the Hessian is about minus the identity
    scale: Float[Array, "coefficients directions"]  # along these the slope must fall below the tolerance
    depth_gradients: Float[Array, "rows coefficients"]  # of the design rows that one step must not move far


class _Climb(NamedTuple):
    """The best point so far, and the step to try from it. The loss is minus the log-likelihood."""

    position: Position
    loss: Float[Array, ""]
    gradient: Position  # of the loss
    direction: Position
    length: Float[Array, ""]
    memory: Any  # the state of L-BFGS
    steps: Int[Array, ""]
    turns: Int[Array, ""]
    is_done: Bool[Array, ""]


def _either(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _first_length(start: Start, theta: Float[Array, " coefficients"], direction: Position) -> Float[Array, ""]:
    """The whole step, or as much of it as `Boundaries.longest` would allow if depths were linear in theta."""
    room = jnp.maximum(_LEAST_ROOM, 0.5 * jnp.abs(start.depth_gradients @ theta))
    change = jnp.abs(start.depth_gradients @ (start.directions @ direction))
    return 1 / jnp.max(change / room, initial=1.0)


def _climb(start: Start, value_and_grad: ValueAndGrad, tolerance: Array) -> tuple[Array, Array]:
    solver = optax.lbfgs(memory_size=_MEMORY, scale_init_precond=False, linesearch=None)
    zero = jnp.zeros(start.directions.shape[1])
    no_memory = solver.init(zero)

    def turn(now: _Climb) -> _Climb:
        position = now.position + now.length * now.direction
        theta = start.theta + start.directions @ position
        loglik, loglik_gradient = value_and_grad(theta)
        score = loglik_gradient.at[:N_CONSTANTS].set(0)
        loss = -loglik
        gradient = -score @ start.directions

        # The tests of a step are those of `bfgs`.
        slope_before = now.gradient @ now.direction
        slope_after = gradient @ now.direction
        is_finite = jnp.isfinite(loglik) & jnp.isfinite(loglik_gradient).all()
        is_lower = loss <= now.loss + SUFFICIENT_DECREASE * now.length * slope_before
        is_level = (loss <= now.loss + ROUNDING * (1 + jnp.abs(loss))) & (slope_after < -MOST_OVERSHOOT * slope_before)

        # A step without positive curvature would spoil the memory, so that starts again.
        memory = _either(slope_after > slope_before, now.memory, no_memory)
        direction, memory = solver.update(gradient, memory, position)
        taken = _Climb(
            position=position,
            loss=loss,
            gradient=gradient,
            direction=direction,
            length=_first_length(start, theta, direction),
            memory=memory,
            steps=now.steps + 1,
            turns=now.turns,
            is_done=jnp.abs(score @ start.scale).max() <= tolerance,
        )
        shortened = now._replace(length=_SHORTEN * now.length, is_done=now.length < _SHORTEST)
        return _either(is_finite & (is_lower | is_level), taken, shortened)._replace(turns=now.turns + 1)

    # The first turn evaluates the start itself, by a step of no length that is not counted.
    first = _Climb(
        position=zero,
        loss=jnp.array(jnp.inf),
        gradient=zero,
        direction=zero,
        length=jnp.zeros(()),
        memory=no_memory,
        steps=jnp.array(-1),
        turns=jnp.array(0),
        is_done=jnp.array(False),
    )
    end = jax.lax.while_loop(lambda now: ~now.is_done & (now.turns < _MOST_TURNS), turn, first)
    return start.theta + start.directions @ end.position, jnp.maximum(end.steps, 0)


def climb_many(
    _: None, start: Start, likelihoods: Stacked, tolerances: Float[Array, " sets"]
) -> tuple[Float[Array, "sets coefficients"], Int[Array, " sets"]]:
    """The best point found for each data set, and the steps to it. It has no use for a static first argument."""
    return likelihoods.vmap(partial(_climb, start), tolerances)
