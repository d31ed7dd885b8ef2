"""Measure a quadrature's error, and improve the quadrature until that error is small."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrr_jax.engine import compiled
from mrr_jax.inference.gridding import Span, Surveyor, given_grids, grids, spans
from mrr_jax.inference.objective import Objective
from mrr_jax.inference.own_effects import points_needed, within_limits
from mrr_jax.model.grid import Grid, Quadrature
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

# The finer grid is not exact either, so the two must agree much better than is promised.
_AGREEMENT = 2.5e-4
# Below this ratio of sd to spacing, density weights stop summing to 1 and the likelihood has false peaks.
_LEAST_RESOLUTION = 0.6

GivenGrid = Grid | Mapping[str, Grid] | None


class Verifier:
    """Chooses a model's quadrature. With `keep_grids`, only the points for random effects may change."""

    def __init__(self, structure: Structure, theta: Theta, keep_grids: bool) -> None:
        self.structure, self.keep_grids = structure, keep_grids
        self.surveyor = Surveyor(structure, theta)
        self._wider, self._finer = (0.2, 2 / 1.4) if len(structure.continuous) == 1 else (0.1, 1.25)

    def _grids(self, wanted: list[Span]) -> tuple[Grid, ...]:
        return grids(self.structure, wanted, headroom=(1 + 2 * self._wider) * self._finer, at_breaks=True)

    def _enough_points(self, theta: Theta, least: tuple[int, ...]) -> tuple[int, ...]:
        needed = points_needed(self.structure, theta)
        return within_limits(tuple(max(count, least[k]) for k, count in enumerate(needed)))

    def first(self, theta: Theta, grid: GivenGrid = None) -> Quadrature:
        """The user's grids, or those that the process suggests."""
        proposed = self.surveyor.propose(theta)
        given = grid is not None and self.structure.continuous
        chosen = given_grids(self.structure, grid, proposed) if given else self._grids(proposed)  # type: ignore[arg-type]
        return Quadrature(chosen, self._enough_points(theta, (20,) * 2))

    def resolves(self, theta: Theta, quadrature: Quadrature) -> bool:
        """Whether the grids are still fine enough for a search to trust them."""
        pairs = zip(self.surveyor.smallest_sds(theta), spans(self.structure, quadrature), strict=True)
        points = zip(quadrature.normal_points, points_needed(self.structure, theta), strict=True)
        return all(used >= _LEAST_RESOLUTION * needed for used, needed in points) and (
            self.keep_grids or all(sd >= _LEAST_RESOLUTION * span.spacing for sd, span in pairs)
        )

    def following(self, theta: Theta, quadrature: Quadrature) -> Quadrature:
        """A quadrature that also covers the process as it is now."""
        quadrature = replace(quadrature, normal_points=self._enough_points(theta, quadrature.normal_points))
        if self.keep_grids:
            return quadrature
        both = zip(spans(self.structure, quadrature), self.surveyor.propose(theta), strict=True)
        return replace(quadrature, grids=self._grids([old.union(new) for old, new in both]))

    def _stricter(self, quadrature: Quadrature, wider: bool = True, normal: bool = True) -> Quadrature:
        points = tuple(count * 3 // 2 if normal else count for count in quadrature.normal_points)
        if self.keep_grids:
            return replace(quadrature, normal_points=points)
        # Both variants have the same number of points, and so share their compiled code.
        change = (self._wider, self._finer) if wider else (0, (1 + 2 * self._wider) * self._finer)
        wanted = [x.refined(*change) for x in spans(self.structure, quadrature)]
        return Quadrature(grids(self.structure, wanted, 1, at_breaks=True), points)

    def prepare(self, objective: Objective) -> None:
        """Start compiling the check."""
        if (stricter := self._stricter(objective.quadrature)) != objective.quadrature:
            objective.on(stricter).prepare(compiled.per_animal)

    def check(self, objective: Objective, theta: Theta, value: float) -> tuple[float, Quadrature]:
        """The error of `value`, and the quadrature to use from here: the same if it is good, or at its limits."""
        now = objective.quadrature
        if self._stricter(now) == now:
            return 0.0, now
        best = objective.on(self._stricter(now)).value(theta)
        if (error := abs(best - value)) <= _AGREEMENT or not np.isfinite(best):
            return error, now
        better = now
        if now.normal_points:
            same_points, counts = self._stricter(now, normal=False), list(now.normal_points)
            best = value if same_points == now else objective.on(same_points).value(theta)
            for k, count in enumerate(now.normal_points):
                more = (*now.normal_points[:k], count * 3 // 2, *now.normal_points[k + 1 :])
                change = objective.on(replace(same_points, normal_points=more)).value(theta) - best
                counts[k] = more[k] if abs(change) > _AGREEMENT / 4 else count
            if math.prod(allowed := within_limits(tuple(counts))) > math.prod(now.normal_points):
                better = replace(now, normal_points=allowed)
        if abs(best - value) > _AGREEMENT / 3:
            fine = objective.on(self._stricter(now, wider=False, normal=False)).value(theta)
            wider, finer = abs(best - fine) > _AGREEMENT / 6, abs(fine - value) > _AGREEMENT / 6
            wanted = [x.refined(self._wider * wider, self._finer if finer else 1) for x in spans(self.structure, now)]
            improved = self.following(theta, replace(better, grids=self._grids(wanted)))
            if [x.m for x in improved.grids] != [x.m for x in now.grids]:
                better = improved
        return error, better


def converged(objective: Objective, verifier: Verifier, theta: Theta) -> tuple[Objective, float, float]:
    """The objective on a quadrature that is verified at `theta`, its value, and its error."""
    while True:
        value = objective.value(theta)
        error, better = verifier.check(objective, theta, value)
        if better == objective.quadrature:
            return objective, value, error
        objective = objective.on(better)


def error_of_given_grid(objective: Objective, theta: Theta, value: float) -> float:
    """How far `value` is from the log-likelihood on a verified automatic grid."""
    verifier = Verifier(objective.structure, theta, keep_grids=False)
    automatic = replace(verifier.first(theta), normal_points=objective.quadrature.normal_points)
    _, exact, error = converged(objective.on(automatic), verifier, theta)
    return max(abs(exact - value), error)
