"""Histories as a layout found them, and the last steps that all layouts share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from mrr_jax.data import coerce
from mrr_jax.data.histories import Histories
from mrr_jax.data.log import SHOWN, Log, counted, some
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing.occasions import Calendar
from mrr_jax.data.parsing.values import Variable
from mrr_jax.data.rules import breaches
from mrr_jax.errors import listing, suggestion

_MOST_LISTED = 1000


@dataclass(eq=False)
class Draft:
    """Histories that may still be invalid. `locate` says where in the source an animal's records are."""

    codes: Int[np.ndarray, "rows occasions"]
    ids: Shaped[np.ndarray, " rows"]
    counts: Int[np.ndarray, " rows"]
    calendar: Calendar
    points: Float[np.ndarray, " occasions"]
    sampled: Bool[np.ndarray, "..."]
    locate: Callable[[int], str]
    searched: Bool[np.ndarray, "..."] = field(default_factory=lambda: np.array(True))
    covariates: dict[str, Variable] = field(default_factory=dict)
    attributes: dict[str, Variable] = field(default_factory=dict)
    occasions: dict[str, Any] = field(default_factory=dict)
    initial_age: Float[np.ndarray, " rows"] | None = None

    def __post_init__(self) -> None:
        self.times = coerce.labels(self.calendar.labels(self.points), "times", len(self.points), "occasion")
        self.intervals = self.calendar.intervals(self.points)

    def name(self, animals: Int[np.ndarray, " some"], occasions: Int[np.ndarray, " some"] | None = None) -> str:
        """Some animals, each with the place of its records."""
        named = []
        for k, animal in enumerate(animals[:SHOWN]):
            at = "" if occasions is None else f" at occasion {self.times[occasions[k]]}"
            named.append(f"{str(self.ids[animal])[:60]}{at} ({self.locate(animal)})")
        return f"animal{'s' * (len(animals) > 1)} {some(named, len(animals))}"

    def reject(self, what: str, animals: Int[np.ndarray, " some"], remedy: str, log: Log) -> None:
        """Report these animals, if there are any, as invalid."""
        if len(animals):
            animals = np.unique(animals)
            log.invalid(f"{what}: {self.name(animals)}. {remedy}", animals)


def _without(mask: Bool[np.ndarray, "..."], labels: Sequence[str], draft: Draft, log: Log) -> Bool[np.ndarray, "..."]:
    times = list(map(coerce.text_of, draft.times.tolist()))
    for label in labels:
        if label not in times:
            log.stop(f"There is no occasion '{label}'. {suggestion(label, times)}")
    return mask & ~np.isin(times, labels) if labels else mask


def _note_design(draft: Draft, options: Options, log: Log) -> None:
    if options.intervals is not None:
        draft.intervals = coerce.intervals(options.intervals, len(draft.times))
    elif (draft.intervals != 1).any():
        unit = ", in years" if draft.calendar.rule == "dates" else ""
        steps = [f"{step:.4g}" for step in draft.intervals]
        log.note(f"The intervals follow from the occasions{unit}: {some(steps)}. The option intervals overrides them.")
    empty = ~(draft.codes == 1).any(axis=0) & np.broadcast_to(draft.sampled, draft.codes.shape).any(axis=0)
    if empty.any():
        labels = draft.times[empty].tolist()
        log.note(
            f"No animal was seen alive at {some(labels)}, which still counts as surveyed. "
            f"If it was not, add {show('unsampled', labels[:SHOWN])}."
        )


def _valid_rows(draft: Draft, options: Options, log: Log) -> Bool[np.ndarray, " rows"]:
    """Apply the rules, then stop or say which rows stay."""
    # An animal with a record that could not be read breaks other rules only as a result.
    judged = draft.counts != 0
    for animals in log.unreadable_animals:
        judged[animals] = False
    values = {name: variable.values for name, variable in draft.covariates.items()}
    for breach in breaches(draft.codes, draft.counts, values, draft.sampled, draft.searched):
        chosen = judged[breach.rows]
        if chosen.any():
            at = None if breach.occasions is None else breach.occasions[chosen]
            log.invalid(f"{breach.what}: {draft.name(breach.rows[chosen], at)}. {breach.remedy}", breach.rows[chosen])
    if log.questions or (log.faults and options.on_invalid == "error"):
        log.faults = log.faults if options.on_invalid == "error" else []
        log.stop()
    keep = np.ones(len(draft.ids), bool)
    for animals in log.invalid_animals:
        keep[animals] = False
    if not (keep & (draft.counts != 0)).any():
        log.stop("No valid animals are left.")
    for fault in log.faults:
        log.note(f"Dropped. {fault}")
    if not keep.all():
        dropped = counted(np.abs(draft.counts[~keep]).sum(), "invalid animal")
        log.note(f"Dropped {dropped}: {listing(draft.ids[~keep], _MOST_LISTED)}.")
    if (zero := np.flatnonzero(draft.counts == 0)).size:
        log.note(f"Left out {counted(len(zero), 'record')} with a count of 0: {draft.name(zero)}.")
    return keep & (draft.counts != 0)


def finish(draft: Draft, options: Options, log: Log) -> Histories:
    """Check the draft, drop invalid animals if the user asked for that, and freeze it."""
    draft.sampled = _without(draft.sampled, options.unsampled, draft, log)
    draft.searched = _without(draft.searched, options.unsearched, draft, log)
    _note_design(draft, options, log)
    keep = _valid_rows(draft, options, log)
    rows = slice(None) if keep.all() else keep
    return Histories(
        draft.codes[rows],
        covariates={name: variable.values[rows] for name, variable in draft.covariates.items()},
        levels={name: v.levels for name, v in draft.covariates.items() if v.levels is not None},
        attributes={name: replace(v, values=v.values[rows]).column() for name, v in draft.attributes.items()},
        occasions=draft.occasions,
        counts=draft.counts[rows],
        intervals=draft.intervals,
        initial_age=0.0 if draft.initial_age is None else draft.initial_age[rows],
        ids=draft.ids[rows],
        times=draft.times,
        sampled=draft.sampled[rows] if draft.sampled.ndim == 2 else draft.sampled,
        searched=draft.searched[rows] if draft.searched.ndim == 2 else draft.searched,
        notes=log.notes,
    )
