"""The table of `compare`, which always prints its criterion, the differences and the weights."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from mrr_jax.support.display import Section

CRITERIA = ("aic", "aicc", "qaicc", "bic")
_DECIMALS = {"loglik": 2, "weight": 3} | {f"{prefix}{name}": 2 for name in CRITERIA for prefix in ("", "delta_")}


def ranking_text(table: pd.DataFrame) -> str:
    """With as many of the other columns as fit on a line, and the names of the rest."""
    section = Section(table=table.reset_index(allow_duplicates=True), decimals=_DECIMALS)
    others = [name for name in CRITERIA if f"delta_{name}" not in table]
    # A fit that did not converge has no criterion, and this column says why.
    plain = ["converged"] if "converged" in table and table["converged"].all() else []
    left_out: list[str] = []
    for name in ["n_effective", *plain, *reversed(others), "loglik"]:
        assert section.table is not None
        if name in table and not section.is_narrow():
            section = replace(section, table=section.table.drop(columns=name))
            left_out.append(name)
    rest = ", ".join(name for name in table if name in left_out)
    return section.text() + (f"\nOther columns: {rest}" if rest else "")


class Ranking(pd.DataFrame):
    """A DataFrame in all but how it prints, since pandas would cut out the middle columns."""

    @property
    def _constructor(self) -> type[Ranking]:
        """So that it prints alike after `head` or `round`."""
        return Ranking

    def __repr__(self) -> str:
        is_ranking = "weight" in self and any(f"delta_{name}" in self for name in CRITERIA)
        return ranking_text(self) if is_ranking and self.columns.is_unique else super().__repr__()
