"""BFGS with a bounded step. SciPy's has no bound, and its line search does not recover from an infinite value."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]
Square = Float[np.ndarray, "n n"]
Function = Callable[[Vector], tuple[float, Vector]]  # gives a value and its gradient

# The weak Wolfe conditions, with the usual constants. A step must gain this share of what its first slope promises,
SUFFICIENT_DECREASE = 1e-4
# and is too short while its slope keeps more than this share of the first.
_STILL_STEEP = 0.9
# On a parabola, a step whose slope has turned to this share of the first has still gained a tenth of the promise.
MOST_OVERSHOOT = 0.8
# The relative rounding error of a sum of thousands of terms in float64.
ROUNDING = 1e-13

_MOST_TRIALS = 30  # enough to shorten a step a billionfold, even by halves
_GROWTH = 4  # of a step that was too short
_RETREAT = 0.2  # the share that is kept of a step to where the function is not finite
_SHRINK_BETWEEN = (0.1, 0.5)  # the usual safeguard on an interpolated step, as shares of the last
# Along a level ridge the inverse Hessian grows without bound, until a step of any allowed length moves nothing else.
# So it is given up once only this share of its step is allowed.
_CRAMPED = 1e-4
_LEAST_COSINE = 1e-10  # between a move and its change of gradient; with less, the update would divide by noise


class Status(Enum):
    """Why a descent ended."""

    FLAT = auto()  # no gradient exceeds the tolerance
    STUCK = auto()  # not even a step straight downhill is lower, or the start is not finite
    INTERRUPTED = auto()  # `carry_on` said no
    EXHAUSTED = auto()  # it took `most_iterations`


class Descent(NamedTuple):
    """Where a descent ended."""

    position: Vector
    value: float
    gradient: Vector
    inverse_hessian: Square
    iterations: int
    status: Status


class _Step(NamedTuple):
    """A multiple of the search direction, and the function there."""

    length: float
    value: float
    gradient: Vector


def is_finite(value: float, gradient: Vector) -> bool:
    """Whether an evaluation can be used."""
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def _line_search(
    function: Function, position: Vector, value: float, slope: float, direction: Vector, longest: float, rounding: float
) -> _Step | None:
    """A step that meets the weak Wolfe conditions, or failing that any that descends."""
    noise = rounding * (1 + abs(value))
    length = min(1.0, longest)
    too_short = 0.0
    has_overshot = False
    best = None
    for _ in range(_MOST_TRIALS):
        trial = _Step(length, *function(position + length * direction))
        if not is_finite(trial.value, trial.gradient):
            has_overshot = True
            length = too_short + _RETREAT * (length - too_short)
            continue
        new_slope = trial.gradient @ direction
        is_lower = trial.value <= value + SUFFICIENT_DECREASE * length * slope
        # Near the optimum of a large sum, rounding hides the decrease but the slope still shows it.
        is_level = trial.value <= value + noise and new_slope < -MOST_OVERSHOOT * slope
        if is_lower or is_level:
            best = trial
            if new_slope >= _STILL_STEEP * slope or length >= longest or has_overshot:
                break
            too_short = length
            length = min(_GROWTH * length, longest)
        elif best is not None:
            break
        else:
            # Go to the bottom of the parabola that has the first value and slope, and the trial's value.
            share = -slope * length / (2 * (trial.value - value - slope * length))
            has_overshot = True
            length = length * np.clip(share, *_SHRINK_BETWEEN)
    return best


def _updated(inverse: Square, move: Vector, change: Vector) -> Square | None:
    """The inverse Hessian B after a `move` s that changed the gradient by y; None unless that shows upward curvature.

    B + (s'y + y'By) ss' / (s'y)^2 - (Bys' + sy'B) / s'y, summed as a half and its transpose to stay symmetric.
    """
    curvature = move @ change
    if not curvature > _LEAST_COSINE * np.linalg.norm(move) * np.linalg.norm(change):
        return None
    expected_move = inverse @ change
    half = np.outer(move, move * (curvature + change @ expected_move) / (2 * curvature**2) - expected_move / curvature)
    return inverse + half + half.T


def minimise(
    function: Function,
    start: Vector,
    *,
    tolerance: float,
    most_iterations: int,
    inverse_hessian: Square | None = None,
    longest: Callable[[Vector, Vector], float] = lambda position, direction: np.inf,
    carry_on: Callable[[Vector, float], bool] = lambda position, value: True,
    rounding: float = ROUNDING,
) -> Descent:
    """Descend until no entry of the gradient exceeds `tolerance`.

    Args:
        inverse_hessian: A first guess. Without one, or if it leads nowhere, the identity is used.
        longest: The longest step from a position, as a multiple of a direction.
        carry_on: Asked after each step, with the new position and value.
        rounding: The relative error of a value.
    """
    identity = np.eye(len(start))
    inverse = identity if inverse_hessian is None else inverse_hessian
    position = start
    value, gradient = function(position)
    if not is_finite(value, gradient):
        return Descent(position, np.inf, gradient, inverse, 0, Status.STUCK)
    iterations = 0
    status = Status.FLAT
    while np.abs(gradient).max(initial=0) > tolerance:
        if iterations == most_iterations:
            status = Status.EXHAUSTED
            break
        iterations += 1
        direction = -inverse @ gradient
        slope = float(gradient @ direction)
        allowed = longest(position, direction)
        step = None
        if slope < 0 and (allowed > _CRAMPED or inverse is identity):
            step = _line_search(function, position, value, slope, direction, allowed, rounding)
        if step is None:
            if inverse is identity:
                status = Status.STUCK
                break
            inverse = identity
            continue
        move = step.length * direction
        updated = _updated(inverse, move, step.gradient - gradient)
        if updated is not None:
            inverse = updated
        position = position + move
        value = step.value
        gradient = step.gradient
        if not carry_on(position, value):
            status = Status.INTERRUPTED
            break
    return Descent(position, value, gradient, inverse, iterations, status)
