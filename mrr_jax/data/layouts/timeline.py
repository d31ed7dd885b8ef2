"""The occasions of a long table, and the occasion of each capture and death."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from mrr_jax.data.coerce import text_of
from mrr_jax.data.limits import MAX_OCCASIONS
from mrr_jax.data.log import Log, some
from mrr_jax.data.options import show
from mrr_jax.data.parsing.occasions import Calendar

_LONG_GAP = 20
_Points = Float[np.ndarray, " n"]


def stray(found: _Points) -> Bool[np.ndarray, " n"]:
    """Which of some sorted points lie beyond a gap much longer than the rest of the study."""
    gaps = np.diff(found)
    if not len(gaps):
        return np.zeros(len(found), bool)
    k = int(gaps.argmax())
    usual = np.median(np.delete(gaps, k)) if len(gaps) > 1 else 1
    if gaps[k] <= max(_LONG_GAP, len(found)) * max(usual, 1):
        return np.zeros(len(found), bool)
    later = np.arange(len(found)) > k
    return later if later.sum() <= len(found) / 2 else ~later


def occasion_points(
    captures: _Points, deaths: _Points, calendar: Calendar, where: Callable[[_Points], str], log: Log
) -> _Points:
    """The listed occasions; or every whole step from the first record to the last; or each distinct time."""
    if calendar.listed is not None:
        return calendar.listed
    live = np.sort(pd.unique(captures))
    if not len(live):
        log.stop("No row records a live encounter. Check the status column.")
    whole = (live == np.round(live)).all()
    found = np.union1d(live, np.ceil(deaths) if whole else deaths[deaths > live[-1]])

    def named(points: _Points) -> str:
        return some([text_of(label) for label in calendar.labels(points).tolist()])

    listing = f"list the occasions, as in {show('times', [text_of(x) for x in found[:3].tolist()])}"
    if (odd := stray(found)).any():
        rest = found[~odd]
        log.stop(
            f"The occasion {named(found[odd])} ({where(found[odd])}) is far from the others, which run from "
            f"{named(rest[:1])} to {named(rest[-1:])}. Correct it if it is mistyped"
            + (f"; if it is right, {listing}." if calendar.rule == "numbers" else ".")
        )
    if not whole:
        return found
    span = found[-1] - found[0] + 1
    if span > MAX_OCCASIONS or (calendar.rule == "numbers" and span > _LONG_GAP + 4 * len(found)):
        log.stop(
            f"The occasions run from {named(found[:1])} to {named(found[-1:])}, "
            f"but only {len(found):,} of those "
            f"{span:,.0f} steps have records (the limit is {MAX_OCCASIONS:,} occasions). "
            "If they are dates, say how "
            f"to group them, as in {show('every', 'month')}; if not, {listing}."
        )
    return np.arange(found[0], found[-1] + 1)
