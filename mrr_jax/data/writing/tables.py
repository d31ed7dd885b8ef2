"""Long and wide CSV."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.description import KEY
from mrr_jax.data.writing.plan import Cells, Plan, as_cells


def _csv(plan: Plan, columns: dict[str, Cells], **options: Any) -> str:
    table = pd.DataFrame(columns, dtype=object)
    if plan.described:
        count = plan.count if plan.count in columns else None
        table[KEY] = [json.dumps(plan.description(count=count, **options))] + [""] * (len(table) - 1)
    return table.to_csv(index=False, lineterminator="\n")


def long_text(plan: Plan) -> str:
    """A row per encounter."""
    data = plan.data
    row, occasion = np.nonzero(data.codes)
    removed = data.removed[row] & (occasion == data.last[row])
    status = np.array(["removed", "alive", "dead"], dtype=object)[np.where(removed, 0, data.codes[row, occasion])]
    columns = {
        plan.id: plan.ids[row],
        plan.time: np.array(plan.labels, dtype=object)[occasion],
        plan.status: status,
    }
    if (np.abs(data.counts) != 1).any():
        columns[plan.count] = as_cells(np.abs(data.counts))[row]
    for key, name in plan.covariates.items():
        columns[key] = as_cells(data.covariates[name][row, occasion], plan.levels.get(key))
    columns |= {key: cells[row] for key, cells in plan.per_animal().items()}
    return _csv(plan, columns, layout="long", time=plan.time, status=plan.status)


def wide_text(plan: Plan) -> str:
    """A row per animal."""
    data = plan.data
    codes = np.where(data.sampled | (data.codes == 2), as_cells(data.codes), ".")
    columns = {plan.id: plan.ids} | dict(zip(plan.labels, codes.T, strict=True))
    if (data.counts != 1).any():
        columns[plan.count] = as_cells(data.counts)
    return _csv(plan, columns | plan.per_animal() | plan.measurements(), layout="wide", history=plan.labels)
