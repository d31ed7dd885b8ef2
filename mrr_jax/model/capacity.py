"""How much room the padded tensors get. Compiling takes seconds, so shapes that exist are reused."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

from mrr_jax.engine.tensors import StepType, TableKey
from mrr_jax.model.schedule import Layout, Schedule
from mrr_jax.model.sketch import Sketch

Capacity = dict[Hashable, int]

_MOST_WASTE = 2.5

_in_use: dict[Hashable, list[Capacity]] = defaultdict(list)


def rounded(size: float, least: int = 8, steps: int = 8) -> int:
    """The next size up, of `steps` sizes per doubling, and a multiple of `least`."""
    unit = max(least, 2 ** int(math.log2(max(size, 1))) // steps)
    return max(1, math.ceil(size / unit)) * unit


def _roomy(size: int, least: int) -> int:
    """Leave room for the sampling variation between similar data sets."""
    return rounded(1.04 * size + 3 * math.sqrt(size), least)


def _needs(sketch: Sketch, plans: dict[StepType, Schedule], like: Capacity) -> Capacity:
    needs: Capacity = {"animals": len(sketch.constants)}
    for key, rows in sketch.tables.items():
        needs["rows", key], needs["width", key] = rows.room + 1, rows.value.shape[2]
    for step, members in sketch.members.items():
        if step not in plans:
            needs["lanes", step] = len(members)
            continue
        needs["occasions"] = plans[step].occasions
        needs["blocks", step] = plans[step].blocks(Layout.of(like, step))
    return needs


def _new(sketch: Sketch, plans: dict[StepType, Schedule], occasions: int) -> Capacity:
    capacity: Capacity = {"animals": _roomy(len(sketch.constants), 32), "occasions": occasions - 1}
    key: TableKey
    for key, rows in sketch.tables.items():
        # Small tables all get the same size, so that "1" and "time" share a program.
        capacity["rows", key] = _roomy(rows.room + 1, 64 if rows.fixed is not None and not key[1] else 16)
        # Survival's formula is the one that users vary most.
        capacity["width", key] = rounded(rows.value.shape[2], 4 if key[0] == "survival" else 2, 4)
    for step, members in sketch.members.items():
        if step not in plans:
            capacity["lanes", step] = _roomy(len(members), 16)
            continue
        layout, blocks = plans[step].cheapest()
        capacity["lanes", step] = layout.lanes
        capacity["blocks", step] = blocks if layout.lanes > 1 else _roomy(blocks, 4)
        if layout.same_survival:
            capacity["same survival", step] = 1
        if layout.lasting:
            capacity["lasting", step] = 1
    return capacity


def _cost(capacity: Capacity) -> float:
    cost = 2000.0
    for name, size in capacity.items():
        if isinstance(name, tuple) and name[0] == "blocks":
            cost += capacity["occasions"] * size * Layout.of(capacity, name[1]).cost
        elif isinstance(name, tuple) and name[0] in ("rows", "lanes"):
            cost += size
    return cost


def overflow(sketch: Sketch, plans: dict[StepType, Schedule], capacity: Capacity) -> float:
    """The largest ratio of what is needed to what there is room for; infinite if fewer animals would not help."""
    worst = 0.0
    for name, size in _needs(sketch, plans, capacity).items():
        kind, key = name if isinstance(name, tuple) else (name, None)
        is_stuck = kind in ("width", "occasions") or (
            kind == "rows" and 4 * sketch.tables[key].room < len(sketch.constants)
        )
        if name not in capacity or (is_stuck and size > capacity[name]):
            return math.inf
        worst = max(worst, size / capacity[name])
    return worst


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
