"""MARK's .inp format. What MARK has no field for travels in comments."""

from __future__ import annotations

import json
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mrr_jax.data.coerce import text_of
from mrr_jax.data.description import KEY
from mrr_jax.data.histories import Histories
from mrr_jax.data.writing.plan import Cells, Plan, as_cells, as_strings

_MOST_GROUPS = 50
# MARK reads at most 240 characters of a line.
_LINE = 200


def _comment(value: Any, prefix: str = "") -> str:
    text = json.dumps(value, separators=(",", ":"))
    text = prefix + re.sub(r"[*;/ ]", lambda match: f"\\u{ord(match[0]):04x}", text)
    return "/* " + "\n".join(text[k : k + _LINE] for k in range(0, len(text), _LINE)) + " */"


def _histories(data: Histories) -> tuple[Cells, list[str]]:
    """MARK's strings, and what to set in MARK to fit the same model."""
    live = np.where(data.codes == 1, "1", "0")
    if not data.recovered.any() and data.searched.all():
        return as_strings(np.where(data.sampled, live, ".")), [f"Live recaptures: {data.n_occasions} occasions."]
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
    return as_strings(np.stack([live, dead], axis=2).reshape(len(live), -1)[:, : 2 * pairs]), advice


def inp_text(plan: Plan) -> str:
    """Factors become groups, and complete numeric attributes become individual covariates."""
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
    numeric = [key for key, cells in rest.items() if key not in (*plan.levels, *patterns) and (cells != "").all()]
    beside = (
        {plan.id: plan.ids} | {key: rest[key] for key in rest if key not in (*factors, *numeric)} | plan.measurements()
    )
    strings, advice = _histories(data)
    counts = np.where(group[:, None] == np.arange(len(labels)), as_cells(data.counts)[:, None], "0")
    fields = np.column_stack([strings, counts, *(rest[key] for key in numeric)])

    advice += [f"Intervals: {' '.join(map(text_of, data.intervals.tolist()))}"] * bool((data.intervals != 1).any())
    advice += [f"Group {k + 1}: {', '.join(label)}" for k, label in enumerate(labels) if label]
    advice += [f"Individual covariate {k + 1}: {key}" for k, key in enumerate(numeric)]
    groups = {key: [label[k] for label in labels] for k, key in enumerate(factors)}
    layout = "live" if advice[0].startswith("Live recaptures") else "ldld"
    # A reader takes the first names in attributes for the covariate fields.
    names = numeric + [key for key in plan.attributes if key not in numeric]
    saved = plan.description(layout=layout, groups=groups or None, attributes=names) | {"comments": list(beside)}
    head = "\n".join(part for line in advice for part in textwrap.wrap(re.sub(r"[*;]", "_", line), _LINE))
    lines = [f"/* {head} */", _comment(saved, KEY + " ")]
    for extra, record in zip(zip(*beside.values(), strict=True), fields.tolist(), strict=True):
        comment, text = (
            _comment(extra),
            "\n".join(textwrap.wrap(" ".join(record), _LINE, break_long_words=False)),
        )
        lines.append(f"{comment}{' ' if len(comment) + len(text) < _LINE else chr(10)}{text};")
    return "\n".join(lines) + "\n"
