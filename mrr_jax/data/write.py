"""Write histories as long CSV, wide CSV or a MARK file. Nothing is saved until it has read back equal."""

from __future__ import annotations

import io
import json
import os
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from mrr_jax.data.coerce import text_of
from mrr_jax.data.description import KEY, escape
from mrr_jax.data.histories import Histories
from mrr_jax.data.read import _read
from mrr_jax.data.serial import table_to_json
from mrr_jax.errors import DataError

_MOST_GROUPS = 50
# MARK reads at most 240 characters of a line.
_LINE = 200
_Cells = Shaped[np.ndarray, "..."]


def _cells(values: Any, levels: Any = None) -> _Cells:
    """Numbers, text or the codes of levels, as safe text. Missing values are empty."""
    flat = values.ravel() if isinstance(values, np.ndarray) else values
    index, found = pd.factorize(flat)
    found = np.asarray(found, dtype=float if flat.dtype.kind == "b" else None).tolist()
    if levels is not None:
        found = [levels[int(code)] for code in found]
    texts = [escape(value) if isinstance(value, str) else text_of(value) for value in found]
    return np.array([*texts, ""], dtype=object)[index].reshape(values.shape)


def _strings(symbols: _Cells) -> _Cells:
    """Each row of single characters as one string."""
    return np.ascontiguousarray(symbols, "U1").view(f"U{symbols.shape[1]}").ravel().astype(object)


class _Plan:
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
        self.covariates = {
            self.header(name, data.levels.get(name), own=True): name for name in data.covariates
        }
        self.taken |= {
            f"{stem}{label}".casefold()
            for stem in ("", *(f"{x}_" for x in self.covariates))
            for label in self.labels
        }
        self.attributes: dict[str, _Cells] = {}
        for name, values in data._attributes.items():
            levels = (
                list(map(text_of, pd.Categorical(values).categories)) if values.dtype.kind == "O" else None
            )
            self.attributes[self.header(name, levels, own=True)] = _cells(values)
        self.effort = {name: self._effort(name) for name in ("sampled", "searched")}
        self.numbered_ids = not pd.Index(data.ids).is_unique
        self.ids = _cells(data.ids)
        if self.numbered_ids:
            self.ids = self.ids + np.array([f"~{k + 1}" for k in range(len(data.ids))], dtype=object)

    def header(self, name: str, levels: Any = None, *, own: bool = False) -> str:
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
        self.attributes[header] = _strings(np.where(mask, "y", "n"))
        return header

    def per_animal(self) -> dict[str, _Cells]:
        """The attributes, with the age at marking if any is not 0."""
        ages = {self.age: _cells(self.data.initial_age)} if self.data.initial_age.any() else {}
        return ages | self.attributes

    def measurements(self) -> dict[str, _Cells]:
        """A column per time-varying covariate and occasion."""
        grids = {
            key: _cells(self.data.covariates[name], self.levels.get(key))
            for key, name in self.covariates.items()
        }
        return {
            f"{key}_{label}": grid[:, k] for key, grid in grids.items() for k, label in enumerate(self.labels)
        }

    def description(self, **options: Any) -> dict[str, Any]:
        """All that the cells leave out or leave in doubt."""
        data = self.data
        common = {
            "id": self.id,
            "times": self.labels,
            "na_values": [],
            "decimal": ".",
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


def _csv(plan: _Plan, columns: dict[str, _Cells], **options: Any) -> str:
    table = pd.DataFrame(columns, dtype=object)
    if plan.described:
        count = plan.count if plan.count in columns else None
        table[KEY] = [json.dumps(plan.description(count=count, **options))] + [""] * (len(table) - 1)
    return table.to_csv(index=False, lineterminator="\n")


def _long(plan: _Plan) -> str:
    data = plan.data
    row, occasion = np.nonzero(data.codes)
    removed = data.removed[row] & (occasion == data.last[row])
    status = np.array(["removed", "alive", "dead"], dtype=object)[
        np.where(removed, 0, data.codes[row, occasion])
    ]
    columns = {
        plan.id: plan.ids[row],
        plan.time: np.array(plan.labels, dtype=object)[occasion],
        plan.status: status,
    }
    if (np.abs(data.counts) != 1).any():
        columns[plan.count] = _cells(np.abs(data.counts))[row]
    for key, name in plan.covariates.items():
        columns[key] = _cells(data.covariates[name][row, occasion], plan.levels.get(key))
    columns |= {key: cells[row] for key, cells in plan.per_animal().items()}
    return _csv(plan, columns, layout="long", time=plan.time, status=plan.status)


def _wide(plan: _Plan) -> str:
    data = plan.data
    codes = np.where(data.sampled | (data.codes == 2), _cells(data.codes), ".")
    columns = {plan.id: plan.ids} | dict(zip(plan.labels, codes.T, strict=True))
    if (data.counts != 1).any():
        columns[plan.count] = _cells(data.counts)
    return _csv(plan, columns | plan.per_animal() | plan.measurements(), layout="wide", history=plan.labels)


def _comment(value: Any, prefix: str = "") -> str:
    text = json.dumps(value, separators=(",", ":"))
    text = prefix + re.sub(r"[*;/ ]", lambda match: f"\\u{ord(match[0]):04x}", text)
    return "/* " + "\n".join(text[k : k + _LINE] for k in range(0, len(text), _LINE)) + " */"


def _histories(data: Histories) -> tuple[_Cells, list[str]]:
    """MARK's strings, and what to set in MARK to fit the same model."""
    live = np.where(data.codes == 1, "1", "0")
    if not data.recovered.any() and data.searched.all():
        return _strings(np.where(data.sampled, live, ".")), [
            f"Live recaptures: {data.n_occasions} occasions."
        ]
    pairs = data.n_occasions - (not data.sampled[:, -1].any())
    dead = np.pad(np.where(data.codes == 2, "1", "0")[:, 1:], ((0, 0), (0, 1)), constant_values="0")
    advice = [f"Live and dead encounters (Burnham): {pairs} occasions. Fix fidelity F at 1."]
    if pairs == data.n_occasions:
        advice.append("The study ends at the last survey: fix the last recovery probability r at 0.")
    # MARK accepts a dot in live-only histories, but not in these.
    for what, mask, first in (("p", data.sampled[:, 1:pairs], 2), ("r", data.searched[:, 1:], 1)):
        for verdict, none in (
            ("", ~mask.any(axis=0)),
            (" for some animals", mask.any(axis=0) & ~mask.all(axis=0)),
        ):
            if none.any():
                advice.append(
                    f"Fix {what} at 0{verdict} at occasions {' '.join(map(str, np.flatnonzero(none) + first))}."
                )
    return _strings(np.stack([live, dead], axis=2).reshape(len(live), -1)[:, : 2 * pairs]), advice


def _inp(plan: _Plan) -> str:
    data = plan.data
    rest = plan.per_animal()
    factors = pd.DataFrame({key: rest[key] for key in plan.attributes if key in plan.levels}, dtype=object)
    while factors.shape[1] and len(factors.drop_duplicates()) > _MOST_GROUPS:
        factors = factors.drop(columns=factors.nunique().idxmax())
    group, labels = np.zeros(len(data.ids), int), [()]
    if factors.shape[1]:
        group, found = pd.MultiIndex.from_frame(factors).factorize(sort=True)
        labels = list(found)
    patterns = [name for name in plan.effort.values() if isinstance(name, str)]
    numeric = [
        key for key, cells in rest.items() if key not in (*plan.levels, *patterns) and (cells != "").all()
    ]
    beside = (
        {plan.id: plan.ids}
        | {key: rest[key] for key in rest if key not in (*factors, *numeric)}
        | plan.measurements()
    )
    strings, advice = _histories(data)
    counts = np.where(group[:, None] == np.arange(len(labels)), _cells(data.counts)[:, None], "0")
    fields = np.column_stack([strings, counts, *(rest[key] for key in numeric)])

    advice += [f"Intervals: {' '.join(map(text_of, data.intervals.tolist()))}"] * bool(
        (data.intervals != 1).any()
    )
    advice += [f"Group {k + 1}: {', '.join(label)}" for k, label in enumerate(labels) if label]
    advice += [f"Individual covariate {k + 1}: {key}" for k, key in enumerate(numeric)]
    groups = {key: [label[k] for label in labels] for k, key in enumerate(factors)}
    layout = "live" if advice[0].startswith("Live recaptures") else "ldld"
    # A reader takes the first names in attributes for the covariate fields.
    names = numeric + [key for key in plan.attributes if key not in numeric]
    saved = plan.description(layout=layout, groups=groups or None, attributes=names) | {
        "comments": list(beside)
    }
    head = "\n".join(part for line in advice for part in textwrap.wrap(re.sub(r"[*;]", "_", line), _LINE))
    lines = [f"/* {head} */", _comment(saved, KEY + " ")]
    for extra, record in zip(zip(*beside.values(), strict=True), fields.tolist(), strict=True):
        comment, text = (
            _comment(extra),
            "\n".join(textwrap.wrap(" ".join(record), _LINE, break_long_words=False)),
        )
        lines.append(f"{comment}{' ' if len(comment) + len(text) < _LINE else chr(10)}{text};")
    return "\n".join(lines) + "\n"


def _reads_back(text: str, name: str, data: Histories) -> bool:
    try:
        return _read(io.StringIO(text), name, {}) == data
    except DataError:
        return False


def write(data: Histories, path: str | os.PathLike[str], layout: str | None) -> None:
    """See `Histories.write`."""
    target = Path(path).expanduser()
    writers = {(".csv", None): _long, (".csv", "long"): _long, (".csv", "wide"): _wide, (".inp", None): _inp}
    writer = writers.get((target.suffix.lower(), layout))
    if writer is None:
        raise DataError(
            f"Cannot write {target.name}: use a .csv name with layout 'long' or 'wide', or a .inp name alone."
        )
    for described in (True,) if writer is _inp else (False, True):
        text = writer(_Plan(data, described))
        if _reads_back(text, target.name, data):
            target.write_text(text, encoding="utf-8")
            return
    raise DataError(
        f"{target.name} was not written, because it would not read back equal. Try another layout."
    )
