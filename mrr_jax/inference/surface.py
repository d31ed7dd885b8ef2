"""The function that is maximised: the log-likelihood, with any random time effects integrated out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from mrr_jax.engine import compiled
from mrr_jax.inference.estimate import Directions, Uncertainty
from mrr_jax.inference.objective import Objective
from mrr_jax.model.parameters import Theta
from mrr_jax.progress import Tick, silent


class Surface:
    """The log-likelihood of a model without random time effects."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def prepare(self, hessian: bool) -> None:
        """Start compiling what a search will need."""
        for function in (compiled.gradient, compiled.curvature)[: 1 + hessian]:
            self.objective.prepare(function)

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        """The value and its gradient."""
        return self.objective.value_and_grad(theta)

    def hessian(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Float[np.ndarray, "k k"]:
        """The Hessian along the given directions, which should each be about a standard error long."""
        result = directions.T @ self.objective.along(compiled.curvature, theta, directions, tick)
        return (result + result.T) / 2

    def completed(self, theta: Theta) -> Theta:
        """The coefficients with any random time effects at their modes."""
        return theta

    def extended(self, theta: Theta, uncertainty: Uncertainty) -> Uncertainty:
        """The uncertainty with that of any random time effects added."""
        return uncertainty


class LaplaceSurface(Surface):
    """Laplace's approximation: the joint density at the effects' mode u, times sqrt((2 pi) ** n / det A).

    A is the joint density's negative Hessian in u. The gradient is exact: it follows both u and A.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        structure = objective.structure
        self._effects = np.arange(structure.public.stop, structure.size)
        self._sds = np.zeros(len(self._effects), int)  # where each effect's log sd is
        for block in structure.blocks:
            if "time" in block.random:
                self._sds[np.arange(structure.size)[block.time_slots] - structure.public.stop] = block.random[
                    "time"
                ].start
        self._units = np.eye(structure.size)[:, self._effects]
        self._last: tuple[Theta, np.ndarray] | None = None

    def prepare(self, hessian: bool) -> None:
        for function in (compiled.gradient, compiled.curvature, compiled.skew):
            self.objective.prepare(function)

    def _mode(self, theta: Theta) -> tuple[Theta, float, Theta, np.ndarray, np.ndarray] | None:
        """The completed theta; the joint log density and the likelihood's gradient there; A; and du / dtheta."""
        u, precision, theta = self._effects, np.exp(-2 * theta[self._sds]), theta.copy()

        def joint(x: Theta) -> tuple[float, Theta]:
            value, gradient = self.objective.value_and_grad(x)
            return value - precision @ x[u] ** 2 / 2, gradient

        theta[u] = 0 if self._last is None else self._last[0][u]
        value, gradient = joint(theta)
        columns, is_current = None if self._last is None else self._last[1], False
        previous = np.inf
        for _ in range(100):
            if not np.isfinite(value):
                return None
            if columns is None:
                columns, is_current = self.objective.along(compiled.curvature, theta, self._units), True
            inner, slope = (
                np.diag(precision) - (columns[u] + columns[u].T) / 2,
                gradient[u] - precision * theta[u],
            )
            root = np.sqrt(np.abs(np.diag(inner)))
            strength, axes = np.linalg.eigh(inner / np.outer(root, root))
            step = axes @ (axes.T @ (slope / root) / np.maximum(np.abs(strength), 1e-3)) / root
            gain = step @ slope
            if gain < 1e-18 and is_current:
                break
            if not is_current and (gain < 1e-20 or gain > 0.2 * previous):
                columns, previous = None, np.inf
                continue
            for _ in range(30):
                trial = theta + self._units @ step
                new_value, new_gradient = joint(trial)
                if new_value >= value - 1e-12 * abs(value):
                    break
                step /= 2
            theta, value, gradient, is_current, previous = trial, new_value, new_gradient, False, gain
        else:
            return None
        if strength.min() <= 0:
            return None
        self._last, cross = (theta, columns), columns.T.copy()
        cross[np.arange(len(u)), self._sds] += 2 * precision * theta[u]
        cross[:, u] = 0
        return theta, value, gradient, inner, np.linalg.solve(inner, cross)

    def value_and_grad(self, theta: Theta) -> tuple[float, Theta]:
        if (found := self._mode(theta)) is None:
            return -np.inf, np.zeros(len(theta))
        theta, value, gradient, inner, follows = found
        u, precision, lower = self._effects, np.exp(-2 * theta[self._sds]), np.linalg.cholesky(inner)
        root = np.linalg.inv(lower).T
        # The gradient of -log det A / 2 through the likelihood is half that of tr(inv(A) H), with inv(A) held.
        bend = self.objective.along(compiled.skew, theta, self._units @ root).sum(axis=1) / 2
        gradient = gradient + bend + follows.T @ bend[u]
        np.add.at(gradient, self._sds, precision * (theta[u] ** 2 + (root**2).sum(axis=1)) - 1)
        gradient[u] = 0
        return value - theta[self._sds].sum() - np.log(np.diag(lower)).sum(), gradient

    def hessian(self, theta: Theta, directions: Directions, tick: Tick = silent) -> Float[np.ndarray, "k k"]:
        columns = []
        for direction in 1e-2 * directions.T:
            columns.append(
                (self.value_and_grad(theta + direction)[1] - self.value_and_grad(theta - direction)[1]) / 2e-2
            )
            tick(f"standard errors, {len(columns)} of {directions.shape[1]}")
        result = np.reshape(columns, directions.T.shape) @ directions
        return (result + result.T) / 2

    def completed(self, theta: Theta) -> Theta:
        return theta if (found := self._mode(theta)) is None else found[0]

    def extended(self, theta: Theta, uncertainty: Uncertainty) -> Uncertainty:
        if (found := self._mode(theta)) is None:
            return uncertainty
        inner, follows = found[3:]
        spread = np.eye(len(theta)) + self._units @ follows
        covariance = (
            spread @ uncertainty.covariance @ spread.T + self._units @ np.linalg.inv(inner) @ self._units.T
        )
        return replace(uncertainty, covariance=covariance)


def surface(objective: Objective) -> Surface:
    """The surface that suits the objective's model."""
    structure = objective.structure
    return LaplaceSurface(objective) if structure.size > structure.public.stop else Surface(objective)
