"""The Hessian at the end of a search, from differences of the exact gradient g.

On a CPU a column costs about the same by autodiff as by one more gradient. But autodiff's program takes twice as long
to compile as all else in a fit, and differences need none. Along directions D, each about a standard error long,

    H[:, k] = D' (g(theta + h D[:, k]) - g(theta)) / h

errs by about h. Nothing makes that matrix symmetric, so its asymmetry measures the error. Where the curvature is small
the error matters more, and those few directions are done again by central differences, which err by about h^2.
So are all directions of a small study, where that takes no time to speak of.

Some coefficients have their Hessian among themselves in closed form. Their other entries follow by symmetry, so they
need no column.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from mrr_jax.likelihood.interface import Directions, LogLikelihood
from mrr_jax.model.parameters import Theta
from mrr_jax.support.progress import Tick, silent

Square = Float[np.ndarray, "directions directions"]

# In standard errors. Each step balances its truncation against the gradient's rounding, which is about 1e-13.
_FORWARD_STEP = 1e-6
_CENTRAL_STEP = 1e-4
_MOST_ASYMMETRY = 1e-5  # so a standard error has five right digits; beyond it autodiff takes over
_WEAK = 0.02  # below this curvature, that error could reach the fourth digit
_SMALL = 10_000  # rows of data times directions, up to which a second gradient for each takes some 20 ms in all
_STIFF = 100  # above this one, the step was ten times too long


def with_weak_part_redone(hessian: Square, directions: Directions, times: Callable[[Directions], Directions]) -> Square:
    """A rough Hessian along `directions`, made exact wherever it is weak. `times` multiplies by the exact one."""
    curvatures, vectors = np.linalg.eigh(-hessian)
    weak = vectors[:, curvatures < _WEAK]
    if not weak.size:
        return hessian
    # For orthonormal W, this replaces H W and its transpose, and leaves the rest of H as it was.
    missing = directions.T @ times(directions @ weak) - hessian @ weak
    corrected = hessian + missing @ weak.T + weak @ missing.T - weak @ (weak.T @ missing) @ weak.T
    return (corrected + corrected.T) / 2


def _forward(likelihood: LogLikelihood, theta: Theta, directions: Directions, tick: Tick) -> Directions:
    if not directions.size:
        return directions
    _, here = likelihood.value_and_grad(theta)
    ahead = likelihood.gradients(theta[:, None] + _FORWARD_STEP * directions, tick)
    return (ahead - here[:, None]) / _FORWARD_STEP


def central_differences(
    likelihood: LogLikelihood, theta: Theta, directions: Directions, tick: Tick = silent
) -> Directions:
    """The Hessian times each direction, to about nine digits."""
    if not directions.size:
        return directions
    points = theta[:, None] + _CENTRAL_STEP * np.hstack([directions, -directions])
    ahead, behind = np.hsplit(likelihood.gradients(points, tick), 2)
    return (ahead - behind) / (2 * _CENTRAL_STEP)


def _by_columns(likelihood: LogLikelihood, theta: Theta, directions: Directions, tick: Tick) -> Square:
    is_small = len(likelihood.data.codes) * directions.shape[1] <= _SMALL
    times = central_differences if is_small else _forward
    is_closed = ~directions[~likelihood.in_closed_form].any(axis=0)
    closed = likelihood.closed_form_hessian(theta, directions[:, is_closed]) if is_closed.any() else np.nan
    if not np.isfinite(closed).all():
        return directions.T @ times(likelihood, theta, directions, tick)
    hessian = np.zeros((directions.shape[1],) * 2)
    hessian[:, ~is_closed] = directions.T @ times(likelihood, theta, directions[:, ~is_closed], tick)
    hessian[:, is_closed] = hessian[is_closed].T
    hessian[np.ix_(is_closed, is_closed)] = closed
    return hessian


def hessian_by_differences(likelihood: LogLikelihood, theta: Theta, directions: Directions, tick: Tick) -> Square:
    """D' H D, for directions D that were guessed to be a standard error long."""
    rough = _by_columns(likelihood, theta, directions, tick)
    if not (rough.size and np.isfinite(rough).all()):
        return rough
    curvatures, vectors = np.linalg.eigh(-(rough + rough.T) / 2)
    shorter = directions
    back = np.eye(len(rough))  # directions = shorter @ back
    if np.abs(curvatures).max() > _STIFF:
        lengths = np.sqrt(np.maximum(np.abs(curvatures), 1))
        shorter = directions @ (vectors / lengths)
        back = (vectors * lengths).T
        rough = _by_columns(likelihood, theta, shorter, tick)
    if not np.abs(rough - rough.T).max() <= _MOST_ASYMMETRY * np.abs(rough).max(initial=1):
        return likelihood.hessian(theta, directions, tick)
    exact = with_weak_part_redone((rough + rough.T) / 2, shorter, partial(central_differences, likelihood, theta))
    return back.T @ exact @ back
