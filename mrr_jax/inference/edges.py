"""The flat ends of the links: keep long steps off them, and find the estimates that lie on one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, special

from mrr_jax.inference.starting import whiten
from mrr_jax.model.blocks import Block
from mrr_jax.model.links import LINKS
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

# Depths are logits, whatever the link: beyond this one a probability is within 0.0025 of 0 or 1.
DEEP = 6.0
_WAY_BACK = (9.0, 6.5, 4.0, 2.0)
_FAR_OUT = 20.0
_MOST_ROWS = 2000


class Edge(NamedTuple):
    """A direction that moves only rows that are near 0 or 1, one of them, now at `predictor`, by one unit."""

    block: Block
    direction: Theta
    predictor: float
    side: int
    row: Float[np.ndarray, " columns"]


def predictor_at(block: Block, depth: float) -> float:
    """The predictor's value at a signed depth; infinite where the block has no such end."""
    link = block.part.link
    if link in LINKS:
        return float(LINKS[link].forward(special.expit(depth)))
    if block.name.endswith((".id_sd", ".time_sd")) and depth < 0:
        return block.part.start + depth / 2
    return {"odds": depth, "atanh": depth / 2}.get(link, np.sign(depth) * np.inf)


class Edges:
    """The blocks' reference rows that have data, in the directions of the `free` coefficients."""

    def __init__(self, structure: Structure, free: Bool[np.ndarray, " coefficients"]) -> None:
        self.structure, self.free = structure, free
        self._rows = {block: block.matrix[block.weights > 0] for block in structure.blocks}
        bounded = [np.zeros((0, structure.size))]
        for block, rows in self._rows.items():
            if block.part.link != "identity":
                some = rows[:: max(1, len(rows) // _MOST_ROWS)]
                bounded.append(np.zeros((len(some), structure.size)))
                bounded[-1][:, block.slots] = some * (1 if block.part.link in ("logit", "odds") else 2)
        self.bounded = np.vstack(bounded)

    def longest(self, theta: Theta, direction: Theta) -> float:
        """The multiple of a direction that moves no probability by more than 2 logits, or half its depth."""
        room = np.maximum(2, 0.5 * np.abs(self.bounded @ theta))
        return 1 / np.max(np.abs(self.bounded @ direction) / room, initial=1e-12)

    def reach(self, direction: Theta) -> float:
        """The most that a direction moves any bounded predictor, in logits."""
        return float(np.max(np.abs(self.bounded @ direction), initial=0))

    def _embed(self, block: Block, directions: np.ndarray) -> Float[np.ndarray, "coefficients k"]:
        result = np.zeros((self.structure.size, directions.shape[1]))
        result[block.slots][self.free[block.slots]] = directions
        return result

    def without_data(self) -> Float[np.ndarray, "coefficients k"]:
        """Directions that move no row with data."""
        parts = [self._embed(block, whiten(rows[:, self.free[block.slots]])[1]) for block, rows in self._rows.items()]
        return np.hstack([np.zeros((self.structure.size, 0)), *parts])

    def find(self, theta: Theta, depth: float = DEEP) -> list[Edge]:
        """A basis of the directions that move only rows near 0 or 1."""
        edges = []
        for block, rows in self._rows.items():
            eta = rows @ theta[block.slots]
            side = (eta > predictor_at(block, depth)).astype(int) - (eta < predictor_at(block, -depth))
            if not side.any() or not self.free[block.slots].any():
                continue
            rows, deep = rows[:, self.free[block.slots]], np.flatnonzero(side)
            basis, _ = whiten(rows)
            inner = np.delete(rows, deep, axis=0) @ basis
            strength, axes = np.linalg.eigh(inner.T @ inner)
            loose = basis @ axes[:, strength < 1e-12]
            if loose.shape[1]:
                pivots = deep[linalg.qr((rows[deep] @ loose).T, mode="r", pivoting=True)[1][: loose.shape[1]]]
                directions = self._embed(block, loose @ np.linalg.inv(rows[pivots] @ loose))
                edges += [
                    Edge(block, d, eta[row], side[row], self._rows[block][row])
                    for d, row in zip(directions.T, pivots, strict=True)
                ]
        return edges

    def settle(self, loglik: Callable[[Theta], float], theta: Theta, value: float) -> tuple[Theta, bool]:
        """Try each edge for an uphill way back, else move it out to its limit. Also say if any came back."""
        came_back, noise = False, 1e-9 + 1e-13 * abs(value)
        for edge in self.find(theta):
            origin, improved = theta, False
            shifts = [predictor_at(edge.block, edge.side * depth) - edge.predictor for depth in (*_WAY_BACK, _FAR_OUT)]
            for shift in [x for x in shifts[:-1] if x * edge.side < -0.3]:
                trial = loglik(origin + shift * edge.direction)
                if not trial > value - noise:
                    break
                if trial > value + noise:
                    theta, value, improved = origin + shift * edge.direction, trial, True
            came_back |= improved
            if not improved and shifts[-1] * edge.side > 0.3:
                trial = loglik(origin + shifts[-1] * edge.direction)
                if trial > value + noise:
                    theta, value = origin + shifts[-1] * edge.direction, trial
        return theta, came_back
