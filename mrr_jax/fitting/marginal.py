"""The function that is maximised: the log-likelihood, with any normal effects integrated out.

`LogLikelihood` takes the effects of years, sites and smooths as if they were coefficients. A search sees only the
*marginal* likelihood of the other coefficients, and need not know whether the model has such effects.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from mrr_jax.fitting.curvature import hessian_by_differences, with_weak_part_redone
from mrr_jax.fitting.effect_derivatives import EffectDerivatives
from mrr_jax.fitting.estimate import Directions, Uncertainty
from mrr_jax.fitting.few_levels import between_levels
from mrr_jax.fitting.frozen import FrozenLaplace
from mrr_jax.fitting.laplace import Laplace
from mrr_jax.fitting.smoothness import smoothness
from mrr_jax.fitting.sparsity import sparsity_of
from mrr_jax.likelihood.interface import LogLikelihood
from mrr_jax.model.parameters import Theta
from mrr_jax.support.progress import Tick, silent

Square = Float[np.ndarray, "directions directions"]

_FLAT_ALONE = 1e-6  # a curvature per squared standard error, far below that at which a direction counts as flat
_MOST_ASYMMETRY = 1e-3  # nothing makes the rough Hessian symmetric, so this measures its error
# Laplace's gradient is that of its value only to about 1e-6, and a stand-in only nearly finds its mode. So a search
# takes changes of value below this share for rounding, and goes by the slope.
_LAPLACE_ROUNDING = 1e-10


class MarginalLikelihood:
    """For a model without normal effects, which has nothing to integrate out."""

    def __init__(self, likelihood: LogLikelihood) -> None:
        self.likelihood = likelihood

    @property
    def rounding(self) -> float:
        """The relative error of a value."""
        return self.likelihood.rounding

    def prepare(self, hessian: bool) -> None:
        """Start compiling what a search will need."""
        self.likelihood.prepare(order=2 if hessian and self.likelihood.on_accelerator else 1)

    def value(self, theta: Theta) -> float:
        """The value alone, which needs less compiled code."""
        return self.likelihood.value(theta)

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The value and its gradient."""
        return self.likelihood.value_and_grad(theta)

    def trial(self, theta: Theta) -> tuple[float, Theta]:
        """The same for a point that a search only tries; NaN if it would need log arithmetic."""
        return self.likelihood.without_logs().value_and_grad(theta)

    def height(self, theta: Theta) -> float:
        """The value of a `trial`."""
        value, _ = self.trial(theta)
        return value

    def hessian(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Square:
        """The Hessian along the given directions, which should each be about a standard error long."""
        if self.likelihood.on_accelerator:
            return self.likelihood.hessian(theta, directions, tick)
        return hessian_by_differences(self.likelihood, theta, directions, tick)

    def completed(self, theta: Theta) -> Theta:
        """The coefficients with any normal effects at their mode."""
        return theta

    def value_given_effects(self, theta: Theta) -> float:
        """The value of the likelihood itself, whose quadrature can be checked. Any effects are taken from `theta`."""
        value, _ = self.likelihood.value_and_grad(theta)
        return value

    def stand_in(self, theta: Theta, is_near: bool) -> MarginalLikelihood | None:
        """A far cheaper function to steer by from here, if there is one. If a peak `is_near`, it has the true slope."""
        return None

    def spike_problem(self, theta: Theta) -> str:
        """The problem, if the value is high here only because its approximation fails."""
        return ""

    def extended(self, theta: Theta, uncertainty: Uncertainty) -> Uncertainty:
        """The uncertainty with that of any normal effects added."""
        return uncertainty


class LaplaceLikelihood(MarginalLikelihood):
    """For a model with normal effects, which `laplace` integrates out."""

    def __init__(self, likelihood: LogLikelihood) -> None:
        super().__init__(likelihood)
        model = likelihood.model
        effects = np.arange(model.size)[model.effects]
        self._derivatives = EffectDerivatives(likelihood)
        self._laplace = Laplace(self._derivatives, model.size, effects, model.effect_log_sds, sparsity_of(model))
        self._frozen = partial(FrozenLaplace, self._derivatives, effects, model.effect_log_sds)

    @property
    def rounding(self) -> float:
        return _LAPLACE_ROUNDING

    def prepare(self, hessian: bool) -> None:
        self._derivatives.prepare()

    def stand_in(self, theta: Theta, is_near: bool) -> MarginalLikelihood | None:
        mode = self._laplace.mode(theta, guess=theta)
        if mode is None or self.spike_problem(theta):
            return None
        gradient = self._laplace.value_and_grad(theta)[1] if is_near else self._laplace.rough_gradient(mode)
        return _FrozenLikelihood(self.likelihood, self._frozen(mode.theta, mode.hessian, gradient))

    def value(self, theta: Theta) -> float:
        return self._laplace.value(theta)

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        return self._laplace.value_and_grad(theta)

    def trial(self, theta: Theta) -> tuple[float, Theta]:
        return self.value_and_grad(theta)

    def height(self, theta: Theta) -> float:
        return self.value(theta)

    def hessian(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Square:
        rough = directions.T @ self._laplace.hvp(theta, directions, tick)
        hessian = (rough + rough.T) / 2
        if not np.isfinite(hessian).all():
            return hessian
        # An error matters only where large terms cancel. In a direction that is flat on its own, none is large.
        curves = np.abs(np.diag(hessian)) > _FLAT_ALONE
        among = np.ix_(curves, curves)
        exact = partial(self._laplace.exact_hvp, theta)
        units = np.sqrt(np.abs(np.diag(hessian)[curves]))
        if (np.abs(rough - rough.T)[among] > _MOST_ASYMMETRY * np.outer(units, units)).any():
            redone = directions[:, curves].T @ exact(directions[:, curves])
            hessian[among] = (redone + redone.T) / 2
        else:
            hessian[among] = with_weak_part_redone(hessian[among], directions[:, curves], exact)
        return hessian

    def completed(self, theta: Theta) -> Theta:
        mode = self._laplace.mode(theta, guess=theta)
        return theta if mode is None else mode.theta

    def spike_problem(self, theta: Theta) -> str:
        mode = self._laplace.mode(theta)
        slot = None if mode is None else self._laplace.flat_effect(mode)
        if slot is None:
            return ""
        sets = ((block, effects) for block in self.likelihood.model.blocks for effects in block.effects)
        block, effects = next((block, effects) for block, effects in sets if slot < effects.slots.stop)
        values, simpler = ("curves", "a quadratic or ns()") if effects.is_smooth else ("effects", "a fixed factor")
        return (
            f"Laplace's approximation fails for {effects.written} in {block.name}, since the data are too few to "
            f"choose between quite different {values}. Use fewer terms, or {simpler} in its place"
        )

    def extended(self, theta: Theta, uncertainty: Uncertainty) -> Uncertainty:
        mode = self._laplace.mode(theta)
        if mode is None:
            return uncertainty
        covariance = self._laplace.covariance_with_effects(mode, uncertainty.covariance)
        model = self.likelihood.model
        between = between_levels(model, theta) if np.isfinite(covariance).all() else ()
        extended = replace(uncertainty, covariance=covariance, between=between)
        log_sds = [block.random[effects.name].start for block in model.blocks for effects in block.smooths]
        if not log_sds:
            return extended
        is_counted = model.free[log_sds] & ~uncertainty.leaves_open(np.eye(model.size)[log_sds])
        return replace(extended, smoothness=smoothness(model, mode, covariance, int(is_counted.sum())))


class _FrozenLikelihood(MarginalLikelihood):
    """A `stand_in` for Laplace's approximation. It serves only a descent."""

    def __init__(self, likelihood: LogLikelihood, frozen: FrozenLaplace) -> None:
        super().__init__(likelihood)
        self._frozen = frozen

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        return self._frozen.value_and_grad(theta)

    def trial(self, theta: Theta) -> tuple[float, Theta]:
        return self.value_and_grad(theta)

    def completed(self, theta: Theta) -> Theta:
        return self._frozen.completed(theta)

    @property
    def rounding(self) -> float:
        return _LAPLACE_ROUNDING


def marginal_likelihood(likelihood: LogLikelihood) -> MarginalLikelihood:
    """The marginal likelihood that suits this likelihood's model."""
    return LaplaceLikelihood(likelihood) if likelihood.model.has_effects else MarginalLikelihood(likelihood)
