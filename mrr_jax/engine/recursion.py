"""The log-likelihood of each animal in a chunk.

The paper's matrix product is taken from the right, because "never seen again" is then shared between
animals. At each node, with y the covariates there,

    u(y) = recapture outcome * (death * recovery outcome + survival * sum of kernel(y, y') u_next(y')).

Only steps between two hidden nodes depend on each other. They run in one scan over occasions; all the
others are single batches before or after it.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrr_jax.engine.arithmetic import Arithmetic, Logs, Plain
from mrr_jax.engine.kernels import integrate, log_factors
from mrr_jax.engine.tables import law_rows, log_outcomes
from mrr_jax.engine.tensors import (
    END,
    KNOWN,
    LOG_ZERO,
    MARKING,
    WIDE_POINTS,
    Chunk,
    Law,
    Mesh,
    Program,
    Rate,
    StepType,
    hidden_axes,
    is_scanned,
)

Vectors = Float[Array, "*lanes_and_grid"]
# Log multipliers of the hidden nodes' vectors. The derivative at zero is the smoothed distribution.
Probes = dict[StepType, Vectors]


def _take(rows: Array, index: Int[Array, "..."]) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def grid_shape(kind: int, mesh: Mesh) -> tuple[int, ...]:
    """The shape of the vector at a node of this kind."""
    return tuple(len(points.nodes) if hidden_axes(kind, 1 << a) else 1 for a, points in enumerate(mesh.axes))


class _Pass:
    """One traced evaluation at one set of coefficients."""

    def __init__(self, program: Program, theta: Array, chunk: Chunk, mesh: Mesh, probes: Probes) -> None:
        self.program, self.theta, self.chunk, self.mesh, self.probes = program, theta, chunk, mesh, probes
        self.arithmetic: Arithmetic = Logs if program.in_logs else Plain
        self.n = len(program.transitions)
        self.axes = jax.tree.map(lambda x: x.astype(program.dtype), mesh.axes)
        self._tables: dict[tuple, Array] = {}

    def table(self, of: Rate | Law, kind: int, arithmetic: Arithmetic = Logs) -> Array:
        key = (of.name, hidden_axes(kind, of.axes))
        if (key, Logs) not in self._tables:
            inputs = self.theta, self.chunk.tables[key], self.mesh.bases.get(key), self.n
            rows = log_outcomes(of, *inputs) if isinstance(of, Rate) else law_rows(of, *inputs)
            self._tables[key, Logs] = rows.astype(self.program.dtype)
        if (key, arithmetic) not in self._tables:
            self._tables[key, arithmetic] = arithmetic.from_log(self._tables[key, Logs])
        return self._tables[key, arithmetic]

    def laws(self, step: StepType) -> tuple[Law | None, ...]:
        return self.program.initials if step[0] == MARKING else self.program.transitions

    def law_inputs(self, step: StepType) -> tuple[list[Array | None], Array]:
        steps = self.chunk.steps[step]
        rows = [
            None if law is None else _take(self.table(law, step[0]), steps.laws[..., a])
            for a, law in enumerate(self.laws(step))
        ]
        return rows, steps.values.astype(self.program.dtype)

    def factors(self, step: StepType, arithmetic: Arithmetic, inputs: tuple) -> list[Array | None]:
        return jax.tree.map(arithmetic.from_log, log_factors(step, self.laws(step), *inputs, self.axes))

    def weights(self, step: StepType, arithmetic: Arithmetic) -> tuple[Vectors | None, Vectors | None]:
        """The two coefficients in u = stop + go * (sum over the next node); None where there is no such part."""
        program, outcomes = self.program, self.chunk.steps[step].outcomes

        def outcome(rate: Rate, column: int) -> Array:
            return _take(self.table(rate, step[0], arithmetic), outcomes[..., column])

        here = outcome(program.recapture, 0)
        if step in self.probes:
            here = arithmetic.times(here, arithmetic.from_log(self.probes[step]))
        stop = go = None
        if step[1] != KNOWN:
            stop = arithmetic.times(
                arithmetic.times(here, outcome(program.recovery, 3)), outcome(program.survival, 2)
            )
        if step[1] != END:
            go = arithmetic.times(here, outcome(program.survival, 1))
        return stop, go

    def batch(self, step: StepType, arithmetic: Arithmetic, pool: Vectors | None = None) -> Vectors:
        """The value of u for steps whose targets are known, or are already in `pool`."""
        steps = self.chunk.steps[step]
        stop, go = (None, None) if step[0] == MARKING else self.weights(step, arithmetic)
        shape = (len(steps.target), *grid_shape(step[0], self.mesh))
        if step[1] == END:
            assert stop is not None
            return jnp.broadcast_to(stop, shape)
        if pool is None:
            ahead = arithmetic.from_log(jnp.zeros((shape[0],) + (1,) * self.n, self.program.dtype))
        else:
            ahead = _take(pool, steps.target)
        result = integrate(arithmetic, self.factors(step, arithmetic, self.law_inputs(step)), ahead[:, None])[
            :, 0
        ]
        result = result if go is None else arithmetic.times(go, result)
        return jnp.broadcast_to(result if stop is None else arithmetic.plus(stop, result), shape)

    def scan(self, leaves: dict[int, Vectors]) -> dict[int, Vectors]:
        """The vectors of the nodes whose next node is hidden too, by kind, from the last occasion back."""
        arithmetic = self.arithmetic
        inputs, kernels, lanes = {}, {}, dict.fromkeys(leaves, 0)
        for step in sorted(filter(is_scanned, self.chunk.steps)):
            steps, law = self.chunk.steps[step], self.law_inputs(step)
            if steps.kernel is not None:
                kernels[step] = self.factors(step, arithmetic, law)
            leaf = _take(leaves[step[1]], jnp.maximum(steps.target, 0))
            inputs[step] = (
                *self.weights(step, arithmetic),
                leaf,
                steps.target,
                steps.kernel if step in kernels else law,
            )
            lanes[step[0]] += steps.target[0].size
        if not inputs:
            return {}

        # Kernels are made again for the derivatives: storing them would take m * m per lane and occasion.
        @partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
        def expectation(step: StepType, law: tuple | Array, ahead: Vectors) -> Vectors:
            if isinstance(law, tuple):
                return integrate(arithmetic, self.factors(step, arithmetic, law), ahead)
            return integrate(arithmetic, jax.tree.map(lambda k: _take(k, law), kernels[step]), ahead)

        def occasion(later: dict[int, Vectors], now: dict) -> tuple[dict, dict]:
            parts: dict[int, list[Vectors]] = {kind: [] for kind in later}
            for step, (stop, go, ahead, target, law) in sorted(now.items()):
                if step[1] in later:
                    scanned = (target < 0).reshape(target.shape + (1,) * self.n)
                    ahead = jnp.where(scanned, _take(later[step[1]], jnp.maximum(-1 - target, 0)), ahead)
                u = arithmetic.plus(stop, arithmetic.times(go, expectation(step, law, ahead)))
                shape = grid_shape(step[0], self.mesh)
                parts[step[0]].append(jnp.broadcast_to(u, target.shape + shape).reshape(-1, *shape))
            vectors = {kind: jnp.concatenate(part) for kind, part in parts.items()}
            return vectors, vectors

        # Derived from the data, so that under shard_map the carry varies by device from the start.
        zero = 0 * self.chunk.counts[0].astype(self.program.dtype)
        start = {
            kind: jnp.broadcast_to(zero, (n, *grid_shape(kind, self.mesh))) for kind, n in lanes.items() if n
        }
        _, vectors = jax.lax.scan(occasion, start, inputs, reverse=True)
        return {kind: u.reshape(-1, *u.shape[2:]) for kind, u in vectors.items()}

    def per_animal(self) -> Float[Array, " animals"]:
        steps = self.chunk.steps
        leaves = {
            kind: jnp.concatenate(
                [self.batch((kind, to), self.arithmetic) for to in (END, KNOWN) if (kind, to) in steps]
            )
            for kind, to in steps
            if kind > KNOWN and to == END
        }
        scanned = self.scan(leaves)
        pools = {
            kind: jnp.concatenate([u, scanned[kind]]) if kind in scanned else u for kind, u in leaves.items()
        }
        terms, owners = [], []
        for step in sorted(step for step in steps if step[0] <= KNOWN):
            animal = steps[step].animal
            assert animal is not None
            arithmetic = self.arithmetic if step[1] > KNOWN else Logs
            u = self.batch(step, arithmetic, pools.get(step[1])).reshape(-1)
            terms.append(arithmetic.to_log(jnp.where(animal > 0, u, 1)).astype(self.theta.dtype))
            owners.append(animal)
        totals = jnp.zeros(len(self.chunk.counts) + 1, self.theta.dtype)
        totals = totals.at[jnp.concatenate(owners)].add(
            jnp.concatenate(terms), mode="promise_in_bounds", wrap_negative_indices=False
        )
        return totals[1:] + self.chunk.constants


def per_animal(
    program: Program,
    theta: Float[Array, " coefficients"],
    chunk: Chunk,
    mesh: Mesh,
    probes: Probes | None = None,
) -> Float[Array, " animals"]:
    """Each animal's log-likelihood: -inf if its history is impossible, NaN if it needs `in_logs`."""

    def given(coefficients: Array) -> Array:
        return _Pass(program, coefficients, chunk, mesh, probes or {}).per_animal()

    if (mixing := mesh.mixing) is None:
        result = given(theta)
    else:
        is_sd = mixing.is_log_sd > 0
        shifted = jnp.where(is_sd, jnp.exp(jnp.where(is_sd, theta, 0)), theta)[None] * mixing.multipliers
        shares = jax.nn.log_softmax(theta[mixing.class_logits])[mixing.latent_class]

        group = (min(len(shifted), WIDE_POINTS),) if program.wide else ()
        evaluate = jax.vmap(given) if group else given

        def unless_padding(point: tuple[Array, Array]) -> Array:
            nothing = jnp.broadcast_to(0 * chunk.constants, group + chunk.constants.shape)
            return jax.lax.cond(point[1].max() > LOG_ZERO, evaluate, lambda _: nothing, point[0])

        points = shifted.reshape(-1, *group, len(theta)), mixing.log_weights.reshape(-1, *group)
        conditional = jax.lax.map(jax.checkpoint(unless_padding, prevent_cse=False), points)
        conditional = conditional.reshape(len(shifted), -1)
        result = Logs.total(conditional + (mixing.log_weights + shares)[:, None], 0)[0]
    return jnp.where(result < LOG_ZERO / 1e3, -jnp.inf, result)


def log_likelihood(
    program: Program, theta: Float[Array, " coefficients"], chunk: Chunk, mesh: Mesh
) -> Float[Array, ""]:
    """The chunk's log-likelihood."""
    return (chunk.counts * per_animal(program, theta, chunk, mesh)).sum()
