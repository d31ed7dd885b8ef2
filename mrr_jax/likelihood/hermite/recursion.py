"""The log-likelihood of each animal in a chunk: filter, smooth, and run the forward recursion.

The sums are nested, from the outside in: latent classes and individual effects outside the processes; nonlinear
effects; linear effects; and, step by step, the true values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrr_jax.likelihood.arithmetic import LOG_IMPOSSIBLE, Arithmetic, Logs, Plain
from mrr_jax.likelihood.gathering import add_at, take
from mrr_jax.likelihood.hermite import effects, kalman, rows
from mrr_jax.likelihood.hermite.effects import ByAnimal, Effects
from mrr_jax.likelihood.hermite.forward import Position, Step, forward
from mrr_jax.likelihood.hermite.tensors import Chunk, HermitePoints, StaticModel
from mrr_jax.likelihood.latent import Bounded, summed, without_underflow

Vector = Float[Array, " coefficients"]

# Arrays by step have the shape `steps lanes`, and each function of one lane is mapped over the second dimension.
_over_lanes = partial(jax.vmap, in_axes=1, out_axes=1)


def _over_linear_points(of_lane: Callable[[Step], Array], n_processes: int) -> Callable[[Step], Array]:
    """Map over the linear effects' points, which are the dimension after the steps of the means and probes alone."""
    mapped: Any = 1
    shared: Any = None
    position = Position(mean=mapped, sd=shared, correlation=shared)
    axes = Step(is_first=shared, positions=[position] * n_processes, row=shared, probe=mapped)
    return jax.vmap(of_lane, in_axes=(axes,), out_axes=mapped)


class Measured(NamedTuple):
    """What one covariate's measurements say, given the nonlinear effects."""

    moves: kalman.Move
    filtered: kalman.Filtered
    evidence: kalman.Evidence  # by animal


class Evaluation:
    """One traced evaluation of a chunk, at the coefficients of one latent point."""

    def __init__(self, model: StaticModel, theta: Vector, chunk: Chunk, points: HermitePoints) -> None:
        self.model = model
        self.chunk = chunk
        self.points = points
        self.arithmetic: Arithmetic = Logs if model.in_logs else Plain
        self.nonlinear_effects = [effect for process in model.processes for effect in process.nonlinear_effects]
        self.sizes = rows.EffectSizes(jnp.exp(take(theta, points.sd_positions)), take(theta, points.loading_positions))
        weights = rows.all_weights(theta, chunk.rows)

        # Without a nonlinear effect, a move is the same for all animals in a row, and is worked out once.
        processes: list[Any] = []
        of_processes = weights
        if model.holds_processes:
            of_processes, self.sizes = jax.lax.stop_gradient((weights, self.sizes))
        for k, process in enumerate(model.processes):
            by_row = rows.process_rows(process, k, of_processes, chunk.rows, points)
            processes.append(by_row if process.nonlinear_effects else rows.moves(process, by_row, self.sizes, {}))
        encounters = rows.encounter_rows(model, self.arithmetic, weights, chunk.rows)
        by_step = self._by_step((processes, encounters, chunk.rows.is_first, chunk.rows.is_measured))
        self._processes, self._encounters, self._is_first, self._is_measured = by_step
        if chunk.fate_probe is not None:
            probe = self.arithmetic.from_log(chunk.fate_probe[..., None])
            self._encounters = self._encounters._replace(stops=self.arithmetic.times(self._encounters.stops, probe))

    def _by_step(self, by_row: Any) -> Any:
        return jax.tree.map(lambda x: take(x, self.chunk.row), by_row)

    def _sum_by_animal(self, by_step: Float[Array, "steps lanes"]) -> ByAnimal:
        return add_at(jnp.zeros_like(self.chunk.counts), self.chunk.animal, by_step)

    def measured(self, k: int, nonlinear: Effects) -> Measured:
        """Filter the k-th covariate's measurements."""
        process = self.model.processes[k]
        moves = self._processes[k]
        if process.nonlinear_effects:
            own = {
                x: take(nonlinear[self.nonlinear_effects.index(x)], self.chunk.animal)
                for x in process.nonlinear_effects
            }
            moves = rows.moves(process, moves, self.sizes, own)
        measurements = self.chunk.measurements[k]
        is_measured = self._is_measured[..., k]
        if process.initial is None:  # the first measurement is given, and so has no density
            moves = moves._replace(
                offset=moves.offset._replace(at_zero=moves.offset.at_zero + self._is_first * measurements)
            )
            is_measured = is_measured & ~self._is_first
        filtered = _over_lanes(kalman.kalman_filter)(moves, measurements, is_measured)
        evidence_about = partial(kalman.evidence, moves, filtered, measurements, is_measured)
        evidence = jax.tree.map(self._sum_by_animal, evidence_about(0))
        posterior = effects.linear_posterior(evidence)
        if posterior is not None:
            # Where measurements all but fix the effect, a quadratic about 0 is a difference of huge terms. One about
            # the peak is not. It is the same function about any point, so that point needs no derivative.
            peak = jax.lax.stop_gradient(posterior.centre)
            evidence = jax.tree.map(self._sum_by_animal, evidence_about(take(peak, self.chunk.animal)))
            evidence = evidence._replace(about=peak)
        return Measured(moves, filtered, evidence)

    def _log_density(self, nonlinear: Effects) -> ByAnimal:
        """Of the measurements that the nonlinear effects bear on."""
        affected = [k for k, process in enumerate(self.model.processes) if process.nonlinear_effects]
        return jnp.sum(jnp.stack([effects.log_density(self.measured(k, nonlinear).evidence) for k in affected]), axis=0)

    def positions(self, measured: list[Measured]) -> list[Position]:
        """Where each covariate's points stand. The means have a last dimension for the linear effects' points."""
        nodes = iter(self.points.linear.nodes.T)
        n_points = len(self.points.linear.nodes)
        positions = []
        for moves, filtered, evidence in measured:
            path = _over_lanes(kalman.kalman_smoother)(moves, filtered)
            mean = jnp.broadcast_to(path.mean.at_zero[..., None], (*path.sd.shape, n_points))
            posterior = effects.linear_posterior(evidence)
            if posterior is not None and path.mean.per_unit is not None:
                centre, sd = (take(x, self.chunk.animal)[..., None] for x in posterior)
                mean = mean + path.mean.per_unit[..., None] * (centre + sd * next(nodes))
            positions.append(Position(mean, path.sd, path.correlation))
        return positions

    def encounters(self, positions: list[Position], probes: Array | None = None) -> ByAnimal:
        """The chance of each animal's encounters given its measurements, in the arithmetic in use."""
        model = self.model
        steps = Step(self._is_first, positions, self._encounters, probes)
        steps, rules = jax.tree.map(partial(_as_real, model.dtype), (steps, self.points.rules))
        chances_at = partial(rows.chances_at, model, self.arithmetic, self.points.curves)
        of_lane = partial(forward, self.arithmetic, chances_at, rules, self.chunk.rows.log_possible.shape[1])
        ended = _over_lanes(_over_linear_points(of_lane, len(positions)))(steps)
        by_animal = take(ended.reshape(-1, ended.shape[-1]), self.chunk.last_place).astype(self.chunk.counts.dtype)
        weighted = self.arithmetic.times(by_animal, self.arithmetic.from_log(self.points.linear.log_weights))
        is_padding = self.chunk.counts == 0
        return jnp.where(is_padding, self.arithmetic.ONE, self.arithmetic.total(weighted, 1)[:, 0])

    def given(self, nonlinear: Effects) -> Bounded:
        """Each animal's log-likelihood given its nonlinear effects."""
        measured = [self.measured(k, nonlinear) for k in range(len(self.model.processes))]
        log_density = sum(effects.log_density(one.evidence) for one in measured) + self.chunk.log_jacobians
        chance = self.encounters(self.positions(measured))
        if self.model.in_logs:
            return Bounded(log_density + chance, jnp.zeros_like(chance))
        least = Plain.least(chance.astype(self.model.dtype))
        is_lost = chance <= least
        return Bounded(log_density + jnp.log(jnp.where(is_lost, least, chance)), is_lost.astype(chance.dtype))

    def nonlinear_posterior(self) -> effects.Spread:
        """Where each animal's nonlinear effects lie."""
        return effects.nonlinear_posterior(
            self._log_density, jnp.zeros((len(self.nonlinear_effects), len(self.chunk.counts)))
        )

    def per_animal(self) -> Bounded:
        """Each animal's log-likelihood."""
        if not self.nonlinear_effects:
            return self.given(jnp.zeros((0, len(self.chunk.counts))))
        posterior = self.nonlinear_posterior()

        def at_node(node: Float[Array, " effects"]) -> Bounded:
            nonlinear, log_factor = effects.placed(posterior, node)
            loglik, underflows = self.given(nonlinear)
            return Bounded(loglik + log_factor, underflows)

        rule = self.points.nonlinear
        # Without the checkpoint, a gradient would hold every node's intermediates at once.
        loglik, underflows = jax.lax.map(jax.checkpoint(at_node, prevent_cse=False), rule.nodes)
        return Bounded(loglik + rule.log_weights[:, None], underflows).total()


def _as_real(dtype: str, x: Array) -> Array:
    return x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x


def per_animal(model: StaticModel, theta: Vector, chunk: Chunk, points: HermitePoints) -> ByAnimal:
    """Each animal's log-likelihood: -inf if its history is impossible, NaN if it needs `in_logs`."""

    def given(coefficients: Vector) -> Bounded:
        return Evaluation(model, coefficients, chunk, points).per_animal()

    if points.latent is None:
        loglik = without_underflow(given(theta))
    else:
        loglik = summed(given, theta, points.latent, jnp.zeros_like(chunk.counts), model.batches_latent)
    return jnp.where(loglik < LOG_IMPOSSIBLE, -jnp.inf, loglik)
