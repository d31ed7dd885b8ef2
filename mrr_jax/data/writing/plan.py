"""What every writer needs: safe cells, distinct headers, and the description of the data."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from mrr_jax.data.coerce import text_of
from mrr_jax.data.description import KEY, escape
from mrr_jax.data.histories import Histories
from mrr_jax.data.serial import table_to_json

Cells = Shaped[np.ndarray, "..."]


def as_cells(values: Any, levels: Any = None) -> Cells:
    """Numbers, text or the codes of levels, as safe text. Missing values are empty."""
    flat = values.ravel() if isinstance(values, np.ndarray) else values
    index, found = pd.factorize(flat)
    found = np.asarray(found, dtype=float if flat.dtype.kind == "b" else None).tolist()
    if levels is not None:
        found = [levels[int(code)] for code in found]
    texts = [escape(value) if isinstance(value, str) else text_of(value) for value in found]
    return np.array([*texts, ""], dtype=object)[index].reshape(values.shape)


def as_strings(symbols: Cells) -> Cells:
    """Each row of single characters as one string."""
    return np.ascontiguousarray(symbols, "U1").view(f"U{symbols.shape[1]}").ravel().astype(object)


class Plan:
    """The columns of a file, under safe and distinct headers, and the description that goes with them."""

    def __init__(self, data: Histories, described: bool) -> None:
        self.data, self.described = data, described
        self.taken = {KEY}
        self.names: dict[str, str] = {}
        self.levels: dict[str, list[str]] = {}
        numbered = data.times.dtype.kind in "iu" and data.times[0] >= 0 and data.times[-1] < 10**9
        self.labels = [str(x) for x in (data.times if numbered else range(1, data.n_occasions + 1))]
        self.id, self.count, self.age = (self.header(name) for name in ("id", "freq", "initial_age"))
        self.time, self.status = self.header("occasion"), self.header("status")
        self.covariates = {self.header(name, data.levels.get(name), own=True): name for name in data.covariates}
        self.taken |= {
            f"{stem}{label}".casefold() for stem in ("", *(f"{x}_" for x in self.covariates)) for label in self.labels
        }
        self.attributes: dict[str, Cells] = {}
        for name, values in data._attributes.items():
            levels = list(map(text_of, pd.Categorical(values).categories)) if values.dtype.kind == "O" else None
            self.attributes[self.header(name, levels, own=True)] = as_cells(values)
        self.effort = {name: self._effort(name) for name in ("sampled", "searched")}
        self.numbered_ids = not pd.Index(data.ids).is_unique
        self.ids = as_cells(data.ids)
        if self.numbered_ids:
            self.ids = self.ids + np.array([f"~{k + 1}" for k in range(len(data.ids))], dtype=object)

    def header(self, name: str, levels: Any = None, *, own: bool = False) -> str:
        """Reserve a header. `own` marks a column of the user's, whose name must come back."""
        header = escape(name)
        while header.casefold() in self.taken or re.fullmatch(r"Unnamed: \d+|\.\.\.\d+", header):
            header += "_"
        self.taken.add(header.casefold())
        if own and header != name:
            self.names[header] = name
        if levels is not None:
            self.levels[header] = list(levels)
        return header

    def _effort(self, name: str) -> str | list[bool]:
        mask = getattr(self.data, name)
        if mask.strides[0] == 0 or not self.described:
            return mask[0].tolist()
        header = self.header(name)
        self.attributes[header] = as_strings(np.where(mask, "y", "n"))
        return header

    def per_animal(self) -> dict[str, Cells]:
        """The attributes, with the age at marking if any is not 0."""
        ages = {self.age: as_cells(self.data.initial_age)} if self.data.initial_age.any() else {}
        return ages | self.attributes

    def measurements(self) -> dict[str, Cells]:
        """A column per time-varying covariate and occasion."""
        grids = {
            key: as_cells(self.data.covariates[name], self.levels.get(key)) for key, name in self.covariates.items()
        }
        return {f"{key}_{label}": grid[:, k] for key, grid in grids.items() for k, label in enumerate(self.labels)}

    def description(self, **options: Any) -> dict[str, Any]:
        """All that the cells leave out or leave in doubt."""
        data = self.data
        common = {
            "id": self.id,
            "times": self.labels,
            "na_values": [],
            "factors": list(self.levels),
        }
        common |= {"covariates": list(self.covariates), "attributes": list(self.attributes)}
        return {
            "options": common | {"initial_age": self.age if data.initial_age.any() else 0} | options,
            "times": data.times.tolist(),
            "intervals": data.intervals.tolist(),
            **self.effort,
            "occasions": table_to_json(data._occasions),
            "names": self.names,
            "levels": self.levels,
            "booleans": [name for name, values in data._attributes.items() if values.dtype == bool],
            "numbered_ids": self.numbered_ids,
        }
