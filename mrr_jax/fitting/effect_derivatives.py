"""The derivatives of the log-likelihood that Laplace's approximation takes, each in the cheapest way that serves.

The effects' own Hessian is part of the value, so it must be exact, and comes from autodiff. On a CPU the others come
from the gradient g at two points, for a direction v of about a standard error:

    H v                      = (g(theta + h v) - g(theta - h v)) / (2 h)
    the gradient of v' H v   = (g(theta + h v) + g(theta - h v) - 2 g(theta)) / h^2

The second is twice as fast as autodiff, and neither needs compiling. Both err by about h^2. They also magnify
rounding, so autodiff is kept for a design that loses many digits, such as one with a covariate far from 0.
"""

from __future__ import annotations

import numpy as np

from mrr_jax.fitting.curvature import central_differences
from mrr_jax.fitting.directions import whiten
from mrr_jax.likelihood.interface import Directions, LogLikelihood
from mrr_jax.model.blocks import Block
from mrr_jax.model.parameters import Theta

# Rounding grows in this proportion, and at 10,000 it reaches the third digit of a standard error.
_MOST_CANCELLATION = 1000


def _cancellation(block: Block) -> float:
    """How many times larger than their sum the terms of a predictor can be: about a covariate's mean over its sd."""
    lengths = np.linalg.norm(block.matrix, axis=0)
    return float(np.abs(lengths[:, None] * whiten(block.matrix).basis).max(initial=1))


class EffectDerivatives:
    """Those of one likelihood."""

    def __init__(self, likelihood: LogLikelihood) -> None:
        model = likelihood.model
        self._likelihood = likelihood
        in_probabilities = [block for probability in model.probabilities.values() for block in probability.blocks]
        self._holds_processes = all(block in in_probabilities for block in model.blocks if block.effects)
        self._by_autodiff = likelihood.on_accelerator or max(map(_cancellation, model.blocks)) > _MOST_CANCELLATION

    def _among_effects(self) -> LogLikelihood:
        is_cheaper = self._holds_processes and not self._likelihood.on_accelerator
        return self._likelihood.holding_processes() if is_cheaper else self._likelihood

    def prepare(self) -> None:
        """Start compiling them."""
        self._likelihood.prepare(order=3 if self._by_autodiff else 1)
        self._among_effects().prepare_hvp()

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The log-likelihood and its gradient."""
        return self._likelihood.value_and_grad(theta)

    def hvp_among_effects(self, theta: Theta, directions: Directions) -> Directions:
        """The Hessian times directions that move only effects. Only the effects' rows can be used."""
        return self._among_effects().hvp(theta, directions)

    def hvp(self, theta: Theta, directions: Directions) -> Directions:
        """The Hessian times each direction."""
        if self._by_autodiff:
            return self._likelihood.hvp(theta, directions)
        return central_differences(self._likelihood, theta, directions)

    def third_derivative(self, theta: Theta, directions: Directions, step: float) -> Directions:
        """For each direction v, the gradient of v' H v. A longer `step` has more bias, and less rounding error."""
        if self._by_autodiff:
            return self._likelihood.third_derivative(theta, directions)
        if not directions.size:
            return directions
        _, here = self._likelihood.value_and_grad(theta)
        gradients = self._likelihood.gradients(theta[:, None] + step * np.hstack([directions, -directions]))
        ahead, behind = np.hsplit(gradients - here[:, None], 2)
        return (ahead + behind) / step**2
