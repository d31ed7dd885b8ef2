"""The automatic grid: proposed from the process, then verified on a finer and wider one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mrr_jax.errors import ModelError, listing
from mrr_jax.inference.law_sample import LawSample
from mrr_jax.inference.steepness import logit_slopes, sloping_blocks
from mrr_jax.model.grid import MOST_POINTS, Grid, Quadrature
from mrr_jax.model.mesh import MOST_KERNEL_ENTRIES, kernel_entries
from mrr_jax.model.parameters import Axis, Distribution, Theta
from mrr_jax.model.processes.steps import linear_moments
from mrr_jax.model.structure import Structure

_LEAK = 2e-5  # expected number of unmeasured values beyond each end of the range
_CENTRAL_GAP = {"legendre": 1.6}  # this rule's widest spacing, over its mean spacing


class Span(NamedTuple):
    """An equally spaced grid on the scale on which the process runs."""

    lower: float
    upper: float
    spacing: float

    def union(self, other: Span) -> Span:
        """As wide and as fine as both."""
        return Span(min(self.lower, other.lower), max(self.upper, other.upper), min(self.spacing, other.spacing))

    def refined(self, wider: float, finer: float) -> Span:
        """Extended at each end by a share of the range, with the spacing divided by `finer`."""
        margin = wider * (self.upper - self.lower)
        return Span(self.lower - margin, self.upper + margin, self.spacing / finer)


def spans(structure: Structure, quadrature: Quadrature) -> list[Span]:
    """The spans of a quadrature's grids."""
    bounds = [
        axis.process.to_model_scale(np.array(x.range))
        for axis, x in zip(structure.continuous, quadrature.grids, strict=True)
    ]
    return [
        Span(low, high, (high - low) / grid.m * _CENTRAL_GAP.get(grid.rule, 1))
        for (low, high), grid in zip(bounds, quadrature.grids, strict=True)
    ]


def grids(structure: Structure, wanted: list[Span], headroom: float, at_breaks: bool = False) -> tuple[Grid, ...]:
    """Grids for these spans, coarser if need be to stay within the limits when `headroom` times longer.

    Equal spacing converges only slowly across a jump or a corner. With `at_breaks`, a covariate that has any
    gets Gauss-Legendre between them.
    """
    unit = 8 if len(wanted) == 1 else 2
    rules = ["legendre" if at_breaks and structure.breaks[x.name] else "uniform" for x in structure.continuous]
    sizes = [
        min((x.upper - x.lower) / x.spacing * _CENTRAL_GAP.get(rule, 1), MOST_POINTS / headroom)
        for x, rule in zip(wanted, rules, strict=True)
    ]
    while kernel_entries(structure, [math.ceil(m * headroom) + unit for m in sizes]) > MOST_KERNEL_ENTRIES:
        sizes[int(np.argmax(sizes))] *= 0.95
    return tuple(
        Grid(
            max(8, unit * math.ceil(m / unit - 1e-6)),
            rule=rule,
            range=tuple(axis.process.to_data_scale(np.array(x[:2]))),
        )
        for axis, x, m, rule in zip(structure.continuous, wanted, sizes, rules, strict=True)
    )


def _reach(mean: np.ndarray, sd: np.ndarray, weights: np.ndarray) -> float:
    """The bound above which a weighted set of normals has only `_LEAK`."""
    own = mean - sd * special.ndtri(np.minimum(_LEAK / np.maximum(weights, 1e-300), 0.4))
    matter = weights > _LEAK / 100
    bound = own[weights >= min(2 * _LEAK, weights.max())].max()
    near = matter & (own + 2 * sd > bound)
    for _ in range(20):
        if weights[near] @ special.ndtr((mean[near] - bound) / sd[near]) <= _LEAK:
            break
        bound += 0.15 * np.median(sd[near])
    return float(bound)


class Surveyor:
    """Where the process, at given coefficients, puts the values that were not measured, and how finely."""

    def __init__(self, structure: Structure, theta: Theta) -> None:
        self.structure = structure
        chances = []
        for name in ("survival", "recapture"):
            rate = structure.probabilities[name]
            values = rate.link.inverse(rate.block.matrix @ theta[rate.block.slots]) if rate.block else rate.fixed
            chances.append(
                np.average(np.nan_to_num(values), weights=rate.block.weights + 1e-12 if rate.block else None)
            )
        lingering = np.clip(1.2 * chances[0] ** structure.data.intervals.mean() * (1 - chances[1]), 0.1, 0.95)
        self._samples = [
            [found for law in (axis.initial, axis.transition) if law and (found := self._sample(axis, law, lingering))]
            for axis in structure.continuous
        ]

    def _sample(
        self, axis: Axis, law: Distribution, lingering: float
    ) -> tuple[LawSample, LawSample, np.ndarray] | None:
        reference, moves = self.structure.reference, law is axis.transition
        values, cells = reference.variables.covariates[axis.name], reference.cells(law.timing, lingering, 0)
        cells = cells.where((cells.weight > 1e-7) & (cells.t + moves < values.shape[1]))
        cells = cells.where(np.isnan(values[cells.animal, cells.t + moves]))
        if not len(cells.t):
            return None
        steps = moves * reference.stand_ins[axis.name].gaps(cells) + 1.0
        sample = LawSample(self.structure, axis, law, cells, (steps,))
        nudged = LawSample(
            self.structure,
            axis,
            law,
            cells.where(sample.examples),
            (np.arange(len(sample.examples)),),
            1e-3 * axis.context.sd,
        )
        return sample, nudged, steps[sample.examples]

    def _narrowing(self, theta: Theta) -> float:
        """Correlated innovations form a ridge that is narrower than either."""
        laws = [
            law
            for axis in self.structure.continuous
            for law in (axis.initial, axis.transition)
            if law and law.correlated
        ]
        return min((1 / math.cosh(min(abs(theta[law.blocks[-1].start]), 20)) for law in laws), default=1)

    def smallest_sds(self, theta: Theta) -> list[float]:
        """The narrowest density that each grid must resolve."""
        least = [
            min((sample.moments(theta)[1].min() for sample, _, _ in found), default=np.inf) for found in self._samples
        ]
        return [float(np.exp(x)) * self._narrowing(theta) for x in least]

    def propose(self, theta: Theta) -> list[Span]:
        """A span for each continuous covariate."""
        result = []
        for axis, found in zip(self.structure.continuous, self._samples, strict=True):
            measured = axis.process.to_model_scale(self.structure.reference.variables.covariates[axis.name])
            span = Span(np.nanmin(measured), np.nanmax(measured), 2 * axis.context.sd)
            for sample, nudged, steps in found:
                mean, log_sd = sample.moments(theta)
                slope = np.clip(np.abs(nudged.moments(theta)[0] - mean) / (1e-3 * axis.context.sd), 0, 3)
                # The error of equal spacing falls as exp(-2 (pi width / spacing) ** 2), and adds up like noise.
                width = np.exp(log_sd) / np.hypot(1, slope) * self._narrowing(theta)
                spacing = 0.94 * np.pi * width.min() * np.sqrt(2 / np.log(2e4 * np.sqrt(1 + sample.weights.sum())))
                # Treat a run of unmeasured values as that many steps of this row's law.
                slope = np.minimum(slope, 1)
                offset, power, log_sd = linear_moments(np, [mean - slope * sample.previous, slope, log_sd], steps)
                spread = [theta[sd.start] for block in sample.law.blocks for sd in block.random.values()]
                sd = np.sqrt(
                    np.exp(2 * log_sd) + np.exp(2 * np.array(spread)).sum() * np.minimum(steps, 1 / (1.01 - slope)) ** 2
                )
                mean = offset + power * sample.previous
                if np.isfinite(mean + sd).all() and spacing > 0:
                    span = span.union(
                        Span(-_reach(-mean, sd, sample.weights), _reach(mean, sd, sample.weights), spacing)
                    )
            # A logistic curve of slope b adds an error of about exp(-2 pi ** 2 / (b * spacing)).
            for_links = 1.8 / self._steepness(axis, theta)
            result.append(span._replace(spacing=float(np.clip(for_links, span.spacing / 16, span.spacing))))
        return result

    def _steepness(self, axis: Axis, theta: Theta) -> float:
        """How fast, at nearly its fastest, a probability's linear predictor changes with the covariate."""
        slopes = [logit_slopes(axis, block, theta) for block in sloping_blocks(self.structure, axis)]
        return max([1e-300, *(np.quantile(x, 0.8) for x in slopes)])


def given_grids(structure: Structure, grid: Grid | Mapping[str, Grid], proposed: list[Span]) -> tuple[Grid, ...]:
    """The user's grids in the order of the axes, each with its range."""
    names = [axis.name for axis in structure.continuous]
    chosen = dict(grid) if isinstance(grid, Mapping) else dict.fromkeys(names, grid)
    if set(chosen) != set(names) or not all(isinstance(x, Grid) for x in chosen.values()):
        raise ModelError(f"grid= must be a Grid, such as Grid(50), or a dict with one for each of: {listing(names)}.")
    result = []
    for axis, span in zip(structure.continuous, proposed, strict=True):
        one, values = chosen[axis.name], structure.reference.variables.covariates[axis.name]
        if one.range is None and one.rule == "paper":
            if np.nanmin(values) <= 0:
                raise ModelError(
                    f"The paper's range, 0.8 times the smallest to 1.2 times the largest value, needs '{axis.name}' to "
                    "be positive. Give Grid(..., range=(lower, upper)), or leave the grid out."
                )
            one = replace(one, range=(0.8 * np.nanmin(values), 1.2 * np.nanmax(values)))
        one = replace(one, range=one.range or tuple(axis.process.to_data_scale(np.array(span[:2]))))
        with np.errstate(all="ignore"):
            if not np.isfinite(axis.process.to_model_scale(np.array(one.range))).all():
                raise ModelError(f"'{axis.name}' is modelled on the log scale, so its grid's range must be positive.")
        result.append(one)
    return tuple(result)
