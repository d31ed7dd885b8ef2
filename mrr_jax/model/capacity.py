"""How much room the padded tensors get. Compiling takes seconds, so shapes that exist are reused."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from itertools import product

import numpy as np

from mrr_jax.engine.tensors import StepType, TableKey, is_scanned
from mrr_jax.model.distinct import distinct
from mrr_jax.model.sketch import Sketch
from mrr_jax.model.variables import Index

Capacity = dict[Hashable, int]

# Making or fetching an m x m kernel costs about as much as using it for this many lanes.
_KERNEL_COST = 12
_LANE_CHOICES = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_GROWTH = 0.8  # the busiest occasion is already well above the mean, so it needs little more room
_MOST_WASTE = 2.5

_in_use: dict[Hashable, list[Capacity]] = defaultdict(list)


def rounded(size: float, least: int = 8, steps: int = 8) -> int:
    """The next size up, of `steps` sizes per doubling, and a multiple of `least`."""
    unit = max(least, 2 ** int(math.log2(max(size, 1))) // steps)
    return max(1, math.ceil(size / unit)) * unit


def _roomy(size: int, least: int) -> int:
    """Leave room for the sampling variation between similar data sets."""
    return rounded(1.04 * size + 3 * math.sqrt(size), least)


class Schedule:
    """The scanned steps of one type, grouped by occasion and by what a block's lanes can share."""

    def __init__(self, sketch: Sketch, step: StepType) -> None:
        members, n = sketch.members[step], sketch.laws.shape[1]
        # Only steps that measure nothing at either end have the same kernel.
        self.can_share = n > 0 and step == (2**n - 1, 2**n - 1)
        self.t, self._survival = sketch.nodes.t[members], sketch.outcomes[members, 1]
        self.examples, self.kernel = distinct(sketch.laws[members].T if self.can_share else [], len(members))
        self._groups: dict[bool, tuple[Index, Index, Index]] = {}

    def groups(self, same_survival: bool) -> tuple[Index, Index, Index]:
        """Each group's occasion and size, ordered by occasion, and each step's group."""
        if same_survival not in self._groups:
            shared = self.kernel + len(self.examples) * self._survival.astype(int) * same_survival
            stride = shared.max(initial=0) + 1
            keys, group, sizes = np.unique(self.t * stride + shared, return_inverse=True, return_counts=True)
            self._groups[same_survival] = keys // stride, sizes, group
        return self._groups[same_survival]

    def blocks(self, lanes: int, same_survival: bool, growth: float = 0) -> int:
        """The blocks of `lanes` that the busiest occasion needs, if each group grew by `growth` sds."""
        t, sizes, _ = self.groups(same_survival)
        needed = np.ceil((sizes + growth * np.sqrt(sizes) * (lanes > 1)) / lanes)
        return max(1, int(np.bincount(t, needed, minlength=1).max()))

    def layout(self) -> tuple[int, int, bool]:
        """The cheapest blocks, lanes and choice of whether a block's lanes share their survival."""
        choices = [(1, False), *(product(_LANE_CHOICES, (True, False)) if self.can_share else ())]
        lanes, same = min(
            choices,
            key=lambda x: self.blocks(x[0], x[1], _GROWTH) * (x[0] * (1 if x[1] else 1.5) + _KERNEL_COST),
        )
        return (
            self.blocks(lanes, same, _GROWTH) if lanes > 1 else _roomy(self.blocks(1, False), 4),
            lanes,
            same,
        )


def schedules(sketch: Sketch) -> dict[StepType, Schedule]:
    """A schedule for each scanned type."""
    return {step: Schedule(sketch, step) for step in sketch.members if is_scanned(step)}


def _needs(sketch: Sketch, plans: dict[StepType, Schedule], like: Capacity) -> Capacity:
    needs: Capacity = {"animals": len(sketch.constants)}
    for key, rows in sketch.tables.items():
        needs["rows", key], needs["width", key] = rows.room + 1, rows.value.shape[2]
    for step, members in sketch.members.items():
        if step not in plans:
            needs["lanes", step] = len(members)
            continue
        needs["occasions"] = max(needs.get("occasions", 1), int(plans[step].t.max(initial=0)) + 1)
        needs["blocks", step] = plans[step].blocks(like.get(("lanes", step), 1), ("same survival", step) in like)
        if ("kernels", step) in like:
            needs["kernels", step] = len(plans[step].examples)
    return needs


def _new(sketch: Sketch, plans: dict[StepType, Schedule], occasions: int) -> Capacity:
    capacity: Capacity = {"animals": _roomy(len(sketch.constants), 32), "occasions": occasions - 1}
    key: TableKey
    for key, rows in sketch.tables.items():
        # Small tables all get the same size, so that "1" and "time" share a program.
        capacity["rows", key] = _roomy(rows.room + 1, 64 if rows.fixed is not None and not key[1] else 16)
        capacity["width", key] = rounded(rows.value.shape[2], 2, 4)
    for step, members in sketch.members.items():
        if step not in plans:
            capacity["lanes", step] = _roomy(len(members), 16)
            continue
        plan = plans[step]
        blocks, lanes, same_survival = plan.layout()
        capacity["lanes", step], capacity["blocks", step] = lanes, blocks
        if same_survival:
            capacity["same survival", step] = 1
        if plan.can_share and len(plan.examples) <= max(8, 2 * blocks):
            capacity["kernels", step] = rounded(len(plan.examples), 1, 2)
    return capacity


def _cost(capacity: Capacity) -> float:
    cost = 2000.0
    for name, size in capacity.items():
        if isinstance(name, tuple) and name[0] == "blocks":
            cost += capacity["occasions"] * size * (capacity["lanes", name[1]] + _KERNEL_COST)
        elif isinstance(name, tuple) and name[0] in ("rows", "lanes"):
            cost += size
    return cost


def overflow(sketch: Sketch, plans: dict[StepType, Schedule], capacity: Capacity) -> float:
    """The largest ratio of what is needed to what there is room for."""
    return max(
        size / capacity[name] if name in capacity else math.inf
        for name, size in _needs(sketch, plans, capacity).items()
    )


def choose(
    family: Hashable, sketch: Sketch, plans: dict[StepType, Schedule], occasions: int, may_split: bool
) -> Capacity | None:
    """A capacity already in use if one suits, else a new one; None if half of these animals would suit one."""
    new = _new(sketch, plans, occasions)
    known = [x for x in _in_use[family] if _cost(x) <= _MOST_WASTE * _cost(new) * (1 if may_split else 4)]
    ratios = [overflow(sketch, plans, capacity) for capacity in known]
    for capacity, ratio in zip(known, ratios, strict=True):
        if ratio <= 1:
            return capacity
    if may_split and min(ratios, default=math.inf) <= 1.5:
        return None
    _in_use[family].append(new)
    return new


def in_use() -> dict[Hashable, list[Capacity]]:
    """The capacities that this process has chosen, by family."""
    return {family: list(known) for family, known in list(_in_use.items())}


def adopt(theirs: dict[Hashable, list[Capacity]]) -> None:
    """Prefer another process's capacities, so that the code it put in the cache suits this one too."""
    for family, known in theirs.items():
        _in_use[family] = [*known, *(x for x in _in_use[family] if x not in known)]


def grid_length(family: Hashable, points: int) -> int:
    """The padded length of a grid: one in use that is not much longer, else the next multiple of 8."""
    longest = max(1.35 * points, min(2 * points, points + 32))
    if suitable := [x["points"] for x in _in_use[family, "grid"] if points <= x["points"] <= longest]:
        return min(suitable)
    _in_use[family, "grid"].append({"points": rounded(points)})
    return rounded(points)
