"""Measure a quadrature's error, and improve the quadrature until that error is small."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrr_jax.engine import compiled
from mrr_jax.inference.gridding import Span, Surveyor, given_grids, grids, spans
from mrr_jax.inference.objective import Objective
from mrr_jax.model.grid import Grid, Quadrature
from mrr_jax.model.parameters import Theta
from mrr_jax.model.structure import Structure

PROMISED_ERROR = 1e-3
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
        self._effects = [block for block in structure.blocks if "id" in block.random]
        self._wider, self._finer = (0.2, 2 / 1.4) if len(structure.continuous) == 1 else (0.1, 1.25)

    def _grids(self, wanted: list[Span]) -> tuple[Grid, ...]:
        return grids(self.structure, wanted, headroom=(1 + 2 * self._wider) * self._finer)

    def first(self, theta: Theta, grid: GivenGrid = None) -> Quadrature:
        """The user's grids, or those that the process suggests."""
        proposed = self.surveyor.propose(theta)
        given = grid is not None and self.structure.continuous
        chosen = given_grids(self.structure, grid, proposed) if given else self._grids(proposed)  # type: ignore[arg-type]
        return Quadrature(chosen, {0: 0, 1: 20, 2: 10}[len(self._effects)])

    def resolves(self, theta: Theta, quadrature: Quadrature) -> bool:
        """Whether the grids are still fine enough for a search to trust them."""
        pairs = zip(self.surveyor.smallest_sds(theta), spans(self.structure, quadrature), strict=True)
        return self.keep_grids or all(sd >= _LEAST_RESOLUTION * span.spacing for sd, span in pairs)

    def following(self, theta: Theta, quadrature: Quadrature) -> Quadrature:
        """A quadrature that also covers the process as it is now."""
        both = zip(spans(self.structure, quadrature), self.surveyor.propose(theta), strict=True)
        return replace(quadrature, grids=self._grids([old.union(new) for old, new in both]))

    def _stricter(self, quadrature: Quadrature, wider: bool = True, normal: bool = True) -> Quadrature:
        points = quadrature.normal_points * 3 // 2 if normal else quadrature.normal_points
        if self.keep_grids:
            return replace(quadrature, normal_points=points)
        # Both variants have the same number of points, and so share their compiled code.
        change = (self._wider, self._finer) if wider else (0, (1 + 2 * self._wider) * self._finer)
        return Quadrature(
            grids(self.structure, [x.refined(*change) for x in spans(self.structure, quadrature)], 1), points
        )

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
        if self._effects:
            same_points = self._stricter(now, normal=False)
            wide = value if same_points == now else objective.on(same_points).value(theta)
            if abs(best - wide) > _AGREEMENT / 3 and now.normal_points < (
                150 if len(self._effects) == 1 else 30
            ):
                better = replace(now, normal_points=now.normal_points * 3 // 2)
            best = wide
        if abs(best - value) > _AGREEMENT / 3:
            fine = objective.on(self._stricter(now, wider=False, normal=False)).value(theta)
            wider, finer = abs(best - fine) > _AGREEMENT / 6, abs(fine - value) > _AGREEMENT / 6
            wanted = [
                x.refined(self._wider * wider, self._finer if finer else 1)
                for x in spans(self.structure, now)
            ]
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
