"""Gauss-Hermite points as an `Engine`: the way in to this folder."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrr_jax.likelihood.engine import Packed, budget
from mrr_jax.likelihood.hermite import recursion
from mrr_jax.likelihood.hermite.designs import STATES, Designs, law_names
from mrr_jax.likelihood.hermite.fates import hessian_given_fates
from mrr_jax.likelihood.hermite.packing import chunks
from mrr_jax.likelihood.hermite.rule import effect_points, rule
from mrr_jax.likelihood.hermite.scope import Effect, EffectKind, effects_of
from mrr_jax.likelihood.hermite.tensors import (
    HermitePoints,
    StaticEffect,
    StaticLaw,
    StaticModel,
    StaticProbability,
    StaticProcess,
    StaticStates,
)
from mrr_jax.likelihood.latent import BATCH
from mrr_jax.likelihood.latent_points import latent_points
from mrr_jax.likelihood.own_moments import pinned
from mrr_jax.likelihood.program import digest_of_source
from mrr_jax.likelihood.quadrature import Quadrature
from mrr_jax.model.blocks import Block
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.parameters import Covariate, Law
from mrr_jax.model.variables import Index, Variables
from mrr_jax.runtime.placement import placement

# Besides its points, a step holds about this many numbers: its row, and the filter's means and variances.
_NUMBERS_PER_STEP = 24
# A Hessian carries several directions at once, so a chunk gets less room than on the grid. Found by trial.
_SHARE_OF_BUDGET = 1 / 3
_TRACED = ("curves", "effects", "engine", "forward", "kalman", "places", "recursion", "rows", "tensors")


@dataclass(frozen=True, kw_only=True)
class HermiteProgram(StaticModel):
    """The static argument of the recursion."""

    source_digest = digest_of_source(*(f"likelihood/hermite/{name}.py" for name in _TRACED))
    directions_at_once = 4  # each then takes half the time. With more, a step's arrays outgrow the cache
    gains_by_holding = True

    def per_animal(self, theta: Float[Array, " coefficients"], chunk: Any, points: Any) -> Float[Array, " animals"]:
        return recursion.per_animal(self, theta, chunk, points)

    @property
    def given_by_fates(self) -> tuple[str, ...]:
        if self.states or self.fidelity:  # whether an animal is seen then depends on where it is
            return ()
        return tuple(x.name for x in (self.recapture, self.recovery) if not x.predictors.has_curves)

    def fate_probe(self, chunk: Any) -> tuple[Array, Callable[[Array], Any]]:
        return jnp.zeros(chunk.row.shape), lambda probe: chunk._replace(fate_probe=probe)

    def hessian_given_fates(self, chunk: Any, fates: np.ndarray, theta: np.ndarray, directions: np.ndarray) -> Any:
        return hessian_given_fates(self.recapture, self.recovery, chunk, fates, theta, directions)


def _loading(effect: Effect) -> Block | None:
    """The block of the effect's loading at marking, if the mean there shares it."""
    assert effect.covariate is not None
    shared = [block.shared for block in effect.covariate.blocks if block.shared]
    return next((x.loading for x in shared if x.sd is effect.block.random["id"]), None)


class HermiteEngine:
    """The engine of a model that has no `scope.obstacle`."""

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.placement = placement(model.device)
        self.designs = Designs(model)
        self._effects = effects_of(model)
        self._in_processes = [effect for effect in self._effects if effect.covariate is not None]
        predictors = self.designs.predictors
        probabilities = {
            name: StaticProbability(name, predictors[name], probability.link.name)
            for name, probability in model.probabilities.items()
        }
        states = None
        if self.designs.discrete:
            states = StaticStates(predictors[law_names(STATES).transition], predictors.get(law_names(STATES).initial))
        processes = tuple(self._static_process(k, covariate) for k, covariate in enumerate(model.continuous))
        self._program = HermiteProgram(**probabilities, processes=processes, states=states)  # type: ignore[arg-type]

    def _static_law(self, name: str) -> StaticLaw | None:
        law = self.designs.parameters.get(name)
        if not isinstance(law, Law):
            return None
        return StaticLaw(name, self.designs.predictors[name], pinned(law.form.moments, len(law.predictors)))

    def _static_effect(self, effect: Effect) -> StaticEffect:
        law, predictor = next(
            (name, k)
            for name, parameter in self.designs.parameters.items()
            for k, predictor in enumerate(parameter.predictors)
            if effect.block in predictor.blocks
        )
        return StaticEffect(self._in_processes.index(effect), law, predictor, _loading(effect) is not None)

    def _static_process(self, k: int, covariate: Covariate) -> StaticProcess:
        own = [effect for effect in self._effects if effect.covariate is covariate]
        linear = [self._static_effect(effect) for effect in own if effect.kind is EffectKind.LINEAR]
        nonlinear = [self._static_effect(effect) for effect in own if effect.kind is EffectKind.NONLINEAR]
        transition, initial, error = map(self._static_law, law_names(k))
        assert transition is not None
        return StaticProcess(transition, initial, error, linear[0] if linear else None, tuple(nonlinear))

    def _counts(self, quadrature: Quadrature, kind: EffectKind) -> dict[Block, int]:
        """The points of each effect of this kind."""
        pairs = zip(self._effects, quadrature.effect_points, strict=True)
        return {effect.block: count for effect, count in pairs if effect.kind is kind}

    def program(self, quadrature: Quadrature) -> HermiteProgram:
        has_latent = bool(self._counts(quadrature, EffectKind.LATENT) or self.model.shares)
        return replace(self._program, batches_latent=self.placement.on_accelerator and has_latent)

    def width(self, quadrature: Quadrature) -> int:
        linear = self._counts(quadrature, EffectKind.LINEAR).values()
        n_states = self.designs.n_places * self.designs.n_states
        points = math.prod([n_states, *(grid.m for grid in quadrature.grids), *linear])
        return (points + _NUMBERS_PER_STEP) * (BATCH if self.program(quadrature).batches_latent else 1)

    def pack(
        self,
        variables: Variables,
        animals: Index,
        counts: Float[np.ndarray, " animals"],
        quadrature: Quadrature,
        like: Sequence[Packed],
    ) -> Iterator[Packed]:
        n_devices = len(self.placement.devices)
        # Hosts that share a fit must pad alike, so what one has done alone must not bear on what they do together.
        family = (self._program, bool((variables.data.intervals != 1).any()), n_devices)
        steps_per_chunk = _SHARE_OF_BUDGET * budget(self.placement) / self.width(quadrature)
        return chunks(
            self.designs, variables, animals, counts, quadrature.horizon, family, steps_per_chunk, n_devices, like
        )

    def points(self, chunks: Sequence[Packed], quadrature: Quadrature) -> list[HermitePoints]:
        loadings = [_loading(effect) for effect in self._in_processes]
        contexts = [covariate.context for covariate in self.model.continuous]
        arrays: dict[str, Any] = {
            "sd_positions": np.array([effect.block.random["id"].start for effect in self._in_processes], np.int32),
            "loading_positions": np.array([block.start if block else 0 for block in loadings], np.int32),
            "anchors": np.array([[x.mean for x in contexts], [x.mean + x.sd for x in contexts]]),
        }
        points = HermitePoints(
            rules=tuple(rule(grid.m) for grid in quadrature.grids),
            linear=effect_points(list(self._counts(quadrature, EffectKind.LINEAR).values())),
            nonlinear=effect_points(list(self._counts(quadrature, EffectKind.NONLINEAR).values())),
            latent=latent_points(self.model, self._counts(quadrature, EffectKind.LATENT)),
            curves=tuple(self.designs.curves),
            **arrays,
        )
        return [self.placement.hold(points)] * len(chunks)

    def numbers_held(self, chunk: Packed, quadrature: Quadrature) -> float:
        return chunk.chunk.row.size * self.width(quadrature)
