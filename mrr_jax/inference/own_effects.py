"""How many Gauss-Hermite points each (1|id) effect needs. The verifier then measures whether they suffice."""

from __future__ import annotations

import math

import numpy as np

from mrr_jax.engine.quadrature import normal_reach
from mrr_jax.model.blocks import Block
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

# Few sizes, so that similar fits share their compiled code.
_COUNTS = (12, 16, 20, 26, 34, 42, 56, 72, 96, 128, 170, 220, 290, 380, 500)
_MOST_COMBINATIONS = 3000
# Spacing, in sds of an effect given its animal's history, at which that animal's error is about 1e-6.
_SPACING = 1.15


def _information(structure: Structure, block: Block, theta: Theta) -> float:
    """The most that one animal's history says about the block's linear predictor."""
    data = structure.data
    for axis in structure.continuous:
        if block in axis.transition.blocks:
            sd = axis.transition.blocks[1]
            measured = (~np.isnan(data.covariates[axis.name])).sum(axis=1).max()
            return measured * math.exp(min(-2 * (sd.matrix @ theta[sd.slots])[sd.weights > 0].min(), 100))
    # An animal dies once, which says little about its survival and recovery however long it lived.
    trials = (data.last - data.first).max() + 1 if block.name == "recapture" else 4
    return float(trials * (0.25 if block.part.link == "logit" else 0.65))


def within_limits(counts: tuple[int, ...]) -> tuple[int, ...]:
    """The next sizes up, or the largest that are affordable."""
    steps = np.minimum(np.searchsorted(_COUNTS, counts), len(_COUNTS) - 1)
    while math.prod(_COUNTS[k] for k in steps) > _MOST_COMBINATIONS:
        steps[np.argmax(steps)] -= 1
    return tuple(_COUNTS[k] for k in steps)


def points_needed(structure: Structure, theta: Theta) -> tuple[int, ...]:
    """For each effect, enough points to resolve the peak of the animal about which most is known."""
    counts = []
    for block in structure.blocks:
        if "id" in block.random:
            variance = math.exp(min(2 * theta[block.random["id"].start], 100))
            spacing = _SPACING / math.sqrt(1 + variance * _information(structure, block, theta))
            counts.append(next((n for n in _COUNTS if 2 * normal_reach(n) / n <= spacing), _COUNTS[-1]))
    return within_limits(tuple(counts))
