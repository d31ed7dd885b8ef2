"""How steep a probability is in a covariate, and whether it has become a step.

If every animal below some size died and every one above it lived, the likelihood rises for ever with the slope.
A search would follow it through ever finer grids, to no maximum.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from mrr_jax.inference.depths import depth_of
from mrr_jax.model.blocks import Block
from mrr_jax.model.parameters import Axis, Theta
from mrr_jax.model.structure import Structure

# In logits per sd of the covariate: the probability goes from 0.1 to 0.9 within a ninth of an sd.
_STEP = 40.0
_STEEPER = 4.0
# A fall in log-likelihood below this is not significant at 5%.
_INDISTINCT = 1.92


def predictor_slopes(axis: Axis, block: Block, theta: Theta) -> Float[np.ndarray, " rows"]:
    """How fast the predictor changes with the covariate, on its process's scale, in each reference row."""
    step = 1e-5 * axis.context.sd
    moved = axis.process.to_data_scale(axis.process.to_model_scale(block.rows[axis.name]) + step)
    change = block.design.matrix(block.rows | {axis.name: moved}, len(moved)) - block.matrix
    return np.abs(change @ theta[block.slots]) / step


def logit_slopes(axis: Axis, block: Block, theta: Theta) -> Float[np.ndarray, " rows"]:
    """The same in logits over a typical interval, where the probability is even."""
    measure = depth_of(block)
    assert measure is not None
    return predictor_slopes(axis, block, theta) * min(1.0, float(measure.slope(measure.predictor(0.0))))


def sloping_blocks(structure: Structure, axis: Axis) -> list[Block]:
    """The probabilities that depend on this covariate."""
    return [rate.block for rate in structure.probabilities.values() if rate.block and axis.name in rate.block.rows]


def _steeper(structure: Structure, block: Block, theta: Theta, is_steep: np.ndarray) -> tuple[Theta, int]:
    """The coefficients with these rows made steeper about their threshold, and the row nearest to that."""
    measure = depth_of(block)
    assert measure is not None
    beyond_even = block.matrix @ theta[block.slots] - measure.predictor(0.0)
    free = structure.free[block.slots]
    result = theta.copy()
    result[block.slots][free] += np.linalg.lstsq(block.matrix[:, free], (_STEEPER - 1) * beyond_even * is_steep)[0]
    return result, int(np.argmin(np.where(is_steep, np.abs(beyond_even), np.inf)))


def step_problem(structure: Structure, loglik: Callable[[Theta], float], theta: Theta, value: float) -> str:
    """Which probability is so steep that the data cannot tell it from a step; empty if none is."""
    for axis in structure.continuous:
        for block in sloping_blocks(structure, axis):
            is_steep = logit_slopes(axis, block, theta) * axis.context.sd > _STEP
            # A jump in the formula itself makes the rows at that very value steep, and no others.
            if len(np.unique(block.rows[axis.name][is_steep])) <= len(structure.breaks[axis.name]):
                continue
            steeper, nearest = _steeper(structure, block, theta, is_steep)
            if not np.allclose(steeper, theta) and loglik(steeper) > value - _INDISTINCT:
                return (
                    f"{block.name} is a step in {axis.name}, near {block.rows[axis.name][nearest]:.4g}, so its slope "
                    "has no finite estimate. The data are too few for a curve: use fewer terms, or a threshold "
                    f"that you choose, as in I({axis.name} > ...)"
                )
    return ""
