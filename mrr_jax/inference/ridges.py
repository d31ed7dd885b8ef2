"""Tell a true boundary from the end of a ridge.

Where only a product is determined, a search may stop with one factor at 1. That factor is then no better
known than the other, and counting it as a boundary estimate would add a parameter to the AIC.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mrr_jax.inference import bfgs
from mrr_jax.inference.edges import Edge, Edges
from mrr_jax.inference.estimate import Directions
from mrr_jax.model.parameters import Theta

_INSIDE = 3.0  # logits
_SAME_HEIGHT = 2e-6
_PATIENCE = 3  # steps within which the shortfall must fall by a tenth

Function = Callable[[Theta], tuple[float, Theta]]


def _level_with(
    function: Function,
    edges: Edges,
    theta: Theta,
    best: float,
    others: Directions,
    edge: Edge,
    shift: float,
    same_height: float = _SAME_HEIGHT,
) -> Theta | None:
    """A point as high as `best` with this edge shifted, if the other directions can make up for it."""
    origin = theta + shift * edge.direction
    others = others - np.outer(edge.direction, edge.row @ others[edge.block.slots])
    shortfalls: list[float] = []

    def shortfall(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(origin + others @ position)
        return best - value, -gradient @ others

    def is_closing(position: np.ndarray, value: float) -> bool:
        """Off a true boundary the shortfall stays; along a ridge it keeps falling."""
        shortfalls.append(value)
        return value > same_height and (len(shortfalls) <= _PATIENCE or value < 0.9 * shortfalls[-1 - _PATIENCE])

    end = bfgs.minimise(
        shortfall,
        np.zeros(others.shape[1]),
        tolerance=1e-7,
        most_iterations=60,
        longest=lambda position, step: edges.longest(origin + others @ position, others @ step),
        carry_on=is_closing,
    )
    return origin + others @ end.position if end.value <= same_height else None


def inside_point(function: Function, edges: Edges, theta: Theta, best: float, others: Directions) -> Theta | None:
    """An equally high point with fewer probabilities at 0 or 1, if there is one.

    `others` are the directions that are not on a boundary, each about a standard error long.
    """
    point = theta
    for edge in edges.find(theta):
        edge = edge._replace(predictor=edge.row @ point[edge.block.slots])
        is_still_out = edge.side * edge.measure.of(edge.predictor) > _INSIDE + 1
        if edge.block.name in edges.structure.probabilities and is_still_out:
            found = _level_with(function, edges, point, best, others, edge, edge.shift_to(_INSIDE))
            point = point if found is None else found
    return None if point is theta else point


def peaks_without(
    function: Function, edges: Edges, theta: Theta, best: float, directions: Directions, same_height: float
) -> Iterator[Theta]:
    """For each probability at 0 or 1, an equally high point at which it is even, if the others can make up for that.

    They may go to other boundaries for it, so all start from inside.
    """
    found = [edge for edge in edges.find(theta) if edge.block.name in edges.structure.probabilities]
    inside = theta + sum(edge.shift_to(_INSIDE) * edge.direction for edge in found)
    for edge in found:
        shift = edge.shift_to(0) - edge.shift_to(_INSIDE)
        peak = _level_with(function, edges, inside, best, directions, edge, shift, same_height)
        if peak is not None:
            yield peak


def is_on_ridge(function: Function, edges: Edges, theta: Theta, best: float, others: Directions, edge: Edge) -> bool:
    """Whether a probability close to 0 or 1 can come one unit inwards at no cost."""
    return _level_with(function, edges, theta, best, others, edge, edge.shift_to(edge.depth - 1)) is not None
