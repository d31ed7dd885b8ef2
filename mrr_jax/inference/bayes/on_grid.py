"""Sample with the unmeasured values integrated out, on a quadrature that is verified over the posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mrr_jax.inference.bayes import nuts
from mrr_jax.inference.bayes.coordinates import Coordinates
from mrr_jax.inference.bayes.draws import Settings
from mrr_jax.inference.estimate import Estimate
from mrr_jax.inference.objective import Objective
from mrr_jax.inference.pure_likelihood import Tensors
from mrr_jax.inference.verification import Verifier, converged
from mrr_jax.model.grid import Quadrature
from mrr_jax.model.structure import Structure
from mrr_jax.progress import Tick

Points = Float[np.ndarray, "points coefficients"]

# An error of 0.02 in the log-likelihood is one of 2% in the density, at the most extreme draws.
_TOLERANCE = 0.02
_MOST_RUNS = 3

_place_each = jax.jit(jax.vmap(Coordinates.place, (None, 0)))


class _Marginal(NamedTuple):
    tensors: Tensors

    def __call__(self, theta: Float[Array, " coefficients"], unknowns: Float[Array, " 0"]) -> Array:
        return self.tensors.total(theta)


def _testing(chains: nuts.Chains) -> Points:
    """The draws at which a grid is likeliest to fail: each coefficient's extremes, and the highest peak."""
    theta = np.concatenate(chains.theta)
    spaced = np.linspace(0, len(theta) - 1, 20).astype(int)
    chosen = [*theta.argmin(axis=0), *theta.argmax(axis=0), chains.statistics["lp"].argmax(), *spaced]
    return theta[np.unique(chosen)]


def _plausible(objective: Objective, space: Coordinates, random: np.random.Generator) -> Points:
    """Wide draws of the normal approximation, less those that the true posterior all but rules out."""
    count = space.axes.shape[1]
    positions = np.vstack([np.zeros(count), 1.3 * random.normal(size=(20, count))])
    theta, prior = jax.device_get(_place_each(space, positions))
    density = prior + [objective.value(point) for point in theta]
    return theta[density >= density[0] - (positions**2).sum(axis=1) / 2 - 5]


def _refined(objective: Objective, verifier: Verifier, points: Points, tolerance: float) -> tuple[Objective, float]:
    """The objective on a quadrature that suits every point, if the limits allow; and its largest error."""
    while True:
        errors = np.array([verifier.check(objective, x, objective.value(x))[0] for x in points])
        errors[np.isnan(errors)] = np.inf
        if errors.max(initial=0) <= tolerance:
            return objective, errors.max(initial=0)
        better = converged(objective, verifier, points[errors.argmax()])[0]
        if better.quadrature == objective.quadrature:
            return objective, errors.max()
        objective = better


def _distortion(objective: Objective, points: Points) -> float:
    """How much the error of the user's grid varies between points. A constant one would do no harm."""
    verifier = Verifier(objective.structure, points[0], keep_grids=False)
    automatic = replace(verifier.first(points[0]), normal_points=objective.quadrature.normal_points)
    exact, error = _refined(objective.on(automatic), verifier, points, _TOLERANCE)
    return max(error, float(np.ptp([objective.value(x) - exact.value(x) for x in points])))


def sample(
    structure: Structure,
    estimate: Estimate,
    space: Coordinates,
    settings: Settings,
    random: np.random.Generator,
    tick: Tick,
) -> tuple[nuts.Chains, Quadrature, float]:
    """The chains, their quadrature and its error. They are run again if their draws call for a better one."""
    is_given = estimate.grid_was_given and bool(structure.continuous)
    verifier = Verifier(structure, estimate.theta, keep_grids=is_given or not structure.continuous)
    points = _plausible(Objective(structure, estimate.quadrature), space, random)
    # A new objective, because an implausible point may have switched the first to the slow log arithmetic.
    objective, _ = _refined(Objective(structure, estimate.quadrature), verifier, points, _TOLERANCE / 4)
    for run in range(_MOST_RUNS):
        tensors = Tensors.of(objective)
        chains = nuts.run(space, _Marginal(tensors), 0, settings, random, tick)
        points = _testing(chains)
        if chains.statistics["diverging"].any():
            # Underflow ends a trajectory as a divergence, so look for it just beyond the draws.
            for point in points:
                _try_logs(objective, point + 0.2 * (point - points.mean(axis=0)))
        better, error = _refined(objective, verifier, points, _TOLERANCE if run < _MOST_RUNS - 1 else np.inf)
        if (better.quadrature, better.program) == (objective.quadrature, tensors.program):
            break
        objective = objective if run == _MOST_RUNS - 1 else better
    return chains, objective.quadrature, _distortion(objective, points) if is_given else float(error)


def _try_logs(objective: Objective, theta: Float[np.ndarray, " coefficients"]) -> None:
    """Switch the objective to log arithmetic if only that gives a value here."""
    program = objective.program
    if not np.isfinite(objective.value(theta)):
        objective.program = program
