"""`LogLikelihood`: all that the rest of the package knows of the likelihood."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mrr_jax.data.histories import Histories
from mrr_jax.likelihood import derivatives, engines
from mrr_jax.likelihood.engine import AGREEMENT, Packed, Smoother
from mrr_jax.likelihood.evaluation import Evaluator
from mrr_jax.likelihood.marginals import SmoothedEffect
from mrr_jax.likelihood.narrowest import NarrowestSd, narrowest_sd
from mrr_jax.likelihood.quadrature import GivenGrid, Quadrature
from mrr_jax.likelihood.stacked import Stacker
from mrr_jax.likelihood.traced import TracedLikelihood
from mrr_jax.model.bound import BoundModel
from mrr_jax.model.layout import N_CONSTANTS
from mrr_jax.model.parameters import Theta
from mrr_jax.runtime.memory import TooLargeError
from mrr_jax.runtime.shapes import rounded
from mrr_jax.support.progress import Tick, silent

Directions = Float[np.ndarray, "coefficients directions"]

# The relative rounding error of a log-likelihood, which sums thousands of terms.
_ROUNDING = {"float64": 1e-13, "float32": 3e-7}
# With fewer columns of a Hessian than this, a program of their own would take longer to compile than it could save.
_MANY_DIRECTIONS = 24
_MANY_IN_CLOSED_FORM = 6  # the closed form costs about as much as three
# An accelerator takes a direction for every coefficient at once. Up to this many go to a narrower program instead.
_FEW_DIRECTIONS = 8


class Check(NamedTuple):
    """A log-likelihood's measured `error`, and the likelihood to use from here on, which may be the same."""

    error: float
    likelihood: LogLikelihood


class Verified(NamedTuple):
    """A likelihood on a quadrature that passed its check or reached its limits, and its value there."""

    likelihood: LogLikelihood
    value: float
    error: float


class LogLikelihood:
    """The log-likelihood of a model on some data, as NumPy functions of `theta`. Normal effects count as coefficients.

    Tensors are packed when they are first needed, and a method that changes the quadrature returns a new likelihood.

    Args:
        model: The model, and the name of its device.
        quadrature: The points on which unknown values are integrated out.
        near: Coefficients about which it will be used. They guide any later choice of points.
        data: Data other than those that the model was bound to, such as a bootstrap replicate.
    """

    def __init__(self, model: BoundModel, quadrature: Quadrature, near: Theta, data: Histories | None = None) -> None:
        self.model = model
        self.quadrature = quadrature
        self.data = model.data if data is None else data
        self._near = near
        self._verifiers = engines.Verifiers(model, near)
        self._like: Sequence[Packed] = ()
        self._latest: dict[tuple, list] | None = None  # see `keep_latest_gradient`

    @classmethod
    def starting_at(cls, model: BoundModel, theta: Theta, grid: GivenGrid = None) -> LogLikelihood:
        """The likelihood on the user's grids, or on the points that these coefficients suggest."""
        verifiers = engines.Verifiers(model, theta)
        likelihood = cls(model, verifiers.first(theta, grid), theta)
        likelihood._verifiers = verifiers
        _ = likelihood._evaluator  # packed at once, so that an absent device or too large a grid is refused here
        return likelihood

    @cached_property
    def _evaluator(self) -> Evaluator:
        model = self.model
        variables = model.design_data.variables if self.data is model.data else model.variables(self.data)
        return Evaluator(model, engines.engine(model, self.quadrature), self.quadrature, variables, like=self._like)

    # Value, derivatives and terms

    def per_animal(self, theta: Theta) -> Float[np.ndarray, " rows"]:
        """The log-likelihood of one animal of each row of the data."""
        (by_chunk,) = self._evaluator.by_set(derivatives.per_animal, [[theta]])
        return self._evaluator.by_row(by_chunk)

    def value(self, theta: Theta) -> float:
        """The log-likelihood, from a program that compiles faster than the gradient's."""
        return float(self.per_animal(theta) @ np.abs(self.data.counts))

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The log-likelihood and its gradient."""
        values, gradients, *_ = zip(*self._gradient_parts(theta), strict=True)
        return float(sum(values)), self._added(gradients)

    def keep_latest_gradient(self) -> None:
        """From now on, and in every `copy`. The end of a search is asked for again by all that examines it."""
        if self._latest is None:
            self._latest = {}

    def _gradient_parts(self, theta: Theta) -> list[tuple]:
        """Each chunk's result of `_gradient_function`."""
        latest = {} if self._latest is None else self._latest
        point = np.asarray(theta, float).tobytes()
        by_chunk = latest.get((self._evaluator.program, point))
        if by_chunk is None:
            (by_chunk,) = self._evaluator.by_set(self._gradient_function, [[theta]])
            latest.clear()
            # One that underflowed in a mere trial must be done again, in logs.
            if all(np.isfinite(value + gradient.sum()) for value, gradient, *_ in by_chunk):
                latest[self._evaluator.program, point] = by_chunk
        return by_chunk

    def gradients(self, points: Directions, tick: Tick = silent) -> Directions:
        """The gradient at the coefficients in each column. All cores work on them, however few the chunks."""
        by_point = self._evaluator.by_set(self._gradient_function, [[theta] for theta in points.T])
        columns = []
        for k, by_chunk in enumerate(by_point):
            columns.append(self._added([gradient for _, gradient, *_ in by_chunk]))
            tick(f"standard errors, {k + 1} of {points.shape[1]}")
        return np.column_stack(columns)

    @property
    def _given_by_fates(self) -> tuple[str, ...]:
        """The probabilities that have a closed-form Hessian. It is worked out in NumPy, and so only on one CPU."""
        evaluator = self._evaluator
        has_latent = evaluator.points[0].latent is not None or self.model.traits
        if has_latent or self.on_accelerator or len(evaluator.placement.devices) > 1:
            return ()
        return evaluator.program.given_by_fates

    @property
    def in_closed_form(self) -> Bool[np.ndarray, " coefficients"]:
        """The coefficients among which `closed_form_hessian` serves; but none if they are too few to be worth it."""
        is_closed = np.zeros(self.model.size, bool)
        for name in () if self.model.has_effects else self._given_by_fates:
            for block in self.model.probabilities[name].blocks:
                is_closed[block.slots] = True
        return is_closed & (is_closed.sum() >= _MANY_IN_CLOSED_FORM)

    @property
    def _gradient_function(self) -> Callable:
        """One function serves all gradients of all similar models, so that only one is compiled."""
        return derivatives.value_grad_and_fates if self._given_by_fates else derivatives.value_and_grad

    def closed_form_hessian(self, theta: Theta, directions: Directions) -> Float[np.ndarray, "k k"]:
        """D' H D for the price of one gradient, along directions that move only what is `in_closed_form`."""
        evaluator = self._evaluator
        padded = (evaluator.padded(theta), evaluator.padded(directions.T).T)
        hessian = np.zeros((directions.shape[1],) * 2)
        for packed, (_, _, fates) in zip(evaluator.chunks, self._gradient_parts(theta), strict=True):
            hessian += evaluator.program.hessian_given_fates(packed.chunk, fates, *padded)
        return hessian

    def hessian(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Float[np.ndarray, "k k"]:
        """The Hessian along these directions, D' H D.

        Most columns of a large model belong to its probabilities. Among themselves those need no derivative of a
        process, and their other entries follow by symmetry.
        """
        is_apart = self._moves_only_probabilities(directions)
        hessian = np.zeros((directions.shape[1],) * 2)
        hessian[:, ~is_apart] = directions.T @ self.hvp(theta, directions[:, ~is_apart], tick)
        if is_apart.any():
            apart = directions[:, is_apart]
            hessian[~is_apart] = hessian[:, ~is_apart].T
            hessian[np.ix_(is_apart, is_apart)] = apart.T @ self.holding_processes().hvp(theta, apart, tick)
        return (hessian + hessian.T) / 2

    def _moves_only_probabilities(self, directions: Directions) -> Bool[np.ndarray, " directions"]:
        """Which directions do; but none if they are too few to be worth a program of their own."""
        if self.on_accelerator:  # a second program would double the launches
            return np.zeros(directions.shape[1], bool)
        is_elsewhere = np.ones(self.model.size, bool)
        for probability in self.model.probabilities.values():
            for block in probability.blocks:
                is_elsewhere[block.whole_slots] = False
        is_apart = np.count_nonzero(directions[is_elsewhere], axis=0) == 0
        is_worth_it = self._evaluator.program.gains_by_holding and is_apart.sum() >= _MANY_DIRECTIONS
        return is_apart if is_worth_it else np.zeros_like(is_apart)

    def holding_processes(self) -> LogLikelihood:
        """The same, but with derivatives that are right only among the probabilities' coefficients, and cheaper."""
        if not self._evaluator.program.gains_by_holding:
            return self
        other = self.copy()
        other._evaluator.program = replace(other._evaluator.program, holds_processes=True)
        return other

    def hvp(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Directions:
        """The Hessian times each direction."""
        return self._along(derivatives.hvp, theta, directions, tick)

    def third_derivative(self, theta: Theta, directions: Directions) -> Directions:
        """For each direction v, the gradient of v' H v."""
        return self._along(derivatives.third_derivative, theta, directions, silent)

    def _added(self, by_chunk: Sequence[np.ndarray]) -> Float[np.ndarray, "*k coefficients"]:
        """A derivative's parts, added in order so that the number of cores changes no digit."""
        total = np.array(sum(by_chunk))[..., : self.model.size]
        total[..., :N_CONSTANTS] = 0
        return total

    def _directions_at_once(self, n_directions: int) -> int:
        """How many of so many directions share a call. Each takes about the memory of a gradient."""
        if not self.on_accelerator:
            return self._evaluator.program.directions_at_once
        wanted = _FEW_DIRECTIONS if n_directions <= _FEW_DIRECTIONS else rounded(self.model.size - N_CONSTANTS)
        return min(wanted, self._evaluator.room_for_gradients())

    @staticmethod
    def _in_batches(function: Callable, directions: Directions, size: int) -> tuple[Callable, list[np.ndarray]]:
        """What to compile for a derivative along `size` directions at once, and the directions of each call."""
        if size == 1:
            return function, list(directions.T)
        padded = np.pad(directions.T, ((0, -directions.shape[1] % size), (0, 0)))
        return derivatives.AlongEach(function), list(padded.reshape(-1, size, len(directions)))

    def _by_batch(self, function: Callable, theta: Theta, directions: Directions) -> Iterator[list[np.ndarray]]:
        """Each batch's parts. Where memory is short the batches are halved, and only then the chunks."""
        size = self._directions_at_once(directions.shape[1])
        while True:
            batched, batches = self._in_batches(function, directions, size)
            try:
                return self._evaluator.by_set(batched, [(theta, batch) for batch in batches], may_split=size == 1)
            except TooLargeError:
                if size == 1:
                    raise
                size = min(size // 2, self._directions_at_once(directions.shape[1]))

    def _along(self, function: Callable, theta: Theta, directions: Directions, tick: Tick) -> Directions:
        n_directions = directions.shape[1]
        columns: list[Theta] = []
        for by_chunk in self._by_batch(function, theta, directions):
            columns.extend(np.atleast_2d(self._added(by_chunk)))
            tick(f"standard errors, {min(len(columns), n_directions)} of {n_directions}")
        return np.reshape(columns[:n_directions], (n_directions, len(directions))).T

    def smoother(self, reach: int = 0) -> Smoother:
        """The distributions of the unknown values, on points of their own. More `reach` follows tails further.

        It is of the data that the model was bound to, unless it is called with others.
        """
        return engines.smoother(self.model, self.quadrature, self._near, reach)

    def individual_effects(self, theta: Theta, reach: int = 0) -> Iterator[SmoothedEffect]:
        """The distribution of each animal's (1|id) effects given its history, in batches. `reach` is as above."""
        return engines.individual_effects(self.model, self._evaluator, theta, reach)

    def trait_chances(self, theta: Theta) -> dict[str, Float[np.ndarray, "rows levels"]]:
        """By trait, the chance that each animal has each level, given all of its history."""
        if not self.model.traits:
            return {}
        return engines.trait_posterior(self.model, self.quadrature).chances(theta, self.data)

    def traced(self) -> TracedLikelihood:
        """The likelihood as a pure JAX function, on this quadrature and in the arithmetic needed so far."""
        return TracedLikelihood.of(self.model, self._evaluator)

    def stacker(self) -> Stacker:
        """What lets the likelihoods of similar data, made by `of`, run side by side under `vmap`."""
        return Stacker(self._evaluator, lambda likelihood: likelihood._evaluator)

    def prepare(self, order: int) -> None:
        """Start compiling the derivatives up to this order in the background."""
        self._evaluator.prepare(self._gradient_function)
        if order > 1:
            self._prepare_along(derivatives.hvp)
        if order > 2:
            self._prepare_along(derivatives.third_derivative)

    def prepare_hvp(self) -> None:
        """Start compiling `hvp` alone."""
        self._prepare_along(derivatives.hvp)

    def _prepare_along(self, function: Callable) -> None:
        size = self._directions_at_once(int(self.model.free.sum()))
        function, (batch,) = self._in_batches(function, np.zeros((self.model.size, 1)), size)
        self._evaluator.prepare(function, (self._near, batch))

    # Accuracy

    @property
    def can_refine(self) -> bool:
        """Whether any part of the quadrature is ours to choose."""
        return bool(self.quadrature.effect_points or (self.quadrature.grids and not self.quadrature.is_given))

    def resolves(self, theta: Theta) -> bool:
        """Whether, by a rule of thumb that costs no evaluation, a search can trust the quadrature here."""
        return self._verifiers.of(self.quadrature).resolves(theta, self.quadrature)

    def narrowest_sd(self, theta: Theta) -> NarrowestSd | None:
        """The sd that asks most of a fixed grid; None without one, or if its covariate is measured exactly."""
        is_on_grid = bool(self.quadrature.grids) and not self.quadrature.is_hermite
        return narrowest_sd(self.model, theta) if is_on_grid else None

    def covering(self, theta: Theta) -> LogLikelihood:
        """The likelihood on a quadrature that suits these coefficients as well."""
        return self.on(self._verifiers.of(self.quadrature).covering(theta, self.quadrature))

    def suited_to(self, theta: Theta) -> LogLikelihood:
        """The likelihood on a quadrature chosen afresh for these coefficients, but for the user's own grids."""
        other = self._guided_by(theta)
        return other.covering(theta) if self.quadrature.is_given else other.on(other._verifiers.first(theta))

    def automatic(self, theta: Theta) -> LogLikelihood:
        """The likelihood as it would be without the user's grids, against which those are measured."""
        other = self._guided_by(theta)
        return other.on(other._verifiers.in_place_of(theta, self.quadrature))

    def described(self, theta: Theta) -> Quadrature:
        """The quadrature as it is reported: with the range that its points cover here, and the reason for a grid."""
        quadrature = engines.with_ranges(self.model, self.quadrature, theta)
        return replace(quadrature, why_grid=engines.why_grid(self.model, quadrature))

    def prepare_check(self) -> None:
        """Start compiling what `check` needs in the background."""
        stricter = self._verifiers.of(self.quadrature).stricter(self.quadrature)
        if stricter != self.quadrature:
            self.on(stricter)._evaluator.prepare(derivatives.per_animal)

    def check(self, theta: Theta, value: float) -> Check:
        """Measure the error of the `value` at `theta` on a stricter quadrature, and improve this one if need be."""

        @cache
        def value_on(quadrature: Quadrature) -> float:
            return value if quadrature == self.quadrature else self.on(quadrature).value(theta)

        verifier = self._verifiers.of(self.quadrature)
        stricter = verifier.stricter(self.quadrature)
        if stricter == self.quadrature:
            return Check(0.0, self)
        error = abs(value_on(stricter) - value)
        if error <= AGREEMENT:
            return Check(error, self)
        return Check(error, self.on(verifier.improved(theta, self.quadrature, value_on)))

    def verified(self, theta: Theta) -> Verified:
        """Check and improve the quadrature at `theta` until it passes or is at its limits."""
        likelihood = self
        while True:
            value = likelihood.value(theta)
            check = likelihood.check(theta, value)
            if check.likelihood is likelihood:
                return Verified(likelihood, value, check.error)
            likelihood = check.likelihood

    # The same likelihood, otherwise

    def on(self, quadrature: Quadrature) -> LogLikelihood:
        """On another quadrature; itself if that is the same."""
        if quadrature == self.quadrature:
            return self
        other = self._unpacked()
        other.quadrature = quadrature
        if self._is_packed and engines.are_alike(quadrature, self.quadrature):
            other._evaluator = self._evaluator.on(quadrature)
        return other

    def of(self, data: Histories) -> LogLikelihood:
        """Of other data, in tensors of the same shape if they fit, so that nothing is compiled anew."""
        other = self._unpacked()
        other.data = data
        other._like = self._evaluator.chunks
        return other

    def copy(self) -> LogLikelihood:
        """With the same tensors. If the copy comes to need log arithmetic, this one is not slowed."""
        other = self._unpacked()
        other._evaluator = copy.copy(self._evaluator)
        other._latest = self._latest
        return other

    def in_float32(self) -> LogLikelihood:
        """With float32 on the points and float64 sums: for steering, never for results."""
        other = self.copy()
        if not self.uses_logs:
            other._evaluator.program = replace(other._evaluator.program, dtype="float32")
        return other

    def without_logs(self) -> LogLikelihood:
        """NaN where it underflows. Logs must be compiled, and can be tens of times slower."""
        other = self.copy()
        other._evaluator.may_use_logs = False
        return other

    @property
    def uses_logs(self) -> bool:
        """Whether an underflow has switched it to log arithmetic."""
        return self._evaluator.program.in_logs

    @property
    def on_accelerator(self) -> bool:
        """Whether it runs where a launch costs more than the work, so that derivatives come best in batches."""
        return self._evaluator.placement.on_accelerator

    @property
    def rounding(self) -> float:
        """The relative error of a value."""
        return _ROUNDING[self._evaluator.program.dtype]

    @property
    def _is_packed(self) -> bool:
        return "_evaluator" in vars(self)

    def _unpacked(self) -> LogLikelihood:
        other = copy.copy(self)
        vars(other).pop("_evaluator", None)
        other._like = ()
        other._latest = None
        return other

    def _guided_by(self, theta: Theta) -> LogLikelihood:
        other = self.copy()
        other._near = theta
        other._verifiers = engines.Verifiers(self.model, theta)
        return other
