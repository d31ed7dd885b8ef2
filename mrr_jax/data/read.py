"""Read capture data from a file or a table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.histories import Histories


def read(source: Any, *, id: str = "id", time: str | None = None, status: str = "status") -> Histories:
    """Read a long table, or a table with a `ch` column."""
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype={"ch": str, id: str})
    if "ch" in table:
        codes = np.array([list(history) for history in table["ch"]]).astype(int)
        return Histories(
            codes, counts=table.get("freq"), attributes=table.drop(columns=["ch", "freq"], errors="ignore")
        )
    time = time or ("year" if "year" in table else "occasion")
    animal, ids = pd.factorize(table[id])
    times = np.arange(table[time].min(), table[time].max() + 1)
    at = (animal, table[time].to_numpy() - times[0])
    codes = np.zeros((len(ids), len(times)), int)
    codes[at] = table[status].map({"alive": 1, "removed": 1, "dead": 2})
    counts = np.ones(len(ids))
    counts[animal[table[status] == "removed"]] = -1
    covariates = {}
    for name in table.columns.difference([id, time, status]):
        covariates[name] = np.full(codes.shape, np.nan)
        covariates[name][at] = table[name]
    return Histories(
        codes, covariates=covariates, counts=counts, ids=ids, times=times, sampled=(codes == 1).any(axis=0)
    )
