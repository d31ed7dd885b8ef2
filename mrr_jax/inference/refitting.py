"""Fit many similar data sets from one estimate, with the set-up done once and nothing compiled anew."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mrr_jax.data.histories import Histories
from mrr_jax.errors import DataError, ModelError
from mrr_jax.inference.estimate import PROMISED_ERROR, Estimate
from mrr_jax.inference.fitting import resumed
from mrr_jax.inference.impossible import check_possible
from mrr_jax.inference.objective import Objective
from mrr_jax.inference.search import Search
from mrr_jax.inference.verification import Verifier
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

# A replicate with under this share of the original's information in some direction gets its whole Hessian.
_LEAST_SHARE = 0.02
_MOST_PROBES = 15

# What a data set can bring about. Anything else is a fault, and stops a run.
FAILURES = (DataError, ModelError, np.linalg.LinAlgError)


def failure(estimate: Estimate) -> str:
    """Why an estimate's numbers cannot be used; empty if they can."""
    if estimate.problem:
        return f"The fit did not converge: {estimate.problem}."
    if estimate.grid_error > PROMISED_ERROR and not estimate.grid_was_given:
        return "No grid within the limits was accurate enough."
    return ""


def is_regular(estimate: Estimate) -> bool:
    """Whether an estimate is a peak at which every coefficient has a standard error."""
    known = estimate.uncertainty
    assert known is not None
    return not (failure(estimate) or known.flat.size)


class _Reluctant(Verifier):
    """Another grid may need compiling, so keep this one for as long as its error is within the promise."""

    def check(self, objective: Objective, theta: Theta, value: float) -> tuple[float, Quadrature]:
        error, better = super().check(objective, theta, value)
        return error, objective.quadrature if error <= 0.8 * PROMISED_ERROR else better


class Refitter:
    """Searches that start from an estimate, on its grid, and know its curvature. Threads may share one.

    `inverse` is the estimate's covariance along `scale`, with unit variance in the flat directions.
    """

    def __init__(self, structure: Structure, estimate: Estimate) -> None:
        self.structure, self.estimate = structure, estimate
        self.objective = Objective(structure, estimate.quadrature)
        first = resumed(estimate, self.objective)
        self.edges, self.scale = first.edges, first.scale
        self.inverse = np.eye(self.scale.shape[1]) if first.inverse is None else first.inverse
        self.verifier = _Reluctant(structure, estimate.theta, keep_grids=estimate.grid_was_given)

    def _search(self, data: Histories, start: Theta | None) -> Search:
        objective = Objective(self.structure, self.estimate.quadrature, data, like=self.objective.pieces)
        theta = self.estimate.theta if start is None else start
        search = Search(objective, theta, self.scale, self.edges, self.verifier)
        search.inverse = self.inverse
        return search

    def _climb(self, search: Search) -> str:
        problem = search.climb()
        if not np.isfinite(search.loglik):
            check_possible(search.surface.objective, search.theta)
        search.put_classes_in_order()
        return problem

    def _finish(self, search: Search) -> Estimate:
        return search.result(*search.finish_in_order(), self.estimate.grid_was_given)

    def _is_peak(self, search: Search) -> bool:
        """Whether the surface curves down in every direction, from a few gradients in place of a Hessian.

        In units of the original's standard errors the information A is near the identity. Conjugate gradients
        on A x = 0 then shrink a random x to nothing in a few steps, unless a direction is flat or curves up.
        """
        strength, axes = np.linalg.eigh(self.inverse)
        directions = self.scale @ (axes * np.sqrt(np.abs(strength)))
        slope = search.surface.value_and_grad(search.theta)[1]

        def information(vector: np.ndarray) -> np.ndarray:
            step = 1e-4 / np.linalg.norm(vector)
            moved = search.surface.value_and_grad(search.theta + step * directions @ vector)[1]
            return (slope - moved) @ directions / step

        x = np.random.default_rng(0).normal(size=len(strength))
        path = residual = -information(x) if len(x) else x
        for _ in range(_MOST_PROBES):
            if np.linalg.norm(x) < 1e-3:
                return True
            if not residual @ residual > (_LEAST_SHARE**2) * (x @ x):
                return False
            bent = information(path)
            if not path @ bent > _LEAST_SHARE * (path @ path):
                return False
            size, before = residual @ residual / (path @ bent), residual @ residual
            x, residual = x + size * path, residual - size * bent
            path = residual + path * (residual @ residual) / before
        return False

    def maximum(self, data: Histories) -> Estimate:
        """The maximum alone, with no `uncertainty`."""
        search = self._search(data, None)
        return search.result(self._climb(search), None, self.estimate.grid_was_given)

    def screened(self, data: Histories, start: Theta | None = None) -> Estimate:
        """The maximum, with an `uncertainty` only if the data may leave some direction flat."""
        search = self._search(data, start)
        if not self._climb(search) and is_regular(self.estimate) and self._is_peak(search):
            return search.result("", None, self.estimate.grid_was_given)
        return self._finish(search)

    def complete(self, data: Histories, start: Theta | None = None) -> Estimate:
        """The maximum with its `uncertainty`."""
        return self._finish(self._search(data, start))

    def starts(self, datasets: Sequence[Histories], batched: bool) -> list[Theta | None]:
        """Where to start on each data set: if `batched`, where the device's joint search ended."""
        if not batched or not datasets:
            return [None] * len(datasets)
        from mrr_jax.inference.batched import refit_many

        try:
            found = refit_many(self.structure, self.estimate, datasets)
        except FAILURES:  # fitted one by one, only the data set that is to blame fails
            return [None] * len(datasets)
        return [x.theta if np.isfinite(x.loglik) and np.isfinite(x.theta).all() else None for x in found]


@lru_cache(maxsize=1)
def refitter(structure: Structure, estimate: Estimate) -> Refitter:
    """The `Refitter` of a fit. The latest is kept."""
    return Refitter(structure, estimate)
