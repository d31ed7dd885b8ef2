"""Follow one kind of animal forward in time, with its covariates on a grid and nobody looking for it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import special

from mrr_jax.engine.quadrature import normal_points
from mrr_jax.errors import ModelError
from mrr_jax.inference.gridding import Span
from mrr_jax.model.blocks import Block
from mrr_jax.model.parameters import Axis, Distribution, Predictor, Theta
from mrr_jax.model.structure import Structure
from mrr_jax.model.variables import MIXTURE, Frame

Values = tuple[tuple[str, float], ...]  # the variables that are the same at every point of the grid
Points = Float[np.ndarray, " points"]
Curves = Float[np.ndarray, "2 steps"]

_NORMAL_POINTS = {0: 1, 1: 30, 2: 12}  # by the number of (1|id) effects


@dataclass(frozen=True)
class Conditions:
    """One interval: its length, survival's fixed value (or None) and variables, and those of each law."""

    interval: float
    fixed: float | None
    survival: Values
    laws: tuple[Values, ...]


def relevant_axes(structure: Structure) -> list[Axis]:
    """The covariates that bear on survival, directly or through the other's process."""
    names = set(structure.probabilities["survival"].variables)
    names |= {x for axis in structure.axes if axis.name in names for x in axis.transition.variables}
    return [axis for axis in structure.axes if axis.name in names]


class Projection:
    """Survivorship as a function of the coefficients.

    Args:
        structure: The model.
        spans: The grid of each continuous axis that bears on survival.
        given: The covariates at the start, as designs see them, and the latent class if it is given.
        marking: The variables of the law at marking, for each covariate that is not given.
        steps: For each step, how many of the intervals from which it is drawn have each set of conditions.
    """

    def __init__(
        self,
        structure: Structure,
        spans: Mapping[str, Span],
        given: Mapping[str, float],
        marking: Mapping[str, Values],
        steps: Sequence[Counter[Conditions]],
    ) -> None:
        self.structure, self.given, self.marking, self.steps = structure, given, marking, steps
        self.axes, self.rate = relevant_axes(structure), structure.probabilities["survival"]
        self.grid = [self._nodes(axis, spans.get(axis.name)) for axis in self.axes]
        self.start = [
            axis.process.to_model_scale(np.array([given[axis.name]])) if axis.name in given else nodes
            for axis, nodes in zip(self.axes, self.grid, strict=True)
        ]
        laws = [axis.transition for axis in self.axes]
        laws += [axis.initial for axis in self.axes if axis.initial and axis.name in marking]
        own = [self.rate.block] if self.rate.block else []
        self.blocks = list(dict.fromkeys([*own, *(block for law in laws for block in law.blocks)]))
        self._entries: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}

    @staticmethod
    def _nodes(axis: Axis, span: Span | None) -> Points:
        if span is None:
            return np.arange(float(len(axis.context.levels)))
        return np.arange(span.lower, span.upper + span.spacing, span.spacing)

    def _sources(self, at_start: bool) -> list[Points]:
        return [x.ravel() for x in np.meshgrid(*(self.start if at_start else self.grid), indexing="ij")]

    def _linear(self, predictor: Predictor, theta: Theta, values: Values, at_start: bool) -> Points:
        """A predictor at every point. Designs do not depend on the coefficients, so they are kept."""
        rows = int(np.prod([len(x) for x in (self.start if at_start else self.grid)]))
        total = np.full(rows, float(predictor) if isinstance(predictor, int) else 0.0)
        for block in () if isinstance(predictor, int) else predictor:
            if (key := (block, values, at_start)) not in self._entries:
                frame: Frame = {name: np.full(rows, value) for name, value in values}
                for axis, nodes in zip(self.axes, self._sources(at_start), strict=True):
                    frame[axis.name] = axis.process.to_data_scale(nodes)
                self._entries[key] = block.entries(frame, rows)
            slots, entries = self._entries[key]
            total += (theta[slots] * entries).sum(axis=1)
        return total

    def _factors(
        self, theta: Theta, values: Sequence[Values], at_start: bool, interval: float | None
    ) -> list[np.ndarray]:
        """The chance of each new value from each point, by axis; without an interval, at marking.

        A correlated second axis has a dimension for the first one's new value too.
        """
        factors, z = [], None
        for a, axis in enumerate(self.axes):
            law: Distribution | None = axis.initial if interval is None else axis.transition
            targets = self.start[a] if interval is None else self.grid[a]
            if law is None or (interval is None and axis.name in self.given):
                factors.append(np.ones((1, 1)))
                continue
            linear = [self._linear(x, theta, values[a], at_start) for x in law.predictors]
            linear = [x[:1] for x in linear] if interval is None else linear
            if axis.process.is_discrete:
                factors.append(special.softmax(np.column_stack(linear), axis=1))
                continue
            scaled = None if interval is None else law.scaled(interval)
            mean, log_sd = law.normal(linear, 0 if interval is None else self._sources(at_start)[a], scaled)
            if np.isnan(mean).any():
                raise ModelError(f"The process of '{axis.name}' is not defined for a step of {interval}.")
            own = (targets - mean[:, None]) * np.exp(-log_sd)[:, None]
            log_sd = log_sd[:, None]
            if law.correlated and z is not None:
                rho, stretch = np.tanh(linear[-1][0]), np.cosh(linear[-1][0])
                own, log_sd = (own[:, None] - rho * z[..., None]) * stretch, log_sd[:, None] - np.log(stretch)
            z = own
            factors.append(np.exp(-(own**2) / 2 - log_sd) * (targets[1] - targets[0]) / np.sqrt(2 * np.pi))
        return factors

    @staticmethod
    def _moved(alive: Points, factors: list[np.ndarray]) -> Points:
        if len(factors) < 2:
            return alive @ factors[0] if factors else alive
        first = factors[0] * alive[:, None]
        return (first.T @ factors[1] if factors[1].ndim == 2 else np.einsum("sp,spq->pq", first, factors[1])).ravel()

    def _one_kind(self, theta: Theta, latent: Values) -> Curves:
        at_marking = [self.marking.get(axis.name, ()) + latent for axis in self.axes]
        alive = self._moved(np.ones(1), self._factors(theta, at_marking, True, None))
        result = np.zeros((2, len(self.steps)))
        kernels: dict[tuple, list[np.ndarray]] = {}
        for k, step in enumerate(self.steps):
            surviving: dict[tuple, Points] = {}
            for now, count in step.items():
                linear = np.zeros(len(alive))
                if now.fixed is None:
                    linear = self._linear(self.rate.predictors[0], theta, now.survival + latent, k == 0)
                chance = self.rate.link.inverse(linear) if now.fixed is None else linear + now.fixed
                with np.errstate(divide="ignore"):
                    log_chance = np.log(chance) * now.interval
                share, key = alive * count / step.total(), (now.laws, k == 0, now.interval)
                result[:, k] += share @ np.exp(log_chance), now.interval * share @ special.exprel(log_chance)
                surviving[key] = surviving.get(key, 0) + share * np.exp(log_chance)
            kernels = {
                key: kernels.get(key) or self._factors(theta, [x + latent for x in key[0]], *key[1:])
                for key in surviving
            }
            alive = np.sum([self._moved(x, kernels[key]) for key, x in surviving.items()], axis=0)
            if alive.sum() < 1e-100:
                break
        return result

    def _kinds(self, theta: Theta) -> Iterator[tuple[float, Theta, Values]]:
        """Each latent class and each value of the animal's own effects: its share, coefficients and class."""
        classes: list[tuple[float, Values]] = [(1.0, ())]
        if MIXTURE in self.given:
            classes = [(1.0, ((MIXTURE, self.given[MIXTURE]),))]
        elif self.structure.shares and any(MIXTURE in block.variables for block in self.blocks):
            shares = special.softmax([0, *(theta[block.start] for block in self.structure.shares)])
            classes = [(share, ((MIXTURE, float(k)),)) for k, share in enumerate(shares)]
        sds = [block.random["id"].start for block in self.blocks if "id" in block.random]
        nodes, log_weights = normal_points(_NORMAL_POINTS[len(sds)])
        for (share, latent), points in product(classes, product(range(len(nodes)), repeat=len(sds))):
            own, which = theta.copy(), list(points)
            own[sds] = np.exp(theta[sds]) * nodes[which]
            if (weight := share * np.exp(log_weights[which].sum())) > 1e-10:
                yield weight, own, latent

    def curves(self, theta: Theta) -> Curves:
        """After each step: the chance of being alive, and the time lived so far on average."""
        kinds = list(self._kinds(theta))
        alive, lived = np.average(
            [self._one_kind(own, latent) for _, own, latent in kinds], axis=0, weights=[x[0] for x in kinds]
        )
        return np.array([alive, lived.cumsum()])

    def gradients(self, theta: Theta, lengths: Theta) -> Float[np.ndarray, "2 steps coefficients"]:
        """The curves' derivatives, by differences that are small beside these lengths."""
        blocks: list[Block] = [*self.blocks, *self.structure.shares]
        blocks += [block.random["id"] for block in self.blocks if "id" in block.random]
        used = np.zeros(len(theta), bool)
        for block in blocks:
            used[block.slots] = used[block.time_slots] = True
        here, result = self.curves(theta), np.zeros((2, len(self.steps), len(theta)))
        for j in np.flatnonzero(used & self.structure.free):
            nudge = 1e-5 * lengths[j]
            result[..., j] = (self.curves(theta + nudge * (np.arange(len(theta)) == j)) - here) / nudge
        return result
