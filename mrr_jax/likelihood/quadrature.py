"""The grid on which unmeasured values are integrated out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral

from mrr_jax.errors import ModelError, suggestion
from mrr_jax.support.from_r import int_if_whole, is_number
from mrr_jax.support.rule_names import HERMITE, RULES

MOST_POINTS = 2000  # a kernel of this size squared takes 32 MB


@dataclass(frozen=True)
class Grid:
    """A quadrature rule for one continuous covariate.

    Args:
        m: The number of points.
        rule: "uniform" weights the density at equally spaced points by their spacing; "legendre" is
            Gauss-Legendre, in pieces if a formula has jumps or corners; "paper" takes the probability of each
            of `m` equal bins, as Langrock & King did. "hermite" is no fixed grid, but `m` Gauss-Hermite points that
            follow each animal; it needs a process that is linear and normal.
        range: The lower and upper bound, in the data's units. The paper's rule defaults to 0.8 times the
            smallest and 1.2 times the largest measured value, and the others to a range that covers the process.
            Gauss-Hermite points go where they are needed, so their range only describes them.
    """

    m: int
    _: KW_ONLY
    rule: str = "uniform"
    range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(int_if_whole(self.m), Integral) or not 2 <= self.m <= MOST_POINTS:
            raise ModelError(
                f"A grid needs a whole number of points from 2 to {MOST_POINTS}, not {self.m!r}: memory and time "
                "grow with its square. Leave the grid out to have it chosen and verified."
            )
        object.__setattr__(self, "m", int(self.m))
        if self.rule not in RULES:
            raise ModelError(f"There is no quadrature rule {self.rule!r}. {suggestion(self.rule, RULES)}")
        if self.range is not None:
            bounds = tuple(self.range) if hasattr(self.range, "__iter__") else ()
            if len(bounds) != 2 or not all(is_number(x) and math.isfinite(x) for x in bounds) or bounds[0] >= bounds[1]:
                raise ModelError(f"A grid's range must be (lower, upper), not {self.range!r}.")
            object.__setattr__(self, "range", (float(bounds[0]), float(bounds[1])))


GivenGrid = Grid | Mapping[str, Grid] | None


@dataclass(frozen=True)
class Quadrature:
    """All the points on which a likelihood is integrated."""

    grids: tuple[Grid, ...] = ()  # for each continuous covariate, with its range
    effect_points: tuple[int, ...] = ()  # the Gauss-Hermite points for each individual effect
    is_given: bool = False  # whether the grids are the user's, and so must stay as they are
    horizon: int | None = None  # the steps for which an animal is followed after it was last seen; None for all
    # Why the automatic choice was a grid, as a clause for the summary. Only `LogLikelihood.described` fills it in.
    why_grid: str = field(default="", compare=False, kw_only=True)

    @property
    def is_hermite(self) -> bool:
        """Whether the points follow each animal, and do not stand on a grid."""
        return any(grid.rule == HERMITE for grid in self.grids)
