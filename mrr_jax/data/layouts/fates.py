"""A column that gives each animal's fate beside its history."""

from __future__ import annotations

import numpy as np

from mrr_jax.data.columns import is_named
from mrr_jax.data.draft import Draft
from mrr_jax.data.log import Log, counted
from mrr_jax.data.options import Options, show
from mrr_jax.data.parsing import codes
from mrr_jax.data.parsing.names import looks_like
from mrr_jax.data.sources.table import Table


def enter_fates(table: Table, draft: Draft, options: Options, log: Log) -> None:
    """Apply removals, and question deaths that the histories do not show."""
    for name, column in table.columns.items():
        if is_named(name, options) or not (looks_like("status", name) or looks_like("fate", name)):
            continue
        flagged = codes.WORDS.get(codes.plain(name), codes.UNKNOWN)
        words = codes.WORDS | dict.fromkeys(codes.YES, flagged)
        fate = np.array([words.get(codes.plain(text), codes.UNKNOWN) for text in column.text])[column.index]
        if (removed := fate == codes.REMOVED).any():
            draft.counts[removed] = -np.abs(draft.counts[removed])
            log.note(f"'{name}' marks {counted(removed.sum(), 'row')} as removed at the last capture.")
        unshown = np.flatnonzero((fate == codes.DEAD) & ~(draft.codes == 2).any(axis=1) & (draft.counts > 0))
        if len(unshown):
            log.ask(
                f"'{name}' records a death, but the history does not, for {draft.name(unshown)}. Put a 2 in "
                f"the history or date the deaths with the option death; or add {show('attributes', [name])} "
                "to use the live encounters alone."
            )
