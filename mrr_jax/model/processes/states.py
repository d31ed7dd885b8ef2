"""Discrete states with freely estimated transitions: the Arnason-Schwarz model."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from mrr_jax.data.histories import Histories
from mrr_jax.errors import ModelError, listing
from mrr_jax.model.formula import parse
from mrr_jax.model.processes.base import BaseProcess, Context, LawForm, Part, Summands, check_formula, optional
from mrr_jax.model.variables import AT_MARKING, START
from mrr_jax.support.from_r import int_if_whole, may_be_na

_MOST_STATES = 20  # with 380 moves to estimate; more are probably the values of a measurement
_STARTING_LOG_ODDS = -1.0  # of each move against staying: animals mostly stay
# The log odds of what cannot happen. Its exponential is exactly 0 and, unlike -inf, it keeps derivatives finite.
NEVER = -1e30

_BEFORE_MOVE = re.compile(r",(?=[^,@]* to )")  # any other comma is between occasions

ForbiddenMove = tuple[Any, ...]  # an origin, a destination and, unless it is forbidden always, a tuple of occasions


class _NotGiven(str):
    """A default that can be told from the same text when a user gives it."""


_CONSTANT = _NotGiven("1")


def _several(given: Any) -> list[Any]:
    """One label or many, as a list of values that a file can hold."""
    labels = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    plain = [label.item() if isinstance(label, np.number) else label for label in labels]
    return [int_if_whole(label) if isinstance(label, int | float) else str(label) for label in plain]


def _forbidden_move(given: Any) -> ForbiddenMove:
    """From ("A", "B"), ("A", "B", 2003) or ("A", "B", [2003, 2004]); or from "A to B" or "A to B@2003,2004"."""
    items: Any = given
    if isinstance(given, str):
        move, *occasions = (text.strip() for text in re.split("[@,]", given))
        items = [*move.split(" to "), *([occasions] if occasions else [])] if " to " in move else []
    is_move = isinstance(items, list | tuple) and len(items) in (2, 3) and not any(map(np.ndim, items[:2]))
    if not is_move:
        raise ModelError(
            "forbidden= must be a list of moves, each an origin, a destination and perhaps some occasions, such as "
            f"[('B', 'A'), ('A', 'C', [2003, 2004])]. It cannot hold {given!r}."
        )
    origin, destination = (str(int_if_whole(state)).strip() for state in items[:2])
    if origin == destination:
        raise ModelError(
            f"forbidden= cannot rule out staying in '{origin}', since the odds of every move are against staying."
        )
    when = [tuple(_several(labels)) for labels in items[2:] if labels is not None]
    return (origin, destination, *when)


def _forbidden_moves(given: Any) -> tuple[ForbiddenMove, ...]:
    """From a list of moves, from a dict that gives each its occasions, or from text with commas between them."""
    if isinstance(given, str):
        return tuple(map(_forbidden_move, _BEFORE_MOVE.split(given)))
    if isinstance(given, Mapping):
        return tuple(_forbidden_move((*_forbidden_move(move), occasions)) for move, occasions in given.items())
    return tuple(map(_forbidden_move, given if isinstance(given, Iterable) else [given]))


@dataclass(frozen=True, kw_only=True)
class States(BaseProcess):
    """A discrete covariate, such as site or breeding status, that may be unrecorded at an encounter.

    Args:
        transitions: The formula for the log odds of each move against staying. Every move has its own
            coefficients. They are per interval, whatever its length.
        moves: In place of `transitions`, one formula for all moves, which may use the factors `origin` and
            `destination`: "0 + origin:destination + mass".
        forbidden: Moves that cannot happen: `[("B", "A")]`. A third item limits that to the intervals that open at
            some occasions: `[("A", "C", [2003, 2004])]`.
        unobservable: Further states, in which no animal is marked or recaptured: `["away"]`.
        initial: The formula for the log odds of each state at marking against the first, or None to
            condition on the state at marking.
    """

    transitions: str | None = field(default=_CONSTANT, metadata={"optional": True})
    moves: str | None = optional()
    forbidden: Collection[Any] | None = optional()
    unobservable: Collection[str] | None = optional()
    is_discrete: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.moves is None:
            check_formula(self.transitions, "transitions=")
        elif self.transitions is None or self.transitions is _CONSTANT:
            check_formula(self.moves, "moves=")
        else:
            raise ModelError(
                "Give either transitions=, of which every move gets its own copy, or moves=, one formula for all "
                "moves. transitions='1' is the same model as moves='0 + origin:destination'."
            )
        object.__setattr__(self, "transitions", None if self.moves else str(self.transitions))
        if self.forbidden is not None:
            object.__setattr__(self, "forbidden", _forbidden_moves(self.forbidden) or None)
        if self.unobservable is not None:
            labels = tuple(dict.fromkeys(map(str, _several(self.unobservable))))
            object.__setattr__(self, "unobservable", labels or None)

    def _recorded(self, name: str, data: Histories) -> tuple[Float[np.ndarray, "rows occasions"], tuple[str, ...]]:
        """As `encode`, with only the labels that the data have."""
        values = data.covariates[name]
        if name in data.levels:
            return values, tuple(data.levels[name])
        numbers = np.unique(values[~np.isnan(values)])
        positions = np.where(np.isnan(values), np.nan, np.searchsorted(numbers, values))
        return positions, tuple(f"{value:.12g}" for value in numbers)

    def encode(self, name: str, data: Histories) -> tuple[Float[np.ndarray, "rows occasions"], tuple[str, ...]]:
        values, labels = self._recorded(name, data)
        for state in self.unobservable or ():
            if state not in labels:
                labels += (state,)
            is_recorded = (values == labels.index(state)).any(axis=1)
            if is_recorded.any():
                raise ModelError(
                    f"'{state}' is to be unobservable, but animals {listing(data.ids[is_recorded])} were recorded in "
                    f"it. If they are marked there but never recaptured, use fixed={{'recapture': {{'{name}={state}': "
                    "0}} instead."
                )
        if not 1 < len(labels) <= _MOST_STATES:
            raise ModelError(
                f"States() needs 2 to {_MOST_STATES} states, but '{name}' has {len(labels)}. "
                "To bin a measurement, use Classes([...])."
            )
        return values, labels

    def transition(self, context: Context) -> LawForm:
        """The parts of each destination's log odds. `model/moves.py` says for which origins they count."""
        name = context.name
        if self.moves:
            shared = Part(f"{name}.moves", self.moves, START, "odds", _STARTING_LOG_ODDS, moves_of=name)
            return LawForm(((shared,),) * len(context.levels), moments=None)
        if name in parse(self.transitions).variables:
            raise ModelError(f"Each move between states of '{name}' has its own coefficients: leave '{name}' out.")
        return LawForm(tuple(self._moves_to(destination, context) for destination in context.levels), moments=None)

    def _moves_to(self, destination: str, context: Context) -> tuple[Part, ...]:
        """The logit of a destination. Each part counts only in its state of origin, so staying has a logit of 0."""
        return tuple(
            Part(
                name=f"{context.name}.transition[{origin} to {destination}]",
                formula=str(self.transitions),
                timing=START,
                link="odds",
                start=_STARTING_LOG_ODDS,
                state=(context.name, position),
            )
            for position, origin in enumerate(context.levels)
            if origin != destination
        )

    def first_value(self, context: Context) -> LawForm | None:
        if self.initial is None:
            return None
        reference, *others = (state for state in context.levels if state not in (self.unobservable or ()))
        log_odds: dict[str, Summands] = {reference: 0}
        for state in others:
            log_odds[state] = (Part(f"{context.name}.initial[{state}]", self.initial, AT_MARKING, "odds"),)
        return LawForm(tuple(log_odds.get(state, NEVER) for state in context.levels), None)


@dataclass(frozen=True, init=False)
class Classes(States):
    """A measurement binned into classes, which are then states. In formulas the covariate is a factor.

    Args:
        cuts: The increasing values at which a new class starts. [15, 20] gives "<15", "15..20" and "20+".
        transitions: As in `States`, and so are `moves`, `forbidden`, `unobservable` and `initial`.
    """

    cuts: tuple[float, ...]

    def __init__(
        self,
        cuts: float | Sequence[float],
        *,
        transitions: str | None = _CONSTANT,
        initial: str | None = "1",
        moves: str | None = None,
        forbidden: Collection[Any] | None = None,
        unobservable: Collection[str] | None = None,
    ) -> None:
        several = cuts if isinstance(cuts, Iterable) else [cuts]
        try:
            values = tuple(np.nan if may_be_na(cut) else float(cut) for cut in islice(several, _MOST_STATES))
        except (TypeError, ValueError):
            values = ()
        if not (0 < len(values) < _MOST_STATES and np.isfinite(values).all() and (np.diff(values) > 0).all()):
            raise ModelError(f"Classes needs a short list of increasing numbers, such as [15, 20], not {cuts!r}.")
        object.__setattr__(self, "cuts", values)
        super().__init__(
            transitions=transitions, initial=initial, moves=moves, forbidden=forbidden, unobservable=unobservable
        )

    def _recorded(self, name: str, data: Histories) -> tuple[Float[np.ndarray, "rows occasions"], tuple[str, ...]]:
        values = data.covariates[name]
        cuts = [f"{cut:.12g}" for cut in self.cuts]
        labels = (f"<{cuts[0]}", *(f"{low}..{high}" for low, high in pairwise(cuts)), f"{cuts[-1]}+")
        if name not in data.levels:
            return np.where(np.isnan(values), np.nan, np.searchsorted(self.cuts, values, side="right")), labels
        if tuple(data.levels[name][: len(labels)]) != labels:  # simulated data also list the unobservable states
            raise ModelError(f"Classes bins numbers, but '{name}' holds labels. Use States().")
        return values, labels

    def check_estimable(self, name: str, data: Histories) -> None:
        # An empty class would be fitted as a state in which animals hide, which is not what a cut asks for.
        values, labels = self.encode(name, data)
        observable = [label for label in labels if label not in (self.unobservable or ())]
        empty = [label for label in observable if not (values == labels.index(label)).any()]
        if empty:
            raise ModelError(
                f"No measured value of '{name}' falls in the class {listing(empty)}. Remove or move a cut."
            )

    def stand_ins(self, count: int) -> Float[np.ndarray, " count"]:
        return np.resize([self.cuts[0] - 1, *self.cuts], count)
